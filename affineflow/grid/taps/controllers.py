"""Putting pandapower's tap controllers on a net, from a few settings or from SimBench's own."""

import warnings
from collections.abc import Hashable, Iterable
from typing import Any, NamedTuple

import numpy as np
import pandas as pd
from pandapower.control import DiscreteTapControl

from affineflow import validation
from affineflow.errors import InputError, ScopeWarning
from affineflow.grid.adapter import Net, check_net, column_or

SIDES_OF = {"trafo": ("hv", "lv"), "trafo3w": ("hv", "mv", "lv")}
# A band around a setpoint is one step wide, and this much more on each side, as in pandapower.
TOLERANCE_PU = 1e-3
PLAUSIBLE_PU = 0.5, 1.5


class _Setting(NamedTuple):
    trafo: int
    side: str
    band_pu: tuple[float, float]


def _has_tap_changer(table: pd.DataFrame) -> "pd.Series[bool]":
    has_range = column_or(table, "tap_min", np.nan) < column_or(table, "tap_max", np.nan)
    has_steps = (column_or(table, "tap_step_percent", 0.0) != 0) | (column_or(table, "tap_dependency_table", 0.0) != 0)
    shifts_only = table["tap_changer_type"].isin(["Ideal"]) if "tap_changer_type" in table else False
    has_side = table["tap_side"].isin(SIDES_OF["trafo3w"])
    return pd.Series(has_side & has_range & has_steps & ~np.asarray(shifts_only), dtype=bool)


def _chosen(table: pd.DataFrame, element: str, trafos: Iterable[int] | int | None) -> list[int]:
    try:
        can_step, is_on_load = _has_tap_changer(table), column_or(table, "autoTap", 1.0) != 0
    except (TypeError, ValueError) as error:
        raise InputError(f"The tap data of the {element} table must be numbers: {error}") from error
    if trafos is None:
        # SimBench marks its on-load tap changers. The others can be moved only with the transformer switched off.
        if can_step.any() and not (can_step & is_on_load).any():
            raise InputError(
                f"{element} {table.index[can_step][:10].tolist()} has autoTap = 0, so its tap does not move under "
                "load. To control it all the same, name it in trafos"
            )
        return [int(index) for index in table.index[can_step & is_on_load]]
    chosen = validation.listed(trafos, "trafos")
    if unknown := [index for index in chosen if not isinstance(index, Hashable) or index not in table.index]:
        raise InputError(f"The net has no {element} {unknown}")
    if fixed := [index for index in chosen if not can_step[index]]:
        raise InputError(
            f"{element} {fixed} cannot control a voltage. That takes a tap_side, a tap_step_percent, and a tap_min "
            "below its tap_max"
        )
    return list(dict.fromkeys(chosen))


def _given_band(vm_set_pu: float | None, lower_pu: float | None, upper_pu: float | None) -> tuple[float, float] | None:
    if lower_pu is None and upper_pu is None:
        return None
    if vm_set_pu is not None or lower_pu is None or upper_pu is None:
        raise InputError("Give either vm_set_pu, or both vm_lower_pu and vm_upper_pu")
    lower_pu = validation.number(lower_pu, "vm_lower_pu", *PLAUSIBLE_PU)
    upper_pu = validation.number(upper_pu, "vm_upper_pu", *PLAUSIBLE_PU)
    if lower_pu >= upper_pu:
        raise InputError(f"vm_lower_pu must be below vm_upper_pu, and is {lower_pu:g} against {upper_pu:g}")
    return lower_pu, upper_pu


def _band_around(set_pu: Any, row: "pd.Series[Any]", name: str) -> tuple[float, float]:
    set_pu = validation.number(set_pu, f"The setpoint of {name} in pu", *PLAUSIBLE_PU)
    if pd.isna(row["tap_step_percent"]) or row["tap_step_percent"] == 0:
        raise InputError(f"{name} has no tap_step_percent to make a band from: give vm_lower_pu and vm_upper_pu")
    half_pu = abs(row["tap_step_percent"]) / 200 + TOLERANCE_PU
    return set_pu - half_pu, set_pu + half_pu


