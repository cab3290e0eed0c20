import numpy as np
import pandapower as pp
import pandapower.networks as pn
import pytest

import affineflow as af
from affineflow.studies.files import StudyFileError, read_study

SWEEP = '[sweep]\ncolumns = { sgen = "p_mw", load = "p_mw" }\n'


@pytest.fixture(scope="module")
def read(tmp_path_factory):
    folder, net = tmp_path_factory.mktemp("sgens"), pn.create_cigre_network_mv()
    pp.create_sgens(net, [4, 9, 13, 6], 0.5, sn_mva=[1, 2, 1, 0.6], name=["mill", "hill top", "roof", "barn"])
    net.sgen["type"], net.bus["zone"] = ["wind", "wind", "PV", "PV"], "east"
    pp.create_load(net, 5, 0.0)
    pp.create_storage(net, 5, 0.0, max_e_mwh=1)
    pp.to_json(net, str(folder / "net.json"))

    def written(text, **files):
        for name, content in files.items():
            (folder / f"{name}.csv").write_text(content)
        (folder / "study.toml").write_text(f'version = 1\nnetwork.file = "net.json"\nlimits.confirm = false\n{text}')
        return read_study(folder / "study.toml")

    return written


def ranges(study, element, index):
    table = study.run(workers=1).table(element, "p_mw").query(f"index == {index}")
    return table[["low", "value", "high"]].to_numpy()


def test_one_section_is_the_function(read):
    study = read('[sgens]\nshare = 0.2\nof = "output"\nby = "type"\nonly = ["mill", 2]')
    assert study.inputs == af.uncertain_sgens(study.net, 0.2, of="output", by="type", sgens=[0, 2])


def test_a_later_section_overrules_and_has_its_own_symbols(read):
    sections = 'share = 0.1\nby = "zone"', 'type = "wind"\nshare = 0.15\nby = "zone"', 'only = "barn"\nshare = 0'
    inputs = read("".join(f"[[sgens]]\n{section}\n" for section in sections)).inputs
    assert {cell[1]: dict(form.coefficients) for cell, form in inputs.items()} == {
        0: {"wind in east.sgen": 0.15},
        1: {"wind in east.sgen": 0.3},
        2: {"sgens 1 in east.sgen": 0.1},
    }


def test_a_model_takes_its_types_forecast_from_the_series(read):
    text = f'[sgens]\ntype = "wind"\nmodel = "fujian"\n{SWEEP}series = "series.csv"'
    study = read(text, series="time,Wind (km/h)\n2026-01-01 00:00,27\n")
    power = af.fujian_farm().scaled(2).power(7.5)
    np.testing.assert_allclose(
        ranges(study, "sgen", 1), [[power.interval[0], power.center, power.interval[1]]], atol=1e-8
    )


def test_low_and_high_columns_beside_a_share(read):
    profiles = 'profiles.sgen.p_mw = "sgens.csv"\nprofiles.load = { p_mw = "loads.csv", p_mw_max = "most.csv" }'
    study = read(
        f'[sgens]\nshare = 0.2\n[loads]\nscale = 2\n[within]\nbudget = 9\nsymbols = ["load"]\n{SWEEP}{profiles}',
        sgens="time;hill top (kW);hill top low (kW);Sgen_1_HIGH (kW);roof\n2026-01-01 00:00;500;100;600;0,9\n",
        loads="time,load 3,load 3 min\n2026-01-01 00:00,0.4,0.3\n",
        most="time,load 3\n2026-01-01 00:00,0.8\n",
    )
    np.testing.assert_allclose(ranges(study, "sgen", 1), [[0.1, 0.5, 0.6]], atol=1e-7)
    np.testing.assert_allclose(ranges(study, "sgen", 2), [[0.7, 0.9, 1.0]], atol=1e-7)
    np.testing.assert_allclose(ranges(study, "load", 3), [[0.6, 0.8, 1.6]], atol=1e-7)


