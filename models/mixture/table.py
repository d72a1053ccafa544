"""Reading the mixture's records, and new ones: one column of numbers, or a table of them."""

from collections.abc import Mapping
from typing import Any

import numpy as np
import pandas as pd

from gibbsmith.core import foreign, scrutiny
from gibbsmith.core.checks import (
    as_frame,
    as_numbers,
    as_series,
    column,
    counted,
    is_scalar,
    listing,
)
from gibbsmith.core.errors import InputError, warn

MOST_COLUMNS = 50

#: With fewer rows than this for each column a table is refused; with fewer than the second, and
#: more than three columns, it earns a warning.
FEWEST_ROWS, FEW_ROWS = 2, 5

#: A combination of standardised columns that varies less than this is constant.
DEPENDENT = 1e-9


def _as_table(y: Any, what: str) -> pd.DataFrame | None:
    """A table of several columns, or None for anything else."""
    fields = getattr(getattr(y, "dtype", None), "names", None)
    lists = isinstance(y, Mapping) and len(y) > 1 and not all(map(is_scalar, y.values()))
    if foreign.is_polars(y, "DataFrame") or fields or lists:
        y = as_frame(y, what)
    elif isinstance(y, list | tuple) and y and all(map(pd.api.types.is_list_like, y)):
        if len(lengths := {len(row) for row in y}) > 1:
            raise InputError(f"The rows of {what} differ in length: {listing(sorted(lengths))}.")
        y = pd.DataFrame(list(y))
    elif not isinstance(y, pd.DataFrame) and len(getattr(y, "shape", ())) == 2:
        if hasattr(y, "to_pandas"):
            y = as_frame(y, what)
        else:
            y = pd.DataFrame(y if np.ma.isMA(y) else np.asarray(y))
    return y if isinstance(y, pd.DataFrame) and y.shape[1] > 1 else None


def _holds_labels(values: pd.Series) -> bool:
    if values.dtype.kind in "biuf":
        return False
    texts = [v for v in values.dropna().iloc[:1000] if isinstance(v, str)]
    words = texts and pd.to_numeric(pd.Series(texts), errors="coerce").isna().all()
    words = words and len(texts) > values.iloc[:1000].count() / 2 and len(set(texts)) > 1
    return bool(words) or isinstance(values.dtype, pd.CategoricalDtype)


def _as_floats(frame: pd.DataFrame) -> pd.DataFrame:
    columns = [own for _, own in frame.items()]
    if words := [own for own in columns if _holds_labels(own)]:
        names = listing([own.name for own in words], len(words))
        subject, them = ("Columns {} hold", "them") if words[1:] else ("Column {} holds", "it")
        raise InputError(
            f"{subject.format(names)} labels, such as {listing(words[0].dropna().iloc[:1])}, and a "
            f"mixture takes only measurements. Leave {them} out, as with .drop(columns=[{names}])."
        )
    values = np.empty(frame.shape)
    for j, own in enumerate(columns):
        values[:, j] = as_numbers(own, f"Column {listing([own.name])}")
    labels = frame.index.to_flat_index(), frame.columns.to_flat_index()
    return pd.DataFrame(values, *labels, copy=False)


def _as_column(values: Any, what: str) -> pd.DataFrame:
    """Finite numbers, with their own index and name."""
    series = as_series(values, what)
    numbers = as_numbers(series, what)
    if (missing := np.isnan(numbers)).any():
        raise InputError(
            f"{what} is missing in {counted(int(missing.sum()), 'row')}: "
            f"{listing(series.index[missing])}. Remove them, as with .dropna()."
        )
    name = pd.Index([series.name], dtype=object, tupleize_cols=False)
    return pd.DataFrame(numbers[:, None], series.index.to_flat_index(), name)


def as_records(y: Any) -> pd.DataFrame:
    """The records as floats. Only a table of several columns may have missing cells."""
    table = _as_table(y, "y")
    return _as_column(y, "y") if table is None else _as_floats(table)


def tidied(y: Any) -> pd.Series | pd.DataFrame:
    """The user's values, without any that the index labels as their total or mean."""
    if (table := _as_table(y, "y")) is not None:
        _refuse_shape(table)
        table = _as_floats(scrutiny.without_summaries(table))
        refuse_flat(table)
        _refuse_dependent(table)
        _warn_of_doubts(table)
        return table
    series = as_series(y, "y")
    frame = scrutiny.without_summaries(series.to_frame("y"))
    values = as_numbers(frame["y"], "y")
    scrutiny.warn_of_sentinel(values, "y")
    scrutiny.warn_of_repeats(frame, values)
    return series if len(frame) == len(series) else frame["y"].rename(series.name)


