"""How the inputs are to be sampled, as the user asks for it."""

from collections.abc import Callable, Mapping
from dataclasses import dataclass
from typing import Any, NamedTuple

import numpy as np
import pandas as pd

from affineflow.arrays import Floats
from affineflow.errors import InputError
from affineflow.grid.correlations import checked_correlation
from affineflow.grid.results.brackets import as_frame

MAX_SAMPLES = 10_000_000
# Drawn levels lie this far from 0 and 1, or further. It is half the spacing of SciPy's Sobol points.
LEAST_LEVEL = 2.0**-31
# A distribution is tried at these levels.
LEVELS = np.r_[LEAST_LEVEL, 1e-6, np.linspace(0.001, 0.999, 41), 1 - 1e-6, 1 - LEAST_LEVEL]

QuantileFunction = Callable[[Floats], Floats]


def _quantile_function(name: object, distribution: Any) -> QuantileFunction:
    function = getattr(distribution, "ppf", None) or getattr(distribution, "icdf", None)
    what = f"distributions[{name!r}]"
    if not callable(function):
        raise InputError(f"{what} must be a distribution such as scipy.stats.norm(0, 0.3), not {distribution!r}")
    try:
        values = np.asarray(function(LEVELS), float)
    except (TypeError, ValueError) as error:
        raise InputError(f"{what} gives no quantiles. Has it all its parameters, each one number? {error}") from error
    if values.shape != LEVELS.shape or not np.isfinite(values).all() or (np.diff(values) < 0).any():
        raise InputError(f"{what} has no finite, rising quantiles: check its parameters, such as a scale above 0")
    return function  # type: ignore[no-any-return]


def _whole(value: Any, what: str, least: int, greatest: int) -> int:
    if not pd.api.types.is_integer(value) or not least <= value <= greatest:
        raise InputError(f"{what} must be a whole number from {least} to {greatest:,}, not {value!r}")
    return int(value)


class SamplingSummary(NamedTuple):
    """What a report says of a sampling. `spreads` has each given distribution's 5, 50 and 95 % quantiles."""

    seed: int | None
    spreads: dict[str, Floats]
    correlations: Floats


@dataclass(frozen=True, eq=False)
class Sampling:
    """The checked arguments of `run_probabilistic_pf`. A study is `lenient`, as not every scenario has every symbol."""

    samples: int
    seed: int
    distributions: Mapping[str, QuantileFunction]
    correlation: pd.DataFrame | None
    points: pd.DataFrame | None
    lenient: bool = False

    @classmethod
    def of(
        cls, samples: Any, seed: Any = 0, distributions: Any = None, correlation: Any = None, points: Any = None
    ) -> "Sampling":
        samples, seed = _whole(samples, "samples", 1, MAX_SAMPLES), _whole(seed, "seed", 0, 2**63)
        if not isinstance(distributions, Mapping | None):
            raise InputError(
                "distributions must map names to distributions, such as {'load': scipy.stats.norm(0, 0.3)}"
            )
        if points is not None:
            if distributions or correlation is not None:
                raise InputError("points are the samples themselves: give no distributions or correlation with them")
            points = as_frame(points)
            samples = _whole(len(points), "The number of points", 1, MAX_SAMPLES)
        functions = {str(name): _quantile_function(name, given) for name, given in (distributions or {}).items()}
        return cls(samples, seed, functions, None if correlation is None else checked_correlation(correlation), points)

    def summary(self) -> SamplingSummary:
        spreads = {name: function(np.array([0.05, 0.5, 0.95])) for name, function in self.distributions.items()}
        matrix = np.zeros((0, 0)) if self.correlation is None else self.correlation.to_numpy()
        return SamplingSummary(
            self.seed if self.points is None else None, spreads, matrix[np.triu_indices(len(matrix), 1)]
        )

    def content(self) -> list[Any]:
        """Return what tells this sampling from another, for a store's fingerprint."""
        quantiles = {name: np.round(function(LEVELS[2:-2]), 9) for name, function in self.distributions.items()}
        return [self.samples, str(self.seed), quantiles, self.correlation, self.points]
