"""Python's and pandas' values as strict JSON, in which an object {tag: content} stands for what JSON lacks.

An array of numbers leaves only its type and its shape there. Its bytes follow those of the arrays before it.
"""

import datetime as dt
import math
import re
from collections.abc import Callable, Iterator, Mapping
from typing import IO, Any
from zoneinfo import ZoneInfo

import numpy as np
import pandas as pd

from affineflow.errors import InputError

_NUMBER_TYPES = re.compile(r"\|[biu]1|<[iuf][248]|<c(8|16)|<[Mm]8\[(s|ms|us|ns)\]")
_NULLABLE_TYPES = re.compile(r"U?Int(8|16|32|64)|Float(32|64)|boolean|string|str")
_ZONE_NAMES = re.compile(r"[A-Za-z][\w+-]*(/[\w+-]+)*")


class NoDataError(InputError):
    """A value is an object that only code could restore."""


def _zone_of(zone: dt.tzinfo) -> str | int:
    """Return a time zone's name, or its seconds east of UTC."""
    file_name = str(getattr(zone, "_filename", "")).replace("\\", "/")  # dateutil's zones have no name
    name = getattr(zone, "key", None) or getattr(zone, "zone", None) or file_name.rpartition("zoneinfo/")[2]
    if _ZONE_NAMES.fullmatch(name):
        return name
    if (offset := zone.utcoffset(None)) is None:
        raise NoDataError(f"The time zone {zone!r} has no name. Convert the times to one such as 'Europe/Berlin'.")
    return int(offset.total_seconds()) or "UTC"


def _zone(stored: str | int, is_zoneinfo: bool) -> str | dt.tzinfo:
    if isinstance(stored, int):
        return dt.timezone(dt.timedelta(seconds=stored))
    # pandas would take some texts for the path of a file.
    if stored.startswith("dateutil") or not _ZONE_NAMES.fullmatch(stored):
        raise ValueError(f"{stored!r} is no time zone")
    return ZoneInfo(stored) if is_zoneinfo else stored


class Encoder:
    def __init__(self, write: Callable[[bytes], object]) -> None:
        self._write = write

    def value(self, value: Any) -> Any:
        match value:
            case np.datetime64() | np.timedelta64():
                return self.value(pd.Series([value])[0])
            case np.generic() if not isinstance(value.item(), np.generic):  # Python has no long double
                return self.value(value.item())
            case None | bool() | int() | str():
                return value
            case float():
                return value if math.isfinite(value) else {"float": repr(value)}
            case list() | Iterator():
                return [self.value(item) for item in value]
            case tuple():
                return {"tuple": self.value(list(value))}
            case Mapping() if type(value).__module__ in ("builtins", "collections"):
                return {"dict": [self.value([key, item]) for key, item in value.items()]}
            case _ if value is pd.NA or value is pd.NaT:
                return {"missing": str(value)}
            case dt.datetime() | dt.timedelta() | pd.Period():
                return {"time": self._array(pd.array([value]))}
            case dt.date():
                return {"date": value.isoformat()}
            case dt.time(tzinfo=None):
                return {"clock": value.isoformat()}
            case pd.Interval():
                return {"interval": self.value([value.left, value.right, value.closed])}
            case np.ndarray():
                return self._array(value)
            case pd.Index():
                return self._index(value)
            case pd.Series():
                return {"series": [self._array(value.array), self._index(value.index), self.value(value.name)]}
            case pd.DataFrame():
                return self._frame(value)
        raise NoDataError(f"A {type(value).__name__} is no number, text, time or table: {repr(value)[:100]}")

    def _frame(self, frame: pd.DataFrame) -> Any:
        labels = [self._index(frame.index), self._index(frame.columns), self.value(frame.attrs)]
        if all(dtype == np.float64 for dtype in frame.dtypes):
            return {"matrix": [*labels, self._array(frame.to_numpy(float))]}
        return {"frame": [*labels, [self._array(column.array) for _, column in frame.items()]]}

    def _index(self, index: "pd.Index[Any]") -> Any:
        names = self.value(list(index.names))
        if isinstance(index, pd.MultiIndex):
            return {"levels": [names, [self._index(index.get_level_values(i)) for i in range(index.nlevels)]]}
        if isinstance(index, pd.RangeIndex):
            return {"range": [names, index.start, index.stop, index.step]}
        step = index.freqstr if isinstance(index, pd.DatetimeIndex | pd.TimedeltaIndex) else None
        return {"index": [names, self._array(index.array), step]}

    def _array(self, values: Any) -> Any:
        dtype = values.dtype
        if isinstance(dtype, pd.CategoricalDtype):
            return {"categories": [self._array(values.codes), self._index(dtype.categories), dtype.ordered]}
        if isinstance(dtype, pd.DatetimeTZDtype):
            return {"zoned": [self._array(values.tz_convert(None)), _zone_of(dtype.tz), isinstance(dtype.tz, ZoneInfo)]}
        if isinstance(dtype, pd.PeriodDtype):
            return {"periods": [self._array(values.asi8), values.freqstr]}
        if isinstance(dtype, pd.IntervalDtype):
            return {"intervals": [self._index(values.left), self._index(values.right), values.closed]}
        is_numpy = isinstance(dtype, np.dtype) or type(values) is pd.arrays.NumpyExtensionArray
        if not is_numpy and _NULLABLE_TYPES.fullmatch(dtype.name):
            return {"nullable": [dtype.name, self.value(values.to_numpy(object, na_value=None).tolist())]}
        array = np.asarray(values, None if is_numpy else object)
        array = array.astype(array.dtype.newbyteorder("<"), copy=False) if array.dtype.byteorder in "=>" else array
        if not _NUMBER_TYPES.fullmatch(array.dtype.str):
            return {"objects": [list(array.shape), self.value(list(array.ravel()))]}
        self._write(array.tobytes())
        return {"numbers": [list(array.shape), array.dtype.str]}


