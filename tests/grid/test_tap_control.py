import copy
import random

import numpy as np
import pandapower as pp
import pytest
from pandapower.control import DiscreteTapControl

import affineflow as af
from affineflow.errors import InputError, ScopeWarning
from affineflow.studies.files import StudyFileError, read_study
from tests.grid.oracle import assert_encloses, at_points, uniform_points, width_ratio
from tests.grid.random_taps import check_random_taps

CONTROLLED = {"run_control": True, "numba": False}


def substation(trafos=2, coupled=True):
    """As SimBench has them: settings in the trafo table, and no tap_changer_type."""
    net = pp.create_empty_network()
    hv = pp.create_bus(net, 110)
    pp.create_ext_grid(net, hv, vm_pu=1.0)
    for number in range(trafos):
        busbar, end = pp.create_buses(net, 2, 20)
        pp.create_transformer(net, hv, busbar, "25 MVA 110/20 kV", name=f"T{number}")
        pp.create_line(net, busbar, end, 3 + number, "NA2XS2Y 1x240 RM/25 12/20 kV")
        pp.create_load(net, end, 8, 4)
        if coupled and number:
            pp.create_switch(net, 1, busbar, "b")
    net.trafo["tap_changer_type"] = None
    net.trafo[["autoTap", "autoTapSide", "autoTapSetp"]] = 1, "lv", 1.025
    return net


@pytest.fixture(scope="module")
def made():
    return substation(3, coupled=False)


@pytest.fixture
def net(made):
    return copy.deepcopy(made)


def test_simbench_settings_bring_the_voltage_to_its_setpoint(net):
    net.trafo["autoTap"], net.trafo["autoTapSetp"] = [1, 0, 1], [1.025, 1.025, 0.95]
    assert af.create_tap_control(net) == [0, 2]
    pp.runpp(net, run_control=True, numba=False)
    assert net.res_trafo.vm_lv_pu[[0, 2]].to_numpy() == pytest.approx([1.025, 0.95], abs=0.0085)
    assert np.sign(net.trafo.tap_pos).tolist() == [-1, 0, 1]


def test_a_tap_without_a_setpoint_stays_with_a_warning(net):
    net.trafo.loc[1, "autoTapSetp"] = np.nan
    with pytest.warns(ScopeWarning, match=r"trafo \[1\] stay"):
        assert af.create_tap_control(net) == [0, 2]


def test_a_new_controller_replaces_the_earlier_one(net):
    DiscreteTapControl(net, 0, 0.9, 0.95)
    af.create_tap_control(net, 0, vm_lower_pu=1.04, vm_upper_pu=1.06)
    assert 1.04 < af.run_interval_pf(net, run_control=True, numba=False).res_trafo.vm_lv_pu[0] < 1.06


@pytest.mark.parametrize(
    ("arguments", "message"),
    [
        ({"trafos": [0, 7]}, r"no trafo \[7\]"),
        ({"trafos": [[0]]}, r"no trafo \[\[0\]\]"),
        ({"trafos": [0, 1]}, r"trafo \[1\] cannot control"),
        ({"trafos": [0, 2]}, r"trafo \[2\] has no setpoint"),
        ({"vm_set_pu": 102}, "setpoint of trafo 0"),
        ({"vm_lower_pu": 1.0}, "both vm_lower_pu and vm_upper_pu"),
        ({"vm_lower_pu": 1.02, "vm_upper_pu": 1.0}, "must be below"),
        ({"side": "mv"}, "controlled side of trafo 0"),
        ({"element": "trafo3w"}, "No trafo3w has a tap changer"),
    ],
)
def test_bad_settings_leave_the_net_as_it_was(net, arguments, message):
    net.trafo.loc[1, "tap_max"], net.trafo.loc[2, "autoTapSetp"] = -9, np.nan
    before = net.trafo.copy()
    with pytest.raises(InputError, match=message):
        af.create_tap_control(net, **arguments)
    assert net.controller.empty and net.trafo.equals(before)


@pytest.mark.parametrize(
    ("column", "value", "message"), [("autoTap", 0, "name it in trafos"), ("tap_step_percent", "x", "must be numbers")]
)
def test_tap_data_that_allow_no_control_are_named(net, column, value, message):
    net.trafo[column] = value
    with pytest.raises(InputError, match=message):
        af.create_tap_control(net, vm_set_pu=1.0)


@pytest.fixture
def read(net, tmp_path):
    def written(text):
        pp.to_json(net, str(tmp_path / "net.json"))
        (tmp_path / "study.toml").write_text(f'version = 1\nnetwork.file = "net.json"\n{text}')
        return read_study(tmp_path / "study.toml")

    return written


