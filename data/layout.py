"""From rows of cells to named columns: titles, row names, blank rows, totals and notes."""

from array import array
from collections.abc import Iterable
from itertools import chain, islice
from typing import Any, NamedTuple

import numpy as np
import pandas as pd

from gibbsmith.core.errors import InputError, warn
from gibbsmith.core.footers import has_footer, summary_rows
from gibbsmith.data.cells import Cell, Row, Source, as_text, is_word, to_number, without_symbol
from gibbsmith.data.header import read_header

_SAMPLE_ROWS = 200


class Table(NamedTuple):
    """The cells of each named column."""

    columns: dict[str, list[Cell]]
    positions: dict[str, int]  #: of each column in the file, from 0
    numbers: "array[int]"  #: of each row in the file, from 1
    row_names: list[str]
    clashes: dict[str, str]  #: the error that is due if a name that several columns have is used

    def row_labels(self) -> pd.Index | None:
        """The row names, unless they are just the row numbers that R and pandas write.

        In a cross-table, whose columns bear the same numbers, those are names too.
        """
        names, columns = self.row_names, self.columns.keys()
        numbered = all(name.isdecimal() and name == str(int(name)) for name in names)
        crossed = len(names) <= 2 * len(columns) and all(map(str.isdecimal, columns))
        return None if numbered and (not crossed or columns.isdisjoint(names)) else pd.Index(names)


def find_table(source: Source, header: int | None) -> Table:
    """Cut the table out of everything that the file holds. `header` is as in `read_table`."""
    first = header or 0
    rows = (
        row for row in source.rows if (any(row.cells) or 0.0 in row.cells) and row.number >= first
    )
    sample = list(islice(rows, _SAMPLE_ROWS))
    if header and (not sample or sample[0].number != header):
        raise InputError(f"header is {header}, but that row is blank or beyond the end.")
    if not sample:
        raise InputError("The file is empty.")
    names, body = read_header(sample, header)
    if source.short_header and _has_row_names(body, len(names)):
        names.insert(0, "")
    table = _name_columns(names, *_to_columns(chain(body, rows), names))
    _drop_summaries(table)
    alone = len(table.columns) == 1 and not table.row_names and not table.clashes
    return _keep_gaps(table) if alone else table


def _has_row_names(body: list[Row], named: int) -> bool:
    """R's rule: every row has one cell more than the header, and the first cells all differ."""
    return (
        all(len(row.cells) == named + 1 for row in body)
        and len({row.cells[0] for row in body}) == len(body)
        and any(row.cells[-1] != "" for row in body)
    )


def _to_columns(rows: Iterable[Row], names: list[str]) -> tuple[list[list[Cell]], "array[int]"]:
    """Check that every row fits the header, and turn rows into columns."""
    width = len(names)
    needed = max(j + 1 for j, name in enumerate(names) if name)
    flat: list[Cell] = []
    numbers = array("q")
    notes: list[Row] = []
    for row in rows:
        if needed > 1 and (notes or (numbers and row.number > numbers[-1] + 1)) and _is_note(row):
            notes.append(row)
            continue
        # What looked like notes has more of the table below it.
        for number, cells in (*notes, row):
            if len(cells) != width:
                if len(cells) < needed or any(cell != "" for cell in cells[width:]):
                    raise _wrong_width(number, cells, names[:needed])
                cells = (cells + [""] * width)[:width]
            if cells == names:
                raise InputError(f"Row {number} repeats the header. Delete it.")
            flat += cells
            numbers.append(number)
        notes.clear()
    if notes:
        quote = f" ({notes[0].cells[0]!r})"
        warn(f"Row {notes[0].number}{quote} was left out as a note below the table.", private=quote)
    return [flat[j::width] for j in range(width)], numbers


def _is_note(row: Row) -> bool:
    """Whether a row holds only a phrase in its first cell."""
    first, *rest = row.cells
    return is_word(first) and " " in str(first) and all(cell == "" for cell in rest)


def _wrong_width(number: int, cells: list[Cell], names: list[str]) -> InputError:
    if len(cells) < len(names):
        return InputError(
            f"Row {number} has {len(cells)} of the {len(names)} cells, and ends before column "
            f"{names[len(cells)]!r}. Write NA for each missing value."
        )
    return InputError(
        f"Row {number} has {len(cells)} cells, but the last column, {names[-1]!r}, is number "
        f"{len(names)}. Put quotation marks around a value that contains the separator, such as "
        "a decimal comma in a comma-separated file."
    )


def _name_columns(names: list[str], columns: list[list[Cell]], numbers: "array[int]") -> Table:
    """Drop empty margins, set row names apart, and note a name that is used twice."""
    table = Table({}, {}, numbers, [], {})
    for j, (name, cells) in enumerate(zip(names, columns, strict=True)):
        if not name and all(cell == "" for cell in cells):
            continue
        if not (name or table.columns or table.row_names) and len(set(cells)) == len(cells):
            table.row_names.extend(map(as_text, cells))
        elif name in table.columns:
            both = f"Columns {names.index(name) + 1} and {j + 1} are both called {name!r}."
            table.clashes.setdefault(name, f"{both} Rename one.")
        else:
            table.columns[name or f"column{j + 1}"] = cells
            table.positions[name or f"column{j + 1}"] = j
    return table


def _drop_summaries(table: Table) -> None:
    """Leave out the rows that are labelled as totals, means and the like, and are such."""
    columns = list(table.columns.values())
    labelled: list[list[Any]] = [*columns, table.row_names] if table.row_names else columns
    for labels in filter(has_footer, labelled if len(labelled) > 1 else []):
        for position in reversed(summary_rows(labels, list(map(_numbers, columns)), table.numbers)):
            for cells in [*labelled, table.numbers]:
                del cells[position]


def _numbers(cells: list[Cell]) -> np.ndarray:
    """The cells under the decimal mark that reads more of them."""
    bare = [without_symbol([cell])[0][0] for cell in cells]
    readings = (np.array([to_number(cell, mark) for cell in bare], dtype=float) for mark in ".,")
    return min(readings, key=lambda values: np.isnan(values).sum())


def _keep_gaps(table: Table) -> Table:
    """In a single column, a blank row is how a spreadsheet saves a missing value."""
    ((name, cells),) = table.columns.items()
    expected = table.numbers[0]
    if table.numbers[-1] - expected + 1 == len(cells):
        return table
    spread: list[Cell] = []
    numbers = array("q")
    for number, cell in zip(table.numbers, cells, strict=True):
        blank = range(expected, number)
        spread += [*[""] * len(blank), cell]
        numbers.extend([*blank, number])
        # A quoted cell may run over several lines.
        expected = number + 1 + as_text(cell).count("\n")
    return table._replace(columns={name: spread}, numbers=numbers)
