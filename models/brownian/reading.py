"""From a user's table to a tidy one, for the fitted rows and for new ones.

A tidy table keeps the rows' labels. Its columns are ``value_0``, … and, where they were given,
``path``, ``time`` as numbers, and ``se_0``, …. Without a time, ``day`` has any dates that the
labels do not, as days since 1970.
"""

import numbers
from collections.abc import Hashable
from typing import Any, NamedTuple

import numpy as np
import pandas as pd

from gibbsmith.core import checks, data_checks, times
from gibbsmith.core.checks import as_numbers, column, counted, listing
from gibbsmith.core.errors import InputError, warn
from gibbsmith.core.labels import shown
from gibbsmith.core.timeline import Terms, Timeline, read_timeline
from gibbsmith.models.brownian import screening
from gibbsmith.models.brownian.increments import EPOCH, Zeros, days_of, make_paths, paths_of
from gibbsmith.models.shared import records

MOST_COORDINATES = 3
PATHS = Terms("path", by="path={!r}", distinct=True)

#: A path of so many changes, all zero, is constant.
CONSTANT = 3

#: The name of a lone column that has none.
UNNAMED = "value"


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

    @property
    def name(self) -> str:
        """The coordinates, as messages name them."""
        return ", ".join(map(shown, self.fitted))


def as_table(data: Any, value: Any, what: str) -> pd.DataFrame:
    """A table, or one column as a table. If that has no name, it is the one that `value` names."""
    listed = isinstance(data, list | tuple) and all(map(checks.is_scalar, data))
    flat = len(getattr(data, "shape", ())) == 1
    if not (listed or flat) or getattr(getattr(data, "dtype", None), "names", None):
        return checks.as_frame(data, what)
    series = checks.as_series(data, what)
    name = value[0] if isinstance(value, list) and value else value
    if series.name not in (None, "") and name != UNNAMED:
        name = series.name
    return checks.as_frame(series.to_frame(UNNAMED if name is None else name), what)


def find_columns(data: pd.DataFrame, value: Any, time: Any, path: Any, se: Any) -> Columns:
    """The columns that the constructor's arguments mean."""
    if value is None and data.shape[1] > 1:
        raise InputError(f"Name the column of values: one of {listing(data.columns, 20)}.")
    values = list(data.columns) if value is None else checks.find_columns(data, value, "value")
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


def _with_times(table: pd.DataFrame, line: Timeline, columns: Columns, new: bool) -> Columns:
    """Add the column ``time`` or ``day`` to a table that is in the order of `line`.

    A time that the user did not name counts only if it is a whole number that skips, as a frame
    does. Returns `columns` with the name and the origin of the time, if there is one.
    """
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
    """The tidy table of fitted or `new` rows, and `columns` with its paths and time filled in."""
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


def read_fitted(
    data: Any, value: Any, time: Any, path: Any, se: Any, increments: bool, log: bool | None
) -> tuple[pd.DataFrame, Columns, Zeros | None]:
    """The tidy table to fit, its columns, and how its changes of exactly zero are to be read.

    It makes the choices that a saved fit keeps: it leaves out paths that have one point or never
    move, and takes the logarithm of what looks like a price.
    """
    frame = as_table(data, value, "data")
    if log and increments:
        raise InputError(
            "log=True is for prices, and increments=True for their changes. Give only one."
        )
    columns = find_columns(frame, value, time, path, se)._replace(log=bool(log))
    table, columns = read(frame, columns, increments, new=False)
    paths = make_paths(table, increments, columns.se)
    screening.require_motion(paths, columns.value, increments)
    counts = np.bincount(paths.path, minlength=len(paths.names))
    moves = np.bincount(paths.path, paths.steps.change.any(axis=0), counts.size)
    lone, constant = counts == 0, (moves == 0) & (counts >= CONSTANT) & (not paths.noisy)
    if lone.any():
        quote = f": {listing(paths.names[lone], 5)}"
        warn(
            f"Left out {counted(lone.sum(), 'path')} of {lone.size:,} with no more than one "
            f"point, and so no change{quote}.",
            private=quote,
        )
    if constant.any():
        quote = f": {listing(paths.names[constant], 5)}"
        warn(
            f"Left out {counted(constant.sum(), 'constant path')}{quote}. No Brownian motion "
            "stands still. If that is within a position's error, pass se=.",
            private=quote,
        )
    table = table[~(lone | constant)[paths_of(table)[0]]]
    paths = make_paths(table, increments, columns.se)
    if paths.noisy:
        return table, columns, None
    undecided = log is None and not increments and len(columns.value) == 1
    if undecided and screening.needs_logarithm(paths, table["value_0"].to_numpy(), columns.name):
        table, columns = table.assign(value_0=np.log(table["value_0"])), columns._replace(log=True)
        paths = make_paths(table, increments, columns.se)
    return table, columns, screening.read_zeros(paths)
