"""A solved pandapower net as plain arrays: its network, and how cells and table rows map to it."""

from collections.abc import Mapping
from functools import cached_property
from typing import Any

import numpy as np
from pandapower.pypower import idx_brch, idx_bus
from pandapower.pypower.makeYbus import branch_vectors
from scipy import sparse

from affineflow.arrays import Floats, Indices, Mask
from affineflow.errors import UnsupportedError
from affineflow.grid.adapter import pandapower_run
from affineflow.grid.adapter.capability import capability_of
from affineflow.grid.adapter.cells import DEMANDS, Cells, column_or
from affineflow.grid.adapter.pandapower_run import Net
from affineflow.grid.adapter.units import Units, summing
from affineflow.solver.equations.network import Network
from affineflow.solver.proof.newton import Start


class NetworkModel:
    """Solves `net` in place, with its controllers at rest, and keeps it."""

    def __init__(self, net: Net, cells: Cells, options: Mapping[str, Any], where: str) -> None:
        pandapower_run.run(net, {**options, "run_control": False}, where)
        self.net, self.cells, self.options = net, cells, net._options
        ppc = net._ppc
        self.base_mva = float(ppc["baseMVA"])
        self.buses = int((ppc["bus"][:, idx_bus.BUS_TYPE] != idx_bus.NONE).sum())
        bus = ppc["bus"][: self.buses]
        self.base_kv: Floats = ppc["bus"][:, idx_bus.BASE_KV]
        self._ends = ppc["branch"][:, [idx_brch.F_BUS, idx_brch.T_BUS]].real.astype(np.intp)
        is_live = ppc["internal"]["branch_is"]
        self._live_row = np.where(is_live, np.cumsum(is_live) - 1, -1)
        self.units = Units(net, cells)

        y_tt, y_ff, y_ft, y_tf = branch_vectors(ppc["branch"][is_live], int(is_live.sum()))
        self.network = Network(
            from_bus=self._ends[is_live, 0].copy(),
            to_bus=self._ends[is_live, 1].copy(),
            admittance=np.stack([y_ff, y_ft, y_tf, y_tt], axis=1).astype(complex),
            shunt=(bus[:, idx_bus.GS] + 1j * bus[:, idx_bus.BS]) / self.base_mva,
            slack_weight=bus[:, idx_bus.SL_FAC] * bool(self.options["distributed_slack"]),
            reference_bus=int(self.units.controlled[self.units.is_slack][0]),
        )
        self.start = Start(np.r_[np.radians(bus[:, idx_bus.VA]), np.log(bus[:, idx_bus.VM]), 0.0])
        columns = [[idx_bus.CID_P, idx_bus.CID_Q], [idx_bus.CZD_P, idx_bus.CZD_Q]]
        self.zip_shares: Floats = np.array([bus[:, pair].T.ravel() for pair in columns])

        self.is_live_cell: Mask = np.zeros(cells.count, bool)
        self.cell_scaling = np.zeros(cells.count)
        rows, signs = np.zeros(cells.count, np.intp), np.zeros(cells.count)
        for element, (sign, *pair) in DEMANDS.items():
            if len(net[element]):
                nodes, live = self.nodes_of(element), self.is_live(element)
                for part, summed in enumerate(pair):
                    block = np.array([cells.block(element, column)[live] for column in summed])
                    self.is_live_cell[block], signs[block] = True, sign
                    self.cell_scaling[block] = column_or(net[element], "scaling", 1.0)[live]
                    rows[block] = nodes[live] + part * self.buses
        for used in (self.units.p_cell, self.units.vm_cell, self.units.angle_cell):
            self.is_live_cell[used[used >= 0]] = True
        self.demand_matrix: sparse.csr_array = summing(
            rows, self.network.unknowns, signs * self.cell_scaling / self.base_mva
        )
        self.motor_demand = np.zeros(self.network.unknowns)
        for part, column in enumerate(("p_mw", "q_mvar") if len(net.motor) else ()):
            live = self.is_live("motor")
            power = self.solved("motor", column)[live] / self.base_mva
            np.add.at(self.motor_demand, self.nodes_of("motor")[live] + part * self.buses, power)
        self.sgen_capability = capability_of(net, "sgen", self.is_live("sgen"))
        self._refuse_unsupported()

    def _refuse_unsupported(self) -> None:
        net, options, units = self.net, self.options, self.units
        is_newton = options["algorithm"] in ("nr", "iwamoto_nr")
        if not is_newton and (len(units.limited) or self.zip_shares.any()):
            raise UnsupportedError(
                f"algorithm={options['algorithm']!r} with Q limits or ZIP loads: pass algorithm='nr'."
            )
        if options["enforce_q_lims"] not in (True, False):
            raise UnsupportedError(f"enforce_q_lims={options['enforce_q_lims']!r} is not supported: pass True.")
        if not options["distributed_slack"]:
            return
        if len(sharing := net.xward.index[self.is_live("xward") & (column_or(net.xward, "slack_weight", 0.0) != 0)]):
            raise UnsupportedError(f"xward {sharing.tolist()} shares the slack: give its slack_weight to a gen.")
        # After a Q limit, each unit's reported share becomes its setpoint, and that report ignores the ZIP factor.
        shares = units.controlled[units.is_slack | (self.network.slack_weight[units.controlled] != 0)]
        if len(units.limited) and len(shares := shares[self.zip_shares[:, shares].any(axis=0)]):
            raise UnsupportedError(
                f"Bus {net.bus.index[np.isin(self.nodes_of('bus'), shares)].tolist()} shares the slack and has a ZIP "
                "load, which is not supported together with Q limits. Move the load to a bus of its own."
            )

    def solved(self, element: str, column: str) -> Floats:
        """Return pandapower's own results."""
        return np.asarray(self.net[f"res_{element}"][column].to_numpy(float))

    def nodes(self, buses: Indices) -> Indices:
        """Return the network's bus for each of pandapower's, or -1 for a dead one."""
        nodes = self.net._pd2ppc_lookups["bus"][buses]
        return np.where((nodes >= 0) & (nodes < self.buses), nodes, -1)

    def nodes_of(self, element: str) -> Indices:
        table = self.net[element]
        return self.nodes(table.index.to_numpy(np.intp) if element == "bus" else table["bus"].to_numpy(np.intp))

    def is_live(self, element: str) -> Mask:
        if len(self.net[element]) == 0:
            return np.zeros(0, bool)
        return np.asarray(self.net._is_elements[element] & (self.nodes_of(element) >= 0), bool)

    def branches(self, element: str, winding: int = 0) -> tuple[Indices, Indices, Floats]:
        """Return a table's branches, the buses at their two ends (each -1 if dead), and those buses' base in kV."""
        first, last = self.net._pd2ppc_lookups["branch"].get(element, (0, 0))
        count = (last - first) // (3 if element == "trafo3w" else 1)
        rows = slice(first + winding * count, first + (winding + 1) * count)
        ends = self._ends[rows]
        return self._live_row[rows], np.where(ends < self.buses, ends, -1), self.base_kv[ends]

    @cached_property
    def switch_is_branch(self) -> Mask:
        is_branch = "switch" in self.net._pd2ppc_lookups["branch"]
        return np.asarray(self.net._impedance_bb_switches, bool) if is_branch else np.zeros(len(self.net.switch), bool)
