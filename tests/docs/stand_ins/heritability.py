import numpy as np
import pandas as pd

from bayesfiber.simulate.twins import simulate_twins


def twin_tables(rng):
    """A table with a row for each person, and one with a row for each pair."""
    twins = simulate_twins(np.array([[0.6, 0.1, 0.3], [0.1, 0.4, 0.5]]), 120, rng)
    zygosity = np.where(twins.identical, "MZ", "DZ")
    age, male = twins.covariates.reshape(-1, 2).T
    people = {"family": np.repeat(np.arange(120), 2), "zygosity": np.repeat(zygosity, 2), "age": age}
    people |= {"sex": np.where(male, "M", "F"), **dict(zip(("fa", "md"), twins.values.reshape(-1, 2).T, strict=True))}
    pd.DataFrame(people).to_csv("twins.csv", index=False)
    pairs = {"zygosity": np.char.add(zygosity, "FF"), "cohort": np.resize(["younger", "older"], 120)}
    pairs |= {"bmi1": twins.values[:, 0, 0], "bmi2": twins.values[:, 1, 0]}
    pd.DataFrame(pairs).to_csv("twinData.csv", index=False)


WRITERS = [twin_tables]
