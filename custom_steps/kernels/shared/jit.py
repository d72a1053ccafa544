"""Compilation of kernels, cached on disk."""

from collections.abc import Callable
from contextlib import suppress
from typing import Any, TypeVar

import numba
import numpy as np
from numba.core.registry import CPUDispatcher

from gibbsmith.custom_steps.kernels.shared.cache import KernelCache

F = TypeVar("F", bound=Callable[..., Any])

#: Numba compiles a function anew for each literal and each width of integer that it is passed.
wide: Any = np.int64

_OPTIONS: dict[str, Any] = {"error_model": "numpy", "nogil": True, "no_cfunc_wrapper": True}


def _compile(function: F, **options: Any) -> F:
    compiled = numba.njit(**_OPTIONS, **options)(function)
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


class _Part(CPUDispatcher):
    def __call__(self, *args: Any) -> Any:
        return self.py_func(*args)


def part(function: F, **options: Any) -> F:
    """Compile a helper of kernels, which makes no array and so counts no references to any.

    It has no entry from Python, which halves its compile time: Python runs it as it is written.
    """
    options |= {"_nrt": False, "no_cpython_wrapper": True, "fastmath": {"contract"}}
    compiled = numba.njit(**_OPTIONS, **options)(function)
    # Calling what has no entry would crash the interpreter.
    compiled.__class__ = _Part
    return compiled


def hot_part(function: F) -> F:
    """Compile a `part` of an inner loop, which must not cost a call."""
    return part(function, forceinline=True)


def inlined(function: F) -> F:
    """Compile a function into its callers, which keeps them cacheable if they pass it a kernel."""
    return _compile(function, inline="always")
