"""How a partition of the user's own data changes with the settings that were chosen for them."""

from collections.abc import Callable, Mapping
from dataclasses import replace
from typing import Any

import numpy as np
import pandas as pd

from bayesfiber.core.parallel import map_threads
from bayesfiber.curves.fitting.problem import CurveProblem, Settings
from bayesfiber.posterior.partition import matching, point_partition, rand_indices
from bayesfiber.posterior.priors import GammaPrior
from bayesfiber.posterior.sampling import Sampling

WARM_UP, DRAWS, THIN, SURE = 200, 50, 2, 0.9

Trial = Callable[[], tuple[CurveProblem, np.ndarray]]
"""Gives a changed problem, and which of the fit's items it holds."""


def changed_settings(model: Settings) -> dict[str, dict[str, Any]]:
    """The changes that suit every mixture, by name."""
    changes: dict[str, dict[str, Any]] = {"none, but a short run": {}}
    for factor in (0.5, 2):
        changes |= {f"fusion × {factor}": {"fusion": model.fusion * factor}} if model.fusion else {}
        changes[f"prior scatter × {factor}"] = {"prior": replace(model.prior, scatter=model.prior.scatter * factor)}
    larger = GammaPrior(model.concentration.shape, model.concentration.rate / 5)
    return changes | {"concentration × 5": {"concentration": larger}}


def sensitivity_table(
    trials: Mapping[str, Trial], labels: str, cluster: np.ndarray, probability: np.ndarray, seed: int, jobs: int | None
) -> pd.DataFrame:
    """Run two short chains of each trial, and compare the partition of their ``labels`` with the reported one."""

    def run(name: str) -> tuple[str, int, float, float]:
        (problem, held), draws = trials[name](), []
        for chain in problem.chains(Sampling(seed, chains=2)):
            chain.advance(WARM_UP)
            for _ in range(DRAWS):
                chain.advance(THIN)
                draws.append(chain.draw()[labels])
        found, reported = point_partition(np.array(draws)), cluster[held]
        moved = (matching(reported, found)[found] != reported)[probability[held] >= SURE]
        return name, int(found.max()) + 1, rand_indices(reported, found)[1], moved.sum() / max(len(moved), 1)

    return pd.DataFrame(map_threads(run, trials, jobs), columns=["change", "clusters", "adjusted_rand", "sure_moved"])
