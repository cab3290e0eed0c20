"""Enclosing the operating solution: each box is tied to a solution that is known at one of its points."""

from dataclasses import replace

from affineflow.arrays import Floats
from affineflow.solver.controls.passes import enclose_passes, solve
from affineflow.solver.equations.dispatch import Dispatch
from affineflow.solver.proof.continuation import OtherSolutionError, check_holds, seems_to_hold, start_at
from affineflow.solver.proof.enclosure import Enclosure
from affineflow.solver.proof.expansion import first_order, prove
from affineflow.solver.sets import NO_CONDITION, SideCondition


def enclose(
    dispatch: Dispatch, known: Enclosure, at: Floats, condition: SideCondition = NO_CONDITION
) -> list[Enclosure]:
    """Return enclosures of which one holds the solution at each admissible point of the box, or raise NotProvenError.

    It is the solution that is `known` at the point `at` of the box.
    """
    enclosures = enclose_passes(dispatch, known.start, condition)
    check_holds(enclosures[0].first_pass, at, known.first_pass)
    last_pass = known.state.point.unknowns
    if len(dispatch.limited) and not any(seems_to_hold(enclosure.state, at, last_pass) for enclosure in enclosures):
        raise OtherSolutionError
    return enclosures


def solve_within(neighbour: Enclosure, at: Floats, dispatch: Dispatch) -> Enclosure:
    """Return the solution that an enclosure holds at the point `at` of its box, where the buses have `dispatch`."""
    expand = prove if neighbour.first_pass.proof else first_order
    first_pass = expand(dispatch.network, dispatch.first_schedule, start_at(neighbour.first_pass, at))
    check_holds(neighbour.first_pass, at, first_pass)
    if len(dispatch.limited) == 0:
        return Enclosure(dispatch, first_pass, dispatch.all_free, first_pass)
    return replace(solve(dispatch, first_pass.start), first_pass=first_pass)
