"""Labelled tables of one column's derivatives by injected power."""

from functools import cached_property
from typing import Any

import numpy as np
import pandas as pd

from affineflow import validation
from affineflow.arrays import Floats, Indices
from affineflow.errors import InputError
from affineflow.grid.results.ranges import Ranges
from affineflow.grid.run.columns import POWERS, P, Q, check_columns
from affineflow.grid.sensitivities.point import by_injections
from affineflow.grid.sensitivities.proven import proven_by_injections
from affineflow.notebook import card
from affineflow.solver import ROUNDING, NotProvenError
from affineflow.wording import capitalised, counted

MAX_ENTRIES = 50_000_000


class Sensitivities:
    """How one result column answers power that is fed in at some buses, as by an sgen. A load has the other sign.

    Each table has a row for each element and a column for each bus, in the result's unit per MW or per Mvar. The
    proven ends are computed on first use, and take far longer than the derivatives at the operating point.

    Attributes:
        per_mw: The derivatives by active power, at the operating point.
        per_mvar: The derivatives by reactive power, at the operating point.
    """

    def __init__(self, ranges: Ranges, unverified: str | None, element: str, column: str, buses: Any) -> None:
        if column == "tap_pos":
            raise InputError("tap_pos moves in whole steps, and has no sensitivities. Its range is in the tables.")
        check_columns(element, column)
        model = ranges.problem.nominal.model
        listed = model.net.bus.index.tolist() if buses is None else validation.listed(buses, "buses")
        self._buses = pd.Index([validation.row_of(model.net, "bus", bus) for bus in listed], name="at_bus")
        if len(ranges.index(element)) * len(self._buses) > MAX_ENTRIES:
            raise InputError(
                f"{len(ranges.index(element)):,} rows times {len(self._buses):,} buses is past the limit of "
                f"{MAX_ENTRIES:,}: choose fewer buses."
            )
        self._ranges, self._unverified, self._element, self._column = ranges, unverified, element, column
        # Fused buses share a node, and power at a bus without supply has no effect.
        nodes = model.nodes(self._buses.to_numpy(np.intp))
        self._is_fed = (nodes >= 0) & (len(ranges.index(element)) > 0)
        self._nodes: Indices = np.unique(nodes[self._is_fed])
        self._places = np.searchsorted(self._nodes, nodes[self._is_fed])
        found = by_injections(ranges.problem.nominal, element, column, self._nodes) if len(self._nodes) else None
        by_p, by_q = self._tables(found)
        self.per_mw: pd.DataFrame = by_p
        self.per_mvar: pd.DataFrame = by_q

    def __repr__(self) -> str:
        rows, buses = counted(len(self.per_mw), "row"), counted(len(self._buses), "bus", "buses")
        return f"<Sensitivities of {self._column} in {rows} of res_{self._element}, to power fed in at {buses}>"

    def _repr_html_(self) -> str:
        table = self.per_mw.rename(columns="at bus {}".format).rename_axis(self._element)
        return card(repr(self), [], "per_mw, at the operating point", table)

    def _tables(self, by_node: Floats | None, outward: int = 0) -> list[pd.DataFrame]:
        """Label (per MW, per Mvar) × row × node. A bound is rounded `outward`, which is -1 or 1."""
        index, tables = self._ranges.index(self._element), []
        for part, own_column in POWERS.items():
            values = np.zeros((len(index), len(self._buses)))
            if by_node is not None:
                values[:, self._is_fed] = by_node[part][:, self._places]
            if (self._element, self._column) == ("bus", own_column):
                # res_bus counts what a bus takes, and so the injection itself.
                own = index.get_indexer(self._buses[self._is_fed]), np.flatnonzero(self._is_fed)
                values[own] += outward * ROUNDING * (1 + np.abs(values[own])) if outward else 0.0
                values[own] -= 1
            if len(index):
                values[self._ranges.undefined(self._element, self._column)[0]] = np.nan
            tables.append(pd.DataFrame(values + 0.0, index.copy(), self._buses.copy()))
        return tables

    @cached_property
    def _proof(self) -> tuple[list[pd.DataFrame], list[pd.DataFrame], str | None]:
        shape = 2, len(self.per_mw), len(self._nodes)
        low, high, reason = np.full(shape, -np.inf), np.full(shape, np.inf), None
        if self._unverified is not None:
            reason = f"The result is not verified. {self._unverified}"
        elif len(self._nodes):
            try:
                low, high = proven_by_injections(self._ranges, self._element, self._column, self._nodes)
            except NotProvenError as error:
                reason = f"{capitalised(str(error))}, so no range of the derivatives is proven."
        return self._tables(low, -1), self._tables(high, 1), reason

    @property
    def per_mw_min(self) -> pd.DataFrame:
        """No derivative by active power is lower than this, at any admissible point."""
        return self._proof[0][P]

    @property
    def per_mw_max(self) -> pd.DataFrame:
        """No derivative by active power is higher than this, at any admissible point."""
        return self._proof[1][P]

    @property
    def per_mvar_min(self) -> pd.DataFrame:
        """No derivative by reactive power is lower than this, at any admissible point."""
        return self._proof[0][Q]

    @property
    def per_mvar_max(self) -> pd.DataFrame:
        """No derivative by reactive power is higher than this, at any admissible point."""
        return self._proof[1][Q]

    @property
    def reason(self) -> str | None:
        """Why the ends are ±inf, or None if they are proven."""
        return self._proof[2]
