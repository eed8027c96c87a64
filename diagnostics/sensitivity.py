"""How the recovery of subjects depends on their likeness, and on the prior, start, repeats, alignment and sample size.

Scans are small and uneven, and a third of their fibers are exact repeats, as in published bundles.
"""

from collections.abc import Iterator, Mapping
from dataclasses import replace
from itertools import islice
from typing import Any

import numpy as np
import pandas as pd
from numpy.random import Generator
from scipy.spatial.transform import Rotation

import bayesfiber as bf
from bayesfiber.curves.pose import learn_registration, pose_curves
from bayesfiber.io.tractograms.sample_data import SUBJECTS
from bayesfiber.posterior.partition import rand_indices
from bayesfiber.report.page import Listing, Page, Section
from bayesfiber.simulate.fibers import with_repeats
from benchmarks.curve_cases import LARGEST_BUNDLE, bundles, warped_cohort
from benchmarks.datasets import DATA
from diagnostics.frame import run_script

Cohort = Mapping[str, bf.Tractogram]


def real_cohort(kept: float, rng: Generator) -> Cohort:
    """Five people's arcuates, each dealt into two scans. ``kept`` scales each person's departure from the mean."""
    people = [bf.sample_bundles(subject, "AF_L") for subject in SUBJECTS]
    people = list(
        map(bf.Tractogram.transformed, people, learn_registration(list(map(pose_curves, people)), "rigid")[0])
    )
    curves = np.array([list(person) for person in people])
    backwards = ((curves - curves[0, 0]) ** 2).sum(axis=(2, 3)) > ((curves[:, :, ::-1] - curves[0, 0]) ** 2).sum(
        axis=(2, 3)
    )
    curves[backwards] = curves[backwards][:, ::-1]
    curves -= (1 - kept) * (curves.mean(axis=1, keepdims=True) - curves.mean(axis=(0, 1)))
    return {
        f"{subject}-{half}": bf.Tractogram.from_streamlines(part)
        for subject, own in zip(SUBJECTS, curves, strict=True)
        for half, part in enumerate(np.split(rng.permutation(own), [rng.integers(20, 31)]))
    }


def atlas_cohort(warp_mm: float, rng: Generator) -> Cohort:
    scans = warped_cohort(bundles([LARGEST_BUNDLE])[0], 3, 3, warp_mm, (20, 113), rng)[0]
    return {name.replace("-", "").replace("_", "-"): scan for name, scan in scans.items()}


def misaligned(cohort: Cohort, rng: Generator) -> Cohort:
    """The motions of Zhang et al. 2019: Euler angles N(0, 0.2²) and shifts N(6, 2²) mm."""
    motions = np.tile(np.eye(4), (len(cohort), 1, 1))
    motions[:, :3, :3] = Rotation.from_euler("xyz", rng.normal(0, 0.2, (len(cohort), 3))).as_matrix()
    motions[:, :3, 3] = rng.normal(6, 2, (len(cohort), 3))
    return {name: scan.transformed(motion) for (name, scan), motion in zip(cohort.items(), motions, strict=True)}


def changes(cohort: Cohort, rng: Generator) -> Iterator[tuple[str, dict[str, Any]]]:
    moved, shape = misaligned(cohort, rng), bf.NestedMixture(["shape"])
    yield "none", {}
    yield "no repeats", {"repeats": 0.0}
    yield "another seed, so other starts", {"seed": 1}
    prior = bf.NestedMixture().meet(bf.Scans.from_tractograms(cohort)).prior
    priors = {f"prior scatter × {factor}": replace(prior, scatter=prior.scatter * factor) for factor in (0.5, 2)}
    priors["loose covariances, ν₀ = 23"] = replace(prior, scatter=prior.scatter / prior.extra_dof * 20, extra_dof=20)
    for name, changed in priors.items():
        yield name, {"model": bf.NestedMixture(prior=changed)}
    yield (
        "concentrations Gamma(1, 0.2)",
        {"model": bf.NestedMixture(concentration=bf.GammaPrior(1, 0.2), fiber_concentration=bf.GammaPrior(1, 0.2))},
    )
    for fibers in (40, 15):
        yield f"at most {fibers} fibers a scan", {"max_fibers": fibers}
    yield "misaligned", {"cohort": moved}
    yield "misaligned, and not registered", {"cohort": moved, "register": "none"}
    yield "each cluster's own atoms", {"model": bf.NestedMixture(shared_atoms=False)}
    yield "the paper's setting", {"model": bf.NestedMixture.paper(), "register": "centre"}
    yield "shape alone", {"model": shape}
    yield "shape alone, misaligned", {"model": shape, "cohort": moved}


def recover(
    cohort: Cohort,
    small: bool,
    model: bf.NestedMixture | None = None,
    repeats: float = 1 / 3,
    seed: int = 0,
    **options: Any,
) -> dict[str, Any]:
    rng = np.random.default_rng(seed)
    scans = bf.Scans.from_tractograms(
        {name: with_repeats(scan, repeats, rng) for name, scan in cohort.items()}, **options
    )
    fit = (model or bf.NestedMixture()).fit(
        scans, seed=seed, **({"chains": 2, "draws": 10, "budget": 1} if small else {})
    )
    found = bf.recover_subjects(fit, {name: name.split("-")[0] for name in cohort})
    return {
        "labels": fit.labels["cluster"].to_numpy(),
        "clusters": fit.labels["cluster"].nunique(),
        "adjusted Rand": round(found.adjusted_rand, 2),
        "nearest is same": round(found.nearest_is_same, 2),
        "verdict": fit.diagnose().verdict,
    }


def sensitivity(small: bool) -> Page:
    """Recovery of subjects as they grow alike, and under each change of the analysis."""
    cohorts = {
        f"five people, {kept:.0%} of their difference": real_cohort(kept, np.random.default_rng(0))
        for kept in ([1] if small else [1, 0.5, 0])
    }
    base = next(iter(cohorts))
    if (DATA / "hcp1065").is_dir() and not small:
        cohorts |= {
            f"atlas bundle, warps of {mm} mm": atlas_cohort(mm, np.random.default_rng(0)) for mm in (8, 4, 2, 0)
        }
        base = "atlas bundle, warps of 8 mm"
    likeness = pd.DataFrame([{"cohort": name, **recover(cohort, small)} for name, cohort in cohorts.items()])
    listed = list(islice(changes(cohorts[base], np.random.default_rng(1)), 2 if small else None))
    varied = pd.DataFrame(
        [{"change": name, **recover(**{"cohort": cohorts[base], "small": small} | options)} for name, options in listed]
    )
    varied["agreement"] = [round(rand_indices(labels, varied["labels"][0])[1], 2) for labels in varied["labels"]]
    sections = [
        Section("Likeness", [Listing(likeness.drop(columns="labels"), "Recovery of subjects as they grow alike.")]),
        Section(
            "Changes",
            [
                Listing(
                    varied.drop(columns="labels"),
                    f"On {base}. Agreement is the adjusted Rand index against the first row.",
                )
            ],
        ),
    ]
    answer = f"{(varied['agreement'][1:] == 1).sum()} of {len(varied) - 1} changes leave the partition as it was."
    return Page("Sensitivity of the nested mixture", answer, sections)


if __name__ == "__main__":
    run_script("sensitivity", sensitivity)
