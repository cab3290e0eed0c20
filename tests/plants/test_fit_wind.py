import numpy as np
import pandas as pd
import pytest

from affineflow.curves import fit_curve
from affineflow.errors import InputError
from affineflow.measurements import read_site
from affineflow.plants import WindFarm, backtest, describe_coverage, fit_wind_farm, fit_wind_farms
from tests.plants.farms import simulated, turbine_mw

LEADS = np.array([-0.4, 0.0, 0.1, 0.3])
RATES = {"T0": 0.06, "T1": 0.02, "T2": 0.0, "T3": 0.01}


@pytest.fixture(scope="module")
def frame():
    return simulated(4000, leads=LEADS, error=0.8)


def test_the_three_causes_follow_the_papers_definitions(frame):
    before = frame.copy()
    farm = fit_wind_farm(frame, name="a", wake_rates=RATES)
    pd.testing.assert_frame_equal(frame, before)
    times = frame.groupby("time")[["wind_speed_m_s", "forecast_speed_m_s"]].mean()
    means = frame.groupby("turbine", observed=True).wind_speed_m_s.mean().to_numpy()
    deficits = means * list(RATES.values())
    assert farm.forecast_error_m_s == pytest.approx(np.sqrt(np.mean(np.diff(times) ** 2)))
    assert farm.terrain_m_s == pytest.approx(np.std(means + deficits))
    assert farm.wake_m_s == pytest.approx(np.std(deficits))
    assert farm.rated_mw == pytest.approx(8, rel=0.005) and farm.cut_in_m_s in (3, 3.5)


def test_the_mast_is_preferred_and_unknown_causes_are_not_zero(frame):
    farm = fit_wind_farm(frame.assign(mast_speed_m_s=frame.forecast_speed_m_s + 0.3), name="a")
    assert farm.forecast_error_m_s == pytest.approx(0.3) and farm.unidentified == ("wake",)
    np.testing.assert_allclose(farm.fit.forecast_errors.bias_m_s, 0.3)
    assert fit_wind_farm(simulated(1000), name="a").unidentified == ("terrain", "wake")


def test_a_turbines_gap_is_not_taken_for_terrain():
    frame = simulated(2000, leads=np.zeros(3))
    gappy = frame[(frame.turbine != "T0") | (frame.forecast_speed_m_s > 6)]
    assert fit_wind_farm(gappy, name="a").terrain_m_s < 1e-6


def test_the_statistics_are_those_of_the_bins_and_of_the_band(frame):
    farm = fit_wind_farm(frame, name="a")
    bins = farm.fit.bins
    for degree, row in farm.fit.polynomials.iterrows():
        sse = np.polyfit(bins.index, 1000 * bins.p_mw, degree, full=True)[1][0]
        expected = sse, 1 - sse / (len(bins) * np.var(1000 * bins.p_mw)), np.sqrt(sse / (len(bins) - degree - 1))
        np.testing.assert_allclose(row, expected, rtol=1e-4)
    assert farm.fit.polynomials.index.tolist() == [3, 5, 7]
    for at_speed, column in (("measured", "wind_speed_m_s"), ("forecast", "forecast_speed_m_s")):
        band = farm.band(frame.assign(forecast_speed_m_s=frame[column]), method="taylor") / 4
        inside = frame.p_mw.between(band.p_mw_min, band.p_mw_max).mean()
        assert farm.fit.completeness.completeness_delivered[at_speed] == pytest.approx(inside, abs=1e-4)


@pytest.mark.parametrize(("curve", "tolerance"), [("polynomial", 0.05), ("spline", 0.01), ("fitted", 0.02)])
def test_the_centre_curve_is_that_of_normal_operation(frame, curve, tolerance):
    stopped = frame.assign(p_mw=frame.p_mw.where(frame.index % 2000 > 300, -0.002))
    farm = fit_wind_farm(stopped, name="a", curve=fit_curve(frame, "bins") if curve == "fitted" else curve)
    v = np.linspace(0, 30, 301)
    assert np.abs(farm.curve(v) - 4 * turbine_mw(v)).max() < tolerance * 8
    if curve == "spline":
        assert np.diff(farm.curve(v[v < 25])).min() >= -1e-12


@pytest.mark.parametrize("curve", ["polynomial", "spline"])
def test_a_curve_that_the_data_leave_rising_goes_on_to_the_rating(frame, curve):
    farm = fit_wind_farm(frame[frame.wind_speed_m_s < 10], name="a", rated_mw=8, curve=curve)
    low, high = farm.power(20).interval
    assert farm.output_mw(20) == high == 8 and 7.5 < low < 8


def test_density_correction_follows_the_cube_root():
    frame = simulated(3000, error=0.3)
    density = np.where(frame.index % 400 < 200, 1.1, 1.3)
    frame["p_mw"] = turbine_mw(frame.wind_speed_m_s * np.cbrt(density / 1.2))
    frame = frame.assign(temperature_c=10.0, pressure_hpa=density * 287.05 * 283.15 / 100)
    farm = fit_wind_farm(frame, name="a", density_correction=True, curve="spline")
    assert farm.air_density_kg_m3 == pytest.approx(1.2, abs=0.01)
    dense = farm.power(8, air_density_kg_m3=1.3)
    assert dense.center == pytest.approx(turbine_mw(8 * np.cbrt(1.3 / 1.2)), abs=0.01)
    band = farm.band(pd.DataFrame({"forecast_speed_m_s": [8], "air_density_kg_m3": 1.3}))
    assert band.p_mw[0] == pytest.approx(dense.center)


