"""``write DEMO`` records what this Python reads from a demo's stored files; ``check DEMO`` must read the same."""

import sys
from pathlib import Path

import arviz
import numpy as np

import bayesfiber as bf


def readings(demo: Path) -> dict[str, np.ndarray]:
    """Numbers that depend on the whole of each file."""
    found = {}
    for job in "cluster", "compare", "atlas", "segment":
        path = demo / job / "posterior.nc"
        fit = bf.load_posterior(path)
        found[f"{job} posterior, labels"] = fit.labels["probability"].to_numpy(float)
        draws = arviz.from_netcdf(path)["posterior"]
        found[f"{job} posterior, in ArviZ"] = np.array([draws[name].mean() for name in sorted(draws.data_vars)])
    tracts = bf.load_tractogram(demo / "inputs" / "bundles.tck")
    found["shape space"] = bf.ShapeSpace.load(demo / "cluster" / "space.nc").transform(tracts).shape
    subject = demo / "inputs" / "simulated"
    profiles = bf.connectivity_profiles(
        bf.load_tractogram(subject / "sub-05_tracts.tck"), bf.load_parcellation(subject / "sub-05_regions.nii.gz")
    )
    model = bf.MultinomialMixture(atlas=bf.load_atlas(demo / "atlas" / "atlas.nc"))
    found["atlas"] = model.optimise(profiles).bundles["share"].to_numpy(float)
    bf.run_decompress(demo / "tracts.bfz", demo / "back.tck", force=True)
    found["compressed file"] = bf.load_tractogram(demo / "back.tck").points
    return found


def main(action: str, demo: Path) -> None:
    if action == "write":
        bf.run_compress(demo / "inputs" / "bundles.tck", error_mm=0.2, out=demo / "tracts.bfz")
        np.savez(demo / "readings.npz", **readings(demo))
        return
    with np.load(demo / "readings.npz") as written:
        for name, values in readings(demo).items():
            np.testing.assert_allclose(values, written[name], rtol=1e-4, atol=1e-4, err_msg=name)
            print(f"Python {sys.version.split()[0]} reads the same from {demo}: {name}")


if __name__ == "__main__":
    main(sys.argv[1], Path(sys.argv[2]))
