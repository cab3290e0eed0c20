"""Bounds on voltages, and on currents and powers at branches' ends, from an enclosure of first order."""

from typing import NamedTuple

import numpy as np

from affineflow.arrays import Complexes, Floats, Indices
from affineflow.solver.linalg.kernels import kernel
from affineflow.solver.linalg.rounding import EPSILON, ROUNDING
from affineflow.solver.outages.equations import OWN_FROM, OWN_TO, TRANSFER_FROM, TRANSFER_TO, bus_count
from affineflow.solver.outages.linear import LinearEnclosure


class Terminals(NamedTuple):
    """Branches' ends. Each is loaded by scale * |S| / |V|^(2 - exponent), which its `check` holds against `limit`.

    S is that of the whole branch, with the admittance `shunt` added at this end. A branch that keeps a share of its
    circuits keeps that share of its rating too.
    """

    check: Indices
    branch: Indices
    end: Indices
    exponent: Floats  # 1 for a current, 2 for a power
    shunt: Complexes
    scale: Floats
    limit: Floats


@kernel
def voltage_ranges(enclosure: LinearEnclosure) -> Floats:
    """Return each bus's |V| at the centre, and its lower and its upper bound."""
    n, count = bus_count(enclosure.equations), len(enclosure.low)
    ranges = np.empty((3, n))
    for bus in range(n):
        rho, fall, rise = enclosure.point.x[n + bus], enclosure.remainder[n + bus], enclosure.remainder[n + bus]
        for k in range(count):
            at_low, at_high = (
                enclosure.slopes[n + bus, k] * enclosure.low[k],
                enclosure.slopes[n + bus, k] * enclosure.high[k],
            )
            fall, rise = fall - min(at_low, at_high), rise + max(at_low, at_high)
        rounding = (ROUNDING + count * EPSILON) * (1 + abs(rho) + fall + rise)
        ranges[0, bus], ranges[1, bus] = np.exp(rho), np.exp(rho - fall - rounding)
        ranges[2, bus] = np.exp(rho + rise + rounding)
    for i, bus in enumerate(enclosure.held):
        ranges[1, bus], ranges[2, bus] = enclosure.held_vm_pu[0, i], enclosure.held_vm_pu[1, i]
    return ranges


class Centres(NamedTuple):
    """Each terminal's bus and the other end's, and its loading as a complex number with the transfer part of that."""

    bus: Indices
    other: Indices
    loading: Complexes
    transfer: Complexes


@kernel
def centres_of(enclosure: LinearEnclosure, terminals: Terminals) -> Centres:
    equations, parts, count = enclosure.equations, enclosure.point.parts, len(terminals.branch)
    n = bus_count(equations)
    vm_pu = np.exp(enclosure.point.x[n : 2 * n])
    bus, other = np.empty(count, np.intp), np.empty(count, np.intp)
    loading, transfer = np.empty(count, np.complex128), np.empty(count, np.complex128)
    for i in range(count):
        branch = terminals.branch[i]
        if terminals.end[i] == 0:
            bus[i], other[i] = equations.from_bus[branch], equations.to_bus[branch]
            own, part = parts[branch, OWN_FROM], parts[branch, TRANSFER_FROM]
        else:
            bus[i], other[i] = equations.to_bus[branch], equations.from_bus[branch]
            own, part = parts[branch, OWN_TO], parts[branch, TRANSFER_TO]
        vm = vm_pu[bus[i]]
        factor = terminals.scale[i] / (vm if terminals.exponent[i] == 1 else 1.0)
        loading[i], transfer[i] = factor * (own + part + terminals.shunt[i].conjugate() * (vm * vm)), factor * part
    return Centres(bus, other, loading, transfer)


@kernel
def terminal_slopes(slopes: Floats, buses: int, centres: Centres, exponent: float, i: int) -> Complexes:
    """Return the derivatives of a terminal's complex loading by the coordinates."""
    bus, other, found = centres.bus[i], centres.other[i], np.empty(slopes.shape[1], np.complex128)
    for k in range(len(found)):
        across = complex(slopes[buses + other, k] - slopes[buses + bus, k], slopes[bus, k] - slopes[other, k])
        found[k] = exponent * slopes[buses + bus, k] * centres.loading[i] + centres.transfer[i] * across
    return found


@kernel
def farthest_corner(center: complex, generators: Complexes) -> complex:
    """Return the point of center + Σ ±generator that is farthest from zero, by a walk around that polygon."""
    turned, angles, corner = np.empty_like(generators), np.empty(len(generators)), center
    for k in range(len(generators)):
        generator = generators[k]
        turned[k] = -generator if generator.imag < 0 or (generator.imag == 0 and generator.real < 0) else generator
        size = abs(turned[k].real) + turned[k].imag
        angles[k] = -turned[k].real / size if size > 0 else 0.0  # it rises with the angle
        corner -= turned[k]
    farthest = corner
    for k in np.argsort(angles):
        corner += 2 * turned[k]
        for candidate in (corner, 2 * center - corner):
            if candidate.real**2 + candidate.imag**2 > farthest.real**2 + farthest.imag**2:
                farthest = candidate
    return farthest


