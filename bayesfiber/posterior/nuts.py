"""Sample a PyMC declaration itself, by NUTS."""

import logging
from collections.abc import Mapping
from typing import TYPE_CHECKING, Any

import numpy as np
import xarray as xr

from bayesfiber.core.parallel import worker_count
from bayesfiber.core.progress import stage
from bayesfiber.posterior.diagnosis import Finding
from bayesfiber.posterior.generations import group_of, import_arviz
from bayesfiber.posterior.sampling import Effort, Sampling

if TYPE_CHECKING:
    import pymc as pm


def run_nuts(model: "pm.Model", sampling: Sampling, **options: Any) -> tuple[xr.Dataset, xr.Dataset, Effort]:
    """Sample a declaration itself; gives the posterior, the sampler's statistics and the effort.

    ``options`` are those of ``pm.sample``, or ``widths``: each variable's rough posterior SD, once it is transformed.
    """
    import_arviz()
    import pymc as pm

    logger = logging.getLogger("pymc")
    level = logger.level
    logger.setLevel(logging.ERROR)
    tune = options.pop("tune", min(sampling.draws, 1000))
    try:
        with stage("Compiling the model and sampling with NUTS"):
            if widths := options.pop("widths", None):
                options["step"] = _step_of_widths(model, widths)
            idata = pm.sample(
                sampling.draws,
                tune=tune,
                chains=sampling.chains,
                cores=min(worker_count(sampling.jobs), sampling.chains),
                random_seed=sampling.seed,
                model=model,
                progressbar=False,
                compute_convergence_checks=False,
                nuts_sampler="pymc",
                **options,
            )
    except ValueError as error:
        if "Not enough samples" in str(error):
            raise KeyboardInterrupt from None
        raise
    finally:
        logger.setLevel(level)
    # PyMC swallows Ctrl-C, and gives what it has drawn so far or the error above.
    if (idata["posterior"].sizes["chain"], idata["posterior"].sizes["draw"]) != (sampling.chains, sampling.draws):
        raise KeyboardInterrupt
    seconds = float(idata["posterior"].attrs.get("sampling_time", np.nan))
    effort = Effort(tune + sampling.draws, 1, seconds, "draws")
    return group_of(idata, "posterior"), group_of(idata, "sample_stats"), effort


def _step_of_widths(model: "pm.Model", widths: Mapping[str, np.ndarray | float]) -> Any:
    """PyMC starts with equal steps in all directions, and never moves if their units lie orders of magnitude apart."""
    import pymc as pm
    from pymc.step_methods.hmc.quadpotential import QuadPotentialDiagAdapt

    point, values = model.initial_point(), model.continuous_value_vars
    starts = {model.values_to_rvs[value].name: point[value.name] for value in values}
    mean = np.concatenate([start.ravel() for start in starts.values()])
    width = np.concatenate([np.broadcast_to(widths[name], start.shape).ravel() for name, start in starts.items()])
    return pm.NUTS(values, potential=QuadPotentialDiagAdapt(len(mean), mean, width**2, 10), model=model)


def divergence_findings(sample_stats: xr.Dataset) -> list[Finding]:
    """A warning if NUTS diverged."""
    count = int(sample_stats["diverging"].sum()) if "diverging" in sample_stats else 0
    advice = "Use the fast sampler, or sample the declaration with a higher target_accept."
    return [Finding("warn", f"NUTS diverged in {count:,} draws.", advice)] if count else []
