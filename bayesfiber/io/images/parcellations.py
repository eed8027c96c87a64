"""Read a label image, name its labels, and keep the gray ones as regions."""

import re
from collections import Counter
from pathlib import Path

import numpy as np
import pandas as pd

from bayesfiber.core.arguments import PathLike
from bayesfiber.core.errors import InputError
from bayesfiber.core.image import Parcellation
from bayesfiber.core.notes import note, note_dropped
from bayesfiber.core.wording import listed
from bayesfiber.io.images import freesurfer
from bayesfiber.io.images.files import read_volume
from bayesfiber.io.images.label_names import find_label_names, read_label_names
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
    """
    path = Path(path)
    volume, grid = read_volume(path)
    with reading(path):
        # Hashing needs no sort, and no table as long as the largest id.
        native = np.ascontiguousarray(volume, volume.dtype.newbyteorder("="))
        codes, values = pd.factorize(native.ravel(), use_na_sentinel=False)
    labels = _whole_labels(path, values)
    present = np.unique(labels[labels > 0]).tolist()
    known = _names(path, present, names)
    words = {label: " ".join(re.findall(r"[a-z]+", known.get(label, "").lower())) for label in present}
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
    return Parcellation(
        regions=positions[codes].reshape(grid.shape),
        ids=ids,
        names=_distinct({label: known.get(label, str(label)) for label in ids.tolist()}),
        white=np.isin(labels, white)[codes].reshape(grid.shape),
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


def _names(path: Path, present: list[int], given: PathLike | None) -> dict[int, str]:
    recognised = freesurfer.recognise(present)
    table = Path(given) if given is not None else find_label_names(path)
    if table is not None:
        try:
            names = read_label_names(table)
            _check_coverage(path, table, present, names)
        except InputError as error:
            if given is not None:
                raise
            note(f"{path.name}: the table beside it was not used. {error}")
        else:
            if given is None:
                note(f"{path.name}: its labels are named by {table.name}. Give another table with --names.")
            if unnamed := [label for label in present if label not in names]:
                note(f"{table.name}: it has no name for these labels of {path.name}: {listed(unnamed)}.")
            return recognised | names
    if recognised:
        note(f"{path.name}: its labels were recognised as FreeSurfer's. If they are not, give --names.")
    return recognised


def _check_coverage(path: Path, table: Path, present: list[int], names: dict[int, str]) -> None:
    unnamed = [label for label in present if label not in names]
    # A table of the gray regions alone is fine, however many other labels FreeSurfer wrote.
    if len(unnamed) > len(present) / 2 and not (names.keys() - {0} <= set(present)):
        raise InputError(
            f"{table}: it names only {len(present) - len(unnamed)} of the {len(present)} labels of {path.name}, "
            f"and lacks {listed(unnamed)}. Give --names the table that belongs to this image."
        )


def _distinct(names: dict[int, str]) -> tuple[str, ...]:
    """Some atlases give both hemispheres one name; tables need to tell them apart."""
    uses = Counter(names.values())
    return tuple(name if uses[name] == 1 else f"{name}_{label}" for label, name in names.items())
