"""Streamlines sorted into bundles: a label and probability for each, and a summary of each bundle."""

from collections.abc import Callable, Iterable, Mapping, Sequence
from dataclasses import dataclass
from functools import cached_property

import numpy as np
import pandas as pd
import xarray as xr
from scipy.special import betaincinv, softmax
from threadpoolctl import threadpool_limits

from bayesfiber.atlas.profiles.connectivity import Profiles, content_keys
from bayesfiber.atlas.segmenting.classifier import Ranking
from bayesfiber.core.parallel import blocks, map_threads
from bayesfiber.io.tractograms.labels import UNASSIGNED

INTERVAL = (0.025, 0.975)
GALLERY = 40

# A streamline shows that its bundle is there if that beats every other bundle, and no bundle, by these nats.
_DECISIVE, _FITTING = 7.0, 2.0
# A bundle is missing if it has under this share of the streamlines expected, and under this share are decisive.
_TOO_FEW = 0.25
# So many may be decisive by chance, as any large tractogram holds a few odd streamlines.
_STRAYS = 2


@dataclass(frozen=True, eq=False, repr=False)
class Segmentation:
    """The groups ``streamlines``, ``bundles`` and ``gallery``. A label is a position among the bundles, or -1."""

    groups: Mapping[str, xr.Dataset]

    @property
    def names(self) -> list[str]:
        """The bundles, without the unassigned class."""
        return [str(name) for name in self.groups["bundles"]["bundle"].values[:-1]]

    @cached_property
    def labels(self) -> pd.DataFrame:
        """A row for every streamline of the source: its bundle and the probability of that. Dropped ones are empty."""
        found = self.groups["streamlines"]
        count, index = int(found["source_count"]), found["streamline"].values
        codes, probability = np.full(count, -1), np.full(count, np.nan)
        codes[index], probability[index] = found["label"].values % (len(self.names) + 1), found["probability"].values
        bundle = np.array([*self.names, UNASSIGNED, None], object)[codes]
        return pd.DataFrame({"streamline": np.arange(count), "bundle": bundle, "probability": probability.round(6)})

    @property
    def bundles(self) -> pd.DataFrame:
        """A row for each bundle and one for the unassigned: streamlines, share with its 95% interval, and more."""
        found = self.groups["bundles"]
        columns = ("streamlines", "share", "low", "high", "mean_probability", "distance", "missing")
        return found[[name for name in columns if name in found]].to_dataframe().round(8).reset_index()

    @property
    def unassigned_share(self) -> float:
        """Of the streamlines that were read."""
        return float((self.groups["streamlines"]["label"] < 0).mean())

    @property
    def missing(self) -> list[str]:
        """The atlas's bundles that were not found."""
        found = self.groups["bundles"]
        return [str(name) for name in found["bundle"].values[found["missing"].values]] if "missing" in found else []

    def __repr__(self) -> str:
        table, total = self.bundles, self.groups["streamlines"].sizes["streamline"]
        sure = float((self.groups["streamlines"]["probability"] >= 0.9).mean())
        found = int((table["streamlines"].iloc[:-1] > 0).sum())
        if "missing" not in table:
            return f"{total:,} streamlines form {found} bundles; {sure:.0%} have a probability of 0.9 or more."
        return (
            f"{found} of the atlas's {len(self.names)} bundles were found among {total:,} streamlines, with "
            f"{len(self.missing)} missing. {self.unassigned_share:.1%} of the streamlines fit no bundle."
        )


