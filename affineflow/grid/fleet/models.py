"""One plant's model, standing for many existing units."""

import math
from collections.abc import Hashable, Iterable, Mapping
from typing import Any

from affineflow import validation
from affineflow.errors import InputError
from affineflow.grid.adapter import Net, check_net, with_own_tables
from affineflow.grid.fleet.sgens import chosen_sgens, q_per_p, ratings_mw
from affineflow.grid.loads import groups_of
from affineflow.grid.plants.farms import POWER, attach_wind_farm
from affineflow.plants import Plant
from affineflow.plants.distribution import Dependence
from affineflow.plants.predictive import PredictivePlant

# The settings of a farm that do not depend on its size.
REACTIVE_SETTINGS = ("power_factor", "cos_phi_of_p", "q_of_u")
SETTINGS = ("direction_degree", "at", "further_forecasts", *REACTIVE_SETTINGS)
# A copula needs a correlation below 1, and with this many degrees of freedom it is all but Gaussian.
MOST_CORRELATION, GAUSSIAN_FREEDOM = 0.999, 1000.0


def _in_area(model: Plant, area: str, weather_share: float) -> Plant:
    """Return the model in a weather group. Samples of a calibrated one know no groups, so they get a correlation."""
    model = model.in_weather_group(area, weather_share)
    if not isinstance(model, PredictivePlant) or model.calibration is None:
        return model
    loading = math.sqrt(min(weather_share, MOST_CORRELATION))
    return model._with_calibration(jointly_with=(), dependence=Dependence(area, area, (loading,), GAUSSIAN_FREEDOM))


def _own_reactive_power(net: Net, sgen: int) -> dict[str, Any]:
    ratio = q_per_p(float(net.sgen.at[sgen, "p_mw"]), float(net.sgen.at[sgen, "q_mvar"]))
    return {"power_factor": math.copysign(1 / math.hypot(1, ratio), ratio)} if ratio else {}


def attach_model(
    net: Net,
    sgens: Iterable[int],
    model: Plant,
    forecast: float,
    *,
    name: str | None = None,
    by: str | Mapping[int, Hashable] = "all",
    weather_share: float = 1.0,
    **settings: Any,
) -> dict[str, list[str]]:
    """Make each of these sgens a farm `<name> <index>`, with the model scaled to its rating.

    The units of one area share the error of their forecast, and each has its own other errors. An area's name gives
    all of its units a forecast, in `set_forecast` and as a column of a `series`.

    Args:
        net: A pandapower net, which is changed.
        sgens: The rows of the sgen table. Their ratings are as in `uncertain_sgens`.
        model: A wind farm or a PV station.
        forecast: In the model's own unit: m/s or W/m².
        name: What the farms and their areas are named after. None takes the model's name.
        by: The areas: "all" for one named `name`, a column of the sgen or bus table, or an area for each index.
        weather_share: The share of the forecast's error, from 0 to 1, that an area's units have in common.
        **settings: `direction_degree`, `at`, `further_forecasts`, and one of `power_factor`, `cos_phi_of_p` and
            `q_of_u`, as in `create_wind_farm`. Without one of those three, each unit keeps its power factor.

    Returns:
        The farms' names, by area.
    """
    check_net(net)
    if not isinstance(model, Plant):
        raise InputError(f"Expected a wind farm or a PV station, not a {type(model).__name__}")
    if model.FORECAST == POWER:
        raise InputError(f"{model.name!r} takes a forecast in MW, which cannot stand for units of other sizes")
    for setting in settings:
        validation.choice(setting, "A setting", SETTINGS)
    name = validation.label(model.name if name is None else name, "The name")
    if not (ratings := ratings_mw(net, chosen_sgens(net, sgens))):
        raise InputError(f"{name!r} stands for no sgen: none is given, or none has a rating")
    keeps_own = all(settings.get(setting) is None for setting in REACTIVE_SETTINGS)
    working, areas, in_area = with_own_tables(net, ["sgen"]), dict[str, list[str]](), {}
    for sgen, group in groups_of(net, "sgen", by, list(ratings)).items():
        area = name if isinstance(by, str) and by == "all" else f"{name} in {group.replace('@', ' at ')}"
        if area not in areas:
            areas[area], in_area[area] = [], _in_area(model, area, weather_share)
        unit = in_area[area].renamed(f"{name} {sgen}").scaled(ratings[sgen])
        attach_wind_farm(
            working, sgen, unit, forecast, **settings | (_own_reactive_power(net, sgen) if keeps_own else {})
        )
        areas[area].append(unit.name)
    net["sgen"] = working.sgen  # only now, so that the net is changed whole or not at all
    return areas
