"""pandapower's models of a line and of a transformer, in Taylor-model arithmetic and in per unit."""

from collections.abc import Mapping

import numpy as np

from affineflow.arrays import Indices
from affineflow.grid.adapter import NetworkModel, column_or
from affineflow.solver import ComplexModel, PiCircuit, raised
from affineflow.solver.taylor import TaylorModel

# By column, a row for each of some elements.
BranchData = Mapping[str, TaylorModel]


def line_circuit(model: NetworkModel, rows: Indices, data: BranchData) -> PiCircuit:
    """z = (r + jx) * length, with half of the charging and conductance at each end."""
    unit, length_km = model.unit_circuits("line"), data["length_km"]
    resistance, reactance = (data[column] * length_km for column in ("r_ohm_per_km", "x_ohm_per_km"))
    shunt = ComplexModel.of(length_km, unit.shunt[rows] / 2)
    return PiCircuit(ComplexModel(resistance * unit.resistance[rows], reactance * unit.reactance[rows]), shunt, shunt)


def trafo_circuit(model: NetworkModel, rows: Indices, data: BranchData) -> PiCircuit:
    """x = vk √(1 - (vkr / vk)²). A T, with the magnetising admittance y between z_hv and z_lv, is a π with

    z = z_hv + z_lv + z_hv z_lv y,    h_hv = y z_lv / z,    h_lv = y z_hv / z.
    """
    unit, vk, vkr = model.unit_circuits("trafo"), data["vk_percent"], data["vkr_percent"]
    magnitude = vk * np.sign(vk.center)
    cosine = vkr * raised(magnitude, -1, *magnitude.bounds()[:2])
    sine_squared = -(cosine * cosine) + 1.0
    r, x = (
        vkr * unit.resistance[rows],
        vk * raised(sine_squared, 0.5, *sine_squared.bounds()[:2]) * unit.reactance[rows],
    )
    magnetising = unit.shunt[rows]
    if model.options["trafo_model"] == "pi" or not magnetising.any():
        shunt = ComplexModel.of(TaylorModel.of(np.full(len(rows), 0.5)), magnetising)
        return PiCircuit(ComplexModel(r, x), shunt, shunt)
    r_hv, x_hv = (column_or(model.net.trafo, f"leakage_{x}_ratio_hv", 0.5)[rows] for x in ("resistance", "reactance"))
    z_hv, z_lv = ComplexModel(r * r_hv, x * x_hv), ComplexModel(r * (1 - r_hv), x * (1 - x_hv))
    impedance = ComplexModel(r, x) + z_hv * z_lv * magnetising
    per_impedance = impedance.reciprocal() * magnetising
    return PiCircuit(impedance, z_lv * per_impedance, z_hv * per_impedance)


CIRCUITS = {"line": line_circuit, "trafo": trafo_circuit}
