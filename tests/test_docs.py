"""The examples in the README and the manual run, and their links lead somewhere."""

import re
import shlex
import shutil
import tomllib
from importlib import import_module
from operator import attrgetter
from pathlib import Path

import pytest
from matplotlib.image import imread
from typer.testing import CliRunner

import affineflow as af
from affineflow.cli import build_app

ROOT = Path(__file__).resolve().parents[1]
README, TUTORIAL = ROOT / "README.md", ROOT / "docs" / "tutorial.md"
PAGES = [README, *sorted((ROOT / "docs").glob("*.md"))]
NUMBER = r"\d+(?:\.\d+)?"


def blocks(page, language):
    return re.findall(rf"^```{language}\n(.*?)^```", page.read_text(encoding="utf-8"), re.MULTILINE | re.DOTALL)


def shell(command):
    program, *arguments = shlex.split(command, comments=True)
    assert program == "affineflow"
    result = CliRunner().invoke(build_app(), arguments)
    assert result.exit_code == 0, result.output
    return result.stdout


@pytest.fixture(scope="module")
def sample(tmp_path_factory):
    folder = tmp_path_factory.mktemp("docs") / "sample"
    shell(f"affineflow sample {shlex.quote(str(folder))}")
    return folder


@pytest.mark.parametrize("page", [page for page in PAGES if blocks(page, "python")], ids=lambda page: page.name)
def test_a_pages_examples_run(page, sample, tmp_path, monkeypatch):
    # A new user runs the README and the tutorial in an empty folder.
    if page not in (README, TUTORIAL):
        shutil.copytree(ROOT / "cases", tmp_path / "cases")
        shutil.copytree(sample, tmp_path / "sample")
    monkeypatch.chdir(tmp_path)
    namespace = {"__name__": "example"}
    for example in blocks(page, "python"):
        exec(compile(example, page.name, "exec"), namespace)
    assert len(namespace) > 2


def test_the_tutorials_commands_print_and_write_what_it_says(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    commands = "".join(blocks(TUTORIAL, "sh")).replace("\\\n", "").splitlines()
    printed = [line.split() for command in commands for line in shell(command).splitlines()]
    quoted = [line.split() for block in blocks(TUTORIAL, "text") for line in block.splitlines() if line != "..."]
    assert len(quoted) > 5
    assert [line for line in quoted if not any(reads_alike(line, other) for other in printed)] == []
    assert [tomllib.loads(block) for block in blocks(TUTORIAL, "toml")] == [
        tomllib.loads(Path("sample/study.toml").read_text(encoding="utf-8"))
    ]
    for picture in ("affineflow-demo.png", "hill-fit/bands.png", "hill-fit/cleaning.png"):
        assert imread(picture).std() > 0.05
    assert "Violated" in Path("study-results/report.html").read_text(encoding="utf-8")


def reads_alike(quoted, printed):
    """Whether two lines have the same words, and numbers that differ at most as between versions of NumPy."""
    return len(quoted) == len(printed) and all(
        float(a) == pytest.approx(float(b), rel=0.005) if re.fullmatch(f"{NUMBER} {NUMBER}", f"{a} {b}") else a == b
        for a, b in zip(quoted, printed, strict=True)
    )


@pytest.mark.parametrize("page", PAGES, ids=lambda page: page.name)
def test_a_pages_links_exist(page):
    targets = re.findall(r"\]\((?!https?:|#)([^)#]+)", page.read_text(encoding="utf-8"))
    assert [target for target in targets if not (page.parent / target).exists()] == []


@pytest.mark.parametrize("page", ["method.md", "screen.md", "sensitivities.md"])
def test_the_code_that_a_method_page_names_is_where_it_says(page):
    text = " ".join((ROOT / "docs" / page).read_text(encoding="utf-8").split())
    found = re.findall(r"((?:`[\w.]+` and )?`[\w.]+`) in \[`([\w/]+)\.py`\]", text)
    assert len(found) == text.count("](../affineflow/")
    for names, path in found:
        for name in re.findall(r"`([\w.]+)`", names):
            assert attrgetter(name)(import_module(f"affineflow.{path.replace('/', '.')}")) is not None


def test_the_readme_lists_every_page_in_the_order_of_the_site():
    table = README.read_text(encoding="utf-8").partition("## Manual")[2]
    listed = re.findall(r"\(docs/([\w-]+\.md)\)", table)
    assert sorted(listed) == sorted(page.name for page in PAGES[1:])
    assert listed == re.findall(r"- ([\w-]+\.md)$", (ROOT / "mkdocs.yml").read_text(encoding="utf-8"), re.MULTILINE)


def test_the_api_reference_has_a_package_for_every_public_name():
    pages = "".join(page.read_text(encoding="utf-8") for page in (ROOT / "docs" / "reference").glob("*.md"))
    packages = [import_module(name) for name in re.findall(r"^::: (\S+)$", pages, re.MULTILINE)]
    covered = {name for package in packages for name in getattr(package, "__all__", dir(package))}
    assert set(af.__all__) <= covered


def test_the_citation_is_of_this_version():
    assert f"\nversion: {af.__version__}\n" in (ROOT / "CITATION.cff").read_text(encoding="utf-8")
