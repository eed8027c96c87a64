"""The resampling test along tracts: Chen et al. 2015, with robust errors and several extents."""

import itertools
from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from functools import cached_property
from threading import Lock
from typing import Any, NamedTuple

import numpy as np
import pandas as pd
from threadpoolctl import threadpool_limits

from bayesfiber.along_tract.tfce import Enhancement, enhance, raise_to_largest
from bayesfiber.core.errors import InputError
from bayesfiber.core.parallel import map_threads
from bayesfiber.core.progress import stage
from bayesfiber.core.wording import listed
from bayesfiber.report.reported import Reported
from bayesfiber.studies.bootstrap import Estimates, family_wise_p
from bayesfiber.studies.comparison import Comparison, check_resampling, comparison_of
from bayesfiber.studies.effects import effect_sizes
from bayesfiber.studies.stretches import describe_stretches, find_stretches
from bayesfiber.studies.study import Question
from bayesfiber.studies.tract_profiles import TractProfiles, profile_names
from bayesfiber.studies.tract_study import TractStudy, prepare_study

# For short effects and long ones. Whole tracts vary together in real people, so larger ones add more noise than power.
EXTENT_POWERS = (0.25, 1.0)


@dataclass(frozen=True, eq=False, repr=False)
class TfceResult(Reported):
    """What `tfce_test` found.

    Attributes
    ----------
    results : DataFrame
        For each node: ``effect`` with its pointwise interval ``low`` to ``high``, ``t``, the signed ``tfce``,
        ``p_fwer``, and the ``n`` scans that have it.
    tracts : DataFrame
        The same for each tract's mean, with a family-wise p over the tracts.
    maxima : (permutations,)
        The largest absolute TFCE over all tracts, in each resample.
    """

    paged_by = "along_tract.page:tfce_page"

    results: pd.DataFrame
    tracts: pd.DataFrame
    maxima: np.ndarray
    comparison: Comparison[TractStudy]
    settings: Mapping[str, Any]

    @property
    def study(self) -> TractStudy:
        """The scans, values and design that were tested."""
        return self.comparison.study

    @property
    def compared(self) -> str:
        """``between`` or ``within`` subjects."""
        return self.comparison.compared

    @property
    def passed(self) -> np.ndarray:
        """For each node, whether its family-wise p is at most alpha."""
        return (self.results["p_fwer"] <= self.settings["alpha"]).to_numpy()

    @cached_property
    def stretches(self) -> pd.DataFrame:
        """Each run of nodes that pass, with the figures at its largest statistic."""
        kept = ["effect", "low", "high", "t", "p_fwer"]
        return find_stretches(self.study, self.results, self.passed, self.results["t"].abs().to_numpy(), kept)

    def __repr__(self) -> str:
        smallest = f"the smallest family-wise p is {self.results['p_fwer'].min():.2g}"
        means = profile_names(self.tracts)[self.tracts["p_fwer"] <= self.settings["alpha"]]
        apart = f" Tested on their own, the whole tracts’ means pass in {listed(means, 3)}." * bool(len(means))
        return f"{describe_stretches(self.stretches, self.study, smallest)}{apart} {self.comparison.sentence}"


class Tested(NamedTuple):
    """One tract, whose mean is its last place. In ``largest`` and ``mean``, the data come before the resamples."""

    estimates: Estimates
    tfce: np.ndarray
    largest: np.ndarray
    mean: np.ndarray
    scans_mean: np.ndarray


