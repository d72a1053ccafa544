"""From columns of cells to a data frame: numbers, dates or labels, and the decimal mark."""

import re
from collections.abc import Collection, Iterator
from contextlib import contextmanager, suppress
from typing import Any, NamedTuple

import numpy as np
import pandas as pd

from gibbsmith.core.checks import find_column
from gibbsmith.core.errors import InputError, held_warnings, warn
from gibbsmith.core.labels import Known
from gibbsmith.core.missing import MISSING, is_code_among, is_doubtful, is_missing_number
from gibbsmith.core.scrutiny import AS_WRITTEN
from gibbsmith.data import date_columns
from gibbsmith.data.cells import Cell, Column, as_label, is_word, to_number
from gibbsmith.data.layout import Table

# Leading zeros, or more digits than a float holds, make a code rather than a quantity.
_CODE = re.compile(r"0\d+|\d{16,}")
_PLAIN_NUMBERS = re.compile(r"[0-9.eE+-]*")
_DRESSED_NUMBER = re.compile(r"\([\d.,]+\)|[\d.,]+ ?[-%€]|-?[$€£<>] ?-?[\d.,]+")
_TENTH_OR_TEN = re.compile(r"\d+[.,]\d*[1-9]0+")

# The value of each different cell under each decimal mark; NaN where it has none.
_Readings = dict[str, np.ndarray]


class Uses(NamedTuple):
    """The columns that a model will use, and those of them that it will take as labels."""

    columns: Collection[Any]
    labels: Collection[Any] = ()


def to_frame(
    table: Table,
    *,
    decimal: str | None,
    dayfirst: bool | None,
    text: list[str],
    semicolons: bool,
    uses: Uses | None,
) -> pd.DataFrame:
    """Give each column its type. A fault in a column that is not used leaves it as text."""
    names = pd.DataFrame(columns=list(table.columns))
    literal = {find_column(names, name, "text") for name in text}
    used, as_labels = uses or Uses(table.columns)
    for name in (name for name in table.clashes if name in used):
        raise InputError(table.clashes[name])
    columns = []
    for name, cells in table.columns.items():
        codes, different = pd.factorize(np.array(cells, dtype=object))
        columns.append(Column(name, list(different), codes, table.numbers))
    numeric, dated, typed = {}, {}, dict[str, Any]()
    for column in (column for column in columns if column.name not in literal):
        with _aloud_if(column.name in used):
            if column.name in as_labels and _must_stay_text(column):
                continue
            if (periods := date_columns.read_periods(column)) is not None:
                typed[column.name] = periods
            elif readings := _read_numbers(column):
                numeric[column.name] = readings
            elif (iso := date_columns.read_iso(column)) is not None:
                typed[column.name] = iso
            elif dates := date_columns.read_dates(column):
                dated[column.name] = dates
    marks = {name: _possible_marks(readings) for name, readings in numeric.items()}
    shown = {possible[0] for possible in marks.values() if len(possible) == 1}
    orders = {order for dates in dated.values() for order in date_columns.orders_shown(dates)}
    values = {}
    for column in columns:
        name = column.name
        with _aloud_if(name in used):
            if readings := numeric.get(name):
                mark = decimal or _choose_mark(column, readings, marks[name], shown, semicolons)
                typed[name] = _as_numbers(column, readings, mark)
                _warn_of_merged_labels(column)
                date_columns.doubt_serial_numbers(column, typed[name])
            elif name in dated:
                typed[name] = date_columns.as_dates(column, dated[name], dayfirst, orders)
            if typed.get(name) is None and name not in literal:
                _doubt_labels(column)
        found = typed.get(name)
        values[name] = (_as_labels(column, name in literal) if found is None else found)[
            column.codes
        ]
    frame = pd.DataFrame(values, index=_index(table.row_names, list(table.columns)))
    if vouched := [name for name in frame if name in literal or uses]:
        frame.attrs[AS_WRITTEN] = vouched
    return frame


@contextmanager
def _aloud_if(used: bool) -> Iterator[None]:
    if used:
        yield
    else:
        with held_warnings(), suppress(InputError):
            yield


def _merged(column: Column) -> list[int]:
    """The cells such as 1.10, where the column has 1.1 too."""
    texts = {cell for cell in column.cells if isinstance(cell, str)}
    padded = [text for text in texts if text.endswith("0") and _TENTH_OR_TEN.fullmatch(text)]
    short = pd.Series([text.rstrip("0") for text in padded], dtype=object)
    twice = {
        t for t, s, d in zip(padded, short, short.duplicated(), strict=True) if d or s in texts
    }
    return [k for k, cell in enumerate(column.cells) if cell in twice] if twice else []


def _must_stay_text(column: Column) -> bool:
    """Whether labels would merge as numbers, or only most of them are numbers."""
    words = [cell for cell in column.cells if is_word(cell)]
    return bool(_merged(column)) or 0 < 3 * len(words) <= len(column.cells)


def _warn_of_merged_labels(column: Column) -> None:
    """Measurements may be 1.1 and 1.10 too. Labels count on, from 1.1 to 1.9 and then 1.10."""
    for k in _merged(column) if len(column.cells) < 10_000 else ():
        stem, mark, count = re.split("([.,])", str(column.cells[k]))
        counting = all(f"{stem}{mark}{n}" in column.cells for n in range(1, 11)) and count == "10"
        if counting and not any(f"{mark}0" in str(cell) for cell in column.cells):
            warn(
                f"{column.cite(k)} was read as the number {stem}{mark}1, which the column has too. "
                f"If it holds labels, give text={column.name!r}."
            )
            return


