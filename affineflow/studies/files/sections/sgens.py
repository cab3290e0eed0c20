"""The section [sgens], as inputs or as farms on the net."""

import warnings
from typing import Any

from affineflow.arithmetic import AffineForm
from affineflow.errors import InputError, ScopeWarning, suggestion
from affineflow.grid import attach_model, uncertain_sgens
from affineflow.grid.adapter import Cell
from affineflow.grid.fleet.models import REACTIVE_SETTINGS
from affineflow.grid.fleet.sgens import chosen_sgens, first_few, rated_by_output
from affineflow.grid.loads import groups_of
from affineflow.grid.plants.farms import IRRADIANCE, SPEED
from affineflow.grid.run.inputs import symbols_of
from affineflow.studies.files.context import Context
from affineflow.studies.files.schema import HOMES, Sgens
from affineflow.studies.files.sections.farms import REACTIVE, plant_of
from affineflow.wording import counted

KEY = "sgens"
_FOR_BOTH, _FOR_A_SHARE = {"type", "only", "by", "name"}, {"share", "of"}

# By key: the name of a farm or an area that has no forecast, and the kind of forecast that it takes.
Unforecast = dict[str, tuple[str, str]]


def make_uncertain(written: Any, context: Context) -> tuple[dict[Cell, AffineForm], Unforecast]:
    """Take one section, or several in double brackets, of which a later one overrules an earlier one."""
    listed = context.mistakes.repeated(KEY, written)
    read = {key: context.mistakes.section(key, Sgens, content, HOMES) for key, content in listed.items()}
    sections = {key: section for key, section in read.items() if section and _is_consistent(key, section, context)}
    inputs: dict[Cell, AffineForm] = {}
    unforecast: Unforecast = {}
    if context.net is None:
        return inputs, unforecast
    chosen = {key: _chosen(key, section, context) for key, section in sections.items()}
    owner = {sgen: key for key, sgens in chosen.items() for sgen in sgens}
    users: dict[str, str] = {}  # for each symbol, the first section that has it
    for number, (key, section) in enumerate(sections.items(), 1):
        if not (own := [sgen for sgen in chosen[key] if owner[sgen] == key]):
            if chosen[key]:
                context.mistakes.add(key, "Later sections overrule it for every sgen. Put the general one first.")
            continue
        name = section.given().get("name") or " and ".join(section.type or ()) or f"sgens {number}"
        with context.mistakes.under(key), warnings.catch_warnings(record=True) as caught:
            warnings.simplefilter("always", ScopeWarning)
            if section.given("model"):
                unforecast |= _attach(key, section, own, name, context)
            else:
                is_named = len(listed) > 1 or section.given("name", "type")
                inputs |= (forms := _inputs(section, own, name if is_named else "", context))
                for symbol in symbols_of(forms.values()):
                    first = users.setdefault(symbol, key)
                    # Two errors on one symbol would leave out the points at which they differ.
                    if first != key and not sections[first].by == section.by == "type":
                        raise InputError(f"{first} has the group {symbol!r} too. Give one of the two another name")
            context.notes += [str(warning.message) for warning in caught if warning.category is ScopeWarning]
    return inputs, unforecast


def _is_consistent(key: str, section: Sgens, context: Context) -> bool:
    given = section.given().keys()
    if ("share" in given) == ("model" in given):
        context.mistakes.add(f"{key}.share", "Give either 'share', such as 0.15 for ±15 %, or a 'model' for all units.")
        return False
    if "share" in given:
        wrong = dict.fromkeys(given - _FOR_BOTH - _FOR_A_SHARE, "It has no effect without a model. Leave it out.")
    else:
        wrong = dict.fromkeys(given & _FOR_A_SHARE, "It has no effect with a model. Leave it out.")
        for name in given & set(REACTIVE) - set(REACTIVE_SETTINGS):
            wrong[name] = f"It cannot serve units of every size. Give one of {', '.join(REACTIVE_SETTINGS)}."
    for name, message in sorted(wrong.items()):
        context.mistakes.add(f"{key}.{name}", message)
    return not wrong


def _chosen(key: str, section: Sgens, context: Context) -> list[int]:
    """Return the sgens that the section names. If there are none, that is noted as a mistake."""
    with context.mistakes.under(f"{key}.only"):
        sgens = chosen_sgens(
            context.net, context.indices(f"{key}.only", "sgen", section.only) if section.only else None
        )
        if not (sgens or section.only):
            context.mistakes.add(key, "The network has no sgen, other than farms.")
        if not (sgens and section.type):
            return sgens
        types = context.net.sgen.loc[sgens, "type"].dropna().astype(str)
        known = sorted(set(types))
        for name in sorted(set(section.type) - set(known)):
            hint = suggestion(name, known) or f" The types are {known}."
            context.mistakes.add(
                f"{key}.type", f"No sgen{' of these' * bool(section.only)} has the type {name!r}.{hint}"
            )
        return [int(sgen) for sgen in types.index[types.isin(section.type)]]
    return []


def _inputs(section: Sgens, sgens: list[int], name: str, context: Context) -> dict[Cell, AffineForm]:
    """The name keeps a section's groups apart from another's, such as the wind and the PV of one zone."""
    by: Any = section.by or "sgen"
    if name and by not in ("sgen", "type"):
        groups = groups_of(context.net, "sgen", by, sgens)
        by = {sgen: name if by == "all" else f"{name} in {group}" for sgen, group in groups.items()}
    if not section.share:
        return {}
    inputs = uncertain_sgens(context.net, section.share, by=by, of=section.of, sgens=sgens)
    if capped := rated_by_output(context.net, sgens):
        context.notes.append(
            f"Without an sn_mva or a max_p_mw, the network's p_mw is the rating of {counted(len(capped), 'sgen')}, "
            f"and no error goes above it: {first_few(capped)}."
        )
    return inputs


def _attach(key: str, section: Sgens, sgens: list[int], name: str, context: Context) -> Unforecast:
    if name in context.areas or name in context.farms:
        context.mistakes.add(f"{key}.name", f"The name {name!r} is taken. Give this section its own.")
        return {}
    if (plant := plant_of(key, section, context)) is None:
        return {}
    if wrong := [kind for kind in section.given(SPEED, IRRADIANCE) if kind != plant.FORECAST]:
        context.mistakes.add(f"{key}.{wrong[0]}", f"This model takes {plant.FORECAST}.")
    forecast = section.given().get(plant.FORECAST)
    settings = section.given("by", "weather_share", "direction_degree", *REACTIVE_SETTINGS)
    areas = attach_model(context.net, sgens, plant, forecast or 0.0, name=name, at=section.time, **settings)
    for area in areas.keys() & context.areas:
        context.mistakes.add(
            f"{key}.name", f"An earlier section has the area {area!r} too. Give this one its own name."
        )
    context.areas += areas
    context.farms += [farm for farms in areas.values() for farm in farms]
    if forecast is not None or wrong:
        return {}
    return {f"{key}.{plant.FORECAST}" + f" ({area})" * (len(areas) > 1): (area, plant.FORECAST) for area in areas}
