import shutil
from pathlib import Path

import pandapower as pp
import pandapower.networks as pn
import pytest

from affineflow.errors import InputError
from affineflow.grid import wind_farms
from affineflow.plants import load_plant
from affineflow.studies.files import StudyFileError, read_study

SAMPLES = Path(__file__).with_name("samples")
PLANTS = Path(__file__).parents[2] / "plants" / "samples"
HEAD = 'version = 1\n[network]\nfile = "four_buses.m"\n'
FARM = '[[farms]]\nname = "north"\nmodel = "fujian"\nbus = 1\nforecast_speed_m_s = 9\n'


@pytest.fixture
def read(tmp_path):
    shutil.copy(SAMPLES / "four_buses.m", tmp_path)

    def written(text, encoding="utf-8"):
        (tmp_path / "study.toml").write_bytes(text.encode(encoding))
        return read_study(tmp_path / "study.toml")

    return written


def mistakes_in(read, text):
    with pytest.raises(StudyFileError) as caught:
        read(text)
    return dict(caught.value.mistakes)


def test_version_1_opens_and_runs():
    study = read_study(SAMPLES / "study-v1.toml")
    farms, net = wind_farms(study.net), study.net
    assert study.kinds == ["sweep", "n_minus_1", "hosting_capacity", "remedy"]
    assert farms["bus"].to_dict() == {"paper": 1, "maker": 6, "plate": 4}
    assert farms["rated_mw"].tolist() == [24, 10, 10]
    assert farms.loc["maker", ["p_mw", "p_mw_min", "p_mw_max"]].tolist() == pytest.approx([5, 4.5, 5.625])
    assert farms.loc["plate", ["p_mw", "p_mw_min", "p_mw_max"]].tolist() == pytest.approx([5, 4, 6])
    assert (farms["plant"]["paper"].forecast_error_m_s, farms["plant"]["paper"].weather_share) == (1, 0.5)
    assert net.sgen["q_mvar"].tolist() == pytest.approx([-0.328684 * farms["p_mw"]["paper"], 1.5, 0], abs=1e-4)
    assert study.inputs["load", 0, "p_mw"].interval == pytest.approx((18, 22))
    assert (net.f_hz, study.options["trafo_model"]) == (60, "pi")
    assert net.bus[["min_vm_pu", "max_vm_pu"]].drop_duplicates().to_numpy().tolist() == [[0.92, 1.1]]

    scenarios = study.run("sweep", workers=1).scenarios
    assert scenarios["forecast_speed_m_s"].tolist() == [4, 4.1, 4.2, 4.3] * 2
    assert study.run("n_minus_1", workers=1).outages["element"].tolist() == ["none", "gen", "line"]
    assert study.run("hosting_capacity", workers=1).capacity[["bus", "capacity_mw"]].to_numpy().tolist() == [[6, 2]]
    assert study.run("remedy").status == "safe"
    with pytest.raises(InputError, match="Name one"):
        study.run()


def test_all_mistakes_come_together_with_suggestions(read):
    found = mistakes_in(
        read,
        """
        min_vm_pu = 0.9
        [network]
        file = "four_buses.m"
        [[farms]]
        name = "north"
        model = "fujan"
        bus = 99
        forecast_speed = 9
        [[farms]]
        name = "north"
        model = "rated"
        bus = 7
        rated_mw = "12 MW"
        [[farms]]
        name = "hill"
        model = "missing.json"
        [[farms]]
        name = "dale"
        model = "fujian"
        bus = 1
        turbines = 3
        [loads]
        share = 10
        [limit]
        max_vm_pu = 105
        [power_flow]
        trafo_model = "pie"
        enforce_q_limits = true
        [remedy]
        curtail = ["nort"]
        """,
    )
    expected = {
        "version": "version = 1",
        "min_vm_pu": "under [limits]",
        "limit": "'limits'",
        "farms[0].model": "'fujian'",
        "farms[0].bus": "0 to 6",
        "farms[0].forecast_speed": "'forecast_speed_m_s'",
        "farms[1].name": "Another farm",
        "farms[1].bus": 'write "7"',
        "farms[1].rated_mw": "without quotes",
        "farms[2].model": "no file",
        "farms[2].bus": "either",
        "farms[3].turbines": '"table"',
        "farms[3].forecast_speed_m_s": "Missing",
        "loads.share": "0.1 for ±10 %",
        "limits.max_vm_pu": "1.05",
        "power_flow.trafo_model": "'pi'",
        "power_flow.enforce_q_limits": "'enforce_q_lims'",
        "remedy.curtail": "'north'",
    }
    assert found.keys() == expected.keys()
    assert [key for key, hint in expected.items() if hint not in found[key]] == []


