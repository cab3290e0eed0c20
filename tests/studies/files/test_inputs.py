import shutil
from pathlib import Path

import pandapower as pp
import pytest

from affineflow.studies.files import StudyFileError, read_study

STUDY = """
version = 1
network.file = "four_buses.m"
farms = [{ name = "north", model = "fujian", bus = 6, forecast_speed_m_s = 9 }]
"""
LENGTHS = 'element = "line", column = "length_km"'
RATINGS = 'element = "line", column = "max_i_ka", share = 0.3'


@pytest.fixture
def read(tmp_path):
    shutil.copy(Path(__file__).with_name("samples") / "four_buses.m", tmp_path)
    (tmp_path / "hours.csv").write_text("time,north\n2025-03-13 00:00,9\n")

    def written(*sections, more=""):
        listed = ", ".join(f"{{ {section} }}" for section in sections)
        (tmp_path / "study.toml").write_text(f"{STUDY}inputs = [{listed}]\n{more}")
        return read_study(tmp_path / "study.toml")

    return written


def test_each_section_is_an_error_of_its_own(read):
    study = read(
        f'{LENGTHS}, share = 0.1, by = "all", only = [0, 1]',
        'element = "line", column = "r_ohm_per_km", share = 0.1, only = [0, 1]',
        'element = "ext_grid", column = "vm_pu", plus_minus = 0.01',
    )
    assert [next(iter(form.coefficients)) for form in study.inputs.values()] == [
        *["lines.length_km"] * 2,
        "line 0.r_ohm_per_km",
        "line 1.r_ohm_per_km",
        "ext_grid 0.vm_pu",
    ]
    km, vm_pu = study.net.line.length_km[0], study.net.ext_grid.vm_pu[0]
    assert study.inputs["line", 0, "length_km"].interval == pytest.approx((0.9 * km, 1.1 * km))
    assert study.inputs["ext_grid", 0, "vm_pu"].interval == pytest.approx((vm_pu - 0.01, vm_pu + 0.01))


def test_a_rating_follows_a_farm_also_when_its_forecast_has_a_time(read):
    following = f'{RATINGS}, only = 0, follows = "north.forecast"'
    single, timed = read(following), read(following, more='sweep.series = "hours.csv"')
    result, hour = single.run(), timed.run(workers=1).run(0)
    assert len(hour.symbols) == len(result.symbols) == 4
    assert hour.res_line.loading_percent_max[0] == pytest.approx(result.res_line.loading_percent_max[0])
    witness = hour.worst_case("line", 0, "loading_percent", "max")
    wind = next(value for symbol, value in witness.point.items() if symbol.startswith("north.forecast"))
    assert witness.net.line.max_i_ka[0] == pytest.approx(single.net.line.max_i_ka[0] * (1 + 0.3 * wind))
    pp.runpp(witness.net, numba=False)
    assert 0.97 * witness.bound < witness.net.res_line.loading_percent[0] <= witness.bound


@pytest.mark.parametrize(
    ("sections", "message"),
    [
        ([LENGTHS], "Give either share"),
        ([f"{LENGTHS}, share = -0.1"], "only with follows"),
        (['element = "line", column = "length", share = 0.1'], "Did you mean 'length_km'"),
        ([f'{LENGTHS}, share = 0.1, by = "zone"'], "a column of the line table"),
        ([f"{LENGTHS}, share = 0.1"] * 2, r"inputs\[1\]: .* uncertain already"),
        ([f'{RATINGS}, follows = "north.forcast"'], "Did you mean 'north.forecast'"),
        (['element = "sgen", column = "p_mw", plus_minus = 1'], "belongs to the farm"),
    ],
)
def test_a_mistake_is_named(read, sections, message):
    with pytest.raises(StudyFileError, match=message):
        read(*sections)
