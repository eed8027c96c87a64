"""Gibbs sampling of the bundles' weights in one person, given each streamline's density under each bundle."""

from dataclasses import dataclass

import numpy as np
import xarray as xr
from numpy.random import Generator

from bayesfiber.atlas.sampler.mixture import Likelihoods, Offers
from bayesfiber.posterior.diagnosis import Finding
from bayesfiber.posterior.driver import Problem
from bayesfiber.posterior.sampling import Draws, Sampling, labelled

# Densities this far below a streamline's best count as none, in the declaration too.
NEGLIGIBLE = 1e-6


class WeightChain:
    """Labels given the weights, then weights given the labels."""

    def __init__(self, likelihoods: Likelihoods, prior: np.ndarray, rng: Generator) -> None:
        self.likelihoods, self.prior, self.rng = likelihoods, prior, rng
        self.weight = rng.dirichlet(np.ones(len(prior)))

    def advance(self, sweeps: int) -> None:
        """Move on."""
        for _ in range(sweeps):
            labels = self.likelihoods.draw_labels(np.log(self.weight), self.rng)[0]
            self.weight = self.rng.dirichlet(self.prior + np.bincount(labels, minlength=len(self.prior)))

    def draw(self) -> dict[str, np.ndarray]:
        """The weights."""
        return {"weight": self.weight}


@dataclass(eq=False)
class WeightProblem(Problem):
    """``density`` (streamlines, classes) is relative to each streamline's best. ``placed`` is kept in the fit."""

    density: np.ndarray
    prior: np.ndarray
    classes: list[str]
    placed: xr.Dataset
    doubts: list[Finding]
    warm_up = 40

    def __post_init__(self) -> None:
        self.dims, self.coords = {"weight": ("bundle",)}, {"bundle": self.classes}
        self.defaults = Sampling(draws=600, budget=20_000)

    def chains(self, sampling: Sampling) -> list[WeightChain]:
        rows, columns = np.nonzero(self.density)
        starts, relative = np.searchsorted(rows, np.arange(len(self.density) + 1)), self.density[rows, columns]
        offers = Offers(starts, np.ascontiguousarray(columns), np.log(relative))
        likelihoods = Likelihoods(offers, relative, np.zeros(len(self.density)))
        return [WeightChain(likelihoods, self.prior, rng) for rng in sampling.generators()]

    def monitor(self, draws: Draws) -> xr.Dataset:
        return labelled(draws, self.dims, self.coords)

    def findings(self, draws: Draws) -> list[Finding]:
        return self.doubts
