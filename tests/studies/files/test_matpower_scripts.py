"""What a .m file may compute, with the values that MATLAB's rules give, and what it may not."""

from pathlib import Path

import numpy as np
import pytest
from scipy.io import savemat

from affineflow.errors import InputError
from affineflow.studies.files import read_network
from affineflow.studies.files.networks import matpower

CASE = Path(__file__).with_name("samples") / "four_buses.m"
FIRST_ADDED_LINE = len(CASE.read_text().splitlines()) + 1


@pytest.fixture
def fields(tmp_path):
    def fields(added):
        (tmp_path / "case.m").write_text(CASE.read_text() + added)
        return matpower.read_script(tmp_path / "case.m")

    return fields


@pytest.mark.parametrize(
    ("code", "expected"),
    [
        ("x = 50/3", [[50 / 3]]),
        ("x = [-2^2, 2^-1, 2^3^2, 1 - 2 * 3, 8 / 2 / 2, 1d2, 1./4]", [[-4, 0.5, 64, -5, 2, 100, 0.25]]),
        ("x = [1 -2, 1 - 2, 1-2, 50/3  -50/3]", [[1, -2, -1, -1, 50 / 3, -50 / 3]]),
        ("a = 3; x = [a (1) a(1) (a -1) 12/sqrt(4)]", [[3, 1, 3, 2, 6]]),
        ("x = [1 2 ... 9\n 3 % it's 9]\n 4 5 -Inf]'", [[1, 4], [2, 5], [3, -np.inf]]),
        ("x = mpc.bus(end, [1 3:4]) .* [1 2 2]", [[7, 111, 30]]),
        ("x = 1:2:7; x(end) = 0; x(2:3) = [8; 9];", [[1, 8, 9, 0]]),
        ("define_constants; x = [PD, MU_PMAX, PC1, ANGMIN, PF, COST]", [[3, 22, 11, 12, 14, 5]]),
        ("[~, b, ~, ~, ...\n e] = idx_bus; x = [b e]", [[2, 1]]),
        ("x = mpc.bus(mpc.bus(:, 10) < 200 & ~isinf(mpc.bus(:, 3)), 1)", [[5], [7]]),
        ("x = mpc.gen(:, 1); x(find(x == 1), :) = []", [[5]]),
        ("if 0\n y = f(a(end), 'end'); for k = 1:2, end\nelseif 1, x = 2; else x = 3; end", [[2]]),
        ("x = 1;\n%{\n%{\nx = 2;\n%}\nx = 3;\n%}\n", [[1]]),
        ("mpc.gencost = [1 2 % [$/h]\n 3]; x = 1;", [[1]]),
    ],
)
def test_arithmetic_is_matlabs(fields, code, expected):
    assert fields(f"{code}\nmpc.x = x;")["x"] == pytest.approx(np.array(expected, float))


@pytest.mark.parametrize("stop", ["return", "if 1, return; end", "end\nfunction helper"])
def test_nothing_counts_after_the_function_has_returned(fields, stop):
    assert fields(f"{stop}\nmpc.baseMVA = 1;")["baseMVA"] == 100


def test_ohms_and_kilowatts_are_converted(fields):
    plain = fields("")
    converted = fields(
        """
        [F_BUS, T_BUS, BR_R, BR_X] = idx_brch;
        ohms = (mpc.bus(1, 10) * 1e3)^2 / (mpc.baseMVA * 1e6);
        mpc.branch(:, [BR_R BR_X]) = mpc.branch(:, [BR_R BR_X]) / ohms;
        mpc.bus(:, 4) = mpc.bus(:, 3) * sin(acos(0.8)) / 1e3;
        """
    )
    assert converted["branch"][:, 2:4] == pytest.approx(plain["branch"][:, 2:4] / 484)
    assert converted["bus"][:, 3] == pytest.approx([0, 0.024, 0.012, 0.0333])


@pytest.mark.parametrize(
    ("code", "hint"),
    [
        ("mpc = scale_load(2, mpc);", "never run"),
        ("mpc.note = system('date');", "system .* never run"),
        ("disp('read');", "disp .* never run"),
        ("for k = 1:3", "never run"),
        ("mpc.bus(9, 3) = 1;", "no row 9 in a matrix of 4 rows"),
        ("mpc.bus(:, 3) = [1 2];", "1 by 2 numbers do not fit into 4 by 1"),
        ("x = mpc.bus * mpc.bus;", "matrix algebra"),
        ("x = sqrt(-1);", "no real number"),
        ("x = 2i;", "never run"),
        ("mpc.gen = [1 2; 3];", "1 numbers, and the first 2"),
        ("mpc.gen = [1 2", "ends inside a matrix"),
        ("if 1", "end of an if"),
        ("x = 1:1e12;", "more than its limit"),
        ("x = 1:1e5; y = x + x';", "more than its limit"),
        ("x = " + "(" * 500, "nested"),
    ],
)
def test_anything_else_is_refused_by_its_line(fields, code, hint):
    with pytest.raises(InputError, match=f"Line {FIRST_ADDED_LINE}, .*{hint}"):
        fields(code)


def test_other_spellings_read_alike(tmp_path):
    text = CASE.read_text().replace(";\n\t5\t7", "; 5, 7, ...\n").replace("\n", "\r\n")
    text += "mpc.bus_name = {'Süd'; 'a%b'; % 'not this'\r\n'it''s'; '}'};\n"
    (tmp_path / "case.m").write_bytes(text.encode("cp1252"))
    (tmp_path / "version_1.m").write_text(CASE.read_text().replace("mpc =", "[baseMVA, bus] =").replace("mpc.", ""))
    savemat(tmp_path / "case.mat", {"mpc": matpower.read_script(CASE)})
    expected = read_network(CASE)
    nets = [read_network(tmp_path / name) for name in ("case.m", "version_1.m", "case.mat")]
    for net in nets:
        assert all(net[element].equals(expected[element]) for element in ("load", "gen", "line", "trafo", "shunt"))
    assert nets[0].bus["name"].to_dict() == {0: "Süd", 1: "a%b", 4: "it's", 6: "}"}


def test_a_case_without_a_matrix_is_refused(tmp_path):
    (tmp_path / "case.m").write_text(CASE.read_text().replace("mpc.gen =", "mpc.gens ="))
    with pytest.raises(InputError, match="lacks gen"):
        read_network(tmp_path / "case.m")
