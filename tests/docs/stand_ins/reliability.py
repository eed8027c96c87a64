import numpy as np
import pandas as pd


def repeated_networks(rng):
    typical, rows = np.exp(rng.normal(4, 1.5, (12, 12))), []
    for person, own in enumerate(typical * rng.lognormal(0, 0.2, (5, 12, 12))):
        for visit in "ab":
            upper = np.triu(own * rng.lognormal(0, 0.1, own.shape), 1).round()
            np.savetxt(f"{person}{visit}.csv", upper + upper.T, delimiter=",")
            rows.append((f"{person}{visit}", person, f"{person}{visit}.csv"))
    pd.DataFrame(rows, columns=["scan", "subject", "path"]).to_csv("scans.csv", index=False)


WRITERS = [repeated_networks]
