"""From a user's table to one value, record count and group for each unit."""

import math
from collections.abc import Hashable
from dataclasses import dataclass
from functools import cached_property
from typing import Any, NamedTuple

import numpy as np
import pandas as pd

from gibbsmith.core import checks, scrutiny
from gibbsmith.core.checks import counted, listing
from gibbsmith.core.errors import InputError, warn
from gibbsmith.core.types import Floats, Ints
from gibbsmith.custom_steps.kernels.hierarchical.sweep import Units
from gibbsmith.models.hierarchical.survey import Survey, survey
from gibbsmith.models.shared.records import MAD_TO_SD, require_variation, row_labels

ROLES = ("value", "group", "count", "unit")


class Columns(NamedTuple):
    """The names of the user's columns."""

    value: Hashable
    group: Hashable
    records: Hashable | None
    unit: Hashable | None


class Spread(NamedTuple):
    """Where the data lie and how widely, by measures that an outlier does not move."""

    medians: Floats  #: of each group
    record: float  #: the scale of one record about its group's median
    unit: float  #: the scale of a unit's value about its group's median
    total: float  #: `unit` and the standard deviation of `medians`, added in squares


@dataclass(frozen=True)
class Measurements:
    """The units with their labels, and the user's own columns that they came from."""

    units: Units
    labels: pd.Index
    groups: pd.Index
    columns: Columns
    table: pd.DataFrame
    left_out: int
    robust: bool = True  #: whether the errors' tails are heavy enough to hold a wild value

    @cached_property
    def spread(self) -> Spread:
        y, count, group = self.units
        medians = pd.Series(y).groupby(group).median().to_numpy()
        distance = np.abs(y - medians[group])
        if not distance.any():
            distance = np.abs(y - np.median(y))
        apart = distance > 0
        record = MAD_TO_SD * float(np.median((distance * np.sqrt(count))[apart]))
        unit = MAD_TO_SD * float(np.median(distance[apart]))
        return Spread(medians, record, unit, math.hypot(unit, medians.std(ddof=1)))

    @cached_property
    def survey(self) -> Survey:
        return survey(self.units, self.robust)

    @property
    def unit_index(self) -> pd.Index:
        """The units' labels, named for a table."""
        return self.labels.rename("row" if self.columns.unit is None else self.columns.unit)


def read_counts(series: pd.Series, used: np.ndarray) -> Floats:
    """Record counts, of which the `used` ones must be whole and at least 1. NaN is missing."""
    what = f"The count column {series.name!r}"
    counts = checks.as_numbers(series, what)
    bad = np.flatnonzero(used & ((counts < 1) | (counts % 1 > 0)))
    if bad.size:
        raise InputError(
            f"{what} must hold whole numbers of at least 1, but it has {listing(counts[bad], 3)} "
            f"in row {listing(series.index[bad], 3)}. Correct the counts, or remove those rows."
        )
    return counts


def tidied(data: Any, names: Columns, what: str = "data") -> pd.DataFrame:
    """The user's table without rows of totals, and with "nan" for a label made missing."""
    frame = scrutiny.without_summaries(checks.as_frame(data, what)).copy(deep=False)
    for role, name in {"value": names.value, "group": names.group, "unit": names.unit}.items():
        if role == "unit" and name is None:
            continue
        try:
            series = checks.column(frame, name, role)
        except InputError as error:
            wide = frame.shape[1] > 2 and sum(kind.kind == "f" for kind in frame.dtypes) > 1
            if not wide or "Choose from" not in str(error):
                raise
            raise InputError(f"{error} If each group is a column, call .melt() first.") from None
        what = f"The {role} column {series.name!r}"
        if role == "value":
            y = checks.as_numbers(series, what)
            scrutiny.warn_of_sentinel(y, what)
            scrutiny.warn_of_repeats(frame, y)
        elif (labels := scrutiny.tidy_labels(series, what)) is not series:
            frame[series.name] = labels.array
    return frame


def read_measurements(frame: pd.DataFrame, names: Columns, *, to_fit: bool = True) -> Measurements:
    """Check the table, leave out incomplete rows with a warning, and average each unit."""
    asked = dict(zip(ROLES, names, strict=True))
    found = {
        role: checks.column(frame, name, role)
        for role, name in asked.items()
        if name is not None or role in ("value", "group")
    }
    columns = Columns(*(found[role].name if role in found else None for role in asked))
    if len({series.name for series in found.values()}) < len(found):
        named = ", ".join(f"{role}={series.name!r}" for role, series in found.items())
        raise InputError(f"Each argument needs a column of its own, but they are {named}.")

    y = checks.as_numbers(found["value"], f"The value column {columns.value!r}")
    codes = {
        role: checks.factorize(found[role], f"The {role} column {found[role].name!r}")
        for role in ("group", "unit")
        if role in found
    }
    missing = {"value": np.isnan(y)} | {role: code < 0 for role, (code, _) in codes.items()}
    counts = np.ones_like(y)
    if "count" in found:
        counts = read_counts(found["count"], ~missing["value"])
        missing["count"] = np.isnan(counts)
    kept = ~np.any(list(missing.values()), axis=0)

    present, position = np.unique(codes["group"][0][kept], return_inverse=True)
    groups = codes["group"][1][present]
    if not (to_fit or kept.any()):
        raise InputError("Every row of new_data has a missing entry, so none can be scored.")
    if to_fit and len(groups) < 2:
        raise InputError(
            f"The model compares groups, so it needs at least 2, but the complete rows have "
            f"{counted(len(groups), 'group')} in column {columns.group!r}."
        )
    if not kept.all():
        gaps = [found[role].name for role, where in missing.items() if where.any()]
        lost = codes["group"][1].delete(present)
        quote = f" No row is left of group {listing(lost)}." if len(lost) else ""
        rows = f"{np.sum(~kept):,} of {len(kept):,} rows"
        warn(f"Left out {rows}, for a missing {listing(gaps)}.{quote}", private=quote)

    units = Units(y[kept], counts[kept], position.astype(np.int64))
    if "unit" in found:
        units, labels = _average(units, codes["unit"][0][kept], codes["unit"][1], groups)
    else:
        labels = (row_labels(frame.index) if to_fit else frame.index)[kept]
    if to_fit:
        require_variation(units.y, columns.value, "unit")
    table = _table(found)
    if not kept.all():
        table = table.set_axis(row_labels(frame.index))[kept]
    return Measurements(units, labels, groups, columns, table, int(np.sum(~kept)))


def _table(found: dict[str, pd.Series]) -> pd.DataFrame:
    """A copy of the used columns, which later changes to the user's table cannot reach."""
    table = pd.DataFrame({role: series.reset_index(drop=True) for role, series in found.items()})
    table.columns = checks.label_index(series.name for series in found.values())
    table.index = found["value"].index.to_flat_index()
    return table.copy()


def _average(rows: Units, unit: Ints, names: pd.Index, groups: pd.Index) -> tuple[Units, pd.Index]:
    """Units from rows. If a name recurs in several groups, all are labelled (group, name)."""
    pairs, first, which = np.unique(
        unit * len(groups) + rows.group, return_index=True, return_inverse=True
    )
    count = np.bincount(which, rows.records).astype(float)
    # Averaging the distances from the first record keeps equal values exactly equal.
    y = rows.y[first] + np.bincount(which, rows.records * (rows.y - rows.y[first][which])) / count
    labels, group = names[pairs // len(groups)], rows.group[first]
    if not labels.is_unique:
        labels = checks.label_index(zip(groups[group], labels, strict=True))
    return Units(y, count, group), labels
