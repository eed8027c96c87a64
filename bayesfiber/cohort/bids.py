"""Find a cohort in a BIDS folder, or in that of QSIPrep, QSIRecon, pyAFQ or TractSeg.

PyBIDS reads the names, one subject at a time. Its index of a whole data set would grow with the cohort.
"""

import glob
import re
from collections import Counter
from collections.abc import Callable, Iterator
from dataclasses import dataclass, replace
from functools import cache, cached_property
from pathlib import Path
from typing import Any

from bayesfiber.cohort.scans import CohortScan, bids_label
from bayesfiber.cohort.tables import covariate_columns
from bayesfiber.cohort.trees import data_sets, subject_trees
from bayesfiber.core.errors import InputError
from bayesfiber.core.notes import note, note_dropped
from bayesfiber.core.wording import listed
from bayesfiber.io.sources import IMAGE_SUFFIXES, TRACTOGRAM_SUFFIXES, reading, suffix_of
from bayesfiber.io.tables.files import read_table
from bayesfiber.tracking.gradients import find_beside

_SCAN_ENTITIES = {"acquisition": "acq", "reconstruction": "rec", "direction": "dir", "run": "run"}
_SUFFIXES = (*IMAGE_SUFFIXES, *TRACTOGRAM_SUFFIXES, ".bval", ".bvec")
_NATIVE_SPACES = (None, "ACPC", "T1w", "orig", "individual", "subject", "dwi")
_BUNDLE_FOLDERS = ("bundles", "clean_bundles", "TOM_trackings")
_INNER_FOLDERS = ("dwi", "anat", "tractography", "models", "tractseg_output", *_BUNDLE_FOLDERS)
_PRIMARY = ("dwi", "tracts", "bundles", "bundle")


@dataclass(frozen=True)
class _File:
    path: Path
    entities: dict[str, str]
    # From a tree that only adds parcellations and maps.
    added: bool = False

    @property
    def scan(self) -> tuple[str, str]:
        own = (f"{short}-{self.entities[name]}" for name, short in _SCAN_ENTITIES.items() if name in self.entities)
        return f"ses-{self.entities['session']}" if "session" in self.entities else "", "_".join(own)

    @cached_property
    def role(self) -> str | None:
        kind, suffix = suffix_of(self.path), self.entities.get("suffix", "").lower()
        if kind in TRACTOGRAM_SUFFIXES:
            if self.path.parent.name in _BUNDLE_FOLDERS or re.search("_(bundle|tract)-", self.path.name):
                return "bundle"
            # pyAFQ's file of all its bundles.
            return (
                "bundles" if re.search("_desc-bundles_|_recogmethod-[^_]+_tractography", self.path.name) else "tracts"
            )
        if kind in (".bval", ".bvec"):
            return f"{kind[1:]}s" if suffix == "dwi" else None
        if kind not in IMAGE_SUFFIXES or self.entities.get("part", "mag") != "mag":
            return None
        if scalar := re.search(r"(?i)(?:^|_)(?:(?:param|mdp|desc)-)?(fa|md|gfa|ad|rd)[_.]", self.path.name):
            return scalar[1].lower()
        if suffix == "mask":
            return "mask" if self.path.parent.name == "dwi" and self.entities.get("desc", "brain") == "brain" else None
        # The plain dseg of anat/ holds three tissue classes, not regions.
        tissues = self.path.parent.name == "anat" and not re.search(r"_(seg|atlas|desc)-", self.path.name)
        if suffix in ("dseg", "dparc", "atlas"):
            # FreeSurfer's aseg has each hemisphere's cortex as one region.
            return None if tissues or re.search(r"(?i)[-_]aseg_", self.path.name) else "parcellation"
        # pyAFQ gives its maps the suffix of a scan.
        derived = self.entities.get("desc", "preproc") != "preproc" and not find_beside(self.path, "bval")
        return "dwi" if suffix == "dwi" and not derived else None

    def serves(self, main: "_File") -> bool:
        """Whether no entity ties this file to another scan."""
        names = ("session", *_SCAN_ENTITIES)
        return all(main.entities.get(name) == self.entities[name] for name in names if name in self.entities)