@pytest.mark.parametrize(
    ("text", "key", "hint"),
    [
        (FARM.replace("= 9", "= -1"), "farms[0].forecast_speed_m_s", "greater than or equal to 0"),
        (FARM.replace("= 9", "= nan"), "farms[0].forecast_speed_m_s", "finite"),
        (FARM.replace("= 1", "= true"), "farms[0].bus", "index"),
        (FARM.replace("forecast_speed_m_s", "forecast_p_mw"), "farms[0].forecast_p_mw", "takes forecast_speed_m_s"),
        (FARM.replace("[[farms]]", "[farms]"), "farms", "double brackets"),
        (FARM + "q_mvar = 1\npower_factor = 0.9", "farms[0]", "one way"),
        (FARM + 'weather_group = "coast"', "farms[0].weather_share", "Missing"),
        (FARM + '[refinement]\nonly = ["nort"]', "refinement.only", "north"),
        (FARM + "[refinement]\nmax_boxes = 4\n[remedy]", "refinement.max_boxes", "no effect"),
        ('[loads]\nshare = 0.1\nby = "zones"', "loads.by", "'zone'"),
        ("[limits]\nmin_vm_pu = 1.05\nmax_vm_pu = 0.95", "limits.min_vm_pu", "Swap"),
        ("[limits]\nmax_loading_percent = 0.8", "limits.max_loading_percent", "such as 100"),
        ("[sweep]", "sweep", "Nothing varies"),
        ("[sweep]\nload_scale = { from = 0, to = 1, step = 1e-9 }", "sweep.load_scale", "limit"),
        ("[sweep]\nforecast_speed_m_s = [5]", "sweep", "no wind farm"),
        ('[sweep]\nload_scale = 1\ntimezone = "Europe/Berlim"', "sweep.timezone", "Europe/Berlin"),
        ('[sweep]\nload_scale = 1\ncolumns.bus = "vm"', "sweep.columns.bus", "vm_pu"),
        ('[n_minus_1]\noutages = ["lines"]', "n_minus_1.outages[0]", "'line'"),
        ('[n_minus_1]\noutages = [["line", 9]]', "n_minus_1.outages[0]", "no line 9"),
        ("[hosting_capacity]", "hosting_capacity.buses", "Missing"),
        ("[hosting_capacity]\nbuses = 1\nfarm.power_facter = 1", "hosting_capacity.farm.power_facter", "power_factor"),
        ("[remedy]\nvm_pu.gen.0 = [1.05, 1.0]", "remedy.vm_pu.gen.0", "lowest"),
    ],
)
def test_a_mistake_is_named_alone(read, text, key, hint):
    found = mistakes_in(read, HEAD + text)
    assert list(found) == [key]
    assert hint in found[key]


@pytest.mark.parametrize(
    ("text", "hint"),
    [
        ("version = 2", "update affineflow"),
        ("version = 1\n[limits]\nmin_vm_pu = 0,95", "(?s)line 3.*decimal point"),
        ('version = 1\n[network]\nfile = "C:\\grids\\a.json"', "forward slashes"),
        ("version = 1\ntitle = “A”", "plain quotes"),
        ("version =\xa01", "no-break space"),
        ("a = " + "[" * 5000, "not valid TOML"),
    ],
)
def test_a_file_that_does_not_parse_says_why(read, text, hint):
    with pytest.raises(InputError, match=hint):
        read(text)


@pytest.mark.parametrize("encoding", ["utf-8-sig", "utf-16"])
def test_files_from_windows_read_alike(read, encoding):
    study = read(('title = "风电 Süd"\n' + HEAD + FARM).replace("\n", "\r\n"), encoding)
    assert (study.title, study.kinds) == ("风电 Süd", ["power_flow"])


def test_stored_plants_take_their_own_forecasts(read):
    study = read(
        f"""{HEAD}
        [[farms]]
        name = "sun"
        model = '{PLANTS / "pv-v1.json"}'
        bus = 1
        rated_mw = 20
        forecast_irradiance_w_m2 = 600
        [[farms]]
        name = "bought"
        model = '{PLANTS / "forecast-v1.json"}'
        bus = 6
        rated_mw = 10
        forecast_p_mw = 4
        """
    )
    outputs = wind_farms(study.net)["p_mw"]
    assert outputs["sun"] == load_plant(PLANTS / "pv-v1.json").scaled(20).output_mw(600)
    assert outputs["bought"] == load_plant(PLANTS / "forecast-v1.json").scaled(10).output_mw(4)


def test_a_farm_goes_on_a_named_sgen_and_a_saved_net_keeps_it(read, tmp_path):
    pp.to_json(pn.example_simple(), tmp_path / "net.json")
    head = 'version = 1\n[network]\nfile = "net.json"\n'
    study = read(head + FARM.replace("bus = 1", 'sgen = "static generator"'))
    assert (len(study.net.sgen), wind_farms(study.net)["sgen"].tolist()) == (1, [0])
    pp.to_json(study.net, tmp_path / "net.json")
    assert wind_farms(read(head).net)["p_mw"].equals(wind_farms(study.net)["p_mw"])
    assert "Another farm" in mistakes_in(read, head + FARM)["farms[0].name"]


def test_coverage_levels_come_from_the_model_files(read):
    model = PLANTS / "fitted-v1.json"
    study = read(f"{HEAD}{FARM}[sweep]\ncoverage.north = ['{model}']")
    assert study.run(workers=1).scenarios["coverage"].tolist() == [load_plant(model).calibration.coverage]
