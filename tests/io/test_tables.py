import csv
import gzip
import unicodedata

import numpy as np
import openpyxl
import pandas as pd
import pytest
from hypothesis import given
from hypothesis import strategies as st
from numpy.testing import assert_array_equal

from bayesfiber.core.errors import InputError
from bayesfiber.io.tables.files import read_table, write_table
from bayesfiber.studies.ids import match_ids

CLEAN = "subjectID,site,fa\n007,Zürich,0.5\n1e3,Oslo,\nNA,Oslo,1.250\n"
EUROPEAN = CLEAN.replace(",", ";").replace(".", ",")
FORMS = {
    "clean": CLEAN,
    "tabs": CLEAN.replace(",", "\t"),
    "decimal comma": EUROPEAN,
    "quoted decimal comma": CLEAN.replace("0.5", '"0,5"').replace("1.250", '"1,250"'),
    "declared delimiter": "sep=;\n" + EUROPEAN,
    "BOM and CRLF": CLEAN.replace("\n", "\r\n").encode("utf-8-sig"),
    "CR": CLEAN.replace("\n", "\r"),
    "UTF-16": CLEAN.encode("utf-16"),
    "Windows-1252": CLEAN.encode("cp1252"),
    "accents apart": unicodedata.normalize("NFD", CLEAN),
    "gzip": gzip.compress(CLEAN.encode()),
    "title": "Study, 2020\n\n" + CLEAN,
    "padded title": "Study;;\n;;\n" + EUROPEAN,
    "comments": "# made by a, b, c\n" + CLEAN + "# end\n",
    "blank rows": "\n" + CLEAN.replace("\n", "\n,,\n\n"),
    "index": ",subjectID,site,fa\n0,007,Zürich,0.5\n1,1e3,Oslo,\n5,NA,Oslo,1.25\n",
    "R row names": '"subjectID","site","fa"\n"1","007","Zürich",0.5\n"2","1e3","Oslo",NA\n"3","NA","Oslo",1.25\n',
    "spaces": CLEAN.replace(",", " , "),
    "closing delimiters": CLEAN.replace("\n", ",\n"),
    "BIDS": CLEAN.replace(",\n", ",n/a\n").replace(",", "\t"),
    "header repeated": CLEAN.replace("1e3", "subjectID,site,fa\n1e3"),
    "totals": CLEAN + "Total,,1.75\n",
}


def assert_clean(table):
    assert (table.columns, len(table)) == (("subjectID", "site", "fa"), 3)
    assert table.ids("subjectID") == ["007", "1e3", "NA"]
    assert table.text("site") == ["Zürich", "Oslo", "Oslo"]
    assert_array_equal(table.numbers("fa"), [0.5, np.nan, 1.25])


@pytest.mark.parametrize("form", FORMS)
@pytest.mark.parametrize("required", [(), ("subjectID",)])
def test_every_form_gives_the_same_table(write_file, form, required):
    assert_clean(read_table(write_file(FORMS[form]), required=required))


def test_case_and_spaces_in_names_do_not_matter(write_file):
    path = write_file(CLEAN.replace("subjectID,site,fa", "Subject ID,SITE, F_A"))
    table = read_table(path, required=["subjectID"], optional=["site", "fa", "age"])
    assert_clean(table)
    assert table.has("Site") and not table.has("age")


def test_spaces_may_part_the_columns_that_a_caller_needs(write_file):
    path = write_file(CLEAN.replace(",\n", ",NA\n").replace(",", "  "))
    assert_clean(read_table(path, required=["subjectID", "fa"]))


def test_a_title_is_skipped_above_sparse_rows(write_file):
    assert read_table(write_file("Title\nid,a,b\n1,,\n2,,\n")).columns == ("id", "a", "b")


def test_a_workbook_gives_the_same_table(tmp_path):
    book = openpyxl.Workbook()
    sheet = book.create_sheet("data")
    for row in ["Study"], [], ["subjectID", "site", "fa"], [7, "Zürich", 0.5], ["1e3", "Oslo"], ["NA", "Oslo", 1.25]:
        sheet.append([None, *row])
    sheet["B4"].number_format = "000"
    book.save(tmp_path / "a.xlsx")
    assert_clean(read_table(tmp_path / "a.xlsx"))


@pytest.mark.parametrize(
    ("cells", "other", "expected"),
    [
        (["1,234", "0,5"], "x", [1.234, 0.5]),
        (["1,234", "2,000"], "0,5", [1.234, 2]),
        (["1,234", "2,000"], "0.5", [1234, 2000]),
        (["1.234", "2.000"], "x", [1.234, 2]),
        (["1.234,5", "2.000"], "x", [1234.5, 2000]),
        (["1 234,5", "−1,5E-1"], "x", [1234.5, -0.15]),
        (["1,234", "2,000"], "x", None),
        (["1.234", "2.000"], "0,5", None),
        (["1,234", "0.5"], "x", None),
    ],
)
def test_thousands_and_decimals_are_told_apart_or_refused(write_file, cells, other, expected):
    table = read_table(write_file("a\tb\n" + "".join(f"{cell}\t{other}\n" for cell in cells)))
    if expected:
        assert table.numbers("a").tolist() == expected
    else:
        with pytest.raises(InputError, match=r"row 2 .* decimal or thousands"):
            table.numbers("a")