def tfce_test(
    profiles: TractProfiles,
    formula: str,
    *,
    term: str | None = None,
    reference_levels: Mapping[str, str] | None = None,
    family_column: str | None = None,
    compare: str | None = None,
    permutations: int = 5000,
    extent_power: float | None = None,
    height_power: float = 2.0,
    alpha: float = 0.05,
    seed: int = 0,
    jobs: int | None = None,
) -> TfceResult:
    """Test one term of a linear model at every node, with the family-wise error held over all tracts and scalars.

    Parameters
    ----------
    formula, term, reference_levels
        As in ``"fa ~ group + age"``; the first term is tested unless ``term`` names another. ``reference_levels``
        maps a variable to the level that the others are compared with.
    family_column
        The covariate that says who is related, if it is not called ``family``.
    compare : {"between", "within"}, optional
        With repeated scans: test subject means, or changes within subjects. By default, whichever tells more.
    permutations
        The number of resamples.
    extent_power, height_power
        TFCE's E and H. By default two values of E share one test.

    Returns
    -------
    TfceResult
        Tables of the nodes, stretches and whole tracts. Printed, it is the answer in words.

    Examples
    --------
    >>> result = bf.tfce_test(bf.load_profiles("nodes.csv", "subjects.csv"), "fa ~ class + age")
    >>> result.stretches
    """
    check_resampling(permutations, alpha, seed)
    powers = EXTENT_POWERS if extent_power is None else (extent_power,)
    if not all(0 <= power <= 10 for power in (*powers, height_power)):
        raise InputError(f"TFCE's exponents are {extent_power} and {height_power}. Give each between 0 and 10.")
    study = prepare_study(profiles, Question(formula, term, reference_levels or {}, family_column))
    comparison = comparison_of(study, compare)
    study, largest = comparison.study, np.zeros((len(powers), permutations + 1))
    lock = Lock()
    with threadpool_limits(1), stage(f"Resampling {permutations:,} times", len(study.offsets) - 1) as advance:

        def test(span: tuple[int, int]) -> Tested:
            tested = _test_tract(comparison, slice(*span), powers, height_power, largest.copy(), seed)
            with lock:
                np.maximum(largest, tested.largest, out=largest)
            advance(1)
            return tested

        tracts = map_threads(test, itertools.pairwise(study.offsets), jobs)
    largest, means = largest.T, np.max([tract.mean for tract in tracts], axis=0)
    along, whole = (
        Estimates(*np.hstack([np.array(one.estimates)[:, part] for one in tracts]))
        for part in (slice(-1), slice(-1, None))
    )
    study.check_testable(np.isfinite(along.statistic), "node", comparison.where)
    tfce = np.where(np.isfinite(along.statistic), _joined(np.vstack([one.tfce for one in tracts]), largest), np.nan)
    maxima, scans_means = _joined(largest, largest)[1:], np.column_stack([one.scans_mean for one in tracts])
    results = study.nodes.assign(
        **along.intervals(alpha),
        tfce=np.sign(along.statistic) * tfce,
        p_fwer=family_wise_p(tfce, maxima),
        n=np.isfinite(study.values).sum(axis=0),
    )
    by_tract = study.nodes.iloc[study.offsets[:-1]].drop(columns="nodeID").reset_index(drop=True)
    by_tract = by_tract.assign(
        **whole.intervals(alpha),
        p_fwer=family_wise_p(np.abs(whole.unskewed), means[1:]),
        n=np.isfinite(scans_means).sum(axis=0),
    ).join(effect_sizes(study, scans_means, whole.effect, np.arange(len(by_tract))))
    settings = {"extent_powers": powers, "height_power": height_power, "alpha": alpha, "seed": seed}
    return TfceResult(results, by_tract, maxima, comparison, settings)


def _test_tract(
    comparison: Comparison[TractStudy],
    nodes: slice,
    powers: Sequence[float],
    height: float,
    largest: np.ndarray,
    seed: int,
) -> Tested:
    """``largest`` (exponents, 1 + resamples) has the maxima of the tracts so far, and takes in this one's."""
    values = comparison.study.values[:, nodes]
    scans_mean = tract_means(values)
    estimates, terms = comparison.fit(np.column_stack([values, scans_mean]))
    enhancements = [Enhancement.along(np.array([0, values.shape[1]]), power, height) for power in powers]
    means, done = [], 0
    for statistics in comparison.regression.resampled(terms, largest.shape[1] - 1, seed):
        along, batch = np.ascontiguousarray(statistics[:, :-1]), slice(done, done := done + len(statistics))
        for enhancement, own in zip(enhancements, largest[:, batch], strict=True):
            raise_to_largest(along, enhancement, own)
        means.append(np.abs(statistics[:, -1]))
    observed = np.nan_to_num(estimates.unskewed[None, :-1])
    tfce = np.column_stack([np.abs(enhance(observed, one)[0]) for one in enhancements])
    return Tested(estimates, tfce, largest, np.concatenate(means), scans_mean)


def tract_means(values: np.ndarray) -> np.ndarray:
    """Each scan's mean of (scans, nodes), if it has half of them. A gap counts as typical of its node and scan."""
    known = np.isfinite(values)
    somewhere = known.any(axis=0)
    typical = np.nansum(values, axis=0) / np.maximum(known.sum(axis=0), 1)
    above = np.nansum(values - typical, axis=1) / np.maximum(known.sum(axis=1), 1)
    return np.where(2 * known.sum(axis=1) > somewhere.sum(), above + typical.sum() / max(somewhere.sum(), 1), np.nan)


def _joined(tfce: np.ndarray, largest: np.ndarray) -> np.ndarray:
    """The greatest of (rows, exponents), each on the scale where its resampled maximum has median ½ and 95% point 1."""
    if tfce.shape[1] == 1:
        return tfce[:, 0]
    middle, high = np.maximum(np.quantile(largest, [0.5, 0.95], axis=0), 1e-300)
    return ((tfce / high) ** (np.log(2) / np.maximum(np.log(high / middle), 0.1))).max(axis=1)
