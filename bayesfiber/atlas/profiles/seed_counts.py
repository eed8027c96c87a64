"""Connectivity from probabilistic tracking: probtrackx2's counts of samples that reach each region."""

import re
from pathlib import Path

import numpy as np

from bayesfiber.atlas.profiles.probtrackx import seed_count_files
from bayesfiber.atlas.profiles.region_field import RegionField, trilinear
from bayesfiber.atlas.profiles.region_matching import Regions, name_key
from bayesfiber.core.arguments import PathLike
from bayesfiber.core.errors import InputError
from bayesfiber.core.image import Grid
from bayesfiber.core.notes import note
from bayesfiber.core.wording import listed
from bayesfiber.io.images.files import load_image

DEFAULT_SAMPLES = 5000


def seed_counts(field: RegionField, folder: PathLike, samples: int = DEFAULT_SAMPLES) -> np.ndarray:
    """Counts (cells, regions + 1). ``samples`` is the run's ``--nsamples``; those left over reached no region."""
    regions, first = field.regions, None
    files = _by_region(Path(folder), regions)
    counts = np.zeros((len(field.closest), len(regions.names) + 1), np.float32)
    for region, path in files.items():
        image = load_image(path)
        if first is None:
            first, reached = image, np.zeros(image.data.size, np.float32)
        if image.grid.shape != first.grid.shape or not np.allclose(image.grid.affine, first.grid.affine, atol=1e-3):
            raise InputError(f"{path}: its grid is not that of {first.name}. Give the images of one probtrackx2 run.")
        voxels = np.flatnonzero(image.data > 0)
        values = image.data.ravel()[voxels]
        if len(values) and values.max() > samples:
            raise InputError(
                f"{path}: it counts up to {values.max():,.0f}, of {samples:,} samples a voxel. Give --samples the "
                "--nsamples of that run, and run it without --pd."
            )
        reached[voxels] += values
        counts[:, region] = _by_cell(field, image.grid, voxels, values)
    assert first is not None
    seeds = np.flatnonzero(reached)
    counts[:, -1] = _by_cell(field, first.grid, seeds, np.maximum(samples - reached[seeds], 0))
    if counts[:, :-1].sum() <= 0.5 * reached.sum():
        raise InputError(
            f"{folder}: its counts are zero, or mostly lie outside {regions.source}. Seed probtrackx2 in the space of "
            "the parcellation."
        )
    return counts


def _by_region(folder: Path, regions: Regions) -> dict[int, Path]:
    """A target is a region if it bears its name, or holds its id as its only number."""
    keys = {name_key(name): at for at, name in enumerate(regions.names)}
    found: dict[int, Path] = {}
    strangers = []
    for target, path in seed_count_files(folder).items():
        numbers = [int(number) for number in re.findall(r"\d+", target)]
        by_id = regions.ids.index(numbers[0]) if len(numbers) == 1 and numbers[0] in regions.ids else None
        if (region := keys.get(name_key(target), by_id)) is None:
            strangers.append(target)
        elif (twin := found.setdefault(region, path)) != path:
            raise InputError(f"{folder}: {twin.name} and {path.name} both stand for {regions.names[region]}. Keep one.")
    lacking = [name for at, name in enumerate(regions.names) if at not in found]
    if len(lacking) > len(found):
        raise InputError(
            f"{folder}: it has no image for {len(lacking)} regions of {regions.source} ({listed(lacking, 5)}). "
            f"Name each target mask after its region or its id: {regions.names[0]}.nii or {regions.ids[0]}.nii."
        )
    if lacking:
        note(f"{folder.name}: it has no image for these regions, which count as never reached: {listed(lacking)}.")
    if strangers:
        note(
            f"{folder.name}: these targets are no regions of {regions.source}, and were left out: {listed(strangers)}."
        )
    return found


def _by_cell(field: RegionField, grid: Grid, voxels: np.ndarray, values: np.ndarray) -> np.ndarray:
    points = np.column_stack(np.unravel_index(voxels, grid.shape)) @ grid.affine[:3, :3].T + grid.affine[:3, 3]
    inside = field.grid.flat_index(points) >= 0
    return values[inside] @ trilinear(field.grid, points[inside])
