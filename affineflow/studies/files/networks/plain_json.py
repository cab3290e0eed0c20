"""Keeping pandapower's JSON to data.

pandapower imports whichever module a file names, fetches any function from it, and follows a table's text as a path.
So each tagged object is checked here first, those inside strings too, and pandapower gets the checked text alone.
"""

import json
from importlib import import_module
from typing import Any

import numpy as np

from affineflow.errors import InputError

_TABLES = {(module, kind) for kind in ("DataFrame", "Series") for module in ("pandas", "pandas.core.frame")}
_TABLES |= {("pandas.core.series", "Series"), ("geopandas.geodataframe", "GeoDataFrame")}
_NET = "pandapower.auxiliary", "pandapowerNet"
_VALUES = {
    "builtins": {"complex", "tuple", "set", "frozenset"},
    "numpy": {
        "array",
        "bool_",
        "intc",
        "uintc",
        "longlong",
        "ulonglong",
        *(np.dtype(code).name for code in "?bhiqBHIQefdFD"),
    },
    "networkx": {"MultiGraph"},
    "shapely": {"Point", "LineString", "Polygon"},
    "pandas": {"Index", "DatetimeIndex"},
    "pandas.core.indexes.base": {"Index"},
    "pandas.core.indexes.range": {"RangeIndex"},
    "pandas.core.indexes.datetimes": {"DatetimeIndex"},
}
_TRAFO_CONTROLS = "pandapower.control.controller.trafo"
# Classes that pandapower 2 or pandas 1 had, and those that took their place. A RangeIndex is saved as its numbers.
_SUCCESSORS = {("pandas", f"{kind}Index"): ("pandas", "Index") for kind in ("Int64", "UInt64", "Float64", "Range")}
_SUCCESSORS[f"{_TRAFO_CONTROLS}.USetTapControl", "USetTapControl"] = (
    f"{_TRAFO_CONTROLS}.VmSetTapControl",
    "VmSetTapControl",
)
_OWN_PACKAGES = ("pandapower.control.", "pandapower.timeseries.data_sources.", "pandapower.protection.")
# pandapower hands an object's other keys to its constructor.
_KEYS = {"_module", "_class", "_object", "dtype", "orient", "typ", "crs", "columns", "is_multiindex", "is_multicolumn"}
_KEYS |= {"index_name", "index_names", "column_name", "column_names"}


def plain_net(document: Any) -> str:
    """Return a stored net as text that is safe to hand to pandapower, without its time-series output writer."""
    if not isinstance(document, dict) or not (document.get("_class") == _NET[1] or "bus" in document):
        raise InputError("It is not a pandapower network. Write one with pandapower.to_json.")
    tables = document.get("_object", document)
    # The first releases of pandapower 2 saved the tables as one more layer of text.
    if isinstance(tables, str):
        document["_object"] = json.dumps(_without_output_writer(json.loads(tables)))
    else:
        _without_output_writer(tables)
    return json.dumps(_checked(document))


def _without_output_writer(tables: Any) -> Any:
    if isinstance(tables, dict):
        tables.pop("output_writer", None)
    return tables


def plain_text(text: str) -> str:
    return json.dumps(_checked(json.loads(text)))


def _checked(node: Any) -> Any:
    if isinstance(node, list):
        return [_checked(item) if isinstance(item, list | dict) else item for item in node]
    if not isinstance(node, dict):
        return node
    if "_module" not in node or "_class" not in node:
        return {key: _checked(value) for key, value in node.items()}
    if "_object" not in node and isinstance(node.get("_state"), dict):
        # pandapower 2.1 wrapped an object's attributes, and the arguments that made it, in a second tag.
        return _checked({key: value for key, value in node["_state"].items() if key != "_init"})
    return _checked_object(_modernised(node))


def _modernised(node: dict[str, Any]) -> dict[str, Any]:
    tag = str(node["_module"]), str(node["_class"])
    if tag in _SUCCESSORS:
        module, name = _SUCCESSORS[tag]
        return node | {"_module": module, "_class": name}
    # pandapower saves NumPy's False as "false", and would read that text as true.
    if tag in (("numpy", "bool"), ("numpy", "bool_")) and node.get("_object") == "false":
        return node | {"_object": False}
    return node


def _checked_object(node: dict[str, Any]) -> dict[str, Any]:
    checked = {key: _checked(value) for key, value in node.items()}
    tag = module, name = str(node["_module"]), str(node["_class"])
    holds_json = tag in _TABLES or tag == _NET or _is_own_class(module, name)
    if not holds_json and name not in _VALUES.get(module, ()):
        what = f"the function {module}.{node.get('_object')}" if name == "function" else f"a {module}.{name}"
        raise InputError(
            f"It holds {what[:100]}, and opening that could run code. A network file may hold tables and "
            "pandapower's own controllers: remove the object and save the network again."
        )
    if "_object" not in node or node.keys() - _KEYS:
        raise InputError(f"Its {name} has the keys {sorted(node)}, which are not those that pandapower writes.")
    if holds_json and isinstance(node["_object"], str):
        content = json.loads(node["_object"])
        if not isinstance(content, dict | list):
            raise InputError(f"Its {name} holds no table.")
        checked["_object"] = json.dumps(_checked(content))
        if name == "DataFrame":
            _keep_empty_states(checked, content)
    return checked


def _keep_empty_states(table: dict[str, Any], content: Any) -> None:
    """In a column of the type bool, pandas would read an empty cell as False and any text as True."""
    if not (isinstance(table.get("dtype"), dict) and isinstance(content, dict) and "data" in content):
        return
    for position, column in enumerate(content.get("columns", ())):
        if column in ("in_service", "closed") and any(row[position] not in (True, False) for row in content["data"]):
            table["dtype"][column] = "object"


def _is_own_class(module: str, name: str) -> bool:
    if not module.startswith(_OWN_PACKAGES):
        return False
    try:
        found = getattr(import_module(module), name, None)
    except ImportError:
        return False
    return isinstance(found, type) and found.__module__.startswith(_OWN_PACKAGES)
