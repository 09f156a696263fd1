"""Compiling kernels with Numba. Each is compiled on first use, and cached on disk."""

import hashlib
import re
from collections.abc import Callable
from contextlib import suppress
from functools import cache
from pathlib import Path
from typing import Any

import numba
import numpy as np
from numba.core.caching import CompileResultCacheImpl, FunctionCache

# Without `forceinline`, a kernel rounds differently when it has just been compiled than when it is loaded.
_OPTIONS = {"error_model": "numpy", "fastmath": {"contract", "reassoc", "nsz", "arcp"}, "forceinline": True}
_ROOT_OF_HALF, _LOG_2 = int(np.sqrt(0.5).view(np.int64)), float(np.log(2))


def compiled(function: Callable[..., Any]) -> Any:
    """A kernel that lets other threads run meanwhile."""
    return _cached(function, nogil=True)


def compiled_brief(function: Callable[..., Any]) -> Any:
    """A kernel of a few microseconds, which is less than it costs to hand the interpreter over."""
    return _cached(function, nogil=False)


def inner(function: Callable[..., Any]) -> Any:
    """A step that only kernels call. Without a way in from Python, it takes less time to compile."""
    return numba.njit(no_cpython_wrapper=True, no_cfunc_wrapper=True, **_OPTIONS)(function)


def inlined(function: Callable[..., Any]) -> Any:
    """A step of a kernel's inner loop, which a call would keep from vectorising."""
    return numba.njit(inline="always", **_OPTIONS)(function)


def _cached(function: Callable[..., Any], nogil: bool) -> Any:
    kernel = numba.njit(nogil=nogil, no_cfunc_wrapper=True, **_OPTIONS)(function)
    with suppress(RuntimeError):  # no folder is writable
        kernel._cache = _Cache(function)
    return kernel


class _CacheFiles(CompileResultCacheImpl):
    def get_filename_base(self, fullname: str, abiflags: str) -> str:
        """Numba watches only a kernel's own file, though the kernel holds the code of all that it calls."""
        return f"{super().get_filename_base(fullname, abiflags)}.{source_digest()}"


class _Cache(FunctionCache):
    _impl_class = _CacheFiles

    def save_overload(self, signature: Any, kernel: Any) -> None:
        with suppress(OSError):  # a full disk costs only the cache
            super().save_overload(signature, kernel)


@cache
def source_digest() -> str:
    """Of the modules that have kernels, and of those that they import functions or constants from."""
    package, modules = Path(__file__).parent, set()
    sources = {
        ".".join(x.relative_to(package).with_suffix("").parts): x.read_bytes() for x in package.rglob("*.py")
    }
    for name, source in sources.items():
        if b"pymc_rppi.compiled" in source:
            modules |= {name, *map(bytes.decode, re.findall(rb"from pymc_rppi\.([\w.]+) import", source))}
    return hashlib.sha256(b"".join(sources.get(name, b"") for name in sorted(modules))).hexdigest()[:12]


@inlined
def log(x: float) -> float:
    """For a normal positive number, to 13 digits. Unlike the library's function, it vectorises."""
    bits = np.float64(x).view(np.int64)
    power = (bits - _ROOT_OF_HALF) >> 52
    rest = np.int64(bits - (power << 52)).view(np.float64)
    s = (rest - 1) / (rest + 1)
    t = s * s
    series = 1 + t * (1 / 3 + t * (1 / 5 + t * (1 / 7 + t * (1 / 9 + t * (1 / 11 + t * (1 / 13 + t / 15))))))
    return np.int32(power) * _LOG_2 + 2 * s * series


@inlined
def exp_of_negative(x: float) -> float:
    """The same for the exponential of x <= 0, which is taken as 0 below 1e-300."""
    power = np.int32(max(x, -700.0) / _LOG_2 - 0.5)
    r = max(x, -700.0) - power * _LOG_2
    series = 1 / 720 + r * (1 / 5040 + r * (1 / 40320 + r * (1 / 362880 + r / 3628800)))
    series = 1 + r * (1 + r * (1 / 2 + r * (1 / 6 + r * (1 / 24 + r * (1 / 120 + r * series)))))
    return series * np.int64((np.int64(power) + 1023) << 52).view(np.float64) if x > -690 else 0.0
