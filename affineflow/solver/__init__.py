"""The one door to the solver: a `Network` and its `Dispatch` over a box go in, and an `Enclosure` comes out.

Their values are the number types of `taylor`, and the box is one of `sets`. Nothing here is public.
"""

from affineflow.solver.controls.batches import Chord, SolvedBatch
from affineflow.solver.controls.passes import solve
from affineflow.solver.equations.batch import batch_of
from affineflow.solver.equations.dispatch import Dispatch
from affineflow.solver.equations.flows import FROM, TO
from affineflow.solver.equations.network import Network, Start, VoltageCurve
from affineflow.solver.errors import NoSolutionError, NotProvenError
from affineflow.solver.linalg.rounding import EPSILON, ROUNDING
from affineflow.solver.linalg.threads import one_thread
from affineflow.solver.operating import enclose, solve_within
from affineflow.solver.proof.continuation import Anchor
from affineflow.solver.proof.enclosure import Enclosure, may_switch
from affineflow.solver.proof.subdivision import affordable_boxes, cover

__all__ = [
    "EPSILON", "FROM", "ROUNDING", "TO", "Anchor", "Chord", "Dispatch", "Enclosure", "Network", "NoSolutionError",
    "NotProvenError", "SolvedBatch", "Start", "VoltageCurve", "affordable_boxes", "batch_of", "cover", "enclose",
    "may_switch", "one_thread", "solve", "solve_within",
]  # fmt: skip
