"""The header of a TRK file: its layout of values, and its place in the world."""

from collections.abc import Mapping
from dataclasses import dataclass
from pathlib import Path
from typing import Any

import numpy as np
from nibabel import orientations
from nibabel.streamlines.trk import encode_value_in_name, get_affine_trackvis_to_rasmm, header_2_dtype

from bayesfiber.core.errors import InputError
from bayesfiber.core.image import Grid
from bayesfiber.core.notes import note
from bayesfiber.core.tractogram import Tractogram
from bayesfiber.io.images.affines import is_usable
from bayesfiber.io.sources import Source, damaged
from bayesfiber.io.tractograms.chunks import as_columns

_HEADER_BYTES = 1000
_MAX_NAMES = 10


@dataclass(frozen=True)
class Header:
    """``scalars`` and ``properties`` count the values stored with each point and each streamline."""

    byte_order: str
    count: int
    grid: Grid | None
    to_world: np.ndarray
    scalars: int
    properties: int
    scalar_columns: dict[str, slice]
    property_columns: dict[str, slice]


def read_header(source: Source, reference: Grid | None) -> Header:
    """Read and check the header. ``reference`` places a file whose affine is blank."""
    path, data = source.path, source.read(_HEADER_BYTES).tobytes()
    if not data.startswith(b"TRACK"):
        raise InputError(
            f"{path}: it does not begin with 'TRACK', so it is not a TRK file. Check its suffix, or export it again."
        )
    if len(data) < _HEADER_BYTES:
        raise damaged(path, "it breaks off inside its header")
    byte_order = "<" if int.from_bytes(data[-4:], "little") == _HEADER_BYTES else ">"
    record = np.frombuffer(data, header_2_dtype.newbyteorder(byte_order))[0]
    fields = {name: record[name] for name in header_2_dtype.names}
    scalars, properties = int(fields["nb_scalars_per_point"]), int(fields["nb_properties_per_streamline"])
    if fields["hdr_size"] != _HEADER_BYTES or fields["version"] not in (1, 2, 3):
        raise damaged(path, "its header has an unknown size or version")
    if min(scalars, properties, fields["nb_streamlines"]) < 0:
        raise damaged(path, "its header holds a negative count")
    grid, to_world = _place(path, fields, reference)
    return Header(
        byte_order,
        int(fields["nb_streamlines"]),
        grid,
        to_world,
        scalars,
        properties,
        _columns(fields["scalar_name"], scalars, "scalars"),
        _columns(fields["property_name"], properties, "properties"),
    )


def make_header(
    grid: Grid, count: int, per_point: Mapping[str, np.ndarray], per_streamline: Mapping[str, np.ndarray]
) -> tuple[bytes, np.ndarray]:
    """The header's bytes, and the (4, 4) matrix from the world to the file's coordinates."""
    record = np.zeros((), header_2_dtype.newbyteorder("<"))
    record["magic_number"], record["version"], record["hdr_size"] = b"TRACK", 2, _HEADER_BYTES
    record["dimensions"], record["voxel_sizes"] = grid.shape, grid.voxel_size_mm
    record["voxel_to_rasmm"], record["voxel_order"] = grid.affine, _voxel_order(grid.affine)
    record["nb_streamlines"] = count
    for names, total, values in (
        ("scalar_name", "nb_scalars_per_point", per_point),
        ("property_name", "nb_properties_per_streamline", per_streamline),
    ):
        record[total] = sum(array.shape[1] for array in values.values())
        for slot, (name, array) in enumerate(values.items()):
            record[names][slot] = encode_value_in_name(array.shape[1], name)
    return record.tobytes(), np.linalg.inv(get_affine_trackvis_to_rasmm(record).astype(float))


def holds_values(tracts: Tractogram) -> bool:
    """Whether TRK has room for all values: ten short names of each kind, and whole numbers kept exact."""
    for values in as_columns(tracts.per_point), as_columns(tracts.per_streamline):
        if len(values) > _MAX_NAMES:
            return False
        for name, array in values.items():
            stored = name if array.shape[1] == 1 else f"{name} {array.shape[1]}"
            if not name.isascii() or len(stored) > 20:
                return False
            if array.dtype.kind in "iu" and (array.astype(np.float32) != array).any():
                return False
    return True


def _columns(names: np.ndarray, total: int, rest: str) -> dict[str, slice]:
    """Which columns each name covers. After a NUL, a name may give its number of columns."""
    columns: dict[str, slice] = {}
    start = 0
    for stored in names:
        name, _, digits = bytes(stored).decode("latin-1").partition("\0")
        width = int(digits) if digits.isdecimal() else 1
        if not name or name in columns or not start < start + width <= total:
            break
        columns[name] = slice(start, start + width)
        start += width
    if start < total:
        columns[f"{rest}_" if rest in columns else rest] = slice(start, total)
    return columns


