from pathlib import Path

import numpy as np
import pandapower as pp
import pytest

import affineflow as af
from affineflow.errors import InputError
from affineflow.studies.files import read_network

TEXT = (Path(__file__).parent / "samples" / "five_nodes.uct").read_text()


def read(tmp_path, text):
    (tmp_path / "grid.uct").write_bytes(text.encode("cp1252"))
    with pytest.warns(UserWarning) as warned:
        return read_network(tmp_path / "grid.uct"), " ".join(str(warning.message) for warning in warned)


def test_the_voltages_balance_the_formats_own_equations(tmp_path):
    net, notes = read(tmp_path, TEXT.replace("South ", "Süden ").replace("\n", "\r\n\r\n"))
    result = af.run_interval_pf(net, af.uncertain_loads(net, 0.02), numba=False)
    pp.runpp(net, numba=False)
    assert result.verified
    assert net.res_bus["vm_pu"].between(result.res_bus["vm_pu_min"], result.res_bus["vm_pu_max"]).all()

    north, south, _, low, border = (
        net.res_bus["vm_pu"] * net.bus["vn_kv"] * np.exp(1j * np.radians(net.res_bus.va_degree))
    )
    # A transformer's impedance is at its first node, and its ratio at the second.
    shift, ratio = np.exp(2j * np.arctan(4 * 0.015 / 2)), 231 * (1 - 2 * 0.0125) / 400
    to_low, to_border = (south - low / ratio) / (0.5 + 50j), (south - border) / (0.5 - 4j)
    arriving = (north - south) / (2 + 25j) - 150e-6j * south + (north - south / shift) / (0.2 + 20j) * shift
    taken_mva = [
        south * np.conj(arriving - to_low - to_border),
        low * np.conj(to_low / ratio),
        border * to_border.conjugate(),
    ]
    np.testing.assert_allclose(taken_mva, [400 + 30j, 130 + 35j, 80 + 10j], atol=1e-4)

    assert net.bus["geographical_name"][1] == "Süden"
    assert net.line["max_i_ka"].tolist() == pytest.approx([2, np.nan], nan_ok=True)
    assert net.res_trafo["loading_percent"][1] == pytest.approx(100 * abs(to_low) / np.sqrt(3) / 0.6, rel=0.03)
    assert "no limit on their loading: 'OSOUTH12 XBORDE11 1'" in notes
    control = net.controller["object"].item()
    assert (control.vm_lower_pu + control.vm_upper_pu) / 2 == pytest.approx(228 / 220)


def test_a_file_without_a_slack_or_transformers_gets_a_slack(tmp_path):
    net, notes = read(tmp_path, TEXT.replace("0 3 400", "0 2 400").partition("##T")[0])
    assert net.gen["slack"].tolist() == [True]
    assert "imbalance: 'ONORTH11'" in notes
    assert "cut off from every slack, and do not count: 'OSOUTH21'" in notes


def test_coupled_nodes_share_their_mean_voltage(tmp_path):
    text = TEXT.replace("0 0        300.000", "0 2 396.00 300.000").replace("0 0        100.0", "0 2 398.00 100.0")
    net, notes = read(tmp_path, text)
    assert (380 * net.gen["vm_pu"]).tolist() == pytest.approx([400, 397, 397])
    assert "take the mean: 'OSOUTH11', 'OSOUTH12'" in notes


@pytest.mark.parametrize("angle", ["0.000 0.000  0   0", "0.000 90.00 16   5       SYMM", "ASYM".rjust(29)])
def test_an_empty_angle_regulation_leaves_the_ratio_alone(tmp_path, angle):
    net, _ = read(tmp_path, TEXT.replace("-2 228.0", f"-2 228.0 {angle}"))
    assert net.trafo.loc[1, ["tap_changer_type", "tap_step_percent", "tap_pos"]].tolist() == ["Ratio", 1.25, -2]
    assert net.trafo["tap2_pos"].isna().all()


@pytest.mark.parametrize(
    ("old", "new", "message"),
    [
        ("  300.000\n", "  300,000\n", "Line 6: columns 34 to 40 must hold the load P"),
        ("1 1 2.0000", "1 1  2.0000", "Line 12: columns 30 to 35"),
        ("1 1 2.0000", "1 5 2.0000", "Line 12: the status is 5"),
        ("OSOUTH12 XBORDE11", "OSOUTH12 XOTHER11", "Line 14: there is no node 'XOTHER11'"),
        ("OSOUTH12 South", "OSOUTH11 South", "Line 7: 'OSOUTH11' is also in line 6"),
        ("OSOUTH12 XBORDE11", "OSOUTH21 XBORDE11", "joins two voltage levels"),
        ("SYMM", "", "SYMM or ASYM"),
        ("90.00 16", "0.000 16", "Line 19: columns 46 to 50 must hold 90 or -90"),
        ("1.250 11", "1.250   ", "Line 20: the position is not 0, so columns 27 to 28 must hold the taps"),
        ("##L", "##Q", "starts no block"),
    ],
)
def test_a_wrong_record_is_named(tmp_path, old, new, message):
    (tmp_path / "grid.uct").write_text(TEXT.replace(old, new))
    with pytest.raises(InputError, match=message):
        read_network(tmp_path / "grid.uct")
