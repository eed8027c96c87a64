"""A template and a basis, which turn any fiber into shape, translation and rotation (Zhang et al. 2019)."""

from collections.abc import Sequence
from dataclasses import dataclass, replace
from pathlib import Path
from typing import Literal

import numpy as np
import pandas as pd
import xarray as xr
from scipy.spatial.transform import Rotation

from bayesfiber.core.errors import InputError
from bayesfiber.core.geometry import resample
from bayesfiber.core.parallel import blocks, map_threads
from bayesfiber.core.progress import stage
from bayesfiber.core.subsets import spread
from bayesfiber.core.tractogram import Tractogram
from bayesfiber.io.output.netcdf import Stored, read_stored, write_stored
from bayesfiber.shape.alignment import align, check_aligner, flip
from bayesfiber.shape.distinct import Distinct, find_distinct
from bayesfiber.shape.rotation import rotation_features
from bayesfiber.shape.template import learn_template
from bayesfiber.shape.warping import apply_warps

FORMAT_VERSION = 1
NODES, COARSE_NODES = 50, 16
MAX_COEFFICIENTS = 20
TEMPLATE_FIBERS, BASIS_FIBERS = 16, 2000


@dataclass(frozen=True, eq=False, repr=False)
class ShapeFeatures:
    """One row for each streamline of a tractogram, in its order.

    Attributes
    ----------
    shape : (streamlines, coefficients)
        FPCA coefficients of the aligned curve, in mm of root-mean-square displacement.
    translation : (streamlines, 3)
        The centroid, in RAS+ mm.
    rotation : (streamlines, 3)
        Axis times angle, in radians, of the rotation that turns the fiber onto the template.
    curves : (streamlines, nodes, 3)
        A coarse copy of each fiber, for pictures and for finding its neighbours.
    index, source_count, name
        As in the tractogram.
    """

    shape: np.ndarray
    translation: np.ndarray
    rotation: np.ndarray
    curves: np.ndarray
    distinct: Distinct
    index: np.ndarray
    source_count: int
    name: str
    space: "ShapeSpace"

    def __len__(self) -> int:
        return len(self.shape)

    def __repr__(self) -> str:
        return f"<ShapeFeatures of {self.name!r}: {len(self):,} streamlines, {len(self.distinct.first):,} distinct>"

    def matrix(self, components: Sequence[str]) -> np.ndarray:
        """The chosen components side by side, (streamlines, features)."""
        return np.hstack([getattr(self, component) for component in components])


