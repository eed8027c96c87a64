"""The fast sampler as a PyMC step method."""

from typing import Any, ClassVar

import numpy as np
import pymc as pm
from pymc.step_methods.arraystep import BlockedStep

from bayesfiber.curves.fitting.problem import CurveProblem

OBSERVED = ("features", "count")


class MixtureStep(BlockedStep):
    """Updates a mixture's own variables inside a larger model, while other step methods take the rest.

    One sweep of the fast sampler is reversible under the mixture's posterior, so it serves as a Metropolis–Hastings
    proposal: it is accepted by the ratio of whatever the larger model has added.
    """

    name = "bayesfiber"
    stats_dtypes_shapes: ClassVar[dict[str, Any]] = {"mixture_accepted": (bool, [])}

    def __new__(cls, *, problem: CurveProblem, model: pm.Model | None = None) -> "MixtureStep":
        model = pm.modelcontext(model)
        step = super().__new__(cls, vars=[model[name] for name in problem.dims], blocked=True, model=model)
        step._arguments = {"problem": problem, "model": model}
        return step

    def __getnewargs_ex__(self) -> tuple[tuple[()], dict[str, Any]]:
        return (), self._arguments

    def __init__(self, *, problem: CurveProblem, model: pm.Model | None = None) -> None:
        model = pm.modelcontext(model)
        self.problem, self.rng, self.tune = problem, np.random.default_rng(), True
        self.values = {name: model.rvs_to_values[model[name]] for name in problem.dims}
        self.vars = list(self.values.values())
        added = [rv for rv in model.basic_RVs if rv.name not in (*problem.dims, *OBSERVED)] + model.potentials
        self.added_log_density = None
        if added:
            self.added_log_density = model.compile_fn(
                model.logp(added), inputs=model.value_vars, on_unused_input="ignore"
            )

    def step(self, point: dict[str, np.ndarray]) -> tuple[dict[str, np.ndarray], list[dict[str, Any]]]:
        """One proposal from ``point``, which holds PyMC's transformed values."""
        present = {name: _constrain(value.name, point[value.name]) for name, value in self.values.items()}
        state = self.problem.draw_state(present, self.rng)
        self.problem.sweep(state, self.problem.data, 1, self.rng)
        drawn = self.problem.draw_parameters(state, self.rng)
        proposed = point | {value.name: _release(value.name, drawn[name]) for name, value in self.values.items()}
        ratio = self.added_log_density(proposed) - self.added_log_density(point) if self.added_log_density else 0.0
        accepted = bool(np.log(self.rng.random()) < ratio)
        return proposed if accepted else point, [{"mixture_accepted": accepted}]


def _constrain(name: str, value: np.ndarray) -> np.ndarray:
    if name.endswith("_simplex__"):
        logs = np.concatenate([value, -value.sum(axis=-1, keepdims=True)], axis=-1)
        weights = np.exp(logs - logs.max(axis=-1, keepdims=True))
        return np.maximum(weights / weights.sum(axis=-1, keepdims=True), 1e-300)
    return np.exp(value) if name.endswith("_log__") else value


def _release(name: str, value: np.ndarray) -> np.ndarray:
    if name.endswith("_simplex__"):
        return (np.log(value) - np.log(value).mean(axis=-1, keepdims=True))[..., :-1]
    return np.asarray(np.log(value) if name.endswith("_log__") else value)
