"""The same bundles in the nine real scans of ``dcmqa_bids``, each left in its scan's own space."""

from pathlib import Path

import numpy as np
from scipy.spatial import KDTree
from scipy.spatial.transform import Rotation

import bayesfiber as bf
from bayesfiber.core.geometry import lengths_mm, resample
from bayesfiber.core.subsets import spread
from bayesfiber.curves.dictionary import both_ways
from benchmarks.curve_cases import labelled_atlas
from benchmarks.datasets import dataset

BUNDLES = (
    *("Commissure_CorpusCallosum_ForcepsMinor", "Commissure_CorpusCallosum_ForcepsMajor"),
    *("Commissure_CorpusCallosum_Body", "Association_InferiorLongitudinalFasciculus"),
    *("Association_InferiorFrontoOccipitalFasciculus", "Association_ArcuateFasciculus"),
    *("Association_FrontalAslantTract", "ProjectionBasalGanglia_ThalamicRadiation"),
)
NODES, WITHIN_MM, LEAST_FIBERS = 8, 12.0, 15


def tracked_bundles(folder: Path) -> dict[str, dict[str, bf.Tractogram]]:
    """By bundle, and then by scan: those that eight scans or more hold. Tracking is kept in ``folder``."""
    atlas, labels = labelled_atlas()
    template, found = both_ways(resample(atlas, NODES)), {}
    for scan in sorted(dataset("dcmqa_bids").glob("sub-*/dwi/*_dwi.nii.gz")):
        name = scan.name.removesuffix("_dwi.nii.gz")
        if not (folder / name).is_dir():
            bf.run_track(scan, folder / name, denoise=False, gradients="fix", count=30_000)
        tracts = bf.load_tractogram(next((folder / name).glob("*.t[cr][kx]")))
        tracts = tracts.select(lengths_mm(tracts) > 50)
        gaps, nearest = _nearest_after_registration(resample(tracts, NODES), template)
        named = np.where(gaps < WITHIN_MM, np.tile(labels, 2)[nearest], "")
        for bundle in labels[labels.str.startswith(BUNDLES)].unique():
            if (named == bundle).sum() >= LEAST_FIBERS:
                found.setdefault(bundle.partition("_")[2], {})[name] = tracts.select(named == bundle)
    return {bundle: scans for bundle, scans in found.items() if len(scans) >= 8}


def _nearest_after_registration(curves: np.ndarray, template: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """By an affine fit of the nearer half of the curves to their nearest, from the best of some turned starts."""
    tree, sample, fits = KDTree(template.reshape(len(template), -1)), spread(curves, 500), []
    points = np.concatenate([sample - sample.mean(axis=(0, 1)), np.ones((*sample.shape[:2], 1))], axis=2)
    for turn in ((0, 0, 0), (25, 0, 0), (-25, 0, 0), (0, 0, 40), (0, 0, -40), (0, 35, 0), (0, -35, 0)):
        motion = np.vstack([1.08 * Rotation.from_rotvec(turn, degrees=True).as_matrix(), [0, -18, 18]])
        for step in range(25):
            gaps, nearest = tree.query((points @ motion).reshape(len(sample), -1), eps=1)
            kept = gaps <= np.median(gaps)
            if step < 24:
                motion = np.linalg.lstsq(points[kept].reshape(-1, 4), template[nearest[kept]].reshape(-1, 3))[0]
        # A fit that shrinks the brain lies near to everything.
        fits.append((np.median(gaps) / abs(np.linalg.det(motion[:3])) ** (1 / 3), motion))
    motion = min(fits, key=lambda fit: fit[0])[1]
    gaps, nearest = tree.query(((curves - sample.mean(axis=(0, 1))) @ motion[:3] + motion[3]).reshape(len(curves), -1))
    return gaps / np.sqrt(NODES), nearest
