"""The posterior of the standard atlas in one person."""

from collections.abc import Iterable
from dataclasses import replace
from typing import Self

import numpy as np
import pandas as pd

from bayesfiber.atlas.fitting.fit import SegmentedFit
from bayesfiber.atlas.profiles.region_matching import match_regions
from bayesfiber.atlas.segmenting.classifier import Ranking
from bayesfiber.atlas.segmenting.segmentation import Segmentation, segment
from bayesfiber.atlas.standard.adaptation import Pose
from bayesfiber.atlas.standard.atlas import StandardAtlas, load_standard_atlas
from bayesfiber.atlas.standard.gray_regions import regions_in
from bayesfiber.atlas.standard.names import major_bundles, short_name
from bayesfiber.atlas.standard.person import Curves, EndRegions, Person
from bayesfiber.atlas.standard.weights import ranked
from bayesfiber.core.arguments import PathLike
from bayesfiber.core.errors import InputError
from bayesfiber.core.image import Parcellation
from bayesfiber.core.tractogram import Tractogram
from bayesfiber.core.wording import listed

# Enough for each cell of the brain to get many streamlines at once.
_BLOCK = 40_000


class StandardFit(SegmentedFit):
    """One person's bundles by the standard atlas. The group ``placed`` says how the atlas lies in them."""

    kind = "standard_mixture"
    paged_by = "atlas.pages.person:person_page"

    @property
    def to_atlas(self) -> np.ndarray:
        """The (4, 4) matrix from the person's millimetres to the atlas's, which are roughly MNI's."""
        return self.groups["placed"]["affine"].values

    @property
    def major(self) -> pd.DataFrame:
        """The rows of ``bundles`` that most studies report."""
        return self.bundles.set_index("bundle").loc[major_bundles(self.segmentation.names)].reset_index()

    @property
    def answer(self) -> str:
        table = self.major
        sentences = [f"{(table['status'] == 'found').sum()} of the {len(table)} major bundles were found."]
        for status, heading in (("weak", "Too weak to be sure of"), ("missing", "Missing from this tractogram")):
            if names := table["name"][table["status"] == status].tolist():
                sentences.append(f"{heading}: {listed(names, 6)}.")
        count, named = self.groups["streamlines"].sizes["streamline"], 1 - self.segmentation.unassigned_share
        return " ".join([*sentences, f"{named:.0%} of the {count:,} streamlines got a bundle's name."])

    def predict(
        self, tracts: Tractogram, parcellation: Parcellation | None = None, *, jobs: int | None = None
    ) -> pd.DataFrame:
        """Label other streamlines of the same person, in the same space, by the posterior mean."""
        return self._segment([tracts], parcellation, jobs).labels

    def with_streamlines(
        self, chunks: Iterable[Tractogram], parcellation: Parcellation | None, jobs: int | None
    ) -> Self:
        """The fit with the segmentation of all these streamlines, of which it may have sampled only some."""
        return replace(self, groups={**self.groups, **self._segment(chunks, parcellation, jobs).groups})

    def _segment(
        self, chunks: Iterable[Tractogram], parcellation: Parcellation | None, jobs: int | None
    ) -> Segmentation:
        atlas, placed = load_standard_atlas(self.settings["atlas"]), self.groups["placed"]
        if atlas.digest != self.settings["atlas_digest"]:
            raise InputError("This fit was made with another edition of the standard atlas. Segment the person again.")
        pose = Pose(self.to_atlas, placed["warp"].values, float(placed["looseness"]))
        person = Person(
            atlas.adapter, pose, ends_in(atlas, parcellation, self.settings["region_map"])[0] if parcellation else None
        )
        log_part, weight = placed["log_part"].values, self.groups["posterior"]["weight"].values.mean(axis=(0, 1))

        def rank(part: Curves) -> tuple[Ranking, np.ndarray]:
            return ranked(atlas.adapter.components, person.evidence(part.curves), log_part, weight), np.ones(
                (len(part), 1)
            )

        found = segment(
            Curves.batches(chunks, 2 * _BLOCK), rank, atlas.bundles, typical=atlas.typical, jobs=jobs, block_size=_BLOCK
        )[0]
        table = found.groups["bundles"]
        table["name"] = ("bundle", [short_name(str(bundle)) for bundle in table["bundle"].values])
        # In a sparse tractogram, a major bundle that shows no streamline must not read as a destroyed one.
        unseen = table["bundle"].isin(major_bundles(atlas.bundles)) & table["missing"] & (table["present"] >= 0.5)
        table["status"], table["missing"] = table["status"].where(~unseen, "weak"), table["missing"] & ~unseen
        return found


def ends_in(
    atlas: StandardAtlas, parcellation: Parcellation, region_map: PathLike | None
) -> tuple[EndRegions, np.ndarray]:
    """What a person's parcellation says of streamlines' ends, and the rough map to the atlas that it gives."""
    regions = regions_in(parcellation)
    try:
        match = match_regions(atlas.gray.regions, regions, region_map)
    except InputError as error:
        raise InputError(f"{error} Or leave out --parcellation: the standard atlas needs none.") from error
    log_shares = atlas.gray.end_evidence(atlas.adapter.components, match.atlas)
    return EndRegions(parcellation, match.subject, log_shares), atlas.gray.start(regions, match)
