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
from bayesfiber.curves.fitting.fusion import Neighbourhood, find_neighbourhood, fuse
from bayesfiber.curves.fitting.gaussians import Parameters
from bayesfiber.curves.fitting.probes import probe_pairs
from bayesfiber.curves.fitting.problem import CurveProblem, Settings, truncation_findings
from bayesfiber.curves.fitting.scaling import Scaling
from bayesfiber.curves.sampler.data import make_data
from bayesfiber.curves.sampler.parameters import draw_gaussians, draw_weights, evaluate_mixture
from bayesfiber.curves.sampler.starts import dispersed_sizes, random_cells
from bayesfiber.curves.sampler.state import INNER, Data, State, make_state, tabulate_sizes
from bayesfiber.curves.sampler.sweep import sweep_fibers
from bayesfiber.posterior.diagnosis import Finding
from bayesfiber.posterior.partition import cluster_counts, matching, point_partition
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
        self.rows = spread(distinct, model.max_fibers or len(distinct))
        unscaled = features.matrix(model.components)[self.rows]
        self.scaling = Scaling.learn(unscaled, model.components, features.shape.shape[1])
        self.points = self.scaling.apply(features, self.rows)
        self.curves = features.curves[self.rows]
        self.slots = model.max_components or 20 + len(self.rows) // 20
        family = gaussians.family_of(model.prior, self.scaling.sizes, len(self.rows))
        self.data = make_data([self.points], family, np.array([astuple(model.concentration)] * 2))
        self.dims = {"concentration": (), "weight": ("component",)}
        self.dims |= gaussians.gaussian_dims(self.scaling.sizes, "component")
        self.coords = {"component": np.arange(self.slots), "fiber": features.index[self.rows]}
        self.coords |= gaussians.feature_coords(self.scaling)

    @cached_property
    def neighbourhood(self) -> Neighbourhood:
        """Whole curves decide what touches, unless the model was told to ignore a part of them."""
        return find_neighbourhood(self.curves if self.scaling.components == COMPONENTS else self.points[:, None])

    def starts(self, generators: Sequence[Generator]) -> list[State]:
        sizes = dispersed_sizes(len(generators), min(self.slots - 1, len(self.points)))
        return [self._state(random_cells(self.points, size, rng)) for size, rng in zip(sizes, generators, strict=True)]

    def sweep(self, state: State, data: Data, sweeps: int, rng: Generator) -> None:
        sweep_fibers(state, data, sweeps, rng)

    def draw_parameters(self, state: State, rng: Generator) -> dict[str, Any]:
        concentration = state.concentration[INNER]
        return {
            "concentration": concentration,
            "weight": draw_weights(state.labels.counts[0], concentration, rng),
            **gaussians.pack(*draw_gaussians(self.data.family, state.labels.atoms[0], rng), self.scaling.sizes),
        }

    def draw_state(self, parameters: Parameters, rng: Generator) -> State:
        state = self._state(self._evaluate(parameters, rng)[1])
        state.concentration[INNER] = parameters["concentration"]
        tabulate_sizes(state)
        return state

    def observe(self, state: State, rng: Generator, parameters: Parameters | None = None) -> dict[str, Any]:
        parameters = parameters or self.draw_parameters(state, rng)
        densities = self._evaluate(parameters)[0]
        return {
            **parameters,
            "component": state.labels.slot.astype(np.int16),
            "bundle": fuse(state.labels.slot, self.slots, self.neighbourhood, self.model.fusion).astype(np.int16),
            "log_likelihood": densities.sum(),
            "log_predictive": spread(densities, PROBES),
        }

    def monitor(self, draws: Draws) -> xr.Dataset:
        bundles = np.take_along_axis(draws["bundle"], draws["component"], axis=2)
        pairs = probe_pairs(self.points, PROBES)
        quantities = {
            "bundles": cluster_counts(bundles),
            "components": cluster_counts(draws["component"]),
            "together": bundles[..., pairs[:, 0]] == bundles[..., pairs[:, 1]],
            "share": bundle_shares(draws, point_partition(bundles.reshape(-1, len(self.points))))[
                ..., :MONITORED_BUNDLES
            ],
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
        weights = gaussians.weights_log_prior(
            parameters["weight"], parameters["concentration"], self.model.concentration
        )
        return weights + gaussians.gaussians_log_prior(parameters, self.model.prior, self.scaling.sizes)

    def _state(self, labels: np.ndarray) -> State:
        return make_state(self.data, 1, self.slots, np.zeros(1, int), labels)

    def _evaluate(self, parameters: Parameters, rng: Generator | None = None) -> tuple[np.ndarray, np.ndarray]:
        root = gaussians.root_of(parameters, self.scaling.sizes)
        return evaluate_mixture(self.points, parameters["weight"], parameters["mean"], root, rng)


def matched_clusters(draws: Draws, reference: np.ndarray) -> np.ndarray:
    """The reported cluster that each component's bundle is matched to, or -1: (chain, draw, component)."""
    matched = np.empty_like(draws["bundle"])
    for at in np.ndindex(matched.shape[:2]):
        bundle = draws["bundle"][at]
        matched[at] = matching(reference, bundle[draws["component"][at]], len(bundle))[bundle]
    return matched


def bundle_shares(draws: Draws, reference: np.ndarray) -> np.ndarray:
    """The weight of the bundle matched to each reported cluster: (chain, draw, cluster)."""
    matched = matched_clusters(draws, reference)
    return np.stack([(draws["weight"] * (matched == at)).sum(axis=2) for at in range(reference.max() + 1)], axis=2)
