"""Finding a table's header among the first rows of a file, and the column names that it gives.

A header is a row of names, with any rows below it that describe the columns: longer names, units,
or further levels of names. Titles stand above it, and the first row of numbers below it.
"""

import re
from collections import Counter
from itertools import pairwise, starmap, takewhile

from gibbsmith.core.dates import read_date
from gibbsmith.core.errors import InputError, warn
from gibbsmith.core.limits import split_limit
from gibbsmith.data.cells import Cell, Row, as_label, as_text, is_number, is_word, without_symbol

#: The most rows below the names that may describe the columns.
MOST_DESCRIPTIONS = 5

_BRACKETED = re.compile(r"\(.*\)|\[.*\]|\{.*\}|-?")
_UNIT = re.compile(
    r"[pnuµμmcdhkmg]?(?:m|g|l|s|mol|pa|w|wh|j|v|a|hz|n|t|bq|eq|cal|bar|db|iu)"
    r"|°[cfknesw]?|º[cf]?|%|‰|[$€£]|c|f|k|h|hrs?|min|sec|d|yrs?|ha|ft|in|mi|lbs?|oz|kt|kn|mph|kph"
    r"|pp[mbt]|psu|psi|ntu|cfu|bpm|rpm|mmhg|atm|deg[cf]?|rad|usd|eur|gbp|masl|asl|pct|percent|ph"
    r"|celsius|fahrenheit|kelvin|unitless|count|ratio|index|per|dry|wet|dw|ww|north|east|cell"
    r"|(?:degree|year|month|week|day|hour|minute|second|unit|knot|mile|acre|tonne|point|pound)s?"
    r"|(?:kilo|centi|milli)?(?:met(?:re|er)|gram|lit(?:re|er))s?|feet|inch(?:es)?"
)


def read_header(rows: list[Row], number: int | None) -> tuple[list[str], list[Row]]:
    """Split the first non-blank rows of a file into the column names and the rows of data.

    `number` is that of the row of names, 0 if there is none, and None if it is to be found.
    """
    sample = _Sample(rows)
    top = None if number == 0 else 0 if number else sample.find_names()
    if top is None:
        if number is None:
            warn(
                f"Row {rows[0].number} looks like data, so the columns are called column1, column2 "
                f"and so on. If it holds names, give header={rows[0].number}; header=0 says that "
                "no row does."
            )
        return [f"column{j + 1}" for j in range(len(rows[0].cells))], rows
    names, last = sample.distinct_names(top)
    left_out = sample.descriptions(top)[last - top :]
    end = last + 1 + len(left_out)
    if end == len(rows):
        raise InputError(f"There is no data below the header in row {rows[top].number}.")
    if left_out and sample.is_index_name(left_out[-1], top):
        index_names = left_out.pop()
        names = [as_label(index_names.at(j)) or name for j, name in enumerate(names)]
    for row in (row for row in left_out if not _is_bracketed(row)):
        warn(
            f"Row {row.number} ({row}) was left out as a row of units or of other names.",
            f" ({row})",
        )
    return names, rows[end:]


