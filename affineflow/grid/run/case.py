"""From the values of a net's cells, over one box, to what its buses are told to do."""

from collections.abc import Sequence
from dataclasses import replace
from functools import cached_property

import numpy as np

from affineflow.arrays import Floats, Indices
from affineflow.errors import InputError, UnsupportedError
from affineflow.grid.adapter import NetworkModel, column_or
from affineflow.grid.adapter.units import summing
from affineflow.grid.branches.values import BranchBatch, BranchValues
from affineflow.grid.plants.placement import Placement
from affineflow.grid.plants.reactive import tan_phi
from affineflow.solver import Dispatch, VoltageCurve
from affineflow.solver.taylor import TaylorModel, clipped, combination, replaced, times_curve

UNLIMITED = 1e9
# Twice the share by which pandapower lets setpoints on one bus differ.
AGREEMENT = 2e-5
# Tuning: a smaller remainder on a cell is rounding, and no kink.
LEAST_KINK_PU = 1e-9


def _taken(cells: TaylorModel, positions: Indices, otherwise: Floats) -> TaylorModel:
    """Return cells, exactly, with constants where a position is -1."""
    missing = np.flatnonzero(positions < 0)
    if len(missing) == len(positions):
        return TaylorModel.of(otherwise)
    return replaced(cells[positions], missing, TaylorModel.of(otherwise[missing])) if len(missing) else cells[positions]


