import copy
import json
import sys
from pathlib import Path

import numpy as np
import openpyxl
import pandapower as pp
import pandapower.networks as pn
import pytest
from pandapower.control import DiscreteTapControl

from affineflow import run_interval_pf
from affineflow.errors import InputError
from affineflow.studies.files import read_network
from affineflow.studies.files.networks.formats import case_network

CASE = Path(__file__).with_name("samples") / "four_buses.m"
PANDAPOWER_2 = CASE.with_name("pandapower-2.8.json")


def voltages(net):
    pp.runpp(net, numba=False)
    return net.res_bus["vm_pu"].to_numpy() * np.exp(1j * np.radians(net.res_bus["va_degree"].to_numpy()))


@pytest.fixture(scope="module")
def saved(tmp_path_factory):
    net, folder = pn.example_simple(), tmp_path_factory.mktemp("nets")
    net.bus.loc[0, "name"] = "NA"
    DiscreteTapControl(net, 0, 0.99, 1.01)
    pp.to_json(net, folder / "net.json")
    pp.to_excel(net, folder / "net.xlsx", include_empty_tables=False)
    return net, folder


@pytest.mark.parametrize("name", ["net.json", "net.xlsx"])
def test_pandapowers_files_read_back(saved, name):
    net, folder = saved
    found = read_network(folder / name)
    assert voltages(found) == pytest.approx(voltages(net), abs=1e-10)
    assert found.bus["name"][0] == "NA"
    assert isinstance(found.controller["object"][0], DiscreteTapControl)


@pytest.mark.parametrize(("ratio", "shift"), [(0.96, 3), (0, 0)])
def test_a_matpower_case_keeps_its_own_admittances_and_ratings(tmp_path, ratio, shift):
    """MATPOWER's branch model, written out: the tap is at the from end, and the charging is on both sides of it."""
    (tmp_path / "case.m").write_text(CASE.read_text().replace("0.96\t3", f"{ratio}\t{shift}"))
    net = read_network(tmp_path / "case.m")
    assert net.trafo["sn_mva"].tolist() == [150]
    v, currents = voltages(net), np.zeros(4, complex)
    tap = (ratio or 1) * np.exp(1j * np.radians(shift))
    for f, t, z, b, n in ((0, 1, 0.01 + 0.08j, 0.1, 1), (3, 1, 0.005 + 0.1j, 0.04, tap), (2, 3, 0.02 + 0.12j, 0.02, 1)):
        currents[f] += ((v[f] / n - v[t]) / z + 0.5j * b * v[f] / n) / np.conj(n)
        currents[t] += (v[t] - v[f] / n) / z + 0.5j * b * v[t]
    currents[3] += 0.04j * v[3]
    powers = 100 * v * currents.conj()
    assert [powers[1], powers[2].real, powers[3]] == pytest.approx([-40 - 10j, 10, -55.5 - 15j], abs=1e-6)


def test_pandapower_2s_file_keeps_its_controllers_and_phase_shifters():
    """The sample's res_bus is pandapower 2.8's own, with its controllers run."""
    net = read_network(PANDAPOWER_2)
    profile = net.controller["object"][1]
    assert profile.element_index.tolist() == [0]
    assert not profile.applied
    found = run_interval_pf(net, run_control=True).res_bus
    assert found[["vm_pu", "va_degree"]].to_numpy() == pytest.approx(net.res_bus[["vm_pu", "va_degree"]].to_numpy())


def with_wrapped_state(tmp_path, **attributes):
    """Save the sample's tap controller as pandapower 2.1 did, with its attributes under a second tag."""
    document = json.loads(PANDAPOWER_2.read_text())
    table = json.loads(document["_object"]["controller"]["_object"])
    tagged = table["data"][0][0]
    state = json.loads(tagged["_object"]) | {"_init": {"tid": 0}} | attributes
    tagged["_object"] = json.dumps({key: tagged[key] for key in ("_module", "_class")} | {"_state": state})
    document["_object"]["controller"]["_object"] = json.dumps(table)
    (tmp_path / "net.json").write_text(json.dumps(document))
    return tmp_path / "net.json"


def test_pandapower_2_1s_controllers_open_and_are_checked_too(tmp_path):
    assert read_network(with_wrapped_state(tmp_path)).controller["object"][0].vm_upper_pu == 1.02
    with pytest.raises(InputError, match="could run code"):
        read_network(with_wrapped_state(tmp_path, tol={"_module": "math", "_class": "function", "_object": "sin"}))


