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
    "numpy": {"array", "bool_", *(np.dtype(code).name for code in "?bhiqBHIQefdFD")},
    "networkx": {"MultiGraph"},
    "shapely": {"Point", "LineString", "Polygon"},
    "pandas": {"Index", "RangeIndex", "DatetimeIndex"},
    "pandas.core.indexes.base": {"Index"},
    "pandas.core.indexes.range": {"RangeIndex"},
    "pandas.core.indexes.datetimes": {"DatetimeIndex"},
}
_OWN_PACKAGES = ("pandapower.control.", "pandapower.timeseries.data_sources.", "pandapower.protection.")
# pandapower hands an object's other keys to its constructor.
_KEYS = {"_module", "_class", "_object", "dtype", "orient", "typ", "crs", "columns", "is_multiindex", "is_multicolumn"}
_KEYS |= {"index_name", "index_names", "column_name", "column_names"}


def plain_net(document: Any) -> str:
    """Return a stored net as text that is safe to hand to pandapower, without its time-series output writer."""
    if not isinstance(document, dict) or not (document.get("_class") == _NET[1] or "bus" in document):
        raise InputError("It is not a pandapower network. Write one with pandapower.to_json.")
    if isinstance(tables := document.get("_object", document), dict):
        tables.pop("output_writer", None)
    return json.dumps(_checked(document))


def plain_text(text: str) -> str:
    return json.dumps(_checked(json.loads(text)))


def _checked(node: Any) -> Any:
    if isinstance(node, list):
        return [_checked(item) if isinstance(item, list | dict) else item for item in node]
    if not isinstance(node, dict):
        return node
    checked = {key: _checked(value) for key, value in node.items()}
    if "_module" not in node or "_class" not in node:
        return checked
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
    return checked


def _is_own_class(module: str, name: str) -> bool:
    if not module.startswith(_OWN_PACKAGES):
        return False
    try:
        found = getattr(import_module(module), name, None)
    except ImportError:
        return False
    return isinstance(found, type) and found.__module__.startswith(_OWN_PACKAGES)
