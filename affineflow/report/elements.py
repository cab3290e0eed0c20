"""Elements' names and limits, as reports show them."""

import math
from collections import Counter, defaultdict
from typing import Any

import pandas as pd

from affineflow.grid import net_limits
from affineflow.grid.adapter import Net
from affineflow.grid.net_limits import Limit
from affineflow.report.findings import amount
from affineflow.wording import capitalised, counted, joined

BRANCHES = ("line", "trafo", "trafo3w")
_MOST_TAPS = 3
_KINDS = {
    "trafo": "transformer",
    "trafo3w": "three-winding transformer",
    "sgen": "generating unit",
    "gen": "generator",
    "ext_grid": "external grid",
    "storage": "storage unit",
    "dcline": "DC line",
}


def limits_of(net: Net, element: str, name: str, given: Limit = None) -> "pd.Series[float]":
    """Return each element's limit as `IntervalResult.violations` takes it, NaN where it has none."""
    return pd.Series(net_limits.limits_of(net, element, name, given), net[element].index, dtype=float)


def names_of(net: Net, element: str) -> "pd.Series[str]":
    table = net[element]
    names = table["name"] if "name" in table else pd.Series("", table.index)
    return pd.Series(["" if pd.isna(name) is True else str(name) for name in names], table.index, dtype=object)


def kind_of(element: str) -> str:
    return _KINDS.get(element, element.replace("_", " "))


def count_of(count: int, element: str) -> str:
    return counted(int(count), kind_of(element), "buses" if element == "bus" else "")


class Names:
    """A net's elements as a reader knows them."""

    def __init__(self, net: Net) -> None:
        self._net, self._names, self._counts = net, dict[str, dict[Any, str]](), dict[str, Counter[str]]()

    def _own(self, element: str, index: Any) -> str:
        if element not in self._names:
            is_table = isinstance(self._net.get(element), pd.DataFrame)
            self._names[element] = names_of(self._net, element).str.strip().to_dict() if is_table else {}
            self._counts[element] = Counter(self._names[element].values())
        name = self._names[element].get(index, "")
        return "" if name == str(index) else name

    def full(self, element: str, index: Any, opens: bool = False) -> str:
        """Return such as "Line 7-8 (line 5)". If it `opens` a sentence it is capitalised, unless that alters a name."""
        name, plain = (
            self._own(element, index),
            "all branches' losses" if element == "losses" else f"{kind_of(element)} {index}",
        )
        if f" {name.lower()}".endswith((f" {plain}", f" {element} {index}")):
            return name
        if any(map(str.isalpha, name)):
            return f"{name} ({plain})"
        return (capitalised(plain) if opens else plain) + f" (named {name})" * bool(name)

    def short(self, element: str, index: Any) -> str:
        """Return the name alone, if it tells the element from all others of its kind."""
        name = self._own(element, index)
        is_telling = any(map(str.isalpha, name)) and self._counts[element][name] == 1
        return name if is_telling else capitalised(f"{kind_of(element)} {index}")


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
    return [f"{branches} whose limit is waived may be loaded above 100 %: {Names(net).full(*worst)} up to {bound}."]


def with_names(net: Net, table: pd.DataFrame) -> pd.DataFrame:
    """Return a table that has the columns `element` and `index`, with each element's name after them."""
    names = {element: names_of(net, element).to_dict() for element in table["element"].unique() if element in net}
    found = [
        names.get(element, {}).get(index, "") for element, index in zip(table["element"], table["index"], strict=True)
    ]
    named = table.drop(columns="name", errors="ignore")
    named.insert(list(named.columns).index("index") + 1, "name", pd.Series(found, table.index, dtype=object))
    return named


def tap_sentence(names: Names, taps: pd.DataFrame) -> list[str]:
    """`taps` has the element, the index, and the lowest and the highest position."""
    known, by_range = taps.dropna(), defaultdict(list)
    for element, index, low, high in known.head(_MOST_TAPS).itertuples(index=False):
        by_range[f"at {low:g}" if low == high else f"between {low:g} and {high:g}"].append(names.full(element, index))
    sentences = [
        f"The taps of {joined(trafos)} stay {where}." if len(trafos) > 1 else f"The tap of {trafos[0]} stays {where}."
        for where, trafos in by_range.items()
    ]
    sentences += ["The details have the other taps."] * (len(known) > _MOST_TAPS)
    return [" ".join(sentences)] * bool(sentences)
