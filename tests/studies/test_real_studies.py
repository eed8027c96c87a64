"""Designs and tables of real studies, which a textbook test gets wrong without a word."""

from dataclasses import replace

import numpy as np
import pandas as pd
import pytest

import bayesfiber as bf
from benchmarks.dealt_studies import NULL_STUDIES

pytestmark = pytest.mark.filterwarnings("ignore::bayesfiber.core.notes.InputWarning")


def profiles_in(folder):
    return bf.load_profiles(next(folder.glob("nodes.csv*")), folder / "subjects.csv")


def smallest_p(profiles, formula, **options):
    return bf.tfce_test(profiles, formula, permutations=999, **options).results["p_fwer"].min()


@pytest.mark.parametrize(
    ("name", "formula"),
    [
        ("unequal-variance", "fa ~ group"),
        ("squared-age", "fa ~ group + age + age^2"),
        ("numeric-codes", "fa ~ patient + site"),
        ("reversed-batch", "fa ~ group"),
    ],
)
def test_nothing_is_found_where_there_is_nothing(case, name, formula):
    assert smallest_p(profiles_in(case(name)), formula) > 0.1


def test_a_square_is_a_square_however_it_is_written(case):
    profiles = profiles_in(case("squared-age"))
    assert (
        len({smallest_p(profiles, f"fa ~ group + age + {one}") for one in ("age^2", "age**2", "I(age^2)", "I(age**2)")})
        == 1
    )


def test_a_tested_term_of_few_whole_numbers_is_asked_about(case):
    with pytest.raises(bf.InputError, match=r"C\(diagnosis\).*I\(diagnosis\)"):
        smallest_p(profiles_in(case("numeric-codes")), "fa ~ diagnosis + C(site)")


def test_everybody_counts_when_few_were_scanned_again(case):
    result = bf.tfce_test(profiles_in(case("few-rescans")), "fa ~ age", permutations=999)
    assert result.results["p_fwer"].min() == 0.001 and "differences between 80 people" in repr(result)


def test_the_figures_hold_only_those_who_were_tested(dataset):
    result = bf.tfce_test(bf.load_profiles(dataset("refund_dti_ms") / "dti.csv"), "cca ~ visit.time", permutations=20)
    assert result.study.people == 100 and "change within 100 people" in repr(result)


def test_a_profile_of_codes_is_missing_and_a_coded_age_is_refused(dataset, tmp_path, notes):
    folder = dataset("afq_sarica_als")
    nodes = pd.read_csv(folder / "nodes.csv.gz").query("tractID == 'Right Corticospinal'")
    nodes.assign(fa=nodes["fa"].mask(nodes["subjectID"] == "subject_003", -999)).to_csv(
        tmp_path / "nodes.csv", index=False
    )
    profiles = bf.load_profiles(tmp_path / "nodes.csv", folder / "subjects.csv")
    assert smallest_p(profiles, "fa ~ class + age") < 0.01 and "(-999): 100" in notes()
    coded = replace(
        profiles, scans=profiles.scans.assign(age=profiles.scans["age"].mask(profiles.scans.index == 5, -999))
    )
    with pytest.raises(bf.InputError, match="age is -999 for subject_005"):
        smallest_p(coded, "fa ~ class + age")


@pytest.mark.slow
@pytest.mark.parametrize("name", NULL_STUDIES)
def test_null_studies_of_real_people_seldom_pass(dataset, name):
    dataset("afq_sarica_als"), dataset("afq_yeatman_lifespan")
    deal, terms, term = NULL_STUDIES[name]
    studies = (deal(np.random.default_rng([7, seed]), 2) for seed in range(60))
    assert sum(bf.tfce_test(one, f"fa ~ {terms}", term=term, permutations=59).passed.any() for one in studies) <= 8
