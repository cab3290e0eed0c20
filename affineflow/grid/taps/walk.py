"""Following the tap controllers through a box.

A step says something about the points that take it: at the positions before it, a voltage was beyond a threshold. What
all the ways to some positions say holds wherever the taps get there. It rules out further steps, and cuts the
enclosure at those positions down to its own part of the box.
"""

from collections import deque
from collections.abc import Callable, Iterator
from typing import NamedTuple

import networkx as nx
import numpy as np

from affineflow.arrays import Floats, Indices
from affineflow.grid.adapter.taps import Positions, TapControl
from affineflow.grid.taps.region import TapRegion
from affineflow.solver import Enclosure, NoSolutionError, NotProvenError
from affineflow.solver.taylor import TaylorModel, stacked

# Tuning: past this many sets of positions in one box, or ways to go on from one of them, the box is split.
MAX_TAP_STATES, MAX_MOVES = 200, 64


class Observation(NamedTuple):
    """At these positions, sign * (the voltage at a controlled node - threshold) is not negative."""

    positions: Positions
    row: int
    sign: float
    threshold_pu: float


Observations = frozenset[Observation]
Stage = tuple[int, Positions]  # the level whose turn it is, and where the taps are


class AtPositions(NamedTuple):
    """An enclosure that holds where the taps end at these positions. A `region` says where they may rest there."""

    positions: Positions
    enclosure: Enclosure
    region: TapRegion | None


class _Sensors:
    """The enclosures at one set of positions, and each one's voltages at the nodes that controllers watch."""

    def __init__(self, enclosures: list[Enclosure], nodes_of_taps: Indices) -> None:
        nodes = np.unique(nodes_of_taps[nodes_of_taps >= 0])
        self.enclosures = enclosures
        self.taps_of_row = [np.flatnonzero(nodes_of_taps == node).tolist() for node in nodes]
        self.vm_pu = [enclosure.vm_at(nodes) for enclosure in enclosures]


class TapWalk:
    """`enclose_at` gives enclosures over the whole box, and the node that each controller watches, or -1."""

    def __init__(self, control: TapControl, enclose_at: Callable[[Positions], tuple[list[Enclosure], Indices]]) -> None:
        self._control, self._enclose_at = control, enclose_at
        self._sensors: dict[Positions, _Sensors] = {}

    def _at(self, positions: Positions) -> _Sensors:
        if positions not in self._sensors:
            if len(self._sensors) == MAX_TAP_STATES:
                raise NotProvenError("the tap controllers may take too many positions")
            self._sensors[positions] = _Sensors(*self._enclose_at(positions))
        return self._sensors[positions]

    def _margins(self, observed: Observations, positions: Positions, number: int) -> TaylorModel | None:
        """Return the observations as functions that are not negative, in the coordinates of one enclosure."""
        margins = []
        for observation in sorted(observed):
            sensors, row = self._sensors[observation.positions], slice(observation.row, observation.row + 1)
            if observation.positions == positions:
                vm_pu = sensors.vm_pu[number][row]
            elif len(sensors.enclosures) == 1:
                # The coordinates of another enclosure's bands mean nothing here.
                vm_pu = sensors.vm_pu[0][row].truncated(sensors.enclosures[0].dispatch.coordinates)
            else:
                continue  # no one function gives that voltage in all of the box
            margins.append(
                self._sensors[positions].enclosures[number].own((vm_pu - observation.threshold_pu) * observation.sign)
            )
        return stacked(margins) if margins else None

    def _ranges(self, observed: Observations, positions: Positions, number: int) -> Floats:
        """Return the lowest and the highest voltage at each watched node, where the observations hold."""
        sensors = self._sensors[positions]
        enclosure = sensors.enclosures[number]
        if (margins := self._margins(observed, positions, number)) is not None:
            enclosure = enclosure.where(margins)
        return np.array(enclosure.smooth(sensors.vm_pu[number]).bounds[:2])

    def _moves(self, stage: Stage, number: int, known: Observations) -> Iterator[tuple[Positions, Observations]]:
        """Yield where one round may lead from one enclosure, and what holds at the points that go there."""
        level, positions = stage
        taps_of_row = self._sensors[positions].taps_of_row
        pending = [(0, positions, known, self._ranges(known, positions, number))]
        while pending:
            row, moved, observed, ranges = pending.pop()
            if (ranges[0] > ranges[1]).any():
                continue  # no point gives these observations
            if row == len(taps_of_row):
                yield moved, observed
                continue
            choices = self._control.choices(level, moved, taps_of_row[row], *ranges[:, row])
            for stepped, least_pu, most_pu in choices:
                new = [Observation(positions, row, 1.0, least_pu)] * bool(least_pu > ranges[0, row])
                new += [Observation(positions, row, -1.0, most_pu)] * bool(most_pu < ranges[1, row])
                # Voltages move together, so one controller's step can rule out another's.
                narrows = bool(new) and row + 1 < len(taps_of_row)
                later = self._ranges(observed.union(new), positions, number) if narrows else ranges
                pending.append((row + 1, stepped, observed.union(new), later))

    def _following(self, stage: Stage, known: Observations) -> dict[Stage, Observations]:
        level, positions = stage
        following: dict[Stage, Observations] = {}
        for number in range(len(self._sensors[positions].enclosures)):
            for moved, observed in self._moves(stage, number, known):
                step = (level + 1 if moved == positions else level), moved
                following[step] = following.get(step, observed) & observed
                if len(following) > MAX_MOVES:
                    raise NotProvenError("too many tap controllers may or may not step")
        return following

    def _final_stages(self) -> dict[Stage, Observations]:
        """Return the stages at which the controllers may rest or hunt, with what all the ways to each one say."""
        first, last_level = (0, self._control.initial), len(self._control.levels)
        known: dict[Stage, Observations] = {first: frozenset()}
        steps, pending = nx.DiGraph(), deque([first])
        while pending:
            stage = pending.popleft()
            self._at(stage[1])
            for step, observed in self._following(stage, known[stage]).items() if stage[0] < last_level else ():
                steps.add_edge(stage, step)
                if step not in known or not known[step] <= observed:
                    known[step] = known.get(step, observed) & observed
                    if step not in pending:
                        pending.append(step)
        at_rest = {stage for stage in known if stage[0] == last_level}
        if not at_rest:
            raise NoSolutionError("the tap controllers do not come to rest")
        hunting = {stage for loop in nx.strongly_connected_components(steps) if len(loop) > 1 for stage in loop}
        return {stage: known[stage] for stage in sorted(at_rest | hunting)}

    def ends(self) -> list[AtPositions]:
        """Return enclosures of which one holds at each admissible point of the box."""
        stages, ends = self._final_stages(), []
        is_cut = len({positions for _, positions in stages}) > 1
        for (level, positions), observed in stages.items():
            for number, enclosure in enumerate(self._sensors[positions].enclosures):
                if not is_cut or (margins := self._margins(observed, positions, number)) is None:
                    ends.append(AtPositions(positions, enclosure, None))
                    continue
                # Often only the remainders allow a loop. Without a region, the refinement tries to rule it out.
                is_at_rest = level == len(self._control.levels)
                region = TapRegion(margins, enclosure.condition, enclosure.dispatch.coordinates) if is_at_rest else None
                ends.append(AtPositions(positions, enclosure.where(margins), region))
        return ends
