import copy
import dataclasses
import warnings

import numpy as np
import pandapower as pp
import pandas as pd
import pytest

import affineflow as af
from affineflow.errors import InputError
from affineflow.plants import ForecastPlant
from affineflow.plants.calibration import Calibration, Quantiles, Response
from affineflow.studies import simbench_profiles, sweep
from affineflow.studies.sweeps import result as sweep_result
from tests.studies.nets import LIMITS, QUICK, WORK, feeder, windy_feeder
from tests.studies.truth import forms_of, points, solve_at

HOURS = pd.date_range("2026-03-01", periods=3, freq="h", tz="Europe/Paris")


def assert_as_separate_call(result, scenario, net, inputs=None):
    separate, table = af.run_interval_pf(net, inputs, **QUICK), result.table().query("scenario == @scenario")
    for (element, column), rows in table.groupby(["element", "column"], observed=True):
        np.testing.assert_allclose(rows[["value", "low", "high"]], separate.table(element, column), atol=1e-6, rtol=0)


def calibration(level, knots):
    band = Quantiles(knots, (0.0, 0.8 - level / 2), (0.0, 0.8), (0.1, 0.8 + level / 5))
    return Calibration(level, level, Response(band, {"forecast": (1.0, 1.0)}))


def calibrated(level):
    return dataclasses.replace(af.fujian_farm("north"), calibration=calibration(level, (0.0, 12.0)))


def test_a_product_of_axes_gives_what_separate_calls_give():
    net = windy_feeder(power_factor=-0.95)
    before, inputs = pp.to_json(net), af.uncertain_loads(net, 0.1)
    axes = {"bus": [1, 3], "rated_mw": [2, 9], "load_scale": [0.4, 1.5], "forecast_speed_m_s": [7, 25]}
    result = sweep(net, inputs, **axes, **WORK)
    assert pp.to_json(net) == before
    assert len(result.scenarios.drop_duplicates(list(axes))) == 16
    for number, row in result.scenarios.iterrows():
        alone = windy_feeder(row.rated_mw, row.bus, row.forecast_speed_m_s, power_factor=-0.95)
        alone.load[["p_mw", "q_mvar"]] *= row.load_scale
        assert_as_separate_call(result, number, alone, af.uncertain_loads(alone, 0.1))


def test_a_farm_takes_its_voltage_control_to_another_bus():
    result = sweep(windy_feeder(vm_pu=1.015), bus=1, **WORK)
    assert_as_separate_call(result, 0, windy_feeder(bus=1, vm_pu=1.015))


def test_coverage_levels_take_the_size_of_the_nets_farm():
    result = sweep(windy_feeder(), coverage={0.5: calibrated(0.5), 0.9: [calibrated(0.9)]}, **WORK)
    for number, level in enumerate(result.scenarios.coverage):
        net = feeder()
        af.create_wind_farm(net, 3, calibrated(level).scaled(6), 9.0)
        assert_as_separate_call(result, number, net)


def test_a_forecast_in_mw_grows_with_its_plant():
    plant = ForecastPlant(name="park", rated_mw=4, calibration=calibration(0.9, (0.0, 1.0)))
    net, large = feeder(), feeder()
    af.create_plant(net, 3, plant, 3.0)
    af.create_plant(large, 3, plant.scaled(8), 6.0)
    assert_as_separate_call(sweep(net, rated_mw=8, **WORK), 0, large)


