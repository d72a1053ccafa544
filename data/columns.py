"""Giving each column of a file its type: numbers under the right decimal mark, dates or labels."""

import re
from collections.abc import Collection, Sequence
from contextlib import suppress
from typing import Any, NamedTuple

import numpy as np
import pandas as pd

from gibbsmith.core.checks import READING_WARNINGS, find_column
from gibbsmith.core.data_checks import AS_WRITTEN
from gibbsmith.core.errors import InputError, held_warnings, overhear, shareable, warn
from gibbsmith.core.labels import Known
from gibbsmith.core.limits import limit_advice, split_limit
from gibbsmith.core.missing import MISSING, is_code_among, is_doubtful, is_missing_number
from gibbsmith.data import date_columns
from gibbsmith.data.cells import Cell, Column, Source, as_label, is_word, to_number, without_symbol
from gibbsmith.data.layout import Table

# Leading zeros, or more digits than a float holds, make a code rather than a quantity.
_CODE = re.compile(r"0\d+|\d{16,}")
_PLAIN_NUMBERS = re.compile(r"[0-9.eE+-]*")
_FORMATTED_NUMBER = re.compile(r"\([\d.,]+\)|[\d.,]+ ?-")
_TRAILING_ZERO = re.compile(r"\d+[.,]\d*[1-9]0+")


class Uses(NamedTuple):
    """The columns that a model will use, and those of them that it will take as labels."""

    columns: Collection[Any]
    labels: Collection[Any] = ()


class _Numbers(NamedTuple):
    """A column's distinct cells as numbers under each decimal mark, with NaN where they are not."""

    by_mark: dict[str, np.ndarray]
    marks: list[str]  #: the marks under which all its numbers can be read
    words: list[int]  #: the cells that are neither numbers nor missing
    symbol: str  #: the currency or percent sign on every cell, or ""
    sides: list[int]  #: −1 for a limit such as <1.0, 1 for one such as >200, and else 0


def to_frame(
    table: Table,
    source: Source,
    uses: Uses | None,
    *,
    decimal: str | None,
    dayfirst: bool | None,
    text: list[str],
) -> pd.DataFrame:
    """Give each column its type. A fault in a column that is not used leaves it as text.

    All columns are first read in every possible way, since one may show the decimal mark or the
    order of day and month for the others.
    """
    names = pd.DataFrame(columns=list(table.columns))
    literal = {find_column(names, name, "text") for name in text}
    used, as_labels = uses or Uses(table.columns)
    for name in (name for name in table.clashes if name in used):
        raise InputError(table.clashes[name])
    columns = []
    for name, cells in table.columns.items():
        codes, distinct = pd.factorize(np.array(cells, dtype=object))
        columns.append(Column(name, list(distinct), codes, table.numbers))
    free = [c for c in columns if c.name not in literal]
    free = [c for c in free if not (c.name in as_labels and _must_stay_text(c))]
    dates = {c.name: days for c in free if (days := date_columns.read_dates(c))}
    numbers = {c.name: read for c in free if c.name not in dates and (read := _read_numbers(c))}
    orders = {order for days in dates.values() if len(days) == 1 for order in days}
    marks = {read.marks[0] for read in numbers.values() if len(read.marks) == 1 and not read.words}

    def convert(column: Column) -> Any:
        """The value of each distinct cell, or None for labels."""
        for message in source.warnings.get(table.positions[column.name], ()):
            warn(message)
        if column.name in literal:
            return None
        if column.name in dates:
            return date_columns.as_dates(column, dates[column.name], dayfirst, orders)
        if read := numbers.get(column.name):
            return _as_numbers(column, read, decimal, marks, source.semicolons)
        _warn_of_doubtful_labels(column)
        return date_columns.read_quarters(column)

    values, warnings = {}, {}
    for column in columns:
        found = None
        if column.name in used:
            found, warnings[column.name] = overhear(convert, column)
        else:
            with held_warnings(), suppress(InputError):
                found = convert(column)
        if found is None:
            missing = {""} if column.name in literal else MISSING
            found = np.array(
                [np.nan if c in missing else as_label(c) for c in column.cells], object
            )
        values[column.name] = found[column.codes]
    frame = pd.DataFrame(values, index=table.row_labels())
    if vouched := [name for name in frame if name in literal or uses]:
        frame.attrs[AS_WRITTEN] = vouched
    if any(warnings.values()):
        frame.attrs[READING_WARNINGS] = {k: shareable(said) for k, said in warnings.items() if said}
    return frame


def _read_numbers(column: Column) -> _Numbers | None:
    """Read a column under both decimal marks. None means that it holds labels."""
    if any(isinstance(cell, str) and _CODE.fullmatch(cell) for cell in column.cells):
        return None
    cells, symbol = without_symbol(column.cells)
    by_mark, sides = _read_plain(cells), [0] * len(cells)
    if not by_mark:
        sides, bare = map(list, zip(*map(split_limit, cells), strict=True))
        by_mark = {m: np.array([to_number(cell, m) for cell in bare], dtype=float) for m in ".,"}
    unread = np.isnan(by_mark["."]) & np.isnan(by_mark[","])
    words = [k for k in np.flatnonzero(unread).tolist() if not is_missing_number(cells[k])]
    count, limits = np.count_nonzero(~unread), np.count_nonzero(np.array(sides)[~unread])
    # Classes such as <5, 5 and 6-9 are labels. Only a decimal mark speaks for measurements there.
    classes = bool(words) or np.array_equal(by_mark["."], by_mark[","], equal_nan=True)
    doubts = len(words) + limits * classes
    if count - limits * classes < 2 * doubts or (count == 0 and not MISSING.issuperset(cells)):
        return None
    if limits:
        # Beside limits, n.d. is "not detected", and is no missing value.
        words += [k for k in np.flatnonzero(unread).tolist() if limit_advice(cells[k])]
    marks = [mark for mark in ".," if not np.isnan(by_mark[mark][~unread]).any()]
    return _Numbers(by_mark, marks, words, symbol, sides)