@dataclass(frozen=True, eq=False, repr=False)
class ShapeSpace:
    """An elastic template with the principal modes of the fibers aligned to it.

    Attributes
    ----------
    template, mean : (nodes, 3)
        The Karcher mean, and the mean of the curves aligned to it, in mm.
    basis : (modes, nodes, 3)
        Each mode moves the curve by 1 mm, root mean square.
    coefficients : int
        How many modes a fiber's ``shape`` holds: the paper's T.
    errors : DataFrame
        For each T, on the training fibers: ``mpre_mm``, the mean point-wise error of the rebuilt curves, and
        ``cptv``, the share of their variation that is explained.

    Examples
    --------
    >>> tracts = bf.sample_bundles()
    >>> bf.ShapeSpace.learn(tracts).transform(tracts).shape
    """

    template: np.ndarray
    mean: np.ndarray
    basis: np.ndarray
    coefficients: int
    errors: pd.DataFrame
    aligner: str = "fast"

    @classmethod
    def learn(
        cls,
        tracts: Tractogram | Sequence[Tractogram],
        coefficients: int | Literal["auto"] = 3,
        *,
        aligner: str = "fast",
    ) -> "ShapeSpace":
        """Learn from one tractogram or several. Order, direction and repeats of the streamlines do not matter.

        Parameters
        ----------
        coefficients : int or "auto"
            "auto" takes the least T that explains 95% of the variation, or after which the error levels off.
        aligner : "fast" or "fdasrsf"
        """
        check_aligner(aligner)
        if coefficients != "auto" and coefficients not in range(1, MAX_COEFFICIENTS + 1):
            raise InputError(f"Cannot keep {coefficients!r} shape coefficients. Give 1 to {MAX_COEFFICIENTS}, or auto.")
        curves = _training_curves([tracts] if isinstance(tracts, Tractogram) else tracts)
        with stage("Learning the shape space"):
            template = learn_template(spread(curves, TEMPLATE_FIBERS), aligner)
            aligned = align(template, curves, aligner).aligned
            space = cls(template, aligned.mean(axis=0), _principal_modes(aligned), 1, pd.DataFrame(), aligner)
            errors = space._errors(curves)
        return replace(space, errors=errors, coefficients=_choose(errors) if coefficients == "auto" else coefficients)

    def transform(self, tracts: Tractogram, *, jobs: int | None = None) -> ShapeFeatures:
        """The features of every streamline, of the training subject or a new one."""
        distinct = find_distinct(tracts)

        def describe(part: slice) -> tuple[np.ndarray, ...]:
            fibers = tracts.select(distinct.first[part])
            fit = align(self.template, resample(fibers, len(self.template)), self.aligner)
            coarse = flip(resample(fibers, COARSE_NODES), fit.rigid.flipped).astype(np.float32)
            shape = self._project(fit.aligned)[:, : self.coefficients]
            return shape, fit.centroid, rotation_features(fit.rigid), coarse

        parts = map_threads(describe, blocks(len(distinct.first), 2000) or [slice(0)], jobs)
        shape, translation, rotation, curves = (
            np.concatenate(arrays)[distinct.fiber_of] for arrays in zip(*parts, strict=True)
        )
        return ShapeFeatures(
            shape, translation, rotation, curves, distinct, tracts.index, tracts.source_count, tracts.name, self
        )

    def rebuild(self, shape: np.ndarray, translation: np.ndarray, rotation: np.ndarray) -> np.ndarray:
        """Curves (fibers, nodes, 3) in RAS+ mm from their three components."""
        aligned = self.mean + np.tensordot(shape, self.basis[: shape.shape[1]], axes=1)
        return aligned @ Rotation.from_rotvec(rotation).as_matrix() + translation[:, None]

    def save(self, path: str | Path, *, force: bool = False) -> None:
        """Write one netCDF file."""
        write_stored(Stored("shape space", FORMAT_VERSION, {"space": self.to_dataset()}, {}), path, force)

    @classmethod
    def load(cls, path: str | Path) -> "ShapeSpace":
        """Open a file that ``save`` wrote."""
        return cls.from_dataset(read_stored(path, "shape space", FORMAT_VERSION).groups["space"])

    def same_as(self, other: "ShapeSpace") -> bool:
        """Whether features of the two spaces can be mixed."""
        return self.coefficients == other.coefficients and np.array_equal(self.basis, other.basis)

    def __repr__(self) -> str:
        mpre, cptv = self.errors.loc[self.coefficients]
        return f"<ShapeSpace: {self.coefficients} coefficients explain {cptv:.1%}, with a mean error of {mpre:.2f} mm>"

    def to_dataset(self) -> xr.Dataset:
        variables = {
            "template": (("node", "axis"), self.template),
            "mean": (("node", "axis"), self.mean),
            "basis": (("mode", "node", "axis"), self.basis),
            **{str(name): (("mode",), column.to_numpy()) for name, column in self.errors.items()},
        }
        return xr.Dataset(variables, attrs={"coefficients": self.coefficients, "aligner": self.aligner})

    @classmethod
    def from_dataset(cls, stored: xr.Dataset) -> "ShapeSpace":
        template, mean, basis = (stored[name].values for name in ("template", "mean", "basis"))
        errors = _error_table(np.column_stack([stored["mpre_mm"], stored["cptv"]]))
        return cls(template, mean, basis, int(stored.attrs["coefficients"]), errors, stored.attrs["aligner"])

    def _project(self, aligned: np.ndarray) -> np.ndarray:
        return np.tensordot(aligned - self.mean, self.basis, axes=([1, 2], [1, 2])) / len(self.mean)

    def _errors(self, curves: np.ndarray) -> pd.DataFrame:
        fit = align(self.template, curves, self.aligner)
        shape, rotation = self._project(fit.aligned), rotation_features(fit.rigid)
        observed = apply_warps(flip(curves, fit.rigid.flipped), fit.warps)
        variation = max(((observed - observed.mean(axis=0)) ** 2).sum(), 1e-12)
        rows = []
        for kept in range(1, len(self.basis) + 1):
            gap = np.linalg.norm(observed - self.rebuild(shape[:, :kept], fit.centroid, rotation), axis=2)
            rows.append((gap.mean(), 1 - (gap**2).sum() / variation))
        return _error_table(np.array(rows))


def _training_curves(sources: Sequence[Tractogram]) -> np.ndarray:
    filled = [tracts for tracts in sources if len(tracts)]
    if not filled:
        name = sources[0].name if len(sources) == 1 else "the input"
        raise InputError(f"{name} holds no streamlines. Check the tracking or selection that made it.")
    share = max(BASIS_FIBERS // len(filled), 1)
    samples = [resample(tracts.select(spread(find_distinct(tracts).first, share)), NODES) for tracts in filled]
    curves = np.concatenate(samples)
    return curves[np.argsort(curves.var(axis=1).sum(axis=1).round(6), kind="stable")]


def _principal_modes(aligned: np.ndarray) -> np.ndarray:
    """One joint FPCA over the three coordinates."""
    centred = (aligned - aligned.mean(axis=0)).reshape(len(aligned), -1)
    modes = np.linalg.eigh(centred.T @ centred)[1][:, ::-1][:, :MAX_COEFFICIENTS].T
    signs = np.sign(modes[np.arange(len(modes)), np.abs(modes).argmax(axis=1)])
    return (modes * signs[:, None]).reshape(-1, *aligned.shape[1:]) * np.sqrt(aligned.shape[1])


def _error_table(rows: np.ndarray) -> pd.DataFrame:
    return pd.DataFrame(rows, pd.RangeIndex(1, len(rows) + 1, name="coefficients"), ["mpre_mm", "cptv"])


def _choose(errors: pd.DataFrame) -> int:
    levelled = ~(errors["mpre_mm"].shift(-1) < 0.95 * errors["mpre_mm"])
    return int(((errors["cptv"] >= 0.95) | levelled).idxmax())
