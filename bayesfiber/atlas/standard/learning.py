"""Learn the standard atlas: its bundles from a template, and from real people how they vary and what else is there."""

from collections.abc import Iterable, Sequence
from dataclasses import dataclass, replace
from pathlib import Path

import numpy as np
from scipy.optimize import minimize

from bayesfiber.atlas.segmenting.segmentation import evidence_counts
from bayesfiber.atlas.standard import sources
from bayesfiber.atlas.standard.adaptation import LOOSENESS, Adapter, Pose, bumps_along
from bayesfiber.atlas.standard.atlas import StandardAtlas
from bayesfiber.atlas.standard.clusters import divided, oriented, oriented_means
from bayesfiber.atlas.standard.components import Kind, PathComponents
from bayesfiber.atlas.standard.densities import DEGREES, POWER, Densities
from bayesfiber.atlas.standard.gray_regions import GrayRegions
from bayesfiber.atlas.standard.motor_rule import with_corticospinal
from bayesfiber.atlas.standard.names import major_bundles, mirror_name
from bayesfiber.atlas.standard.paths import (
    ALONG,
    ORDERS,
    SIZE,
    Variation,
    curves_of,
    lengths_of,
    moved,
    paths_of,
    variation_terms,
)
from bayesfiber.atlas.standard.person import Person
from bayesfiber.atlas.standard.placement import place
from bayesfiber.atlas.standard.sources import Example
from bayesfiber.atlas.standard.weights import person_weights, ranked
from bayesfiber.core.image import Parcellation
from bayesfiber.io.images.parcellations import load_parcellation

_MIRROR = np.diag([-1.0, 1, 1, 1])
# A bundle of N streamlines gets this many components for each √N.
_FINENESS = {Kind.TEMPLATE: 1.0, Kind.PEOPLE: 0.6, Kind.FRAGMENT: 0.8}
# The most streamlines of one bundle from one source, and of no bundle from one person's share of a source.
_MOST_NAMED, _MOST_UNNAMED = 200, 30_000
_UNNAMED_COMPONENTS = 400
# Superficial fibers are shorter than this.
_LONG_MM = 50
# Unlabelled streamlines farther from every bundle than these quantiles of labelled ones form the border and background.
_QUANTILES = (0.4, 0.85)
# Other atlases and rules draw the major bundles wider than the template does. These are their prior odds against the
# rest, among the template's components, people's and the fragments. Brain masks leave out the nerves.
_MAJOR_FAVOURS, _NERVE_FAVOUR = (4.0, 20.0, 4.0), 0.002


