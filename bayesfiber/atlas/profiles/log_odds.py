"""Connectivity as log odds, and distances between streamlines and between bundles (Tunç 2013)."""

import numpy as np
from scipy.spatial.distance import cdist
from scipy.special import softmax


def signatures(log_odds: np.ndarray) -> np.ndarray:
    """The logistic function of (..., regions): probabilities (..., regions + 1), that of no region last."""
    return softmax(np.concatenate([log_odds, np.zeros((*log_odds.shape[:-1], 1))], axis=-1), axis=-1)


def shrunk_covariance(log_odds: np.ndarray, shrinkage: float = 0.1) -> np.ndarray:
    """The covariance of (streamlines, regions), with a share ``shrinkage`` of it replaced by a sphere."""
    covariance = np.atleast_2d(np.cov(log_odds, rowvar=False, dtype=float))
    sphere = max(covariance.diagonal().mean(), 1e-12) * np.eye(len(covariance))
    return (1 - shrinkage) * covariance + shrinkage * sphere


def mahalanobis_distances(first: np.ndarray, second: np.ndarray, covariance: np.ndarray) -> np.ndarray:
    """Between each row of log odds in ``first`` and each in ``second``.

    A prior over regions adds one vector to every streamline's log odds, so it leaves these unchanged.
    """
    whitening = np.linalg.inv(np.linalg.cholesky(covariance)).T
    return cdist(first @ whitening, second @ whitening)


def symmetric_kl(first: np.ndarray, second: np.ndarray) -> np.ndarray:
    """The mean of the two Kullback–Leibler divergences, over the last axis of positive probabilities."""
    return 0.5 * ((first - second) * (np.log(first) - np.log(second))).sum(axis=-1)
