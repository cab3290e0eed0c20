"""MATPOWER cases, read as data.

A .m file is a program. Some, such as case33bw.m, end with code that converts their units, and a reader that picks out
the matrices gets loads a thousand times too large. So whatever is not a plain assignment is refused.
"""

import re
from pathlib import Path
from typing import Any

import numpy as np

from affineflow.errors import InputError, UnsupportedError
from affineflow.grid.pandapower_run import Net
from affineflow.solver.numerics import Floats, Indices
from affineflow.studies.files.text import read_text

_LEAST_COLUMNS = {"bus": 13, "gen": 10, "branch": 11}
_SHUNT_MVAR, _BASE_KV = 5, 9
_R, _X, _B, _RATIO, _SHIFT, _STATUS = 2, 3, 4, 8, 9, 10
_TEXT = r"'(?:[^'\n]|'')*+'|\"[^\"\n]*+\""
_COMMENT = re.compile(rf"({_TEXT})|^[ \t]*%\{{[ \t]*$(?s:.*?)(?:^[ \t]*%\}}[ \t]*$|\Z)|[%#].*", re.MULTILINE)
_STATEMENT = re.compile(
    rf"function\b.*|(?:end|endfunction|return)\b|\w+\.(?P<field>[\w.]+)\s*=\s*"
    rf"(?P<value>\[[^\[\]]*+\]|\{{(?:{_TEXT}|[^}}'\"])*+\}}|{_TEXT}|[-+.\deE]+)(?=[ \t]*(?:[;,\n]|\Z))"
)
_BETWEEN = re.compile(r"[\s;,]*")


def read_script(path: Path) -> dict[str, Any]:
    """Return the fields of a case in a .m file."""
    text = _COMMENT.sub(lambda found: found[1] or "\n" * found[0].count("\n"), read_text(path, lenient=True))
    case: dict[str, Any] = {}
    position, line = 0, 1
    while (gap := _BETWEEN.match(text, position)) and gap.end() < len(text):
        line += gap[0].count("\n")
        if not (found := _STATEMENT.match(text, gap.end())):
            code = text[gap.end() :].partition("\n")[0].strip()[:60]
            raise InputError(
                f"Line {line}, {code!r}, is not a plain assignment of numbers, and code is never run. "
                "Load the case in MATPOWER, and write it out with savecase."
            )
        field, value = found["field"], found["value"]
        if field in (*_LEAST_COLUMNS, "baseMVA", "dcline"):
            case[field] = _matrix(value.strip("[]"), field, line)
        elif field == "bus_name":
            case[field] = [name[1:-1].replace("''", "'").strip() for name in re.findall(_TEXT, value)]
        position, line = found.end(), line + found[0].count("\n")
    return case


def read_binary(path: Path) -> dict[str, Any]:
    """Return the fields of a case in a .mat file, as one struct or as separate variables."""
    from scipy.io import loadmat

    variables = loadmat(path, simplify_cells=True)
    structs = [value for value in variables.values() if isinstance(value, dict) and "bus" in value]
    if len(structs) > 1:
        raise InputError(f"It holds {len(structs)} cases, and a study needs one.")
    return dict(structs[0] if structs else variables)


