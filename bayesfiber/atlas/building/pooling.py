"""Pool training subjects, with no registration, into the parts of an atlas."""

from collections import Counter
from collections.abc import Sequence
from dataclasses import dataclass, replace
from typing import Any

import numpy as np
import xarray as xr
from threadpoolctl import threadpool_limits

from bayesfiber.atlas.building.strength import learn_strengths
from bayesfiber.atlas.building.subjects import Subject, over_common_regions
from bayesfiber.atlas.building.training import Examples, Validation, cross_validate, learn_components
from bayesfiber.atlas.fitting.components import Components
from bayesfiber.atlas.fitting.fit import BundleFit
from bayesfiber.atlas.fitting.kernels import KERNELS, Kernels
from bayesfiber.atlas.fitting.slots import MAX_BUNDLES, check_bundle_counts
from bayesfiber.atlas.multinomial import MultinomialMixture
from bayesfiber.atlas.profiles.connectivity import Profiles
from bayesfiber.atlas.profiles.log_odds import shrunk_covariance
from bayesfiber.atlas.segmenting.segmentation import GALLERY
from bayesfiber.atlas.signatures import SignatureMixture
from bayesfiber.core.errors import InputError
from bayesfiber.core.notes import note
from bayesfiber.core.progress import stage

MODELS = ("multinomial", "signatures")


@dataclass(frozen=True)
class Recipe:
    """The settings of ``Atlas.build``."""

    model: str = "multinomial"
    bundles: int | None = None
    max_bundles: int = 200
    kernels: tuple[str, ...] = KERNELS
    total: float | None = None
    strength: float | None = None

    def __post_init__(self) -> None:
        if self.model not in MODELS:
            raise InputError(f"There is no model {self.model!r}. Choose multinomial or signatures.")
        check_bundle_counts(self.bundles, self.max_bundles)
        MultinomialMixture(kernels=self.kernels, strength=self.strength, **self._total)

    def mixture(self) -> MultinomialMixture | SignatureMixture:
        """The model that finds the bundles, or describes those that are given."""
        if self.model == "signatures":
            return SignatureMixture(bundles=self.bundles, max_bundles=self.max_bundles)
        return MultinomialMixture(
            bundles=self.bundles, max_bundles=self.max_bundles, kernels=self.kernels, **self._total
        )

    @property
    def _total(self) -> dict[str, Any]:
        return {} if self.total is None else {"total": self.total}


def fit_bundles(subjects: Sequence[Subject], recipe: Recipe, **sampling: Any) -> tuple[list[Subject], BundleFit]:
    """The posterior of the pooled streamlines, and the subjects with their labels: given, or else found."""
    subjects = over_common_regions(subjects)
    pooled, labelled = _pooled(subjects), [subject.labels is not None for subject in subjects]
    if not any(labelled):
        fit = recipe.mixture().fit(pooled, **sampling)
        found = np.split(fit.labels["bundle"].to_numpy(str), np.cumsum([len(one.whole) for one in subjects])[:-1])
        if recipe.bundles and (filled := fit.labels["bundle"].nunique()) < recipe.bundles:
            note(f"{pooled.name}: only {filled} of the {recipe.bundles} bundles got streamlines; the atlas has those.")
        return [replace(one, labels=labels) for one, labels in zip(subjects, found, strict=True)], fit
    if not all(labelled):
        raise InputError("Only some of the subjects have labels. Give labels for all of them, or for none.")
    if recipe.bundles is not None:
        raise InputError("Labels fix the number of bundles. Give --labels or --bundles, not both.")
    labels = _labels(subjects)
    if (count := len(np.unique(labels))) > MAX_BUNDLES:
        raise InputError(f"The labels name {count:,} bundles; the limit is {MAX_BUNDLES:,}. Check the column bundle.")
    return subjects, recipe.mixture().fit(pooled, labels=labels, **sampling)


