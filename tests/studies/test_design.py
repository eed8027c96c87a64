import numpy as np
import pandas as pd
import pytest
from hypothesis import given
from hypothesis import strategies as st

from bayesfiber.core.errors import InputError
from bayesfiber.core.notes import collect_notes
from bayesfiber.studies.design import design_matrix

FRAME = pd.DataFrame(
    {
        "class": ["ALS", "CTRL"] * 4,
        "Age": ["31", "45", "52", "38", "60", "29", "41", "57"],
        "visit.time": [0.0, 1, 4, 2, 8, 3, 1, 9],
        "scan site": [1, 1, 2, 2, 3, 3, 1, 2],
        "constant": 1,
        "rare": list("aaaabbbc"),
        "messy": ["31", "45", "52", "38", "60", "29", "41", ">90"],
        "spelt": list("MmMmFFFF"),
        "dicom": [f"0{age}Y" for age in (31, 45, 52, 38, 60, 29, 41, 57)],
        "sex": ["M", "Male", "F", "F"] * 2,
        "gene": ["AA", "Aa"] * 4,
    }
)


def test_keywords_dots_spaces_and_letter_case_name_columns():
    design = design_matrix("class + age + log(visit.time + 1) + C(`scan site`)", FRAME)
    site = FRAME["scan site"]
    expected = [[1] * 8, [0, 1] * 4, FRAME["Age"].astype(float), np.log(FRAME["visit.time"] + 1), site == 2, site == 3]
    np.testing.assert_allclose(design.matrix, np.column_stack(expected))
    assert design.references == {"class": "ALS", "scan site": "1"}


@pytest.mark.parametrize(
    ("terms", "references"), [("class", {"class": "CTRL"}), ("C(class, contr.treatment('CTRL'))", None)]
)
def test_the_reference_level_can_be_named(terms, references):
    design = design_matrix(terms, FRAME, references)
    assert design.matrix[:, 1].tolist() == [1, 0] * 4
    assert design.references == {"class": "CTRL"}


def test_levels_that_look_alike_are_two_if_the_user_says_so():
    assert design_matrix("C(gene)", FRAME).matrix[:, 1].tolist() == [0, 1] * 4


def test_terms_are_found_as_typed_or_by_their_variable():
    design = design_matrix("class:visit.time + class + bs(Age, df=3)", FRAME)
    assert design.find_term(None) == design.find_term("visit.time : class") == "class:visit.time"
    assert len(design.terms[design.find_term("age")]) == 3


def test_new_rows_keep_the_original_knots_and_levels():
    design = design_matrix("class + bs(Age, df=3) + center(visit.time)", FRAME)
    np.testing.assert_allclose(design.at(FRAME.iloc[[3, 1]]), design.matrix[[3, 1]])
    with pytest.raises(InputError, match="one of ALS, CTRL"):
        design.at(FRAME.assign(**{"class": "other"}))


def test_rows_without_a_variable_are_counted():
    with collect_notes() as ledger:
        design = design_matrix("Age", FRAME.assign(Age=FRAME["Age"].where(FRAME.index != 2)), source="s.csv")
    assert np.flatnonzero(~design.used).tolist() == [2]
    assert ledger.dropped == {("s.csv", "rows without Age"): 1}


@pytest.mark.parametrize(
    ("terms", "message"),
    [
        ("class + constant", "constant is constant"),
        ("rare", "rare = c is a group of one"),
        ("messy", "'>90'"),
        ("spelt", "several ways"),
        ("dicom", "a unit, such as '029Y'|a unit, such as '031Y'"),
        ("sex", "'M', 'Male'"),
        ("gene", r"write C\(gene\)"),
        ("bs(Age, df=1000000)", "at most 50"),
        ("Age + I(2 * Age)", "follows from Age"),
        ("weight", "no column 'weight'"),
        ("0 + class", "no intercept"),
        ("log(visit.time)", "not finite"),
        ("class +", "Cannot read"),
        ("Age + (1 | class)", "Cannot read"),
        ("bs(class, df=3)", "Cannot work out"),
    ],
)
def test_a_bad_design_is_refused_by_name(terms, message):
    with pytest.raises(InputError, match=message):
        design_matrix(terms, FRAME)


@pytest.mark.parametrize(
    "terms",
    ["open('{}', 'w')", "I(Age.to_csv('{}'))", "np.save('{}', Age)", "I((Age).to_csv('{}'))", "`open('{}', 'w')`"],
)
def test_a_formula_runs_no_code(terms, tmp_path):
    with pytest.raises(InputError):
        design_matrix(terms.format(tmp_path / "made"), FRAME)
    assert not list(tmp_path.iterdir())


@given(st.text(min_size=1).filter(lambda name: not set(name) & set("`|~")))
def test_any_column_name_is_only_a_name(name):
    design = design_matrix(f"`{name}`", pd.DataFrame({name: [1.0, 2, 4, 8]}))
    assert design.matrix[:, 1].tolist() == [1, 2, 4, 8]
