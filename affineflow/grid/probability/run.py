"""Running a probabilistic power flow: draw the samples, and enclose the power flow once over their hull."""

from collections.abc import Mapping, Sequence
from typing import Any

import numpy as np

from affineflow.arithmetic import AffineForm
from affineflow.arrays import Floats
from affineflow.errors import InputError
from affineflow.grid.adapter import Cell, Inputs, Net
from affineflow.grid.net_limits import by_name
from affineflow.grid.plants.placement import Placement
from affineflow.grid.prepared import checked_copy, converted
from affineflow.grid.probability.result import ProbabilisticResult
from affineflow.grid.probability.samples import Uncertain, given_samples
from affineflow.grid.probability.sampling import Sampling
from affineflow.grid.probability.sources import Sources
from affineflow.grid.results.ranges import Ranges
from affineflow.grid.run.circuit import Circuit
from affineflow.grid.run.inputs import UncertainCells, gathered
from affineflow.grid.run.problem import Problem
from affineflow.solver import NotProvenError, affordable_boxes
from affineflow.solver.sets import Box
from affineflow.wording import capitalised

# Tuning: the work, in small boxes, that is spent on a proof before the samples are solved instead.
PROOF_WORK = 16


def _sampled(
    circuit: Circuit, values: Floats, forms: Mapping[Cell, AffineForm], farms: Sequence[Placement], sampling: Sampling
) -> ProbabilisticResult:
    model = circuit.model
    dead = [cell for cell in forms if not model.is_live_cell[model.cells.position(cell)]]
    uncertain = Uncertain(forms, {farm.plant.name: farm for farm in farms}, dead)
    samples = (
        Sources(sampling, uncertain).samples() if sampling.points is None else given_samples(sampling.points, uncertain)
    )
    on_the_box, offset, scale = samples.on_the_box()
    problem = Problem(circuit, UncertainCells(model, values, on_the_box), farms)
    columns = samples.columns(problem.inputs.symbols)
    symbols = np.take(samples.values, columns, axis=1)
    symbols -= offset[columns]
    symbols /= scale[columns]
    points, _ = problem.coordinates.of_symbols(symbols)
    hull = Box(points.min(axis=0), points.max(axis=0))
    try:
        sub_boxes, _ = problem.cover(hull, affordable_boxes(model.network, len(hull.low), PROOF_WORK))
    except NotProvenError as error:
        reason = f"{capitalised(str(error))}, somewhere in the box around the samples."
        return ProbabilisticResult(samples, symbols, Ranges(problem, []), reason, sampling.summary())
    return ProbabilisticResult(samples, symbols, Ranges(problem, sub_boxes), None, sampling.summary())


def sampled_like(problem: Problem, inputs: Inputs, sampling: Sampling) -> ProbabilisticResult:
    """Return the probabilities for the net and the forecasts of an interval power flow that had these inputs."""
    forms = gathered(problem.model.cells, inputs, problem.farms)
    return _sampled(problem.circuit, problem.inputs.values, forms, problem.farms, sampling)


def run_probabilistic_pf(
    net: Net,
    inputs: Inputs | None = None,
    *,
    samples: int = 10_000,
    seed: int = 0,
    distributions: Mapping[str, Any] | None = None,
    correlation: Any = None,
    points: Any = None,
    **options: Any,
) -> ProbabilisticResult:
    """Return how likely each result of `runpp(net, **options)` is, and leave `net` unchanged.

    Calibrated plants bring their joint distribution over their whole range of output. Other symbols are independent and
    uniform from -1 to 1, unless given otherwise. An uncalibrated wind farm has its curve's output at the drawn speed.
    A draw that breaks the bounds of one of the `inputs` is replaced by another.

    Args:
        net: A pandapower net with its farms.
        inputs: As in `run_interval_pf`.
        samples: How many scrambled Sobol points are drawn, unless `points` are given.
        seed: The same seed gives the same samples.
        distributions: SciPy's distributions, which may pass ±1, by symbol, label or cause. One under a farm's name is
            that of its output in MW.
        correlation: A DataFrame with symbols or farms on its rows and columns, for a Gaussian copula. See also
            `correlation_by_distance`.
        points: Your own samples, such as an ensemble's members: a frame with a row for each, and a column for each
            symbol, or for a farm's output in MW under its name. A symbol that is left out is 0.
        **options: Those of `runpp`.
    """
    for name in options.keys() & by_name(None, None, None):
        raise InputError(f"{name} is a limit: give it to the result's risk().")
    sampling = Sampling.of(samples, seed, distributions, correlation, points)
    working = checked_copy(net, options, ("inputs", "samples", "seed", "distributions", "correlation", "points"))
    circuit, values, forms, farms = converted(working, inputs, options)
    return _sampled(circuit, values, forms, list(farms.values()), sampling)
