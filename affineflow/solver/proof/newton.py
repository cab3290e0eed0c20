"""Newton's method, for the operating point at the centre of a box."""

import numpy as np

from affineflow.solver.equations.network import Network, Schedule, Start
from affineflow.solver.equations.point import OperatingPoint
from affineflow.solver.errors import NoSolutionError, NotProvenError
from affineflow.solver.linalg.factors import Factors

# All of these are tuning: the proof takes the mismatch that is left as a right-hand side.
MAX_STEPS, CONVERGED_STEP, LEAST_DAMPING = 60, 1e-11, 1e-3
# Near-zero impedances leave noise in the mismatch: a step this small that no longer shrinks is that noise.
NOISE_STEP = 1e-7
# A longer step in log |V|, or in the angle across a branch, could leap over a nose to another solution.
LONGEST_STEP = 0.25
# Old factors serve while each step is this much smaller than the last.
REUSE_CONTRACTION = 0.2


def solve(network: Network, schedule: Schedule, start: Start) -> tuple[OperatingPoint, Factors]:
    """Return the solution that Newton's method reaches from `start`, and the factors last used."""
    point = OperatingPoint(network, schedule, start.unknowns)
    reusable = start.balanced is not None and np.array_equal(start.balanced, schedule.balanced)
    try:
        factors = start.factors if start.factors and reusable else point.factors
        fresh = factors is not start.factors  # whether the factors are those of the point itself
        step = factors.step(point.mismatch)
        damping = 1.0
        for _ in range(MAX_STEPS):
            length = float(np.abs(step).max())
            if length < CONVERGED_STEP:
                return point, factors
            if not np.isfinite(length) or damping < LEAST_DAMPING:
                break
            share = damping * LONGEST_STEP / max(network.longest_move(step), LONGEST_STEP)
            trial = OperatingPoint(network, schedule, point.unknowns - share * step)
            next_step = factors.step(trial.mismatch)
            contraction = float(np.abs(next_step).max()) / length
            if contraction < REUSE_CONTRACTION:
                point, step, fresh, damping = trial, next_step, False, 1.0
            elif fresh and length < NOISE_STEP:
                return point, factors
            elif fresh and not contraction < 1 - share / 4:
                damping /= 2
            else:
                point = trial if fresh else point
                factors, fresh, damping = point.factors, True, min(1.0, 2 * damping)
                step = factors.step(point.mismatch)
    except NotProvenError as error:
        raise NoSolutionError(str(error)) from error
    raise NoSolutionError("the power flow does not converge")
