"""The population model, ready to sample.

Scores are independent given their standard deviations, and each one's effects integrate out. What is left of a score
has a few dimensions, so an independence sampler around its mode draws it almost without correlation.
"""

from dataclasses import dataclass, field
from itertools import product
from typing import Any, NamedTuple

import numpy as np
import xarray as xr
from numpy.random import Generator

from bayesfiber.curves.regression.bootstrap import least_squares_residuals
from bayesfiber.curves.regression.study import Study
from bayesfiber.posterior.driver import Problem
from bayesfiber.posterior.sampling import Draws, Sampling, labelled

PROPOSAL_DOF, PROPOSAL_WIDTH, NEWTON_STEPS, MONITORED_SCORES = 5.0, 1.1, 8, 4
# Smooth streamlines leave some scores with nothing but rounding error. This is a micrometre.
LEAST_FIBER_SD = 1e-3


class Conditional(NamedTuple):
    """At some log SDs (..., scores): their log posterior, and the mean and precision of the effects given them."""

    log_density: np.ndarray
    mean: np.ndarray
    precision: np.ndarray


class PopulationProblem(Problem):
    """The log SDs of a score are those of each stratum's people and then, with repeats, that of scans."""

    warm_up = 50
    defaults = Sampling(draws=1000)

    def __init__(self, study: Study, effect_scale: float, sd_doubt: float) -> None:
        scores, matrix = study.scores, study.matrix
        self.study, self.sd_doubt = study, sd_doubt
        self.sampling_variance = np.maximum(np.diag(scores.spread), LEAST_FIBER_SD**2) / scores.fibers[:, None]
        floor = 0.01 * self.sampling_variance.mean(axis=0)
        residuals = least_squares_residuals(matrix, scores.values)
        residual_sd = np.sqrt((residuals**2).sum(axis=0) / (len(matrix) - matrix.shape[1]) + floor)
        self.typical_sd = residual_sd / np.sqrt(1 + study.repeated)
        whole_sd = np.sqrt(scores.values.var(axis=0) + 100 * floor)
        self.effect_sd = effect_scale * whole_sd / np.sqrt((matrix**2).mean(axis=0))[:, None]
        self.first_scans = np.unique(study.person, return_index=True)[1]
        self.dims = {
            "effect": ("column", "score"),
            "person_sd": ("stratum", "score"),
            **({"scan_sd": ("score",)} if study.repeated else {}),
            "displacement": ("column", "node", "axis"),
            "share_change": ("column", "tile"),
        }
        self.coords = {
            "person": study.people,
            "visit": np.arange(np.bincount(study.person).max()),
            "column": study.columns,
            "stratum": study.strata,
            "score": scores.names,
            "node": np.arange(len(scores.course)),
            "axis": list("xyz"),
            "tile": np.arange(len(scores.part)),
        }

    def by_person(self, values: np.ndarray, fill: float = 0.0) -> np.ndarray:
        """Values (scans, ...) as (people, visits, ...), with ``fill`` where a person has fewer scans."""
        return by_person(values, self.study.person, fill)

    def chains(self, sampling: Sampling) -> list["PopulationChain"]:
        mode, root = self._laplace()
        return [PopulationChain(self, mode, root, rng) for rng in sampling.generators()]

    def nuts_options(self, sampling: Sampling) -> dict[str, Any]:
        effect = self.typical_sd / np.linalg.norm(self.study.matrix, axis=0)[:, None]
        return {"widths": {"effect": effect, "person_sd": 0.3, "scan_sd": 0.3}}

    def conditional(self, log_sd: np.ndarray) -> Conditional:
        """At log SDs (points, scores, SDs)."""
        study, variance = self.study, np.exp(2 * log_sd)
        matrix, values, size = study.matrix, study.scores.values.T, study.matrix.shape[1]
        of_people = variance[..., study.stratum]
        weight = 1 / (self.sampling_variance.T + (variance[..., -1:] if study.repeated else of_people))
        products = (matrix[:, :, None] * matrix[:, None]).reshape(len(matrix), -1)
        precision = (weight @ products).reshape(*weight.shape[:2], size, size)
        weighted = weight * values
        pull, squares, log_det = weighted @ matrix, (weighted * values).sum(axis=-1), -np.log(weight).sum(axis=-1)
        if study.repeated:
            # A person's own effect is of rank one, so Woodbury's identity takes it out.
            sums = [np.add.reduceat(one, self.first_scans, axis=-1) for one in (weight, weighted)]
            rows = np.add.reduceat(weight[:, :, None] * matrix.T, self.first_scans, axis=-1)
            shrunk = of_people / (1 + of_people * sums[0])
            precision -= (rows * shrunk[:, :, None]) @ rows.swapaxes(2, 3)
            pull -= (rows @ (shrunk * sums[1])[..., None])[..., 0]
            squares -= (shrunk * sums[1] ** 2).sum(axis=-1)
            log_det += np.log1p(of_people * sums[0]).sum(axis=-1)
        precision += np.eye(size) / self.effect_sd.T[..., None] ** 2
        mean = np.linalg.solve(precision, pull[..., None])[..., 0]
        prior = ((log_sd - np.log(self.typical_sd)[:, None]) ** 2).sum(axis=-1) / self.sd_doubt**2
        log_density = -(squares - (pull * mean).sum(axis=-1) + log_det + np.linalg.slogdet(precision)[1] + prior) / 2
        return Conditional(log_density, mean, precision)

    def named(self, log_sd: np.ndarray, effect: np.ndarray) -> dict[str, np.ndarray]:
        """One draw under the declaration's names, from log SDs (scores, SDs) and effects (scores, columns)."""
        scores, sd = self.study.scores, np.exp(log_sd.T)
        return {
            "effect": effect.T,
            "person_sd": sd[: len(self.study.strata)],
            **({"scan_sd": sd[-1]} if self.study.repeated else {}),
            "displacement": (effect.T @ scores.shape_loading.reshape(len(effect), -1)).reshape(effect.shape[1], -1, 3),
            "share_change": effect.T @ scores.mix_loading,
        }

    def monitor(self, draws: Draws) -> xr.Dataset:
        """What the answer rests on: the size of each effect, the SDs of whole curves, and the largest scores' own."""
        shape, leading = self.study.scores.is_shape, slice(MONITORED_SCORES)
        quantities = {
            "displacement_mm": np.linalg.norm(draws["effect"][..., shape], axis=-1),
            "share_change": draws["share_change"],
            "person_sd_mm": np.linalg.norm(draws["person_sd"][..., shape], axis=-1),
            "effect": draws["effect"][..., leading],
            "person_sd": draws["person_sd"][..., leading],
        }
        dims: dict[str, Any] = {"displacement_mm": ("column",), "person_sd_mm": ("stratum",)}
        dims |= {name: self.dims[name] for name in ("share_change", "effect", "person_sd")}
        if self.study.repeated:
            quantities["scan_sd_mm"], dims["scan_sd_mm"] = np.linalg.norm(draws["scan_sd"][..., shape], axis=-1), ()
        return labelled(quantities, dims, {**self.coords, "score": self.coords["score"][leading]})

    def _laplace(self) -> tuple[np.ndarray, np.ndarray]:
        """Each score's mode, by Newton's method on differences, and a root of the covariance there."""
        size, step = len(self.study.strata) + self.study.repeated, 0.02
        mode = np.tile(np.log(self.typical_sd)[:, None], size)
        pairs = np.array([(a, b) for a, b in product(step * np.eye(size), repeat=2)])
        offsets = np.concatenate([sign * (pairs[:, 0] + other * pairs[:, 1]) for sign in (1, -1) for other in (1, -1)])
        offsets, which = np.unique(offsets + 0.0, axis=0, return_inverse=True)
        for _ in range(NEWTON_STEPS):
            values = np.concatenate([self.conditional((mode + offset)[None]).log_density for offset in offsets])
            both, first, neither, second = values[which].T.reshape(len(mode), 4, size, size).swapaxes(0, 1)
            slope = np.diagonal(both - neither, axis1=1, axis2=2) / (4 * step)
            bends, axes = np.linalg.eigh((first + second - both - neither) / (4 * step**2))
            root = axes / np.sqrt(np.maximum(bends, self.sd_doubt**-2))[:, None]
            mode += np.clip((root @ root.swapaxes(1, 2) @ slope[..., None])[..., 0], -0.7, 0.7)
        return mode, root


