"""What a power flow needs of each element's data, and the cells that do not give it."""

from collections.abc import Iterable, Iterator, Mapping
from typing import Any, NamedTuple

import numpy as np
import pandas as pd

from affineflow.arrays import Floats, Mask
from affineflow.grid.adapter import COLUMNS, Net

_WINDINGS = ("hv", "mv", "lv")
_ZIP_SHARES = ("const_z_p_percent", "const_i_p_percent", "const_z_q_percent", "const_i_q_percent")


class Needs(NamedTuple):
    """An element's columns, by what they must hold. `nonzero` and `positive` ones must be finite too."""

    buses: tuple[str, ...] = ("bus",)
    finite: tuple[str, ...] = ()
    nonzero: tuple[str, ...] = ()
    positive: tuple[str, ...] = ()
    flags: tuple[str, ...] = ()
    #: pandapower computes with the data of most elements before it drops those that are out of service.
    read_out_of_service: bool = True


NEEDS = {
    "bus": Needs(buses=(), positive=("vn_kv",), read_out_of_service=False),
    "line": Needs(
        buses=("from_bus", "to_bus"),
        finite=("r_ohm_per_km", "c_nf_per_km", "g_us_per_km"),
        nonzero=("length_km", "x_ohm_per_km", "parallel"),
        read_out_of_service=False,
    ),
    "trafo": Needs(
        buses=("hv_bus", "lv_bus"),
        finite=("vkr_percent", "pfe_kw", "i0_percent", "shift_degree"),
        nonzero=("vk_percent", "sn_mva", "parallel"),
        positive=("vn_hv_kv", "vn_lv_kv"),
    ),
    "trafo3w": Needs(
        buses=("hv_bus", "mv_bus", "lv_bus"),
        finite=(*(f"vkr_{x}_percent" for x in _WINDINGS), "pfe_kw", "i0_percent", "shift_mv_degree", "shift_lv_degree"),
        nonzero=(*(f"vk_{x}_percent" for x in _WINDINGS), *(f"sn_{x}_mva" for x in _WINDINGS)),
        positive=tuple(f"vn_{x}_kv" for x in _WINDINGS),
        flags=("tap_at_star_point", "tap_dependency_table"),
    ),
    "impedance": Needs(
        buses=("from_bus", "to_bus"),
        finite=("rft_pu", "rtf_pu", "xtf_pu", "gf_pu", "bf_pu", "gt_pu", "bt_pu"),
        nonzero=("xft_pu", "sn_mva"),
        read_out_of_service=False,
    ),
    "dcline": Needs(
        buses=("from_bus", "to_bus"),
        finite=("p_mw", "loss_percent", "loss_mw"),
        positive=("vm_from_pu", "vm_to_pu"),
        read_out_of_service=False,
    ),
    "switch": Needs(),
    "shunt": Needs(finite=("p_mw", "q_mvar", "step"), flags=("step_dependency_table",)),
    "ward": Needs(finite=("pz_mw", "qz_mvar")),
    "xward": Needs(finite=("pz_mw", "qz_mvar", "r_ohm"), nonzero=("x_ohm",), positive=("vm_pu",)),
    "load": Needs(finite=_ZIP_SHARES, read_out_of_service=False),
    "sgen": Needs(),
    "storage": Needs(),
    "gen": Needs(flags=("slack",)),
    "ext_grid": Needs(),
    "motor": Needs(finite=("pn_mech_mw", "loading_percent", "scaling"), nonzero=("cos_phi", "efficiency_percent")),
    "asymmetric_load": Needs(finite=(*COLUMNS["asymmetric_load"], "scaling")),
    "asymmetric_sgen": Needs(finite=(*COLUMNS["asymmetric_sgen"], "scaling")),
}
# The columns that count only under an option of runpp.
_NEEDED_BY_OPTION = {
    "consider_line_temperature": (("line", "temperature_degree_celsius"), ("line", "alpha")),
    "distributed_slack": (("ext_grid", "slack_weight"), ("gen", "slack_weight"), ("xward", "slack_weight")),
}
_TRAFO_WINDINGS = {"trafo": ("",), "trafo3w": ("_hv", "_mv", "_lv")}
_SWITCHED = {"b": "bus", "l": "line", "t": "trafo", "t3": "trafo3w"}


class Flaw(NamedTuple):
    """The rows of a column that may be wrong, and how."""

    element: str
    column: str
    rows: Mask
    fault: str


class ElementTable:
    """An element's table, with its columns as floats. A gap, a text and a missing column are NaN."""

    def __init__(self, frame: pd.DataFrame) -> None:
        self.frame = frame
        self.columns = {name: position for position, name in enumerate(frame.columns.tolist())}

    def cells(self, column: str) -> Any:
        if column not in self.columns:
            return np.full(len(self.frame.index), np.nan)
        # The checks run on every call, and making a Series of each column would triple their cost.
        return self.frame._get_column_array(self.columns[column])  # type: ignore[operator]

    def kind(self, column: str) -> str:
        """Return NumPy's letter for the column's type, or "O" for any type that is not plain."""
        cells = self.cells(column)
        return cells.dtype.kind if isinstance(cells, np.ndarray) else "O"

    def __getitem__(self, column: str) -> Floats:
        cells = self.cells(column)
        if isinstance(cells, np.ndarray) and cells.dtype.kind in "biuf":
            return np.asarray(cells, float)
        return pd.to_numeric(self.frame[column], errors="coerce").to_numpy(float, na_value=np.nan)

    def equals(self, column: str, text: str) -> Mask:
        cells = np.asarray(self.cells(column), object)
        return np.asarray(np.where(pd.isna(cells), "", cells) == text)

    def every_row(self) -> Mask:
        return np.ones(len(self.frame.index), bool)

    def in_service(self) -> Mask:
        return np.asarray(self["in_service"] != 0)


