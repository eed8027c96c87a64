"""Rank-normalised R-hat and bulk ESS (Vehtari et al. 2021), for all quantities at once.

They equal ArviZ's, which takes longer to import than most of our fits take to run.
"""

import numpy as np
from scipy.special import ndtri

_BLOCK_VALUES = 2**21


def r_hat_and_ess(draws: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """For each quantity of finite ``draws`` (chain, draw, quantity). One chain is compared between its halves."""
    if len(draws) == 1:
        draws = _halves(draws.transpose(2, 0, 1)).transpose(1, 2, 0)
    r_hat, ess = np.empty((2, draws.shape[2]))
    size = max(1, _BLOCK_VALUES // (draws.shape[0] * draws.shape[1]))
    with np.errstate(divide="ignore", invalid="ignore"):
        for block in (slice(start, start + size) for start in range(0, len(ess), size)):
            chains = _halves(draws[:, :, block].transpose(2, 0, 1))
            bulk = _normal_scores(chains)
            tails = _normal_scores(np.abs(chains - np.median(chains, axis=(1, 2), keepdims=True)))
            # Folding a two-valued quantity about its median can leave a constant; the bulk part still holds.
            r_hat[block], ess[block] = np.fmax(_r_hat(bulk), _r_hat(tails)), _effective_size(bulk)
    return np.nan_to_num(r_hat, nan=np.inf, posinf=np.inf), np.nan_to_num(ess, nan=0.0)


def _halves(chains: np.ndarray) -> np.ndarray:
    half = chains.shape[2] // 2
    return np.concatenate([chains[:, :, :half], chains[:, :, -half:]], axis=1)


def _normal_scores(chains: np.ndarray) -> np.ndarray:
    """Blom's scores of the ranks among all chains; ties share their mean rank."""
    values = chains.reshape(len(chains), -1)
    count, order = values.shape[1], values.argsort(axis=1)
    rises = np.diff(np.take_along_axis(values, order, 1), axis=1, prepend=-np.inf, append=np.inf) > 0
    first = np.maximum.accumulate(np.where(rises[:, :-1], np.arange(count), 0), axis=1)
    last = np.minimum.accumulate(np.where(rises[:, 1:], np.arange(count), count)[:, ::-1], axis=1)[:, ::-1]
    of_rank = ndtri((np.arange(2 * count - 1) / 2 + 5 / 8) / (count + 1 / 4))
    scores = np.empty(values.shape)
    np.put_along_axis(scores, order, of_rank[first + last], 1)
    return scores.reshape(chains.shape)


def _r_hat(chains: np.ndarray) -> np.ndarray:
    between, within = chains.mean(axis=2).var(axis=1, ddof=1), chains.var(axis=2, ddof=1).mean(axis=1)
    return np.sqrt(between / within + 1 - 1 / chains.shape[2])


def _effective_size(chains: np.ndarray) -> np.ndarray:
    """By Geyer's initial monotone sequence: sums of two neighbouring autocorrelations, while they are positive."""
    quantities, count, length = chains.shape
    means = chains.mean(axis=2, keepdims=True)
    power = (np.abs(np.fft.rfft(chains - means, 2 * length)) ** 2).mean(axis=1)
    covariance = np.fft.irfft(power)[:, :length] / length
    within = covariance[:, :1] * length / (length - 1)
    correlation = 1 - (within - covariance) / (covariance[:, :1] + means.var(axis=1, ddof=1))
    correlation[:, 0] = 1
    pairs = correlation[:, : 2 * max(1, (length - 1) // 2)].reshape(quantities, -1, 2)
    sums = pairs.sum(axis=2)
    kept = np.logical_and.accumulate(sums[:, :-1] > 0, axis=1)
    rows, ending = np.arange(quantities), kept.sum(axis=1)
    # The first lag past them is added too, which lowers the estimate's variance for antithetic chains.
    beyond = pairs[rows, ending, 0]
    beyond = np.where(sums[rows, ending] >= 0, beyond, beyond.clip(0))
    time = 2 * (np.minimum.accumulate(sums[:, :-1], axis=1) * kept).sum(axis=1) - 1 + beyond
    return count * length / np.maximum(time, 1 / np.log10(count * length))
