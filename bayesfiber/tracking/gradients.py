"""Read gradient tables: FSL's two files, QSIPrep's, and MRtrix's one."""

from pathlib import Path

import numpy as np

from bayesfiber.core.errors import InputError
from bayesfiber.core.image import Grid
from bayesfiber.core.notes import note
from bayesfiber.core.wording import listed
from bayesfiber.io.sources import stem_of
from bayesfiber.io.tables.number_rows import read_number_rows
from bayesfiber.tracking.conventions import CONVENTIONS, table_axes, written_by_qsiprep
from bayesfiber.tracking.diffusion import Gradients
from bayesfiber.tracking.settings import TableReading

B0_LIMIT = 50.0
_WEAKEST_SHELL = 100.0
_LENGTH_TOLERANCE = 0.05
_ADVICE = "Give FSL's bval or bvec file, or MRtrix's table."


def find_beside(image: Path, kind: str) -> Path | None:
    """The ``bval`` or ``bvec`` file of an image, under the names that BIDS, dcm2niix and FSL give it."""
    stem = stem_of(image)
    names = f"{stem}.{kind}", f"{stem}.{kind}s", f"{kind}s", f"{kind}s.txt", kind, f"{stem}.b", "grad.b"
    return next(filter(Path.is_file, map(image.with_name, names)), None)


def holds_both(path: Path) -> bool:
    """Whether this is MRtrix's table, with a row of x, y, z and b for each volume."""
    return path.is_file() and read_number_rows(path, _ADVICE).shape[1] == 4


def read_gradients(
    bvals: Path, bvecs: Path, grid: Grid, volumes: int, image: str, reading: TableReading | None = None
) -> tuple[Gradients, np.ndarray, np.ndarray]:
    """The table in world space, the volumes that it covers, and the file's `table_axes`.

    A weighted volume without a direction is left out, and so are shells that ``reading`` does not ask for.
    """
    reading = reading or TableReading()
    values, table = _read_bvals(bvals, volumes, image), _read_bvecs(bvecs, volumes, image)
    convention, reason = _convention(bvecs, table, grid, reading.vector_axes)
    vectors, axes = table[:, :3], table_axes(grid, convention)
    lengths = np.linalg.norm(np.nan_to_num(vectors), axis=1)
    directed = (values > B0_LIMIT) & (lengths > 0.01)
    if (partial := (values > B0_LIMIT) & np.isnan(vectors).any(axis=1) & ~np.isnan(vectors).all(axis=1)).any():
        raise InputError(f"{bvecs}: the vector of volume {partial.argmax()} (from 0) is incomplete. Export it again.")
    if directed.any() and _lengths_scale_b(values[directed], lengths[directed], reading.b_scaling, bvecs):
        note(f"{bvecs.name}: its vectors are not of length 1, so each b-value was scaled by its squared length.")
        # Beside vectors that carry the weighting, one of length 0 means none.
        values = values * lengths**2 if values.min() > B0_LIMIT else np.where(directed, values * lengths**2, values)
    threshold = _b0_threshold(values, reading.b0_threshold, bvals)
    weighted = values > threshold
    directed = (weighted | (values > B0_LIMIT)) & (lengths > 0.01)
    if (stray := weighted & ~directed).any() and (lengths[~weighted] > 0.5).sum() >= stray.sum() >= (~weighted).sum():
        raise InputError(
            f"{bvecs} does not match {bvals.name}: volume {stray.argmax()} (from 0) has a b-value and no direction, "
            "while those with b = 0 have one. Put both files in the order of the volumes."
        )
    directions = np.zeros((volumes, 3))
    directions[directed] = vectors[directed] / lengths[directed, None] @ axes.T
    used = np.flatnonzero(directed | ~weighted)
    values = np.where(weighted | (values > B0_LIMIT), values, 0)
    if reading.shells:
        used = used[_chosen_shells(Gradients(values[used], directions[used], threshold), reading, bvals)]
    gradients = Gradients(values[used], directions[used], threshold, CONVENTIONS[convention] + reason)
    if not gradients.determine_tensor(np.flatnonzero(~gradients.unweighted)):
        raise InputError(f"{bvecs}: its directions cannot determine a tensor. Give six or more that are spread out.")
    return gradients, used, axes


def _convention(bvecs: Path, table: np.ndarray, grid: Grid, given: str) -> tuple[str, str]:
    """The axes of a file's vectors, and the reason as a clause."""
    if given != "auto":
        return given, ""
    if table.shape[1] == 4:
        return "world", ", as MRtrix writes them"
    if (beside := bvecs.with_suffix(".b")) != bvecs and (world := _world_vectors(beside, len(table))) is not None:
        for convention in ("fsl", "voxel"):
            crossed = np.cross(np.nan_to_num(table) @ table_axes(grid, convention).T, world)
            if np.abs(crossed).max() < 0.01:
                return convention, f", in agreement with {beside.name}"
    return ("voxel", ", as QSIPrep writes them") if written_by_qsiprep(bvecs, grid) else ("fsl", "")


