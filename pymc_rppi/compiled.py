"""Compiling kernels with Numba. Each is compiled on first use, and cached on disk."""

from collections.abc import Callable
from typing import Any

import numba

_OPTIONS = {"error_model": "numpy", "fastmath": {"contract", "reassoc", "nsz", "arcp"}}


def compiled(function: Callable[..., Any]) -> Any:
    """A kernel that lets other threads run meanwhile."""
    return _cached(function, nogil=True)


def compiled_brief(function: Callable[..., Any]) -> Any:
    """A kernel of a few microseconds, which is less than it costs to hand the interpreter over."""
    return _cached(function, nogil=False)


def _cached(function: Callable[..., Any], nogil: bool) -> Any:
    try:
        return numba.njit(cache=True, nogil=nogil, **_OPTIONS)(function)
    except RuntimeError:  # no folder is writable
        return numba.njit(nogil=nogil, **_OPTIONS)(function)
