"""Read and write NIfTI and MGZ images."""

import gzip
import math
from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import Path
from typing import Any

import nibabel
import numpy as np
from nibabel.arrayproxy import ArrayProxy
from nibabel.filebasedimages import ImageFileError
from nibabel.spatialimages import HeaderDataError

from bayesfiber.core.arguments import PathLike
from bayesfiber.core.errors import InputError
from bayesfiber.core.image import Grid, Image
from bayesfiber.core.notes import note
from bayesfiber.io.images.affines import is_usable
from bayesfiber.io.output.atomic import atomic_file
from bayesfiber.io.sources import damaged, reading, suffix_of

# Twice an HCP diffusion scan.
MAX_VOXELS = 2**31
# Masks really do shrink almost as far as the deflate method allows.
_DEFLATE_LIMIT = 1032
_GZIPPED = (".gz", ".mgz")
# NIfTI's intent codes for displacements, and for FNIRT's fields and coefficients.
_NOT_POSITIONS = (1006, 2006, 2007, 2008, 2009)
_OTHER_UNITS = {1: "metres", 3: "micrometres"}


def load_image(path: PathLike) -> Image:
    """Read one volume, in any orientation. Infinite values become NaN."""
    values, grid = read_volume(path)
    with np.errstate(over="ignore", invalid="ignore"):
        data = np.array(values, np.float32, order="C")
    data[np.isinf(data)] = np.nan
    return Image(data, grid, Path(path).name)


def load_scalar(path: PathLike, *, keep_zeros: bool = False) -> Image:
    """Read a map such as FA, with NaN wherever nothing was measured.

    Programs write 0 outside their mask, and a measurement is almost never exactly 0. So exact zeros are
    missing, unless ``keep_zeros``, or the image holds only 0 and 1: such a map, of a lesion say, means its zeros.

    Returns
    -------
    Image
        Float32 ``data`` on the file's own ``grid``.

    Examples
    --------
    >>> bf.load_scalar("fa.nii.gz").data.shape
    """
    image = load_image(path)
    if keep_zeros:
        return image
    zeros, missing = image.data == 0, np.isnan(image.data)
    if (zeros | missing).all():
        raise InputError(f"{path}: every voxel is 0 or NaN. Check the step that made this image.")
    if zeros.any() and (zeros | missing | (image.data == 1)).all():
        note(f"{image.name}: it holds only 0 and 1, so its zeros count as values.")
    elif zeros.any():
        image.data[zeros] = np.nan
        note(f"{image.name}: voxels of exactly 0 ({zeros.mean():.0%}) count as outside the mask, so missing.")
    return image


def save_image(image: Image, path: PathLike, *, force: bool = False) -> None:
    """Write a NIfTI file. An existing file is replaced only under ``force``."""
    path = Path(path)
    if suffix_of(path) != ".nii":
        raise InputError(f"{path}: images are written as NIfTI. End the name in .nii or .nii.gz.")
    nifti = nibabel.Nifti1Image(image.data, image.grid.affine)
    nifti.header.set_xyzt_units("mm")
    with atomic_file(path, force=force) as temporary:
        nifti.to_filename(temporary)


def load_grid(path: PathLike) -> Grid:
    """The grid of an image with any number of volumes, from its header alone."""
    return _open(Path(path))[1]


def read_volume(path: PathLike) -> tuple[np.ndarray, Grid]:
    """The one volume of a file, scaled, in its own type and memory order."""
    path = Path(path)
    image, grid = _open(path)
    if (volumes := math.prod(map(int, image.shape[3:]))) != 1:
        raise InputError(f"{path}: it holds {volumes} volumes where one is needed. Extract the one you mean.")
    return _values(path, image).reshape(grid.shape), grid


def read_volumes(path: PathLike) -> tuple[np.ndarray, Grid]:
    """Every volume of a file, (x, y, z, volumes), scaled, in its own type and memory order."""
    image, grid = _open(Path(path))
    return _values(Path(path), image).reshape((*grid.shape, -1), order="F"), grid


