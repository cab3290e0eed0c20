"""One result column at all samples, a few rows at a time, so that memory does not grow as samples × elements."""

import tempfile
import weakref
from collections.abc import Iterator

import numpy as np

from affineflow.arrays import Indices
from affineflow.grid.probability.solving import SampleSolver
from affineflow.grid.results.brackets import Brackets
from affineflow.grid.results.ranges import Range
from affineflow.storage import writing_to

# Tuning: the most numbers in one array of a chunk, and the most bytes of solved values that stay in memory.
CHUNK_ENTRIES, KEPT_BYTES = 3_000_000, 50_000_000
# Brackets serve if their half-widths are within this share of their row's spread, plus this one of the widest row's.
ROW_SHARE, COLUMN_SHARE = 0.02, 0.001
# A spread below this share of 1 + the value is rounding.
LEAST_SPREAD = 1e-7
TRIAL_SAMPLES = 128


class SampledColumn:
    """The values come from the Taylor models where those are sharp, and else from solving every sample."""

    def __init__(self, brackets: Brackets, solver: SampleSolver, element: str, column: str, rows: Indices) -> None:
        self._brackets, self._name, self._samples = brackets, (element, column), len(solver.is_unsolved)
        self.rows, self.index = rows, brackets.ranges.index(element)[rows]
        self._is_bracketed = self._are_sharp()
        self._blocks: list[tuple[Indices, int]] = []  # solved samples, and where their values start in the file
        self._file = tempfile.SpooledTemporaryFile(KEPT_BYTES)  # noqa: SIM115 (closed with this object)
        weakref.finalize(self, self._file.close)
        numbers = brackets.unproven if self._is_bracketed else np.arange(self._samples)
        for solved in solver.solutions(numbers) if len(self.rows) else ():
            self._blocks.append((solved[0], self._file.tell()))
            with writing_to("a temporary file"):
                self._file.write(solver.values(solved, element, column, self.rows).tobytes())

    def _are_sharp(self) -> bool:
        trial = np.union1d(np.arange(min(TRIAL_SAMPLES, self._samples)), self._brackets.representatives)
        if not (blocks := [found for _, found in self._brackets.blocks(*self._name, self.rows, trial)]):
            return False
        value, low, high = (np.nan_to_num(np.hstack(parts), posinf=0) for parts in zip(*blocks, strict=True))
        spread = np.ptp(value, axis=1)
        tolerance = ROW_SHARE * spread + COLUMN_SHARE * spread.max() + LEAST_SPREAD * (1 + np.abs(value[:, 0]))
        return bool(((high - low).max(axis=1) / 2 <= tolerance).all())

    def chunks(self) -> Iterator[tuple[Indices, Range]]:
        """Yield the places of some rows, and their values and bounds at each sample: NaN and ±inf if it has none."""
        step = max(1, CHUNK_ENTRIES // self._samples)
        for first in range(0, len(self.rows), step):
            chunk = self.rows[first : first + step]
            whole = Range(*(np.full((len(chunk), self._samples), x) for x in (np.nan, -np.inf, np.inf)))
            for numbers, found in self._brackets.blocks(*self._name, chunk) if self._is_bracketed else ():
                for part, values in zip(whole, found, strict=True):
                    part[:, numbers] = values
            for numbers, start in self._blocks:
                row_bytes = whole.value.itemsize * len(numbers)
                self._file.seek(start + first * row_bytes)
                values = np.frombuffer(self._file.read(len(chunk) * row_bytes)).reshape(len(chunk), -1)
                whole.value[:, numbers] = whole.low[:, numbers] = whole.high[:, numbers] = values
            yield first + np.arange(len(chunk)), whole
