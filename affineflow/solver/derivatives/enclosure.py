"""From the derivatives of the network's variables over a box to those of voltages, powers and currents."""

from collections.abc import Callable, Hashable
from dataclasses import replace
from functools import cached_property
from operator import methodcaller

import numpy as np

from affineflow.arrays import Floats, Mask
from affineflow.solver.derivatives.partials import Partials, VaryingMatrix, adding, between
from affineflow.solver.derivatives.proof import TangentEquations
from affineflow.solver.equations.dispatch import Dispatch, is_undecided
from affineflow.solver.equations.flows import FROM, TO, Complex, Flows
from affineflow.solver.equations.network import VoltageCurve
from affineflow.solver.errors import NotProvenError
from affineflow.solver.linalg.rounding import ROUNDING
from affineflow.solver.proof.enclosure import Enclosure
from affineflow.solver.sets import SideCondition
from affineflow.solver.taylor import Largest, Quantity, TaylorModel, combination
from affineflow.solver.taylor.groups import NO_GROUPS

# Tuning: with more coefficients than this in one branch quantity, the derivatives keep no quadratic terms.
QUADRATIC_COEFFICIENTS = 30_000
# Tuning: the steps towards each end of a phasor's range of directions.
DIRECTION_STEPS = 3


def _rotated(parts: Complex, angle: Floats) -> Complex:
    cos, sin = np.cos(angle), np.sin(angle)
    return combination([(cos, parts[0]), (sin, parts[1])]), combination([(-sin, parts[0]), (cos, parts[1])])


class _Directions:
    """The directions that phasors take over a box: from `low` to `high`, counted from the `central` one."""

    def __init__(self, parts: Complex, condition: SideCondition) -> None:
        self._condition, self.central = condition, np.arctan2(parts[1].center, parts[0].center)
        along, across = _rotated(parts, self.central)
        self.low, self.high = -self._furthest(along, -across), self._furthest(along, across)

    def _furthest(self, along: TaylorModel, across: TaylorModel) -> Floats:
        """For any t, across / along = t + (across - t * along) / along. A phasor that may turn round gets π."""
        least, most, _, _ = along.bounds(self._condition)
        is_ahead, slope, bound = least > 0, np.zeros(len(along)), np.full(len(along), np.inf)
        least, most = np.where(is_ahead, [least, most], np.inf)
        for _ in range(DIRECTION_STEPS):
            _, gap, _, point = combination([(1.0, across), (-slope, along)]).bounds(self._condition)
            rest = gap / np.where(gap > 0, least, most)
            bound = np.minimum(bound, slope + rest + ROUNDING * (np.abs(slope) + np.abs(rest)))
            slope = slope + gap / np.maximum(along.at(np.arange(len(along)), point)[0], least)
        return np.asarray(np.where(is_ahead, np.arctan(bound) + ROUNDING, np.pi))

    def projected(self, change: Complex) -> TaylorModel:
        """A magnitude changes by the part of its phasor's change that lies along the phasor."""
        along, across = (np.array(x.bounds(self._condition)[:2]) for x in _rotated(change, self.central))
        along, across = along.repeat(2, axis=0), np.tile(across, (2, 1))  # the corners of a rectangle
        length, ends = np.hypot(along, across), []
        for sign in (-1, 1):
            at_ends = np.maximum(*(sign * (along * np.cos(x) + across * np.sin(x)) for x in (self.low, self.high)))
            angle = np.arctan2(sign * across, sign * along)
            furthest = np.where((self.low <= angle) & (angle <= self.high), length, at_ends) + 2 * ROUNDING * length
            ends.append(sign * furthest.max(axis=0))
        return between(*ends)


