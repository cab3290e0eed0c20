"""Plain pandapower as the judge of a study."""

import copy

import numpy as np
import pandapower as pp

import affineflow as af


def forms_of(net, inputs):
    farms = af.wind_farms(net)
    return {**(inputs or {}), **{("sgen", x.sgen, "p_mw"): x.plant.power(x.forecast) for x in farms.itertuples()}}


def solve_at(net, forms, point):
    """Set the cells to a point, held within their bounds, and run the power flow in place."""
    for (element, index, column), form in forms.items():
        value = form.center + sum(size * point[symbol] for symbol, size in form.coefficients.items())
        net[element].at[index, column] = np.clip(value, *form.interval)
    pp.runpp(net, lightsim2grid=False, numba=False)
    return net


def points(forms, count, seed=0):
    """Yield mostly corners, at which each plant and each group of loads is at an end, and some inner points."""
    rng = np.random.default_rng(seed)
    for number in range(count):
        point = {}
        for form in forms.values():
            level = rng.uniform(-1, 1) if number % 4 == 3 else rng.choice([-1.0, 1.0])
            point = {symbol: level * np.sign(size) for symbol, size in form.coefficients.items()} | point
        yield point


def extremes(net):
    loadings = np.concatenate([net[f"res_{x}"].loading_percent for x in ("line", "trafo", "trafo3w")])
    return net.res_bus.vm_pu.min(), net.res_bus.vm_pu.max(), np.nanmax(loadings)


def keeps(net, limits):
    low, high, loading = extremes(net)
    return limits["min_vm_pu"] <= low and high <= limits["max_vm_pu"] and loading <= limits["max_loading_percent"]


def contradictions(net, inputs, result, limits, samples):
    """Return the safe outages that a sample breaks or escapes, and the violated ones whose witness breaks nothing."""
    forms, found = forms_of(net, inputs), []
    for seed, row in enumerate(result.outages.to_dict("records")):
        outage, after = (row["element"], row["index"]), copy.deepcopy(net)
        if row["element"] != "none":
            after[row["element"]].at[row["index"], "in_service"] = False
        if row["status"] == "violated":
            point = dict.fromkeys(next(points(forms, 1)), 0.0) | row["witness"]
            value = solve_at(after, forms, point)[f"res_{row['limit_element']}"]
            value = value.at[row["limit_index"], row["limit_column"]]
            if keeps(after, limits) or abs(value - row["reached"]) > 1e-5:
                found.append((outage, point))
        for point in points(forms, samples * (row["status"] == "safe"), seed):
            low, high, loading = extremes(solve_at(after, forms, point))
            outside = max(row["vm_pu_min"] - low, high - row["vm_pu_max"], loading - row["loading_percent_max"])
            if not keeps(after, limits) or outside > 1e-6:
                found.append((outage, point))
    return found
