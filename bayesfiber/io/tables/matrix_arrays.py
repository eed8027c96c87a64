"""Find the square matrix, or the stack of them, in a NumPy or MATLAB file. Nothing is unpickled."""

import io
from pathlib import Path
from typing import Any

import numpy as np

from bayesfiber.core.errors import InputError
from bayesfiber.core.wording import listed
from bayesfiber.io.sources import check_expansion, damaged, read_bytes, reading, suffix_of
from bayesfiber.io.tables.matlab import check_tags

ARRAY_SUFFIXES = (".npy", ".npz", ".mat")
MAX_MATRIX_ROWS = 10_000
_MAX_BYTES = 2**30


def read_array(path: Path, stacked: bool = False) -> np.ndarray:
    """The file's one square matrix, as float64; or if ``stacked`` its one array of (scans, regions, regions)."""
    with reading(path):
        try:
            arrays = _matlab_arrays(read_bytes(path, _MAX_BYTES)) if suffix_of(path) == ".mat" else _numpy_arrays(path)
        except (InputError, FileNotFoundError, IsADirectoryError, PermissionError):
            raise
        except Exception as error:  # NumPy, SciPy and h5py raise errors of many kinds for a bad file.
            raise damaged(path, f"it cannot be read as plain numbers ({error})") from error
    sides = {
        name: [size for size in one.shape if size != 1] for name, one in arrays.items() if one.dtype.kind in "biuf"
    }
    found = [
        name for name, sizes in sides.items() if len(sizes) == 2 + stacked and sizes[-2] in {sizes[0], sizes[-1]} - {0}
    ]
    found = [name for name in found if stacked or sides[name][0] == sides[name][1]]
    if len(found) != 1:
        held = listed(f"{name} ({' × '.join(map(str, one.shape))})" for name, one in arrays.items())
        wanted = "stack of square matrices" if stacked else "square matrix of real numbers"
        raise InputError(f"{path}: one {wanted} is needed, but it holds {held}. Save that alone.")
    if (rows := sides[found[0]][-2]) > MAX_MATRIX_ROWS:
        raise InputError(f"{path}: it claims {rows:,} rows; the limit is {MAX_MATRIX_ROWS:,}. Check the file.")
    array = np.squeeze(arrays[found[0]]) if isinstance(arrays[found[0]], np.ndarray) else arrays[found[0]].toarray()
    if not stacked:
        return np.array(array, float, order="C")
    # MATLAB's habit is to put the scans last.
    return array if array.shape[1] == array.shape[2] else np.moveaxis(array, 2, 0)


def _numpy_arrays(path: Path) -> dict[str, Any]:
    # A mapped file is checked against its header before anything is allocated.
    packed = io.BytesIO(read_bytes(path, _MAX_BYTES)) if path.suffix.lower() == ".gz" else None
    loaded = np.load(packed) if packed else np.load(path, mmap_mode="r")
    if isinstance(loaded, np.ndarray):
        return {"an array": loaded}
    with loaded:
        check_expansion(path, sum(entry.file_size for entry in loaded.zip.infolist()), path.stat().st_size)
        return dict(loaded)


def _matlab_arrays(data: bytes) -> dict[str, Any]:
    import h5py
    import scipy.io
    import scipy.sparse

    if data.startswith(b"MATLAB 7.3"):
        with h5py.File(io.BytesIO(data)) as store:
            local = [name for name in store if isinstance(store.get(name, getlink=True), h5py.HardLink)]
            return {name: store[name][()].T for name in local if 0 < getattr(store[name], "nbytes", 0) <= _MAX_BYTES}
    check_tags(data, _MAX_BYTES)
    names = [name for name, _, kind in scipy.io.whosmat(io.BytesIO(data)) if kind not in ("char", "cell", "struct")]
    arrays = {
        name: one for name, one in scipy.io.loadmat(io.BytesIO(data), variable_names=names).items() if name in names
    }
    for array in filter(scipy.sparse.issparse, arrays.values()):
        # Filling a dense array trusts the stored indices, and SciPy's check passes a matrix that claims to be empty.
        array.check_format(full_check=True)
        if (np.diff(array.indptr) < 0).any():
            raise ValueError("its column offsets fall")
    return arrays
