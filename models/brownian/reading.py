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

from gibbsmith.core import checks, data_checks, times
from gibbsmith.core.checks import as_numbers, column, counted, listing
from gibbsmith.core.errors import InputError, warn
from gibbsmith.core.timeline import Terms, Timeline, read_timeline
from gibbsmith.core.types import Floats
from gibbsmith.models.shared import records

MOST_COORDINATES = 3
EPOCH = pd.Timestamp("1970-01-01")
PATHS = Terms("path", by="path={!r}", distinct=True)

#: The name of a lone column that has none.
UNNAMED = "value"

_LOGARITHM = re.compile(r"(?:np\.)?(?:log\d*|ln)(?:\s*\([`'\" ]*(.*?)[`'\" ]*\)|[ _.](.*))", re.I)


class Columns(NamedTuple):
    """The user's columns.

    Dates count the days from `origin`. With `log`, the values are logged. With `untimed`, the rows
    keep their order, whatever times the table has.
    """

    value: list[Hashable]
    time: Hashable | None
    path: list[Hashable]
    se: list[Hashable] | float | None
    origin: pd.Timestamp | None = None
    log: bool = False
    untimed: bool = False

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
    if twice := [name for name in values if isinstance(se, list) and name in se]:
        raise InputError(f"The column {twice[0]!r} is named twice, in value and in se.")
    return Columns(values, None if time is False else time, path, se, untimed=time is False)


def days_of(table: pd.DataFrame) -> Floats | None:
    """The dates of a tidy table that has no time, as days since 1970. They only label its rows."""
    if "day" in table:
        return None if table["day"].hasnans else table["day"].to_numpy(float)
    if "time" in table or table.index.dtype.kind in "iuf" or table.index.hasnans:
        return None
    found = [clock for clock in times.readings(table.index) if clock.dtype.kind == "M"]
    return times.days_since(EPOCH, found[0], "data") if len(found) == 1 else None


def _with_times(table: pd.DataFrame, line: Timeline, columns: Columns, new: bool) -> Columns:
    """Add the column ``time`` or ``day`` to a table in the order of `line`, and say which it is."""
    clock = line.clock
    if clock is None:
        return columns
    what, steps = f"Column {clock.name!r}", np.diff(times.ticks(clock))[line.joined]
    if line.source != "named" and clock.dtype.kind == "M":
        # Dates only label the rows, since a market's time stands still while it is closed.
        if days_of(table) is None and (steps > 0).all():
            table["day"] = times.days_since(EPOCH, clock, what)
        return columns
    if line.source != "named":
        if clock.hasnans or not steps.min() > 0 or steps.max() < times.LONG * steps.min():
            return columns
        if new or clock.dtype.kind == "m" or steps.min() != 1 or (steps % 1).any():
            warn(
                f"The rows were read as one step apart, but the steps of {clock.name!r} differ in "
                f"length. If it is the time, fit with time={clock.name!r}, and if not, time=False."
            )
            return columns
        warn(
            f"{clock.name!r} skips, so it was taken for the time. To read the rows as one step "
            "apart, pass time=False."
        )
    origin = columns.origin
    if clock.dtype.kind == "M" and not new:
        # Whole days are read without their zone, so that they stay whole when the clocks change.
        whole = (clock == clock.normalize()).all()
        origin = clock.min().tz_localize(None) if whole else clock.min()
    if origin is not None or clock.dtype.kind == "m":
        table["time"] = times.days_since(pd.Timedelta(0) if origin is None else origin, clock, what)
    elif clock.dtype.kind != "M":
        table["time"] = clock.to_numpy(float)
    else:
        # Numbers such as 202401 stay numbers if the fitted ones were.
        table["time"] = as_numbers(line.written, f"{what}, as in the fit,")
    return columns._replace(time=clock.name, origin=origin)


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
    """The tidy table, and the columns with the names that the table has and the origin of time."""
    data, what = data_checks.without_summaries(data), "new_data" if new else "data"
    value = checks.find_columns(data, columns.value, what)
    table = pd.DataFrame(index=data.index)
    for c, name in enumerate(value):
        table[f"value_{c}"] = as_numbers(column(data, name, what), f"Column {name!r}")
        data_checks.warn_of_sentinel(table[f"value_{c}"].to_numpy(), f"Column {name!r}")
        if columns.log:
            table[f"value_{c}"] = _logarithm(table[f"value_{c}"], name)
    known = table.notna().all(axis=1).to_numpy()
    if (partial := ~known & table.notna().any(axis=1).to_numpy()).any():
        warn(
            f"Left out {counted(int(partial.sum()), 'row')} in which only some of "
            f"{listing(columns.value)} are missing: row {listing(table.index[partial], 5)}."
        )
        table.loc[partial] = np.nan
    if not known.any():
        raise InputError(f"{what} has no value of {listing(columns.value)}.")
    for c, name in enumerate(columns.se if isinstance(columns.se, list) else []):
        se = table[f"se_{c}"] = as_numbers(column(data, name, what), f"Column {name!r}")
        if (bad := known & ~(se >= 0)).any():
            raise InputError(
                f"The errors in {name!r} must be zero or more, but row "
                f"{listing(table.index[bad], 3)} has {listing(se[bad], 3)}."
            )
    time = False if columns.untimed else columns.time
    line = read_timeline(data, value, columns.path, time, PATHS, known)
    table = table.set_axis(records.row_labels(data.index)).iloc[line.rows].copy()
    if line.names is not None:
        table["path"] = checks.label_index(line.names).to_numpy()[line.ids]
    columns = columns._replace(path=[] if line.names is None else list(line.names.names))
    columns = _with_times(table, line, columns, new)
    if line.moved and increments:
        warn(
            "The rows were sorted, and each change was taken to lead up to its own time. If the "
            "changes were computed before that, their signs or their sizes are wrong: sort first, "
            "and compute them again."
        )
    # Results follow the rows. Paths keep their order too, unless a named time has sorted the table.
    if not line.moved:
        table = table.iloc[line.rows.argsort()]
    elif line.source != "named":
        table = table.iloc[line.first_rows[line.ids].argsort(kind="stable")]
    return table, columns
