"""How hot loops are compiled."""

import hashlib
import inspect
import re
from collections.abc import Callable
from functools import cache
from pathlib import Path
from typing import Any, TypeVar, cast

import numba
from numba.extending import register_jitable

from bayesfiber.core.caches import redirect_caches_without_a_home

# Numba looks for its cache as each kernel is defined, and fails if it finds no place.
redirect_caches_without_a_home()

Function = TypeVar("Function", bound=Callable[..., Any])

# Reordered arithmetic lets loops vectorise; NaN and infinity must keep their meaning.
_OPTIONS = {
    "cache": True,
    "nogil": True,
    "error_model": "numpy",
    "no_cfunc_wrapper": True,
    "fastmath": {"contract", "reassoc", "arcp"},
}
_INNER = {"error_model": "numpy", "fastmath": _OPTIONS["fastmath"], "no_cfunc_wrapper": True, "_nrt": False}
_ROOT = Path(__file__).parents[2]
_IMPORT = re.compile(rb"^from (bayesfiber[\w.]*) import ([\w, ]*)", re.MULTILINE)


def kernel(function: Function) -> Function:
    """Compile on first call, cache on disk, and release the GIL so that threads run side by side."""
    return _compiled(function)


def inline_kernel(function: Function) -> Function:
    """Compile into each caller: for small inner functions, where passing arrays costs more than the work."""
    return _compiled(function, forceinline=True)


def lean_kernel(function: Function) -> Function:
    """Compile without reference counts, which dominate a move that is handed many arrays. It cannot allocate."""
    return _compiled(function, _nrt=False)


def lean_inline_kernel(function: Function) -> Function:
    """A ``lean_kernel`` that is compiled into each caller."""
    return _compiled(function, _nrt=False, forceinline=True)


def inner_kernel(function: Function) -> Function:
    """A ``lean_kernel`` that is compiled only inside other kernels; a call from Python is interpreted.

    For a large state, compiling the entry from Python takes longer than compiling the function itself.
    """
    return cast(Function, register_jitable(**_INNER)(function))


def inner_inline_kernel(function: Function) -> Function:
    """An ``inner_kernel`` that is compiled into each caller."""
    return cast(Function, register_jitable(**_INNER, forceinline=True)(function))


def view_kernel(function: Function) -> Function:
    """For a part of a ``lean_kernel`` that returns a view, which Numba allows only if its source is pasted in."""
    return _compiled(function, inline="always")


def _compiled(function: Function, **options: Any) -> Function:
    compiled = numba.njit(**_OPTIONS, **options)(function)
    # Numba watches only the kernel's own file, and would keep the old code of a helper that was edited in another.
    if not numba.config.DISABLE_JIT:
        compiled._cache._cache_file._source_stamp = _stamp(Path(inspect.getfile(function)))
    return cast(Function, compiled)


@cache
def _stamp(file: Path) -> bytes:
    """A digest of a source file, and of all our files that it imports at its top, directly or not."""
    source = file.read_bytes()
    digest = hashlib.sha256(source)
    for module, names in _IMPORT.findall(source):
        path = _ROOT.joinpath(*module.decode().split("."))
        for imported in [path / name.strip() for name in names.decode().split(",")] if path.is_dir() else [path]:
            if imported.with_suffix(".py").is_file():
                digest.update(_stamp(imported.with_suffix(".py")))
    return digest.digest()
