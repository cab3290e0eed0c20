"""Elements and options that random networks meet too rarely, and those that are refused."""

import numpy as np
import pandapower as pp
import pandapower.networks as pn
import pandas as pd
import pytest
from pandapower.control import ConstControl
from pandapower.control.util.auxiliary import create_q_capability_characteristics_object

import affineflow as af
from affineflow.errors import ConvergenceError, InputError, UnsupportedError
from tests.grid.networks import feeder, feeder_inputs
from tests.grid.oracle import assert_encloses, differences, solved


def tap_table(net):
    net["trafo_characteristic_table"] = pd.DataFrame(
        {"id_characteristic": 0, "step": [-1, 0, 1], "voltage_ratio": [0.96, 1.0, 1.03], "angle_deg": 0.0}
        | {"vk_percent": [11.0, 12.0, 14.0], "vkr_percent": 0.3}
        | {f"{kind}_{side}_percent": np.nan for kind in ("vk", "vkr") for side in ("hv", "mv", "lv")}
    )
    net.trafo.loc[0, ["tap_dependency_table", "id_characteristic_table", "tap_pos"]] = True, 0, 1


def stored_options(net):
    pp.create_gen(net, 3, 1.0, 1.03, min_q_mvar=-0.5, max_q_mvar=0.5)
    pp.set_user_pf_options(net, enforce_q_lims=True, trafo_loading="power")


def unequal_slacks_on_one_bus(net):
    pp.create_ext_grid(net, 0, 1.02, slack_weight=3.0)
    pp.create_gen(net, 0, 2.0, 1.02, slack=True, slack_weight=0.5)
    pp.create_shunt(net, 2, 0.1, 0.2)
    pp.create_ext_grid(net, 3, 1.01, va_degree=-151.0)


def hot_lines(net):
    net.line["temperature_degree_celsius"], net.line["alpha"] = 80.0, 0.004


def no_rating(net):
    net.line["max_i_ka"] = [0.0, np.nan]


def near_zero_impedance(net):
    net.line.loc[1, "length_km"] = 1e-4


def series_capacitor(net):
    pp.create_impedance(net, 3, pp.create_bus(net, 20), 0.001, -0.02, 10)
    net.sgen["bus"] = 4


def one_sided_limit(net):
    pp.create_gen(net, 3, 1.0, 1.02, max_q_mvar=1.0)


def unchanged(net):
    pass


@pytest.mark.parametrize(
    ("change", "options"),
    [
        (tap_table, {}),
        (stored_options, {}),
        (stored_options, {"enforce_q_lims": False, "delta_q": 0.1}),
        (unequal_slacks_on_one_bus, {}),
        (unequal_slacks_on_one_bus, {"distributed_slack": True}),
        (hot_lines, {"consider_line_temperature": True}),
        (no_rating, {}),
        (near_zero_impedance, {}),
        (series_capacitor, {}),
        (one_sided_limit, {"enforce_q_lims": True}),
        (unchanged, {"calculate_voltage_angles": False}),
        (unchanged, {"algorithm": "bfsw"}),
        (unchanged, {"algorithm": "fdbx"}),
        (unchanged, {"check_connectivity": False, "numba": False}),
    ],
)
def test_every_column_holds_runpp(change, options):
    net, inputs = feeder(), feeder_inputs()
    change(net)
    result = af.run_interval_pf(net, inputs, **options)
    assert differences(result, solved(net, **options)) == []
    assert_encloses(result, net, inputs, within=1.1, **options)


def test_pandapowers_example_with_every_voltage_level():
    net = pn.example_multivoltage()
    inputs = af.uncertain_loads(net, 0.1, by="all")
    assert_encloses(af.run_interval_pf(net, inputs), net, inputs, within=1.05)


@pytest.mark.parametrize("buses", [1, 2])
def test_a_net_of_nothing_but_slack_buses(buses):
    net = pp.create_empty_network()
    for bus in pp.create_buses(net, buses, 20):
        pp.create_ext_grid(net, bus, 1.0 + 0.01 * bus, 5.0 * bus)
    for bus in range(1, buses):
        pp.create_line(net, 0, bus, 3.0, "NA2XS2Y 1x185 RM/25 12/20 kV")
    pp.create_load(net, 0, 1.0)
    inputs = {("load", 0, "p_mw"): af.AffineForm(1.0, {"x": 0.5})}
    assert_encloses(af.run_interval_pf(net, inputs), net, inputs)


@pytest.mark.parametrize("algorithm", ["nr", "bfsw", "gs"])
def test_unequal_slacks_share_a_bus_that_is_the_whole_net(algorithm):
    net = pp.create_empty_network()
    bus = pp.create_bus(net, 20)
    for weight in (1.0, 3.0):
        pp.create_ext_grid(net, bus, slack_weight=weight)
    pp.create_load(net, bus, 1.0)
    inputs = {("load", 0, "p_mw"): af.AffineForm(1.0, {"x": 0.5})}
    result = af.run_interval_pf(net, inputs, algorithm=algorithm)
    assert_encloses(result, net, inputs, algorithm=algorithm)
    assert result.res_ext_grid.p_mw_max.tolist() == pytest.approx([0.375, 1.125])


