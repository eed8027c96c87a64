"""What the reports of the curve models share."""

from collections.abc import Mapping
from typing import Any

import numpy as np

from bayesfiber.core.geometry import resample
from bayesfiber.core.subsets import spread
from bayesfiber.curves.fitting.fiber_fit import FiberFit
from bayesfiber.curves.fitting.fit import CurveFit
from bayesfiber.curves.fitting.nested_fit import NestedFit
from bayesfiber.curves.fitting.prediction import GaussianMixture
from bayesfiber.plots.curves import plot_predictive, plot_shape_errors
from bayesfiber.plots.fibers import plot_fibers
from bayesfiber.report.checks import DIAGNOSTICS_CITATION
from bayesfiber.report.page import Block, Picture

ZHANG = (
    "Zhang Z, Descoteaux M, Dunson DB (2019). Nonparametric Bayes models of fiber curves connecting brain regions. "
    "Journal of the American Statistical Association 114, 1505–1517."
)
CANALE = (
    "Canale A, Dunson DB (2011). Bayesian kernel mixtures for counts. "
    "Journal of the American Statistical Association 106, 1528–1539."
)
WADE = (
    "Wade S, Ghahramani Z (2018). Bayesian cluster analysis: point estimation and credible balls. "
    "Bayesian Analysis 13, 559–626."
)
CITATIONS = (ZHANG, WADE, DIAGNOSTICS_CITATION)


def predictive_checks(fit: FiberFit | NestedFit, predictive: GaussianMixture) -> list[Block]:
    """New fibers beside real ones, each feature's distribution, and what the shape coefficients lose."""
    real = spread(fit.groups["fibers"]["curves"].values, 200)
    both = np.concatenate([real, resample(fit.draw_fibers(len(real)), real.shape[1])])
    rng, scaling = np.random.default_rng(0), fit.scaling
    replicates = [predictive.draw(min(len(fit.points), 2000), rng) for _ in range(8)]
    observed, *drawn = (points * scaling.scale + scaling.centre for points in (fit.points, *replicates))
    names = [f"{name.replace('_', ' ')} ({'rad' if name.startswith('rot') else 'mm'})" for name in scaling.names]
    return [
        Picture(
            plot_fibers(both, np.repeat([0, 1], len(real)), ["real", "drawn from the posterior"]),
            "Posterior predictive check. Drawn fibers are smoother than real ones, and the prior spreads them more.",
        ),
        Picture(
            plot_predictive(observed, drawn, names), "The features (gray), and eight sets drawn from the fit (blue)."
        ),
        Picture(
            plot_shape_errors(fit.space.errors, fit.space.coefficients),
            "How well fibers are rebuilt from their three components (MPRE and CPTV); the dashed line is the choice "
            "made.",
        ),
    ]


def features_sentence(fit: CurveFit, units: str) -> str:
    """How fibers became features, and the Gaussians' prior, for a methods paragraph."""
    space, prior = fit.space, fit.settings["prior"]
    mpre, cptv = space.errors.loc[space.coefficients]
    return (
        "Exact repeats were fitted once. Each streamline was aligned elastically to a Karcher-mean template and "
        f"split into translation, rotation and {space.coefficients} shape coefficients (Zhang et al. 2019), which "
        f"rebuilt the curves to {mpre:.1f} mm on average and explained {cptv:.1%} of their variation. The kernel was "
        f"a product of Gaussians over {', '.join(fit.settings['components'])}, scaled {units} and given "
        f"a normal-inverse-Wishart prior (κ₀ = {prior['mean_weight']:g}, Λ₀ = {prior['scatter']:g}·I, ν₀ = "
        f"{max(fit.scaling.sizes) + prior['extra_dof']:g})."
    )


def gamma_words(prior: dict[str, float]) -> str:
    """Such as "Gamma(3, 3)"."""
    return f"Gamma({prior['shape']:g}, {prior['rate']:g})"


def weights_words(settings: Mapping[str, Any]) -> str:
    """The prior of a mixture's weights."""
    return "stick-breaking weights" if settings.get("weights") == "sticks" else "symmetric Dirichlet weights"
