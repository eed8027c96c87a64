"""5,000 permutations of 48 subjects × 20 tracts × 100 nodes against MNE and the tfce package; and the Bayesian fit."""

import warnings
from dataclasses import replace

import numpy as np
import tfce
from mne.stats import permutation_cluster_test, ttest_ind_no_p
from scipy import sparse
from tfce.glm import PermutedGLM

from bayesfiber.along_tract.model import AlongTractModel
from bayesfiber.along_tract.resampling_test import tfce_test
from bayesfiber.along_tract.tables.profiles import load_profiles
from bayesfiber.core.notes import InputWarning
from benchmarks.datasets import dataset
from benchmarks.measure import timed

PERMUTATIONS, MNE_PERMUTATIONS, MNE_STEP = 5000, 200, 0.1


def with_mne(values: np.ndarray, control: np.ndarray, adjacency: sparse.csr_matrix) -> np.ndarray:
    threshold = {"start": 0, "step": MNE_STEP, "e_power": 2, "h_power": 2}
    options = {"stat_fun": ttest_ind_no_p, "adjacency": adjacency, "out_type": "indices", "verbose": "error"}
    return permutation_cluster_test([values[control], values[~control]], threshold, MNE_PERMUTATIONS, **options)[0]


def with_tfce_package(values: np.ndarray, control: np.ndarray, adjacency: sparse.csr_matrix) -> np.ndarray:
    """Its own permuted model and transform, in batches; gives the observed TFCE and the p values."""
    model = PermutedGLM(values.T, np.column_stack([np.ones(len(control)), control]), [0, 1])
    rng, maxima = np.random.default_rng(0), []
    for _ in range(PERMUTATIONS // 100):
        maps = np.array([model.fit(rng.permutation(len(control))) for _ in range(100)], np.float32).T
        maxima += list(np.abs(tfce.tfce(maps, adjacency=adjacency, E=2, H=2)).max(axis=0))
    observed = tfce.tfce(model.fit(), adjacency=adjacency, E=2, H=2)
    exceedances = PERMUTATIONS - np.searchsorted(np.sort(maxima), np.abs(observed))
    return np.stack([observed, (1 + exceedances) / (1 + PERMUTATIONS)])


def main() -> None:
    warnings.simplefilter("ignore", InputWarning)
    folder = dataset("afq_sarica_als")
    profiles = load_profiles(folder / "nodes.csv.gz", folder / "subjects.csv")
    # The peers take no missing values.
    values = np.where(np.isnan(profiles.values["fa"]), np.nanmean(profiles.values["fa"], axis=0), profiles.values["fa"])
    filled, control = replace(profiles, values={"fa": values}), (profiles.scans["class"] == "CTRL").to_numpy()
    joined = 1.0 * (np.diff(profiles.nodes["nodeID"]) == 1)
    adjacency = sparse.csr_matrix(sparse.diags([joined, joined], [-1, 1]))
    adjacency.eliminate_zeros()

    tfce_test(filled, "fa ~ class", permutations=20)
    ours = timed(lambda: tfce_test(filled, "fa ~ class", jobs=1))[1]
    result = tfce_test(filled, "fa ~ class", extent_power=2)  # As the peers enhance.
    with_gaps = timed(lambda: tfce_test(profiles, "fa ~ class", jobs=1))[1]
    stepped, mne_seconds = timed(lambda: with_mne(values, control, adjacency))
    (exact, p_values), package = timed(lambda: with_tfce_package(values, control, adjacency))
    mne_seconds *= PERMUTATIONS / MNE_PERMUTATIONS
    own = result.results["tfce"].to_numpy()
    print(f"{PERMUTATIONS:,} permutations on one thread: ours {ours:.2f} s ({with_gaps:.2f} s with the gaps left in)")
    print(f"  MNE, step {MNE_STEP}, from {MNE_PERMUTATIONS}: {mne_seconds:.0f} s, ratio {mne_seconds / ours:.0f}")
    print(f"  tfce package: {package:.2f} s, ratio {package / ours:.1f}")
    for name, theirs in (("MNE", stepped), ("tfce package", exact)):
        print(f"  E = 2, {name}: within {np.abs(abs(theirs) - abs(own)).max() / abs(own).max():.1e} of the peak")
    print(f"  p values against the tfce package: within {np.abs(p_values - result.results['p_fwer']).max():.3f}")

    AlongTractModel("fa ~ class").fit(profiles.select(profiles.tracts[:1]), draws=10, budget=1)
    fit, seconds = timed(lambda: AlongTractModel("fa ~ class").fit(profiles))
    sweeps = fit.settings["sampling"]["sweeps"]
    print(f"Bayesian fit, four chains on every core: {seconds:.0f} s, {sweeps:,} sweeps a chain\n{fit}")


if __name__ == "__main__":
    main()
