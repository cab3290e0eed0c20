from functools import cache

import numpy as np
import pandapower as pp
import pandas as pd
import pytest

from affineflow.errors import InputError
from affineflow.grid import run_interval_pf
from affineflow.grid.adapter import working_copy
from affineflow.grid.checks.tables import check_tables, check_values

OPTIONS = {"numba": False}
CABLE = "149-AL1/24-ST1A 110.0"


@cache
def _every_element():
    """Rows 0 and 1 of each table are in service, and row 2 is not. Bus 7 is not supplied."""
    net = pp.create_empty_network()
    pp.create_buses(net, 8, [110, 110, 110, 20, 10, 20, 110, 110])
    pp.create_ext_grid(net, 0)
    for on in (True, True, False):
        pp.create_line(net, 0, 1, 10, CABLE, name="Old Road", in_service=on)
        pp.create_impedance(net, 1, 2, 0.01, 0.05, 100, in_service=on)
        pp.create_transformer3w(net, 2, 3, 4, "63/25/38 MVA 110/20/10 kV", in_service=on)
        pp.create_transformer(net, 1, 5, "40 MVA 110/20 kV", in_service=on)
        pp.create_switch(net, 1, 6, "b", z_ohm=0.1, closed=on)
        pp.create_load(net, 3, 2, 1, in_service=on)
        pp.create_gen(net, 2, 3, in_service=on)
        pp.create_shunt(net, 6, 1, in_service=on)
        pp.create_xward(net, 6, 1, 1, 1, 1, 1, 10, 1.0, in_service=on)
        pp.create_motor(net, 4, 1, 0.9, in_service=on)
    return net


def changed(element, row, column, value):
    net = working_copy(_every_element())
    is_number = isinstance(value, float) and net[element][column].dtype != bool
    net[element][column] = net[element][column].astype(float if is_number else object)
    net[element].at[row, column] = value
    return net


def check(net, **options):
    check_tables(net, OPTIONS | options)
    check_values(net, OPTIONS | options)


@pytest.mark.parametrize("empty", [np.nan, None, pd.NA, "", "False"])
@pytest.mark.parametrize("element", ["bus", "line", "trafo3w", "load", "motor", "switch"])
def test_an_unclear_state_is_named(element, empty):
    column = "closed" if element == "switch" else "in_service"
    with pytest.raises(InputError, match=f"{column} of {element} .* neither True nor False: {element} 1 "):
        run_interval_pf(changed(element, 1, column, empty), **OPTIONS)


@pytest.mark.parametrize(
    ("element", "row", "column", "value"),
    [
        ("bus", 1, "vn_kv", 0.0),
        ("line", 1, "length_km", 0.0),
        ("line", 1, "r_ohm_per_km", np.nan),
        ("line", 1, "r_ohm_per_km", "0.2"),
        ("line", 1, "x_ohm_per_km", 0.0),
        ("line", 1, "c_nf_per_km", np.inf),
        ("line", 1, "parallel", 0.0),
        ("line", 1, "to_bus", 99.0),
        ("trafo", 1, "vk_percent", 0.0),
        ("trafo", 1, "vkr_percent", 50.0),
        ("trafo", 2, "sn_mva", np.nan),
        ("trafo3w", 1, "vn_mv_kv", 0.0),
        ("trafo3w", 1, "tap_at_star_point", np.nan),
        ("impedance", 1, "xft_pu", 0.0),
        ("xward", 1, "x_ohm", np.nan),
        ("switch", 1, "z_ohm", np.nan),
        ("switch", 1, "element", 99.0),
        ("shunt", 1, "vn_kv", 0.0),
        ("motor", 1, "cos_phi", 0.0),
        ("gen", 1, "vm_pu", 0.0),
        ("load", 1, "p_mw", np.nan),
        ("load", 2, "p_mw", np.nan),
    ],
)
def test_bad_data_names_its_element_and_column(element, row, column, value):
    with pytest.raises(InputError, match=f"^The {column} of {element} .*: {element} {row} "):
        run_interval_pf(changed(element, row, column, value), **OPTIONS)


def test_the_message_shows_the_name_and_the_cell():
    with pytest.raises(InputError, match=r"line 1 \('Old Road'\) has an empty cell\.$"):
        check(changed("line", 1, "length_km", np.nan))
    with pytest.raises(InputError, match="even while it is out of service"):
        check(changed("trafo", 2, "vk_percent", np.nan))


@pytest.mark.parametrize(
    ("element", "row", "column", "value"),
    [
        ("line", 2, "r_ohm_per_km", np.nan),
        ("line", 1, "r_ohm_per_km", 0.0),
        ("line", 1, "x_ohm_per_km", -0.1),
        ("line", 1, "max_i_ka", np.nan),
        ("bus", 7, "vn_kv", np.nan),
        ("trafo", 1, "tap_pos", np.nan),
        ("trafo", 2, "shift_degree", np.nan),
        ("switch", 2, "z_ohm", np.nan),
        ("shunt", 1, "vn_kv", np.nan),
        ("gen", 2, "vm_pu", np.nan),
    ],
)
def test_what_runpp_solves_is_taken(element, row, column, value):
    check(changed(element, row, column, value))


def test_the_options_decide_what_is_needed():
    check(changed("line", 1, "x_ohm_per_km", 0.0), calculate_voltage_angles=False)
    net = working_copy(_every_element())
    net.line["temperature_degree_celsius"], net.line["alpha"] = [80.0, np.nan, np.nan], 0.004
    check(net)
    with pytest.raises(InputError, match=r"temperature_degree_celsius of line \[1\]"):
        check(net, consider_line_temperature=True)