def _place(path: Path, fields: dict[str, Any], reference: Grid | None) -> tuple[Grid | None, np.ndarray]:
    with np.errstate(invalid="ignore"):
        sizes, affine = fields["voxel_sizes"].astype(float), fields["voxel_to_rasmm"].astype(float)
    shape = tuple(fields["dimensions"].tolist())
    order = bytes(fields["voxel_order"]).split(b"\0")[0].decode("latin-1").strip().upper()
    if not (np.isfinite(sizes).all() and (sizes > 0).all()):
        raise damaged(path, f"its voxel sizes are {sizes.tolist()}")
    if order and (len(order) != 3 or any(not set(order) & set(axis) for axis in ("LR", "PA", "IS"))):
        raise damaged(path, f"its voxel order is {order!r}")
    blank = fields["version"] == 1 or affine[3, 3] == 0
    if not order and not (blank and reference is not None):
        order = "LPS"
        note(f"{path.name}: it names no voxel order, so LPS was assumed, as TrackVis does.")
    if blank and reference is not None:
        order = order or _voxel_order(reference.affine)
        affine = _reference_affine(path, reference, order, shape, sizes)
        note(f"{path.name}: its affine is blank, so the reference image placed it, in voxel order {order}.")
    elif blank:
        affine = _affine_of_order(order, shape, sizes)
        note(
            f"{path.name}: its affine is blank, so its origin is unknown and it may not line up with any "
            "image. Give the image that it was tracked in with --reference."
        )
    if not is_usable(affine):
        raise damaged(path, "its affine cannot be inverted")
    if not np.allclose(np.linalg.norm(affine[:3, :3], axis=0), sizes, rtol=0.02):
        note(
            f"{path.name}: its affine does not have its voxel sizes, {sizes.round(2).tolist()} mm. It was read by the "
            "affine, as nibabel does; if that is only a placeholder, the streamlines have the wrong size."
        )
    _note_doubtful_turn(path, order, _voxel_order(affine), shape)
    placed = {"voxel_sizes": sizes, "voxel_to_rasmm": affine, "voxel_order": order.encode()}
    with np.errstate(over="ignore"):
        to_world = get_affine_trackvis_to_rasmm({**placed, "dimensions": shape}).astype(float)
    return (Grid(shape, affine) if min(shape) > 0 else reference), to_world


def _affine_of_order(order: str, shape: tuple[int, ...], sizes: np.ndarray) -> np.ndarray:
    """Axes that point as the voxel order says, with the left, posterior, inferior voxel at the origin."""
    affine = np.diag([0.0, 0, 0, 1])
    for axis, (world, sign) in enumerate(orientations.axcodes2ornt(order).astype(int)):
        affine[world, axis] = sign * sizes[axis]
        affine[world, 3] = (shape[axis] - 1) * sizes[axis] if sign < 0 else 0
    return affine


def _note_doubtful_turn(path: Path, order: str, implied: str, shape: tuple[int, ...]) -> None:
    """nibabel reconciles the two orders surely only by flips, and only where it knows the size to flip about."""
    turn = orientations.ornt_transform(orientations.axcodes2ornt(order), orientations.axcodes2ornt(implied))
    if (turn[:, 0] != [0, 1, 2]).any() or (order != implied and min(shape) < 1):
        note(
            f"{path.name}: its voxel order is {order}, but its affine's is {implied}. It was turned as nibabel turns "
            "it; if another program wrote it, check that it lines up with its image."
        )


def _reference_affine(path: Path, reference: Grid, order: str, shape: tuple[int, ...], sizes: np.ndarray) -> np.ndarray:
    """The affine of the reference once its axes are in the file's voxel order."""
    turn = orientations.ornt_transform(orientations.io_orientation(reference.affine), orientations.axcodes2ornt(order))
    axes = np.argsort(turn[:, 0])
    turned_shape, turned_sizes = tuple(np.array(reference.shape)[axes].tolist()), reference.voxel_size_mm[axes]
    if (min(shape) > 0 and shape != turned_shape) or not np.allclose(sizes, turned_sizes, rtol=1e-2):
        raise InputError(
            f"{path}: it was tracked on {shape} voxels of {sizes.round(2).tolist()} mm, but the reference has "
            f"{turned_shape} of {turned_sizes.round(2).tolist()} mm. "
            "Give --reference the image that it was tracked in."
        )
    return reference.affine @ orientations.inv_ornt_aff(turn, reference.shape)


def _voxel_order(affine: np.ndarray) -> str:
    return "".join(orientations.aff2axcodes(affine))
