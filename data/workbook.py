"""From an xlsx, xls or ods workbook to rows of cells.

python-calamine reads the values. It reports neither the formulas that have no saved value nor the
merged cells of an ods file, so those are looked up in the workbook's XML.
"""

import datetime
import io
import re
import zipfile
from collections import defaultdict
from collections.abc import Iterator
from typing import Any
from xml.etree import ElementTree

from python_calamine import CalamineSheet, CalamineWorkbook, CellError, SheetVisibleEnum

from gibbsmith.core.checks import listing
from gibbsmith.core.errors import InputError
from gibbsmith.data.cells import Cell, Row, Source, trim

MAX_UNPACKED_BYTES = 400_000_000
MAX_CELLS = 20_000_000

_ZIP, _OLE = b"PK\x03\x04", b"\xd0\xcf\x11\xe0"
_EXTENT = re.compile(rb'<dimension ref="[A-Z]+\d+:([A-Z]+\d+)"')
_CELL = re.compile(rb"<(?:\w+:)?c\b([^>]*)(?<!/)>(.*?)</(?:\w+:)?c>", re.S)
_FORMULA = re.compile(rb"<(?:\w+:)?f[ >/]")
_VALUE = re.compile(rb"<(?:\w+:)?v>[^<]")
_PLACE = re.compile(rb"""\br=["'](\w+)""")
_ODS = "{urn:oasis:names:tc:opendocument:xmlns:table:1.0}"

#: The (row, column) of a block's top left cell and of its bottom right one, counted from 0.
Block = tuple[tuple[int, int], tuple[int, int]]


def is_workbook(content: bytes) -> bool:
    """Judge by the first bytes, since exports often carry the wrong extension."""
    return content.startswith((_ZIP, _OLE))


def read_sheet(content: bytes, name: str | None) -> Source:
    """The rows of the named sheet, or of the only visible one that holds data."""
    try:
        archive = zipfile.ZipFile(io.BytesIO(content)) if content.startswith(_ZIP) else None
        if archive:
            _check_archive(archive)
        is_ods = archive is not None and "content.xml" in archive.namelist()
        book = CalamineWorkbook.from_filelike(io.BytesIO(content))
        sheet = _choose_sheet(book, name, load_merged_cells=not is_ods)
        if sheet.end is not None:  # Only xlsx declares its extent in advance.
            _check_extent(*sheet.end)
        grid: list[list[Any]] = sheet.to_python(skip_empty_area=False, preserve_errors=True)
        warnings = _describe_lost_cells(grid, _unsaved_formulas(archive, sheet.name))
        merged = (
            _ods_blocks(archive, sheet.name) if archive and is_ods else sheet.merged_cell_ranges
        )
        _fill_merged(grid, list(merged))
    except (InputError, KeyboardInterrupt, SystemExit):
        raise
    except BaseException as error:
        # Damage surfaces as any error of the archive, the XML or the reader, whose panics are
        # not even an Exception.
        raise InputError(
            f"This is not a workbook, or it is damaged or has a password ({error}). "
            "Save it again as xlsx or CSV."
        ) from None
    rows = (Row(number, list(map(_as_cell, row))) for number, row in enumerate(grid, start=1))
    return Source(rows, warnings=warnings)


def _check_archive(archive: zipfile.ZipFile) -> None:
    """Check sizes and checksums. A small archive can hold a huge sheet, which is loaded whole."""
    if sum(part.file_size for part in archive.infolist()) > MAX_UNPACKED_BYTES:
        raise InputError(
            f"The workbook unpacks to more than the limit of {MAX_UNPACKED_BYTES // 10**6} MB. "
            "Save the sheet as CSV."
        )
    for part in archive.namelist():
        if extent := _EXTENT.search(archive.open(part).read(2048)):
            _check_extent(*_position(extent[1].decode()))
    if damaged := archive.testzip():
        raise zipfile.BadZipFile(f"wrong checksum in {damaged}")


def _check_extent(row: int, column: int) -> None:
    if (row + 1) * (column + 1) > MAX_CELLS:
        raise InputError(
            f"A sheet reaches cell {_letters(column)}{row + 1}, beyond the limit of "
            f"{MAX_CELLS:,} cells. Copy the table to a new workbook."
        )


def _letters(column: int) -> str:
    """A spreadsheet's name for a column counted from 0."""
    before, last = divmod(column, 26)
    return (_letters(before - 1) if before else "") + chr(ord("A") + last)


def _position(reference: str) -> tuple[int, int]:
    """The row and column, counted from 0, of a cell such as B4."""
    letters = reference.rstrip("0123456789")
    column = sum((ord(c) - ord("A") + 1) * 26**i for i, c in enumerate(reversed(letters)))
    return int(reference[len(letters) :]) - 1, column - 1


