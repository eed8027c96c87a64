"""Find a cohort in a BIDS, QSIPrep or QSIRecon folder.

PyBIDS reads the names, one subject at a time. Its index of a whole data set would grow with the cohort.
"""

import re
from collections import Counter
from collections.abc import Callable, Iterator
from dataclasses import dataclass, replace
from functools import cache
from pathlib import Path
from typing import Any

from bayesfiber.cohort.scans import CohortScan, bids_label
from bayesfiber.cohort.tables import covariate_columns
from bayesfiber.core.errors import InputError
from bayesfiber.core.notes import note, note_dropped
from bayesfiber.core.wording import listed
from bayesfiber.io.sources import IMAGE_SUFFIXES, TRACTOGRAM_SUFFIXES, reading, suffix_of
from bayesfiber.io.tables.files import read_table

_SCAN_ENTITIES = {"acquisition": "acq", "reconstruction": "rec", "direction": "dir", "run": "run"}
_SUFFIXES = (*IMAGE_SUFFIXES, *TRACTOGRAM_SUFFIXES, ".bval", ".bvec")
_NATIVE_SPACES = (None, "ACPC", "T1w", "orig", "individual", "dwi")


@dataclass(frozen=True)
class _File:
    path: Path
    entities: dict[str, str]

    @property
    def scan(self) -> tuple[str, str]:
        own = (f"{short}-{self.entities[name]}" for name, short in _SCAN_ENTITIES.items() if name in self.entities)
        return f"ses-{self.entities['session']}" if "session" in self.entities else "", "_".join(own)

    @property
    def role(self) -> str | None:
        kind, suffix = suffix_of(self.path), self.entities.get("suffix", "").lower()
        if kind in TRACTOGRAM_SUFFIXES:
            return "tracts"
        if kind in (".bval", ".bvec"):
            return f"{kind[1:]}s" if suffix == "dwi" else None
        if kind not in IMAGE_SUFFIXES or self.entities.get("part", "mag") != "mag":
            return None
        if scalar := re.search(r"(?i)_(?:(?:param|mdp|desc)-)?(fa|md|gfa|ad|rd)[_.]", self.path.name):
            return scalar[1].lower()
        if suffix == "mask":
            return "mask" if self.path.parent.name == "dwi" and self.entities.get("desc", "brain") == "brain" else None
        # The plain dseg of anat/ holds three tissue classes, not regions.
        tissues = self.path.parent.name == "anat" and not re.search(r"_(seg|atlas|desc)-", self.path.name)
        if suffix in ("dseg", "dparc", "atlas"):
            return None if tissues else "parcellation"
        return "dwi" if suffix == "dwi" else None

    def serves(self, main: "_File") -> bool:
        """Whether no entity ties this file to another scan."""
        names = ("session", *_SCAN_ENTITIES)
        return all(main.entities.get(name) == self.entities[name] for name in names if name in self.entities)


def find_bids_scans(root: Path) -> list[CohortScan]:
    """Every scan or tractogram under ``sub-*``, with the files that go with it and its covariates."""
    root = root.absolute()
    with reading(root):
        subjects = sorted(path for path in root.glob("sub-*") if path.is_dir())
        shared = list(_files_in(root, root))
    inner = sorted({path.parent for path in root.glob("derivatives/*/sub-*") if path.is_dir()})
    if not subjects:
        hint = f"Give {inner[0]}" if inner else "Give a BIDS folder, or a table of scans"
        raise InputError(f"{root}: it has no sub-* folder. {hint}.")
    if any(path.name.startswith("qsiprep") for path in inner):
        note(f"{root.name}: its raw scans were used. For the corrected ones, give derivatives/qsiprep as the folder.")
    if odd := [path.name for path in subjects if bids_label("sub", path.name) != path.name]:
        note_dropped(root.name, f"folders whose labels hold more than letters, digits and + ({listed(odd)})", len(odd))
    people = _covariates(root / "participants.tsv", "participant_id", "sub")
    scans: list[CohortScan] = []
    for folder in subjects:
        if folder.name in odd:
            continue
        try:
            visits = _covariates(folder / f"{folder.name}_sessions.tsv", "session_id", "ses")
            found = _subject_scans(folder, shared)
        except (InputError, OSError) as error:
            visits, found = {}, [CohortScan(folder.name, problems=dict.fromkeys(("dwi", "tracts"), str(error)))]
        for scan in found:
            scans.append(replace(scan, covariates=people.get(scan.subject, {}) | visits.get(scan.session, {})))
    having = {scan.subject for scan in scans}
    if not having:
        raise InputError(f"{root}: no subject has a *_dwi.nii.gz or a tractogram. Check the names, or give a table.")
    lacking = sorted({*people, *(path.name for path in subjects)} - having - set(odd))
    note_dropped(root.name, f"subjects without a scan or tractogram ({listed(lacking)})", len(lacking))
    if people and (unlisted := sorted(having - people.keys())):
        note(f"participants.tsv lacks {listed(unlisted)}, so they have no covariates.")
    return scans