def test_a_study_file_controls_groups_of_transformers(read):
    study = read('[[tap_control]]\n[[tap_control]]\ntrafos = "T1"\nvm_set_pu = 0.96')
    assert study.run().res_trafo.vm_lv_pu.to_numpy() == pytest.approx([1.025, 0.96, 1.025], abs=0.0085)


def test_an_empty_section_after_another_one_takes_simbenchs_settings(read):
    controllers = read('[[tap_control]]\ntrafos = "T1"\nvm_set_pu = 0.96\n[[tap_control]]').net.controller
    assert [controller.element_index for controller in controllers["object"][controllers["in_service"]]] == [0, 1, 2]


def test_a_study_file_lists_the_mistakes_of_its_tap_control(read):
    with pytest.raises(StudyFileError) as caught:
        read('power_flow.run_control = false\n[[tap_control]]\ntrafos = ["T9"]\n[[tap_control]]\nvm_set = 102')
    keys = ["power_flow.run_control", "tap_control[0].trafos", "tap_control[1].vm_set", "tap_control[1].vm_set_pu"]
    assert [key for key, _ in caught.value.mistakes] == keys


@pytest.fixture(scope="module")
def stepping():
    """Two transformers on one busbar, whose taps end at -2 or at -3."""
    net = substation()
    af.create_tap_control(net)
    inputs = af.uncertain_loads(net, 0.4)
    return net, inputs, af.run_interval_pf(net, inputs, **CONTROLLED)


def test_taps_on_one_busbar_step_together_and_keep_it_in_their_band(stepping):
    net, inputs, result = stepping
    nets = assert_encloses(result, net, inputs, **CONTROLLED)
    taken = np.array([found.trafo.tap_pos for found in nets])
    assert np.ptp(taken) > 0 and result.refinement.boxes == 1
    assert result.taps[["tap_pos_min", "tap_pos_max"]].to_numpy().tolist() == [[taken.min(), taken.max()]] * 2
    assert result.res_bus.vm_pu_min[1] == pytest.approx(1.025 - 0.0085, abs=2e-4)
    # A step of one tap alone would drive a current round the two transformers.
    assert width_ratio(result, nets, "trafo", "loading_percent") < 1.02


@pytest.mark.parametrize("end", ["min", "max"])
def test_a_witness_stops_just_short_of_a_step(stepping, end):
    result = stepping[2]
    witness = result.worst_case("bus", 1, "vm_pu", end)
    assert witness.value == pytest.approx(witness.bound, abs=5e-4)
    assert result.worst_case("trafo", 0, "tap_pos", end).value == result.taps[f"tap_pos_{end}"][0]


def test_a_loop_that_only_the_remainders_allow_counts_as_excess():
    """The two busbars do not affect each other, and each band is wider than a step."""
    net = substation(coupled=False)
    net.load.loc[1, ["p_mw", "q_mvar"]] = 4, 2
    af.create_tap_control(net, vm_set_pu=1.0)
    inputs = af.uncertain_loads(net, 0.05, by="all") | {("ext_grid", 0, "vm_pu"): af.AffineForm(1.0, {"up": 0.01})}
    result = af.run_interval_pf(net, inputs, max_boxes=1, **CONTROLLED)
    width_pu = result.res_bus.vm_pu_max[3] - result.res_bus.vm_pu_min[3]
    assert width_pu < 0.02 or result.refinement.excess["bus", "vm_pu"] > 0.25
    assert 0.9915 <= result.worst_case("bus", 3, "vm_pu", "min").value < 0.992


def test_samples_count_the_tap_positions(stepping):
    net, inputs, _ = stepping
    points = uniform_points(inputs, 5)
    taken = sorted(found.trafo.tap_pos[0] for found in at_points(net, inputs, points, **CONTROLLED))
    odds = af.run_probabilistic_pf(net, inputs, points=points, **CONTROLLED)
    assert odds.quantiles("trafo", "tap_pos", [0.5]).iloc[0, 0] == taken[2]


def test_a_sweep_keeps_the_taps_and_resumes_a_store_without_them(stepping, tmp_path):
    net, inputs, result = stepping
    arguments = {"load_scale": 1.0, "workers": 1, **CONTROLLED}
    kept = af.sweep(net, inputs, **arguments).table("trafo", "tap_pos")
    assert kept[["value", "low", "high"]].to_numpy().tolist() == result.taps.iloc[:, 3:].to_numpy().tolist()
    older = {"bus": "vm_pu", "line": "loading_percent", "trafo": "loading_percent"}
    af.sweep(net, inputs, columns=older, store=tmp_path / "store", **arguments)
    assert af.sweep(net, inputs, store=tmp_path / "store", **arguments).resumed == 1


@pytest.mark.parametrize("seed", [1, 2])
def test_random_substations_stay_within_their_ranges(seed):
    assert check_random_taps(random.Random(seed), points=2) == ("steps", [])
