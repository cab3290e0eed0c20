"""Rank the methods on time that they have not seen."""

import time
from collections.abc import Callable, Sequence
from dataclasses import dataclass

import numpy as np
import pandas as pd

from affineflow.curves.fitted import FittedCurve
from affineflow.curves.maker import at_plant_size, maker_errors
from affineflow.curves.methods import CURVE_METHODS, method_named
from affineflow.curves.metrics import curve_errors
from affineflow.curves.piecewise import PiecewiseCurve
from affineflow.curves.rows import POWER, SPEED, usable_rows
from affineflow.curves.training import Training, prepared
from affineflow.errors import AffineFlowError, InputError
from affineflow.notebook import card
from affineflow.validation import require_numbers

MAKER = "maker"
_RANKINGS = ("rmse", "mae", "smape", "nmape", "table_rmse")
_MIN_HELD_OUT_ROWS = 10
_LEAST_SCORED_SHARE = 0.7


@dataclass(frozen=True, repr=False)
class Comparison:
    """The methods' errors on the held-out rows, as `compare_curves` returns them.

    Attributes:
        table: A row per method, best first, and one named "maker" for a maker's curve. It has the columns of
            `curve_errors`, the time to fit in seconds (`fit_s`), the `conditions` used, and `table_rmse_percent`: the
            error of the curve against speed alone, which is what a wind farm uses.
        curves: The fitted curves, by method.
        skipped: Why a method has no row, by method.
        notes: Where the data are too thin for the curves or the ranking to be trusted.
        held_out: The rows that were scored, with `wind_speed_m_s` and `p_mw`.
        maker: The maker's curve in MW at the plant's size, or None if none was given.
        maker_split: `mean_mw`, `mae_mw` and `rms_mw` of the maker's error and of that error's two parts, or None.
    """

    table: pd.DataFrame
    curves: dict[str, FittedCurve]
    skipped: dict[str, str]
    notes: tuple[str, ...]
    held_out: pd.DataFrame
    maker: PiecewiseCurve | None = None
    maker_split: pd.DataFrame | None = None

    @property
    def best(self) -> FittedCurve:
        """The fitted curve that ranks highest."""
        return next(self.curves[name] for name in self.table.index if name != MAKER)

    def __repr__(self) -> str:
        return f"<Comparison of {len(self.curves)} curves on {len(self.held_out)} rows, best {self.best.method}>"

    def _repr_html_(self) -> str:
        return card("Comparison of power curves", self.notes, "table, the best first", self.table)


