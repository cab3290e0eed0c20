"""CGMES 2.4.15 and 3.0, through pandapower's converter, with what it drops restored or told."""

from affineflow.studies.files.networks.cgmes.conversion import read_cgmes
from affineflow.studies.files.networks.cgmes.documents import SUFFIXES, files_in

__all__ = ["SUFFIXES", "files_in", "read_cgmes"]
