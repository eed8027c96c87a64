"""Test each connection with family-wise control, and subnetworks by the statistic of Zalesky et al. 2010."""

from collections.abc import Mapping
from dataclasses import dataclass
from functools import cached_property
from typing import Any

import numpy as np
import pandas as pd
from scipy import sparse
from scipy.sparse.csgraph import connected_components

from bayesfiber.core.errors import InputError
from bayesfiber.core.parallel import blocks
from bayesfiber.core.wording import counted
from bayesfiber.networks.answers import describe_connections, with_sizes
from bayesfiber.networks.study import NetworkStudy, fit_connections, prepare_networks
from bayesfiber.networks.tables import ScanNetworks
from bayesfiber.report.reported import Reported
from bayesfiber.studies.bootstrap import Terms, family_wise_p
from bayesfiber.studies.comparison import Comparison, check_resampling, comparison_of
from bayesfiber.studies.study import Question

# Lower thresholds join most of a network by chance.
LOWEST_THRESHOLD = 2.0


@dataclass(frozen=True, eq=False, repr=False)
class NetworkResult(Reported):
    """What `network_test` found.

    Attributes
    ----------
    results : DataFrame
        For each connection: ``effect`` with its pointwise interval ``low`` to ``high``, ``t``, ``p_fwer``, and ``n``.
    subnetworks : DataFrame
        For each connection past the threshold: its ``subnetwork``, that one's ``connections`` and ``p_fwer``, and its
        own ``effect`` and ``t``. The largest subnetwork is 1.
    maxima, largest : (permutations,)
        The largest absolute t, and the most connections of a subnetwork, in each resample.
    """

    paged_by = "networks.page:resampling_page"

    results: pd.DataFrame
    subnetworks: pd.DataFrame
    maxima: np.ndarray
    largest: np.ndarray
    comparison: Comparison[NetworkStudy]
    settings: Mapping[str, Any]

    @property
    def study(self) -> NetworkStudy:
        """The scans, weights and design that were tested."""
        return self.comparison.study

    @property
    def passed(self) -> np.ndarray:
        """For each connection, whether its family-wise p is at most alpha."""
        return (self.results["p_fwer"] <= self.settings["alpha"]).to_numpy()

    @cached_property
    def connections(self) -> pd.DataFrame:
        """The connections that pass, the clearest first, with the size of their effects."""
        return with_sizes(self.study, self.results, self.passed, self.results["t"].abs())

    def __repr__(self) -> str:
        criterion = f"the smallest family-wise p is {self.results['p_fwer'].min():.2g}"
        first = self.subnetworks[self.subnetworks["p_fwer"] <= self.settings["alpha"]].query("subnetwork == 1")
        joined = "no subnetwork passes"
        if len(first):
            joined = f"a subnetwork of {counted(len(first), 'connection')} passes (p = {first['p_fwer'].min():.2g})"
        said = describe_connections(self.study, self.connections, int(self.results["t"].count()), criterion)
        return f"{said} By the network-based statistic, {joined}. {self.comparison.sentence}"


def network_test(
    networks: ScanNetworks,
    formula: str,
    *,
    term: str | None = None,
    reference_levels: Mapping[str, str] | None = None,
    family_column: str | None = None,
    compare: str | None = None,
    permutations: int = 5000,
    threshold: float = 3.1,
    alpha: float = 0.05,
    seed: int = 0,
    jobs: int | None = None,
) -> NetworkResult:
    """Test one term of a linear model at every connection, with the family-wise error held over all of them.

    Parameters
    ----------
    formula, term, reference_levels, family_column, compare, permutations
        As in `tfce_test`. The left side is the weight's name, such as ``count``, or ``log(count + 1)``.
    threshold
        The t past which connections of one sign that share a region form a subnetwork.

    Returns
    -------
    NetworkResult
        Tables of the connections and subnetworks. Printed, it is the answer in words.

    Examples
    --------
    >>> bf.network_test(bf.load_networks("networks.csv"), "count ~ group + age").connections
    """
    check_resampling(permutations, alpha, seed)
    if not threshold >= LOWEST_THRESHOLD:
        raise InputError(f"The threshold is {threshold}. Give a t of {LOWEST_THRESHOLD:g} or more.")
    question = Question(formula, term, reference_levels or {}, family_column)
    comparison = comparison_of(prepare_networks(networks, question), compare)
    study = comparison.study

    def resample(terms: Terms) -> tuple[np.ndarray, sparse.csr_array]:
        largest, signs = [], []
        for statistics in comparison.regression.resampled(terms, permutations, seed):
            largest.append(np.abs(statistics).max(axis=1))
            signs.append(_signs_past(statistics, threshold))
        return np.concatenate(largest)[1:], sparse.vstack(signs, "csr")[1:]

    estimates, parts = fit_connections(comparison, resample, jobs)
    maxima, signs = np.max([part[0] for part in parts], axis=0), sparse.hstack([part[1] for part in parts], "csr")
    largest = np.concatenate([_most_joined(signs[batch], len(study.regions)) for batch in blocks(permutations, 250)])
    results = study.networks.pairs.assign(
        **estimates.intervals(alpha),
        p_fwer=family_wise_p(np.abs(estimates.unskewed), maxima),
        n=np.isfinite(study.values).sum(axis=0),
    )
    settings = {"threshold": threshold, "alpha": alpha, "seed": seed}
    return NetworkResult(
        results, _subnetworks(results, study, threshold, largest), maxima, largest, comparison, settings
    )


def _signs_past(statistics: np.ndarray, threshold: float) -> sparse.csr_array:
    rows, columns = np.nonzero(np.abs(statistics) > threshold)
    signs = np.sign(statistics[rows, columns]).astype(np.int8)
    return sparse.csr_array((signs, (rows.astype(np.int32), columns.astype(np.int32))), statistics.shape)


def _components(signs: sparse.csr_array, regions: int) -> tuple[sparse.coo_array, np.ndarray]:
    """The entries of (maps, connections), and the component of each: one graph holds every map and sign."""
    entries = signs.tocoo()
    layer = (2 * entries.row.astype(np.int64) + (entries.data > 0)) * regions
    first, second = (layer + ends[entries.col] for ends in np.triu_indices(regions, 1))
    graph = sparse.coo_array((np.ones(len(layer)), (first, second)), (2 * signs.shape[0] * regions,) * 2)
    return entries, connected_components(graph, directed=False)[1][first]


def _most_joined(signs: sparse.csr_array, regions: int) -> np.ndarray:
    entries, component = _components(signs, regions)
    most = np.zeros(signs.shape[0], int)
    np.maximum.at(most, entries.row, np.bincount(component)[component])
    return most


def _subnetworks(results: pd.DataFrame, study: NetworkStudy, threshold: float, largest: np.ndarray) -> pd.DataFrame:
    entries, component = _components(_signs_past(results["t"].to_numpy()[None], threshold), len(study.regions))
    sizes = np.bincount(component)[component]
    rows = results.iloc[entries.col][["region_1", "region_2", "effect", "t"]]
    rows = rows.assign(subnetwork=component, connections=sizes, p_fwer=family_wise_p(1.0 * sizes, largest))
    rows = rows.sort_values(["connections", "subnetwork"], ascending=[False, True])
    rows["subnetwork"] = pd.factorize(rows["subnetwork"])[0] + 1
    return rows[["subnetwork", "connections", "p_fwer", "region_1", "region_2", "effect", "t"]].reset_index(drop=True)
