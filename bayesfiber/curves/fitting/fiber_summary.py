"""Turn the fiber mixture's draws into a fit: relabel them, pick the bundles, and label every streamline."""

from dataclasses import asdict, replace

import numpy as np
import xarray as xr

from bayesfiber.core.notes import note
from bayesfiber.core.progress import stage
from bayesfiber.curves.fitting.fiber_fit import FiberFit
from bayesfiber.curves.fitting.fiber_problem import FiberProblem
from bayesfiber.curves.fitting.fusion import least_bundle, nearest_curves
from bayesfiber.curves.fitting.prediction import describe_fibers
from bayesfiber.curves.fitting.problem import record_of, relabel
from bayesfiber.posterior.driver import Sampled
from bayesfiber.posterior.partition import match_to, point_partition
from bayesfiber.posterior.sampling import Sampling, labelled
from bayesfiber.shape.space import ShapeFeatures


def summarise_fibers(problem: FiberProblem, features: ShapeFeatures, sampled: Sampled) -> FiberFit:
    """The fit, holding all that its report and its predictions need."""
    draws, count = sampled.draws, len(problem.rows)
    component = point_partition(draws["component"].reshape(-1, count))
    relabel(problem, draws, component, "component", "component")
    cluster, stray, matched = _report_bundles(draws["bundle"].reshape(-1, count), problem.curves)
    draws["matched"], probability = matched.reshape(draws["bundle"].shape), (matched == cluster).mean(axis=0)
    draws["lp"] = draws["log_likelihood"].copy()
    for at in np.ndindex(draws["lp"].shape):
        draws["lp"][at] += problem.log_prior({name: draws[name][at] for name in problem.dims})
    reported = {"cluster": cluster, "probability": probability, "component": component}
    label_dims = dict.fromkeys(("label", "bundle", "matched"), ("fiber",))
    groups = {
        "posterior": labelled(draws, problem.dims, problem.coords),
        "sample_stats": sampled.groups.get("sample_stats", xr.Dataset()).assign(labelled(draws, {"lp": ()}, {})),
        "observed_data": xr.Dataset(
            {"features": (("fiber", "feature"), problem.points)},
            {dim: problem.coords[dim] for dim in ("fiber", "feature")},
        ),
        "monitored": sampled.groups["monitored"],
        "assignments": labelled(draws | {"label": draws["component"]}, label_dims, problem.coords),
        "fibers": describe_fibers([(features, problem.rows)]).assign(
            {name: ("fiber", values) for name, values in (reported | {"stray": stray.astype(np.int8)}).items()}
        ),
        "scaling": problem.scaling.to_dataset(),
        "space": features.space.to_dataset(),
    }
    distinct = len(features.distinct.first)
    settings = asdict(replace(problem.model, max_components=problem.slots)) | {
        "source": features.name,
        "streamlines": features.source_count,
        "usable": len(features),
        "distinct": distinct,
        "sampled": count,
        "sampling": record_of(sampled),
    }
    if distinct > count:
        note(
            f"{features.name}: the chains ran on {count:,} of the {distinct:,} distinct fibers, and the rest were "
            "predicted from their draws. --max-fibers sets that number."
        )
    with stage("Labelling the streamlines"):
        labels = _label_all(FiberFit(groups, settings), features, problem.rows, reported, sampled.sampling)
    return FiberFit(groups | {"streamlines": labels}, settings)


def _report_bundles(bundles: np.ndarray, curves: np.ndarray) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """Each fiber's cluster, whether it is a stray, and the cluster that each draw puts it in, or -1.

    A fiber or two on their own are no bundle. They take the cluster of the nearest fiber that is in one.
    """
    cluster = point_partition(bundles)
    sizes, matched = np.bincount(cluster), match_to(cluster, bundles).astype(np.int16)
    stray = sizes[cluster] < least_bundle(sizes.max())
    matched[matched > cluster[~stray].max()] = -1
    if stray.any():
        cluster[stray] = cluster[~stray][nearest_curves(curves[stray], curves[~stray], 1)[0][:, 0]]
    return cluster, stray, matched


def _label_all(
    fit: FiberFit, features: ShapeFeatures, rows: np.ndarray, reported: dict[str, np.ndarray], sampling: Sampling
) -> xr.Dataset:
    """Sampled fibers keep their own posterior, the others are predicted, and repeats follow their twins."""
    columns = fit.predict_distinct(features, sampling.seed, sampling.jobs)
    for name, values in reported.items():
        columns[name][features.distinct.fiber_of[rows]] = values
    columns["typicality"][features.distinct.fiber_of[rows[fit.strays]]] = 0
    variables = {name: ("streamline", values[features.distinct.fiber_of]) for name, values in columns.items()}
    return xr.Dataset(variables, {"streamline": features.index})