def read_vectors(path: PathLike, advice: str) -> tuple[np.ndarray, Grid]:
    """A field (x, y, z, 3), float32. ITK's fields, which have five dimensions and other axes, are refused."""
    path = Path(path)
    image, grid = _open(path)
    if tuple(image.shape[3:]) != (3,):
        raise InputError(f"{path}: its shape is {tuple(map(int, image.shape))}, not (x, y, z, 3). {advice}")
    if isinstance(image, nibabel.Nifti1Pair) and int(image.header["intent_code"]) in _NOT_POSITIONS:
        raise InputError(f"{path}: its header says that it holds displacements, or a warp in FSL's axes. {advice}")
    return np.asarray(_values(path, image), np.float32), grid


def _open(path: Path) -> tuple[Any, Grid]:
    with reading(path):
        path.open("rb").close()
    with _through_nibabel(path):
        image = nibabel.load(path, mmap=False)
    if not isinstance(image, nibabel.Nifti1Pair | nibabel.MGHImage):
        raise InputError(f"{path}: only NIfTI and MGZ say surely where an image lies. Convert it to one.")
    x, y, z = (*map(int, image.shape), 1, 1, 1)[:3]
    affine = np.array(image.affine, float)
    if min(image.shape, default=0) < 1 or not is_usable(affine):
        raise damaged(path, "its header gives an impossible shape or affine")
    if isinstance(image, nibabel.Nifti1Pair):
        _note_doubts(path, image.header)
    return image, Grid((x, y, z), affine)


def _note_doubts(path: Path, header: Any) -> None:
    if unit := _OTHER_UNITS.get(int(header["xyzt_units"]) % 8):
        note(f"{path.name}: its header says {unit}, but its affine was taken as millimetres, as nibabel takes it.")
    if header["sform_code"] == header["qform_code"] == 0:
        note(f"{path.name}: its header gives no orientation, so it was centred and taken as LAS.")
    elif header["sform_code"] and header["qform_code"]:
        try:
            mirrored = np.linalg.det(header.get_sform()) * np.linalg.det(header.get_qform()) < 0
        except (ValueError, HeaderDataError):
            return  # A broken qform does no harm beside a sound sform.
        if mirrored:
            note(f"{path.name}: its sform and qform disagree about left and right. The sform was used.")


def _values(path: Path, image: Any) -> np.ndarray:
    dtype, voxels = image.get_data_dtype(), math.prod(map(int, image.shape))
    if dtype.kind not in "iuf":
        raise InputError(f"{path}: it holds colours or complex numbers. Give an image of plain numbers.")
    file = Path(image.file_map["image"].filename)
    with reading(file):
        room = file.stat().st_size * (_DEFLATE_LIMIT if file.suffix.lower() in _GZIPPED else 1)
    if voxels * dtype.itemsize > room and file.suffix.lower() not in (".bz2", ".zst"):
        raise damaged(path, f"its header claims {voxels:,} voxels, more than the file can hold")
    if voxels > MAX_VOXELS:
        raise InputError(f"{path}: it has {voxels:,} voxels; the limit is {MAX_VOXELS:,}. Crop or resample it.")
    with _through_nibabel(path), np.errstate(all="ignore"):
        stored = image.dataobj
        if file.suffix.lower() not in _GZIPPED:
            return np.asanyarray(stored)
        # nibabel stops at the last voxel, short of the checksum that would reveal damage.
        with gzip.open(file) as stream:
            layout = stored.shape, stored.dtype, stored.offset, stored.slope, stored.inter
            values = np.asanyarray(ArrayProxy(stream, layout, mmap=False))
            stream.read(2**24)
        return values


@contextmanager
def _through_nibabel(path: Path) -> Iterator[None]:
    with reading(path):
        try:
            yield
        except ImageFileError:
            raise InputError(
                f"{path}: it is not a whole NIfTI or MGZ image. Convert it to one, or copy it again."
            ) from None
        except MemoryError:
            raise
        except Exception as error:  # A bad header makes nibabel raise errors of a dozen kinds.
            cause = str(error).partition("\n")[0]
            raise damaged(path, f"it cannot be read as an image ({cause})") from error
