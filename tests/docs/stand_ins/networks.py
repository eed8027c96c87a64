import numpy as np
import pandas as pd

from bayesfiber.io.tables.matrices import write_square


def networks(rng):
    """As a table of files, and as one stack."""
    upper = np.triu(rng.poisson(200, (30, 6, 6)), 1)
    upper[15:, 0] //= 2
    people = pd.DataFrame({"subject": range(30), "group": np.repeat(["control", "patient"], 15)})
    people = people.assign(age=rng.uniform(20, 60, 30), path=[f"{subject}/count.csv" for subject in range(30)])
    for path, square in zip(people["path"], upper + upper.mT, strict=True):
        write_square(square, list("abcdef"), path)
    people.to_csv("networks.csv", index=False)
    people.drop(columns="path").to_csv("scans.csv", index=False)
    np.savez("connectomes.npz", matrices=upper + upper.mT)


WRITERS = [networks]
