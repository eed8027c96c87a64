import h5py
import numpy as np
import pandas as pd
import pytest
import scipy.io
import scipy.sparse
from hypothesis import given
from hypothesis import strategies as st
from numpy.testing import assert_array_equal

from bayesfiber.core.errors import InputError
from bayesfiber.io.tables.matrices import read_matrix, write_square

NETWORK = np.array([[4, 1.5, 2], [1.5, 0, 3], [2, 3, 0]])
ABC = ["a", "b", "c"]
FORMS = {
    "bare": ("4,1.5,2\n1.5,0,3\n2,3,0\n", None),
    "MRtrix": ("# command_history: tck2connectome a, b\n4,1.5,2\n0,0,3\n0,0,0\n", None),
    "spaces": ("  4  1.5 2 \n1.5  0 3 \n2 3e0 0 \n", None),
    "spaces and decimal commas": ("4 1,5 2\n1,5 0 3\n2 3 0\n", None),
    "semicolons": ("4;1,5;2;\n1,5;0;3;\n2;3;0;\n", None),
    "blank triangle": ("4,,\n1.5,0,\n2,3,0\n", None),
    "ragged triangle": ("4\n1.5 0\n2 3 0\n", None),
    "title": ("Streamline counts\n4,1.5,2\n1.5,0,3\n2,3,0\n", None),
    "names": (",a,b,c\na,4,1.5,2\nb,1.5,0,3\nc,2,3,0\n", ABC),
    "title and names": ("Counts,,,\nregion,a,b,c\na,4,1.5,2\nb,1.5,0,3\nc,2,3,0\n", ABC),
    "header only": ("a,b,c\n4,1.5,2\n1.5,0,3\n2,3,0\n", ABC),
    "first column only": ("a,4,1.5,2\nb,1.5,0,3\nc,2,3,0\n", ABC),
    "R": ('"a" "b" "c"\n"a" 4 1.5 2\n"b" 1.5 0 3\n"c" 2 3 0\n', ABC),
    "row numbers": (",a,b,c\n0,4,1.5,2\n1,1.5,0,3\n2,2,3,0\n", ABC),
    "columns in another order": (",c,a,b\na,2,4,1.5\nb,3,1.5,0\nc,0,2,3\n", ABC),
    "numbered": (",10,1002,17\n10,4,1.5,2\n1002,1.5,0,3\n17,2,3,0\n", ["10", "1002", "17"]),
}


@pytest.mark.parametrize("form", FORMS)
def test_every_text_form_gives_the_same_network(write_file, form):
    matrix, names = read_matrix(write_file(FORMS[form][0]))
    assert_array_equal(matrix, NETWORK)
    assert names == FORMS[form][1]


def save_matlab_73(path):
    with h5py.File(path, "w", userblock_size=512) as store:
        store["sc"] = NETWORK
    with path.open("r+b") as file:
        file.write(b"MATLAB 7.3 MAT-file")


@pytest.mark.parametrize(
    ("name", "save"),
    [
        ("a.npy", lambda path: np.save(path, np.triu(NETWORK).astype(">f4"))),
        ("a.npz", lambda path: np.savez_compressed(path, sc=NETWORK, ids=np.arange(3))),
        ("a.mat", lambda path: scipy.io.savemat(path, {"sc": NETWORK, "subject": "abc", "n": 3})),
        ("a.mat", lambda path: scipy.io.savemat(path, {"sc": scipy.sparse.csc_array(NETWORK)})),
        ("a.mat", save_matlab_73),
        ("a.xlsx", lambda path: pd.DataFrame(NETWORK, ABC, ABC).to_excel(path)),
        ("a.txt.gz", lambda path: np.savetxt(path, NETWORK)),
    ],
)
def test_every_binary_form_gives_the_same_network(tmp_path, name, save):
    save(tmp_path / name)
    assert_array_equal(read_matrix(tmp_path / name)[0], NETWORK)


def test_an_asymmetric_matrix_is_averaged_and_this_is_said(write_file, notes):
    assert read_matrix(write_file("0,1\n3,0\n"))[0].tolist() == [[0, 2], [2, 0]]
    assert "averaged" in notes()


@pytest.mark.parametrize("gap", ["", "NaN"])
def test_a_missing_diagonal_is_not_taken_for_names(write_file, gap):
    matrix, names = read_matrix(write_file(f"{gap},5,7\n5,{gap},3\n7,3,{gap}\n"))
    assert (np.nan_to_num(matrix).tolist(), names) == ([[0, 5, 7], [5, 0, 3], [7, 3, 0]], None)


@pytest.mark.parametrize(
    ("text", "message"),
    [
        ("4,1.5,2\n1.5,0,3\n", "2 rows and 3 columns"),
        ("4,1.5,2\n1.5,0,3\n2,3\n", "row 3 has 2 cells"),
        (",a,b,c\na,4,1.5,2\nb,1.5,0,3\n", "not a square"),
        ("4,1.5,2\n1.5,0,x\n2,3,0\n", "row 2 has 'x'"),
        ("inf,1.5,2\n1.5,0,3\n2,3,0\n", "row 1 has 'inf'"),
        (",a,b\na,0,1\nc,1,0\n", "other names: b, c"),
        ("a,a\n0,1\n1,0\n", "repeated: a"),
    ],
)
def test_what_is_no_square_matrix_is_refused(write_file, text, message):
    with pytest.raises(InputError, match=message):
        read_matrix(write_file(text))


def test_two_matrices_in_one_file_are_listed(tmp_path):
    scipy.io.savemat(tmp_path / "a.mat", {"sc": NETWORK, "len": NETWORK})
    with pytest.raises(InputError, match=r"sc \(3 × 3\), len \(3 × 3\)"):
        read_matrix(tmp_path / "a.mat")


def test_a_pickle_is_never_loaded(tmp_path):
    np.save(tmp_path / "a.npy", NETWORK.astype(object), allow_pickle=True)
    with pytest.raises(InputError, match="plain numbers"):
        read_matrix(tmp_path / "a.npy")


NAMES = st.text("ab01 ,;\"'=-#.", min_size=1, max_size=6).map(str.strip).filter(bool) | st.sampled_from(["NA", "1e3"])


@given(names=st.lists(NAMES, min_size=1, max_size=6, unique=True))
def test_what_we_write_reads_back(tmp_path, names):
    matrix = np.random.default_rng(0).normal(size=(len(names), len(names)))
    write_square(matrix + matrix.T, names, tmp_path / "a.csv", force=True)
    read, read_names = read_matrix(tmp_path / "a.csv")
    assert_array_equal(read, matrix + matrix.T)
    assert read_names == names
