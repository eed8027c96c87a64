"""The folders that make up one study: QSIRecon's several trees, and the raw data set with its covariates."""

import json
from contextlib import suppress
from pathlib import Path

from bayesfiber.core.errors import InputError
from bayesfiber.io.sources import read_bytes

_RECON = "qsirecon-*"
# As in study/derivatives/qsirecon/derivatives/qsirecon-DSIStudio.
_DEEPEST = 4


def subject_trees(root: Path) -> tuple[list[Path], list[Path]]:
    """The trees whose scans and streamlines are the cohort's, and those that only add parcellations and maps.

    QSIRecon writes parcellations at its top, and each method's results under ``derivatives/qsirecon-METHOD``.
    """
    if root.match(_RECON):
        top = [root.parents[1]] if root.parent.name == "derivatives" and not _has_scans(root.parents[1]) else []
        return [root], top + [path for path in _recon_trees(root.parent) if path != root]
    if _has_scans(root):
        return [root], []
    return [root, *_recon_trees(root / "derivatives"), *_recon_trees(root)], []


def data_sets(root: Path) -> list[Path]:
    """The folder and those that it was derived from, nearest first. Any of them may hold the covariates."""
    found = [root]
    for above in root.parents[:_DEEPEST]:
        found += [above.parent] if above.name == "derivatives" else []
    for folder in list(found):
        found += [folder / "rawdata", folder / "sourcedata" / "raw", *_linked(folder)]
    return list(dict.fromkeys(path for path in found if path.is_dir()))


def _linked(folder: Path) -> list[Path]:
    """The local data sets that a description names as its sources."""
    with suppress(InputError, ValueError, LookupError, TypeError, AttributeError):
        links = json.loads(read_bytes(folder / "dataset_description.json", 2**22))["DatasetLinks"]
        # Other links lead to atlases and templates, whose participants are other people.
        return [folder / links[name].removeprefix("file://") for name in ("raw", "preprocessed") if name in links]
    return []


def _recon_trees(folder: Path) -> list[Path]:
    return sorted(path for path in folder.glob(_RECON) if path.is_dir())


def _has_scans(root: Path) -> bool:
    return any(any(root.glob(f"sub-*/{visit}dwi/*_dwi.nii*")) for visit in ("", "ses-*/"))
