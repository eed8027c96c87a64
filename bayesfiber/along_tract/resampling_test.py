"""The permutation test along tracts of Chen et al. 2015."""

from collections.abc import Mapping
from dataclasses import dataclass
from functools import cached_property

import numpy as np
import pandas as pd
from scipy.special import stdtrit
from threadpoolctl import threadpool_limits

from bayesfiber.along_tract.tfce import Enhancement, enhance
from bayesfiber.core.errors import InputError
from bayesfiber.core.notes import note, note_dropped
from bayesfiber.core.parallel import blocks, map_threads
from bayesfiber.core.progress import stage
from bayesfiber.report.reported import Reported
from bayesfiber.studies.freedman_lane import PermutedModel, draw_orders
from bayesfiber.studies.node_regression import NodeRegression, regress_nodes
from bayesfiber.studies.stretches import describe_stretches, find_stretches
from bayesfiber.studies.tract_profiles import TractProfiles, tract_offsets
from bayesfiber.studies.tract_study import TractStudy, prepare_study

MAX_PERMUTATIONS = 10**7
_SCORES_AT_ONCE = 2**18


@dataclass(frozen=True, eq=False, repr=False)
class TfceResult(Reported):
    """What `tfce_test` found.

    Attributes
    ----------
    results : DataFrame
        For each node: ``effect`` with its pointwise interval ``low`` to ``high``, ``t``, the signed ``tfce``,
        ``p_fwer``, and the ``n`` scans that have it.
    maxima : (permutations,)
        The largest absolute TFCE over all tracts, in each permutation.
    compared : str
        ``between`` or ``within`` subjects.
    """

    paged_by = "along_tract.page:tfce_page"

    results: pd.DataFrame
    maxima: np.ndarray
    study: TractStudy
    compared: str
    settings: Mapping[str, float]

    @property
    def passed(self) -> np.ndarray:
        """For each node, whether its family-wise p is at most alpha."""
        return (self.results["p_fwer"] <= self.settings["alpha"]).to_numpy()

    @cached_property
    def stretches(self) -> pd.DataFrame:
        """Each run of nodes that pass, with the figures at its largest statistic."""
        kept = ["effect", "low", "high", "t", "p_fwer"]
        return find_stretches(self.results, self.passed, self.results["t"].abs().to_numpy(), kept)

    def __repr__(self) -> str:
        criterion = f"family-wise p ≤ {self.settings['alpha']:g}; the smallest is {self.results['p_fwer'].min():.2g}"
        return describe_stretches(self.stretches, self.study, criterion)


