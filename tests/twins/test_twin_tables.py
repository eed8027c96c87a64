import numpy as np
import pandas as pd
import pytest

import bayesfiber as bf

pytestmark = pytest.mark.filterwarnings("ignore::bayesfiber.core.notes.InputWarning")


def results_of(path, **options):
    return bf.TwinModel().fit(bf.load_twins(path, **options), chains=1, draws=300).results.set_index("trait")


@pytest.mark.parametrize("name", ["sex", "Gender", "is_male"])
def test_a_sex_difference_is_not_heritability(case, tmp_path, name):
    pd.read_csv(case("twins") / "twins.csv").rename(columns={"sex": name}).to_csv(tmp_path / "twins.csv", index=False)
    assert results_of(tmp_path / "twins.csv", traits="noise")["h2"].item() < 0.05
    assert results_of(tmp_path / "twins.csv", traits="noise", covariates="1")["p"].item() < 0.01


def test_age_is_found_under_the_name_that_the_hcp_gives_it(write_file):
    rows = [f"{at // 2},{'MZ' if at < 6 else 'DZ'},{22 + at // 2},{at % 5}.5" for at in range(12)]
    twins = bf.load_twins(write_file("\n".join(["Family_ID,zygosity,Age_in_Yrs,fa", *rows])))
    assert (twins.terms, twins.traits) == (("Age_in_Yrs",), ("fa",))


def test_sex_is_taken_from_the_zygosity_where_no_column_has_it(dataset, notes):
    twins = bf.load_twins(dataset("twins") / "twinData.csv", traits="ht")
    assert twins.terms == ("age", "sex[T.M]") and "1,812 opposite-sex twins" in notes()


def test_numbered_tracts_are_not_taken_for_two_twins(case, tmp_path):
    table = pd.read_csv(case("twins") / "tracts.csv")
    for dropped in [], ["Mother_ID"], [f"CC_{number}" for number in range(3, 8)]:
        table.drop(columns=dropped).to_csv(tmp_path / "tracts.csv", index=False)
        with pytest.raises(bf.InputError, match=r"CC_1 and CC_2 could be two twins.*--family-column"):
            bf.load_twins(tmp_path / "tracts.csv")
    results = results_of(case("twins") / "tracts.csv", family_column="Mother_ID")
    assert len(results) == 7 and results["h2_ml"].mean() == pytest.approx(0.7, abs=0.05)
    assert results["low"].mean() < 0.7 < results["high"].mean()


def test_traits_of_0_and_1_agree_with_their_liability(case):
    np.testing.assert_allclose(results_of(case("twins") / "binary.csv")["h2"], 0.6, atol=0.09)
