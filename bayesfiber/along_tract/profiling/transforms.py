"""Read a transform that takes a template's points into a subject, in the convention of the program that wrote it."""

import io
import re
from collections.abc import Mapping
from pathlib import Path
from types import SimpleNamespace

import numpy as np

from bayesfiber.core.arguments import PathLike
from bayesfiber.core.errors import InputError
from bayesfiber.core.image import Grid, Image
from bayesfiber.core.notes import note
from bayesfiber.core.warp import AffineWarp, FieldWarp, values_at
from bayesfiber.io.images.affines import is_usable
from bayesfiber.io.images.files import read_vectors
from bayesfiber.io.sources import IMAGE_SUFFIXES, read_bytes, suffix_of
from bayesfiber.io.tables.matrix_arrays import read_array
from bayesfiber.io.tables.number_rows import read_number_rows

_WANTED = (
    "Give a matrix from FLIRT, ANTs, MRtrix or FreeSurfer, or the 4 × 4 matrix that takes the template's RAS+ mm to "
    "the subject's; or a 4-D image on the template's grid whose three volumes hold those positions, as MRtrix's "
    "warpinit and then your program's own resampling make it."
)
_MAKERS = {"flirt": "FLIRT", "ants": "ANTs", "mrtrix": "MRtrix", "freesurfer": "FreeSurfer"}
_SIGNS = {
    "ants": rb"#Insight Transform|_(double|float)_3_3\0",
    "freesurfer": rb"(?m)^nxforms\s*=",
    "mrtrix": rb"(?m)^#\s*(command_history|mrtrix_version|centre)\b",
    # FLIRT puts two spaces after every number.
    "flirt": rb"\A((\S+  ){4}\r?\n){4}\s*\Z",
}
_ANISOTROPY = re.compile(r"(?i)(?<![a-z])(g?fa|n?qa)(?![a-z])")
_CLEARLY_BETTER = 1.1

Warp = AffineWarp | FieldWarp


def load_transform(
    path: PathLike, invert: bool = False, maker: str = "auto", template: Grid | None = None, subject: Grid | None = None
) -> Warp:
    """A matrix, or a deformation field as MRtrix's ``tcktransform`` takes it.

    A program's matrix is taken to be from registering the template to the subject, or the reverse under ``invert``.
    FLIRT's has meaning only with the grids of both images.
    """
    path = Path(path)
    if suffix_of(path) in IMAGE_SUFFIXES:
        if invert:
            raise InputError(f"{path}: only a matrix can be inverted here. Give the field that goes the other way.")
        return _field(path)
    if suffix_of(path) == ".h5":
        raise InputError(f"{path}: ANTs' composite transforms are not read. {_WANTED}")
    content = read_bytes(path, 2**20)
    if maker == "auto":
        maker = next((name for name, sign in _SIGNS.items() if re.search(sign, content)), "ras")
        maker = "flirt" if maker == "ras" and suffix_of(path) == ".mat" else maker
    if maker == "ras":
        return AffineWarp(np.linalg.inv(_matrix(path)) if invert else _matrix(path))
    # Each of these programs stores the map from the fixed image's points to the moving one's.
    backward = _fixed_to_moving(path, content, maker, *((subject, template) if invert else (template, subject)))
    moved = "the subject to the template" if invert else "the template to the subject"
    note(f"{path.name} was read as {_MAKERS[maker]}'s matrix from registering {moved}.")
    return AffineWarp(backward if invert else np.linalg.inv(backward))


def runs_backwards(
    given: Warp, other: Warp, points: np.ndarray, scalars: Mapping[str, Image], template: Image | None
) -> str | None:
    """The evidence, if the ``other`` direction of a matrix clearly fits better. ``points`` are the bundles'."""
    name = next(filter(_ANISOTROPY.search, scalars), None)
    image = scalars[name or next(iter(scalars))]
    if template is not None:
        coarse = np.nan_to_num(template.data[::3, ::3, ::3])
        places = AffineWarp(template.grid.affine)(3 * np.indices(coarse.shape).reshape(3, -1).T)
        seen = (np.nan_to_num(values_at(image, warp(places))) for warp in (given, other))
        scores = [abs(np.corrcoef(coarse.ravel(), values)[0, 1]) if np.ptp(values) else 0.0 for values in seen]
        what = f"its correlation with {template.name}"
    else:
        # Bundles lie inside the brain, and where it is most anisotropic.
        seen = (values_at(image, warp(points)) for warp in (given, other))
        scores = [float(np.mean(np.nan_to_num(values) if name else np.isfinite(values))) for values in seen]
        what = "its mean along the bundles" if name else "the share of the bundles that it covers"
    if not scores[1] > _CLEARLY_BETTER * scores[0]:
        return None
    return f"for {image.name}, {what} is {scores[0]:.2g} this way and {scores[1]:.2g} the other way"


def _field(path: Path) -> FieldWarp:
    positions, grid = read_vectors(path, _WANTED)
    # Resampling writes 0 where it has nothing to read. One voxel may truly go to the origin.
    blank = ~positions.any(axis=3)
    blank = (blank if blank.sum() > 1 else False) | ~np.isfinite(positions).all(axis=3)
    return FieldWarp(np.where(blank[..., None], np.float32(np.nan), positions), grid)


def _fixed_to_moving(path: Path, content: bytes, maker: str, moving: Grid | None, fixed: Grid | None) -> np.ndarray:
    if maker == "mrtrix":
        return _matrix(path)
    if maker == "flirt" and (moving is None or fixed is None):
        raise InputError(
            f"{path}: a FLIRT matrix has meaning only with the two images that were registered. Give the template's "
            "as --template-image, and the subject's as --subject-image unless it has the grid of the first scalar. "
            "For a matrix in RAS+ mm, give --transform-format ras."
        )
    from nitransforms.io import fsl, itk, lta
    from scipy.io import loadmat

    try:
        if maker == "flirt":
            images = {"moving": moving, "reference": fixed}
            grids = {
                role: SimpleNamespace(affine=grid.affine, shape=grid.shape) for role, grid in images.items() if grid
            }
            matrix = fsl.FSLLinearTransform(_matrix(path)).to_ras(**grids)
        elif maker == "freesurfer":
            (matrix,) = lta.FSLinearTransformArray.from_string(content.decode()).to_ras()
        elif content.startswith(b"#"):
            matrix = itk.ITKLinearTransform.from_string(content.decode()).to_ras()
        else:
            held = loadmat(io.BytesIO(content))
            named = {name.replace("MatrixOffsetTransformBase", "AffineTransform"): held[name] for name in held}
            matrix = itk.ITKLinearTransform.from_matlab_dict(named).to_ras()
    except InputError:
        raise
    except Exception as error:  # These readers raise errors of many kinds.
        raise InputError(f"{path}: it is not one affine matrix of {_MAKERS[maker]}'s. {_WANTED}") from error
    return _checked(path, np.array(matrix, float))


def _matrix(path: Path) -> np.ndarray:
    matrix = read_array(path) if suffix_of(path) == ".npy" else read_number_rows(path, _WANTED)
    return _checked(path, np.vstack([matrix, [0, 0, 0, 1]]) if matrix.shape == (3, 4) else matrix)


def _checked(path: Path, matrix: np.ndarray) -> np.ndarray:
    if matrix.shape != (4, 4) or not np.allclose(matrix[3], [0, 0, 0, 1], atol=1e-6) or not is_usable(matrix):
        raise InputError(f"{path}: it holds no affine matrix. {_WANTED}")
    return np.array(matrix, float)
