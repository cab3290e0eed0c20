import sys

import numpy as np
import pytest

from affineflow.curves import PiecewiseCurve, compare_curves, fit_curve
from affineflow.errors import InputError
from affineflow.measurements import clean, read_measurements
from tests.curves.known import RATED_MW, farm, s_curve, turbine

TABLE_SPEEDS = np.linspace(0, 25, 251)


def test_methods_are_fitted_on_earlier_rows_and_scored_on_later_ones():
    frame = turbine(1000)
    frame.loc[700:, "p_mw"] *= 0.9
    comparison = compare_curves(frame.sample(frac=1, random_state=0), ["cubic", "spline"], rated_mw=RATED_MW)
    later = frame[700:]
    error = fit_curve(frame[:700], "spline", rated_mw=RATED_MW).predict(later) - later["p_mw"]
    assert comparison.table.loc["spline", "rmse_mw"] == pytest.approx(np.sqrt(np.mean(error**2)))
    assert comparison.held_out["time"].tolist() == later["time"].tolist()


@pytest.mark.parametrize("rank_by", ["rmse", "mae", "smape", "nmape", "table_rmse"])
def test_ranking(rank_by):
    comparison = compare_curves(turbine(), ["cubic", "spline", "linear"], rank_by=rank_by)
    assert comparison.table[f"{rank_by}_percent"].is_monotonic_increasing
    assert comparison.best.method == "spline"


def test_methods_that_cannot_run_are_skipped_with_their_reason(monkeypatch):
    monkeypatch.setitem(sys.modules, "sklearn.ensemble", None)
    frame = turbine().query("wind_speed_m_s < 9")
    comparison = compare_curves(frame, ["ideal", "piecewise-svm", "boosting", "bins"], rated_mw=RATED_MW)
    assert comparison.table.index.tolist() == ["bins"]
    assert "turbulence_intensity" in comparison.skipped["ideal"]
    assert "No data above rated speed" in comparison.skipped["piecewise-svm"]
    assert "'learn' extra" in comparison.skipped["boosting"]
    assert "No data above rated speed" in comparison.notes[0]


def test_all_methods_cope_with_few_rows():
    comparison = compare_curves(turbine(130))
    assert np.isfinite(comparison.table["rmse_percent"]).all()
    assert len(comparison.curves) > 25


@pytest.mark.parametrize(("frame", "turbines"), [(turbine(), 1), (farm(), 3)])
def test_the_makers_error_is_split_into_bias_and_scatter(frame, turbines):
    optimistic = PiecewiseCurve.from_table(TABLE_SPEEDS, RATED_MW * s_curve(1.1 * TABLE_SPEEDS))
    comparison = compare_curves(frame, ["bins"], maker=optimistic)
    later = frame[frame["time"] >= comparison.held_out["time"].iloc[0]]
    speed = later["wind_speed_m_s"]
    truth = {
        "measured_less_maker": later["p_mw"] - optimistic(speed),
        "fitted_less_maker": RATED_MW * s_curve(speed) - optimistic(speed),
        "measured_less_fitted": later["p_mw"] - RATED_MW * s_curve(speed),
    }
    split = comparison.maker_split
    for name, error in truth.items():
        assert split.loc[name, "rms_mw"] == pytest.approx(
            np.sqrt((error.groupby(later["time"]).sum() ** 2).mean()), rel=0.05
        )
    assert split["mean_mw"].iloc[0] == pytest.approx(split["mean_mw"].iloc[1:].sum())
    assert comparison.table.loc["maker", "rmse_mw"] == pytest.approx(split.loc["measured_less_maker", "rms_mw"])
    assert comparison.maker(20.0) == pytest.approx(turbines * RATED_MW)


def test_the_best_is_a_fitted_curve_even_if_the_makers_ranks_first():
    exact = PiecewiseCurve.from_table(TABLE_SPEEDS, RATED_MW * s_curve(TABLE_SPEEDS))
    comparison = compare_curves(turbine(), ["cubic"], maker=exact)
    assert comparison.table.index.tolist() == ["maker", "cubic"]
    assert comparison.best.method == "cubic"


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"held_out": 30}, "between 0 and 1"),
        ({"held_out": 0.001}, "Too few points: 2 of 1500"),
        ({"rank_by": "r2"}, "ranked by"),
        ({"methods": ["ideal"]}, "No method could be fitted. ideal: The column"),
        ({"maker": PiecewiseCurve.from_table([3, 12], [0, 2000])}, "check their units"),
    ],
)
def test_bad_options(options, message):
    with pytest.raises(InputError, match=message):
        compare_curves(turbine(), **options)


def test_a_learner_beats_the_spline_at_la_haute_borne(shared_data):
    frame = read_measurements(shared_data / "la-haute-borne" / "scada-2014.csv.gz", power_unit="kW")
    rmse = compare_curves(clean(frame).normal, ["spline", "model-tree"]).table["rmse_percent"]
    assert rmse["model-tree"] < 0.95 * rmse["spline"]


def test_a_calm_held_out_time_is_noted():
    frame = turbine(1000)
    assert not any("held-out" in note for note in compare_curves(frame, "bins").notes)
    calm_end = frame[(frame.index < 500) | (frame["p_mw"] < 0.5 * RATED_MW)]
    assert "says nothing of stronger wind" in compare_curves(calm_end, "bins", held_out=0.1).notes[-1]


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"methods": []}, "at least one method"),
        ({"maker": "maker.csv"}, "read_power_curve"),
        ({"held_out": "30 %"}, "held_out must be a number"),
        ({"rated_mw": "2"}, "rated_mw must be a number"),
        ({"cut_out_m_s": None}, "must rise in that order"),
    ],
)
def test_an_argument_of_the_wrong_type_is_named(options, message):
    with pytest.raises(InputError, match=message):
        compare_curves(turbine(200), **options)


def test_the_makers_curve_counts_once_per_turbine_even_if_it_overstates_them():
    frame = farm(400)
    maker = PiecewiseCurve.from_table(TABLE_SPEEDS, 1.4 * RATED_MW * s_curve(TABLE_SPEEDS))
    drawn = compare_curves(frame, "bins", maker=maker).maker
    assert drawn(20.0) == pytest.approx(frame["turbine"].nunique() * maker(20.0))
