"""Columns of dates, and whether the day or the month comes first."""

import re
from collections.abc import Collection
from typing import Any

import numpy as np
import pandas as pd

from gibbsmith.core.dates import (
    FIRST_SHORT_YEAR,
    MONTH_IN_FIGURES,
    Readings,
    in_full,
    is_month,
    is_quarter,
    read_date,
)
from gibbsmith.core.errors import InputError, warn
from gibbsmith.core.missing import is_missing_number
from gibbsmith.data.cells import Column

_ISO = re.compile(r"\d{4}([-/])\d\d\1\d\d([T ]\d\d:\d\d(:\d\d(\.\d+)?)?)?")
_DATE_NAME = re.compile(r"(?<![a-z])(date(time)?|day|datum|fecha)(?![a-z])|(?-i:[a-z]Date)", re.I)
_MONTH_NAME = re.compile(r"(?<![a-z])(month|monat|mois|mes|mese|maand)(?![a-z])", re.I)
_MONTH_AND_NUMBER = re.compile(r"(?:\d\d?[- ](\w+)|(\w+)[- ]\d\d?)")

#: The readings of each different cell; None where it is missing.
Dates = list[Readings | None]


def read_iso(column: Column) -> pd.Index | None:
    """The quick way, for dates that begin with the year."""
    cells = [None if is_missing_number(cell) else cell for cell in column.cells]
    known = [cell for cell in cells if cell is not None]
    if known and all(isinstance(cell, str) and _ISO.fullmatch(cell) for cell in known):
        dates = pd.to_datetime(cells, format="ISO8601", errors="coerce")
        if dates.notna().sum() == len(known):
            return dates
    return None


def read_periods(column: Column) -> pd.Index | None:
    """Months such as 3.2024 as dates, and quarters such as Q1 2024 as labels in time order."""
    first = next((str(cell) for cell in column.cells if not is_missing_number(cell)), "")
    if not is_quarter(first) and not MONTH_IN_FIGURES.fullmatch(first):
        return None
    cells = [None if is_missing_number(cell) else str(cell) for cell in column.cells]
    known = [cell for cell in cells if cell is not None]
    if all(map(is_quarter, known)):
        # A quarter may be a fiscal one, so it is given an order and no day.
        order = sorted(known, key=in_full)
        labels = pd.CategoricalIndex(cells, categories=order, ordered=True)
        return None if order == sorted(known) else labels
    if not all(map(MONTH_IN_FIGURES.fullmatch, known)):
        return None
    months = pd.to_datetime([cell and in_full(cell) for cell in cells], format="ISO8601")
    # An exchange rate of 1.2024 and case number 3/2024 have none of these signs.
    named = _DATE_NAME.search(column.name) or _MONTH_NAME.search(column.name)
    padded = any(cell.startswith("0") for cell in known)
    return months if padded or months.month.nunique() >= (2 if named else 12) else None


def read_dates(column: Column) -> Dates | None:
    """The column's cells as dates, if they all are."""
    known = [k for k, cell in enumerate(column.cells) if not is_missing_number(cell)]
    texts = [str(column.cells[k]) for k in known]
    if not any(map(read_date, texts[:20])):
        found = [_MONTH_AND_NUMBER.fullmatch(text) for text in texts[:50]]
        if found and all(parts and is_month(parts[1] or parts[2]) for parts in found):
            warn(
                f"{column.cite(known[0])} lacks a year or a day, so the column was read as text, "
                "which does not sort by date. Save it with whole dates."
            )
        elif texts and all(map(_has_odd_time, texts[:20])):
            warn(
                f"{column.cite(known[0])} has a time in an unknown form, so the column was read "
                "as text, which may not sort by date. Write times as 14:30."
            )
        return None
    dates = dict(zip(known, map(read_date, texts), strict=True))
    wrong = [k for k, date in dates.items() if date is None]
    if wrong and 3 * len(wrong) <= len(known):
        warn(
            f"{column.cite(wrong[0])} is not a date, though most of the column is, so it was read "
            f"as text. Correct it or write NA; if it holds labels, give text={column.name!r}."
        )
    return None if wrong else [dates.get(k) for k in range(len(column.cells))]


def _has_odd_time(text: str) -> bool:
    day, _, rest = text.partition(" ")
    return bool(re.match(r"\d\d?[.:h]\d\d", rest) and read_date(day))


