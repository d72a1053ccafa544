"""From rows of cells to named columns: titles, row names, blank rows, totals and notes."""

from array import array
from collections.abc import Iterable, Iterator
from itertools import chain
from typing import Any, NamedTuple

import numpy as np

from gibbsmith.core.errors import InputError, warn
from gibbsmith.core.footers import has_footer, summary_rows
from gibbsmith.data.cells import Cell, Row, as_label, as_text, is_word, to_number
from gibbsmith.data.header import find_header, numeric_columns
from gibbsmith.data.units import is_bare_units, is_units

_SAMPLE_ROWS = 200


class Table(NamedTuple):
    """Cells by column, with the number that each row has in the file."""

    columns: dict[str, list[Cell]]
    numbers: "array[int]"
    row_names: list[str] | None
    #: The refusal that is due if a name that several columns have is used.
    clashes: dict[str, str]


def find_table(rows: Iterator[Row], header: int | None, *, short_header: bool) -> Table:
    """Cut the table out of everything that the file holds.

    With `short_header`, a header one cell short may stand above R's row names.
    """
    filled = (row for row in rows if any(row.cells) or 0.0 in row.cells)
    sample: list[Row] = []
    for row in filled:
        if row.number >= (header or 0):
            sample.append(row)
        if len(sample) == _SAMPLE_ROWS:
            break
    if header and (not sample or sample[0].number != header):
        raise InputError(f"header is {header}, but that row is blank or beyond the end.")
    if not sample:
        raise InputError("The file is empty.")
    if header is None:
        header = find_header(sample)
    body = [row for row in sample if row.number > header]
    if header and body and is_units(body[0]):
        del body[0]
    elif header and body and is_bare_units(body[0], numeric_columns(body[1:]), strict=False):
        units = ", ".join(as_text(cell) for cell in body[0].cells if cell != "")
        quote = f" ({units[:50]!r})"
        warn(f"Row {body.pop(0).number}{quote} was left out as a row of units.", private=quote)
    if not body:
        raise InputError(f"There is no data below the header in row {header}.")
    if header:
        cells = next(row.cells for row in sample if row.number == header)
        names = [" ".join(as_label(cell).split()) for cell in cells]
        if short_header and _has_row_names(body, len(names)):
            names.insert(0, "")
    else:
        names = [f"column{j + 1}" for j in range(len(body[0].cells))]
    columns, numbers = _gather(chain(body, filled), names)
    table = _name_columns(names, columns, numbers)
    _drop_summaries(table)
    alone = len(table.columns) == 1 and table.row_names is None and not table.clashes
    return _keep_gaps(table) if alone else table


def _has_row_names(body: list[Row], named: int) -> bool:
    """R's rule: every row has one cell more than the header, and the first cells all differ."""
    return (
        all(len(row.cells) == named + 1 for row in body)
        and len({row.cells[0] for row in body}) == len(body)
        and any(row.cells[-1] != "" for row in body)
    )


def _gather(rows: Iterable[Row], names: list[str]) -> tuple[list[list[Cell]], "array[int]"]:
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
                    raise _ragged(number, cells, names[:needed])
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
    first, *rest = row.cells
    return is_word(first) and " " in str(first) and all(cell == "" for cell in rest)


def _ragged(number: int, cells: list[Cell], names: list[str]) -> InputError:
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
    clashes: dict[str, str] = {}
    named: dict[str, list[Cell]] = {}
    row_names = None
    for j, (name, cells) in enumerate(zip(names, columns, strict=True)):
        if not name and all(cell == "" for cell in cells):
            continue
        if not name and not named and row_names is None and len(set(cells)) == len(cells):
            row_names = [as_text(cell) for cell in cells]
        elif name in named:
            both = f"Columns {names.index(name) + 1} and {j + 1} are both called {name!r}."
            clashes.setdefault(name, f"{both} Rename one.")
        else:
            named[name or f"column{j + 1}"] = cells
    return Table(named, numbers, row_names, clashes)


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
    readings = (np.array([to_number(cell, mark) for cell in cells], dtype=float) for mark in ".,")
    return min(readings, key=lambda values: np.isnan(values).sum())


def _keep_gaps(table: Table) -> Table:
    """In a single column, a blank row is how a spreadsheet saves a missing value."""
    ((name, cells),) = table.columns.items()
    first, last = table.numbers[0], table.numbers[-1]
    if last - first + 1 == len(cells):
        return table
    spread: list[Cell] = []
    numbers = array("q")
    expected = first
    for number, cell in zip(table.numbers, cells, strict=True):
        blank = range(expected, number)
        spread += [*[""] * len(blank), cell]
        numbers.extend([*blank, number])
        # A quoted cell may run over several lines.
        expected = number + 1 + as_text(cell).count("\n")
    return Table({name: spread}, numbers, None, table.clashes)
