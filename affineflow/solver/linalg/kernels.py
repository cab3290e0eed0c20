"""Compiling the solver's inner loops."""

import functools
import hashlib
import re
import warnings
from collections.abc import Callable
from contextlib import suppress
from pathlib import Path
from typing import Any, TypeVar, cast

import numba
import numpy as np
from numba.core.caching import FunctionCache
from numpy.typing import NDArray

_Function = TypeVar("_Function", bound=Callable[..., Any])
_Array = np.ndarray[Any, Any]
# Unsigned indices spare the compiled loops a test for negative ones.
Unsigned = NDArray[np.uintp]
Compressed = tuple[Unsigned, Unsigned, NDArray[np.float64]]  # a sparse matrix: starts, indices, values


@functools.cache
def _imports(source: Path) -> list[Path]:
    """Return the solver's files that a file imports from. Of a package, all files count."""
    found = []
    for name in re.findall(r"(?:from|import) affineflow\.solver([\w.]*)", source.read_text("utf-8")):
        path = Path(__file__).parents[1].joinpath(*name.split("."))
        found += sorted(path.rglob("*.py")) if path.is_dir() else [path.with_suffix(".py")]
    return found


@functools.cache
def _digest(source: Path) -> bytes:
    """Return a digest of a file and of all that it imports from the solver, directly or not."""
    reached = [source]
    for file in reached:
        reached += [imported for imported in dict.fromkeys(_imports(file)) if imported not in reached]
    return hashlib.sha256(b"\0".join(file.read_bytes() for file in reached)).digest()


class _OptionalCache(FunctionCache):  # type: ignore[misc]
    """A cache that only saves time, so a full disk or a damaged file does not stop a run."""

    def __init__(self, function: Callable[..., Any]) -> None:
        super().__init__(function)
        # numba watches only a function's own file, but compiles into it the kernels and constants of other files.
        self._cache_file._source_stamp = _digest(Path(function.__code__.co_filename))

    def load_overload(self, signature: Any, context: Any) -> Any:
        try:
            return super().load_overload(signature, context)
        except Exception:  # a damaged file fails in any way
            with suppress(OSError):
                self.flush()
            return None

    def save_overload(self, signature: Any, compiled: Any) -> None:
        try:
            super().save_overload(signature, compiled)
        except OSError as error:
            self.disable()
            with suppress(OSError):
                self.flush()  # the index may name a file that was not written
            _warn_once(
                f"The compiled solver cannot be kept in {self.cache_path} ({error.strerror or error}), so each run "
                "compiles it again. Free some space, or set NUMBA_CACHE_DIR to another folder."
            )


@functools.cache
def _warn_once(message: str) -> None:
    warnings.warn(message, RuntimeWarning, stacklevel=2)


def _has_strided(arguments: tuple[Any, ...]) -> bool:
    for argument in arguments:
        if isinstance(argument, np.ndarray):
            if not argument.flags.c_contiguous:
                return True
        elif isinstance(argument, tuple) and _has_strided(argument):
            return True
    return False


def _contiguous(argument: Any, copies: list[tuple[_Array, _Array]]) -> Any:
    """Return an argument with each strided array replaced by a copy, and add (array, copy) to `copies`."""
    if isinstance(argument, np.ndarray):
        if argument.flags.c_contiguous:
            return argument
        copies.append((argument, argument.copy(order="C")))
        return copies[-1][1]
    if isinstance(argument, tuple):
        count = len(copies)
        items = [_contiguous(item, copies) for item in argument]
        if len(copies) > count:
            return type(argument)(*items) if hasattr(argument, "_fields") else tuple(items)
    return argument


class _Kernel:
    """A compiled function that Python hands only contiguous arrays, since numba 0.60 can misread a strided one."""

    def __init__(self, function: Callable[..., Any], counts_references: bool) -> None:
        functools.update_wrapper(self, function)
        self._name = function.__qualname__
        options = {"nogil": True, "fastmath": {"reassoc", "contract"}, "error_model": "numpy"}
        self.compiled = numba.njit(**options, _nrt=counts_references)(function)
        if numba.extending.is_jitted(self.compiled):
            self._numba_type_ = self.compiled._numba_type_  # lets other kernels call this one
            with suppress(RuntimeError, OSError):  # no cache can be written, or there is no source
                self.compiled._cache = _OptionalCache(function)

    def __reduce__(self) -> str:
        return self._name  # pickled by name, like any function

    def __call__(self, *arguments: Any) -> Any:
        if not _has_strided(arguments):
            return self.compiled(*arguments)
        copies: list[tuple[_Array, _Array]] = []
        result = self.compiled(*_contiguous(arguments, copies))
        for array, copy in copies:
            if array.flags.writeable:
                array[...] = copy  # it may be an output
        return result


def kernel(function: _Function) -> _Function:
    """Compile a function, with a cache on disk. Sums may be reordered; NaN and infinity keep their meaning."""
    return cast(_Function, _Kernel(function, counts_references=True))


def borrowing_kernel(function: _Function) -> _Function:
    """Compile a function that makes no array, and is returned none by the kernels that it calls.

    It counts no references, and neither do those kernels for the arrays that it has from Python. In a loop that calls a
    kernel for each short row, those atomic counts take several times as long as the arithmetic.
    """
    return cast(_Function, _Kernel(function, counts_references=False))
