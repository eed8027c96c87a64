"""Find the square matrix in a NumPy or MATLAB file. Nothing is unpickled."""

import io
import math
import zipfile
from collections.abc import Mapping
from pathlib import Path
from typing import IO

import numpy as np

from bayesfiber.core.errors import InputError
from bayesfiber.core.wording import listed
from bayesfiber.io.sources import damaged, read_bytes, reading, suffix_of
from bayesfiber.io.tables.matlab import check_tags

MAX_MATRIX_ROWS = 10_000
_MAX_BYTES = 2**30
_MATLAB_NUMBERS = ("double", "single", "logical", "sparse", "int", "uint")


def read_array(path: Path) -> np.ndarray:
    """The one square matrix of a .npy, .npz or .mat file, float64."""
    file = io.BytesIO(read_bytes(path, _MAX_BYTES))
    reader = {".npy": _read_npy, ".npz": _read_npz, ".mat": _read_mat}[suffix_of(path)]
    with reading(path):
        try:
            array = reader(path, file)
        except (InputError, MemoryError):
            raise
        except Exception as error:  # NumPy, SciPy and h5py raise errors of many kinds for a bad file.
            raise damaged(path, f"it cannot be read as a matrix ({error})") from error
        if array.dtype.kind not in "biuf":
            raise InputError(f"{path}: its matrix does not hold real numbers. Save it as plain numbers.")
        return np.array(np.squeeze(array), float, order="C")


def _choose(path: Path, shapes: Mapping[str, tuple[int, ...]]) -> str:
    sides = {name: [size for size in shape if size != 1] for name, shape in shapes.items()}
    square = [name for name, sizes in sides.items() if len(sizes) == 2 and sizes[0] == sizes[1] > 0]
    if len(square) != 1:
        found = listed(f"{name} ({' × '.join(map(str, shape))})" for name, shape in shapes.items())
        raise InputError(f"{path}: one square matrix is needed, but it holds {found}. Save that matrix alone.")
    if (rows := sides[square[0]][0]) > MAX_MATRIX_ROWS:
        raise InputError(f"{path}: it claims {rows:,} rows; the limit is {MAX_MATRIX_ROWS:,}. Check the file.")
    return square[0]


def _npy_header(file: IO[bytes]) -> tuple[tuple[int, ...], np.dtype]:
    old = np.lib.format.read_magic(file) == (1, 0)
    shape, _, dtype = (np.lib.format.read_array_header_1_0 if old else np.lib.format.read_array_header_2_0)(file)
    return shape, dtype


def _read_npy(path: Path, file: io.BytesIO) -> np.ndarray:
    shape, dtype = _npy_header(file)
    if dtype.kind not in "biuf":
        raise InputError(f"{path}: it holds objects, text or complex numbers. Save it as plain numbers.")
    _choose(path, {"an array": shape})
    if math.prod(shape) * dtype.itemsize > file.getbuffer().nbytes:
        raise damaged(path, "its header claims more numbers than it holds")
    file.seek(0)
    return np.load(file, allow_pickle=False)


def _read_npz(path: Path, file: io.BytesIO) -> np.ndarray:
    with zipfile.ZipFile(file) as archive:
        headers = {name: _npy_header(archive.open(name)) for name in archive.namelist()}
        name = _choose(path, {name: shape for name, (shape, dtype) in headers.items() if dtype.kind in "biuf"})
        return np.lib.format.read_array(archive.open(name), allow_pickle=False)


def _read_mat(path: Path, file: io.BytesIO) -> np.ndarray:
    import h5py
    import scipy.io
    import scipy.sparse

    if file.getvalue().startswith(b"MATLAB 7.3"):
        with h5py.File(file) as store:
            local = [name for name in store if isinstance(store.get(name, getlink=True), h5py.HardLink)]
            shapes = {name: store[name].shape for name in local if isinstance(store[name], h5py.Dataset)}
            return store[_choose(path, shapes)][()].T
    check_tags(file.getvalue(), _MAX_BYTES)
    variables = scipy.io.whosmat(file)
    name = _choose(path, {name: shape for name, shape, kind in variables if kind.startswith(_MATLAB_NUMBERS)})
    array = scipy.io.loadmat(file, variable_names=[name])[name]
    if not scipy.sparse.issparse(array):
        return array
    # Filling a dense array trusts the stored indices, and SciPy's check passes any matrix that claims to be empty.
    array = array.tocsc()
    array.check_format(full_check=True)
    if (array.indptr[1:] < array.indptr[:-1]).any():
        raise ValueError("its column offsets fall")
    return array.toarray()
