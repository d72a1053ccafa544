"""Reading counts: the frequency weights of sequences, and tables of transitions."""

from collections.abc import Mapping
from dataclasses import replace
from typing import Any

import numpy as np
import pandas as pd

from gibbsmith.core import checks, footers
from gibbsmith.core.checks import counted, label_index, listing
from gibbsmith.core.errors import InputError, warn
from gibbsmith.core.labels import Known, meaning, shown
from gibbsmith.core.types import Ints
from gibbsmith.models.markov.sequences import Log, labelled

#: Beyond so many values in all, a log evidence would lose its first decimal to rounding.
MOST_VALUES = 10**12

_ENDS_OF_A_MOVE = ("from to", "source target", "before after", "origin destination")


def _whole(values: pd.Series, what: str, fractional: str) -> Ints:
    """Counts as integers. `fractional` is the advice for one that is not a whole number."""
    numbers = checks.as_numbers(values, what)
    faults = [
        (np.isnan(numbers), "Write 0 for what never occurred."),
        (numbers < 0, "A count cannot be negative."),
        (np.abs(numbers - numbers.round()) > 1e-9 * numbers.clip(1, 1e6), fractional),
        (numbers > MOST_VALUES, f"The limit is {MOST_VALUES:,}."),
    ]
    for wrong, advice in faults:
        for k in np.flatnonzero(wrong)[:1]:
            raise InputError(f"{what} is {numbers[k]:g} at {shown(values.index[k])}. {advice}")
    if not numbers.any():
        raise InputError(f"{what} is 0 throughout, so there is nothing to fit.")
    return numbers.round().astype(np.int64)


def _by_label(weights: pd.Series, log: Log) -> pd.Series:
    """Labelled weights in the order of the sequences, whose ids or row labels they may bear."""
    own = weights.index
    keys = [key for key in log.keys if key.names == own.names != [None]] or log.keys
    if own.equals(keys[0]):
        return weights
    fits = []
    for key in keys:
        if own.is_unique and key.is_unique:
            found = own.to_flat_index().get_indexer(key.to_flat_index())
            # Row numbers are no names, though some of them may be spelt like the names.
            if (found >= 0).all() and (len(own) == len(key) or key.names == own.names != [None]):
                fits.append(found)
    if fits and (fits[0] != fits[-1]).any():
        raise InputError(
            "The labels of weights could be the table's rows or its ids. Pass the table's own "
            "column, or a dict by id."
        )
    if fits:
        return weights.iloc[fits[0]]
    name = log.keys[-1].name or "id"
    raise InputError(
        f"weights has {counted(len(own), 'label')}, such as {listing(own[:3])}, but the "
        f"{len(log):,} sequences are {listing(log.keys[-1][:3])} and so on. Give one for each "
        f"sequence, under its name, as table.groupby({name!r})[column].first() does."
    )


def read_weights(weights: Any, log: Log) -> Ints:
    """How many times each sequence occurred."""
    by_name = isinstance(weights, pd.Series | Mapping)
    if isinstance(weights, Mapping):
        weights = pd.Series(list(weights.values()), label_index(weights))
        if not log.keys:
            raise InputError("weights is a dict, but the sequences have no names. Pass a list.")
        log = replace(log, keys=log.keys[-1:])
    if isinstance(weights, str):
        raise InputError(f"weights must be numbers, not a name. Pass table[{weights!r}].")
    series = checks.as_series([weights] if checks.is_scalar(weights) else weights, "weights")
    if by_name and log.keys:
        series = _by_label(series, log)
    elif len(series) != len(log):
        raise InputError(
            f"weights has {counted(len(series), 'number')} for {counted(len(log), 'sequence')}. "
            "Give one for each sequence: how many times it occurred."
        )
    elif not log.listed:
        raise InputError(
            "The table is not sorted by its sequences, so a plain list of weights could be in "
            "either order. Pass a Series or a dict, by the sequences' names."
        )
    counts = _whole(
        series,
        "weights",
        "A weight is how many times its sequence occurred, so it is a whole number. Survey weights "
        "are not: taken as counts they would misstate how much data there is, and so every "
        "interval and the evidence. Leave them out, or fit each stratum by itself.",
    )
    if counts @ log.lengths.astype(float) > MOST_VALUES:
        raise InputError(f"The weights make more than {MOST_VALUES:,} values, which is the limit.")
    return counts


def _unnamed(axis: pd.Index) -> bool:
    """Whether an axis has pandas' default labels 0, 1, …."""
    return isinstance(axis, pd.RangeIndex) and (axis.start, axis.step, axis.name) == (0, 1, None)


