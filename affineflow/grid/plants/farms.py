"""Putting wind farms and PV stations on a net, and giving them forecasts."""

from collections.abc import Mapping, Sequence
from dataclasses import replace
from typing import Any

import pandapower as pp
import pandas as pd

from affineflow import validation
from affineflow.errors import InputError, suggestion
from affineflow.grid.adapter import Net, check_net
from affineflow.grid.plants.placement import Placement, by_column, checked_further, farm_at, placements, sgen_of
from affineflow.grid.plants.reactive import Reactive
from affineflow.plants import Plant

Curve = Sequence[tuple[float, float]]
PerFarm = float | Mapping[str, float]
Further = Mapping[str, PerFarm]

SPEED, IRRADIANCE, POWER = "forecast_speed_m_s", "forecast_irradiance_w_m2", "forecast_p_mw"


def _placed(
    net: Net,
    bus: Any,
    farm: Plant,
    operation: tuple[float, float | None, object, Further | None],
    reactive: Reactive,
    sgen: int = -1,
) -> Placement:
    """Check everything, so that the net is changed whole or not at all."""
    if not isinstance(farm, Plant):
        raise InputError(f"Expected a wind farm or a PV station, not a {type(farm).__name__}")
    if isinstance(bus, bool) or not pd.api.types.is_integer(bus) or bus not in net.bus.index:
        raise InputError(f"Farm {farm.name!r}: the net has no bus {bus!r}")
    if not net.bus.at[bus, "in_service"]:
        raise InputError(f"Farm {farm.name!r}: bus {bus} is out of service")
    if (other := sgen_of(net, farm.name)) not in (None, sgen):
        raise InputError(f"The name {farm.name!r} is taken by the farm at sgen {other}: use farm.renamed(name)")
    forecast, direction_degree, at, further = operation
    placement = Placement(sgen, farm, forecast, direction_degree, at, reactive)
    placement.p_mw  # noqa: B018 (raises for a bad forecast)
    return replace(placement, further=_further_by_farm(further, {farm.name: placement}, [farm.name]).get(farm.name, {}))


def _reactive(q_mvar: float | None, vm_pu: float | None, *ways: Any) -> Reactive:
    reactive = Reactive(*ways)
    given = [*reactive.to_dict(), *(["q_mvar"] * (q_mvar is not None)), *(["vm_pu"] * (vm_pu is not None))]
    if len(given) > 1:
        raise InputError(f"A farm sets its reactive power in one way, not by {' and '.join(given)}")
    if q_mvar is not None:
        validation.number(q_mvar, "q_mvar", -float("inf"))
    if vm_pu is not None:
        validation.number(vm_pu, "vm_pu", 0.5, 1.5)
    return reactive


def _control_name(farm: str) -> str:
    return f"{farm} voltage control"


def voltage_gens(net: Net, farm: str) -> list[int]:
    """Return the gens through which a farm holds its voltage."""
    return list(net.gen.index[net.gen["name"].isin([_control_name(farm)])].tolist())


def _settle(net: Net, placement: Placement, q_mvar: float | None, vm_pu: float | None, limits: dict[str, Any]) -> None:
    if old := farm_at(net, placement.sgen):
        net.gen.drop(voltage_gens(net, old), inplace=True)
    placement.store(net)
    if q_mvar is not None or vm_pu is not None:
        net.sgen.at[placement.sgen, "q_mvar"] = q_mvar or 0.0
    limits = {name: value for name, value in limits.items() if value is not None}
    if vm_pu is None:
        for name, value in limits.items():
            net.sgen.at[placement.sgen, name] = value
    else:
        row = net.sgen.loc[placement.sgen]
        name = _control_name(placement.plant.name)
        pp.create_gen(net, row["bus"], 0.0, vm_pu, name=name, in_service=bool(row["in_service"]), **limits)


def _q_limits(least: float | None, most: float | None) -> dict[str, Any]:
    limits = {"min_q_mvar": least, "max_q_mvar": most}
    return {name: None if x is None else validation.number(x, name, -float("inf")) for name, x in limits.items()}


