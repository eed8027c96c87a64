"""Write the bundles of a tractogram that may not fit in memory: one tractogram and one probability map each."""

from collections.abc import Iterable
from contextlib import ExitStack
from dataclasses import replace
from pathlib import Path

import numpy as np

from bayesfiber.atlas.segmenting.bundle_maps import probability_map
from bayesfiber.atlas.segmenting.probability_images import save_probabilities
from bayesfiber.atlas.segmenting.segmentation import Segmentation
from bayesfiber.core.image import Grid
from bayesfiber.core.parallel import map_threads, worker_count
from bayesfiber.core.tractogram import Tractogram
from bayesfiber.io.output.file_names import safe_file_names
from bayesfiber.io.tractograms.files import save_tractogram
from bayesfiber.io.tractograms.streams import Spool, spool_in


def write_bundles(
    chunks: Iterable[Tractogram], segmentation: Segmentation, grid: Grid, folder: Path, suffix: str, jobs: int | None
) -> None:
    """Fill ``bundles/`` and ``maps/``. Each streamline carries its ``probability``, except in TCK, which cannot."""
    found = segmentation.groups["streamlines"]
    labels, probability = found["label"].values, found["probability"].values
    stems = safe_file_names(segmentation.names)
    for name in ("bundles", "maps"):
        (folder / name).mkdir()
    with ExitStack() as scratch:
        spools: dict[int, Spool] = {}
        start = 0
        for chunk in chunks:
            own = slice(start, start + len(chunk))
            chunk = replace(chunk, per_streamline={**chunk.per_streamline, "probability": probability[own]}, groups={})
            for label in np.unique(labels[own][labels[own] >= 0]).tolist():
                if label not in spools:
                    spools[label] = scratch.enter_context(spool_in(folder))
                spools[label].add(chunk.select(np.flatnonzero(labels[own] == label)))
            start = own.stop

        def write(label: int) -> None:
            bundle = next(spools[label].views())
            image = probability_map(bundle, bundle.per_streamline["probability"], grid)
            save_probabilities(image, grid, folder / "maps" / f"{stems[label]}.nii.gz")
            if suffix == "tck":
                bundle = replace(
                    bundle, per_streamline={key: v for key, v in bundle.per_streamline.items() if key != "probability"}
                )
            save_tractogram(replace(bundle, grid=bundle.grid or grid), folder / "bundles" / f"{stems[label]}.{suffix}")

        # Each thread holds a whole bundle.
        map_threads(write, spools, min(worker_count(jobs), 4))
