"""A made-up person, drawn from the standard atlas's own model."""

import numpy as np
from numpy.random import Generator

from bayesfiber.atlas.standard.adaptation import USUAL_SCALE
from bayesfiber.atlas.standard.atlas import load_standard_atlas
from bayesfiber.atlas.standard.components import Kind
from bayesfiber.atlas.standard.paths import SIZE, curves_of
from bayesfiber.core.tractogram import Tractogram
from bayesfiber.io.tractograms.labels import UNASSIGNED


def standard_brain(rng: Generator, streamlines: int = 3000) -> tuple[Tractogram, np.ndarray, np.ndarray]:
    """Streamlines of an adult's size, each one's bundle or "unassigned", and whether it is only a fragment."""
    atlas = load_standard_atlas()
    components = atlas.adapter.components
    weight = components.weight * (components.kind != Kind.BORDER)
    drawn = components.select(rng.choice(len(components), streamlines, p=weight / weight.sum()))
    roots = np.linalg.cholesky(drawn.scatter + 0.1 * atlas.adapter.variation.covariances(drawn.mean))
    paths = drawn.mean + (roots @ rng.standard_normal((streamlines, SIZE, 1))).reshape(drawn.mean.shape)
    tracts = Tractogram.from_streamlines(curves_of(paths) / USUAL_SCALE, "a simulated brain")
    return tracts, np.array([*atlas.bundles, UNASSIGNED])[drawn.bundle], drawn.kind == Kind.FRAGMENT
