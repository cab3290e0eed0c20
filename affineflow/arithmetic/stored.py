"""The stored format of a form."""

import json
import math
from collections.abc import Mapping
from typing import Any

from affineflow.errors import InputError, suggestion
from affineflow.storage import stamped, stored_version

KIND, CLIPPED_KIND, VERSION = "affine_form", "clipped_form", 1
_FIELDS = ("center", "coefficients", "bounds", "rounding")
_CLIPPED_FIELDS = ("center", "coefficients", "limits", "rounding", "rule")


def document_of(
    center: float, coefficients: Mapping[str, float], bounds: tuple[float, float] | None, rounding: float
) -> dict[str, Any]:
    ends = bounds and [end if math.isfinite(end) else None for end in bounds]
    return stamped(KIND, VERSION, dict(zip(_FIELDS, (center, dict(coefficients), ends, rounding), strict=True)))


def clipped_document_of(
    center: float, coefficients: Mapping[str, float], limits: tuple[float, float], rounding: float, rule: object
) -> dict[str, Any]:
    values = center, dict(coefficients), list(limits), rounding, rule
    return stamped(CLIPPED_KIND, VERSION, dict(zip(_CLIPPED_FIELDS, values, strict=True)))


def fields_of(document: Mapping[str, Any]) -> dict[str, Any]:
    is_clipped = isinstance(document, Mapping) and document.get("format") == f"affineflow.{CLIPPED_KIND}"
    stored_version(document, CLIPPED_KIND if is_clipped else KIND, VERSION)
    known = _CLIPPED_FIELDS if is_clipped else _FIELDS
    fields = {key: value for key, value in document.items() if key not in ("format", "version")}
    for key in fields:
        if key not in known:
            raise InputError(f"A stored affine form has no field {key!r}.{suggestion(key, known)}")
    for key in ("center", "coefficients", *["limits"] * is_clipped):
        if key not in fields:
            raise InputError(f"This stored affine form lacks {key!r}")
    return fields


def parsed(text: str | bytes) -> Any:
    try:
        return json.loads(text.removeprefix("\ufeff") if isinstance(text, str) else text)
    except (ValueError, TypeError, RecursionError) as error:
        raise InputError(f"Not the JSON of an affine form: {error}") from error
