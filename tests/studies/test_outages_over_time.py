"""Each outage at each time, against runpp."""

import copy
import shutil
from concurrent.futures import ThreadPoolExecutor
from pathlib import Path

import numpy as np
import pandas as pd
import pytest

import affineflow as af
from affineflow.arithmetic import label_of
from affineflow.errors import InputError
from affineflow.report import write_report
from tests.studies.nets import LIMITS, QUICK, WORK, feeder, windy_feeder
from tests.studies.truth import extremes, forms_of, keeps, points, solve_at

TIMES = pd.date_range("2026-01-01", periods=3, freq="h", tz="Europe/Berlin")
SERIES = pd.DataFrame({"north": [5.0, 9.0, 14.0], "load_scale": [2.0, 1.0, 0.5]}, TIMES)
STUDY = {"outages": [("line", 0), ("line", 2), ("line", 3)], **LIMITS}
SAMPLE = Path(__file__).with_name("samples") / "n_minus_1-v2-times.sqlite"


def study(series=SERIES, **more):
    net = windy_feeder(14)
    return af.n_minus_1(net, af.uncertain_loads(net, 0.1, by="all"), series=series, **STUDY, **(more or WORK))


def plain(row):
    """Return the net of a row and its forms, built without the study."""
    net = windy_feeder(14, speed=SERIES.north[row["time"]])
    net.load[["p_mw", "q_mvar"]] *= SERIES.load_scale[row["time"]]
    if row["element"] != "none":
        net.line.at[row["index"], "in_service"] = False
    return net, forms_of(net, af.uncertain_loads(net, 0.1, by="all"))


@pytest.fixture(scope="module")
def day():
    return study()


def test_each_row_agrees_with_runpp_and_names_what_it_is_due_to(day):
    assert day.outages.time.tolist() == TIMES.repeat(4).tolist()
    assert set(day.outages.due_to) == {"", "outage", "forecast", "uncertainty"}
    broken_before = set()
    for row in day.outages.to_dict("records"):
        net, forms = plain(row)
        centre = dict.fromkeys(next(points(forms, 1)), 0.0)
        solved = solve_at(net, forms, centre)
        broken = {("bus", x) for x in net.bus.index[(solved.res_bus.vm_pu - 1).abs() > 0.05]}
        broken |= {("line", x) for x in net.line.index[solved.res_line.loading_percent > 100]}
        broken_before = broken if row["element"] == "none" else broken_before
        if row["status"] == "safe":
            for point in points(forms, 2):
                low, high, loading = extremes(solve_at(net, forms, point))
                assert row["vm_pu_min"] <= low + 1e-9 and high - 1e-9 <= row["vm_pu_max"] <= 1.05
                assert loading <= row["loading_percent_max"] + 1e-6
        else:
            witness = {label_of(symbol): value for symbol, value in row["witness"].items()}
            point = {symbol: witness.get(label_of(symbol), 0.0) for symbol in centre}
            assert row["status"] == "violated" and not keeps(solve_at(net, forms, point), LIMITS)
            assert row["due_to"] == ("outage" if broken - broken_before else "forecast" if broken else "uncertainty")
            assert ("The outage is the cause" in row["reason"]) == (row["due_to"] == "outage")


def test_what_is_cut_off_follows_the_time(day):
    spur = day.outages.query("index == 3")
    assert spur.lost_load_mw_max.tolist() == pytest.approx(0.55 * SERIES.load_scale.to_numpy())
    assert spur.lost_wind_mw.tolist() == pytest.approx(
        [af.fujian_farm().scaled(14).power(x).center for x in (5, 9, 14)]
    )
    assert "3 outages at 3 times" in repr(day) and "1 outage cuts off up to 1.1 MW of load" in repr(day)


def test_the_worst_case_of_each_element_is_the_greatest_of_all_runs(day):
    runs = {(x, time): day.run("line", x, time).res_line.loading_percent_max for x in (0, 2, 3) for time in TIMES}
    highest = pd.DataFrame(runs)
    worst = day.worst.query("limit_element == 'line'").set_index("limit_index").sort_index()
    assert (worst.bound / highest.max(axis=1)).between(0.99, 1.1).all()
    named = [highest.at[line, (row["index"], row["time"])] for line, row in worst.iterrows()]
    assert named == pytest.approx(highest.max(axis=1).tolist(), rel=0.02)
    assert worst.status.tolist() == np.where(highest.max(axis=1) > 100, "violated", "safe").tolist()


