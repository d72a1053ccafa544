"""From a user's table to a tidy one, for the fitted rows and for new ones.

A tidy table keeps the rows' labels. Its columns are ``value_0``, … and, where they were given,
``path``, ``time`` as numbers, and ``se_0``, …. Without a time, ``day`` has any dates that the
labels do not, as days since 1970.
"""

import numbers
import re
from collections.abc import Hashable
from typing import Any, NamedTuple

import numpy as np
import pandas as pd

from gibbsmith.core import checks, chronology, scrutiny
from gibbsmith.core.checks import as_numbers, column, counted, listing
from gibbsmith.core.errors import InputError, warn
from gibbsmith.core.labels import shown
from gibbsmith.core.missing import MISSING
from gibbsmith.core.stacks import Stack, find_stack, warn_of_stack
from gibbsmith.core.types import Floats
from gibbsmith.models.brownian.increments import paths_of
from gibbsmith.models.shared import records

MOST_COORDINATES = 3
DAY = pd.Timedelta(days=1)

#: The name of a lone column that has none.
UNNAMED = "value"

_LOGARITHM = re.compile(r"(?:np\.)?(?:log\d*|ln)(?:\s*\([`'\" ]*(.*?)[`'\" ]*\)|[ _.](.*))", re.I)


class Columns(NamedTuple):
    """The user's columns. Dates count the days from `origin`. With `log`, values are logged."""

    value: list[Hashable]
    time: Hashable | None
    path: list[Hashable]
    se: list[Hashable] | float | None
    origin: pd.Timestamp | None = None
    log: bool = False

    @property
    def fitted(self) -> list[Hashable]:
        """What results call the coordinates."""
        return [f"log({name})" for name in self.value] if self.log else self.value


def as_table(data: Any, value: Any, what: str) -> pd.DataFrame:
    """A table, or one column as a table. If that has no name, it is the one that `value` names."""
    listed = isinstance(data, list | tuple) and all(map(checks.is_scalar, data))
    flat = len(getattr(data, "shape", ())) == 1
    if not (listed or flat) or getattr(getattr(data, "dtype", None), "names", None):
        return checks.as_frame(data, what)
    series, name = (
        checks.as_series(data, what),
        value[0] if isinstance(value, list) and value else value,
    )
    if series.name not in (None, "") and name != UNNAMED:
        name = series.name
    return checks.as_frame(series.to_frame(UNNAMED if name is None else name), what)


def find_values(data: pd.DataFrame, value: Any) -> list[Hashable]:
    """The columns of values. The nearest name to a logarithm would be that of the raw prices."""
    if value is None:
        if data.shape[1] > 1:
            raise InputError(f"Name the column of values: one of {listing(data.columns, 20)}.")
        return list(data.columns)
    for name in value if isinstance(value, list) else [value]:
        found = _LOGARITHM.fullmatch(name.strip()) if isinstance(name, str) else None
        # A slip in the name of a logarithm that is there needs only the usual suggestion.
        logged = any(_LOGARITHM.fullmatch(str(own)) for own in data.columns)
        if found and not checks.has_column(data, name) and not logged:
            raise InputError(
                f"value: there is no column {name!r}, and value takes no formula. For the "
                f"logarithm of {found[1] or found[2]!r}, name that column and pass log=True."
            )
    return checks.find_columns(data, value, "value")


def find_columns(data: pd.DataFrame, value: Any, time: Any, path: Any, se: Any) -> Columns:
    """The columns that the constructor's arguments mean."""
    values = find_values(data, value)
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
    rising = rising or [times for times in readings if _runs_one_way(times, paths)]
    if len(rising) > 1:
        raise InputError(
            f"In {values.name!r}, {values.iloc[0]!r} may have its day or its month first. "
            "Convert the column with pd.to_datetime(..., dayfirst=...)."
        )
    return [*rising, *readings, None][0]


def _gaps(times: pd.Index, paths: Any) -> pd.Series:
    return pd.Series(times).groupby(paths).diff().dropna()


def _backwards(times: Any, paths: Any) -> np.ndarray:
    """Which rows are on a path whose times fall, and never rise."""
    gaps = pd.Series(times).groupby(paths).diff().to_numpy()
    return ((np.bincount(paths, gaps < 0) > 0) & (np.bincount(paths, gaps > 0) == 0))[paths]


def _runs_one_way(dates: pd.Index, paths: Any) -> bool:
    ticks = np.where(_backwards(dates.asi8, paths), -dates.asi8, dates.asi8)
    return bool((_gaps(pd.Index(ticks), paths) > 0).all())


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


