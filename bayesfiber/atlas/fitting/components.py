"""An atlas's components, and the prior that they give a new subject."""

from dataclasses import dataclass, replace

import numpy as np

from bayesfiber.atlas.fitting.kernels import Kernels
from bayesfiber.atlas.profiles.region_matching import RegionMatch, Regions
from bayesfiber.atlas.sampler.families import Multinomials, Parameters
from bayesfiber.atlas.sampler.mixture import Weights

# Worth 250 streamlines to each component. Far below it, components drift, and chains disagree on where they went.
DEFAULT_STRENGTH = 5000.0
# Most of a raw profile is zero. This share of each is spread evenly, and every Dirichlet count gets the pseudo-count.
SMOOTHING, PSEUDO_COUNT = 0.01, 0.05
# The atlas's division of a bundle among its components is worth this many streamlines.
_PART_WEIGHT = 1000.0


@dataclass(frozen=True, eq=False)
class Components:
    """Named bundles, each a mixture of components.

    Attributes
    ----------
    share, strength : (bundles,)
        Each bundle's share of the atlas's streamlines, and its c: how firmly it holds a new subject.
    bundle_of, part, whole : (components,)
        Each component's bundle, its share of that bundle, and whether it is of whole streamlines or of broken ones.
        Those of whole streamlines come first.
    profile : (components, counted kernels × regions)
        Mean shares, not smoothed.
    form : (components, measures)
        Means of the quantities of ``FORM``.
    tolerance : float
        The misfit, in nats for each count of the total, at which a streamline's density under the unassigned class
        equals that under a bundle's component of average weight.
    """

    bundles: tuple[str, ...]
    regions: Regions
    kernels: Kernels
    share: np.ndarray
    strength: np.ndarray
    bundle_of: np.ndarray
    part: np.ndarray
    whole: np.ndarray
    profile: np.ndarray
    form: np.ndarray
    tolerance: float

    def over(self, match: RegionMatch) -> "Components":
        """The same over the regions in common with a subject. Counts of merged regions add up."""
        table = match.atlas[:, None] == np.arange(len(match.common.names))
        blocks = self.profile.reshape(len(self.profile), -1, len(table))
        merged = blocks @ table
        merged *= blocks.sum(axis=2, keepdims=True) / np.maximum(merged.sum(axis=2, keepdims=True), 1e-30)
        return replace(self, regions=match.common, profile=merged.reshape(len(merged), -1))

    @property
    def allowance(self) -> float:
        """How far the unassigned class's log density lies below that of a perfect fit, in nats."""
        return self.tolerance * self.kernels.total + float(np.log(self.whole.sum()))

    def mean_profiles(self) -> np.ndarray:
        """Of each bundle's whole streamlines, (bundles, features)."""
        weights = (self.bundle_of == np.arange(len(self.bundles))[:, None]) * self.part * self.whole
        return weights @ self.profile / weights.sum(axis=1, keepdims=True)

    def prior_terms(self) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
        """c as a column, β̂ and μ̂, for the components of whole streamlines."""
        whole = self.whole
        return (
            self.strength[self.bundle_of[whole], None],
            smoothed(self.profile[whole]),
            self.kernels.standardised(self.form[whole]),
        )

    def family(self) -> Multinomials:
        """For whole streamlines: β ~ Dirichlet(c β̂), and a Gaussian about each mean form that is worth as many."""
        strength, profile, form = self.prior_terms()
        return Multinomials(strength * profile + PSEUDO_COUNT, form, strength / self.kernels.total)

    def pieces(self) -> Parameters:
        """The components of broken streamlines. They do not adapt, or they would drift onto a subject's U-fibers."""
        broken = ~self.whole
        return {"profile": smoothed(self.profile[broken]), "form": self.kernels.standardised(self.form[broken])}

    def weights(self, streamlines: int) -> Weights:
        """The atlas's shares count for as much as the subject's ``streamlines``. The last class is no bundle.

        Under a weaker prior, of two bundles that lie side by side the one that fits a little better takes all.
        """
        return Weights(
            np.append(1 + streamlines * self.share, 1.0),
            np.append(self.bundle_of, len(self.bundles)),
            np.append(_PART_WEIGHT * self.part, 1.0),
        )


def smoothed(profiles: np.ndarray) -> np.ndarray:
    """Shares without zeros."""
    spread = profiles + SMOOTHING / (1 - SMOOTHING) / profiles.shape[-1]
    return spread / spread.sum(axis=-1, keepdims=True)
