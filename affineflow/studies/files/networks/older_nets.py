"""Bringing a net that an older pandapower saved to today's format, with the meaning that it had."""

import pandas as pd
from pandapower.convert_format import convert_format

from affineflow.grid.adapter import Net


def upgrade(net: Net) -> None:
    _gather_controllers(net)
    is_ideal = _ideal_phase_shifters(net)
    convert_format(net)
    # pandapower drops the old flag and guesses each tap changer's type from its steps. The flag knew better.
    for (element, tap), flags in is_ideal.items():
        table, column = net[element], f"{tap}_changer_type"
        if column in table:
            table.loc[~flags & (table[column] == "Ideal"), column] = None
            table.loc[flags, column] = "Ideal"


def _gather_controllers(net: Net) -> None:
    """A net that passed through pandapower 2.1 and 2.2 can have its controllers spread over two columns."""
    table = net.get("controller")
    if isinstance(table, pd.DataFrame) and {"object", "controller"} <= set(table.columns):
        older = table.pop("controller")
        table["object"] = table["object"].where(table["object"].notna(), older)


def _ideal_phase_shifters(net: Net) -> dict[tuple[str, str], "pd.Series[bool]"]:
    """Return pandapower 2's flags for each table and tap changer. A three-winding transformer was never one."""
    flags: dict[tuple[str, str], pd.Series[bool]] = {}
    for element in ("trafo", "trafo3w"):
        table = net.get(element)
        for tap in ("tap", "tap2") if isinstance(table, pd.DataFrame) else ():
            if f"{tap}_changer_type" in table:
                continue
            if element == "trafo3w":
                flags[element, tap] = pd.Series(False, table.index)
            elif f"{tap}_phase_shifter" in table:
                flags[element, tap] = table[f"{tap}_phase_shifter"].isin([True])
    return flags
