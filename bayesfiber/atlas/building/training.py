"""From labelled streamlines to an atlas's components, with the total and tolerance set by cross-validation."""

from collections.abc import Sequence
from dataclasses import dataclass, replace

import numpy as np
from scipy.cluster.hierarchy import fcluster, linkage
from scipy.optimize import minimize_scalar
from scipy.spatial.distance import squareform
from scipy.special import softmax

from bayesfiber.atlas.fitting.components import DEFAULT_STRENGTH, Components, smoothed
from bayesfiber.atlas.fitting.kernels import DEFAULT_TOTAL, Kernels
from bayesfiber.atlas.profiles.connectivity import Profiles
from bayesfiber.atlas.profiles.region_matching import Regions
from bayesfiber.core.parallel import blocks

DEFAULT_TOLERANCE = 0.37
BROKEN_SHARE = 0.03

# A bundle of n streamlines gets 1.4 √n components, or fewer if all bundles together would pass this many.
_MAX_COMPONENTS = 1000
# Pieces get this many components for each one of whole streamlines.
_PIECE_COMPONENTS = 2
# Ward's method needs every distance, so it sees at most this many of a bundle's streamlines.
_MAX_CLUSTERED = 1500
_FOLDS = 5
# A held-out streamline is weighed among this many of its nearest components.
_RIVALS = 30


@dataclass(frozen=True, eq=False)
class Examples:
    """Streamlines as their shares and form, each with the number of its bundle."""

    shares: np.ndarray
    form: np.ndarray
    bundle: np.ndarray

    @classmethod
    def of(cls, profiles: Profiles, bundle: np.ndarray, kernels: Kernels) -> "Examples":
        """Under the chosen kernels."""
        return cls(kernels.fractions(profiles), profiles.form, bundle)

    def select(self, which: np.ndarray) -> "Examples":
        """Those picked by positions or a mask."""
        return Examples(self.shares[which], self.form[which], self.bundle[which])


@dataclass(frozen=True, eq=False)
class Validation:
    """For each streamline, held out: whether it was labelled rightly, and with what probability."""

    right: np.ndarray
    probability: np.ndarray
    total: float
    tolerance: float


def learn_components(
    whole: Examples, pieces: Examples, names: Sequence[str], share: np.ndarray, regions: Regions, kernels: Kernels
) -> Components:
    """Divide each bundle by Ward's method. The strength and tolerance are the defaults."""
    counts = _component_counts(whole.bundle)
    own, own_sizes = _divided(whole, counts, kernels)
    broken, broken_sizes = _divided(pieces, np.ceil(_PIECE_COMPONENTS * counts).astype(int), kernels)
    parts = [
        weight * sizes / np.bincount(means.bundle, sizes)[means.bundle]
        for means, sizes, weight in ((own, own_sizes, 1 - BROKEN_SHARE), (broken, broken_sizes, BROKEN_SHARE))
    ]
    return Components(
        bundles=tuple(names),
        regions=regions,
        kernels=kernels,
        share=share,
        strength=np.full(len(names), DEFAULT_STRENGTH),
        tolerance=DEFAULT_TOLERANCE,
        bundle_of=np.concatenate([own.bundle, broken.bundle]),
        part=np.concatenate(parts),
        whole=np.arange(len(own_sizes) + len(broken_sizes)) < len(own_sizes),
        profile=np.concatenate([own.shares, broken.shares]).astype(float),
        form=np.concatenate([own.form, broken.form]).astype(float),
    )


