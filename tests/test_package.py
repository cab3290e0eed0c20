import ast
import re
import subprocess
import sys
from collections import Counter
from pathlib import Path

import affineflow as af

LAYERS = [
    "errors",
    "arrays",
    "wording",
    "notebook",
    "validation",
    "storage",
    "tables",
    "archive",
    "arithmetic",
    "curves",
    "measurements",
    "plants",
    "solver",
    "grid",
    "studies",
    "report",
    "cli",
]
SOURCE = Path(af.__file__).parent


def imported_by(path):
    for node in ast.walk(ast.parse(path.read_text(encoding="utf-8"))):
        if isinstance(node, ast.Import | ast.ImportFrom):
            yield from [node.module] if isinstance(node, ast.ImportFrom) else [alias.name for alias in node.names]


def test_importing_loads_nothing_heavy():
    code = "import sys, affineflow; print([m for m in ('numpy', 'pandas', 'pandapower', 'numba') if m in sys.modules])"
    assert subprocess.run([sys.executable, "-c", code], capture_output=True, text=True, check=True).stdout == "[]\n"


def test_every_public_name_loads_and_is_documented():
    manual = (SOURCE.parent / "docs" / "api.md").read_text(encoding="utf-8")
    assert [name for name in af.__all__ if not getattr(af, name).__doc__ or f"`{name}" not in manual] == []


def test_a_package_imports_only_from_those_before_it():
    wrong = []
    for rank, layer in enumerate(LAYERS):
        barred = [f"affineflow.{later}" for later in LAYERS[rank + 1 :]] + ["pandas", "pandapower"] * (
            layer == "solver"
        )
        for path in [*SOURCE.glob(f"{layer}.py"), *SOURCE.glob(f"{layer}/**/*.py")]:
            wrong += [(path.name, name) for name in imported_by(path) if name.startswith(tuple(barred))]
    assert wrong == []


def test_the_solver_is_entered_by_three_modules():
    outside = [path for path in SOURCE.rglob("*.py") if SOURCE / "solver" not in path.parents]
    entered = {name for path in outside for name in imported_by(path) if name.startswith("affineflow.solver")}
    assert entered == {"affineflow.solver", "affineflow.solver.sets", "affineflow.solver.taylor"}


def test_a_step_of_the_method_imports_only_from_those_before_it():
    steps = ["linalg", "sets", "taylor", "equations", "proof", "controls", "outages", "derivatives"]
    for rank, step in enumerate(steps):
        barred = tuple(f"affineflow.solver.{later}" for later in steps[rank + 1 :])
        for path in (SOURCE / "solver" / step).glob("*.py"):
            assert [name for name in imported_by(path) if name.startswith(barred)] == [], path


def test_only_the_adapter_reads_pandapowers_conversion():
    private = re.compile(r"\._(ppc|is_elements|pd2ppc_lookups|gen_order)\b|pandapower\.(pypower|build_)")
    readers = {path.parent for path in (SOURCE / "grid").rglob("*.py") if private.search(path.read_text("utf-8"))}
    assert readers == {SOURCE / "grid" / "adapter"}


def test_no_folder_of_the_core_has_more_than_twelve_modules():
    paths = [path for package in ("solver", "grid", "studies") for path in (SOURCE / package).rglob("*.py")]
    assert max(Counter(path.parent for path in paths).values()) <= 12


def test_no_type_name_is_defined_twice():
    names = Counter()
    for path in SOURCE.rglob("*.py"):
        for node in ast.parse(path.read_text("utf-8")).body:
            if isinstance(node, ast.ClassDef):
                names[node.name] += 1
            elif isinstance(node, ast.Assign) and re.fullmatch("_?[A-Z][a-z].*", name := ast.unparse(node.targets[0])):
                names[name] += 1
    assert [name for name, count in names.items() if count > 1] == []
