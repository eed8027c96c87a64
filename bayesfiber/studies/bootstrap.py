"""One term of a linear model at many places at once, with robust errors and a wild bootstrap.

The statistic is Welch's t, generalised: the sandwich estimate of its variance sums over whole families, each enlarged
for its leverage. A resample flips the sign of each family's residuals from the model without the term. So a family
keeps its own variance, gaps, scans and slopes. Refitting a resample takes only sums of signed terms that are fixed
beforehand (Roodman et al. 2019), and one matrix product serves all places.
"""

from collections.abc import Iterator
from dataclasses import dataclass
from functools import cached_property
from typing import NamedTuple

import numpy as np
from scipy.special import ndtri, stdtr, stdtrit

from bayesfiber.core.parallel import blocks

# A small group can agree by chance, above all where values are skewed or often 0. Sign flips cannot imitate that, so
# the variance counts as at least this share of the one that pools all residuals.
LEAST_SHARE_OF_POOLED = 0.5
# Below this, the tails of one place's t would swamp the maximum over all places.
_ENOUGH_FREEDOM = 4
# Past this, a sample's skew is mostly that of one outlier.
_MOST_SKEW = 1.0
_REDUNDANT = 1e-10
_VALUES_AT_ONCE = 2**21
_BATCH = 250


class Estimates(NamedTuple):
    """For each place; NaN where it cannot be tested. With several tested columns ``statistic`` is the root of F.

    ``unskewed`` is the statistic to set against the resamples, which are symmetric even where the values are not.
    """

    effect: np.ndarray
    standard_error: np.ndarray
    statistic: np.ndarray
    freedom: np.ndarray
    unskewed: np.ndarray

    def intervals(self, alpha: float) -> dict[str, np.ndarray]:
        """The columns ``effect``, ``low``, ``high`` and ``t``, with pointwise intervals."""
        margin = stdtrit(self.freedom, 1 - alpha / 2) * self.standard_error
        return {"effect": self.effect, "low": self.effect - margin, "high": self.effect + margin, "t": self.statistic}


