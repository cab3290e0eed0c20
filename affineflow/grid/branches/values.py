"""From the values of the branches' cells to the network, and to the lines' loadings."""

from functools import cached_property, partial
from typing import NamedTuple

import numpy as np

from affineflow.arrays import Complexes, Floats, Indices, Mask
from affineflow.grid.adapter import BRANCH_COLUMNS, RATING, NetworkModel, column_or
from affineflow.grid.branches.checks import check_column, check_short_circuit, refuse_unsupported
from affineflow.grid.branches.circuits import CIRCUITS, BranchData
from affineflow.solver import (
    FROM,
    ROUNDING,
    BatchVariation,
    ComplexModel,
    Enclosure,
    Network,
    PiCircuit,
    Variation,
    batch_of,
    raised,
)
from affineflow.solver.taylor import NO_GROUPS, Clipped, Groups, Magnitude, Quantity, TaylorModel, replaced

# A rating that moves by a smaller share has only its rounding.
FIXED_SHARE = 1e-12


class Altered(NamedTuple):
    """Rows of a table, and all the data that their admittances depend on."""

    element: str
    rows: Indices
    data: BranchData

    def taken(self, places: Indices) -> "Altered":
        return Altered(self.element, self.rows[places], {name: x[places] for name, x in self.data.items()})


def _varies(values: TaylorModel) -> Mask:
    return np.asarray(values.linear.any(axis=1) | (values.remainder > 0))


def _circuit(model: NetworkModel, tables: list[Altered], groups: Groups) -> PiCircuit:
    circuits = [
        CIRCUITS[x](model, rows, {name: part.on(groups) for name, part in data.items()}) for x, rows, data in tables
    ]
    return PiCircuit(*(ComplexModel.stacked(list(parts)) for parts in zip(*circuits, strict=True)))


