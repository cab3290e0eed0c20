"""The screen's bounds and verdicts for every outage of a random network, held against runpp."""

import copy
import warnings
from collections import Counter
from contextlib import suppress

import numpy as np

import affineflow as af
from affineflow.errors import AffineFlowError
from affineflow.grid.net_limits import Limits
from affineflow.grid.screening.screen import OutageScreen
from affineflow.solver import NotProvenError
from tests.grid.random_networks import admissible_points, nearest_values, operating_point, random_study

KINDS = ("line", "trafo", "trafo3w", "impedance", "gen", "sgen", "shunt")
# More than runpp's own error, as a share of Limits.unit.
RUNPP_ERROR = 2e-6


def _without(net, elements):
    net = copy.deepcopy(net)
    for element, index in elements:
        if element in ("line", "trafo") and net[element].at[index, "parallel"] > 1:
            net[element].at[index, "parallel"] -= 1
        else:
            net[element].at[index, "in_service"] = False
    return net


def _limits_near(rng, net, result):
    """Return limits that the intact net keeps, and that many outages come near to."""
    bus, margin_pu, margin_percent = result.res_bus, rng.choice([0.005, 0.03]), rng.choice([5, 40])
    given = {"min_vm_pu": (bus.vm_pu_min - margin_pu).fillna(0.9), "max_vm_pu": (bus.vm_pu_max + margin_pu).fillna(1.1)}
    tables = {element: result.table(element, "loading_percent") for element in ("line", "trafo", "trafo3w")}
    given["max_loading_percent"] = {
        (element, index): np.nan_to_num(high) + margin_percent
        for element, table in tables.items()
        for index, high in table.loading_percent_max.items()
    }
    return Limits(net, given)


def _faults(screen, limits, net, inputs, options, elements, points):
    """Return the outcome of one outage, and a line for each thing that runpp contradicts."""
    screened, after, faults = screen.judge(elements), _without(net, elements), []
    bounds = [screened.verdict.bound] if screened else []
    for afresh in (False, True):
        with suppress(NotProvenError), np.errstate(all="ignore"):
            bounds.append(screen.enclose(screen.effects.of(elements), afresh)[1].bound)
    error = RUNPP_ERROR * limits.unit
    for point, values in points if bounds else ():
        if (truth := operating_point(after, values, options)) is None:
            faults.append(f"runpp finds no operating point at {point}")
            continue
        reached = limits.solved(truth)
        for bound in bounds:
            # runpp shows no loading on a branch that is out, and the screen has no bound for it.
            outside = reached > np.where((bound == -np.inf) & (limits.unit > 1), 0.0, bound) + error
            faults += [
                f"{limits.checks[i]} is {reached[i]} past {bound[i]} at {point}" for i in np.flatnonzero(outside)
            ]
    if screened and screened.witness:
        point = {symbol: 0.0 for form in inputs.values() for symbol in form.coefficients} | screened.witness.point
        truth, row = operating_point(after, nearest_values(inputs, point), options), screened.verdict.row
        reached = np.nan if truth is None else limits.solved(truth)[row]
        if not (reached > limits.limit[row] and abs(limits.sign[row] * reached - screened.witness.value) < error[row]):
            faults.append(f"runpp gives {reached} at the witness of {limits.checks[row]}")
    return screened.verdict.status if screened else "left open", [f"{elements}: {fault}" for fault in faults]


def check_random_outages(rng, corners=2, with_branches=False):
    """Return how many outages had each outcome, and a line for each thing that runpp contradicts."""
    net, inputs, options = random_study(rng, with_branches)
    options.pop("run_control", None)  # the screen leaves tap controllers to the full enclosure
    if with_branches and rng.random() < 0.7:  # the screen takes other values than the net's, but no uncertain ones
        inputs = {
            cell: af.AffineForm(x.center, {}) if cell[0] in ("line", "trafo") else x for cell, x in inputs.items()
        }
    try:
        with warnings.catch_warnings(action="ignore", category=UserWarning):
            if with_branches:
                result = af.PreparedNetwork(net, **options).run(inputs, refine=False)
            else:
                result = af.run_interval_pf(net, inputs, refine=False, **options)
        if not result.verified:
            return Counter(["no screen"]), []
        limits = _limits_near(rng, net, result)
        screen = OutageScreen(result._problem, limits)
    except (AffineFlowError, NotProvenError):
        return Counter(["no screen"]), []
    inputs = {cell: form for cell, form in inputs.items() if cell not in result.ignored_inputs}
    singles = [(element, index) for element in KINDS for index in net[element].index[net[element].in_service].tolist()]
    outcomes, faults = Counter(["screened nets"]), []
    for elements in [*([single] for single in singles), rng.choices(singles, k=2), rng.choices(singles, k=3)]:
        corner = {symbol: rng.choice([-1.0, 1.0]) for symbol in result.symbols}
        tried = [corner, {symbol: -value for symbol, value in corner.items()}][:corners]
        points = list(admissible_points(tried, inputs))
        outcome, found = _faults(screen, limits, net, inputs, options, elements, points)
        outcomes[outcome] += 1
        faults += found
    return outcomes, faults
