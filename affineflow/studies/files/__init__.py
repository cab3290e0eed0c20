"""Study files: a network, its farms, its limits and the studies to run, in TOML."""

from affineflow.studies.files.contingencies import read_contingencies
from affineflow.studies.files.mistakes import StudyFileError
from affineflow.studies.files.networks.formats import read_network
from affineflow.studies.files.reading import read_study
from affineflow.studies.files.study import Study

__all__ = ["Study", "StudyFileError", "read_contingencies", "read_network", "read_study"]
