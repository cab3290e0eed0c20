"""The units that hold a voltage (ext_grids, gens, dcline ends, xwards), and how those on one bus share its power."""

from functools import cached_property

import numpy as np
from pandapower.pypower import idx_bus, idx_gen
from scipy import sparse
from scipy.sparse.linalg import spsolve

from affineflow.arrays import Floats, Indices, Mask
from affineflow.errors import InputError, UnsupportedError
from affineflow.grid.adapter.capability import capability_of
from affineflow.grid.adapter.cells import Cells
from affineflow.grid.adapter.changes import gen_rows
from affineflow.grid.adapter.pandapower_run import Net

# pandapower stands ±1e9 in for a missing limit.
NO_LIMIT_MVAR = 1e8


def summing(rows: Indices, count: int, weights: Floats | None = None) -> sparse.csr_array:
    """Return the matrix that adds entry i, times its weight, to row rows[i]."""
    values = np.ones(len(rows)) if weights is None else weights
    kept = np.flatnonzero(values)
    kept = kept[np.argsort(rows[kept], kind="stable")]
    starts = np.concatenate([[0], np.cumsum(np.bincount(rows[kept], minlength=count))])
    return sparse.csr_array((values[kept], kept, starts), shape=(count, len(rows)))


class Units:
    """The live rows of pandapower's generator table. `node_of` has the network's bus for each of its nodes."""

    def __init__(self, net: Net, cells: Cells, node_of: Indices) -> None:
        self._net, ppc, options = net, net._ppc, net._options
        live = np.flatnonzero(ppc["internal"]["gen_is"])
        table = ppc["gen"][live]
        self.count = len(live)
        # For each row of an element's table, its unit or -1.
        self.of: dict[str, Indices] = {}
        for element in ("ext_grid", "gen", "xward"):
            rows = gen_rows(net, element)
            self.of[element] = np.where(np.isin(rows, live), np.searchsorted(live, rows), -1)
        self.of["gen"], hidden = np.split(self.of["gen"], [len(net.gen)])
        self.of["dcline_to"], self.of["dcline_from"] = hidden[::2], hidden[1::2]

        nodes, self.position = np.unique(table[:, idx_gen.GEN_BUS].astype(np.intp), return_inverse=True)
        self.controlled: Indices = node_of[nodes]
        self.per_bus = summing(self.position, len(self.controlled))
        self.is_slack_unit: Mask = np.isin(live, ppc["internal"]["ref_gens"])
        self.is_slack: Mask = self.per_bus @ self.is_slack_unit.astype(float) > 0
        self.weight = np.nan_to_num(table[:, idx_gen.SL_FAC])

        # A value comes from a cell where there is one. The last unit on a bus sets its voltage.
        self.p_cell, self.vm_cell, angle_cell = np.full((3, self.count), -1)
        self.scaling = np.ones(self.count)
        gens, grids = self.of["gen"] >= 0, self.of["ext_grid"] >= 0
        self.p_cell[self.of["gen"][gens]] = cells.block("gen", "p_mw")[gens]
        self.scaling[self.of["gen"][gens]] = net.gen["scaling"].to_numpy(float)[gens]
        self.vm_cell[self.of["gen"][gens]] = cells.block("gen", "vm_pu")[gens]
        self.vm_cell[self.of["ext_grid"][grids]] = cells.block("ext_grid", "vm_pu")[grids]
        self.p_mw: Floats = table[:, idx_gen.PG] * np.isin(np.arange(self.count), hidden)
        self.vm_pu: Floats = table[:, idx_gen.VG]
        self.last = np.zeros(len(self.controlled), np.intp)
        self.last[self.position] = np.arange(self.count)
        self.last_slack = self.last.copy()
        self.last_slack[self.position[self.is_slack_unit]] = np.flatnonzero(self.is_slack_unit)
        # With nothing but slack buses, pandapower skips the solver and its start, and ignores the angles.
        self.only_slack_buses = not (ppc["bus"][:, idx_bus.BUS_TYPE] < idx_bus.REF).any()
        solves = not self.only_slack_buses or options["distributed_slack"]
        if options["calculate_voltage_angles"] and solves:
            angle_cell[self.of["ext_grid"][grids]] = cells.block("ext_grid", "va_degree")[grids]
        self.angle_cell: Indices = angle_cell
        self.bus_angle_cell = np.full(len(self.controlled), -1)
        np.maximum.at(self.bus_angle_cell, self.position, angle_cell)

        self.q_min_mvar: Floats = table[:, idx_gen.QMIN]
        self.q_max_mvar: Floats = table[:, idx_gen.QMAX]
        self.capability = capability_of(net, "gen", gens)
        self.capable = self.of["gen"][self.capability.rows]
        self._enforces_limits = bool(options["enforce_q_lims"] and solves)
        self.limited = self.limited_among(np.ones(self.count, bool))
        if self._enforces_limits and len(crossed := np.flatnonzero(self.q_min_mvar > self.q_max_mvar)):
            raise InputError(f"min_q_mvar is above max_q_mvar at {self.names(crossed)}.")
        is_fixed = np.isin(nodes, ppc["internal"].get("pq", []))
        is_upper = self.per_bus @ (2 * table[:, idx_gen.QG] - self.q_min_mvar - self.q_max_mvar) >= 0
        # The controlled buses that runpp fixed at their upper limit, and at their lower.
        self.solved_at_limits: tuple[Mask, Mask] = is_fixed & is_upper, is_fixed & ~is_upper

    def limited_among(self, runs: Mask) -> Indices:
        """Return the controlled buses whose reactive limits are enforced, if only these units run."""
        upper, lower = (self.per_bus @ np.where(runs, limit, 0.0) for limit in (self.q_max_mvar, self.q_min_mvar))
        can_switch = self.per_bus @ (runs & ~self.is_slack_unit).astype(float) > 0
        return np.flatnonzero((np.fmin(upper, -lower) < NO_LIMIT_MVAR) & can_switch & self._enforces_limits)

    def names(self, units: Indices) -> str:
        found = []
        for element, rows in self.of.items():
            table = element.split("_to")[0].split("_from")[0]
            found += [f"{table} {index}" for index in self._net[table].index[np.isin(rows, units)]]
        return ", ".join(dict.fromkeys(found))

    @cached_property
    def shares_bus(self) -> Mask:
        return np.asarray(np.bincount(self.position)[self.position] > 1)

    def reactive_shares(self, active: Mask, q_min: Floats, q_max: Floats) -> tuple[Floats, ...]:
        """Return offset and share, such that an active unit gives offset + share * what its bus's active units give."""
        count, least, span = (self.per_bus @ (x * active) for x in (1.0, q_min, q_max - q_min))
        count, least, span = count[self.position], least[self.position], span[self.position]
        is_even = (span == 0) | (count == 1)
        share = active * np.where(is_even, 1 / np.maximum(count, 1), (q_max - q_min) / np.where(is_even, 1.0, span))
        return np.where(is_even, 0.0, active * (q_min - least * share)), np.asarray(share, float)

    @cached_property
    def balancing(self) -> Mask:
        """The units whose active power is a result."""
        return np.where(self._net._options["distributed_slack"] & (self.weight != 0), True, self.is_slack_unit)

    @cached_property
    def active_shares(self) -> tuple[Floats, Mask]:
        """Each unit's share of what its bus gives beyond the units' own setpoints, and whether its own counts."""
        count, total = (self.per_bus @ (x * self.balancing) for x in (1.0, self.weight))
        count, total = count[self.position], total[self.position]
        by_weight = (total > 0) & self.shares_bus
        share = np.where(by_weight, self.weight / np.where(by_weight, total, 1.0), 1 / np.maximum(count, 1))
        return share * self.balancing, by_weight | ~self.balancing

    @cached_property
    def start_shares(self) -> Floats:
        """Each unit's share of its bus's power in the DC start, beyond `active_shares`.

        pandapower splits the DC start's result evenly, and only the rest by weight.
        """
        options = self._net._options
        start = options["init_va_degree"]
        has_dc_start = not self.only_slack_buses and isinstance(start, str) and start == "dc"
        if options["distributed_slack"] or not has_dc_start:
            return np.zeros(self.count)
        count = (self.per_bus @ self.balancing.astype(float))[self.position]
        shares = self.balancing / np.maximum(count, 1) - self.active_shares[0]
        return np.where(np.abs(shares) > 1e-15, shares, 0.0)

    @cached_property
    def start_power(self) -> tuple[sparse.csr_array, sparse.csr_array, Floats]:
        """The DC start's power at each controlled bus, as A @ injections + B @ slack angles + c, in per unit."""
        ppc = self._net._ppc
        if "Bbus" not in ppc["internal"]:
            sharing = self.names(np.flatnonzero(self.start_shares))
            raise UnsupportedError(
                f"{sharing} share a bus with unequal slack weights, which is not supported with a DC start and "
                f"algorithm={self._net._options['algorithm']!r}. Pass algorithm='nr' or init='flat'."
            )
        susceptance, slacks = sparse.csr_array(ppc["internal"]["Bbus"]), self.controlled[self.is_slack]
        buses = susceptance.shape[0]
        free = np.setdiff1d(np.arange(buses), slacks)
        response, among_free = np.zeros((len(self.controlled), buses)), susceptance[free][:, free].T.tocsc()
        for position in np.unique(self.position[self.start_shares != 0]):
            bus = self.controlled[position]
            response[position, free] = spsolve(among_free, susceptance[[int(bus)]].toarray()[0, free])
            response[position, bus] = -1.0
        by_angle = -(response @ susceptance)[:, self.controlled] * self.is_slack
        constant = -response @ (ppc["bus"][:buses, idx_bus.GS] / ppc["baseMVA"] + ppc["internal"]["Pbusinj"])
        return sparse.csr_array(response), sparse.csr_array(by_angle), constant
