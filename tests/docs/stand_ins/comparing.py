import pandas as pd

import bayesfiber as bf
from bayesfiber.simulate.fibers import simulate_scans


def scans_of_a_connection(rng):
    scans = simulate_scans([[1.0, 0.0]] * 3 + [[0.0, 1.0]] * 3, 20, rng)
    for name, tracts in scans.items():
        bf.save_tractogram(tracts, f"{name}.tck")
    table = {"scan": list(scans), "path": [f"{name}.tck" for name in scans], "subject": list("abcdef")}
    pd.DataFrame(table | {"group": ["control"] * 3 + ["patient"] * 3}).to_csv("scans.csv", index=False)


WRITERS = [scans_of_a_connection]
