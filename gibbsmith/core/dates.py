"""Reading text as dates. Nothing is guessed, and nothing depends on today's date.

pandas parses columns in ISO 8601, and dateutil any other spelling. This file decides what they
cannot: which texts are dates at all, and whether the day or the month comes first.
"""

import datetime as dt
import re
import unicodedata
from contextlib import suppress
from functools import lru_cache
from typing import Any, NamedTuple

import pandas as pd
from dateutil import parser

#: Two-digit years stand for this year and the 99 after it.
FIRST_SHORT_YEAR = 1940

#: A month in figures, such as 3/2024. Alone, it may as well be a decimal or a serial number.
MONTH_IN_FIGURES = re.compile(r"(0?[1-9]|1[0-2])[-/.]((?:19|20)\d\d)")
QUARTER = re.compile(r"(\d{4})[-/ ]?Q([1-4])|Q([1-4])[-/ ]?(\d{4})", re.I)

_MONTHS = (
    "january januar janner janvier enero gennaio januari janeiro",
    "february februar fevrier febrero febbraio februari fevereiro",
    "march marz mrz mars marzo maart mrt marco",
    "april avril abril aprile",
    "may mai mayo maggio mei maio",
    "june juni juin junio giugno junho",
    "july juli juillet julio luglio julho",
    "august aout agosto augustus",
    "september septembre septiembre settembre setembro",
    "october oktober octobre octubre ottobre outubro",
    "november novembre noviembre novembro",
    "december dezember decembre diciembre dicembre dezembro",
)
_CLOCK = re.compile(
    r"(?:t|,? (?:at )?)(\d\d?:\d\d(?::\d\d(?:[.,]\d+)?)?(?: ?[ap]\.?m\.?)?"
    r"(?: ?(?:z|utc|gmt|[+-]\d\d:?(?:\d\d)?))?)$"
)
_FILLER = re.compile(
    r"^(?:mon|tues?|wed(?:nes)?|thu(?:rs?)?|fri|sat(?:ur)?|sun)(?:day)?\.?,? "
    r"|(?<=\d)(?:st|nd|rd|th|er)\b|\b(?:of|de)\b"
)
_YEAR_FIRST = re.compile(r"\d{4}(?:([-/.]) ?|年)\d\d?(?:\1 ?|月)\d\d?[.日]?")
# Without a full year, 1.2.10 and 3-4-12 are more often versions and plots than days.
_YEAR_LAST = re.compile(r"\d\d?([-/.]) ?\d\d?\1 ?\d{4}|\d\d?/\d\d?/\d\d|\d\d([-.])\d\d\2\d\d")
_DAY = r"(?:[0-2]?\d|3[01])"
_WITH_MONTH_NAME = re.compile(
    rf"(?:{_DAY} [a-z]+|[a-z]+ {_DAY}) (?:\d\d|\d{{4}})|\d{{4}} [a-z]+(?: {_DAY})?|[a-z]+ \d{{4}}"
)
_MONTH_AND_TWO_DIGITS = re.compile(r"([^\W\d_]{3,})[ ./'_-]*(\d\d)")


class _Calendar(parser.parserinfo):
    """dateutil's vocabulary, with months in seven languages and a fixed span for short years."""

    # "jui" is left out because it begins both juin and juillet.
    MONTHS: Any = tuple(
        tuple({name[:length] for name in names.split() for length in (3, 4, None)} - {"jui"})
        for names in _MONTHS
    )

    def convertyear(self, year: int, century_specified: bool = False) -> int:
        if century_specified or year > 99:
            return year
        return FIRST_SHORT_YEAR + (year - FIRST_SHORT_YEAR) % 100


_CALENDAR = _Calendar()


class Readings(NamedTuple):
    """A date if the day comes first, and if the month does. Either may be impossible."""

    day_first: dt.datetime | None
    month_first: dt.datetime | None
    dotted: bool = False  #: as in 01.02.2024, where custom puts the day first

    def likely(self) -> tuple[dt.datetime, ...]:
        """The one day that the text means, or the two that it may."""
        days = tuple(dict.fromkeys(day for day in self[:2] if isinstance(day, dt.datetime)))
        return days[:1] if self.dotted else days


def is_month(word: str) -> bool:
    """Whether a word is a month's name, or short for one."""
    return _CALENDAR.month(_simplified(word)) is not None


def date_readings(texts: pd.Index) -> list[pd.DatetimeIndex]:
    """The ways to read a whole column of text, with none missing, as dates.

    There are none if any text is no date, and two (day first, then month first) if nothing shows
    the order. A month or a quarter is its first day. Times with an offset are put in UTC.
    """
    readings = list(readings_by_order(texts, periods=True).values())
    settled = len(readings) == 2 and (is_dotted(texts[0]) or readings[0].equals(readings[1]))
    return readings[:1] if settled else readings


