"""Read diffusion scans and the regions that guide tracking, with their axes turned to those nearest RAS+."""

import re
from pathlib import Path

import numpy as np
from nibabel import orientations

from bayesfiber.core.arguments import PathLike
from bayesfiber.core.errors import InputError
from bayesfiber.core.image import Grid, Image
from bayesfiber.core.notes import note, note_dropped
from bayesfiber.core.wording import listed
from bayesfiber.io.images.files import read_volume, read_volumes
from bayesfiber.tracking.diffusion import DiffusionScan
from bayesfiber.tracking.gradients import find_beside, holds_both, read_gradients
from bayesfiber.tracking.settings import TableReading

_RAS = orientations.axcodes2ornt("RAS")


def gradient_files(dwi: PathLike, bvals: PathLike | None, bvecs: PathLike | None) -> tuple[Path, Path]:
    """The files given, or else those beside the scan. MRtrix's table stands for both."""
    if (bvals is None) != (bvecs is None) and holds_both(one := Path(bvals or bvecs or "")):
        return one, one
    found = []
    for given, kind in ((bvals, "bval"), (bvecs, "bvec")):
        if (path := Path(given) if given is not None else find_beside(Path(dwi), kind)) is None:
            if not Path(dwi).exists():
                raise InputError(f"{dwi}: there is no such file. Check the path.")
            raise InputError(f"{dwi}: no {kind} file lies beside it. Give one with --{kind}s.")
        found.append(path)
    return found[0], found[1]


def load_diffusion_scan(
    dwi: PathLike, bvals: PathLike | None = None, bvecs: PathLike | None = None, reading: TableReading | None = None
) -> DiffusionScan:
    """Read a 4-D image with its gradient table. A voxel with a value that is not finite loses all its signal."""
    path = Path(dwi)
    values, stored = read_volumes(path)
    if (volumes := values.shape[3]) < 7:
        raise InputError(f"{path}: it holds {volumes} of the 7 or more volumes of a diffusion scan. Give the 4-D scan.")
    gradients, used, axes = read_gradients(*gradient_files(path, bvals, bvecs), stored, volumes, path.name, reading)
    what = "volumes of other shells, or" if reading and reading.shells else "volumes"
    note_dropped(path.name, f"{what} with a b-value and no direction, such as trace images", volumes - len(used))
    turned, grid = turned_to_ras(values if len(used) == volumes else values[..., used], stored)
    with np.errstate(over="ignore"):
        signal = np.array(turned, np.float32, order="C")
    broken = ~np.isfinite(signal).all(axis=3)
    signal[broken] = 0
    note_dropped(path.name, "voxels with values that are not finite", int(broken.sum()))
    return DiffusionScan(signal, grid, gradients, stored, axes, path.name)


def as_stored(volume: np.ndarray, stored: Grid) -> Image:
    """A map that was turned to RAS+, back in the voxel order of its file."""
    back = orientations.ornt_transform(_RAS, orientations.io_orientation(stored.affine))
    return Image(np.array(orientations.apply_orientation(volume, back), np.float32, order="C"), stored)


def split_region(region: PathLike) -> tuple[Path, list[int]]:
    """``aparc.nii.gz:1024,2024`` as the file and its labels; a mask has none."""
    match = re.fullmatch(r"(.+):(\d{1,9}(?:,\d{1,9})*)", str(region))
    if match is None or Path(region).exists():
        return Path(region), []
    return Path(match[1]), [int(label) for label in match[2].split(",")]


def load_region(region: PathLike) -> Image:
    """A mask, or some labels of a label image, as 0 and 1 on its own grid."""
    path, labels = split_region(region)
    values, grid = turned_to_ras(*read_volume(path))
    values = np.nan_to_num(values)
    if labels:
        values = np.rint(values)
        if absent := [label for label in labels if not (values == label).any()]:
            raise InputError(f"{path}: no voxel has the label {listed(absent)}. Give labels that it holds.")
        inside = np.isin(values, labels)
    elif values.max() <= 1 and ((values > 0.001) & (values < 0.999)).any():
        note(f"{path.name}: it holds fractions, so voxels over half its highest value count as inside.")
        inside = values > values.max() / 2
    else:
        inside = values > 0.001
    if not inside.any():
        raise InputError(f"{path}: no voxel is above 0. Give a mask that marks the region.")
    return Image(np.array(inside, np.float32, order="C"), grid, Path(region).name)


def turned_to_ras(values: np.ndarray, grid: Grid) -> tuple[np.ndarray, Grid]:
    """A view of an image whose voxel axes are those nearest RAS+, and its grid."""
    turn = orientations.io_orientation(grid.affine)
    turned = orientations.apply_orientation(values, turn)
    x, y, z = turned.shape[:3]
    return turned, Grid((x, y, z), grid.affine @ orientations.inv_ornt_aff(turn, grid.shape))