def test_a_series_with_profiles_holds_runpp():
    net = windy_feeder()
    af.create_wind_farm(net, 1, af.fujian_farm("south").scaled(3), 5.0)
    series = pd.DataFrame({"time": HOURS, "north": [4, 8, 11], "forecast_speed_m_s": 10.0, "load_scale": [1, 1, 0.5]})
    profile = pd.DataFrame({2: [9.0, 0.3, 0.2, 0.1]}, HOURS.tz_convert("UTC").insert(0, "2020-01-01 00:00Z"))[::-1]
    result = sweep(net, series=series, profiles={("load", "p_mw"): profile}, **WORK)
    assert result.scenarios.time.tolist() == HOURS.tolist()
    for number, row in series.iterrows():
        alone, ranges = copy.deepcopy(net), result.table("bus").query("scenario == @number")
        af.set_forecast(alone, {"north": row.north, "south": 10.0})
        alone.load.at[2, "p_mw"] = profile.at[row.time, 2]
        alone.load[["p_mw", "q_mvar"]] *= row.load_scale
        assert_as_separate_call(result, number, alone)
        forms = forms_of(alone, None)
        for point in points(forms, 3):
            vm_pu = solve_at(alone, forms, point).res_bus.vm_pu.to_numpy()
            assert ((ranges.low - 1e-8 <= vm_pu) & (vm_pu <= ranges.high + 1e-8)).all()


def test_simbench_profiles_are_simbenchs_own():
    simbench = pytest.importorskip("simbench")
    net = windy_feeder()
    year = pd.date_range("2016-01-01", "2016-12-31 23:45", freq="15min", tz="Europe/Berlin")
    relative = pd.DataFrame({"time": year.strftime("%d.%m.%Y %H:%M"), "H0_pload": np.linspace(0.2, 1, len(year))})
    net.load["profile"] = "H0"
    net["profiles"] = {"load": relative.assign(H0_qload=0.5)}
    theirs = simbench.get_absolute_profiles_from_relative_profiles(net, "load", "p_mw")
    np.testing.assert_array_equal(simbench_profiles(net)["load", "p_mw"], theirs)

    times = {"2026-07-05 12:10": "03.07.2016 12:00", "2026-01-01": "07.01.2016 00:00", "2016-12-31": "31.12.2016 00:00"}
    profiles = simbench_profiles(net, map(pd.Timestamp, times))
    steps = [relative.time.tolist().index(stamp) for stamp in times.values()]
    np.testing.assert_array_equal(profiles["load", "p_mw"], theirs.iloc[steps])
    result = sweep(net, profiles=profiles, **WORK)
    net.load.p_mw, net.load.q_mvar = theirs.iloc[steps[0]], net.load.q_mvar / 2
    assert_as_separate_call(result, 0, net)


def test_no_scenario_stops_the_rest_or_passes_as_safe():
    series = pd.DataFrame({"north": [9, np.nan, 9, -1, 9, 9, 9], "load_scale": [1, 1, 99, 1, 15, 5, 1]})
    net = windy_feeder()
    result = sweep(net, af.uncertain_loads(net, 0.5, by="all"), series=series, refine=False, **LIMITS, **WORK)
    statuses = ["safe", "failed", "failed", "failed", "not verified", "violated", "safe"]
    assert result.scenarios.status.tolist() == statuses
    assert result.verdict == "violated"
    for number, words in {1: "no forecast for 'north'", 2: "not converge", 3: "negative", 5: "its limit"}.items():
        assert words in result.scenarios.reason[number]
    unproven = result.table().query("1 <= scenario <= 4")
    assert (unproven.low == -np.inf).all() and (unproven.high == np.inf).all()
    assert (result.worst.unproven == 4).all() and np.isfinite(result.worst.high).all()


def test_a_scenario_is_solved_when_the_net_as_given_is_not():
    net = windy_feeder()
    net.load[["p_mw", "q_mvar"]] *= 100
    result = sweep(net, load_scale=0.01, rated_mw=4, forecast_speed_m_s=11, **WORK)
    assert_as_separate_call(result, 0, windy_feeder(4, speed=11))


def test_a_farm_on_a_dead_bus_fails():
    net = windy_feeder(bus=1)
    net.line.at[3, "in_service"] = False
    assert sweep(net, bus=[2, 3], **LIMITS, **WORK).scenarios.status.tolist() == ["safe", "failed"]


def test_a_missing_limit_or_rating_is_never_safe():
    net = windy_feeder()
    assert "No limit" in sweep(net, min_vm_pu=0.9, max_vm_pu=1.1, **WORK).scenarios.reason[0]
    net.line.at[1, "max_i_ka"] = np.nan
    assert sweep(net, **LIMITS, **WORK).verdict == "undecided"
    waived = LIMITS | {"max_loading_percent": {("line", i): np.inf if i == 1 else 100 for i in range(4)}}
    assert sweep(net, **waived, **WORK).verdict == "safe"


