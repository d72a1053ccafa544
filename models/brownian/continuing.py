"""How new rows continue the fitted paths."""

from typing import Any, NamedTuple

import numpy as np
import pandas as pd

from gibbsmith.core import checks
from gibbsmith.core.checks import listing
from gibbsmith.core.errors import InputError, warn
from gibbsmith.core.labels import Known
from gibbsmith.core.types import Ints
from gibbsmith.models.brownian import notices, reading
from gibbsmith.models.brownian.inputs import Inputs, walks_of
from gibbsmith.models.brownian.walks import Walks, paths_of, values_of


class Continued(NamedTuple):
    """Fitted steps and then new ones, with the tidy `table` of both."""

    table: pd.DataFrame
    walks: Walks
    new: np.ndarray  #: the positions of the new steps, in the order in which they were given

    @property
    def labels(self) -> pd.Index:
        return self.table.index[self.walks.row[self.new]]


def _before(old: pd.DataFrame, codes: Ints, new: pd.DataFrame, own: Ints) -> np.ndarray:
    """Which fitted rows come before the new rows of their path.

    Without times, all do, unless the new rows begin with fitted ones: the same labels and values.
    """
    if "time" in new:
        begins = np.full(max(codes.max(), own.max()) + 1, -np.inf)
        np.put(begins, own[::-1], new["time"].to_numpy()[::-1])
        return old["time"].to_numpy() < begins[codes]
    before, was, now = np.isin(codes, own), values_of(old), values_of(new)
    fitted, given = (pd.Series(path).groupby(path).indices for path in (codes, own))
    twin = pd.Index(old.index, dtype=object).get_indexer(pd.Index(new.index, dtype=object))
    for path in fitted.keys() & given.keys():
        rest = fitted[path][fitted[path] >= twin[given[path][0]]]
        count = min(rest.size, given[path].size)
        if rest.size and rest[0] == twin[given[path][0]] and count >= min(rest.size, 2):
            same = np.array_equal(was[:, rest[:count]], now[:, given[path][:count]], equal_nan=True)
            before[rest] = not same
    return before


def _bridges(inputs: Inputs, old: pd.DataFrame, new: pd.DataFrame) -> pd.DataFrame:
    """Missed records just before returns that begin long after the fitted ones."""
    both = pd.concat([old, new])
    paths = paths_of(both)[0]
    gaps = both["time"].groupby(paths).diff().to_numpy()[len(old) :]
    late = new[
        ~pd.Series(paths[len(old) :]).duplicated().to_numpy() & (gaps > 2 * inputs.steps.span.max())
    ]
    if len(late):
        warn(
            f"Row {listing(late.index, 5)} comes long after the fitted rows. Its change was taken "
            "to span one usual gap, and not all that time."
        )
    blank = {name: np.nan for name in late if name.startswith("value_")}
    return late.assign(time=late["time"] - inputs.gap, **blank)


def _warn_of_leaps(inputs: Inputs, rows: Continued, first: int) -> None:
    """Name a first new position that is out of reach of the last fitted one."""
    walks, fresh = rows.walks, rows.walks.row >= first
    joins = np.flatnonzero(fresh[1:] & ~fresh[:-1] & walks.follows) + 1
    now, was = (np.abs(s.change).max(axis=0) / np.sqrt(s.span) for s in (walks.steps, inputs.steps))
    if (leaps := joins[now[joins] > 2 * was.max()]).size:
        warn(
            f"The step from the fit to row {listing(rows.table.index[walks.row[leaps]], 5)} "
            "is far larger than any fitted one. Rows of a fitted path continue it: if these start "
            "another, give it a label of its own in the column of paths."
        )


def continued(inputs: Inputs, new_data: Any) -> Continued:
    """New rows, after those fitted rows of their paths that came before them."""
    columns, increments = inputs.columns, inputs.increments
    given = reading.as_table(new_data, columns.value, "new_data")
    new = reading.read(given, columns, increments, new=True)[0]
    codes, names = paths_of(inputs.table)
    own: Ints = np.zeros(len(new), np.int64)
    if columns.path:
        own, others = Known(names, "new_data").extend(new["path"], "path")
        new["path"] = checks.label_index([*names, *others])[own]
    old = inputs.table[_before(inputs.table, codes, new, own)]
    if all(reading.days_of(part) is not None for part in (old, new) if len(part)):
        old, new = (part.assign(day=reading.days_of(part)) for part in (old, new))
    bridges = [_bridges(inputs, old, new)] if increments and "time" in new and len(old) else []
    table = pd.concat([part for part in (old, *bridges, new) if len(part)])
    walks, first = (
        walks_of(table, columns, increments, inputs.gap, inputs.zeros),
        len(table) - len(new),
    )
    if len(walks.steps.noise) and not inputs.noisy:
        raise InputError("new_data has errors of position, but all fitted ones were zero.")
    fresh = np.flatnonzero(walks.row >= first)
    if inputs.zeros:
        every = walks_of(table, columns, increments).row
        if lost := int(np.sum(every >= first)) - fresh.size:
            notices.warn_of_zeros(inputs.zeros, lost, "new_data")
    if not fresh.size:
        raise InputError("new_data holds no change to score: a new path needs two points.")
    rows = Continued(table, walks, fresh[np.argsort(walks.row[fresh])])
    if not increments and inputs.steps.span.size >= notices.FEWEST:
        _warn_of_leaps(inputs, rows, first)
    return rows


def whole_path(inputs: Inputs, path: Any = None, history: Any = None) -> Continued:
    """All steps of one path, with any that `history` adds. By default, the last path."""
    if history is None:
        return Continued(inputs.table, inputs.walks, inputs.find_path(inputs.walks, path))
    rows = continued(inputs, history)
    if path is None and inputs.columns.path:
        path = rows.walks.names[rows.walks.path[rows.new[-1]]]
    return rows._replace(new=inputs.find_path(rows.walks, path))