def _world_vectors(path: Path, volumes: int) -> np.ndarray | None:
    """The vectors of an MRtrix table that nobody asked for, if it is one and could be this scan's."""
    try:
        table = read_number_rows(path, _ADVICE)
    except InputError:
        return None
    return np.nan_to_num(table[:, :3]) if table.shape == (volumes, 4) else None


def _lengths_scale_b(values: np.ndarray, lengths: np.ndarray, given: str, bvecs: Path) -> bool:
    """Scanners make lower shells by shortening the vectors. Some then list the true b, and others the nominal one."""
    if given != "auto":
        return given == "squared"
    shares = values / values.max()
    if any((np.abs(lengths - expected) <= _LENGTH_TOLERANCE).all() for expected in (1, np.sqrt(shares), shares)):
        return False
    shells = Gradients(values, np.zeros((len(values), 3))).shells()
    if all(abs(lengths[shell].max() - 1) <= _LENGTH_TOLERANCE for shell in shells):
        return True
    raise InputError(
        f"{bvecs}: its vectors have lengths of {lengths.min():.3g} to {lengths.max():.3g}, which may or may not be "
        "meant to scale the b-values. Give --b-scaling none if those are true as listed, or else --b-scaling squared."
    )


def _b0_threshold(values: np.ndarray, given: float | None, bvals: Path) -> float:
    """Where imaging gradients add weighting of their own, as in animal scanners, the lowest b is well above 0."""
    lowest, threshold = values.min(), B0_LIMIT if given is None else given
    if given is None and B0_LIMIT < lowest <= values.max() / 4:
        level = values[values <= 1.15 * lowest + 20]
        # Many volumes at a high b are a shell, and the reference is missing.
        if lowest <= 3 * _WEAKEST_SHELL or len(level) <= len(values) / 6:
            threshold = level.max()
    if lowest > threshold:
        raise InputError(
            f"{bvals}: its lowest b-value is {lowest:g}. Include a volume with b near 0, or give --b0-threshold "
            f"{np.ceil(lowest):g} to take those as the reference."
        )
    if values.max() <= threshold:
        raise InputError(f"{bvals}: no b-value is above {threshold:g}. Give a lower --b0-threshold.")
    if (highest := values[values <= threshold].max()) > B0_LIMIT:
        note(f"{bvals.name}: volumes with b up to {highest:g} are the reference; tensors allow for their weighting.")
    elif highest > 0:
        note(f"{bvals.name}: b-values up to {highest:g} count as 0.")
    return float(threshold)


def _chosen_shells(gradients: Gradients, reading: TableReading, bvals: Path) -> np.ndarray:
    shells, chosen = gradients.shells(), gradients.unweighted
    means = np.array([gradients.bvals[shell].mean() for shell in shells])
    for wanted in reading.shell_values():
        if wanted <= gradients.b0_threshold:
            continue
        if not len(means) or np.abs(means - wanted).min() > max(_WEAKEST_SHELL, wanted / 10):
            held = listed([f"{mean:.0f}" for mean in means])
            raise InputError(f"{bvals}: it has no shell at b = {wanted:g}. Choose --shells among {held}.")
        chosen[shells[np.abs(means - wanted).argmin()]] = True
    return chosen


def _read_bvals(path: Path, volumes: int, image: str) -> np.ndarray:
    table = read_number_rows(path, _ADVICE)
    if table.shape[1] == 4 and len(table) > 3:
        table = table[:, 3:]
    if 1 not in table.shape:
        raise InputError(f"{path}: it has {_size(table)}, where b-values are one row or column. Is it the b-vectors?")
    values = table.ravel()
    if len(values) != volumes:
        raise _mismatch(path, f"{len(values)} b-values", volumes, image)
    if not (values >= 0).all():
        raise InputError(f"{path}: volume {(~(values >= 0)).argmax()} (from 0) has no b-value of 0 or more. Give one.")
    if not _WEAKEST_SHELL < values.max() < 1e6:
        raise InputError(f"{path}: its highest b-value is {values.max():g}. Give them in s/mm², such as 1000.")
    return values


def _read_bvecs(path: Path, volumes: int, image: str) -> np.ndarray:
    table = read_number_rows(path, _ADVICE)
    if 3 not in table.shape and table.shape[1] != 4:
        raise InputError(
            f"{path}: it has {_size(table)}, where b-vectors are 3 × {volumes} or {volumes} × 3, and MRtrix's table "
            f"is {volumes} × 4. {_ADVICE}"
        )
    vectors = table.T if len(table) == 3 else table
    if len(vectors) != volumes:
        raise _mismatch(path, f"{len(vectors)} b-vectors", volumes, image)
    return vectors


def _size(table: np.ndarray) -> str:
    return f"{table.shape[0]} × {table.shape[1]} numbers"


def _mismatch(path: Path, held: str, volumes: int, image: str) -> InputError:
    return InputError(f"{path} does not match {image}: it has {held} for {volumes} volumes. Give this scan's table.")
