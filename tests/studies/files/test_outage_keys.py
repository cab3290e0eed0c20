"""A study file's limits for outages."""

import re
from pathlib import Path

import pandapower as pp
import pytest

from affineflow.errors import InputError
from affineflow.report import plot_outage_map, write_report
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


def test_times_lists_and_both_limits_reach_the_study_and_its_page(study_of, tmp_path):
    (tmp_path / "day.csv").write_text("time,load_scale\n2026-01-01 00:00,0.5\n2026-01-01 01:00,1.0")
    (tmp_path / "list.csv").write_text("contingency;element;element_name\n<i>$a$;bus;spur")
    keys = (
        'series = "day.csv"\ncontingency_file = "list.csv"\nmin_vm_nminus1_pu = 0.99\nmax_loading_percent_nminus1 = 50'
    )
    inline = 'outages = [{ name = "one", elements = [["line", 0]] }]'
    study = study_of(f"probability.samples = 64\n[n_minus_1]\n{keys}\n{inline}")
    result = study.run(workers=1)
    assert study.kinds == ["n_minus_1"] and result.outages.name.tolist() == ["", "one", "<i>$a$"] * 2
    assert result.outages.status.tolist() == ["safe"] * 4 + ["violated", "safe"]
    assert result.outages.loc[4, ["limit", "due_to", "probability"]].tolist() == [0.99, "outage", 1.0]
    write_report(tmp_path / "report.html", study.net, result)
    page = (tmp_path / "report.html").read_text("utf-8")
    assert "After the contingency one at 2026-01-01 01:00" in page and "The outage is the cause" in page
    assert "<i>" not in page and re.search("Lower voltage limit: 0.9 pu.*after an outage.{1,40}limit: 0.99 pu", page)
    colours = plot_outage_map(result).axes[1].images[0].get_array()
    assert colours.tolist() == [[0, 0], [0, 3], [0, 0]]


def test_the_mistakes_of_a_list_come_together(study_of, tmp_path):
    (tmp_path / "list.csv").write_text("contingency,element,index\na,line,9\nb,bus,8")
    with pytest.raises(InputError, match=r"(?s)3 mistakes.*no line 7.*'a': The net has no line 9.*'b'"):
        study_of('[n_minus_1]\ncontingency_file = "list.csv"\noutages = [{ name = "c", elements = [["line", 7]] }]')


def test_a_lost_gen_is_shared_by_the_networks_weights(study_of):
    net = feeder()
    pp.create_gens(net, [1, 3], [2.0, 0.5], vm_pu=1.01, slack_weight=[1.0, 3.0])
    result = study_of('power_flow.distributed_slack = true\nn_minus_1.outages = [["gen", 0]]', net).run(workers=1)
    net.gen.at[0, "in_service"] = False
    pp.runpp(net, distributed_slack=True, lightsim2grid=False, numba=False)
    assert result.outages.loading_percent_max[1] == pytest.approx(net.res_line.loading_percent.max(), abs=1e-4)
    assert net.res_gen.p_mw[1] > 3


def test_without_times_the_outages_are_sampled_only_on_request(study_of, tmp_path):
    outages, store = 'n_minus_1.outages = [["line", 0]]\n', tmp_path / "store.sqlite"
    study_of(outages).run(store=store, workers=1)
    assert study_of(f"{outages}probability.samples = 64").run("n_minus_1", store=store, workers=1).resumed == 2
    asked = study_of(f"{outages}n_minus_1.probability = true\nprobability.samples = 64\nrefinement.screen = false")
    table = asked.run("n_minus_1", workers=1).outages
    assert table.probability[1] == 1.0 and not table.screened.any()
    with pytest.raises(InputError, match=r"n_minus_1.probability: It needs a section \[probability\]"):
        study_of(f"{outages}n_minus_1.probability = true")
