"""A study file's limits for outages."""

from pathlib import Path

import pandapower as pp
import pytest

from affineflow.errors import InputError
from affineflow.studies.files import read_study
from tests.studies.nets import feeder

HEADING = """
version = 1
network.file = "net.json"
limits = { min_vm_pu = 0.9, max_vm_pu = 1.1, max_loading_percent = 35 }
"""


@pytest.fixture
def study_of(tmp_path):
    def read(text, net=None):
        pp.to_json(net or feeder(), str(tmp_path / "net.json"))
        (tmp_path / "study.toml").write_text(HEADING + text)
        return read_study(tmp_path / "study.toml")

    return read


def test_the_keys_reach_the_study(study_of):
    keys = "max_loading_percent_nminus1 = 50\nmin_vm_nminus1_pu = inf\nmax_lost_load_mw = 0"
    outages = study_of(f'[n_minus_1]\noutages = [["line", 0], ["line", 3]]\n{keys}').run(workers=1).outages
    assert outages.status.tolist() == ["safe", "safe", "violated"] and outages.limit_column[2] == "lost_load_mw"


def test_crossed_limits_are_found_before_the_run(study_of):
    with pytest.raises(InputError, match="n_minus_1: After an outage, min_vm_pu is above"):
        study_of("n_minus_1.min_vm_nminus1_pu = 1.2")


def test_a_limit_of_the_file_also_holds_after_an_outage(study_of):
    net = feeder()
    net.line["max_loading_percent_nminus1"] = 50.0
    assert study_of('n_minus_1.outages = [["line", 0]]', net).run(workers=1).verdict == "violated"


def test_the_loads_scale_reaches_asymmetric_loads(study_of):
    pp.create_asymmetric_load(net := feeder(), 3, p_b_mw=0.2)
    assert study_of("loads.scale = 2", net).net.asymmetric_load.p_b_mw[0] == 0.4


def test_a_matpower_case_takes_the_outage_rating_that_is_named(tmp_path, study_of):
    case = (Path(__file__).with_name("samples") / "four_buses.m").read_text(encoding="utf-8")
    (tmp_path / "case.m").write_text(case.replace("200\t0\t0", "200\t220\t260"), encoding="utf-8")
    (tmp_path / "case.toml").write_text('version = 1\nnetwork = { file = "case.m", outage_rating = "C" }')
    assert read_study(tmp_path / "case.toml").net.line.max_loading_percent_nminus1[0] == pytest.approx(130)
    with pytest.raises(InputError, match="Only a MATPOWER file"):
        study_of('network.outage_rating = "C"')
