"""Simulation-based calibration (Talts et al. 2018) of the atlas's samplers.

Parameters are drawn from the prior and streamlines from the model. The rank of each true quantity among the sampler's
draws is then uniform, if the sampler is right. The unassigned class has no proper density to draw from, so a broad
multinomial stands in for it.
"""

from collections.abc import Callable

import numpy as np
import pandas as pd
from numpy.random import Generator
from scipy import stats

from bayesfiber.atlas.sampler.families import Gaussians, Multinomials
from bayesfiber.atlas.sampler.gibbs import GibbsChain
from bayesfiber.atlas.sampler.mixture import Mixture, Weights
from bayesfiber.report.page import Page
from diagnostics.frame import ranks_page, run_script

ITEMS, TOTAL, DRAWS, THIN = 12, 6, 19, 6
Truth = tuple[Mixture, np.ndarray, dict[str, np.ndarray]]


def multinomial(rng: Generator, atlas: bool) -> Truth:
    """A data set, and the shares and components that made it."""
    alpha = np.array([[4, 1, 0.3, 1], [2, 3, 0.3, 0.5], [0.3, 1, 4, 1]]) if atlas else np.full((1, 4), 0.8)
    family = Multinomials(alpha, np.zeros((1, 1)), np.ones((1, 1)))
    grouped = Weights(np.array([2.0, 1.0, 1.0]), np.array([0, 0, 1, 2]), np.array([2.0, 1.0, 3.0, 1.0]))
    weights = grouped if atlas else Weights.flat(3, 2.0)
    share, first = rng.dirichlet(weights.bundle), rng.beta(2, 1)
    profile, form = np.array([rng.dirichlet(row) for row in np.broadcast_to(alpha, (3, 4))]), rng.normal(size=(3, 1))
    chances = [share[0] * first, share[0] * (1 - first), *share[1:]] if atlas else share
    labels = rng.choice(len(chances), ITEMS, p=chances)
    counts = rng.multinomial(TOTAL, np.vstack([profile, np.full(4, 0.25)])[labels])
    statistics = np.column_stack([np.ones(ITEMS), rng.normal(np.append(form, 0)[labels]), counts])
    background = np.full(ITEMS, TOTAL * np.log(0.25)) if atlas else None
    return Mixture(statistics, family, weights, background), share, {"profile": profile, "form": form}


def signatures(rng: Generator) -> Truth:
    """The same for the Gaussian mixture."""
    family, share = Gaussians(2, 3.0, 1.0, 6.0), rng.dirichlet(np.full(3, 2.0))
    covariance = stats.invwishart(6, 3 * np.eye(2)).rvs(3, rng)
    mean = np.array([rng.multivariate_normal(np.zeros(2), one) for one in covariance])
    points = np.array([rng.multivariate_normal(mean[at], covariance[at]) for at in rng.choice(3, ITEMS, p=share)])
    root = np.linalg.cholesky(np.linalg.inv(covariance))
    parameters = {"mean": mean, "precision": root[:, [0, 1], [0, 1]] ** 2, "coupling": root[:, 1:, 0]}
    return Mixture(Gaussians.statistics(points), family, Weights.flat(3, 2.0)), share, parameters


def ranks(simulate: Callable[[Generator], Truth], rng: Generator) -> dict[str, int]:
    """Of quantities that label switching leaves alone."""
    mixture, share, parameters = simulate(rng)

    def quantities(share: np.ndarray, parameters: dict[str, np.ndarray]) -> dict[str, float]:
        scores = mixture.statistics @ mixture.family.rows(parameters).T
        return {
            "largest weight": share.max(),
            "best fit": scores.max(axis=1).sum(),
            "first item's fit": scores[0].max(),
        }

    chain = GibbsChain(mixture, np.zeros((len(mixture.weights.part), mixture.statistics.shape[1])), rng)
    chain.advance(5 * THIN)
    draws = []
    for _ in range(DRAWS):
        chain.advance(THIN)
        draws.append(quantities(chain.weight, mixture.family.draw(mixture.tally(chain.labels)[:3], rng)))
    return {name: sum(draw[name] < value for draw in draws) for name, value in quantities(share, parameters).items()}


def calibration(small: bool) -> Page:
    """Ranks of the truth among each sampler's draws."""
    models: dict[str, Callable[[Generator], Truth]] = {
        "with an atlas": lambda rng: multinomial(rng, True),
        "multinomial": lambda rng: multinomial(rng, False),
        "signatures": signatures,
    }
    count, rng = 20 if small else 300, np.random.default_rng(0)
    found = {name: pd.DataFrame([ranks(simulate, rng) for _ in range(count)]) for name, simulate in models.items()}
    return ranks_page("Calibration of the atlas's samplers", found, DRAWS)


if __name__ == "__main__":
    run_script("calibrate_atlas", calibration)
