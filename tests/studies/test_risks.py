"""A sweep's risks, and the set of each study."""

import pickle
import shutil
from pathlib import Path

import numpy as np
import pandapower as pp
import pandas as pd
import pytest
from scipy import stats
from scipy.optimize import brentq

import affineflow as af
from affineflow.errors import InputError, ScopeWarning
from tests.grid.oracle import solved
from tests.studies.nets import LIMITS, QUICK, WORK, feeder, windy_feeder

SAMPLE = Path(__file__).parent / "samples" / "sweep-v2-risk.sqlite"
LOADING_ONLY = {"min_vm_pu": -np.inf, "max_vm_pu": np.inf, "max_loading_percent": 100}


def exporting():
    """The spur's line, of 10.4 MVA, carries an sgen's power."""
    net = feeder()
    pp.create_sgen(net, 3, 10.0)
    return net, {("sgen", 0, "p_mw"): af.AffineForm(10.0, {"wind": 4.0})}


def three_hourly(**settings):
    """The last time comes after a break."""
    times = pd.to_datetime(["2026-01-01 00:00", "2026-01-01 03:00", "2026-02-01 00:00", "2026-02-01 03:00"])
    profiles = {("sgen", "p_mw"): pd.DataFrame({0: [10.0, 2.0, 12.0, np.nan]}, times)}
    return af.sweep(*exporting(), profiles=profiles, **{"samples": 2048, **LOADING_ONLY, **WORK, **settings})


def test_risks_hours_and_energy_are_those_of_a_uniform_output():
    net, result = exporting()[0], three_hourly()

    def loading(p_mw):
        return solved(net, {("sgen", 0, "p_mw"): p_mw}, **QUICK).res_line.loading_percent[3]

    full_mw, ends_mw = brentq(lambda p_mw: loading(p_mw) - 100, 5, 20, xtol=1e-4), np.array([14.0, 2.8, 16.8])
    shares = np.maximum(ends_mw - full_mw, 0) / [8.0, 1.6, 9.6]
    assert result.risk["probability"].tolist() == pytest.approx([*shares, np.nan], abs=0.002, nan_ok=True)
    assert result.risk.loc[3, ["hours", "probability_min", "probability_max"]].tolist() == [3, 0, 1]
    row = result.expected.set_index("index").loc[3]
    # The loading rises almost on a line, so the mean excess is that at the middle.
    excess_percent = np.array([loading((full_mw + end) / 2) - 100 for end in ends_mw])
    assert row["expected_hours"] == pytest.approx(3 * shares.sum(), abs=0.01)
    assert row["expected_energy_mvah"] == pytest.approx(3 * shares @ excess_percent / 100 * 3**0.5 * 20 * 0.3, rel=0.02)
    assert row[["scenario", "unknown_hours"]].tolist() == [2, 3]
    again = result.run_probabilistic(2).risk(**LOADING_ONLY)
    assert again["probability"].tolist() == sorted(result.limit_risk.query("scenario == 2")["probability"])[::-1]
    pd.testing.assert_frame_equal(pickle.loads(pickle.dumps(result)).expected, result.expected)


def test_samples_leave_the_ranges_as_they_are_and_other_axes_have_their_own_sums():
    study = {"rated_mw": [14, 18], "series": pd.DataFrame({"north": [0.0, 9.0, 10.0]}), **LIMITS, **WORK}
    result = af.sweep(windy_feeder(speed=0), samples=64, distributions={"north.wake": stats.norm(0, 0.3)}, **study)
    pd.testing.assert_frame_equal(result.table(), af.sweep(windy_feeder(speed=0), **study).table())
    sums = result.limit_risk.query("index == 3 and element == 'bus'").groupby("rated_mw")["probability"].sum()
    expected = result.expected.query("index == 3 and element == 'bus'").set_index("rated_mw")
    assert expected["expected_hours"].to_dict() == sums.to_dict() and len(sums) == 2
    assert expected["expected_energy_mvah"].isna().all()


def test_a_stored_sweep_keeps_its_risks_and_knows_its_sampling(tmp_path):
    store = shutil.copy(SAMPLE, tmp_path)
    resumed = three_hourly(store=store)
    assert resumed.resumed == 4
    np.testing.assert_allclose(resumed.risk["probability"], three_hourly().risk["probability"], atol=0.002)
    for change in (
        {"samples": None},
        {"seed": 1},
        {"distributions": {"wind": stats.norm()}},
        {"within": af.Budget(0.5)},
    ):
        with pytest.raises(InputError, match="holds another study"):
            three_hourly(store=store, **change)


@pytest.mark.parametrize(
    ("settings", "message"),
    [
        ({"samples": None, "distributions": {"wind": stats.norm()}}, "no effect without samples"),
        ({"distributions": {"wnid": stats.norm()}}, "Did you mean 'wind'"),
        ({"correlation": np.eye(1)}, "needs names"),
        ({"within": af.Budget(1, ["wnid"])}, "Did you mean 'wind'"),
        ({"within": 3}, "must be a Budget or an Ellipsoid"),
    ],
)
def test_bad_settings_are_refused_before_the_first_scenario(settings, message):
    with pytest.raises(InputError, match=message):
        three_hourly(**settings)