def test_a_case_is_found_by_its_time(day):
    witness = day.witness("line", 2, time="2026-01-01 01:00")
    assert witness.value == pytest.approx(day.outages.reached[6]) and not keeps(witness.net, LIMITS)
    for time in (None, "2026-01-01 05:00", "noon", 1, [1]):
        with pytest.raises(InputError, match="time must be one of the study's"):
            day.run("line", 2, time)


def test_the_witness_of_a_lost_load_is_at_its_time():
    result = study(SERIES[:2], max_lost_load_mw=1.05, **WORK)
    assert result.outages.status[[3, 7]].tolist() == ["violated", "safe"]
    assert result.witness("line", 3, TIMES[0]).net.load.p_mw[2] == pytest.approx(1.1)


def test_a_time_that_fails_is_never_safe_and_stops_nothing(day, tmp_path):
    result = study(SERIES.assign(north=[5.0, np.nan, 14.0]))
    failed = result.outages.time == TIMES[1]
    assert set(result.outages.status[failed]) == {"undecided"}
    assert result.outages.reason[failed].str.count("no forecast for 'north'").tolist() == [1] * 4
    assert result.outages.status[~failed].equals(day.outages.status[~failed])
    assert "safe" not in set(result.worst.status) and set(result.worst.unproven) == {3}
    write_report(tmp_path / "day.html", result.net, result)
    assert "first at 2026-01-01 01:00: The series has no forecast" in (tmp_path / "day.html").read_text("utf-8")


def test_a_gap_in_a_load_that_is_cut_off_is_not_safe():
    profiles = {("load", "p_mw"): pd.DataFrame({2: [0.7, np.nan]})}
    rows = af.n_minus_1(feeder(), outages=[("line", 3)], profiles=profiles, **LIMITS, **WORK).outages
    assert rows.status.tolist() == ["safe", "safe", "undecided", "undecided"] and rows.lost_load_mw[1] == 0.7


def test_a_profile_moves_an_input_as_in_a_sweep():
    arguments = {"inputs": {("load", 2, "p_mw"): af.AffineForm(1.0, {"x": 0.1})}, **LIMITS, **WORK}
    arguments["profiles"] = {("load", "p_mw"): pd.DataFrame({2: [0.8]})}
    lowest = af.sweep(feeder(), **arguments).table("bus").low.min()
    assert af.n_minus_1(feeder(), outages=[("line", 0)], **arguments).outages.vm_pu_min[0] == pytest.approx(
        lowest, 1e-5
    )


def test_it_resumes_on_other_workers_and_only_the_same_study(day, tmp_path):
    def stop(done, total):
        if done == 6:
            raise KeyboardInterrupt

    with pytest.raises(KeyboardInterrupt):
        study(store=tmp_path / "day.sqlite", **WORK | {"progress": stop})
    with ThreadPoolExecutor(2) as threads:
        result = copy.deepcopy(study(store=tmp_path / "day.sqlite", executor=threads, **QUICK))
    assert result.resumed == 6
    pd.testing.assert_frame_equal(result.worst, day.worst, atol=1e-6)
    assert result.outages.reason.equals(day.outages.reason)
    for series in (None, SERIES.assign(load_scale=1.0)):
        with pytest.raises(InputError, match="holds another study"):
            study(series, store=tmp_path / "day.sqlite", **WORK)


def test_each_open_case_has_the_probability_of_its_own_net(tmp_path):
    result = study(samples=500, store=shutil.copy(SAMPLE, tmp_path), **WORK)
    fresh = study(SERIES[1:2], samples=500, **WORK).outages
    rows = result.outages
    assert result.resumed == len(rows) and rows.probability.isna().equals(rows.status == "safe")
    np.testing.assert_allclose(rows.probability[4:8], fresh.probability, atol=0.01)
    net, _ = plain(row := fresh.query("0 < probability < 1").iloc[0])
    alone = af.run_probabilistic_pf(net, af.uncertain_loads(net, 0.1, by="all"), samples=500, **QUICK).risk(**LIMITS)
    assert row.probability == pytest.approx(alone.attrs["any"]["probability"], abs=0.005)


def test_the_lost_load_has_its_probability():
    net = feeder()
    more = {"outages": [("line", 3)], "max_lost_load_mw": 0.525, "samples": 1024, **LIMITS, **WORK}
    result = af.n_minus_1(net, af.uncertain_loads(net, 0.1), **more)
    assert result.outages.probability[1] == result.violations.probability[0] == pytest.approx(0.25, abs=0.005)
    assert result.outages.due_to[1] == "uncertainty"
