"""Digests that change when a study does, and not when it is only built again in another process."""

import hashlib
from collections.abc import Iterator, Mapping
from numbers import Real
from typing import Any

import numpy as np
import pandas as pd

from affineflow.arithmetic import AffineForm, ClippedForm, label_of
from affineflow.grid.adapter import Inputs
from affineflow.plants import Plant
from affineflow.studies.scenarios import Setup
from affineflow.studies.uncertainty import own_symbols

_WITHOUT_EFFECT = {"name", "geo", "coords", "std_type"}


def _pieces(value: Any) -> Iterator[bytes]:
    if isinstance(value, pd.DataFrame):
        yield from _pieces([value.index, {name: value[name].to_numpy() for name in value}])
    elif isinstance(value, pd.Series):
        yield from _pieces([value.index, value.to_numpy()])
    elif isinstance(value, np.ndarray) and value.dtype.kind in "biuf":
        yield f"{value.shape}".encode() + np.where(np.isnan(value), np.nan, value + 0.0).astype("<f8").tobytes()
    elif isinstance(value, Mapping):
        yield from _pieces(sorted(([str(key), item] for key, item in value.items()), key=lambda pair: pair[0]))
    elif isinstance(value, list | tuple | np.ndarray | pd.Index):
        yield b"["
        for item in value:
            yield from _pieces(item)
        yield b"]"
    elif isinstance(value, Plant):
        yield from _pieces(value.to_dict())
    elif isinstance(value, Real | np.bool_):
        yield f"{float(value)!r},".encode()
    elif hasattr(value, "to_json") and hasattr(value, "json_excludes"):
        yield from _pieces(value.to_json())  # pandapower's controllers and characteristics
    else:
        yield f"{str(value)!r},".encode()


def _digest(value: Any) -> str:
    found = hashlib.sha256()
    for piece in _pieces(value):
        found.update(piece)
    return found.hexdigest()


def symbols_of(inputs: Inputs) -> list[str]:
    """A product's symbol has a new identity in each process, so a store knows symbols by their place in this list."""
    return own_symbols(dict(sorted(inputs.items())))


def fingerprint_of(setup: Setup, studied: Mapping[str, Any]) -> dict[str, str]:
    """Return a digest for each part of a study. That of the net covers no results, names or coordinates."""
    places, described = {symbol: place for place, symbol in enumerate(symbols_of(setup.inputs))}, []
    for cell, given in sorted(setup.inputs.items()):
        form = given if isinstance(given, AffineForm) else AffineForm(float(given), {})
        terms = [(label_of(symbol), places[symbol], size) for symbol, size in form.coefficients.items()]
        described.append([cell, form.center, terms, form.bounds, form.rounding])
        if isinstance(form, ClippedForm):
            described[-1] += [form.limits, form.rule]
    net, tables = setup.net, {}
    for key, table in net.items():
        if isinstance(table, pd.DataFrame) and len(table) and not key.startswith(("_", "res_")):
            tables[key] = table.drop(columns=list(_WITHOUT_EFFECT), errors="ignore").dropna(axis=1, how="all")
    parts = {"network or farms": [tables, net.sn_mva, net.f_hz, net.get("user_pf_options", {})], "inputs": described}
    if setup.within:
        parts["inputs"] = [described, setup.within.to_dict()]
    return {name: _digest(part) for name, part in {**parts, **studied}.items()}
