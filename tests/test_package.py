import ast
import subprocess
import sys
from pathlib import Path

import affineflow as af

LAYERS = [
    "errors",
    "arrays",
    "wording",
    "validation",
    "storage",
    "tables",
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
