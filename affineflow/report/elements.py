"""Elements' names and limits, as reports show them."""

import math
from typing import Any

import pandas as pd

from affineflow.grid import net_limits
from affineflow.grid.adapter import Net
from affineflow.grid.net_limits import Limit
from affineflow.report.findings import amount
from affineflow.wording import counted

BRANCHES = ("line", "trafo", "trafo3w")


def limits_of(net: Net, element: str, name: str, given: Limit = None) -> "pd.Series[float]":
    """Return each element's limit as `IntervalResult.violations` takes it, NaN where it has none."""
    return pd.Series(net_limits.limits_of(net, element, name, given), net[element].index, dtype=float)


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


def waived_overloads(net: Net, highest: "pd.Series[float]") -> list[str]:
    """Say what a waived limit hides. `highest` has the proven loadings by (element, index)."""
    waived = [
        (x, index) for x in BRANCHES for index in net[x].index[limits_of(net, x, "max_loading_percent") == math.inf]
    ]
    overloaded = highest[highest.index.isin(waived) & (highest > 100)]
    if overloaded.empty:
        return []
    worst: Any = overloaded.idxmax()
    branches = counted(len(overloaded), "branch", "branches")
    bound = amount(overloaded.max(), "loading_percent", math.ceil)
    return [f"{branches} whose limit is waived may be loaded above 100 %: {describe(net, *worst)} up to {bound}."]


def with_names(net: Net, table: pd.DataFrame) -> pd.DataFrame:
    """Return a table that has the columns `element` and `index`, with each element's name after them."""
    names = {element: names_of(net, element).to_dict() for element in table["element"].unique() if element in net}
    found = [
        names.get(element, {}).get(index, "") for element, index in zip(table["element"], table["index"], strict=True)
    ]
    named = table.drop(columns="name", errors="ignore")
    named.insert(list(named.columns).index("index") + 1, "name", pd.Series(found, table.index, dtype=object))
    return named
