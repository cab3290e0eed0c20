import errno
import os

import pytest
from typer.testing import CliRunner

from affineflow.cli import EXIT_BAD_INPUT, _simulation, build_app
from affineflow.measurements import clean, read_power_curve, read_site
from affineflow.plants import fit_wind_farm


def write_sample(folder):
    return CliRunner().invoke(build_app(), ["sample", str(folder)])


def contents(folder):
    return {path.relative_to(folder).as_posix(): path.read_bytes() for path in folder.rglob("*") if path.is_file()}


@pytest.fixture(scope="module")
def sample(tmp_path_factory):
    folder = tmp_path_factory.mktemp("sample") / "new" / "sample"
    result = write_sample(folder)
    assert result.exit_code == 0, result.output
    return folder, result.stdout


def test_the_output_and_every_file_say_that_it_is_simulated(sample):
    folder, printed = sample
    files = contents(folder)
    assert "simulated" in printed.splitlines()[0]
    assert sorted(files) == sorted(line.split()[0] for line in printed.splitlines()[1:])
    assert [name for name, text in files.items() if b"simulated" not in text.splitlines()[0].lower()] == []
    assert list(folder.parent.iterdir()) == [folder]


def test_it_is_the_same_every_time(sample, tmp_path):
    write_sample(tmp_path / "again")
    assert contents(tmp_path / "again") == contents(sample[0])


def test_a_fit_finds_what_was_simulated(sample):
    folder, _ = sample
    site = read_site([folder / name for name in ("scada.csv", "forecast.csv", "turbines.csv")])
    cleaning = clean(site.frame)
    rows = cleaning.frame
    stops_below_cut_out = rows[(rows["reason"] == "stop") & (rows["wind_speed_m_s"] < _simulation.CUT_OUT_M_S)]
    assert set(stops_below_cut_out["turbine"]) == {"T3"}
    assert set(rows.loc[rows["reason"] == "missing", "turbine"]) == {"T2"}
    assert rows.loc[rows["reason"] == "curtailment", "p_mw"].median() == _simulation.CURTAILED_KW / 1000

    farm = fit_wind_farm(cleaning, name="hill", layout=site.turbines)
    assert farm.rated_mw == pytest.approx(8)
    assert farm.forecast_error_m_s == pytest.approx(_simulation.FORECAST_ERROR_M_S, rel=0.1)
    assert not farm.unidentified
    assert farm.curve(9.0) == pytest.approx(4 * read_power_curve(folder / "maker.csv")(9.0), rel=0.03)


@pytest.mark.parametrize("target", [".", "scada.csv", "scada.csv/sample"])
def test_nothing_of_the_users_is_replaced(target, tmp_path):
    (tmp_path / "scada.csv").write_text("mine")
    result = write_sample(tmp_path / target)
    assert result.exit_code == EXIT_BAD_INPUT
    assert str(tmp_path) in result.stderr
    assert contents(tmp_path) == {"scada.csv": b"mine"}


def test_a_full_disk_leaves_nothing(tmp_path, monkeypatch):
    written = []

    def full_at_the_third_file(descriptor):
        written.append(descriptor)
        if len(written) == 3:
            raise OSError(errno.ENOSPC, os.strerror(errno.ENOSPC))

    monkeypatch.setattr(os, "fsync", full_at_the_third_file)
    result = write_sample(tmp_path / "sample")
    assert result.exit_code == EXIT_BAD_INPUT
    assert "No space left" in result.stderr
    assert list(tmp_path.iterdir()) == []
