"""Reading that ``atlas build`` and ``segment`` share."""

from collections.abc import Iterable
from dataclasses import dataclass, replace
from pathlib import Path

from bayesfiber.atlas.profiles.connectivity import Profiler
from bayesfiber.atlas.profiles.region_field import RegionField
from bayesfiber.core.errors import InputError
from bayesfiber.core.tractogram import Tractogram
from bayesfiber.io.tractograms.files import stream_tractogram
from bayesfiber.report.page import Page


@dataclass(frozen=True)
class Connectivity:
    """Where a subject's connectivity comes from, if not from its own streamlines."""

    source: str | Path | None
    probtrackx: str | Path | None
    samples: int

    def __post_init__(self) -> None:
        if self.source is not None and self.probtrackx is not None:
            raise InputError("Give --source or --probtrackx, not both.")

    def profiler(
        self, field: RegionField, chunks: Iterable[Tractogram], vtk_space: str | None, jobs: int | None
    ) -> Profiler:
        """Reads all of ``chunks``, the subject's own streamlines, and checks them against the parcellation."""
        source = self.probtrackx if self.source is None else stream_tractogram(self.source, vtk_space=vtk_space)
        return Profiler.of(field, chunks, source, self.samples, jobs)


def remarked(page: Page, remark: str | None) -> Page:
    """The page with a remark on its data, such as that they are simulated, ahead of its answer."""
    return page if remark is None else replace(page, answer=f"{remark} {page.answer}", notes=[remark, *page.notes])
