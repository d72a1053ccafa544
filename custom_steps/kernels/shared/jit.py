"""Compilation of kernels, cached on disk."""

import gc
from collections.abc import Callable, Iterator
from contextlib import contextmanager, suppress
from functools import cached_property
from typing import Any, TypeVar

import numba
import numpy as np
from numba.core import event
from numba.core.registry import CPUDispatcher

from gibbsmith.custom_steps.kernels.shared.cache import KernelCache

#: The quick compiler leans on Numba's internals. Where those may differ, Numba's own does the work.
NEWEST_TESTED = 0, 68

pipeline: Any = None
if numba.version_info.short <= NEWEST_TESTED:
    with suppress(Exception):
        from gibbsmith.custom_steps.kernels.shared.compiler import pipeline

F = TypeVar("F", bound=Callable[..., Any])

#: Numba compiles a function anew for each literal and each width of integer that it is passed.
wide: Any = np.int64

# An option left out would be taken from whichever caller happened to be compiled first.
_OPTIONS: dict[str, Any] = {
    "nopython": True,
    "error_model": "numpy",
    "nogil": True,
    "no_cfunc_wrapper": True,
    "_nrt": True,
    "fastmath": False,
    "forceinline": False,
}


@contextmanager
def _without_collection() -> Iterator[None]:
    """Compiling makes millions of objects, which the garbage collector would visit many times."""
    enabled = gc.isenabled()
    gc.disable()
    try:
        yield
    finally:
        if enabled:
            gc.enable()


class _Function(CPUDispatcher):
    """A compiled function, which other kernels see as its `_callee`."""

    @cached_property
    def _callee(self) -> Any:
        return pipeline.Callee(self.py_func, self.targetoptions)

    @property
    def _numba_type_(self) -> Any:
        within = pipeline and pipeline.within_kernel()
        return numba.types.Dispatcher(self._callee if within else self)


class _Kernel(_Function):
    def __init__(self, *args: Any, **options: Any) -> None:
        super().__init__(*args, **options)
        self._compile_plainly, self._compiler.compile = self._compiler.compile, self._compile_anew
        # Numba tries the install, then the user's cache folder, and raises if it can write neither.
        with suppress(RuntimeError, OSError):
            self._cache = KernelCache(self.py_func)

    def _compile_anew(self, args: Any, return_type: Any) -> Any:
        with _without_collection():
            if pipeline and return_type is None:
                # A fault in the kernel itself is raised again below, in Numba's usual words.
                with suppress(Exception):
                    return self._callee.link(tuple(args))
            return self._compile_plainly(args, return_type)


class _Part(_Function):
    def __call__(self, *args: Any) -> Any:
        # Calling what has no entry would crash the interpreter.
        return self.py_func(*args)


def _compile(function: F, kind: Any = _Kernel, **options: Any) -> F:
    return function if numba.config.DISABLE_JIT else kind(function, {}, _OPTIONS | options)


def kernel(function: F) -> F:
    """Compile a function with Numba, under strict floating-point rules."""
    return _compile(function)


def vector_kernel(function: F) -> F:
    """Compile a function whose sums may be reordered, so that its loops vectorise."""
    return _compile(function, fastmath={"reassoc", "contract", "nsz", "arcp"})


def part(function: F, **options: Any) -> F:
    """Compile a helper of kernels, which makes no array and so counts no references to any.

    It has no entry from Python, which runs it as it is written.
    """
    options |= {"_nrt": False, "no_cpython_wrapper": True, "fastmath": {"contract"}}
    return _compile(function, _Part, **options)


def hot_part(function: F) -> F:
    """Compile a `part` of an inner loop, which must not cost a call."""
    return part(function, forceinline=True)


def inlined(function: F) -> F:
    """Compile a function into its callers, which keeps them cacheable if they pass it a kernel."""
    return _compile(function, inline="always")


class _FirstCompilation(event.Listener):
    def __init__(self, action: Callable[[], None]) -> None:
        self.actions = [action]

    def on_start(self, compiling: Any) -> None:
        if self.actions and isinstance(compiling.data["dispatcher"], _Kernel):
            self.actions.pop()()

    def on_end(self, compiling: Any) -> None:
        pass


def before_compiling(action: Callable[[], None]) -> Any:
    """A context that calls `action` once, if a kernel that is in no cache is to be compiled."""
    return event.install_listener("numba:compile", _FirstCompilation(action))
