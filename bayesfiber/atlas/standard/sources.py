"""The public data sets that the standard atlas is learned from, and what each says of its streamlines."""

import re
from collections.abc import Iterable, Iterator, Mapping
from dataclasses import dataclass, replace
from pathlib import Path

import numpy as np
import pandas as pd
from scipy.ndimage import binary_dilation

from bayesfiber.atlas.standard.paths import described
from bayesfiber.core.geometry import resample
from bayesfiber.core.tractogram import Tractogram
from bayesfiber.io.images.files import read_volume
from bayesfiber.io.tractograms.files import load_tractogram
from bayesfiber.io.tractograms.labels import UNASSIGNED
from bayesfiber.tracking.command import run_track

# Patterns of HCP1065 names for the labels that a set's same_as.csv leaves out. They are model-labelled.
_CLUSTERS = {
    "c050_L": "ThalamicRadiationL_(Posterior|Superior)",
    "c100_L": "ThalamicRadiationL_Posterior|OpticRadiationL",
    "c250_L": "CingulumL_SuperiorLongitudinalFasciculus1",
    # ORG calls this one superficial, but it joins the inferior and superior frontal gyri, as HCP1065's aslant does.
    "c300_L": "FrontalAslantTractL",
    "c500_L": "CerebellumL|Vermis",
    "c550_C": "MiddleCerebellarPeduncle",
}
NO_BUNDLE = ("c350_L", "c400_L", "c450_L", "c600_L", "c650_L", "c750_L")
_SIDED = {
    "{side}_MdLF-SPL": "MiddleLongitudinalFasciculus{s}",
    "ARC_{s}": "ArcuateFasciculus{s}",
    "MLF_{side}": "MiddleLongitudinalFasciculus{s}",
    "SLF_I_{side}": "Cingulum{s}_SuperiorLongitudinalFasciculus1",
    "SCP_{side}": "SuperiorCerebellarPeduncle|Dentatorubrothalamic",
    "(STR|T_PRE.|T_POSTC|T_PAR)_{side}": "ThalamicRadiation{s}",
    "T_OCC_{side}": "ThalamicRadiation{s}_Posterior|OpticRadiation{s}",
    "ST_.*_{side}": "CorticostriatalTract{s}",
    "CC(_[13456])?": "CorpusCallosum",
}
# A streamline is in a TractSeg bundle if this much of it lies in the mask, and its ends in the two end regions.
_INSIDE = 0.9


@dataclass(frozen=True, eq=False)
class Example:
    """One person's streamlines, as paths.

    ``allowed`` (streamlines, bundles + 1) marks the bundles that each may be in, and last whether it may be in none.
    A ``whole_brain`` tractogram also shows how many streamlines each bundle should have.
    """

    source: str
    paths: np.ndarray
    allowed: np.ndarray
    whole_brain: bool = False

    def select(self, which: np.ndarray) -> "Example":
        """Some of the streamlines."""
        return replace(self, paths=self.paths[which], allowed=self.allowed[which])


def labelled_set(folder: Path) -> tuple[Tractogram, np.ndarray]:
    """The streamlines of ``tracts.tck``, and their names in ``bundles.csv``."""
    tracts = load_tractogram(folder / "tracts.tck")
    return tracts, pd.read_csv(folder / "bundles.csv")["bundle"].to_numpy(str)[tracts.index]


def same_as(folder: Path) -> dict[str, list[str]]:
    """The HCP1065 names that count as right for each of a set's own."""
    return {str(name): list(rows["hcp1065"]) for name, rows in pd.read_csv(folder / "same_as.csv").groupby("bundle")}


def cluster_people(folder: Path) -> Iterator[tuple[Tractogram, np.ndarray]]:
    """Each person's streamlines in ``hcp10_clusters``, and their clusters."""
    for _, rows in pd.read_csv(folder / "scans.csv").groupby("subject"):
        parts = [load_tractogram(folder / path) for path in rows["path"]]
        tracts = Tractogram.from_streamlines(line for part in parts for line in part)
        yield tracts, np.repeat(rows["connection"].to_numpy(str), [len(part) for part in parts])


def cluster_meanings(bundles: list[str]) -> dict[str, list[str]]:
    """The HCP1065 names that count as right for those of ``hcp10_clusters`` that are bundles."""
    return {name: [one for one in bundles if re.search(pattern, one)] for name, pattern in _CLUSTERS.items()}


