"""Starting runpp from the voltages that a net's buses carry, as those of a MATPOWER case do."""

from collections.abc import Mapping
from typing import Any

import networkx as nx
import pandas as pd
from pandapower import pandapowerNet, topology

START_VM, START_VA = "start_vm_pu", "start_va_degree"


def starts_to_try(net: pandapowerNet, options: Mapping[str, Any]) -> list[dict[str, Any]]:
    """Return runpp's options for each start, the best first. A start that the user chose is the only one."""
    if not _is_left_open(net, options):
        return [{}]
    own = {} if options.get("run_control") else _own_start(net)
    if START_VM not in net.bus or START_VA not in net.bus:
        return [own]
    voltages = net.bus[[START_VM, START_VA]].astype(float)
    known = voltages.dropna()
    if known.empty:
        return [own]
    if len(known) < len(voltages):
        voltages = _spread_to_new_buses(net, known)
    va_degree = voltages[START_VA] + _turn_of_the_slack_degree(net, voltages[START_VA])
    # With an xward or a trafo3w in the net, runpp takes lists but no arrays.
    stored = {"init_vm_pu": voltages[START_VM].tolist(), "init_va_degree": va_degree.tolist()}
    if _has_bare_resistance(net):
        return [stored]
    return [own, stored] if _is_flat(net, known[START_VA]) else [stored, own]


def _own_start(net: pandapowerNet) -> dict[str, Any]:
    """Return the mean setpoint that runpp starts from. Its own way to that number takes a quarter of a small run."""
    setpoints = []
    for table in (net.ext_grid, net.gen):
        in_service, vm_pu = table["in_service"].to_numpy(), table["vm_pu"].to_numpy()
        if in_service.dtype != bool or vm_pu.dtype != float:
            return {}
        setpoints.append(vm_pu[in_service])
    count = sum(map(len, setpoints))
    return {"init_vm_pu": sum(x.sum() for x in setpoints) / count} if count and len(net.vsc.index) == 0 else {}


def _has_bare_resistance(net: pandapowerNet) -> bool:
    """runpp's own start is a DC power flow, which divides by each branch's reactance."""
    line, trafo = (table[table["in_service"].astype(bool)] for table in (net.line, net.trafo))
    return bool((line["x_ohm_per_km"] == 0).any() or (trafo["vk_percent"].abs() == trafo["vkr_percent"].abs()).any())


def _is_flat(net: pandapowerNet, va_degree: "pd.Series[float]") -> bool:
    """Flat angles are no solution but a placeholder, and runpp's DC power flow is the better guess."""
    beyond_the_slack = va_degree.drop(net.ext_grid["bus"], errors="ignore")
    return va_degree.nunique() == 1 or not beyond_the_slack.any()


def _is_left_open(net: pandapowerNet, options: Mapping[str, Any]) -> bool:
    for given in (options, net.get("user_pf_options", {})):
        # The stored angles include the transformers' shifts, which runpp ignores unless it calculates angles.
        if given.get("calculate_voltage_angles", True) in (False, "auto"):
            return False
        if given.get("init", "auto") != "auto":
            return False
        if given.get("init_vm_pu") is not None or given.get("init_va_degree") is not None:
            return False
    return True


def _spread_to_new_buses(net: pandapowerNet, known: pd.DataFrame) -> pd.DataFrame:
    """Give a bus that was added later its nearest neighbour's voltage, turned by the transformers between them."""
    graph = topology.create_nxgraph(net, include_dclines=False)
    voltages = dict(zip(known.index, known.to_numpy().tolist(), strict=True))
    for layer in nx.bfs_layers(graph, [bus for bus in voltages if bus in graph]):
        for bus in set(layer) - voltages.keys():
            neighbour = next(other for other in graph[bus] if other in voltages)
            element, index = next(iter(graph[bus][neighbour]))
            lag_degree = _lag_degree(net, element, index, bus) - _lag_degree(net, element, index, neighbour)
            vm_pu, va_degree = voltages[neighbour]
            voltages[bus] = [vm_pu, va_degree - lag_degree]
    flat = [1.0, 0.0]
    return pd.DataFrame([voltages.get(bus, flat) for bus in net.bus.index], net.bus.index, known.columns)


def _lag_degree(net: pandapowerNet, element: str, index: int, bus: int) -> float:
    """Return how far a branch's terminal lags behind its high-voltage side."""
    shifts = {"trafo": {"lv": "shift_degree"}, "trafo3w": {"mv": "shift_mv_degree", "lv": "shift_lv_degree"}}
    for side, column in shifts.get(element, {}).items():
        if net[element].at[index, f"{side}_bus"] == bus:
            return float(net[element].at[index, column])
    return 0.0


def _turn_of_the_slack_degree(net: pandapowerNet, va_degree: "pd.Series[float]") -> float:
    """Return how far the slack's angle now is from the stored one. A slack gen is always at 0."""
    grids = net.ext_grid[net.ext_grid["in_service"].astype(bool)]
    gens = net.gen[net.gen["in_service"].astype(bool) & net.gen["slack"].astype(bool)]
    if len(grids):
        return float(grids["va_degree"].iloc[0] - va_degree.get(grids["bus"].iloc[0], 0.0))
    if len(gens):
        return float(-va_degree.get(gens["bus"].iloc[0], 0.0))
    return 0.0
