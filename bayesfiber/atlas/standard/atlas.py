"""The standard atlas, and its file."""

import hashlib
from dataclasses import dataclass
from functools import cached_property, lru_cache
from pathlib import Path

import numpy as np
import xarray as xr

from bayesfiber.atlas.fitting.stored_regions import regions_group, regions_of
from bayesfiber.atlas.standard.adaptation import Adapter
from bayesfiber.atlas.standard.components import PathComponents
from bayesfiber.atlas.standard.gray_regions import GrayRegions
from bayesfiber.atlas.standard.paths import SIZE, Variation
from bayesfiber.core.arguments import PathLike
from bayesfiber.io.output.netcdf import Stored, read_stored, write_stored

SHIPPED = Path(__file__).parent / "standard_atlas.nc"
LICENCE = "CC BY-SA 4.0, and the WU-Minn HCP Open Access Data Use Terms"
_KIND, _FORMAT_VERSION = "standard atlas", 1
# Means and the roots of scatter are stored as whole hundredths of a millimetre, which compress well.
_PER_MM = 100
_GAUSSIANS = {"region": (), "volume": (), "mean": ("axis",), "covariance": ("axis", "other_axis")}


@dataclass(frozen=True, eq=False, repr=False)
class StandardAtlas:
    """Bundles as mixtures of paths in one space, with what real people add to them.

    ``typical`` (tractograms, bundles) holds each bundle's streamlines in the whole brains that it was learned from.
    """

    bundles: list[str]
    adapter: Adapter
    gray: GrayRegions
    typical: np.ndarray
    sources: list[str]

    @cached_property
    def digest(self) -> str:
        """Tells this atlas from another."""
        return hashlib.sha256(np.rint(self.adapter.components.mean * _PER_MM).astype("<i2").tobytes()).hexdigest()[:16]

    def save(self, path: PathLike) -> None:
        """Write one netCDF file, in place of any that is there."""
        components = self.adapter.components
        roots = np.linalg.cholesky(components.scatter + 1e-6 * np.eye(SIZE))[:, *np.tril_indices(SIZE)]
        arrays = {name: ("component", getattr(components, name)) for name in ("bundle", "kind", "weight")}
        coded = {
            "mean": (("component", "order", "axis"), np.rint(components.mean * _PER_MM).astype(np.int16)),
            "root": (("component", "entry"), np.rint(roots * _PER_MM).astype(np.int16)),
        }
        gaussians = {name: (("gaussian", *dims), getattr(self.gray, name)) for name, dims in _GAUSSIANS.items()}
        groups = {
            "components": xr.Dataset({**arrays, **coded}),
            "bundles": xr.Dataset({"typical": (("tractogram", "bundle"), self.typical)}, {"bundle": self.bundles}),
            "regions": regions_group(self.gray.regions),
            "gaussians": xr.Dataset(gaussians),
        }
        settings = {"variation": self.adapter.variation._asdict(), "sources": self.sources, "licence": LICENCE}
        write_stored(Stored(_KIND, _FORMAT_VERSION, groups, settings), path, force=True)


def is_standard(path: PathLike | None) -> bool:
    """Whether this is the shipped atlas (None) or one of its kind, and not one from ``atlas build``."""
    if path is None:
        return True
    try:
        with xr.open_dataset(path, engine="h5netcdf") as root:
            return bool(root.attrs.get("bayesfiber_format") == _KIND)
    except (OSError, ValueError):
        return False


def load_standard_atlas(path: PathLike | None = None) -> StandardAtlas:
    """By default the shipped one."""
    path = Path(path or SHIPPED)
    return _loaded(path.resolve(), path.stat().st_mtime_ns if path.exists() else 0)


@lru_cache(1)
def _loaded(path: Path, _modified: int) -> StandardAtlas:
    stored = read_stored(path, _KIND, _FORMAT_VERSION)
    arrays, bundles = stored.groups["components"], stored.groups["bundles"]
    roots = np.zeros((arrays.sizes["component"], SIZE, SIZE))
    roots[:, *np.tril_indices(SIZE)] = arrays["root"].values / _PER_MM
    rest = (arrays[name].values for name in ("bundle", "kind", "weight"))
    components = PathComponents(arrays["mean"].values / _PER_MM, roots @ roots.swapaxes(1, 2), *rest)
    regions = regions_of(stored.groups["regions"], "the standard atlas")
    gray = GrayRegions(regions, *(stored.groups["gaussians"][name].values for name in _GAUSSIANS))
    adapter = Adapter(components, Variation(**stored.settings["variation"]))
    names = bundles["bundle"].values.tolist()
    return StandardAtlas(names, adapter, gray, bundles["typical"].values, stored.settings["sources"])
