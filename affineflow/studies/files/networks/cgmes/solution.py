"""The solution that a model's SV profile holds: a start for the power flow, and a check of the conversion."""

from contextlib import suppress
from typing import NamedTuple

import pandas as pd

from affineflow.errors import AffineFlowError, InputError
from affineflow.grid.adapter import Net, working_copy
from affineflow.grid.adapter.pandapower_run import run
from affineflow.grid.adapter.stored_start import START_VA, START_VM
from affineflow.studies.files.networks.cgmes.equipment import ORIGIN
from affineflow.studies.files.networks.cgmes.model import CimModel
from affineflow.studies.files.networks.converted import named, note_on

# Errors of a voltage in per unit, and of the angle across a branch in degrees.
_AGREEING, _REFUSED = (0.001, 0.1), (0.02, 2.0)
_STORED = "the files' own solution (SV profile)"
_WAY_ON = (
    "The files contradict each other, or hold something that is not converted, and a study would be of another "
    "network. To study the converted network all the same, leave the SV profile out."
)
# Many programs solve without the vector groups' turns of 30°.
_BRANCHES = (
    ("line", "from_bus", "to_bus", 360),
    ("trafo", "hv_bus", "lv_bus", 30),
    ("trafo3w", "hv_bus", "mv_bus", 30),
    ("trafo3w", "hv_bus", "lv_bus", 30),
)
_POSITIONS = (
    ("SvTapStep", "TapChanger", "position", "step"),
    ("SvShuntCompensatorSections", "ShuntCompensator", "sections", "sections"),
)


def _topological_nodes(net: Net, model: CimModel) -> "pd.Series[str]":
    return model.text("TopologicalNode", net.bus[ORIGIN]).fillna(net.bus["cim_topnode"])


def stored_state(net: Net, model: CimModel) -> pd.DataFrame:
    """Return each bus's `vm_pu` and `va_degree`, which are NaN where the files give none."""
    ids = model.ids("SvVoltage")
    voltages = pd.Series(ids, model.text("TopologicalNode", ids).to_numpy()).groupby(level=0).first()
    of_bus = _topological_nodes(net, model).map(voltages)
    vm_pu = model.numbers("v", of_bus) / net.bus["vn_kv"]
    return pd.DataFrame({"vm_pu": vm_pu, "va_degree": model.numbers("angle", of_bus)}).where(vm_pu > 0)


def reference_buses(net: Net, model: CimModel) -> list[int]:
    references = model.text("AngleRefTopologicalNode", model.ids("TopologicalIsland")).dropna()
    return list(net.bus.index[_topological_nodes(net, model).isin(references)])


def take_positions(model: CimModel) -> list[str]:
    """SSH has the positions from which the files' power flow started. Take those at which its regulators ended."""
    names = []
    for kind, link, solved, setting in _POSITIONS:
        ids = model.ids(kind)
        positions = pd.Series(model.numbers(solved, ids).to_numpy(), model.text(link, ids)).groupby(level=0).first()
        given = model.numbers(setting, positions.index)
        moved = positions[(positions % 1 == 0) & given.notna() & (positions != given)]
        model.overrule(setting, moved.astype(int).astype(str))
        owners = model.trafos_of(moved.index)
        names += model.names(owners.fillna(moved.index.to_series()))
    return note_on(names, "These taps and shunts take their position in the SV profile, which is not that in SSH")


