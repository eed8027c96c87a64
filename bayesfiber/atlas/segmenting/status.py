"""Whether a bundle is there: its streamlines against those that a tractogram like this one should show."""

from typing import NamedTuple

import numpy as np
from scipy.special import expit, gammaln, logsumexp

# A bundle that is absent keeps about this share, as strays from its neighbours; and one in ten is absent.
_STRAYS, _ABSENT = 0.005, 0.1
# A bundle is found if it is there with this probability.
_SURE = 0.95
# The log of a rate over its median. Healthy tractograms differ by about a factor of e, but a tracker now and then
# loses most of a bundle, so one that is there has the tails of Student's t with 4 degrees of freedom.
_LOGS = np.linspace(-8, 8, 641)
_IF_PRESENT, _IF_ABSENT = (1 + _LOGS**2 / 4) ** -2.5, np.exp(-0.5 * _LOGS**2)


class Status(NamedTuple):
    """Each bundle's ``expected`` count, its probability of being ``present``, and the ``word`` for that."""

    expected: np.ndarray
    present: np.ndarray
    word: np.ndarray


def status_of(counts: np.ndarray, whole: np.ndarray, typical: np.ndarray) -> Status:
    """``counts`` include fragments, since how many streamlines stay ``whole`` depends far more on the tracker.

    ``typical`` (tractograms, bundles) are the counts of healthy brains.
    """
    shares = typical / typical.sum(axis=1, keepdims=True)
    each = np.maximum(counts.sum(), 1) * shares
    # The reference tractograms count by how well they predict all the bundles of this one.
    misses = np.log((counts + 1) / (each + 1)).var(axis=1) + 1e-6
    expected = np.exp(np.average(np.log(each), axis=0, weights=(misses.min() / misses) ** 3))
    gain = _log_probability(counts, expected, _IF_PRESENT) - _log_probability(counts, _STRAYS * expected, _IF_ABSENT)
    present = expit(gain + np.log((1 - _ABSENT) / _ABSENT))
    sure = (present >= _SURE) & (np.maximum(counts, whole) >= 3)
    word = np.select([sure & (whole >= 3), sure | (present >= 0.5) & (whole > 0)], ["found", "weak"], "missing")
    return Status(expected, present, word)


def _log_probability(counts: np.ndarray, median: np.ndarray, weights: np.ndarray) -> np.ndarray:
    logs = np.log(median)[:, None] + _LOGS
    poisson = counts[:, None] * logs - np.exp(logs) - gammaln(counts + 1)[:, None]
    return np.asarray(logsumexp(poisson, axis=1, b=weights / weights.sum()))
