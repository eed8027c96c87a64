"""Sample every trait of a twin study, each on its own."""

import time
from collections.abc import Callable
from functools import cached_property

import numpy as np
import xarray as xr

from bayesfiber.core.errors import InputError
from bayesfiber.core.parallel import blocks, map_threads
from bayesfiber.core.progress import stage
from bayesfiber.core.subsets import spread
from bayesfiber.core.wording import counted
from bayesfiber.posterior.diagnosis import Diagnosis, Finding
from bayesfiber.posterior.driver import Problem
from bayesfiber.posterior.sampling import Draws, Effort, Sampling, labelled
from bayesfiber.twins import sampler
from bayesfiber.twins.classical import classical_estimates, shape_findings
from bayesfiber.twins.data import scales_of, squares_of
from bayesfiber.twins.liability import Liability
from bayesfiber.twins.traits import Twins

SUMMARIES = ("h2", "c2", "e2", "low", "high")
# Past this, each trait's draws are summarised, and only some are kept.
MOST_KEPT_BYTES = 2**26
_WATCHED = 500


def summaries_of(share: np.ndarray) -> np.ndarray:
    """``SUMMARIES`` (..., 5) of the draws (chains, draws, ..., 3)."""
    ends = np.quantile(share[..., :1], [0.025, 0.975], axis=(0, 1))
    return np.concatenate([share.mean(axis=(0, 1), dtype=float), *ends], axis=-1)


class TwinProblem(Problem):
    """The traits that can be fitted. Every third step is kept, if the budget allows."""

    def __init__(self, twins: Twins, prior: sampler.Prior) -> None:
        self.twins, self.prior, self.scales = twins, prior, scales_of(twins)
        traits, own = np.array(twins.traits), "measured_trait" if twins.binary.any() else "trait"
        self.coords = {"trait": traits, "source": ["A", "C", "E"], "term": ["Intercept", *twins.terms]}
        self.dims: dict[str, tuple[str, ...]] = {"share": ("trait", "source"), "effect": ("trait", "term")}
        if not twins.binary.all():
            self.coords[own] = traits[~twins.binary]
            self.dims |= {"variance": (own,), "log_sd_ratio": (own,)}
        self._watched = spread(np.arange(len(traits)), _WATCHED)

    @cached_property
    def classical(self) -> xr.Dataset:
        """The maximum-likelihood figures of each trait."""
        return classical_estimates(self.twins, self.scales)

    def monitor(self, draws: Draws) -> xr.Dataset:
        traits = self.coords["trait"] if "watched" not in draws else np.array(self.coords["trait"])[self._watched]
        share = draws.get("watched", draws["share"])
        return labelled(
            {"h2": share[..., 0], "c2": share[..., 1]}, dict.fromkeys(("h2", "c2"), ("trait",)), {"trait": traits}
        )

    def findings(self, draws: Draws) -> list[Finding]:
        return shape_findings(self.classical)

    def sample(self, sampling: Sampling, judge: Callable[[Draws], Diagnosis]) -> tuple[Draws, Effort]:
        if self.prior.concentration.min() < 0.5:
            raise InputError("The fast sampler needs concentrations of 0.5 or more. Raise them, or use sampler='nuts'.")
        start, count, width = time.perf_counter(), len(self.twins.traits), 5 + len(self.scales.spread)
        thin, kind = (
            int(np.clip((sampling.budget - sampler.WARM_UP) // sampling.draws, 1, 3)),
            np.dtype("f8" if count <= 200 else "f4"),
        )
        fit_in = max(10, MOST_KEPT_BYTES // (sampling.chains * count * width * kind.itemsize))
        some = spread(np.arange(sampling.draws), fit_in if count > 200 else sampling.draws)
        kept, watched = (
            np.empty((sampling.chains, len(some), count, width), kind),
            dict.fromkeys(self._watched.tolist(), np.empty(0)),
        )
        acceptance, summary = np.empty(count), np.empty((count, len(SUMMARIES)))

        def sample_block(block: slice) -> None:
            for trait in range(block.start, block.stop):
                draws, acceptance[trait] = self._sample_trait(trait, sampling, thin)
                kept[:, :, trait], summary[trait] = draws[:, some], summaries_of(draws[..., :3])
                if trait in watched:
                    watched[trait] = draws[..., :2].astype(kind)
            advance(block.stop - block.start)

        with stage(f"Sampling {counted(count, 'trait')}", count) as advance:
            map_threads(sample_block, blocks(count, min(32, count // 8 + 1)), sampling.jobs)
        measured = kept[:, :, ~self.twins.binary, 3:5]
        named = {
            "share": kept[..., :3],
            "log_sd_ratio": measured[..., 0],
            "variance": measured[..., 1],
            "effect": kept[..., 5:],
        }
        if len(some) < sampling.draws:
            named |= {"summary": summary, "watched": np.stack(list(watched.values()), axis=2)}
        effort = Effort(sampler.WARM_UP + thin * sampling.draws, thin, time.perf_counter() - start, "draws")
        return named | {"acceptance": acceptance}, effort

    def _sample_trait(self, trait: int, sampling: Sampling, thin: int) -> tuple[np.ndarray, float]:
        """(chains, draws, 5 + terms) of the shares, log ratio, variance and effects, in the data's units."""
        twins, scales, rng = self.twins, self.scales, np.random.default_rng([sampling.seed, trait])
        if twins.binary[trait]:
            steps = sampler.WARM_UP + thin * sampling.draws
            draws, acceptance = Liability.of(twins, trait, scales.spread).sample(
                self.prior.concentration, sampling.chains, steps, rng
            )
            draws[..., 3:] /= scales.spread
            return np.insert(draws[:, sampler.WARM_UP :: thin], [3, 3], [0, 1], axis=2), acceptance
        squares = squares_of(twins.contrasts(trait), scales, trait)
        draws, acceptance = sampler.sample(squares, self.prior, sampling.chains, sampling.draws, thin, rng)
        draws[..., 4] *= scales.variance[trait]
        draws[..., 5:] = scales.centre[trait] + draws[..., 5:] * np.sqrt(scales.variance[trait]) / scales.spread
        return draws, acceptance