def create_wind_farm(
    net: Net,
    bus: int,
    farm: Plant,
    forecast_speed_m_s: float,
    *,
    direction_degree: float | None = None,
    at: object = None,
    further_forecasts: Mapping[str, float] | None = None,
    power_factor: float | None = None,
    q_mvar: float | None = None,
    cos_phi_of_p: Curve | None = None,
    q_of_u: Curve | None = None,
    vm_pu: float | None = None,
    min_q_mvar: float | None = None,
    max_q_mvar: float | None = None,
    scaling: float = 1.0,
    in_service: bool = True,
    index: int | None = None,
) -> int:
    """Add an sgen at the farm's forecast output, store the farm with it, and return the sgen's index.

    Reactive power is zero, or set in one of the five ways below. Positive values feed it into the grid.

    Args:
        net: A pandapower net, which is changed.
        bus: The bus's index.
        farm: The farm's model.
        forecast_speed_m_s: The forecast wind speed, in m/s.
        direction_degree: The forecast wind direction, in degrees clockwise from north. None means any.
        at: The time that the forecast is for.
        further_forecasts: Values of the farm's `further_forecasts`, by column and in its unit. They sharpen only its
            distribution.
        power_factor: A constant cos φ, negative to absorb reactive power.
        q_mvar: A constant reactive power, in Mvar.
        cos_phi_of_p: Points (P / rated power, cos φ).
        q_of_u: Points (voltage in pu, Q / rated power). Plain `runpp` does not follow this curve.
        vm_pu: A voltage in pu that the farm holds, through a gen with no active power that is added at its bus.
        min_q_mvar: The lower reactive limit in Mvar, which applies under `enforce_q_lims=True`.
        max_q_mvar: The upper one.
        scaling: The sgen's factor on P and Q, such as 0.8 to curtail by a fifth.
        in_service: Whether the sgen is in service.
        index: The sgen's index. None takes the next free one.
    """
    check_net(net)
    reactive, limits = _reactive(q_mvar, vm_pu, power_factor, cos_phi_of_p, q_of_u), _q_limits(min_q_mvar, max_q_mvar)
    placement = _placed(net, bus, farm, (forecast_speed_m_s, direction_degree, at, further_forecasts), reactive)
    if index is not None and (not pd.api.types.is_integer(index) or index in net.sgen.index):
        raise InputError(f"Farm {farm.name!r}: index must be a whole number that no sgen has, not {index!r}")
    kind, scaling = "PV" if farm.FORECAST == IRRADIANCE else "WP", validation.number(scaling, "scaling")
    sgen = pp.create_sgen(net, bus, 0.0, name=farm.name, type=kind, scaling=scaling, in_service=in_service, index=index)
    _settle(net, replace(placement, sgen=int(sgen)), q_mvar, vm_pu, limits)
    return int(sgen)


def create_plant(net: Net, bus: int, plant: Plant, forecast: float, **settings: Any) -> int:
    """Add a plant of any kind, and return its sgen's index.

    Args:
        net: A pandapower net, which is changed.
        bus: The bus's index.
        plant: The plant's model.
        forecast: In the plant's own unit: m/s, W/m² or MW.
        **settings: Those of `create_wind_farm`.
    """
    for name in settings:
        validation.choice(name, "A setting", create_wind_farm.__kwdefaults__ or ())
    return create_wind_farm(net, bus, plant, forecast, **settings)