class BranchValues:
    """The branches whose cells differ from the model's own somewhere in a box. The others stay as they are."""

    def __init__(self, model: NetworkModel, cells: TaylorModel) -> None:
        self._model, self._cells = model, cells
        self.rating_shares = self._rating_shares() if model.cells.branch_columns else None

    def _column(self, element: str, column: str, rows: Indices) -> TaylorModel:
        if (element, column) in self._model.cells.branch_columns:
            return self._cells[self._model.cells.block(element, column)[rows]]
        return TaylorModel.of(column_or(self._model.net[element], column, np.nan)[rows])

    def _data(self, element: str, columns: list[str], rows: Indices) -> Altered:
        return Altered(element, rows, {column: self._column(element, column, rows) for column in columns})

    def _differing(self, element: str, column: str) -> Indices:
        """Return the rows in which a column differs, after checking their values."""
        model = self._model
        if (element, column) not in model.cells.branch_columns:
            return np.zeros(0, np.intp)
        values = self._cells[block := model.cells.block(element, column)]
        differs = _varies(values) | (values.center != model.own_values[block])
        if len(rows := np.flatnonzero(differs & model.is_live_cell[block])):
            table = self._data(element, [column], rows)
            check_column(model.net, element, table.rows, column, table.data[column])
        return rows

    @cached_property
    def _tables(self) -> list[Altered]:
        tables = []
        for element, columns in BRANCH_COLUMNS.items() if self._model.cells.branch_columns else ():
            electrical = [column for column in columns if column != RATING]
            if len(rows := np.unique(np.concatenate([self._differing(element, column) for column in electrical]))):
                refuse_unsupported(self._model, element, rows)
                tables.append(table := self._data(element, electrical, rows))
                if element == "trafo":
                    check_short_circuit(self._model.net, table.rows, **table.data)
        return tables

    def _places(self, tables: list[Altered]) -> tuple[Indices, Complexes]:
        """Return the network's branches, and their ideal transformers' ratios."""
        model = self._model
        branches = np.concatenate([model.branches(element)[0][rows] for element, rows, _ in tables])
        return branches, np.concatenate([model.unit_circuits(element).ratio[rows] for element, rows, _ in tables])

    @cached_property
    def network(self) -> Network:
        model, tables = self._model, self._tables
        if not tables:
            return model.network
        (branches, ratio), central, variation = self._places(tables), _circuit(model, tables, NO_GROUPS), None
        by_table = [np.any([_varies(values) for values in table.data.values()], axis=0) for table in tables]
        if len(places := np.flatnonzero(np.concatenate(by_table))):
            varying = [table.taken(np.flatnonzero(x)) for table, x in zip(tables, by_table, strict=True) if x.any()]
            circuits = PiCircuit(*(part[places] for part in central))
            variation = Variation(branches[places], ratio[places], circuits, partial(_circuit, model, varying))
        return model.network.with_admittances(branches, central.central_admittances(ratio), variation)

    @property
    def batch_variation(self) -> BatchVariation | None:
        return None

    def _rating_shares(self) -> TaylorModel | None:
        """Return each line's rating as a multiple of the model's own, unless all are that."""
        model = self._model
        if len(rows := self._differing("line", RATING)) == 0:
            return None
        ratings = self._column("line", RATING, rows)
        own_ka = model.own_values[model.cells.block("line", RATING)[rows]]
        return replaced(TaylorModel.of(np.ones(len(model.net.line))), rows, ratings * (1 / own_ka))

    @property
    def are_uncertain(self) -> bool:
        shares = self.rating_shares
        has_fixed_ratings = shares is None or (shares.radius < FIXED_SHARE * shares.center).all()
        return self.network.variation is not None or not has_fixed_ratings

    def per_rating(self, enclosure: Enclosure, flow: Quantity, branches: Indices, shares: TaylorModel) -> Quantity:
        """Return each line's flow f over its rating's share s.

        That is c + (f - c s) / s, with c its central value. Where the rating follows the flow, they cancel in f - c s.
        Where it does not, the quotient of the two ranges is the tighter bound.
        """
        low, high, _, _ = shares.bounds()
        shares = enclosure.smooth(shares).taylor_model()
        inverse, parts = raised(shares, -1, low, high), []
        if not isinstance(flow, Magnitude):  # a flow's derivative
            return enclosure.smooth(flow.taylor_model()[branches] * inverse)
        for part in (whole[branches] for whole in flow.parts):
            central = part.center / np.clip(shares.center, low, high)
            parts.append(enclosure.smooth((part - shares * central) * inverse + central).taylor_model())
        least, most = flow.bounds.low[branches] / high, flow.bounds.high[branches] / low
        return Clipped(
            Magnitude(parts[0], parts[1], enclosure.condition), least * (1 - ROUNDING), most * (1 + ROUNDING)
        )

    def split_weights(self, enclosure: Enclosure) -> Floats | float:
        """Estimate what each coordinate adds to the third order of the flows over their ratings, in per unit."""
        if (shares := self.rating_shares) is None or shares.coordinates == 0:
            return 0.0
        change = np.abs(shares.linear) / np.maximum(np.abs(shares.center), shares.radius)[:, None]
        current = enclosure.current(FROM).bounds.high[self._model.branches("line")[0]]
        return np.asarray((current * change.sum(axis=1) ** 2) @ change)


class BranchBatch(BranchValues):
    """The same for cells that carry a batch of points. What is not linear in them is worked out point by point."""

    def _at_points(self, values: TaylorModel) -> Floats:
        return np.asarray(values.center[:, None] + values.on(NO_GROUPS, self._cells.coordinates).linear)

    def _data(self, element: str, columns: list[str], rows: Indices) -> Altered:
        """Return a row for each element at each point."""
        table = super()._data(element, columns, rows)
        data = {name: TaylorModel.of(self._at_points(values).ravel()) for name, values in table.data.items()}
        return Altered(element, rows.repeat(self._cells.coordinates), data)

    @cached_property
    def network(self) -> Network:
        return self._model.network

    @cached_property
    def batch_variation(self) -> BatchVariation | None:
        if not self._tables:
            return None
        (branches, ratio), points = self._places(self._tables), self._cells.coordinates
        admittances = _circuit(self._model, self._tables, NO_GROUPS).central_admittances(ratio)
        change = admittances - self.network.admittance[branches]
        return BatchVariation(branches[::points], change.T.reshape(4, -1, points))

    def per_rating(self, enclosure: Enclosure, flow: Quantity, branches: Indices, shares: TaylorModel) -> Quantity:
        magnitudes, _ = flow.at(branches[:, None], np.eye(self._cells.coordinates))
        return enclosure.smooth(batch_of(magnitudes / self._at_points(shares)))
