"""MATPOWER cases, read as data and with the meaning that MATPOWER's power flow gives them."""

from affineflow.studies.files.networks.matpower.case import read_binary, unread_fields
from affineflow.studies.files.networks.matpower.conversion import to_net
from affineflow.studies.files.networks.matpower.script import read_script

__all__ = ["read_binary", "read_script", "to_net", "unread_fields"]
