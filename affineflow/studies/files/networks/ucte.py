"""UCTE-DEF files, through pandapower's converter. The records are checked before it, and its net is mended after."""

import re
import tempfile
from pathlib import Path

import numpy as np
import pandas as pd

from affineflow.errors import InputError
from affineflow.grid.adapter import Net
from affineflow.storage import read_text
from affineflow.studies.files.networks import converted
from affineflow.studies.files.networks.converted import note_on

UcteBlocks = dict[str, pd.DataFrame]

# The columns of each block's numbers, counted from 1 as the format does. Those with * are required.
_NUMBERS = {
    "N": {"node type*": (25, 25), "voltage": (27, 32), "load P": (34, 40), "load Q": (42, 48)}
    | {"generation P": (50, 56), "generation Q": (58, 64), "minimum P": (66, 72), "maximum P": (74, 80)}
    | {"minimum Q": (82, 88), "maximum Q": (90, 96)},
    "L": {"status*": (21, 21), "R*": (23, 28), "X*": (30, 35), "B": (37, 44), "current limit": (46, 51)},
    "T": {"status*": (21, 21), "voltage 1*": (23, 27), "voltage 2*": (29, 33), "power": (35, 39), "R*": (41, 46)}
    | {"X*": (48, 53), "B": (55, 62), "G": (64, 69), "current limit": (71, 76)},
    "R": {"step": (21, 25), "taps": (27, 28), "position": (30, 32), "voltage": (34, 38), "angle's step": (40, 44)}
    | {"angle": (46, 50), "angle's taps": (52, 53), "angle's position": (55, 57), "power": (59, 63)},
    "TT": {},
    "E": {},
}
_NAMES = {"N": ("node_name", 10, 21), "L": ("name", 53, 64), "T": ("name", 78, 89)}
_CODES = {"N": ("node type*", "0123"), "L": ("status*", "012789"), "T": ("status*", "0189")}
_NEEDED_OFF_NEUTRAL = {"position": ("step", "taps"), "angle's position": ("angle's step", "angle", "angle's taps")}
_NUMBER = re.compile(r"[-+]?(\d+\.?\d*|\.\d+)([eE][-+]?\d+)?")
_BRANCH = ["node1", "node2", "order_code"]
_PQ, _Q_THETA, _PV, _SLACK = range(4)
_COUPLERS = (2, 7)


def read_ucte(path: Path) -> tuple[Net, list[str]]:
    """Return the net, and notes on what it does not take from the file."""
    from pandapower.converter.ucte.from_ucte import from_ucte_dict
    from pandapower.converter.ucte.ucte_parser import UCTEParser

    notes: list[str] = []
    lines = _checked_lines(read_text(path, lenient=True))
    with tempfile.TemporaryDirectory() as folder, converted.converter_log(notes):
        # The parser takes only a file, in the locale's encoding.
        copy = Path(folder) / "grid.uct"
        copy.write_text("\n".join(lines), encoding="ascii", errors="replace")
        parser = UCTEParser(str(copy))
        parser.parse_file()
        records: UcteBlocks = parser.get_data()
        _restore_names(records, lines)
        notes += _prepare_nodes(records["N"])
        true_lines = _prepare_branches(records)
        net = from_ucte_dict(parser)
    net.name = path.stem
    # Nodes go by their codes. Their geographical names are optional, and repeat.
    net.bus["geographical_name"], net.bus["name"] = net.bus["name"], records["N"]["node"]
    net.bus["zone"] = records["N"]["ucte_country"]
    _mend_lines(net, true_lines)
    notes += _mend_trafos(net, records["T"].merge(records["R"], how="left", on=_BRANCH, suffixes=("", "_r")))
    notes += converted.settle_setpoints(net) + converted.settle_slacks(net)
    notes += converted.limit_notes(net) + converted.tap_control_notes(net)
    notes += note_on(_codes(records["TT"]), "The tap tables (##TT) are not used, but the steps in ##R, at")
    couplers = records["L"][records["L"]["status"].isin(_COUPLERS) & (records["L"]["i"] > 0)]
    notes += note_on(_codes(couplers), "Busbar couplers are switches, and their current limits are not checked")
    return net, notes