def compare_curves(
    frame: pd.DataFrame,
    methods: Sequence[str] | None = None,
    *,
    held_out: float = 0.3,
    rank_by: str = "rmse",
    maker: PiecewiseCurve | None = None,
    rated_mw: float | None = None,
    cut_in_m_s: float | None = None,
    rated_speed_m_s: float | None = None,
    cut_out_m_s: float = 25.0,
    conditions: Sequence[str] | None = None,
    progress: Callable[[str], object] | None = None,
) -> Comparison:
    """Fit power curves to the earlier rows, and rank them by their errors on the later rows.

    The methods are those reviewed by Yang and Yang (2018), doi:10.16081/j.issn.1006-6047.2018.02.005.

    Args:
        frame: Rows of normal running, as for `fit_curve`. They are put in order of `time` if they have one.
        methods: Names from `CURVE_METHODS`. None tries all.
        held_out: The last share of the rows, between 0 and 1, which is scored and not fitted to.
        rank_by: "rmse", "mae", "smape", "nmape" or "table_rmse".
        maker: One turbine's standard curve in MW, to rank beside the methods. None leaves it out.
        rated_mw: The rating in MW; of the whole farm if the rows are of several turbines. None estimates it.
        cut_in_m_s: The speed in m/s below which there is no power. None estimates it.
        rated_speed_m_s: The speed in m/s at which the power levels off. None estimates it.
        cut_out_m_s: The speed in m/s from which there is no power.
        conditions: The columns that a method may use beside speed, as for `fit_curve`. None allows all.
        progress: Called with each method's name before it is fitted. None reports nothing.
    """
    if methods is None:
        methods = CURVE_METHODS
    elif isinstance(methods, str):
        methods = [methods]
    for name in methods:
        method_named(name)
    if not len(methods):
        raise InputError("Name at least one method, or None for all")
    if maker is not None and not isinstance(maker, PiecewiseCurve):
        raise InputError(f"maker must be a PiecewiseCurve, as read_power_curve gives, not a {type(maker).__name__}")
    if rank_by not in _RANKINGS:
        raise InputError(f"Methods are ranked by {', '.join(_RANKINGS)}, not by {rank_by!r}")
    known, later = _split(usable_rows(frame), held_out)
    data = prepared(
        known,
        rated_mw=rated_mw,
        cut_in_m_s=cut_in_m_s,
        rated_speed_m_s=rated_speed_m_s,
        cut_out_m_s=cut_out_m_s,
        conditions=conditions,
    )
    rated_mw = data.limits.rated_mw
    scores: dict[str, dict[str, float | str]] = {}
    maker_split = None
    if maker is not None:
        maker = at_plant_size(maker, frame, rated_mw)
        errors = maker_errors(frame, later, maker, cut_out_m_s)
        scores[MAKER] = _scores(errors.pop("maker").to_numpy(), maker, later, rated_mw) | {"conditions": ""}
        maker_split = pd.DataFrame(
            {"mean_mw": errors.mean(), "mae_mw": errors.abs().mean(), "rms_mw": (errors**2).mean() ** 0.5}
        ).rename_axis("error")

    curves, skipped = {}, {}
    for name in dict.fromkeys(methods):
        if progress:
            progress(name)
        try:
            curves[name], scores[name] = _tried(name, data, later)
        except (AffineFlowError, np.linalg.LinAlgError) as error:
            skipped[name] = str(error)
    if not curves:
        raise InputError("No method could be fitted. " + " ".join(f"{name}: {why}." for name, why in skipped.items()))
    table = pd.DataFrame.from_dict(scores, orient="index", columns=list(scores[next(iter(curves))]))
    table = table.rename_axis("method").sort_values(f"{rank_by}_percent", kind="stable")
    notes = (*data.notes, *_unscored_wind(later, rated_mw))
    return Comparison(table, curves, skipped, notes, later.dropna(axis="columns", how="all"), maker, maker_split)


def _split(rows: pd.DataFrame, held_out: float) -> tuple[pd.DataFrame, pd.DataFrame]:
    require_numbers(held_out=held_out)
    if not held_out or not 0 < held_out < 1:
        raise InputError(f"The held-out share must lie between 0 and 1, not {held_out}")
    later = round(held_out * len(rows))
    if later < _MIN_HELD_OUT_ROWS:
        raise InputError(
            f"Too few points: {later} of {len(rows)} rows are held out, and a score needs {_MIN_HELD_OUT_ROWS}"
        )
    return rows.iloc[:-later], rows.iloc[-later:]


def _unscored_wind(later: pd.DataFrame, rated_mw: float) -> list[str]:
    """A calm spell at the end can crown a method that is poor in strong wind."""
    share = later[POWER].max() / rated_mw
    if share >= _LEAST_SCORED_SHARE:
        return []
    return [
        f"The held-out rows reach only {later[SPEED].max():.1f} m/s and {share:.0%} of rated power, so the ranking "
        "says nothing of stronger wind: hold out more of the rows"
    ]


def _tried(method: str, data: Training, later: pd.DataFrame) -> tuple[FittedCurve, dict[str, float | str]]:
    started = time.perf_counter()
    curve = FittedCurve(data, method)
    seconds = time.perf_counter() - started
    scores = _scores(curve.predict(later), curve.tabulate(), later, curve.rated_mw)
    return curve, scores | {"fit_s": seconds, "conditions": " ".join(curve.conditions)}


def _scores(
    predicted_mw: np.ndarray, table: PiecewiseCurve, later: pd.DataFrame, rated_mw: float
) -> dict[str, float | str]:
    tabulated = curve_errors(table(later[SPEED]), later[POWER], rated_mw)
    return {**curve_errors(predicted_mw, later[POWER], rated_mw), "table_rmse_percent": tabulated["rmse_percent"]}
