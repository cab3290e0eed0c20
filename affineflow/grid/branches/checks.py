"""Refusing values that no line or transformer can have, and inputs that would have no effect."""

from collections.abc import Collection

import numpy as np

from affineflow.arrays import Floats, Indices, Mask
from affineflow.errors import InputError, UnsupportedError
from affineflow.grid.adapter import BRANCH_COLUMNS, RATING, Cell, Cells, Net, NetworkModel, column_or
from affineflow.solver.taylor import TaylorModel

# An end that is nearer to zero than this share of the other one counts as zero.
NEAR_ZERO = 1e-9


def _refuse(net: Net, element: str, rows: Indices, is_bad: Mask, column: str, ends: Floats, rule: str) -> None:
    for place in np.flatnonzero(is_bad)[:1]:
        low, high = (f"{end:.6g}" for end in np.where(np.abs(ends) < NEAR_ZERO, 0.0, ends)[:, place])
        values = f"is {low}" if low == high else f"ranges from {low} to {high}"
        raise InputError(f"The {column} of {element} {net[element].index[rows[place]]} {values}, and must {rule}.")


def check_column(net: Net, element: str, rows: Indices, column: str, values: TaylorModel) -> None:
    """An equivalent branch can have a negative resistance or reactance, which must then stay so."""
    low, high = ends = np.array(values.bounds()[:2])
    zero = NEAR_ZERO * np.abs(ends).max(axis=0)
    if column in ("length_km", RATING):
        is_bad, rule = low <= zero, "stay above zero"
    elif column in ("r_ohm_per_km", "vkr_percent"):
        is_bad, rule = (low < -zero) & (high > zero), "not pass through zero"
    else:
        is_bad, rule = (low <= zero) & (high >= -zero), "not reach zero"
    _refuse(net, element, rows, is_bad, column, ends, rule)


def check_short_circuit(net: Net, rows: Indices, vk_percent: TaylorModel, vkr_percent: TaylorModel) -> None:
    vk = vk_percent * np.sign(vk_percent.center)
    is_bad = np.minimum((vk - vkr_percent).bounds().low, (vk + vkr_percent).bounds().low) <= NEAR_ZERO * vk.size
    _refuse(net, "trafo", rows, is_bad, "vkr_percent", np.array(vkr_percent.bounds()[:2]), "stay below its vk_percent")


def check_centres(net: Net, cells: Cells, inputs: Collection[Cell]) -> None:
    """Refuse the inputs' nominal values, which are in the net, before pandapower meets them."""
    for element, column in cells.branch_columns:
        table = net[element]
        rows = table.index.get_indexer([index for x, index, name in inputs if (x, name) == (element, column)])
        values = {x: TaylorModel.of(column_or(table, x, np.nan)[rows]) for x in BRANCH_COLUMNS[element]}
        check_column(net, element, rows, column, values[column])
        if element == "trafo":
            check_short_circuit(net, rows, **values)


def check_rated(model: NetworkModel, values: Floats, inputs: Collection[Cell]) -> None:
    """A line that was converted without a rating has no loading that another rating could scale."""
    cells = model.cells
    if ("line", RATING) not in cells.branch_columns:
        return
    block, index = cells.block("line", RATING), model.net.line.index
    is_given = ~np.isclose(values[block], model.own_values[block], rtol=0, atol=0, equal_nan=True)
    is_given |= index.isin([label for _, label, column in inputs if column == RATING])
    if len(lines := index[is_given & ~model.is_live_cell[block] & (model.branches("line")[0] >= 0)]):
        raise UnsupportedError(
            f"The {RATING} of line {lines[:10].tolist()} is empty, zero or infinite in the net, so a run cannot change "
            "it: give it a rating in the net first."
        )


def refuse_unsupported(model: NetworkModel, element: str, rows: Indices) -> None:
    """Refuse a change of these rows' impedances where the model cannot follow it."""
    if len(tabled := model.net[element].index[rows[model.unit_circuits(element).is_tabled[rows]]]):
        raise UnsupportedError(
            f"trafo {tabled[:10].tolist()} takes its vk_percent and vkr_percent from a tap table, so an input on them "
            "would have no effect: leave it out, or set tap_dependency_table to False."
        )
    if len(sharing := np.flatnonzero(model.units.start_shares)):
        raise UnsupportedError(
            f"{model.units.names(sharing)} share a bus with unequal slack weights, which is not supported with a DC "
            "start and inputs on impedances. Give them equal weights, or pass init='flat'."
        )