def is_data(value: Any) -> bool:
    """Whether an archive can hold a value."""
    try:
        Encoder(len).value(value)
    except NoDataError:
        return False
    return True


class Decoder:
    """Content that no `Encoder` wrote ends in one of Python's own errors."""

    def __init__(self, numbers: IO[bytes], size: int) -> None:
        self._stream, self._left = numbers, size

    def value(self, stored: Any) -> Any:
        if isinstance(stored, list):
            return [self.value(item) for item in stored]
        if not isinstance(stored, dict):
            return stored
        ((tag, content),) = stored.items()
        return _READERS[tag](self, self.value(content))

    def numbers(self, shape: list[int], name: str) -> Any:
        if not _NUMBER_TYPES.fullmatch(name) or not all(isinstance(x, int) and x >= 0 for x in shape):
            raise ValueError(f"{name!r} {shape} is no array of numbers")
        size = math.prod(shape) * np.dtype(name).itemsize
        if size > self._left:
            raise ValueError("it has fewer numbers than its tables")
        self._left -= size
        return np.frombuffer(bytearray(self._stream.read(size)), name).reshape(shape)


def _objects(shape: list[int], items: list[Any]) -> Any:
    return np.fromiter(items, object, len(items)).reshape(shape)


def _nullable(name: str, items: list[Any]) -> Any:
    if not _NULLABLE_TYPES.fullmatch(name):
        raise ValueError(f"{name!r} is no type of a column")
    dtype: Any = pd.StringDtype(na_value=np.nan) if name == "str" else name
    return pd.array(items, dtype)


def _index(names: list[Any], values: Any, step: str | None) -> "pd.Index[Any]":
    index: pd.Index[Any] = pd.Index(values, values.dtype, name=names[0], tupleize_cols=False)
    if step is not None and isinstance(index, pd.DatetimeIndex | pd.TimedeltaIndex):
        try:
            return type(index)(index, freq=step)
        except ValueError:
            pass  # the text of a step such as a custom business day does not say all of it
    return index


def _series(values: Any, index: "pd.Index[Any]", name: Any = None) -> "pd.Series[Any]":
    return pd.Series(values, index, values.dtype, name)


def _frame(index: "pd.Index[Any]", columns: "pd.Index[Any]", attrs: dict[Any, Any], values: Any) -> pd.DataFrame:
    if isinstance(values, list):
        values = {i: _series(column, pd.RangeIndex(len(index))) for i, column in enumerate(values)}
    frame = pd.DataFrame(values)
    frame.index, frame.columns, frame.attrs = index, columns, attrs
    return frame


def _of(build: Callable[..., Any]) -> Callable[[Decoder, Any], Any]:
    return lambda _, parts: build(*parts)


_READERS: dict[str, Callable[[Decoder, Any], Any]] = {
    "float": lambda _, text: float(text),
    "tuple": lambda _, items: tuple(items),
    "dict": lambda _, pairs: dict(pairs),
    "missing": lambda _, text: {"<NA>": pd.NA, "NaT": pd.NaT}[text],
    "time": lambda _, values: pd.array(values)[0],
    "date": lambda _, text: dt.date.fromisoformat(text),
    "clock": lambda _, text: dt.time.fromisoformat(text),
    "interval": _of(pd.Interval),
    "intervals": _of(pd.arrays.IntervalArray.from_arrays),
    "numbers": lambda decoder, parts: decoder.numbers(*parts),
    "objects": _of(_objects),
    "nullable": _of(_nullable),
    "categories": _of(pd.Categorical.from_codes),
    "zoned": _of(lambda utc, *zone: pd.DatetimeIndex(utc, tz="UTC").tz_convert(_zone(*zone)).array),
    "periods": _of(lambda ordinals, step: pd.PeriodIndex.from_ordinals(ordinals, freq=step).array),
    "range": _of(lambda names, start, stop, step: pd.RangeIndex(start, stop, step, name=names[0])),
    "index": _of(_index),
    "levels": _of(lambda names, levels: pd.MultiIndex.from_arrays(levels, names=names)),
    "series": _of(_series),
    "matrix": _of(_frame),
    "frame": _of(_frame),
}
