"""The filter and the density of noisy changes, as PyTensor operations with gradients.

Both are recursions over the steps. Written with ``scan`` they take far longer to compile and run.
"""

from collections.abc import Sequence
from functools import partial
from typing import Any

import numpy as np
import pytensor.tensor as pt

from gibbsmith.core.types import Floats
from gibbsmith.custom_steps.kernels.brownian import filtering, gradients, motion
from gibbsmith.custom_steps.kernels.brownian.layout import Steps
from gibbsmith.models.shared.compiled import Compiled


def _densities(steps: Steps, change: Floats, variance: Floats, drift: Floats) -> list[Floats]:
    logs = np.empty((variance.size, steps.span.size))
    motion.log_densities(steps._replace(change=change), variance, drift, logs)
    return [logs]


def _of_densities(steps: Steps, change: Floats, *rest: Floats) -> Sequence[Floats]:
    return gradients.of_noisy_densities(steps._replace(change=change), *rest)


def log_densities(steps: Steps, change: Any, variance: Any, drift: Any) -> Any:
    """`motion.log_densities` of other changes, as coordinates × steps."""
    if len(steps.noise):
        parts = partial(_densities, steps), [2], partial(_of_densities, steps), 1
        return Compiled(*parts)(change, variance, drift)
    squares = sum(
        (change[c] - drift[:, c, None] * steps.span) ** 2 for c in range(len(steps.change))
    )
    level = steps.constant - len(steps.change) / 2 * pt.log(variance)[:, None]
    return level - squares * (0.5 / variance)[:, None] * (1 / steps.span)


class _Filter:
    """Keeps its last run, since a gradient is asked for at the point of the density."""

    def __init__(self, steps: Steps) -> None:
        self.steps = steps
        self.last: Any = [], None, None

    def _run(self, *inputs: Floats) -> tuple[filtering.Filter, Floats]:
        before, seen, density = self.last
        if not (before and all(map(np.array_equal, before, inputs))):
            seen = filtering.make_filter(*inputs[0].shape[::-1])
            logs, weight, transition, rate = inputs
            density = filtering.run_filter(self.steps, logs, weight, transition, rate, seen)
            self.last = [value.copy() for value in inputs], seen, density
        return seen, density

    def forward(self, *inputs: Floats) -> list[Floats]:
        return [self._run(*inputs)[1].copy()]

    def backward(self, *inputs: Floats) -> Sequence[Floats]:
        return gradients.of_filter(self.steps, self._run(*inputs[:-1])[0], *inputs[1:])


def one_step(steps: Steps, logs: Any, weight: Any, transition: Any, rate: Any) -> Any:
    """`filtering.run_filter`."""
    kept = _Filter(steps)
    return Compiled(kept.forward, [1], kept.backward)(logs, weight, transition, rate)
