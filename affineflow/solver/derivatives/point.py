"""First derivatives at a solved point, by a dispatch's powers and setpoints, from the point's own factors."""

from dataclasses import replace

import numpy as np

from affineflow.solver.equations.dispatch import AT_MAX, AT_MIN, FREE, TIE_PU, Dispatch
from affineflow.solver.equations.network import Start
from affineflow.solver.errors import NotProvenError
from affineflow.solver.proof.enclosure import Enclosure
from affineflow.solver.proof.expansion import differences, first_order
from affineflow.solver.taylor import TaylorModel


def with_touched_limits(solved: Enclosure) -> Enclosure:
    """Return the same solution, in which a free unit that gives just its reactive limit counts as limited."""
    dispatch, bus_types = solved.dispatch, solved.bus_types.copy()
    # A slack bus keeps its voltage, and at a ZIP load the limited unit would give another solution.
    free = dispatch.limited[(bus_types[FREE] & ~dispatch.is_slack & ~dispatch.has_zip_load)[dispatch.limited]]
    for side, limit in ((AT_MAX, dispatch.q_max), (AT_MIN, dispatch.q_min)) if len(free) else ():
        touching = free[np.abs(solved.unit_output[1].center - limit.center)[free] <= TIE_PU]
        bus_types[:, touching] = False
        bus_types[side, touching] = True
    if (bus_types == solved.bus_types).all():
        return solved
    schedule = dispatch.schedule(bus_types)._replace(curves=dispatch.curves)
    try:
        state = first_order(dispatch.network, schedule, Start(solved.state.point.unknowns))
    except NotProvenError:  # singular with these units limited, so only the free side has derivatives
        return solved
    return replace(solved, state=state, bus_types=bus_types)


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