def test_a_limit_inside_the_range_is_confirmed_or_left_open():
    net = windy_feeder()
    value, _, high = af.run_interval_pf(net, **QUICK).table("bus", "vm_pu").loc[3]
    limits = LIMITS | {"max_vm_pu": (value + high) / 2}
    assert sweep(net, **limits, **WORK).verdict == "violated"
    assert sweep(net, **limits, confirm=False, **WORK).verdict == "undecided"


def test_the_summary_names_each_ends_scenario_and_cause(monkeypatch, tmp_path):
    monkeypatch.setattr(sweep_result, "BLOCK_ROWS", 10)
    net, columns = windy_feeder(), {"bus": ["vm_pu", "va_degree"], "losses": "p_mw"}
    result = sweep(net, af.uncertain_loads(net, 0.02), forecast_speed_m_s=[0, 9, 5, 9], columns=columns, **WORK)
    table, worst = result.table(), result.worst.set_index(["element", "index", "column"])
    grouped = table.groupby(["element", "index", "column"], observed=True)
    np.testing.assert_array_equal(worst.low, grouped.low.min()[worst.index])
    np.testing.assert_array_equal(worst.high, grouped.high.max()[worst.index])
    spur = worst.loc["bus", 3, "vm_pu"]
    assert (spur.low_scenario, spur.low_cause, spur.high_scenario, spur.high_cause) == (0, "load", 1, "north.forecast")
    assert worst.loc["bus", 0, "vm_pu"].high_cause == ""
    assert result.run(1).res_bus.vm_pu_max[3] == pytest.approx(spur.high)
    assert result.table("bus", "vm_pu", 2).name.tolist() == ["=1+1"] * 4

    result.write(tmp_path / "all.parquet")
    pd.testing.assert_frame_equal(pd.read_parquet(tmp_path / "all.parquet"), table, check_categorical=False)
    for name, read in {"all.csv": pd.read_csv, "all.xlsx": pd.read_excel}.items():
        result.write(tmp_path / name)
        np.testing.assert_allclose(read(tmp_path / name).high, table.high, atol=1e-14)


def test_progress_is_drawn_or_handed_on(capsys):
    calls = []
    sweep(windy_feeder(), load_scale=[1, 2], progress=lambda *call: calls.append(call), **QUICK)
    assert calls == [(1, 2), (2, 2)] and not capsys.readouterr().err
    sweep(windy_feeder(), load_scale=[1, 2], progress=True, **QUICK)
    assert "2/2" in capsys.readouterr().err


