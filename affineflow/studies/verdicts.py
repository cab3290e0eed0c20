"""Deciding whether a result keeps its limits."""

from collections.abc import Mapping
from typing import NamedTuple

import numpy as np

from affineflow.arithmetic import AffineForm
from affineflow.errors import AffineFlowError
from affineflow.grid import IntervalResult
from affineflow.grid.cells import Cell
from affineflow.grid.witness import WorstCase
from affineflow.studies.limits import NOT_VERIFIED, SAFE, UNDECIDED, VIOLATED, Limits

Inputs = Mapping[Cell, AffineForm | float]

# Of the limits that a range passes, this many of the worst are tried with runpp.
MAX_WITNESSES = 8
# More than the error of a solved power flow, as a share of Limits.unit.
SOLVER_ERROR = 1e-6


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
        return Verdict(UNDECIDED, limits.describe(rows[0], ends[rows[0]], "may reach"), int(rows[0]))
    if len(lacking := limits.lacking(ends)):
        return Verdict(UNDECIDED, limits.describe_lacking(lacking))
    return Verdict(SAFE)
