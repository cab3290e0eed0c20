"""The load and generation that an outage takes away, at the forecast and at worst."""

from collections import defaultdict
from collections.abc import Iterable, Mapping
from typing import Any, NamedTuple

import numpy as np
from scipy import sparse
from scipy.optimize import linprog

from affineflow.arithmetic import AffineForm
from affineflow.grid.adapter import Cells, Inputs, Net, Outage, circuits
from affineflow.grid.plants.placement import placements
from affineflow.grid.run.inputs import gathered
from affineflow.grid.sets import UncertaintySet
from affineflow.plants import PvPlant
from affineflow.studies.demands import POWER_COLUMNS, ElementPower, demands
from affineflow.studies.islands import Islands
from affineflow.studies.uncertainty import highest_within
from affineflow.wording import counted, joined

# Rounding in a sum of powers, so that 0.1 MW and 0.2 MW keep a limit of 0.3 MW.
ROUNDING_MW = 1e-9


class Lost(NamedTuple):
    """What an outage takes away at the forecast, and with `_max` at worst.

    Whatever draws power is load, and whatever feeds is generation, so the two never cancel. Generation includes the
    wind and a unit that trips.
    """

    islanded_buses: int
    lost_load_mw: float
    lost_load_mw_max: float
    lost_wind_mw: float
    lost_wind_mw_max: float
    lost_generation_mw: float

    def __str__(self) -> str:
        parts = []
        if self.islanded_buses:
            parts.append(counted(self.islanded_buses, "bus", "buses"))
        if self.lost_load_mw_max > self.lost_load_mw + ROUNDING_MW:
            parts.append(f"{self.lost_load_mw:.5g} MW of load ({self.lost_load_mw_max:.5g} MW at worst)")
        elif self.lost_load_mw:
            parts.append(f"{self.lost_load_mw:.5g} MW of load")
        if self.lost_generation_mw:
            parts.append(f"{self.lost_generation_mw:.5g} MW of generation")
        return f"It cuts off {joined(parts)}." if parts else ""


