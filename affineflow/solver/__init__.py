"""The one door to the solver: a `Network` and its `Dispatch` over a box go in, and an `Enclosure` comes out.

Their values are the number types of `taylor`, and the box is one of `sets`. Nothing here is public.
"""

from affineflow.solver.controls.batches import Chord, SolvedBatch
from affineflow.solver.controls.passes import solve
from affineflow.solver.derivatives.enclosure import Derivative, Differentiable, candidates, may_lead
from affineflow.solver.derivatives.point import tangent, with_touched_limits
from affineflow.solver.equations.batch import batch_of
from affineflow.solver.equations.complex_model import ComplexModel, raised
from affineflow.solver.equations.dispatch import Dispatch
from affineflow.solver.equations.flows import FROM, TO
from affineflow.solver.equations.network import Network, Start, VoltageCurve
from affineflow.solver.equations.variation import BatchVariation, PiCircuit, Variation
from affineflow.solver.errors import NoSolutionError, NotProvenError
from affineflow.solver.linalg.rounding import EPSILON, ROUNDING
from affineflow.solver.linalg.threads import one_thread
from affineflow.solver.operating import enclose, solve_within
from affineflow.solver.outages.inputs import Change, Changed, Injections
from affineflow.solver.outages.linear import LinearEnclosure
from affineflow.solver.outages.ranges import Terminals, loading_slopes, raise_to_loadings, voltage_ranges
from affineflow.solver.outages.screen import Screen
from affineflow.solver.proof.continuation import Anchor
from affineflow.solver.proof.enclosure import Enclosure, may_switch
from affineflow.solver.proof.subdivision import affordable_boxes, cover

__all__ = [
    "EPSILON", "FROM", "ROUNDING", "TO", "Anchor", "BatchVariation", "Change", "Changed", "Chord", "ComplexModel",
    "Derivative", "Differentiable", "Dispatch", "Enclosure", "Injections", "LinearEnclosure", "Network",
    "NoSolutionError", "NotProvenError", "PiCircuit", "Screen", "SolvedBatch", "Start", "Terminals", "Variation",
    "VoltageCurve", "affordable_boxes", "batch_of", "candidates", "cover", "enclose", "loading_slopes", "may_lead",
    "may_switch", "one_thread", "raise_to_loadings", "raised", "solve", "solve_within", "tangent", "voltage_ranges",
    "with_touched_limits",
]  # fmt: skip
