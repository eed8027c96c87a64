"""Put a test's results on the bundles: find their curves, and write them with values for other viewers."""

from collections.abc import Mapping
from dataclasses import replace
from pathlib import Path

import numpy as np
import pandas as pd
from nibabel.streamlines import TckFile
from nibabel.streamlines import Tractogram as NibabelTractogram

from bayesfiber.along_tract.profiling.bundle_sets import GEOMETRY, load_bundles, read_geometry
from bayesfiber.core.arguments import PathLike
from bayesfiber.core.notes import note
from bayesfiber.core.tractogram import Tractogram
from bayesfiber.core.wording import listed
from bayesfiber.io.output.file_names import safe_file_names
from bayesfiber.io.sources import suffix_of
from bayesfiber.io.tables.cells import column_key
from bayesfiber.io.tractograms.files import save_tractogram
from bayesfiber.running.run import Run
from bayesfiber.shape.correspondence import matching_nodes
from bayesfiber.studies.sides import without_side

Geometry = Mapping[str, np.ndarray]
"""Curves (fibers, nodes, 3) by tract."""

_PAINTED = ("effect", "t", "p_fwer", "p_direction", "passed")


def find_geometry(given: PathLike | None, table: Path, tracts: list[str], run: Run) -> Geometry:
    """The tracts' curves, from the file that was ``given`` or the ``geometry.csv`` beside their table."""
    path = Path(given) if given else table.with_name(GEOMETRY)
    if not given and not path.is_file():
        return {}
    run.add_inputs([path])
    if suffix_of(path) in (".csv", ".tsv", ".xlsx"):
        known = read_geometry(path)
    else:
        bundles = {name: bundle for name, bundle in load_bundles([path]).items() if len(bundle)}
        known = {
            name: matching_nodes(one.select(slice(None, None, len(one) // 30 + 1)), 100)
            for name, one in bundles.items()
        }
        note(f"{path.name}: nodes are painted in the order that profile gives them. Another program's may differ.")
    by_key = {column_key(name): curves for name, curves in known.items()}
    if unknown := [tract for tract in tracts if column_key(tract) not in by_key]:
        note(f"{path.name} lacks these tracts, so they are not painted: {listed(unknown, 5)}.")
    found = {tract: by_key[column_key(tract)] for tract in tracts if tract not in unknown}
    # Left against right is painted on the first of the two.
    return {without_side(tract): curves for tract, curves in reversed(found.items())} | found


def at_points(values: np.ndarray, curves: np.ndarray) -> np.ndarray:
    """A value for each node as (fibers, points), from the nearest node."""
    nearest = np.linspace(0, len(values) - 1, curves.shape[1]).round().astype(int)
    return np.broadcast_to(values[nearest], curves.shape[:2])


def write_painted(results: pd.DataFrame, geometry: Geometry, folder: Path) -> None:
    """For each scalar: a TRK file with the results at its points, and for mrview a TCK file with a TSF for each."""
    known = results[results["tractID"].isin(list(geometry))]
    scalars = dict(list(known.groupby(known.get("scalar", pd.Series("tracts", known.index)), sort=False)))
    for stem, rows in zip(safe_file_names(scalars), scalars.values(), strict=True):
        parts = [(own, geometry[str(tract)]) for tract, own in rows.groupby("tractID", sort=False)]
        tracts = Tractogram.from_streamlines(curve for _, curves in parts for curve in curves)
        # Viewers take NaN for the end of a streamline, so an untested node shows no effect.
        neutral = {"p_fwer": 1, "p_direction": 0.5}
        values = {
            name: np.concatenate(
                [
                    at_points(own[name].fillna(neutral.get(name, 0)).to_numpy(np.float32), curves).ravel()
                    for own, curves in parts
                ]
            )
            for name in _PAINTED
            if name in rows
        }
        save_tractogram(
            replace(tracts, per_point={name: own[:, None] for name, own in values.items()}), folder / f"{stem}.trk"
        )
        _write_for_mrview(tracts, values, folder / stem)


def _write_for_mrview(tracts: Tractogram, values: Mapping[str, np.ndarray], stem: Path) -> None:
    """mrview pairs a scalar file with its tracks by their timestamps."""
    TckFile(NibabelTractogram(list(tracts), affine_to_rasmm=np.eye(4)), {"timestamp": "0"}).save(f"{stem}.tck")
    header = f"mrtrix track scalars\ntimestamp: 0\ndatatype: Float32LE\ncount: {len(tracts)}\nfile: . 128\nEND\n"
    for name, own in values.items():
        data = np.insert(own, tracts.offsets[1:], np.nan).astype("<f4")
        Path(f"{stem}_{name}.tsf").write_bytes(header.encode().ljust(128, b"\0") + data.tobytes())