def test_order_duplicates_dead_turbines_and_types_change_nothing(frame):
    dead = frame[frame.turbine == "T0"].assign(turbine="dead", p_mw=0.0)
    messy = pd.concat([frame, frame[:500], dead]).sample(frac=1, random_state=0)
    messy = messy.assign(time=messy.time.dt.tz_convert("Europe/Paris"), p_mw=messy.p_mw.astype("Float64"))
    tidy, untidy = (fit_wind_farm(rows, name="a", coverage=0.9) for rows in (frame, messy))
    np.testing.assert_allclose(untidy.band(frame[::99]), tidy.band(frame[::99]), atol=1e-4)
    assert untidy.terrain_m_s == pytest.approx(tidy.terrain_m_s)


def test_progress_names_each_step(frame):
    steps = []
    fit_wind_farm(frame, name="a", coverage=0.9, progress=steps.append)
    assert steps[0] == "Cleaning" and steps[-1] == "Calibrating"


@pytest.mark.parametrize(
    ("change", "options", "message"),
    [
        (lambda f: f.drop(columns="forecast_speed_m_s"), {}, "no column 'forecast_speed_m_s'"),
        (lambda f: f.drop(columns="time"), {}, "no column 'time'"),
        (lambda f: f.assign(wind_speed_m_s=np.nan), {"wake_rates": "sectors"}, "measured speeds"),
        (lambda f: f.assign(wind_speed_m_s=np.nan, p_mw=2 - f.p_mw), {}, "does not rise with forecast_speed_m_s"),
        (lambda f: f.assign(forecast_speed_m_s=np.nan), {}, "No time has both"),
        (lambda f: f[f.wind_speed_m_s.between(6, 7)], {}, "needs 7 speed bins"),
        (lambda f: f.assign(time=f.time + pd.to_timedelta(f.index % 4, "s")), {}, "hardly ever share a time"),
        (lambda f: f[:600], {"coverage": 0.95}, "at least 200 times"),
        (lambda f: f, {"coverage": 95}, "such as 0.95"),
        (lambda f: f, {"covers": "availible"}, "Did you mean 'available'"),
        (lambda f: f, {"rated_mw": 2}, "whole plant"),
        (lambda f: f, {"wake_rates": {"T0": 0.1}}, "'T1' has no wake rate"),
        (lambda f: f, {"wake_rates": dict.fromkeys(RATES, 3.5)}, "a share"),
        (lambda f: f, {"density_correction": True}, "air_density_kg_m3"),
    ],
)
def test_bad_input_is_named(frame, change, options, message):
    with pytest.raises(InputError, match=message):
        fit_wind_farm(change(frame), name="a", **options)


def test_the_stored_case_is_what_la_haute_borne_gives(shared_data, request):
    site = read_site(sorted((shared_data / "la-haute-borne").iterdir()), ignore_offsets=True)
    farm = fit_wind_farm(site.frame, name="a", coverage=0.95, layout=site.turbines, rated_mw=8.2)
    stored = WindFarm.load(request.config.rootpath / "cases" / "la-haute-borne" / "farm.json")
    np.testing.assert_allclose(stored.band(site.frame[::999]), farm.band(site.frame[::999]), atol=0.05)
    assert farm.fit.completeness.completeness["measured"] > 0.998
    assert farm.fit.completeness.completeness["forecast"] == pytest.approx(0.85, abs=0.01)


def test_times_are_needed_only_to_calibrate_or_to_add_up_turbines(frame):
    one = simulated(800)
    assert fit_wind_farm(one.drop(columns="time"), name="a") == fit_wind_farm(one, name="a")
    for rows, coverage in ((one, 0.9), (frame, None)):
        with pytest.raises(InputError, match="no column 'time'"):
            fit_wind_farm(rows.drop(columns="time"), name="a", coverage=coverage)


@pytest.mark.filterwarnings("error")
def test_numpy_scalars_give_a_farm_that_can_be_stored(tmp_path):
    farm = fit_wind_farm(simulated(800), name="a", coverage=np.float32(0.875)).scaled(np.float32(12.5))
    farm.save(tmp_path / "a.json")
    assert WindFarm.load(tmp_path / "a.json") == farm
    assert describe_coverage(farm) == describe_coverage({"a": farm}) == "Calibrated to hold 87.5 % of the time."


@pytest.mark.parametrize(
    ("call", "message"),
    [
        (lambda rows: fit_wind_farm(rows.assign(p_mw=1.0), name="a"), "does not rise with speed"),
        (lambda rows: fit_wind_farm(rows, name="a", progress=True), "progress must be a function"),
        (lambda rows: backtest(rows, degre=3), "Did you mean 'degree'"),
        (lambda rows: fit_wind_farms({"a": rows, "b": rows}, per_farm={"b": {"rated": 2}}), "Did you mean 'rated_mw'"),
        (lambda rows: fit_wind_farms({"a": rows, "b": None}), "farm 'b' must be a DataFrame"),
        (lambda _: WindFarm.from_table([3, 25], [0, 9], name="a", forecast_error_m_s=1, wake=0), "no option 'wake'"),
    ],
)
def test_a_slip_in_a_call_is_named(call, message):
    with pytest.raises(InputError, match=message):
        call(simulated(400))
