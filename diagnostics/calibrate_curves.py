"""Simulation-based calibration of the samplers of the fiber, nested and count mixtures.

The truth and the data are drawn here with SciPy, from the models as the manual states them. A real fit takes its units
from its data; here they are fixed.
"""

from collections.abc import Callable
from dataclasses import dataclass
from functools import partial

import numpy as np
import pandas as pd
from numpy.random import Generator
from scipy import stats

import bayesfiber as bf
from bayesfiber.curves.fitting import counts as count_kernels
from bayesfiber.curves.fitting.count_problem import CountProblem
from bayesfiber.curves.fitting.gaussians import pack
from bayesfiber.curves.fitting.nested_problem import NestedProblem
from bayesfiber.curves.fitting.problem import Problem
from bayesfiber.curves.fitting.scaling import Scaling
from bayesfiber.curves.sampler.sweep import sweep_fibers
from bayesfiber.report.page import Page
from diagnostics.frame import ranks_page, run_script

DRAWS, THIN, SLOTS, FIBERS = 19, 10, 4, 6
PRIOR = bf.GaussianPrior(scatter=2.0, mean_weight=0.5, extra_dof=3.0)
SCALING = Scaling(("shape", "translation"), (1, 3), np.zeros(4), np.ones(4))
UNITS = (1.5, 0.7)


@dataclass(frozen=True)
class Simulation:
    """A problem, the parameters that made its data, and how to sweep it."""

    problem: Problem
    truth: dict[str, np.ndarray]
    sweep: Callable[..., None]


def weights(rows: tuple[int, ...], rng: Generator, kind: str = "dirichlet") -> tuple[float, np.ndarray]:
    concentration = rng.gamma(3, 1 / 3)
    if kind == "sticks":
        left = np.concatenate([np.ones((*rows, 1)), rng.beta(concentration, 1, (*rows, SLOTS - 1))], -1).cumprod(-1)
        return concentration, np.maximum(-np.diff(left, append=0), 1e-300)
    return concentration, np.maximum(rng.dirichlet(np.full(SLOTS, concentration / SLOTS), rows), 1e-300)


def gaussians(shape: tuple[int, ...], rng: Generator) -> tuple[np.ndarray, np.ndarray]:
    covariance = np.zeros((*shape, 4, 4))
    for block, size in ((slice(0, 1), 1), (slice(1, 4), 3)):
        drawn = stats.invwishart(PRIOR.dof(SCALING.sizes), PRIOR.scatter * np.eye(size)).rvs(int(np.prod(shape)), rng)
        covariance[..., block, block] = drawn.reshape(*shape, size, size)
    noise = rng.normal(size=(*shape, 4, 1)) / np.sqrt(PRIOR.mean_weight)
    return (np.linalg.cholesky(covariance) @ noise)[..., 0], covariance


def rounded(labels: np.ndarray, rng: Generator) -> tuple[dict[str, np.ndarray], np.ndarray]:
    precision = rng.gamma(PRIOR.dof([1]) / 2, 2 / (PRIOR.scatter * UNITS[1] ** 2), SLOTS)
    mean = rng.normal(UNITS[0], (PRIOR.mean_weight * precision) ** -0.5)
    counts = np.ceil(np.expm1(rng.normal(mean[labels], precision[labels] ** -0.5).clip(0, 20))).astype(int)
    return {"count_mean": mean, "count_precision": precision}, counts


def nested(
    rng: Generator, scans: int = 4, shared: bool = False, joined: bool = False, kind: str = "dirichlet"
) -> Simulation:
    """With one scan, and the fiber mixture's sweep, this is the fiber mixture."""
    (outer, cluster_weight), (inner, weight) = weights((), rng, kind), weights((SLOTS,), rng, kind)
    mean, covariance = gaussians((SLOTS,) if shared else (SLOTS, SLOTS), rng)
    labels = rng.choice(SLOTS, scans, p=cluster_weight)
    points = []
    for label in labels:
        slots = rng.choice(SLOTS, FIBERS * (3 if scans == 1 else 1), p=weight[label])
        atoms = slots if shared else [(label, slot) for slot in slots]
        points.append(np.array([rng.multivariate_normal(mean[atom], covariance[atom]) for atom in atoms]))
    kernel, counts = rounded(labels, rng)
    model = bf.NestedMixture(
        counts=joined,
        shared_atoms=shared,
        prior=PRIOR,
        count_prior=PRIOR,
        max_clusters=SLOTS,
        max_components=SLOTS,
        weights=kind,
    )
    kernel_of = count_kernels.CountKernel(counts, PRIOR, *UNITS, "log")
    problem = NestedProblem(model, list(map(str, range(scans))), points, kernel_of, SCALING)
    truth = {"concentration": outer, "cluster_weight": cluster_weight, "fiber_concentration": inner, "weight": weight}
    truth |= pack(mean, np.linalg.cholesky(np.linalg.inv(covariance)), SCALING.sizes) | kernel
    return Simulation(problem, truth, sweep_fibers if scans == 1 else problem.move)


def counts_alone(rng: Generator) -> Simulation:
    concentration, weight = weights((), rng)
    kernel, counts = rounded(rng.choice(SLOTS, 10, p=weight), rng)
    model = bf.CountMixture(prior=PRIOR, max_clusters=SLOTS)
    problem = CountProblem(model, counts, count_kernels.CountKernel(counts, PRIOR, *UNITS, "log"))
    return Simulation(problem, {"concentration": concentration, "weight": weight, **kernel}, problem.sweep)


def quantities(problem: Problem, parameters: dict[str, np.ndarray]) -> dict[str, float]:
    """Some that label switching leaves alone."""
    if not isinstance(problem, NestedProblem):
        return {"log density": problem.log_density(parameters), "concentration": float(parameters["concentration"])}
    joint = problem.scan_log_joint(parameters)
    found = {"best fit": (joint - np.log(parameters["cluster_weight"])).max(axis=1).sum()}
    found["concentration"] = parameters["fiber_concentration"]
    return found | ({"concentration of scans": parameters["concentration"]} if len(joint) > 1 else {})


def ranks(simulation: Simulation, rng: Generator) -> dict[str, int]:
    problem, draws = simulation.problem, []
    state = problem.starts([rng])[0]
    data = problem.data_for_chain()
    simulation.sweep(state, data, 5 * THIN, rng)
    for _ in range(DRAWS):
        simulation.sweep(state, data, THIN, rng)
        draws.append(quantities(problem, problem.draw_parameters(state, rng)))
    return {
        name: sum(draw[name] < true for draw in draws) for name, true in quantities(problem, simulation.truth).items()
    }


def calibration(small: bool) -> Page:
    """Ranks of the truth among each sampler's draws."""
    models = {
        "fibers": partial(nested, scans=1),
        "nested": nested,
        "shared atoms": partial(nested, shared=True),
        "with counts": partial(nested, joined=True),
        "stick-breaking": partial(nested, kind="sticks"),
        "counts": counts_alone,
    }
    rng, count = np.random.default_rng(0), 10 if small else 500
    found = {name: pd.DataFrame([ranks(simulate(rng), rng) for _ in range(count)]) for name, simulate in models.items()}
    return ranks_page("Calibration of the curve and count samplers", found, DRAWS)


if __name__ == "__main__":
    run_script("calibrate_curves", calibration)