def _controllers_of(net: Net, element: str, indices: list[int]) -> list[int]:
    """Return the controllers in service that act on these transformers."""
    found = []
    for number, controller in net.controller["object"][net.controller["in_service"].astype(bool)].items():
        acts_on = set(np.atleast_1d(getattr(controller, "element_index", [])).tolist())
        if getattr(controller, "element", None) == element and hasattr(controller, "tap_pos") and acts_on & {*indices}:
            if others := sorted(acts_on - {*indices}):
                raise InputError(f"Controller {number} also acts on {element} {others}: name these as well")
            found.append(number)
    return found


def create_tap_control(
    net: Net,
    trafos: Iterable[int] | int | None = None,
    *,
    vm_set_pu: float | None = None,
    vm_lower_pu: float | None = None,
    vm_upper_pu: float | None = None,
    side: str | None = None,
    element: str = "trafo",
) -> list[int]:
    """Give transformers a `DiscreteTapControl` each, which acts under `run_control=True`. Return those transformers.

    What is not given comes from SimBench's columns `autoTapSetp` and `autoTapSide`. An earlier tap controller of such a
    transformer is taken out of service. A missing `tap_changer_type` becomes "Ratio", since pandapower ignores the
    position of a tap changer without one, and a missing `tap_pos` becomes the neutral one.

    Args:
        net: A pandapower net, which is changed.
        trafos: Their indices. None takes all that have a tap changer, unless their `autoTap` is 0.
        vm_set_pu: The voltage to hold, in pu, within half a step and 0.001 pu.
        vm_lower_pu: Instead of a setpoint, the voltage below which the tap steps, in pu.
        vm_upper_pu: The voltage above which it steps, in pu.
        side: The side whose voltage is held: "lv" (the default), "mv" or "hv".
        element: "trafo" or "trafo3w".
    """
    check_net(net)
    validation.choice(element, "element", SIDES_OF)
    table, band_pu = net[element], _given_band(vm_set_pu, vm_lower_pu, vm_upper_pu)
    settings, unset = [], []
    for index in _chosen(table, element, trafos):
        row, name = table.loc[index], f"{element} {index}"
        own_side = row.get("autoTapSide")
        held = side or (own_side.lower() if isinstance(own_side, str) else "lv")
        validation.choice(held, f"The controlled side of {name}", SIDES_OF[element])
        if pd.isna(row["tap_neutral"]):
            raise InputError(f"{name} has no tap_neutral")
        set_pu = row.get("autoTapSetp") if vm_set_pu is None else vm_set_pu
        if band_pu is None and pd.isna(set_pu):
            unset.append(index)
        else:
            settings.append(_Setting(index, held, band_pu or _band_around(set_pu, row, name)))
    if unset and (trafos is not None or not settings):
        raise InputError(f"{element} {unset[:10]} has no setpoint: give vm_set_pu, such as 1.02")
    if not settings:
        raise InputError(f"No {element} has a tap changer that can control a voltage")
    controlled = [setting.trafo for setting in settings]
    replaced = _controllers_of(net, element, controlled)
    if unset:
        message = f"The taps of {element} {unset} stay where they are: they have no setpoint. Give vm_set_pu."
        warnings.warn(message, ScopeWarning, stacklevel=2)

    net.controller.loc[replaced, "in_service"] = False
    is_controlled = table.index.isin(controlled)
    kinds = table["tap_changer_type"].astype(object) if "tap_changer_type" in table else pd.Series(None, table.index)
    table["tap_changer_type"] = kinds.astype(object).mask(is_controlled & kinds.isna(), "Ratio")
    table["tap_pos"] = table["tap_pos"].mask(is_controlled & table["tap_pos"].isna(), table["tap_neutral"])
    for index, held, (lower_pu, upper_pu) in settings:
        DiscreteTapControl(net, int(index), lower_pu, upper_pu, side=held, element=element)
    return controlled
