"""Turn the nested mixture's draws into a fit: relabel them, draw their atoms, and summarise the scans."""

from dataclasses import asdict, replace
from typing import Any

import numpy as np
import xarray as xr
from numpy.random import Generator

from bayesfiber.core.notes import note
from bayesfiber.core.progress import stage
from bayesfiber.core.subsets import spread
from bayesfiber.curves.fitting.nested_fit import NestedFit
from bayesfiber.curves.fitting.nested_problem import NestedProblem
from bayesfiber.curves.fitting.prediction import describe_fibers
from bayesfiber.curves.fitting.problem import record_of, relabel
from bayesfiber.curves.scans import Scans
from bayesfiber.posterior.driver import Sampled
from bayesfiber.posterior.partition import (
    coclustering,
    item_probabilities,
    overlap,
    point_partition,
    relabelling,
)
from bayesfiber.posterior.sampling import Draws, labelled

# Atoms grow as scans × components. Past this size they are kept for evenly spaced draws only.
POSTERIOR_BYTES = 100e6
MOST_SHARE_DRAWS, LEAST_SHARE_DRAWS, SHARE_FIBERS = 400, 40, 1_000_000


def summarise_scans(problem: NestedProblem, scans: Scans, sampled: Sampled) -> NestedFit:
    """The fit, holding all that its report and its predictions need."""
    sampling, record = sampled.sampling, record_of(sampled)
    rng = np.random.default_rng([sampling.seed, 1])
    labels = sampled.draws["fused"].reshape(-1, len(scans))
    cluster = point_partition(labels)
    with stage("Drawing weights and atoms"):
        size = sum(np.prod([len(problem.coords[dim]) for dim in dims]) for dims in problem.dims.values()) * 8
        kept = spread(np.arange(sampling.draws), max(10, int(POSTERIOR_BYTES / size / sampling.chains)))
        draws = {name: values[:, kept] for name, values in sampled.draws.items()}
        if "weight" not in draws:
            _add_parameters(problem, draws, rng)
        unfused = point_partition(draws["scan_label"].reshape(-1, len(scans)))
        relabel(problem, draws, unfused, "scan_label", "cluster")
    features, _ = problem.padded()
    coords = {**problem.coords, "draw": kept}
    observed: dict[str, Any] = {"features": (("scan", "fiber", "feature"), features)}
    observed |= {"count": (("scan",), problem.count_kernel.counts)} if problem.model.counts else {}
    per_scan = {
        "cluster": ("scan", cluster),
        "probability": ("scan", item_probabilities(cluster, labels)),
        "fibers": ("scan", np.diff(problem.data.starts)),
        "count": ("scan", problem.count_kernel.counts),
        "coclustering": (("scan", "other"), coclustering(labels)),
    }
    groups = {
        "observed_data": xr.Dataset(observed, {dim: coords[dim] for dim in ("scan", "fiber", "feature")}),
        "monitored": sampled.groups["monitored"],
        "scans": xr.Dataset(per_scan, {"scan": coords["scan"]}),
        "fibers": describe_fibers(
            [
                (one, spread(one.distinct.first, len(points)))
                for one, points in zip(scans.features.values(), problem.scans, strict=True)
            ]
        ),
        "curves": xr.Dataset(
            {
                "curves": (("fiber", "node", "axis"), np.concatenate(list(scans.curves.values()))),
                "size": ("scan", list(map(len, scans.curves.values()))),
            }
        ),
        "registration": scans.registration.to_dataset(),
        "scaling": problem.scaling.to_dataset(),
        "space": scans.space.to_dataset(),
    }
    if problem.distances is not None:
        groups["scans"]["distance"] = ("scan", "other"), problem.distances
    if problem.unsampled:
        groups["unsampled"] = problem.unsampled.to_dataset()
        note(
            f"The chains ran on {len(problem.data.points):,} fibers, at most {max(map(len, problem.scans))} a scan, "
            f"and the clusters rest on those. The other {len(problem.unsampled.scan):,} were predicted from their "
            "draws for the shares; distances and tests use all fibers. --max-sampled sets that number."
        )
    if problem.data.shared:
        reference = point_partition(draws["fiber_label"].reshape(-1, len(problem.data.points)))
        relabel(problem, draws, reference, "fiber_label", "component")
        groups["fibers"]["sub_bundle"] = "fiber", reference
        groups["scans"]["share"] = ("sample", "scan", "sub_bundle"), _draw_shares(problem, draws, reference, rng)
    else:
        _relabel_own_atoms(problem, draws, unfused)
    groups["posterior"] = labelled(draws, problem.dims, coords)
    groups["assignments"] = labelled(draws, {"scan_label": ("scan",), "fiber_label": ("pooled_fiber",)}, coords)
    if "sample_stats" in sampled.groups:
        groups["sample_stats"] = sampled.groups["sample_stats"].isel(draw=kept)
    model = replace(problem.model, prior=problem.prior, max_clusters=problem.clusters, max_components=problem.slots)
    return NestedFit(groups, asdict(model) | {"sampling": record})


