"""How long a fit took, with its compilation told apart from its work."""

import math
import time
from collections.abc import Mapping
from typing import Any, Self

from numba.core import event

#: Fits take turns, so a second stopwatch runs only for a fit within a fit.
_RUNNING: list["Stopwatch"] = []


class Stopwatch(event.Listener):
    """A context that notes when any thread of this process compiles, by `time.perf_counter`.

    Numba compiles a function, or loads it from a cache, at its first call. It holds one lock for
    both, whose events are heard here. `count_compilation` declares any other compilation.
    """

    def __init__(self) -> None:
        self.began = time.perf_counter()
        #: Each moment at which compilation starts (1) or ends (-1). Such spans may overlap.
        self.changes: list[tuple[float, int]] = []

    def __enter__(self) -> Self:
        _RUNNING.append(self)
        event.register("numba:compiler_lock", self)
        return self

    def __exit__(self, *_: object) -> None:
        event.unregister("numba:compiler_lock", self)
        _RUNNING.remove(self)

    def on_start(self, event: Any) -> None:
        self.changes.append((time.perf_counter(), 1))

    def on_end(self, event: Any) -> None:
        self.changes.append((time.perf_counter(), -1))

    def compiled(self, start: float, end: float) -> float:
        """The seconds between two moments in which anything was being compiled."""
        total, depth, last = 0.0, 0, start
        for moment, change in [*sorted(self.changes), (end, 0)]:
            now = min(max(moment, start), end)
            total += now - last if depth else 0.0
            depth, last = max(depth + change, 0), now
        return total

    def times(self) -> dict[str, float]:
        """The attributes ``fit_time`` and ``compile_time`` of a fit that ends now."""
        now = time.perf_counter()
        return {"fit_time": now - self.began, "compile_time": self.compiled(self.began, now)}


def count_compilation(start: float, end: float) -> None:
    """Declare the time between two moments to be compilation."""
    if start < end:
        for watch in _RUNNING:
            watch.changes += [(start, 1), (end, -1)]


def worked(start: float, end: float) -> float:
    """The seconds between two moments of a fit, less the compilation among them."""
    return end - start - _RUNNING[-1].compiled(start, end)


def costs(attrs: Mapping[Any, Any]) -> dict[str, float]:
    """The columns of times for a fit with these attributes, in every table of speeds.

    Without a known ``compile_time``, ``seconds`` is the sampler's own figure, which may hold
    compilation and lacks the set-up.
    """
    whole, compiling = float(attrs["fit_time"]), float(attrs.get("compile_time", math.nan))
    own = float(attrs.get("sampling_time", whole))
    return {
        "seconds": own if math.isnan(compiling) else whole - compiling,
        "compile_seconds": compiling,
        "total_seconds": whole,
    }
