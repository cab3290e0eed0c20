"""The command line. Each public module of this package holds the command of its name."""

import functools
import gc
import pkgutil
from collections.abc import Callable
from importlib import import_module
from pathlib import Path
from typing import Any

import typer

from affineflow.cli import _ownership, _terminal
from affineflow.errors import AffineFlowError

EXIT_BAD_INPUT = 2
EXIT_NOT_VERIFIED = 3
EXIT_VIOLATED = 4
EXIT_UNDECIDED = 5
# Where one of these names a file and not a folder, the user has asked for that file to be written.
_FOLDER_OPTIONS = ("output", "report")


def _guarded(command: Callable[..., None]) -> Callable[..., None]:
    """Add what every command needs: its errors in one line, and care for the files in its folders."""

    @functools.wraps(command)
    def guarded(**options: Any) -> None:
        _terminal.escape_unprintable()
        folders = [options[name] for name in _FOLDER_OPTIONS if isinstance(options.get(name), Path)]
        try:
            with _ownership.protecting(folders):
                command(**options)
        except AffineFlowError as error:
            typer.echo(f"Error: {error}", err=True)
            raise typer.Exit(EXIT_BAD_INPUT) from error

    return guarded


def build_app() -> typer.Typer:
    app = typer.Typer(no_args_is_help=True, add_completion=False, pretty_exceptions_enable=False)

    @app.callback()
    def affineflow() -> None:
        """Proven voltage and flow ranges for pandapower networks with uncertain wind, PV and load."""

    for module in pkgutil.iter_modules(__path__):
        if not module.name.startswith("_"):
            command = getattr(import_module(f"{__name__}.{module.name}"), module.name)
            app.command()(_guarded(command))
    return app


def main() -> None:
    _terminal.escape_unprintable()  # for the help, which comes before any command
    try:
        build_app()()
    finally:
        # Python would search all that is imported for garbage as it exits.
        gc.freeze()
