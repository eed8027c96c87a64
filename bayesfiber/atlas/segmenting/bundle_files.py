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
    """Fill ``bundles/`` and ``maps/``. Each member carries its ``probability``, except in TCK, which cannot."""
    members, stems = segmentation.members, safe_file_names(segmentation.names)
    index, labels = members["streamline"].to_numpy(), members["bundle"].cat.codes.to_numpy()
    probability = members["probability"].to_numpy()
    for name in ("bundles", "maps"):
        (folder / name).mkdir()
    with ExitStack() as scratch:
        spools: dict[int, Spool] = {}
        for chunk in filter(len, chunks):
            rows = np.arange(*np.searchsorted(index, [chunk.index[0], chunk.index[-1] + 1]))
            for label in np.unique(labels[rows]).tolist():
                if label not in spools:
                    spools[label] = scratch.enter_context(spool_in(folder))
                own = rows[labels[rows] == label]
                part = replace(chunk, groups={}).select(np.searchsorted(chunk.index, index[own]))
                spools[label].add(
                    replace(part, per_streamline={**part.per_streamline, "probability": probability[own]})
                )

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
