import numpy as np
import pandas as pd
import pytest

from bayesfiber.along_tract.tables.profiles import load_profiles
from bayesfiber.core.errors import InputError
from bayesfiber.core.notes import collect_notes
from bayesfiber.simulate.profiles import simulate_profiles

pytestmark = pytest.mark.usefixtures("notes")

pytestmark = pytest.mark.filterwarnings("ignore::bayesfiber.core.notes.InputWarning")

IDS, TRACTS = ["007", "1e3", "NA"], ["CC_1", "CST_left"]
VALUES = np.random.default_rng(0).uniform(0.2, 0.8, (3, 12)).round(4)
LONG = pd.MultiIndex.from_product([IDS, TRACTS, range(6)], names=["subjectID", "tractID", "nodeID"]).to_frame(
    index=False
)
LONG["fa"] = VALUES.ravel()
WIDE = pd.DataFrame(VALUES, pd.Index(IDS, name="ID"), [f"{tract}_{node}" for tract in TRACTS for node in range(6)])


def saved(frame, path, **options):
    path.parent.mkdir(parents=True, exist_ok=True)
    frame.to_csv(path, index=False, **options)
    return path


def assert_whole(profiles, values=VALUES, ids=IDS):
    assert profiles.scans["subjectID"].tolist() == ids
    assert profiles.tracts == TRACTS
    np.testing.assert_array_equal(profiles.of_scalar("fa").values["fa"], values)


def tractseg_files(folder, pattern, values=VALUES):
    paths = [folder / pattern.format(subject) for subject in IDS]
    for path, row in zip(paths, values, strict=True):
        path.parent.mkdir(parents=True, exist_ok=True)
        np.savetxt(path, row.reshape(2, 6).T, delimiter=";", header=";".join(TRACTS), comments="")
    return paths


@pytest.mark.parametrize(
    ("frame", "options"),
    [
        (LONG, {}),
        (LONG.sort_values(["nodeID", "subjectID"], ascending=False, kind="stable"), {"sep": ";", "decimal": ","}),
        (LONG.set_axis(["Subject ID", "Bundle", "NODE", "FA"], axis=1).assign(sessionID="unknown"), {"sep": "\t"}),
        (WIDE.reset_index(), {"encoding": "utf-16"}),
        (WIDE.reset_index().assign(score_1=1, score_2=[3, 4, 5]), {}),
        (
            LONG.pivot(index=["subjectID", "tractID"], columns="nodeID", values="fa").add_prefix("node").reset_index(),
            {},
        ),
    ],
)
def test_every_layout_gives_the_same_profiles(frame, options, tmp_path):
    assert_whole(load_profiles(saved(frame, tmp_path / "nodes.csv", **options)))


@pytest.mark.parametrize("pattern", ["{}/tractseg_output/Tractometry.csv", "Tractometry_{}.csv", "{}.csv"])
def test_tractseg_files_are_named_by_their_paths(pattern, tmp_path):
    files = tractseg_files(tmp_path, pattern)
    assert_whole(load_profiles(files))
    assert_whole(load_profiles(tmp_path))


def test_a_table_can_list_the_files_and_a_zero_bundle_is_missing(tmp_path):
    values = VALUES.copy()
    values[1, :6] = values[2, 7] = 0
    files = tractseg_files(tmp_path, "{}/t.csv", values)
    listing = pd.DataFrame({"subject": IDS, "path": [file.relative_to(tmp_path) for file in files], "age": [1, 2, 3]})
    profiles = load_profiles(saved(listing, tmp_path / "study.csv"))
    values[1, :6] = np.nan
    assert_whole(profiles, values)
    assert profiles.scans["age"].tolist() == [1, 2, 3]