def find_bids_scans(root: Path) -> list[CohortScan]:
    """Every scan or tractogram under ``sub-*``, with the files that go with it and its covariates."""
    root = root.absolute()
    with reading(root):
        own, adding = subject_trees(root)
        names = sorted({path.name for tree in own for path in tree.glob("sub-*") if path.is_dir()})
        shared, sources = list(_files_in(root, root)), data_sets(root)
    inner = sorted({path.parent for path in root.glob("derivatives/*/sub-*") if path.is_dir()} - set(own))
    if not names:
        hint = f"Give {inner[0]}" if inner else "Give a BIDS folder, or a table of scans"
        raise InputError(f"{root}: it has no sub-* folder. {hint}.")
    if corrected := [path.name for path in inner if path.name.startswith("qsi")]:
        note(f"{root.name}: its raw scans were used. For corrected ones, give derivatives/{corrected[0]} instead.")
    if odd := [name for name in names if bids_label("sub", name) != name]:
        note_dropped(root.name, f"folders whose labels hold more than letters, digits and + ({listed(odd)})", len(odd))
    people = _covariates([folder / "participants.tsv" for folder in sources], "participant_id", "sub")
    scans: list[CohortScan] = []
    for name in sorted(set(names) - set(odd)):
        try:
            visits = _covariates([folder / name / f"{name}_sessions.tsv" for folder in sources], "session_id", "ses")
            files = [file for tree in own for file in _subject_files(tree / name)]
            extra = (file for tree in adding for file in _subject_files(tree / name) if file.role not in _PRIMARY)
            found = _subject_scans(root / name, [*files, *(replace(file, added=True) for file in extra), *shared])
        except (InputError, OSError) as error:
            visits, found = {}, [CohortScan(name, problems=dict.fromkeys(("dwi", "tracts"), str(error)))]
        for scan in found:
            scans.append(replace(scan, covariates=people.get(scan.subject, {}) | visits.get(scan.session, {})))
    having = {scan.subject for scan in scans}
    if not having:
        raise InputError(f"{root}: no subject has a *_dwi.nii.gz or a tractogram. Check the names, or give a table.")
    lacking = sorted({*people, *names} - having - set(odd))
    note_dropped(root.name, f"subjects without a scan or tractogram ({listed(lacking)})", len(lacking))
    if people and (unlisted := sorted(having - people.keys())):
        note(f"participants.tsv lacks {listed(unlisted)}, so they have no covariates.")
    return scans


def weights_beside(tracts: Path) -> Path | None:
    """The SIFT2 weights that QSIRecon wrote for a tractogram, if there can be no doubt which they are for."""
    scan = glob.escape(re.split("_(model-|desc-|streamlines)", tracts.name)[0])
    weights = [*tracts.parent.glob(f"{scan}_model-sift2_streamlineweights.csv")]
    rivals = [
        path for path in tracts.parent.glob(f"{scan}_model-*_streamlines.*") if suffix_of(path) in TRACTOGRAM_SUFFIXES
    ]
    return weights[0] if weights and rivals == [tracts] else None


def _subject_files(folder: Path) -> list[_File]:
    places = [level for level in (folder, *sorted(folder.glob("ses-*"))) if level.is_dir()]
    # QSIRecon puts pyAFQ's folder inside dwi/, under the scan's name.
    for place in places:
        inner = (
            path for path in sorted(place.iterdir()) if path.name in _INNER_FOLDERS or path.name.endswith("_dwimap")
        )
        places += [path for path in inner if path.is_dir() and len(path.relative_to(folder).parts) <= 4]
    return [file for place in places for file in _files_in(place, folder)]


