"""A bundle atlas: build it, name it, store it, and match it to another."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd
import xarray as xr

from bayesfiber.atlas.building.matching import match_bundles
from bayesfiber.atlas.building.naming import renamed
from bayesfiber.atlas.building.pooling import Recipe, assemble, fit_bundles
from bayesfiber.atlas.building.subjects import Subject, describe_subject
from bayesfiber.atlas.fitting.components import Components
from bayesfiber.atlas.fitting.fit import BundleFit
from bayesfiber.atlas.fitting.kernels import KERNELS, Kernels
from bayesfiber.atlas.fitting.stored_regions import regions_group, regions_of
from bayesfiber.atlas.profiles.connectivity import Profiler
from bayesfiber.atlas.profiles.region_field import RegionField
from bayesfiber.core.arguments import PathLike, between_commas
from bayesfiber.core.errors import InputError
from bayesfiber.core.image import Parcellation
from bayesfiber.core.tractogram import Tractogram
from bayesfiber.io.output.netcdf import Stored, read_stored, write_stored
from bayesfiber.report.reported import Reported

FORMAT_VERSION = 1

_DIMS = {
    "share": ("bundle",),
    "strength": ("bundle",),
    "bundle_of": ("component",),
    "part": ("component",),
    "whole": ("component",),
    "profile": ("component", "count"),
    "form": ("component", "measure"),
}


@dataclass(frozen=True, eq=False, repr=False)
class Atlas(Reported):
    """Named bundles, described by gray regions and by form, so that they hold in any space.

    Attributes
    ----------
    settings : mapping
        How it was built.
    fit : Fit or None
        The posterior of the training streamlines. Only an atlas that was just built has it.

    Examples
    --------
    >>> model = bf.MultinomialMixture(atlas=bf.load_atlas("out/atlas"))
    """

    paged_by = "atlas.pages.atlas:atlas_page"

    components: Components
    groups: Mapping[str, xr.Dataset]
    settings: Mapping[str, Any]
    fit: BundleFit | None = None

    @classmethod
    def build(
        cls,
        tracts: Tractogram | Sequence[Tractogram],
        parcellations: Parcellation | Sequence[Parcellation],
        labels: Any = None,
        *,
        model: str = "multinomial",
        bundles: int | None = None,
        max_bundles: int = 200,
        kernels: str | Sequence[str] = KERNELS,
        total: float | None = None,
        strength: float | None = None,
        seed: int = 0,
        chains: int = 4,
        draws: int | None = None,
        sampler: str = "fast",
        budget: int | None = None,
        jobs: int | None = None,
    ) -> "Atlas":
        """Learn an atlas from one subject, or from lists of them.

        Parameters
        ----------
        labels
            A bundle's name for each streamline, or one such sequence for each subject. Without labels, ``model``
            ("multinomial" or "signatures") finds ``bundles`` bundles, or infers their number.
        kernels, total
            See ``MultinomialMixture``. By default cross-validation sets the total.
        strength
            c. By default it is learned for each bundle if there are several subjects, and is 5,000 for one.
        seed, chains, draws, sampler, budget, jobs
            As in every ``fit``.
        """
        recipe = Recipe(model, bundles, max_bundles, tuple(between_commas(kernels)), total, strength)
        if isinstance(tracts, Tractogram):
            tracts, labels = [tracts], [labels]
        if isinstance(parcellations, Parcellation):
            parcellations = [parcellations] * len(tracts)
        labels = [None] * len(tracts) if labels is None else labels
        if not 0 < len(tracts) == len(parcellations) == len(labels):
            raise InputError("Give one parcellation, and one sequence of labels if any, for each tractogram.")
        subjects = [
            describe_subject(one, Profiler.from_tracts(RegionField.of(regions), [one], jobs), names, jobs)
            for one, regions, names in zip(tracts, parcellations, labels, strict=True)
        ]
        sampling = {"seed": seed, "chains": chains, "draws": draws, "sampler": sampler, "budget": budget, "jobs": jobs}
        return cls.from_subjects(subjects, recipe, **sampling)

    @classmethod
    def from_subjects(cls, subjects: Sequence[Subject], recipe: Recipe, **sampling: Any) -> "Atlas":
        labelled = subjects[0].labels is not None
        subjects, fit = fit_bundles(subjects, recipe, **sampling)
        settings = {"model": recipe.model, "labelled": labelled, "subjects": len(subjects)}
        return cls(*assemble(subjects, recipe), settings, fit)

    @property
    def bundles(self) -> pd.DataFrame:
        """A row for each bundle: its size, components, strength, held-out accuracy and a name from its end regions."""
        components, found = self.components, self.groups["bundles"]
        table = {
            "bundle": components.bundles,
            "streamlines": found["streamlines"].values,
            "share": components.share,
            "components": np.bincount(components.bundle_of[components.whole]),
            "strength": components.strength,
        }
        rest = ("strength_low", "strength_high", "held_out_accuracy", "suggested_name")
        return pd.DataFrame(table | {name: found[name].values for name in rest})

    def named(self, names: Mapping[str, str]) -> "Atlas":
        """With new names for some bundles. Bundles that get the same name become one."""
        components, groups = renamed(self.components, self.groups, names)
        return Atlas(components, groups, {**self.settings, "labelled": True})

    def match(self, other: "Atlas", region_map: PathLike | None = None) -> pd.DataFrame:
        """Pair the bundles one to one, by the symmetric KL divergence of their mean signatures."""
        return match_bundles(
            self.components, self.groups["bundles"], other.components, other.groups["bundles"], region_map
        )

    def save(self, path: str | Path, *, force: bool = False) -> None:
        """Write one netCDF file, which ``load_atlas`` opens."""
        components = self.components
        arrays = {name: (dims, getattr(components, name)) for name, dims in _DIMS.items()}
        groups = {
            **self.groups,
            "components": xr.Dataset(arrays, {"bundle": list(components.bundles)}),
            "regions": regions_group(components.regions),
        }
        kernels = components.kernels
        settings = {
            **self.settings,
            "kernels": kernels.names,
            "total": kernels.total,
            "tolerance": components.tolerance,
        }
        write_stored(Stored("atlas", FORMAT_VERSION, groups, settings), path, force)

    def __repr__(self) -> str:
        subjects, right = self.settings["subjects"], self.groups["validation"]["right"]
        source, held_out = ("one subject", "") if subjects == 1 else (f"{subjects} subjects", "subjects' ")
        return (
            f"An atlas of {len(self.components.bundles)} bundles over {len(self.components.regions.names)} regions, "
            f"from {right.size:,} streamlines of {source}. It puts {float(right.mean()):.1%} of held-out "
            f"{held_out}streamlines in their own bundle."
        )


def load_atlas(path: str | Path) -> Atlas:
    """Open an ``atlas.nc``, or the folder that holds one.

    Returns
    -------
    Atlas

    Examples
    --------
    >>> atlas = bf.load_atlas("out/atlas")
    """
    path = Path(path)
    path = path / "atlas.nc" if path.is_dir() else path
    stored = read_stored(path, "atlas", FORMAT_VERSION)
    try:
        groups, settings = dict(stored.groups), dict(stored.settings)
        arrays = groups.pop("components")
        components = Components(
            bundles=tuple(str(name) for name in arrays["bundle"].values),
            regions=regions_of(groups.pop("regions"), path.name),
            kernels=Kernels(tuple(settings.pop("kernels")), settings.pop("total")),
            tolerance=settings.pop("tolerance"),
            **{name: arrays[name].values for name in _DIMS},
        )
        return Atlas(components, {name: groups[name] for name in ("bundles", "gallery", "validation")}, settings)
    except KeyError as error:
        raise InputError(f"{path} lacks its {error}, so it is damaged. Copy it again, or build it anew.") from error
