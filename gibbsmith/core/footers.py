"""Rows that sum up a table, such as Total, Mean and SD, and so are not data."""

import re
from collections import Counter
from collections.abc import Callable, Sequence
from typing import Any

import numpy as np

from gibbsmith.core.checks import listing
from gibbsmith.core.errors import warn
from gibbsmith.core.types import Floats

#: A table with no name of a summary among so many last rows is not searched.
LAST_ROWS = 10


def _spreads(x: Floats) -> list[float]:
    return [x.std(ddof=1), x.std()]


# The names of each statistic, and the values that it may have.
_STATISTICS: dict[str, Callable[[Floats], list[float]]] = {
    r"(sub)?(total[se]?|totaal|sum|summe|somme|suma|gesamt)|.+ total|total .+|overall|all|mean"
    r"|average|avg|ave|mittelwert|mittel|moyenne|media|promedio": lambda x: [x.sum(), x.mean()],
    r"median|50%": lambda x: [float(np.median(x))],
    r"sd|std|st(an)?d(ard)? ?dev(iation)?( [sp])?|st ?dev( [sp])?|stabw|standardabweichung"
    r"|[ée]cart type": _spreads,
    r"sem?|std? ?err(or)?|standard error": lambda x: [s / np.sqrt(x.size) for s in _spreads(x)],
    r"var(iance)?": lambda x: [s**2 for s in _spreads(x)],
}
# A record may equal one of these by chance, so none of them proves a row to be a summary.
_COINCIDENT: dict[str, Callable[[Floats], list[float]]] = {
    r"min(imum)?": lambda x: [x.min()],
    r"max(imum)?": lambda x: [x.max()],
    r"n|count|anzahl": lambda x: [x.size],
    r"range": lambda x: [np.ptp(x)],
    r"%? ?(cv|rsd) ?%?|iqr|mode|q[13]|\d\d?%|(95% )?ci|skewness|kurtosis": lambda x: [],
}
# Names that are seldom anything else. SD and SE are places too, and Max is a person.
_PLAINLY = re.compile(
    r"(sub)?total[se]?|totaal|sum|summe|suma|gesamt|mean|average|median|all|std.*"
)


def _name(label: Any) -> str:
    if not isinstance(label, str):
        return ""
    text = re.sub(r"\(.*\)|:|(?<=\b\w)\.(?=\w\.|$)", "", label.casefold())
    text = " ".join(re.sub(r"[._-]", " ", text).split())
    return re.sub(r"^(grand|overall|group) (?=\w)", "", text)


def _formula(label: Any, among: dict[str, Any]) -> Callable[[Floats], list[float]] | None:
    name = _name(label)
    return next((formula for names, formula in among.items() if re.fullmatch(names, name)), None)


def _is_summary_name(label: Any) -> bool:
    return _formula(label, _STATISTICS | _COINCIDENT) is not None


def has_footer(labels: Any) -> bool:
    """Whether any of a column's last cells could head a row of summaries."""
    return any(map(_is_summary_name, labels[-LAST_ROWS:]))


def _agrees(shown: float, exact: float) -> bool:
    """Whether a value is the exact one, rounded to its own number of decimals."""
    decimals = len(np.format_float_positional(shown).partition(".")[2])
    rounding = min(0.5001 * 10.0**-decimals, 0.1 * abs(exact))
    return abs(shown - exact) <= max(rounding, 1e-3 * abs(exact), 1e-12)


def _sums_up(
    label: str, row: int, bases: Sequence[np.ndarray], columns: Sequence[Floats], at_foot: bool
) -> bool:
    """One column proves a plain name at the foot of the table. Else half of them must agree."""
    plain = at_foot and _PLAINLY.fullmatch(_name(label))
    formula = _formula(label, _STATISTICS | _COINCIDENT)
    filled = [column for column in columns if np.isfinite(column[row])]
    for base in bases if formula else ():
        known = [(column[row], column[base][np.isfinite(column[base])]) for column in filled]
        agreeing = sum(
            x.size > 1 and any(_agrees(shown, exact) for exact in formula(x))  # type: ignore[misc]
            for shown, x in known
        )
        if agreeing and (plain or 2 * agreeing >= len(filled)):
            return True
    return False


def summary_rows(
    labels: Sequence[Any], columns: Sequence[Floats], rows: Sequence[Any]
) -> list[int]:
    """The positions of the rows that are labelled as summaries and are such, said aloud.

    `rows` is what a message calls each row.
    """
    named = {label for label in set(labels) if _is_summary_name(label)}
    places = [k for k, label in enumerate(labels) if label in named]
    data = np.delete(np.arange(len(labels)), places)
    last = [k for k in places if not data.size or k > data[-1]]
    failed, start, before = set(), 0, 0
    for k in places:
        above = int(np.searchsorted(data, k))
        start, before = (before, above) if above > before else (start, before)
        bases = [data[:above], data[start:above]]
        # A label that also marks ordinary rows is a group.
        if labels[k] not in failed and not _sums_up(labels[k], k, bases, columns, k in last[-50:]):
            failed.add(labels[k])
    found = [k for k in places if labels[k] not in failed]
    counts = Counter(labels[k] for k in places)
    # A margin of a pivot table is a whole last group, called All or Total.
    margin = {label for label, n in Counter(labels[k] for k in last).items() if n == counts[label]}
    lone = [k for k in last if counts[labels[k]] == 1 or labels[k] in margin & {"All", "Total"}]
    doubted = [k for k in lone if k in found or _PLAINLY.fullmatch(_name(labels[k]))]
    # One row alone may agree by chance, unless it is a mean or the like at the foot.
    if len(found) < 2 and not any(k in last and _formula(labels[k], _STATISTICS) for k in found):
        for k in (found or doubted)[:1]:
            reason = "may sum up" if k in found else "does not add up"
            quote = f" is labelled {labels[k]!r} but"
            warn(f"Row {rows[k]}{quote} {reason} the rest. It is kept as data.", private=quote)
        return []
    found = sorted({*found, *(k for k in lone if doubted and k >= doubted[0])})
    which, names = ", ".join(str(rows[k]) for k in found[:8]), listing(labels[k] for k in found)
    quote = f" ({names})"
    if len(found) == 1:
        warn(f"Row {which}{quote} sums up the rows above it, and was left out.", private=quote)
    else:
        warn(f"Rows {which}{quote} sum up the rows above them, and were left out.", private=quote)
    return found
