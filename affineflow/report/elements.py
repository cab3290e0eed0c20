"""Elements' names and limits, as reports show them."""

from collections.abc import Mapping
from typing import Any

import numpy as np
import pandas as pd

from affineflow.grid.pandapower_run import Net
from affineflow.grid.violations import PLACEHOLDERS, Limit

BRANCHES = ("line", "trafo", "trafo3w")


def limits_of(net: Net, element: str, name: str, given: Limit = None) -> "pd.Series[float]":
    """Return each element's limit as `IntervalResult.violations` takes it, NaN where it has none."""
    table = net[element]
    own = pd.Series(table.get(name, np.nan), table.index, dtype=float)
    own = own.mask(own == PLACEHOLDERS.get(name, 0.0))
    if given is None:
        return own
    chosen = pd.Series(given, dtype=float) if isinstance(given, Mapping | pd.Series) else given
    return pd.Series(chosen, table.index, dtype=float).fillna(own)


def names_of(net: Net, element: str) -> "pd.Series[str]":
    table = net[element]
    names = table["name"] if "name" in table else pd.Series("", table.index)
    return pd.Series(["" if pd.isna(name) is True else str(name) for name in names], table.index, dtype=object)


def describe(net: Net, element: str, index: Any) -> str:
    """Return such as "bus 7 (Hill)". A name that only repeats the index is left out."""
    known = element in net and index in net[element].index and "name" in net[element]
    name = net[element].at[index, "name"] if known else None
    plain = f"{element} {index}"
    return plain if pd.isna(name) is True or str(name).lower() in ("", plain, str(index)) else f"{plain} ({name})"


def with_names(net: Net, table: pd.DataFrame) -> pd.DataFrame:
    """Return a table that has the columns `element` and `index`, with each element's name after them."""
    names = {element: names_of(net, element).to_dict() for element in table["element"].unique() if element in net}
    found = [
        names.get(element, {}).get(index, "") for element, index in zip(table["element"], table["index"], strict=True)
    ]
    named = table.drop(columns="name", errors="ignore")
    named.insert(list(named.columns).index("index") + 1, "name", pd.Series(found, table.index, dtype=object))
    return named
