"""The MTD's transition matrices: one for all lags, or one for each."""

from typing import Any

import pandas as pd


class OneMatrix:
    """The paper's Q[from_state, to_state]."""

    per_lag, kind, symbol = False, "mtd", "Q"
    dims: tuple[str, ...] = ("from_state", "to_state")

    def __init__(self, order: int, states: pd.Index) -> None:
        sizes = {"lag": order, "from_state": len(states), "to_state": len(states)}
        self.states, self.shape = states, tuple(sizes[dim] for dim in self.dims)
        self.count = self.shape[0] if self.per_lag else 1

    def at(self, Q: Any, lag: Any, *cell: Any) -> Any:
        """The rows or entries of Q that the lags use."""
        return Q[cell]

    def rows(self) -> list[Any]:
        """A label for each row."""
        return list(self.states)


class MatrixPerLag(OneMatrix):
    """Q[lag, from_state, to_state]."""

    per_lag, kind, symbol = True, "per_lag", "Q[g]"
    dims = ("lag", "from_state", "to_state")

    def at(self, Q: Any, lag: Any, *cell: Any) -> Any:
        return Q[lag, *cell]

    def rows(self) -> list[Any]:
        return [f"{state}, lag {g + 1}" for g in range(self.count) for state in self.states]
