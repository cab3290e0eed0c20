"""A scenario's outcome as a row of a sweep's store, and telling a damaged row from a sound one."""

import hashlib
import json
from typing import NamedTuple

import numpy as np

from affineflow.arrays import Floats
from affineflow.grid.limits import FAILED, SAFE, STATUSES

NUMBERS = "<f8"
RANGE_BYTES = 24


class Outcome(NamedTuple):
    """`ranges` has a row (value, low, high) for each result, and is None for a scenario that failed."""

    scenario: int
    status: str
    reason: str
    ranges: Floats | None


class Row(NamedTuple):
    """An outcome as SQLite holds it. In a damaged store, a field can have any type."""

    scenario: int
    status: str
    reason: str
    ranges: bytes | None

    @classmethod
    def of(cls, outcome: Outcome) -> "Row":
        ranges = None if outcome.ranges is None else outcome.ranges.astype(NUMBERS).tobytes()
        return cls(int(outcome.scenario), outcome.status, outcome.reason, ranges)

    def numbers(self) -> Floats:
        return np.frombuffer(self.ranges or b"", NUMBERS).reshape(-1, 3)

    def is_well_formed(self) -> bool:
        if self.status not in STATUSES or not isinstance(self.reason, str):
            return False
        return self.ranges is None or (isinstance(self.ranges, bytes) and len(self.ranges) % RANGE_BYTES == 0)

    def checksum(self, study_checksum: str) -> bytes:
        """It covers the study and the scenario's number too, so that a row is valid in its own place only."""
        heading = json.dumps([study_checksum, self.scenario, self.status, self.reason])
        return hashlib.sha256(heading.encode() + (self.ranges or b"")).digest()

    def is_plausible(self) -> bool:
        """This is all that can be told of a row of version 1, which has no checksum."""
        if (self.ranges is None) != (self.status == FAILED) or (self.reason == "") != (self.status == SAFE):
            return False
        value, low, high = self.numbers().T
        is_odd = (low > high) | (value < low) | (value > high) | (np.isnan(low) != np.isnan(high))
        return not is_odd.any()
