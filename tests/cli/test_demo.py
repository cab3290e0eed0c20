from pathlib import Path

from matplotlib.image import imread
from typer.testing import CliRunner

from affineflow.cli import EXIT_BAD_INPUT, build_app

CASES = Path(__file__).parents[2] / "cases"


def test_the_demo_needs_no_file_and_is_the_cigre_case(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    demo = CliRunner().invoke(build_app(), ["demo"])
    assert demo.exit_code == 0, demo.output
    assert [file.name for file in tmp_path.iterdir()] == ["affineflow-demo.png"]
    assert imread("affineflow-demo.png").std() > 0.1
    printed = demo.stdout[demo.stdout.index("Farms") : demo.stdout.index("Saved")]
    assert all(word in printed for word in ("Bus 7", "north.forecast", "terrain", "wake", "Violated"))
    assert printed in CliRunner().invoke(build_app(), ["run", str(CASES / "cigre-mv.toml")]).stdout


def test_an_unknown_kind_of_picture_is_bad_input():
    assert CliRunner().invoke(build_app(), ["demo", "-o", "picture.doc"]).exit_code == EXIT_BAD_INPUT