def _read_numbers(column: Column) -> _Readings | None:
    """Read a column of numbers both ways. None means that it holds labels."""
    if any(isinstance(cell, str) and _CODE.fullmatch(cell) for cell in column.cells):
        return None
    readings = _read_plain(column.cells) or {
        mark: np.array([to_number(cell, mark) for cell in column.cells], dtype=float)
        for mark in ".,"
    }
    unread = np.flatnonzero(np.isnan(readings["."]) & np.isnan(readings[","]))
    words = [i for i in unread if not is_missing_number(column.cells[i])]
    count = len(column.cells) - len(unread)
    if words and count >= 2 * len(words):
        raise InputError(
            f"{column.cite(words[0])} is not a number, though most of the column is. Correct it "
            f"or write NA; if the column holds labels, give text={column.name!r}."
        )
    dressed = [i for i in words if _DRESSED_NUMBER.fullmatch(str(column.cells[i]))]
    if dressed and len(dressed) == len(words):
        warn(
            f"{column.cite(dressed[0])} is not a plain number, so the column was read as text. "
            "To use it as numbers, save it without the formatting."
        )
    if words or (count == 0 and not MISSING.issuperset(column.cells)):
        return None
    return readings


def _read_plain(cells: list[Cell]) -> _Readings | None:
    """The quick way for a long column of plain numbers that plainly has decimal points."""
    if len(cells) < 1000 or not _PLAIN_NUMBERS.fullmatch(
        "".join(str(cell) for cell in cells if cell not in MISSING)
    ):
        return None
    if all(cell in MISSING or to_number(cell, ",") is not None for cell in cells[:100]):
        return None
    try:
        values = np.array([np.nan if cell in MISSING else float(cell) for cell in cells])
    except ValueError:
        return None
    return {".": values, ",": np.full(len(cells), np.nan)}


def _possible_marks(readings: _Readings) -> list[str]:
    """The decimal marks under which every number of a column can be read."""
    unread = {mark: np.isnan(values) for mark, values in readings.items()}
    return [mark for mark in ".," if not (unread[mark] & ~(unread["."] & unread[","])).any()]


def _choose_mark(
    column: Column, readings: _Readings, possible: list[str], shown: set[str], semicolons: bool
) -> str:
    """The column's own cells decide, then those of the other columns."""
    if not possible:
        return min(".,", key=lambda mark: np.isnan(readings[mark]).sum())
    if len(possible) == 1:
        return possible[0]
    if len(shown) == 1:
        return next(iter(shown))
    point, comma = readings["."], readings[","]
    for index in np.flatnonzero((point != comma) & ~np.isnan(point)):
        # A point is the decimal mark unless something in the file speaks for the comma.
        if shown or semicolons or "," in str(column.cells[index]):
            raise InputError(
                f"{column.cite(index)} could be {point[index]:g} or {comma[index]:g}. "
                "Give decimal='.' for the first, or decimal=',' for the second."
            )
    return "."


def _as_numbers(column: Column, readings: _Readings, mark: str) -> np.ndarray:
    values, other = readings[mark], readings["," if mark == "." else "."]
    for index in np.flatnonzero(np.isnan(values) & ~np.isnan(other))[:1]:
        raise InputError(
            f"{column.cite(index)} is not a number when the decimal mark is {mark!r}. "
            "Write the whole column with one mark, and give that one as decimal."
        )
    whole = bool(np.all((np.abs(values) < 2**53) & (values == np.round(values))))
    return values.astype(np.int64) if whole else values


def _as_labels(column: Column, literal: bool) -> np.ndarray:
    missing = {""} if literal else MISSING
    return np.array([np.nan if c in missing else as_label(c) for c in column.cells], dtype=object)


def _doubt_labels(column: Column) -> None:
    """A sign for "missing" can look like a label, and a slip makes a group of its own."""
    labels = {k: as_label(cell) for k, cell in enumerate(column.cells) if cell not in MISSING}
    known, say_so = list(labels.values()), f"text={column.name!r}"
    for index, cell in enumerate(column.cells):
        if cell == "NA" and is_code_among(known):
            warn(
                f"{column.cite(index)} was read as missing. If it is a code like the others, "
                f"give {say_so}."
            )
        elif index in labels and is_doubtful(cell, known):
            warn(
                f"{column.cite(index)} was read as a label. If it means a missing value, write "
                f"NA; if not, {say_so} says so."
            )
    if twins := Known(dict.fromkeys(known), column.name).twins():
        index = next(k for k, label in labels.items() if label == twins[1])
        warn(
            f"{column.cite(index)} was kept apart from {twins[0]!r}. If they mean the same, spell "
            f"them alike; if not, {say_so} says so."
        )


def _index(row_names: list[str] | None, columns: list[str]) -> pd.Index | None:
    """R and pandas number the rows that have no names, which is not worth keeping.

    In a cross-table, whose columns bear the same numbers, they are names.
    """
    if row_names is None:
        return None
    numbered = all(name.isdecimal() and name == str(int(name)) for name in row_names)
    crossed = len(row_names) <= 2 * len(columns) and all(map(str.isdecimal, columns))
    return (
        None
        if numbered and (not crossed or set(columns).isdisjoint(row_names))
        else pd.Index(row_names)
    )
