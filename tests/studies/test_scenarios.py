"""Times, outages and controls combine in one scenario, and each study resumes from its store."""

import shutil
from pathlib import Path

import numpy as np
import pandas as pd
import pytest

import affineflow as af
from affineflow.errors import InputError
from affineflow.studies import hosting_capacity, n_minus_1, sweep
from affineflow.studies.files import read_study
from affineflow.studies.runtime import workers
from affineflow.studies.scenarios import Controls, Moment, Runner, Scenario, Setup
from tests.grid.oracle import differences, solved
from tests.studies.nets import LIMITS, QUICK, WORK, feeder, windy_feeder

SAMPLES = Path(__file__).parent / "samples"


def plain_feeder():
    net = feeder()
    net.bus["zone"] = None  # as in the samples: pandapower 3.4 fills in an empty text
    return net


def outages(store, **changed):
    share = af.AffineForm(1, {"a": 0.4})  # its square has a symbol with a new identity each time
    inputs = {("load", 2, "p_mw"): share * share * 2}
    return n_minus_1(
        plain_feeder(), inputs, **{"store": store, **LIMITS, "min_vm_pu": 0.965, **WORK, **changed}
    ), inputs


def capacities(store, **changed):
    farm = af.WindFarm.from_rated(
        name="new", rated_mw=2, cut_in_m_s=3, rated_speed_m_s=12, cut_out_m_s=25, forecast_error_m_s=1
    )
    return hosting_capacity(
        plain_feeder(), farm, [1, 2, 3], **{"store": store, "tolerance": 0.2, **LIMITS, **WORK, **changed}
    ), {}


STUDIES = {"n_minus_1": (outages, "outages"), "hosting_capacity": (capacities, "capacity")}


def test_a_time_an_outage_and_controls_combine():
    runner = Runner(Setup(windy_feeder(), {}, QUICK, farm="north"))
    time = Moment(forecasts={"north": 7.0}, values={("load", "p_mw"): np.array([1.0, 2.5, 0.2])})
    scenario = Scenario(0, time, ("line", 1), Controls(bus=2, rated_mw=4.0, setpoints={("ext_grid", 0, "vm_pu"): 1.03}))
    truth = windy_feeder(rated_mw=4.0, bus=2, speed=7.0)
    truth.load.p_mw, truth.ext_grid.vm_pu, truth.line.at[1, "in_service"] = [1.0, 2.5, 0.2], 1.03, False
    result = runner.run(scenario)
    assert differences(result, solved(truth)) == differences(result, solved(runner.net(scenario))) == []
    pd.testing.assert_frame_equal(result.res_line, af.run_interval_pf(truth).res_line, rtol=0, atol=1e-7)


@pytest.mark.parametrize("kind", STUDIES)
def test_a_stopped_study_loses_and_repeats_nothing(tmp_path, monkeypatch, kind):
    (study, table), numbers, run = STUDIES[kind], [], workers.outcome_of

    def stopping_once(judge, scenario):
        numbers.append(scenario.number)
        if len(numbers) == 3:
            raise KeyboardInterrupt
        return run(judge, scenario)

    monkeypatch.setattr(workers, "outcome_of", stopping_once)
    with pytest.raises(KeyboardInterrupt):
        study(tmp_path / "store")
    result, _ = study(tmp_path / "store")
    rows = getattr(result, table).drop(columns="witness", errors="ignore")
    assert result.resumed == 2
    assert numbers == [0, 1, 2, *range(2, len(rows))]
    pd.testing.assert_frame_equal(rows, getattr(study(None)[0], table)[rows.columns], rtol=0, atol=1e-7)


@pytest.mark.parametrize("kind", STUDIES)
def test_a_released_store_resumes(tmp_path, kind):
    study, table = STUDIES[kind]
    result, _ = study(shutil.copy(SAMPLES / f"{kind}-v2.sqlite", tmp_path))
    rows = getattr(result, table).drop(columns="witness", errors="ignore")
    assert result.resumed == len(rows)
    fresh, _ = study(None, **({"screen": False} if kind == "n_minus_1" else {}))  # the store has the full enclosure's
    pd.testing.assert_frame_equal(rows, getattr(fresh, table)[rows.columns], rtol=0.01)


def test_a_stored_witness_speaks_of_the_symbols_of_the_run_that_reads_it(tmp_path):
    result, inputs = outages(shutil.copy(SAMPLES / "n_minus_1-v2.sqlite", tmp_path))
    ((cell, form),) = inputs.items()
    row = result.outages.query("status == 'violated'").iloc[0]
    assert row.witness.keys() == form.coefficients.keys()
    truth = solved(feeder(), {cell: form.evaluate(row.witness), (row.element, row["index"], "in_service"): False})
    assert truth[f"res_{row.limit_element}"].at[row.limit_index, row.limit_column] == pytest.approx(row.reached)


@pytest.mark.parametrize(
    ("kind", "changed", "part"),
    [
        ("n_minus_1", {"outages": [("line", 3), ("line", 2), ("line", 1), ("line", 0)]}, "outages"),
        ("n_minus_1", {"min_vm_nminus1_pu": 0.9}, "limits"),
        ("n_minus_1", {"refine": False}, "options"),
        ("hosting_capacity", {"reactive": {"power_factor": -0.9}}, "new farm"),
        ("hosting_capacity", {"max_vm_change_pu": 0.03}, "limits"),
        ("hosting_capacity", {"tolerance": 0.1}, "options"),
    ],
)
def test_a_changed_study_is_refused(tmp_path, kind, changed, part):
    with pytest.raises(InputError, match=f"differs in its {part}\\."):
        STUDIES[kind][0](shutil.copy(SAMPLES / f"{kind}-v2.sqlite", tmp_path), **changed)


def test_the_store_of_another_kind_of_study_is_left_alone(tmp_path):
    path = Path(shutil.copy(SAMPLES / "n_minus_1-v2.sqlite", tmp_path))
    with pytest.raises(InputError, match="n_minus_1"):
        sweep(feeder(), store=path, **WORK)
    assert path.read_bytes() == (SAMPLES / "n_minus_1-v2.sqlite").read_bytes()


def test_a_files_studies_take_one_store_and_a_changed_n_minus_1_starts_again(tmp_path):
    def resumed(more=""):
        text = 'version = 1\nnetwork.case = "case9"\nsweep.load_scale = [1]\nn_minus_1.outages = ["gen"]\n'
        (tmp_path / "study.toml").write_text(text + more, "utf-8")
        study = read_study(tmp_path / "study.toml")
        return [study.run(kind, store=tmp_path / "kept.sqlite", workers=1).resumed for kind in study.kinds]

    assert [resumed(), resumed(), resumed("n_minus_1.min_vm_nminus1_pu = 0.8")] == [[0, 0], [1, 3], [1, 0]]
