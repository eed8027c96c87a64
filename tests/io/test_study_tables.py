"""The tables that say what the files of a study are: scans, streamlines' labels and twins."""

import numpy as np
import pandas as pd
import pytest

from bayesfiber import InputError, Tractogram, load_profiles, load_twins, save_tractogram
from bayesfiber.along_tract.profiling.bundle_sets import load_bundles
from bayesfiber.curves.comparing.scan_tables import read_scan_table
from bayesfiber.io.tables.files import read_table, write_table, write_table_parts


def test_a_table_of_scans_keeps_ids_as_text_and_missing_groups_as_missing(write_file):
    rows = ["007;t.csv;NA;+;1,5", "7;t.csv;NA;-;2", "1e3;t.csv;01;#N/A;n/a"]
    table = write_file("\r\n".join(["\ufeffA title", "", "Scan;PATH;Subject;Group;Age", *rows]), "t.csv")
    scans = read_scan_table(table)
    assert scans["scan"].tolist() == ["007", "7", "1e3"] and scans["subject"].tolist() == ["NA", "NA", "01"]
    assert scans["group"].fillna("missing").tolist() == ["+", "-", "missing"]
    np.testing.assert_array_equal(read_scan_table(table, "age")["trait"], [1.5, 2, np.nan])


@pytest.mark.parametrize(
    ("text", "cause"),
    [
        ("scan,path,group\na,t.csv,Patient\nb,t.csv,patient", "row 3 has 'patient' for group.*'Patient'"),
        ("scan,path,subject\na,t.csv,S1\nb,t.csv,s1", "row 3 has 's1' for subject"),
        ("scan,path,subject,connection\na,t.csv,1,x\nb,t.csv,2,x\na,t.csv,2,y", "row 4 .* another subject"),
        ("scan,path,connection\na,t.csv,x\nb,t.csv,y", "each connection has fewer than 2 scans"),
    ],
)
def test_a_table_of_scans_that_contradicts_itself_is_refused_by_row(write_file, text, cause):
    with pytest.raises(InputError, match=cause):
        read_scan_table(write_file(text, "t.csv"))


def test_a_connection_of_one_scan_is_left_out_and_the_others_go_on(write_file, notes):
    scans = read_scan_table(write_file("scan,path,connection\na,t.csv,rare\na,t.csv,x\nb,t.csv,x", "t.csv"))
    assert scans["connection"].tolist() == ["x", "x"] and "connections with one scan (rare): 1" in notes()


@pytest.mark.parametrize(
    ("text", "expected"),
    [
        ("streamline,bundle\n3,af\n0,af\n1,unassigned\n2,NA\n4,cst", {"af": [0, 3], "cst": [4]}),
        ("streamline,cluster,probability\n0,1,1\n1,,\n2,0,0.5", {"cluster_0": [2], "cluster_1": [0]}),
    ],
)
def test_the_labels_of_segment_and_of_cluster_split_a_tractogram(tmp_path, write_file, lines, text, expected):
    save_tractogram(Tractogram.from_streamlines(lines), tmp_path / "a.tck")
    bundles = load_bundles([tmp_path / "a.tck"], write_file(text))
    assert {name: bundle.index.tolist() for name, bundle in bundles.items()} == expected


@pytest.mark.parametrize(("rows", "cause"), [("1,a\n1.0,b", "row 3 repeats"), ("1,a\n40,b", "counting from 0")])
def test_labels_of_other_streamlines_are_refused(tmp_path, write_file, lines, rows, cause):
    save_tractogram(Tractogram.from_streamlines(lines), tmp_path / "a.tck")
    with pytest.raises(InputError, match=cause):
        load_bundles([tmp_path / "a.tck"], write_file(f"streamline,bundle\n{rows}"))


def test_a_minus_beside_a_plus_is_a_level_and_otherwise_missing(write_file):
    frame = read_table(write_file("carrier,site\n+,a\n-,-\n++,b\nNA,b")).frame().fillna("missing")
    assert frame["carrier"].tolist() == ["+", "-", "++", "missing"] and frame["site"][1] == "missing"


def test_negative_numbers_held_as_text_stay_numbers_for_other_programs(tmp_path):
    frame = pd.DataFrame({"score": ["-0.5", "+2", "-1e-3"], "note": ["-1+cmd", "+", "-"]})
    write_table(frame, tmp_path / "whole.csv"), write_table_parts([frame], tmp_path / "parts.csv")
    for written in map(pd.read_csv, (tmp_path / "whole.csv", tmp_path / "parts.csv")):
        assert written["score"].tolist() == [-0.5, 2, -0.001] and written["note"].str.startswith("'").all()


def test_twins_take_one_trait_or_condition_without_a_list(write_file):
    path = write_file("family,zygosity,site,fa,md\n1,MZ,a,0,5\n1,MZ,a,3,6\n2,DZ,b,1,7\n2,DZ,b,2,8")
    twins = load_twins(path, traits="fa", where="site=a", zeros="missing", transform="log")
    assert twins.traits == ("fa",)
    np.testing.assert_allclose(twins.values.ravel(), [np.nan, np.log(4)])


def test_ids_that_a_program_wrote_as_decimals_are_joined(write_file, notes):
    nodes = write_file("subjectID,tractID,nodeID,fa\n7.0,af,0,0.4\n7.0,af,1,0.5\n70,af,0,0.3\n70,af,1,0.2", "nodes.csv")
    scans = load_profiles(nodes, write_file("subjectID,age\n70,30\n7,20")).scans
    assert scans["age"].tolist() == [20, 30] and "such as 7.0 in nodes.csv with 7" in notes()


@pytest.mark.parametrize("other", ["left cst", "Left  CST", "Left CST.", "Left ＣＳＴ"])
def test_a_tract_in_two_spellings_is_refused(write_file, other):
    rows = [
        f"{subject},{tract},{node},0.{node}" for subject, tract in enumerate(["Left CST", other]) for node in (1, 2)
    ]
    with pytest.raises(InputError, match="spelled both 'Left CST' and"):
        load_profiles(write_file("\n".join(["subjectID,tractID,nodeID,fa", *rows])))
