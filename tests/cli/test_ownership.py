import shutil
from pathlib import Path

import pytest

from affineflow.cli._ownership import RECORD, protecting, require_replaceable
from affineflow.errors import InputError
from affineflow.storage import write_json

SAMPLES = Path(__file__).parent / "samples"


def test_a_record_of_version_1_is_read(tmp_path):
    shutil.copy(SAMPLES / "folder-v1.json", tmp_path / RECORD)
    (path := tmp_path / "table.csv").write_bytes(b"bus\n1\n")
    require_replaceable([path])
    path.write_bytes(b"bus\n2\n")
    with pytest.raises(InputError, match=r"table\.csv"):
        require_replaceable([path])


def test_the_tables_of_a_release_without_records_are_recognised(tmp_path):
    """The sample has a line for each table that it wrote: the name, a colon and the header."""
    for line in (SAMPLES / "unrecorded-headers.txt").read_text("utf-8").splitlines():
        name, header = line.split(": ")
        (tmp_path / name).write_text(header, "utf-8")
    require_replaceable(tmp_path.iterdir())


def test_any_file_written_within_a_protected_folder_is_checked(tmp_path):
    (own := tmp_path / "farm.json").write_text("{}")
    with protecting([tmp_path]):
        for number in range(2):
            write_json(tmp_path / "north" / "farm.json", {"number": number})
        with pytest.raises(InputError, match=r"farm\.json, which no run wrote"):
            write_json(own, {"number": 1})
    assert own.read_text() == "{}"
    assert sorted(path.name for path in tmp_path.iterdir()) == ["farm.json", "north"]
