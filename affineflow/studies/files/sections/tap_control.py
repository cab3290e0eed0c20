"""The section [tap_control], as controllers on the net."""

import warnings
from typing import Any

from affineflow.errors import ScopeWarning
from affineflow.grid import create_tap_control
from affineflow.studies.files.context import Context
from affineflow.studies.files.schema import HOMES, TapControlSection

KEY = "tap_control"


def control_taps(written: Any, options: dict[str, Any], context: Context) -> None:
    """Take one section, or several in double brackets, of which a later one overrules an earlier one."""
    if options.setdefault("run_control", True) is False:
        context.mistakes.add("power_flow.run_control", f"It switches [{KEY}] off. Leave one of the two out.")
    has_own = context.net is not None and context.net.controller["in_service"].any()
    for key, content in context.mistakes.repeated(KEY, written).items():
        section = context.mistakes.section(key, TapControlSection, content, HOMES)
        # An empty section lets the net's own controllers act.
        if section and context.net is not None and (section.given() or not has_own):
            _control(key, section, context)


def _control(key: str, section: TapControlSection, context: Context) -> None:
    settings = section.given()
    if section.trafos:
        settings["trafos"] = context.indices(f"{key}.trafos", section.element, section.trafos)
        if not settings["trafos"]:
            return
    with context.mistakes.under(key), warnings.catch_warnings(record=True) as caught:
        warnings.simplefilter("always", ScopeWarning)
        create_tap_control(context.net, **settings)
        context.notes += [str(warning.message) for warning in caught if warning.category is ScopeWarning]
