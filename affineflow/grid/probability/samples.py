"""The samples of one run, and the forms in which they are points of the box.

A farm goes *by its output* if it carries a distribution, or the user names it: one symbol then spans its whole range
in place of its band's. Any symbol whose samples pass ±1 is scaled. Both scales are powers of two, and so exact.
"""

import warnings
from collections.abc import Iterable, Mapping, Sequence
from functools import partial

import numpy as np
import pandas as pd

from affineflow.arithmetic import AffineForm, label_of
from affineflow.arrays import Floats
from affineflow.errors import InputError, ScopeWarning
from affineflow.grid.adapter import Cell
from affineflow.grid.correlations import correlated_symbols
from affineflow.grid.plants.outputs import joint_outputs
from affineflow.grid.plants.placement import Placement
from affineflow.grid.probability.draws import Distributions, InputBounds, sobol_levels
from affineflow.grid.probability.sampling import QuantileFunction, Sampling
from affineflow.grid.results.brackets import symbol_values
from affineflow.grid.run.inputs import named_symbols, symbols_of
from affineflow.plants import JointOutput
from affineflow.plants.spans import OUTPUT
from affineflow.wording import counted, joined

MAX_SAMPLED_NUMBERS = 150_000_000
MOST_NAMED = 5
_IN_THE_BAND = "the samples stay within the band and miss the tails"


def _output_mw(alone: JointOutput, levels: Floats) -> Floats:
    return alone.outputs_mw(levels[:, None])[:, 0]


def _power_of_two_from(sizes: Floats) -> Floats:
    """Return the least powers of two that are at least these sizes, and at least 1."""
    fraction, exponent = np.frexp(np.maximum(sizes, 1.0))
    return np.asarray(np.ldexp(1.0, exponent - (fraction == 0.5)))


def _listed(names: Sequence[str]) -> str:
    more = [f"{len(names) - MOST_NAMED:,} more"] * (len(names) > MOST_NAMED)
    return joined([*map(label_of, names[:MOST_NAMED]), *more])


def _cells(farm: Placement) -> tuple[Cell, Cell]:
    return ("sgen", farm.sgen, "p_mw"), ("sgen", farm.sgen, "q_mvar")


def _output_symbol(name: str) -> str:
    return f"{name}.{OUTPUT}@sampled"


