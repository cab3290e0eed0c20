"""The load and generation that an outage takes away, at the forecast and at worst."""

import math
from collections import defaultdict
from collections.abc import Iterable, Mapping
from functools import cached_property
from typing import Any, NamedTuple

import numpy as np
from scipy import sparse
from scipy.optimize import linprog

from affineflow.arithmetic import AffineForm, ClippedForm
from affineflow.errors import InputError
from affineflow.grid.adapter import Cell, Cells, Outage
from affineflow.grid.limits import UNDECIDED, VIOLATED
from affineflow.grid.plants.placement import Placement
from affineflow.grid.probability.samples import Samples, Uncertain
from affineflow.grid.probability.sampling import Sampling
from affineflow.grid.probability.sources import Sources
from affineflow.grid.run.inputs import gathered, nominal_value
from affineflow.plants import PvPlant
from affineflow.studies.contingencies.findings import LOST_LOAD, Finding, Passed
from affineflow.studies.demands import POWER_COLUMNS, ElementPower, demands
from affineflow.studies.islands import Islands
from affineflow.studies.scenarios import Moment, Runner, Scenario, Setup
from affineflow.studies.uncertainty import highest_within
from affineflow.wording import counted, joined

# Rounding in a sum of powers, so that 0.1 MW and 0.2 MW keep a limit of 0.3 MW.
ROUNDING_MW = 1e-9
# In a ranking, losing this share of the net's load too much counts as passing a rating by 100 %.
LOST_LOAD_UNIT = 0.1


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


NOTHING_LOST = Lost(0, 0.0, 0.0, 0.0, 0.0, 0.0)


class Cut(NamedTuple):
    """What an outage takes away at any time: how many buses, and the elements that draw or feed."""

    buses: int
    gone: list[ElementPower]


class Cuts:
    def __init__(self, setup: Setup) -> None:
        self._islands = Islands(setup.net)
        self.demands = [demand for demand in demands(setup.net) if demand.bus in self._islands.supplied]
        self._at_bus: dict[int, list[ElementPower]] = defaultdict(list)
        for demand in self.demands:
            self._at_bus[demand.bus].append(demand)
        # A shunt that is switched out takes only its own losses with it.
        self._tripping = {(x.element, x.label): x for x in self.demands if x.element != "shunt"}

    def of(self, elements: list[Outage]) -> Cut:
        buses = self._islands.cut_off(elements)
        gone = [demand for bus in buses for demand in self._at_bus.get(bus, ())]
        gone += [self._tripping[x] for x in elements if x in self._tripping and self._tripping[x] not in gone]
        return Cut(len(buses), gone)