def _checked_lines(text: str) -> list[str]:
    """Return the file's lines without comments and blank ones, or refuse the first that is wrong."""
    kept, block = [], ""
    nodes: set[str] = set()
    seen: dict[tuple[str, str], int] = {}
    for number, line in enumerate(text.split("\n"), 1):
        line = line.replace("\t", " ").replace("\xa0", " ").rstrip()
        try:
            if line.startswith("##Z") and block == "N":
                kept.append(line)
            elif line.startswith("##"):
                block = "C" if line.startswith("##C") else line[2:].strip()
                if block != "C" and block not in _NUMBERS:
                    raise InputError(f"{line[:20]!r} starts no block of UCTE-DEF")
                kept.append(f"##{block}")
            elif line and not block:
                raise InputError("a UCTE-DEF file starts with a block such as ##C or ##N")
            elif line and block not in ("C", "E"):
                key = line[:8].strip() if block == "N" else line[:19]
                if block != "TT" and seen.setdefault((block, key), number) != number:
                    raise InputError(f"{key!r} is also in line {seen[block, key]}")
                if block == "R" and ("T", key) not in seen:
                    raise InputError(f"there is no transformer {key!r} above it")
                _check_record(block, line, nodes)
                kept.append(line)
        except InputError as error:
            raise InputError(f"Line {number}: {error}.") from None
    if not nodes:
        raise InputError("It has no nodes (##N).")
    return kept


def _check_record(block: str, line: str, nodes: set[str]) -> None:
    if block == "N":
        if not re.match(r"\S.{5}[0-9A-Z]", line):
            raise InputError(f"the node {line[:8]!r} must start in column 1, and give its voltage level in column 7")
        nodes.add(line[:8].strip())
    else:
        for node in {line[:8].strip(), line[9:17].strip()} - nodes:
            raise InputError(f"there is no node {node!r} above it")
    for field, (first, last) in _NUMBERS[block].items():
        cell, before = line[first - 1 : last].strip(), line[first - 2 : first - 1].strip()
        is_code = field == _CODES.get(block, ("", ""))[0]
        if (cell or field.endswith("*")) and (before or not _NUMBER.fullmatch(cell)):
            found = line[first - 2 : last]
            raise InputError(f"columns {first} to {last} must hold the {field.rstrip('*')}, and hold {found!r}")
        if is_code and cell not in _CODES[block][1]:
            raise InputError(f"the {field.rstrip('*')} is {cell}, and must be one of {', '.join(_CODES[block][1])}")
    if block == "L" and line[6] != line[15]:
        raise InputError(f"the line {line[:19]!r} joins two voltage levels")
    if block == "R":
        _check_regulation(line)


def _check_regulation(line: str) -> None:
    """The converter would put a tap changer with a blank field at neutral."""
    given = {
        field: float(cell) for field, (first, last) in _NUMBERS["R"].items() if (cell := line[first - 1 : last].strip())
    }
    for position, needed in _NEEDED_OFF_NEUTRAL.items():
        for field in [field for field in needed if given.get(position) and field not in given]:
            first, last = _NUMBERS["R"][field]
            raise InputError(f"the {position} is not 0, so columns {first} to {last} must hold the {field}")
    kind = line[64:68]
    if given.get("angle's step") and kind not in ("SYMM", "ASYM"):
        raise InputError("columns 65 to 68 must say whether the angle regulation is SYMM or ASYM")
    if given.get("angle's step") and kind == "SYMM" and abs(given.get("angle", 0)) != 90:
        raise InputError("columns 46 to 50 must hold 90 or -90, the angle of a symmetrical phase shifter")


def _restore_names(records: UcteBlocks, lines: list[str]) -> None:
    """The parser's copy has a question mark for each letter outside ASCII."""
    originals = {line.encode("ascii", "replace").decode(): line for line in lines}
    for block, (column, first, last) in _NAMES.items():
        records[block][column] = [originals[line][first - 1 : last].strip() for line in records[block][0]]


def _codes(branches: pd.DataFrame) -> list[str]:
    return [" ".join(code) for code in branches[_BRANCH].to_numpy()]


