"""pandapower's discrete tap controllers, as steps between tap positions."""

from collections.abc import Mapping
from typing import NamedTuple

import numpy as np
from pandapower.control import DiscreteTapControl

from affineflow.arrays import Floats
from affineflow.errors import UnsupportedError
from affineflow.grid.adapter.cells import Cell
from affineflow.grid.adapter.pandapower_run import Net

Positions = tuple[float, ...]


class Tap(NamedTuple):
    element: str
    row: int
    bus: int
    band_pu: tuple[float, float]
    limits: tuple[float, float]
    raising_step: int  # the step that the controller takes when the voltage is low
    levels: frozenset[float]

    def step_at(self, position: float, vm_pu: float) -> tuple[int, float, float]:
        """Return the controller's step at a voltage, and the lowest and highest voltage at which it takes that one."""
        can_take = {1: position < self.limits[1], -1: position > self.limits[0]}
        lower = self.band_pu[0] if can_take[self.raising_step] else -np.inf
        upper = self.band_pu[1] if can_take[-self.raising_step] else np.inf
        if vm_pu < lower:
            return self.raising_step, -np.inf, lower
        if vm_pu > upper:
            return -self.raising_step, upper, np.inf
        return 0, lower, upper


class Choice(NamedTuple):
    """Where controllers that watch one voltage go, and the range of that voltage in which they do."""

    positions: Positions
    least_pu: float
    most_pu: float


def _uses_stored_results(net: Net) -> bool:
    """Whether the controllers act before runpp solves the net. Older controllers carry that choice themselves."""
    in_service = net.controller[net.controller["in_service"].astype(bool)]
    return len(in_service) > 0 and not any(
        getattr(controller, "initial_powerflow", getattr(controller, "initial_run", initial_run))
        for controller, initial_run in zip(in_service["object"], in_service["initial_run"], strict=True)
    )


class TapControl:
    """The net's controllers. Each level runs to rest in turn, and its controllers step at once."""

    def __init__(self, working: Net, run_control: bool) -> None:
        self.taps: list[Tap] = []
        for index, row in working.controller.iterrows() if run_control else ():
            if row["in_service"]:
                self._add(working, index, row["object"], frozenset(np.atleast_1d(row["level"]).tolist()))
        self.levels = sorted({level for tap in self.taps for level in tap.levels})
        self.initial: Positions = tuple(float(working[tap.element].at[tap.row, "tap_pos"]) for tap in self.taps)
        for tap, position in zip(self.taps, self.initial, strict=True):
            if not np.isfinite([position, *tap.limits, *tap.band_pu]).all():
                raise UnsupportedError(f"The controlled {tap.element} {tap.row} needs tap_pos, tap_min and tap_max.")
            if sum(other[:2] == tap[:2] for other in self.taps) > 1:
                raise UnsupportedError(f"{tap.element} {tap.row} has several tap controllers: keep one in service.")
        self.uses_stored_results = run_control and _uses_stored_results(working)
        if self.taps and self.uses_stored_results:
            self._step_on_stored_results(working)

    def _step_on_stored_results(self, working: Net) -> None:
        """With no initial run, the first round goes by the voltages that an earlier power flow left in the net."""
        stored_pu = working.res_bus["vm_pu"].reindex([tap.bus for tap in self.taps]).to_numpy(float)
        moved = self.move(0, self.initial, stored_pu)
        if moved == self.initial or not all(tap.bus in working.res_bus.index for tap in self.taps):
            raise UnsupportedError(
                "Every controller has initial_run=False, so runpp judges the taps by the results stored in the net, "
                "and with these it runs no power flow at all. Set net.controller.initial_run = True."
            )
        self.initial = moved
        for (element, index, column), position in self.cells(moved).items():
            working[element].at[index, column] = position
        working.controller["initial_run"] = True

    def _add(self, working: Net, index: int, controller: DiscreteTapControl, levels: frozenset[float]) -> None:
        if type(controller) is not DiscreteTapControl:
            raise UnsupportedError(
                f"Controller {index} ({type(controller).__name__}) is not supported, only DiscreteTapControl is: "
                "take it out of service and set its result in the net, or give the value it sets as an uncertain input."
            )
        controller.initialize_control(working)
        if controller.nothing_to_do(working):
            return
        names = "element_index", "trafobus", "vm_lower_pu", "vm_upper_pu", "tap_min", "tap_max"
        direction = np.atleast_1d(controller.tap_side_coeff * controller.tap_sign)
        for sign, row, bus, *ends in np.broadcast(
            direction, *(np.asarray(getattr(controller, x), float) for x in names)
        ):
            band, limits = (ends[0], ends[1]), (ends[2], ends[3])
            self.taps.append(Tap(controller.element, int(row), int(bus), band, limits, -1 if sign == 1 else 1, levels))

    def cells(self, positions: Positions) -> dict[Cell, float]:
        return {(tap.element, tap.row, "tap_pos"): position for tap, position in zip(self.taps, positions, strict=True)}

    def _choice(self, level: int, positions: Positions, watched_pu: Mapping[int, float]) -> Choice:
        moved, least_pu, most_pu = list(positions), -np.inf, np.inf
        for number, vm_pu in watched_pu.items():
            if self.levels[level] in self.taps[number].levels:
                step, lower, upper = self.taps[number].step_at(positions[number], vm_pu)
                moved[number], least_pu, most_pu = positions[number] + step, max(least_pu, lower), min(most_pu, upper)
        return Choice(tuple(moved), least_pu, most_pu)

    def move(self, level: int, positions: Positions, vm_pu: Floats) -> Positions:
        """Return the positions after one round of a level, given each controller's voltage. The same ones mean rest."""
        return self._choice(level, positions, dict(enumerate(vm_pu))).positions

    def choices(self, level: int, positions: Positions, taps: list[int], low_pu: float, high_pu: float) -> list[Choice]:
        """Return what some controllers may do in one round, if they all see one voltage that lies within a range."""
        thresholds = {end for number in taps for end in self.taps[number].band_pu if low_pu < end < high_pu}
        ends = np.array([low_pu, *sorted(thresholds), high_pu])
        tried_pu = [*ends, *(ends[:-1] + ends[1:]) / 2]
        return list(dict.fromkeys(self._choice(level, positions, dict.fromkeys(taps, vm_pu)) for vm_pu in tried_pu))
