"""Matching labels to fitted ones: groups, times, categories, states and rows.

What is plainly the same matches: 1 and "1", a day as text or as a date, another letter case, stray
spaces. A near miss is named. Only the rest is new.
"""

import datetime as dt
import decimal
import numbers
import re
import unicodedata
from collections.abc import Hashable, Iterable, Iterator
from functools import cached_property
from typing import Any

import numpy as np
import pandas as pd

from gibbsmith.core.checks import factorize, listing
from gibbsmith.core.dates import read_date
from gibbsmith.core.errors import InputError, warn
from gibbsmith.core.missing import STRINGIFIED
from gibbsmith.core.types import Ints

_NUMBER = re.compile(r"[+-]?(?:\d+\.?\d*|\.\d+)(?:e[+-]?\d{1,3})?", re.ASCII)
_UNSEEN = str.maketrans("’−", "'-", "\u200b\u200e\u200f\u2060\ufeff")

#: A slip of one letter is looked for in words of at least this length.
SHORTEST_WORD = 4

#: Among more labels than this, twins are sought by their text alone.
MOST_COMPARED = 5000


def _spaced(label: Any) -> str:
    text = label.decode(errors="replace") if isinstance(label, bytes) else str(label)
    if not text.isascii():
        text = unicodedata.normalize("NFKC", text).translate(_UNSEEN)
    return " ".join(text.split())


def _is_text(label: Any) -> bool:
    return isinstance(label, str | bytes)


def _number(value: Any) -> Any:
    """A number without the rounding of binary arithmetic, or of single precision."""
    if not abs(value) < 1e30 or value == int(value):
        return value
    value = float(value)
    return (
        float(str(np.float32(value)))
        if float(np.float32(value)) == value
        else float(f"{value:.13g}")
    )


def meaning(label: Any) -> tuple[str, Hashable]:
    """A label's kind and its value, whichever way it is written."""
    if _is_text(label):
        text = _spaced(label).casefold()
        if _NUMBER.fullmatch(text):
            return "number", _number(decimal.Decimal(text))
        if text in ("true", "false"):
            return "truth", text == "true"
        if date := read_date(text):
            return "date", tuple(day.replace(tzinfo=None) for day in date.likely())
        return "text", text
    if isinstance(label, bool | np.bool_):
        return "truth", bool(label)
    if isinstance(label, dt.date | np.datetime64 | pd.Period):
        stamp = label.start_time if isinstance(label, pd.Period) else pd.Timestamp(label)
        return "date", (stamp.tz_localize(None).to_pydatetime(warn=False),)
    if isinstance(label, dt.timedelta | np.timedelta64):
        return "duration", pd.Timedelta(label)
    if isinstance(label, numbers.Real | decimal.Decimal):
        return "number", _number(label.item() if isinstance(label, np.generic) else label)
    if isinstance(label, tuple):
        return "tuple", tuple(map(meaning, label))
    return type(label).__name__, _spaced(label).casefold()


def _instant(label: Any) -> dt.datetime | None:
    """The moment that a label with a time zone names."""
    if _is_text(label):
        date = read_date(_spaced(label))
        label = date.likely()[0] if date else None
    return label if isinstance(label, dt.datetime) and label.tzinfo else None


def _words(label: Any) -> list[str]:
    """Letters and numbers, without accents, punctuation or leading zeros."""
    text = unicodedata.normalize("NFKD", _spaced(label).casefold())
    text = "".join(c for c in text if not unicodedata.combining(c))
    return [word.lstrip("0") + "#" * word.isdigit() for word in re.findall(r"\d+|[^\W\d_]+", text)]


def _shortenings(label: Any) -> Iterator[str]:
    """The label's words run together: whole, and then short of one letter of a long word."""
    words = _words(label)
    joined, start = "".join(words), 0
    yield joined
    for word in words:
        if word.isalpha() and len(word) >= SHORTEST_WORD:
            yield from (joined[:k] + joined[k + 1 :] for k in range(start, start + len(word)))
        start += len(word)


