"""The nested Dirichlet process of Zhang, Descoteaux and Dunson 2019, declared in full with plain PyMC.

Runs on the left arcuates of five people, which ship inside DIPY. Nothing in ``declare`` comes from bayesfiber, so any
line can be changed. NUTS keeps to the grouping in which it starts, so ``NestedMixture.paper`` draws from the same
posterior, and this script checks that the two give the scans the same density.
"""

import argparse

import numpy as np
import pymc as pm
import pytensor.tensor as pt

import bayesfiber as bf

PARTS, SIZE = ("shape", "translation"), 3
BELOW = np.tril_indices(SIZE, -1)


def declare(fibers: np.ndarray, member: np.ndarray, clusters: int, atoms: int) -> pm.Model:
    """Of z-scores (fibers, part, axis); ``member`` (scans, fibers) is 1 where a fiber is that scan's."""
    sizes = {"cluster": clusters, "atom": atoms, "part": len(PARTS), "axis": SIZE, "pair": len(BELOW[0])}
    each = ("cluster", "atom", "part")
    with pm.Model(coords={dim: range(size) for dim, size in sizes.items()}) as model:
        alpha, beta = pm.Gamma("alpha", alpha=3, beta=3), pm.Gamma("beta", alpha=3, beta=3)
        pi = pm.StickBreakingWeights("pi", alpha, K=clusters - 1, dims="cluster")
        weight = pm.StickBreakingWeights("weight", beta, K=atoms - 1, dims=("cluster", "atom"))

        # Σ ~ inverse Wishart(I, 5), by Bartlett's decomposition Σ⁻¹ = root·rootᵀ.
        diagonal = pm.ChiSquared("diagonal", 5 - np.arange(SIZE), dims=(*each, "axis"))
        below = pm.Normal("below", dims=(*each, "pair"))
        root = pt.set_subtensor((pt.sqrt(diagonal)[..., None] * np.eye(SIZE))[..., *BELOW], below)
        # μ ~ Normal(0, Σ), so that rootᵀ·μ is standard normal.
        whitened_mean = pm.Normal("whitened_mean", dims=(*each, "axis"))

        whitened = (fibers[:, None, None, :, :, None] * root).sum(axis=-2) - whitened_mean
        kernel = (pt.log(diagonal) - whitened**2 - np.log(2 * np.pi)).sum(axis=(-2, -1)) / 2
        # Each fiber's atom is summed out, and then each scan's cluster.
        in_cluster = member @ pm.math.logsumexp(pt.log(weight) + kernel, axis=-1, keepdims=False)
        pm.Potential("scans", pm.math.logsumexp(pt.log(pi) + in_cluster, axis=-1, keepdims=False))
    return model


def in_these_terms(draw: dict[str, np.ndarray]) -> dict[str, np.ndarray]:
    """The weights and atoms of a draw of ``NestedMixture.paper``, under the names of ``declare``."""
    diagonal, below, mean = (
        draw[name].reshape(*draw["weight"].shape, len(PARTS), -1) for name in ("precision", "coupling", "mean")
    )
    root = np.sqrt(diagonal)[..., None] * np.eye(SIZE)
    root[..., *BELOW] = below
    atoms = {"diagonal": diagonal, "below": below, "whitened_mean": (mean[..., None] * root).sum(axis=-2)}
    return {"pi": draw["cluster_weight"], "weight": draw["weight"], **atoms}


def main(small: bool) -> None:
    tracts = {f"sub_{number}": bf.sample_bundles(f"sub_{number}", "AF_L") for number in range(1, 6)}
    scans = bf.Scans.from_tractograms(tracts, register="centre")
    fit = bf.NestedMixture.paper().fit(scans, seed=1, **({"draws": 25, "budget": 1, "chains": 2} if small else {}))
    print(fit, fit.labels, sep="\n")

    each = [features.matrix(PARTS) for features in scans.features.values()]
    pooled, member = np.concatenate(each), np.repeat(np.eye(len(each)), list(map(len, each)), axis=1)
    z_scores = (pooled - pooled.mean(axis=0)) / pooled.std(axis=0)
    model = declare(z_scores.reshape(-1, len(PARTS), SIZE), member, clusters=9, atoms=15)

    draw = in_these_terms({name: values.values[0, -1] for name, values in fit.groups["posterior"].items()})
    declared = model["scans"].eval(draw) - member.sum(axis=1) * np.log(pooled.std(axis=0)).sum()
    print("Each scan's log density in mm, by this declaration:", declared.round(3))
    np.testing.assert_allclose(declared, fit.log_likelihood()[0, -1], rtol=1e-6)


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--small", action="store_true", help="a quick run, too short to trust")
    main(**vars(parser.parse_args()))
