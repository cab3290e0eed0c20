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
from scipy.io import savemat

from affineflow.errors import InputError
from affineflow.studies.files import matpower, read_network
from affineflow.studies.files.networks import case_network

CASE = Path(__file__).with_name("samples") / "four_buses.m"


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


def test_matpowers_other_spellings_read_alike(tmp_path):
    text = CASE.read_text().replace(";\n\t5\t7", "; 5, 7, ...\n").replace("\n", "\r\n")
    text += "%{\nmpc.baseMVA = 1;\n%}\nmpc.bus_name = {'Süd'; 'a%b'; 'it''s'; '}'};\n"
    (tmp_path / "case.m").write_bytes(text.encode("cp1252"))
    savemat(tmp_path / "case.mat", {"mpc": matpower.read_script(CASE)})
    for name in ("case.m", "case.mat"):
        assert voltages(read_network(tmp_path / name)) == pytest.approx(voltages(read_network(CASE)))
    assert read_network(tmp_path / "case.m").bus["name"].to_dict() == {0: "Süd", 1: "a%b", 4: "it's", 6: "}"}


@pytest.mark.parametrize(
    ("old", "new", "hint"),
    [
        ("%% fbus", "mpc.bus(:, 3) = mpc.bus(:, 3) / 1e3;\n%", "Line 20.*never run"),
        ("= 100;", "= 100 / 2;", "Line 4.*never run"),
        ("55.5", "111/2", "Line 11.*plain numbers"),
        ("55.5\t15", "55.5", "Line 11.*12 numbers"),
        ("5\t7\t0.02", "5\t8\t0.02", "Row 3 of its branch matrix is at bus 8"),
        ("mpc.gen =", "mpc.gens =", "lacks gen"),
    ],
)
def test_a_matpower_case_that_is_not_plain_data_is_refused(tmp_path, old, new, hint):
    (tmp_path / "case.m").write_text(CASE.read_text().replace(old, new))
    with pytest.raises(InputError, match=hint):
        read_network(tmp_path / "case.m")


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
