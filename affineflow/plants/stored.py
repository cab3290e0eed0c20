"""Opening a stored plant of any kind."""

from collections.abc import Mapping
from typing import Any

from affineflow.errors import InputError
from affineflow.plants.plant import Plant
from affineflow.plants.power_forecast import ForecastPlant
from affineflow.plants.pv import PvPlant
from affineflow.plants.wind import WindFarm
from affineflow.storage import PathLike, read_json

_KINDS: dict[str, type[Plant]] = {f"affineflow.{kind.KIND}": kind for kind in (WindFarm, PvPlant, ForecastPlant)}


def plant_from_dict(document: Mapping[str, Any]) -> Plant:
    """Restore a plant of any kind from a document.

    Args:
        document: What the plant's `to_dict` returned.
    """
    found = document.get("format") if isinstance(document, Mapping) else None
    if not isinstance(found, str) or found not in _KINDS:
        raise InputError(f"Expected a stored plant, whose format is one of {list(_KINDS)}, and found {found!r}")
    return _KINDS[found].from_dict(document)


def load_plant(path: PathLike) -> Plant:
    """Read a stored plant of any kind.

    Args:
        path: The JSON file that the plant's `save` wrote.
    """
    document = read_json(path)
    try:
        return plant_from_dict(document)
    except InputError as error:
        raise InputError(f"{path}: {error}") from error
