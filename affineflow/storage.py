"""Versioned files, written whole or not at all."""

import codecs
import json
import os
import secrets
from collections.abc import Callable, Iterator, Mapping
from contextlib import contextmanager, suppress
from contextvars import ContextVar
from pathlib import Path
from typing import Any

from affineflow.errors import AffineFlowError, InputError

PathLike = str | os.PathLike[str]
#: A function of a file's path and of a file with its new content. It refuses by raising an error.
Approval = Callable[[Path, Path], None]

MAX_JSON_BYTES = 256 * 2**20
_MARKS = (
    (codecs.BOM_UTF32_LE, "utf-32"),
    (codecs.BOM_UTF32_BE, "utf-32"),
    (codecs.BOM_UTF16_LE, "utf-16"),
    (codecs.BOM_UTF16_BE, "utf-16"),
)

_approval: ContextVar[Approval | None] = ContextVar("approval", default=None)


def file_path(path: PathLike) -> Path:
    if not isinstance(path, str | os.PathLike) or not Path(path).name:
        raise InputError(f"Expected the path of a file, not {path!r}")
    return Path(path)


@contextmanager
def writing_to(target: PathLike) -> Iterator[None]:
    """Turn the system's errors in this block, such as a full disk, into one that names `target`."""
    try:
        yield
    except AffineFlowError:
        raise
    except Exception as error:
        # A library may wrap the system's error, or fail once more as it tidies up.
        cause: BaseException | None = error
        while cause is not None and not isinstance(cause, OSError):
            cause = cause.__context__
        if cause is None:
            raise
        raise InputError(f"Cannot write {target}: {os.strerror(cause.errno) if cause.errno else cause}") from error


@contextmanager
def approved_by(approve: Approval) -> Iterator[None]:
    """In this block, show each finished file to `approve` before it takes its place."""
    token = _approval.set(approve)
    try:
        yield
    finally:
        _approval.reset(token)


@contextmanager
def written_whole(path: PathLike) -> Iterator[Path]:
    """Yield a temporary path with the same suffix, which replaces `path` once the block ends without an error."""
    target = file_path(path)
    temporary = target.with_name(f".{secrets.token_hex(6)}.{target.name[-100:]}")
    try:
        with writing_to(target):
            target.parent.mkdir(parents=True, exist_ok=True)
            yield temporary
            with temporary.open("rb+") as file:
                os.fsync(file.fileno())
            if approve := _approval.get():
                approve(target, temporary)
            temporary.replace(target)
    finally:
        with suppress(OSError):
            temporary.unlink()


def stamped(kind: str, version: int, content: Mapping[str, Any]) -> dict[str, Any]:
    """Return `content` headed by its format's name and version."""
    return {"format": f"affineflow.{kind}", "version": version, **content}


def stored_version(document: object, kind: str, newest: int) -> int:
    """Return the version of a stamped document, refusing other formats and later versions."""
    found = document.get("format") if isinstance(document, Mapping) else None
    if not isinstance(document, Mapping) or found != f"affineflow.{kind}":
        raise InputError(f"Expected the format 'affineflow.{kind}', found {found!r}")
    version = document.get("version")
    if isinstance(version, bool) or not isinstance(version, int) or version < 1:
        raise InputError(f"The version of a stored {kind} must be a whole number from 1, not {version!r}")
    if version > newest:
        raise InputError(f"This {kind} has version {version}, and this release reads up to {newest}: update affineflow")
    return version


def write_json(path: PathLike, document: Mapping[str, Any]) -> None:
    """Write a document as strict JSON in UTF-8."""
    text = json.dumps(document, indent=1, ensure_ascii=False, allow_nan=False)
    with written_whole(path) as temporary:
        temporary.write_text(text + "\n", encoding="utf-8")


def read_text(path: Path, *, lenient: bool = False) -> str:
    """Return a Unicode file's text with plain line ends. With `lenient`, any other file is read as Windows-1252."""
    try:
        content = path.read_bytes()
    except OSError as error:
        raise InputError(f"Cannot read {path}: {error.strerror or error}") from error
    try:
        text = content.decode(next((name for mark, name in _MARKS if content.startswith(mark)), "utf-8-sig"))
    except UnicodeDecodeError as error:
        if not lenient:
            line = content.count(b"\n", 0, error.start) + 1
            raise InputError(f"{path}, line {line}: this is not UTF-8. Save the file as UTF-8.") from error
        text = content.decode("cp1252", "replace")
    return text.replace("\r\n", "\n").replace("\r", "\n").rstrip("\x1a\0")


def read_json(path: PathLike) -> Any:
    """Read JSON in UTF-8, UTF-16 or UTF-32, with or without a byte-order mark."""
    source = file_path(path)
    try:
        if source.stat().st_size > MAX_JSON_BYTES:
            raise InputError(f"{source} is larger than the limit of {MAX_JSON_BYTES // 2**20} MB")
        return json.loads(source.read_bytes())
    except OSError as error:
        raise InputError(f"Cannot read {source}: {error.strerror or error}") from error
    except json.JSONDecodeError as error:
        raise InputError(f"{source}, line {error.lineno}, column {error.colno}: not JSON ({error.msg})") from error
    except UnicodeDecodeError as error:
        raise InputError(f"{source} is not JSON in a Unicode encoding: save it as UTF-8") from error
    except RecursionError as error:
        raise InputError(f"{source} is nested too deeply to be one of affineflow's files") from error
