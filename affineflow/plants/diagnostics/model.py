"""The turbines' models of theoretical power, kept to score later days: figure 3 of Liu and others (2019)."""

from collections.abc import Mapping
from dataclasses import dataclass, field
from typing import Any, NamedTuple

import pandas as pd

from affineflow.curves.fitted import FittedCurve
from affineflow.curves.rows import SPEED
from affineflow.curves.stored import curve_from_dict, curve_to_dict, finite_array
from affineflow.errors import InputError
from affineflow.plants.diagnostics import theory
from affineflow.plants.diagnostics.episodes import ErrorSpread
from affineflow.storage import PathLike, read_json, stamped, stored_version, write_json

KIND, VERSION = "theoretical_power", 1


class TurbineModel(NamedTuple):
    curve: FittedCurve
    spread: ErrorSpread
    #: The mean θ in normal running, in per cent.
    error_percent: float
    note: str | None


@dataclass(frozen=True, repr=False)
class TheoreticalPower:
    """Each turbine's trained model of normal running, as in `Losses.model`. Give it to `find_losses` for new days.

    Attributes:
        turbines: By the turbine's name, its model. Its `curve` is a `FittedCurve`.
        resource: The column of the speed that the models take.
    """

    turbines: Mapping[str, TurbineModel] = field(default_factory=dict)
    resource: str = SPEED

    def __repr__(self) -> str:
        return f"<TheoreticalPower of {', '.join(self.turbines)}>"

    def save(self, path: PathLike) -> None:
        """Write the models as JSON.

        Args:
            path: The file to write.
        """
        turbines = {
            name: {
                "curve": curve_to_dict(turbine.curve),
                "spread": {key: values.tolist() for key, values in turbine.spread._asdict().items()},
                "error_percent": turbine.error_percent,
                "note": turbine.note,
            }
            for name, turbine in self.turbines.items()
        }
        write_json(path, stamped(KIND, VERSION, {"resource": self.resource, "turbines": turbines}))

    @classmethod
    def load(cls, path: PathLike) -> "TheoreticalPower":
        """Read stored models.

        Args:
            path: The file that `save` or `affineflow diagnose --save-model` wrote.
        """
        document = read_json(path)
        try:
            stored_version(document, KIND, VERSION)
        except InputError as error:
            advice = "Losses.model.save and affineflow diagnose --save-model write such a file."
            raise InputError(f"{path}: {error}. {advice}") from error
        try:
            turbines = {name: _restored(part) for name, part in document["turbines"].items()}
            if not turbines or document["resource"] not in (SPEED, theory.MAST):
                raise ValueError("no turbines, or an unknown speed")
        except (KeyError, TypeError, ValueError, AttributeError, OverflowError) as error:
            raise InputError(f"{path} is damaged ({type(error).__name__}: {error})") from error
        return cls(turbines, document["resource"])


def _restored(document: Mapping[str, Any]) -> TurbineModel:
    count = max(len(document["spread"]["levels"]), 1)
    spread = ErrorSpread(*(finite_array(document["spread"][key], count) for key in ErrorSpread._fields))
    return TurbineModel(curve_from_dict(document["curve"]), spread, float(document["error_percent"]), document["note"])


def models_for(model: TheoreticalPower, frame: pd.DataFrame) -> dict[str, TurbineModel]:
    """Return the models by the names in a frame. One turbine needs no name in the model or in the frame."""
    names = [str(name) for name in frame["turbine"].dropna().unique()] if "turbine" in frame else []
    names = names or [theory.PLANT]
    if len(names) == len(model.turbines) == 1 and theory.PLANT in (*names, *model.turbines):
        return dict(zip(names, model.turbines.values(), strict=True))
    known = {name: model.turbines[name] for name in names if name in model.turbines}
    if not known:
        raise InputError(f"The model is of {list(model.turbines)[:10]}, and the measurements are of {names[:10]}")
    return known