@kernel
def raise_to_loadings(enclosure: LinearEnclosure, terminals: Terminals, values: Floats, bounds: Floats) -> None:
    """Raise each check's value at the centre and its bound to those of its live terminals, or to NaN without a scale.

    A bound is close where it may be the highest, the nearest to its limit, or past it.

    With x = exponent * (the change of ρ at this end), and d the change of Δρ - jΔθ towards the other, the loading is
    exp(x) * |loading + transfer * (exp(d) - 1)|.
    """
    equations, remainder, centres = enclosure.equations, enclosure.remainder, centres_of(enclosure, terminals)
    n, rows, branches, count = bus_count(equations), len(enclosure.slopes), len(equations.kept), len(enclosure.low)
    linear, rounding = enclosure.linear, 8 * ROUNDING + 16 * count * EPSILON
    bound, beyond = np.empty(len(centres.bus)), np.empty(len(centres.bus))
    highest = nearest = -np.inf
    for i in range(len(bound)):
        branch, bus, loading, transfer = terminals.branch[i], centres.bus[i], centres.loading[i], centres.transfer[i]
        if equations.kept[branch] == 0:
            bound[i] = -np.inf
            continue
        a = linear[rows + branch] + remainder[rows + branch]
        b = linear[rows + branches + branch] + remainder[rows + branches + branch]
        x, d = terminals.exponent[i] * (linear[n + bus] + remainder[n + bus]), np.sqrt(a * a + b * b)
        size, gain = np.sqrt(loading.real**2 + loading.imag**2), np.sqrt(transfer.real**2 + transfer.imag**2)
        second_order = size * x * x / 2 + gain * d * (x + d / 2 * (1 + a * (1 + a)))
        beyond[i] = (1 + x / 2 * (1 + x / 2)) ** 2 * (second_order + rounding * (size + 2 * gain))
        # The farthest corner of loading + transfer * (±a ± jb), by the law of cosines.
        turned = loading.conjugate() * transfer
        corner = np.sqrt(size * size + (gain * d) ** 2 + 2 * (abs(turned.real) * a + abs(turned.imag) * b))
        bound[i] = corner + size * x + beyond[i]
        if np.isnan(size) or size > values[terminals.check[i]]:
            values[terminals.check[i]] = size
        highest = size if size > highest else highest
        nearest = size - terminals.limit[i] if size - terminals.limit[i] > nearest else nearest
    generators = np.empty(count + 3, np.complex128)
    for i in range(len(bound)):
        if bound[i] > highest or bound[i] - terminals.limit[i] > min(nearest, 0.0):
            slopes, center = terminal_slopes(enclosure.slopes, n, centres, terminals.exponent[i], i), centres.loading[i]
            for k in range(count):
                center += slopes[k] * ((enclosure.low[k] + enclosure.high[k]) / 2)
                generators[k] = slopes[k] * ((enclosure.high[k] - enclosure.low[k]) / 2)
            generators[count] = centres.loading[i] * (terminals.exponent[i] * remainder[n + centres.bus[i]])
            generators[count + 1] = centres.transfer[i] * remainder[rows + terminals.branch[i]]
            generators[count + 2] = centres.transfer[i] * 1j * remainder[rows + branches + terminals.branch[i]]
            bound[i] = min(bound[i], abs(farthest_corner(center, generators)) + beyond[i])
            highest, nearest = max(highest, bound[i]), max(nearest, bound[i] - terminals.limit[i])
        if np.isnan(bound[i]) or bound[i] > bounds[terminals.check[i]]:
            bounds[terminals.check[i]] = bound[i]


def loading_slopes(enclosure: LinearEnclosure, terminals: Terminals, check: int, coordinates: int) -> Floats:
    """Return the derivatives of the highest of a check's loadings, at the corner of the box where that is."""
    centres, buses = centres_of(enclosure, terminals), bus_count(enclosure.equations)
    best, highest = np.zeros(coordinates), 0.0
    for i in np.flatnonzero(terminals.check == check).tolist():
        slopes = terminal_slopes(enclosure.slopes, buses, centres, terminals.exponent[i], i)[:coordinates]
        if abs(corner := farthest_corner(centres.loading[i], slopes)) > highest:
            best, highest = (slopes * corner.conjugate()).real / abs(corner), abs(corner)
    return best
