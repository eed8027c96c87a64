"""How hot loops are compiled."""

from collections.abc import Callable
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


def kernel(function: Function) -> Function:
    """Compile on first call, cache on disk, and release the GIL so that threads run side by side."""
    return cast(Function, numba.njit(**_OPTIONS)(function))


def inline_kernel(function: Function) -> Function:
    """Compile into each caller: for small inner functions, where passing arrays costs more than the work."""
    return cast(Function, numba.njit(**_OPTIONS, forceinline=True)(function))


def lean_kernel(function: Function) -> Function:
    """Compile without reference counts, which dominate a move that is handed many arrays. It cannot allocate."""
    return cast(Function, numba.njit(**_OPTIONS, _nrt=False)(function))


def lean_inline_kernel(function: Function) -> Function:
    """A ``lean_kernel`` that is compiled into each caller."""
    return cast(Function, numba.njit(**_OPTIONS, _nrt=False, forceinline=True)(function))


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
    return cast(Function, numba.njit(**_OPTIONS, inline="always")(function))
