"""What the outage of some elements does to a converted network and to its dispatch."""

from collections import Counter, defaultdict
from collections.abc import Sequence
from functools import cached_property
from typing import NamedTuple

import numpy as np

from affineflow.arrays import Complexes, Indices
from affineflow.grid.adapter import NetworkModel, Outage
from affineflow.grid.adapter.charging import CHARGING_OF, charging_shunts
from affineflow.grid.run.inputs import UncertainCells
from affineflow.grid.run.terminals import SIDES
from affineflow.solver import Change, NotProvenError


class Effect(NamedTuple):
    """The change of the network, and the rows of the units and of the sgens that are lost."""

    change: Change
    units: tuple[int, ...]
    sgens: tuple[int, ...]


def shunt_admittances(model: NetworkModel) -> Complexes:
    """Return each shunt's admittance in pu, and a last one of zero."""
    if len(model.net.shunt) == 0:
        return np.zeros(1, complex)
    p_mw, q_mvar, vm_pu = (model.solved("shunt", column) for column in ("p_mw", "q_mvar", "vm_pu"))
    live = model.is_live("shunt")
    return np.append(np.where(live, p_mw - 1j * q_mvar, 0) / np.where(live, vm_pu, 1) ** 2 / model.base_mva, 0)


class Effects:
    """Looks up each table of a model once, for all outages."""

    def __init__(self, model: NetworkModel) -> None:
        self._model = model
        self._rows: dict[str, dict[int, int]] = {}
        self._branches: dict[str, tuple[list[list[int]], list[float]]] = {}

    def _row(self, element: str, index: int) -> int:
        if element not in self._rows:
            self._rows[element] = {label: row for row, label in enumerate(self._model.net[element].index.tolist())}
        return self._rows[element][index]

    def _branches_of(self, element: str, row: int) -> tuple[list[int], float]:
        """Return an element's live branches, and its count of parallel circuits."""
        if element not in self._branches:
            table, windings = self._model.net[element], {winding for winding, _ in SIDES[element].values()}
            branches = np.stack([self._model.branches(element, winding)[0] for winding in windings], axis=1)
            circuits = table["parallel"].astype(float).tolist() if element in ("line", "trafo") else [1] * len(table)
            self._branches[element] = branches.tolist(), circuits
        branches_by_row, circuits = self._branches[element]
        return [branch for branch in branches_by_row[row] if branch >= 0], circuits[row]

    @cached_property
    def _charging(self) -> Indices:
        return np.stack([charging_shunts(self._model.net, side) for side in ("hv", "lv")], axis=1)

    @cached_property
    def _shunts(self) -> tuple[Indices, Complexes]:
        return self._model.nodes_of("shunt"), shunt_admittances(self._model)

    def of(self, elements: Sequence[Outage]) -> Effect:
        """Each mention takes one circuit. Raise NotProvenError for an outage that changes the slacks or the nodes."""
        model = self._model
        kept: dict[int, float] = {}
        lost: dict[str, list[int]] = {"gen": [], "sgen": [], "shunt": []}
        for (element, index), times in Counter(elements).items():
            row = self._row(element, index)
            if element in SIDES:
                branches, circuits = self._branches_of(element, row)
                left = max(int(circuits) - times, 0)  # as in `with_edits`
                kept |= dict.fromkeys(branches, left / circuits if left else 0.0)
                if element == "trafo" and left == 0:
                    lost["shunt"] += [shunt for shunt in self._charging[row].tolist() if shunt >= 0]
                elif element == "trafo" and (self._charging[row] >= 0).any():
                    raise NotProvenError("the charging of parallel transformers stays whole")
            elif element in lost and not (
                element == "shunt" and CHARGING_OF in model.net.shunt and row in self._charging
            ):
                lost[element].append(row)
            else:
                raise NotProvenError(f"the screen takes no {element} out")
        change = Change(np.array(list(kept), np.intp), np.array(list(kept.values())))
        if lost["shunt"]:
            (nodes, admittances), shunt = self._shunts, model.network.shunt.copy()
            np.subtract.at(shunt, nodes[lost["shunt"]], admittances[lost["shunt"]])
            change = change._replace(shunt=shunt)
        units = [unit for row in lost["gen"] if (unit := int(model.units.of["gen"][row])) >= 0]
        return Effect(self._without_units(change, units) if units else change, tuple(units), tuple(lost["sgen"]))

    def _without_units(self, change: Change, lost: list[int]) -> Change:
        units, network = self._model.units, self._model.network
        if units.is_slack_unit[lost].any():
            raise NotProvenError("the screen takes no slack out")
        runs = ~np.isin(np.arange(units.count), lost)
        if len(units.limited) == 0 and len(units.limited_among(runs)):
            raise NotProvenError("the model has not been checked for reactive limits")
        stays = runs.astype(float)
        change = change._replace(unheld=np.flatnonzero(units.per_bus @ stays == 0))
        if len(network.slack_buses) == 0:
            return change
        whole, slack_weight = units.per_bus @ units.weight, network.slack_weight.copy()
        slack_weight[units.controlled] *= units.per_bus @ (units.weight * stays) / np.where(whole != 0, whole, 1.0)
        return change._replace(slack_weight=slack_weight)


def constraining_elements(inputs: UncertainCells) -> set[Outage]:
    """Return the elements whose bounds may restrict another's input. Such bounds end when their element goes dead."""
    users: dict[str, set[Outage]] = defaultdict(set)
    for cell, form in inputs.forms.items():
        for symbol in form.coefficients:
            users[symbol].add(cell[:2])
    found = set()
    for cell, form in inputs.forms.items():
        radius, (low, high) = sum(map(abs, form.coefficients.values())), form.bounds or (-np.inf, np.inf)
        is_cut = form.center - radius < low or form.center + radius > high
        if is_cut and (inputs.ball or any(len(users[symbol]) > 1 for symbol in form.coefficients)):
            found.add(cell[:2])
    return found
