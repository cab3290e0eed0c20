"""What every plant shares: a name, a size, symbols, a weather group and a stored form."""

import dataclasses
import json
from abc import ABC, abstractmethod
from collections.abc import Callable, Mapping
from dataclasses import dataclass
from datetime import datetime
from functools import cached_property
from typing import Any, ClassVar, NamedTuple, Self

import numpy as np
import pandas as pd

from affineflow import validation
from affineflow.arithmetic import AffineForm
from affineflow.arrays import Floats
from affineflow.errors import InputError, suggestion
from affineflow.storage import PathLike, read_json, stamped, stored_version, write_json

FORMAT_VERSION = 3

Numbers = tuple[float, ...]


class Terms(NamedTuple):
    """A plant's output in MW for many forecasts. `forecast` is the coefficient of ε₁, which a weather group shares."""

    center: Floats
    low: Floats
    high: Floats
    forecast: Floats


@dataclass(frozen=True, kw_only=True, repr=False)
class Plant(ABC):
    """A wind farm or a PV station, which turns a forecast into an affine injection. Immutable.

    Attributes:
        name: The plant's name, with which its symbols start.
        rated_mw: The whole plant's rating in MW.
        weather_group: The name of the group whose symbol `<group>.weather` it shares, or None if it shares none.
        weather_share: The share of its forecast error, from 0 to 1, that is on that symbol.
        peak_share: The most that a band may reach, as a share of the rating: above 1 if the history passed the rating.
        KIND: The name of this kind of plant in a stored document.
        FORECAST: The column of a frame that holds this plant's forecast.
        PARTS: The fields that are stored as documents of their own, each with its reader.
    """

    name: str
    rated_mw: float
    weather_group: str | None = None
    weather_share: float = 0.0
    peak_share: float = 1.0

    KIND: ClassVar[str]
    FORECAST: ClassVar[str]
    PARTS: ClassVar[Mapping[str, Callable[[Any], Any]]] = {}

    def __post_init__(self) -> None:
        validation.label(self.name, "A plant's name")
        self._set("rated_mw", validation.positive(self.rated_mw, f"rated_mw of {self.name!r}"))
        self._set("weather_share", validation.number(self.weather_share, f"The weather share of {self.name!r}", 0, 1))
        self._set("peak_share", validation.number(self.peak_share, f"peak_share of {self.name!r}", 1, 2))
        if self.weather_group is not None or self.weather_share:
            validation.label(self.weather_group, "A weather group's name")

    @property
    def peak_mw(self) -> float:
        """The output in MW that no band passes: the rating, or what the history reached if that is more."""
        return self.peak_share * self.rated_mw

    @abstractmethod
    def power(self, forecast: float, /, *, direction_degree: float | None = None, at: object = None) -> AffineForm:
        """The output in MW for one forecast, as an affine form.

        Args:
            forecast: In m/s for a `WindFarm`, in W/m² for a `PvPlant`, and in MW for a `ForecastPlant`.
            direction_degree: The forecast direction of the wind in degrees, or None. Only a calibrated wind farm uses
                it.
            at: Any label of a moment, such as a time. Forms with different labels have independent errors, and all
                those with None are of one moment.
        """

    @abstractmethod
    def scaled(self, rated_mw: float) -> Self:
        """The same plant at another size.

        Args:
            rated_mw: The new rating in MW.
        """

    @abstractmethod
    def _terms(self, frame: pd.DataFrame) -> Terms: ...

    def band(self, frame: pd.DataFrame) -> pd.DataFrame:
        """Return the band of the output for many forecasts at once.

        Args:
            frame: Rows with the forecast, in the column that `FORECAST` names. A PV station also uses `time`, if there.

        Returns:
            The centre `p_mw` and the ends `p_mw_min` and `p_mw_max`, in MW, on the frame's index. A gap gives NaN.
        """
        terms = self._terms(frame)
        return band_frame(terms.center, terms.low, terms.high, frame)

    def output_mw(self, forecast: float, /, direction_degree: float | None = None, *, at: object = None) -> float:
        """The forecast output in MW: the centre of `power`, which lies within its bounds.

        Args:
            forecast: In m/s for a `WindFarm`, in W/m² for a `PvPlant`, and in MW for a `ForecastPlant`.
            direction_degree: The forecast direction of the wind in degrees, or None. Only a calibrated wind farm uses
                it.
            at: The moment, or None. Only a PV station's output depends on it, by the sun's position at a date and time.
        """
        return self.power(forecast, direction_degree=direction_degree, at=at).center

    def renamed(self, name: str) -> Self:
        """The same plant under another name, and so with errors of its own.

        Args:
            name: The new name.
        """
        return dataclasses.replace(self, name=name)

    def in_weather_group(self, group: str, share: float) -> Self:
        """The same plant with part of its forecast error on the symbol `<group>.weather`, which the whole group has.

        Args:
            group: The group's name.
            share: The share of the forecast error, from 0 to 1, to put on that symbol.
        """
        return dataclasses.replace(self, weather_group=group, weather_share=share)

    def to_dict(self) -> dict[str, Any]:
        """A versioned document of JSON's types, which `plant_from_dict` reads."""
        content = {field.name: getattr(self, field.name) for field in dataclasses.fields(self)}
        parts = {key: content[key].to_dict() for key in self.PARTS if content[key] is not None}
        return _in_oldest_version(self.KIND, content | parts)

    @classmethod
    def from_dict(cls, document: Mapping[str, Any]) -> Self:
        """Restore a plant of this kind from a document. `plant_from_dict` takes any kind.

        Args:
            document: What `to_dict` returned.
        """
        stored_version(document, cls.KIND, FORMAT_VERSION)
        content = stored_fields(cls, {k: v for k, v in document.items() if k not in ("format", "version")})
        parts = {key: read(content[key]) for key, read in cls.PARTS.items() if content.get(key) is not None}
        return cls(**(content | parts))

    def save(self, path: PathLike) -> None:
        """Write the plant as JSON, which `load_plant` reads.

        Args:
            path: The file to write or replace. Missing folders are made.
        """
        write_json(path, self.to_dict())

    @classmethod
    def load(cls, path: PathLike) -> Self:
        """Read a stored plant of this kind. `load_plant` takes any kind.

        Args:
            path: The JSON file that `save` wrote.
        """
        document = read_json(path)
        try:
            return cls.from_dict(document)
        except InputError as error:
            raise InputError(f"{path}: {error}") from error

    @cached_property
    def _json(self) -> str:
        """`to_dict` as text, which a net stores again with every forecast."""
        return json.dumps(self.to_dict())

    def _set(self, field: str, value: object) -> None:
        object.__setattr__(self, field, value)

    def _size(self) -> str:
        overload = f", which its history passed, up to {self.peak_mw:.4g} MW" if self.peak_share > 1 else ""
        return f"{self.rated_mw:g} MW{overload}"

    def _form(
        self,
        center: float,
        causes: Mapping[str, float],
        bounds: tuple[float, float] | None,
        at: object,
        made_for: str = "",
    ) -> AffineForm:
        """Put each cause on its symbol. The residual is another error for each forecast that it is `made_for`."""
        moment = moment_suffix(at)
        coefficients = {}
        for cause, size in causes.items():
            if cause == "residual":
                coefficients[f"{self.name}.residual@{made_for}{moment}"] = size
            elif cause == "forecast" and self.weather_group is not None:
                shared = self.weather_share * size
                coefficients[f"{self.weather_group}.weather{moment}"] = shared
                coefficients[f"{self.name}.forecast{moment}"] = size - shared
            else:
                coefficients[f"{self.name}.{cause}{moment}"] = size
        return AffineForm(center, coefficients, bounds)


