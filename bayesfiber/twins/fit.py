"""A fitted ACE model."""

from functools import cached_property

import numpy as np
import pandas as pd
from scipy.special import ndtr

from bayesfiber.core.errors import InputError
from bayesfiber.report.reported import ReportedFit
from bayesfiber.twins.liability import both_below
from bayesfiber.twins.problem import SUMMARIES, summaries_of
from bayesfiber.twins.traits import Twins

_COUNTS = ["mz_pairs", "dz_pairs", "lone_twins"]
_COLUMNS = [
    *("h2", "low", "high", "c2", "e2", "p_adjusted", "p_fdr", "p", "h2_ml", "a_ml", "c_ml", "e_ml", "deviance"),
    *("r_mz", "r_dz", "sd_ratio", "kurtosis", *_COUNTS),
]


class TwinFit(ReportedFit):
    """The posterior of ``TwinModel``, with the classical estimates beside it."""

    kind = "twin"
    paged_by = "twins.page:twin_page"

    @cached_property
    def results(self) -> pd.DataFrame:
        """A row for each trait; empty where it could not be fitted.

        ``h2``, ``c2`` and ``e2`` are posterior means, and ``low`` and ``high`` bound the central 95% of h².
        ``p`` tests A = 0; ``p_adjusted`` is Bonferroni's and ``p_fdr`` Benjamini and Hochberg's. Columns that end
        in ``_ml`` are maximum-likelihood estimates.
        """
        share, table = self.groups["posterior"]["share"], self.groups["classical"].to_dataframe()
        if "h2" not in table:
            table = table.join(pd.DataFrame(summaries_of(share.values), share["trait"].values, SUMMARIES))
        table = table.reindex(columns=_COLUMNS)
        return table.astype(dict.fromkeys(_COUNTS, "Int64")).reset_index(names="trait")

    def predict(self, twins: Twins) -> np.ndarray:
        """Each twin's expected traits, from the covariates and from the other twin's value where there is one.

        Returns
        -------
        (pairs, 2, traits) array
            NaN for a trait that was not fitted, or a twin without covariates.
        """
        centres = self.settings["covariate_means"]
        if list(twins.terms) != list(centres):
            raise InputError(f"{twins.name} has the covariates {list(twins.terms)}. Give the fit's: {list(centres)}.")
        design = twins.design + np.concatenate([[0], twins.covariate_means - np.array(list(centres.values()))])
        posterior = self.groups["posterior"]
        fitted = {str(name): at for at, name in enumerate(posterior["trait"].values)}
        expected = np.full(twins.values.shape, np.nan)
        for trait, name in enumerate(twins.traits):
            if name not in fitted:
                continue
            share = posterior["share"].values[:, :, fitted[name]].reshape(-1, 3)
            effect = posterior["effect"].values[:, :, fitted[name]].reshape(len(share), -1)
            for identical, relatedness in ((True, 1.0), (False, 0.5)):
                pairs, r = twins.identical == identical, relatedness * share[:, 0] + share[:, 1]
                if ends := self.settings.get("two_values", {}).get(name):
                    chance = _chance_given_twin(
                        design[pairs] @ effect.mean(axis=0), r.mean(), twins.values[pairs, ::-1, trait], ends[1]
                    )
                    expected[pairs, :, trait] = ends[0] + (ends[1] - ends[0]) * chance
                    continue
                pull = r.mean() * twins.values[pairs, ::-1, trait] - design[pairs, ::-1] @ (r @ effect / len(r))
                expected[pairs, :, trait] = design[pairs] @ effect.mean(axis=0) + np.nan_to_num(pull)
        return expected

    def predictive_correlations(self) -> pd.DataFrame:
        """The central 95% of the twin correlations that a repeat of the study would show, beside those seen."""
        share = self.groups["posterior"]["share"]
        table = self.results.set_index("trait").loc[share["trait"].values, ["r_mz", "r_dz", "mz_pairs", "dz_pairs"]]
        worth = self.groups["classical"].to_dataframe().loc[table.index]
        draws = share.values.reshape(-1, *share.shape[2:])
        draws = draws[:: max(1, len(draws) // 500)].astype(float)
        rng = np.random.default_rng(self.settings["sampling"]["seed"])
        for kind, relatedness in (("mz", 1.0), ("dz", 0.5)):
            r, pairs = (
                relatedness * draws[..., 0] + draws[..., 1],
                worth.get(f"{kind}_worth", worth[f"{kind}_pairs"]).to_numpy(float),
            )
            sums, differences = ((1 + sign * r) * rng.chisquare(pairs, r.shape) for sign in (1, -1))
            bounds = np.quantile((sums - differences) / (sums + differences), [0.025, 0.975], axis=0)
            table[f"{kind}_low"], table[f"{kind}_high"] = bounds
        return table

    @property
    def answer(self) -> str:
        fitted = self.results.dropna(subset="h2")
        if len(fitted) == 1:
            row = fitted.iloc[0]
            scale = "the liability to " * (row["trait"] in self.settings.get("two_values", {}))
            doubt = " There is no evidence that it is heritable at all." * bool(row["p"] >= 0.05)
            return (
                f"The heritability of {scale}{row['trait']} is {row['h2']:.2f} (95% interval {row['low']:.2f} to "
                f"{row['high']:.2f}; maximum likelihood {row['h2_ml']:.2f}; p = {row['p']:.2g}).{doubt}"
            )
        return (
            f"{(fitted['p_adjusted'] < 0.05).sum():,} of {len(fitted):,} traits are heritable at 5% after Bonferroni's "
            f"correction, and {(fitted['p_fdr'] < 0.05).sum():,} at a false discovery rate of 5%. The median "
            f"heritability is {fitted['h2'].median():.2f}."
        )


def _chance_given_twin(liability: np.ndarray, correlation: float, other: np.ndarray, higher: float) -> np.ndarray:
    """Of the higher value, (pairs, 2), given the ``other`` twin's."""
    sign = np.where(other == higher, 1, -1)
    theirs = sign * liability[:, ::-1]
    shift = both_below(liability, theirs, sign * correlation) / ndtr(theirs)
    return ndtr(liability) + np.where(np.isnan(other + shift), 0, shift)
