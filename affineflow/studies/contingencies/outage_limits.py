"""The limits that hold after an outage, in the columns that pandapower's contingency module reads."""

import numpy as np

from affineflow.arrays import Floats
from affineflow.errors import InputError
from affineflow.grid.adapter import Net, with_own_tables
from affineflow.grid.net_limits import CHECKS, Limit, Limits, own_limits, with_given

#: For each normal limit, the columns that replace it after an outage. The first is also the argument's name.
#: pandapower spells the loading's in one way in `run_contingency`, and in another in `get_element_limits`.
AFTER_OUTAGE = {
    "min_vm_pu": ("min_vm_nminus1_pu",),
    "max_vm_pu": ("max_vm_nminus1_pu",),
    "max_loading_percent": ("max_loading_percent_nminus1", "max_loading_nminus1_percent"),
}


def _own_after_outage(net: Net, element: str, name: str) -> Floats:
    """Of two spellings the lower limit holds, and a gap falls back on the normal limit."""
    after = np.fmin.reduce([own_limits(net, element, name, column) for column in AFTER_OUTAGE[name]])
    return np.where(np.isnan(after), own_limits(net, element, name), after)


def limits_after_outage(net: Net, given: dict[str, Limit]) -> Limits:
    """Return each element's first of: the argument for outages, the normal argument, and the net's own two limits.

    `given` holds the arguments by name.
    """
    kinds = [kind for kind in CHECKS if len(net[kind[0]])]
    limited = with_own_tables(net, {element for element, _, _ in kinds})
    for element, column, end in kinds:
        name = f"{end}_{column}"
        limits = _own_after_outage(net, element, name)
        for argument in (name, AFTER_OUTAGE[name][0]):
            limits = with_given(net, element, limits, argument, given.get(argument))
        limited[element][name] = limits
    try:
        return Limits(limited)
    except InputError as error:
        raise InputError(f"After an outage, {error}: see min_vm_nminus1_pu and max_vm_nminus1_pu") from error


def with_both_limits(net: Net, normal: Limits, after_outage: Limits) -> Net:
    """Return a copy of the net on which an N-1 needs no arguments to use these limits."""
    limited, after = normal.written_to(net), after_outage.written_to(net)
    for element, column, end in CHECKS:
        name = f"{end}_{column}"
        limited[element] = limited[element].drop(columns=list(AFTER_OUTAGE[name]), errors="ignore")
        limits = own_limits(after, element, name)
        if not np.array_equal(limits, own_limits(limited, element, name), equal_nan=True):
            limited[element][AFTER_OUTAGE[name][0]] = limits
    return limited


def replace_limit(net: Net, element: str, name: str, limit: float) -> None:
    """Give a whole table one limit in place, which like an argument also holds after an outage."""
    net[element][name] = limit
    net[element] = net[element].drop(columns=list(AFTER_OUTAGE[name]), errors="ignore")