def _in_oldest_version(kind: str, content: dict[str, Any]) -> dict[str, Any]:
    """Leave out what later versions added unless it is used, so that a sweep's store still knows an older plant."""
    calibration = content.get("calibration") or {}
    version = 1
    for fields, key, unused, added_in in (
        (content, "peak_share", 1.0, 2),
        (content, "scatter", None, 2),
        (calibration, "covers", "delivered", 2),
        (calibration, "dependence", None, 3),
        (calibration, "adaptation", None, 3),
        (calibration.get("plain") or {}, "distribution", None, 3),
        (calibration.get("refined") or {}, "distribution", None, 3),
    ):
        if fields.get(key, unused) == unused:
            fields.pop(key, None)
        else:
            version = max(version, added_in)
    return stamped(kind, version, content)


def band_frame(center: Floats, low: Floats, high: Floats, frame: pd.DataFrame) -> pd.DataFrame:
    return pd.DataFrame({"p_mw": center, "p_mw_min": low, "p_mw_max": high}, index=frame.index)


def stored_fields(kind: Any, content: object) -> dict[str, Any]:
    """Return a stored dataclass's fields, after checking that none is unknown or missing."""
    if not isinstance(content, Mapping):
        raise InputError(f"A stored {kind.__name__} must be a JSON object, not {type(content).__name__}")
    fields = {field.name: field for field in dataclasses.fields(kind)}
    for key in content:
        if key not in fields:
            raise InputError(f"A stored {kind.__name__} has no field {key!r}.{suggestion(key, fields)}")
    for key, field in fields.items():
        if field.default is field.default_factory is dataclasses.MISSING and content.get(key) is None:
            raise InputError(f"The stored {kind.__name__} lacks the field {key!r}")
    return dict(content)


def moment_suffix(at: object) -> str:
    """The identity that a moment adds to a symbol: the same for one time, whatever its type or zone."""
    if isinstance(at, datetime | np.datetime64):
        time = pd.Timestamp(at)
        at = time.tz_convert("UTC") if time.tzinfo else time.tz_localize("UTC")
    return "" if at is None else f"@{at}"
