"""Which of the first rows holds the column names."""

from collections import Counter
from itertools import pairwise

from gibbsmith.core.errors import InputError, warn
from gibbsmith.data.cells import Cell, Row, as_text, is_number, is_word
from gibbsmith.data.units import is_bare_units, is_units


def find_header(rows: list[Row]) -> int:
    """Return the number of the header's row among these non-blank rows, or 0 if there is none."""
    if len(rows) == 1 and any(map(is_word, rows[0].cells)):
        return rows[0].number
    # Titles come first, so the later rows show what the table looks like.
    body = rows[len(rows) // 2 :]
    filled = Counter(j for row in body for j, cell in enumerate(row.cells) if cell != "")
    columns = sorted(j for j, count in filled.items() if 2 * count >= len(body)) or sorted(filled)
    numeric = [j for j in columns if _holds_numbers(body, j)]
    found = _above_numbers(rows, columns, numeric) if numeric else _above_labels(rows, columns)
    if found is None:
        warn(
            f"Row {rows[0].number} looks like data, so the columns are called column1, column2 "
            f"and so on. If it holds names, give header={rows[0].number}; header=0 says that no "
            "row does."
        )
    return found.number if found else 0


def numeric_columns(rows: list[Row]) -> list[int]:
    """The columns in which these rows hold mainly numbers."""
    width = max((len(row.cells) for row in rows), default=0)
    return [j for j in range(width) if _holds_numbers(rows, j)]


def _at(row: Row, column: int) -> Cell:
    return row.cells[column] if column < len(row.cells) else ""


def _holds_numbers(rows: list[Row], column: int) -> bool:
    cells = [_at(row, column) for row in rows]
    return sum(map(is_number, cells)) >= max(1, sum(map(is_word, cells)))


def _names_all(row: Row, columns: list[int]) -> bool:
    """Whether a row has a name for each column, bar that of R's row names."""
    cells = [_at(row, j) for j in columns]
    if len(columns) > 1 and "" in (cells[0], cells[-1]):
        if cells[0] != "" and len(row.cells) != columns[-1]:
            return False
        cells = cells[1:] if cells[0] == "" else cells[:-1]
    names = [cell for cell in cells if cell != "" and not is_number(cell)]
    return len(names) == len(cells) and any(map(is_word, names)) and not is_units(row)


def _above_numbers(rows: list[Row], columns: list[int], numeric: list[int]) -> Row | None:
    """The header is the row of words that comes last before the numbers begin."""

    def is_data(row: Row) -> bool:
        cells = [_at(row, j) for j in numeric]
        return len(row.cells) > columns[-1] and 2 * sum(map(is_number, cells)) >= len(cells)

    def is_names(row: Row) -> bool:
        corner = "" in (_at(row, columns[0]), _at(row, columns[-1]))
        return _names_all(row, columns) and (corner or any(is_word(_at(row, j)) for j in numeric))

    def misfit(row: Row) -> int:
        """A title, or a row that groups the names, has too few different cells or too many."""
        count = len(set(row.cells) - {""})
        return max(len(columns) - count, count - len(rows[-1].cells), 0)

    start = next((i for i, row in enumerate(rows) if is_data(row)), len(rows))
    names = [row for row in rows[:start] if is_names(row)]
    stacked = len(columns) > 1 and len(names) > 1 and names[-2].number + 1 == names[-1].number
    # Names such as "day" and "n" are units too, but a title fills fewer cells than they do.
    if stacked and is_bare_units(names[-1], numeric) and not misfit(names[-2]):
        del names[-1]
    # Export details such as "Rows,20" can pass for data, but a blank row follows them.
    for above, row in pairwise(rows[start:10]):
        after_blank = row.number > above.number + 1
        if after_blank and is_names(row) and all(misfit(row) < misfit(name) for name in names):
            return row
    if not names:
        if start == 0 and not any(map(is_word, rows[0].cells)):
            return None
        row = rows[start if start < len(rows) else 0]
        raise InputError(
            f"No row names every column, and row {row.number} ({_show(row)}) looks like data. "
            "Give the number of the row of names as header, or header=0 if there is none."
        )
    names = [row for row in names if misfit(row) == min(map(misfit, names))]
    if len(names) > 1 and names[-2].number + 1 == names[-1].number:
        upper, lower = names[-2:]
        if is_bare_units(lower, numeric) and not _is_phrase(upper):
            return upper
        if len(columns) > 1:
            raise InputError(
                f"Rows {upper.number} ({_show(upper)}) and {lower.number} ({_show(lower)}) could "
                f"each be the header. Delete one, or give header={lower.number} if the first is "
                f"a title, or header={upper.number} if the second holds units."
            )
        if not _is_phrase(upper) or any(map(is_number, _words(lower))):
            return upper  # so the lower row is a faulty value, and is reported as one
        _warn_of_title(upper, lower)
    return names[-1]


def _above_labels(rows: list[Row], columns: list[int]) -> Row | None:
    """Among labels, the header is a row whose cells do not come again below."""
    counts = Counter((j, _at(row, j)) for row in rows for j in columns)

    def is_names(row: Row) -> bool:
        return _names_all(row, columns) and all(counts[j, _at(row, j)] == 1 for j in columns)

    if len(columns) > 1:
        first = next(
            (r for r in rows if _names_all(r, columns) and _at(r, columns[-1]) != ""), None
        )
        first = first or rows[0]
        return first if any(counts[j, _at(first, j)] == 1 for j in columns) else None
    rows = [row for row in rows if _at(row, columns[0]) != ""]
    if not is_names(rows[0]):
        return None
    run = next((i for i, row in enumerate(rows[:10]) if not is_names(row)), 1)
    for above, row in reversed(list(pairwise(rows[:run]))):
        sentence = _is_phrase(above)
        # Below a name and a first value, a blank row is a gap in the data.
        gap = row.number > above.number + 1 and (above is rows[0] or _is_phrase(rows[0]))
        if sentence or gap:
            if not (sentence and row.number > above.number + 1):
                _warn_of_title(above, row)
            return row
    return rows[0]


def _words(row: Row) -> list[str]:
    return " ".join(map(as_text, row.cells)).split()


def _is_phrase(row: Row) -> bool:
    return len(_words(row)) > 1


def _warn_of_title(title: Row, header: Row) -> None:
    if any(word.endswith(":") for word in _words(title)):
        return  # "Source: ..." leaves no doubt
    quote = f" ({_show(title)})"
    warn(
        f"Row {title.number}{quote} was taken for a title, and row {header.number} "
        f"({_show(header)}) for the column's name. Give the name's row as header to settle it.",
        private=quote,
    )


def _show(row: Row) -> str:
    return repr(", ".join(as_text(cell) for cell in row.cells if cell != "")[:50])
