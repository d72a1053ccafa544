"""Sequences of labels as the user holds them, laid end to end, before their states are coded."""

from dataclasses import dataclass, replace
from typing import Any

import numpy as np
import pandas as pd

from gibbsmith.core.checks import counted, listing
from gibbsmith.core.labels import shown
from gibbsmith.core.types import Ints


def steps_within(lengths: Ints) -> Ints:
    """Each value's place in its own sequence."""
    return np.arange(lengths.sum()) - np.repeat(lengths.cumsum() - lengths, lengths)


def joined(columns: list[pd.Series]) -> pd.Series:
    """Columns end to end, with no label changing its type."""
    if len({column.dtype for column in columns}) > 1:
        columns = [column.astype(object) for column in columns]
    return pd.concat(columns, ignore_index=True) if len(columns) > 1 else columns[0]


@dataclass(frozen=True, eq=False, repr=False)
class Log:
    """The `values` of sequences with these `lengths` and `names`, each with a label in `times`.

    A sequence that was given alone has no name. `skipped` counts the missing periods before each
    value, and `calendar` names the steps, if they fall at the same times in all sequences.
    Weights are matched to the sequences by their `keys`, of which the first that fits is used, or
    else by position if they are `listed` in the user's own order. `reach` is the longest time
    between neighbours, and `regular` says that a longer one would have been a gap. `clock` has
    the times as dates or numbers, and `notices` the warnings that reading a table gave.
    """

    values: pd.Series
    lengths: Ints
    times: pd.Index
    names: pd.Index | None = None
    keys: tuple[pd.Index, ...] = ()
    listed: bool = True
    skipped: Ints | None = None
    calendar: tuple[str, ...] = ()
    reach: float = 0.0
    regular: bool = False
    clock: pd.Index | None = None
    notices: tuple[str, ...] = ()

    def __len__(self) -> int:
        return self.lengths.size

    def __repr__(self) -> str:
        gaps = 0 if self.skipped is None else int(np.count_nonzero(self.skipped))
        lines = [
            f"{counted(self.values.size, 'value')} in {counted(len(self), 'sequence')}"
            + (f", with {counted(gaps, 'skip')} read as gaps" if gaps else "")
        ]
        for k, (start, length) in enumerate(zip(self.starts[:5], self.lengths, strict=False)):
            values = ", ".join(map(shown, self.values.iloc[start : start + min(length, 8)]))
            name = "" if self.names is None else f"{shown(self.names[k])}: "
            lines.append(f"  {name}{values}{', ...' if length > 8 else ''}")
        return "\n".join(lines)

    @property
    def starts(self) -> Ints:
        return self.lengths.cumsum() - self.lengths

    def places(self) -> Ints:
        """Where each value stands once the skipped periods are filled in."""
        rows: Any = np.arange(self.values.size)
        return rows if self.skipped is None else rows + self.skipped.cumsum()

    def only(self, kept: np.ndarray) -> "Log":
        """Some of the sequences."""
        if kept.all():
            return self
        rows = np.repeat(kept, self.lengths)
        return replace(
            self,
            values=self.values[rows],
            lengths=self.lengths[kept],
            times=self.times[rows],
            names=None if self.names is None else self.names[kept],
            keys=tuple(key[kept] for key in self.keys),
            skipped=None if self.skipped is None else self.skipped[rows],
            clock=None if self.clock is None else self.clock[rows],
        )

    def labels(self, places: Ints) -> pd.Index:
        """The user's labels for the values at these places."""
        rows = places if self.skipped is None else self.places().searchsorted(places)
        times = self.times[rows].to_flat_index()
        if self.names is None:
            return times
        codes: Any = [self.starts.searchsorted(rows, "right") - 1]
        levels = [self.names.to_flat_index()]
        code, level = pd.factorize(times)
        return pd.MultiIndex([*levels, level], [*codes, code], names=["sequence", "time"])

    def where(self, place: int) -> str:
        """One value's place, in words."""
        (label,) = self.labels(np.array([place]))
        if self.names is None:
            return f"at {shown(label)}"
        return f"in sequence {listing(label[:1])}, at {shown(label[1])}"
