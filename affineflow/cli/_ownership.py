"""Telling the files that runs wrote in a results' folder from the user's own, which are never replaced."""

import hashlib
from collections.abc import Iterable, Sequence
from contextlib import AbstractContextManager
from pathlib import Path

from affineflow.cli._unrecorded import is_from_a_run
from affineflow.errors import InputError
from affineflow.storage import approved_by, read_json, stamped, stored_version, write_json

RECORD = ".affineflow.json"
FORMAT, VERSION = "folder", 1


def require_replaceable(paths: Iterable[Path]) -> None:
    """Refuse unless each file is absent, or just as a run wrote it."""
    foreign = [path for path in paths if path.is_file() and not _is_ours(path)]
    if foreign:
        raise InputError(
            f"The results would replace {', '.join(map(str, foreign))}, which no run wrote, or which changed since. "
            "Move that away, or choose another folder."
        )


def protecting(folders: Sequence[Path]) -> AbstractContextManager[None]:
    """In this block, each file written within these folders is recorded, and may replace only a run's file."""

    def approve(target: Path, content: Path) -> None:
        if target.name != RECORD and any(folder in target.parents for folder in folders):
            _claim(target, content)

    return approved_by(approve)


def _claim(target: Path, content: Path) -> None:
    require_replaceable([target])
    files = _recorded(target.parent)
    # The old digest stays valid, in case the run is stopped before the file is replaced.
    files[target.name] = [_digest(path) for path in (content, target) if path.is_file()]
    write_json(target.parent / RECORD, stamped(FORMAT, VERSION, {"sha256": files}))


def _is_ours(path: Path) -> bool:
    digests = _recorded(path.parent).get(path.name)
    return is_from_a_run(path) if digests is None else _digest(path) in digests


def _recorded(folder: Path) -> dict[str, list[str]]:
    """Return, for each file's name, the digests that it may have."""
    record = folder / RECORD
    if not record.exists():
        return {}
    try:
        document = read_json(record)
        stored_version(document, FORMAT, VERSION)
        return {name: list(digests) for name, digests in document["sha256"].items()}
    except (InputError, KeyError, AttributeError, TypeError) as error:
        raise InputError(f"Cannot use {record}, the list of files that runs wrote ({error}). Delete it.") from error


def _digest(path: Path) -> str:
    try:
        with path.open("rb") as file:
            return hashlib.file_digest(file, "sha256").hexdigest()
    except OSError as error:
        raise InputError(f"Cannot read {path}: {error.strerror or error}") from error