def _read_plain(cells: Sequence[Cell]) -> dict[str, np.ndarray] | None:
    """The quick way for a long column of plain numbers that plainly has decimal points."""
    if len(cells) < 1000 or all(c in MISSING or to_number(c, ",") is not None for c in cells[:100]):
        return None
    if _PLAIN_NUMBERS.fullmatch("".join(str(cell) for cell in cells if cell not in MISSING)):
        with suppress(ValueError):
            values = np.array([np.nan if cell in MISSING else float(cell) for cell in cells])
            return {".": values, ",": np.full(len(cells), np.nan)}
    return None


def _as_numbers(
    column: Column, read: _Numbers, decimal: str | None, shown: set[str], semicolons: bool
) -> np.ndarray:
    """The value of each distinct cell. A limit stays text, with a decimal point.

    `decimal` decides the mark, then the column's own cells, then the marks `shown` by others.
    """
    if read.words:
        advice = limit_advice(column.cells[read.words[0]]) or "Correct it or write NA."
        raise InputError(
            f"{column.cite(read.words[0])} is not a number, though most of the column is. {advice} "
            f"If the column holds labels, give text={column.name!r}."
        )
    point, comma = read.by_mark["."], read.by_mark[","]
    if not decimal and len(read.marks) < 2:
        decimal = "." if np.isnan(point).sum() <= np.isnan(comma).sum() else ","
    elif not decimal and len(shown) == 1:
        decimal = next(iter(shown))
    for k in () if decimal else np.flatnonzero((point != comma) & ~np.isnan(point)):
        # A point is the decimal mark unless something in the file speaks for the comma.
        if shown or semicolons or read.symbol not in "$£%" or "," in str(column.cells[k]):
            raise InputError(
                f"{column.cite(k)} could be {point[k]:g} or {comma[k]:g}. "
                "Give decimal='.' for the first, or decimal=',' for the second."
            )
    values, other = (comma, point) if decimal == "," else (point, comma)
    for k in np.flatnonzero(np.isnan(values) & ~np.isnan(other))[:1]:
        raise InputError(
            f"{column.cite(k)} is not a number when the decimal mark is {decimal!r}. "
            "Write the whole column with one mark, and give that one as decimal."
        )
    if read.symbol == "%":
        warn(f"Column {column.name!r} was read in percent: 5% is 5, and not 0.05.")
    _warn_of_merged_labels(column)
    date_columns.warn_of_serial_dates(column, values)
    if any(read.sides):
        each = zip(read.sides, values.tolist(), strict=True)
        return np.array([f"{'<>'[side > 0]}{x:.15g}" if side else x for side, x in each], object)
    whole = np.all((np.abs(values) < 2**53) & (values == np.round(values)))
    return values.astype(np.int64) if whole else values


def _must_stay_text(column: Column) -> bool:
    """Whether labels would merge as numbers (1.1, 1.10) or lose a sign, or most are numbers."""
    texts = [cell for cell in column.cells if isinstance(cell, str)]
    merged = {text.rstrip("0") if _TRAILING_ZERO.fullmatch(text) else text for text in texts}
    most_are_numbers = 0 < 3 * sum(map(is_word, texts)) <= len(column.cells)
    return len(merged) < len(texts) or most_are_numbers or bool(without_symbol(column.cells)[1])


def _warn_of_merged_labels(column: Column) -> None:
    """Measurements may be 1.1 and 1.10 too, but only labels count from 1.1 to 1.9 and then 1.10."""
    cells = column.cells if len(column.cells) < 10_000 else []
    for k, cell in enumerate(cells):
        if isinstance(cell, str) and cell.endswith((".10", ",10")):
            counting = all(f"{cell[:-2]}{n}" in cells for n in range(1, 10))
            if counting and not any(f"{cell[-3]}0" in str(other) for other in cells):
                column.warn(
                    k,
                    f"was read as the same number as another cell, {cell[:-1]}. If the column "
                    f"holds labels, give text={column.name!r}.",
                    private=f", {cell[:-1]}",
                )
                return


def _warn_of_doubtful_labels(column: Column) -> None:
    """Name what may not be a label: a formatted number, a date, a missing value or a slip."""
    labels = {k: as_label(cell) for k, cell in enumerate(column.cells) if cell not in MISSING}
    known, option = list(labels.values()), f"text={column.name!r}"
    formatted = []
    for k in (k for k, label in labels.items() if is_word(label)):
        if not (_FORMATTED_NUMBER.fullmatch(labels[k]) or without_symbol([labels[k]])[1]):
            break
        formatted.append(k)
    else:
        for k in formatted[:1]:
            column.warn(
                k,
                "is not a plain number, and the cells do not all have one currency or percent "
                "sign, so the column was read as text. For numbers, save it without formatting.",
            )
    date_columns.warn_of_unread_dates(column)
    for k, cell in enumerate(column.cells):
        if cell == "NA" and is_code_among(known):
            column.warn(k, f"was read as missing. If it is a code like the others, give {option}.")
        elif k in labels and is_doubtful(cell, known):
            column.warn(
                k,
                f"was read as a label. If it means a missing value, write NA; if not, {option} "
                "says so.",
            )
    if twins := Known(dict.fromkeys(known), column.name).twins():
        column.warn(
            list(labels)[known.index(twins[1])],
            f"was kept apart from {twins[0]!r}, a label like it. If they mean the same, spell them "
            f"alike; if not, {option} says so.",
            private=f"{twins[0]!r}, ",
        )
