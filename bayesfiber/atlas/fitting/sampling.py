"""Sample a mixture of streamlines, by Gibbs or by NUTS, and put its draws under the declaration's names."""

from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass
from typing import TYPE_CHECKING, Any

import numpy as np
import xarray as xr
from threadpoolctl import threadpool_limits

from bayesfiber.atlas.sampler.gibbs import PROBES, GibbsChain
from bayesfiber.atlas.sampler.mixture import Mixture
from bayesfiber.atlas.sampler.search import find_mode
from bayesfiber.core.parallel import map_threads
from bayesfiber.core.progress import stage
from bayesfiber.posterior.diagnosis import Finding, diagnose_draws
from bayesfiber.posterior.nuts import divergence_findings, run_nuts
from bayesfiber.posterior.partition import by_size, cluster_counts, point_partition, rand_indices, relabelling
from bayesfiber.posterior.sampling import Draws, Effort, Sampling, labelled, run_until_passed, sampling_record

if TYPE_CHECKING:
    import pymc as pm

MAX_FITTED = 6000

_WARM_UP = 40
# Draws of every component's parameters are thinned to about these sizes, in a file and in memory.
_STORED_BYTES, _MEMORY_BYTES, _LEAST_KEPT = 16e6, 128e6, 10
# Modes this far below the best, in nats, hold no mass to speak of.
_RIVAL = 10.0
_SAME_PARTITION = 0.9


@dataclass(frozen=True, eq=False)
class Problem:
    """A mixture to sample, with the names that its declaration uses.

    ``dims`` lists the variables to keep. ``places`` are the items' coordinates if the components have no names, and
    must be searched for; with ``fill`` their number is given. If a fit ``redraws`` its components from the labels,
    they are not kept where they would be large.
    """

    mixture: Mixture
    dims: Mapping[str, Sequence[str]]
    coords: Mapping[str, Any]
    declare: Callable[[], "pm.Model"]
    places: np.ndarray | None = None
    fill: bool = True
    redraws: bool = False


@dataclass(frozen=True, eq=False)
class Sampled:
    """ArviZ's groups, the record of the run, draws of labels (draws, items), and mean sums of statistics."""

    groups: dict[str, xr.Dataset]
    record: dict[str, Any]
    labels: np.ndarray
    sums: np.ndarray


def sampling_for(streamlines: int, **options: Any) -> Sampling:
    """The options given, and defaults for the rest. Sweeps over few streamlines are cheap, so more are allowed."""
    return Sampling.given(Sampling(draws=400, budget=20_000 if streamlines < 1000 else 5000), **options)


