"""The posterior of the signature mixture."""

from collections.abc import Iterable

import numpy as np
import xarray as xr

from bayesfiber.atlas.fitting.fit import BundleFit, classifier_of
from bayesfiber.atlas.profiles.connectivity import Profiles
from bayesfiber.atlas.sampler.families import Gaussians
from bayesfiber.atlas.segmenting.classifier import Ranking
from bayesfiber.atlas.segmenting.segmentation import Segmentation, segment
from bayesfiber.core.errors import InputError


class SignatureFit(BundleFit):
    """Bundles of streamlines under the Gaussian mixture of their log odds."""

    kind = "signature_mixture"

    def _segment(self, chunks: Iterable[Profiles], jobs: int | None) -> Segmentation:
        estimate, basis = self.groups["estimate"], self.groups["basis"]
        classifier = classifier_of(estimate)

        def rank(part: Profiles) -> tuple[Ranking, np.ndarray]:
            statistics = Gaussians.statistics(projected(part, basis))
            return classifier.rank(statistics), statistics

        names = [str(name) for name in estimate["bundle"].values]
        return segment(chunks, rank, names, typical=None, jobs=jobs)[0]


def projected(data: Profiles, basis: xr.Dataset) -> np.ndarray:
    """Log odds on the principal axes of a ``basis`` group."""
    if list(data.regions.names) != list(basis["region"].values):
        raise InputError(f"{data.name}: its regions are not those that were fitted. Use the same parcellation scheme.")
    return (data.log_odds - basis["centre"].values) @ basis["axes"].values
