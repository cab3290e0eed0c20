"""Showing a study's findings in the terminal."""

import gc
import io
import logging
import os
import sys
from collections.abc import Iterator
from contextlib import contextmanager
from typing import TYPE_CHECKING, Any

import typer

if TYPE_CHECKING:
    from affineflow.report.findings import Findings, Table

_COLOURS = {"safe": "green", "violated": "red", "undecided": "yellow", "statistical": "blue"}
_LONGEST_CELL = 60


def say(text: object, **style: Any) -> None:
    """Print text that may hold users' names, without any control character that a terminal would obey."""
    try:
        typer.secho(_printable(str(text)), **style)
    except OSError:
        # The reader has left, as `head` does, or the log's disk is full. The tables are still to be written.
        stream = sys.stderr if style.get("err") else sys.stdout
        os.dup2(os.open(os.devnull, os.O_WRONLY), stream.fileno())


def escape_unprintable() -> None:
    """Let a character that the console's encoding lacks, as on Windows, come as an escape and not as an error."""
    for stream in (sys.stdout, sys.stderr):
        if isinstance(stream, io.TextIOWrapper):
            stream.reconfigure(errors="backslashreplace")


def show(findings: "Findings") -> None:
    for table in findings.summary:
        if len(table.frame):
            say(f"\n{table.title}", bold=True)
            for line in _lines(table):
                say(line)
    verdict = findings.verdict
    say(f"\n{verdict.word}. {verdict.headline}", bold=True, fg=_COLOURS[verdict.status])
    for reason in verdict.reasons:
        say(f"  {reason}")


@contextmanager
def importing() -> Iterator[None]:
    """Keep the garbage collector off the many lasting objects that importing pandapower makes."""
    if "pandapower" in sys.modules or not gc.isenabled():
        yield
        return
    gc.disable()
    try:
        yield
    finally:
        gc.freeze()
        gc.enable()


@contextmanager
def explaining_waits() -> Iterator[None]:
    """Say so when numba starts to compile the solver, and keep pandapower's advice on its own speed quiet."""
    from numba.core import event

    class Notice(event.Listener):  # type: ignore[misc]
        given = False

        def on_start(self, started: Any) -> None:
            if not self.given and started.data["dispatcher"].py_func.__module__.startswith("affineflow."):
                self.given = True
                say("Compiling the solver. This takes about a minute, on the first run only.", err=True)

        def on_end(self, ended: Any) -> None:
            pass

    logger = logging.getLogger("pandapower")
    level = logger.level
    logger.setLevel(logging.ERROR)
    try:
        with event.install_listener("numba:compile", Notice()):
            yield
    finally:
        logger.setLevel(level)


def _printable(text: str) -> str:
    return text[: len(text) - len(text.lstrip("\n"))] + "".join(
        c if c.isprintable() else " " for c in text.lstrip("\n")
    )


def _lines(table: "Table") -> Iterator[str]:
    from rich.cells import cell_len

    from affineflow.report.findings import cells, is_numeric

    headers = [str(name) for name in table.frame.columns]
    # A range's ends follow its value, so "min" and "max" say enough.
    headers = [name[-3:] if name[-4:] in ("_min", "_max") and name[:-4] in headers else name for name in headers]
    rows = [[_short(_printable(cell.strip())) for cell in row] for row in [headers, *cells(table)]]
    columns = [at for at in range(len(headers)) if any(row[at] for row in rows[1:])]
    widths = {at: max(cell_len(row[at]) for row in rows) for at in columns}
    numeric = {at for at in columns if is_numeric(table.frame.iloc[:, at])}
    for row in rows:
        padded = ((at, " " * (widths[at] - cell_len(row[at]))) for at in columns)
        yield "  " + "  ".join(pad + row[at] if at in numeric else row[at] + pad for at, pad in padded).rstrip()


def _short(text: str) -> str:
    return text if len(text) <= _LONGEST_CELL else text[: _LONGEST_CELL - 1] + "…"
