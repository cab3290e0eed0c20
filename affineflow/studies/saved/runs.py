"""An interval or a probabilistic power flow, opened from a file."""

from collections.abc import Iterable, Sequence
from typing import Any, ClassVar, Literal

import numpy as np
import pandas as pd

from affineflow import validation
from affineflow.arrays import Floats
from affineflow.errors import InputError
from affineflow.grid.adapter import Net
from affineflow.grid.net_limits import Limit, by_name
from affineflow.grid.probability.result import ProbabilisticResult
from affineflow.grid.results.ranges import Range, Ranges
from affineflow.grid.results.result import IntervalResult
from affineflow.grid.results.saving import Content
from affineflow.grid.results.witness import Witnesses
from affineflow.grid.run.columns import check_columns
from affineflow.grid.run.search import Refinement
from affineflow.notebook import card
from affineflow.studies.saved.opened import LIVE, Opened, answered, needs_live_result


def _saved(parts: dict[Any, Any], key: Any, advice: str) -> Any:
    return parts[key] if key in parts else needs_live_result(advice=advice)


class _SavedRanges(Ranges):
    problem = sub_boxes = LIVE

    def __init__(self, opened: "OpenedIntervalResult") -> None:
        self._opened, content = opened, opened._content
        self._indices, self._splits = content["indices"], content["impacts"]
        self._columns = {name: Range(*values) for name, values in content["ranges"].items()}

    @property
    def net(self) -> Net:
        return self._opened._tables

    @property
    def is_proven(self) -> bool:
        return self._opened.verified

    def index(self, element: str) -> "pd.Index[Any]":
        return _saved(self._indices, element, f"The file has no res_{element}.")  # type: ignore[no-any-return]

    def columns(self, element: str, columns: Sequence[str]) -> list[Range]:
        if len(self.index(element)) == 0:
            return super().columns(element, columns)
        return [_saved(self._columns, (element, x), f"The file has no {x} of res_{element}.") for x in columns]

    def split(self, element: str, column: str) -> tuple[Floats, Floats]:
        if len(self.index(element)) == 0:
            return np.zeros((0, len(self._opened.symbols))), np.zeros(0)
        slopes, nonlinear = _saved(self._splits, (element, column), f"The impacts on {column} were not saved.")
        return slopes, nonlinear


class OpenedIntervalResult(Opened, IntervalResult):
    FIELDS: ClassVar[dict[str, Any]] = {
        "verified": bool,
        "reason": str | None,
        "failing_point": dict | None,
        "verified_scale": float | None,
        "symbols": list,
        "ignored_inputs": list,
        "switching_gens": list,
        "unique": bool,
        "taps": pd.DataFrame,
    }
    _problem = _effort = LIVE

    def __init__(self, content: Content) -> None:
        super().__init__(content)
        self.refinement, self._remainders = Refinement(*content["refinement"]), {}
        self._ranges = _SavedRanges(self)
        self._witnesses = Witnesses(self._ranges)

    @property
    def exceedance_bound(self) -> float | None:
        return self._content["attributes"]["exceedance_bound"]  # type: ignore[no-any-return]

    @property
    def coverage(self) -> str:
        return str(self._content["attributes"]["coverage"])

    def violations(
        self,
        *,
        min_vm_pu: Limit = None,
        max_vm_pu: Limit = None,
        max_loading_percent: Limit = None,
        confirm: bool = False,
    ) -> pd.DataFrame:
        given = by_name(min_vm_pu, max_vm_pu, max_loading_percent)
        if not confirm:
            return super().violations(**given, confirm=False)
        if any(limit is not None for limit in given.values()):
            needs_live_result(advice="Witnesses were saved for the net's own limits only.")
        return answered(self._content["confirmed"])  # type: ignore[no-any-return]


class OpenedProbabilisticResult(Opened, ProbabilisticResult):
    FIELDS: ClassVar[dict[str, Any]] = {
        "samples": int,
        "origin": list,
        "verified": bool,
        "reason": str | None,
        "points": pd.DataFrame,
    }
    _ranges = _samples = _sampling = _brackets = _solver = _columns = LIVE

    def __init__(self, content: Content) -> None:
        super().__init__(content)
        self.proven = OpenedIntervalResult(content["proven"] | {"saved": content["saved"]})

    def _repr_html_(self) -> str:
        sentences = ["Statistical, and no proof.", self.reason, *self.origin]
        return card(repr(self), sentences, "risk()", self._content["risk"].get("value"))

    def __getstate__(self) -> dict[str, Any]:
        return vars(self)

    @property
    def unsolved(self) -> pd.DataFrame:
        return self._content["attributes"]["unsolved"].copy()  # type: ignore[no-any-return]

    def risk(
        self, *, min_vm_pu: Limit = None, max_vm_pu: Limit = None, max_loading_percent: Limit = None
    ) -> pd.DataFrame:
        if any(limit is not None for limit in (min_vm_pu, max_vm_pu, max_loading_percent)):
            needs_live_result(advice="risk() without arguments is for the limits that were given to save().")
        return answered(self._content["risk"])  # type: ignore[no-any-return]

    def _answer(self, element: str, column: str, *question: Any) -> pd.DataFrame:
        check_columns(element, column)
        answers = _saved(self._content["columns"], (element, column), f"Nothing was saved of {element} {column}.")
        kept = ", ".join(str(key[1]) for key in answers if key[0] == "band" and not key[2])
        return answered(_saved(answers, question, f"Bands were saved for the coverages {kept}."))  # type: ignore[no-any-return]

    def quantiles(self, element: str, column: str, levels: float | Iterable[float], index: Any = None) -> pd.DataFrame:
        table = self._answer(element, column, "quantiles")
        shares = [validation.number(x, "A level, such as 0.95,", 0, 1) for x in validation.listed(levels, "levels")]
        if ((columns := table.columns.get_indexer(pd.Index(np.round(shares, 12)))) < 0).any():
            needs_live_result(
                advice="Quantiles were saved for each whole per cent, and 0.1, 0.5 and 2.5 % from the ends."
            )
        labels = table.index if index is None else pd.Index(validation.listed(index, "index"))
        if ((rows := table.index.get_indexer(labels)) < 0).any():
            raise InputError(f"The net has no {element} with index {labels[rows < 0].tolist()[0]!r}.")
        return table.iloc[rows, columns]

    def band(self, element: str, column: str, coverage: float = 0.95, joint: bool = False) -> pd.DataFrame:
        return self._answer(element, column, "band", validation.share(coverage, "coverage"), bool(joint))

    def variance_shares(
        self, element: str, column: str, by: Literal["symbol", "cause", "farm"] = "symbol"
    ) -> pd.DataFrame:
        validation.choice(by, "by", ("symbol", "cause", "farm"))
        return self._answer(element, column, "variance_shares", by)
