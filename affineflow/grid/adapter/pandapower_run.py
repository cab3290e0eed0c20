"""Running pandapower on a copy of the user's net, after refusing what cannot be enclosed."""

import copy
from collections.abc import Mapping
from contextlib import suppress
from typing import Any

import numpy as np
import pandapower as pp
import pandas as pd
from pandapower.pypower.idx_brch import F_BUS, SHIFT, T_BUS
from pandapower.pypower.idx_bus import VA

from affineflow.arrays import Floats
from affineflow.errors import ConvergenceError, InputError, UnsupportedError, suggestion
from affineflow.grid.adapter import charging, ratings
from affineflow.grid.adapter.stored_start import starts_to_try

Net = Any  # pandapower's net is a dictionary of tables, without types

TAP_POS = "tap_pos"
OPTIONS = (
    "algorithm", "calculate_voltage_angles", "check_connectivity", "consider_line_temperature", "delta_q",
    "distributed_slack", "enforce_p_lims", "enforce_q_lims", "init", "init_va_degree", "init_vm_pu", "lightsim2grid",
    "max_iteration", "neglect_open_switch_branches", "numba", "only_v_results", "permc_spec", "recycle", "run_control",
    "switch_rx_ratio", "tdpf", "tdpf_delay_s", "tdpf_update_r_theta", "tolerance_mva", "trafo3w_losses",
    "trafo_loading", "trafo_model", "use_umfpack", "v_debug", "voltage_depend_loads",
)  # fmt: skip

_REPLACEMENTS = {
    **dict.fromkeys(["svc", "ssc"], "a gen with p_mw=0 at its bus, or a shunt at its operating point"),
    "tcsc": "an impedance at its operating point",
    **dict.fromkeys(["vsc", "vsc_stacked", "vsc_bipolar"], "a dcline, or a gen or sgen at each converter's bus"),
}


def check_net(net: Net) -> None:
    if not isinstance(net, pp.pandapowerNet):
        raise InputError(f"Expected a pandapower network, not a {type(net).__name__}")


def check_options(options: Mapping[str, Any], own: tuple[str, ...]) -> None:
    unknown = [f"Unknown option {name!r}.{suggestion(name, OPTIONS + own)}" for name in options if name not in OPTIONS]
    if unknown:
        raise InputError(" ".join(unknown))


def refuse_unsupported(net: Net, options: Mapping[str, Any]) -> None:
    reasons = []
    for element, replacement in _REPLACEMENTS.items():
        if element in net and len(net[element]) and net[element].in_service.any():
            live = net[element].index[net[element].in_service.astype(bool)].tolist()
            reasons.append(f"{element} {live} is not supported: take it out of service and model it as {replacement}.")
    if options.get("tdpf") or net.get("user_pf_options", {}).get("tdpf"):
        reasons.append("tdpf is not supported: set the lines' temperatures and pass consider_line_temperature=True.")
    if reasons:
        raise UnsupportedError(" ".join(reasons))


def shallow_copy(net: Net) -> Net:
    """Return a net that shares all of its tables with `net`."""
    shallow = pp.pandapowerNet.__new__(pp.pandapowerNet)
    vars(shallow).update(vars(net))
    dict.update(shallow, net)
    return shallow


def working_copy(net: Net) -> Net:
    """Return a copy that runpp may change, and that later edits of `net` do not reach. A deep copy costs more."""
    working = shallow_copy(net)
    for key, value in net.items():
        is_table = isinstance(value, pd.DataFrame) and not key.startswith("_")
        # runpp replaces empty result tables, so these can be shared.
        if is_table and (len(value.index) or not key.startswith("res_")):
            working[key] = value.copy()
    working["user_pf_options"] = dict(net.get("user_pf_options", {}))
    if len(net.controller):
        working.controller["object"] = [copy.deepcopy(controller) for controller in net.controller["object"]]
    return working


def run(working: Net, options: Mapping[str, Any], where: str) -> None:
    """Run pandapower's power flow in place, turning its failures into errors that say `where` they happened."""
    charging.switch_with_trafos(working)
    *earlier_starts, last_start = starts_to_try(working, options)
    for start in earlier_starts:
        with suppress(ConvergenceError):
            return _run_once(working, {**options, **start}, where)
    return _run_once(working, {**options, **last_start}, where)


def _run_once(working: Net, options: Mapping[str, Any], where: str) -> None:
    # lightsim2grid solves the same equations, but rejects some networks that pandapower's own solver takes.
    fixed = {"lightsim2grid": False, "only_v_results": False, "recycle": None}
    try:
        with np.errstate(all="ignore"):
            pp.runpp(working, **{**options, **fixed})
    except (pp.LoadflowNotConverged, pp.ControllerNotConverged) as error:
        raise ConvergenceError(f"The power flow does not converge {where}: {error}") from error
    except (UserWarning, ValueError, KeyError, IndexError, TypeError, NotImplementedError, ArithmeticError) as error:
        raise InputError(f"pandapower cannot solve the network {where}: {error!r}") from error
    except pp.ppException as error:
        raise InputError(f"pandapower cannot solve the network {where}: {error}") from error
    _refuse_spurious(working, where)
    ratings.restate_loadings(working)


def _refuse_spurious(net: Net, where: str) -> None:
    """From a poor start, Newton's method can end at a solution that no grid operates at."""
    branch, angle = net._ppc["branch"].real, net._ppc["bus"][:, VA]
    across = angle[branch[:, F_BUS].astype(int)] - angle[branch[:, T_BUS].astype(int)] - branch[:, SHIFT]
    turned = (np.cos(np.radians(across)) < 0) & net._ppc["internal"]["branch_is"]
    for element, (first, last) in net._pd2ppc_lookups["branch"].items():
        if len(rows := np.flatnonzero(turned[first:last])):
            index = net[element].index[net._impedance_bb_switches] if element == "switch" else net[element].index
            raise ConvergenceError(
                f"runpp ends {where} with more than 90° across {element} {index[rows[0] % len(index)]}, which is no "
                "operating point. Give it a better start with init, init_vm_pu or init_va_degree."
            )


def results_of(solved: Net, element: str, column: str) -> Floats:
    """Return a column of a solved net's results. Controllers leave the taps' positions in the element's own table."""
    return np.asarray(solved[element if column == TAP_POS else f"res_{element}"][column].to_numpy(float))
