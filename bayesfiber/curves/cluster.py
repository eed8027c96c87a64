"""The ``cluster`` command."""

from collections.abc import Sequence
from dataclasses import asdict, replace
from pathlib import Path
from typing import Any, Literal

import numpy as np

from bayesfiber.core.errors import InputError
from bayesfiber.core.progress import stage
from bayesfiber.curves.fiber import FiberMixture
from bayesfiber.curves.fitting.fusion import THRESHOLD
from bayesfiber.curves.given_space import adopt_space
from bayesfiber.io.tables.files import write_table
from bayesfiber.io.tractograms.files import load_tractogram, save_bundles
from bayesfiber.running.outcome import Outcome
from bayesfiber.running.run import command_run
from bayesfiber.shape.features import COMPONENTS
from bayesfiber.shape.space import ShapeSpace


def run_cluster(
    tracts: str | Path,
    out: str | Path,
    *,
    components: str | Sequence[str] = COMPONENTS,
    coefficients: int | Literal["auto"] = 3,
    fusion: float = THRESHOLD,
    max_fibers: int | None = 800,
    max_components: int | None = None,
    space: str | Path | None = None,
    aligner: str = "fast",
    reference: str | Path | None = None,
    vtk_space: str | None = None,
    chains: int = 4,
    draws: int | None = None,
    budget: int | None = None,
    temperatures: int = 1,
    sampler: str = "fast",
    seed: int = 0,
    jobs: int | None = None,
    force: bool = False,
) -> Outcome:
    """Cluster a tractogram's streamlines into bundles.

    Writes ``labels.csv``, ``clusters.csv``, ``outliers.csv``, ``bundles/``, ``space.nc``, the posterior and the report.
    ``space`` is a stored shape space to use; the other settings are those of `FiberMixture` and its ``fit``.
    """
    limits: dict[str, Any] = {"max_components": max_components, "max_fibers": max_fibers or None}
    model = FiberMixture(components, **limits, fusion=fusion, temperatures=temperatures)
    sampling: dict[str, Any] = {"chains": chains, "draws": draws, "budget": budget, "sampler": sampler}
    settings = asdict(model) | sampling | {"coefficients": coefficients, "aligner": aligner, "seed": seed}
    settings |= {"vtk_space": vtk_space}
    with command_run("cluster", out, inputs=[tracts, space, reference], settings=settings, force=force) as run:
        streamlines = load_tractogram(tracts, reference=reference, vtk_space=vtk_space)
        if len(streamlines) == 0:
            raise InputError(f"{tracts} holds no streamlines. Check the tracking or selection that made it.")
        shapes = adopt_space(space, settings) if space else ShapeSpace.learn(streamlines, coefficients, aligner=aligner)
        with stage("Aligning the streamlines"):
            features = shapes.transform(streamlines, jobs=jobs)
        fit = model.fit(features, seed=seed, jobs=jobs, **sampling)
        for name, table in (("labels", fit.labels), ("clusters", fit.clusters), ("outliers", fit.outliers)):
            write_table(table, run.folder / f"{name}.csv")
        shapes.save(run.folder / "space.nc")
        cluster = fit.labels["cluster"].iloc[streamlines.index].to_numpy(int)
        members = {f"cluster_{number}": np.flatnonzero(cluster == number) for number in fit.clusters["cluster"]}
        save_bundles(replace(streamlines, groups={}), members, run.folder / "bundles", like=tracts)
        return run.finish_fit(fit, {"clusters": len(members), "repeats": len(features) - len(features.distinct.first)})
