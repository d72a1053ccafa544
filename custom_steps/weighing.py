"""Dirichlet variables that weigh categorical indicators, and so can be swept along with them."""

from collections.abc import Callable, Mapping, Sequence
from typing import Any

import numpy as np

from gibbsmith.core.types import Floats, Ints, Values
from gibbsmith.custom_steps.affine import Affine, NotAffine, Packing, Reader
from gibbsmith.custom_steps.kernels.shared import allocation
from gibbsmith.custom_steps.kernels.shared.draws import SMALLEST

#: A draw takes as many sweeps as weigh about this many choices, within `SWEEPS`.
WORK = 10_000
SWEEPS = 5, 40


class Weighing:
    """A table of log weights, categories × indicators, as an affine function of log θ.

    `table` gives it for values of the Dirichlet variables θ, which need not sum to one.
    """

    def __init__(
        self,
        table: Callable[[Values], Floats],
        values: Mapping[str, np.ndarray],
        names: Sequence[str],
        last: "Weighing | None",
    ) -> None:
        self.packing = packing = Packing(values, names, sort=False)
        pairs = zip(names, packing.bounds, packing.bounds[1:], strict=False)
        starts = [np.arange(start, stop, values[name].shape[-1]) for name, start, stop in pairs]
        self.bounds = np.concatenate([*starts, packing.bounds[-1:]])

        def evaluate(minus_logs: Floats) -> Floats:
            return table(packing.unpack(np.exp(-minus_logs))).T.ravel()

        # Where θ is even, the table cannot tell which indicator a term belongs to.
        uneven = np.exp(-np.random.default_rng(0).random(packing.bounds[-1]))
        size = len(table(packing.unpack(uneven)))
        self.map: Affine = Reader(evaluate, packing.bounds, 0.0, 1.0).read(
            last.map if last else None
        )
        powers = -self.map.slopes.T.round(9)
        if (powers < 0).any():
            raise NotAffine(np.flatnonzero((powers < 0).any(axis=1)))
        shape = -1, size, powers.shape[1]
        parts = self.map.offset.reshape(-1, size), powers.reshape(shape)
        self.choices, self.pattern = _merged(*parts, self.map.places.T.reshape(shape))

    def log_weights(self, values: Mapping[str, np.ndarray]) -> Floats:
        """The table, with a column for each `pattern`."""
        _, offset, powers, places = self.choices
        logs = np.log(np.maximum(self.packing.pack(values), SMALLEST))
        return (offset + (powers * logs[places]).sum(axis=-1)).T

    def sweep(
        self, values: Mapping[str, np.ndarray], prior: Values, rng: np.random.Generator
    ) -> Values:
        """New values of θ, after several sweeps whose indicators are not kept."""
        logs = np.log(np.maximum(self.packing.pack(values), SMALLEST))
        sweeps = min(max(WORK // self.choices.offset.size, SWEEPS[0]), SWEEPS[1])
        allocation.run_sweeps(
            self.choices, self.packing.pack(prior), self.bounds, logs, sweeps, rng
        )
        return self.packing.unpack(np.maximum(np.exp(logs), SMALLEST))


def _merged(offset: Floats, powers: Floats, places: Ints) -> tuple[allocation.Choices, Ints]:
    """The distinct patterns, with their counts, and each indicator's pattern."""
    rows = np.column_stack([part.reshape(len(part), -1) for part in (offset, powers, places)])
    keys = np.ascontiguousarray(rows).view(f"V{rows[0].nbytes}").ravel()
    _, first, pattern, counts = np.unique(keys, True, True, True)
    kept: list[Any] = [np.ascontiguousarray(part[first]) for part in (offset, powers, places)]
    return allocation.Choices(counts, *kept), pattern
