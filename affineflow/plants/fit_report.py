"""The figures of a fit, which stay with the fitted farm."""

import math
from collections.abc import Mapping
from dataclasses import dataclass
from typing import Any, Self

import pandas as pd

from affineflow.errors import InputError
from affineflow.plants.plant import stored_fields

# Each table's index column.
_TABLES = {
    "cleaning": "reason",
    "bins": "speed_m_s",
    "polynomials": "degree",
    "completeness": "at_speed",
    "forecast_errors": "forecast_speed_m_s",
    "turbines": "turbine",
}


@dataclass(frozen=True, repr=False)
class FitReport:
    """Tables that describe a fit, at the size at which the farm was measured. Printing it shows the main ones."""

    covers: str
    tables: Mapping[str, Mapping[str, list[Any]]]

    def __post_init__(self) -> None:
        if not isinstance(self.tables, Mapping) or set(self.tables) != set(_TABLES):
            raise InputError(f"A fit's report must hold the tables {', '.join(_TABLES)}")
        for name, table in self.tables.items():
            lists = isinstance(table, Mapping) and all(isinstance(column, list) for column in table.values())
            if not lists or _TABLES[name] not in table or len({len(column) for column in table.values()}) != 1:
                raise InputError(
                    f"The table {name!r} of a fit's report must have {_TABLES[name]!r} and columns of one length"
                )

    @classmethod
    def of(cls, covers: str, **frames: pd.DataFrame) -> Self:
        tables = {
            name: {str(key): [_stored(cell) for cell in column.tolist()] for key, column in frame.items()}
            for name, frame in frames.items()
        }
        return cls(covers, tables)

    @property
    def cleaning(self) -> pd.DataFrame:
        """The number of rows for each reason to keep a row or leave it out."""
        return self._frame("cleaning")

    @property
    def bins(self) -> pd.DataFrame:
        """One turbine's mean power in MW (`p_mw`) and the number of `rows` in each 0.5 m/s bin of normal operation."""
        return self._frame("bins")

    @property
    def polynomials(self) -> pd.DataFrame:
        """`sse_kw2`, `r_squared` and `rmse_kw` of the polynomial of each degree through one turbine's bins."""
        return self._frame("polynomials")

    @property
    def completeness(self) -> pd.DataFrame:
        """How the paper's Taylor band does on the fitted rows, read at the measured and at the forecast speed.

        `completeness` is the share of normal rows inside, and `completeness_delivered` that of all rows, with stops and
        curtailment. `conservativeness` is the band's width over the range of the normal rows in the same bin of speed.
        `enclosure_held` is the share of the whole farm's normal output inside its default band, before any calibration.
        """
        return self._frame("completeness")

    @property
    def forecast_errors(self) -> pd.DataFrame:
        """The bias and the scatter of measured minus forecast speed in m/s, for each whole m/s of the forecast."""
        return self._frame("forecast_errors")

    @property
    def turbines(self) -> pd.DataFrame:
        """The paper's table 2: each turbine's mean speed in m/s, and its wake rate as a share from 0 to 1."""
        return self._frame("turbines")

    def to_dict(self) -> dict[str, Any]:
        tables = {name: {key: list(cells) for key, cells in table.items()} for name, table in self.tables.items()}
        return {"covers": self.covers, "tables": tables}

    @classmethod
    def from_dict(cls, document: object) -> Self:
        return cls(**stored_fields(cls, document))

    def __repr__(self) -> str:
        return "\n\n".join(frame.round(4).to_string() for frame in (self.polynomials, self.completeness))

    def _frame(self, name: str) -> pd.DataFrame:
        table = {key: [math.nan if x is None else x for x in cells] for key, cells in self.tables[name].items()}
        return pd.DataFrame(table).set_index(_TABLES[name])


def _stored(cell: object) -> object:
    if isinstance(cell, float):
        return float(f"{cell:.7g}") if math.isfinite(cell) else None
    return cell if isinstance(cell, int) else str(cell)
