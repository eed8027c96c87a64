"""Tables of profiles in the folders that pyAFQ and TractSeg write."""

import shutil

import numpy as np
import pandas as pd
import pytest

import bayesfiber as bf

pytestmark = pytest.mark.usefixtures("notes")


def test_pyafqs_joined_table_and_its_subjects_own_count_each_person_once(dataset, tmp_path):
    nodes = pd.read_csv(dataset("afq_sarica_als") / "nodes.csv.gz", usecols=["subjectID", "tractID", "nodeID", "fa"])
    nodes = nodes[nodes["tractID"] == "Left Corticospinal"].assign(subjectID=nodes["subjectID"].str[-3:])
    nodes.assign(sessionID="unknown").to_csv(tmp_path / "tract_profiles.csv")
    for subject, own in nodes.groupby("subjectID"):
        (folder := tmp_path / f"sub-{subject}" / "dwi").mkdir(parents=True)
        own.drop(columns="subjectID").to_csv(folder / f"sub-{subject}_desc-profiles_tractography.csv")
    profiles = bf.load_profiles(tmp_path)
    assert len(profiles.scans) == 48
    assert profiles.to_frame()["fa"].mean() == pytest.approx(nodes["fa"].mean())


def test_tractsegs_own_list_of_subjects_is_read(dataset, tmp_path):
    folder = dataset("tractseg_tractometry")
    for subject in range(1, 8):
        (own := tmp_path / f"subject{subject:02}").mkdir()
        shutil.copy(folder / "Tractometry_subject1.csv", own / "Tractometry.csv")
    scans = bf.load_profiles(tmp_path, folder / "subjects.txt").scans
    np.testing.assert_array_equal(scans["Age"].astype(float), [43, 26, 30, 53, 31, 36, 31])
    np.testing.assert_array_equal(scans["group"].astype(int), [0, 0, 0, 1, 1, 1, 1])
