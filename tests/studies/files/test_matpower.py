"""A case gives the voltages and loadings that MATPOWER's equations give."""

import copy

import numpy as np
import pandapower as pp
import pandas as pd
import pytest

import affineflow as af
from affineflow.errors import InputError, UnsupportedError
from affineflow.grid.adapter import pandapower_run
from affineflow.studies.files import read_network
from tests.studies.files.matpower_truth import branch, bus, dcline, gen, script, solve

RING = {
    "bus": [bus(1, 3, va=10), bus(2, 2, 40, 10), bus(3, 1, 60, 20, bs=5), bus(7, 1, 30, 10, kv=220)],
    "gen": [gen(1, 0, 1.03), gen(2, 30, 1.02)],
    "branch": [
        branch(1, 2, b=0.05, rates=(100, 120, 130)),
        branch(2, 3, rates=(80, 0, 100)),
        branch(1, 3, rates=(0, 0, 0)),
        branch(3, 7, b=0.2, rates=(60, 0, 0), tap=0.97, shift=2),
        branch(7, 2, b=-0.04, rates=(50, 60, 0)),
    ],
}


def ring(**changes):
    return copy.deepcopy(RING) | changes


@pytest.fixture
def read(tmp_path):
    def read(case, **options):
        (tmp_path / "case.m").write_text(script(case))
        return read_network(tmp_path / "case.m", **options)

    return read


def voltages(net, **options):
    solved = pandapower_run.working_copy(net)
    pandapower_run.run(solved, {"numba": False, **options}, "here")
    return (solved.res_bus["vm_pu"] * np.exp(1j * np.radians(solved.res_bus["va_degree"]))).to_numpy()


def by_branch_row(net, values_of):
    parts = [pd.Series(np.asarray(values_of(x)), net[x]["matpower_row"].to_numpy()) for x in ("line", "trafo")]
    return pd.concat(parts).sort_index().to_numpy()


CASES = {
    "off before on": ring(gen=[gen(1, 0, 1.03), gen(2, 9, 0.95, on=0), gen(2, 30, 1.02)]),
    "off after on": ring(gen=[gen(1, 0, 1.03), gen(2, 30, 1.02), gen(2, 9, 0.95, on=-1)]),
    "the last setpoint": ring(gen=[gen(1, 0, 1.0), gen(2, 30, 1.0), gen(1, 20, 1.04), gen(2, 5, 1.02, qg=9)]),
    "all off at a type 2 bus": ring(gen=[gen(1, 0, 1.03), gen(2, 30, 1.02, on=0)]),
    "the slack's first is off": ring(gen=[gen(1, 50, 0.9, on=0), gen(1, 20, 1.03), gen(2, 30, 1.02)]),
    "gens on a type 1 bus": ring(gen=[*RING["gen"], gen(3, 10, 1.1, qg=4), gen(3, -15, 1.1, qg=-5)]),
    "a dispatchable load alone": ring(gen=[gen(1, 0, 1.03), gen(2, -20, 1.0, qg=-5)]),
    "no Q limits": ring(gen=[gen(1, 0, 1.03), *[gen(2, 15, 1.02, q=(-np.inf, np.inf))] * 2]),
    "two references": ring(bus=[bus(1, 3, va=10), bus(2, 3, 40, 10, va=8), *RING["bus"][2:]]),
    "an isolated bus": ring(
        bus=[*RING["bus"], bus(9, 4, 10, 5, vm=0)],
        gen=[*RING["gen"], gen(9, 50, 1.0)],
        branch=[*RING["branch"], branch(3, 9, b=0.4), branch(7, 9, b=0.4)],
    ),
    "bare resistances": ring(branch=[*RING["branch"], branch(1, 7, 0.3, 0), branch(2, 7, 0.4, 0, tap=1.02)]),
    "a series capacitor": ring(branch=[*RING["branch"], branch(1, 7, -0.01, -0.9, tap=1.01)]),
    "a DC line": ring(dcline=[dcline(1, 7, 25)]),
    "a DC line run backwards": ring(dcline=[dcline(3, 2, -25)]),
    "an idle DC line": ring(dcline=[dcline(3, 7, 0)]),
    "a DC line that is off": ring(dcline=[dcline(2, 7, 25, on=0)]),
    "a gen at a DC line's end": ring(gen=[*RING["gen"], gen(7, 10, 0.9, qg=4)], dcline=[dcline(1, 7, 25)]),
}


@pytest.mark.parametrize("name", CASES)
def test_voltages_are_matpowers(read, name):
    assert voltages(read(CASES[name])) == pytest.approx(solve(CASES[name]).voltage, abs=1e-7, nan_ok=True)