def _one_slip(first: Any, second: Any) -> bool:
    """Given a shared shortening: a letter added, dropped or changed, or two of them swapped."""
    a, b = "".join(_words(first)), "".join(_words(second))
    differ = [k for k, (x, y) in enumerate(zip(a, b, strict=False)) if x != y]
    swapped = (
        len(differ) == 2 and a[differ[0] : differ[0] + 2] == b[differ[0] : differ[0] + 2][::-1]
    )
    return len(a) != len(b) or len(differ) < 2 or swapped


class Known:
    """Fitted labels, against which others are matched. `what` names those others in messages."""

    def __init__(self, labels: Iterable[Any], what: str) -> None:
        self.labels, self._what = list(labels), what
        self._exact = {label: k for k, label in enumerate(self.labels)}

    def find(self, label: Any) -> int | None:
        """The position of the label that is plainly the same, if there is one."""
        if not isinstance(label, Hashable):
            raise InputError(f"{self._what} must be one label, not a {type(label).__name__}.")
        if label in self._exact:
            return self._exact[label]
        found = self._same(label)
        if len(found) > 1:
            raise InputError(
                f"{self._what} holds {listing([label])}, which could be any of "
                f"{listing(self.labels[k] for k in found)}. Write it as the fitted data do."
            )
        return found[0] if found else None

    def near(self, label: Any) -> list[Any]:
        """The one label that an unmatched one is probably a slip for, as a list; or nothing."""
        kind, value = meaning(label)
        close = self._index.get((kind, value), []) or self._index.get(("folded", value), [])
        if not close and kind == "date" and isinstance(value, tuple) and len(value) == 1:
            close = self._index.get(("day", value[0].date()), [])
            # Two times of one day differ plainly, unless one of them has lost its hour.
            hours = [value[0], *(self._days(k)[0] for k in close)]
            close = close if any(moment.time() == dt.time() for moment in hours) else []
        elif not close and kind == "text":
            close = self._slips(label)
            # Labels that are one letter apart among themselves form a series, which this goes on.
            if len(close) == 1 and len(self._slips(self.labels[close[0]])) > 1:
                close = [k for k in close if _words(self.labels[k]) == _words(label)]
        return [self.labels[close[0]]] if len(close) == 1 else []

    def require(self, labels: Iterable[Any], others: str) -> Ints:
        """The position of each label. `others` introduces the known ones in the refusal."""
        labels = list(labels)
        found = [self.find(label) for label in labels]
        strangers = [label for label, k in zip(labels, found, strict=True) if k is None]
        if strangers:
            near = [known for label in strangers[:8] for known in self.near(label)]
            raise InputError(
                f"{self._what} holds {listing(strangers)}, which {others} {listing(self.labels)}."
                + (f" Did you mean {listing(near)}?" if near else "")
            )
        return np.array(found, dtype=np.int64)

    def extend(self, values: pd.Series, noun: str) -> tuple[Ints, list[Any]]:
        """Each value's position among the known labels and then the new ones; and those.

        A missing value has the position −1.
        """
        codes, met = factorize(values, self._what)
        new, positions, slips = Known([], self._what), [], []
        for label in met:
            k = self.find(label)
            if k is None and isinstance(label, str) and label.strip() in STRINGIFIED:
                k = -1
            elif k is None:
                if (k := new.find(label)) is None:
                    k = new._add(label)
                    slips += [f"{listing([label])} is not {listing([n])}" for n in self.near(label)]
                k += len(self.labels)
            positions.append(k)
        if slips:
            warn(
                f"{self._what}: {'; '.join(slips[:5])}. It was taken for a new {noun}; if it is a "
                "slip, write it as the fitted data do."
            )
        return np.array([*positions, -1], dtype=np.int64)[codes], new.labels

    def twins(self) -> list[Any]:
        """The first two labels that look like one thing spelt in two ways, if there are any."""
        first: dict[Any, Any] = {}
        for label in self.labels:
            keys: list[Any] = [_spaced(label)]
            # Short labels such as the genotypes "Aa" and "aa" differ in case on purpose.
            if len(keys[0]) > 2:
                keys.append(keys[0].casefold().rstrip("."))
            for key in keys:
                if first.setdefault(key, label) is not label:
                    return [first[key], label]
        for same in self._index.values() if len(self.labels) <= MOST_COMPARED else ():
            if len(same) < 2:
                continue
            pair = [self.labels[k] for k in same[:2]]
            (kind, value), other = meaning(pair[0]), meaning(pair[-1])
            # As text, 1.1 and 1.10 are two plots.
            codes = (
                kind == "number"
                and all(map(_is_text, pair))
                and str(value).rstrip("0").partition(".")[2]
            )
            if (
                (kind, value) == other
                and kind != "text"
                and not (codes or any(map(_instant, pair)))
            ):
                return pair
        return []

    def _add(self, label: Any) -> int:
        k = self._exact[label] = len(self.labels)
        self._enter(self._index, k, label)
        self.labels.append(label)
        return k

    @cached_property
    def _index(self) -> dict[Any, list[int]]:
        index: dict[Any, list[int]] = {}
        for k, label in enumerate(self.labels):
            self._enter(index, k, label)
        return index

    @staticmethod
    def _enter(index: dict[Any, list[int]], k: int, label: Any) -> None:
        kind, value = meaning(label)
        keys = [(kind, value), ("spaced", _spaced(label)), ("folded", _spaced(label).casefold())]
        if kind == "date" and isinstance(value, tuple):
            keys += [("day", day) for day in {moment.date() for moment in value}]
        for key in keys:
            index.setdefault(key, []).append(k)

    @cached_property
    def _case_counts(self) -> bool:
        """Whether the fitted labels tell things apart by letter case alone."""
        texts = {_spaced(label) for label in self.labels if _is_text(label)}
        return len({text.casefold() for text in texts}) < len(texts)

    def _days(self, k: int) -> Any:
        return meaning(self.labels[k])[1]

    def _same(self, label: Any) -> list[int]:
        index, (kind, value), text = self._index, meaning(label), _spaced(label)
        if _is_text(label) and ("spaced", text) in index:
            return index["spaced", text]
        found = index.get((kind, value), [])
        if kind == "number" and _is_text(label):
            # As text, 1.10 and 007 are codes, and not 1.1 and 7.
            return [k for k in found if not _is_text(self.labels[k])]
        if kind == "date":
            return self._same_date(label, value, found)
        found = found or index.get(("folded", text.casefold()), [])
        return [] if kind == "text" and len(found) == 1 and self._case_counts else found

    def _same_date(self, label: Any, days: Any, found: list[int]) -> list[int]:
        if instant := _instant(label):
            if instant in self._exact:
                return [self._exact[instant]]
            return [k for k in found if _instant(self.labels[k]) in (None, instant)]
        for day in [] if found else days:
            for k in self._index.get(("day", day.date()), []):
                if day in self._days(k) and len(days) != len(self._days(k)):
                    raise InputError(
                        f"{self._what} holds {listing([label])}. That may be the fitted "
                        f"{listing([self.labels[k]])}, but day and month cannot be told apart. "
                        "Write it as the fitted data do."
                    )
        return found

    @cached_property
    def _shortened(self) -> dict[str, set[int]]:
        index: dict[str, set[int]] = {}
        for k, label in enumerate(self.labels):
            for text in _shortenings(label) if _is_text(label) else ():
                index.setdefault(text, set()).add(k)
        return index

    def _slips(self, label: Any) -> list[int]:
        shared = {k for text in _shortenings(label) if text for k in self._shortened.get(text, ())}
        alike = [k for k in shared if _words(self.labels[k]) == _words(label)]
        close = [k for k in shared if _one_slip(label, self.labels[k])]
        return sorted(alike if alike and label not in self._exact else close)


def shown(label: Any) -> str:
    """A label as people write it: a day has no time."""
    if isinstance(label, tuple):
        return f"({', '.join(map(shown, label))})"
    return label if isinstance(label, str) else str(label).removesuffix(" 00:00:00")
