"""Read a label image, name its labels, and keep the gray ones as regions."""

import re
from collections import Counter
from collections.abc import Mapping
from dataclasses import dataclass, field, replace
from pathlib import Path

import numpy as np
import pandas as pd

from bayesfiber.core.arguments import PathLike
from bayesfiber.core.errors import InputError
from bayesfiber.core.image import Grid, Parcellation
from bayesfiber.core.notes import note, note_dropped
from bayesfiber.core.wording import listed
from bayesfiber.io.images import freesurfer
from bayesfiber.io.images.files import read_volume
from bayesfiber.io.images.label_fit import check_fit, lost_labels, words_of
from bayesfiber.io.images.label_names import label_tables, read_label_names
from bayesfiber.io.sources import reading

MAX_LABELS = 20_000
_MAX_ID = 2**53

# These match a name's words, in lower case with single spaces.
_WHITE = re.compile(r"white ?matter|(?<!non )\bwm\b|corpus ?callosum|^cc (ant|mid|cen|post)|\bfornix\b")
_LOCAL_WHITE = re.compile(r"cerebell|callosum|^cc |fornix|hypointens")
_NOT_TISSUE = re.compile(
    r"ventricle|\blat vent\b|\bcsf\b|cerebrospinal|choroid|\bvessel|chiasm|hypointens|medial ?wall"
    r"|\b(unknown|undetermined|unlabell?ed|background|lesion)\b|^clear label$"
)


@dataclass(frozen=True, eq=False)
class AtlasParcellation(Parcellation):
    """A parcellation that knows its atlas: ``absent`` names the regions that have no voxel in this subject."""

    absent: Mapping[int, str] = field(default_factory=dict)

    def completed(self) -> Parcellation:
        """With the absent regions among the ``ids``, so that all subjects have the same."""
        if not self.absent:
            return self
        note(f"{self.name}: these regions have no voxel, so their rows are empty: {listed(self.absent.values())}.")
        ids = np.union1d(self.ids, list(self.absent))
        names = {**self.absent, **dict(zip(self.ids.tolist(), self.names, strict=True))}
        regions = np.append(np.searchsorted(ids, self.ids), -1).astype(np.int32)[self.regions]
        return replace(self, regions=regions, ids=ids, names=tuple(names[label] for label in ids.tolist()), absent={})


def load_parcellation(path: PathLike, names: PathLike | None = None, *, all_labels: bool = False) -> Parcellation:
    """Read a NIfTI or MGZ label image.

    Parameters
    ----------
    names
        A table of label names. The default is one beside the image, or else FreeSurfer's names where the
        labels plainly are FreeSurfer's.
    all_labels
        Make every non-zero label a region. By default, labels named as white matter, ventricles, vessels and
        the like are not regions; the brainstem and deep nuclei are.

    Returns
    -------
    Parcellation
        The gray regions' ``ids`` and ``names``, and each voxel's place among them.

    Examples
    --------
    >>> bf.load_parcellation("aparc+aseg.mgz").names
    """
    path = Path(path)
    volume, grid = read_volume(path)
    with reading(path):
        # Hashing needs no sort, and no table as long as the largest id.
        native = np.ascontiguousarray(volume, volume.dtype.newbyteorder("="))
        codes, values = pd.factorize(native.ravel(), use_na_sentinel=False)
    labels = _whole_labels(path, values)
    present = np.unique(labels[labels > 0]).tolist()
    codes = codes.reshape(grid.shape)
    table = _table(path, _centres(codes, labels, grid), names)
    known = freesurfer.recognise(present) | table
    if known and not table:
        note(f"{path.name}: its labels were recognised as FreeSurfer's. If they are not, give --names.")
    words = {label: words_of(known.get(label, "")) for label in (*present, *table)}
    white = [] if all_labels else [label for label in present if _WHITE.search(words[label])]
    other = [] if all_labels else [label for label in present if _NOT_TISSUE.search(words[label])]
    ids = np.setdiff1d(np.array(present, np.int64), np.array(white + other, np.int64))
    if not len(ids):
        raise InputError(f"{path}: it has no gray region. Give an image with a number for each region.")
    note_dropped(path.name, "labels that are not gray matter", len(present) - len(ids))
    # An atlas that labels only the cerebellum's white matter leaves the cerebrum's blank.
    if all(_LOCAL_WHITE.search(words[label]) for label in white):
        white.append(0)
    positions = np.where(np.isin(labels, ids), np.searchsorted(ids, labels), -1).astype(np.int32)
    gray = [label for label in table if label and not (_WHITE.search(words[label]) or _NOT_TISSUE.search(words[label]))]
    absent = lost_labels(present, gray, table)
    spelled = (freesurfer.NAMES if known else {}) | table
    every = _distinct(
        {label: known.get(label, str(label)) for label in ids.tolist()}
        | {label: spelled.get(label, str(label)) for label in absent}
    )
    return AtlasParcellation(
        absent=dict(zip(absent, every[len(ids) :], strict=True)),
        regions=positions[codes],
        ids=ids,
        names=every[: len(ids)],
        white=np.isin(labels, white)[codes],
        grid=grid,
        named=any(label in known for label in ids.tolist()),
        name=path.name,
    )


