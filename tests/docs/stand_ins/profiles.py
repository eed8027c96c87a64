from pathlib import Path

import numpy as np
import pandas as pd

from tests.docs.stand_ins.brain import brains, save_bundles, save_scalar


def segmented_subjects(rng):
    """One subject's bundles and maps, and the profiles of eleven more."""
    scan = brains()[0]
    save_bundles(scan, Path("sub-01/bundles"))
    for name in "fa", "md":
        save_scalar(scan, f"sub-01/{name}.nii.gz", rng)
    names = [f"sub-{number:02}" for number in range(1, 13)]
    nodes = pd.MultiIndex.from_product([np.unique(scan.labels), range(100)], names=["tractID", "nodeID"])
    for name in names[1:]:
        Path("profiles", name).mkdir(parents=True)
        values = {scalar: rng.normal(0.5, 0.02, len(nodes)) for scalar in ("fa", "md")}
        pd.DataFrame({"subjectID": name, **values}, nodes).to_csv(f"profiles/{name}/nodes.csv")
    people = {"participant_id": names, "group": ["control", "patient"] * 6, "age": rng.integers(20, 60, 12)}
    pd.DataFrame(people).to_csv("participants.tsv", sep="\t", index=False)


WRITERS = [segmented_subjects]