@dataclass(frozen=True, eq=False)
class Lessons:
    """All that the atlas is learned from. The ``people`` are in the template's space, and in a random order."""

    bundles: list[str]
    template: Example
    people: list[Example]
    regions: Parcellation

    @classmethod
    def read(cls, data: Path, tracked: Iterable[Path]) -> "Lessons":
        """Each person is placed by the template alone, so that leaving one set out leaves no trace of it."""
        bundles, template = sources.template(data)
        first, regions = _first_atlas(template), load_parcellation(data / "hcp1065" / "CerebrA.nii.gz")
        aligned = (_aligned(person, first) for person in sources.people(data, bundles, tracked))
        return cls(bundles, template, [with_corticospinal(person, bundles, regions) for person in aligned], regions)

    def without(self, source: str) -> "Lessons":
        """With one data set left out."""
        return replace(self, people=[person for person in self.people if person.source != source])

    def atlas(self) -> StandardAtlas:
        """Learn the components of every kind, their prior weights, and the usual counts."""
        first, own = _first_atlas(self.template).components, self.template.allowed.argmax(axis=1)
        core, sure = first.select(first.kind == Kind.TEMPLATE), [_named(person) for person in self.people]
        sure = [person for person in sure if len(person.paths)]
        # The earlier template is no person, and the raw scans show one bundle: both would make people look too alike.
        variation = _variation(core, [person for person in sure if person.source not in ("hcp842", "dcmqa_bids")])
        others = self._of_people(sure, core, variation)
        distances = [_nearest(core, variation, person)[2] for person in sure if person.source != "dcmqa_bids"]
        limits = np.quantile(np.concatenate(distances), _QUANTILES)
        unnamed = self._unnamed(PathComponents.joined([core, others]), variation, limits)
        long = (lengths_of(self.template.paths) > _LONG_MM) & ~self._nerves[own]
        pieces = _pieces(np.tile(self.template.paths[long], (2, 1, 1)), np.random.default_rng(1), (0.3, 0.75))
        fragments = _by_bundle(pieces, np.tile(own[long], 2), Kind.FRAGMENT)

        share = np.sqrt(np.bincount(own) + np.bincount(own)[self._twins])
        share[self._nerves] *= _NERVE_FAVOUR
        kinds = zip((core, others, fragments), _MAJOR_FAVOURS, (0.2, 0.3, 0.1), strict=True)
        named = [_weighing(_shared(part, share * favour**self._major), total) for part, favour, total in kinds]
        broad = _weighing(first.select(first.bundle < 0), 0.005)
        adapter = Adapter(PathComponents.joined([*named, _weighing(unnamed, 0.4), broad]), variation)
        usual = Person(adapter, replace(Pose.unbent(np.eye(4)), looseness=LOOSENESS))
        whole = [self.template, *(person for person in self.people if person.whole_brain)]
        typical = np.array([self._counts(usual, person) for person in whole])
        used = list(dict.fromkeys(person.source for person in (self.template, *self.people)))
        typical = 0.5 + (typical + typical[:, self._twins]) / 2
        return StandardAtlas(self.bundles, adapter, GrayRegions.of(self.regions), typical, used)

    @property
    def _twins(self) -> np.ndarray:
        return np.array([self.bundles.index(mirror_name(name)) for name in self.bundles])

    @property
    def _nerves(self) -> np.ndarray:
        return np.char.startswith(self.bundles, "CranialNerve")

    @property
    def _major(self) -> np.ndarray:
        return np.isin(self.bundles, major_bundles(self.bundles))

    def _of_people(self, sure: Sequence[Example], core: PathComponents, variation: Variation) -> PathComponents:
        """From people's bundles and their mirror images, and the template's mirror image, which is another person."""
        twins = self._twins
        mirrored = Example("mirror", moved(self.template.paths, _MIRROR), self.template.allowed[:, [*twins, -1]])
        everyone = [*sure, with_corticospinal(mirrored, self.bundles, self.regions)]
        named = [self._undisputed(person, core, variation) for person in everyone]
        paths, bundle = map(np.concatenate, zip(*named, strict=True))
        numbers = np.unique([person.source for person in everyone], return_inverse=True)[1]
        source = np.repeat(numbers, [len(labels) for _, labels in named])
        order = np.random.default_rng(0).permutation(len(bundle))
        kept = order[_first_of_each((bundle * len(everyone) + source)[order], _MOST_NAMED)]
        real = kept[source[kept] != numbers[-1]]
        both = np.concatenate([paths[kept], moved(paths[real], _MIRROR)])
        return _by_bundle(both, np.concatenate([bundle[kept], twins[bundle[real]]]), Kind.PEOPLE)

    def _undisputed(self, person: Example, core: PathComponents, variation: Variation) -> tuple[np.ndarray, np.ndarray]:
        """Paths and their bundles. Sources draw borders differently, and none may take from a major bundle's core."""
        anywhere = replace(person, allowed=np.ones_like(person.allowed))
        given, nearest = (core.bundle[_nearest(core, variation, one)[0]] for one in (person, anywhere))
        by_rule = np.char.find(self.bundles, "Corticospinal") >= 0
        kept = (given == nearest) | ~self._major[nearest] | by_rule[given]
        return person.paths[kept], given[kept]

    def _unnamed(self, whole: PathComponents, variation: Variation, limits: np.ndarray) -> PathComponents:
        """The background and the border."""
        border, rest, names = [], [], [person.source for person in self.people]
        for person in self.people:
            person = person.select(np.flatnonzero(person.allowed[:, -1])[: _MOST_UNNAMED // names.count(person.source)])
            unlabelled = person.allowed.all(axis=1)
            person.allowed[:, :-1] &= ~self._nerves
            if len(person.paths):
                (best, _, distances), known = _nearest(whole, variation, person), ~person.allowed[:, :-1].any(axis=1)
                rest.append(person.paths[known | person.whole_brain & (distances > limits[1])])
                # With no label to say otherwise, such a streamline is the bundle itself, as this tracker draws it.
                major = unlabelled & self._major[whole.bundle[best]] & (lengths_of(person.paths) > _LONG_MM)
                poor = (distances > limits[0]) & (distances <= limits[1])
                border.append(person.paths[person.whole_brain & poor & ~major])
        coarse = _clustered(np.concatenate(rest + border)[::3], 40, -1, Kind.BACKGROUND)
        fine = (
            _symmetric(np.concatenate(paths), kind) for paths, kind in ((rest, Kind.BACKGROUND), (border, Kind.BORDER))
        )
        return PathComponents.joined([*(_weighing(part, 0.48) for part in fine), _weighing(coarse, 0.04)])

    def _counts(self, usual: Person, person: Example) -> np.ndarray:
        count, adapter = len(self.bundles), usual.adapter
        evidence = usual.evidence(curves_of(person.paths[:12_000]))
        log_part, weight = person_weights(adapter.components, evidence, count)
        for _ in range(3):
            ranking = ranked(adapter.components, evidence, log_part, weight)
            table = ranking.table(count)
            weight = 0.5 + (table / table.sum(axis=1, keepdims=True)).sum(axis=0)
        return evidence_counts(ranking, count)


def _first_atlas(template: Example) -> Adapter:
    """The template's bundles alone, with a few broad components for all else."""
    whole = _by_bundle(template.paths, template.allowed.argmax(axis=1), Kind.TEMPLATE)
    broad = _clustered(_pieces(template.paths[::2], np.random.default_rng(0), (0.1, 1.0)), 12, -1, Kind.BACKGROUND)
    broad = replace(broad, scatter=2 * broad.scatter)
    return Adapter(PathComponents.joined([_weighing(whole, 0.5), _weighing(broad, 0.5)]), Variation())


def _aligned(person: Example, first: Adapter) -> Example:
    person = person.select(np.random.default_rng(0).permutation(len(person.paths)))
    if person.whole_brain:
        pose = place(first, person.paths[:6000]).pose
    else:
        # These lie near the template already, and some hold too few bundles to be searched for.
        known = person.select(~person.allowed[:, -1])
        present = np.append(known.allowed[:, :-1].any(axis=0), True)[first.components.bundle]
        pose = place(replace(first, components=first.components.select(present)), known.paths[:6000], np.eye(4)).pose
    paths = moved(person.paths, pose.affine)
    shifts = [bumps_along(part) @ pose.warp for part in np.array_split(paths, 1 + len(paths) // 2000)]
    return replace(person, paths=paths - np.concatenate(shifts))


def _symmetric(paths: np.ndarray, kind: Kind) -> PathComponents:
    """Components of no bundle, learned from both hemispheres at once."""
    folded = np.where(paths[:, :1, :1] < 0, moved(paths, _MIRROR), paths)
    half, signs = _clustered(folded, _UNNAMED_COMPONENTS, -1, kind), np.tile([-1, 1, 1], ORDERS)
    other = replace(half, mean=moved(half.mean, _MIRROR), scatter=half.scatter * np.outer(signs, signs))
    return PathComponents.joined([half, other])


def _named(person: Example) -> Example:
    """The streamlines that are known to be in a bundle, with at most so many under each label."""
    person = person.select(~person.allowed[:, -1])
    groups = np.unique(np.packbits(person.allowed, axis=1), axis=0, return_inverse=True)[1].ravel()
    return person.select(_first_of_each(groups, _MOST_NAMED))


def _first_of_each(groups: np.ndarray, most: int) -> np.ndarray:
    order = np.argsort(groups, kind="stable")
    return np.sort(order[np.arange(len(order)) - np.searchsorted(groups[order], groups[order]) < most])


def _nearest(components: PathComponents, variation: Variation, person: Example) -> tuple[np.ndarray, ...]:
    """Each path's likeliest component among those allowed, whether it runs against it, and its squared distance."""
    densities = Densities.of(components.mean, components.scatter + variation.covariances(components.mean))
    scorer, found = densities.scorer(np.zeros(len(components))), []
    for part in np.array_split(np.arange(len(person.paths)), 1 + len(person.paths) // 500):
        even, odd = scorer.forms(person.paths[part])
        forms = np.where(person.allowed[part][:, components.bundle], even - np.abs(odd), np.inf)
        best = forms.argmin(axis=1)
        at = np.arange(len(part)), best
        found.append((best, odd[at] > 0, DEGREES * (forms[at] * np.exp(densities.log_peaks[best] / POWER) - 1)))
    return tuple(map(np.concatenate, zip(*found, strict=True)))


def _variation(core: PathComponents, people: Sequence[Example]) -> Variation:
    """By maximum likelihood, with the same number of streamlines from each source."""
    rng, chosen = np.random.default_rng(0), []
    for source in sorted({one.source for one in people if len(one.paths)}):
        paths, allowed = (
            np.concatenate([getattr(one, name) for one in people if one.source == source])
            for name in ("paths", "allowed")
        )
        kept = rng.permutation(len(paths))[:250]
        chosen.append((paths[kept], allowed[kept]))
    paths, allowed = map(np.concatenate, zip(*chosen, strict=True))
    pooled, variation = Example("all", paths, allowed), Variation()
    for _ in range(2):
        best, reverse, _ = _nearest(core, variation, pooled)
        misses = (oriented(pooled.paths, reverse) - core.mean[best]).reshape(-1, SIZE, 1)
        given = misses, core.scatter[best], variation_terms(core.mean[best])
        found = minimize(_misfit, np.log(variation), given, "L-BFGS-B", jac=True, options={"maxiter": 12})
        variation = Variation(*np.exp(found.x).tolist())
    return variation


def _misfit(logs: np.ndarray, misses: np.ndarray, scatter: np.ndarray, terms: np.ndarray) -> tuple[float, np.ndarray]:
    """Student's negative log density, and its gradient in the logs of the standard deviations."""
    variances = np.exp(2 * logs)
    scales = scatter + np.tensordot(variances, terms, 1)
    precisions = np.linalg.inv(scales)
    pulls = precisions @ misses
    squares = (misses * pulls).sum(axis=(1, 2))
    slopes = precisions - (2 * POWER / (DEGREES + squares))[:, None, None] * pulls * pulls.swapaxes(1, 2)
    value = np.linalg.slogdet(scales)[1] / 2 + POWER * np.log1p(squares / DEGREES)
    return float(value.mean()), variances * np.tensordot(terms, slopes, 3) / len(misses)


def _pieces(paths: np.ndarray, rng: np.random.Generator, shares: tuple[float, float]) -> np.ndarray:
    """A piece of each path, as if tracking had stopped early at one end."""
    share = rng.uniform(*shares, (len(paths), 1))
    at = (rng.integers(2, size=share.shape) * (1 - share) + share * ALONG) * (len(ALONG) - 1)
    low = np.minimum(at.astype(int), len(ALONG) - 2)
    before, after = (np.take_along_axis(curves_of(paths), (low + step)[..., None], 1) for step in (0, 1))
    return paths_of(before + (after - before) * (at - low)[..., None])


def _by_bundle(paths: np.ndarray, labels: np.ndarray, kind: Kind) -> PathComponents:
    parts = []
    for bundle, size in zip(*np.unique(labels, return_counts=True), strict=True):
        count = max(1, min(round(_FINENESS[kind] * np.sqrt(size)), size // 4))
        parts.append(_clustered(paths[labels == bundle], count, int(bundle), kind))
    return PathComponents.joined(parts)


def _clustered(paths: np.ndarray, count: int, bundle: int, kind: Kind) -> PathComponents:
    labels, reverse = divided(paths, count)
    means, sizes = oriented_means(paths, labels, reverse), np.bincount(labels)
    misses = (oriented(paths, reverse) - means[labels]).reshape(-1, SIZE)
    scatter = np.array([(own := misses[labels == at]).T @ own / size for at, size in enumerate(sizes)])
    return PathComponents(means, scatter, np.full(len(sizes), bundle), np.full(len(sizes), kind), sizes.astype(float))


def _weighing(components: PathComponents, total: float) -> PathComponents:
    return replace(components, weight=total * components.weight / components.weight.sum())


def _shared(components: PathComponents, share: np.ndarray) -> PathComponents:
    """With each bundle's components weighing its ``share`` together."""
    totals = np.bincount(components.bundle, components.weight, len(share))
    return replace(components, weight=components.weight * share[components.bundle] / totals[components.bundle])