def test_mistakes_are_named(read):
    sections = [
        'by = "type"',
        "share = 15",
        'share = 0.1\ntype = "wnd"',
        'share = 0.1\nonly = "barn"\nweather_share = 0.5',
        'share = 0.1\nonly = "roof"',
        'share = 0.1\ntype = "PV"\nby = "zon"',
        'model = "fujian"\nvm_pu = 1.0',
        'model = "fujian"\ntype = "wind"',
    ]
    with pytest.raises(StudyFileError) as error:
        read("".join(f"[[sgens]]\n{section}\n" for section in sections))
    found = dict(error.value.mistakes)
    expected = {
        "sgens[0].share": "Give either",
        "sgens[1].share": "such as 0.15",
        "sgens[2].type": "Did you mean 'wind'",
        "sgens[3].weather_share": "without a model",
        "sgens[4]": "overrule",
        "sgens[5]": "Did you mean 'zone'",
        "sgens[6].vm_pu": "every size",
        "sgens[7].forecast_speed_m_s": "Missing",
    }
    assert found.keys() == expected.keys() and all(expected[key] in found[key] for key in found)


@pytest.mark.parametrize("by", ["all", "type"])
def test_two_sections_of_one_type_do_not_move_together_unasked(read, by):
    text = f'[[sgens]]\ntype = "wind"\nshare = 0.1\nby = "{by}"\n[[sgens]]\ntype = "wind"\nonly = 1\nshare = 0.2\n'
    with pytest.raises(StudyFileError, match=r"sgens\[1\]: sgens\[0\] has the group 'wind.sgen' too"):
        read(f'{text}by = "all"')
    assert len({x for form in read(f'{text}by = "all"\nname = "hill"').inputs.values() for x in form.coefficients}) == 2


def test_two_models_do_not_share_their_weather_unasked(read):
    section = '[[sgens]]\ntype = "wind"\nmodel = "fujian"\nforecast_speed_m_s = 9\nby = "zone"\n'
    with pytest.raises(StudyFileError, match="has the area 'wind in east' too"):
        read(f"{section}{section}only = 1")


def test_a_unit_that_cannot_rise_for_lack_of_a_rating_is_noted(tmp_path):
    net = pn.simple_four_bus_system()
    net.sgen["sn_mva"] = [np.nan, 0.1]
    pp.to_json(net, str(tmp_path / "net.json"))
    (tmp_path / "study.toml").write_text('version = 1\nnetwork.file = "net.json"\nsgens.share = 0.1')
    (note,) = read_study(tmp_path / "study.toml").notes
    assert "p_mw is the rating of 1 sgen" in note and note.endswith("[0].")


@pytest.mark.parametrize(("size", "error_mw"), [("share = 0.5", [0.2, 0.1]), ("plus_minus = 0.05", [0.05, 0.05])])
@pytest.mark.parametrize(("element", "index"), [("load", 18), ("storage", 0)])
def test_a_power_that_is_zero_in_the_net_has_its_profile_and_its_error(read, element, index, size, error_mw):
    study = read(
        f'[[inputs]]\nelement = "{element}"\ncolumn = "p_mw"\nonly = {index}\n{size}\n'
        f'[sweep]\ncolumns.{element} = "p_mw"\nprofiles.{element}.p_mw = "idle.csv"',
        idle=f"time,{element} {index}\n2026-01-01 00:00,0.4\n2026-01-01 01:00,-0.2\n",
    )
    expected = np.outer(error_mw, [-1, 0, 1]) + np.c_[[0.4, -0.2]]
    np.testing.assert_allclose(ranges(study, element, index), expected)


def test_a_section_in_the_singular_is_told_its_name(read):
    with pytest.raises(StudyFileError, match="Did you mean 'sgens'"):
        read("[sgen]\nshare = 0.1")


def test_times_that_only_a_later_file_has_are_noted(read):
    rows = "time,load 0\n2026-01-01 00:00,1\n"
    study = read('[sweep.profiles.load]\np_mw = "p.csv"\nq_mvar = "q.csv"', p=rows, q=f"{rows}2026-01-01 01:00,1\n")
    assert any("load.q_mvar has 1 time that the study leaves out" in note for note in study.notes)
