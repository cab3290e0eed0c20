"""`affineflow sample`: simulated measurement files for the tutorial."""

import os
import secrets
import shutil
from collections.abc import Mapping
from pathlib import Path
from typing import Annotated

import typer

from affineflow.cli import _terminal
from affineflow.errors import InputError
from affineflow.storage import writing_to


def sample(
    folder: Annotated[Path, typer.Argument(help="The folder to create. It must not exist yet.")],
) -> None:
    """Write simulated measurement files and a study file, to try the other commands on."""
    from affineflow.cli._simulation import sample_files

    if os.path.lexists(folder):
        raise InputError(f"{folder} exists already. The sample replaces nothing: name a new folder.")
    files = sample_files()
    _create_folder(folder, {name: file.text for name, file in files.items()})
    _terminal.say(f"Wrote a simulated sample to {folder}. None of it was measured.", bold=True)
    for name, file in files.items():
        _terminal.say(f"  {name:18} {file.description}")


def _create_folder(folder: Path, texts: Mapping[str, str]) -> None:
    """Fill a temporary folder and rename it, so that `folder` appears with all of its files or not at all."""
    temporary = folder.parent / f".{secrets.token_hex(6)}.sample"
    try:
        with writing_to(folder):
            for name, text in texts.items():
                path = temporary / name
                path.parent.mkdir(parents=True, exist_ok=True)
                with path.open("x", encoding="utf-8", newline="") as file:
                    file.write(text)
                    file.flush()
                    os.fsync(file.fileno())
            temporary.rename(folder)
    finally:
        shutil.rmtree(temporary, ignore_errors=True)