def segment(
    chunks: Iterable[Profiles],
    rank: Callable[[Profiles], tuple[Ranking, np.ndarray]],
    names: Sequence[str],
    *,
    atlas_share: np.ndarray | None,
    jobs: int | None,
    missing: np.ndarray | None = None,
) -> tuple[Segmentation, np.ndarray]:
    """Label streamlines chunk by chunk. Also gives each bundle's sum of statistics.

    ``rank`` gives the ranking of some streamlines and their statistics. With an ``atlas_share``, a bundle without
    enough evidence is missing, unless ``missing`` already says which are. Its streamlines go to the class that is
    next most probable, and keep that class's low probability.
    """
    shown: list[tuple[np.ndarray, ...]] = []
    rankings, indices, sums, count = [], [], np.zeros((len(names), 1)), 0

    def work(part: Profiles) -> tuple[Ranking, np.ndarray, tuple[np.ndarray, ...]]:
        ranking, statistics = rank(part)
        ranking.scores[~part.usable] = [*[-np.inf] * ranking.bundles.shape[1], 0]
        labels = _decide(ranking)[0]
        members = (labels == np.arange(len(names))[:, None]).astype(statistics.dtype)
        return (
            ranking,
            members @ statistics,
            (labels, content_keys(part.curves[:, [0, -1]], 0), part.index, part.curves),
        )

    for chunk in chunks:
        with threadpool_limits(1):
            done = map_threads(lambda block, chunk=chunk: work(chunk.select(block)), blocks(len(chunk), 1024), jobs)  # type: ignore[misc]
        rankings += [ranking for ranking, _, _ in done]
        sums = sums + sum(part for _, part, _ in done)
        shown = [_few_of_each(shown + [pictures for _, _, pictures in done])] if done else shown
        indices.append(chunk.index)
        count = chunk.source_count
    ranking, index = Ranking(*map(np.concatenate, zip(*rankings, strict=True))), np.concatenate(indices)
    if missing is None:
        missing = np.zeros(len(names), bool) if atlas_share is None else _missing(ranking, atlas_share)
    absent = missing[ranking.bundles]
    doubt = softmax(ranking.scores, axis=1)[:, :-1].sum(axis=1, where=absent)
    ranking.scores[:, :-1][absent] = -np.inf
    labels, probability, expected = _decide(ranking, len(names))
    probability *= np.maximum(1 - doubt, 0)
    bundles = _bundle_table(names, labels, probability, expected)
    if atlas_share is not None:
        bundles["missing"] = ("bundle", np.append(missing, False))
    order = np.argsort(index)
    _, _, pictured, curves = shown[0]
    gallery = {
        "curves": (("shown", "node", "axis"), curves),
        "label": ("shown", labels[order[np.searchsorted(index, pictured, sorter=order)]]),
    }
    found = {"label": ("streamline", labels), "probability": ("streamline", probability), "source_count": count}
    groups = {"streamlines": xr.Dataset(found, {"streamline": index}), "gallery": xr.Dataset(gallery)}
    return Segmentation({**groups, "bundles": bundles}), sums


def _decide(ranking: Ranking, count: int = 0) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """Labels, their probabilities, and the expected number in each of ``count`` bundles and then in none."""
    probabilities = softmax(ranking.scores, axis=1)
    classes = np.column_stack([ranking.bundles, np.full(len(probabilities), -1, np.int32)])
    best = probabilities.argmax(axis=1)[:, None]
    expected = np.roll(np.bincount(classes.ravel() + 1, probabilities.ravel(), count + 1), -1)
    return np.take_along_axis(classes, best, 1)[:, 0], np.take_along_axis(probabilities, best, 1)[:, 0], expected


def _missing(ranking: Ranking, atlas_share: np.ndarray) -> np.ndarray:
    """An absent bundle gets only a few doubtful strays from its neighbours.

    Tracking favours some parts of the brain, so fewer are expected of a bundle where those that its streamlines
    would otherwise join are thin too.
    """
    assigned = ranking.scores[:, 0] > ranking.scores[:, -1]
    (best, second), scores = ranking.bundles[assigned, :2].T, ranking.scores[assigned]
    count = len(atlas_share)
    sizes = np.bincount(best, minlength=count)
    scale = np.where(scores[:, 1] > scores[:, -1], (sizes / atlas_share)[second], len(best))
    expected = atlas_share * np.bincount(best, np.minimum(scale, len(best)), count) / np.maximum(sizes, 1)
    decisive = np.bincount(best, scores[:, 0] > np.maximum(scores[:, 1] + _DECISIVE, scores[:, -1] + _FITTING), count)
    return (sizes == 0) | ((sizes < _TOO_FEW * expected) & (decisive - _STRAYS < _TOO_FEW * sizes))


def _bundle_table(
    names: Sequence[str], labels: np.ndarray, probability: np.ndarray, expected: np.ndarray
) -> xr.Dataset:
    classes = labels % (len(names) + 1)
    sizes = np.bincount(classes, minlength=len(expected))
    rest = np.maximum(len(labels) - expected, 0)
    low, high = (betaincinv(expected + 0.5, rest + 0.5, level) for level in INTERVAL)
    share = expected / len(labels)
    columns = {
        "streamlines": sizes,
        "share": share,
        "low": np.minimum(low, share),
        "high": np.maximum(high, share),
        "mean_probability": np.bincount(classes, probability, len(sizes)) / np.where(sizes > 0, sizes, np.nan),
    }
    return xr.Dataset({name: ("bundle", values) for name, values in columns.items()}, {"bundle": [*names, UNASSIGNED]})


def _few_of_each(parts: Sequence[tuple[np.ndarray, ...]]) -> tuple[np.ndarray, ...]:
    """Of arrays that begin with labels and keys, each label's rows of lowest key; more of the unassigned."""
    labels, keys, *rest = map(np.concatenate, zip(*parts, strict=True))
    order = np.lexsort((keys, labels))
    ranks = np.arange(len(order)) - np.searchsorted(labels[order], labels[order])
    kept = order[ranks < np.where(labels[order] < 0, 10 * GALLERY, GALLERY)]
    return tuple(values[kept] for values in (labels, keys, *rest))
