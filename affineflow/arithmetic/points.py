"""A form's values at many points at once."""

from collections.abc import Mapping
from typing import Any

import numpy as np

from affineflow.arithmetic.symbols import label_of
from affineflow.errors import InputError


def _numbers(values: Any, name: str) -> Any:
    try:
        numbers = np.asarray(values)
        if numbers.dtype.kind not in "biufO":
            raise TypeError(f"they are of the type {numbers.dtype}")
        numbers = numbers.astype(float)
    except (TypeError, ValueError) as error:
        raise InputError(f"The values of {name!r} must be numbers: {error}") from error
    if not np.isfinite(numbers).all():
        raise InputError(f"The values of {name!r} must be finite numbers, not {numbers[~np.isfinite(numbers)][0]}")
    return numbers


def values_at(center: float, coefficients: Mapping[str, float], points: Any) -> Any:
    """Return center + Σ coefficient·ε: a Series for a DataFrame of points, and an array for a mapping of arrays."""
    is_frame = hasattr(points, "columns")
    if is_frame and points.columns.has_duplicates:
        raise InputError(f"The points have the column {points.columns[points.columns.duplicated()][0]!r} twice")
    try:
        shape = (len(points),) if is_frame else np.broadcast_shapes(*(np.shape(x) for _, x in points.items()))
    except ValueError as error:
        raise InputError(f"The points must have as many values for each symbol: {error}") from error
    total = np.full(shape, center)
    for name, coefficient in coefficients.items():
        total += coefficient * _numbers(points[name] if name in points else points.get(label_of(name), 0), name)
    if not is_frame:
        return total
    import pandas as pd

    return pd.Series(total, points.index)