def _subject_scans(folder: Path, shared: list[_File]) -> list[CohortScan]:
    levels = [folder, *sorted(folder.glob("ses-*"))]
    places = [level / kind for level in levels for kind in ("", "dwi", "anat", "tractography")]
    files = [file for place in places if place.is_dir() for file in _files_in(place, folder)]
    scans = []
    for key in sorted({file.scan for file in files if file.role in ("dwi", "tracts")}):
        own = [file for file in files if file.scan == key and file.role in ("dwi", "tracts")]
        main = _best([file for file in own if file.role == "dwi"] or own, _most_processed)[0]
        chosen: dict[str, list[_File]] = {}
        for file in (*own, *(file for file in (*files, *shared) if file.role not in ("dwi", "tracts"))):
            if file.role is not None and file.serves(main) and _same_space(file, main):
                chosen.setdefault(file.role, []).append(file)
        paths, problems = {}, {}
        for role, candidates in chosen.items():
            best = _best(candidates, _most_processed if role in ("dwi", "tracts") else _nearest_to(main))
            if len(best) == 1:
                paths[role] = str(best[0].path)
            else:
                names = listed((file.path.name for file in best), 3)
                problems[role] = f"{folder}: its {role} could be {names}. Name one in the TOML file."
        scans.append(CohortScan(folder.name, *key, paths, problems))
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
    """BIDS's inheritance: the file in the nearest folder, and then the one that shares most entities."""

    def rank(file: _File) -> tuple:
        shared = file.entities.items() & main.entities.items()
        return file.path.parent == main.path.parent, len(file.path.parts), len(shared)

    return rank


def _best(files: list[_File], rank: Callable[[_File], tuple]) -> list[_File]:
    top = max(map(rank, files))
    return [file for file in files if rank(file) == top]


def _files_in(folder: Path, top: Path) -> Iterator[_File]:
    from bids.layout import parse_file_entities

    for path in sorted(folder.iterdir()):
        if not path.name.startswith(".") and suffix_of(path) in _SUFFIXES:
            # Folders above the subject's say nothing of the file, whatever they are called.
            entities = parse_file_entities(f"/{path.relative_to(top).as_posix()}", _entities())
            yield _File(path, {name: str(value) for name, value in entities.items()})


@cache
def _entities() -> list[Any]:
    from bids.layout import Config

    return [entity for name in ("bids", "derivatives") for entity in Config.load(name).entities.values()]


def _covariates(path: Path, id_column: str, key: str) -> dict[str, dict[str, str]]:
    if not path.is_file():
        return {}
    table = read_table(path, required=[id_column])
    labels = [bids_label(key, one) for one in table.ids(id_column)]
    if repeated := [label for label, count in Counter(labels).items() if count > 1]:
        raise InputError(f"{path}: it lists {listed(repeated)} twice. Give each one row.")
    columns = covariate_columns(table, [name for name in table.columns if name != id_column])
    return {label: {name: cells[row] for name, cells in columns.items()} for row, label in enumerate(labels)}