def cross_validate(whole: Examples, subject: np.ndarray, kernels: Kernels) -> Validation:
    """Hold out subjects, or fifths of a single one, and find the total that predicts their labels best.

    The tolerance is widened for an atlas so sparse that held-out streamlines fit it loosely.
    """
    count = len(whole.bundle)
    folds = (subject if subject.max() > 0 else np.arange(count)) % _FOLDS
    misfit, log_sizes, rivals = (
        np.full((count, _RIVALS), 1e3),
        np.zeros((count, _RIVALS)),
        np.full((count, _RIVALS), -1),
    )
    kernels = replace(kernels, total=DEFAULT_TOTAL)
    for fold in np.unique(folds) if count > 1 else ():
        training, held = whole.select(folds != fold), np.flatnonzero(folds == fold)
        means, sizes = _divided(training, _component_counts(training.bundle), kernels)
        for block in blocks(len(held), 2048):
            misses = _misfits(whole.select(held[block]), means, kernels)
            nearest = np.argsort(misses, axis=1)[:, :_RIVALS]
            at = held[block], slice(nearest.shape[1])
            misfit[at], log_sizes[at] = np.take_along_axis(misses, nearest, 1), np.log(sizes)[nearest]
            rivals[at] = means.bundle[nearest]
    true = rivals == whole.bundle[:, None]

    def memberships(log_total: float) -> np.ndarray:
        return softmax(log_sizes - np.exp(log_total) * misfit, axis=1)

    def loss(log_total: float) -> float:
        # Where bundles never mix, the labels say nothing of the total, and a prior holds it at the default.
        prior = 0.5 * ((log_total - np.log(DEFAULT_TOTAL)) / 0.2) ** 2
        return prior - np.log((memberships(log_total) * true).sum(axis=1) + 1e-3).sum()

    # One subject's streamlines are more alike than a new person's will be, so they can only lower the total.
    most = 3 * DEFAULT_TOTAL if subject.max() > 0 else DEFAULT_TOTAL
    log_total = minimize_scalar(loss, bounds=np.log([5, most]), method="bounded").x
    by_bundle = np.einsum("sij,sj->si", rivals[:, :, None] == rivals[:, None, :], memberships(log_total))
    right = np.take_along_axis(true, by_bundle.argmax(axis=1)[:, None], 1)[:, 0]
    tolerance = np.clip(1.2 * np.quantile(misfit[:, 0], 0.9), DEFAULT_TOLERANCE, 2 * DEFAULT_TOLERANCE)
    return Validation(right, by_bundle.max(axis=1), round(float(np.exp(log_total)), 1), round(float(tolerance), 2))


def _component_counts(bundle: np.ndarray) -> np.ndarray:
    roots = 1.4 * np.sqrt(np.bincount(bundle))
    return np.ceil(np.minimum(roots * min(1, _MAX_COMPONENTS / roots.sum()), 40)).astype(int)


def _divided(examples: Examples, counts: np.ndarray, kernels: Kernels) -> tuple[Examples, np.ndarray]:
    """The means of each bundle's clusters, and their sizes."""
    shares, form, bundles, sizes = [], [], [], []
    for bundle in np.unique(examples.bundle):
        members = np.flatnonzero(examples.bundle == bundle)
        own = examples.select(np.random.default_rng(0).permutation(members)[:_MAX_CLUSTERED])
        # Near a component's mean, squared distances between these places are twice the misfit.
        places = np.column_stack([2 * np.sqrt(kernels.total * own.shares), kernels.standardised(own.form)]).astype(
            float
        )
        labels = np.ones(1)
        if len(places) > 1:
            products = places @ places.T
            distances = np.sqrt(np.maximum(products.diagonal()[:, None] + products.diagonal() - 2 * products, 0))
            labels = fcluster(linkage(squareform(distances, checks=False), "ward"), counts[bundle], "maxclust")
        member = (labels == np.unique(labels)[:, None]).astype(np.float32)
        size = member.sum(axis=1)
        shares.append(member @ own.shares / size[:, None])
        form.append(member @ own.form / size[:, None])
        bundles.append(np.full(len(size), bundle))
        sizes.append(size.astype(float) * len(members) / len(places))
    return Examples(*map(np.concatenate, (shares, form, bundles))), np.concatenate(sizes)


def _misfits(examples: Examples, means: Examples, kernels: Kernels) -> np.ndarray:
    """How far each streamline is from each component, in nats for each count."""
    form, centres = kernels.standardised(examples.form), kernels.standardised(means.form)
    squares = (form**2).sum(axis=1)[:, None] - 2 * form @ centres.T + (centres**2).sum(axis=1)
    own = (examples.shares * np.log(np.maximum(examples.shares, 1e-30))).sum(axis=1)
    return own[:, None] - examples.shares @ np.log(smoothed(means.shares)).T + squares / (2 * kernels.total)
