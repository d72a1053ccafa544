"""From text to rows of cells: which separator a file uses, and splitting on it."""

import csv
import io
import re
from collections.abc import Iterator
from itertools import islice

from gibbsmith.core.dates import read_date
from gibbsmith.core.errors import InputError
from gibbsmith.data.cells import Cell, Row, Source, is_number, is_word, trim, without_symbol

# Commas come after the others because they also occur inside numbers.
_DELIMITERS = ("\t", ";", ",", "|")
_SPACES = " "
_ONE_COLUMN = "\x1f"  # a separator that no table contains
_SAMPLE_LINES = 200

_QUOTED = re.compile(r'"(?:[^"]|"")*"')
_WORD = re.compile(r'"((?:[^"\\]|\\.|"")*)"(?![^ \t\n])|([^ \t\n]+)')
_EXCEL_HINT = re.compile(r'"?sep=(.)"?[ ,;\t]*(?=\n)', re.I)
_CODE_FENCE = re.compile(r"^```\w* *$", re.M)


def split(text: str, decimal: str | None, named_csv: bool) -> Source:
    """The rows of a text file. `named_csv` says that its name ends in .csv or .tsv."""
    if "```" in text:
        text = _CODE_FENCE.sub("", text)
    # NumPy writes its header as a comment.
    text = re.sub(r"\A(?:#.*\n)+", lambda top: re.sub(r"(?m)^# ", "", top[0]), text)
    if hint := _EXCEL_HINT.match(text):
        text, separator = text[hint.end() :], hint[1]
    else:
        lines = islice(filter(str.strip, io.StringIO(text)), _SAMPLE_LINES)
        separator = _find_separator([line.strip(" \n") for line in lines], decimal, named_csv)
    rows = _records(text, separator)
    # "1,12,5" under "id,value" has the shape of row names, but only R would quote the first cell.
    quoted = text.rstrip().rpartition("\n")[2].startswith('"')
    return Source(rows, semicolons=separator == ";", short_header=quoted or separator != ",")


def _cells(line: str, separator: str) -> list[Cell]:
    """Split one line, which is all that a trial of a separator needs."""
    if separator == _SPACES:
        return [trim(quoted or bare) for quoted, bare in _WORD.findall(line)]
    reader = csv.reader([line[:100_000]], delimiter=separator, skipinitialspace=True)
    return [trim(cell) for cell in next(reader)]


def _find_separator(lines: list[str], decimal: str | None, named_csv: bool) -> str:
    """Try each separator on the first lines.

    The first that gives rows of one width wins; else one that gives a row of names; else one that
    seldom occurs in text, or occurs in the first line. `csv.Sniffer` is misled by titles, decimal
    commas and single columns.
    """
    if not lines or _is_column_of_numbers(lines, decimal) or _is_column_of_dates(lines):
        return _ONE_COLUMN
    trials = {mark: [_cells(line, mark) for line in lines] for mark in (*_DELIMITERS, _SPACES)}
    words = trials[_SPACES]
    # In a CSV file, spaces between words alone belong to labels such as "light rain".
    spaced_labels = named_csv and not any(is_number(c) for r in words for c in r)
    if spaced_labels and not lines[-1].startswith('"'):
        del trials[_SPACES]
    trials = {mark: rows for mark, rows in trials.items() if _splits_most(rows)}
    for mark, rows in trials.items():
        if len({len(row) for row in rows}) == 1 and not _splits_padding(mark, rows):
            return mark
    for mark, rows in trials.items():
        if any(_could_be_names(row) for row in rows) and (mark != _SPACES or _has_numbers(rows)):
            return mark
    if "\t" in trials and _SPACES in trials and not _has_numbers(trials["\t"]):
        return _SPACES if _has_numbers(words) else "\t"
    for mark in trials:
        # Above one column and its quoted row names, R writes a header with no separator in it.
        if mark in ("\t", ";") or lines[-1].startswith('"') or mark in lines[0].replace(" ", ""):
            return mark
    return _ONE_COLUMN


def _is_column_of_numbers(lines: list[str], decimal: str | None) -> bool:
    """Whether the commas and spaces below the header lie inside numbers: 12,5 or 1 234."""
    words = (i for i, line in enumerate(lines) if is_word(without_symbol([line])[0][0]))
    last_word = max(words, default=None)
    if last_word is None:
        return decimal == "," or not all("," in line or " " in line for line in lines)
    name, body = _QUOTED.sub("", lines[last_word]), lines[last_word + 1 :]
    shared = any(mark in name and any(mark in line for line in body) for mark in ", ")
    return len(body) > last_word and not shared


def _is_column_of_dates(lines: list[str]) -> bool:
    """Whether the spaces lie inside dates: 14 Mar 2021. The header would otherwise have as many."""
    body = lines[len(lines) // 2 :]
    same_width = len({len(line.split()) for line in lines}) == 1
    return all(map(read_date, body)) and not same_width and "\t" not in body[0]


def _splits_most(rows: list[list[Cell]]) -> bool:
    body = rows[len(rows) // 2 :]
    return 2 * sum(len(row) > 1 for row in body) >= len(body)


def _splits_padding(mark: str, rows: list[list[Cell]]) -> bool:
    """Whether these spaces merely follow a delimiter, as in ``a, b``."""
    return mark == _SPACES and all(str(row[0]).endswith(_DELIMITERS) for row in rows[-2:])


def _could_be_names(row: list[Cell]) -> bool:
    return len(row) > 1 and not any(is_number(str(cell).partition(" ")[0]) for cell in row)


def _has_numbers(rows: list[list[Cell]]) -> bool:
    return any(is_number(cell) for row in rows[len(rows) // 2 :] for cell in row)


def _records(text: str, separator: str) -> Iterator[Row]:
    """Split the whole text. Unless spaces separate the cells, a quoted one may span lines."""
    if separator == _SPACES:
        yield from (Row(n, _cells(line, _SPACES)) for n, line in enumerate(io.StringIO(text), 1))
        return
    if '" ' in text:
        text = re.sub(rf'" +(?=[{re.escape(separator)}\n]|\Z)', '"', text)
    reader = csv.reader(io.StringIO(text), delimiter=separator, skipinitialspace=True, strict=True)
    number = 1
    try:
        for cells in reader:
            # Two ditto marks, one below the other, would pass for a quoted cell and hide a row.
            if reader.line_num > number and any(c.startswith((separator, "\n")) for c in cells):
                raise csv.Error
            yield Row(number, [trim(cell) for cell in cells])
            number = reader.line_num + 1
    except csv.Error:
        raise InputError(
            f"Row {number} has a quotation mark that is not closed at the end of its cell, or a "
            "cell too long for a table. Remove the mark, or close it."
        ) from None
