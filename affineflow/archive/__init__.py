"""Values and tables in one file, exactly and as data: a zip archive of a JSON document and the bytes of its arrays."""

from affineflow.archive.files import damaged, read_archive, write_archive
from affineflow.archive.values import is_data

__all__ = ["damaged", "is_data", "read_archive", "write_archive"]