def _prepare_nodes(nodes: pd.DataFrame) -> list[str]:
    # The converter drops a load or a generator of which P or Q is blank.
    powers = ["p_load", "q_load", "p_gen", "q_gen"]
    nodes[powers] = nodes[powers].fillna(0.0)
    for quantity in "pq":
        # Generation is negative, and files differ in which limit they call the minimum.
        limits = [f"min_{quantity}_gen", f"max_{quantity}_gen"]
        swapped = nodes[limits[0]] < nodes[limits[1]]
        nodes.loc[swapped, limits] = nodes.loc[swapped, limits[::-1]].to_numpy()
    no_target = nodes["node_type"].isin([_PV, _SLACK]) & ~(nodes["voltage"] > 0)
    fixed_angle = nodes["node_type"] == _Q_THETA
    nodes.loc[no_target, "node_type"] = _PQ
    return [
        *note_on(nodes["node"][no_target], "These nodes should hold a voltage but give none, so they keep their Q"),
        *note_on(nodes["node"][fixed_angle], "These nodes of type 1 keep their P and Q, not their angle"),
    ]


def _prepare_branches(records: UcteBlocks) -> pd.DataFrame:
    """Keep the converter from making impedances, which lose the rating and misread B. Return the lines as given."""
    lines, trafos = records["L"], records["T"]
    for table in (lines, trafos):
        table["name"] = table["name"].where(table["name"] != "", pd.Series(_codes(table), table.index, dtype=object))
        table["i"] = table["i"].where(table["i"] > 0)
        table["b"] = table["b"].fillna(0.0)
    lines["status"] = lines["status"].replace({1: 0, 9: 8})
    is_switch = lines["status"].isin(_COUPLERS) | (lines[["r", "x", "b"]] == 0).all(axis="columns")
    true_lines = lines[~is_switch].reset_index(drop=True)
    lines["x"] = lines["x"].abs()
    trafos["s"] = trafos["s"].fillna(0.0)
    trafos["g"] = trafos["g"].fillna(0.0).mask((trafos["g"].fillna(0.0) == 0) & (trafos["b"] == 0))
    # An angle regulation that is blank or has no step is none, and would take the place of the ratio's.
    regulations = records["R"]
    angles = regulations[[f"angle_reg_{field}" for field in ("delta_u", "theta", "n", "n2")]]
    is_idle = angles.isna().any(axis="columns") | (angles["angle_reg_delta_u"] == 0)
    for column in regulations.filter(like="angle_reg"):
        regulations[column] = regulations[column].mask(is_idle)
    return true_lines


def _mend_lines(net: Net, lines: pd.DataFrame) -> None:
    net.line["x_ohm_per_km"] = net.line["x_ohm_per_km"].mask(lines["x"] < 0, lines["x"])
    net.line["max_i_ka"] = lines["i"] / 1000
    net.line["max_loading_percent"] = np.where(lines["i"].isna(), np.nan, 100.0)


def _mend_trafos(net: Net, records: pd.DataFrame) -> list[str]:
    trafo = net.trafo
    trafo.fillna({"df": 1.0, "pfe_kw": 0.0, "i0_percent": 0.0}, inplace=True)
    trafo["max_loading_percent"] = np.where(records["i"].notna() | (records["s"] > 0), 100.0, np.nan)
    net.trafo3w["max_loading_percent"] = np.nan
    trafo["tap_dependency_table"] = False
    # The converter's symmetrical shifter also changes the voltage. The format's turns it by 2 atan(n δu / 2) alone.
    for index, record in records[records["angle_reg_type"] == "SYMM"].iterrows():
        tap = "tap2" if pd.notna(trafo.at[index, "tap2_pos"]) else "tap"
        steps = record["angle_reg_n2"] or 1.0
        step_degree = np.degrees(2 * np.arctan(steps * record["angle_reg_delta_u"] / 200)) / steps
        columns = [f"{tap}_changer_type", f"{tap}_step_percent", f"{tap}_step_degree"]
        trafo.loc[index, columns] = ["Ideal", np.nan, step_degree * np.sign(record["angle_reg_theta"])]
    regulating = (records["phase_reg_u"] > 0) & records["phase_reg_n2"].notna()
    for index, target_kv in zip(records.index[regulating], records["phase_reg_u"][regulating], strict=True):
        converted.add_tap_control(net, "trafo", index, trafo.at[index, "tap_side"], target_kv)
    shifters = trafo["name"][records["angle_reg_p"].notna()]
    return [
        *note_on(shifters, "These phase shifters stay at their position, and do not hold their flow"),
        *note_on(trafo["name"][records["b"] > 0], "These transformers have a positive B, which is taken as inductive"),
    ]