def _whole_labels(path: Path, values: np.ndarray) -> np.ndarray:
    values = np.where(np.isnan(values), 0, values).astype(float)
    if (wild := (values < -0.5) | (values > _MAX_ID)).any():
        raise InputError(f"{path}: it holds the label {values[wild][0]:g}. Use 0 and positive whole numbers.")
    labels = np.rint(values)
    # A float32 scale factor leaves an error in about the seventh digit.
    if (broken := np.abs(values - labels) > np.clip(1e-6 * labels, 1e-3, 0.02)).any():
        raise InputError(
            f"{path}: it holds labels that are not whole numbers, such as {values[broken][0]:.6g}, so it was "
            "interpolated or is not a parcellation. Resample labels with nearest-neighbour interpolation."
        )
    if len(values) > MAX_LABELS:
        raise InputError(
            f"{path}: it holds {len(values):,} different labels; the limit is {MAX_LABELS:,}. "
            "Check that it is a parcellation."
        )
    return labels.astype(np.int64)


def _centres(codes: np.ndarray, labels: np.ndarray, grid: Grid) -> dict[int, np.ndarray]:
    """Where each label lies, in mm, judged on a coarse grid; NaN for one that it misses."""
    step = max(min(grid.shape) // 40, 1)
    coarse = codes[::step, ::step, ::step]
    sums = [np.bincount(coarse.ravel(), axis.ravel(), len(labels)) for axis in np.indices(coarse.shape)]
    with np.errstate(invalid="ignore"):
        centres = step * (sums / np.bincount(coarse.ravel(), minlength=len(labels))).T @ grid.affine[:3, :3].T
    return {label: centre for label, centre in zip(labels.tolist(), centres, strict=True) if label}


def _table(path: Path, centres: Mapping[int, np.ndarray], given: PathLike | None) -> dict[int, str]:
    """The names in the given table, or in one beside the image that fits it."""
    fitting, faults = {}, []
    for table in [Path(given)] if given is not None else label_tables(path):
        try:
            check_fit(path, table, names := read_label_names(table), centres)
            fitting[table] = names
        except InputError as error:
            if given is not None:
                raise
            faults.append(error)
    if not fitting:
        for fault in faults[:1]:
            note(f"{path.name}: the table beside it was not used. {fault}")
        return {}
    table = next((table for table, names in fitting.items() if centres.keys() <= names.keys()), next(iter(fitting)))
    names = fitting[table]
    if given is None:
        note(f"{path.name}: its labels are named by {table.name}. Give another table with --names.")
    if unnamed := sorted(centres.keys() - names.keys()):
        note(f"{table.name}: it has no name for these labels of {path.name}: {listed(unnamed)}.")
    return names


def _distinct(names: dict[int, str]) -> tuple[str, ...]:
    """Some atlases give both hemispheres one name; tables need to tell them apart."""
    uses = Counter(names.values())
    return tuple(name if uses[name] == 1 else f"{name}_{label}" for label, name in names.items())