class Terms(NamedTuple):
    """A resample's sums are ``signed`` (places, 2 × columns, families) times its signs; the rest does not change."""

    signed: np.ndarray
    curvature: np.ndarray
    squares: np.ndarray
    pooled: np.ndarray

    def statistics(self, signs: np.ndarray, tested: int) -> np.ndarray:
        """(places, resamples), for ``signs`` (families, resamples)."""
        places, doubled, families = self.signed.shape
        sums = (self.signed.reshape(-1, families) @ signs).reshape(places, doubled, -1)
        fitted, crossed = sums[:, : doubled // 2], sums[:, doubled // 2 :]
        robust = self.squares[:, None] + np.einsum("pcr,pcr->pr", self.curvature @ fitted - crossed, fitted)
        unexplained = np.maximum(1 - np.einsum("pcr,pcr->pr", fitted, fitted), 4 * np.finfo(sums.dtype).eps)
        size = fitted[:, -1] if tested == 1 else np.linalg.norm(fitted[:, -tested:], axis=1)
        return size / np.sqrt(np.maximum(robust, self.pooled[:, None] * unexplained))


@dataclass(frozen=True, eq=False)
class Regression:
    """The rows of a linear model. Rows of one block are adjacent, and so are those of one family.

    Attributes
    ----------
    nuisance, tested : (rows, columns)
    block_starts, family_starts : int arrays
        Each block has its own intercept; there is one block, or each lies within a family. Families are independent.
    """

    nuisance: np.ndarray
    tested: np.ndarray
    block_starts: np.ndarray
    family_starts: np.ndarray

    def fit(self, values: np.ndarray) -> tuple[Estimates, Terms]:
        """Fit each column of ``values`` (rows, places) on the rows where it is not NaN."""
        size = max(1, _VALUES_AT_ONCE // (len(values) * (self._columns.shape[1] + 1) * self.tested.shape[1]))
        estimates, terms = zip(*(self._fit(values[:, part].T) for part in blocks(values.shape[1], size)), strict=True)
        return (
            Estimates(*map(np.concatenate, zip(*estimates, strict=True))),
            Terms(*map(np.concatenate, zip(*terms, strict=True))),
        )

    def resampled(self, terms: Terms, count: int, seed: int) -> Iterator[np.ndarray]:
        """Batches of statistics (resamples, places). The very first row is the data's own, and ``count`` follow it.

        One seed gives the same signs on every call, so places may be taken a few at a time.
        """
        for number, batch in enumerate(blocks(count + 1, _BATCH)):
            families, size = len(self.family_starts), batch.stop - batch.start
            random = np.frombuffer(np.random.default_rng([seed, number]).bytes(families * (size + 7) // 8), np.uint8)
            flipped = np.unpackbits(random, count=families * size).reshape(families, size).view(np.int8)
            signs = (1 - 2 * flipped).astype(np.float32)
            signs[:, : number == 0] = 1
            yield terms.statistics(signs, self.tested.shape[1]).T

    @cached_property
    def freedom(self) -> float:
        """The degrees of freedom of a place without gaps; 0 if the term cannot be estimated."""
        return float(self._leverages(self._bases(np.ones((1, len(self.tested)), bool))[0])[2][0])

    @cached_property
    def _columns(self) -> np.ndarray:
        """Orthonormal nuisance columns, so that gaps leave a well-conditioned problem, and then the tested ones."""
        columns = np.hstack([self.nuisance, self.tested])
        sizes = np.linalg.norm(columns - columns.mean(axis=0), axis=0)
        centred = self._centred(columns[None] / np.where(sizes > 0, sizes, 1), np.ones((1, len(columns)), bool))[0]
        vectors, strengths, _ = np.linalg.svd(centred[:, : self.nuisance.shape[1]], full_matrices=False)
        return np.hstack([vectors[:, strengths**2 > _REDUNDANT], centred[:, self.nuisance.shape[1] :]])

    def _centred(self, table: np.ndarray, present: np.ndarray) -> np.ndarray:
        """``table`` (n, rows, columns) less each block's mean over the rows ``present`` (n, rows); 0 in the others."""
        table = np.where(present[..., None], table, 0)
        counts = np.add.reduceat(present, self.block_starts, axis=1, dtype=float)
        means = np.add.reduceat(table, self.block_starts, axis=1) / np.maximum(counts, 1)[..., None]
        return (table - np.repeat(means, np.diff(self.block_starts, append=table.shape[1]), 1)) * present[..., None]

    def _bases(self, patterns: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """Orthonormal columns (patterns, rows, columns), 0 where redundant; and the last one's length before that."""
        columns, tested = self._centred(self._columns[None], patterns), self.tested.shape[1]
        others = _orthonormal(columns[..., :-tested])
        own = columns[..., -tested:] - others @ (others.mT @ columns[..., -tested:])
        basis = _orthonormal(own)
        basis *= np.all(basis.any(axis=1, keepdims=True), axis=2, keepdims=True)
        if len(self.block_starts) == 1:  # A resample moves a mean over families, and so must fit it anew.
            others = np.concatenate([_orthonormal(1.0 * patterns[..., None]), others], axis=2)
        return np.concatenate([others, basis], axis=2), np.linalg.norm(own[..., -1], axis=1)

    def _leverages(self, bases: np.ndarray) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
        """Each family's cross-products of tested and all columns, the factor that unbiases its square, and freedom.

        The freedom is Satterthwaite's under equal variances.
        """
        tested = self.tested.shape[1]
        overlap = self._by_family(bases[:, :, -tested:, None] * bases[:, :, None, :])
        share = np.einsum("pfjj->pf", overlap[..., -tested:])
        left = share - (overlap**2).sum(axis=(2, 3))
        counts = share > _REDUNDANT / len(self.family_starts)
        # A family that alone decides the term leaves no residual to judge it by.
        usable = counts.any(axis=1) & ~(counts & (left < 1e-6 * share)).any(axis=1)
        factor = np.divide(share, left, out=np.zeros(share.shape), where=counts & usable[:, None])
        return overlap, factor, usable * tested**2 / np.maximum((np.minimum(factor, 2) * share**2).sum(axis=1), 1e-300)

    def _by_family(self, table: np.ndarray) -> np.ndarray:
        return table if len(self.family_starts) == table.shape[1] else np.add.reduceat(table, self.family_starts, 1)

    def _fit(self, values: np.ndarray) -> tuple[Estimates, Terms]:
        present, tested = np.isfinite(values), self.tested.shape[1]
        known: dict[bytes, int] = {}
        pattern = np.array([known.setdefault(rows.tobytes(), len(known)) for rows in present])
        patterns = present[np.unique(pattern, return_index=True)[1]]
        bases, lengths = self._bases(patterns)
        overlap, factor, freedom = self._leverages(bases)
        levels = np.logical_or.reduceat(patterns, self.block_starts, axis=1).sum(axis=1) * (len(self.block_starts) > 1)
        left = patterns.sum(axis=1) - levels - bases.any(axis=1).sum(axis=1)
        weighted = overlap * factor[..., None, None]
        flat = len(patterns), -1, bases.shape[2]
        curvature = (weighted.reshape(flat).mT @ overlap.reshape(flat))[pattern]

        basis, centred = bases[pattern], self._centred(values[..., None], present)
        residuals = centred - basis[..., :-tested] @ (basis[..., :-tested].mT @ centred)
        size = np.linalg.norm(residuals[..., 0], axis=1)
        testable = size > 1e-10 * np.abs(values).max(axis=1, where=present, initial=0)
        testable &= ((freedom > 0) & (freedom >= min(self.freedom / 2, _ENOUGH_FREEDOM)) & (left > 0))[pattern]
        scores = self._by_family(basis * residuals * (testable / np.where(testable, size, 1))[:, None, None])
        own = scores[..., -tested:]
        terms = Terms(
            np.concatenate([scores, 2 * np.einsum("pfj,pfjc->pfc", own, weighted[pattern])], axis=2).mT,
            curvature,
            np.einsum("pf,pfj->p", factor[pattern], own**2),
            LEAST_SHARE_OF_POOLED * tested / np.maximum(left, 1)[pattern],
        )
        statistic = np.where(testable, terms.statistics(np.ones((scores.shape[1], 1)), tested)[:, 0], np.nan)
        unit = np.linalg.norm(self.tested[:, 0] - self.tested[:, 0].mean()) * lengths[pattern]
        with np.errstate(invalid="ignore", divide="ignore"):
            total = scores.sum(axis=1)
            robust = np.einsum("pf,pf->p", factor[pattern], (own[..., 0] - _pull(overlap[pattern], total)) ** 2)
            variance = np.maximum(robust, terms.pooled * (1 - (total**2).sum(axis=1)))
            scale = np.where(testable & (tested == 1), size / unit, np.nan)
            errors = (residuals[..., 0] - basis[..., -1] * (total[:, -1] * size)[:, None]) / size[:, None]
            squares = errors * errors
            skew = np.einsum("pr,pr->p", squares, errors) * present.sum(axis=1) ** 0.5 / squares.sum(axis=1) ** 1.5
        lopsided = (bases[..., -1] ** 3).sum(axis=1)[pattern] * (tested == 1)
        unskewed = _without_skew(statistic, np.clip(np.nan_to_num(skew), -_MOST_SKEW, _MOST_SKEW) * lopsided)
        freedom = np.where(testable, freedom[pattern], np.nan)
        estimates = Estimates(total[:, -1] * scale, np.sqrt(variance) * scale, statistic, freedom, unskewed)
        return estimates, Terms(*(np.ascontiguousarray(one, np.float32) for one in terms))


def family_wise_p(observed: np.ndarray, maxima: np.ndarray) -> np.ndarray:
    """(1 + exceedances) / (1 + resamples) for each size ``observed``, against the largest of each resample."""
    # A resample that repeats the data must count, whatever the rounding.
    exceedances = len(maxima) - np.searchsorted(np.sort(maxima), observed * (1 - 1e-4))
    return np.where(np.isnan(observed), np.nan, (1 + exceedances) / (1 + len(maxima)))


def normal_scores(t: np.ndarray, freedom: np.ndarray | float) -> np.ndarray:
    """The z with the same tail as Student's t."""
    return -np.sign(t) * ndtri(np.maximum(stdtr(freedom, -np.abs(t)), 1e-300))


def _without_skew(t: np.ndarray, skew: np.ndarray) -> np.ndarray:
    """Hall's (1992) transformation, for an estimate of this ``skew``. Equal groups leave none.

    The skew is itself estimated, and a maximum over places would pick out its errors. So it enlarges a t only by half.
    """
    skew = np.where(skew * t > 0, skew / 2, skew)
    return t + skew * t**2 / 3 + skew**2 * t**3 / 27 + skew / 6


def _pull(overlap: np.ndarray, total: np.ndarray) -> np.ndarray:
    """The part of each family's score that the fitted model explains."""
    return (overlap[:, :, 0] @ total[..., None])[..., 0]


def _orthonormal(columns: np.ndarray) -> np.ndarray:
    """The nearest orthonormal columns for one column, and a basis for several; those beyond the rank are 0."""
    strengths, vectors = np.linalg.eigh(columns.mT @ columns)
    return columns @ (vectors * np.where(strengths > _REDUNDANT, np.maximum(strengths, _REDUNDANT) ** -0.5, 0)[:, None])
