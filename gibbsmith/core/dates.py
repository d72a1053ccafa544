"""The days that a piece of text can mean. Nothing is guessed, and nothing depends on today."""

import datetime as dt
import re
import unicodedata
from typing import Any, NamedTuple

import pandas as pd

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
_MONTH = {
    name[:length]: number
    for number, names in enumerate(_MONTHS, start=1)
    for name in names.split()
    for length in (3, 4, len(name))
    if name[:length] != "jui"  # juin or juillet
}

#: Two-digit years stand for this year and the 99 after it.
FIRST_SHORT_YEAR = 1940

_CLOCK = re.compile(
    r"(?:t|,? +(?:at )?)(\d\d?):(\d\d)(?::(\d\d)(?:[.,](\d+))?)? *(?:([ap])\.?m\.?)? *"
    r"(z|utc|gmt|([+-])(\d\d):?(\d\d)?)?$"
)
_WEEKDAY = re.compile(r"(?:mon|tues?|wed(?:nes)?|thu(?:rs?)?|fri|sat(?:ur)?|sun)(?:day)?\.?,? +")
_YEAR_FIRST = re.compile(r"(\d{4})(?:([-/.]) ?|年)(\d\d?)(?:\2 ?|月)(\d\d?)[.日]?")
_YEAR_LAST = re.compile(r"(\d\d?)([-/.]) ?(\d\d?)\2 ?(\d{4}|\d\d)")
_MONTH_OF_YEAR = re.compile(r"(\d\d)[-/](\d{4})")
#: A month in figures. Alone, it may as well be a decimal number or a serial number.
MONTH_IN_FIGURES = re.compile(r"(0?[1-9]|1[0-2])[-/.]((?:19|20)\d\d)")
_QUARTER = re.compile(r"(\d{4})[-/ ]?Q([1-4])|Q([1-4])[-/ ]?(\d{4})", re.I)
_FILLER = re.compile(r"(?<=\d)(?:st|nd|rd|th|er)\b|\b(?:of|de)\b")


class Readings(NamedTuple):
    """A date if the day comes first, and if the month does. Either may be impossible."""

    day_first: dt.datetime | None
    month_first: dt.datetime | None
    dotted: bool = False  #: as in 01.02.2024, where custom puts the day first
    short_year: bool = False

    def likely(self) -> tuple[dt.datetime, ...]:
        """The one day that this means, or the two that it may."""
        days = tuple(dict.fromkeys(day for day in self[:2] if isinstance(day, dt.datetime)))
        return days[:1] if self.dotted else days


def is_month(word: str) -> bool:
    """Whether a word is a month's name, or short for one."""
    return _plain(word) in _MONTH


def read_date(text: str) -> Readings | None:
    """What the text means as a date with an optional time, or None if it is no date."""
    if not 6 <= len(text) <= 60:
        return None
    text = _plain(text)
    if weekday := _WEEKDAY.match(text):
        text = text[weekday.end() :]
    clock = _CLOCK.search(text)
    text = text[: clock.start()] if clock else text
    dotted = False
    if found := _YEAR_FIRST.fullmatch(text):
        year, orders = found[1], [(found[3], found[4])] * 2
    elif found := _YEAR_LAST.fullmatch(text):
        # 1.2.10 and 3-4-12 are more often versions and plots than days.
        if len(found[4]) == 2 and found[2] != "/" and len(text) != 8:
            return None
        year, orders = found[4], [(found[3], found[1]), (found[1], found[3])]
        dotted = found[2] == "."
    elif found := _MONTH_OF_YEAR.fullmatch(text):
        year, orders = found[2], [(found[1], "1")] * 2
    elif named := _with_month_name(text):
        year, orders = named[0], [named[1:]] * 2
    else:
        return None
    first, second = (_moment(year, month, day, clock) for month, day in orders)
    return Readings(first, second, dotted, len(year) == 2) if first or second else None


def is_quarter(text: str) -> bool:
    """Whether the text is a quarter with its year, as ``Q1 2024`` and ``2024Q1`` are."""
    return bool(_QUARTER.fullmatch(text))


def in_full(text: str) -> str:
    """A month or a quarter as its first day, and any other text as it is."""
    if found := _QUARTER.fullmatch(text):
        return f"{found[1] or found[4]}-{3 * int(found[2] or found[3]) - 2:02}-01"
    if found := MONTH_IN_FIGURES.fullmatch(text):
        return f"{found[2]}-{int(found[1]):02}-01"
    return f"{text}-01" if re.fullmatch(r"\d{4}-\d\d", text) else text


def _plain(text: str) -> str:
    if not text.isascii():
        text = "".join(
            c for c in unicodedata.normalize("NFKD", text) if not unicodedata.combining(c)
        )
    return " ".join(text.lower().split())


def _with_month_name(text: str) -> tuple[str, str, str] | None:
    parts = re.findall(r"[0-9]+|[a-z]+|[^ ,./-]", _FILLER.sub(" ", text))
    shape = "".join(
        "m" if part in _MONTH else "?ddxy"[len(part)] if part.isdigit() and len(part) < 5 else "?"
        for part in parts
    )
    # Where the year, the month and the day stand.
    places = {
        "dmy": (2, 1, 0), "dmd": (2, 1, 0), "mdy": (2, 0, 1), "mdd": (2, 0, 1),
        "ymd": (0, 1, 2), "my": (1, 0, 2), "ym": (0, 1, 2),
    }  # fmt: skip
    if shape not in places:
        return None
    year, month, day = ([*parts, "1"][k] for k in places[shape])
    return (year, str(_MONTH[month]), day) if len(year) > 1 else None


def _moment(year: str, month: str, day: str, clock: re.Match[str] | None) -> dt.datetime | None:
    full = int(year) if len(year) == 4 else FIRST_SHORT_YEAR + (int(year) - FIRST_SHORT_YEAR) % 100
    if not 1500 <= full < 2250:
        return None
    try:
        moment = dt.datetime(full, int(month), int(day))
        if clock is None:
            return moment
        hour, minute, second, fraction, half, zone, sign, hours, minutes = clock.groups("")
        if half and int(hour) > 12:
            return None
        offset = dt.timedelta(hours=int(hours or 0), minutes=int(minutes or 0))
        return moment.replace(
            hour=int(hour) % 12 + 12 * (half == "p") if half else int(hour),
            minute=int(minute),
            second=int(second or 0),
            microsecond=int(fraction[:6].ljust(6, "0")),
            tzinfo=dt.timezone(-offset if sign == "-" else offset) if zone else None,
        )
    except ValueError:
        return None


def date_readings(texts: pd.Index) -> list[pd.DatetimeIndex]:
    """The ways to read a whole column of text, with none missing, as dates.

    There are none if any text is no date, and two (day first, then month first) if nothing shows
    the order. A month or a quarter is its first day. Times with an offset are put in UTC.
    """
    codes, distinct = pd.factorize(texts)
    if not read_date(in_full(distinct[0])):
        return []
    if re.match(r"\d{4}-\d\d-\d\d[T ]", distinct[0]):
        dates = pd.to_datetime(texts, format="ISO8601", utc=True, errors="coerce")
        if not dates.hasnans:
            return [dates if pd.Timestamp(distinct[0]).tz else dates.tz_localize(None)]
    read: list[Any] = [read_date(in_full(text)) for text in distinct]
    orders = [days for k in (0, 1) if all(days := [date and date[k] for date in read])]
    if orders and (orders[0] == orders[-1] or read[0].dotted):
        orders = orders[:1]
    return [pd.to_datetime(days, utc=any(day.tzinfo for day in days))[codes] for days in orders]
