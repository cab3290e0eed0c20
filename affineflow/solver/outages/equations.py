"""The power flow as the screen writes it, in which an outage or a reactive limit changes only a few entries.

The unknowns x are each bus's θ, each bus's ρ = log |V|, and one *output* for each *control*. The rows are each bus's
P and Q balance, and one for each control:

    Σ S(branch ends) + Σ demand[p] |V|^p - Σ weight * output = 0,        x[fixed] + demand[0] = 0.

A unit's control has its Q as the output. It fixes its bus's ρ while it is free, and that output once it is limited.
A slack's control fixes an angle, and has its P as the output. Distributed slacks share one.
"""

from typing import NamedTuple

import numpy as np

from affineflow.arrays import Complexes, Floats, Indices, Mask
from affineflow.solver.linalg.kernels import kernel

# A branch's four `parts`: at each end, S = own + transfer.
OWN_FROM, TRANSFER_FROM, TRANSFER_TO, OWN_TO = range(4)


class Equations(NamedTuple):
    """The equations with every input at its centre. Rows that are not live belong to buses without a slack."""

    from_bus: Indices
    to_bus: Indices
    admittance: Complexes
    kept: Floats  # the share of each branch that is in service
    demand: Floats  # power of |V| × row
    output_rows: Indices
    output_unknowns: Indices
    output_weights: Floats
    fixed: Indices
    is_live: Mask


@kernel
def bus_count(equations: Equations) -> int:
    return (len(equations.is_live) - len(equations.fixed)) // 2


@kernel
def evaluate(equations: Equations, x: Floats, mismatch: Floats, parts: Complexes, by_rho: Floats) -> None:
    """Fill in each row's mismatch, the parts of each whole branch, and the derivative of each row's demand by ρ."""
    n, demand = bus_count(equations), equations.demand
    voltage = np.empty(n, np.complex128)
    for bus in range(n):
        vm = np.exp(x[n + bus])
        voltage[bus] = complex(vm * np.cos(x[bus]), vm * np.sin(x[bus]))
        for row in (bus, n + bus):
            mismatch[row] = demand[0, row] + vm * (demand[1, row] + vm * demand[2, row])
            by_rho[row] = vm * (demand[1, row] + 2 * vm * demand[2, row])
    for branch in range(len(parts)):
        f, t = equations.from_bus[branch], equations.to_bus[branch]
        v_from, v_to, kept = voltage[f], voltage[t], equations.kept[branch]
        product = v_from * v_to.conjugate()
        parts[branch, OWN_FROM] = equations.admittance[branch, 0].conjugate() * (v_from.real**2 + v_from.imag**2)
        parts[branch, TRANSFER_FROM] = equations.admittance[branch, 1].conjugate() * product
        parts[branch, TRANSFER_TO] = (equations.admittance[branch, 2] * product).conjugate()
        parts[branch, OWN_TO] = equations.admittance[branch, 3].conjugate() * (v_to.real**2 + v_to.imag**2)
        s_from = parts[branch, OWN_FROM] + parts[branch, TRANSFER_FROM]
        s_to = parts[branch, OWN_TO] + parts[branch, TRANSFER_TO]
        mismatch[f] += kept * s_from.real
        mismatch[t] += kept * s_to.real
        mismatch[n + f] += kept * s_from.imag
        mismatch[n + t] += kept * s_to.imag
    for i in range(len(equations.output_rows)):
        mismatch[equations.output_rows[i]] -= equations.output_weights[i] * x[equations.output_unknowns[i]]
    for control in range(len(equations.fixed)):
        mismatch[2 * n + control] = x[equations.fixed[control]] + demand[0, 2 * n + control]
    for row in range(len(mismatch)):
        if not equations.is_live[row]:
            mismatch[row] = 0.0


class Point(NamedTuple):
    """Values of the unknowns, and what `evaluate` gives there."""

    x: Floats
    mismatch: Floats
    parts: Complexes
    by_rho: Floats


def point_at(equations: Equations, x: Floats) -> Point:
    point = Point(x.copy(), np.empty(len(x)), np.empty(equations.admittance.shape, complex), np.zeros(len(x)))
    evaluate(equations, *point)
    return point


@kernel
def slope_mismatch(equations: Equations, point: Point, slopes: Floats, demand_slopes: Floats) -> Floats:
    """Return the rows' derivatives by the coordinates, if the unknowns and the demands have these."""
    n, parts, count = bus_count(equations), point.parts, slopes.shape[1]
    rows = np.empty(slopes.shape)
    for row in range(2 * n):
        rho, by_rho = row if row >= n else n + row, point.by_rho[row]
        for k in range(count):
            rows[row, k] = demand_slopes[row, k] + by_rho * slopes[rho, k]
    for control in range(len(equations.fixed)):
        for k in range(count):
            rows[2 * n + control, k] = demand_slopes[2 * n + control, k] + slopes[equations.fixed[control], k]
    for i in range(len(equations.output_rows)):
        row, unknown, weight = equations.output_rows[i], equations.output_unknowns[i], equations.output_weights[i]
        for k in range(count):
            rows[row, k] -= weight * slopes[unknown, k]
    for branch in range(len(parts)):
        f, t, kept = equations.from_bus[branch], equations.to_bus[branch], equations.kept[branch]
        at_from, at_to = kept * parts[branch, TRANSFER_FROM], kept * parts[branch, TRANSFER_TO]
        twice_from = 2 * (kept * parts[branch, OWN_FROM] + at_from)
        twice_to = 2 * (kept * parts[branch, OWN_TO] + at_to)
        for k in range(count):
            # dS = 2 S dρ + transfer * (Δρ - jΔθ), with the differences towards the other end.
            rho_from, rho_to = slopes[n + f, k], slopes[n + t, k]
            a, b = rho_to - rho_from, slopes[t, k] - slopes[f, k]
            rows[f, k] += twice_from.real * rho_from + at_from.real * a + at_from.imag * b
            rows[n + f, k] += twice_from.imag * rho_from + at_from.imag * a - at_from.real * b
            rows[t, k] += twice_to.real * rho_to - at_to.real * a - at_to.imag * b
            rows[n + t, k] += twice_to.imag * rho_to - at_to.imag * a + at_to.real * b
    for row in range(len(rows)):
        if not equations.is_live[row]:
            for k in range(count):
                rows[row, k] = 0.0
    return rows


@kernel
def _root(parent: Indices, bus: int) -> int:
    while parent[bus] != bus:
        parent[bus] = parent[parent[bus]]
        bus = parent[bus]
    return bus


@kernel
def islands(from_bus: Indices, to_bus: Indices, kept: Floats, buses: int) -> Indices:
    """Return, for each bus, one bus that stands for its island."""
    parent = np.arange(buses)
    for branch in range(len(kept)):
        if kept[branch] > 0:
            parent[_root(parent, from_bus[branch])] = _root(parent, to_bus[branch])
    for bus in range(buses):
        parent[bus] = _root(parent, bus)
    return parent
