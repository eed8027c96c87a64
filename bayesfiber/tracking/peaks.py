"""Read fiber directions that another program fitted: an image of peaks, or a bedpostx folder."""

import re
from dataclasses import dataclass
from pathlib import Path

import nibabel
import numpy as np

from bayesfiber.core.errors import InputError
from bayesfiber.core.image import Grid
from bayesfiber.io.images.files import load_grid, read_volumes
from bayesfiber.io.sources import stem_of
from bayesfiber.tracking.reading import turned_to_ras

_MOST_PEAKS = 5
# Gray matter and noise give a first fiber with less than this fraction of the signal.
_FIRST_FRACTION = 0.1


@dataclass(frozen=True, eq=False)
class Peaks:
    """``vectors`` (x, y, z, peaks, 3) in the file's own axes, on a ``grid`` near RAS+. Their lengths are strengths.

    ``convention`` names those axes where the maker is known. ``floor`` is the usual strength of white matter's
    weakest first fiber where the strengths have a known scale, and ``strength`` says what they are.
    """

    vectors: np.ndarray
    grid: Grid
    stored: Grid
    name: str
    files: list[Path]
    convention: str | None = None
    floor: float | None = None
    strength: str = "amplitude"


def holds_peaks(path: Path) -> bool:
    """A folder, or an image whose few volumes come in threes and hold signed values."""
    if path.is_dir():
        return True
    if not path.is_file():
        return False
    if (volumes := int(np.prod(_shape(path)[3:]))) % 3 or volumes > 3 * _MOST_PEAKS:
        return False
    values = np.nan_to_num(read_volumes(path)[0])
    # The first of 15 spherical harmonics is never negative, where a vector's x often is.
    harmonics = volumes == 3 * _MOST_PEAKS and len(_shape(path)) == 4 and (values[..., 0] >= 0).all()
    return not harmonics and bool(-values[values < 0].sum(dtype=float) > 0.05 * values[values > 0].sum(dtype=float))


def _shape(path: Path) -> tuple[int, ...]:
    load_grid(path)  # Refuses a damaged header in our words.
    return tuple(nibabel.load(path).shape)  # type: ignore[attr-defined]


def load_peaks(path: Path) -> Peaks:
    """MRtrix's or TractSeg's (x, y, z, 3 × peaks), DIPY's (x, y, z, peaks, 3), FSL's V1, or a bedpostx folder."""
    if path.is_dir():
        return _load_bedpostx(path)
    values, stored = _read(path)
    vectors = values.reshape(*values.shape[:3], -1, 3)
    if _shape(path)[4:] == (3,):
        vectors = values.reshape(*values.shape[:3], 3, -1).swapaxes(3, 4)
    grid = turned_to_ras(np.empty(stored.shape, bool), stored)[1]
    if (fitted := re.fullmatch(r"(.*)V1", stem_of(path))) and (fa := _image(path.parent, f"{fitted[1]}FA")):
        vectors = unit_vectors(vectors) * _read(fa, stored)[0].clip(0, 1)[..., None]
        return Peaks(vectors, grid, stored, path.name, [fa], "fsl", 0.2, "FA")
    return Peaks(vectors, grid, stored, path.name, [])


def _load_bedpostx(folder: Path) -> Peaks:
    if not _image(folder, "dyads1") or not _image(folder, "mean_f1samples"):
        raise InputError(
            f"{folder}: it is a folder without bedpostx's dyads1 and mean_f1samples. Give a diffusion scan, an image "
            "of peaks, or the folder that bedpostx wrote."
        )
    stored, files, fibers = load_grid(_needed(folder, "dyads1")), [], list[np.ndarray]()
    while _image(folder, f"dyads{len(fibers) + 1}"):
        files += [_needed(folder, name.format(len(fibers) + 1)) for name in ("dyads{}", "mean_f{}samples")]
        fibers.append(unit_vectors(_read(files[-2], stored, 3)[0]) * _read(files[-1], stored, 1)[0])
    grid = turned_to_ras(np.empty(stored.shape, bool), stored)[1]
    name = folder.absolute().name
    return Peaks(np.stack(fibers, axis=3), grid, stored, name, files, "fsl", _FIRST_FRACTION, "volume fraction")


def load_samples(folder: Path, peaks: Peaks, white: np.ndarray) -> np.ndarray:
    """bedpostx's draws in ``white``, (voxels, samples, fibers, 3) in FSL's axes, as long as their fractions."""
    fibers, samples = [], None
    for fiber in range(1, peaks.vectors.shape[3] + 1):
        parts = []
        for kind in ("th", "ph", "f"):
            parts.append(_read(_needed(folder, f"merged_{kind}{fiber}samples"), peaks.stored, samples)[0][white])
            samples = parts[-1].shape[1]
        # Angles are not wrapped, and can be too large for single precision.
        polar, azimuth = parts[0].astype(float), parts[1].astype(float)
        axes = np.sin(polar) * np.cos(azimuth), np.sin(polar) * np.sin(azimuth), np.cos(polar)
        fibers.append(np.stack(axes, axis=-1, dtype=np.float32) * parts[2][..., None])
    return np.stack(fibers, axis=2)


def _image(folder: Path, stem: str) -> Path | None:
    return next(filter(Path.is_file, (folder / f"{stem}.nii.gz", folder / f"{stem}.nii")), None)


def _needed(folder: Path, stem: str) -> Path:
    if (path := _image(folder, stem)) is None:
        raise InputError(f"{folder}: it lacks {stem}.nii.gz. Give the whole folder that bedpostx wrote.")
    return path


def _read(path: Path, like: Grid | None = None, volumes: int | None = None) -> tuple[np.ndarray, Grid]:
    """Volumes turned to RAS+, with 0 for what is not finite; and the grid as stored."""
    values, stored = read_volumes(path)
    other = like is not None and (stored.shape != like.shape or not np.allclose(stored.affine, like.affine, atol=0.01))
    if other or volumes not in (None, values.shape[3]):
        raise InputError(f"{path}: its grid or its number of volumes does not fit the files beside it. Fit them anew.")
    return np.nan_to_num(np.array(turned_to_ras(values, stored)[0], np.float32, order="C"), False, 0, 0, 0), stored


def unit_vectors(vectors: np.ndarray) -> np.ndarray:
    """Each of (..., 3) at length 1; zeros stay."""
    return vectors / np.maximum(np.linalg.norm(vectors, axis=-1, keepdims=True), 1e-30)