class _Sample:
    """The first non-blank rows of a file. Titles come first, so the later half shows the table.

    `columns` are the positions that are mostly filled there, and `numeric` those that mostly hold
    numbers. A currency or percent sign on all of a column's numbers is removed from `rows`.
    """

    def __init__(self, rows: list[Row]) -> None:
        self.written = rows
        self.rows = [Row(row.number, list(row.cells)) for row in rows]
        body = self.rows[len(rows) // 2 :]
        filled = Counter(j for row in body for j, cell in enumerate(row.cells) if cell != "")
        self.columns = sorted(j for j, n in filled.items() if 2 * n >= len(body)) or sorted(filled)
        for j in (j for j in self.columns if without_symbol([row.at(j) for row in body])[1]):
            for row in (row for row in self.rows if j < len(row.cells)):
                row.cells[j] = without_symbol([row.cells[j]])[0][0]
        for j in self.columns:
            self._take_limits_for_numbers(j, body)
        self.numeric = [j for j in self.columns if _mostly_numbers([row.at(j) for row in body])]

    def _take_limits_for_numbers(self, j: int, body: list[Row]) -> None:
        """In a column of numbers and limits, drop their signs. The first word may be a name."""
        if not any(is_word(split_limit(row.at(j))[1]) for row in body):
            worded = [row for row in self.rows if is_word(row.at(j))]
            for row in worded[1:]:
                row.cells[j] = split_limit(row.cells[j])[1]

    def find_names(self) -> int | None:
        """The position of the row of names, or None if the data begin in the first row."""
        if len(self.rows) == 1 and any(map(is_word, self.rows[0].cells)):
            return 0
        found = self._above_numbers() if self.numeric else self._above_labels()
        return None if found is None else self.rows.index(found)

    def descriptions(self, top: int) -> list[Row]:
        """The rows below the names at position `top` that describe the columns, and are no data.

        They have no numbers, and reach down to the last row that holds units, the name of pandas'
        index, or a different word above each of several columns of numbers.
        """
        below = self._wordy_rows(top)
        for depth, row in reversed(list(enumerate(below, start=1))):
            words = {as_text(row.at(j)) for j in self.numeric if is_word(row.at(j))}
            named = len({word for word in words if word[0].isalpha()}) == len(self.numeric) > 1
            between = below[: depth - 1]
            ends_levels = (
                between and not _is_bracketed(between[-1]) and self.is_index_name(row, top)
            )
            if self.numeric:
                continuous = all(map(self._has_words, between))
            else:  # Among labels, only a row of JSON shows that the rows above it are not data.
                continuous = not between or str(row.at(0)).startswith("{")
            if continuous and (named or ends_levels or self._is_units(row)):
                return below[:depth]
        return []

    def distinct_names(self, top: int) -> tuple[list[str], int]:
        """The column names, and the position of the last row that they are taken from.

        Names that repeat are joined with those in the rows next to them, if that tells them all
        apart: "Close" above "ABC" and "XYZ" gives "Close ABC" and "Close XYZ".
        """
        lower = list(takewhile(self._has_words, self._wordy_rows(top))) if self.numeric else []
        for above, below in ((0, 0), (1, 0), (0, 1), (2, 0), (1, 1), (0, 2)):
            levels = self.written[top - above : top + below + 1]
            if above <= top and below <= len(lower) and all(starmap(_adjoin, pairwise(levels))):
                names = _joined(levels)
                if all(count == 1 for name, count in Counter(names).items() if name):
                    return names, top + below
        return _joined([self.written[top]]), top

    def is_index_name(self, row: Row, top: int) -> bool:
        """Whether a row only names the first columns, as pandas does below levels of names."""
        if row is self.rows[top + 1] or (self._is_units(row) and self._has_words(row)):
            return False
        names = list(takewhile(is_word, row.cells))
        last = self.rows[-1].at(0)
        stands_out = self.rows[top].at(0) == "" or is_number(last) or read_date(as_text(last))
        alone = all(cell == "" for cell in row.cells[len(names) :]) and len(names) < len(row.cells)
        return bool(names and alone and stands_out and not read_date(as_text(names[0])))

    def _wordy_rows(self, top: int) -> list[Row]:
        """The rows between the names and the first number. 1 is the unit of a pure number."""

        def lacks_numbers(row: Row) -> bool:
            return not any(is_number(row.at(j)) and row.at(j) not in ("1", 1) for j in self.numeric)

        return list(takewhile(lacks_numbers, self.rows[top + 1 : top + 1 + MOST_DESCRIPTIONS]))

    def _has_words(self, row: Row) -> bool:
        """Whether a row has words above at least half of the columns of numbers."""
        return 2 * sum(is_word(row.at(j)) for j in self.numeric) >= len(self.numeric)

    def _is_units(self, row: Row) -> bool:
        """Whether a row is in brackets, or has mostly such as ``mg/kg`` above the numbers."""
        if _is_bracketed(row):
            return not _is_bracketed(self.rows[-1]) or row is self.rows[-1]
        words = [as_text(row.at(j)) for j in self.numeric if is_word(row.at(j))]
        return 2 * sum(map(_is_unit, words)) >= len(words) > 0

    def _names_all(self, row: Row) -> bool:
        """Whether a row has a name for each column, except perhaps that of R's row names."""
        cells = [row.at(j) for j in self.columns]
        if len(cells) > 1 and cells[0] == "":
            del cells[0]
        elif len(cells) > 1 and len(row.cells) == self.columns[-1]:
            del cells[-1]
        named = all(cell != "" and not is_number(cell) for cell in cells)
        return named and any(map(is_word, cells)) and not _is_bracketed(row)

    def _above_numbers(self) -> Row | None:
        """The names are the best-fitting row of words that comes last before the numbers begin."""
        rows, columns, numeric = self.rows, self.columns, self.numeric

        def is_data(row: Row) -> bool:
            count = sum(is_number(row.at(j)) for j in numeric)
            return len(row.cells) > columns[-1] and 2 * count >= len(numeric)

        def is_names(row: Row) -> bool:
            corner = "" in (row.at(columns[0]), row.at(columns[-1]))
            worded = corner or any(is_word(row.at(j)) for j in numeric)
            return self._names_all(row) and worded and not _dated(row) & _dated(rows[-1])

        def misfit(row: Row) -> int:
            """A title, or a row that groups the names, has too few different cells or too many."""
            count = len(set(row.cells) - {""})
            return max(len(columns) - count, count - len(rows[-1].cells), 0)

        start = next((i for i, row in enumerate(rows) if is_data(row)), len(rows))
        names = [row for row in rows[:start] if is_names(row)]
        # Export details such as "Rows,20" can pass for data, but a blank row follows them.
        for above, row in pairwise(rows[start:10]):
            fits_best = all(misfit(row) < misfit(name) for name in names)
            if not _adjoin(above, row) and is_names(row) and fits_best:
                return row
        if not names:
            if start == 0 and not any(map(is_word, rows[0].cells)):
                return None
            row = self.written[start if start < len(rows) else 0]
            raise InputError(
                f"No row names every column, and row {row.number} ({row}) looks like data. "
                "Give the number of the row of names as header, or header=0 if there is none."
            )
        best = min(map(misfit, names))
        while misfit(names[-1]) > best:
            names.pop()
        breaks = (k for k in range(1, len(names)) if not _adjoin(names[k - 1], names[k]))
        names = names[max(breaks, default=0) :]
        top = rows.index(names[0])
        if any(self.is_index_name(row, top) for row in self.descriptions(top)[-1:]):
            return names[0]
        stack = [row for row in names if misfit(row) == best]
        # Rows that all repeat their names are levels, which `distinct_names` joins.
        repeats = len(set(stack[0].cells)) < len(stack[0].cells) and best > 0
        return stack[0] if len(stack) == 1 or repeats else self._first_of(stack)

    def _first_of(self, stack: list[Row]) -> Row:
        """Which of several rows that could each hold the names does. Any above it are titles."""
        upper, lower = stack[-2:]
        if len(self.columns) == 1:
            if not _is_phrase(upper) or any(map(is_number, _words(lower.cells))):
                return upper  # so the lower row is a unit, or is reported as a faulty value
            _warn_of_title(upper, lower)
            return lower
        for row in stack[:-1]:
            below = self.descriptions(self.rows.index(row))
            units = below == [lower] and self._is_units(lower)
            # Keys are no wordier than their descriptions, as a title would be.
            keys = below[1:] and (" " not in str(row.at(0)) or " " in str(below[0].at(0)))
            if units or (keys and lower in below):
                return row
        if not _adjoin(upper, lower):
            return lower
        raise InputError(
            f"Rows {upper.number} ({upper}) and {lower.number} ({lower}) could each be the "
            f"header. Delete one, or give header={lower.number} if the first is a title, or "
            f"header={upper.number} if the second holds units."
        )

    def _above_labels(self) -> Row | None:
        """Among labels, the names are a row whose cells do not come again below."""
        counts = Counter((j, row.at(j)) for row in self.rows for j in self.columns)
        column = self.columns[-1]
        rows = [row for row in self.rows if row.at(column) != ""]
        if len(self.columns) > 1:
            # Export details such as "Saved,2024-01-05" can pass for names, as above numbers.
            for above, row in pairwise(rows[:10]):
                once = all(is_word(row.at(j)) and counts[j, row.at(j)] == 1 for j in self.columns)
                if once and _dated(above) and not (_dated(row) or _adjoin(above, row)):
                    return row
            first = next(filter(self._names_all, rows), self.rows[0])
            return first if any(counts[j, first.at(j)] == 1 for j in self.columns) else None
        unique = [self._names_all(row) and counts[column, row.at(column)] == 1 for row in rows[:10]]
        if not unique[0]:
            return None
        for above, row in reversed(
            list(pairwise(rows[: 1 if all(unique) else unique.index(False)]))
        ):
            blank = not _adjoin(above, row)
            # Below a name and a first value, a blank row is a gap in the data.
            if _is_phrase(above) or (blank and (above is rows[0] or _is_phrase(rows[0]))):
                if not (_is_phrase(above) and blank):
                    _warn_of_title(above, row)
                return row
        return rows[0]


def _mostly_numbers(cells: list[Cell]) -> bool:
    return sum(map(is_number, cells)) >= max(1, sum(map(is_word, cells)))


def _dated(row: Row) -> set[int]:
    """The positions at which a row holds dates."""
    return {j for j, cell in enumerate(row.cells) if read_date(as_text(cell))}


def _adjoin(upper: Row, lower: Row) -> bool:
    """Whether no blank row lies between two rows. A quoted cell may run over several lines."""
    return lower.number - upper.number <= 1 + sum(as_text(c).count("\n") for c in upper.cells)


def _joined(levels: list[Row]) -> list[str]:
    """One name a column from rows of names. An empty cell above a name continues its neighbour."""
    names, current = [], [""] * len(levels)
    for j, lowest in enumerate(levels[-1].cells):
        current = [
            as_label(row.at(j)) or (left if lowest != "" else "")
            for row, left in zip(levels, current, strict=True)
        ]
        names.append(" ".join(_words(list(dict.fromkeys(current)))))
    return names


def _is_bracketed(row: Row) -> bool:
    """Whether a row is like ``(m), (cm)``, or holds JSON."""
    cells = [as_text(cell) for cell in row.cells]
    inner = [cell[1:-1] for cell in cells if len(cell) > 1]
    return (
        all(map(_BRACKETED.fullmatch, cells))
        and (bool(inner) or ("-" in cells and len(cells) > 1))
        and not any(map(is_number, without_symbol(inner)[0]))
    )


def _is_unit(cell: str) -> bool:
    words = re.findall(r"°[a-z]?|[a-zµμº]+|[%‰$€£]", cell.lower())
    is_quantity = re.match(r"[<>]|[-+~.$€£(]*[<>]?\d", cell) and not re.match(r"1/|10\^", cell)
    return bool(words) and not is_quantity and all(map(_UNIT.fullmatch, words))


def _words(cells: list[Cell]) -> list[str]:
    return " ".join(map(as_text, cells)).split()


def _is_phrase(row: Row) -> bool:
    return len(_words(row.cells)) > 1


def _warn_of_title(title: Row, names: Row) -> None:
    if not any(word.endswith(":") for word in _words(title.cells)):  # "Source: ..." is no name
        warn(
            f"Row {title.number} ({title}) was taken for a title, and row {names.number} "
            f"({names}) for the column's name. Give the name's row as header to settle it.",
            private=f" ({title})",
        )