def test_without_a_live_reference_the_first_type_2_bus_is_the_slack(read):
    case = ring(gen=[gen(1, 0, 1.03, on=0), gen(2, 5, 1.0, on=0), gen(2, 30, 1.02)])
    assert voltages(read(case)) == pytest.approx(solve(case).voltage, abs=1e-7)


def test_a_busbar_of_next_to_no_impedance_solves(read):
    case = ring(bus=[*RING["bus"], bus(8, 1)], branch=[*RING["branch"], branch(1, 8, 0, 6e-10)])
    case["branch"][2] = branch(8, 3)
    assert voltages(read(case))[:4] == pytest.approx(solve(RING).voltage, abs=1e-6)


def test_further_generators_are_gens_after_those_that_pandapowers_converter_makes(read):
    case = ring(gen=[gen(2, 1, 1.0), gen(2, 2, 1.0), gen(3, 3, 1.0), gen(1, 4, 1.0), gen(1, 5, 1.0), gen(7, 6, 1.0)])
    case["bus"][3][1] = 2
    net = read(case)
    assert net.gen["matpower_row"].to_dict() == {0: 1, 1: 6, 2: 2, 3: 5}
    assert net.ext_grid["matpower_row"].to_dict() == {0: 4}
    assert net.sgen["matpower_row"].to_dict() == {1: 3}


def test_units_on_a_bus_reach_their_q_limits_together(read):
    case = ring(gen=[gen(1, 0, 1.0), gen(2, 10, 1.08, q=(-5, 10)), gen(2, 20, 1.08, q=(0, 4))])
    case["dcline"] = [dcline(1, 2, 10, vm=(1.0, 1.08), loss=(0, 0), q=(-3, 3))]
    limited = ring(gen=[gen(1, 0, 1.0), gen(2, 40, 1.0, qg=17)])
    limited["bus"][1][1] = 1
    found = af.run_interval_pf(read(case), enforce_q_lims=True).res_bus["vm_pu"]
    assert found.to_numpy() == pytest.approx(abs(solve(limited).voltage), abs=1e-7)


def test_loadings_are_mva_at_the_fuller_end_in_ranges_and_witnesses(read, tmp_path):
    pp.to_json(read(RING), tmp_path / "net.json")
    net = read_network(tmp_path / "net.json")
    result = af.run_interval_pf(net, {("load", 2, "p_mw"): af.AffineForm(30, {"load": 10})})
    ratings = np.array([row[5] or np.inf for row in RING["branch"]])
    loadings = []
    for p_mw in np.linspace(20, 40, 5):
        case = ring()
        case["bus"][3][2] = p_mw
        loadings.append(100 * solve(case).larger_end_mva / ratings)
    value, low, high = (
        by_branch_row(net, lambda x, end=end: result.table(x, "loading_percent").iloc[:, end]) for end in range(3)
    )
    rated = np.isfinite(ratings)
    assert value[rated] == pytest.approx(loadings[2][rated], abs=1e-6)
    assert (low[rated] <= np.min(loadings, axis=0)[rated]).all()
    assert (high[rated] >= np.max(loadings, axis=0)[rated]).all()
    assert high == pytest.approx(np.max(loadings, axis=0), abs=0.3)
    for element, row in (("line", 0), ("trafo", 3)):
        reached = result.worst_case(element, 0, "loading_percent", "max").value
        assert reached == pytest.approx(np.max(loadings, axis=0)[row])


def test_a_branch_that_is_added_is_rated_by_current(read):
    net = read(RING)
    line = pp.create_line_from_parameters(net, 0, 2, 30, 0.12, 0.39, 9, 0.5)
    trafo = pp.create_transformer_from_parameters(net, 6, 2, 40, 220, 110, 0.3, 12, 0, 0)
    result = af.run_interval_pf(net)
    pp.runpp(net, numba=False)
    assert result.res_line["loading_percent"][line] == pytest.approx(net.res_line["loading_percent"][line])
    assert result.res_trafo["loading_percent"][trafo] == pytest.approx(net.res_trafo["loading_percent"][trafo])
    ends_mva = [np.hypot(net.res_line[f"p_{end}_mw"][0], net.res_line[f"q_{end}_mvar"][0]) for end in ("from", "to")]
    assert result.res_line["loading_percent"][0] == pytest.approx(max(ends_mva))


@pytest.mark.parametrize(
    ("rating", "expected"), [("B", [120, 125, np.nan, np.nan, 120]), ("C", [130, 125, np.nan, np.nan, 120])]
)
def test_rates_b_and_c_are_the_limits_after_an_outage(read, rating, expected):
    net = read(RING, outage_rating=rating)
    assert by_branch_row(net, lambda x: net[x]["max_loading_percent_nminus1"]) == pytest.approx(expected, nan_ok=True)


