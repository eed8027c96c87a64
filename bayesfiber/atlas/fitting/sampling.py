"""Sample a mixture of streamlines, by Gibbs or by NUTS, and put its draws under the declaration's names."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np
import xarray as xr
from threadpoolctl import threadpool_limits

from bayesfiber.atlas.sampler.gibbs import PROBES, GibbsChain
from bayesfiber.atlas.sampler.mixture import Mixture
from bayesfiber.atlas.sampler.search import find_mode
from bayesfiber.core.parallel import map_threads
from bayesfiber.core.progress import stage
from bayesfiber.posterior.diagnosis import Finding
from bayesfiber.posterior.driver import Problem, Sampled
from bayesfiber.posterior.partition import by_size, cluster_counts, point_partition, rand_indices, relabelling
from bayesfiber.posterior.sampling import Draws, Sampling, labelled

MAX_FITTED = 6000

# Draws of every component's parameters are thinned to about these sizes, in a file and in memory.
_STORED_BYTES, _MEMORY_BYTES, _LEAST_KEPT = 16e6, 128e6, 10
# Modes this far below the best, in nats, hold no mass to speak of.
_RIVAL = 10.0
_SAME_PARTITION = 0.9


@dataclass(eq=False)
class BundleProblem(Problem):
    """A mixture to sample, with the names that its declaration uses.

    ``dims`` lists the variables to keep. ``places`` are the items' coordinates if the components have no names, and
    must be searched for; with ``fill`` their number is given. If a fit ``redraws`` its components from the labels,
    they are not kept where they would be large.
    """

    mixture: Mixture
    dims: Mapping[str, Sequence[str]]
    coords: Mapping[str, Any]
    places: np.ndarray | None = None
    fill: bool = True
    redraws: bool = False
    warm_up = 40

    def __post_init__(self) -> None:
        # Sweeps over few streamlines are cheap, so more are allowed.
        self.defaults = Sampling(draws=400, budget=20_000 if len(self.mixture.statistics) < 1000 else 5000)
        self._found: list[Finding] = []

    def chains(self, sampling: Sampling) -> list[GibbsChain]:
        starts, self._found = _starts(self, sampling)
        pairs = zip(starts, sampling.generators(), strict=True)
        with threadpool_limits(1):
            return map_threads(lambda pair: GibbsChain(self.mixture, *pair), pairs, sampling.jobs)

    def nuts_options(self, sampling: Sampling) -> dict[str, Any]:
        (starts, self._found), self.dispersed = _starts(self, sampling), False
        mixture, points = self.mixture, []
        for sums in starts:
            weight = mixture.weights.bundle + mixture.weights.by_bundle(sums[:, 0])
            point = mixture.family.estimate(sums[: mixture.components]) | {"weight": weight / weight.sum()}
            points.append({name: values for name, values in point.items() if name in self.dims})
        return {"initvals": points, "init": "adapt_diag"}

    def completed(self, draws: Draws, sampling: Sampling) -> Draws:
        return _with_labels(self.mixture, draws, sampling)

    def monitor(self, draws: Draws) -> xr.Dataset:
        """The likelihood, and the shares by name; without names, by rank, and the densities of a few streamlines."""
        if self.places is None:
            return labelled(draws, {"log_likelihood": (), "share": ("bundle",)}, self.coords)
        dims = {"log_likelihood": (), "log_density": ("probe",), "bundles": (), "largest_share": ("rank",)}
        largest = -np.sort(-draws["weight"], axis=2)[:, :, :10]
        return labelled(draws | {"largest_share": largest, "bundles": cluster_counts(draws["labels"])}, dims, {})

    def findings(self, draws: Draws) -> list[Finding]:
        most = self.mixture.components
        if self.places is None or self.fill or not cluster_counts(draws["labels"]).max() == most < len(self.places):
            return self._found
        reason = f"All {most} bundles that the model allows were used."
        return [*self._found, Finding("warn", reason, "Allow more, with --max-bundles.")]


@dataclass(frozen=True, eq=False)
class BundleDraws:
    """ArviZ's groups, the record of the run, draws of labels (draws, items), and mean sums of statistics."""

    groups: dict[str, xr.Dataset]
    record: dict[str, Any]
    labels: np.ndarray
    sums: np.ndarray


def gather_draws(problem: BundleProblem, sampled: Sampled) -> BundleDraws:
    """Give unnamed components the same numbers in every draw, and put the draws under the declaration's names."""
    mixture, draws = problem.mixture, sampled.draws
    if problem.places is not None:
        _relabel(problem, draws)
    labels = draws["labels"].reshape(-1, len(mixture.statistics))
    some = labels[:: max(1, len(labels) // 200)]
    sums = np.asarray(sum(mixture.tally(row.astype(np.int32)) for row in some)) / len(some)
    groups = sampled.groups | _posterior(problem, draws, np.random.default_rng([sampled.sampling.seed, 1]).spawn(2)[1])
    return BundleDraws(groups, sampled.record, labels, sums)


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


def _starts(problem: BundleProblem, sampling: Sampling) -> tuple[list[np.ndarray], list[Finding]]:
    """Sums of statistics for each chain to start about, and a finding if the best mode was reached only once."""
    if (places := problem.places) is None:
        return [optimise(problem.mixture)] * sampling.chains, []
    modes, rng = [], np.random.default_rng([sampling.seed, 1]).spawn(1)[0]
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


def _relabel(problem: BundleProblem, draws: Draws) -> None:
    """Number every draw's components after the point partition, largest first."""
    labels = draws["labels"]
    reference = by_size(point_partition(labels.reshape(-1, labels.shape[-1]).astype(np.int32)))
    for at in np.ndindex(labels.shape[:2]):
        numbers = relabelling(reference, labels[at], problem.mixture.components)
        labels[at] = numbers[labels[at]]
        for name in draws.keys() & problem.dims.keys():
            draws[name][at] = draws[name][at][np.argsort(numbers)]


def _posterior(problem: BundleProblem, draws: Draws, rng: np.random.Generator) -> dict[str, xr.Dataset]:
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


def _with_labels(mixture: Mixture, draws: Draws, sampling: Sampling) -> Draws:
    """Labels for each draw of the declaration."""
    weights, rng, each = mixture.weights, np.random.default_rng([sampling.seed, 4]), []
    for at in np.ndindex(sampling.chains, sampling.draws):
        point = {name: values[at] for name, values in draws.items()}
        part = np.append(point["part"], 1.0) if "part" in point else weights.part
        rows, log_weights = mixture.family.rows(point), weights.log_weights(point["weight"], part)
        labels, densities = mixture.likelihoods(mixture.offers(rows, log_weights), rows).draw_labels(log_weights, rng)
        each.append((labels, weights.draw_shares(labels, rng), densities.sum(), densities[:PROBES]))
    for name, values in zip(("labels", "share", "log_likelihood", "log_density"), zip(*each, strict=True), strict=True):
        draws[name] = np.reshape(values, (sampling.chains, sampling.draws, *np.shape(values[0])))
    return draws
