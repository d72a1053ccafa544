"""A file's columns of dates: which columns they are, and whether the day or the month is first."""

import re
from collections.abc import Collection

import numpy as np
import pandas as pd

from gibbsmith.core import dates
from gibbsmith.core.dates import read_date
from gibbsmith.core.errors import InputError, warn
from gibbsmith.core.missing import is_missing_number
from gibbsmith.data.cells import Column, is_number

_DATE_NAME = re.compile(r"(?<![a-z])(date(time)?|day|datum|fecha)(?![a-z])|(?-i:[a-z]Date)", re.I)
_MONTH_NAME = re.compile(r"(?<![a-z])(month|monat|mois|mes|mese|maand)(?![a-z])", re.I)
_MONTH_AND_NUMBER = re.compile(r"\d\d?[- ](\w+)|(\w+)[- ]\d\d?")
_ZONE = re.compile(r":\d\d[^-+zug]*(.*)", re.I)


def _texts(column: Column) -> dict[int, str]:
    """The cells that are not missing, by their positions."""
    return {k: str(cell) for k, cell in enumerate(column.cells) if not is_missing_number(cell)}


def read_dates(column: Column) -> dict[bool, pd.Series]:
    """The dates if the day comes first (True) and if it does not, where each is possible.

    Each Series is indexed by the positions of the cells that are not missing.
    """
    first = next((str(cell) for cell in column.cells if not is_missing_number(cell)), "0")
    if is_number(first) and not dates.MONTH_IN_FIGURES.fullmatch(first):
        return {}
    texts = pd.Series(_texts(column), dtype=object)
    months = all(map(dates.MONTH_IN_FIGURES.fullmatch, texts))
    if months:
        # An exchange rate of 1.2024 and case number 3/2024 have none of these signs.
        named = _DATE_NAME.search(column.name) or _MONTH_NAME.search(column.name)
        numbers = {text[:-5] for text in texts}
        months = min(numbers).startswith("0") or len(numbers) >= (2 if named else 12)
    readings = dates.readings_by_order(pd.Index(texts), periods=months)
    return {dayfirst: pd.Series(days, texts.index) for dayfirst, days in readings.items()}


def as_dates(
    column: Column, readings: dict[bool, pd.Series], dayfirst: bool | None, shown: Collection[bool]
) -> pd.Index | None:
    """The date of each distinct cell, or None with a warning if the column must stay text.

    `dayfirst` decides the order, then the column's own cells, then the orders `shown` by others.
    """
    texts = pd.Series(_texts(column), dtype=object)
    told, first = dayfirst is not None, texts.index[0]
    if dayfirst is None and 1 in (len(readings), len(shown)):
        dayfirst = next(iter(readings if len(readings) == 1 else shown))
    if dayfirst is None and not dates.is_dotted(texts[first]):
        for k in texts.index[readings[True] != readings[False]][:1]:
            both = " or ".join(f"{days[k].day} {days[k]:%B}" for days in readings.values())
            column.warn(
                k,
                f"could have its day or its month first, {both}, so the column was read as text, "
                "which does not sort by date. Give dayfirst=True for the first, or dayfirst=False "
                "for the second.",
                private=f" {both},",
            )
            return None
    dayfirst = dayfirst is not False
    if dayfirst not in readings:
        raise InputError(
            f"{column.cite(_first_impossible(column, dayfirst))} is no date if the "
            f"{'day' if dayfirst else 'month'} comes first. Correct it, or change dayfirst."
        )
    days = readings[dayfirst]
    if not told and _may_begin_with_year(texts, days):
        column.warn(
            first,
            "may begin with its year, so the column was read as text. If so, write years in full; "
            f"if not, give dayfirst={dayfirst}.",
        )
        return None
    examples = {found[1] if (found := _ZONE.search(text)) else "": text for text in texts}
    zones = {date.likely()[0].tzinfo for date in map(read_date, examples.values()) if date}
    if len(zones) > 1 and None in zones:
        warn(f"Only some times in column {column.name!r} have a zone, so it was read as text.")
        return None
    if days.dt.tz and len(zones) == 1:
        days = days.dt.tz_convert(*zones)
    _warn_of_doubtful_days(column, texts, days)
    return pd.Index(days.reindex(range(len(column.cells))))