def _add_parameters(problem: NestedProblem, draws: Draws, rng: Generator) -> None:
    shape, labels = draws["concentration"].shape, dict(draws)
    for at in np.ndindex(shape):
        draw = {name: values[at] for name, values in labels.items()}
        state = problem.state_at(draw["scan_label"], draw["fiber_label"], draw)
        for name, values in problem.draw_parameters(state, rng).items():
            if name not in draws:
                draws[name] = np.empty((*shape, *np.shape(values)))
            draws[name][at] = values


def _relabel_own_atoms(problem: NestedProblem, draws: Draws, reported: np.ndarray) -> None:
    """Within each cluster, so that its atoms follow one partition of the fibers that it is reported to hold."""
    sizes, labels = np.diff(problem.data.starts), draws["fiber_label"]
    for cluster in np.unique(reported[sizes > 0]):
        held = np.repeat(reported == cluster, sizes)
        reference = np.zeros(len(held), int)
        reference[held] = point_partition(labels[..., held].reshape(-1, held.sum()))
        for at in np.ndindex(labels.shape[:2]):
            present = np.repeat(draws["scan_label"][at] == cluster, sizes)
            if (both := held & present).any():
                renumbered = relabelling(
                    np.minimum(reference[both], problem.slots - 1), labels[at][both], problem.slots
                )
                labels[at][present] = renumbered[labels[at][present]]
                for name in (name for name, dims in problem.dims.items() if "component" in dims):
                    draws[name][*at, cluster] = draws[name][*at, cluster][np.argsort(renumbered)]


def _draw_shares(problem: NestedProblem, draws: Draws, reference: np.ndarray, rng: Generator) -> np.ndarray:
    """Each scan's own weights on the sub-bundles. An atom belongs to the sub-bundle that holds most of its fibers."""
    scans, bundles, rest = len(problem.scans), reference.max() + 1, problem.unsampled
    owner = np.repeat(np.arange(scans), np.diff(problem.data.starts))
    owner = np.concatenate([owner, rest.scan]) if rest else owner
    shares, kept = [], int(np.clip(SHARE_FIBERS / len(owner), LEAST_SHARE_DRAWS, MOST_SHARE_DRAWS))
    for at in spread(np.array(list(np.ndindex(draws["fiber_label"].shape[:2]))), kept):
        labels = draws["fiber_label"][*at]
        bundle_of = overlap(labels, reference).argmax(axis=1)
        if rest:
            draw = {name: values[*at] for name, values in draws.items()}
            # An empty atom belongs to no sub-bundle, so it takes no fiber.
            used = np.bincount(labels, minlength=problem.slots) > 0
            draw["weight"] = np.maximum(draw["weight"], 1e-300) * used
            labels = rest.all_labels(draw, problem.scaling.sizes, rng)
        counts = np.bincount(owner * bundles + bundle_of[labels], minlength=scans * bundles).reshape(scans, bundles)
        weights = rng.standard_gamma(counts + 1 / bundles) + 1e-300
        shares.append(weights / weights.sum(axis=1, keepdims=True))
    return np.array(shares)