def to_net(case: dict[str, Any], f_hz: float) -> Net:
    """Convert as pandapower's `from_mpc` does: a bus's index is its number less one. Its name is the number."""
    from pandapower.converter.pypower import from_ppc

    if lacking := [field for field in ("baseMVA", *_LEAST_COLUMNS) if not np.size(case.get(field, []))]:
        raise InputError(f"It is not a whole MATPOWER case of version 2, as it lacks {', '.join(lacking)}.")
    if np.size(case.get("dcline", [])) and np.atleast_2d(case["dcline"])[:, 2].any():
        raise UnsupportedError("pandapower does not convert MATPOWER's dcline: model each end as a generator.")
    bus, gen, branch = tables = [np.array(case[field], float, ndmin=2) for field in _LEAST_COLUMNS]
    for (field, least), table in zip(_LEAST_COLUMNS.items(), tables, strict=True):
        if table.shape[1] < least:
            raise InputError(f"Its {field} matrix has {table.shape[1]} columns, and needs at least {least}.")
    numbers = bus[:, 0].astype(int)
    if len(set(numbers)) < len(numbers):
        raise InputError("Its bus matrix uses a bus number twice.")
    for field, ends in (("gen", gen[:, :1]), ("branch", branch[:, :2])):
        for row, end in np.argwhere(~np.isin(ends, numbers)):
            raise InputError(f"Row {row + 1} of its {field} matrix is at bus {ends[row, end]:g}, which it lacks.")
        ends -= 1
    bus[:, 0] -= 1
    # Cases in per unit alone, such as case14, give no base voltage, and pandapower divides by it.
    bus[bus[:, _BASE_KV] == 0, _BASE_KV] = 1.0
    base_mva = float(np.ravel(case["baseMVA"])[0])
    trafos = _restate_transformers(bus, branch, base_mva)
    # Without a tap, pandapower makes a transformer an impedance, which has no rating. So it gets one, set to neutral.
    is_neutral = (branch[trafos, _RATIO] == 1) & (branch[trafos, _SHIFT] == 0)
    branch[trafos[is_neutral], _RATIO] = 1.01
    net = from_ppc({"version": "2", "baseMVA": base_mva, "bus": bus, "gen": gen, "branch": branch}, f_hz=f_hz)
    net.trafo.loc[is_neutral, "tap_pos"] = 0.0
    names = list(case.get("bus_name", []))
    net.bus.loc[numbers - 1, "name"] = [str(name) for name in (names if len(names) == len(numbers) else numbers)]
    return net


def _restate_transformers(bus: Floats, branch: Floats, base_mva: float) -> Indices:
    """Keep the admittances, where pandapower would move a tap to the high-voltage side and make charging inductive.

    Return the transformers' rows.
    """
    branch[branch[:, _RATIO] == 0, _RATIO] = 1.0
    row_of = {number: row for row, number in enumerate(bus[:, 0])}
    levels_kv = bus[np.vectorize(row_of.get)(branch[:, :2]), _BASE_KV]
    steps = (levels_kv[:, 0] != levels_kv[:, 1]) & (branch[:, _X] != 0)
    rows = np.flatnonzero((branch[:, _RATIO] != 1) | (branch[:, _SHIFT] != 0) | steps)
    for row in rows:
        trafo = branch[row]
        start, end, ratio = row_of[trafo[0]], row_of[trafo[1]], trafo[_RATIO]
        charging_mvar = trafo[_B] / 2 * base_mva * bool(trafo[_STATUS])
        bus[[start, end], _SHUNT_MVAR] += charging_mvar / ratio**2, charging_mvar
        trafo[_B] = 0.0
        if bus[start, _BASE_KV] < bus[end, _BASE_KV]:
            trafo[[0, 1, _RATIO, _SHIFT]] = trafo[1], trafo[0], 1 / ratio, -trafo[_SHIFT]
            trafo[[_R, _X]] *= ratio**2
    return rows


def _matrix(text: str, field: str, first_line: int) -> Floats:
    rows: list[list[float]] = []
    carried = ""
    for line, content in enumerate(text.split("\n"), first_line):
        content, continues, _ = (carried + content).partition("...")
        carried = f"{content} " if continues else ""
        for row in () if continues else content.split(";"):
            try:
                numbers = [float(cell) for cell in row.replace(",", " ").split()]
            except ValueError as error:
                raise InputError(f"Line {line}: the {field} matrix must hold plain numbers ({error}).") from None
            if numbers and rows and len(numbers) != len(rows[0]):
                raise InputError(f"Line {line}: this {field} has {len(numbers)} numbers, and the first {len(rows[0])}.")
            rows += [numbers] * bool(numbers)
    return np.array(rows)
