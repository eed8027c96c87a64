"""The fiber mixture, ready to sample."""

from collections.abc import Sequence
from dataclasses import astuple
from functools import cached_property
from typing import Any

import numpy as np
import xarray as xr
from numpy.random import Generator

from bayesfiber.core.errors import InputError
from bayesfiber.core.subsets import spread
from bayesfiber.curves.fitting import gaussians
from bayesfiber.curves.fitting.fusion import Neighbourhood, find_neighbourhood, fuse, least_bundle
from bayesfiber.curves.fitting.gaussians import Parameters
from bayesfiber.curves.fitting.probes import probe_pairs
from bayesfiber.curves.fitting.problem import CurveProblem, Settings, truncation_findings
from bayesfiber.curves.fitting.scaling import Scaling
from bayesfiber.curves.sampler.data import make_data
from bayesfiber.curves.sampler.parameters import draw_gaussians, evaluate_mixture
from bayesfiber.curves.sampler.starts import dispersed_sizes, random_cells
from bayesfiber.curves.sampler.state import INNER, Data, State, make_state, tabulate_sizes
from bayesfiber.curves.sampler.sweep import sweep_fibers
from bayesfiber.posterior.diagnosis import Finding
from bayesfiber.posterior.partition import cluster_counts, match_to, point_partition
from bayesfiber.posterior.sampling import Draws, Sampling, labelled
from bayesfiber.shape.features import COMPONENTS
from bayesfiber.shape.space import ShapeFeatures

PROBES, MONITORED_BUNDLES = 8, 8


