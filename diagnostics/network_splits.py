"""Does the network test keep its error rate in random splits of real people, and find connections that were halved?"""

import numpy as np
import pandas as pd
from scipy import stats

import bayesfiber as bf
from bayesfiber.report.page import Listing, Page, Section
from benchmarks.dealt_studies import halved_connections, real_networks, split_at_random
from diagnostics.frame import FailedCheck, run_script

FORMULA = "count ~ group"


def null_rates(patients: int, splits: int) -> dict[str, object]:
    people, rows = real_networks(), []
    for seed in range(splits):
        networks = split_at_random(people, patients, np.random.default_rng([4, seed]))
        result = bf.network_test(networks, FORMULA, permutations=199, seed=seed, jobs=1)
        rows.append({"connections": result.passed.any(), "subnetworks": (result.subnetworks["p_fwer"] <= 0.05).any()})
    return {
        "split": f"{patients} against {len(people.scans) - patients}",
        "splits": splits,
        **pd.DataFrame(rows).mean(),
    }


def found(splits: int) -> pd.DataFrame:
    rows = []
    for seed in range(splits):
        rng = np.random.default_rng([5, seed])
        networks, halved = halved_connections(split_at_random(real_networks(), 28, rng), rng)
        results = {
            "resampling": bf.network_test(networks, FORMULA, permutations=999, seed=seed, jobs=1),
            "Bayes": bf.NetworkModel(FORMULA).fit(networks, seed=seed, chains=1, draws=300, jobs=1),
        }
        for method, result in results.items():
            own, others = result.passed[halved].sum(), result.passed[~halved].sum()
            rows.append(
                {
                    "method": method,
                    "of eight": own,
                    "others": others,
                    "all, and one other at most": own == 8 and others <= 1,
                }
            )
    return pd.DataFrame(rows).groupby("method", sort=False).mean().reset_index()


def splits_page(small: bool) -> Page:
    """Family-wise errors, and the planted connections that are found."""
    nulls = pd.DataFrame(null_rates(patients, 2 if small else splits) for patients, splits in ((28, 1000), (12, 300)))
    planted, counts = found(1 if small else 20), nulls[["splits"]].to_numpy()
    excess = stats.binom.sf((nulls[["connections", "subnetworks"]] * counts).round() - 1, counts, 0.05)
    blocks = [
        Listing(nulls, "The share of random splits in which anything passes."),
        Listing(planted, "A random region's eight strongest connections are halved in half of the people."),
    ]
    answer = f"In even splits the family-wise error is {nulls['connections'][0]:.1%}."
    return (Page if excess.min() > 0.0025 else FailedCheck)(
        "Random splits of networks", answer, [Section("Splits", blocks)]
    )


if __name__ == "__main__":
    run_script("network_splits", splits_page)
