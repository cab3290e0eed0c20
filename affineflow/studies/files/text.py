"""Text files as editors save them."""

import codecs
from pathlib import Path

from affineflow.errors import InputError

_MARKS = (
    (codecs.BOM_UTF32_LE, "utf-32"),
    (codecs.BOM_UTF32_BE, "utf-32"),
    (codecs.BOM_UTF16_LE, "utf-16"),
    (codecs.BOM_UTF16_BE, "utf-16"),
)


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
