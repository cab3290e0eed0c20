"""A study file, read and ready to run."""

from dataclasses import dataclass, field
from pathlib import Path
from typing import Any

from affineflow.arithmetic import AffineForm
from affineflow.errors import InputError
from affineflow.grid import run_interval_pf
from affineflow.grid.adapter.cells import Cell
from affineflow.grid.adapter.pandapower_run import Net
from affineflow.storage import PathLike
from affineflow.studies import Result
from affineflow.studies.contingencies.study import n_minus_1
from affineflow.studies.hosting.study import hosting_capacity
from affineflow.studies.remedies.study import remedy
from affineflow.studies.runtime.progress import Progress
from affineflow.studies.sweeps.study import sweep

SINGLE = "power_flow"


@dataclass(frozen=True, kw_only=True)
class Study:
    """`net` holds the file's farms and limits, `inputs` its uncertain loads, and `options` its options of `runpp`.

    `text` is the file as written, `files` are all those that were read, and `notes` say what their readers deduced.
    `only` and `confirm` are the file's keys of those names.
    """

    title: str
    net: Net = field(repr=False)
    inputs: dict[Cell, AffineForm] = field(repr=False)
    options: dict[str, Any]
    text: str = field(repr=False)
    files: list[Path]
    notes: list[str]
    only: list[str] | None
    confirm: bool
    _arguments: dict[str, dict[str, Any]] = field(repr=False)

    @property
    def kinds(self) -> list[str]:
        """Those of "sweep", "n_minus_1", "hosting_capacity" and "remedy" that the file has, or else "power_flow"."""
        return list(self._arguments)

    def run(
        self,
        kind: str | None = None,
        *,
        store: PathLike | None = None,
        workers: int | None = None,
        scheduler: str | None = None,
        progress: Progress = None,
    ) -> Result:
        """Run one of `kinds`, which a file with only one need not name. The other arguments are those of `sweep`."""
        if kind is None and len(self.kinds) == 1:
            kind = self.kinds[0]
        if kind not in self.kinds:
            raise InputError(f"Name one of this file's studies, {self.kinds}, not {kind!r}")
        arguments = {"net": self.net, "inputs": self.inputs, **self._arguments[kind], **self.options}
        spread: dict[str, Any] = {"workers": workers, "scheduler": scheduler, "progress": progress}
        match kind:
            case "sweep":
                return sweep(store=store, confirm=self.confirm, **arguments, **spread)
            case "n_minus_1":
                return n_minus_1(**arguments, **spread)
            case "hosting_capacity":
                return hosting_capacity(**arguments, **spread)
            case "remedy":
                return remedy(**arguments)
        return run_interval_pf(**arguments)
