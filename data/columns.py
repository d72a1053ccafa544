"""From columns of cells to a data frame: numbers, dates or labels, and the decimal mark."""

import re
import unicodedata
from collections.abc import Sequence
from typing import NamedTuple

import numpy as np
import pandas as pd

from gibbsmith.core.checks import find_column
from gibbsmith.core.errors import InputError, warn
from gibbsmith.data.cells import MISSING, Cell, as_label, as_text, is_missing_number, to_number
from gibbsmith.data.layout import Table

# Leading zeros, or more digits than a float holds, make a code rather than a quantity.
_CODE = re.compile(r"0\d+|\d{16,}")
_PLAIN_NUMBERS = re.compile(r"[0-9.eE+-]*")
_DRESSED_NUMBER = re.compile(r"\([\d.,]+\)|[\d.,]+ ?[-%€]|-?[$€£<>] ?-?[\d.,]+")
_ISO_DATE = re.compile(r"\d{4}([-/])\d\d\1\d\d([T ]\d\d:\d\d(:\d\d(\.\d+)?)?)?")


class _Column(NamedTuple):
    """A column as its different cells, so that each is interpreted once."""

    name: str
    cells: list[Cell]
    codes: np.ndarray
    numbers: Sequence[int]

    def cite(self, index: int | np.integer) -> str:
        """Where a cell first occurs, for a message."""
        row = self.numbers[int(np.argmax(self.codes == index))]
        return f"{as_text(self.cells[index])[:40]!r} in row {row}, column {self.name!r}"


# The value of each different cell under each decimal mark; NaN where it has none.
_Readings = dict[str, np.ndarray]


def to_frame(
    table: Table, *, decimal: str | None, text: list[str], semicolons: bool
) -> pd.DataFrame:
    """Give each column its type."""
    literal = {find_column(pd.DataFrame(columns=list(table.columns)), n, "text") for n in text}
    columns = []
    for name, cells in table.columns.items():
        codes, different = pd.factorize(np.array(cells, dtype=object))
        columns.append(_Column(name, list(different), codes, table.numbers))
    numeric = {c.name: r for c in columns if c.name not in literal and (r := _read_numbers(c))}
    marks = {name: _possible_marks(readings) for name, readings in numeric.items()}
    shown = {possible[0] for possible in marks.values() if len(possible) == 1}
    values = {}
    for column in columns:
        if readings := numeric.get(column.name):
            mark = decimal or _choose_mark(column, readings, marks[column.name], shown, semicolons)
            different = _as_numbers(column, readings, mark)
        else:
            different = _as_labels(column, column.name in literal)
        values[column.name] = different[column.codes]
    return pd.DataFrame(values, index=_index(table.row_names))


def _read_numbers(column: _Column) -> _Readings | None:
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
    column: _Column, readings: _Readings, possible: list[str], shown: set[str], semicolons: bool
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


def _as_numbers(column: _Column, readings: _Readings, mark: str) -> np.ndarray:
    values, other = readings[mark], readings["," if mark == "." else "."]
    for index in np.flatnonzero(np.isnan(values) & ~np.isnan(other))[:1]:
        raise InputError(
            f"{column.cite(index)} is not a number when the decimal mark is {mark!r}. "
            "Write the whole column with one mark, and give that one as decimal."
        )
    whole = bool(np.all((np.abs(values) < 2**53) & (values == np.round(values))))
    return values.astype(np.int64) if whole else values


def _as_labels(column: _Column, literal: bool) -> np.ndarray:
    missing = {""} if literal else MISSING
    labels = [None if cell in missing else as_label(cell) for cell in column.cells]
    known = [label for label in labels if label is not None]
    if not literal:
        if all(map(_ISO_DATE.fullmatch, known)):
            dates = pd.to_datetime(labels, format="ISO8601", errors="coerce")
            if dates.notna().sum() == len(known):
                return dates.to_numpy()
        _warn_of_doubtful_labels(column, known)
        _warn_of_near_twins(column, labels)
    return np.array([np.nan if label is None else label for label in labels], dtype=object)


def _warn_of_doubtful_labels(column: _Column, known: list[str]) -> None:
    """Among labels, a sign for "missing" and a label can look alike."""
    for index, cell in enumerate(column.cells):
        if cell == "NA" and all(re.fullmatch("[A-Z]{2}", label) for label in known):
            warn(
                f"{column.cite(index)} was read as missing. If it is a code like the others, "
                f"give text={column.name!r}."
            )
        elif cell not in MISSING and is_missing_number(cell) and not _in_a_scale(cell, known):
            warn(
                f"{column.cite(index)} was read as a label. If it means a missing value, write "
                f"NA; if not, text={column.name!r} says so."
            )


def _warn_of_near_twins(column: _Column, labels: list[str | None]) -> None:
    """A slip of the keyboard makes a group or a state of its own."""
    first: dict[str, int] = {}
    for index, label in enumerate(labels):
        # Short labels such as the genotypes "Aa" and "aa" differ in case on purpose.
        if label is not None and len(label) > 2:
            plain = unicodedata.normalize("NFKC", label).casefold().replace("’", "'")
            twin = first.setdefault(" ".join(plain.split()).rstrip("."), index)
            if labels[twin] != label:
                warn(
                    f"{column.cite(index)} was kept apart from {labels[twin]!r}. If they mean the "
                    f"same, spell them alike; if not, text={column.name!r} says so."
                )
                return


def _in_a_scale(cell: Cell, known: list[str]) -> bool:
    return cell in ("none", "NONE") or (cell in ("-", "--") and "+" in known)


def _index(row_names: list[str] | None) -> pd.Index | None:
    """R and pandas number the rows that have no names, which is not worth keeping."""
    if row_names is None or all(name.isdecimal() and name == str(int(name)) for name in row_names):
        return None
    return pd.Index(row_names)
