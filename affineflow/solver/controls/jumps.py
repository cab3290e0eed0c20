"""How far a limited unit's voltage can come back past its setpoint, which is the size of a jump in the results.

Let the units' reactive powers be q = M u + rest, with u their voltages' offsets from the setpoints. A unit at its upper
limit gave at least as much in the pass that fixed it, and in each one since. So by its row of M, its voltage has risen
since such a pass by at most

    (the fall of its rest + Σ |M| * how far each other unit has moved in the way that lifts it) / its own entry of M.

A free unit has not moved, and one at its upper limit obeys the same bound. Where neighbours reach the same kind of
limit, they all pull one way, and little more than the remainder is left. This is a maximum principle.
"""

from typing import NamedTuple

import numpy as np

from affineflow.arrays import Floats, Mask
from affineflow.solver.linalg.kernels import kernel
from affineflow.solver.linalg.rounding import EPSILON

# Tuning: each sweep leaves valid bounds. They end when none falls by this share.
MAX_SWEEPS, LEAST_PROGRESS = 400, 2e-3


class Changes(NamedTuple):
    """What is known of each earlier pass, as pass × side × unit. The last entry stands for those that the band holds.

    Side 0 is for the upper limit and a rise of the voltage, and side 1 for the lower limit and a fall.
    """

    drives: Floats  # how far the rest has fallen since, or risen
    moves: Floats  # any bound on how far the voltage has moved since
    jumps: Floats  # how far a limited voltage then was past its setpoint
    may_be_fixed: Mask  # whether a unit may have been at that limit after the pass


@kernel
def rebounds(coupling: Floats, changes: Changes, reach: Floats) -> Floats:
    """Bound how far each unit's voltage has come back since each earlier pass, if it was fixed by the end of that.

    `coupling` is M, with a positive diagonal, and `reach` is as for `Segments`.
    """
    drives, moves, jumps, may_be_fixed = changes
    passes, _, units = moves.shape
    back, moved, jumped = np.full(moves.shape, np.inf), moves.copy(), jumps.copy()
    for _ in range(MAX_SWEEPS):
        has_fallen = False
        for side in range(2):
            for unit in range(units):
                since = 0.0  # a unit that was fixed after a pass has moved only since it was fixed
                for k in range(passes - 1, -1, -1):
                    if may_be_fixed[k, side, unit] or may_be_fixed[k, 1 - side, unit]:
                        total, size = drives[k, side, unit], abs(drives[k, side, unit])
                        for other in range(units):
                            way = side if coupling[unit, other] < 0 else 1 - side
                            term = abs(coupling[unit, other]) * moved[k, way, other] * (other != unit)
                            total, size = total + term, size + term
                        bound = (total + (units + 4) * EPSILON * size) / coupling[unit, unit]
                        if bound < back[k, side, unit]:
                            back[k, side, unit] = bound
                    if may_be_fixed[k, side, unit]:
                        since = max(since, back[k, side, unit])
                    # A unit at the other limit has gone to its reach: from its setpoint, or else from its jump. In that
                    # case its q has not changed, so the bound from its row holds too.
                    opposed = reach[1 - side, unit]
                    if may_be_fixed[k, 1 - side, unit]:
                        from_jump = (jumped[k, 1 - side, unit] + opposed) * (1 + EPSILON)
                        opposed = max(opposed, min(from_jump, back[k, side, unit]))
                    move = max(since, opposed)
                    if move < moved[k, side, unit]:
                        has_fallen |= move < (1 - LEAST_PROGRESS) * moved[k, side, unit]
                        moved[k, side, unit] = move
                jumped[-1, side, unit] = min(jumped[-1, side, unit], since)
        if not has_fallen:
            break
    return back