def test_bids_participants_join_by_id_and_those_left_out_are_listed(tmp_path):
    (tmp_path / "participants.tsv").write_text("participant_id\tage\nsub-NA\t30\nsub-99\t1\nsub-007\tn/a\n")
    with collect_notes() as ledger:
        profiles = load_profiles(saved(LONG, tmp_path / "nodes.csv"), tmp_path / "participants.tsv")
    assert_whole(profiles, VALUES[[0, 2]], ["007", "NA"])
    np.testing.assert_array_equal(profiles.scans["age"], [np.nan, 30])
    assert all(word in " ".join(ledger.lines()) for word in ("1e3", "sub-99", "without 'sub-'"))


def test_absent_rows_are_gaps_even_where_no_scan_has_the_node(tmp_path):
    kept = (LONG["nodeID"] != 2) & (LONG.index != 0)
    assert_whole(
        load_profiles(saved(LONG[kept], tmp_path / "n.csv")), np.where(kept, LONG["fa"], np.nan).reshape(3, -1)
    )


def test_covariates_can_belong_to_scans(tmp_path):
    nodes = pd.concat([LONG.assign(sessionID="ses-1"), LONG.assign(sessionID="ses-2")])
    visits = pd.DataFrame({"subject": np.repeat(IDS, 2), "session": [2, 1] * 3, "age": [21, 20, 31, 30, 41, 40]})
    profiles = load_profiles(saved(nodes, tmp_path / "n.csv"), saved(visits, tmp_path / "s.csv"))
    assert profiles.scans["age"].tolist() == [20, 21, 30, 31, 40, 41]


def test_scans_with_ids_of_their_own_can_share_a_person(tmp_path):
    path = saved(WIDE.reset_index().assign(who=["a", "b", "a"]), tmp_path / "n.csv")
    assert_whole(load_profiles(path, path, person_column="who"), ids=["a", "b", "a"])


def test_the_response_picks_its_columns_from_a_wide_table(tmp_path):
    both = pd.concat([WIDE.add_prefix("md_") * 2, WIDE.add_prefix("fa_")], axis=1).reset_index()
    np.testing.assert_array_equal(load_profiles(saved(both, tmp_path / "n.csv")).of_scalar("FA").values["FA"], VALUES)


@pytest.mark.parametrize(
    ("frame", "message"),
    [
        (pd.concat([LONG, LONG[13:14]]), "subject 1e3 is repeated at node 1 of CC_1"),
        (pd.concat([WIDE, WIDE[:1]]).reset_index(), "subject 007 is repeated"),
        (WIDE.rename_axis("patient code").reset_index(), "--id-column"),
        (LONG.assign(fa=["failed", *LONG["fa"][1:]]), "row 2 has 'failed'"),
        (LONG.assign(nodeID=[10**9, *LONG["nodeID"][1:]]), "past the limit"),
        (LONG.drop(columns="nodeID"), "holds no profiles"),
    ],
)
def test_a_table_in_doubt_is_refused(frame, message, tmp_path):
    with pytest.raises(InputError, match=message):
        load_profiles(saved(frame, tmp_path / "nodes.csv"))


def test_a_long_table_reads_alike_in_pieces_and_from_parquet(tmp_path):
    profiles = simulate_profiles(np.random.default_rng(0), subjects=12, tracts=3, nodes=10, visits=2, missing=0.05)
    table = (
        profiles.to_frame()
        .merge(profiles.scans[["subjectID", "group"]].drop_duplicates())
        .sample(frac=1, random_state=0)
    )
    table.to_csv(tmp_path / "nodes.csv", index=False)
    table.to_parquet(tmp_path / "nodes.parquet", index=False, row_group_size=100)
    for name in "nodes.csv", "nodes.parquet":
        read = load_profiles(tmp_path / name)
        ours = read.to_frame().merge(table, on=["subjectID", "sessionID", "tractID", "nodeID"])
        np.testing.assert_allclose(ours["fa_x"], ours["fa_y"])
        assert len(ours) == len(table) and read.scans["group"].tolist() == profiles.scans["group"].tolist()
