"""The base of the sweep steps, which update a whole model in compiled code."""

from abc import abstractmethod
from collections.abc import Iterator, Mapping
from itertools import repeat
from typing import Any

import numpy as np
import pymc as pm
from pymc.step_methods.compound import BlockedStep, StepMethodState

from gibbsmith.core.compat import ChainHook
from gibbsmith.core.types import Values

Draw = tuple[dict[str, np.ndarray], list[dict[str, Any]]]

# A batch is long enough to spread the cost of a call, and short enough to notice Ctrl-C.
LONGEST_BATCH = 250
WORK_IN_A_BATCH = 1_000_000


def remove_transforms(model: pm.Model) -> pm.Model:
    """Make a newly declared model hold natural values in its points. Changes it in place."""
    for rv in model.free_RVs:
        del model.values_to_rvs[model.rvs_to_values[rv]]
        model.create_value_var(rv, default_transform=None, transform=None)
    return model


class SweepStep(ChainHook, BlockedStep):
    """Updates every free variable of a model, `thin` whole sweeps for each draw.

    Entering Numba with a generator costs more than a sweep of a small model. No other step can
    change the point between two draws, so this one computes a batch of draws in one call and
    hands them to ``pm.sample`` one by one. The batch length depends on `work` and `thin` alone,
    so a seed gives the same draws on any machine load and any number of cores.

    PyMC needs the keyword in ``Subclass(model=model, ...)``. Scalars declared in the class's
    ``stats_dtypes_shapes`` are taken from `advance` too, and become sample statistics.

    Parameters
    ----------
    model : pymc.Model
        The model, after `remove_transforms`.
    thin : int
        Sweeps for each draw.
    work : int
        About how many elements one sweep visits; at least the number of values in a draw.
    """

    name = "sweep"
    _state_class = StepMethodState

    def __init__(self, *, model: pm.Model, thin: int, work: int) -> None:
        if any(model.rvs_to_transforms[rv] is not None for rv in model.free_RVs):
            raise ValueError("A sweep step needs a model without transforms.")
        self.vars = list(model.value_vars)
        self.thin = thin
        self.batch = int(np.clip(WORK_IN_A_BATCH // (work * thin), 1, LONGEST_BATCH))
        #: Whether the draws are still tuning draws, in which a sampler may adapt.
        self.tune = False
        self.rng = np.random.default_rng()
        self._ahead: Iterator[Draw] = iter(())

    @abstractmethod
    def advance(
        self, values: Mapping[str, np.ndarray], count: int, rng: np.random.Generator
    ) -> Values:
        """The next `count` draws after `values`, which stay unchanged, as fresh arrays by name.

        Each array has the draw as its first axis. A subclass that adapts resets itself in
        `begin_chain`.
        """

    def begin_chain(self, rng: np.random.Generator) -> None:
        super().begin_chain(rng)
        self._ahead = iter(())

    def stop_tuning(self) -> None:
        self.tune = False
        self._ahead = iter(())

    def step(self, point: dict[str, np.ndarray]) -> Draw:
        draw = next(self._ahead, None)
        if draw is None:
            self._ahead = self._compute(point)
            draw = next(self._ahead)
        return draw

    def _compute(self, point: dict[str, np.ndarray]) -> Iterator[Draw]:
        """A batch of draws, each as the point and statistics that `step` returns."""
        batch = self.advance(point, self.batch, self.rng)
        arrays = [np.asarray(batch[key], dtype=value.dtype) for key, value in point.items()]
        points = map(dict, map(zip, repeat(list(point)), zip(*arrays, strict=True)))
        names = list(self.stats_dtypes_shapes)
        if not names:
            return zip(points, repeat([{}]))
        rows = zip(*(batch[name] for name in names), strict=True)
        return zip(points, ([dict(zip(names, row, strict=True))] for row in rows), strict=True)
