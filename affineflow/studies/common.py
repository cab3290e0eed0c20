"""What every study does before it starts, and around each run."""

import warnings
from collections import defaultdict
from collections.abc import Iterator, Mapping
from contextlib import contextmanager
from typing import Any

import pandas as pd

from affineflow.arithmetic.form import AffineForm
from affineflow.arithmetic.symbols import label_of
from affineflow.errors import AffineFlowError, NotVerifiedWarning, ScopeWarning
from affineflow.grid.adapter import COLUMNS, Cells, Inputs, Net, with_own_tables
from affineflow.grid.adapter.cells import branch_columns_of
from affineflow.grid.checks.tables import check_values
from affineflow.grid.limits import TERMINALS
from affineflow.grid.plants.placement import placements
from affineflow.grid.prepared import checked_copy
from affineflow.grid.results.result import NONLINEAR, IntervalResult
from affineflow.grid.run.inputs import farm_and_cause, gathered, nominal_values

_FLOWS = "p_{}_mw", "q_{}_mvar"
# A value that moves by less than this share has no cause.
LEAST_MOVE = 1e-8


def studied_copy(net: Net, inputs: Inputs | None, options: Mapping[str, Any], study: Any) -> Net:
    """Return a copy of the net, after refusing what would fail every run of a study and warning of its scope."""
    working = checked_copy(net, options, tuple(study.__kwdefaults__), stacklevel=5)
    gathered(Cells(working), inputs, placements(working).values())
    check_values(at_nominal(working, inputs), options)
    # SimBench keeps a year of profiles in the net, which no run needs.
    for key in ("profiles", "_ppc"):
        if key in working:
            working[key] = None
    return working


def at_nominal(net: Net, inputs: Inputs | None) -> Net:
    """Return the net with the inputs' nominal values in their cells, from where a prepared network starts.

    It shares its other tables with `net`.
    """
    cells = Cells(net, branch_columns_of(inputs))
    working = with_own_tables(net, {*(x for x in COLUMNS if len(net[x])), *dict(cells.branch_columns)})
    cells.write(working, nominal_values(cells, cells.read(net), gathered(cells, inputs, ())))
    return working


def is_centred(inputs: Inputs) -> bool:
    """Whether the nominal point is admissible, so that a limit broken there is a violation."""
    forms = (form for form in inputs.values() if isinstance(form, AffineForm))
    return all(form.bounds is None or form.bounds[0] <= form.center <= form.bounds[1] for form in forms)


@contextmanager
def statuses_for_warnings() -> Iterator[None]:
    """A study reports a run that is not verified in its table, and has warned of its scope before the first run."""
    with warnings.catch_warnings():
        warnings.simplefilter("ignore", NotVerifiedWarning)
        warnings.simplefilter("ignore", ScopeWarning)
        yield


def reason_of(error: Exception) -> str:
    return str(error) if isinstance(error, AffineFlowError) else f"{type(error).__name__}: {error}"


def name_of(net: Net, element: str, index: int) -> str:
    """Return an element's name as text, empty if it has none."""
    name = net[element].at[index, "name"] if element in net and "name" in net[element] else None
    return "" if pd.isna(name) else str(name)


def _cause(symbol: str) -> str:
    """The loads' symbols count as one cause."""
    return "load" if farm_and_cause(symbol)[1] == "load" else label_of(symbol)


def _strongest(sizes: pd.DataFrame) -> "pd.Series[Any]":
    return sizes.T.groupby(list(map(_cause, sizes.columns)), sort=False).sum().T.idxmax(axis=1)


def _without_clipping(sizes: pd.DataFrame, result: IntervalResult) -> pd.DataFrame:
    """What clipping takes off a symbol's effect is counted as nonlinear, but is no cause of its own."""
    clipped = list(dict.fromkeys(map(label_of, result._problem.inputs.clipped_symbols)))
    return sizes.assign(**{NONLINEAR: sizes[NONLINEAR] - sizes[clipped].sum(axis=1)})


def main_cause(slopes: Mapping[str, float], value: float) -> str:
    """Return the cause that moves a value most, given its slopes by the symbols, or nothing if none moves it."""
    sizes: dict[str, float] = defaultdict(float)
    for symbol, slope in slopes.items():
        sizes[_cause(symbol)] += abs(slope)
    return max(sizes, key=sizes.__getitem__) if sum(sizes.values()) > LEAST_MOVE * (1 + abs(value)) else ""


def main_causes(result: IntervalResult, element: str, column: str) -> list[str]:
    """Return, for each row, the symbol that moves it most. The loads' symbols count as one cause, "load"."""
    causes = _strongest(_without_clipping(result.impacts(element, column).abs(), result))
    if column == "loading_percent" and (is_curved := causes == NONLINEAR).any():
        # A loading has no slope where its flow turns round, but the flow itself has one.
        p_mw, q_mvar = (result.impacts(element, flow.format(TERMINALS[element][0])) for flow in _FLOWS)
        causes = causes.mask(is_curved, _strongest(_without_clipping((p_mw**2 + q_mvar**2) ** 0.5, result)))
    _, low, high = result.table(element, column).to_numpy().T
    moves = (high - low > LEAST_MOVE * (1 + abs(high))) & (len(result.symbols) > 0)
    return [str(cause) if it_moves else "" for cause, it_moves in zip(causes, moves, strict=True)]
