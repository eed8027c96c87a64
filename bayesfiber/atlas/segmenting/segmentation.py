"""Streamlines sorted into bundles: a label and probability for each, and a summary of each bundle."""

from collections.abc import Callable, Iterable, Mapping, Sequence
from dataclasses import dataclass
from functools import cached_property
from typing import Protocol, Self, TypeVar

import numpy as np
import pandas as pd
import xarray as xr
from scipy.special import betaincinv, softmax
from threadpoolctl import threadpool_limits

from bayesfiber.atlas.profiles.connectivity import content_keys
from bayesfiber.atlas.segmenting.classifier import Ranking
from bayesfiber.atlas.segmenting.status import status_of
from bayesfiber.core.parallel import blocks, map_threads
from bayesfiber.io.tractograms.labels import UNASSIGNED

INTERVAL = (0.025, 0.975)
GALLERY = 40

# Bundles overlap, so a named streamline is also a member of any other bundle that has this probability.
_SHARED = 0.15
_COLUMNS = (
    *("streamlines", "share", "low", "high", "mean_probability", "distance", "missing"),
    *("status", "present", "members", "expected", "name"),
)


class Described(Protocol):
    """Streamlines as a model knows them. ``index`` holds their positions in a source of ``source_count``."""

    @property
    def curves(self) -> np.ndarray: ...
    @property
    def index(self) -> np.ndarray: ...
    @property
    def source_count(self) -> int: ...
    @property
    def usable(self) -> np.ndarray: ...
    def select(self, which: slice) -> Self: ...
    def __len__(self) -> int: ...


Chunk = TypeVar("Chunk", bound=Described)


@dataclass(frozen=True, eq=False, repr=False)
class Segmentation:
    """The groups ``streamlines``, ``members``, ``bundles`` and ``gallery``. A label is a bundle's position, or -1."""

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
    def members(self) -> pd.DataFrame:
        """What ``bundles/`` holds: a row for each whole streamline in each bundle that is not missing."""
        found = self.groups["members"]
        bundle = pd.Categorical.from_codes(found["label"].values, pd.Index(self.names))
        table = pd.DataFrame(
            {"streamline": found["source"].values, "bundle": bundle, "probability": found["probability"].values}
        )
        return table[~bundle.isin(self.missing)].sort_values("streamline", kind="stable", ignore_index=True)

    @property
    def bundles(self) -> pd.DataFrame:
        """A row for each bundle and one for the unassigned: streamlines, share with its 95% interval, and more."""
        found = self.groups["bundles"]
        return found[[name for name in _COLUMNS if name in found]].to_dataframe().round(8).reset_index()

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
            f"{len(self.names) - len(self.missing)} of the atlas's {len(self.names)} bundles were found among "
            f"{total:,} streamlines, with {len(self.missing)} missing. "
            f"{self.unassigned_share:.1%} of the streamlines fit no bundle."
        )


