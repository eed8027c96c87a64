"""The nested mixture, ready to sample."""

from collections.abc import Callable, Sequence
from dataclasses import astuple, replace
from typing import Any

import numpy as np
import xarray as xr
from numpy.random import Generator
from scipy.special import logsumexp

from bayesfiber.core.subsets import spread
from bayesfiber.curves.fitting import gaussians
from bayesfiber.curves.fitting.counts import CountKernel, count_log_mass
from bayesfiber.curves.fitting.gaussians import Parameters
from bayesfiber.curves.fitting.prediction import GaussianMixture, by_cluster
from bayesfiber.curves.fitting.probes import watched_pairs
from bayesfiber.curves.fitting.problem import CurveProblem, Settings, truncation_findings
from bayesfiber.curves.fitting.scaling import Scaling
from bayesfiber.curves.fitting.scan_fusion import ScanFusion
from bayesfiber.curves.fitting.unsampled import Unsampled
from bayesfiber.curves.sampler.atoms import SIZE
from bayesfiber.curves.sampler.data import make_data
from bayesfiber.curves.sampler.parameters import draw_gaussians
from bayesfiber.curves.sampler.regroup import regroup_fibers
from bayesfiber.curves.sampler.starts import dispersed_sizes, random_cells, random_groups
from bayesfiber.curves.sampler.state import INNER, OUTER, Data, State, make_state, tabulate_sizes
from bayesfiber.curves.sampler.sweep import sweep_scans
from bayesfiber.posterior.diagnosis import Diagnosis, Finding
from bayesfiber.posterior.partition import cluster_counts, point_partition, rand_indices
from bayesfiber.posterior.priors import GaussianPrior
from bayesfiber.posterior.sampling import Draws, Effort, Sampling, labelled, run_until_passed

PROBES, SETTLING_SWEEPS = 8, 20
# The default budget of sweeps falls as the fibers grow, so that a fit that cannot pass ends within minutes.
MOST_SWEEPS, FIBER_SWEEPS, MOST_CLUSTERS = 25_000, 50_000_000, 100
# Many people can be grouped in many ways that no length of run would settle. So past a few scans the first round is
# short, and by default the run goes on only if the chains' partitions agree, by their adjusted Rand index.
FEW_SCANS, SHORT_WARM_UP, SHORT_DRAWS, LEAST_AGREEMENT = 24, 40, 150, 0.9
# Labels are kept as bytes.
MOST_SLOTS = 255
# Gaussians that may change their shape tile a bundle in ways that chains cannot pass between; firm ones slide.
VARIANCE, EXTRA_DOF = 1.6, 400.0


def scaled_prior(points: np.ndarray) -> GaussianPrior:
    """Its means spread as the fibers do. Each cluster pays for its own Gaussians, and more under a wider prior."""
    mean_weight = VARIANCE / max(float(points.var(axis=0).mean()), VARIANCE)
    return GaussianPrior(VARIANCE * EXTRA_DOF, float(f"{mean_weight:.2g}"), EXTRA_DOF)


