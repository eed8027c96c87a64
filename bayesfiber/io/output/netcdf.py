"""Our own files: groups of labelled arrays in netCDF, with a format name and version. They hold no pickle."""

import json
import sys
from collections.abc import Mapping
from contextlib import AbstractContextManager, nullcontext
from dataclasses import dataclass
from pathlib import Path
from typing import Any

import numpy as np
import xarray as xr

import bayesfiber
from bayesfiber.core.errors import InputError
from bayesfiber.io.output.atomic import atomic_file
from bayesfiber.io.output.unfinished import check_finished

MAX_BYTES = 16 * 2**30


@dataclass(frozen=True)
class Stored:
    """What one file holds. ``kind`` is "posterior", "atlas" or "shape space"; ``settings`` is plain JSON."""

    kind: str
    version: int
    groups: Mapping[str, xr.Dataset]
    settings: Mapping[str, Any]


def write_stored(stored: Stored, path: str | Path, force: bool = False) -> None:
    """Write atomically, with a checksum on every numeric array."""
    root = xr.Dataset(
        attrs={
            "bayesfiber_format": stored.kind,
            "format_version": stored.version,
            "bayesfiber_version": bayesfiber.__version__,
            "settings": json.dumps(stored.settings),
        }
    )
    groups = {name: group.drop_encoding() for name, group in stored.groups.items()}
    encoding = {
        f"/{name}": {
            key: {"fletcher32": True, "zlib": values.dtype.kind != "f"}
            for key, values in group.data_vars.items()
            if values.dtype.kind in "biuf" and values.ndim and values.size
        }
        for name, group in groups.items()
    }
    with atomic_file(path, force) as temporary, _without_cluster_locks():
        # In memory first: HDF5 crashes the interpreter when a write to disk fails.
        content = xr.DataTree.from_dict({"/": root, **groups}).to_netcdf(engine="h5netcdf", encoding=encoding)
        temporary.write_bytes(content)


def read_stored(path: str | Path, kind: str, newest_version: int) -> Stored:
    """Read a whole file into memory, refusing one of another kind, a later version, or with damage."""
    path = Path(path)
    check_finished(path)
    if not path.is_file():
        raise InputError(f"{path}: no such file. Give the path of a stored {kind}.")
    try:
        with xr.open_datatree(path, engine="h5netcdf") as tree:
            _check_header(path, tree, kind, newest_version)
            groups = {name: _with_plain_text(node.to_dataset().load()) for name, node in tree.children.items()}
            return Stored(kind, int(tree.attrs["format_version"]), groups, json.loads(tree.attrs["settings"]))
    except InputError:
        raise
    except (OSError, ValueError, KeyError, RuntimeError, TypeError) as error:
        raise InputError(
            f"{path} is damaged, cut short, or not a bayesfiber {kind}. Copy it again, or make it anew."
        ) from error


def _without_cluster_locks() -> AbstractContextManager[object]:
    """Beside a Dask client, xarray would ask the scheduler to lock our buffer, which it cannot name."""
    return sys.modules["dask"].config.set(scheduler="synchronous") if "distributed" in sys.modules else nullcontext()


def _check_header(path: Path, tree: xr.DataTree, kind: str, newest_version: int) -> None:
    found = tree.attrs.get("bayesfiber_format")
    if found != kind:
        holds = f"a stored {found}" if found else "data that bayesfiber did not write"
        raise InputError(f"{path} holds {holds}. Give a stored {kind} here.")
    if tree.attrs["format_version"] > newest_version:
        raise InputError(
            f"{path} has format version {tree.attrs['format_version']}, and this bayesfiber reads up to "
            f"{newest_version}. Upgrade bayesfiber."
        )
    if tree.nbytes > MAX_BYTES:
        raise InputError(f"{path} claims {tree.nbytes / 2**30:.0f} GB, past the limit of 16. Keep fewer draws.")


def _with_plain_text(group: xr.Dataset) -> xr.Dataset:
    # Text comes back under a different dtype in each generation of pandas and xarray.
    for name, values in list(group.variables.items()):
        if values.dtype.kind in "OT":
            group[name] = (values.dims, np.array(values.values.tolist(), dtype=str).reshape(values.shape))
    return group
