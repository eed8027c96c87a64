"""One person's streamlines as a mixture of the standard atlas's bundles, and of what belongs to none."""

from dataclasses import KW_ONLY, dataclass
from typing import TYPE_CHECKING

import numpy as np
import xarray as xr
from threadpoolctl import threadpool_limits

from bayesfiber.atlas.fitting.sampling import MAX_FITTED
from bayesfiber.atlas.profiles.connectivity import content_keys
from bayesfiber.atlas.standard.atlas import load_standard_atlas
from bayesfiber.atlas.standard.fit import StandardFit, ends_in
from bayesfiber.atlas.standard.paths import paths_of
from bayesfiber.atlas.standard.person import Curves, Person
from bayesfiber.atlas.standard.placement import doubts_about, place
from bayesfiber.atlas.standard.sampling import NEGLIGIBLE, WeightProblem
from bayesfiber.atlas.standard.weights import person_weights, ranked
from bayesfiber.core.arguments import PathLike
from bayesfiber.core.errors import InputError
from bayesfiber.core.image import Parcellation
from bayesfiber.core.progress import stage
from bayesfiber.core.spaces import check_ends_near_regions, check_same_space
from bayesfiber.core.tractogram import Tractogram
from bayesfiber.io.tractograms.labels import UNASSIGNED
from bayesfiber.posterior.driver import Model, Sampled
from bayesfiber.posterior.sampling import labelled

if TYPE_CHECKING:
    import pymc as pm

_LEAST_PLACED = 30


@dataclass(frozen=True)
class StandardMixture(Model[Tractogram, StandardFit]):
    """Name a person's bundles by the atlas that ships with bayesfiber. They may lie anywhere, at any angle.

    Parameters
    ----------
    parcellation
        The person's gray regions, FreeSurfer's or CerebrA's, in the streamlines' space. None is needed.
    region_map
        A table that links the atlas's regions to those of another parcellation.
    atlas
        The file of a rebuilt standard atlas, in place of the shipped one.

    Examples
    --------
    >>> fit = bf.StandardMixture().fit(bf.load_tractogram("tracts.tck"))
    >>> fit.major[["name", "status", "members"]]
    """

    _: KW_ONLY
    parcellation: Parcellation | None = None
    region_map: PathLike | None = None
    atlas: PathLike | None = None

    def build(self, data: Tractogram) -> "pm.Model":
        """Declare the model, given the atlas's place in this person.

        ``density`` is each streamline's under each bundle, ``weight`` the prior probability of a label, and
        ``share`` the expected share of the streamlines that carry it.
        """
        import pymc as pm

        problem = self.meet(data)
        with pm.Model(coords={**problem.coords, "streamline": np.arange(len(problem.density))}) as model:
            density = pm.Data("density", problem.density, dims=("streamline", "bundle"))
            weight = pm.Dirichlet("weight", problem.prior, dims="bundle")
            mixed = density @ weight
            pm.Potential("paths", pm.math.log(mixed).sum())
            pm.Deterministic("share", (weight * density / mixed[:, None]).mean(axis=0), dims="bundle")
        return model

    def meet(self, data: Tractogram) -> WeightProblem:
        if not len(data):
            raise InputError(f"{data.name}: it holds no usable streamlines. Check the tracking that made it.")
        if len(data) < _LEAST_PLACED and self.parcellation is None:
            raise InputError(
                f"{data.name}: the atlas cannot be placed by {len(data)} streamlines. Give more, or --parcellation."
            )
        atlas, ends, start = load_standard_atlas(self.atlas), None, None
        some = data.select(np.argsort(content_keys(data.ends, 0), kind="stable")[:MAX_FITTED])
        if self.parcellation is not None:
            ends, start = ends_in(atlas, self.parcellation, self.region_map)
            check_same_space(some, self.parcellation.grid, self.parcellation.name)
            check_ends_near_regions(some, self.parcellation)
        curves, components, count = Curves.of(some).curves, atlas.adapter.components, len(atlas.bundles)
        with stage("Placing the atlas"), threadpool_limits(1):
            placement = place(atlas.adapter, paths_of(curves), start)
            doubts = doubts_about(placement, data.name, searched=start is None)
            evidence = Person(atlas.adapter, placement.pose, ends).evidence(curves)
        log_part, prior = person_weights(components, evidence, count)
        density = ranked(components, evidence, log_part, np.ones(count + 1)).table(count)
        pose = placement.pose
        placed = {
            "affine": (("row", "column"), pose.affine),
            "warp": (("knot", "axis"), pose.warp),
            "log_part": ("component", log_part),
            "looseness": pose.looseness,
            "probability": placement.probability,
            "misfit": placement.misfit,
            "fitted": len(curves),
        }
        density[density < NEGLIGIBLE] = 0
        return WeightProblem(density, prior, [*atlas.bundles, UNASSIGNED], xr.Dataset(placed), doubts)

    def summarise(self, problem: WeightProblem, data: Tractogram, run: Sampled) -> StandardFit:
        groups = {
            **run.groups,
            "posterior": labelled(run.draws, problem.dims, problem.coords),
            "placed": problem.placed,
        }
        settings = {
            "atlas": self.atlas and str(self.atlas),
            "atlas_digest": load_standard_atlas(self.atlas).digest,
            "parcellation": self.parcellation and self.parcellation.name,
            "region_map": self.region_map and str(self.region_map),
            "sampling": run.record,
        }
        return StandardFit(groups, settings).with_streamlines([data], self.parcellation, run.sampling.jobs)