class Samples:
    """`values` has a row for each sample, and a column for each of the `names`: symbols, and farms' outputs in MW."""

    def __init__(
        self, sampling: Sampling, forms: Mapping[Cell, AffineForm], farms: Sequence[Placement], dead: Iterable[Cell]
    ) -> None:
        self._sampling, self.forms, self._dead = sampling, forms, set(dead)
        self._symbols = symbols_of(forms.values())
        self._farms = {farm.plant.name: farm for farm in farms if farm.plant.name not in self._symbols}
        self._by_output: list[str] = []
        self.names: list[str] = []
        self.cause_shares: dict[str, Mapping[str, float]] = {}
        #: Sentences on where the samples come from.
        self.origin: list[str] = []
        self.labels: pd.Index[int] = pd.RangeIndex(sampling.samples)
        self.values = self._drawn() if sampling.points is None else self._read(sampling.points)

    def _live_forms(self) -> dict[Cell, AffineForm]:
        """Return the forms that stay on their own symbols."""
        left_out = self._dead.union(*(_cells(self._farms[name]) for name in self._by_output))
        return {cell: form for cell, form in self.forms.items() if cell not in left_out}

    def _choose(self, by_output: Sequence[str], named: Iterable[str]) -> None:
        """Settle which farms go by their output, and so the `names`. The user has `named` some symbols."""
        self._by_output = list(by_output)
        self.names = [*by_output, *symbols_of(self._live_forms().values())]
        unused = set(named) - set(self.names)
        for name in by_output:
            if both := unused.intersection(self._farms[name].power.coefficients):
                raise InputError(f"Both the output of the farm {name!r} and its symbol {min(both)!r} are given.")
            self.cause_shares[name] = {OUTPUT: 1.0}
        if self._sampling.samples * len(self.names) > MAX_SAMPLED_NUMBERS:
            raise InputError(
                f"{self._sampling.samples:,} samples of {len(self.names):,} symbols are past the limit of "
                f"{MAX_SAMPLED_NUMBERS:,} numbers: take fewer samples, or let loads move by zone."
            )

    def _read(self, points: pd.DataFrame) -> Floats:
        named = named_symbols([name for name in points if name not in self._farms], self._symbols, None)
        self._choose([name for name in self._farms if name in points], (x for found in named.values() for x in found))
        self.labels, values = symbol_values(points, self.names, [*self._symbols, *self._farms])
        for row, column in np.argwhere(~np.isfinite(values))[:1]:
            raise InputError(f"points: {self.names[column]!r} is {values[row, column]} at {self.labels[row]!r}")
        for name, outputs_mw in zip(self._by_output, values.T, strict=False):
            peak_mw = self._farms[name].plant.peak_mw
            for row in np.flatnonzero((outputs_mw < 0) | (outputs_mw > peak_mw))[:1]:
                raise InputError(
                    f"points: the output of {name!r} is {outputs_mw[row]:g} MW at {self.labels[row]!r}, "
                    f"and must be from 0 to {peak_mw:g} MW"
                )
        bounds = InputBounds(self._live_forms(), self.names)
        for row, bounded in np.argwhere(bounds.broken(values))[:1]:
            raise InputError(
                f"points: at {self.labels[row]!r}, the input {bounds.cells[bounded]} is outside its bounds. "
                "To take a farm beyond its band, give its output in MW under its name."
            )
        self.origin.append(f"The samples are {counted(len(values), 'given point')}.")
        return values

    def _quantile_functions(self) -> dict[str, QuantileFunction]:
        """Where two names stand for one symbol, the one that stands for fewer wins."""
        given, what = self._sampling.distributions, None if self._sampling.lenient else "distributions"
        named = named_symbols([name for name in given if name not in self._farms], self._symbols, what)
        by_breadth = sorted(named, key=lambda name: -len(named[name]))
        functions = {symbol: given[name] for name in by_breadth for symbol in named[name]}
        return functions | {name: given[name] for name in given if name in self._farms}

    def _correlated(self) -> tuple[list[str], Floats]:
        if (correlation := self._sampling.correlation) is None:
            return [], np.zeros((0, 0))
        if isinstance(correlation.columns, pd.RangeIndex):
            return correlated_symbols(correlation, symbols_of(self._live_forms().values()))
        return correlated_symbols(correlation, [*self._symbols, *self._farms], lenient=self._sampling.lenient)

    def _left_alone(self, named: set[str]) -> list[Placement]:
        """Return the farms that the user says nothing of, and whose symbols no input of the user's has."""
        own = {cell for farm in self._farms.values() for cell in _cells(farm)}
        taken = named.union(symbols_of(form for cell, form in self.forms.items() if cell not in own))
        return [x for name, x in self._farms.items() if name not in named and taken.isdisjoint(x.power.coefficients)]

    def _drawn(self) -> Floats:
        functions, (tied, correlation) = self._quantile_functions(), self._correlated()
        named = {*functions, *tied}
        shares: dict[str, Mapping[str, float]] = {}
        for name in [name for name in tied if name in self._farms and name not in functions]:
            if not (alone := joint_outputs([self._farms[name]])):
                raise InputError(f"correlation: the farm {name!r} carries no distribution, so name its symbols.")
            functions[name] = partial(_output_mw, alone[0])
            shares |= alone[0].cause_shares
        joints = joint_outputs(self._left_alone(named))
        fitted = [name for joint in joints for name in joint.names]
        self._choose([*fitted, *(name for name in self._farms if name in named)], named)
        self.cause_shares |= shares

        free, rng = self.names[len(fitted) :], np.random.default_rng(self._sampling.seed)
        ends = np.cumsum([0, *(joint.dimensions for joint in joints)])
        levels = sobol_levels(self._sampling.samples, ends[-1] + len(free), rng)
        kept = np.flatnonzero(np.isin(tied, free))
        given = Distributions(free, functions, [tied[i] for i in kept], correlation[np.ix_(kept, kept)])
        values = given.draw(levels[:, ends[-1] :], InputBounds(self._live_forms(), free), rng)
        if joints:
            outputs_mw = [x.outputs_mw(levels[:, i:j]) for x, i, j in zip(joints, ends, ends[1:], strict=False)]
            values = np.hstack([*outputs_mw, values])
            self.cause_shares |= {name: joint.cause_shares[name] for joint in joints for name in joint.names}
        for column, name in enumerate(self._by_output):
            values[:, column] = np.clip(values[:, column], 0, self._farms[name].plant.peak_mw)
        self._describe([*fitted, *shares], [name for name in free if name not in shares], functions, len(kept))
        self._check_weather_groups(joints, tied)
        return values

    def _describe(self, fitted: list[str], free: list[str], functions: Mapping[str, object], tied: int) -> None:
        given, uniform = [x for x in free if x in functions], [x for x in free if x not in functions]
        kinds = {
            f"Drawn from their calibrated distributions: {_listed(fitted)}.": fitted,
            f"Drawn from the given distributions: {_listed(given)}.": given,
            f"Taken as uniform, for want of a distribution: {_listed(uniform)}.": uniform,
            f"The given correlation ties {tied} of these.": tied,
        }
        self.origin += [sentence for sentence, applies in kinds.items() if applies]
        banded = [
            farm
            for name, farm in self._farms.items()
            if getattr(farm.plant, "calibration", None) is not None
            and name not in self._by_output
            and functions.keys().isdisjoint(farm.power.coefficients)
        ]
        carrying = {name for joint in joint_outputs(banded) for name in joint.names}
        if old := [farm.plant.name for farm in banded if farm.plant.name not in carrying]:
            self._warn(f"No distribution is stored with {joined(old)}, so {_IN_THE_BAND}. Refit it to get one.")
        if carrying:
            cause = f"Symbols of {joined(sorted(carrying))} are named, or used by another input"
            self._warn(f"{cause}, so {_IN_THE_BAND}. Name only a farm itself to keep its distribution.")

    def _check_weather_groups(self, joints: Sequence[JointOutput], tied: Sequence[str]) -> None:
        """A plant that goes by its output has lost its group's symbol."""
        drawn_with = {name: joint.names for joint in joints for name in joint.names}
        sources: dict[str, set[tuple[str, ...]]] = {}
        for name, farm in self._farms.items():
            if farm.plant.weather_group and farm.plant.weather_share and name not in tied:
                source = drawn_with.get(name, (name,) if name in self._by_output else ())
                sources.setdefault(farm.plant.weather_group, set()).add(source)
        if split := [repr(group) for group, found in sources.items() if len(found) > 1]:
            self._warn(
                f"Plants of the weather group {joined(split)} are drawn independently, which can understate the risk. "
                "Fit them together, or give a correlation between their names."
            )

    def _warn(self, sentence: str) -> None:
        self.origin.append(sentence)
        warnings.warn(sentence, ScopeWarning, stacklevel=7)

    def on_the_box(self) -> tuple[dict[Cell, AffineForm], Floats, Floats]:
        """Return the forms, and an offset and a scale for each name. Its symbol is (value - offset) / scale."""
        offset = np.zeros(len(self.names))
        offset[: len(self._by_output)] = [self._farms[name].p_mw for name in self._by_output]
        ends = np.abs([self.values.min(axis=0) - offset, self.values.max(axis=0) - offset])
        scales = _power_of_two_from(ends.max(axis=0))
        scale, forms = dict(zip(self.names, scales.tolist(), strict=True)), dict(self.forms)
        for cell, form in self._live_forms().items() if (scales[len(self._by_output) :] > 1).any() else ():
            sizes = {symbol: size * scale[symbol] for symbol, size in form.coefficients.items()}
            forms[cell] = AffineForm(form.center, sizes, form.bounds, rounding=form.rounding)
        for name in self._by_output:
            farm, (p_cell, q_cell) = self._farms[name], _cells(self._farms[name])
            # The rounding is that of value - offset.
            rounding = float(np.spacing(scale[name]))
            forms[p_cell] = AffineForm(farm.p_mw, {_output_symbol(name): scale[name]}, rounding=rounding)
            if farm.reactive.power_factor is not None:
                forms[q_cell] = forms[p_cell] * farm.reactive.q_per_p
        return forms, offset, scales

    def columns(self, symbols: Sequence[str]) -> list[int]:
        """Return the column of each of the symbols that the forms on the box have."""
        own = [*map(_output_symbol, self._by_output), *self.names[len(self._by_output) :]]
        column = {symbol: i for i, symbol in enumerate(own)}
        return [column[symbol] for symbol in symbols]