def readings_by_order(texts: pd.Index, *, periods: bool) -> dict[bool, pd.DatetimeIndex]:
    """A column's dates if the day comes first (True) and if it does not, where each is possible.

    With `periods`, 2024-01, 3.2024 and Q1 2024 count as dates.
    """
    if re.match(r"(?:1[5-9]|2[0-2])\d\d[-/]\d\d[-/]\d\d", texts[0]) and read_date(texts[0]):
        iso = pd.to_datetime(texts, format="ISO8601", utc=True, errors="coerce")
        # pandas would also accept a bare year, and "today".
        if not iso.hasnans and texts.str.len().min() >= 10:
            zoned = pd.Timestamp(texts[0]).tz
            return dict.fromkeys((True, False), iso if zoned else iso.tz_localize(None))
    codes, distinct = pd.factorize(texts)
    found = []
    for text in _with_full_months(distinct.tolist()):
        if not (date := read_date(text) or (periods and read_date(period_start(text)))):
            return {}
        found.append(date)
    orders = {True: [date.day_first for date in found], False: [date.month_first for date in found]}
    zoned = any(day and day.tzinfo for day in orders[True] + orders[False])
    return {
        key: pd.to_datetime(days, utc=zoned)[codes] for key, days in orders.items() if all(days)
    }


def _with_full_months(texts: list[str]) -> list[str]:
    """Months such as Jul.93 as their first days, if the column shows that the number is a year.

    It shows that by a number that is no day, or by having more months than numbers.
    """
    if not all(map(_MONTH_AND_TWO_DIGITS.fullmatch, texts)):
        return texts
    pairs = [_MONTH_AND_TWO_DIGITS.findall(text.lower())[0] for text in texts]
    months, numbers = {month for month, _ in pairs}, {int(number) for _, number in pairs}
    are_years = min(numbers) == 0 or max(numbers) > 31 or len(months) > len(numbers)
    # These are Italian and Portuguese months, but gen40 and set35 are more often just labels.
    if are_years and not months <= {"gen", "set", "out"}:
        return [f"1 {month} {number}" for month, number in pairs]
    return texts


def period_start(text: str) -> str:
    """A month or a quarter as its first day in ISO 8601, and any other text as it is."""
    if found := QUARTER.fullmatch(text):
        return f"{found[1] or found[4]}-{3 * int(found[2] or found[3]) - 2:02}-01"
    if found := MONTH_IN_FIGURES.fullmatch(text):
        return f"{found[2]}-{int(found[1]):02}-01"
    return f"{text}-01" if re.fullmatch(r"\d{4}-\d\d", text) else text


def is_dotted(text: str) -> bool:
    """Whether a date is written as 01.02.2024, where custom puts the day first."""
    date = read_date(text)
    return date is not None and date.dotted


def read_date(text: str) -> Readings | None:
    """What one text means as a date with an optional time, or None if it is no date."""
    if not 6 <= len(text) <= 60:
        return None
    day, *clock = _CLOCK.split(_simplified(text))
    date = _read_day(day)
    if not date or not clock:
        return date
    if (time := _read_time(clock[0])) is None:
        return None
    first, second, dotted = date
    return Readings(
        first and first.combine(first, time), second and second.combine(second, time), dotted
    )


def _simplified(text: str) -> str:
    """Text in lower case, without accents or runs of spaces."""
    if not text.isascii():
        text = re.sub("[\u0300-\u036f]", "", unicodedata.normalize("NFKD", text))
    return " ".join(text.lower().split())


@lru_cache(2**16)
def _read_day(text: str) -> Readings | None:
    """Read text in one of the shapes of a date. dateutil alone finds one in "12" or "May"."""
    text = _FILLER.sub(" ", text).strip()
    parts = re.findall(r"[0-9]+|[a-z]+|[^ ,./年月日-]", text)
    day = None
    if _YEAR_LAST.fullmatch(text):
        if not (day := _parse("/".join(parts), dayfirst=True)) or int(parts[0]) > 31:
            return None
        # dateutil changes the order when the one that it is asked for is impossible.
        if day.day != int(parts[0]):
            return Readings(None, day, "." in text)
        swapped = day.replace(month=day.day, day=day.month) if day.day <= 12 else None
        return Readings(day, swapped, "." in text)
    if _YEAR_FIRST.fullmatch(text):
        day = _parse("/".join(parts))
    elif re.fullmatch(r"\d\d[-/]\d{4}", text):
        day = _parse(f"{parts[1]}/{parts[0]}/1")
    elif _WITH_MONTH_NAME.fullmatch(" ".join(parts)) and any(map(_CALENDAR.month, parts)):
        day = _parse(" ".join(parts))
    return Readings(day, day) if day else None


@lru_cache(2**16)
def _read_time(text: str) -> dt.time | None:
    # The standard library is thirty times as fast as dateutil, for the times that it knows.
    with suppress(ValueError):
        return dt.time.fromisoformat(text.upper())
    moment = _parse(text.upper())
    return moment.timetz() if moment else None


def _parse(text: str, *, dayfirst: bool = False) -> dt.datetime | None:
    """Call dateutil, with nothing taken from the machine's clock or time zone."""
    default = dt.datetime(2000, 1, 1)
    with suppress(ValueError, OverflowError):
        moment = parser.parse(text, _CALENDAR, default=default, dayfirst=dayfirst, tzinfos=_zone)
        return moment if 1500 <= moment.year < 2250 else None
    return None


def _zone(_: str | None, seconds: int | None) -> Any:
    return None if seconds is None else dt.timezone(dt.timedelta(seconds=seconds))