def inside_mask(curves: np.ndarray, path: Path, dilations: int = 1) -> np.ndarray:
    """Whether each point of ``curves`` (streamlines, nodes, 3) lies in a dilated mask."""
    mask, grid = read_volume(path)
    voxels = grid.flat_index(curves.reshape(-1, 3)).reshape(curves.shape[:2])
    return np.asarray(binary_dilation(mask > 0, iterations=dilations).ravel()[voxels] & (voxels >= 0))


def tracked_scans(data: Path, folder: Path) -> list[Path]:
    """A tractogram of each scan in ``dcmqa_bids``. Those that are not in ``folder`` yet are tracked into it."""
    found = []
    for scan in sorted((data / "dcmqa_bids").glob("sub-*/dwi/*_dwi.nii.gz")):
        out = folder / scan.name.removesuffix("_dwi.nii.gz")
        if not out.exists():
            run_track(scan, out, gradients="fix")
        found.append(out / "tracts.trx")
    return found


def template(data: Path) -> tuple[list[str], Example]:
    """The bundles' names, and the streamlines that define them."""
    tracts, labels = labelled_set(data / "hcp1065")
    bundles = np.unique(labels).tolist()
    return bundles, _labelled("hcp1065", tracts, labels, {name: [name] for name in bundles}, bundles)


def people(data: Path, bundles: list[str], tracked: Iterable[Path]) -> Iterator[Example]:
    """All the other sets. ``tracked`` holds whole-brain tractograms of the scans in ``dcmqa_bids``."""
    for name in ("hcp842", "hcp500222", "pyafq_stanford"):
        folder = data / "other_people" / name
        yield _labelled(name, *labelled_set(folder), same_as(folder), bundles)
    arcuates = load_tractogram(next((data / "pyafq_subject").glob("*.trx")))
    labels = np.where(np.isin(arcuates.index, arcuates.groups["ARC_L"]), "ARC_L", "ARC_R")
    yield _labelled("pyafq_subject", arcuates, labels, {}, bundles)
    for tracts, clusters in cluster_people(data / "hcp10_clusters"):
        yield _labelled("hcp10_clusters", tracts, clusters, {name: [UNASSIGNED] for name in NO_BUNDLE}, bundles)
    yield _tractseg(data / "tractseg_subject", bundles)
    for path in tracked:
        tracts = load_tractogram(path).select(slice(30_000))
        yield Example("dcmqa_bids", described(tracts), np.ones((len(tracts), len(bundles) + 1), bool), True)


def _labelled(
    source: str, tracts: Tractogram, labels: np.ndarray, known: Mapping[str, list[str]], bundles: list[str]
) -> Example:
    names, positions = np.unique(labels, return_inverse=True)
    rows = np.array([_meaning(name, known, bundles) for name in names])
    return Example(source, described(tracts), (rows | ~rows.any(axis=1, keepdims=True))[positions])


def _meaning(label: str, known: Mapping[str, list[str]], bundles: list[str]) -> np.ndarray:
    if label in known:
        return np.isin([*bundles, UNASSIGNED], known[label])
    patterns = dict(_CLUSTERS)
    for side in ("left", "right"):
        words = {"side": side, "s": side[0].upper()}
        patterns |= {own.format(**words): theirs.format(**words) for own, theirs in _SIDED.items()}
    wanted = [theirs for own, theirs in patterns.items() if re.fullmatch(own, label, re.IGNORECASE)]
    return np.array([any(re.search(one, name) for one in wanted) for name in [*bundles, UNASSIGNED]])


def _tractseg(folder: Path, bundles: list[str]) -> Example:
    """A streamline may be in a bundle that TractSeg has a mask for only if it lies in that mask."""
    tracts, known = load_tractogram(folder / "tracts.tck"), same_as(folder)
    curves, masked = resample(tracts, 20), np.zeros(len(bundles) + 1, bool)
    within, joining = np.zeros((2, len(tracts), len(masked)), bool)
    for path in sorted((folder / "bundle_segmentations").glob("*.nii.gz")):
        name = path.name.removesuffix(".nii.gz")
        meaning, inside = _meaning(name, known, bundles), np.flatnonzero(inside_mask(curves, path).mean(1) >= _INSIDE)
        ends = curves[inside][:, [0, -1]]
        start, stop = (inside_mask(ends, folder / "endings_segmentations" / f"{name}_{end}.nii.gz") for end in "be")
        masked |= meaning
        within[inside] |= meaning
        if name in known:
            joining[inside[(start & stop[:, ::-1]).any(axis=1)]] |= meaning
    allowed = np.where(joining.any(axis=1, keepdims=True), joining, within | ~masked)
    return Example("tractseg_subject", described(tracts), allowed, True)
