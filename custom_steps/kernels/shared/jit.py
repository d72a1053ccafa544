"""The decorators with which Numba compiles the kernels.

A function that makes an array is a `kernel`, and one that only works in the arrays that it is given
is a `part`. Numba counts a reference to each array of a tuple whenever a kernel names the tuple,
which can be most of the cost of a short function. A part counts none.
"""

import gc
from collections.abc import Callable, Iterator
from contextlib import contextmanager, suppress
from functools import wraps
from typing import Any, TypeVar, cast

import numba
import numpy as np
from numba.core import event
from numba.extending import overload

from gibbsmith.custom_steps.kernels.shared.cache import KernelCache

F = TypeVar("F", bound=Callable[..., Any])

#: Numba compiles a function anew for each literal and each width of integer that it is passed.
wide: Any = np.int64

# An option left out would be taken from whichever caller happened to be compiled first.
_OPTIONS: dict[str, Any] = {
    "error_model": "numpy",
    "nogil": True,
    "no_cfunc_wrapper": True,
    "_nrt": True,
    "fastmath": False,
    "forceinline": False,
}

#: Sums may be reordered, so that loops vectorise.
_VECTOR = {"reassoc", "contract", "nsz", "arcp"}


def kernel(function: F, **options: Any) -> F:
    """Compile a function at its first call, under strict floating-point rules, and cache it."""
    compiled = numba.njit(**_OPTIONS | options)(function)
    # Numba tries the install, then the user's cache folder, and raises if it can write neither.
    with suppress(RuntimeError, OSError):
        compiled._cache = KernelCache(function)
    return compiled


def vector_kernel(function: F) -> F:
    """A `kernel` whose sums may be reordered."""
    return kernel(function, fastmath=_VECTOR)


def part(function: F, **options: Any) -> F:
    """Compile a function that makes no array, and calls nothing that returns a new one.

    It may fuse a multiplication and an addition. Kernels call it as an overload that counts no
    references. It is also compiled as a `kernel`, but only if Python calls it.
    """
    options = {"fastmath": {"contract"}} | options
    from_python = kernel(function, **options)

    @wraps(function)
    def call(*arguments: Any) -> Any:
        return from_python(*arguments)

    options = _OPTIONS | options | {"_nrt": False}
    overload(call, jit_options=options, strict=False)(lambda *types: function)
    return cast(F, call)


def vector_part(function: F) -> F:
    """A `part` whose sums may be reordered."""
    return part(function, fastmath=_VECTOR)


def hot_part(function: F) -> F:
    """A `part` of an inner loop, which is always inlined into its callers' machine code."""
    return part(function, forceinline=True)


def hot_vector_part(function: F) -> F:
    """A `hot_part` of a `vector_part`'s loop, which a call would keep from vectorising."""
    return part(function, fastmath=_VECTOR, forceinline=True)


def inlined(function: F) -> F:
    """A `kernel` that is written out in each of its callers.

    That lets it return a view to a part, or take a function, and spares a round of optimisation.
    """
    return kernel(function, inline="always")


class _Compiling(event.Listener):
    """Compiling makes millions of objects, so the garbage collector rests meanwhile."""

    def __init__(self, announce: Callable[[], None]) -> None:
        self.announcements = [announce]
        self.was_collecting: list[bool] = []

    def on_start(self, compiling: Any) -> None:
        self.was_collecting.append(gc.isenabled())
        gc.disable()
        module = compiling.data["dispatcher"].py_func.__module__ or ""
        if self.announcements and module.startswith("gibbsmith."):
            self.announcements.pop()()

    def on_end(self, compiling: Any) -> None:
        # Another thread may have begun to compile before this listener came.
        if self.was_collecting and self.was_collecting.pop():
            gc.enable()


@contextmanager
def before_compiling(action: Callable[[], None]) -> Iterator[None]:
    """Call `action` once, if a kernel that is in no cache is to be compiled."""
    listener = _Compiling(action)
    try:
        with event.install_listener("numba:compile", listener):
            yield
    finally:
        if any(listener.was_collecting):
            gc.enable()
