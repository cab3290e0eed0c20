"""Central differences of pandapower's own power flow, as the truth against which sensitivities are held."""

import copy

import numpy as np
import pandapower as pp

from affineflow.grid.run.columns import TABLES

POWERS = "per_mw", "per_mvar"


def columns_of(net):
    present = [element for element in TABLES if element == "losses" or len(net[element])]
    return [(element, column) for element in present for column in TABLES[element] if column != "tap_pos"]


def _values(net, element, column, rows):
    if element != "losses":
        return net[f"res_{element}"][column].to_numpy(float)[:rows]
    loss, ends = column.replace("_", "l_"), [column.replace("_", f"_{side}_") for side in ("from", "to")]
    total = sum(net[f"res_{branch}"][loss].sum() for branch in ("line", "trafo", "trafo3w", "impedance"))
    return np.array([total + np.nansum(net["res_switch"][ends].to_numpy(float))])


def solved_in_place(net, values, **options):
    """Return the results alone, which are far quicker to copy than the net."""
    for (element, index, column), value in values.items():
        net[element].at[index, column] = value
    pp.runpp(net, **{"tolerance_mva": 1e-9, "max_iteration": 60, "lightsim2grid": False, **options})
    return {key: table.copy() for key, table in net.items() if key.startswith("res_")}


class Differences:
    """A net solved with a small sgen at one bus, which feeds in and draws P and Q in turn."""

    def __init__(self, net, bus, values=None, step=1e-3, solve=solved_in_place, **options):
        self._net, self._step, working = net, step, copy.deepcopy(net)
        sgen = pp.create_sgen(working, bus, 0.0)

        def feeding(p_mw, q_mvar):
            cells = {("sgen", sgen, "p_mw"): p_mw, ("sgen", sgen, "q_mvar"): q_mvar}
            return solve(working, {**(values or {}), **cells}, **options)

        self._middle = feeding(0.0, 0.0)
        self._sides = {"per_mw": [feeding(x, 0.0) for x in (-step, step)]}
        self._sides["per_mvar"] = [feeding(0.0, x) for x in (-step, step)]

    def __call__(self, name, element, column):
        """Return the central differences, and their error: that of runpp, and the bend between the two sides."""
        rows, (before, after) = None if element == "losses" else len(self._net[element]), self._sides[name]
        with np.errstate(invalid="ignore"):
            sides = np.diff([_values(net, element, column, rows) for net in (before, self._middle, after)], axis=0)
        sides = ((sides + 180) % 360 - 180 if column.endswith("degree") else sides) / self._step
        error = 1e-5 * np.nanmax(np.abs(sides), initial=0.0) + (1e-7 if column.startswith("vm") else 1e-5)
        # pandapower adds a missing limit of 1e9 to a unit's Q, and takes it off again.
        error += np.spacing(2e9) / self._step * (column.endswith("mvar") and element in ("bus", "gen", "dcline"))
        return sides.mean(axis=0), error + np.nan_to_num(np.ptp(sides, axis=0))


def _is_lost(theirs, element, column):
    """In res_bus, pandapower's NaN from a bus without supply can spread to the powers of other buses with elements."""
    return np.isnan(theirs) & (element == "bus" and column in ("p_mw", "q_mvar"))


def misses(found, truth, bus, element, column):
    """Return a line for each derivative at the operating point that is not runpp's."""
    lines = []
    for name in POWERS:
        ours, (theirs, error) = getattr(found, name)[bus].to_numpy(), truth(name, element, column)
        has_kink = np.isnan(ours) & (error > np.abs(theirs)) & column.endswith(("ka", "percent"))
        agrees = np.isclose(ours, theirs, 0, error, equal_nan=True)
        if not (agrees | has_kink | _is_lost(theirs, element, column)).all():
            lines.append(f"{element} {column} {name} at bus {bus}: {ours} is not {theirs}")
    return lines


def outside(found, truth, bus, element, column):
    """Return a line for each of runpp's derivatives that is outside its proven range."""
    lines = []
    for name in POWERS:
        low, high = (getattr(found, f"{name}_{end}")[bus].to_numpy() for end in ("min", "max"))
        theirs, slack = truth(name, element, column)
        is_inside = ((low - slack <= theirs) & (theirs <= high + slack)) | (np.isnan(low) & np.isnan(theirs))
        lines += [
            f"{element} row {i} {column} {name} at bus {bus}: {theirs[i]} outside {low[i]}..{high[i]}"
            for i in np.flatnonzero(~is_inside & ~_is_lost(theirs, element, column))
        ]
    return lines
