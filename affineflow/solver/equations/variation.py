"""Branches whose admittances vary over the box.

Such a branch is a series admittance, which is its value at the centre times a complex `factor`, and a shunt h at each
end. With the network's own admittances y and shunts h⁰, it has

    y_ft * factor,    y_tf * factor,    (y_ff - h⁰_from) * factor + h_from,    (y_tt - h⁰_to) * factor + h_to.
"""

from collections.abc import Callable
from typing import NamedTuple

import numpy as np

from affineflow.arrays import Complexes, Indices
from affineflow.solver.equations.complex_model import ComplexModel
from affineflow.solver.linalg.rounding import ROUNDING
from affineflow.solver.taylor import Groups


class PiCircuit(NamedTuple):
    """Branches as a series impedance and a shunt at each end, behind an ideal transformer at the from end."""

    impedance: ComplexModel
    from_shunt: ComplexModel
    to_shunt: ComplexModel

    def central_admittances(self, ratio: Complexes) -> Complexes:
        """Return a row of y_ff, y_ft, y_tf and y_tt for each branch."""
        series = 1 / self.impedance.center
        y_ff, y_tt = (series + self.from_shunt.center) / np.abs(ratio) ** 2, series + self.to_shunt.center
        return np.stack([y_ff, -series / ratio.conj(), -series / ratio, y_tt], axis=1)


class Varied(NamedTuple):
    factor: ComplexModel
    shunts: tuple[ComplexModel, ComplexModel]  # at the from end and at the to end


class Variation:
    """`circuit_on` gives the `branches` with quadratic terms for any groups, as the proof chooses those."""

    def __init__(
        self, branches: Indices, ratio: Complexes, central: PiCircuit, circuit_on: Callable[[Groups], PiCircuit]
    ) -> None:
        """The network has the `central` circuits' admittances. These are the ones without any groups."""
        self.branches, self._central, self._circuit_on = branches, central, circuit_on
        self._impedance, self._behind_ratio = central.impedance.center, 1 / np.abs(ratio) ** 2 + 0j
        self.central_shunts: Complexes = np.c_[central.from_shunt.center * self._behind_ratio, central.to_shunt.center]
        self._size = np.abs(central.central_admittances(ratio)).sum(axis=1) + np.abs(self.central_shunts).sum(axis=1)
        self._latest: tuple[Groups, Varied] | None = None

    def on(self, groups: Groups) -> Varied:
        latest = self._latest
        if latest is None or not latest[0].equals(groups):
            impedance, from_shunt, to_shunt = self._circuit_on(groups) if groups.size else self._central
            factor = impedance.reciprocal() * self._impedance
            # The network's admittances are rounded, and the factor scales that error.
            error = ROUNDING * self._size * factor.size
            shunts = (from_shunt * self._behind_ratio).inflated(error), to_shunt.inflated(error)
            latest = self._latest = groups, Varied(factor, shunts)
        return latest[1]


class BatchVariation(NamedTuple):
    """How some branches' admittances differ in a batch, as (y_ff, y_ft, y_tf, y_tt) × branch × point."""

    branches: Indices
    change: Complexes
