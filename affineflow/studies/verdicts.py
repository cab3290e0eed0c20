"""Deciding whether a result keeps its limits."""

from collections.abc import Mapping
from typing import NamedTuple

import numpy as np

from affineflow.arithmetic import AffineForm
from affineflow.arrays import Floats, Indices, Mask
from affineflow.errors import AffineFlowError
from affineflow.grid import IntervalResult
from affineflow.grid.adapter.cells import Cell
from affineflow.grid.limits import NOT_VERIFIED, SAFE, UNDECIDED, VIOLATED, Limits
from affineflow.grid.results.witness import WorstCase

Inputs = Mapping[Cell, AffineForm | float]

# Of the limits that a range passes, this many of the worst are tried with runpp.
MAX_WITNESSES = 8
# More than the error of a solved power flow, as a share of Limits.unit.
SOLVER_ERROR = 1e-6
# A reason names this many further limits, so that it fits a spreadsheet's cell.
MOST_NAMED = 50


class Verdict(NamedTuple):
    """`row` is the check that decides, and `witness` the point at which runpp breaks it, if one was solved."""

    status: str
    reason: str = ""
    row: int | None = None
    witness: WorstCase | None = None


def is_centred(inputs: Inputs) -> bool:
    """Whether the nominal point is admissible, so that a limit broken there is a violation."""
    forms = (form for form in inputs.values() if isinstance(form, AffineForm))
    return all(form.bounds is None or form.bounds[0] <= form.center <= form.bounds[1] for form in forms)


def witness_of(result: IntervalResult, limits: Limits, row: int) -> WorstCase | None:
    try:
        return result.worst_case(*limits.checks[row])
    except AffineFlowError:
        return None


def judge(
    result: IntervalResult,
    limits: Limits,
    *,
    trust_centre: bool = False,
    confirm: bool = True,
    outage: tuple[str, int] | None = None,
) -> Verdict:
    """Return the verdict. With `trust_centre`, a limit broken at the nominal point needs no other witness."""
    if not result.verified:
        return Verdict(NOT_VERIFIED, str(result.reason))
    values, ends = limits.ends(result, outage)
    if trust_centre and len(rows := limits.passed(values - SOLVER_ERROR * limits.unit)):
        return Verdict(VIOLATED, limits.describe(rows[0], values[rows[0]], "is forecast at"), int(rows[0]))
    rows = limits.passed(ends)
    # A limit broken at the nominal point is sure to have a witness, so it comes before the rest are given up.
    tried = np.r_[rows[:MAX_WITNESSES], limits.passed(values)[:1]] if confirm else rows[:0]
    for row in dict.fromkeys(tried.tolist()):
        witness = witness_of(result, limits, row)
        if witness and (reached := limits.sign[row] * witness.value) > limits.limit[row]:
            return Verdict(VIOLATED, limits.describe(row, reached, "reaches"), row, witness)
    if len(rows):
        return Verdict(UNDECIDED, limits.describe_bound(rows[0], ends[rows[0]], is_broken=False), int(rows[0]))
    if len(lacking := limits.lacking(ends)):
        return Verdict(UNDECIDED, limits.describe_lacking(lacking))
    return Verdict(SAFE)


def reached_values(result: IntervalResult, limits: Limits, ends: Floats, witness: WorstCase | None) -> Floats:
    """Return each check's furthest value in `runpp`, at the witness and at those of the limits that it leaves whole."""
    if witness is None:
        return np.full(len(ends), np.nan)
    reached, misses = limits.solved(witness.net), 0
    for row in limits.passed(ends) if result.verified else ():
        if reached[row] > limits.limit[row] or misses == MAX_WITNESSES:
            continue
        if further := witness_of(result, limits, row):
            reached = np.fmax(reached, limits.solved(further.net))
        if not reached[row] > limits.limit[row]:
            misses += 1
    return reached


def describe_passed(limits: Limits, rows: Indices, ends: Floats, is_broken: Mask) -> str:
    """Name each limit that the ranges pass, with its proven end. `rows` has the worst first."""
    broken, open_rows = rows[is_broken[rows]], rows[~is_broken[rows]]
    first = broken[0] if len(broken) else open_rows[0]
    sentences = [limits.describe_bound(first, ends[first], is_broken[first])]
    for opening, group in (("Also broken", broken), ("May also be passed", open_rows)):
        if len(others := group[group != first]):
            sentences.append(f"{opening}: {_listed(limits, others, ends)}.")
    return " ".join(sentences)


def _listed(limits: Limits, rows: Indices, ends: Floats) -> str:
    by_column: dict[str, list[str]] = {}
    for row in rows[:MOST_NAMED]:
        check = limits.checks[row]
        bound = f" ({limits.bound_text(row, ends[row])})" if ends[row] < np.inf else ""
        by_column.setdefault(check.column, []).append(f"{check.element} {check.label}{bound}")
    parts = [f"{column} of {', '.join(elements)}" for column, elements in by_column.items()]
    if len(rows) > MOST_NAMED:
        parts.append(f"and {len(rows) - MOST_NAMED:,} more")
    return "; ".join(parts)