@pytest.mark.parametrize(
    ("text", "method", "message"),
    [
        ("a,b\n1,x\n\n4o,y\n", "numbers", "row 4 has '4o' for a"),
        ("a,b\n1_000,x\n", "numbers", "not a number"),
        ("a,b\n1e999,x\n", "numbers", "too large"),
        ("a,b\n1.5,x\n", "integers", "row 2 has '1.5'"),
        ("a,b\n,x\n", "integers", "whole number"),
        ("a,b\ns1,x\ns1,y\n", "ids", "row 3 has 's1' for a, which is repeated from row 2"),
        ("a,b\n,x\n", "ids", "row 2 has no a"),
        ("a,b\nabsent.trk,x\n", "paths", "row 2: absent.trk does not exist"),
        ("c,b\n1,2\n", "text", "no column 'a'; its header has c, b"),
        ("a,a\n1,2\n", "text", "two columns"),
        ("A,a_\n1,2\n", "text", "could each be"),
        ("a,b\n1,2\n1,5,3\n", "text", "row 3 has 3 cells"),
        ('a,b\n1,"x\n2,y\n', "text", "row 2 opens a quote"),
        ("a,b\n1,0,5\n2,0,6\n", "text", "row 2 has 3 cells"),
        ("a,b,c\n1,2,3\n4,5", "text", "last row, 3, stops short"),
        ("a,b\n", "text", "no rows"),
        ("", "text", "empty"),
        (CLEAN.encode("utf-16-be"), "text", r"Save it as CSV \(UTF-8\)"),
    ],
)
def test_errors_name_the_row_and_the_value(write_file, text, method, message):
    with pytest.raises(InputError, match=f"table.csv.*{message}"):
        getattr(read_table(write_file(text), required=["a"]), method)("a")


def test_paths_start_from_the_table(write_file, tmp_path):
    (tmp_path / "scans").mkdir()
    scan = write_file("", "scans/é.trk")
    assert read_table(write_file(f"path\nscans/é.trk\nscans\\é.trk\n{scan}\n")).paths("path") == [scan] * 3


def test_a_frame_converts_numbers_and_tells_of_slips(write_file, notes):
    path = write_file("id,age,group,iq\n01,30,ALS,90\n02,n/a,als,9o\n03,41,n/a,95\n")
    frame = read_table(path).frame(text_columns=["ID"])
    assert frame["id"].tolist() == ["01", "02", "03"]
    assert_array_equal(frame["age"], [30, np.nan, 41])
    assert frame["group"].isna().tolist() == [False, False, True]
    assert "'9o' for iq" in notes() and "'ALS', 'als'" in notes()


TEXTS = st.text("ab01 ,;|\t\n\"'=+-@#.é", min_size=1, max_size=8).map(str.strip).filter(bool)


@given(ids=st.lists(TEXTS | st.sampled_from(["007", "NA", "1e3"]), min_size=1, unique=True), value=st.floats(-1e9, 1e9))
def test_what_we_write_reads_back(tmp_path, ids, value):
    write_table(pd.DataFrame({"id": ids, "x": value, "gap": np.nan}), tmp_path / "a.csv", force=True)
    table = read_table(tmp_path / "a.csv", required=["id"])
    assert (table.ids("id"), table.numbers("x").tolist()) == (ids, [value] * len(ids))
    assert set(table.text("gap")) == {""}


def test_written_text_is_harmless_in_a_spreadsheet(tmp_path):
    names = pd.Categorical(["=1+1", " @x", "-2+3", None])
    write_table(pd.DataFrame({"+name": names, "x": pd.array([-1, None, 2, 3], "Int64")}), tmp_path / "a.csv")
    rows = list(csv.reader((tmp_path / "a.csv").read_text().splitlines()))
    assert rows == [["'+name", "x"], ["'=1+1", "-1"], ["'@x", ""], ["'-2+3", "2"], ["", "3"]]


def test_ids_are_joined_in_any_order_with_or_without_sub(notes):
    left, right = match_ids(["sub-01", "007", "b", "sub-b"], ["b", "7", "01"], "nodes.csv", "subjects.csv")
    assert (left.tolist(), right.tolist()) == ([0, 2], [2, 0])
    assert "sub-01 in nodes.csv with 01 in subjects.csv" in notes()
    assert "subjects.csv lacks (007, sub-b): 2" in notes() and "nodes.csv lacks (7): 1" in notes()


@pytest.mark.parametrize(("left", "message"), [(["1", "1"], "a.csv: these ids are repeated: 1"), (["01"], "no id")])
def test_repeated_or_unrelated_ids_are_refused(left, message):
    with pytest.raises(InputError, match=message):
        match_ids(left, ["1"], "a.csv", "b.csv")