@pytest.mark.parametrize(
    ("arguments", "message"),
    [
        ({"forecast_speed_m_s": [3, -1]}, "must not be negative"),
        ({"forecast_speed": [3]}, "Did you mean 'forecast_speed_m_s'"),
        ({"load_scale": []}, "load_scale is empty"),
        ({"load_scale": range(10**12)}, "the limit is"),
        ({"load_scale": range(4000), "rated_mw": range(1, 4000)}, "15996000 scenarios"),
        ({"bus": [1, 9]}, "no bus 9"),
        ({"rated_mw": 3, "farm": "nort"}, "Did you mean 'north'"),
        ({"coverage": [0.9]}, "must map each level"),
        ({"coverage": {0.9: af.fujian_farm("north")}}, "Fit it with coverage=0.9"),
        ({"series": pd.DataFrame({"nort": [3]})}, "Did you mean 'north'"),
        ({"series": pd.DataFrame({"north": ["calm"]})}, "must hold numbers"),
        ({"series": pd.DataFrame({"north": [3, 4]}, [0, 0])}, "time 0 twice"),
        ({"series": pd.DataFrame({"north": [3]}), "forecast_speed_m_s": 3}, "leave one out"),
        ({"profiles": {("sgen", "p_mw"): pd.DataFrame({0: [1]})}}, "covers the farm 'north'"),
        ({"profiles": {("load", "p_mw"): pd.DataFrame({7: [1]})}}, r"no load \[7\]"),
        ({"profiles": {("load", "p_mw"): pd.DataFrame({0: [1]})}, "series": pd.DataFrame(index=[0, 1])}, "lacks 1"),
        ({"profiles": {("load", "p_mw"): pd.DataFrame({0: [1]})}, "series": pd.DataFrame(index=HOURS)}, "time zone"),
        ({"columns": {"bus": "vm"}}, "res_bus has no column 'vm'"),
        ({"inputs": {("load", 9, "p_mw"): 1.0}}, "no load with index 9"),
        ({"max_vm_pu": 110}, "per unit"),
        ({"max_vm_pu": {17: 1.1}}, r"no bus \[17\]"),
        ({"max_loading_percent": np.nan}, "not nan"),
        ({"min_vm_pu": 1.1, "max_vm_pu": 0.9}, "is above max_vm_pu"),
        ({"workers": 0}, "whole number from 1"),
        ({"executor": "dask"}, "pass scheduler=ADDRESS"),
    ],
)
def test_bad_input_is_named(arguments, message):
    with pytest.raises(InputError, match=message):
        sweep(windy_feeder(), **arguments)


def test_the_load_level_scales_an_input_on_a_load_that_is_zero_in_the_net():
    net = feeder()
    net.load.at[2, "p_mw"] = 0.0
    result = sweep(net, {("load", 2, "p_mw"): af.AffineForm(2, {"x": 0.2})}, load_scale=[1, 3], **LIMITS, **WORK)
    net.load[["p_mw", "q_mvar"]] *= 3
    net.load.at[2, "p_mw"] = 6.6
    pp.runpp(net, **QUICK)
    assert result.scenarios.status.tolist() == ["safe", "violated"]
    assert result.table("bus", index=3).low[1] == pytest.approx(net.res_bus.vm_pu[3], abs=1e-4)


def test_a_line_without_a_rating_is_not_safe_for_being_idle_at_the_forecast():
    net = feeder()
    net.line.loc[3, ["max_i_ka", "c_nf_per_km"]] = np.nan, 0.0
    net.load.loc[2, ["p_mw", "q_mvar"]] = 0.0
    row = sweep(net, {("load", 2, "p_mw"): af.AffineForm(0, {"x": 1})}, load_scale=1, **LIMITS, **WORK).scenarios.loc[0]
    assert row.status == "undecided" and "line 3" in row.reason


def test_the_cause_of_a_flow_that_turns_round_is_a_symbol():
    net = windy_feeder(speed=9.0)
    net.load.at[2, "p_mw"] = net.sgen.at[0, "p_mw"]
    worst = sweep(net, load_scale=1, **LIMITS, **WORK).worst.set_index(["element", "index"])
    assert worst.high_cause["line", 3] == "north.forecast"


@pytest.mark.parametrize(
    ("bounds", "profile_mw", "side"),
    [
        ((0, 4), [3.0, 3.9], "upward"),
        ((4, 9), [4.0, 5.0], "downward"),
        ((0, 4), [4.0, 4.0], None),
        ((0, 4.5), [3.0, 3.9], None),
    ],
)
def test_a_scaled_bound_at_the_centre_is_warned_of(bounds, profile_mw, side):
    net = feeder()
    inputs = {("sgen", pp.create_sgen(net, 3, 4.0), "p_mw"): af.AffineForm(4, {"wind": 0.8}, bounds=bounds)}
    with warnings.catch_warnings(record=True) as caught:
        warnings.simplefilter("always")
        result = sweep(net, inputs, profiles={("sgen", "p_mw"): pd.DataFrame({0: profile_mw})}, **LIMITS, **WORK)
    messages = [str(warning.message) for warning in caught if "bounds" in str(warning.message)]
    assert messages == [caveat.reason for caveat in result.caveats]
    assert ["sgen 0" in message and f"{side} error" in message for message in messages] == ([True] if side else [])