class NestedProblem(CurveProblem):
    """``scans`` holds the scaled features of each scan's distinct fibers, but for those that are ``unsampled``."""

    def __init__(
        self,
        model: Settings,
        names: Sequence[str],
        scans: Sequence[np.ndarray],
        counts: CountKernel,
        scaling: Scaling,
        unsampled: Unsampled | None = None,
        distances: np.ndarray | None = None,
    ) -> None:
        fibers = sum(map(len, scans))
        self.prior = model.prior or scaled_prior(np.concatenate(scans))
        self.model, self.scans, self.scaling = model, list(scans), scaling
        self.temperatures = model.temperatures
        self.defaults = Sampling(budget=int(np.clip(FIBER_SWEEPS / fibers, 1, MOST_SWEEPS)))
        if len(scans) > FEW_SCANS:
            self.defaults, self.warm_up = replace(self.defaults, draws=SHORT_DRAWS), SHORT_WARM_UP
        self.clusters = model.max_clusters or min(max(len(scans), 10), MOST_CLUSTERS)
        self.fusion = ScanFusion(np.full((len(scans),) * 2, np.nan) if distances is None else distances, model.fusion)
        self.slots = min(model.max_components or min(16 + fibers // 100, 60 if model.shared_atoms else 30), MOST_SLOTS)
        self.count_kernel, self.unsampled, self.distances = counts, unsampled, distances
        self.data = make_data(
            scans,
            gaussians.family_of(self.prior, scaling.sizes, fibers),
            np.array([astuple(model.concentration), astuple(model.fiber_concentration)]),
            model.shared_atoms,
            self.count_kernel.bounds,
            self.count_kernel.family if model.counts else None,
        )
        self.atom_dims = ("component",) if model.shared_atoms else ("cluster", "component")
        self.dims = {
            "concentration": (),
            "cluster_weight": ("cluster",),
            "fiber_concentration": (),
            "weight": ("cluster", "component"),
            **gaussians.gaussian_dims(scaling.sizes, *self.atom_dims),
            **dict.fromkeys(("count_precision", "count_mean") if model.counts else (), ("cluster",)),
        }
        self.coords = {
            "scan": list(names),
            "cluster": np.arange(self.clusters),
            "component": np.arange(self.slots),
            "fiber": np.arange(max(map(len, scans))),
            **gaussians.feature_coords(scaling),
        }

    def padded(self) -> tuple[np.ndarray, np.ndarray]:
        """All scans as one array (scans, fibers, features) with zeros after each one's end, and which rows are real."""
        present = self.coords["fiber"] < np.diff(self.data.starts)[:, None]
        features = np.zeros((*present.shape, self.data.family.features))
        features[present] = self.data.points
        return features, present

    def sample(self, sampling: Sampling, judge: Callable[[Draws], Diagnosis]) -> tuple[Draws, Effort]:
        def hopeless(draws: Draws) -> bool:
            if len(self.scans) <= FEW_SCANS or sampling.budget != self.defaults.budget:
                return False
            first, *others = (point_partition(chain, candidates=5) for chain in draws["fused"])
            return any(rand_indices(first, other)[1] < LEAST_AGREEMENT for other in others)

        return run_until_passed(self.chains(sampling), judge, sampling, self.warm_up, hopeless)

    def starts(self, generators: Sequence[Generator]) -> list[State]:
        sizes = dispersed_sizes(len(generators), min(self.clusters, len(self.scans)))
        states = []
        for size, rng in zip(sizes, generators, strict=True):
            slots = random_cells(self.data.points, int(rng.integers(1, min(self.slots, 10) + 1)), rng)
            states.append(self.state_at(random_groups(len(self.scans), size, rng), slots))
            # Against atoms that fit nothing yet, any move of a scan looks good, and the start would be lost at once.
            for cluster in np.tile(np.arange(1 if self.data.shared else size), SETTLING_SWEEPS):
                regroup_fibers(states[-1], self.data, cluster, rng)
        return states

    def state_at(self, scan_labels: np.ndarray, slots: np.ndarray, kept: Parameters | None = None) -> State:
        """The state with these labels, and with the concentrations and latent counts of a ``kept`` draw."""
        state = make_state(self.data, self.clusters, self.slots, scan_labels, slots, (kept or {}).get("latent"))
        if kept:
            state.concentration[[OUTER, INNER]] = kept["concentration"], kept["fiber_concentration"]
            tabulate_sizes(state)
        return state

    def sweep(self, state: State, data: Data, sweeps: int, rng: Generator) -> None:
        sweep_scans(state, data, sweeps, rng)

    def draw_parameters(self, state: State, rng: Generator) -> dict[str, Any]:
        labels, (outer, inner) = state.labels, state.concentration
        atoms = labels.atoms[0] if self.data.shared else labels.atoms
        return {
            "concentration": outer,
            "cluster_weight": self.draw_weights(np.bincount(labels.scan, minlength=self.clusters), outer, rng),
            "fiber_concentration": inner,
            "weight": self.draw_weights(labels.counts, inner, rng),
            **gaussians.pack(*draw_gaussians(self.data.family, atoms, rng), self.scaling.sizes),
            **(self.count_kernel.draw(state.count_atoms, rng) if self.model.counts else {}),
        }

    def draw_state(self, parameters: Parameters, rng: Generator) -> State:
        mixtures = self.mixtures(parameters)
        joint = self.scan_log_joint(parameters)
        labels = (joint + rng.gumbel(size=joint.shape)).argmax(axis=1)
        slots = [mixtures[at].draw_labels(points, rng) for points, at in zip(self.scans, labels, strict=True)]
        latent = {"latent": self.count_kernel.draw_latent(parameters, labels, rng)} if self.model.counts else {}
        return self.state_at(labels, np.concatenate(slots), {**parameters, **latent})

    def observe(self, state: State, rng: Generator, parameters: Parameters | None = None) -> dict[str, Any]:
        labels = state.labels
        occupied = np.unique(labels.scan)
        mixtures = (
            [self.mixtures(parameters)[at] for at in occupied] if parameters else self._draw(state, occupied, rng)
        )
        densities = np.empty(len(labels.slot))
        for cluster, mixture in zip(occupied, mixtures, strict=True):
            members = labels.cluster == cluster
            densities[members] = mixture.log_density(self.data.points[members])
        in_use = (labels.atoms[..., SIZE] > 0).sum(axis=1)
        return {
            "concentration": state.concentration[OUTER],
            "fiber_concentration": state.concentration[INNER],
            "scan_label": labels.scan.astype(np.int16),
            "fused": self.fusion(labels.scan, rng).astype(np.int16),
            "fiber_label": labels.slot.astype(np.uint8),
            "log_likelihood": densities.sum(),
            "log_predictive": spread(densities, PROBES),
            "components": in_use.sum(),
            "most_components": in_use.max(),
        } | ({"latent": state.latent.copy()} if self.model.counts else {})

    def monitor(self, draws: Draws) -> xr.Dataset:
        labels, names = draws["fused"], self.coords["scan"]
        pairs = watched_pairs(labels)
        quantities = {
            "clusters": cluster_counts(labels),
            "together": labels[..., pairs[:, 0]] == labels[..., pairs[:, 1]],
        }
        scalars = ("log_likelihood", "clusters", "components", "concentration", "fiber_concentration")
        return labelled(
            draws | quantities,
            dict.fromkeys(scalars, ()) | {"together": ("pair",), "log_predictive": ("probe",)},
            {"pair": [f"{names[first]} and {names[second]}" for first, second in pairs]},
        )

    def findings(self, draws: Draws) -> list[Finding]:
        clusters, fibers = cluster_counts(draws["scan_label"]), len(self.data.points)
        return [
            *truncation_findings(clusters, self.clusters, len(self.scans), "clusters", "--max-clusters"),
            *truncation_findings(draws["most_components"], self.slots, fibers, "components", "--max-components"),
        ]

    def log_density(self, parameters: Parameters) -> float:
        model = self.model
        return (
            self.weights_log_prior(parameters["cluster_weight"], parameters["concentration"], model.concentration)
            + self.weights_log_prior(parameters["weight"], parameters["fiber_concentration"], model.fiber_concentration)
            + gaussians.gaussians_log_prior(parameters, self.prior, self.scaling.sizes)
            + (self.count_kernel.log_prior(parameters) if model.counts else 0.0)
            + float(logsumexp(self.scan_log_joint(parameters), axis=1).sum())
        )

    def scan_log_joint(self, parameters: Parameters) -> np.ndarray:
        """The log density of each scan together with each label, (scans, clusters)."""
        owner = np.repeat(np.arange(len(self.scans)), np.diff(self.data.starts))
        fibers = [
            np.bincount(owner, one.log_density(self.data.points), len(self.scans)) for one in self.mixtures(parameters)
        ]
        counts = (
            count_log_mass(self.count_kernel.counts, parameters, self.count_kernel.cuts) if self.model.counts else 0.0
        )
        return np.log(parameters["cluster_weight"]) + np.transpose(fibers) + counts

    def mixtures(self, parameters: Parameters) -> list[GaussianMixture]:
        """Each cluster's distribution of fibers."""
        return by_cluster(parameters["weight"], parameters["mean"], gaussians.root_of(parameters, self.scaling.sizes))

    def _draw(self, state: State, clusters: np.ndarray, rng: Generator) -> list[GaussianMixture]:
        """Of the occupied clusters alone; with many scans, the rest would take most of the time."""
        weight = self.draw_weights(state.labels.counts[clusters], state.concentration[INNER], rng)
        atoms = state.labels.atoms[0 if self.data.shared else clusters]
        return by_cluster(weight, *draw_gaussians(self.data.family, atoms, rng))
