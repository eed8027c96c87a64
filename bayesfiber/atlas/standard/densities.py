"""Student-t densities of paths under thousands of components, by two matrix products."""

import math
from dataclasses import dataclass, field
from typing import NamedTuple

import numpy as np

from bayesfiber.atlas.standard.paths import REVERSAL, SIZE
from bayesfiber.core.kernel import kernel
from bayesfiber.core.parallel import blocks

# Heavy tails: a streamline that strays far in one way mostly strays in others too.
DEGREES = 8.0
POWER = (DEGREES + SIZE) / 2
SHORTLIST = 24
_CELL_MM, _OFFERED = 20.0, 900

_CONSTANT = math.lgamma(POWER) - math.lgamma(DEGREES / 2) - SIZE / 2 * math.log(DEGREES * math.pi) - math.log(2)
_FIRST, _SECOND = np.triu_indices(SIZE + 1)
_SIGNS = np.append(np.repeat(REVERSAL, 3), 1)
_EVEN = _SIGNS[_FIRST] == _SIGNS[_SECOND]


class Shortlist(NamedTuple):
    """Each path's likeliest components, best first; all three arrays are (paths, places).

    ``log_density`` leaves out the component's weight. ``reverse`` says that the path runs against the component.
    """

    component: np.ndarray
    log_density: np.ndarray
    reverse: np.ndarray

    def memberships(self, log_weights: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """The probability of each place, and each path's log density under the mixture."""
        scores = self.log_density + log_weights[self.component]
        best = scores.max(axis=1, keepdims=True)
        relative = np.exp(scores - best)
        total = relative.sum(axis=1, keepdims=True)
        return relative / total, (best + np.log(total))[:, 0]


@dataclass(frozen=True, eq=False)
class Densities:
    """Components by their ``means`` (components, ORDERS, 3) and the ``whiteners`` L⁻¹ of their scales LLᵀ.

    A streamline is stored in either direction with probability ½, and only the likelier direction is counted.
    """

    means: np.ndarray
    whiteners: np.ndarray

    @classmethod
    def of(cls, means: np.ndarray, scales: np.ndarray) -> "Densities":
        """From scale matrices (components, SIZE, SIZE)."""
        return cls(means, np.linalg.inv(np.linalg.cholesky(scales)))

    @property
    def log_peaks(self) -> np.ndarray:
        """Each component's log density at its mean."""
        return np.asarray(_CONSTANT + np.log(np.einsum("kii->ki", self.whiteners)).sum(axis=1))

    def scorer(self, log_weights: np.ndarray) -> "Scorer":
        """Ready to rank the components under these weights."""
        centres = self.whiteners @ self.means.reshape(-1, SIZE, 1)
        roots = np.concatenate([self.whiteners, -centres], axis=2)
        forms = roots.swapaxes(1, 2) @ roots / DEGREES
        forms[:, -1, -1] += 1
        # A weighted density is (factor × form) to the power of −POWER, so ranking needs no logarithm.
        factors = np.exp(-(log_weights + self.log_peaks) / POWER)
        rows = (forms[:, _FIRST, _SECOND] * np.where(_FIRST == _SECOND, 1, 2) * factors[:, None]).astype(np.float32)
        return Scorer(rows.compress(_EVEN, axis=1), rows.compress(~_EVEN, axis=1), log_weights)


@dataclass(frozen=True, eq=False)
class Scorer:
    """The terms of each component's quadratic form that reversal keeps (``even``) and that it negates (``odd``)."""

    even: np.ndarray
    odd: np.ndarray
    log_weights: np.ndarray

    def forms(self, paths: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """Both parts, each (paths, components). Their sum is the form of a path, their difference of its reverse."""
        flat = np.column_stack([paths.reshape(-1, SIZE), np.ones(len(paths))]).astype(np.float32)
        even, odd = (flat[:, _FIRST[kept]] * flat[:, _SECOND[kept]] for kept in (_EVEN, ~_EVEN))
        return even @ self.even.T, odd @ self.odd.T

    def shortlist(self, paths: np.ndarray, places: int = SHORTLIST) -> Shortlist:
        """The components of highest weighted density."""
        shape = len(paths), min(places, len(self.log_weights))
        component, forms, reverse = np.zeros(shape, np.int32), np.full(shape, np.inf, np.float32), np.zeros(shape, bool)
        for block in blocks(len(paths), 128):
            _keep_least(*self.forms(paths[block]), component[block], forms[block], reverse[block])
        scores = -POWER * np.log(np.maximum(forms, 1e-20), dtype=float)
        return Shortlist(component, scores - self.log_weights[component], reverse)


@dataclass(frozen=True, eq=False)
class NearScorer:
    """Offers a path only the components about the cell that holds its centroid, which is several times as fast.

    ``centroids`` (components, 3) are in mm, and ``variances`` are theirs along one axis.
    """

    scorer: Scorer
    centroids: np.ndarray
    variances: np.ndarray
    _near: dict[int, np.ndarray] = field(default_factory=dict)

    def shortlist(self, paths: np.ndarray) -> Shortlist:
        """As ``Scorer.shortlist``. A path's does not depend on the others."""
        cells = np.clip(np.floor(paths[:, 0] / _CELL_MM), -16, 15)
        keys, first, of = np.unique(cells @ [1024, 32, 1], return_index=True, return_inverse=True)
        parts = []
        for at, key in enumerate(keys.tolist()):
            if key not in self._near:
                squares = ((self.centroids - (cells[first[at]] + 0.5) * _CELL_MM) ** 2).sum(axis=1)
                self._near[key] = np.argsort(squares / (self.variances + _CELL_MM**2 / 2))[:_OFFERED].copy()
            near, all_of = self._near[key], self.scorer
            found = Scorer(all_of.even[near], all_of.odd[near], all_of.log_weights[near]).shortlist(paths[of == at])
            parts.append(found._replace(component=near[found.component]))
        back = np.argsort(np.argsort(of, kind="stable"))
        return Shortlist(*(np.concatenate(arrays)[back] for arrays in zip(*parts, strict=True)))


@kernel
def _keep_least(
    even: np.ndarray, odd: np.ndarray, component: np.ndarray, forms: np.ndarray, reverse: np.ndarray
) -> None:
    last, count = forms.shape[1] - 1, even.shape[1]
    for path in range(len(even)):
        own = even[path]
        for candidate in range(count):
            own[candidate] -= abs(odd[path, candidate])
        bound = forms[path, last]
        for candidate in range(count):
            value = own[candidate]
            if value < bound:
                place = last
                while place > 0 and forms[path, place - 1] > value:
                    forms[path, place], component[path, place] = forms[path, place - 1], component[path, place - 1]
                    place -= 1
                forms[path, place], component[path, place] = value, candidate
                bound = forms[path, last]
        for place in range(last + 1):
            reverse[path, place] = odd[path, component[path, place]] > 0