def attach_wind_farm(
    net: Net,
    sgen: int,
    farm: Plant,
    forecast_speed_m_s: float,
    *,
    direction_degree: float | None = None,
    at: object = None,
    further_forecasts: Mapping[str, float] | None = None,
    power_factor: float | None = None,
    q_mvar: float | None = None,
    cos_phi_of_p: Curve | None = None,
    q_of_u: Curve | None = None,
    vm_pu: float | None = None,
    min_q_mvar: float | None = None,
    max_q_mvar: float | None = None,
) -> int:
    """Put a farm on an existing sgen, in place of any that it has. Its q_mvar stays unless a setting replaces it.

    Args:
        net: A pandapower net, which is changed.
        sgen: The sgen's index, which is also returned.
        farm: The farm's model.
        forecast_speed_m_s: The forecast wind speed, in m/s.
        direction_degree: As in `create_wind_farm`, in degrees.
        at: The time that the forecast is for.
        further_forecasts: As in `create_wind_farm`.
        power_factor: As in `create_wind_farm`.
        q_mvar: As in `create_wind_farm`, in Mvar.
        cos_phi_of_p: As in `create_wind_farm`.
        q_of_u: As in `create_wind_farm`.
        vm_pu: As in `create_wind_farm`, in pu.
        min_q_mvar: As in `create_wind_farm`, in Mvar.
        max_q_mvar: As in `create_wind_farm`, in Mvar.
    """
    check_net(net)
    validation.row_of(net, "sgen", sgen)
    reactive, limits = _reactive(q_mvar, vm_pu, power_factor, cos_phi_of_p, q_of_u), _q_limits(min_q_mvar, max_q_mvar)
    operation = forecast_speed_m_s, direction_degree, at, further_forecasts
    _settle(net, _placed(net, net.sgen.at[sgen, "bus"], farm, operation, reactive, int(sgen)), q_mvar, vm_pu, limits)
    return int(sgen)


def per_farm(value: Any, farms: Mapping[str, Placement], candidates: list[str]) -> dict[str, Any]:
    """Return a value for each farm that a mapping names, or the one value for all candidates."""
    if not isinstance(value, Mapping | pd.Series):
        return {} if value is None else dict.fromkeys(candidates, value)
    for name in value.keys():  # noqa: SIM118 (a Series iterates over its values)
        if name not in farms:
            raise InputError(f"The net has no farm named {name!r}.{suggestion(name, farms)}")
    return {str(name): item for name, item in value.items()}


def weather_areas(farms: Mapping[str, Placement]) -> dict[str, list[str]]:
    """Return the farms of each weather group that can have one forecast: all of a kind, and that not in MW."""
    groups: dict[str, list[str]] = {}
    for name, farm in farms.items():
        if (group := farm.plant.weather_group) is not None and group not in farms:
            groups.setdefault(group, []).append(name)
    kinds = {group: {farms[name].plant.FORECAST for name in names} for group, names in groups.items()}
    return {group: names for group, names in groups.items() if kinds[group] in ({SPEED}, {IRRADIANCE})}


def _for_members(value: PerFarm | None, farms: Mapping[str, Placement]) -> PerFarm | None:
    """Give a weather group's value to those of its farms that have none of their own."""
    if not isinstance(value, Mapping | pd.Series) or all(name in farms for name, _ in value.items()):
        return value
    areas, given = weather_areas(farms), dict(value.items())
    shared = {name: given[area] for area in given if area in areas for name in areas[area]}
    return shared | {name: own for name, own in given.items() if name not in areas}


def _further_by_farm(
    further: Further | None, farms: Mapping[str, Placement], candidates: list[str]
) -> dict[str, dict[str, float]]:
    """Return each farm's further forecasts. One number is for all candidates that were fitted with its column."""
    if further is None:
        return {}
    usable = {name: getattr(farm.plant, "further_forecasts", ()) for name, farm in farms.items()}
    by_farm: dict[str, dict[str, float]] = {}
    for column, value in by_column(further).items():
        takers = [name for name in candidates if column in usable[name]]
        if not takers and pd.api.types.is_number(value):
            known = {name for columns in usable.values() for name in columns}
            raise InputError(f"No farm that gets a forecast was fitted with {column!r}.{suggestion(column, known)}")
        for name, own in per_farm(value, farms, takers).items():
            if column not in usable[name]:
                raise InputError(f"The farm {name!r} was not fitted with {column!r}.{suggestion(column, usable[name])}")
            by_farm.setdefault(name, {})[column] = own
    return {name: checked_further(farms[name].plant, values) for name, values in by_farm.items()}


