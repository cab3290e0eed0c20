"""The archive's two members, its limits of size, and what is said of a file that does not open."""

import json
import zipfile
import zlib
from collections.abc import Mapping
from pathlib import Path
from typing import Any

from affineflow.archive.values import Decoder, Encoder
from affineflow.errors import InputError
from affineflow.storage import MAX_JSON_BYTES, PathLike, file_path, stamped, stored_version, written_whole

DOCUMENT, NUMBERS = "affineflow.json", "numbers.bin"
MAX_BYTES = {DOCUMENT: MAX_JSON_BYTES, NUMBERS: 4 * 2**30}
_ZIP_MARK = b"PK\x03\x04"


def _check_size(member: str, size: int) -> None:
    if size > MAX_BYTES[member]:
        what = "numbers" if member == NUMBERS else "labels and texts"
        raise InputError(f"Its {what} take more than the limit of {MAX_BYTES[member] // 2**20:,} MB.")


def write_archive(path: PathLike, kind: str, version: int, content: Mapping[str, Any]) -> None:
    """Write values that are data. An iterator among them is read as it is written, and opens as a list."""
    with written_whole(path) as temporary, zipfile.ZipFile(temporary, "w", zipfile.ZIP_DEFLATED, True, 1) as archive:
        try:
            with archive.open(NUMBERS, "w", force_zip64=True) as numbers:
                size = 0

                def write(data: bytes) -> None:
                    nonlocal size
                    _check_size(NUMBERS, size := size + len(data))
                    numbers.write(data)

                document = stamped(kind, version, {"content": Encoder(write).value(content)})
            text = json.dumps(document, allow_nan=False, separators=(",", ":"))
            _check_size(DOCUMENT, len(text))
        except InputError as error:
            raise InputError(f"Cannot write {path}: {error}") from error
        archive.writestr(DOCUMENT, text)


def _content(archive: zipfile.ZipFile, kind: str, newest: int) -> Any:
    if DOCUMENT not in archive.namelist():
        raise InputError(f"It is a zip archive, but holds no {kind} that affineflow saved.")
    for member in map(archive.getinfo, archive.namelist()):
        if member.filename in MAX_BYTES:
            _check_size(member.filename, member.file_size)
            # zipfile unpacks other kinds of compression without regard to the size that they state.
            if member.compress_type not in (zipfile.ZIP_STORED, zipfile.ZIP_DEFLATED):
                raise InputError("It was packed again in a way that affineflow does not read.")
    with archive.open(DOCUMENT) as text:
        document = json.loads(text.read(MAX_BYTES[DOCUMENT]))
    stored_version(document, kind, newest)
    with archive.open(NUMBERS) as numbers:
        content = Decoder(numbers, archive.getinfo(NUMBERS).file_size).value(document["content"])
        if numbers.read(1):  # the checksum is tested at the end
            raise ValueError("it has more numbers than its tables")
    return content


def damaged(path: PathLike, error: Exception) -> InputError:
    return InputError(f"{path} is damaged ({type(error).__name__}: {str(error)[:200]}). Use another copy of it.")


def _starts_as_zip(path: Path) -> bool:
    try:
        with path.open("rb") as file:
            return file.read(len(_ZIP_MARK)) == _ZIP_MARK
    except (OSError, ValueError) as error:
        raise InputError(f"Cannot read {path}: {getattr(error, 'strerror', None) or error}") from error


def read_archive(path: PathLike, kind: str, newest: int) -> Any:
    """Return the values of an archive of this kind, up to the `newest` version."""
    if not _starts_as_zip(source := file_path(path)):
        raise InputError(f"{source} is no {kind} that affineflow saved, as it is no zip archive.")
    try:
        with zipfile.ZipFile(source) as archive:
            return _content(archive, kind, newest)
    except InputError as error:
        raise InputError(f"Cannot open {source}: {error}") from error
    except (zipfile.BadZipFile, zlib.error, EOFError, OSError, RuntimeError, ArithmeticError, AttributeError,
            LookupError, TypeError, ValueError) as error:  # fmt: skip
        raise damaged(source, error) from error
