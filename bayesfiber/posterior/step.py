"""A model's fast sampler as a PyMC step method. This file imports PyMC, so import it where it is needed."""

from collections.abc import Callable, Sequence
from typing import Any, ClassVar

import numpy as np
import pymc as pm
from numpy.random import Generator
from pymc.step_methods.arraystep import BlockedStep

from bayesfiber.core.errors import InputError

Point = dict[str, np.ndarray]
Proposal = Callable[[Point, Generator], dict[str, Any]]
"""From one draw of a declaration's variables, on their own scales, to the next.

It must be reversible under the declaration's posterior, and picklable, as a problem's method is.
"""

PROBES = 3
_ADVICE = (
    "Give priors to the constructor of the mixture, and call build and step on that one object with the same data. "
    "For a prior that it cannot hold, leave out step= and PyMC will use NUTS."
)


def mixture_step(propose: Proposal, declare: Callable[[], pm.Model], model: pm.Model | None = None) -> "MixtureStep":
    """A step for ``model``, which must hold all that ``declare`` gives, unchanged, and may add to it."""
    model = pm.modelcontext(model)
    # Declared inside the user's model, the variables would be added to it again.
    with pm.Model(model=None):
        declared = declare()
    _check_unchanged(declared, model)
    own, observed = (
        [rv.name for rv in rvs] for rvs in (declared.free_RVs, declared.observed_RVs + declared.potentials)
    )
    return MixtureStep(propose=propose, own=own, observed=observed, model=model)


class MixtureStep(BlockedStep):
    """Updates a mixture's own variables inside a larger model, while other step methods take the rest.

    One sweep of the fast sampler is reversible under the mixture's posterior, so it serves as a Metropolis–Hastings
    proposal: it is accepted by the ratio of whatever the larger model has added.
    """

    name = "bayesfiber"
    stats_dtypes_shapes: ClassVar[dict[str, Any]] = {"mixture_accepted": (bool, [])}

    def __new__(cls, **arguments: Any) -> "MixtureStep":
        model = arguments["model"]
        step = super().__new__(cls, vars=[model[name] for name in arguments["own"]], blocked=True, model=model)
        step._arguments = arguments
        return step

    def __getnewargs_ex__(self) -> tuple[tuple[()], dict[str, Any]]:
        return (), self._arguments

    def __init__(self, *, propose: Proposal, own: Sequence[str], observed: Sequence[str], model: pm.Model) -> None:
        self.propose, self.rng, self.tune = propose, np.random.default_rng(), True
        self.values = {name: model.rvs_to_values[model[name]] for name in own}
        self.vars = list(self.values.values())
        added = [term for term in model.basic_RVs + model.potentials if term.name not in (*own, *observed)]
        self.added_log_density = None
        if added:
            self.added_log_density = model.compile_fn(
                model.logp(added), inputs=model.value_vars, on_unused_input="ignore"
            )

    def step(self, point: Point) -> tuple[Point, list[dict[str, Any]]]:
        """One proposal from ``point``, which holds PyMC's transformed values."""
        present = {name: _constrain(value.name, point[value.name]) for name, value in self.values.items()}
        drawn = self.propose(present, self.rng)
        proposed = point | {value.name: _release(value.name, drawn[name]) for name, value in self.values.items()}
        ratio = self.added_log_density(proposed) - self.added_log_density(point) if self.added_log_density else 0.0
        accepted = bool(np.log(self.rng.random()) < ratio)
        return proposed if accepted else point, [{"mixture_accepted": accepted}]


def _check_unchanged(declared: pm.Model, model: pm.Model) -> None:
    """The sampler knows only the declared terms. Each must have the same density in ``model``, at random points."""
    names = [term.name for term in declared.basic_RVs + declared.potentials]
    shapes, expected = model.eval_rv_shapes(), declared.eval_rv_shapes()
    held = {term.name for term in model.basic_RVs + model.potentials}
    free = {value.name for value in model.value_vars}
    lost = [name for name in names if name not in held] + [
        rv.name
        for rv, value in zip(declared.free_RVs, declared.value_vars, strict=True)
        if value.name not in free or shapes[value.name] != expected[value.name]
    ]
    if lost:
        raise InputError(f"step needs `{lost[0]}` as build declares it, with its shape and transform. {_ADVICE}")
    theirs, ours = _term_densities(model, names), _term_densities(declared, names)
    rng = np.random.default_rng(0)
    for _ in range(PROBES):
        point = {value.name: rng.normal(0, 1, shapes[value.name]).astype(value.dtype) for value in model.value_vars}
        wanted = ours({value.name: point[value.name] for value in declared.value_vars})
        for name, found, density in zip(names, theirs(point), wanted, strict=True):
            if not np.isclose(found, density, rtol=1e-9, atol=1e-6, equal_nan=True):
                what = "prior" if declared[name] in declared.free_RVs else "likelihood or data"
                raise InputError(f"The model has another {what} for `{name}` than step would sample under. {_ADVICE}")


def _term_densities(model: pm.Model, names: Sequence[str]) -> Callable[[Point], Any]:
    terms = [term.sum() for term in model.logp([model[name] for name in names], sum=False)]
    return model.compile_fn(terms, inputs=model.value_vars, on_unused_input="ignore", mode="FAST_COMPILE")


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
