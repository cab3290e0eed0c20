"""Each turbine's wake rate: the share of its free wind speed that the other turbines take, over the wind rose."""

import numpy as np
import pandas as pd
from numpy.typing import ArrayLike

from affineflow import validation
from affineflow.arrays import Floats
from affineflow.curves.piecewise import as_floats
from affineflow.errors import InputError

MAX_TURBINES = 2_000
SECTORS = 36
_EARTH_RADIUS_M = 6_371_000.0


def jensen_wake_rates(
    layout: pd.DataFrame,
    directions_degree: ArrayLike,
    weights: ArrayLike | None = None,
    *,
    thrust_coefficient: float = 0.8,
    wake_decay: float = 0.075,
) -> "pd.Series[float]":
    """Find wake rates by Jensen's top-hat model, with deficits weighted by rotor overlap and added in squares.

    Hubs are taken to be at one height.

    Args:
        layout: A row per turbine, named by the column `turbine` or the index, with `rotor_diameter_m` and either `x_m`
            (east) and `y_m` (north) or `latitude` and `longitude` in degrees.
        directions_degree: The directions that the wind comes from, in degrees clockwise from north: those of a wind
            rose, or a history as it is.
        weights: Each direction's weight, on any scale. None weighs all alike.
        thrust_coefficient: The rotors' thrust coefficient, from 0 to 1.
        wake_decay: The metres that a wake's radius grows per metre downwind: about 0.075 on land and 0.04 at sea.

    Returns:
        By turbine, the share of its free wind speed that the other turbines take, averaged over the directions.
    """
    east, north, radius, names = _layout(layout)
    strength = 1 - np.sqrt(1 - validation.number(thrust_coefficient, "thrust_coefficient", 0, 1))
    decay = validation.number(wake_decay, "wake_decay", 0, 1)
    to_east, to_north = east[:, None] - east, north[:, None] - north
    rates = np.zeros(len(names))
    for degree, weight in zip(*_rose(directions_degree, weights), strict=True):
        sine, cosine = np.sin(np.radians(degree)), np.cos(np.radians(degree))
        behind, aside = -(to_east * sine + to_north * cosine), np.abs(to_east * cosine - to_north * sine)
        waked, source = np.nonzero((behind > 1e-6) & (aside < radius + decay * behind + radius[:, None]))
        wake_radius = radius[source] + decay * behind[waked, source]
        covered = _overlap(wake_radius, radius[waked], aside[waked, source])
        deficits = strength * (radius[source] / wake_radius) ** 2 * covered
        rates += weight * np.sqrt(np.bincount(waked, deficits**2, len(names)))
    return pd.Series(rates, index=names, name="wake_rate")


def sector_wake_rates(speed_sums: Floats, farm_sums: Floats) -> Floats:
    """Wake rates from speeds summed by turbine and direction sector, and the farm's mean speed summed alike.

    Terrain scales a turbine's speed in every sector, and wakes lower it in some. So a turbine's terrain is the share of
    the free wind that it reaches a quarter of the time, and a sector's free wind is what its best turbines see once
    terrain is divided out. The two are found in turn, and what a turbine falls short of them is wake.
    """
    seen = farm_sums > 0
    ratios, rates = speed_sums / np.where(seen, farm_sums, np.inf), np.full(len(speed_sums), np.nan)
    turbines = ratios.any(axis=1)
    ratios, weights = ratios[turbines], farm_sums[turbines]
    terrain = np.average(ratios, weights=weights, axis=1, keepdims=True)
    for _ in range(8):
        free = np.quantile(ratios / terrain, 0.9, axis=0, method="higher")
        shares = ratios / np.where(free > 0, free, np.inf)
        terrain = np.quantile(shares, 0.75, axis=1, weights=weights, method="inverted_cdf", keepdims=True)
        terrain = np.maximum(terrain, 1e-6)
    rates[turbines] = np.average(np.maximum(1 - shares / terrain, 0), weights=weights, axis=1)
    return rates


def _layout(layout: pd.DataFrame) -> tuple[Floats, Floats, Floats, "pd.Index[str]"]:
    radius = validation.column(layout, "rotor_diameter_m", 1, 1000) / 2
    if "latitude" in layout and "x_m" not in layout:
        latitude = np.radians(validation.column(layout, "latitude", -90, 90))
        longitude = np.unwrap(np.radians(validation.column(layout, "longitude", -180, 360)))
        east, north = _EARTH_RADIUS_M * np.cos(latitude.mean()) * longitude, _EARTH_RADIUS_M * latitude
    else:
        east, north = validation.column(layout, "x_m"), validation.column(layout, "y_m")
    names = pd.Index(layout.get("turbine", layout.index), name="turbine")
    if not 0 < len(names) <= MAX_TURBINES:
        raise InputError(f"A layout has from 1 to {MAX_TURBINES:,} turbines, not {len(names):,}")
    for flawed, flaw in (
        (np.isnan(radius + east + north), "lacks a position or a rotor diameter"),
        (names.duplicated(), "is listed twice"),
        (
            np.tril(np.hypot(east[:, None] - east, north[:, None] - north) < radius, -1).any(axis=1),
            "is within a blade's length of another. Are x_m and y_m in metres?",
        ),
    ):
        if flawed.any():
            raise InputError(f"In the layout, turbine {names[flawed][0]} {flaw}")
    return east, north, radius, names


def _rose(directions_degree: ArrayLike, weights: ArrayLike | None) -> tuple[Floats, Floats]:
    """The whole degrees that occur, and their shares."""
    directions = np.atleast_1d(as_floats(directions_degree, "directions_degree"))
    amounts = np.ones_like(directions) if weights is None else np.atleast_1d(as_floats(weights, "weights"))
    if amounts.shape != directions.shape or np.any(amounts < 0):
        raise InputError("A wind rose needs one weight for each direction, none of them negative")
    known = np.isfinite(directions + amounts)
    totals = np.bincount(np.round(directions[known]).astype(int) % 360, amounts[known], 360)
    if not totals.any():
        raise InputError("The wind rose is empty: it needs at least one direction with a weight")
    return np.flatnonzero(totals).astype(float), totals[totals > 0] / totals.sum()


def _overlap(wake_radius: Floats, rotor_radius: Floats, distance: Floats) -> Floats:
    """The share of a rotor's disc that lies in a wake's: two circular segments, which also gives nested discs."""
    distance = np.maximum(distance, 1e-9)
    area = np.zeros_like(distance)
    for own, other in ((wake_radius, rotor_radius), (rotor_radius, wake_radius)):
        angle = np.arccos(np.clip((distance**2 + own**2 - other**2) / (2 * distance * own), -1, 1))
        area += own**2 * (angle - np.sin(2 * angle) / 2)
    return area / (np.pi * rotor_radius**2)
