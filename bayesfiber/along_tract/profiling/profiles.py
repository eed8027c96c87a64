"""Scalars along the bundles of one scan."""

from collections.abc import Callable, Mapping
from dataclasses import dataclass

import numpy as np
import pandas as pd

from bayesfiber.core.errors import InputError
from bayesfiber.core.image import Image
from bayesfiber.core.notes import collect_notes, note, note_dropped
from bayesfiber.core.progress import stage
from bayesfiber.core.spaces import check_same_space
from bayesfiber.core.tractogram import Tractogram
from bayesfiber.core.warp import values_at
from bayesfiber.core.wording import listed
from bayesfiber.shape.correspondence import lies_diagonally, matching_nodes

_KEPT_FIBERS = 15


@dataclass(frozen=True, eq=False)
class BundleProfiles:
    """What `profile_bundles` measured.

    Attributes
    ----------
    means, spreads : DataFrame
        ``tractID``, ``nodeID``, and each scalar's weighted mean or standard deviation over streamlines.
    bundles : DataFrame
        Each bundle's number of streamlines, length, direction, and whether it was weighted.
    geometry : mapping of bundle to (fibers, nodes, 3)
        The mean curve, and then a few streamlines, in the scan's space.
    """

    means: pd.DataFrame
    spreads: pd.DataFrame
    bundles: pd.DataFrame
    geometry: Mapping[str, np.ndarray]


def profile_bundles(
    bundles: Mapping[str, Tractogram],
    scalars: Mapping[str, Image],
    *,
    nodes: int = 100,
    correspondence: str = "arc",
    weighted: bool = True,
    like: Mapping[str, np.ndarray] | None = None,
    carry: Callable[[np.ndarray], np.ndarray] | None = None,
    jobs: int | None = None,
) -> BundleProfiles:
    """Average each scalar over the streamlines of each bundle, at matching nodes.

    Parameters
    ----------
    correspondence : {"arc", "elastic"}
    weighted
        Weight streamlines by their per-streamline ``probability``, where they have one.
    like
        The ``geometry`` of another scan. Bundles of the same name take its direction and its elastic nodes.
    carry
        Takes points (..., 3) from the bundles' space into the images'. Nodes are placed first, so that those of a
        template bundle match in every subject.
    """
    if nodes < 2:
        raise InputError(f"nodes is {nodes}. Give 2 or more.")
    means, spreads, rows, geometry = [], [], [], {}
    with stage("Sampling along the bundles", len(bundles)) as advance:
        for name, bundle in bundles.items():
            curves = matching_nodes(
                bundle, nodes, correspondence, like[name][0] if like and name in like else None, jobs
            )
            weights = _weights(bundle) if weighted else None
            row = {"tractID": name, "streamlines": len(bundle), "weighted": weights is not None}
            weights = np.ones(len(bundle)) if weights is None else weights
            if carry is not None and len(bundle):
                curves, weights = _carried(curves, weights, carry, name)
            moments = {scalar: _moments(curves, weights, image, name) for scalar, image in scalars.items()}
            place = pd.DataFrame({"tractID": name, "nodeID": range(nodes)})
            means.append(place.assign(**{scalar: pair[0] for scalar, pair in moments.items()}))
            spreads.append(place.assign(**{scalar: pair[1] for scalar, pair in moments.items()}))
            if weights.sum() > 0:
                shown = np.unique(np.linspace(0, len(curves) - 1, _KEPT_FIBERS).astype(int))
                geometry[name] = np.concatenate([np.average(curves, 0, weights)[None], curves[shown]])
                row |= {"length_mm": _lengths(curves).mean(), "direction": _direction(geometry[name][0])}
            else:
                note(f"{name} has no streamline{' of any weight' if len(bundle) else ''}, so its profile is missing.")
            rows.append(row)
            advance(1)
    _note_directions(geometry, like, carry is not None)
    mean, spread = (pd.concat(part, ignore_index=True) for part in (means, spreads))
    return BundleProfiles(mean, spread, pd.DataFrame(rows), geometry)


def _note_directions(geometry: Mapping[str, np.ndarray], like: Mapping[str, np.ndarray] | None, template: bool) -> None:
    by_axes = [name for name in geometry if name not in (like or {})]
    if like is not None and by_axes:
        note(f"--like lacks these bundles, so the axes gave their direction: {listed(by_axes, 5)}.")
    if not template and (diagonal := [name for name in by_axes if lies_diagonally(geometry[name][0])]):
        note(
            f"These bundles lie diagonally, so another subject's may run the other way: {listed(diagonal, 5)}. Give "
            "test the subjects' folders as they are, and it turns them alike; or use --like."
        )


def _weights(bundle: Tractogram) -> np.ndarray | None:
    if "probability" not in bundle.per_streamline or not len(bundle):
        return None
    weights = np.asarray(bundle.per_streamline["probability"], float).ravel()
    if len(weights) != len(bundle) or not (np.isfinite(weights) & (weights >= 0)).all():
        raise InputError(f"{bundle.name}: not every streamline has one probability of 0 or more. Use --unweighted.")
    return weights


def _carried(
    curves: np.ndarray, weights: np.ndarray, carry: Callable[[np.ndarray], np.ndarray], name: str
) -> tuple[np.ndarray, np.ndarray]:
    moved = carry(curves)
    whole = np.isfinite(moved).all(axis=(1, 2))
    if whole.mean() < 0.5:
        raise InputError(f"Most of {name} lies outside the transform's field. Give a field on the template's grid.")
    stretch = _lengths(moved[whole]).sum() / _lengths(curves[whole]).sum()
    if not 0.4 < stretch < 2.5:
        raise InputError(
            f"The transform makes {name} {stretch:.2f} times as long. It must take the template's RAS+ mm to the "
            "subject's; a field must hold positions, not displacements."
        )
    note_dropped(name, "streamlines that leave the transform's field", int((~whole).sum()))
    return moved[whole], weights[whole]


def _moments(curves: np.ndarray, weights: np.ndarray, image: Image, name: str) -> np.ndarray:
    """The weighted mean and standard deviation at each node, over the streamlines that have a value there."""
    if not len(curves):
        return np.full((2, curves.shape[1]), np.nan)
    with collect_notes():  # Points outside are counted below, once for all bundles.
        check_same_space(Tractogram.from_streamlines(curves, name), image.grid, image.name)
    values = values_at(image, curves)
    if np.isnan(values).mean() > 0.5:
        note(f"Most of {name} lies where {image.name} has no value. Check that they are in the same space.")
    note_dropped(image.name, "points outside it or where it has no value", int(np.isnan(values).sum()))
    shares = weights[:, None] * np.isfinite(values)
    with np.errstate(invalid="ignore"):
        shares, values = shares / shares.sum(axis=0), np.nan_to_num(values)
    mean = (shares * values).sum(axis=0)
    return np.stack([mean, np.sqrt((shares * (values - mean) ** 2).sum(axis=0))])


def _lengths(curves: np.ndarray) -> np.ndarray:
    return np.linalg.norm(np.diff(curves, axis=1), axis=2).sum(axis=1)


def _direction(core: np.ndarray) -> str:
    chord = core[-1] - core[0]
    axis = int(np.abs(chord).argmax())
    ends = (("left", "right"), ("posterior", "anterior"), ("inferior", "superior"))[axis]
    return " to ".join(ends if chord[axis] > 0 else ends[::-1])
