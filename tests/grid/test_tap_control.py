import copy

import numpy as np
import pandapower as pp
import pytest
from pandapower.control import DiscreteTapControl

import affineflow as af
from affineflow.errors import InputError, ScopeWarning
from affineflow.studies.files import StudyFileError, read_study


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


def test_a_study_file_lists_the_mistakes_of_its_tap_control(read):
    with pytest.raises(StudyFileError) as caught:
        read('power_flow.run_control = false\n[[tap_control]]\ntrafos = ["T9"]\n[[tap_control]]\nvm_set = 102')
    keys = ["power_flow.run_control", "tap_control[0].trafos", "tap_control[1].vm_set", "tap_control[1].vm_set_pu"]
    assert [key for key, _ in caught.value.mistakes] == keys
