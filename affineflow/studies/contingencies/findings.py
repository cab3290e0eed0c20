"""What is found for one outage at one time, and how a store keeps it."""

from dataclasses import dataclass, field
from typing import Any, NamedTuple

import numpy as np

from affineflow.arrays import Floats
from affineflow.grid.limits import FAILED, UNDECIDED
from affineflow.studies.runtime import Outcome

EXTREMES = ["vm_pu_min", "vm_pu_max", "loading_percent_max"]
LOST_LOAD = "lost_load_mw"


class Passed(NamedTuple):
    """A limit that an outage's range passes: a row of `ContingencyResult.violations`."""

    limit_element: str
    limit_index: int
    limit_column: str
    limit_end: str
    limit: float
    bound: float
    value: float
    status: str
    reached: float
    excess_percent: float


class Risk(NamedTuple):
    """The share of the samples that break any limit, as in `Risks`, and that share for each check that has one."""

    probability: float
    probability_min: float
    probability_max: float
    unsolved: float
    by_check: list[tuple[int, float]]


class RecordKeeper:
    """Lets a row keep only the bounds that pass all that this worker has seen: the study's worst are among those."""

    def __init__(self, checks: int) -> None:
        self._highest = np.full(checks, -np.inf)

    def broken_by(self, bound: Floats) -> list[tuple[int, float]]:
        """`bound` is a verified `Verdict.bound` after an outage. The answer must go into that outage's `Finding`."""
        rows = np.flatnonzero(bound > self._highest)
        self._highest[rows] = bound[rows]
        return list(zip(rows.tolist(), bound[rows].tolist(), strict=True))


@dataclass
class Finding:
    """`deciding` is the limit that gives the status, and `witness` the point at which it is broken.

    A safe one needs only its `excess_percent`, its `extremes`, and the `records` that `RecordKeeper` gives.
    """

    status: str
    reason: str
    excess_percent: float = np.inf
    extremes: dict[str, float] = field(default_factory=dict)
    passed: list[Passed] = field(default_factory=list)
    deciding: Passed | None = None
    cause: str = ""
    witness: dict[str, float] | None = None
    records: list[tuple[int, float]] | None = None
    risk: Risk | None = None
    screened: bool = False  # whether the bounds are the screen's

    def stored(self, number: int, symbols: list[str]) -> Outcome:
        """The witness names the inputs' `symbols` by their place."""
        details: dict[str, Any] = {"excess_percent": self.excess_percent, "extremes": self.extremes}
        if self.passed:
            details |= {"passed": self.passed, "deciding": self.deciding, "cause": self.cause}
        if self.witness is not None:
            places = {symbol: place for place, symbol in enumerate(symbols)}
            details["witness"] = [(places.get(symbol, symbol), value) for symbol, value in self.witness.items()]
        if self.records is not None:
            details["records"] = self.records
        if self.risk:
            details["risk"] = self.risk
        if self.screened:
            details["screened"] = True
        return Outcome.with_details(number, self.status, self.reason, details)

    @classmethod
    def restored(cls, outcome: Outcome, symbols: list[str]) -> "Finding":
        if outcome.status == FAILED:
            return cls(UNDECIDED, f"{outcome.reason.rstrip('.!')}.")
        finding = cls(outcome.status, outcome.reason, **(details := outcome.details()))
        finding.passed = [Passed(*row) for row in finding.passed]
        finding.deciding = finding.deciding and Passed(*finding.deciding)
        finding.risk = finding.risk and Risk(*finding.risk)
        if finding.witness is not None:
            finding.witness = {symbols[key] if isinstance(key, int) else key: x for key, x in details["witness"]}
        return finding