def _unsaved_formulas(archive: zipfile.ZipFile | None, name: str) -> Iterator[tuple[int, int]]:
    """The (row, column) of each formula in an xlsx sheet that was never calculated."""
    parts = {part.lower(): part for part in archive.namelist()} if archive else {}
    if not archive or "xl/workbook.xml" not in parts:
        return
    book, links = (
        ElementTree.fromstring(archive.read(parts[part]))
        for part in ("xl/workbook.xml", "xl/_rels/workbook.xml.rels")
    )
    sheet = next(e for e in book.iterfind(".//{*}sheet") if e.get("name") == name)
    link = next(value for key, value in sheet.items() if key.endswith("}id"))
    target = next(e.get("Target", "") for e in links if e.get("Id") == link)
    xml = archive.read(parts[(target[1:] if target[0] == "/" else f"xl/{target}").lower()])
    if not _FORMULA.search(xml):
        return
    for attributes, inner in _CELL.findall(xml):
        if _FORMULA.search(inner) and not _VALUE.search(inner) and b'"str"' not in attributes:
            yield from (_position(place.decode()) for place in _PLACE.findall(attributes))


def _describe_lost_cells(
    grid: list[list[Any]], formulas: Iterator[tuple[int, int]]
) -> dict[int, list[str]]:
    """Each column's warnings of error cells and unsaved formulas. #N/A just means "missing"."""
    errors, unsaved, warnings = defaultdict(list), defaultdict(list), defaultdict(list)
    for i, row in enumerate(grid):
        for j, cell in enumerate(row):
            if isinstance(cell, CellError) and cell.value != "#N/A":
                errors[j].append(f"{cell.value} in {_letters(j)}{i + 1}")
    for i, j in formulas:
        unsaved[j].append(f"{_letters(j)}{i + 1}")
    for j, cells in errors.items():
        warnings[j].append(f"The sheet's error cells were read as missing: {listing(cells, 5)}.")
    for j, cells in unsaved.items():
        warnings[j].append(
            f"The formulas in {listing(cells, 5)} have no saved value, and were read as missing. "
            "Open the workbook in a spreadsheet program, and save it again."
        )
    return warnings


def _ods_blocks(archive: zipfile.ZipFile, name: str) -> Iterator[Block]:
    """The merged blocks of an ods sheet, where one element may stand for many rows or cells."""
    xml = archive.read("content.xml")
    if b"-spanned" not in xml:
        return
    tables = ElementTree.fromstring(xml).iter(f"{_ODS}table")
    top = 0
    for row in next(t for t in tables if t.get(f"{_ODS}name") == name).iter(f"{_ODS}table-row"):
        left = 0
        for cell in row:
            down, across = (
                int(cell.get(f"{_ODS}number-{n}-spanned", 1)) for n in ("rows", "columns")
            )
            if down * across > 1:
                yield (top, left), (top + down - 1, left + across - 1)
            left += int(cell.get(f"{_ODS}number-columns-repeated", 1))
        top += int(row.get(f"{_ODS}number-rows-repeated", 1))


def _fill_merged(grid: list[list[Any]], blocks: list[Block]) -> None:
    """Copy each merged block's value, which is stored in its top left cell, to its other cells.

    Sideways, only labels are copied, and only into columns that hold something of their own. A
    title or a note, which is alone in its row and spans such columns, is not copied at all.
    """
    used = {j for row in (grid if blocks else ()) for j, value in enumerate(row) if value != ""}
    for (top, left), (bottom, right) in blocks:
        if top >= len(grid) or left not in used:
            continue
        value, alone = grid[top][left], grid[top].count("") == len(grid[top]) - 1
        beside = [j for j in used if left < j <= right]
        if beside and alone:
            continue
        for row in grid[top : bottom + 1]:
            for j in [left, *beside] if isinstance(value, str) else [left]:
                row[j] = value


def _choose_sheet(book: CalamineWorkbook, name: str | None, **options: bool) -> CalamineSheet:
    if name is not None:
        for known in book.sheet_names:
            if known.strip().casefold() == str(name).strip().casefold():
                return book.get_sheet_by_name(known, **options)
        raise InputError(f"There is no sheet {name!r}. The sheets are {book.sheet_names}.")
    visible = (s.name for s in book.sheets_metadata if s.visible == SheetVisibleEnum.Visible)
    sheets = (book.get_sheet_by_name(known, **options) for known in visible)
    filled = [sheet for sheet in sheets if sheet.start is not None]
    if not filled:
        raise InputError("The workbook is empty.")
    filled = [sheet for sheet in filled if not _holds_notes(sheet)] or filled
    if len(filled) > 1:
        raise InputError(
            f"Several sheets hold data: {[sheet.name for sheet in filled]}. Name one as sheet."
        )
    return filled[0]


def _holds_notes(sheet: CalamineSheet) -> bool:
    """Whether a sheet is a few lines of prose, such as a read-me."""
    if sheet.width > 1 or sheet.height > 10:
        return False
    cells = [row[0] for row in sheet.to_python() if row[0] != ""]
    return len(set(cells)) == len(cells) and all(isinstance(cell, str) for cell in cells)


def _as_cell(value: object) -> Cell:
    if isinstance(value, CellError):
        return ""
    if isinstance(value, bool):
        return str(value).upper()
    if isinstance(value, int | float):
        return float(value)
    if isinstance(value, datetime.date):
        return value.isoformat()
    return trim(str(value))