def _may_begin_with_year(column: Column, days: list[Any]) -> bool:
    """Whether dates such as 21/03/14 lie much closer together if the year comes first."""
    texts = [str(cell) for cell, day in zip(column.cells, days, strict=True) if day]
    if not all(re.match(r"\d\d[-/.]\d\d[-/.]\d\d(?!\d)", text) for text in texts):
        return False
    others = [date.day_first for text in texts if (date := read_date(f"20{text[:8]}"))]
    spans = [np.ptp([day.toordinal() for day in ds if day] or [0]) for ds in (others, days)]
    return len(others) == len(texts) and 5 * spans[0] < spans[1]


def doubt_serial_numbers(column: Column, values: np.ndarray) -> None:
    """A spreadsheet's date that has lost its format counts days, from one of two origins."""
    known = np.flatnonzero(~np.isnan(values))
    counts_days = known.size and 15_000 < values[known].min() <= values[known].max() < 60_000
    if counts_days and _DATE_NAME.search(column.name):
        day = pd.Timestamp(1899, 12, 30) + pd.Timedelta(days=int(values[known[0]]))
        warn(
            f"{column.cite(known[0])} was read as a number. If it is a spreadsheet's count of "
            f"days, for {day:%Y-%m-%d}, format the column as dates and save the file again."
        )


def orders_shown(dates: Dates) -> dict[bool, int]:
    """A cell that can only have its day first (True), and one that can only have it second."""
    return {
        date.month_first is None: k
        for k, date in reversed(list(enumerate(dates)))
        if date and (date.day_first is None or date.month_first is None)
    }


def as_dates(
    column: Column, dates: Dates, dayfirst: bool | None, elsewhere: Collection[bool]
) -> pd.Index | None:
    """`dayfirst` decides, then the column's own cells, then those of the other columns."""
    shown = orders_shown(dates)
    if dayfirst is not None and (not dayfirst) in shown:
        raise InputError(
            f"{column.cite(shown[not dayfirst])} is no date if the "
            f"{'day' if dayfirst else 'month'} comes first. Correct it, or change dayfirst."
        )
    if len(shown) == 2:
        warn(
            f"{column.cite(shown[True])} has its day first, and {column.cite(shown[False])} its "
            "month, so the column was read as text. Write all its dates in one way."
        )
        return None
    told = dayfirst is not None
    if dayfirst is None and len(shown or elsewhere) == 1:
        dayfirst = next(iter(shown or elsewhere))
    for k, date in enumerate(dates if dayfirst is None else []):
        if date and len(date.likely()) == 2:
            first, second = (f"{day.day} {day:%B}" for day in date.likely())
            warn(
                f"{column.cite(k)} could be {first} or {second}, so the column was read as text, "
                "which does not sort by date. Give dayfirst=True for the first, or dayfirst=False "
                "for the second."
            )
            return None
    days = [date and (date.month_first if dayfirst is False else date.day_first) for date in dates]
    if not told and _may_begin_with_year(column, days):
        warn(
            f"{column.cite(0)} may begin with its year, so the column was read as text. If so, "
            f"write years in full; if not, give dayfirst={dayfirst is not False}."
        )
        return None
    zones = {day.utcoffset() for day in days if day}
    if len(zones) > 1 and None in zones:
        warn(f"Only some times in column {column.name!r} have a zone, so it was read as text.")
        return None
    _doubt(column, dates, days)
    return pd.to_datetime(days, utc=len(zones) > 1)


def _doubt(column: Column, dates: Dates, days: list[Any]) -> None:
    for k, date in enumerate(dates):
        if date and date.short_year and days[k].year >= FIRST_SHORT_YEAR + 90:
            warn(f"{column.cite(k)} was put in {days[k].year}. If not so, write years in full.")
            break
    # A spreadsheet set for another country turns 03/04 into a date, and leaves 13/04 as text.
    stored = {k for k, cell in enumerate(column.cells) if _ISO.fullmatch(str(cell))}
    typed = [days[k] for k, date in enumerate(dates) if date and k not in stored]
    if stored and typed and max(days[k].day for k in stored) <= 12 < min(d.day for d in typed):
        warn(
            f"In column {column.name!r} only the days up to the 12th are stored as dates, such as "
            f"{column.cite(min(stored))}. A spreadsheet has probably swapped their day and month: "
            "check them against the source."
        )