class Supply:
    """`net` has the inputs' nominal values in its cells."""

    def __init__(self, net: Net, inputs: Inputs, within: UncertaintySet | None) -> None:
        self._net, self._islands, farms = net, Islands(net), placements(net).values()
        self._forms, self._within = gathered(Cells(net), inputs, farms), within
        self._uncertain = {cell[:2] for cell in self._forms}
        self._wind = {("sgen", farm.sgen) for farm in farms if not isinstance(farm.plant, PvPlant)}
        self._demands = [demand for demand in demands(net) if demand.bus in self._islands.supplied]
        self.load_mw = sum(max(demand.p_mw, 0.0) for demand in self._demands)
        self._at_bus: dict[int, list[ElementPower]] = defaultdict(list)
        for demand in self._demands:
            self._at_bus[demand.bus].append(demand)
        # A shunt that is switched out takes only its own losses with it.
        self._tripping = {(x.element, x.label): x for x in self._demands if x.element != "shunt"}
        self._powers: dict[ElementPower, AffineForm] = {}

    def _gone(self, outage: Outage) -> tuple[int, list[ElementPower]]:
        buses = self._islands.cut_off(outage) if circuits(self._net, outage) == 1 else set()
        gone = [demand for bus in sorted(buses) for demand in self._at_bus.get(bus, ())]
        if outage in self._tripping and self._tripping[outage] not in gone:
            gone.append(self._tripping[outage])
        return len(buses), gone

    def _power(self, demand: ElementPower) -> AffineForm:
        """Return what the element draws, in MW."""
        if demand not in self._powers:
            element, label = demand.element, demand.label
            power = AffineForm(demand.p_mw)
            if (element, label) in self._uncertain:
                power = AffineForm(0.0)
                for column in POWER_COLUMNS[element]:
                    own = float(self._net[element].at[label, column])
                    power += self._forms.get((element, label, column), own) * demand.factor
            self._powers[demand] = power
        return self._powers[demand]

    def _highest_in_the_set(self, slopes: Mapping[str, float]) -> tuple[float, dict[str, float]] | None:
        return highest_within(self._within, slopes, self._forms.values()) if self._within else None

    def _most_drawn_mw(self, powers: list[AffineForm]) -> float:
        """Bound the sum of the positive powers. Those that are always positive may offset each other's errors."""
        drawing = [power for power in powers if power.interval[1] > ROUNDING_MW]
        always = [power for power in drawing if power.interval[0] >= 0]
        at_times = [power for power in drawing if power.interval[0] < 0]
        slopes = _summed_slopes(always)
        in_set = self._highest_in_the_set(slopes) if slopes else None
        rise = in_set[0] if in_set else sum(map(abs, slopes.values()))
        together = sum(power.center + power.rounding for power in always) + rise
        separately = sum(power.interval[1] for power in always)
        return float(min(together, separately) + sum(power.interval[1] for power in at_times))

    def lost(self, outage: Outage) -> Lost:
        buses, gone = self._gone(outage)
        wind = [demand for demand in gone if (demand.element, demand.label) in self._wind]
        load_mw = sum((max(demand.p_mw, 0.0) for demand in gone), 0.0)
        return Lost(
            islanded_buses=buses,
            lost_load_mw=load_mw,
            lost_load_mw_max=max(load_mw, self._most_drawn_mw([self._power(demand) for demand in gone])),
            lost_wind_mw=sum((-demand.p_mw for demand in wind), 0.0),
            lost_wind_mw_max=sum((-self._power(demand).interval[0] for demand in wind), 0.0),
            lost_generation_mw=sum((max(-demand.p_mw, 0.0) for demand in gone), 0.0),
        )

    def worst_point(self, outage: Outage) -> tuple[dict[str, float], float] | None:
        """Return an admissible point of the symbols at which much load is lost, and that load in MW."""
        powers = [self._power(demand) for demand in self._gone(outage)[1]]
        slopes = _summed_slopes(power for power in powers if power.interval[1] > ROUNDING_MW)
        in_set = self._highest_in_the_set(slopes)
        if (point := in_set[1] if in_set else _highest_point(slopes, list(self._forms.values()))) is None:
            return None
        return point, sum((max(power.evaluate(point), 0.0) for power in powers), 0.0)


def _summed_slopes(forms: Iterable[AffineForm]) -> dict[str, float]:
    slopes: dict[str, float] = defaultdict(float)
    for form in forms:
        for symbol, size in form.coefficients.items():
            slopes[symbol] += size
    return slopes


def _highest_point(slopes: Mapping[str, float], forms: list[AffineForm]) -> dict[str, float] | None:
    """Maximise Σ slope·ε over the points at which every form keeps its bounds."""
    corner = {symbol: float(np.sign(slopes.get(symbol, 0.0))) for form in forms for symbol in form.coefficients}
    bounded = [(form, form.bounds) for form in forms if form.bounds]
    if all(low <= form.evaluate(corner) <= high for form, (low, high) in bounded):
        return corner
    column = {symbol: at for at, symbol in enumerate(corner)}
    sides = [(form, 1.0, high) for form, (_, high) in bounded] + [(form, -1.0, low) for form, (low, _) in bounded]
    sides = [side for side in sides if np.isfinite(side[2])]
    matrix: Any = sparse.lil_array((len(sides), len(column)))
    for row, (form, sign, _) in enumerate(sides):
        for symbol, size in form.coefficients.items():
            matrix[row, column[symbol]] = sign * size
    room = [sign * (bound - form.center) for form, sign, bound in sides]
    solved = linprog([-slopes.get(symbol, 0.0) for symbol in column], matrix.tocsr(), room, bounds=(-1, 1))
    return None if solved.x is None else dict(zip(column, solved.x.tolist(), strict=True))