Tables = Mapping[str, ElementTable]


def filled_tables(net: Net, elements: Iterable[str]) -> Tables:
    """Return those of the tables that have rows."""
    return {element: ElementTable(net[element]) for element in elements if len(net[element].index)}


def data_flaws(net: Net, tables: Tables, options: Mapping[str, Any]) -> Iterator[Flaw]:
    """Yield the data on which runpp may fail. A flaw can have no rows."""
    for element, table in tables.items():
        if element not in NEEDS:
            continue
        yield from _number_flaws(element, table)
        yield from _flag_flaws(element, table)
        for column in NEEDS[element].buses:
            yield from _reference_flaws(element, table, column, table.every_row(), "bus", net.bus.index)
        if element in _TRAFO_WINDINGS:
            yield from _trafo_flaws(element, table)
    if switches := tables.get("switch"):
        for kind, switched in _SWITCHED.items():
            rows = switches.equals("et", kind)
            yield from _reference_flaws("switch", switches, "element", rows, switched, net[switched].index)
    if shunts := tables.get("shunt"):
        # A shunt without a rated voltage takes that of its bus.
        yield Flaw("shunt", "vn_kv", shunts["vn_kv"] == 0, "zero")
    if motors := tables.get("motor"):
        yield Flaw("motor", "cos_phi", np.abs(motors["cos_phi"]) > 1, "above 1")
    yield from _option_flaws(tables, {**net.get("user_pf_options", {}), **options})


def state_column(element: str) -> str:
    return "closed" if element == "switch" else "in_service"


def injection_flaws(tables: Tables) -> Iterator[Flaw]:
    """Yield the same for the cells that inputs can replace. Gaps in elements in service are not among them."""
    for element, table in tables.items():
        is_on = table.in_service()
        if "vm_pu" in COLUMNS[element]:
            yield Flaw(element, "vm_pu", is_on & (table["vm_pu"] <= 0), "not above zero")
        elif not is_on.all():
            for column in sorted(table.columns.keys() & {*COLUMNS[element], "scaling"}):
                yield Flaw(element, column, ~is_on & ~np.isfinite(table[column]), "not a finite number")


def _number_flaws(element: str, table: ElementTable) -> Iterator[Flaw]:
    needs = NEEDS[element]
    is_read = table.every_row() if needs.read_out_of_service else table.in_service()
    for column in (*needs.finite, *needs.nonzero, *needs.positive):
        if column not in table.columns:
            continue
        values = table[column]
        yield Flaw(element, column, is_read & ~np.isfinite(values), "not a finite number")
        if table.kind(column) == "O":
            is_text = np.array([isinstance(cell, str) for cell in table.cells(column)])
            yield Flaw(element, column, is_text & (np.isfinite(values) | ~is_read), "text")
        if column in needs.nonzero:
            yield Flaw(element, column, is_read & (values == 0), "zero")
        if column in needs.positive:
            yield Flaw(element, column, is_read & (values <= 0), "not above zero")


def _flag_flaws(element: str, table: ElementTable) -> Iterator[Flaw]:
    for column in NEEDS[element].flags:
        if column in table.columns:
            yield Flaw(element, column, np.isnan(table[column]), "neither True nor False")
    if table.kind(state_column(element)) not in "biu":
        yield Flaw(element, state_column(element), table.every_row(), "not of the type bool")


def _reference_flaws(
    element: str, table: ElementTable, column: str, rows: Mask, target: str, index: "pd.Index[Any]"
) -> Iterator[Flaw]:
    """`column` holds indices of the table `target`, in these rows."""
    is_whole = table.kind(column) in "iu"
    labels = table.cells(column) if is_whole else table[column]
    is_unknown = rows & ~np.isin(labels, index.to_numpy())
    if is_unknown.any():
        yield Flaw(element, column, is_unknown, f"not in the {target} table")
    elif not is_whole:
        yield Flaw(element, column, rows, "not of the type int")


def _trafo_flaws(element: str, table: ElementTable) -> Iterator[Flaw]:
    for winding in _TRAFO_WINDINGS[element]:
        vk, vkr = f"vk{winding}_percent", f"vkr{winding}_percent"
        vk_percent = np.abs(table[vk])
        yield Flaw(element, vkr, (np.abs(table[vkr]) >= vk_percent) & (vk_percent > 0), f"not below its {vk}")
    yield Flaw(element, "df", table["df"] == 0, "zero")
    # Only a phase shifter fails on a gap. Any other tap changer is then taken to be neutral.
    is_ideal = table.equals("tap_changer_type", "Ideal")
    if is_ideal.any():
        for column in ("tap_pos", "tap_neutral"):
            yield Flaw(element, column, is_ideal & np.isnan(table[column]), "empty")
        has_no_step = np.isnan(table["tap_step_percent"]) & (np.nan_to_num(table["tap_step_degree"]) == 0)
        yield Flaw(element, "tap_step_degree", is_ideal & has_no_step, "empty or zero")


def _option_flaws(tables: Tables, options: Mapping[str, Any]) -> Iterator[Flaw]:
    for option, columns in _NEEDED_BY_OPTION.items():
        for element, column in columns if options.get(option) else ():
            if (table := tables.get(element)) and column in table.columns:
                yield Flaw(element, column, table.in_service() & ~np.isfinite(table[column]), "not a finite number")
