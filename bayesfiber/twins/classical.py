"""What a classical twin study reports: maximum likelihood, the test of A = 0, and the twin correlations."""

import numpy as np
import pandas as pd
import xarray as xr
from scipy import stats

from bayesfiber.posterior.diagnosis import Finding
from bayesfiber.twins.data import Scales, squares_of
from bayesfiber.twins.likelihood import maximise
from bayesfiber.twins.traits import Twins

HEAVY_TAILS = 5.0  # Excess kurtosis.


def classical_estimates(twins: Twins, scales: Scales) -> xr.Dataset:
    """A row for each trait. ``p`` refers the likelihood ratio to a 50:50 mixture of χ²₀ and χ²₁."""
    table = pd.DataFrame([_one_trait(twins, scales, trait) for trait in range(len(twins.traits))])
    table["h2_ml"] = table["a_ml"] / table[["a_ml", "c_ml", "e_ml"]].sum(axis=1)
    table["p"] = np.where(table["ratio"] > 0, stats.chi2.sf(table["ratio"], 1) / 2, 1.0)
    table["p_adjusted"] = np.minimum(table["p"] * len(table), 1)
    table["p_fdr"] = stats.false_discovery_control(table["p"])
    return xr.Dataset({name: ("trait", table[name].to_numpy(float)) for name in table}, {"trait": list(twins.traits)})


def shape_findings(classical: xr.Dataset) -> list[Finding]:
    """A warning for traits so far from normal that their intervals are too narrow."""
    heavy = classical["trait"].values[classical["kurtosis"].values > HEAVY_TAILS]
    if len(heavy) == 0:
        return []
    reason = (
        f"{len(heavy):,} of {classical.sizes['trait']:,} traits, such as {heavy[0]}, are far from normal (excess "
        f"kurtosis above {HEAVY_TAILS:g}), so their intervals and p-values are too small."
    )
    return [Finding("warn", reason, "Use --transform log or rank, or set aside the traits with a large kurtosis.")]


def _one_trait(twins: Twins, scales: Scales, trait: int) -> dict[str, float]:
    contrasts = twins.contrasts(trait)
    squares = squares_of(contrasts, scales, trait)
    genes, common, unique, deviance, null = maximise(squares)
    unit = scales.variance[trait]
    # The contrasts are a rotation of the data, so least squares on them is least squares on the people.
    effect = np.linalg.lstsq(contrasts.design / scales.spread, contrasts.value)[0] / scales.spread
    power = np.bincount(contrasts.kind, (contrasts.value - contrasts.design @ effect) ** 2)
    residual = (twins.values[:, :, trait] - twins.design @ effect)[twins.present[:, :, trait]]
    return {
        "a_ml": genes * unit,
        "c_ml": common * unit,
        "e_ml": unique * unit,
        "deviance": deviance + len(residual) * np.log(unit),
        "ratio": null - deviance if genes > 0 else 0.0,
        "mz_pairs": squares.sizes[0],
        "dz_pairs": squares.sizes[2],
        "lone_twins": squares.sizes[4],
        "r_mz": (power[0] - power[1]) / (power[0] + power[1]),
        "r_dz": (power[2] - power[3]) / (power[2] + power[3]),
        "kurtosis": np.mean(residual**4) / np.mean(residual**2) ** 2 - 3,
    }