class FiberProblem(CurveProblem):
    """``rows`` are the positions of the streamlines that are sampled: distinct, and in a fixed order."""

    defaults = Sampling(budget=50_000)

    def __init__(self, model: Settings, features: ShapeFeatures) -> None:
        distinct = features.distinct.first
        if len(distinct) < 2:
            raise InputError(
                f"{features.name} holds {len(distinct)} distinct streamlines, and clustering needs at least 2. "
                "Check the tracking or selection that made it."
            )
        self.model, self.temperatures = model, model.temperatures
        # One fiber from each stretch of the order by size, which keeps the subset stratified.
        sampled = min(model.max_fibers or len(distinct), len(distinct))
        edges = np.linspace(0, len(distinct), sampled + 1).round().astype(int)
        self.rows = distinct[np.random.default_rng([model.subset or 0, 4]).integers(edges[:-1], edges[1:])]
        unscaled = features.matrix(model.components)[self.rows]
        self.scaling = Scaling.learn(unscaled, model.components, features.shape.shape[1])
        self.scaling = self.scaling.by_feature(unscaled.std(axis=0)) if model.z_scores else self.scaling
        self.points = self.scaling.apply(features, self.rows)
        self.curves = counted_curves(features, self.rows, model.components)
        self.slots = model.max_components or 20 + len(self.rows) // 20
        family = gaussians.family_of(model.prior, self.scaling.sizes, len(self.rows))
        self.data = make_data([self.points], family, np.array([astuple(model.concentration)] * 2))
        self.dims = {"concentration": (), "weight": ("component",)}
        self.dims |= gaussians.gaussian_dims(self.scaling.sizes, "component")
        self.coords = {"component": np.arange(self.slots), "fiber": features.index[self.rows]}
        self.coords |= gaussians.feature_coords(self.scaling)

    @cached_property
    def neighbourhood(self) -> Neighbourhood:
        return find_neighbourhood(self.curves)

    def starts(self, generators: Sequence[Generator]) -> list[State]:
        sizes = dispersed_sizes(len(generators), min(self.slots - 1, len(self.points)))
        return [self._state(random_cells(self.points, size, rng)) for size, rng in zip(sizes, generators, strict=True)]

    def sweep(self, state: State, data: Data, sweeps: int, rng: Generator) -> None:
        sweep_fibers(state, data, sweeps, rng)

    def draw_parameters(self, state: State, rng: Generator) -> dict[str, Any]:
        concentration = state.concentration[INNER]
        return {
            "concentration": concentration,
            "weight": self.draw_weights(state.labels.counts[0], concentration, rng),
            **gaussians.pack(*draw_gaussians(self.data.family, state.labels.atoms[0], rng), self.scaling.sizes),
        }

    def draw_state(self, parameters: Parameters, rng: Generator) -> State:
        state = self._state(self._evaluate(parameters, rng)[1])
        state.concentration[INNER] = parameters["concentration"]
        tabulate_sizes(state)
        return state

    def observe(self, state: State, rng: Generator, parameters: Parameters | None = None) -> dict[str, Any]:
        parameters = parameters or self.draw_parameters(state, rng)
        densities, slot, fusion = self._evaluate(parameters)[0], state.labels.slot, self.model.fusion
        return {
            **parameters,
            "component": state.labels.slot.astype(np.int16),
            "bundle": (slot if fusion is None else fuse(slot, self.neighbourhood, fusion, rng)).astype(np.int16),
            "log_likelihood": densities.sum(),
            "log_predictive": spread(densities, PROBES),
        }

    def monitor(self, draws: Draws) -> xr.Dataset:
        bundles, pairs = draws["bundle"], probe_pairs(self.points, PROBES)
        flat = bundles.reshape(-1, len(self.points))
        reported = point_partition(flat)
        matched = match_to(reported, flat).reshape(bundles.shape)
        sizes = np.array([np.bincount(one, minlength=flat.max() + 1) for one in flat])
        quantities = {
            "bundles": (sizes >= least_bundle(sizes.max(axis=1, keepdims=True))).sum(axis=1).reshape(bundles.shape[:2]),
            "components": cluster_counts(draws["component"]),
            "together": bundles[..., pairs[:, 0]] == bundles[..., pairs[:, 1]],
            "share": bundle_shares(
                draws["weight"], draws["component"], matched, min(reported.max() + 1, MONITORED_BUNDLES)
            ),
        }
        dims = dict.fromkeys(("log_likelihood", "bundles", "components", "concentration"), ())
        index = self.coords["fiber"]
        return labelled(
            draws | quantities,
            dims | {"share": ("cluster",), "together": ("pair",), "log_predictive": ("fiber",)},
            {"pair": [f"{first} and {second}" for first, second in index[pairs]], "fiber": spread(index, PROBES)},
        )

    def findings(self, draws: Draws) -> list[Finding]:
        occupied = cluster_counts(draws["component"])
        return truncation_findings(occupied, self.slots, len(self.points), "components", "--max-components")

    def log_density(self, parameters: Parameters) -> float:
        return self.log_prior(parameters) + float(self._evaluate(parameters)[0].sum())

    def log_prior(self, parameters: Parameters) -> float:
        """Of one draw."""
        weights = self.weights_log_prior(parameters["weight"], parameters["concentration"], self.model.concentration)
        return weights + gaussians.gaussians_log_prior(parameters, self.model.prior, self.scaling.sizes)

    def _state(self, labels: np.ndarray) -> State:
        return make_state(self.data, 1, self.slots, np.zeros(1, int), labels)

    def _evaluate(self, parameters: Parameters, rng: Generator | None = None) -> tuple[np.ndarray, np.ndarray]:
        root = gaussians.root_of(parameters, self.scaling.sizes)
        return evaluate_mixture(self.points, parameters["weight"], parameters["mean"], root, rng)


def counted_curves(features: ShapeFeatures, rows: np.ndarray, components: Sequence[str]) -> np.ndarray:
    """The curves that decide what touches: whole ones, or rebuilt without the components that are left out."""
    if tuple(components) == COMPONENTS:
        return features.curves[rows]
    parts = {name: getattr(features, name)[rows] * (name in components) for name in COMPONENTS}
    nodes = np.linspace(0, len(features.space.mean) - 1, features.curves.shape[1]).round().astype(int)
    return features.space.rebuild(**parts)[:, nodes]


def bundle_shares(weight: np.ndarray, component: np.ndarray, matched: np.ndarray, clusters: int) -> np.ndarray:
    """The weight (chain, draw, cluster) of the fibers matched to each cluster. Those of a Gaussian share its weight."""
    shares = np.empty((*weight.shape[:2], clusters))
    for at in np.ndindex(weight.shape[:2]):
        each = weight[at][component[at]] / np.bincount(component[at])[component[at]]
        shares[at] = np.bincount(matched[at] + 1, each, clusters + 1)[1 : clusters + 1]
    return shares