class Supply:
    """The powers at one time. Each is worked out when it is first needed, and raises an error if it is unknown."""

    def __init__(self, setup: Setup, runner: Runner, time: Moment, cuts: Cuts) -> None:
        self._net, self._within, self._runner, self._time, self._cuts = setup.net, setup.within, runner, time, cuts
        self._columns: dict[tuple[str, str], dict[int, float]] = {}
        self._powers: dict[ElementPower, tuple[float, AffineForm]] = {}
        self._samples: Samples | None = None

    @cached_property
    def farms(self) -> dict[str, Placement]:
        return self._runner.farms(Scenario(time=self._time))

    @cached_property
    def forms(self) -> dict[Cell, AffineForm]:
        return gathered(Cells(self._net), self._runner.inputs(self._time), self.farms.values())

    @cached_property
    def _wind(self) -> set[Outage]:
        return {("sgen", farm.sgen) for farm in self.farms.values() if not isinstance(farm.plant, PvPlant)}

    @cached_property
    def load_mw(self) -> float:
        """All load that the intact net supplies, at the forecast."""
        return sum(p_mw for demand in self._cuts.demands if (p_mw := self._nominal_mw(demand)) > 0)

    def terms(self, demand: ElementPower) -> list[AffineForm | float]:
        """Return the cells whose sum, times the element's factor, is what it draws."""
        element, terms = demand.element, list[AffineForm | float]()
        for column in POWER_COLUMNS[element]:
            if (element, column) not in self._columns:
                table = self._net[element]
                values = self._time.values.get((element, column), table[column].to_numpy(float))
                self._columns[element, column] = dict(zip(table.index.tolist(), values.tolist(), strict=True))
            terms.append(self.forms.get((element, demand.label, column), self._columns[element, column][demand.label]))
        return terms

    def _nominal_mw(self, demand: ElementPower) -> float:
        return demand.factor * sum(x if isinstance(x, float) else nominal_value(x) for x in self.terms(demand))

    def _power(self, demand: ElementPower) -> tuple[float, AffineForm]:
        """Return what the element draws in MW, at the forecast and as a form."""
        if demand not in self._powers:
            if not math.isfinite(p_mw := self._nominal_mw(demand)):
                raise InputError(f"The power of {demand.element} {demand.label} is {p_mw}.")
            first, *others = (x if demand.factor == 1 else x * demand.factor for x in self.terms(demand))
            power = sum(others, first)
            self._powers[demand] = p_mw, power if isinstance(power, AffineForm) else AffineForm(power)
        return self._powers[demand]

    def _highest_in_the_set(self, slopes: Mapping[str, float]) -> tuple[float, dict[str, float]] | None:
        return highest_within(self._within, slopes, self.forms.values()) if self._within else None

    def _most_drawn_mw(self, powers: list[AffineForm]) -> float:
        """Bound the sum of the positive powers. Affine ones that stay positive may offset each other's errors."""
        drawing = [power for power in powers if power.interval[1] > ROUNDING_MW]
        always = [power for power in drawing if power.interval[0] >= 0 and not isinstance(power, ClippedForm)]
        at_times = [power for power in drawing if power.interval[0] < 0 or isinstance(power, ClippedForm)]
        slopes = _summed_slopes(always)
        in_set = self._highest_in_the_set(slopes) if slopes else None
        rise = in_set[0] if in_set else sum(map(abs, slopes.values()))
        together = sum(power.center + power.rounding for power in always) + rise
        separately = sum(power.interval[1] for power in always)
        return float(min(together, separately) + sum(power.interval[1] for power in at_times))

    def lost(self, cut: Cut) -> Lost:
        if not cut.gone:
            return NOTHING_LOST._replace(islanded_buses=cut.buses) if cut.buses else NOTHING_LOST
        powers = [self._power(demand) for demand in cut.gone]
        wind = [power for x, power in zip(cut.gone, powers, strict=True) if (x.element, x.label) in self._wind]
        load_mw = sum((max(p_mw, 0.0) for p_mw, _ in powers), 0.0)
        return Lost(
            islanded_buses=cut.buses,
            lost_load_mw=load_mw,
            lost_load_mw_max=max(load_mw, self._most_drawn_mw([form for _, form in powers])),
            lost_wind_mw=sum((-p_mw for p_mw, _ in wind), 0.0),
            lost_wind_mw_max=sum((-form.interval[0] for _, form in wind), 0.0),
            lost_generation_mw=sum((max(-p_mw, 0.0) for p_mw, _ in powers), 0.0),
        )

    def probability(self, cut: Cut, limit_mw: float, sampling: Sampling) -> float:
        """Return the share of the samples in which more load than this is lost."""
        if self._samples is None:
            self._samples = Sources(sampling, Uncertain(self.forms, self.farms)).samples()
        samples, lost_mw = self._samples, np.zeros(sampling.samples)
        column = {name: at for at, name in enumerate(samples.names)}
        farms = {("sgen", farm.sgen) for farm in self.farms.values()}  # they draw nothing
        for power in (self._power(x)[1] for x in cut.gone if (x.element, x.label) not in farms):
            points = {symbol: samples.values[:, column[symbol]] for symbol in power.coefficients}
            lost_mw += np.maximum(power.evaluate(points), 0.0)
        return float(np.mean(lost_mw > limit_mw + ROUNDING_MW))

    def worst_point(self, cut: Cut) -> tuple[dict[str, float], float] | None:
        """Return an admissible point of the symbols at which much load is lost, and that load in MW."""
        powers = [self._power(demand)[1] for demand in cut.gone]
        slopes = _summed_slopes(power for power in powers if power.interval[1] > ROUNDING_MW)
        in_set = self._highest_in_the_set(slopes)
        if (point := in_set[1] if in_set else _highest_point(slopes, list(self.forms.values()))) is None:
            return None
        return point, sum((max(power.evaluate(point), 0.0) for power in powers), 0.0)


def judge_lost_load(finding: Finding, cut: Cut, lost: Lost, supply: Supply, limit_mw: float) -> None:
    """Add to the finding that the lost load may pass its limit. This needs no power flow."""
    if lost.lost_load_mw_max <= limit_mw + ROUNDING_MW:
        return
    point, reached_mw = supply.worst_point(cut) or (None, np.nan)
    status = VIOLATED if reached_mw > limit_mw + ROUNDING_MW else UNDECIDED
    excess = 100 * (lost.lost_load_mw_max - limit_mw) / (LOST_LOAD_UNIT * (supply.load_mw or lost.lost_load_mw_max))
    numbers = limit_mw, lost.lost_load_mw_max, lost.lost_load_mw
    passed = Passed("net", -1, LOST_LOAD, "max", *numbers, status, reached_mw, excess)

    finding.passed = sorted([*finding.passed, passed], key=lambda x: -x.excess_percent)
    finding.excess_percent = float(np.fmax(finding.excess_percent, excess))
    finding.reason += f" The lost load {'breaks' if status == VIOLATED else 'may pass'} its limit of {limit_mw:g} MW."
    if finding.status != VIOLATED and (status == VIOLATED or finding.deciding is None):
        finding.status, finding.deciding, finding.cause = status, passed, ""
        finding.witness = point if status == VIOLATED else None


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
