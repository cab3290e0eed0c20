"""The farms of a study file."""

import dataclasses
from typing import Any

from affineflow.errors import InputError, suggestion
from affineflow.grid import attach_wind_farm, create_plant
from affineflow.grid.plants.farms import IRRADIANCE, POWER, SPEED
from affineflow.plants import Plant, WindFarm, fujian_farm, load_plant
from affineflow.studies.files.context import Context
from affineflow.studies.files.schema import Design, Farm

REACTIVE = ("power_factor", "q_mvar", "cos_phi_of_p", "q_of_u", "vm_pu", "min_q_mvar", "max_q_mvar")
_ERRORS = ("forecast_error_m_s", "terrain_m_s", "wake_m_s")
_CURVE = ("speeds_m_s", "turbine_kw", "turbines", "cut_in_m_s", "rated_speed_m_s", "cut_out_m_s", "exponent")
# For each model, the keys that it needs and the further ones that it takes.
_MODELS: dict[str, tuple[tuple[str, ...], tuple[str, ...]]] = {
    "fujian": ((), _ERRORS),
    "table": (("speeds_m_s", "turbine_kw", _ERRORS[0]), ("turbines", "cut_in_m_s", "cut_out_m_s", *_ERRORS)),
    "rated": (("rated_mw", "cut_in_m_s", "rated_speed_m_s", "cut_out_m_s", _ERRORS[0]), ("exponent", *_ERRORS)),
}


def plant_of(key: str, design: Design, context: Context) -> Plant | None:
    """Return the farm's model at its size, or None after noting what is wrong with it."""
    needed, optional = _MODELS.get(design.model, ((), ()))
    lacking = [name for name in needed if name not in design.model_fields_set]
    for name in lacking:
        meaning = Design.model_fields[name].description
        context.mistakes.add(f"{key}.{name}", f'Missing: model = "{design.model}" needs {meaning or "it"}.')
    is_file = design.model.lower().endswith(".json") or "/" in design.model
    if not is_file and design.model not in _MODELS:
        hint = suggestion(design.model.lower(), _MODELS)
        context.mistakes.add(f"{key}.model", f'Expected "fujian", "table", "rated" or a .json file of a model.{hint}')
        return None
    for name in design.given(*_ERRORS, *_CURVE).keys() - {*needed, *optional}:
        takers = " or ".join(f'"{model}"' for model, keys in _MODELS.items() if name in sum(keys, ()))
        context.mistakes.add(f"{key}.{name}", f"This model has its own. Leave it out, or use the model {takers}.")
    if not lacking:
        with context.mistakes.under(f"{key}.model" if is_file else key):
            plant = _built(design, design.given("name", *needed, *optional) | {"name": design.name}, context)
            return plant if design.rated_mw in (None, plant.rated_mw) else plant.scaled(design.rated_mw or 0.0)
    return None


def _built(design: Design, fields: dict[str, Any], context: Context) -> Plant:
    match design.model:
        case "fujian":
            return dataclasses.replace(fujian_farm(), **fields)
        case "table":
            return WindFarm.from_table(**fields)
        case "rated":
            return WindFarm.from_rated(**fields)
    plant = load_plant(context.file(design.model))
    return plant if plant.name == design.name else plant.renamed(design.name)


def place(key: str, farm: Farm, context: Context, name_is_taken: bool) -> str | None:
    """Put the farm on the net. If it has no forecast, it gets zero, and the key that it lacks is returned."""
    mistakes, plant = context.mistakes, plant_of(key, farm, context)
    if (farm.bus is None) == (farm.sgen is None):
        mistakes.add(f"{key}.bus", "Give either 'bus', for a new sgen there, or 'sgen', to use one of the network's.")
    if len(group := farm.given("weather_group", "weather_share")) == 1:
        other = "weather_share" if "weather_group" in group else "weather_group"
        example = 'weather_group = "coast" and weather_share = 0.6'
        mistakes.add(f"{key}.{other}", f"Missing: a group goes with the share of the error that it has, as {example}.")
    if plant is None:
        return None
    forecast = getattr(farm, plant.FORECAST)
    if wrong := [name for name in farm.given(SPEED, IRRADIANCE, POWER) if name != plant.FORECAST]:
        mistakes.add(f"{key}.{wrong[0]}", f"This model takes {plant.FORECAST}.")
    with mistakes.under(key):
        if len(group) == 2:
            plant = plant.in_weather_group(*group.values())
        if not name_is_taken:
            _put(farm, plant, forecast or 0.0, context)
    return plant.FORECAST if forecast is None and not wrong else None


def _put(farm: Farm, plant: Plant, forecast: float, context: Context) -> None:
    element, where = ("sgen", farm.sgen) if farm.bus is None else ("bus", farm.bus)
    if context.net is None or where is None:
        return
    try:
        index = context.index(element, where)
    except InputError:
        return  # Noted already, under its own key.
    settings: dict[str, Any] = farm.given("direction_degree", "further_forecasts", *REACTIVE) | {"at": farm.time}
    (create_plant if element == "bus" else attach_wind_farm)(context.net, index, plant, forecast, **settings)
