"""The solution that a model's SV profile holds: a start for the power flow, and a check of the conversion."""

from contextlib import suppress

import pandas as pd

from affineflow.errors import AffineFlowError
from affineflow.grid.adapter import Net, working_copy
from affineflow.grid.adapter.pandapower_run import run
from affineflow.grid.adapter.stored_start import START_VA, START_VM
from affineflow.studies.files.networks.cgmes.equipment import ORIGIN
from affineflow.studies.files.networks.cgmes.model import CimModel
from affineflow.wording import counted

_AGREEING_PU = 0.001
_STORED = "the files' own solution (SV profile)"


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


def compare(net: Net, state: pd.DataFrame) -> list[str]:
    """Let the power flow start from the stored state, and tell how far from it it ends."""
    if state["vm_pu"].isna().all():
        return ["There is no solution (SV profile) against which the conversion could be checked."]
    net.bus[START_VM], net.bus[START_VA] = state["vm_pu"], state["va_degree"]
    errors_pu = {}
    for with_limits in (False, True):
        solved = working_copy(net)
        with suppress(AffineFlowError):
            run(solved, {"numba": False, "enforce_q_lims": with_limits}, "as converted")
            errors_pu[with_limits] = (solved.res_bus["vm_pu"] - state["vm_pu"]).abs().fillna(0.0)
            if errors_pu[with_limits].max() <= _AGREEING_PU:
                return [f"The voltages agree with {_STORED} only with enforce_q_lims."] if with_limits else []
    if not errors_pu:
        return [f"The converted network has no power flow to compare with {_STORED}."]
    with_limits, errors = min(errors_pu.items(), key=lambda entry: entry[1].max())
    return [
        f"The voltages{' with enforce_q_lims' * with_limits} differ from {_STORED} at "
        f"{counted(int((errors > _AGREEING_PU).sum()), 'bus', 'buses')}, by up to {errors.max():.3f} pu at "
        f"{net.bus.at[errors.idxmax(), 'name']!r}."
    ]