def tfce_test(
    profiles: TractProfiles,
    formula: str,
    *,
    term: str | None = None,
    reference_levels: Mapping[str, str] | None = None,
    compare: str | None = None,
    permutations: int = 5000,
    extent_power: float = 2.0,
    height_power: float = 2.0,
    alpha: float = 0.05,
    seed: int = 0,
    jobs: int | None = None,
) -> TfceResult:
    """Test one term of a linear model at every node, with the family-wise error held over all tracts.

    Parameters
    ----------
    formula, term, reference_levels
        As in ``"fa ~ group + age"``; the first term is tested unless ``term`` names another. ``reference_levels``
        maps a variable to the level that the others are compared with.
    compare : {"between", "within"}, optional
        With repeated scans: test subject means, or changes within subjects. By default, within subjects if the term
        changes there.
    extent_power, height_power
        TFCE's E and H.
    """
    _check_settings(permutations, extent_power, height_power, alpha, seed)
    study = prepare_study(profiles, formula, term, reference_levels)
    compared = _comparison(study, compare)
    values, matrix, block = study.values, study.design.matrix, study.subject
    if compared == "between":
        values, matrix, block = study.by_subject(values), study.by_subject(matrix), np.zeros(block[-1] + 1, int)
    nuisance, tested = np.delete(matrix, study.tested, axis=1), matrix[:, study.tested]
    enhancement = Enhancement.along(tract_offsets(study.nodes), extent_power, height_power)
    with threadpool_limits(1):
        fit = regress_nodes(values, nuisance, tested, block)
        study.check_testable(fit.freedom > 0, f" {compared} subjects" if study.repeated else "")
        model = PermutedModel(values, nuisance, tested, block, fit)
        size = int(np.clip(_SCORES_AT_ONCE // (model.columns * values.shape[1]), 16, 500))
        batches = blocks(permutations, size)
        generators = np.random.default_rng(seed).spawn(len(batches))
        with stage(f"Permuting {permutations:,} times", permutations) as advance:

            def largest(batch: int) -> np.ndarray:
                orders = draw_orders(block, batches[batch].stop - batches[batch].start, generators[batch])
                enhanced = enhance(model.statistics(orders), enhancement)
                advance(len(orders))
                return np.maximum(enhanced.max(axis=1), -enhanced.min(axis=1))

            maxima = np.concatenate(map_threads(largest, range(len(batches)), jobs))
    settings = {"extent_power": extent_power, "height_power": height_power, "alpha": alpha, "seed": seed}
    results = _results(study, fit, enhance(fit.statistic[None], enhancement)[0], maxima, alpha)
    return TfceResult(results, maxima, study, compared, settings)


def _check_settings(permutations: int, extent_power: float, height_power: float, alpha: float, seed: int) -> None:
    if not 0 < alpha < 1:
        raise InputError(f"alpha is {alpha}. Give a value between 0 and 1, such as 0.05.")
    if not 1 <= permutations <= MAX_PERMUTATIONS or seed < 0:
        raise InputError(f"Give 1 to {MAX_PERMUTATIONS:,} permutations, and a seed of 0 or more.")
    if not (0 <= extent_power <= 10 and 0 <= height_power <= 10):
        raise InputError(f"TFCE's exponents are {extent_power} and {height_power}. Give each between 0 and 10.")
    if 1 / (permutations + 1) > alpha:
        note(f"With {permutations} permutations no p value can reach {alpha:g}. Run more.")


def _comparison(study: TractStudy, compare: str | None) -> str:
    changes = bool(study.varies_within_subjects[study.tested].any())
    if compare not in (None, "between", "within"):
        raise InputError(f"Cannot compare {compare!r}. Choose between or within.")
    if compare == "within" and not changes:
        raise InputError(f"{study.term} does not change within any subject. Compare between subjects.")
    if (compare or ("within" if changes else "between")) == "within":
        if compare is None:
            note(f"{study.term} changes within subjects, so it is tested there. --compare between tests their means.")
        note_dropped(study.name, "subjects with one scan", int((np.diff(study.subject_offsets) == 1).sum()))
        return "within"
    if study.repeated:
        note(f"{study.term} is tested on each subject's mean over their scans.")
        counts = pd.Series(np.diff(study.subject_offsets)[study.subject]).groupby(study.groups, observed=True).mean()
        if counts.max() > 1.5 * counts.min():
            note(
                "The groups differ in their numbers of scans, so their means differ in precision, and the test's "
                "error rate is only approximate. --method bayes allows for this."
            )
    return "between"


def _results(
    study: TractStudy, fit: NodeRegression, tfce: np.ndarray, maxima: np.ndarray, alpha: float
) -> pd.DataFrame:
    tfce = np.where(fit.freedom > 0, tfce, np.nan)
    # A permutation that repeats the observed labels must count, whatever the rounding.
    exceedances = len(maxima) - np.searchsorted(np.sort(maxima), np.abs(tfce) * (1 - 1e-9))
    effect = fit.effect[:, 0] if len(study.tested) == 1 else np.full(len(tfce), np.nan)
    margin = stdtrit(fit.freedom, 1 - alpha / 2) * fit.standard_error[:, 0]
    return study.nodes.assign(
        effect=effect,
        low=effect - margin,
        high=effect + margin,
        t=fit.statistic,
        tfce=tfce,
        p_fwer=np.where(fit.freedom > 0, (1 + exceedances) / (1 + len(maxima)), np.nan),
        n=np.isfinite(study.values).sum(axis=0),
    )
