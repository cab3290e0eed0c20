"""The uncertain inputs of one run: checked, joined with the farms', and turned into coordinates."""

import math
from collections.abc import Callable, Iterable, Mapping
from numbers import Real
from typing import Any

import numpy as np
from pandas.api.types import is_list_like

from affineflow.arithmetic import AffineForm, ClippedForm, label_of
from affineflow.arrays import Floats, Indices
from affineflow.errors import InputError, suggestion
from affineflow.grid.adapter import Cell, Cells, NetworkModel
from affineflow.grid.fleet.pieces import InputRows, PiecewiseCoordinates, ShortenedCoordinates, chain_of
from affineflow.grid.plants.placement import Placement
from affineflow.solver.sets import Ball, Box, Coordinates, EmptyBoxError, RestrictedCoordinates
from affineflow.solver.taylor import Domain, TaylorModel, clipped, replaced

MAX_PROBLEMS_SHOWN = 20
MAX_INPUT_COEFFICIENTS = 50_000_000
# A bound that takes a smaller share off an input is rounding.
LEAST_CUT = 1e-9
OPEN = -math.inf, math.inf


def farm_and_cause(symbol: str) -> tuple[str, str]:
    """Split a label `<farm>.<cause>`. A label without a dot is both."""
    farm, _, cause = label_of(symbol).rpartition(".")
    return farm or cause, cause


def symbols_of(forms: Iterable[AffineForm]) -> list[str]:
    return list({symbol: None for form in forms for symbol in form.coefficients})


def named_symbols(names: Iterable[object], symbols: Iterable[str], what: str | None) -> dict[str, list[str]]:
    """Return the symbols for each name, which is a symbol, a label, a farm or a cause.

    `what` is the argument that has the names, for the error on an unknown one. With None, such a name has no symbols.
    """
    known: dict[str, list[str]] = {}
    for symbol in symbols:
        for name in {symbol, label_of(symbol), *farm_and_cause(symbol)}:
            known.setdefault(name, []).append(symbol)
    found = {str(name): known.get(str(name), []) for name in names}
    for name in sorted(found.keys() - known.keys()) if what else ():
        raise InputError(f"{what}: no symbol, farm or cause is named {name!r}.{suggestion(name, known)}")
    return found


def narrowed_to(forms: Mapping[Cell, AffineForm], names: Iterable[str]) -> dict[Cell, AffineForm]:
    """Return the forms with only the symbols that are named."""
    named = named_symbols(names if is_list_like(names) else [names], symbols_of(forms.values()), "only")
    wanted = {symbol for symbols in named.values() for symbol in symbols}
    narrowed = {}
    for cell, form in forms.items():
        kept = {symbol: size for symbol, size in form.coefficients.items() if symbol in wanted}
        narrowed[cell] = form._with_terms(kept, form.rounding)
    return narrowed


def _timed_symbols(forms: Iterable[AffineForm]) -> dict[str, str]:
    """Return the symbol for each label of farms whose forecasts have a time. A residual is no one else's to share."""
    by_label: dict[str, list[str]] = {}
    for symbol in symbols_of(forms):
        by_label.setdefault(label_of(symbol), []).append(symbol)
    alone = {label: symbols[0] for label, symbols in by_label.items() if len(symbols) == 1}
    return {label: symbol for label, symbol in alone.items() if symbol != label and not label.endswith(".residual")}


def _at_the_farms_time(form: AffineForm, timed: Mapping[str, str]) -> AffineForm:
    """An input on "north.forecast" moves with that farm at whatever time its forecast is for."""
    if timed.keys().isdisjoint(form.coefficients):
        return form
    renamed = {timed.get(symbol, symbol): size for symbol, size in form.coefficients.items()}
    return form._with_terms(renamed, form.rounding) if len(renamed) == len(form.coefficients) else form