def test_an_outage_takes_a_transformers_charging_with_it(read):
    net, case = read(RING), ring()
    net.trafo.loc[0, "in_service"] = False
    case["branch"][3][10] = 0
    assert voltages(net) == pytest.approx(solve(case).voltage, abs=1e-7)
    closed_again = read(case)
    closed_again.trafo.loc[0, "in_service"] = True
    assert voltages(closed_again) == pytest.approx(solve(RING).voltage, abs=1e-7)


def test_a_transformers_charging_has_no_outage_of_its_own(read):
    net = read(RING)
    charging = net.shunt.index[net.shunt.charging_of_branch.notna()][0]
    outages = af.n_minus_1(net, outages=[("shunt", charging)]).outages
    assert outages.vm_pu_min.tolist() == pytest.approx([np.abs(solve(RING).voltage).min()] * 2, abs=1e-7)


def test_the_files_voltages_are_the_start_unless_the_user_gives_one(read, tmp_path):
    """This line carries its load at two voltages, and the file holds the lower one."""
    case = {
        "bus": [bus(1, 3), bus(2, 1, 100, vm=0.45, va=-63)],
        "gen": [gen(1, 0, 1.0)],
        "branch": [branch(1, 2, 0, 0.4)],
    }
    lower, upper = np.sqrt(0.2), np.sqrt(0.8)
    pp.to_json(read(case), tmp_path / "net.json")
    net = read_network(tmp_path / "net.json")
    assert abs(voltages(net)[1]) == pytest.approx(lower)
    assert abs(voltages(net, init="flat")[1]) == pytest.approx(upper)

    net.ext_grid["va_degree"] = 120.0
    added = pp.create_buses(net, 2, 20)
    pp.create_transformer_from_parameters(net, 1, added[0], 40, 110, 20, 0.3, 12, 0, 0, shift_degree=150)
    pp.create_line_from_parameters(net, *added, 1, 0.1, 0.1, 0, 0.4)
    assert abs(voltages(net)[1:]) == pytest.approx(lower)
    pp.set_user_pf_options(net, init="dc")
    assert abs(voltages(net)[1]) == pytest.approx(upper)


def test_voltages_that_lead_nowhere_give_way_to_runpps_own_start(read):
    case = ring()
    case["bus"][1][8] = 170
    assert voltages(read(case)) == pytest.approx(solve(RING).voltage, abs=1e-7)


@pytest.mark.parametrize(
    ("field", "row", "column", "value", "hint"),
    [
        ("bus", 2, 0, 2, "Row 3 of its bus matrix has BUS_I = 2, .* no other bus"),
        ("bus", 2, 1, 5, "Row 3 of its bus matrix has BUS_TYPE = 5"),
        ("bus", 1, 2, np.nan, "Row 2 of its bus matrix has PD = nan"),
        ("gen", 1, 5, 0, "Row 2 of its gen matrix has VG = 0"),
        ("branch", 2, 1, 8, "Row 3 of its branch matrix is at bus 8"),
        ("branch", 2, 5, -1, "Row 3 of its branch matrix has RATE_A = -1"),
        ("dcline", 0, 16, 3, "Row 1 of its dcline matrix has LOSS1 = 3"),
    ],
)
def test_a_wrong_cell_is_named(read, field, row, column, value, hint):
    case = ring(dcline=[dcline(1, 7, 25)])
    case[field][row][column] = value
    with pytest.raises(InputError, match=rf"case\.m: {hint}"):
        read(case)


def test_a_dc_line_cannot_be_the_slack(read):
    with pytest.raises(UnsupportedError, match="Bus 1 is the slack"):
        read(ring(gen=[gen(2, 30, 1.02)], dcline=[dcline(1, 7, 25)]))


def test_equipment_that_is_not_read_is_named(read):
    with pytest.warns(UserWarning, match="leaves out its matrices dcconv"):
        read(ring(dcconv=[[1, 2, 3]], gencost=[[2, 0, 0, 2, 1, 0]]))


def test_every_unit_of_rts_24_but_the_slack_is_a_gen(shared_data):
    net = read_network(shared_data / "matpower" / "pglib_opf_case24_ieee_rts.m")
    assert (len(net.ext_grid), len(net.gen), len(net.sgen)) == (1, 32, 0)


@pytest.mark.parametrize(("load_mw", "verdict"), [(115, "safe"), (125, "violated")])
def test_n_minus_1_holds_an_outage_to_rate_b(read, load_mw, verdict):
    twin = branch(1, 2, 0.001, 0.01, rates=(100, 120, 130))
    net = read({"bus": [bus(1, 3), bus(2, 1, load_mw)], "gen": [gen(1, 0, 1.08)], "branch": [twin, twin]})
    assert af.n_minus_1(net, outages=[("line", 0)], workers=1).verdict == verdict
