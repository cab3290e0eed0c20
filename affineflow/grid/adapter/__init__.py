"""All that reads pandapower's private parts."""

from affineflow.grid.adapter.cells import (
    BRANCH_COLUMNS,
    COLUMNS,
    DEMANDS,
    INPUT_COLUMNS,
    RATING,
    Cell,
    Cells,
    Inputs,
    column_or,
)
from affineflow.grid.adapter.changes import Outage, with_edits, with_own_tables
from affineflow.grid.adapter.model import NetworkModel
from affineflow.grid.adapter.pandapower_run import Net, check_net, working_copy

__all__ = [
    "BRANCH_COLUMNS", "COLUMNS", "DEMANDS", "INPUT_COLUMNS", "RATING", "Cell", "Cells", "Inputs", "Net", "NetworkModel",
    "Outage", "check_net", "column_or", "with_edits", "with_own_tables", "working_copy",
]  # fmt: skip
