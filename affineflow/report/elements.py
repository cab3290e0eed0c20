"""Elements' names and limits, as reports show them."""

from collections import Counter
from collections.abc import Iterable
from typing import Any

import pandas as pd

from affineflow.grid import violations
from affineflow.grid.pandapower_run import Net
from affineflow.grid.violations import Limit
from affineflow.report.findings import counted
from affineflow.studies.limits import Check

BRANCHES = ("line", "trafo", "trafo3w")


def limits_of(net: Net, element: str, name: str, given: Limit = None) -> "pd.Series[float]":
    """Return each element's limit as `IntervalResult.violations` takes it, NaN where it has none."""
    return pd.Series(violations.limits_of(net, element, name, given), net[element].index, dtype=float)


def tally(checks: Iterable[Check]) -> str:
    """Return such as "max_vm_pu at 3 elements"."""
    kinds = Counter(f"{check.end}_{check.column}" for check in checks)
    return ", ".join(f"{kind} at {counted(count, 'element')}" for kind, count in kinds.items())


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
