"""The section [loads], as inputs."""

from affineflow.arithmetic import AffineForm
from affineflow.grid import uncertain_loads
from affineflow.grid.adapter import Cell
from affineflow.studies.demands import scale_loads
from affineflow.studies.files.context import Context
from affineflow.studies.files.schema import Loads


def scaled_and_uncertain(loads: Loads, context: Context) -> dict[Cell, AffineForm]:
    """Scale the net's loads, and return their inputs."""
    if not loads.given("share"):
        for key in loads.given("by", "only"):
            context.mistakes.add(f"loads.{key}", "It has no effect without a share, such as share = 0.1 for ±10 %.")
    if context.net is None:
        return {}
    scale_loads(context.net, loads.scale)
    context.load_scale = loads.scale
    return load_inputs(loads, context)


def load_inputs(loads: Loads, context: Context) -> dict[Cell, AffineForm]:
    chosen = context.indices("loads.only", "load", loads.only) if loads.only else None
    with context.mistakes.under("loads.by"):
        return uncertain_loads(context.net, loads.share, by=loads.by, loads=chosen) if loads.share else {}
    return {}
