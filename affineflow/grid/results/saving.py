"""What a saved result holds. Each kind of result lists its own content, and `load_result` opens them all."""

import warnings
from collections.abc import Callable, Iterable, Mapping
from datetime import UTC, datetime
from importlib.metadata import PackageNotFoundError, version
from typing import Any

import pandapower as pp
import pandas as pd
from pandas.api.types import is_list_like

from affineflow.archive import is_data, write_archive
from affineflow.arithmetic import AffineForm
from affineflow.errors import AffineFlowError, InputError, ScopeWarning
from affineflow.grid.adapter import Inputs, Net
from affineflow.grid.run.columns import check_columns
from affineflow.grid.sets import UncertaintySet
from affineflow.storage import PathLike

KIND, VERSION = "result", 1
#: Pairs such as ("bus", "vm_pu").
ColumnNames = Iterable[tuple[str, str]]
Content = dict[str, Any]

# SimBench keeps a year of profiles in the net, and pandapower's time series their logs.
_LEFT_OUT = "profiles", "output_writer"


def _version_of(package: str) -> str | None:
    try:
        return version(package)
    except PackageNotFoundError:
        return None


def write_result(path: PathLike, content: Content) -> None:
    saved = {"at": datetime.now(UTC), **{package: _version_of(package) for package in ("affineflow", "pandapower")}}
    write_archive(path, KIND, VERSION, {"saved": saved, **content})


def checked_names(columns: ColumnNames, what: str) -> list[tuple[str, str]]:
    names: list[Any] = list(columns) if is_list_like(columns) else [columns]
    for name in names:
        if not isinstance(name, tuple | list) or len(name) != 2:
            raise InputError(f"{what} must be a list of pairs such as [('bus', 'vm_pu')], and {name!r} is no pair")
        check_columns(*name)
    return list(dict.fromkeys((name[0], name[1]) for name in names))


def attributes_of(result: object, *names: str) -> Content:
    return {name: getattr(result, name) for name in names}


def answer_of(ask: Callable[[], Any]) -> Content:
    """Return what a question gives, with its warnings, or else the error that it ends in."""
    with warnings.catch_warnings(record=True) as caught:
        warnings.simplefilter("always", ScopeWarning)
        try:
            value = ask()
        except AffineFlowError as error:
            return {"error": str(error)}
    return {"value": value, "warnings": [str(x.message) for x in caught if issubclass(x.category, ScopeWarning)]}


def net_content(net: Net) -> Content:
    """pandapower's JSON rounds numbers and turns infinite limits into gaps, so it gets only objects, as controllers."""
    data, objects = {}, {}
    for key, entry in net.items():
        if key.startswith("_") or key in _LEFT_OUT:
            continue
        if is_data(entry):
            data[key] = entry
        elif isinstance(entry, pd.DataFrame):
            columns = [name for name, column in entry.items() if not is_data(column)]
            data[key], objects[key] = entry.copy(), entry[columns].reset_index(drop=True)
            data[key][columns] = None
        else:
            objects[key] = entry
    return {"data": data, "objects": pp.to_json(pp.pandapowerNet(objects)) if objects else None}


def plain_options(options: Mapping[str, Any]) -> Content:
    return {name: value if is_data(value) else repr(value) for name, value in options.items()}


def assumptions_content(
    inputs: Inputs, options: Mapping[str, Any], within: UncertaintySet | None, **more: Any
) -> Content:
    forms = {cell: form.to_dict() if isinstance(form, AffineForm) else form for cell, form in inputs.items()}
    return {"inputs": forms, "options": plain_options(options), "within": within and within.to_dict(), **more}
