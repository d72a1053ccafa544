"""Compilation of kernels, cached on disk."""

from collections.abc import Callable
from contextlib import suppress
from typing import Any, TypeVar

import numba

from gibbsmith.custom_steps.kernels.shared.cache import KernelCache

F = TypeVar("F", bound=Callable[..., Any])


def _compile(function: F, **options: Any) -> F:
    options |= {"error_model": "numpy", "nogil": True, "no_cfunc_wrapper": True}
    compiled = numba.njit(**options)(function)
    # Numba tries the install, then the user's cache folder, and raises if neither can be written.
    with suppress(RuntimeError, OSError):
        compiled._cache = KernelCache(function)
    return compiled


def kernel(function: F) -> F:
    """Compile a function with Numba, under strict floating-point rules."""
    return _compile(function)


def vector_kernel(function: F) -> F:
    """Compile a function whose sums may be reordered, so that its loops vectorise."""
    return _compile(function, fastmath={"reassoc", "contract", "nsz", "arcp"})


def inlined(function: F) -> F:
    """Compile a function into its callers, which keeps them cacheable if they pass it a kernel."""
    return _compile(function, inline="always")
