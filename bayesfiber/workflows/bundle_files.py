"""Write the bundles of a tractogram that may not fit in memory: one tractogram and one probability map each."""

import tempfile
from collections.abc import Iterable
from dataclasses import replace
from pathlib import Path

import numpy as np

from bayesfiber.connectivity.bundle_maps import probability_map
from bayesfiber.core.image import Grid
from bayesfiber.core.parallel import map_threads, worker_count
from bayesfiber.core.tractogram import Tractogram, offsets_from_sizes
from bayesfiber.io.file_names import safe_file_names
from bayesfiber.io.probability_images import save_probabilities
from bayesfiber.io.tractograms import save_tractogram
from bayesfiber.models.bundles.segmentation import Segmentation

FORMATS = ("trx", "trk", "tck")


def write_bundles(
    chunks: Iterable[Tractogram], segmentation: Segmentation, grid: Grid, folder: Path, suffix: str, jobs: int | None
) -> None:
    """Fill ``bundles/`` and ``maps/``. Each streamline carries its ``probability``, except in TCK, which cannot."""
    found = segmentation.groups["streamlines"]
    labels, probability = found["label"].values, found["probability"].values
    stems = safe_file_names(segmentation.names)
    for name in ("bundles", "maps"):
        (folder / name).mkdir()
    with tempfile.TemporaryDirectory(dir=folder) as scratch:
        spools: dict[int, _Spool] = {}
        start = 0
        for chunk in chunks:
            own = slice(start, start + len(chunk))
            chunk = replace(chunk, per_streamline={**chunk.per_streamline, "probability": probability[own]}, groups={})
            for label in np.unique(labels[own][labels[own] >= 0]).tolist():
                spools.setdefault(label, _Spool(Path(scratch) / str(label))).add(
                    chunk, np.flatnonzero(labels[own] == label)
                )
            start = own.stop

        def write(label: int) -> None:
            bundle = spools[label].read()
            image = probability_map(bundle, bundle.per_streamline["probability"], grid)
            save_probabilities(image, grid, folder / "maps" / f"{stems[label]}.nii.gz")
            if suffix == "tck":
                bundle = replace(
                    bundle, per_streamline={key: v for key, v in bundle.per_streamline.items() if key != "probability"}
                )
            save_tractogram(replace(bundle, grid=bundle.grid or grid), folder / "bundles" / f"{stems[label]}.{suffix}")

        # Each thread holds a whole bundle.
        map_threads(write, spools, min(worker_count(jobs), 4))


class _Spool:
    """A bundle that grows chunk by chunk, with its points on disk."""

    def __init__(self, path: Path) -> None:
        self.path, self.parts = path, list[Tractogram]()

    def add(self, chunk: Tractogram, positions: np.ndarray) -> None:
        part = chunk.select(positions)
        with self.path.open("ab") as file:
            part.points.tofile(file)
        self.parts.append(replace(part, points=np.empty((0, 3), np.float32)))

    def read(self) -> Tractogram:
        parts, last = self.parts, self.parts[-1]

        def joined(kind: str) -> dict[str, np.ndarray]:
            values = [getattr(part, kind) for part in parts]
            return {
                key: np.concatenate([one[key] for one in values])
                for key in values[0]
                if all(key in one for one in values)
            }

        points = np.fromfile(self.path, np.float32).reshape(-1, 3)
        self.path.unlink()
        return replace(
            last,
            points=points,
            offsets=offsets_from_sizes(np.concatenate([np.diff(part.offsets) for part in parts])),
            index=np.concatenate([part.index for part in parts]),
            per_point=joined("per_point"),
            per_streamline=joined("per_streamline"),
        )