class Differentiable:
    """A proven enclosure, with the work that all of its derivatives share. Raise NotProvenError if it has none."""

    def __init__(self, enclosure: Enclosure) -> None:
        state = enclosure.state
        if is_undecided(enclosure.bus_types).any():
            raise NotProvenError("a unit may switch at a reactive limit")
        if enclosure.coefficients > QUADRATIC_COEFFICIENTS:
            state = replace(state, variables=state.variables.on(NO_GROUPS))
        # Cuts are written in the old groups, so they are left out.
        self.enclosure = replace(enclosure, state=state, condition=SideCondition(*enclosure.condition[:3]))
        self.partials = Partials(state)
        self._equations = TangentEquations(enclosure.dispatch, enclosure.bus_types, state, self.partials)
        self._matrices: dict[Hashable, list[VaryingMatrix]] = {}
        self._directions: dict[Hashable, _Directions] = {}

    def unmoved(self) -> "Derivative":
        """Return the derivative by nothing."""
        return Derivative(self, self.enclosure.dispatch, TaylorModel.of(np.zeros(len(self.enclosure.state.variables))))

    def by_injection(self, bus: int, power_pu: float) -> list["Derivative"]:
        """Return the derivatives by the P and by the Q that is fed in at a bus, times `power_pu`."""
        dispatch, (by_p, by_q) = self.enclosure.dispatch, self._equations.enclose(bus, -power_pu)
        fed = power_pu * (np.arange(dispatch.network.buses) == bus)
        return [
            Derivative(self, replace(dispatch, p_demand=dispatch.p_demand - fed), by_p),
            Derivative(self, replace(dispatch, q_demand=dispatch.q_demand - fed), by_q),
        ]

    def flow_change(self, name: str, end: int, variables: TaylorModel) -> Complex:
        """Return the derivative of the "power", "current" or "loss" of `Flows`, given those of the variables."""
        if (name, end) not in self._matrices:
            self._matrices[name, end] = self.partials.of_flow(_flow(name, end), end, 1 if name == "current" else 2)
        real, imaginary = self._matrices[name, end]
        return real.times(variables), imaginary.times(variables)

    def magnitude_change(self, name: str, end: int, variables: TaylorModel) -> TaylorModel:
        if (name, end) not in self._directions:
            self._directions[name, end] = _Directions(_flow(name, end)(self.partials), self.enclosure.condition)
        return self._directions[name, end].projected(self.flow_change(name, end, variables))


def _flow(name: str, end: int) -> Callable[[Flows], Complex]:
    return methodcaller(name) if name == "loss" else methodcaller(name, end)


class Derivative(Enclosure):
    """An enclosure in which each voltage, power and current stands for its own derivative."""

    def __init__(self, of: Differentiable, dispatch: Dispatch, variables: TaylorModel) -> None:
        whole = of.enclosure
        super().__init__(dispatch, whole.state, whole.bus_types, whole.first_pass, whole.condition)
        self._of, self._variables, self._network = of, variables, whole.state.network

    def _of_vm_power(self, exponent: int) -> TaylorModel:
        power = self._of.partials.vm_power(np.arange(self._network.buses), exponent)
        return power * self._variables[self._network.rho_rows] * float(exponent)

    @cached_property
    def vm(self) -> Quantity:
        moves = self.state.point.schedule.balanced[self._network.rho_rows]
        return self.smooth(self._of_vm_power(1) * moves.astype(float))

    @cached_property
    def vm_squared(self) -> TaylorModel:
        return self._of_vm_power(2)

    @cached_property
    def va(self) -> Quantity:
        return self.smooth(self._variables[: self._network.buses])

    def along(self, curve: VoltageCurve) -> TaylorModel:
        """Return the derivative of the reactive power on a curve."""
        return self._of.partials.curve_slope(curve) * self.vm.taylor_model()[np.array([curve.bus])]

    @cached_property
    def unit_output(self) -> Complex:
        network, outputs = self._network, []
        for part, demand in enumerate((self.dispatch.p_demand, self.dispatch.q_demand)):
            total = demand + self.vm_squared * (network.shunt.real, -network.shunt.imag)[part]
            for end, buses in ((FROM, network.from_bus), (TO, network.to_bus)):
                total += self.power(end)[part].taylor_model().mapped(adding(buses, network.buses))
            outputs.append(total[self.dispatch.controlled])
        return outputs[0], outputs[1]

    def power(self, end: int) -> tuple[Quantity, Quantity]:
        if end not in self._remembered:
            self._remembered[end] = self._both(self._of.flow_change("power", end, self._variables))
        return self._remembered[end][0], self._remembered[end][1]

    def loss(self) -> tuple[Quantity, Quantity]:
        return self._both(self._of.flow_change("loss", FROM, self._variables))

    def current(self, end: int) -> Quantity:
        return self.smooth(self._of.magnitude_change("current", end, self._variables))

    def apparent_power(self, end: int) -> Quantity:
        return self.smooth(self._of.magnitude_change("power", end, self._variables))


def candidates(values: Quantity) -> list[TaylorModel]:
    """Return the functions of which a quantity is the largest. For most quantities, that is one."""
    return [part.taylor_model() for part in (values._parts if isinstance(values, Largest) else [values])]


def may_lead(values: Quantity) -> Mask:
    """Return, for each of a quantity's `candidates`, the rows in which it may be the largest somewhere."""
    if not isinstance(values, Largest):
        return np.ones((1, len(values.center)), bool)
    parts = candidates(values)
    return np.array([np.all([~((x - other).bounds().high < 0) for other in parts], axis=0) for x in parts])