def sample_mixture(problem: Problem, sampling: Sampling) -> Sampled:
    """Find the modes, sample about them, and give unnamed components the same numbers in every draw."""
    mixture = problem.mixture
    search_rng, final_rng = np.random.default_rng([sampling.seed, 1]).spawn(2)
    starts, findings = _starts(problem, sampling, search_rng)
    groups: dict[str, xr.Dataset] = {}
    if sampling.sampler == "nuts":
        draws, groups["sample_stats"], effort = _nuts(problem, sampling, starts, final_rng)
        findings += divergence_findings(groups["sample_stats"])
    else:
        pairs = zip(starts, sampling.generators(), strict=True)
        with threadpool_limits(1):
            chains = map_threads(lambda pair: GibbsChain(mixture, *pair), pairs, sampling.jobs)
        judge = lambda draws: diagnose_draws(_monitored(problem, draws), dispersed=True)  # noqa: E731
        draws, effort = run_until_passed(chains, judge, sampling, _WARM_UP)
    groups["monitored"] = _monitored(problem, draws)
    if problem.places is not None:
        _relabel(problem, draws)
        if not problem.fill and cluster_counts(draws["labels"]).max() == mixture.components < len(problem.places):
            reason = f"All {mixture.components} bundles that the model allows were used."
            findings.append(Finding("warn", reason, "Allow more, with --max-bundles."))
    labels = draws["labels"].reshape(-1, len(mixture.statistics))
    some = labels[:: max(1, len(labels) // 200)]
    sums = np.asarray(sum(mixture.tally(row.astype(np.int32)) for row in some)) / len(some)
    groups |= _posterior(problem, draws, final_rng)
    return Sampled(groups, sampling_record(sampling, effort, sampling.sampler == "fast", findings), labels, sums)


def draw_components(mixture: Mixture, labels: np.ndarray, rng: np.random.Generator) -> Draws:
    """The family's parameters, given each draw of ``labels`` (chains, draws, items)."""
    drawn: Draws = {}
    for at in np.ndindex(labels.shape[:2]):
        sums = mixture.tally(labels[at].astype(np.int32))[: mixture.components]
        for name, values in mixture.family.draw(sums, rng).items():
            if name not in drawn:
                drawn[name] = np.empty((*labels.shape[:2], *values.shape))
            drawn[name][at] = values
    return drawn


def optimise(mixture: Mixture, rounds: int = 2) -> np.ndarray:
    """Sums of statistics at the mode that EM reaches from the prior."""
    empty = np.zeros((len(mixture.weights.part), mixture.statistics.shape[1]))
    with threadpool_limits(1):
        return mixture.climb(empty, rounds, steps=12)[0]


def _starts(problem: Problem, sampling: Sampling, rng: np.random.Generator) -> tuple[list[np.ndarray], list[Finding]]:
    """Sums of statistics for each chain to start about, and a finding if the best mode was reached only once."""
    if (places := problem.places) is None:
        return [optimise(problem.mixture)] * sampling.chains, []
    modes = []
    with stage("Searching for bundles"), threadpool_limits(1):
        for _ in range(2):
            generators = rng.spawn(max(4, sampling.chains))
            modes += map_threads(
                lambda rng: find_mode(problem.mixture, places, problem.fill, rng), generators, sampling.jobs
            )
            modes.sort(key=lambda mode: -mode.bound)
            agreement = max(rand_indices(modes[0].labels, mode.labels)[1] for mode in modes[1:])
            if agreement >= _SAME_PARTITION:
                break
    rivals = [mode for mode in modes if mode.bound > modes[0].bound - _RIVAL]
    starts = [rivals[chain % len(rivals)].sums for chain in range(sampling.chains)]
    if agreement >= _SAME_PARTITION or len(rivals) > 1:
        return starts, []
    reason = (
        f"Only one of {len(modes)} searches reached this partition, so a better one may exist; the nearest other "
        f"agrees with it at an adjusted Rand index of {agreement:.2f}."
    )
    advice = "Treat these bundles as one good way to divide the streamlines. Give --labels to fix what a bundle is."
    return starts, [Finding("warn", reason, advice)]


def _monitored(problem: Problem, draws: Draws) -> xr.Dataset:
    """The likelihood, and the shares by name; without names, by rank, and the densities of a few streamlines."""
    if problem.places is None:
        return labelled(draws, {"log_likelihood": (), "share": ("bundle",)}, problem.coords)
    dims = {"log_likelihood": (), "log_density": ("probe",), "bundles": (), "largest_share": ("rank",)}
    largest = -np.sort(-draws["weight"], axis=2)[:, :, :10]
    derived = {"largest_share": largest, "bundles": cluster_counts(draws["labels"])}
    return labelled(draws | derived, dims, {})


def _relabel(problem: Problem, draws: Draws) -> None:
    """Number every draw's components after the point partition, largest first."""
    labels = draws["labels"]
    reference = by_size(point_partition(labels.reshape(-1, labels.shape[-1]).astype(np.int32)))
    for at in np.ndindex(labels.shape[:2]):
        numbers = relabelling(reference, labels[at], problem.mixture.components)
        labels[at] = numbers[labels[at]]
        for name in draws.keys() & problem.dims.keys():
            draws[name][at] = draws[name][at][np.argsort(numbers)]


def _posterior(problem: Problem, draws: Draws, rng: np.random.Generator) -> dict[str, xr.Dataset]:
    """Gibbs keeps no components, so they are drawn given each kept draw's labels: now, or later from ``given``."""
    if problem.dims.keys() <= draws.keys():
        return {"posterior": labelled(draws, problem.dims, problem.coords)}
    mixture, (chains, count) = problem.mixture, draws["weight"].shape[:2]
    size = 8 * chains * count * mixture.components * mixture.statistics.shape[1]
    later = problem.redraws and size > _STORED_BYTES
    step = max(1, min(int(np.ceil(size / (_MEMORY_BYTES if later else _STORED_BYTES))), count // _LEAST_KEPT))
    kept = {name: draws[name][:, step - 1 :: step] for name in ("weight", "part", "labels")}
    kept["part"] = kept["part"][:, :, :-1]
    if not later:
        return {
            "posterior": labelled(kept | draw_components(mixture, kept["labels"], rng), problem.dims, problem.coords)
        }
    dims = {name: dims for name, dims in problem.dims.items() if name in kept}
    given = xr.Dataset({"label": (("chain", "draw", "streamline"), kept["labels"])})
    return {"posterior": labelled(kept, dims, problem.coords), "given": given}


def _nuts(
    problem: Problem, sampling: Sampling, starts: Sequence[np.ndarray], rng: np.random.Generator
) -> tuple[Draws, xr.Dataset, Effort]:
    """Sample the declaration from the modes, and draw labels for each of its draws."""
    mixture, weights = problem.mixture, problem.mixture.weights
    points = []
    for sums in starts:
        weight = weights.bundle + weights.by_bundle(sums[:, 0])
        point = mixture.family.estimate(sums[: mixture.components]) | {"weight": weight / weight.sum()}
        points.append({name: values for name, values in point.items() if name in problem.dims})
    posterior, statistics, effort = run_nuts(problem.declare(), sampling, initvals=points, init="adapt_diag")
    draws: Draws = {name: posterior[name].values for name in problem.dims}
    each = []
    for at in np.ndindex(sampling.chains, sampling.draws):
        point = {name: values[at] for name, values in draws.items()}
        part = np.append(point["part"], 1.0) if "part" in point else weights.part
        rows, log_weights = mixture.family.rows(point), weights.log_weights(point["weight"], part)
        labels, densities = mixture.likelihoods(mixture.offers(rows, log_weights), rows).draw_labels(log_weights, rng)
        each.append((labels, weights.draw_shares(labels, rng), densities.sum(), densities[:PROBES]))
    for name, values in zip(("labels", "share", "log_likelihood", "log_density"), zip(*each, strict=True), strict=True):
        draws[name] = np.reshape(values, (sampling.chains, sampling.draws, *np.shape(values[0])))
    return draws, statistics, effort
