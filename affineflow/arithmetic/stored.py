"""The stored format of a form."""

import json
import math
from collections.abc import Mapping
from typing import Any

from affineflow.errors import InputError, suggestion
from affineflow.storage import stamped, stored_version

KIND, VERSION = "affine_form", 1
_FIELDS = ("center", "coefficients", "bounds", "rounding")


def document_of(
    center: float, coefficients: Mapping[str, float], bounds: tuple[float, float] | None, rounding: float
) -> dict[str, Any]:
    ends = bounds and [end if math.isfinite(end) else None for end in bounds]
    return stamped(KIND, VERSION, dict(zip(_FIELDS, (center, dict(coefficients), ends, rounding), strict=True)))


def fields_of(document: Mapping[str, Any]) -> dict[str, Any]:
    stored_version(document, KIND, VERSION)
    fields = {key: value for key, value in document.items() if key not in ("format", "version")}
    for key in fields:
        if key not in _FIELDS:
            raise InputError(f"A stored affine form has no field {key!r}.{suggestion(key, _FIELDS)}")
    for key in ("center", "coefficients"):
        if key not in fields:
            raise InputError(f"This stored affine form lacks {key!r}")
    return fields


def parsed(text: str | bytes) -> Any:
    try:
        return json.loads(text.removeprefix("\ufeff") if isinstance(text, str) else text)
    except (ValueError, TypeError, RecursionError) as error:
        raise InputError(f"Not the JSON of an affine form: {error}") from error
