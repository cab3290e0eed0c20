"""The command line. Each public module of this package holds the command of its name."""

import functools
import gc
import pkgutil
from collections.abc import Callable
from importlib import import_module
from typing import Any

import typer

from affineflow.errors import AffineFlowError

EXIT_BAD_INPUT = 2
EXIT_NOT_VERIFIED = 3


def _reporting_errors(command: Callable[..., None]) -> Callable[..., None]:
    @functools.wraps(command)
    def guarded(*args: Any, **kwargs: Any) -> None:
        try:
            command(*args, **kwargs)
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
            app.command()(_reporting_errors(command))
    return app


def main() -> None:
    try:
        build_app()()
    finally:
        # Python would search all that is imported for garbage as it exits.
        gc.freeze()
