"""Simulation-based calibration (Talts et al. 2018) of the atlas's samplers.

Parameters are drawn from the prior and streamlines from the model. The rank of each true quantity among the sampler's
draws is then uniform, if the sampler is right. The unassigned class has no proper density to draw from, so a broad
multinomial stands in for it.
"""

import argparse
from collections.abc import Callable
from pathlib import Path

import numpy as np
import pandas as pd
from numpy.random import Generator
from scipy import stats

from bayesfiber.plots.style import GRAY, colour_of, new_figure
from bayesfiber.report.html import write_page
from bayesfiber.report.page import Listing, Page, Picture, Section
from bayesfiber.samplers.bundles.families import Gaussians, Multinomials
from bayesfiber.samplers.bundles.gibbs import GibbsChain
from bayesfiber.samplers.bundles.mixture import Mixture, Weights

ITEMS, TOTAL, DRAWS, THIN, BINS = 12, 6, 19, 6, 5
Truth = tuple[Mixture, np.ndarray, dict[str, np.ndarray]]


def multinomial(rng: Generator, atlas: bool) -> Truth:
    """A data set, and the shares and components that made it."""
    alpha = np.array([[4, 1, 0.3, 1], [2, 3, 0.3, 0.5], [0.3, 1, 4, 1]]) if atlas else np.full((1, 4), 0.8)
    family = Multinomials(alpha, np.zeros((1, 1)), np.ones((1, 1)))
    grouped = Weights(np.array([2.0, 1.0, 1.0]), np.array([0, 0, 1, 2]), np.array([2.0, 1.0, 3.0, 1.0]))
    weights = grouped if atlas else Weights.flat(3, 2.0)
    share, first = rng.dirichlet(weights.share), rng.beta(2, 1)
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
        return {"largest share": share.max(), "best fit": scores.max(axis=1).sum(), "first item's fit": scores[0].max()}

    chain = GibbsChain(mixture, np.zeros((len(mixture.weights.part), mixture.statistics.shape[1])), rng)
    chain.advance(5 * THIN)
    draws = []
    for _ in range(DRAWS):
        chain.advance(THIN)
        draws.append(quantities(chain.share, mixture.family.draw(mixture.tally(chain.labels)[:3], rng)))
    return {name: sum(draw[name] < value for draw in draws) for name, value in quantities(share, parameters).items()}


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--out", type=Path, default=Path("out/calibrate_atlas"))
    parser.add_argument("--small", action="store_true", help="20 simulations a model, not 300")
    arguments = parser.parse_args()
    count, rng = 20 if arguments.small else 300, np.random.default_rng(0)
    models: dict[str, Callable[[Generator], Truth]] = {
        "with an atlas": lambda rng: multinomial(rng, True),
        "multinomial": lambda rng: multinomial(rng, False),
        "signatures": signatures,
    }
    figure, axes = new_figure(len(models), 3, height=2)
    rows = []
    for model, simulate in models.items():
        for name, values in pd.DataFrame([ranks(simulate, rng) for _ in range(count)]).items():
            heights, panel = np.bincount(values * BINS // (DRAWS + 1), minlength=BINS), axes[len(rows)]
            panel.axhspan(*stats.binom.interval(0.95, count, 1 / BINS), color=GRAY, alpha=0.5)
            panel.stairs(heights, color=colour_of(0), linewidth=2)
            panel.set(title=f"{model}: {name}", xticks=[])
            rows.append({"model": model, "quantity": name, "p": stats.chisquare(heights).pvalue})
    table = pd.DataFrame(rows)
    flat = table["p"].min() > 0.01 / len(table)
    answer = f"Ranks are {'' if flat else 'not '}uniform: the least of {len(table)} p values is {table['p'].min():.3f}."
    blocks = [
        Picture(figure, f"Ranks of the truth in {count} simulations. A right sampler stays mostly within the band."),
        Listing(table, "χ² tests of uniformity."),
    ]
    write_page(
        Page("Calibration of the atlas's samplers", answer, [Section("Ranks", blocks)]),
        arguments.out / "report.html",
        True,
    )
    print(answer)
    raise SystemExit(0 if flat else 1)


if __name__ == "__main__":
    main()
