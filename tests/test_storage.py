import pytest

from affineflow.errors import InputError
from affineflow.storage import read_json, stamped, stored_version, write_json, written_whole


def test_a_failed_write_keeps_the_old_file_and_leaves_nothing_behind(tmp_path):
    target = tmp_path / "table.csv"
    target.write_text("old")
    with pytest.raises(RuntimeError), written_whole(target) as temporary:
        temporary.write_text("half")
        raise RuntimeError
    assert [(path.name, path.read_text()) for path in tmp_path.iterdir()] == [("table.csv", "old")]


def test_a_folder_that_cannot_be_made_is_named(tmp_path):
    (tmp_path / "file").touch()
    with pytest.raises(InputError, match=r"Cannot write .*out\.json"):
        write_json(tmp_path / "file" / "out.json", {})


@pytest.mark.parametrize("encoding", ["utf-8", "utf-8-sig", "utf-16"])
def test_json_reads_as_editors_save_it(tmp_path, encoding):
    (tmp_path / "a.json").write_text('{"name": "福建"}\r\n', encoding=encoding)
    assert read_json(tmp_path / "a.json") == {"name": "福建"}


@pytest.mark.parametrize("path", ["", None, 3])
def test_what_is_no_path_is_named(path):
    with pytest.raises(InputError, match="path of a file"):
        read_json(path)


def test_broken_json_names_the_line(tmp_path):
    (tmp_path / "a.json").write_text('{\n"a": }')
    with pytest.raises(InputError, match="line 2"):
        read_json(tmp_path / "a.json")


def test_other_formats_and_later_versions_are_refused():
    assert stored_version(stamped("farm", 1, {}), "farm", newest=2) == 1
    with pytest.raises(InputError, match="update affineflow"):
        stored_version(stamped("farm", 3, {}), "farm", newest=2)
    with pytest.raises(InputError, match=r"found 'affineflow\.form'"):
        stored_version(stamped("form", 1, {}), "farm", newest=2)