def with_forecasts(
    farms: Mapping[str, Placement],
    given: Mapping[str, PerFarm | None],
    direction_degree: PerFarm | None,
    at: object,
    further_forecasts: Further | None = None,
) -> dict[str, Placement]:
    """Return the farms that get a new forecast. An old direction and old further forecasts go with the old forecast."""
    forecasts: dict[str, float] = {}
    for kind, value in given.items():
        fitting = [name for name, farm in farms.items() if kind == farm.plant.FORECAST]
        named = per_farm(_for_members(value, farms), farms, fitting)
        if not fitting and pd.api.types.is_number(value):
            raise InputError(f"The net has no farm that takes {kind}")
        for name in named.keys() - fitting:
            raise InputError(f"The farm {name!r} takes {farms[name].plant.FORECAST}, not {kind}")
        forecasts |= named
    wind = [name for name, farm in farms.items() if farm.plant.FORECAST == SPEED]
    candidates = [name for name in wind if name in forecasts or not forecasts]
    directions = per_farm(_for_members(direction_degree, farms), farms, candidates)
    further = _further_by_farm(further_forecasts, farms, list(forecasts or farms))
    changed = {}
    for name in forecasts | directions | further:
        old = farms[name]
        if name in forecasts:
            old = replace(old, forecast=forecasts[name], direction_degree=None, further={})
        changed[name] = replace(
            old,
            direction_degree=directions.get(name, old.direction_degree),
            at=old.at if at is None else at,
            further={**old.further, **further.get(name, {})},
        )
        changed[name].p_mw  # noqa: B018 (raises for a bad forecast)
    return changed


def set_forecast(
    net: Net,
    forecast_speed_m_s: PerFarm | None = None,
    *,
    direction_degree: PerFarm | None = None,
    forecast_irradiance_w_m2: PerFarm | None = None,
    forecast_p_mw: PerFarm | None = None,
    at: object = None,
    further_forecasts: Further | None = None,
) -> None:
    """Give farms a new forecast, and set their sgens to match. Each is one number for all of a kind, or by name.

    The name of a weather group stands for all of its farms.

    Args:
        net: A pandapower net, which is changed.
        forecast_speed_m_s: For wind farms, in m/s.
        direction_degree: For wind farms, in degrees clockwise from north. An old one goes with the old forecast.
        forecast_irradiance_w_m2: For PV stations, in W/m².
        forecast_p_mw: For plants whose forecast is their power, in MW.
        at: The time that the forecasts are for. None keeps each farm's own.
        further_forecasts: By column, values of the farms' `further_forecasts` in that column's unit. They sharpen only
            the distributions. Old ones go with the old forecast.
    """
    check_net(net)
    farms = placements(net, check_edits=False)
    given = {SPEED: forecast_speed_m_s, IRRADIANCE: forecast_irradiance_w_m2, POWER: forecast_p_mw}
    changed = with_forecasts(farms, given, direction_degree, at, further_forecasts)
    if not changed:
        raise InputError("No farm gets a forecast: give one for a kind of plant that the net has")
    for placement in changed.values():
        placement.store(net)


def wind_farms(net: Net) -> pd.DataFrame:
    """Return the net's wind farms and PV stations by name: sgen, bus, forecast, output in MW and the model itself.

    Args:
        net: A pandapower net.
    """
    check_net(net)
    columns = ["sgen", "bus", "rated_mw", "forecast", "direction_degree", "p_mw", "p_mw_min", "p_mw_max", "plant"]
    rows = {}
    for name, farm in placements(net, check_edits=False).items():
        place, forecast = (farm.sgen, net.sgen.at[farm.sgen, "bus"]), (farm.forecast, farm.direction_degree)
        rows[name] = [*place, farm.plant.rated_mw, *forecast, farm.p_mw, *farm.power.interval, farm.plant]
    return pd.DataFrame.from_dict(rows, orient="index", columns=columns).rename_axis("name")