def _subject_scans(folder: Path, files: list[_File]) -> list[CohortScan]:
    scans, primary = [], [file for file in files if file.role in _PRIMARY and folder.name in file.path.parts]
    for key in sorted({file.scan for file in primary}):
        own = [file for file in primary if file.scan == key]
        main = _best([file for file in own if file.role == "dwi"] or own, _most_processed)[0]
        chosen: dict[str, list[_File]] = {}
        for file in (*own, *(file for file in files if file.role not in _PRIMARY)):
            if file.role is not None and file.serves(main) and _same_space(file, main):
                chosen.setdefault(file.role, []).append(file)
        paths, problems = {}, {}
        singles = (
            _best(chosen.pop("bundle"), lambda file: (file.path.parent.name == "clean_bundles",))
            if "bundle" in chosen
            else []
        )
        for role, candidates in chosen.items():
            best = _best(candidates, _most_processed if role in _PRIMARY else _nearest_to(main))
            if len(best) == 1:
                paths[role] = str(best[0].path)
            else:
                names = listed((file.path.name for file in best), 3)
                problems[role] = f"{folder}: its {role} could be {names}. Name one in the TOML file."
        if "tracts" in paths and (weights := weights_beside(Path(paths["tracts"]))):
            paths["streamline_weights"] = str(weights)
        members = () if "bundles" in chosen else tuple(str(file.path) for file in singles)
        if members:
            paths["bundles"] = str(singles[0].path.parent)
        scans.append(CohortScan(folder.name, *key, paths, problems, bundle_files=members))
    return scans


def _same_space(file: _File, main: _File) -> bool:
    ours, theirs = main.entities.get("space"), file.entities.get("space")
    if file.role in ("bvals", "bvecs"):
        # Preprocessing turns the gradients, so a raw scan's table does not serve a corrected one.
        return all(file.entities.get(name) == main.entities.get(name) for name in ("space", "desc"))
    return ours == theirs or (None in (ours, theirs) and {ours, theirs} <= set(_NATIVE_SPACES))


def _most_processed(file: _File) -> tuple:
    return file.entities.get("space") in _NATIVE_SPACES, file.entities.get("desc") == "preproc"


def _nearest_to(main: _File) -> Callable[[_File], tuple]:
    """BIDS's inheritance: the file in the nearest folder, and then the one that shares most entities.

    Where several models give a map, the tensor's is meant.
    """

    def rank(file: _File) -> tuple:
        shared = file.entities.items() & main.entities.items()
        tensor = bool(re.search("(?i)model-(tensor|dti)_", file.path.name))
        depth = [part.startswith("sub-") for part in file.path.parent.parts[::-1]]
        return (
            not file.added,
            tensor,
            file.path.parent == main.path.parent,
            depth.index(True) if any(depth) else -1,
            len(shared),
        )

    return rank


def _best(files: list[_File], rank: Callable[[_File], tuple]) -> list[_File]:
    top = max(map(rank, files))
    return [file for file in files if rank(file) == top]


def _files_in(folder: Path, top: Path) -> Iterator[_File]:
    from bids.layout import parse_file_entities

    for path in sorted(folder.iterdir()):
        if not path.name.startswith(".") and suffix_of(path) in _SUFFIXES:
            # Folders above the subject's say nothing of the file, whatever they are called.
            parts = (part for part in path.relative_to(top).parts if not part.endswith("_dwimap"))
            entities = parse_file_entities("/" + "/".join(parts), _entities())
            yield _File(path, {name: str(value) for name, value in entities.items()})


@cache
def _entities() -> list[Any]:
    from bids.layout import Config

    return [entity for name in ("bids", "derivatives") for entity in Config.load(name).entities.values()]


def _covariates(paths: list[Path], id_column: str, key: str) -> dict[str, dict[str, str]]:
    """Those of several tables; where two have a column, the first."""
    joined: dict[str, dict[str, str]] = {}
    for path in paths:
        for label, cells in _covariates_in(path, id_column, key).items():
            joined[label] = cells | joined.get(label, {})
    return joined


def _covariates_in(path: Path, id_column: str, key: str) -> dict[str, dict[str, str]]:
    if not path.is_file():
        return {}
    table = read_table(path, required=[id_column])
    labels = [bids_label(key, one) for one in table.ids(id_column)]
    if repeated := [label for label, count in Counter(labels).items() if count > 1]:
        raise InputError(f"{path}: it lists {listed(repeated)} twice. Give each one row.")
    columns = covariate_columns(table, [name for name in table.columns if name != id_column])
    return {label: {name: cells[row] for name, cells in columns.items()} for row, label in enumerate(labels)}