def gathered(cells: Cells, inputs: Mapping[Any, Any] | None, farms: Iterable[Placement]) -> dict[Cell, AffineForm]:
    """Return the user's inputs and the farms', reporting every bad input at once."""
    if not isinstance(inputs, Mapping | None):
        raise InputError(f"inputs must map (element, index, column) to an AffineForm, not be a {type(inputs).__name__}")
    forms, owners, problems = {}, {}, []
    for farm in farms:
        owners["sgen", farm.sgen, "p_mw"] = owners["sgen", farm.sgen, "q_mvar"] = farm.plant.name
        forms["sgen", farm.sgen, "p_mw"] = farm.power
        if farm.reactive.power_factor is not None:
            forms["sgen", farm.sgen, "q_mvar"] = farm.power * farm.reactive.q_per_p
    timed = _timed_symbols(forms.values()) if inputs else {}
    for key, value in (inputs or {}).items():
        problem = cells.problem(key)
        if problem is None and key in owners:
            problem = f"this cell belongs to the farm {owners[key]!r}: use set_forecast."
        is_number = isinstance(value, Real) and math.isfinite(value)
        if problem is None and not (is_number or isinstance(value, AffineForm)):
            problem = f"expected an AffineForm or a finite number, not {value!r}."
        if problem is None:
            form = value if isinstance(value, AffineForm) else AffineForm(float(value), {})
            forms[key] = _at_the_farms_time(form, timed)
        else:
            problems.append(f"Input {key!r}: {problem}")
    if problems:
        more = [f"... and {len(problems) - MAX_PROBLEMS_SHOWN} more."] * (len(problems) > MAX_PROBLEMS_SHOWN)
        raise InputError("\n".join(problems[:MAX_PROBLEMS_SHOWN] + more))
    return forms


def _limits(form: AffineForm) -> tuple[float, float]:
    return form.limits if isinstance(form, ClippedForm) else OPEN


def nominal_value(form: AffineForm) -> float:
    """Return the form's centre, cut to its bounds or limits."""
    low, high = form.bounds or _limits(form)
    return min(max(form.center, low), high)


def nominal_values(cells: Cells, values: Floats, forms: Mapping[Cell, AffineForm]) -> Floats:
    """Return the cells' values with each input at its centre, cut to its bounds."""
    nominal = values.copy()
    for cell, form in forms.items():
        nominal[cells.position(cell)] = nominal_value(form)
    return nominal


def _coordinates(rows: InputRows, ball: Ball | None) -> tuple[Coordinates, Indices]:
    """Return the inputs' coordinates, and the inputs that still have to be clipped in these."""
    is_kinked, arrays = rows.is_kinked, (rows.center, rows.coefficients, rows.error, rows.low, rows.high)
    lone = rows.lone_symbols() if is_kinked.any() and not (ball and ball.is_correlated) else np.zeros(0, np.intp)
    chains = [chain_of(rows, symbol) for symbol in lone.tolist()]
    coordinates: Coordinates
    if not chains:
        coordinates = RestrictedCoordinates(ball, *arrays) if ball else Coordinates(*arrays)
    elif ball:
        coordinates = ShortenedCoordinates(ball, rows, chains)
    else:
        coordinates = PiecewiseCoordinates(rows, chains)
        is_kinked &= ~rows.coefficients[:, lone].any(axis=1)
    return coordinates, np.flatnonzero(is_kinked)


