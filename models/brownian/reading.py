"""From a user's table to a tidy one, for the fitted rows and for new ones.

A tidy table keeps the rows' labels. Its columns are ``value_0``, … and, where they were given,
``path``, ``time`` as numbers, and ``se_0``, ….
"""

import numbers
from collections.abc import Hashable
from typing import Any, NamedTuple

import numpy as np
import pandas as pd

from gibbsmith.core import checks, chronology, scrutiny
from gibbsmith.core.checks import as_numbers, column, counted, listing
from gibbsmith.core.errors import InputError, warn
from gibbsmith.core.labels import shown
from gibbsmith.core.missing import MISSING
from gibbsmith.core.types import Floats
from gibbsmith.models.shared import records

MOST_COORDINATES = 3
DAY = pd.Timedelta(days=1)


class Columns(NamedTuple):
    """The user's columns. Dates count the days from `origin`."""

    value: list[Hashable]
    time: Hashable | None
    path: list[Hashable]
    se: list[Hashable] | float | None
    origin: pd.Timestamp | None = None


def find_columns(data: pd.DataFrame, value: Any, time: Any, path: Any, se: Any) -> Columns:
    """The columns that the constructor's arguments mean."""
    values = checks.find_columns(data, value, "value")
    if not 1 <= len(values) <= MOST_COORDINATES:
        raise InputError(
            f"value must name one to three columns, the coordinates of one motion, not "
            f"{len(values)}. To fit several series, stack them with .melt() and pass path=."
        )
    if isinstance(se, numbers.Real):
        if (se := checks.finite(se, "se")) < 0:
            raise InputError(f"se is a standard deviation, and cannot be {se:g}.")
    elif se is not None:
        se = checks.find_columns(data, se, "se")
        if len(se) not in (1, len(values)):
            raise InputError(f"se must name one column, or one for each of {listing(values)}.")
        se = se * (len(values) // len(se))
    time = None if time is None else checks.find_column(data, time, "time")
    paths = [] if path is None else checks.find_columns(data, path, "path")
    named = [*values, *paths, *([] if time is None else [time])]
    named += list(dict.fromkeys(se)) if isinstance(se, list) else []
    if twice := [name for k, name in enumerate(named) if name in named[:k]]:
        raise InputError(f"The column {twice[0]!r} is named twice in value, time, path and se.")
    return Columns(values, time, paths, se)


def _dates(values: pd.Series, paths: Any, packed: bool) -> pd.Index | None:
    """Dates or durations, or None for a column of numbers. If `packed`, 20240131 is a day."""
    index = pd.Index(values.to_numpy() if values.dtype == "category" else values, name="time")
    if isinstance(index, pd.DatetimeIndex | pd.TimedeltaIndex):
        return index
    if index.inferred_type == "timedelta":
        return pd.to_timedelta(index)
    if index.dtype.kind in "iuf" or isinstance(index[0], str):
        numbers = pd.to_numeric(index, errors="coerce").to_numpy(float, na_value=np.nan)
        if not np.isnan(numbers).any():
            if not (packed and np.abs(numbers).max() < 1e8 and (numbers % 1 == 0).all()):
                return None
            index = pd.Index(numbers.astype(int), name="time")
    # One date alone would not be read as a series.
    twice = index if len(index) > 1 else index.repeat(2)
    readings = [t[: len(index)] for t in chronology.as_times(twice) if t.dtype.kind == "M"]
    rising = [times for times in readings if (_gaps(times, paths) > 0 * DAY).all()]
    if len(rising) > 1:
        raise InputError(
            f"In {values.name!r}, {values.iloc[0]!r} may have its day or its month first. "
            "Convert the column with pd.to_datetime(..., dayfirst=...)."
        )
    return [*rising, *readings, None][0]


def _gaps(times: pd.Index, paths: Any) -> pd.Series:
    return pd.Series(times).groupby(paths).diff().dropna()


def _times(values: pd.Series, paths: Any, columns: Columns, new: bool) -> tuple[Floats, Columns]:
    dates = _dates(values, paths, not new or columns.origin is not None)
    dated = dates is not None and dates.dtype.kind == "M"
    if new and dated != (columns.origin is not None):
        kinds = ("numbers", "dates") if dated else ("dates", "numbers")
        raise InputError("The fitted times are {}, but those of new_data are {}.".format(*kinds))
    if dates is None:
        return as_numbers(values, f"The times in {values.name!r}, unless they are dates,"), columns
    if not dated:
        return np.asarray(dates / DAY, float), columns
    origin: Any = columns.origin
    if not new:
        # Whole days are read without their zone, so that they stay whole when the clocks change.
        origin = (
            dates.min().tz_localize(None) if (dates == dates.normalize()).all() else dates.min()
        )
    if origin.tz is None:
        dates = dates.tz_localize(None)
    elif dates.tz is None:
        if str(origin.tz) != "UTC":
            raise InputError(f"The fitted times are in {origin.tz}, but the new ones have no zone.")
        dates = dates.tz_localize("UTC")
    return np.asarray((dates - origin) / DAY, float), columns._replace(origin=origin)


def _require_order(table: pd.DataFrame, paths: Any, written: pd.Series) -> None:
    gaps = table["time"].groupby(paths).diff().to_numpy()
    for k in np.flatnonzero(gaps <= 0)[:1]:
        within = f" of path {shown(table['path'].iloc[k])}" if "path" in table else ""
        where = f"at {shown(written.iloc[k])}, in row {listing([table.index[k]])}{within}"
        others = "" if within else " If the table holds several paths, name their column in path=."
        if gaps[k] == 0:
            raise InputError(
                f"The time {written.name!r} is repeated {where}. A path has one value at a time: "
                f"keep one of the rows, or average them.{others}"
            )
        raise InputError(
            f"The time {written.name!r} goes backwards {where}. Sort the rows, earliest first, "
            f"with .sort_values({written.name!r}).{others}"
        )


def _earliest_first(
    data: pd.DataFrame, value: list[Hashable], path: list[Hashable]
) -> pd.DataFrame:
    """Prices often come newest first, which only their unused dates can show."""
    rows = pd.Series(np.arange(len(data)), data.index, name=value[0])
    if not chronology.as_times(data.index):
        dated = chronology.by_date(data.drop(columns=[*value, *path]), rows)
        if any(times.dtype.kind == "M" for times in chronology.as_times(dated.index)):
            rows = dated
    if not path:
        return data.iloc[chronology.in_time_order(rows, repr(rows.name), gaps=False).to_numpy()]
    paths = scrutiny.row_codes(data[name] for name in path)
    readings = [times for times in chronology.as_times(rows.index) if times.dtype.kind == "M"]
    if not readings or any((_gaps(times, paths) >= 0 * DAY).all() for times in readings):
        return data
    warn(f"The dates of {rows.name!r} go backwards within a path, so it was sorted by them.")
    return data.iloc[np.lexsort((readings[0].asi8, paths))]


def read(data: pd.DataFrame, columns: Columns, *, new: bool) -> tuple[pd.DataFrame, Columns]:
    """The tidy table, and the columns with their origin of time."""
    data, what = scrutiny.without_summaries(data), "new_data" if new else "data"
    if columns.time is None:
        value, path = (
            checks.find_columns(data, names, what) for names in (columns.value, columns.path)
        )
        data = _earliest_first(data, value, path)
    table = pd.DataFrame(index=records.row_labels(data.index))
    for c, name in enumerate(columns.value):
        table[f"value_{c}"] = as_numbers(column(data, name, what), f"Column {name!r}")
        scrutiny.warn_of_sentinel(table[f"value_{c}"].to_numpy(), f"Column {name!r}")
    known = table.notna().all(axis=1).to_numpy()
    if (partial := ~known & table.notna().any(axis=1).to_numpy()).any():
        warn(
            f"Left out {counted(int(partial.sum()), 'row')} in which only some of "
            f"{listing(columns.value)} are missing: row {listing(table.index[partial], 5)}."
        )
        table.loc[partial] = np.nan
    keys = [scrutiny.tidy_labels(column(data, n, what), f"Column {n!r}") for n in columns.path]
    if columns.time is not None:
        written = column(data, columns.time, what)
        keys.append(written.mask(written.isin(MISSING)) if written.dtype.kind == "O" else written)
    placed = np.ones(len(table), bool)
    for key in keys:
        if (lost := key.isna().to_numpy() & known).any():
            raise InputError(
                f"Row {listing(table.index[lost], 5)} has a value but no {key.name!r}, so it has "
                "no place on a path. Fill that in, or remove the row."
            )
        placed &= key.notna().to_numpy()
    if not known.any():
        raise InputError(f"{what} has no value of {listing(columns.value)}.")
    for c, name in enumerate(columns.se if isinstance(columns.se, list) else []):
        se = table[f"se_{c}"] = as_numbers(column(data, name, what), f"Column {name!r}")
        if (bad := known & ~(se >= 0)).any():
            raise InputError(
                f"The errors in {name!r} must be zero or more, but row "
                f"{listing(table.index[bad], 3)} has {listing(se[bad], 3)}."
            )
    table, keys = table[placed].copy(), [key[placed] for key in keys]
    paths: Any = np.zeros(len(table), int)
    if len(columns.path) > 1:
        table["path"] = checks.label_index(zip(*keys[: len(columns.path)], strict=True))
    elif columns.path:
        table["path"] = keys[0].astype(object).infer_objects().to_numpy()
    if columns.path:
        paths = checks.factorize(table["path"], "path")[0]
    if columns.time is not None:
        table["time"], columns = _times(keys[-1], paths, columns, new)
        _require_order(table, paths, keys[-1])
    return table, columns
