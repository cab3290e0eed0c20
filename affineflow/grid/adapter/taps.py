"""pandapower's discrete tap controllers, as steps between tap positions."""

import itertools
from typing import NamedTuple

import numpy as np
from pandapower.control import DiscreteTapControl

from affineflow.arrays import Floats
from affineflow.errors import UnsupportedError
from affineflow.grid.adapter.cells import Cell
from affineflow.grid.adapter.pandapower_run import Net
from affineflow.solver import NotProvenError

Positions = tuple[float, ...]

MAX_MOVES = 64


class Tap(NamedTuple):
    element: str
    row: int
    bus: int
    band_pu: tuple[float, float]
    limits: tuple[float, float]
    raising_step: int  # the step that the controller takes when the voltage is low
    levels: frozenset[float]

    def steps(self, position: float, low_pu: float, high_pu: float) -> list[int]:
        """Return the steps that the controller may take at a voltage within a range."""
        can_take = {1: position < self.limits[1], -1: position > self.limits[0]}
        up, down = (step if can_take[step] else 0 for step in (self.raising_step, -self.raising_step))
        lower, upper = self.band_pu
        possible = ((up, low_pu < lower), (down, high_pu > upper), (0, not (high_pu < lower or low_pu > upper)))
        return list({step for step, is_possible in possible if is_possible})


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
        (moved,) = self.moves(0, self.initial, stored_pu, stored_pu)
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

    def moves(self, level: int, positions: Positions, low_pu: Floats, high_pu: Floats) -> list[Positions]:
        """Return the positions that one round of a level may lead to; the same ones mean that it has come to rest."""
        choices = [
            [position + step for step in (tap.steps(position, low, high) if self.levels[level] in tap.levels else [0])]
            for tap, position, low, high in zip(self.taps, positions, low_pu, high_pu, strict=True)
        ]
        if np.prod([len(choice) for choice in choices], dtype=float) > MAX_MOVES:
            raise NotProvenError("too many tap controllers may or may not step")
        return list(itertools.product(*choices))
