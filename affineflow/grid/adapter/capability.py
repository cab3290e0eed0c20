"""Reactive limits that follow a capability curve, which pandapower reads at the unscaled p_mw."""

from typing import NamedTuple

import numpy as np
from pandapower.control.util.characteristic import Characteristic

from affineflow.arrays import Floats, Indices, Mask
from affineflow.errors import InputError, UnsupportedError
from affineflow.grid.adapter.pandapower_run import Net
from affineflow.solver.taylor import TaylorModel, interpolated, replaced, stacked


class Capability(NamedTuple):
    """The curves of some rows of a table, each as points (p_mw, q_mvar): the lower limits, then the upper."""

    rows: Indices
    curves: tuple[list[tuple[Floats, Floats]], list[tuple[Floats, Floats]]]

    def limit(
        self, side: int, p_mw: TaylorModel, otherwise: TaylorModel, rows: Indices, margin: float = 0.0
    ) -> TaylorModel:
        """Return `otherwise`, in which `rows` belong to the curves, with their limits at the table's `p_mw`."""
        if len(self.rows) == 0:
            return otherwise
        limits = [
            interpolated(p_mw[row : row + 1], *curve) for row, curve in zip(self.rows, self.curves[side], strict=True)
        ]
        return replaced(otherwise, rows, stacked(limits) + (margin if side else -margin))


def capability_of(net: Net, element: str, live: Mask) -> Capability:
    table = net[element]
    applies = net._options["enforce_q_lims"] and "q_capability_characteristic" in net and len(table) > 0
    flags = table["reactive_capability_curve"].to_numpy(bool, na_value=False) & live if applies else np.zeros(0, bool)
    capability = Capability(np.flatnonzero(flags), ([], []))
    for row in capability.rows:
        curves = net.q_capability_characteristic.loc[table["id_q_capability_characteristic"].iloc[row]]
        for side, curve in enumerate((curves.q_min_characteristic, curves.q_max_characteristic)):
            points = np.array([curve.x_vals, curve.y_vals], float) if type(curve) is Characteristic else None
            if points is None or not np.isfinite(points).all() or (np.diff(points[0]) <= 0).any():
                raise UnsupportedError(
                    f"The capability curve of {element} {table.index[row]} must be piecewise linear, with rising p_mw."
                )
            capability.curves[side].append((points[0], points[1]))
        lower, upper = (curves[-1] for curves in capability.curves)
        p_mw = np.union1d(lower[0], upper[0])
        if (np.interp(p_mw, *lower) > np.interp(p_mw, *upper)).any():
            raise InputError(f"The capability curve of {element} {table.index[row]} has q_min above q_max.")
    return capability
