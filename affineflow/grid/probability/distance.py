"""Correlations that fall with the distance between the buses."""

import json
import warnings
from collections.abc import Iterable
from typing import Any

import numpy as np
import pandas as pd
from scipy.spatial.distance import cdist

from affineflow import validation
from affineflow.arithmetic import AffineForm, label_of
from affineflow.arrays import Floats
from affineflow.errors import InputError, ScopeWarning
from affineflow.grid.adapter import Cells, Inputs, Net, check_net
from affineflow.grid.plants.placement import placements
from affineflow.grid.run.inputs import gathered, named_symbols

EARTH_RADIUS_KM = 6371.0
MAX_CORRELATED = 5000
# How many times its length the ends of a typical line may be apart.
FURTHEST = 10


def _position(geo: Any) -> tuple[float, float]:
    """`geo` is a GeoJSON point, as text or not."""
    try:
        x, y, *_ = (json.loads(geo) if isinstance(geo, str) else geo)["coordinates"]
        return float(x), float(y)
    except (KeyError, TypeError, ValueError):
        return np.nan, np.nan


def bus_positions(net: Net) -> Floats:
    """Return a row of x and y for each bus, NaN where it has none."""
    return np.reshape([_position(geo) for geo in net.bus.get("geo", [None] * len(net.bus))], (-1, 2))


def _positions_km(net: Net, buses: list[int], km_per_unit: float | None) -> Floats:
    """Return points in space, between which a straight line is the distance."""
    positions = bus_positions(net)
    x, y = positions[net.bus.index.get_indexer(buses)].T
    if lacking := sorted({bus for bus, is_known in zip(buses, np.isfinite(x + y), strict=True) if not is_known}):
        raise InputError(f"The buses {lacking[:10]} have no position in net.bus.geo, so no distance is known.")
    if km_per_unit is not None:
        return np.asarray(validation.positive(km_per_unit, "km_per_unit") * np.c_[x, y])
    if (np.abs(x) > 360).any() or (np.abs(y) > 90).any():
        raise InputError("The buses' positions are no longitudes and latitudes: give km_per_unit, 0.001 for metres.")
    _check_against_lines(net, positions)
    return _on_the_earth_km(x, y)


def _check_against_lines(net: Net, positions: Floats) -> None:
    """A drawing's coordinates can look like degrees, and then put the buses far further apart than their lines."""
    ends_km = [_on_the_earth_km(*positions[net.bus.index.get_indexer(net.line[x])].T) for x in ("from_bus", "to_bus")]
    apart_km = np.linalg.norm(ends_km[0] - ends_km[1], axis=1)
    is_known = np.isfinite(apart_km)
    if is_known.any() and np.median(apart_km[is_known] / net.line["length_km"][is_known]) > FURTHEST:
        warnings.warn(
            "As longitudes and latitudes, the buses' positions are far further apart than their lines are long. "
            "If they are on a plane or a drawing, give km_per_unit.",
            ScopeWarning,
            stacklevel=4,
        )


def _on_the_earth_km(longitude: Floats, latitude: Floats) -> Floats:
    east, north = np.radians(longitude), np.radians(latitude)
    return np.asarray(
        EARTH_RADIUS_KM * np.c_[np.cos(north) * np.cos(east), np.cos(north) * np.sin(east), np.sin(north)]
    )


def correlation_by_distance(
    net: Net,
    inputs: Inputs | None = None,
    *,
    length_km: float,
    km_per_unit: float | None = None,
    symbols: Iterable[str] | None = None,
) -> pd.DataFrame:
    """Return the correlations exp(−distance / `length_km`) between symbols of one cause, such as all loads'.

    A symbol stands at the weighted middle of the buses that it moves. Wind farms, PV stations and plants that are
    forecast in MW are each correlated among themselves. The result serves an `Ellipsoid` and `run_probabilistic_pf`.

    Args:
        net: A pandapower net, whose buses have their positions in `geo`.
        inputs: As in `run_interval_pf`.
        length_km: The distance in km at which the correlation has fallen to 0.37.
        km_per_unit: For positions on a plane, the km in one of their units. None takes them as longitude and latitude.
        symbols: The symbols, farms or causes that are correlated. None takes all.
    """
    check_net(net)
    length_km, farms = validation.positive(length_km, "length_km"), placements(net)
    forms = gathered(Cells(net), inputs, farms.values())
    # A farm's symbols count at any forecast, also where they move nothing.
    kinds = {symbol: farm.plant.FORECAST for farm in farms.values() for symbol in farm.power.coefficients}
    for farm in farms.values():
        forms.pop(("sgen", farm.sgen, "q_mvar"), None)
        forms["sgen", farm.sgen, "p_mw"] = AffineForm(0.0, dict.fromkeys(farm.power.coefficients, farm.plant.rated_mw))
    names = list({x: None for form in forms.values() for x, size in form.coefficients.items() if size})
    if symbols is not None:
        named = named_symbols(validation.listed(symbols, "symbols"), names, "symbols")
        names = list(dict.fromkeys(name for found in named.values() for name in found))
    if not 0 < len(names) <= MAX_CORRELATED:
        raise InputError(f"There are {len(names):,} symbols to correlate, and there must be 1 to {MAX_CORRELATED:,}.")
    row = {name: i for i, name in enumerate(names)}
    moves = [
        (row[symbol], net[element].at[index, {"line": "from_bus", "trafo": "hv_bus"}.get(element, "bus")], abs(size))
        for (element, index, _), form in forms.items()
        for symbol, size in form.coefficients.items()
        if symbol in row
    ]
    rows, buses, weights = map(np.array, zip(*moves, strict=True))
    positions_km = _positions_km(net, buses.tolist(), km_per_unit)
    sums = np.column_stack([np.bincount(rows, weights * axis) for axis in positions_km.T])
    middles_km = sums / np.bincount(rows, weights)[:, None]
    # Labels without a cause, such as "w1" and "w2", count as one.
    causes = [kinds.get(name, "") + ("." in (label := label_of(name))) * label.rpartition(".")[2] for name in names]
    cause = pd.factorize(np.array(causes, object))[0]
    # A label also serves at other forecasts and times.
    labels = pd.Index(map(label_of, names))
    names = list(labels.where(~labels.duplicated(keep=False), pd.Index(names)))
    return pd.DataFrame(np.exp(-cdist(middles_km, middles_km) / length_km) * (cause[:, None] == cause), names, names)
