"""Whether a bundle is there: its streamlines against those that a tractogram like this one should show."""

from typing import NamedTuple

import numpy as np
from scipy.special import expit, gammaln, logsumexp

# Counts differ between healthy tractograms by about a factor of e; one that is absent keeps about this share, as
# strays from its neighbours; and one in ten is absent.
_SPREAD, _STRAYS, _ABSENT = 1.0, 0.01, 0.1
# A bundle is found if it is there with this probability.
_SURE = 0.95
_NODES, _NODE_WEIGHTS = np.linspace(-8, 8, 641), np.exp(-0.5 * np.linspace(-8, 8, 641) ** 2)


class Status(NamedTuple):
    """Each bundle's ``expected`` count, its probability of being ``present``, and the ``word`` for that."""

    expected: np.ndarray
    present: np.ndarray
    word: np.ndarray


def status_of(counts: np.ndarray, typical: np.ndarray) -> Status:
    """Counts are Poisson with a log-normal rate. ``typical`` (tractograms, bundles) are those of healthy brains."""
    shares = typical / typical.sum(axis=1, keepdims=True)
    each = np.maximum(counts.sum(), 1) * shares
    # The reference tractograms count by how well they predict all the bundles of this one.
    misses = np.log((counts + 1) / (each + 1)).var(axis=1) + 1e-6
    expected = np.exp(np.average(np.log(each), axis=0, weights=(misses.min() / misses) ** 3))
    gain = _log_probability(counts, expected) - _log_probability(counts, _STRAYS * expected)
    present = expit(gain + np.log((1 - _ABSENT) / _ABSENT))
    word = np.select([(counts == 0) | (present < 0.5), (present < _SURE) | (counts < 3)], ["missing", "weak"], "found")
    return Status(expected, present, word)


def _log_probability(counts: np.ndarray, median: np.ndarray) -> np.ndarray:
    logs = np.log(median)[:, None] + _SPREAD * _NODES
    poisson = counts[:, None] * logs - np.exp(logs) - gammaln(counts + 1)[:, None]
    return np.asarray(logsumexp(poisson, axis=1, b=_NODE_WEIGHTS))
