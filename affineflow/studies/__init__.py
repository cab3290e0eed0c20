"""A planner's studies: sweeps, contingencies, hosting capacity and remedies."""

from affineflow.studies.contingencies import ContingencyResult, n_minus_1
from affineflow.studies.hosting import HostingResult, hosting_capacity
from affineflow.studies.profiles import simbench_profiles
from affineflow.studies.remedies import RemedyResult, remedy
from affineflow.studies.sweep_result import SweepResult
from affineflow.studies.sweeps import sweep
from affineflow.studies.tables import write_table

__all__ = [
    "ContingencyResult",
    "HostingResult",
    "RemedyResult",
    "SweepResult",
    "hosting_capacity",
    "n_minus_1",
    "remedy",
    "simbench_profiles",
    "sweep",
    "write_table",
]
