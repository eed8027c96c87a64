"""What a classical twin study reports: maximum likelihood, the test of A = 0, and the twin correlations."""

import numpy as np
import pandas as pd
import xarray as xr
from scipy.special import chdtrc

from bayesfiber.core.notes import note
from bayesfiber.core.wording import listed
from bayesfiber.posterior.diagnosis import Finding
from bayesfiber.twins.data import Scales, squares_of
from bayesfiber.twins.liability import Liability
from bayesfiber.twins.likelihood import maximise
from bayesfiber.twins.traits import HEAVY_TAILS, Twins

# Past this likelihood ratio (p = 0.001), the classical model's one variance does not describe the data.
_UNEQUAL = 10.83


def classical_estimates(twins: Twins, scales: Scales) -> xr.Dataset:
    """A row for each trait. ``p`` refers the likelihood ratio to a 50:50 mixture of χ²₀ and χ²₁."""
    from scipy.stats import false_discovery_control

    table = pd.DataFrame(
        [(_of_two_values if two else _measured)(twins, scales, at) for at, two in enumerate(twins.binary)]
    )
    whole = twins.present[:, 0] & twins.present[:, 1]
    table["mz_pairs"], table["dz_pairs"] = whole[twins.identical].sum(axis=0), whole[~twins.identical].sum(axis=0)
    table["lone_twins"] = (twins.present.sum(axis=1) == 1).sum(axis=0)
    table["h2_ml"] = table["a_ml"] / table[["a_ml", "c_ml", "e_ml"]].sum(axis=1)
    table["p"] = np.where(table["ratio"] > 1e-6, chdtrc(1, table["ratio"].clip(0)) / 2, 1.0)
    table["p_adjusted"] = np.minimum(table["p"] * len(table), 1)
    table["p_fdr"] = false_discovery_control(table["p"])
    if (unequal := table.pop("unequal")).any():
        names = listed(np.array(twins.traits)[unequal], 3)
        note(f"Identical and fraternal twins differ in variance for {names}. That is not counted as heritability.")
    return xr.Dataset({name: ("trait", table[name].to_numpy(float)) for name in table}, {"trait": list(twins.traits)})


def shape_findings(classical: xr.Dataset) -> list[Finding]:
    """A warning for traits so far from normal that the model does not describe them."""
    heavy = classical["trait"].values[classical["kurtosis"].values > HEAVY_TAILS]
    if len(heavy) == 0:
        return []
    reason = (
        f"{len(heavy):,} of {classical.sizes['trait']:,} traits, such as {heavy[0]}, are far from normal (excess "
        f"kurtosis above {HEAVY_TAILS:g}), so their intervals and p-values cannot be trusted."
    )
    return [Finding("warn", reason, "Use --transform auto or rank, or look for mistyped values.")]


def _measured(twins: Twins, scales: Scales, trait: int) -> dict[str, float]:
    contrasts, unit = twins.contrasts(trait), scales.variance[trait]
    squares = squares_of(contrasts, scales, trait)
    equal, free = maximise(squares, False), maximise(squares, True)
    unequal, power = equal[3] - free[3] > _UNEQUAL, squares.power
    genes, common, unique, deviance, *_ = free if unequal else equal
    # The contrasts are a rotation of the data, so least squares on them is least squares on the people.
    effect = np.linalg.lstsq(contrasts.design / scales.spread, contrasts.value)[0] / scales.spread
    residual = (twins.values[:, :, trait] - twins.design @ effect)[twins.present[:, :, trait]]
    return {
        "a_ml": genes * unit,
        "c_ml": common * unit,
        "e_ml": unique * unit,
        "deviance": deviance + len(residual) * np.log(unit),
        # With one variance, fraternal twins who merely vary more would pass for less alike.
        "ratio": min(one[4] - one[3] for one in ([free] if unequal else [equal, free])),
        "r_mz": (power[0] - power[1]) / (power[0] + power[1]),
        "r_dz": (power[2] - power[3]) / (power[2] + power[3]),
        "mz_worth": squares.sizes[0],
        "dz_worth": squares.sizes[2],
        "sd_ratio": np.exp(free[5]),
        "kurtosis": np.mean(residual**4) / np.mean(residual**2) ** 2 - 3,
        "unequal": unequal,
    }


def _of_two_values(twins: Twins, scales: Scales, trait: int) -> dict[str, float]:
    liability = Liability.of(twins, trait, scales.spread)
    (best, deviance), (_, null) = liability.maximise(1), liability.maximise(0)
    shares = {"a_ml": best[0] * best[1], "c_ml": best[0] * (1 - best[1]), "e_ml": 1 - best[0]}
    rest = {"deviance": deviance, "ratio": null - deviance, "sd_ratio": np.nan, "kurtosis": np.nan, "unequal": False}
    return shares | rest | liability.tetrachoric(best[2:])