class UncertainCells:
    """All cells of a net as functions of the symbols. `ball_of` gives the ball, if any, in which these lie.

    With `keeps_ignored`, the symbols of dead elements stay, as a correlation ties them to the others.
    """

    def __init__(
        self,
        model: NetworkModel,
        values: Floats,
        forms: Mapping[Cell, AffineForm],
        ball_of: Callable[[list[str]], Ball | None] = lambda symbols: None,
        keeps_ignored: bool = False,
    ) -> None:
        self.forms, self.keeps_ignored = forms, keeps_ignored
        self.held_at_zero: list[str] = []  # the symbols that `only` took out
        cells, is_live = model.cells, model.is_live_cell
        self.values = nominal_values(cells, values, forms)
        if len(unknown := np.flatnonzero(is_live & ~np.isfinite(self.values))):
            raise InputError(f"The cells {[cells.name(i) for i in unknown[:MAX_PROBLEMS_SHOWN]]} are not finite.")
        self.nominal = TaylorModel.of(np.where(is_live, self.values, 0.0))
        self.ignored = [cell for cell in forms if not is_live[cells.position(cell)]]
        live = {cell: form for cell, form in forms.items() if is_live[cells.position(cell)]}
        self._positions = np.array([cells.position(cell) for cell in live], np.intp)

        order = symbols_of((forms if keeps_ignored else live).values())
        if len(live) * len(order) > MAX_INPUT_COEFFICIENTS:
            raise InputError(
                f"{len(live)} inputs times {len(order)} symbols is past the limit of {MAX_INPUT_COEFFICIENTS:,}: "
                "let loads move by zone, or merge symbols."
            )
        self.symbols, self.ignored_symbols = order, symbols_of(forms[cell] for cell in self.ignored)
        column = {symbol: i for i, symbol in enumerate(order)}
        self._coefficients = np.zeros((len(live), len(order)))
        for row, form in enumerate(live.values()):
            for symbol, size in form.coefficients.items():
                self._coefficients[row, column[symbol]] = size
        rows = [(form.center, form.rounding, *(form.bounds or OPEN), *_limits(form)) for form in live.values()]
        center, *others = np.array(rows, float).reshape(-1, 6).T
        self._rows, self.ball = InputRows(center, self._coefficients, *others), ball_of(order)
        self._center = center
        self._ends = np.maximum(self._rows.low, self._rows.floor), np.minimum(self._rows.high, self._rows.ceiling)
        try:
            self.coordinates, self._kinked = _coordinates(self._rows, self.ball)
        except EmptyBoxError as empty:
            names = [list(live)[row] for row in empty.rows[:MAX_PROBLEMS_SHOWN]]
            where = "the set" if self.ball else "the symbols"
            raise InputError(f"No point of {where} keeps the inputs {names} within their bounds.") from None

    @property
    def bounds_cut_the_ball(self) -> bool:
        """Whether the box takes an input beyond its bounds or limits, of those that move with the ball's symbols."""
        if self.ball is None:
            return False
        (low, high), radius = self._ends, np.abs(self._coefficients).sum(axis=1) * (1 - LEAST_CUT)
        is_cut = (self._center - radius < low) | (self._center + radius > high)
        return bool(self._coefficients[is_cut][:, self.ball.members].any())

    @property
    def clipped_symbols(self) -> list[str]:
        """The symbols that may take an input to one of its limits."""
        return [self.symbols[i] for i in np.flatnonzero(self._coefficients[self._rows.is_kinked].any(axis=0))]

    @property
    def unspanned(self) -> Floats:
        """For each symbol, how far it can go on where its coordinates end, because no input moves there."""
        if isinstance(self.coordinates, PiecewiseCoordinates | ShortenedCoordinates):
            return self.coordinates.unspanned
        return np.zeros(len(self.symbols))

    def _cells(self, inputs: TaylorModel) -> TaylorModel:
        """Return all cells, given the inputs before they are clipped."""
        if len(rows := self._kinked):
            limits = TaylorModel.of(self._rows.floor[rows]), TaylorModel.of(self._rows.ceiling[rows])
            inputs = replaced(inputs, rows, clipped(inputs[rows], *limits).inflated(self._rows.error[rows]))
        return replaced(self.nominal, self._positions, inputs)

    def over(self, box: Box) -> TaylorModel:
        """Return all cells over a part of the box."""
        coordinates = self.coordinates
        domain = Domain(coordinates.ties(box)) if isinstance(coordinates, RestrictedCoordinates) else None
        return self._cells(TaylorModel.of(*coordinates.inputs(box), domain=domain))

    def at(self, point: Floats) -> TaylorModel:
        center, _, error = self.coordinates.inputs(Box(point, point))
        return self._cells(TaylorModel.of(center, remainder=error))

    def tangent(self, step: float) -> TaylorModel:
        """Return the cells over a box of half-width `step` around their nominal values.

        An input at a limit has the slope of the side on which it moves. A symbol's pieces all have its slope.
        """
        slopes, rows = self.coordinates.matrix * step, self._rows
        for chain, own in self.coordinates.each_chain() if isinstance(self.coordinates, PiecewiseCoordinates) else ():
            slopes[:, own] = self._coefficients[:, [chain.symbol]] * step
        slopes[(rows.center < rows.floor) | (rows.center > rows.ceiling) | (rows.floor == rows.ceiling)] = 0.0
        inputs = TaylorModel.of(self.nominal.center[self._positions], slopes)
        return replaced(self.nominal, self._positions, inputs)

    def values_at(self, symbols: Floats) -> Floats:
        """Return the cells' values at a point of the symbols, or a row of them for each row of points."""
        values = np.tile(self.values, (*symbols.shape[:-1], 1))
        values[..., self._positions] = np.clip(self._center + symbols @ self._coefficients.T, *self._ends)
        return values
