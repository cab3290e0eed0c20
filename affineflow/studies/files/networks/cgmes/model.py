"""The objects of a model as its files give them, before the converter drops what it does not use."""

from collections.abc import Mapping
from functools import cached_property

import numpy as np
import pandas as pd

from affineflow.errors import InputError
from affineflow.studies.files.networks.converted import named

#: By profile and class, a table of text with a row per object, as pandapower's parser gives them.
CimTables = dict[str, dict[str, pd.DataFrame]]

#: These carry no current in a balanced power flow.
PASSIVE = (
    "BusbarSection", "Junction", "Ground", "GroundDisconnector", "GroundingImpedance", "PetersenCoil", "SurgeArrester",
    "WaveTrap", "PostLineSensor", "CurrentTransformer", "PotentialTransformer", "FaultIndicator",
)  # fmt: skip
_ADD_BOUNDARY = "Add the boundary set (EQ_BD and TP_BD)"
_DEFINING = ("eq", "eq_bd")


class CimModel:
    """Each object's attributes from all profiles, by its id. A file may state them under any of its classes."""

    def __init__(self, profiles: Mapping[str, Mapping[str, pd.DataFrame]]) -> None:
        self._tables = [
            (profile, kind, table.loc[:, ~table.columns.duplicated()].set_index("rdfId"))
            for profile, tables in profiles.items()
            for kind, table in tables.items()
            if len(table) and kind != "FullModel" and "rdfId" in table
        ]
        self._attributes: dict[str, pd.Series[str]] = {}
        for profile, kind, table in self._tables:
            if profile in ("eq", "ssh") and kind == "Terminal" and table.index.has_duplicates:
                raise InputError(
                    f"It holds several {profile.upper()} profiles of the same equipment, as for different times. "
                    "Give the files of one."
                )

    def ids(self, *kinds: str) -> "pd.Index[str]":
        found = [name for _, kind, table in self._tables if kind in kinds for name in table.index]
        ids: pd.Index[str] = pd.Index(found, dtype=object).unique()
        return ids

    def _values(self, attribute: str) -> "pd.Series[str]":
        if attribute not in self._attributes:
            # The operating state overrules the equipment's default.
            tables = sorted(self._tables, key=lambda entry: entry[0] != "ssh")
            parts = [table[attribute].dropna() for _, _, table in tables if attribute in table]
            values = pd.concat(parts) if parts else pd.Series([], dtype=object)
            self._attributes[attribute] = values[~values.index.duplicated()]
        return self._attributes[attribute]

    def text(self, attribute: str, ids: "pd.Index[str] | pd.Series[str]") -> "pd.Series[str]":
        """Return an attribute of each object, with the index of a series or the ids as the index."""
        keys = ids if isinstance(ids, pd.Series) else ids.to_series()
        return keys.map(self._values(attribute)).astype(object)

    def numbers(self, attribute: str, ids: "pd.Index[str] | pd.Series[str]") -> "pd.Series[float]":
        return pd.to_numeric(self.text(attribute, ids), errors="coerce").astype(float)

    def flags(self, attribute: str, ids: "pd.Index[str] | pd.Series[str]", default: bool = False) -> "pd.Series[bool]":
        written = self.text(attribute, ids).fillna(str(default)).astype(str).str.strip().str.lower()
        is_true = written.isin(["true", "1"])
        if len(wrong := pd.Index(ids)[~is_true & ~written.isin(["false", "0"])]):
            raise InputError(f"The value of {attribute} is neither true nor false at {named(self.names(wrong))}.")
        return is_true

    def regulates(self, ids: "pd.Series[str]", link: str) -> "pd.Series[bool]":
        """Whether each object takes part in a control that is enabled. `link` is its attribute for that control."""
        return self.flags("controlEnabled", ids, True) & self.flags("enabled", self.text(link, ids))

    def trafos_of(self, changers: "pd.Index[str] | pd.Series[str]") -> "pd.Series[str]":
        return self.text("PowerTransformer", self.text("TransformerEnd", changers))

    def overrule(self, attribute: str, values: "pd.Series[str]") -> None:
        self._attributes[attribute] = values.combine_first(self._values(attribute))

    def names(self, ids: "pd.Index[str] | pd.Series[str]") -> list[str]:
        keys = pd.Index(ids)
        return list(self.text("name", keys).fillna(keys.to_series()))

    @cached_property
    def kinds(self) -> "pd.Series[str]":
        """The class of each piece of equipment."""
        parts = [pd.Series(kind, table.index) for profile, kind, table in self._tables if profile in _DEFINING]
        kinds = pd.concat(parts)
        return kinds[~kinds.index.duplicated()]

    @cached_property
    def terminals(self) -> pd.DataFrame:
        """Each terminal's `equipment`, whether it is `live`, and its `node`, which becomes a bus."""
        ids = self.ids("Terminal")
        equipment = self.text("ConductingEquipment", ids).dropna()
        ids = equipment.index
        node = self.text("TopologicalNode", ids)
        if any(profile == "eq" and kind == "ConnectivityNode" for profile, kind, _ in self._tables):
            node = self.text("ConnectivityNode", ids).fillna(node)
        live = self.flags("connected", ids, True) & self.flags("inService", equipment, True)
        return pd.DataFrame({"equipment": equipment, "node": node, "live": live})

    def require_nodes(self) -> None:
        terminals = self.terminals[~self.terminals["equipment"].map(self.kinds).isin(PASSIVE)]
        loose = terminals[~terminals["node"].isin(self.ids("ConnectivityNode", "TopologicalNode"))]
        if len(loose) == len(terminals):
            raise InputError("Its equipment is at no nodes: the model lacks the profile TP (the topology).")
        if len(loose):
            cause = _ADD_BOUNDARY if loose["node"].notna().all() else "Check its TP profile"
            raise InputError(f"No file has the nodes of {named(self.names(loose['equipment']))}. {cause}.")
        bases = self.text("BaseVoltage", self.ids("VoltageLevel", "TopologicalNode")).dropna()
        if len(lacking := bases.index[~bases.isin(self.ids("BaseVoltage"))]):
            raise InputError(f"No file has the base voltage of {named(self.names(lacking))}. {_ADD_BOUNDARY}.")

    def require_numbers(self, needs: Mapping[str, tuple[str, ...]]) -> None:
        """The converter would leave a gap, or the text, and only log it."""
        for kind, attributes in needs.items():
            ids = self.kinds.index[self.kinds == kind]
            for attribute in attributes:
                if len(wrong := ids[~np.isfinite(self.numbers(attribute, ids))]):
                    raise InputError(f"No file gives a number as {attribute} of the {kind} {named(self.names(wrong))}.")
