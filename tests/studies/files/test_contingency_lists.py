"""Lists of contingencies, as people save them."""

import pandas as pd
import pytest

from affineflow import Contingency
from affineflow.errors import InputError, ScopeWarning
from affineflow.studies.files import read_contingencies

EXPECTED = [Contingency("Mast Süd", [("line", 3), ("trafo", "T 1")]), Contingency("Total loss", [("bus", 7)])]
PLAIN = "contingency,element,index,element_name\nMast Süd,line,3,\nMast Süd,trafo,,T 1\nTotal loss,bus,7,\n"


@pytest.mark.parametrize(
    "content",
    [
        PLAIN.encode(),
        PLAIN.replace(",", ";").replace("\n", "\r\n").encode("cp1252"),
        PLAIN.replace(",", "\t").encode("utf-16"),
        PLAIN.replace("Mast Süd,trafo", "mast\xa0su\u0308d,Transformer").encode("utf-8-sig"),
        PLAIN.replace("Mast Süd,trafo", ",trafo").replace("3", "3.0").replace("7", '"=""7"""').encode(),
        ("Winter list\n\n" + PLAIN.replace("Total", "\n# busbars\n" + PLAIN.split()[0] + "\nTotal")).encode(),
        '"Element Type", Name, Index, Case\nline,,3,Mast Süd\nBusbar,,7,Total loss\ntrafo,T 1,,Mast Süd'.encode(),
    ],
)
def test_a_list_reads_alike_however_it_is_saved(tmp_path, content):
    (tmp_path / "list.csv").write_bytes(content)
    assert read_contingencies(tmp_path / "list.csv") == EXPECTED


def test_a_workbook_says_what_is_not_read(tmp_path):
    (tmp_path / "list.csv").write_text(PLAIN, "utf-8")
    frame = pd.read_csv(tmp_path / "list.csv")
    with pd.ExcelWriter(tmp_path / "list.xlsx") as book:
        pd.DataFrame({"author": ["me"]}).to_excel(book, sheet_name="About")
        frame[:2].assign(owner="x").to_excel(book, sheet_name="Towers", index=False, startrow=2)
        frame[2:].to_excel(book, sheet_name="Busbars", index=False)
    with pytest.warns(ScopeWarning) as caught:
        assert read_contingencies(tmp_path / "list.xlsx") == EXPECTED
    assert "sheet 'About'" in str(caught[0].message) and "column 'owner'" in str(caught[1].message)


@pytest.mark.parametrize(
    ("rows", "message"),
    [
        ("", "lists no contingency"),
        ("x,line,1.200", "line 2: The index '1.200' is no whole number"),
        ("x,line,3,4", "more cells than the header"),
        ("x,line,", "neither an index nor"),
        (",line,3", "names no contingency"),
        ("x,line,3\nx,lien,4", "line 3: .* Did you mean 'line'"),
        ('"x,line,3\ny,line,4\nz",line,5', "a quote is not closed"),
    ],
)
def test_a_mistake_is_named_with_its_line(tmp_path, rows, message):
    (tmp_path / "list.csv").write_text(f"contingency,element,index\n{rows}")
    with pytest.raises(InputError, match=message):
        read_contingencies(tmp_path / "list.csv")
