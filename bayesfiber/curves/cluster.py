"""The ``cluster`` command."""

from dataclasses import replace

import numpy as np

from bayesfiber.core.errors import InputError
from bayesfiber.core.progress import stage
from bayesfiber.curves.fiber import FiberMixture
from bayesfiber.curves.given_space import adopt_space
from bayesfiber.curves.options import ClusterOptions
from bayesfiber.io.tables.files import write_table
from bayesfiber.io.tractograms.files import load_tractogram, save_bundles
from bayesfiber.running.options import command
from bayesfiber.running.outcome import Outcome
from bayesfiber.running.run import command_run
from bayesfiber.shape.space import ShapeSpace


@command(ClusterOptions)
def run_cluster(options: ClusterOptions) -> Outcome:
    chosen = options.values("components", "max_components", "temperatures")
    chosen["max_fibers"] = options.max_fibers or None
    model = FiberMixture.paper(**chosen) if options.paper else FiberMixture(**chosen, fusion=options.fusion)
    with command_run(options, options.out) as run:
        streamlines = load_tractogram(options.tracts, **options.reading())
        if len(streamlines) == 0:
            raise InputError(f"{options.tracts} holds no streamlines. Check the tracking or selection that made it.")
        shapes = (
            adopt_space(options.space, run.settings)
            if options.space
            else ShapeSpace.learn(streamlines, options.coefficients, aligner=options.aligner)
        )
        with stage("Aligning the streamlines"):
            features = shapes.transform(streamlines, jobs=options.jobs)
        fit = model.fit(features, **options.sampling())
        for name, table in (("labels", fit.labels), ("clusters", fit.clusters), ("outliers", fit.outliers)):
            write_table(table, run.folder / f"{name}.csv")
        shapes.save(run.folder / "space.nc")
        cluster = fit.labels["cluster"].iloc[streamlines.index].to_numpy(int)
        members = {f"cluster_{number}": np.flatnonzero(cluster == number) for number in fit.clusters["cluster"]}
        save_bundles(
            replace(streamlines, groups={}), members, run.folder / "bundles", like=options.tracts, format=options.format
        )
        return run.finish_fit(fit, {"clusters": len(members), "repeats": len(features) - len(features.distinct.first)})
