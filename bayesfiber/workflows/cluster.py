"""The ``cluster`` command."""

from dataclasses import asdict, replace
from pathlib import Path
from typing import Any, Literal

import numpy as np

from bayesfiber.core.errors import InputError
from bayesfiber.core.progress import stage
from bayesfiber.io.tables import write_table
from bayesfiber.io.tractograms import load_tractogram, save_bundles
from bayesfiber.models.fiber_mixture import FiberMixture
from bayesfiber.shape.space import ShapeSpace
from bayesfiber.workflows.outcome import Outcome
from bayesfiber.workflows.run import command_run


def run_cluster(
    tracts: str | Path,
    out: str | Path,
    *,
    model: FiberMixture | None = None,
    coefficients: int | Literal["auto"] = 3,
    space: str | Path | None = None,
    aligner: str = "fast",
    reference: str | Path | None = None,
    vtk_space: str | None = None,
    seed: int = 0,
    jobs: int | None = None,
    force: bool = False,
    **sampling: Any,
) -> Outcome:
    """Cluster a tractogram's streamlines into bundles.

    Writes ``labels.csv``, ``clusters.csv``, ``outliers.csv``, ``bundles/``, ``space.nc``, the posterior and the report.
    ``space`` is a stored shape space to use; ``sampling`` goes to ``FiberMixture.fit``.
    """
    model = model or FiberMixture()
    settings = asdict(model) | sampling | {"coefficients": coefficients, "aligner": aligner, "seed": seed}
    with command_run("cluster", out, inputs=[tracts, space, reference], settings=settings, force=force) as run:
        streamlines = load_tractogram(tracts, reference=reference, vtk_space=vtk_space)
        if len(streamlines) == 0:
            raise InputError(f"{tracts} holds no streamlines. Check the tracking or selection that made it.")
        shapes = ShapeSpace.load(space) if space else ShapeSpace.learn(streamlines, coefficients, aligner=aligner)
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