@dataclass
class PopulationChain:
    """Proposes from a Student t around each score's mode. Proposals ignore the state, so they come in batches."""

    problem: PopulationProblem
    mode: np.ndarray
    root: np.ndarray
    rng: Generator
    present: list[np.ndarray] = field(default_factory=list)
    waiting: list[Any] = field(default_factory=list)

    def advance(self, sweeps: int) -> None:
        """Move on, keeping nothing."""
        for _ in range(sweeps):
            self.waiting = self.waiting or self._propose()
            proposed = self.waiting.pop()
            self.present = self.present or [values.copy() for values in proposed]
            accepted = self.present[0] - proposed[0] < self.rng.standard_exponential(len(self.mode))
            for kept, values in zip(self.present, proposed, strict=True):
                kept[accepted] = values[accepted]

    def draw(self) -> dict[str, np.ndarray]:
        """The present SDs, with effects drawn given them."""
        _, log_sd, mean, root = self.present
        return self.problem.named(log_sd, mean + (root @ self.rng.standard_normal((*mean.shape, 1)))[..., 0])

    def _propose(self) -> list[Any]:
        """Each proposal's log weight and log SDs, and the mean and a root of the covariance of its effects."""
        count = int(np.clip(2**20 // (len(self.mode) * self.problem.study.matrix.size), 1, 50))
        steps = self.rng.standard_normal((count, *self.mode.shape))
        steps /= np.sqrt(self.rng.chisquare(PROPOSAL_DOF, (count, len(self.mode), 1)) / PROPOSAL_DOF)
        log_sd = self.mode + PROPOSAL_WIDTH * (self.root @ steps[..., None])[..., 0]
        # So far out the prior has no mass to speak of, and the algebra would overflow.
        absurd = (np.abs(log_sd - self.mode) > 8 * self.problem.sd_doubt).any(axis=-1)
        found = self.problem.conditional(np.where(absurd[..., None], self.mode, log_sd))
        proposal = -(PROPOSAL_DOF + steps.shape[-1]) / 2 * np.log1p((steps**2).sum(axis=-1) / PROPOSAL_DOF)
        weight = np.where(absurd, -1e300, found.log_density - proposal)
        root = np.linalg.inv(np.linalg.cholesky(found.precision)).swapaxes(-1, -2)
        return list(zip(weight, log_sd, found.mean, root, strict=True))


def by_person(values: np.ndarray, person: np.ndarray, fill: float = 0.0) -> np.ndarray:
    """Values (scans, ...) in order of ``person`` as (people, visits, ...), with ``fill`` where one has fewer scans."""
    visit = np.arange(len(person)) - np.searchsorted(person, person)
    padded = np.full((person.max() + 1, visit.max() + 1, *values.shape[1:]), fill)
    padded[person, visit] = values
    return padded