def _in_order(
    table: pd.DataFrame, paths: Any, written: pd.Series, stack: Stack | None
) -> tuple[pd.DataFrame, bool]:
    """The table with any path turned round that ran wholly backwards, and whether one did."""
    backwards = _backwards(times := table["time"].to_numpy(), paths)
    gaps = pd.Series(np.where(backwards, -times, times)).groupby(paths).diff().to_numpy()
    for k in np.flatnonzero(gaps <= 0)[:1]:
        within = f" of path {shown(table['path'].iloc[k])}" if "path" in table else ""
        where = f"at {shown(written.iloc[k])}, in row {listing([table.index[k]])}{within}"
        others = "" if within else " If the table holds several paths, name their column in path=."
        others = f" {stack.advice('path', 'path')}" if stack else others
        if gaps[k] == 0:
            raise InputError(
                f"The time {written.name!r} is repeated {where}. A path has one value at a time: "
                f"keep one of the rows, or average them.{others}"
            )
        sort = "" if stack else " Sort the rows by it, earliest first."
        raise InputError(f"The time {written.name!r} goes backwards {where}.{sort}{others}")
    if not backwards.any():
        return table, False
    turned = pd.unique(table["path"][backwards]) if "path" in table else []
    which = f"each such path ({listing(turned, 3)})" if len(turned) else "the table"
    warn(
        f"The time {written.name!r} runs backwards, so {which} was read from its last row to its "
        "first."
    )
    return table.iloc[np.lexsort((times, paths))], True


def _earliest_first(data: pd.DataFrame, value: list[Hashable], path: list[Hashable]) -> pd.Series:
    """The rows' positions, by their dates. Prices often come newest first."""
    rows = pd.Series(np.arange(len(data)), data.index, name=value[0])
    if not chronology.as_times(data.index):
        dated = chronology.by_date(data.drop(columns=[*value, *path]), rows)
        if any(times.dtype.kind == "M" for times in chronology.as_times(dated.index)):
            rows = dated
    if not path:
        return chronology.in_time_order(rows, repr(rows.name))
    paths = scrutiny.row_codes(data[name] for name in path)
    readings = [times for times in chronology.as_times(rows.index) if times.dtype.kind == "M"]
    if not readings or any((_gaps(times, paths) >= 0 * DAY).all() for times in readings):
        return rows
    warn(f"The dates of {rows.name!r} go backwards within a path, so it was sorted by them.")
    return rows.iloc[np.lexsort((readings[0].asi8, paths))]


def _days(labels: pd.Index, paths: Any) -> Floats | None:
    """Labels as days since 1970, if in just one reading they are dates that rise on each path."""
    readings = [times for times in chronology.as_times(labels) if times.dtype.kind == "M"]
    rising = [times for times in readings if (_gaps(times, paths) > 0 * DAY).all()]
    if len(rising) != 1:
        return None
    return np.asarray((rising[0].tz_localize(None) - pd.Timestamp(0)) / DAY, float)


def days_of(table: pd.DataFrame) -> Floats | None:
    """The dates of a tidy table that has no time, as days since 1970. They only label its rows."""
    if "time" in table:
        return None
    days = (
        table["day"].to_numpy(float) if "day" in table else _days(table.index, paths_of(table)[0])
    )
    return None if days is None or np.isnan(days).any() else days


def _logarithm(values: pd.Series, name: Hashable) -> pd.Series:
    if (bad := values <= 0).any():
        raise InputError(
            f"A logarithm needs values above zero, but {name!r} is {listing(values[bad], 3)} in "
            f"row {listing(values.index[bad], 3)}. If a value is missing, leave it empty."
        )
    return np.log(values)


def read(
    data: pd.DataFrame, columns: Columns, increments: bool, *, new: bool
) -> tuple[pd.DataFrame, Columns]:
    """The tidy table, and the columns with their origin of time."""
    data, what = scrutiny.without_summaries(data), "new_data" if new else "data"
    value, path = (
        checks.find_columns(data, names, what) for names in (columns.value, columns.path)
    )
    stack = None if path or new else find_stack(data.drop(columns=value), columns.time)
    if columns.time is None:
        rows = _earliest_first(data, value, path)
        data, turned = data.iloc[rows.to_numpy()], not rows.is_monotonic_increasing
    table = pd.DataFrame(index=records.row_labels(data.index))
    for c, name in enumerate(columns.value):
        table[f"value_{c}"] = as_numbers(column(data, name, what), f"Column {name!r}")
        scrutiny.warn_of_sentinel(table[f"value_{c}"].to_numpy(), f"Column {name!r}")
        if columns.log:
            table[f"value_{c}"] = _logarithm(table[f"value_{c}"], name)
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
        table, turned = _in_order(table, paths, keys[-1], stack)
    elif days_of(table) is None and (days := _days(rows.index[placed], paths)) is not None:
        table["day"] = days
    if turned and increments:
        warn(
            "Each change was taken to lead up to its own date. If the changes were computed before "
            "the rows were in order, their signs are wrong: sort first, and compute them again."
        )
    warn_of_stack(stack, "path", "path")
    return table, columns
