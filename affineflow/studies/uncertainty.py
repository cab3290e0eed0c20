"""A study's set and its sampling. Their names are checked once, since a scenario may lack some of the symbols."""

import warnings
from collections.abc import Collection, Mapping
from dataclasses import replace
from typing import Any, cast

import numpy as np

from affineflow.arithmetic import AffineForm, label_of
from affineflow.errors import InputError, ScopeWarning
from affineflow.grid.adapter import Cells, Inputs, Net
from affineflow.grid.plants.outputs import joint_outputs
from affineflow.grid.plants.placement import placements
from affineflow.grid.probability.samples import Uncertain
from affineflow.grid.probability.sampling import Sampling
from affineflow.grid.probability.sources import Sources
from affineflow.grid.run.inputs import gathered, named_symbols, symbols_of
from affineflow.grid.sets import Budget, Ellipsoid, UncertaintySet, ball_of, check_set
from affineflow.plants.spans import OUTPUT
from affineflow.solver.sets import EmptyBoxError, RestrictedCoordinates
from affineflow.solver.taylor import Domain, TaylorModel
from affineflow.wording import joined

TRIAL_SAMPLES = 16


def own_symbols(inputs: Inputs) -> list[str]:
    return symbols_of(form for form in inputs.values() if isinstance(form, AffineForm))


def set_for(within: UncertaintySet | None, net: Net | None, inputs: Inputs) -> UncertaintySet | None:
    if within is None:
        return None
    check_set(within)
    farms = [] if net is None else placements(net).values()
    of_farms = symbols_of(farm.power for farm in farms)
    return within.for_study([*own_symbols(inputs), *map(label_of, of_farms)])


def set_on_inputs(within: UncertaintySet | None, inputs: Inputs, farms: list[str]) -> UncertaintySet | None:
    """Return the set on the inputs' symbols alone, for a study in which farms take every output."""
    if set_for(within, None, inputs) is None:
        return None
    names = within.symbols if within and within.symbols else own_symbols(inputs)
    symbols = [symbol for found in named_symbols(names, own_symbols(inputs), None).values() for symbol in found]
    if not symbols:
        raise InputError("within has no effect: there are no uncertain inputs, and the farms take every output.")
    for name, spanned in named_symbols(symbols, [f"{farm}.{OUTPUT}" for farm in farms], None).items():
        if spanned:
            raise InputError(f"within: the symbol {name!r} would also stand for a farm's output. Rename it.")
    if isinstance(within, Ellipsoid):
        return Ellipsoid(within.radius, within.correlation, symbols).for_study(symbols)
    return Budget(cast(Budget, within).gamma, symbols).for_study(symbols)


def highest_within(
    within: UncertaintySet, slopes: Mapping[str, float], forms: Collection[AffineForm]
) -> tuple[float, dict[str, float]] | None:
    """Bound Σ slope·ε over the set, where the forms keep their bounds, and give such a point near that bound.

    Return None if the set holds the whole box.
    """
    symbols = symbols_of(forms)
    if (ball := ball_of(within, symbols, symbols)) is None:
        return None
    rows = [AffineForm(0.0, slopes), *(form for form in forms if form.bounds)]
    coefficients = np.array([[form.coefficients.get(symbol, 0.0) for symbol in symbols] for form in rows])
    center, error, *bounds = np.array([(x.center, x.rounding, *(x.bounds or (-np.inf, np.inf))) for x in rows]).T
    try:
        coordinates = RestrictedCoordinates(ball, center, coefficients, error, *bounds)
    except EmptyBoxError:
        raise InputError("No point of the set keeps the inputs within their bounds.") from None
    box = coordinates.box
    found = TaylorModel.of(*coordinates.inputs(box), domain=Domain(coordinates.ties(box)))[:1].bounds()
    point = coordinates.nearest(box.middle + box.half * found.high_point[0], np.abs(coordinates.matrix[0]))
    return float(found.high[0]), dict(zip(symbols, point.tolist(), strict=True))


def sampling_for(sampling: Sampling, net: Net, inputs: Inputs) -> tuple[Sampling, list[str]]:
    """Make a trial draw, for its errors and warnings. Also return where the samples come from."""
    if sampling.correlation is not None and not all(isinstance(name, str) for name in sampling.correlation):
        raise InputError("In a study, correlation needs names on its rows and columns.")
    farms = placements(net)
    uncertain = Uncertain(gathered(Cells(net), inputs, farms.values()), farms)
    trial = Sources(replace(sampling, samples=TRIAL_SAMPLES), uncertain).samples()
    return replace(sampling, lenient=True), trial.origin


def _warn_of_stale_forecasts(net: Net, varied: set[str]) -> None:
    for joint in joint_outputs(placements(net).values()):
        if varied.intersection(joint.names) and (stale := [name for name in joint.names if name not in varied]):
            warnings.warn(
                f"The study keeps the net's forecast for {joined(stale)}, which also moves the distributions of the "
                "rest of the fleet. Give each of its plants a forecast.",
                ScopeWarning,
                stacklevel=4,
            )


def requested_sampling(
    net: Net, inputs: Inputs, varied: set[str], samples: int | None, seed: int, distributions: Any, correlation: Any
) -> tuple[Sampling | None, list[str]]:
    """Check a study's arguments for samples. `varied` are the farms whose forecasts it sets."""
    if samples is None:
        if distributions is not None or correlation is not None:
            raise InputError("distributions and correlation have no effect without samples, such as samples=10_000")
        return None, []
    checked = sampling_for(Sampling.of(samples, seed, distributions, correlation), net, inputs)
    _warn_of_stale_forecasts(net, varied)
    return checked
