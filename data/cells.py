"""The rows, columns and cells of a file, and what a cell means as a number or as a label."""

import re
import unicodedata
from collections.abc import Iterator, Mapping, Sequence
from typing import NamedTuple

import numpy as np

from gibbsmith.core.errors import warn
from gibbsmith.core.missing import is_missing_number

# A workbook stores numbers as numbers, and those need no interpretation.
Cell = str | float


class Row(NamedTuple):
    """Trimmed cells, and the number that an editor or a spreadsheet shows beside them."""

    number: int
    cells: list[Cell]

    def at(self, column: int) -> Cell:
        """The cell in a column, which is empty beyond the end of the row."""
        return self.cells[column] if column < len(self.cells) else ""

    def __str__(self) -> str:
        return repr(", ".join(as_text(cell) for cell in self.cells if cell != "")[:50])


class Source(NamedTuple):
    """The rows of a file, and what its format says about them."""

    rows: Iterator[Row]
    semicolons: bool = False  #: chosen by spreadsheets where the decimal mark is a comma
    short_header: bool = False  #: a header that is one cell short may stand above row names
    warnings: Mapping[int, list[str]] = {}  #: those due for the column at each position


class Column(NamedTuple):
    """A column as its distinct cells, so that each is interpreted once.

    Its k-th entry is ``cells[codes[k]]``, and stands in row ``numbers[k]`` of the file.
    """

    name: str
    cells: list[Cell]
    codes: np.ndarray
    numbers: Sequence[int]

    def place(self, index: int | np.integer) -> str:
        """Where ``cells[index]`` first occurs."""
        return f"row {self.numbers[int(np.argmax(self.codes == index))]}, column {self.name!r}"

    def cite(self, index: int | np.integer) -> str:
        """A cell and its place, for a message."""
        return f"{as_text(self.cells[index])[:40]!r} in {self.place(index)}"

    def warn(self, index: int | np.integer, complaint: str, private: str = "") -> None:
        """Warn of a cell. A fit keeps neither it nor `private`, since its row may go unused."""
        kept = f"The cell in {self.place(index)} {complaint.replace(private, '')}"
        warn(f"{self.cite(index)} {complaint}", kept=kept)


_TO_ASCII = str.maketrans(
    {"−": "-", "–": "-", "’": "'", "\u00a0": " ", "\u202f": " ", "\u2009": " "}
    | {chr(code + 0xFEE0): chr(code) for code in range(0x21, 0x7F)}  # full-width forms
)


def _number_pattern(decimal: str, group: str) -> re.Pattern[str]:
    thousands = rf"[1-9]\d{{0,2}}(?:[{group} ']\d{{3}})+"
    lakhs = rf"[1-9]\d?(?:[{group}]\d\d)+[{group}]\d{{3}}"
    digits = rf"(?:\d+|{thousands}|{lakhs})(?:[{decimal}]\d*)?|[{decimal}]\d+"
    return re.compile(rf"[+-]?(?:(?:{digits})(?:e[+-]?\d+)?|inf|infinity)", re.I | re.A)


_NUMBER = {".": _number_pattern(".", ","), ",": _number_pattern(",", ".")}
_TO_PYTHON = {".": str.maketrans("", "", ", '"), ",": str.maketrans(",", ".", ". '")}
_SYMBOL = r"[A-Z]{0,2}[$¢£¥\u20a0-\u20bf]|%"
# A symbol before or after the digits. Accountants write a negative amount in brackets.
_WITH_SYMBOL = re.compile(rf"([-+(]?) ?({_SYMBOL})? *([-+(]?[\d.,][\d.,' ]*\)?) ?({_SYMBOL})?(\)?)")


def to_number(cell: Cell, decimal: str) -> float | None:
    """The value of a cell written with this decimal mark, or None if it has none."""
    if not isinstance(cell, str):
        return cell
    if not cell.isascii():
        cell = cell.translate(_TO_ASCII)
    if _NUMBER[decimal].fullmatch(cell):
        return float(cell.translate(_TO_PYTHON[decimal]))
    return None


def without_symbol(cells: Sequence[Cell]) -> tuple[Sequence[Cell], str]:
    """The cells without the currency or percent sign that all of them have, and that sign.

    Missing cells need none. If any other lacks it, the cells are unchanged and the sign is "".
    """
    bare, symbol = [], ""
    for cell in cells:
        if is_missing_number(cell):
            bare.append(cell)
            continue
        found = _WITH_SYMBOL.fullmatch(str(cell).translate(_TO_ASCII))
        if (
            not found
            or bool(found[2]) == bool(found[4])
            or symbol not in ("", found[2] or found[4])
        ):
            return cells, ""
        symbol, number = found[2] or found[4], found[1] + found[3].strip() + found[5]
        bare.append(f"-{number[1:-1]}" if number[0] + number[-1] == "()" else number)
    return bare, symbol


def is_number(cell: Cell) -> bool:
    """Whether the cell is a number under either decimal mark."""
    return to_number(cell, ".") is not None or to_number(cell, ",") is not None


def is_word(cell: Cell) -> bool:
    """Whether the cell is neither a number nor a missing one."""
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
