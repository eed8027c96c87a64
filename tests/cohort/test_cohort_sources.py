from pathlib import Path

import pytest

from bayesfiber.cohort.bids import find_bids_scans
from bayesfiber.cohort.tables import read_cohort_table
from bayesfiber.core.errors import InputError
from bayesfiber.core.notes import collect_notes

pytestmark = pytest.mark.usefixtures("notes")


def touch(root, *names):
    for name in names:
        (root / name).parent.mkdir(parents=True, exist_ok=True)
        (root / name).touch()


def found(root):
    pytest.importorskip("bids")
    with collect_notes() as ledger:
        return find_bids_scans(root), " ".join(ledger.lines())


def names(scan):
    return {role: Path(path).name for role, path in scan.files.items()}


def test_raw_bids_has_visits_runs_inherited_gradients_and_covariates(tmp_path):
    root = tmp_path / "study_run-9" / "ses-x"
    runs = [f"sub-01/ses-a/dwi/sub-01_ses-a_run-0{run}_dwi" for run in (1, 2)]
    touch(root, "dwi.bval", "dwi.bvec", f"{runs[1]}.bvec", *(f"{run}.nii.gz" for run in runs))
    touch(root, "sub-01/ses-b/dwi/sub-01_ses-b_dwi.nii", "sub-01/ses-b/dwi/sub-01_ses-b_part-phase_dwi.nii")
    touch(root, "sub-02/anat/sub-02_T1w.nii.gz", "sub-01/ses-b/dwi/._sub-01_ses-b_dwi.nii")
    (root / "participants.tsv").write_text("participant_id\tage\tsite\nsub-01\tn/a\t007\nsub-02\t30\t1\n")
    (root / "sub-01" / "sub-01_sessions.tsv").write_text("session_id\tage\nses-b\t41\n")
    scans, notes = found(root)
    assert [scan.id for scan in scans] == ["sub-01_ses-a_run-01", "sub-01_ses-a_run-02", "sub-01_ses-b"]
    assert [names(scan)["bvecs"] for scan in scans] == ["dwi.bvec", "sub-01_ses-a_run-02_dwi.bvec", "dwi.bvec"]
    assert names(scans[2])["dwi"] == "sub-01_ses-b_dwi.nii"
    assert [scan.covariates for scan in scans[1:]] == [{"age": "", "site": "007"}, {"age": "41", "site": "007"}]
    assert "without a scan or tractogram (sub-02)" in notes


def test_qsiprep_files_are_matched_by_space(tmp_path):
    start = "sub-1/dwi/sub-1_space-ACPC_"
    ends = ("desc-preproc_dwi.nii.gz", "desc-preproc_dwi.bval", "desc-preproc_dwi.bvec", "desc-brain_mask.nii.gz")
    touch(tmp_path, *(start + end for end in (*ends, "dwiref.nii.gz", "desc-preproc_dwi.b", "seg-AAL_dseg.nii.gz")))
    touch(tmp_path, *(f"sub-1/anat/sub-1_{end}.nii.gz" for end in ("desc-brain_mask", "dseg", "desc-aseg_dseg")))
    touch(tmp_path, *(f"sub-1/dwi/sub-1_space-MNI152NLin2009cAsym_{end}" for end in ends))
    (scan,), _ = found(tmp_path)
    roles = ("dwi", "bvals", "bvecs", "mask", "parcellation")
    assert names(scan) == {
        role: f"sub-1_space-ACPC_{end}" for role, end in zip(roles, (*ends, "seg-AAL_dseg.nii.gz"), strict=True)
    }


