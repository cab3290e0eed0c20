"""A random network's samples, bracketed and solved, against runpp."""

import copy
import warnings
from unittest import mock

import numpy as np

import affineflow as af
from affineflow.errors import AffineFlowError
from affineflow.grid.run.columns import TABLES
from tests.grid.oracle import ELEMENTS, tolerance, turned
from tests.grid.random_networks import nearest_values, operating_point, random_study

SAMPLES, COMPARED = 40, 5


def _truths(net, inputs, points, options):
    """Return the solved net for each of the points at which runpp finds an operating point."""
    values = {label: nearest_values(inputs, dict(point)) for label, point in points.iterrows()}
    return {label: truth for label in values if (truth := operating_point(net, values[label], options))}


def _outside(name, low, high, truths):
    element, column = name
    low, high = low.loc[list(truths)].to_numpy(), high.loc[list(truths)].to_numpy()
    truth = np.array([net[f"res_{element}"][column].to_numpy(float) for net in truths.values()])
    truth = turned(column, truth, np.nan_to_num(low, neginf=0))
    slack = tolerance(column, truth)
    is_inside = (low - slack <= truth) & (truth <= high + slack)
    is_inside |= np.isnan(truth) & ~np.isfinite(low)
    return [f"{name}: {truth[i, j]} is outside {low[i, j]}..{high[i, j]}" for i, j in np.argwhere(~is_inside)]


def _is_at_a_tie(net, inputs, points, options):
    """Whether rounding decides runpp's result: moving the reactive limits by 1e-7 pu either way gives another."""
    found = []
    for shift_mvar in (-1e-7 * net.sn_mva, 1e-7 * net.sn_mva):
        moved = copy.deepcopy(net)
        moved.gen["min_q_mvar"] -= shift_mvar
        moved.gen["max_q_mvar"] += shift_mvar
        found.append({x: y.res_bus.vm_pu for x, y in _truths(moved, inputs, points, options).items()})
    return any((found[0][label] - found[1][label]).abs().max() > 1e-6 for label in found[0].keys() & found[1].keys())


def _miscounted(net, inputs, points, truths, options):
    vm_pu = np.array([truth.res_bus.vm_pu for truth in truths.values()])
    lowest = np.nan_to_num(vm_pu.mean(axis=0) - 1e-5)
    limits = {"min_vm_pu": dict(zip(net.bus.index, lowest, strict=True)), "max_vm_pu": np.inf}
    risk = af.run_probabilistic_pf(net, inputs, points=points, **options).risk(**limits, max_loading_percent=np.inf)
    ends = risk.set_index("index")[["probability_min", "probability_max"]].reindex(net.bus.index, fill_value=0)
    (least, most), counted = ends.to_numpy().T, (vm_pu < lowest).mean(axis=0)
    return [f"runpp counts {counted}, outside {least}..{most}"] * (not ((least <= counted) & (counted <= most)).all())


def check_random_samples(rng, with_branches=False):
    """Return "verified", "solved", "at a tie" or "not run", and a line for each value that runpp contradicts."""
    net, inputs, options = random_study(rng, with_branches)
    budget = mock.patch("affineflow.solver.proof.expansion.QUADRATIC_BUDGET", rng.choice([30, 10**6, 10**6]))
    with budget, warnings.catch_warnings(action="ignore", category=UserWarning):
        try:
            odds = af.run_probabilistic_pf(net, inputs, samples=SAMPLES, seed=rng.randrange(100), **options)
            result = af.run_interval_pf(net, inputs, max_boxes=rng.choice([1, 9]), **options)
        except AffineFlowError:
            return "not run", []
        inputs = {cell: form for cell, form in inputs.items() if cell not in result.ignored_inputs}
        if not (truths := _truths(net, inputs, odds.points[:COMPARED], options)):
            return "not run", []
        points, of_brackets = odds.points.loc[list(truths)], []
        of_solved = [f"runpp solves sample {label}" for label in odds.unsolved.index if label in truths]
        of_solved += _miscounted(net, inputs, points, truths, options)
        names = [(element, column) for element in ELEMENTS if len(net[element]) for column in TABLES[element]]
        for name in rng.sample(names, 12) + [("line", "loading_percent")] * with_branches:
            of_brackets += _outside(name, *result.evaluate(*name, points), truths)
            with mock.patch("affineflow.grid.probability.columns.SampledColumn._are_sharp", return_value=False):
                values = odds.sampled(*name, net[name[0]].index)
            of_solved += _outside(name, values, values, truths)
    # A bracket holds both outcomes of a tie, and a solved sample has one of them.
    if of_solved and options.get("enforce_q_lims") and _is_at_a_tie(net, inputs, points, options):
        return "at a tie", of_brackets
    return "verified" if odds.verified else "solved", of_brackets + of_solved
