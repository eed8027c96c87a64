import re
import shutil
from pathlib import Path

import numpy as np
import pandas as pd

from bayesfiber.simulate.diffusion import simulate_phantom


def bids_study(rng):
    """Scans of phantoms, with their parcellations."""
    names = [f"sub-{number:02}" for number in range(1, 5)]
    for name in names:
        phantom = simulate_phantom(rng)
        phantom.save(Path(f"study/{name}/ses-1/dwi/{name}_ses-1"))
        parcels = Path(f"study/derivatives/parcels/{name}/ses-1/{name}_ses-1_dseg.nii.gz")
        parcels.parent.mkdir(parents=True)
        shutil.move(f"study/{name}/ses-1/dwi/{parcels.name}", parcels)
    people = pd.DataFrame({"participant_id": names, "group": np.resize(["control", "patient"], len(names))})
    people.to_csv("study/participants.tsv", sep="\t", index=False)
    Path("study/dataset_description.json").write_text('{"Name": "Simulated", "BIDSVersion": "1.10.0"}')
    # The page's own file, all of whose options are checked. To save time, two of its steps run, on few streamlines.
    steps = re.search("```toml\n(.*?)```", (Path(__file__).parents[3] / "docs/cohorts.md").read_text(), re.DOTALL)[1]
    steps = 'steps = ["track", "profile"]\n' + re.sub(r"count = \d+", "count = 150", steps)
    Path("study/cohort.toml").write_text(steps)


WRITERS = [bids_study]