def _refuse_shape(table: pd.DataFrame) -> None:
    n, d = table.shape
    if d > MOST_COLUMNS or n < FEWEST_ROWS * d:
        raise InputError(
            f"y has {counted(d, 'column')} and {counted(n, 'row')}. A mixture takes at most "
            f"{MOST_COLUMNS} columns, and needs at least {FEWEST_ROWS} rows for each. Keep the "
            "columns that matter, or a few principal components"
            + ("; or transpose y, if its records are its columns." if n < d else ".")
        )
    if (again := table.columns.astype(str).duplicated()).any():
        raise InputError(f"y has two columns named {listing(table.columns[again])}. Keep one.")


def refuse_flat(records: pd.DataFrame) -> None:
    """Refuse a column that has no spread, or one that floating point cannot square."""
    for j, label in enumerate(records.columns):
        values = records.iloc[:, j].dropna().to_numpy()
        what = f"Column {listing([label])}" if records.shape[1] > 1 else "y"
        advice = "Leave it out." if records.shape[1] > 1 else "There is no density to fit."
        if values.size < 2:
            raise InputError(
                f"{what} has {counted(values.size, 'value')}; a mixture needs at least 2."
            )
        if values.min() == values.max():
            raise InputError(f"{what} is constant: every value is {values[0]:g}. {advice}")
        with np.errstate(all="ignore"):
            sd = values.std(ddof=1)
        if not 1e-75 < sd < 1e75:
            raise InputError(f"{what} has a standard deviation of {sd:g}. Change its unit.")


def _refuse_dependent(table: pd.DataFrame) -> None:
    sample = table.iloc[:: len(table) // 20_000 + 1]
    complete, d = sample.dropna(), table.shape[1]
    pairs = 1 - sample.corr(min_periods=min(10, len(sample))).abs().to_numpy() < DEPENDENT
    found = np.argwhere(np.triu(pairs, 1))
    involved = found[0] if found.size else np.array([], int)
    if not found.size and len(complete) >= FEWEST_ROWS * d and (complete.std() > 0).all():
        lengths, axes = np.linalg.eigh(complete.corr())
        involved = np.flatnonzero((np.abs(axes[:, 0]) > 1e-3) & (lengths[0] < DEPENDENT))
    if involved.size and len(sample) < len(table):
        rows = table.iloc[:, involved].dropna()
        involved = involved[: involved.size * (np.linalg.eigvalsh(rows.corr())[0] < DEPENDENT)]
    if involved.size:
        kind = "a duplicate, in some unit, of" if involved.size == 2 else "a weighted sum of"
        *others, last = table.columns[involved]
        raise InputError(
            f"Column {listing([last])} is {kind} {listing(others)}, so the records have no density "
            "in so many variables. Leave one of these columns out."
        )


def _warn_of_doubts(table: pd.DataFrame) -> None:
    (n, d), values = table.shape, table.to_numpy()
    for label, own in zip(table.columns, values.T, strict=True):
        scrutiny.warn_of_sentinel(own, f"Column {listing([label])}")
        if n >= 20 and (np.diff(own) == 1).all():
            warn(
                f"Column {listing([label])} counts the rows, and the clusters will follow it. "
                "Leave it out, unless it is a measurement."
            )
    scrutiny.warn_of_repeats(table, values[:, np.isnan(values).sum(axis=0).argmin()])
    if (empty := np.isnan(values).all(axis=1)).any():
        warn(
            f"y has no value at all in {counted(int(empty.sum()), 'row')}: "
            f"{listing(table.index[empty])}. They are kept, but their clusters are mere guesses "
            'by size. To remove them, use .dropna(how="all").'
        )
    if d > 3 and n < FEW_ROWS * d:
        warn(
            f"{n} rows say little about clusters in {d} columns, and only clusters that lie far "
            "apart will be found. Consider fewer columns, or a few principal components."
        )


def new_records(x: Any, columns: pd.Index, what: str) -> pd.DataFrame:
    """New records in the fitted columns: by name, or by position if either side has no names."""
    if columns.size == 1:
        records = _as_column([x] if np.isscalar(x) else x, what)
    else:
        table = _as_table(x, what)
        if table is None and isinstance(x, Mapping):
            table = as_frame(x, what)
        elif table is None:
            # One row.
            row = as_series([x] if np.isscalar(x) else x, what)
            table = x if isinstance(x, pd.DataFrame) else row.to_frame().T.infer_objects()
        unnamed = [list(c) == list(range(c.size)) for c in (table.columns, columns)]
        if not any(unnamed):
            table = pd.concat([column(table, label, what) for label in columns], axis=1)
        elif table.shape[1] != columns.size:
            raise InputError(
                f"{what} has {counted(table.shape[1], 'column')}, but the model has "
                f"{columns.size}: {listing(columns)}. Give NaN for a value that is not known."
            )
        records = _as_floats(table.set_axis(columns, axis=1))
    if records.empty:
        raise InputError(f"{what} has no values.")
    return records