def take_powers(net: Net, model: CimModel, state: pd.DataFrame) -> list[str]:
    """SSH often has a zero for a power that a regulator sets, as an SVC's. Take the solved one."""
    flows = model.ids("SvPowerFlow")
    equipment = model.text("Terminal", flows).map(model.terminals["equipment"])
    taken_mw, taken_mvar = (model.numbers(power, flows).groupby(equipment).first() for power in "pq")

    # The converter takes an SVC's voltage setpoint, which may be blank or zero, for its rated voltage.
    net.shunt["vn_kv"] = net.shunt["vn_kv"].where(net.shunt["vn_kv"] > 0, net.shunt["bus"].map(net.bus["vn_kv"]))
    svcs = net.shunt[net.shunt["in_service"] & (net.shunt[ORIGIN].map(model.kinds) == "StaticVarCompensator")]
    vm_of_rated = svcs["bus"].map(state["vm_pu"] * net.bus["vn_kv"]) / svcs["vn_kv"]
    rated_mvar = (svcs[ORIGIN].map(taken_mvar) / vm_of_rated**2).dropna()
    net.shunt.loc[rated_mvar.index, "q_mvar"] = rated_mvar

    sgens = net.sgen[net.sgen["in_service"]]
    is_hvdc = sgens["type"] == "HVDC"
    p_mw = -sgens[ORIGIN][is_hvdc].map(taken_mw).dropna()
    q_mvar = -sgens[ORIGIN][is_hvdc | model.regulates(sgens[ORIGIN], "RegulatingControl")].map(taken_mvar).dropna()
    net.sgen.loc[p_mw.index, "p_mw"] = p_mw
    net.sgen.loc[q_mvar.index, "q_mvar"] = q_mvar
    names = [*svcs["name"][rated_mvar.index], *sgens["name"][q_mvar.index]]
    return note_on(names, "These SVCs and converters take their power from the SV profile")


def compare(net: Net, state: pd.DataFrame) -> list[str]:
    """Let the power flow start from the stored state. Tell how far from it it ends, or refuse if that is far."""
    if state["vm_pu"].isna().all():
        return ["There is no solution (SV profile) against which the conversion could be checked."]
    net.bus[START_VM], net.bus[START_VA] = state["vm_pu"], state["va_degree"]
    found = {}
    for with_limits in (False, True):
        solved = working_copy(net)
        with suppress(AffineFlowError):
            run(solved, {"numba": False, "enforce_q_lims": with_limits}, "as converted")
            found[with_limits] = _Errors.of(solved, state)
            if not found[with_limits].beyond(_AGREEING):
                break
    if not found:
        raise InputError(f"The converted network has no power flow, though there is {_STORED}. {_WAY_ON}")
    with_limits, errors = min(found.items(), key=lambda entry: entry[1].size)
    flow = "The converted network's power flow"
    if far := errors.beyond(_REFUSED):
        raise InputError(f"{flow} is far from {_STORED}: {far}. {_WAY_ON}")
    notes = [f"{flow} differs from {_STORED}: {near}."] if (near := errors.beyond(_AGREEING)) else []
    if with_limits and (False not in found or found[False].size > errors.size + 1):
        return [f"{flow} comes close to {_STORED} only with enforce_q_lims, so set that option.", *notes]
    return notes


class _Errors(NamedTuple):
    """The errors of the buses' voltages, and of the angles across branches, which tell of the flows. Both by name."""

    vm_pu: "pd.Series[float]"
    across_degree: "pd.Series[float]"

    @classmethod
    def of(cls, solved: Net, state: pd.DataFrame) -> "_Errors":
        errors = solved.res_bus[["vm_pu", "va_degree"]] - state
        across = []
        for element, start, end, period_degree in _BRANCHES:
            table = solved[element][solved[element]["in_service"]]
            turn = table[start].map(errors["va_degree"]) - table[end].map(errors["va_degree"])
            across.append((turn - period_degree * (turn / period_degree).round()).set_axis(table["name"]))
        return cls(errors["vm_pu"].set_axis(solved.bus["name"]).abs(), pd.concat(across).astype(float).abs())

    @property
    def size(self) -> float:
        """The largest error, as a multiple of that which counts as agreement."""
        return float(
            max(errors.fillna(0.0).to_numpy().max(initial=0) / x for errors, x in zip(self, _AGREEING, strict=True))
        )

    def beyond(self, bounds: tuple[float, float]) -> str:
        """Return words on the errors above the bounds, or none."""
        voltages, angles = (x[x > bound].sort_values(ascending=False) for x, bound in zip(self, bounds, strict=True))
        parts = []
        if len(voltages):
            parts.append(f"the voltage by up to {voltages.max():.3f} pu, most at {named(voltages.index)}")
        if len(angles):
            parts.append(f"the angle across a branch by up to {angles.max():.1f}°, most at {named(angles.index)}")
        return "; ".join(parts)