def test_inputs_on_dead_elements_have_no_effect_and_are_listed():
    net = feeder()
    net.line.loc[1, "in_service"] = False
    result = af.run_interval_pf(net, feeder_inputs())
    assert result.ignored_inputs == [("sgen", 0, "p_mw")] and result.symbols == ["load"]
    assert result.res_bus.loc[3, ["vm_pu", "vm_pu_min", "vm_pu_max"]].isna().all()


@pytest.mark.parametrize(
    ("change", "options", "words"),
    [
        (lambda net: pp.create_svc(net, 2, 1, -10, 1.0, 130), {}, r"svc \[0\].*gen with p_mw=0"),
        (lambda net: pp.create_ssc(net, 2, 0, 5, 1.0), {}, r"ssc \[0\]"),
        (lambda net: pp.create_tcsc(net, 1, 2, 1, -10, 1.0, 140), {}, r"tcsc \[0\].*impedance"),
        (lambda net: pp.create_vsc(net, 2, pp.create_bus_dc(net, 20), 0.1, 5, 0.1), {}, r"vsc \[0\].*dcline"),
        (unchanged, {"tdpf": True}, "tdpf.*consider_line_temperature"),
        (lambda net: ConstControl(net, "load", "p_mw", 0), {"run_control": True}, r"Controller 0 \(ConstControl\)"),
        (stored_options, {"algorithm": "gs"}, "algorithm='gs'"),
        (
            lambda net: pp.create_xward(net, 2, 0, 0, 0, 0, 1, 9, 1.0, slack_weight=1),
            {"distributed_slack": True},
            "xward",
        ),
    ],
)
def test_what_cannot_be_enclosed_is_refused_by_name(change, options, words):
    net = feeder()
    change(net)
    with pytest.raises(UnsupportedError, match=words):
        af.run_interval_pf(net, feeder_inputs(), **options)


def test_a_device_out_of_service_is_no_obstacle():
    net = feeder()
    pp.create_svc(net, 2, 1, -10, 1.0, 130, in_service=False)
    assert af.run_interval_pf(net, feeder_inputs()).verified


def test_setpoints_on_one_bus_must_move_together():
    net = feeder()
    pp.create_gen(net, 0, 1.0, 1.02)
    with pytest.raises(InputError, match="vm_pu of ext_grid 0 can differ"):
        af.run_interval_pf(net, {("gen", 0, "vm_pu"): af.AffineForm(1.02, {"v": 0.01})})


def test_a_spurious_solution_is_no_centre():
    net = feeder()
    pp.create_gen(net, 1, 0.0, 1.02)
    with pytest.raises(ConvergenceError, match="more than 90° across trafo 0"):
        af.run_interval_pf(net, init_va_degree=[0, 30, 30, 30], init_vm_pu="flat")


def zip_load_on_a_shared_slack(net):
    pp.create_gen(net, 3, 1.0, 1.02, min_q_mvar=-9.0, max_q_mvar=9.0, slack_weight=1.0)
    pp.create_load(net, 0, 9.0, const_z_p_percent=100.0)


def crossed_capability_curve(net):
    curve = {"p_mw": [0.0, 6.0], "q_min_mvar": [-2.0, 1.0], "q_max_mvar": [2.0, -1.0]}
    net["q_capability_curve_table"] = pd.DataFrame({"id_q_capability_curve": 0, **curve})
    net.sgen.loc[0, ["id_q_capability_characteristic", "curve_style"]] = 0, "straightLineYValues"
    create_q_capability_characteristics_object(net)


def with_cells(element, **values):
    def change(net):
        net[element] = net[element].assign(**values)

    return change


@pytest.mark.parametrize(
    ("change", "words"),
    [
        (zip_load_on_a_shared_slack, r"Bus \[0\] shares the slack and has a ZIP load"),
        (crossed_capability_curve, "sgen 0 has q_min above q_max"),
        (with_cells("sgen", min_q_mvar=1.0, max_q_mvar=-1.0), r"min_q_mvar is above max_q_mvar at sgen \[0\]"),
        (with_cells("sgen", q_mvar=np.nan), r"q_mvar of sgen \[0\] is not finite"),
        (with_cells("sgen", q_mvar="much"), r"q_mvar of sgen \[0\] is not a number"),
        (with_cells("line", max_i_ka=-1.0), r"max_i_ka of line \[0, 1\] is negative"),
        (lambda net: net.line.rename(index={1: 0}, inplace=True), r"line table repeats the index \[0\]"),
    ],
)
def test_a_net_that_would_give_wrong_ranges_is_refused(change, words):
    net = feeder()
    change(net)
    with pytest.raises(af.AffineFlowError, match=words):
        af.run_interval_pf(net, feeder_inputs(), enforce_q_lims=True, distributed_slack=True)


def test_a_transformer_with_a_dead_terminal_is_not_passed_as_safe():
    net = feeder()
    buses = pp.create_bus(net, 110, in_service=False), 2, pp.create_bus(net, 10)
    pp.create_transformer3w(net, *buses, "63/25/38 MVA 110/20/10 kV")
    pp.create_load(net, buses[2], 2.0)
    found = af.run_interval_pf(net).violations(min_vm_pu=0.5, max_vm_pu=1.5, max_loading_percent=100)
    assert found[["element", "status"]].to_numpy().tolist() == [["trafo3w", "no limit"]]