def test_qsirecons_bundles_maps_and_raw_covariates_are_found(tmp_path):
    top, start = tmp_path / "derivatives/qsirecon", "sub-A/dwi/sub-A_acq-10per000_space-T1w_"
    bundles = [f"bundle-Association_ArcuateFasciculus{side}_streamlines.tck.gz" for side in "LR"]
    touch(top / "derivatives/qsirecon-DSIStudio", *(start + end for end in (*bundles, "bundlestats.csv")))
    touch(
        top / "derivatives/qsirecon-DIPYDKI",
        *(f"{start}model-{one}_param-fa_dwimap.nii.gz" for one in ("dki", "tensor")),
    )
    (tmp_path / "participants.tsv").write_text("participant_id\tage\nsub-A\t30\n")
    for root in (top, top / "derivatives/qsirecon-DSIStudio"):
        (scan,), _ = found(root)
        assert [path.rpartition("T1w_")[2] for path in scan.bundle_files] == bundles
        assert scan.files.keys() == {"bundles", "fa"} and "model-tensor" in scan.files["fa"]
        assert scan.covariates == {"age": "30"}


def test_pyafqs_maps_are_no_scans_and_its_bundles_no_tractogram(tmp_path):
    start = "qsirecon-PYAFQ/sub-A/dwi/sub-A_acq-1_space-T1w_desc-preproc_dwimap/"
    tracked = "sub-A_acq-1_coordsys-RASMM_trkmethod-probCSD_"
    files = {
        "tracts": f"{tracked}tractography.trk",
        "bundles": f"{tracked}recogmethod-AFQ_tractography.trk",
        "fa": "sub-A_acq-1_odfmodel-DTI_desc-FA_dwi.nii.gz",
    }
    others = f"bundles/{tracked}recogmethod-AFQ_desc-LeftArcuate_tractography.trk", "sub-A_acq-1_desc-b0_dwi.nii.gz"
    touch(tmp_path, *(start + name for name in (*files.values(), *others)))
    (scan,), _ = found(tmp_path)
    assert names(scan) == files


def test_tractsegs_trackings_are_bundles(tmp_path):
    touch(
        tmp_path,
        "sub-1/FA.nii.gz",
        *(f"sub-1/tractseg_output/TOM_trackings/CST_{side}.tck" for side in ("left", "right")),
    )
    (scan,), _ = found(tmp_path)
    assert names(scan) == {"fa": "FA.nii.gz", "bundles": "TOM_trackings"} and len(scan.bundle_files) == 2


def test_two_files_for_one_role_are_that_scans_problem(tmp_path):
    touch(tmp_path, *(f"sub-1/dwi/sub-1_{end}" for end in ("tracts.tck", "seg-A_dseg.nii", "seg-B_dseg.nii", "FA.nii")))
    (scan,), _ = found(tmp_path)
    assert names(scan) == {"tracts": "sub-1_tracts.tck", "fa": "sub-1_FA.nii"}
    with pytest.raises(InputError, match=r"seg-A.*seg-B"):
        scan.file("parcellation")


def test_a_table_gives_files_by_role_and_keeps_ids_as_text(tmp_path):
    touch(tmp_path, "a.nii.gz", "in/b.trk", "fa.nii")
    rows = "Subject;Visit;Path;FA;age\n007;1;a.nii.gz;;30,5\n../7;1.0;in\\b.trk;fa.nii;41\n8;;gone.tck;;\n"
    (tmp_path / "scans.csv").write_text(rows)
    first, second, third = read_cohort_table(tmp_path / "scans.csv")
    assert (first.id, names(first), first.covariates) == ("007_1", {"dwi": "a.nii.gz"}, {"age": "30.5"})
    assert (second.folder, names(second)) == (Path("sub-7/ses-1/dwi"), {"tracts": "b.trk", "fa": "fa.nii"})
    with pytest.raises(InputError, match=r"row 4: gone\.tck does not exist"):
        third.file("tracts")


@pytest.mark.parametrize(
    ("rows", "message"),
    [
        ("subject,path\na,x.tck\na,y.tck\n", "repeats a"),
        ("subject,path\nP_1,x.tck\np1,y.tck\n", "share the folder"),
        ("name,path\na,x.tck\n", "no column subject"),
    ],
)
def test_scans_that_cannot_be_told_apart_are_refused(tmp_path, rows, message):
    (tmp_path / "scans.csv").write_text(rows)
    with pytest.raises(InputError, match=message):
        read_cohort_table(tmp_path / "scans.csv")
