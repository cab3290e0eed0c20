"""Running interval power flows: once, or many times on one converted net."""

import warnings
from collections.abc import Iterable, Mapping
from dataclasses import replace
from typing import Any

from affineflow.arithmetic import AffineForm
from affineflow.arrays import Floats
from affineflow.errors import InputError, NotVerifiedWarning
from affineflow.grid.adapter import pandapower_run
from affineflow.grid.adapter.cells import Cell, Cells
from affineflow.grid.adapter.pandapower_run import Net
from affineflow.grid.checks.scope import warn_of_scope
from affineflow.grid.checks.tables import check_tables
from affineflow.grid.circuit import Circuit
from affineflow.grid.inputs import UncertainCells, gathered, nominal_values
from affineflow.grid.plants.farms import IRRADIANCE, POWER, SPEED, PerFarm, per_farm, with_forecasts
from affineflow.grid.plants.placement import Placement, placements
from affineflow.grid.problem import Problem
from affineflow.grid.results.result import IntervalResult
from affineflow.grid.search import check_effort, prove
from affineflow.plants import Plant

_OWN_OPTIONS = ("inputs", "only", "refine", "max_excess", "max_boxes")


def _checked_copy(net: Net, options: Mapping[str, Any]) -> Net:
    pandapower_run.check_net(net)
    pandapower_run.check_options(options, _OWN_OPTIONS)
    pandapower_run.refuse_unsupported(net, options)
    check_tables(net, options)
    warn_of_scope(net, options, stacklevel=4)
    return pandapower_run.working_copy(net)


def _result(
    circuit: Circuit,
    values: Floats,
    forms: Mapping[Cell, AffineForm],
    farms: Mapping[str, Placement],
    effort: tuple[bool, float | None, int | None],
) -> IntervalResult:
    problem = Problem(
        circuit, UncertainCells(circuit.cells, circuit.model.is_live_cell, values, forms), list(farms.values())
    )
    result = IntervalResult(problem, prove(problem, *effort))
    if not result.verified:
        warnings.warn(f"The ranges are infinite, as none was proven. {result.reason}", NotVerifiedWarning, stacklevel=3)
    return result


def run_interval_pf(
    net: Net,
    inputs: Mapping[Cell, AffineForm | float] | None = None,
    *,
    only: Iterable[str] | None = None,
    refine: bool = True,
    max_excess: float | None = None,
    max_boxes: int | None = None,
    **options: Any,
) -> IntervalResult:
    """Return proven ranges for every result of `runpp(net, **options)`, and leave `net` unchanged.

    `inputs` maps (element, index, column) to a form that replaces that cell, before scaling. The net's farms
    are always included. `only` names the symbols, farms or causes that stay active; all others are zero.

    By default the box is split where that is expected to narrow the ranges by a few per cent. `max_excess`
    goes on until each column's summed width is within that share of what is reached, `max_boxes` limits
    the work, and `refine=False` proves the whole box at once or not at all.
    """
    check_effort(refine, max_excess, max_boxes)
    working = _checked_copy(net, options)
    cells, farms = Cells(working), placements(working)
    forms = gathered(cells, inputs, farms.values(), only)
    values = nominal_values(cells, cells.read(working), forms)
    cells.write(working, values)
    return _result(Circuit(working, cells, options), values, forms, farms, (refine, max_excess, max_boxes))


class PreparedNetwork:
    """A net converted once, for many runs with other injections. Each run starts from the last one's solution.

    It takes `runpp`'s options, and later changes to `net` do not reach it.
    """

    def __init__(self, net: Net, **options: Any) -> None:
        working = _checked_copy(net, options)
        cells, self._farms = Cells(working), placements(working)
        self._values = cells.read(working)
        self._circuit = Circuit(working, cells, options)

    def run(
        self,
        inputs: Mapping[Cell, AffineForm | float] | None = None,
        *,
        values: Mapping[tuple[str, str], Any] | None = None,
        farms: Mapping[str, Plant] | None = None,
        forecast_speed_m_s: PerFarm | None = None,
        direction_degree: PerFarm | None = None,
        forecast_irradiance_w_m2: PerFarm | None = None,
        forecast_p_mw: PerFarm | None = None,
        at: object = None,
        only: Iterable[str] | None = None,
        refine: bool = True,
        max_excess: float | None = None,
        max_boxes: int | None = None,
    ) -> IntervalResult:
        """Return what `run_interval_pf` gives for the net with these changes, which hold for this run only.

        `values` maps (element, column) to new values for that column, `farms` maps a farm's name to another
        model of it, and the forecasts are those of `set_forecast`. Farms' own cells keep their forecast output.
        """
        check_effort(refine, max_excess, max_boxes)
        placed = dict(self._farms)
        for name, plant in per_farm(farms, placed, []).items():
            if not isinstance(plant, Plant):
                raise InputError(f"farms[{name!r}] must be a wind farm or a PV station, not a {type(plant).__name__}")
            placed[name] = replace(placed[name], plant=plant if plant.name == name else plant.renamed(name))
        given = {SPEED: forecast_speed_m_s, IRRADIANCE: forecast_irradiance_w_m2, POWER: forecast_p_mw}
        placed |= with_forecasts(placed, given, direction_degree, at)
        cells = self._circuit.cells
        forms = gathered(cells, inputs, placed.values(), only)
        changed = cells.with_columns(self._values, {} if values is None else values)
        return _result(self._circuit, changed, forms, placed, (refine, max_excess, max_boxes))
