"""Tap changers that the converter would drop or misread. Their present ratio and angle go into the transformer."""

import numpy as np
import pandas as pd

from affineflow.errors import InputError
from affineflow.grid.adapter import Net
from affineflow.studies.files.networks.cgmes.model import CimModel
from affineflow.studies.files.networks.converted import named, note_on

_RATIO, _LINEAR, _SYMMETRICAL = "RatioTapChanger", "PhaseTapChangerLinear", "PhaseTapChangerSymmetrical"
_TABULAR = "PhaseTapChangerTabular"
CHANGERS = (_RATIO, _LINEAR, "PhaseTapChangerAsymmetrical", _TABULAR, _SYMMETRICAL)
# The sign with which a winding's angle enters each of pandapower's shifts.
_SHIFTS = {
    ("trafo", "hv"): {"shift_degree": 1},
    ("trafo", "lv"): {"shift_degree": -1},
    ("trafo3w", "hv"): {"shift_mv_degree": 1, "shift_lv_degree": 1},
    ("trafo3w", "mv"): {"shift_mv_degree": -1},
    ("trafo3w", "lv"): {"shift_lv_degree": -1},
}


def present_settings(model: CimModel) -> pd.DataFrame:
    """Return each changer's `trafo`, `end`, `ratio`, `angle_degree`, percent changes `r` and `x`, and `is_folded`.

    One changer of a transformer is left to the converter: a ratio changer first, and a regulating one before others.
    A symmetrical phase shifter never is, as the converter would let it change the voltage and not the angle.
    """
    ids = model.ids(*CHANGERS)
    changers = pd.DataFrame(
        {
            "kind": model.kinds.reindex(ids),
            "end": model.text("TransformerEnd", ids),
            "trafo": model.trafos_of(ids),
            "steps": model.numbers("step", ids) - model.numbers("neutralStep", ids),
            "is_idle": ~model.regulates(ids.to_series(), "TapChangerControl"),
        }
    ).dropna(subset=["kind", "trafo"])
    points = _table_points(model, changers.index)
    is_blank = (changers["kind"] == _TABULAR) & points["angle_degree"].isna()
    if len(lacking := changers["trafo"][is_blank & (changers["steps"] != 0)]):
        raise InputError(
            f"The table of the phase shifter at {named(model.names(lacking))} lacks its present step, so its angle is "
            "not known. Add that step to the table, or set the shifter to a step that it has."
        )
    changers = changers.join(points.fillna(_by_formula(model, changers)).fillna({"r": 0.0, "x": 0.0}))
    candidates = changers[(changers["kind"] != _SYMMETRICAL) & ~is_blank]
    candidates = candidates.assign(shifts=candidates["kind"] != _RATIO).sort_values(["shifts", "is_idle"])
    return changers.assign(is_folded=~changers.index.isin(candidates.drop_duplicates("trafo").index))


def _table_points(model: CimModel, ids: "pd.Index[str]") -> pd.DataFrame:
    """Return the point of each changer's table at its present step, or NaN."""

    def places(objects: "pd.Index[str]") -> pd.DataFrame:
        tables = model.text("RatioTapChangerTable", objects).fillna(model.text("PhaseTapChangerTable", objects))
        return pd.DataFrame({"table": tables, "step": model.numbers("step", objects)})

    all_points = places(model.ids("RatioTapChangerTablePoint", "PhaseTapChangerTablePoint")).dropna().drop_duplicates()
    found = places(ids).merge(all_points.reset_index(names="point"), how="left")["point"].set_axis(ids)
    columns = {"ratio": ("ratio", 1.0), "angle_degree": ("angle", 0.0), "r": ("r", 0.0), "x": ("x", 0.0)}
    values = {column: model.numbers(name, found).fillna(default) for column, (name, default) in columns.items()}
    return pd.DataFrame(values).where(found.notna())


def _by_formula(model: CimModel, changers: pd.DataFrame) -> pd.DataFrame:
    def number(attribute: str) -> "pd.Series[float]":
        return model.numbers(attribute, changers.index).fillna(0.0)

    added_pu = changers["steps"] * (number("stepVoltageIncrement") + number("voltageStepIncrement")) / 100
    phasor = 1 + added_pu * np.exp(1j * np.radians(number("windingConnectionAngle")))
    is_symmetrical = changers["kind"] == _SYMMETRICAL
    angle_degree = np.degrees(np.where(is_symmetrical, 2 * np.arctan(added_pu / 2), np.angle(phasor)))
    linear_degree = changers["steps"] * number("stepPhaseShiftIncrement")
    return pd.DataFrame(
        {
            "ratio": phasor.abs().mask(is_symmetrical, 1.0),
            "angle_degree": linear_degree.where(changers["kind"] == _LINEAR, angle_degree),
        }
    )


def take_from_converter(eq: dict[str, pd.DataFrame], changers: pd.DataFrame) -> None:
    """Hide the folded changers, and give their transformers the impedance of the present step."""
    folded = changers[changers["is_folded"]]
    for kind in CHANGERS:
        eq[kind] = eq[kind][~eq[kind]["rdfId"].isin(folded.index)]
    ends = eq["PowerTransformerEnd"]
    # The impedance of two windings is one, whichever end states it.
    has_two = ends.groupby("PowerTransformer")["rdfId"].transform("size") == 2
    for part in "rx":
        factors = 1 + folded[part] / 100
        of_trafo = ends["PowerTransformer"].map(factors.groupby(folded["trafo"]).prod())
        of_end = ends["rdfId"].map(factors.groupby(folded["end"]).prod())
        ends[part] = ends[part].astype(float) * of_trafo.where(has_two, of_end).fillna(1.0)


def fold(net: Net, model: CimModel, changers: pd.DataFrame) -> list[str]:
    folded = changers[changers["is_folded"]]
    by_end = folded.groupby("end").agg({"ratio": "prod", "angle_degree": "sum"})
    for (element, side), shifts in _SHIFTS.items():
        table = net[element]
        ends = table[f"PowerTransformerEnd_id_{side}"]
        table[f"vn_{side}_kv"] *= ends.map(by_end["ratio"]).fillna(1.0)
        for column, sign in shifts.items():
            table[column] += sign * ends.map(by_end["angle_degree"]).fillna(0.0)
    varies = model.numbers("xMax", changers.index) > model.numbers("xMin", changers.index)
    return [
        *note_on(
            model.names(folded["trafo"]),
            "A second tap changer or a symmetrical phase shifter is fixed in the rated voltage and the shift of",
        ),
        *note_on(
            model.names(changers["trafo"][varies & (changers["steps"] != 0)]),
            "These phase shifters keep their windings' reactance, which in the files grows with the angle",
        ),
    ]
