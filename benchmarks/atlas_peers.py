"""The geometric peers of the atlas, from DIPY, each after a whole-brain streamline registration."""

import logging
from collections.abc import Iterable

import numpy as np
from dipy.align.streamlinear import whole_brain_slr
from dipy.segment.bundles import RecoBundles
from dipy.tracking.streamline import Streamlines, transform_streamlines

from bayesfiber.core.geometry import resample
from bayesfiber.core.tractogram import Tractogram
from benchmarks.atlas_cases import Case


def registered(atlas: Case, tracts: Tractogram) -> Streamlines:
    """At the 20 points that both peers work with."""
    logging.getLogger("dipy").setLevel(logging.ERROR)
    static, moving = (Streamlines(resample(one, 20).astype(np.float32)) for one in (atlas.tracts, tracts))
    some = moving[:: max(1, len(moving) // 20_000)]
    # DIPY's default of 50 would leave a few hundred streamlines no cluster to register.
    least, rng = min(50, len(some) // 100), np.random.default_rng(0)
    matrix = whole_brain_slr(static, some, x0="affine", rm_small_clusters=least, rng=rng, num_threads=1)[1]
    return transform_streamlines(moving, matrix)


def nearest_neighbour(atlas: Case, moved: Streamlines, within_mm: float = np.inf) -> np.ndarray:
    """The bundle of the nearest atlas streamline, in either direction, by root mean square distance."""
    curves = resample(atlas.tracts, 20)
    known = np.concatenate([curves, curves[:, ::-1]]).reshape(2 * len(curves), -1)
    asked = moved.get_data().reshape(len(moved), -1)
    parts = np.array_split(asked, 1 + len(asked) // 500)
    nearest = np.concatenate([((known**2).sum(axis=1) - 2 * part @ known.T).argmin(axis=1) for part in parts])
    near = ((asked - known[nearest]) ** 2).sum(axis=1) < curves.shape[1] * within_mm**2
    return np.where(near, np.tile(atlas.labels, 2)[nearest], "unassigned")


def recognizer(moved: Streamlines) -> RecoBundles:
    """RecoBundles's clustering of the subject. Its default would leave out streamlines under 50 mm."""
    return RecoBundles(moved, greater_than=0, rng=np.random.default_rng(0), verbose=False)


def recobundles(finder: RecoBundles, atlas: Case, names: Iterable[str], local: bool) -> np.ndarray:
    """With the thresholds of ``dipy_recobundles``. A streamline that several bundles claim goes to the nearest."""
    curves, count = resample(atlas.tracts, 20).astype(np.float32), len(finder.orig_indices)
    labels, nearest = np.full(count, "unassigned", object), np.full(count, np.inf)
    for name in names:
        model = curves[atlas.labels == name]
        found, members = finder.recognize(
            Streamlines(model), 2.5, reduction_thr=15, pruning_thr=8, slr=local, slr_metric="symmetric", num_threads=1
        )
        if len(members):
            members, asked = np.asarray(members), found.get_data().reshape(len(found), -1)
            known = np.concatenate([model, model[:, ::-1]]).reshape(2 * len(model), -1)
            distances = ((known**2).sum(axis=1) - 2 * asked @ known.T).min(axis=1) + (asked**2).sum(axis=1)
            nearer = distances < nearest[members]
            labels[members[nearer]], nearest[members[nearer]] = name, distances[nearer]
    return labels
