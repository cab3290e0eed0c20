"""What a verdict's proof leaves out."""

from collections.abc import Iterable
from typing import NamedTuple

import numpy as np

from affineflow.grid.adapter import Net, column_or
from affineflow.grid.net_limits import Limits, tally
from affineflow.grid.plants.placement import placements
from affineflow.grid.sets import UncertaintySet
from affineflow.studies.demands import demands
from affineflow.studies.islands import unsupplied_buses
from affineflow.wording import counted, joined

WHERE_CHECKED, WHERE_SUPPLIED, BALANCED = "where checked", "where supplied", "in a balanced flow"
_QUANTITIES = {"vm_pu": "voltage", "loading_percent": "loading"}


class Caveat(NamedTuple):
    """A `condition` of the word "safe", such as "where checked", and the `reason` for it as a sentence."""

    condition: str
    reason: str


def conditions_of(caveats: Iterable[Caveat]) -> str:
    """Return the end of a result's repr, such as "; where checked"."""
    conditions = ", ".join(dict.fromkeys(caveat.condition for caveat in caveats))
    return f"; {conditions}" if conditions else ""


def caveats_of(net: Net, *limits: Limits) -> list[Caveat]:
    """Return what any study of this net leaves out. The limits are the net's own unless given."""
    caveats = []
    waived = {x.checks[row]: None for x in limits or [Limits(net)] for row in x.waived}
    if waived:
        caveats.append(Caveat(WHERE_CHECKED, f"Not checked, as the limit is infinite: {tally(waived)}."))
    if others := _other_limits(net):
        caveats.append(Caveat(WHERE_CHECKED, f"Not checked: {', and '.join(others)}."))
    if dead := _unsupplied(net):
        caveats.append(Caveat(WHERE_SUPPLIED, f"Left out, at buses that are not supplied: {', '.join(dead)}."))
    if asymmetric := _asymmetric(net):
        reason = f"The power flow is balanced, and sums the phases of {asymmetric}. One phase alone may break a limit."
        caveats.append(Caveat(BALANCED, reason))
    return caveats


def set_caveats(within: UncertaintySet | None) -> list[Caveat]:
    reason = f"The proof is for {within}. Nothing is proven outside that set."
    return [Caveat("within the set", reason)] if within else []


def what_holds(net: Net, where: str = "") -> str:
    """Return the clause that a safe verdict may claim, such as "every voltage limit is proven to hold"."""
    limits = Limits(net)
    checked = {limits.checks[row].column for row in limits.checked}
    waived = {limits.checks[row].column for row in limits.waived}
    holds = f"is proven to hold {where}".strip()
    if not checked:
        return "no limit is checked, as each is infinite"
    if checked & waived or ("loading_percent" in checked and _other_limits(net)):
        return f"every limit that is checked {holds}"
    claim = f"every {joined([word for column, word in _QUANTITIES.items() if column in checked])} limit {holds}"
    return claim + "".join(f", and no {_QUANTITIES[column]} is checked" for column in waived)


def _other_limits(net: Net) -> list[str]:
    """Name the limits in the net that no verdict reads."""
    branches = []
    if impedances := int(net.impedance["in_service"].sum()):
        branches.append(counted(impedances, "impedance"))
    if switches := int((column_or(net.switch, "in_ka", np.nan) > 0).sum()):
        branches.append(counted(switches, "rated switch", "rated switches"))
    others = [f"the loading of {joined(branches)}"] if branches else []
    if lines := int(np.isfinite(column_or(net.line, "max_temperature_degree_celsius", np.nan)).sum()):
        others.append(f"the temperature of {counted(lines, 'line')}")
    return others


def _unsupplied(net: Net) -> list[str]:
    """A dead bus breaks no limit, so a load or a generator there would pass unseen."""
    if not (dead := unsupplied_buses(net)):
        return []
    farms = {("sgen", farm.sgen): name for name, farm in placements(net, check_edits=False).items()}
    powers_mw = [x.p_mw for x in demands(net) if x.bus in dead and (x.element, x.label) not in farms]
    parts = []
    if loads_mw := [p_mw for p_mw in powers_mw if p_mw > 0]:
        parts.append(f"{counted(len(loads_mw), 'load')} of {sum(loads_mw):.3f} MW")
    if fed_mw := [-p_mw for p_mw in powers_mw if p_mw < 0]:
        parts.append(f"{counted(len(fed_mw), 'generator')} of {sum(fed_mw):.3f} MW")
    if not parts and (idle := int((net.load["in_service"].astype(bool) & net.load["bus"].isin(dead)).sum())):
        parts.append(counted(idle, "load"))  # zero in the net, but an input or a profile may give it power
    return parts + [f"the farm {name}" for (_, sgen), name in farms.items() if net.sgen.at[sgen, "bus"] in dead]


def _asymmetric(net: Net) -> str:
    counts = {x.replace("_", " "): int(net[x]["in_service"].sum()) for x in ("asymmetric_load", "asymmetric_sgen")}
    return joined([counted(count, kind) for kind, count in counts.items() if count])