def assemble(subjects: Sequence[Subject], recipe: Recipe) -> tuple[Components, dict[str, xr.Dataset]]:
    """An atlas's components, and its groups ``bundles``, ``gallery`` and ``validation``, from labelled subjects."""
    pooled, labels = _pooled(subjects), _labels(subjects)
    # Shorter first, so that bundle_2 precedes bundle_10.
    numbered = all(name.startswith("bundle_") for name in np.unique(labels))
    names = sorted(np.unique(labels).tolist(), key=lambda name: (len(name) if numbered else 0, name))
    bundle = np.argsort(names)[np.unique(labels, return_inverse=True)[1]]
    sizes = [len(one.whole) for one in subjects]
    subject = np.repeat(np.arange(len(subjects)), sizes)
    parents = np.concatenate(
        [one.parents + start for one, start in zip(subjects, np.cumsum([0, *sizes]), strict=False)]
    )
    weights = np.concatenate([one.weights / one.weights.sum() for one in subjects])
    kernels = Kernels(recipe.kernels)
    whole = Examples.of(pooled, bundle, kernels)
    pieces = Examples.of(Profiles.joined([one.pieces for one in subjects]), bundle[parents], kernels)
    with stage("Dividing the bundles into components"), threadpool_limits(1):
        validation = cross_validate(whole, subject, kernels)
        share = np.bincount(bundle, weights) / len(subjects)
        components = learn_components(whole, pieces, names, share, pooled.regions, kernels)
    strength = np.stack([components.strength, *np.full((2, len(names)), np.nan)])
    if recipe.strength is not None:
        strength[0] = recipe.strength
    elif len(subjects) > 1:
        strength = learn_strengths(whole, subject, len(names))
    kernels = replace(kernels, total=recipe.total or validation.total)
    components = replace(components, kernels=kernels, tolerance=validation.tolerance, strength=strength[0])
    connection = np.concatenate([one.connection for one in subjects])
    bundles = _bundle_group(pooled, bundle, connection, validation).assign(
        strength_low=("bundle", strength[1]), strength_high=("bundle", strength[2])
    )
    held_out = {"right": ("streamline", validation.right), "probability": ("streamline", validation.probability)}
    gallery = _gallery(pooled, bundle, subject)
    return components, {"bundles": bundles, "gallery": gallery, "validation": xr.Dataset(held_out)}


def _pooled(subjects: Sequence[Subject]) -> Profiles:
    pooled = Profiles.joined([subject.whole for subject in subjects])
    name = subjects[0].whole.name if len(subjects) == 1 else "the training subjects"
    return replace(pooled, index=np.arange(len(pooled)), source_count=len(pooled), name=name)


def _labels(subjects: Sequence[Subject]) -> np.ndarray:
    return np.concatenate([subject.labels for subject in subjects if subject.labels is not None])


def _bundle_group(pooled: Profiles, bundle: np.ndarray, connection: np.ndarray, validation: Validation) -> xr.Dataset:
    members = bundle == np.arange(bundle.max() + 1)[:, None]
    sizes = members.sum(axis=1)
    log_odds = members @ pooled.log_odds.astype(float) / sizes[:, None]
    residuals = pooled.log_odds - log_odds[bundle]
    return xr.Dataset(
        {
            "streamlines": ("bundle", sizes),
            "held_out_accuracy": ("bundle", members @ validation.right.astype(float) / sizes),
            "suggested_name": ("bundle", [_suggestion(connection[mine]) for mine in members]),
            "log_odds": (("bundle", "region"), log_odds),
            "covariance": (("region", "other_region"), shrunk_covariance(np.concatenate([residuals, -residuals]))),
        }
    )


def _suggestion(connections: np.ndarray) -> str:
    """The commonest pair of end regions, among those that reach a region at both ends if any do."""
    counts = Counter(connections.tolist())
    return max(counts, key=lambda pair: ("no region" not in pair, counts[pair], pair))


def _gallery(pooled: Profiles, bundle: np.ndarray, subject: np.ndarray) -> xr.Dataset:
    """A few streamlines of each bundle, from the first subject that has it, since subjects share no space."""
    shown = []
    for number in range(bundle.max() + 1):
        mine = np.flatnonzero(bundle == number)
        shown.append(mine[subject[mine] == subject[mine[0]]][:GALLERY])
    rows = np.concatenate(shown)
    return xr.Dataset({"curves": (("shown", "node", "axis"), pooled.curves[rows]), "label": ("shown", bundle[rows])})
