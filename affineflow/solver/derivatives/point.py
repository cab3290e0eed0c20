"""First derivatives at a solved point, by a dispatch's powers and setpoints, from the point's own factors."""

from dataclasses import replace

import numpy as np

from affineflow.solver.equations.dispatch import Dispatch
from affineflow.solver.proof.enclosure import Enclosure
from affineflow.solver.proof.expansion import differences
from affineflow.solver.taylor import TaylorModel


def tangent(solved: Enclosure, dispatch: Dispatch) -> Enclosure:
    """Return a solution with its derivatives by the coordinates of a dispatch that has the same centre.

    Each unit stays free or at its limit. All calls for one solution share one factorisation, and nothing is proven.
    """
    if dispatch.network.variation:
        raise ValueError("A tangent is by powers and setpoints, and not by the branches' data")
    point, terms = solved.state.point, dispatch.schedule(solved.bus_types).terms
    network = point.network
    sides = np.zeros((network.unknowns, max(term.value.coordinates for term in terms)))
    for rows, exponent, value in terms:
        sides[rows, : value.coordinates] += value.linear / point.vm_pu[network.row_bus[rows], None] ** exponent
    linear = differences(network.variables, point.factors.solve(sides))
    variables = TaylorModel.of(np.zeros(len(linear)), linear)
    return replace(solved, dispatch=dispatch, state=replace(solved.state, variables=variables))
