"""Times as numbers: the steps of an autoregression, or else codes."""

from collections.abc import Hashable
from typing import Any

import numpy as np
import pandas as pd

from gibbsmith.core.checks import as_numbers, column, listing
from gibbsmith.core.errors import InputError
from gibbsmith.core.labels import Known, meaning
from gibbsmith.core.times import as_days, as_times, holds_dates
from gibbsmith.core.types import Floats

#: The units in which ρ can be given, in days.
UNITS = {
    "second": 1 / 86_400,
    "minute": 1 / 1440,
    "hour": 1 / 24,
    "day": 1.0,
    "week": 7.0,
    "month": 365.2425 / 12,
    "year": 365.2425,
}


class Clock:
    """Reads the column `name` for a field in time. `known` are the fitted times.

    Dates count in `unit`, the longest that their usual spacing holds. Other times have no unit.
    """

    def __init__(self, name: Hashable, field: str | None, known: pd.Index) -> None:
        self._name, self._field, self._known = name, None if name is None else field, known
        self.unit: str | None = None
        if self._field == "ar1" and holds_dates(known):
            days = np.unique(as_days(known, f"Column {name!r}", known))
            usual = np.median(np.diff(days)) if days.size > 1 else 1.0
            self._first = days[0]
            self.unit = ["second", *(u for u, length in UNITS.items() if 0.9 * length < usual)][-1]

    def __call__(self, data: pd.DataFrame) -> Floats:
        if self._field is None:
            return np.zeros(len(data))
        values = column(data, self._name, "time")
        if self._field == "independent":
            return self._codes(data, values)
        what = f'With time_field="ar1", column {self._name!r}'
        if self.unit:
            times = (as_days(values, what, self._known) - self._first) / UNITS[self.unit]
        else:
            times = as_numbers(
                values if values.dtype.kind in "iuf" else as_times(values, what), what
            )
        self._require(data, np.isnan(times))
        if not self.unit and (times % 1).any():
            raise InputError(
                f"{what} must hold dates, or count whole steps, such as years, but it holds "
                f"{times[times % 1 != 0][0]:g}."
            )
        return times

    def _codes(self, data: pd.DataFrame, values: pd.Series) -> Floats:
        """New labels get new codes."""
        known = self._known
        codes, new = Known(known, f"Column {self._name!r}").extend(values, "time")
        self._require(data, codes < 0)
        kinds = set().union(*map(_kinds, known)) if new else set()
        if strange := [label for label in new if not _kinds(label) & kinds]:
            raise InputError(
                f"Column {self._name!r} holds {listing(strange[:1])}, which is not of the same "
                f"type as the fitted times, such as {listing(known[:1])}."
            )
        return codes.astype(float)

    def _require(self, data: pd.DataFrame, missing: np.ndarray) -> None:
        if missing.any():
            rows = listing(data.index[missing])
            raise InputError(f"Column {self._name!r} is missing in row {rows}.")


def _kinds(label: Any) -> set[str]:
    return {meaning(label)[0], *(["text"] if isinstance(label, str) else [])}
