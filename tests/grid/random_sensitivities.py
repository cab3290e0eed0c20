"""Sensitivities on the random networks, against central differences of runpp."""

import warnings
from unittest import mock

import pandapower as pp

import affineflow as af
from affineflow.errors import ConvergenceError, InputError, UnsupportedError
from tests.grid.derivatives import Differences, columns_of, misses, outside
from tests.grid.oracle import solved, symbols_of
from tests.grid.random_networks import admissible_points, nearest_values, operating_point, random_study
from tests.grid.random_sets import RandomSet, with_parallel_symbols


def _differences(net, bus, values, options):
    try:
        return operating_point(net, values, options) and Differences(net, bus, values, solve=solved, **options)
    except (pp.ControllerNotConverged, pp.LoadflowNotConverged):
        return None


def check_random_sensitivities(rng, corners=2, columns=30, with_branches=False):
    """Return "proven" or why no range is, and a line for each derivative that is wrong or outside its range."""
    net, inputs, options = random_study(rng, with_branches)
    chosen = None
    if rng.random() < 0.25 and symbols_of(inputs):
        inputs = with_parallel_symbols(rng, inputs, symbols_of(inputs))
        chosen = RandomSet(rng, symbols_of(inputs))
    try:
        budget = mock.patch("affineflow.solver.proof.expansion.QUADRATIC_BUDGET", rng.choice([1, 30, 10**6, 10**6]))
        with budget, warnings.catch_warnings(action="ignore", category=UserWarning):
            result = af.run_interval_pf(net, inputs, within=chosen and chosen.within, max_boxes=5, **options)
    except (InputError, ConvergenceError, UnsupportedError):
        return "refused", []
    bus, names = rng.choice(net.bus.index.tolist()), [("bus", "vm_pu"), *rng.sample(columns_of(net), columns)]
    found, faults = {name: result.sensitivities(*name, bus) for name in names}, []
    if truth := _differences(net, bus, nearest_values(inputs, dict.fromkeys(symbols_of(inputs), 0.0)), options):
        faults += [line for name in names for line in misses(found[name], truth, bus, *name)]
    kept = rng.choice([0, 10**6])
    with mock.patch("affineflow.solver.derivatives.enclosure.QUADRATIC_COEFFICIENTS", kept):
        if reason := found["bus", "vm_pu"].reason:
            return reason.partition(".")[0], faults
        points = [{symbol: rng.choice([-1.0, 1.0]) for symbol in symbols_of(inputs)} for _ in range(corners)]
        inputs = {cell: form for cell, form in inputs.items() if cell not in result.ignored_inputs}
        for _, values in admissible_points(chosen.points()[:corners] if chosen else points, inputs):
            if truth := _differences(net, bus, values, options):
                faults += [line for name in names for line in outside(found[name], truth, bus, *name)]
    return "proven", faults
