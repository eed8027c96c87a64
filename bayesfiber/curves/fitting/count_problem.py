"""The count mixture, ready to sample."""

from collections.abc import Mapping, Sequence
from dataclasses import astuple
from typing import Any, TypeAlias

import numpy as np
import pandas as pd
import xarray as xr
from numpy.random import Generator
from scipy.special import logsumexp

from bayesfiber.core.subsets import spread
from bayesfiber.curves.fitting.counts import CountKernel, count_log_mass
from bayesfiber.curves.fitting.gaussians import Parameters
from bayesfiber.curves.fitting.probes import probe_pairs
from bayesfiber.curves.fitting.problem import CurveProblem, Settings, truncation_findings
from bayesfiber.curves.sampler.data import make_data
from bayesfiber.curves.sampler.starts import dispersed_sizes, random_groups
from bayesfiber.curves.sampler.state import INNER, Data, State, make_state, rebuild, starting_latent
from bayesfiber.curves.sampler.sweep import sweep_counts
from bayesfiber.posterior.diagnosis import Finding
from bayesfiber.posterior.partition import cluster_counts
from bayesfiber.posterior.sampling import Draws, labelled

Counts: TypeAlias = Mapping[str, int] | Sequence[int] | np.ndarray | pd.Series
PROBES = 6


class CountProblem(CurveProblem):
    """To the sampler the counts are one scan's fibers, in one dimension, whose values it keeps redrawing."""

    def __init__(self, model: Settings, counts: Counts, kernel: CountKernel | None = None) -> None:
        named = pd.Series(counts, dtype=float)
        self.model, self.kernel = model, kernel or CountKernel.scaled_to(named, model.prior, model.cuts)
        gamma, bounds = np.array([astuple(model.concentration)] * 2), self.kernel.bounds
        self.data = make_data([starting_latent(bounds)], self.kernel.family, gamma, count_bounds=bounds)
        self.dims = {"concentration": ()} | dict.fromkeys(("weight", "count_precision", "count_mean"), ("cluster",))
        self.coords = {"scan": list(map(str, named.index)), "cluster": np.arange(model.max_clusters)}
        self.probes = spread(np.unique(self.kernel.counts), PROBES)

    def data_for_chain(self) -> Data:
        return self.data._replace(points=self.data.points.copy())

    def starts(self, generators: Sequence[Generator]) -> list[State]:
        scans = len(self.kernel.counts)
        sizes = dispersed_sizes(len(generators), min(self.model.max_clusters, scans))
        return [self._state(random_groups(scans, size, rng)) for size, rng in zip(sizes, generators, strict=True)]

    def sweep(self, state: State, data: Data, sweeps: int, rng: Generator) -> None:
        sweep_counts(state, data, sweeps, rng)

    def draw_parameters(self, state: State, rng: Generator) -> dict[str, Any]:
        concentration = state.concentration[INNER]
        weight = self.draw_weights(state.labels.counts[0], concentration, rng)
        return {"concentration": concentration, "weight": weight, **self.kernel.draw(state.labels.atoms[0], rng)}

    def draw_state(self, parameters: Parameters, rng: Generator) -> State:
        return self._draw_labels_and_latent(parameters, rng)[0]

    def propose(self, parameters: Parameters, rng: Generator) -> dict[str, Any]:
        state, data = self._draw_labels_and_latent(parameters, rng)
        self.move(state, data, 1, rng)
        return self.draw_parameters(state, rng)

    def observe(self, state: State, rng: Generator, parameters: Parameters | None = None) -> dict[str, Any]:
        return {**(parameters or self.draw_parameters(state, rng)), "label": state.labels.slot.astype(np.int16)}

    def monitor(self, draws: Draws) -> xr.Dataset:
        labels, names = draws["label"], self.coords["scan"]
        values, copies = np.unique(self.kernel.counts, return_counts=True)
        each = np.stack(
            [
                logsumexp(count_log_joint(values[at : at + 1], draws, self.kernel.cuts), axis=3)[..., 0]
                for at in range(len(values))
            ],
            2,
        )
        pairs = probe_pairs(self.data.points, PROBES)
        quantities = {
            "log_likelihood": each @ copies,
            "clusters": cluster_counts(labels),
            "together": labels[..., pairs[:, 0]] == labels[..., pairs[:, 1]],
            "log_predictive": each[..., np.searchsorted(values, self.probes)],
        }
        dims = dict.fromkeys(("log_likelihood", "clusters", "concentration"), ())
        coords = {"pair": [f"{names[first]} and {names[second]}" for first, second in pairs], "count": self.probes}
        return labelled(draws | quantities, dims | {"together": ("pair",), "log_predictive": ("count",)}, coords)

    def findings(self, draws: Draws) -> list[Finding]:
        slots, scans = self.model.max_clusters, len(self.kernel.counts)
        return truncation_findings(cluster_counts(draws["label"]), slots, scans, "clusters", "max_clusters")

    def log_density(self, parameters: Parameters) -> float:
        prior = self.weights_log_prior(parameters["weight"], parameters["concentration"], self.model.concentration)
        likelihood = logsumexp(count_log_joint(self.kernel.counts, parameters, self.kernel.cuts), axis=1).sum()
        return prior + self.kernel.log_prior(parameters) + float(likelihood)

    def _draw_labels_and_latent(self, parameters: Parameters, rng: Generator) -> tuple[State, Data]:
        joint = count_log_joint(self.kernel.counts, parameters, self.kernel.cuts)
        state = self._state((joint + rng.gumbel(size=joint.shape)).argmax(axis=1))
        state.concentration[INNER] = parameters["concentration"]
        data = self.data._replace(points=self.kernel.draw_latent(parameters, state.labels.slot, rng))
        rebuild(state, data)
        return state, data

    def _state(self, labels: np.ndarray) -> State:
        return make_state(self.data, 1, self.model.max_clusters, np.zeros(1, int), labels)


def count_log_joint(counts: np.ndarray, parameters: Parameters, cuts: str) -> np.ndarray:
    """The log probability of each count together with each label, (..., counts, clusters)."""
    return np.log(parameters["weight"])[..., None, :] + count_log_mass(counts, parameters, cuts)
