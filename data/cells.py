"""What one cell can mean: a number under either decimal mark, a missing value, or a label."""

import re
import unicodedata
from collections.abc import Iterator, Sequence
from typing import NamedTuple

import numpy as np

from gibbsmith.core.missing import is_missing_number

# A workbook stores numbers as numbers, and those need no interpretation.
Cell = str | float


class Row(NamedTuple):
    """Trimmed cells, and the number that an editor or a spreadsheet shows beside them."""

    number: int
    cells: list[Cell]


class Source(NamedTuple):
    """The rows of a file, and what its way of separating cells says about them."""

    rows: Iterator[Row]
    semicolons: bool = False  # chosen by spreadsheets where the decimal mark is a comma
    short_header: bool = False  # a header one cell short may stand above row names


class Column(NamedTuple):
    """A column as its different cells, so that each is interpreted once."""

    name: str
    cells: list[Cell]
    codes: np.ndarray
    numbers: Sequence[int]

    def cite(self, index: int | np.integer) -> str:
        """Where a cell first occurs, for a message."""
        row = self.numbers[int(np.argmax(self.codes == index))]
        return f"{as_text(self.cells[index])[:40]!r} in row {row}, column {self.name!r}"


_PLAIN = str.maketrans(
    {"−": "-", "–": "-", "’": "'", "\u00a0": " ", "\u202f": " ", "\u2009": " "}
    | {chr(code + 0xFEE0): chr(code) for code in range(0x21, 0x7F)}  # full-width forms
)


def _grammar(decimal: str, group: str) -> re.Pattern[str]:
    thousands = rf"[1-9]\d{{0,2}}(?:[{group} ']\d{{3}})+"
    lakhs = rf"[1-9]\d?(?:[{group}]\d\d)+[{group}]\d{{3}}"
    digits = rf"(?:\d+|{thousands}|{lakhs})(?:[{decimal}]\d*)?|[{decimal}]\d+"
    return re.compile(rf"[+-]?(?:(?:{digits})(?:e[+-]?\d+)?|inf|infinity)", re.I | re.A)


_GRAMMAR = {".": _grammar(".", ","), ",": _grammar(",", ".")}
_TO_PYTHON = {".": str.maketrans("", "", ", '"), ",": str.maketrans(",", ".", ". '")}


def to_number(cell: Cell, decimal: str) -> float | None:
    """The value of a cell written with this decimal mark, or None if it has none."""
    if not isinstance(cell, str):
        return cell
    if not cell.isascii():
        cell = cell.translate(_PLAIN)
    if _GRAMMAR[decimal].fullmatch(cell):
        return float(cell.translate(_TO_PYTHON[decimal]))
    return None


def is_number(cell: Cell) -> bool:
    """Whether the cell is a number under either decimal mark."""
    return to_number(cell, ".") is not None or to_number(cell, ",") is not None


def is_word(cell: Cell) -> bool:
    """Whether the cell has no place in a column of numbers."""
    return not is_missing_number(cell) and not is_number(cell)


def as_text(cell: Cell) -> str:
    """The cell as a spreadsheet shows it."""
    return cell if isinstance(cell, str) else f"{cell:.15g}"


def as_label(cell: Cell) -> str:
    """The cell as text, with one spelling for accents and spaces that look the same."""
    return unicodedata.normalize("NFC", as_text(cell)).replace("\u00a0", " ")


def trim(cell: str) -> str:
    """Remove the padding, including the kinds that cannot be seen."""
    return cell.strip().strip("\u200b\u200e\u200f\u2060").strip()