def _first_impossible(column: Column, dayfirst: bool) -> int:
    """The first cell that is a date only in the other order."""
    readings = ((k, read_date(text)) for k, text in _texts(column).items())
    return next(k for k, date in readings if date and date[0 if dayfirst else 1] is None)


def _may_begin_with_year(texts: pd.Series, days: pd.Series) -> bool:
    """Whether dates such as 21/03/14 lie much closer together if the year comes first."""
    if not all(re.match(r"\d\d[-/.]\d\d[-/.]\d\d(?!\d)", text) for text in texts):
        return False
    others = dates.date_readings(pd.Index([f"20{text[:8]}" for text in texts]))
    return bool(others) and 5 * (others[0].max() - others[0].min()).days < np.ptp(days).days


def _warn_of_doubtful_days(column: Column, texts: pd.Series, days: pd.Series) -> None:
    """Name a two-digit year that may be of the last century, and a swap of days with months."""
    for k, year in days.dt.year[days.dt.year >= dates.FIRST_SHORT_YEAR + 90].items():
        if str(year) not in texts[k]:
            column.warn(k, f"was put in {year}, this century. Write years in full.", f"{year}, ")
            break
    # A spreadsheet set for another country turns 03/04 into a date, and leaves 13/04 as text.
    stored = texts.str.match(r"\d{4}[-/]\d\d[-/]\d\d").astype(bool)
    if days[stored].dt.day.max() <= 12 < days[~stored].dt.day.min():
        column.warn(
            stored.idxmax(),
            "is stored as a date, but only the days up to the 12th are. A spreadsheet has probably "
            "swapped their day and month: check them against the source.",
        )


def read_quarters(column: Column) -> pd.Index | None:
    """Quarters such as Q1 2024 as ordered labels. They get no day, since they may be fiscal."""
    texts = _texts(column)
    if not all(map(dates.QUARTER.fullmatch, texts.values())):
        return None
    order = sorted(texts.values(), key=dates.period_start)
    labels = pd.CategoricalIndex(map(texts.get, range(len(column.cells))), order, ordered=True)
    return None if order == sorted(order) else labels


def warn_of_unread_dates(column: Column) -> None:
    """Say why a column that looks like dates was read as text."""
    texts = _texts(column)
    sample = list(texts.values())[:20]
    if any(map(read_date, sample)):
        wrong = [k for k, text in texts.items() if not read_date(text)]
        if not wrong:
            day, month = (_first_impossible(column, dayfirst) for dayfirst in (False, True))
            other = f"{texts[month]!r} in "
            column.warn(
                day,
                f"has its day first, and {other}{column.place(month)} its month, so the column was "
                "read as text. Write all its dates in one way.",
                private=other,
            )
        elif 3 * len(wrong) <= len(texts):
            column.warn(
                wrong[0],
                "is not a date, though most of the column is, so it was read as text. Correct it "
                f"or write NA; if it holds labels, give text={column.name!r}.",
            )
    elif sample and all(map(_is_month_and_number, sample)):
        column.warn(
            min(texts),
            "lacks a year or a day, so the column was read as text, which does not sort by date. "
            "Save it with whole dates.",
        )
    elif sample and all(map(_has_unknown_time, sample)):
        column.warn(
            min(texts),
            "has a time in an unknown form, so the column was read as text, which may not sort by "
            "date. Write times as 14:30.",
        )


def _is_month_and_number(text: str) -> bool:
    found = _MONTH_AND_NUMBER.fullmatch(text)
    return found is not None and dates.is_month(found[1] or found[2])


def _has_unknown_time(text: str) -> bool:
    day, _, rest = text.partition(" ")
    return bool(re.match(r"\d\d?[.:h]\d\d", rest) and read_date(day))


def warn_of_serial_dates(column: Column, values: np.ndarray) -> None:
    """A spreadsheet's date that has lost its format is a count of days since 30 December 1899."""
    known = np.flatnonzero(~np.isnan(values))
    counts_days = known.size and 15_000 < values[known].min() <= values[known].max() < 60_000
    if counts_days and _DATE_NAME.search(column.name):
        day = pd.Timestamp(1899, 12, 30) + pd.Timedelta(days=int(values[known[0]]))
        column.warn(
            known[0],
            f"was read as a number. If it is a spreadsheet's count of days, for {day:%Y-%m-%d}, "
            "format the column as dates and save the file again.",
            private=f", for {day:%Y-%m-%d}",
        )
