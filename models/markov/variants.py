"""The MTD's transition matrices: one for all lags, or one for each."""

from typing import Any

import numpy as np
import pandas as pd
import pytensor.tensor as pt

from gibbsmith.core.types import Ints
from gibbsmith.models.markov.rules import Rules


class OneMatrix:
    """The paper's Q[from_state, to_state]."""

    per_lag, symbol = False, "Q"
    dims: tuple[str, ...] = ("from_state", "to_state")

    def __init__(self, lags: Ints, states: pd.Index) -> None:
        self.lags = lags
        sizes = {"lag": lags.size, "from_state": len(states), "to_state": len(states)}
        self.states, self.shape = states, tuple(sizes[dim] for dim in self.dims)
        self.count = self.shape[0] if self.per_lag else 1

    def support(self, rules: Rules) -> np.ndarray:
        """Matrices × the entries that are not zero. A forbidden move may take two steps."""
        return np.array([rules.allowed, *[rules.allowed | rules.forbidden] * (self.count - 1)])

    def at(self, Q: Any, lag: Any, *cell: Any) -> Any:
        """The rows or entries of Q that the lags use."""
        # PyTensor would look at each element of a plain array in Python.
        return Q[tuple(map(pt.as_tensor, (lag, *cell) if self.per_lag else cell))]

    def rows(self) -> list[Any]:
        """A label for each row."""
        return list(self.states)


class MatrixPerLag(OneMatrix):
    """Q[lag, from_state, to_state]."""

    per_lag, symbol = True, "Q[g]"
    dims = ("lag", "from_state", "to_state")

    def rows(self) -> list[Any]:
        return [f"{state}, lag {lag}" for lag in self.lags for state in self.states]