class Case:
    """A model with values for its cells. Farms that follow a curve replace their sgens' q_mvar."""

    def __init__(
        self, model: NetworkModel, cells: TaylorModel, farms: Sequence[Placement] = (), *, is_batch: bool = False
    ) -> None:
        self.model, self.given = model, cells
        self.branches = (BranchBatch if is_batch else BranchValues)(model, cells)
        self.voltage_farms: list[tuple[int, VoltageCurve]] = []
        for farm in farms:
            p_cell, q_cell = (model.cells.position(("sgen", farm.sgen, column)) for column in ("p_mw", "q_mvar"))
            if not model.is_live_cell[p_cell]:
                continue
            if farm.reactive.cos_phi_of_p is not None:
                p_mw, curve = cells[p_cell : p_cell + 1], farm.reactive.deficit_curve(farm.plant.rated_mw)
                cells = replaced(cells, np.array([q_cell]), times_curve(p_mw, *curve, tan_phi))
            elif farm.reactive.q_of_u is not None:
                self.voltage_farms.append((q_cell, self._voltage_curve(farm, q_cell)))
                cells = replaced(cells, np.array([q_cell]), TaylorModel.of(np.zeros(1)))
        self.unclipped = cells
        if model.options["enforce_p_lims"]:
            cells = self._held(self._held(cells, "gen", "p_mw"), "sgen", "p_mw")
        # The results show an sgen's Q within its limit columns, while the solver sees its capability curve.
        self.shown = self._held(cells, "sgen", "q_mvar") if model.options["enforce_q_lims"] else cells
        has_curves = len(model.sgen_capability.rows) > 0
        self.cells = self._held(cells, "sgen", "q_mvar", by_curve=True) if has_curves else self.shown

    def _voltage_curve(self, farm: Placement, q_cell: int) -> VoltageCurve:
        model, row = self.model, self.model.net.sgen.loc[farm.sgen]
        bus = int(model.nodes(np.array([row["bus"]]))[0])
        if bus in model.units.controlled or model.zip_shares[:, 1, bus].any():
            raise UnsupportedError(
                f"Farm {farm.plant.name!r} follows Q(U) at a bus whose voltage is held or that has a ZIP load: "
                "give it a bus of its own."
            )
        vm_pu, share = np.array(farm.reactive.q_of_u).T
        q_mvar = share * farm.plant.rated_mw
        cut = q_mvar.min() < row.get("min_q_mvar", np.nan) or q_mvar.max() > row.get("max_q_mvar", np.nan)
        follows_curve = model.net.sgen.index.get_loc(farm.sgen) in model.sgen_capability.rows
        if follows_curve or (cut and model.options["enforce_q_lims"]):
            raise UnsupportedError(f"The Q limits of farm {farm.plant.name!r} cut its q_of_u: put them in that curve.")
        return VoltageCurve(bus, vm_pu, q_mvar * model.cell_scaling[q_cell] / model.base_mva)

    def _held(self, cells: TaylorModel, element: str, column: str, *, by_curve: bool = False) -> TaylorModel:
        """Return the cells with a column held within its limits."""
        model, table = self.model, self.model.net[element]
        ends = column_or(table, f"min_{column}", -UNLIMITED), column_or(table, f"max_{column}", UNLIMITED)
        if len(crossed := table.index[(ends[0] > ends[1]) & table["in_service"].to_numpy(bool)]):
            raise InputError(f"min_{column} is above max_{column} at {element} {crossed.tolist()}.")
        limits = [TaylorModel.of(end) for end in ends]
        if by_curve:
            capability, p_mw = model.sgen_capability, self.unclipped[model.cells.block(element, "p_mw")]
            limits = [capability.limit(side, p_mw, limits[side], capability.rows) for side in (0, 1)]
        block = model.cells.block(element, column)
        has_limit = (limits[0].center > -UNLIMITED) | (limits[1].center < UNLIMITED)
        rows = np.flatnonzero(has_limit & ~np.isin(block, [cell for cell, _ in self.voltage_farms]))
        if len(rows) == 0:
            return cells
        return replaced(cells, block[rows], clipped(cells[block[rows]], limits[0][rows], limits[1][rows]))

    @cached_property
    def unit_p_pu(self) -> TaylorModel:
        units = self.model.units
        return _taken(self.cells, units.p_cell, units.p_mw) * (units.scaling / self.model.base_mva)

    @cached_property
    def unit_q_limits_pu(self) -> tuple[TaylorModel, TaylorModel]:
        model, units = self.model, self.model.units
        p_mw = self.unclipped[model.cells.block("gen", "p_mw")]
        lower, upper = (
            units.capability.limit(side, p_mw, TaylorModel.of(fixed), units.capable, model.options["delta"])
            for side, fixed in enumerate((units.q_min_mvar, units.q_max_mvar))
        )
        moving = units.capable[(lower.radius + upper.radius)[units.capable] > 1e-6]
        if len(moving := moving[units.shares_bus[moving]]):
            raise UnsupportedError(
                f"{units.names(moving)} has an uncertain p_mw, a capability curve and another unit on its bus: "
                "give it a bus of its own."
            )
        return lower * (1 / model.base_mva), upper * (1 / model.base_mva)

    def _agreed(self, values: TaylorModel, chosen: TaylorModel, units: Indices, what: str) -> None:
        """Refuse setpoints on one bus that can differ, as pandapower does."""
        if len(units):
            difference = values[units] - chosen[self.model.units.position[units]]
            differ = np.abs(difference.center) + difference.radius > AGREEMENT * (1e-3 + np.abs(values.center[units]))
            if differ.any():
                names = self.model.units.names(units[differ])
                raise InputError(f"The {what} of {names} can differ from another on its bus: give them the same form.")

    @cached_property
    def dispatch(self) -> Dispatch:
        model, units = self.model, self.model.units
        setpoints = _taken(self.cells, units.vm_cell, units.vm_pu)
        vm_setpoint = setpoints[units.last]
        self._agreed(setpoints, vm_setpoint, np.flatnonzero(units.shares_bus), "vm_pu")
        va_degree = _taken(self.cells, units.bus_angle_cell, np.degrees(model.solved_va_rad[units.controlled]))
        if len(sharing := np.flatnonzero(units.shares_bus & (units.angle_cell >= 0))):
            self._agreed(self.cells[units.angle_cell], va_degree, sharing, "va_degree")
        # pandapower's angles wrap, so a setpoint is taken to the turn that its solution is in.
        turns = np.round((model.solved_va_rad[units.controlled] - np.radians(va_degree.center)) / (2 * np.pi))
        q_min = q_max = TaylorModel.of(np.zeros(len(units.controlled)))
        if model.options["enforce_q_lims"]:
            q_min, q_max = (limit.mapped(units.per_bus) for limit in self.unit_q_limits_pu)
        return Dispatch(
            network=self.branches.network,
            p_demand=model.demand(self.cells, 0),
            q_demand=model.demand(self.cells, 1),
            zip_shares=model.zip_shares,
            controlled=units.controlled,
            is_slack=units.is_slack,
            generation=self.unit_p_pu.mapped(units.per_bus),
            vm_setpoint=vm_setpoint,
            slack_vm_setpoint=setpoints[units.last_slack],
            angle_setpoint=combination([(np.pi / 180, va_degree)], offset=2 * np.pi * turns),
            limited=units.limited,
            q_min=q_min,
            q_max=q_max,
            curves=self._curves(),
            at_ties=units.solved_at_limits,
            batch_variation=self.branches.batch_variation,
        )

    def dispatch_without(self, lost_units: Sequence[int], lost_sgens: Sequence[int]) -> Dispatch:
        """Return the dispatch without some units that are no slacks, and some rows of the sgen table.

        A bus that has no unit left stays among the controlled ones, with the reactive limits zero.
        """
        model, units, dispatch = self.model, self.model.units, self.dispatch
        if lost_sgens:
            stays = np.ones(model.cells.count)
            stays[[model.cells.block("sgen", x)[row] for x in ("p_mw", "q_mvar") for row in lost_sgens]] = 0.0
            p_demand, q_demand = (model.demand(self.cells * stays, part) for part in (0, 1))
            dispatch = replace(dispatch, p_demand=p_demand, q_demand=q_demand)
        if not lost_units:
            return dispatch
        runs, last = ~np.isin(np.arange(units.count), lost_units), units.last.copy()
        last[units.position[runs]] = np.flatnonzero(runs)
        adding = summing(units.position, len(units.controlled), runs.astype(float))  # it skips an infinite limit too
        if model.options["enforce_q_lims"]:
            q_min, q_max = (limit.mapped(adding) for limit in self.unit_q_limits_pu)
            dispatch = replace(dispatch, q_min=q_min, q_max=q_max, limited=units.limited_among(runs))
        vm_setpoint = _taken(self.cells, units.vm_cell, units.vm_pu)[last]
        return replace(dispatch, generation=self.unit_p_pu.mapped(adding), vm_setpoint=vm_setpoint)

    def _curves(self) -> tuple[VoltageCurve, ...]:
        """Return one curve per bus."""
        merged = []
        for bus in {curve.bus for _, curve in self.voltage_farms}:
            curves = [curve for _, curve in self.voltage_farms if curve.bus == bus]
            vm_pu = np.unique(np.concatenate([curve.vm_pu for curve in curves]))
            merged.append(VoltageCurve(bus, vm_pu, np.sum([np.interp(vm_pu, c.vm_pu, c.q_pu) for c in curves], axis=0)))
        return tuple(merged)

    def kink_weights(self) -> Floats:
        """Return how much each coordinate moves the cells that were given a band around a kink, in per unit."""
        kinks = (self.cells.remainder - self.given.remainder) / self.model.base_mva
        moved = np.abs(self.given.linear)
        moved[self.model.cells.block("sgen", "q_mvar")] += moved[self.model.cells.block("sgen", "p_mw")]
        return np.asarray((kinks * (kinks > LEAST_KINK_PU) / np.maximum(moved.sum(axis=1), 1e-300)) @ moved)
