"""Putting a user's table right before it is fitted, and saying so. A saved fit holds the result."""

from collections.abc import Hashable, Sequence

import numpy as np
import pandas as pd

from gibbsmith.core import scrutiny
from gibbsmith.core.checks import as_numbers, column, counted, listing
from gibbsmith.core.errors import warn
from gibbsmith.core.times import as_times, holds_dates
from gibbsmith.models.shared.formula import Parsed
from gibbsmith.models.spatial.geography import in_one_convention


def with_dates(
    data: pd.DataFrame, names: Sequence[Hashable], time: Hashable | None
) -> pd.DataFrame:
    """The table with plain dates in these columns; in `time`, also for numbers like 20240131."""
    data = data.copy(deep=False)
    for name in names:
        if holds_dates(values := column(data, name, "data")):
            data[name] = as_times(values, f"Column {name!r}").array
    if time is not None and (clock := as_times(data[time], f"Column {time!r}")).dtype.kind == "M":
        data[time] = clock.array
    return data


def tidy_longitudes(data: pd.DataFrame, name: Hashable, parsed: Parsed) -> None:
    """Write the longitudes in one convention, in place."""
    written = as_numbers(data[name], f"Column {name!r}")
    known = np.abs(written) <= 360
    in_trend = any(v.column == name for v in parsed.used(parsed.trend).values())
    values = written.copy()
    if known.any():
        values[known] = in_one_convention(written[known], in_trend)
    for k in np.flatnonzero(known & (values != written))[:1]:
        data[name] = values
        if in_trend:
            warn(
                f"{name!r} is in the trend, and jumps by 360° within the region. It was made to "
                f"run on: {written[k]:g} was read as {values[k]:g}."
            )


def entered_twice(
    whole: pd.DataFrame, data: pd.DataFrame, parsed: Parsed, where: Sequence[Hashable], noisy: bool
) -> np.ndarray:
    """Which rows are copies, where no second record of a place and time differs from the first.

    The likelihood then grows without bound as the nugget falls to zero, unless known errors make
    the records `noisy`.
    """
    response = [v.column for v in parsed.used(parsed.response).values()]
    complete = data.notna().all(axis=1).to_numpy()
    given = [name for name in data.columns if name in where or name not in response]
    copies, repeats = (
        pd.Series(scrutiny.row_codes(data[name] for name in names)).duplicated().to_numpy()
        & complete
        for names in (data.columns, given)
    )
    if not noisy and copies.any() and copies.sum() == repeats.sum():
        warn(
            f"Left out {counted(int(copies.sum()), 'row')} that repeat an earlier one exactly: row "
            f"{listing(data.index[copies], 5)}. Kept, such duplicates would prove that there is no "
            "nugget. If they are new measurements, give the values more digits."
        )
        return copies
    scrutiny.warn_of_repeats(whole, as_numbers(data[response[0]], f"Column {response[0]!r}"))
    return np.zeros(len(data), dtype=bool)