@pytest.mark.parametrize("kind", ["Thing", "function"])
@pytest.mark.parametrize("place", ["top", "cell", "workbook"])
def test_a_file_cannot_have_a_module_imported(saved, tmp_path, monkeypatch, kind, place):
    (tmp_path / "marker_module.py").write_text("class Thing: ...")
    monkeypatch.syspath_prepend(tmp_path)
    tagged = {"_module": "marker_module", "_class": kind, "_object": "Thing"}
    document, path = json.loads((saved[1] / "net.json").read_text()), tmp_path / "net.json"
    if place == "top":
        document["_object"]["extra"] = tagged
    else:
        table = json.loads(document["_object"]["bus"]["_object"])
        table["data"][0][0] = tagged
        document["_object"]["bus"]["_object"] = json.dumps(table).replace("_module", "\\u005fmodule")
    path.write_text(json.dumps(document))
    if place == "workbook":
        book = openpyxl.load_workbook(saved[1] / "net.xlsx")
        book["controller"]["B2"] = json.dumps(tagged)
        book.save(path := tmp_path / "net.xlsx")
    with pytest.raises(InputError, match=r"marker_module.*could run code"):
        read_network(path)
    assert "marker_module" not in sys.modules


def test_a_table_is_not_followed_to_another_file(saved, tmp_path):
    document = json.loads((saved[1] / "net.json").read_text())
    (tmp_path / "buses.json").write_text(document["_object"]["bus"]["_object"])
    document["_object"]["bus"]["_object"] = str(tmp_path / "buses.json")
    (tmp_path / "net.json").write_text(json.dumps(document))
    with pytest.raises(InputError, match="cannot be read"):
        read_network(tmp_path / "net.json")


@pytest.mark.parametrize(
    ("column", "value", "hint"),
    [("p_mw", "2,5", "load 0: p_mw is '2,5'"), ("in_service", "no", "TRUE or FALSE"), ("bus", 77, "77")],
)
def test_a_workbook_edited_wrongly_names_the_cell(saved, tmp_path, column, value, hint):
    book = openpyxl.load_workbook(saved[1] / "net.xlsx")
    book["load"].cell(2, [cell.value for cell in book["load"][1]].index(column) + 1, value)
    book.save(tmp_path / "net.xlsx")
    with pytest.raises(InputError, match=hint):
        read_network(tmp_path / "net.xlsx")


def test_a_workbooks_limits_are_read_under_a_respelled_header(saved, tmp_path):
    book = openpyxl.load_workbook(saved[1] / "net.xlsx")
    column = book["line"].max_column + 1
    book["line"].cell(1, column, "Max Loading Percent ")
    book["line"].cell(2, column, "60")
    book.save(tmp_path / "net.xlsx")
    assert read_network(tmp_path / "net.xlsx").line["max_loading_percent"][0] == 60


def test_a_bus_without_a_voltage_level_is_named(saved, tmp_path):
    net = copy.deepcopy(saved[0])
    net.bus.at[2, "vn_kv"] = np.nan
    pp.to_json(net, tmp_path / "net.json")
    with pytest.raises(InputError, match="vn_kv of bus 2"):
        read_network(tmp_path / "net.json")


@pytest.mark.parametrize(
    ("name", "content", "hint"),
    [("a.p", "", "pickle"), ("a.json", "[1]", "not a pandapower"), ("a.xlsx", "x", "a.xlsx"), ("a.mat", "", "a.mat")],
)
def test_other_files_are_refused(tmp_path, name, content, hint):
    (tmp_path / name).write_text(content)
    with pytest.raises(InputError, match=hint):
        read_network(tmp_path / name)


@pytest.mark.parametrize(
    ("name", "options", "hint"),
    [
        ("case_30", {}, "'case30'"),
        ("cigre_mv", {}, "'create_cigre_network_mv'"),
        ("sorted_from_json", {}, "no case"),
        ("create_empty_network", {}, "no case"),
        ("case9", {"skip_checks": True}, "no option"),
    ],
)
def test_a_case_name_reaches_only_pandapowers_networks(name, options, hint):
    with pytest.raises(InputError, match=hint):
        case_network(name, options)


def test_a_case_takes_its_options_and_is_the_same_each_time():
    assert len(case_network("create_cigre_network_mv", {"with_der": "pv_wind"}).sgen) == 9
    first, second = (case_network("create_kerber_landnetz_kabel_1", {}) for _ in range(2))
    assert first.line["std_type"].equals(second.line["std_type"])
