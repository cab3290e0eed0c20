"""MATPOWER's power flow as its manual states it, solved on the matrices alone, and small cases to try it on."""

from typing import NamedTuple

import numpy as np
from scipy.optimize import fsolve

BASE_MVA = 100.0


def bus(number, kind, pd=0, qd=0, *, bs=0, vm=1, va=0, kv=110):
    return [number, kind, pd, qd, 0, bs, 1, vm, va, kv, 1, 1.1, 0.9]


def gen(at, pg, vg, *, on=1, qg=0, q=(-99, 99)):
    return [at, pg, qg, q[1], q[0], vg, 100, on, 300, 0]


def branch(start, end, r=0.01, x=0.08, b=0.0, *, rates=(100, 0, 0), tap=0, shift=0, on=1):
    return [start, end, r, x, b, *rates, tap, shift, on, -360, 360]


def dcline(start, end, pf, *, vm=(1.01, 1.02), loss=(1, 0.03), q=(-50, 50), on=1):
    return [start, end, on, pf, 0, 0, 0, *vm, -80, 80, *q, *q, *loss]


def script(case):
    text = f"function mpc = made_up\nmpc.baseMVA = {BASE_MVA};\n"
    for field, rows in case.items():
        text += f"mpc.{field} = [\n" + "".join(" ".join(map(str, row)) + ";\n" for row in rows) + "];\n"
    return text


class Flow(NamedTuple):
    voltage: np.ndarray  # by bus, NaN where isolated
    larger_end_mva: np.ndarray  # by branch


def solve(case):
    kinds = {row[0]: row[1] for row in case["bus"]}
    position = {number: i for i, number in enumerate(kinds)}
    units = [(row[0], row[1] + 1j * row[2], row[5]) for row in case["gen"] if row[7] > 0]
    links = [row for row in case.get("dcline", []) if row[2]]
    units += [(row[0], -row[3], row[7]) for row in links]
    units += [(row[1], row[3] - row[15] - row[16] * row[3], row[8]) for row in links]
    kinds |= {number: max(kinds[number], 2) for row in links for number in row[:2]}

    power = np.array([-(row[2] + 1j * row[3]) for row in case["bus"]])
    vm, va = np.array([row[7] for row in case["bus"]], float), np.radians([row[8] for row in case["bus"]])
    kind = np.array([4 if kinds[number] == 4 else 1 for number in kinds])
    for number, output, setpoint in units:
        power[position[number]] += output
        if kinds[number] in (2, 3):
            kind[position[number]], vm[position[number]] = kinds[number], setpoint
    if 3 not in kind:
        kind[np.flatnonzero(kind == 2)[0]] = 3

    def flows(v):
        for start, end, r, x, b, _, _, _, tap, shift, on, *_ in case["branch"]:
            f, t = position[start], position[end]
            inner = v[f] / ((tap or 1) * np.exp(1j * np.radians(shift)))
            series, is_live = (inner - v[t]) / (r + 1j * x), on and kind[f] != 4 and kind[t] != 4
            ends = inner * np.conj(series + 0.5j * b * inner), v[t] * np.conj(-series + 0.5j * b * v[t])
            yield [f, t], BASE_MVA * is_live * np.array(ends)

    def voltage(unknowns):
        va[kind < 3], vm[kind == 1] = np.split(unknowns, [(kind < 3).sum()])
        return vm * np.exp(1j * va)

    def mismatch(unknowns):
        v = voltage(unknowns)
        left = power + 1j * np.array([row[5] for row in case["bus"]]) * abs(v) ** 2
        for ends, taken in flows(v):
            left[ends] -= taken
        return np.r_[left[kind < 3].real, left[kind == 1].imag]

    solution = fsolve(mismatch, np.r_[va[kind < 3], vm[kind == 1]], xtol=1e-12)
    assert abs(mismatch(solution)).max() < 1e-7
    v = voltage(solution)
    return Flow(np.where(kind == 4, np.nan, v), np.array([abs(taken).max() for _, taken in flows(v)]))
