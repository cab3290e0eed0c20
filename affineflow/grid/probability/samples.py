"""The samples of one run, and the forms in which they are points of the box.

A farm goes *by its output*, unless the user's points give its symbols: one symbol then spans its whole range in place
of its band's. Any symbol whose samples pass ±1 is scaled. Both scales are powers of two, and so exact.
"""

from collections.abc import Collection, Mapping, Sequence
from dataclasses import dataclass
from typing import Any, NamedTuple

import numpy as np
import pandas as pd

from affineflow.arithmetic import AffineForm
from affineflow.arrays import Floats
from affineflow.errors import InputError
from affineflow.grid.adapter import Cell
from affineflow.grid.plants.placement import Placement
from affineflow.grid.probability.draws import InputBounds
from affineflow.grid.results.brackets import symbol_values
from affineflow.grid.run.inputs import named_symbols, symbols_of
from affineflow.plants.spans import OUTPUT
from affineflow.wording import counted

MAX_SAMPLED_NUMBERS = 150_000_000


def _power_of_two_from(sizes: Floats) -> Floats:
    """Return the least powers of two that are at least these sizes, and at least 1."""
    fraction, exponent = np.frexp(np.maximum(sizes, 1.0))
    return np.asarray(np.ldexp(1.0, exponent - (fraction == 0.5)))


def _cells(farm: Placement) -> tuple[Cell, Cell]:
    return ("sgen", farm.sgen, "p_mw"), ("sgen", farm.sgen, "q_mvar")


def _output_symbol(name: str) -> str:
    return f"{name}.{OUTPUT}@sampled"


def check_size(samples: int, columns: int) -> None:
    if samples * columns > MAX_SAMPLED_NUMBERS:
        raise InputError(
            f"{samples:,} samples of {columns:,} symbols are past the limit of {MAX_SAMPLED_NUMBERS:,} numbers: "
            "take fewer samples, or let loads move by zone."
        )


class Uncertain(NamedTuple):
    """A run's inputs, those of its farms included, and the cells among them that are `dead`."""

    forms: Mapping[Cell, AffineForm]
    farms: Mapping[str, Placement]
    dead: Collection[Cell] = ()

    def live_forms(self, without: Collection[str] = ()) -> dict[Cell, AffineForm]:
        """Return the live inputs, without those of some farms."""
        left_out = set(self.dead).union(*(_cells(self.farms[name]) for name in without))
        return {cell: form for cell, form in self.forms.items() if cell not in left_out}

    def refuse_both(self, by_output: Collection[str], named: Collection[str]) -> None:
        """The user has given these farms' outputs, and has `named` these symbols."""
        unused = set(named).difference(symbols_of(self.live_forms(by_output).values()))
        for name in by_output:
            if both := unused.intersection(self.farms[name].power.coefficients):
                raise InputError(f"Both the output of the farm {name!r} and its symbol {min(both)!r} are given.")


@dataclass(frozen=True, eq=False)
class Samples:
    """`values` has a row for each sample, and a column for each of the `names`.

    Those are the outputs in MW of the farms in `shares`, and then the other inputs' symbols. `shares` splits each such
    farm's variance by symbol. `origin` says in sentences where the samples come from.
    """

    uncertain: Uncertain
    shares: Mapping[str, Mapping[str, float]]
    names: list[str]
    values: Floats
    labels: "pd.Index[Any]"
    origin: list[str]

    def on_the_box(self) -> tuple[dict[Cell, AffineForm], Floats, Floats]:
        """Return the forms, and an offset and a scale for each name. Its symbol is (value - offset) / scale."""
        farms, offset = [self.uncertain.farms[name] for name in self.shares], np.zeros(len(self.names))
        offset[: len(farms)] = [farm.p_mw for farm in farms]
        ends = np.abs([self.values.min(axis=0) - offset, self.values.max(axis=0) - offset])
        scales = _power_of_two_from(ends.max(axis=0))
        scale, forms = dict(zip(self.names, scales.tolist(), strict=True)), dict(self.uncertain.forms)
        for cell, form in self.uncertain.live_forms(self.shares).items() if (scales[len(farms) :] > 1).any() else ():
            sizes = {symbol: size * scale[symbol] for symbol, size in form.coefficients.items()}
            forms[cell] = form._with_terms(sizes, form.rounding)
        for name, farm in zip(self.shares, farms, strict=True):
            # The rounding is that of value - offset.
            (p_cell, q_cell), rounding = _cells(farm), float(np.spacing(scale[name]))
            forms[p_cell] = AffineForm(farm.p_mw, {_output_symbol(name): scale[name]}, rounding=rounding)
            if farm.reactive.power_factor is not None:
                forms[q_cell] = forms[p_cell] * farm.reactive.q_per_p
        return forms, offset, scales

    def columns(self, symbols: Sequence[str]) -> list[int]:
        """Return the column of each of the symbols that the forms on the box have."""
        own = [*map(_output_symbol, self.shares), *self.names[len(self.shares) :]]
        column = {symbol: i for i, symbol in enumerate(own)}
        return [column[symbol] for symbol in symbols]


def given_samples(points: pd.DataFrame, uncertain: Uncertain) -> Samples:
    symbols = symbols_of(uncertain.forms.values())
    by_output = [name for name in uncertain.farms if name in points and name not in symbols]
    named = named_symbols([name for name in points if name not in by_output], symbols, None)
    uncertain.refuse_both(by_output, [symbol for found in named.values() for symbol in found])
    forms = uncertain.live_forms(by_output)
    names = [*by_output, *symbols_of(forms.values())]
    check_size(len(points), len(names))
    labels, values = symbol_values(points, names, [*symbols, *uncertain.farms])
    for row, column in np.argwhere(~np.isfinite(values))[:1]:
        raise InputError(f"points: {names[column]!r} is {values[row, column]} at {labels[row]!r}")
    for name, outputs_mw in zip(by_output, values.T, strict=False):
        peak_mw = uncertain.farms[name].plant.peak_mw
        for row in np.flatnonzero((outputs_mw < 0) | (outputs_mw > peak_mw))[:1]:
            raise InputError(
                f"points: the output of {name!r} is {outputs_mw[row]:g} MW at {labels[row]!r}, "
                f"and must be from 0 to {peak_mw:g} MW"
            )
    bounds = InputBounds(forms, names)
    for rows, is_broken in bounds.broken(values):
        for row, bounded in np.argwhere(is_broken)[:1]:
            raise InputError(
                f"points: at {labels[rows][row]!r}, the input {bounds.cells[bounded]} is outside its bounds. "
                "To take a farm beyond its band, give its output in MW under its name."
            )
    shares = {name: {f"{name}.{OUTPUT}": 1.0} for name in by_output}
    return Samples(
        uncertain, shares, names, values, labels, [f"The samples are {counted(len(values), 'given point')}."]
    )