def segment(
    chunks: Iterable[Chunk],
    rank: Callable[[Chunk], tuple[Ranking, np.ndarray]],
    names: Sequence[str],
    *,
    typical: np.ndarray | None,
    jobs: int | None,
    block_size: int = 1024,
) -> tuple[Segmentation, np.ndarray]:
    """Label streamlines chunk by chunk. Also gives each bundle's sum of statistics.

    ``rank`` gives the ranking of some streamlines and their statistics. With the ``typical`` counts of healthy
    tractograms (tractograms, bundles), each bundle gets a status, which changes no label.
    """
    shown: list[tuple[np.ndarray, ...]] = []
    rankings, indices, sums, count = [], [], np.zeros((len(names), 1)), 0

    def work(part: Chunk) -> tuple[Ranking, np.ndarray, tuple[np.ndarray, ...]]:
        ranking, statistics = rank(part)
        ranking.scores[~part.usable] = [*[-np.inf] * ranking.bundles.shape[1], 0]
        labels = _decide(ranking)[0]
        members = (labels == np.arange(len(names))[:, None]).astype(statistics.dtype)
        # Whole streamlines are pictured before fragments.
        keys = content_keys(part.curves[:, [0, -1]], 0) >> np.uint64(1) | (~ranking.whole[:, 0]).astype(
            np.uint64
        ) << np.uint64(63)
        return (
            ranking,
            members @ statistics,
            (labels, keys, part.index, ranking.whole[:, 0], part.curves),
        )

    for chunk in chunks:
        with threadpool_limits(1):
            done = map_threads(work, map(chunk.select, blocks(len(chunk), block_size)), jobs)
        rankings += [ranking for ranking, _, _ in done]
        sums = sums + sum(part for _, part, _ in done)
        shown = [_few_of_each(shown + [pictures for _, _, pictures in done])] if done else shown
        indices.append(chunk.index)
        count = chunk.source_count
    ranking, index = Ranking(*map(np.concatenate, zip(*rankings, strict=True))), np.concatenate(indices)
    labels, probability, expected = _decide(ranking, len(names))
    bundles, (member, of, chance) = _bundle_table(names, labels, probability, expected), _members(ranking)
    if typical is not None:
        counts = _by_bundle(labels, probability, len(names))
        status = status_of(counts, np.bincount(of, chance, len(names)), typical)
        # In plain streamlines, as the counts beside it are.
        usual = status.expected * max((labels >= 0).sum(), 1) / max(counts.sum(), 1)
        columns = {
            "missing": np.append(status.word == "missing", False),
            "status": np.append(status.word, ""),
            "present": np.append(status.present, np.nan),
            "members": np.bincount(of, minlength=len(names) + 1),
            "expected": np.append(usual.round(1), np.nan),
        }
        bundles = bundles.assign({name: ("bundle", values) for name, values in columns.items()})
    members = {"source": ("member", index[member]), "label": ("member", of), "probability": ("member", chance)}
    order = np.argsort(index)
    _, _, pictured, whole, curves = shown[0]
    gallery = {
        "curves": (("shown", "node", "axis"), curves),
        "label": ("shown", labels[order[np.searchsorted(index, pictured, sorter=order)]]),
        "whole": ("shown", whole),
    }
    found = {"label": ("streamline", labels), "probability": ("streamline", probability), "source_count": count}
    groups = {"streamlines": xr.Dataset(found, {"streamline": index}), "gallery": xr.Dataset(gallery)}
    return Segmentation({**groups, "bundles": bundles, "members": xr.Dataset(members)}), sums


def _decide(ranking: Ranking, count: int = 0) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """Labels, their probabilities, and the expected number in each of ``count`` bundles and then in none."""
    probabilities = softmax(ranking.scores, axis=1)
    classes = np.column_stack([ranking.bundles, np.full(len(probabilities), -1, np.int32)])
    best = probabilities.argmax(axis=1)[:, None]
    expected = np.roll(np.bincount(classes.ravel() + 1, probabilities.ravel(), count + 1), -1)
    return np.take_along_axis(classes, best, 1)[:, 0], np.take_along_axis(probabilities, best, 1)[:, 0], expected


def evidence_counts(ranking: Ranking, count: int) -> np.ndarray:
    """The streamlines with each bundle's label, each counted by its probability."""
    return _by_bundle(*_decide(ranking)[:2], count)


def _by_bundle(labels: np.ndarray, probability: np.ndarray, count: int) -> np.ndarray:
    return np.bincount(labels + 1, probability, count + 1)[1:]


def _members(ranking: Ranking) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """The position, bundle and probability of each whole streamline of each bundle, by position."""
    chances = softmax(ranking.scores, axis=1)[:, :-1]
    named = ranking.scores[:, :1] >= ranking.scores[:, -1:]
    kept = named & ranking.whole & (chances >= np.minimum(_SHARED, chances[:, :1]))
    return np.nonzero(kept)[0], ranking.bundles[kept], chances[kept]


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