def test_a_time_on_its_own_counts_for_one_step_and_missing_limits_give_no_risk():
    times = pd.to_datetime(["2026-01-15 18:00", "2026-01-15 19:00", "2026-07-15 12:00"])
    with pytest.warns(ScopeWarning, match="No risk is given where a limit is missing"):
        risk = af.sweep(*exporting(), series=pd.DataFrame({"load_scale": 1.0}, times), samples=8, **WORK).risk
    assert risk["hours"].tolist() == [1, 1, 1] and risk["probability"].isna().all()


def test_a_sweep_without_samples_says_so():
    with pytest.raises(InputError, match="run it with samples"):
        three_hourly(samples=None).expected  # noqa: B018


def two_sgens():
    """Within a budget of 1, they feed at most 10 + 3 MW, and over the box 10 + 5."""
    net = feeder()
    pp.create_sgens(net, [3, 3], 5.0)
    return net, {("sgen", 0, "p_mw"): af.AffineForm(5, {"a": 3.0}), ("sgen", 1, "p_mw"): af.AffineForm(5, {"b": 2.0})}


def loading_at(p_mw, net):
    return solved(net, {("sgen", 0, "p_mw"): p_mw - 5}, **QUICK).res_line.loading_percent[3]


def test_a_sweep_and_an_n_minus_1_keep_to_the_set():
    (net, inputs), within = two_sgens(), af.Budget(1)
    swept = af.sweep(net, inputs, load_scale=[1.0], within=within, **LOADING_ONLY, **WORK)
    assert swept.table("line", index=3)["high"][0] == pytest.approx(loading_at(13, net), rel=0.01)
    outages = af.n_minus_1(net, inputs, outages=[("line", 1)], within=within, **LOADING_ONLY, **WORK)
    assert outages.outages["witness"][1] == pytest.approx({"a": 1, "b": 0}, abs=1e-3)
    assert outages.run("line", 1).within == within
    assert all("within the set" in repr(result) for result in (swept, outages))


@pytest.mark.parametrize(("within", "most_mw"), [(af.Budget(1.5), 1.4), (af.Ellipsoid(1), 1 + 0.13**0.5)])
def test_the_lost_load_and_its_witness_keep_to_the_set(within, most_mw):
    net = feeder()
    pp.create_load(net, 3, 0.5)
    inputs = {("load", 2, "p_mw"): af.AffineForm(0.5, {"a": 0.3}), ("load", 3, "p_mw"): af.AffineForm(0.5, {"b": 0.2})}
    study = {"outages": [("line", 3)], "within": within, **LIMITS, **WORK}
    row = af.n_minus_1(net, inputs, max_lost_load_mw=most_mw - 0.01, **study).outages.iloc[1]
    assert row["status"] == "violated" and row[["bound", "reached"]].tolist() == pytest.approx([most_mw] * 2, abs=2e-3)
    assert af.n_minus_1(net, inputs, max_lost_load_mw=most_mw + 0.01, **study).verdict == "safe"


def test_a_witness_keeps_the_symbols_that_an_outage_cuts_off_in_a_correlated_set():
    net, correlation = feeder(), 0.9 + 0.1 * np.eye(3)
    inputs, names = af.uncertain_loads(net, 0.5), [f"load {load}.load" for load in range(3)]
    study = {"within": af.Ellipsoid(0.8, pd.DataFrame(correlation, names, names)), **LIMITS, "min_vm_pu": 1.0, **WORK}
    point = pd.Series(af.n_minus_1(net, inputs, outages=[("line", 3)], **study).outages["witness"][1])[names]
    assert np.sqrt(point @ np.linalg.solve(correlation, point)) == pytest.approx(0.8, rel=0.02)


def test_a_hosting_capacity_keeps_the_inputs_to_the_set_and_the_farm_to_none():
    (net, inputs), farm = two_sgens(), af.fujian_farm("new").scaled(2)
    limits = LOADING_ONLY | {"max_loading_percent": loading_at(16, net), "max_vm_change_pu": np.inf}
    found = af.hosting_capacity(net, farm, [3], inputs, within=af.Budget(1), **limits, **WORK)
    peak_share = farm.curve.range(0.0, np.inf)[1] / farm.rated_mw
    assert 2.85 < found.capacity["capacity_mw"][0] * peak_share <= 3 and "within the set" in repr(found)
    changed = af.hosting_capacity(
        net, farm, [3], inputs, within=af.Budget(1), **limits | {"max_vm_change_pu": 0.005}, **WORK
    )
    assert np.abs((changed.witness(3).sgen.p_mw[:2] - 5) / [3, 2]).sum() <= 1 + 1e-9
    with pytest.raises(InputError, match="farms take every output"):
        af.hosting_capacity(net, farm, [3], within=af.Budget(1), **limits, **WORK)


def test_a_remedy_curtails_less_for_a_smaller_set():
    net = windy_feeder(24)
    found = af.remedy(net, within=af.Budget(0), **LIMITS, **QUICK)
    assert found.status == "safe" and found.caveats[-1].condition == "within the set"
    assert solved(found.net, **QUICK).res_bus.vm_pu.max() == pytest.approx(1.05, abs=1e-4)
