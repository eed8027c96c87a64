"""Learn from several subjects how far each bundle varies between people.

Under β ~ Dirichlet(c β̂), a subject's profile lies at a mean squared distance of (1 − Σβ̂²)/(c + 1) from the atlas's.
The spread of the subjects' mean profiles, less what sampling streamlines explains, therefore measures c. The
bundles' log c are Normal(m, s²), which lets those with little data borrow from the rest. With one number for each
bundle and two above them, the posterior is summed on a grid.
"""

import numpy as np
from scipy.special import logsumexp, softmax
from scipy.stats import gamma, norm

from bayesfiber.atlas.building.training import Examples
from bayesfiber.atlas.segmenting.segmentation import INTERVAL

_LOG_STRENGTHS = np.linspace(np.log(30), np.log(1e6), 160)
_SPREADS = np.linspace(0.1, 2.5, 13)


def learn_strengths(examples: Examples, subject: np.ndarray, bundles: int) -> np.ndarray:
    """Each bundle's c, (3, bundles): the posterior median and the ends of its 95% interval."""
    likelihood = softmax(
        [
            _log_likelihood(examples.shares[mine], subject[mine])
            for mine in examples.bundle == np.arange(bundles)[:, None]
        ],
        axis=1,
    )
    # Axes: m, s, log c.
    conditional = softmax(norm.logpdf(_LOG_STRENGTHS, _LOG_STRENGTHS[:, None, None], _SPREADS[:, None]), axis=2)
    evidence = np.maximum(conditional @ likelihood.T, 1e-300)
    prior = norm.logpdf(_LOG_STRENGTHS, np.log(5000), 3)[:, None] + norm.logpdf(_SPREADS)
    joint = prior + np.log(evidence).sum(axis=2)
    above = np.exp(joint - logsumexp(joint))
    posterior = likelihood * np.tensordot(above[:, :, None] / evidence, conditional, ((0, 1), (0, 1)))
    cumulative = np.cumsum(posterior, axis=1) - posterior / 2
    return np.exp([np.interp([0.5, *INTERVAL], row, _LOG_STRENGTHS) for row in cumulative]).T


def _log_likelihood(shares: np.ndarray, subject: np.ndarray) -> np.ndarray:
    """Of each strength on the grid, from a one-way analysis of variance; flat if there is nothing to compare."""
    _, subject, sizes = np.unique(subject, return_inverse=True, return_counts=True)
    if len(sizes) < 2 or len(shares) <= len(sizes):
        return np.zeros(len(_LOG_STRENGTHS))
    shares = shares.astype(float)
    means, overall = (subject == np.arange(len(sizes))[:, None]) @ shares / sizes[:, None], shares.mean(axis=0)
    between = sizes @ ((means - overall) ** 2).sum(axis=1) / (len(sizes) - 1)
    within = ((shares - means[subject]) ** 2).sum() / (len(shares) - len(sizes))
    size = (len(shares) - sizes @ sizes / len(shares)) / (len(sizes) - 1)
    expected = within + size * (1 - overall @ overall) / (np.exp(_LOG_STRENGTHS) + 1)
    # Satterthwaite: the number of directions that a Dirichlet about this mean really varies in.
    dirichlet = np.diag(overall) - np.outer(overall, overall)
    freedom = (len(sizes) - 1) * np.trace(dirichlet) ** 2 / max((dirichlet**2).sum(), 1e-300)
    return gamma.logpdf(max(between, 1e-12), max(freedom, 1) / 2, scale=2 * (expected + 1e-12) / max(freedom, 1))