def _as_table(counts: Any) -> pd.DataFrame:
    """Any form of a table of counts, with a row for each from-state and a column for each next."""
    if isinstance(counts, Mapping) and counts and all(isinstance(k, tuple) for k in counts):
        counts = pd.Series(counts)
    if isinstance(counts, pd.Series) and counts.index.nlevels == 2 and counts.index.is_unique:
        return counts.unstack(fill_value=0).rename_axis("from")
    table = labelled(counts)
    if isinstance(counts, Mapping) and isinstance(table, pd.DataFrame):
        return table.fillna(0).rename_axis("from")
    if hasattr(table, "to_pandas"):
        table = checks.as_frame(table, "counts")
    if not isinstance(table, pd.DataFrame):
        rows = table.tolist() if isinstance(table, np.ndarray) else table
        if not isinstance(rows, list | tuple) or any(np.shape(r) != (len(rows),) for r in rows):
            raise InputError("counts must be a square table, from the rows to the columns.")
        return pd.DataFrame(rows)
    if table.shape[1] == 3 and (
        all(isinstance(cell, str) and not cell.isdecimal() for cell in table.iloc[:, 1])
        or " ".join(map(str, table.columns[:2])).casefold() in _ENDS_OF_A_MOVE
    ):
        # A row for each move.
        moves = pd.MultiIndex.from_frame(table.iloc[:, :2])
        if moves.has_duplicates:
            raise InputError(f"counts lists {listing(moves[moves.duplicated()])} more than once.")
        return _as_table(table.iloc[:, 2].set_axis(moves))
    if table.shape[1] > 1 and _unnamed(table.index) and not _unnamed(table.columns):
        # A file's first column names the rows.
        first, kinds = table.iloc[:, 0], {meaning(name)[0] for name in table.columns[:2]}
        if first.dtype.kind == "O" or table.shape[1] != len(table) or len(kinds) > 1:
            rest = Known(table.columns[1:], "counts")
            if any(rest.find(label) is not None for label in first):
                return table.iloc[:, 1:].set_axis(label_index(first))
        if table.shape[1] != len(table):
            raise InputError("counts is not square, so its rows need the names of their states.")
        return table.set_axis(table.columns) if set(table.columns) != set(table.index) else table
    return table


def _without_margins(table: pd.DataFrame) -> pd.DataFrame:
    """The table without a last row or column of totals."""
    for _ in range(2):
        if len(table) > 1 and footers.has_footer(table.index[-1:]):
            numbers = table.apply(pd.to_numeric, errors="coerce").to_numpy(float)
            if np.allclose(numbers[:-1].sum(axis=0), numbers[-1]):
                warn(f"Left out {table.index[-1]!r} of counts, which adds up the others.")
                table = table.iloc[:-1]
        table = table.T
    return table


def read_table_of_counts(counts: Any, states: pd.Index | None) -> tuple[Log, Ints, pd.Index]:
    """Return each cell as a sequence of two states, the cells' counts, and the states."""
    table = _without_margins(_as_table(counts))
    if table.empty:
        raise InputError("counts is empty.")
    rows, columns = (label_index(axis) for axis in table.axes)
    default = [axis.equals(pd.RangeIndex(len(axis))) for axis in (rows, columns)]
    if states is not None and all(default) and table.shape == (len(states),) * 2:
        rows = columns = rows if set(states) == set(rows) else states
    known = Known(columns, "counts")
    places = [known.find(label) for label in rows]
    if all(place is None for place in places):
        raise InputError(
            f"The rows of counts are {listing(rows)}, but its columns are {listing(columns)}. It "
            "must be a square table with the same states on both, as pd.crosstab(before, after) is."
        )
    rows = label_index(r if k is None else columns[k] for r, k in zip(rows, places, strict=True))
    for axis in (rows, columns):
        if axis.has_duplicates:
            raise InputError(f"counts lists {listing(axis[axis.duplicated()])} more than once.")
    pairs = label_index((row, column) for row in rows for column in columns)
    weights = _whole(
        pd.Series(table.to_numpy().ravel(), pairs),
        "counts",
        "Counts are whole numbers. Shares do not say how much data there is, on which every "
        "interval depends: multiply each row by its total.",
    )
    values = pd.Series([label for pair in pairs for label in pair], dtype=object)
    log = Log(values, np.full(len(pairs), 2), pd.Index(np.tile([0, 1], len(pairs))), pairs)
    if states is None:
        states = label_index(dict.fromkeys([*rows, *columns] if None in places else columns))
    return log, weights, states
