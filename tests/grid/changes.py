"""A model that is derived by `with_changes`, held against runpp on the changed net."""

import warnings
from unittest import mock

import pandapower as pp

import affineflow as af
from affineflow.grid.adapter import pandapower_run
from affineflow.grid.prepared import with_changes
from tests.grid.oracle import differences, escapes, solved
from tests.grid.random_networks import random_study

KINDS = "line", "trafo", "trafo3w", "impedance", "gen", "sgen", "shunt", "ext_grid", "dcline"
MAY_BE_NAN = {"bus": ["p_mw", "q_mvar"], "load": ["p_mw", "q_mvar"], "switch": ["i_ka", "loading_percent"]}


def outage_values(net, outages):
    """Say in pandapower's own cells what the outages mean."""
    values = {}
    for element, index in outages:
        parallel = net[element].at[index, "parallel"] if element in ("line", "trafo") else 1
        values |= (
            {(element, index, "parallel"): parallel - 1} if parallel > 1 else {(element, index, "in_service"): False}
        )
    return values


def check_random_changes(rng, count):
    """Return how many changed nets were compared, how many of them needed runpp, and each difference."""
    net, inputs, options = random_study(rng)
    centers = {cell: form.center for cell, form in inputs.items()}
    compared, converted, faults = 0, 0, []
    with warnings.catch_warnings(action="ignore"):
        try:
            prepared = af.PreparedNetwork(solved(net, centers, **options | {"run_control": False}), **options)
        except Exception:  # the random networks' own test judges these
            return compared, converted, faults
        elements = [(x, index) for x in KINDS for index in net[x].index[net[x].in_service].tolist()]
        for _ in range(count):
            outages = rng.sample(elements, rng.choice([1, 1, 2]))
            setpoints = {("sgen", index, "scaling"): rng.random() for index in net.sgen.index if rng.random() < 0.2}
            try:
                truth = solved(net, centers | outage_values(net, outages) | setpoints, **options)
            except (pp.ppException, UserWarning, ValueError, IndexError):
                continue  # runpp gives nothing to compare with
            try:
                with mock.patch.object(pandapower_run, "run", wraps=pandapower_run.run) as runpp:
                    result = with_changes(prepared, outages, setpoints).run(refine=False)
            except af.AffineFlowError as error:
                faults.append(f"{outages}: runpp solves what is refused with {error!r}")
                continue
            # A dead ZIP load or switch has NaN in runpp, which spreads to some buses' sums. The derived model has zero.
            for element, columns in MAY_BE_NAN.items():
                shown = truth[f"res_{element}"]
                shown[columns] = shown[columns].fillna(result.table(element)[columns])
            compared, converted = compared + 1, converted + (runpp.call_count > 0)
            found = differences(result, truth) + (escapes(result, truth) if result.verified else [])
            faults += [f"{outages}: {line}" for line in found]
    return compared, converted, faults
