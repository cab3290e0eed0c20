"""pandapower's own power flow as the truth against which ranges are held."""

import copy
import itertools

import numpy as np
import pandapower as pp
import pandas as pd

from affineflow.grid.run.columns import TABLES

ELEMENTS = [element for element in TABLES if element != "losses"]


def solved(net, values=None, **options):
    net = copy.deepcopy(net)
    for (element, index, column), value in (values or {}).items():
        net[element].at[index, column] = value
    pp.runpp(net, **{"tolerance_mva": 1e-8, "max_iteration": 60, "lightsim2grid": False, **options})
    return net


def symbols_of(inputs):
    return list(dict.fromkeys(symbol for form in inputs.values() for symbol in form.coefficients))


def values_at(inputs, point):
    """Return the cells' values, or None if the point is not admissible."""
    values = {cell: form.evaluate(point) for cell, form in inputs.items()}
    bounds = {cell: form.bounds for cell, form in inputs.items() if form.bounds}
    return values if all(low <= values[cell] <= high for cell, (low, high) in bounds.items()) else None


def uniform_points(inputs, count):
    symbols = symbols_of(inputs)
    return pd.DataFrame(np.random.default_rng(0).uniform(-1, 1, (count, len(symbols))), columns=symbols)


def at_points(net, inputs, points, **options):
    """Return the solved net for each row of a frame. Its symbols may pass ±1, and one that is left out is 0."""
    return [
        solved(net, {cell: _value(form, point) for cell, form in inputs.items()}, **options)
        for _, point in points.iterrows()
    ]


def _value(form, point):
    return form.center + sum(size * point.get(symbol, 0.0) for symbol, size in form.coefficients.items())


def solved_on_grid(net, inputs, steps=3, **options):
    """Return (point, solved net) for the admissible points of a grid over the box."""
    symbols = symbols_of(inputs)
    points = (
        dict(zip(symbols, x, strict=True)) for x in itertools.product(np.linspace(-1, 1, steps), repeat=len(symbols))
    )
    return [
        (point, solved(net, values, **options)) for point in points if (values := values_at(inputs, point)) is not None
    ]


def tolerance(column, values):
    """The error of pandapower's own results."""
    return (1e-7 if column.startswith("vm") else 1e-5) * (1 + 0.01 * np.abs(np.nan_to_num(values, posinf=0)))


def turned(column, values, near):
    return values + 360 * np.round((near - values) / 360) if column.endswith("degree") else values


def escapes(result, net, elements=ELEMENTS):
    """Return a line for each result of a solved net that is outside its range."""
    found = []
    for element in elements:
        table = getattr(result, f"res_{element}")
        for column in TABLES[element] if len(table) else ():
            low, high = table[f"{column}_min"].to_numpy(), table[f"{column}_max"].to_numpy()
            truth = turned(column, net[f"res_{element}"][column].to_numpy(float), table[column].to_numpy())
            slack = tolerance(column, truth)
            inside = ((low - slack <= truth) & (truth <= high + slack)) | (np.isnan(truth) & np.isnan(low))
            found += [
                f"{element} {table.index[i]} {column}: {truth[i]} outside {low[i]}..{high[i]}"
                for i in np.flatnonzero(~inside)
            ]
    return found


def differences(result, net):
    """Return a line for each nominal value that differs from a solved net's."""
    found = []
    for element in ELEMENTS:
        table = getattr(result, f"res_{element}")
        for column in TABLES[element] if len(table) else ():
            ours = table[column].to_numpy()
            truth = turned(column, net[f"res_{element}"][column].to_numpy(float), ours)
            if not np.isclose(ours, truth, rtol=0, atol=tolerance(column, truth), equal_nan=True).all():
                found.append(f"{element} {column}: {ours} is not {truth}")
    return found


def width_ratio(result, nets, element, column):
    reached = np.array([net[f"res_{element}"][column].to_numpy(float) for net in nets])
    table = result.table(element, column)
    return np.nansum(table[f"{column}_max"] - table[f"{column}_min"]) / np.nansum(np.ptp(reached, axis=0))


def assert_encloses(result, net, inputs, steps=3, within=None, **options):
    """Hold a result against a grid of solved points, and its voltages' and loadings' widths within a factor."""
    assert result.verified, result.reason
    nets = [found for _, found in solved_on_grid(net, inputs, steps, **options)]
    assert nets
    assert [line for found in nets for line in escapes(result, found)] == []
    if within:
        assert width_ratio(result, nets, "bus", "vm_pu") <= within
    return nets
