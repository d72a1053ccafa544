"""``gibbsmith fit mtd``."""

from dataclasses import dataclass
from typing import Annotated, Any

from gibbsmith.models.shared.command import (
    WHOLE,
    Column,
    Command,
    Method,
    Whole,
    Words,
    given,
    number_or_word,
    pick,
    split,
)


@dataclass(frozen=True, kw_only=True)
class MTDCommand(Command):
    """Fit a high-order Markov chain to a sequence of states (gs.MTD).

    Parameters
    ----------
    order
        The number of lags.
    sequence
        The column of states, if the file has several. A missing value is a gap. The earliest
        row comes first, unless the file has dates.
    states
        All possible states, in the order to show them.
    given
        Values to condition on at the start, so that fits of different orders can be compared.
    per_lag
        One transition matrix for each lag.
    priors
        A preset (paper or sparse), or NAME=VALUE pairs.
    method
        The sampler, gibbs by default.
    """

    name = "mtd"
    ordered = True

    order: Annotated[int, WHOLE]
    sequence: Column = None
    states: Words = None
    given: Whole = None
    per_lag: bool = False
    priors: Words = None
    method: Method = "gibbs"

    def columns(self, names: Any) -> tuple[list[Any], list[Any]]:
        return [], [pick(names, self.sequence, "--sequence").name]

    def build(self, model: Any, table: Any) -> Any:
        from gibbsmith.core.chronology import by_date

        # A gap turns whole numbers into floats, and state 1 would become 1.0.
        values = by_date(table, pick(table, self.sequence, "--sequence"))
        values = values.convert_dtypes(convert_string=False)
        labels: list[Any] | None = self.states and split(self.states)
        if labels and values.dtype.kind in "iuf":
            labels = [number_or_word(label) for label in labels]
        return model(values, states=labels, **given(self, "order", "given", "per_lag", "priors"))
