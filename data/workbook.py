"""From a spreadsheet file to rows of cells."""

import datetime
import io
import re
import zipfile
from collections.abc import Iterator, Sequence
from contextlib import suppress
from typing import Any
from xml.etree import ElementTree

from python_calamine import (
    CalamineSheet,
    CalamineWorkbook,
    CellError,
    MergedCellsNotSupported,
    SheetVisibleEnum,
)

from gibbsmith.core.checks import listing
from gibbsmith.core.errors import InputError, warn
from gibbsmith.data.cells import Cell, Row, trim

MAX_UNPACKED_BYTES = 400_000_000
MAX_CELLS = 20_000_000

_ZIP, _OLE = b"PK\x03\x04", b"\xd0\xcf\x11\xe0"
_EXTENT = re.compile(rb'<dimension ref="[A-Z]+\d+:([A-Z]+)(\d+)"')

_CELL = re.compile(rb"<(?:\w+:)?c\b([^>]*)(?<!/)>(.*?)</(?:\w+:)?c>", re.S)
_FORMULA = re.compile(rb"<(?:\w+:)?f[ >/]")
_VALUE = re.compile(rb"<(?:\w+:)?v>[^<]")
_PLACE = re.compile(rb"""\br=["'](\w+)""")


def is_workbook(content: bytes) -> bool:
    """Judge by the first bytes, since exports often carry the wrong extension."""
    return content.startswith((_ZIP, _OLE))


def read_rows(content: bytes, name: str | None) -> Iterator[Row]:
    """Return the rows of the named sheet, or of the only visible one that holds anything."""
    try:
        if content.startswith(_ZIP):
            _check_size(content)
        sheet = _choose(CalamineWorkbook.from_filelike(io.BytesIO(content)), name)
        if sheet.end is not None:  # Only xlsx declares its extent in advance.
            _check_extent(sheet.end[0] + 1, sheet.end[1] + 1)
        grid: list[list[Any]] = sheet.to_python(skip_empty_area=False, preserve_errors=True)
        xml = _sheet_xml(content, sheet.name) if content.startswith(_ZIP) else b""
    except (InputError, KeyboardInterrupt, SystemExit):
        raise
    except BaseException as error:
        # Damage surfaces as any error of the archive, the XML or the reader, whose panics are
        # not even an Exception.
        raise InputError(
            f"This is not a workbook, or it is damaged or has a password ({error}). "
            "Save it again as xlsx or CSV."
        ) from None
    _warn_of_errors(grid)
    _warn_of_unsaved_formulas(xml)
    # A label merged down over its group's rows is stored in the top cell alone.
    with suppress(MergedCellsNotSupported):
        for (top, left), (bottom, right) in sheet.merged_cell_ranges:
            if left == right and top < len(grid) and left < len(grid[top]):
                for row in grid[top + 1 : bottom + 1]:
                    row[left] = grid[top][left]
    return (Row(n, [_cell(value) for value in row]) for n, row in enumerate(grid, start=1))


def _check_size(content: bytes) -> None:
    """A small archive can hold a huge sheet, and a sheet is loaded as a full rectangle."""
    with zipfile.ZipFile(io.BytesIO(content)) as archive:
        if sum(part.file_size for part in archive.infolist()) > MAX_UNPACKED_BYTES:
            raise InputError(
                f"The workbook unpacks to more than the limit of {MAX_UNPACKED_BYTES // 10**6} "
                "MB. Save the sheet as CSV."
            )
        for part in archive.namelist():
            with archive.open(part) as stream:
                extent = _EXTENT.search(stream.read(2048))
            if extent:
                width = sum((c - 64) * 26**i for i, c in enumerate(reversed(extent[1])))
                _check_extent(int(extent[2]), width)


def _check_extent(height: int, width: int) -> None:
    if height * width > MAX_CELLS:
        raise InputError(
            f"A sheet reaches cell {_letters(width - 1)}{height}, beyond the limit of "
            f"{MAX_CELLS:,} cells. Copy the table to a new workbook."
        )


def _sheet_xml(content: bytes, name: str) -> bytes:
    """An xlsx sheet as stored. Reading the archive to its end checks its checksums too."""
    with zipfile.ZipFile(io.BytesIO(content)) as archive:
        if damaged := archive.testzip():
            raise zipfile.BadZipFile(f"wrong checksum in {damaged}")
        if "xl/workbook.xml" not in archive.namelist():
            return b""
        book, links = (
            ElementTree.fromstring(archive.read(part))
            for part in ("xl/workbook.xml", "xl/_rels/workbook.xml.rels")
        )
        sheet = next(e for e in book.iterfind(".//{*}sheet") if e.get("name") == name)
        link = next(value for key, value in sheet.items() if key.endswith("}id"))
        target = next(e.get("Target", "") for e in links if e.get("Id") == link)
        parts = {part.lower(): part for part in archive.namelist()}
        return archive.read(parts[(target[1:] if target[0] == "/" else f"xl/{target}").lower()])


def _warn_of_errors(grid: Sequence[Sequence[object]]) -> None:
    """Name the error cells, except #N/A, which is how a spreadsheet spells a missing value."""
    errors = [
        f"{cell.value} in {_letters(column)}{number}"
        for number, row in enumerate(grid, start=1)
        for column, cell in enumerate(row)
        if isinstance(cell, CellError) and cell.value != "#N/A"
    ]
    if errors:
        warn(f"The sheet's error cells were read as missing: {listing(errors, 5)}.")


def _letters(column: int) -> str:
    """A spreadsheet's name for a column counted from 0."""
    before, last = divmod(column, 26)
    return (_letters(before - 1) if before else "") + chr(ord("A") + last)


def _warn_of_unsaved_formulas(xml: bytes) -> None:
    """The reader returns formulas that were never calculated as empty."""
    if not _FORMULA.search(xml):
        return
    unsaved = []
    for cell in _CELL.finditer(xml):
        if _FORMULA.search(cell[2]) and not _VALUE.search(cell[2]) and b'"str"' not in cell[1]:
            place = _PLACE.search(cell[1])
            unsaved.append(place[1].decode() if place else "a cell")
    if unsaved:
        warn(
            f"The formulas in {listing(unsaved, 5)} have no saved value, and were read as missing. "
            "Open the workbook in a spreadsheet program, and save it again."
        )


def _choose(book: CalamineWorkbook, name: str | None) -> CalamineSheet:
    if name is not None:
        for known in book.sheet_names:
            if known.strip().casefold() == str(name).strip().casefold():
                return _sheet(book, known)
        raise InputError(f"There is no sheet {name!r}. The sheets are {book.sheet_names}.")
    visible = (s.name for s in book.sheets_metadata if s.visible == SheetVisibleEnum.Visible)
    sheets = (_sheet(book, known) for known in visible)
    filled = [sheet for sheet in sheets if sheet.start is not None]
    if not filled:
        raise InputError("The workbook is empty.")
    filled = [sheet for sheet in filled if not _holds_notes(sheet)] or filled
    if len(filled) > 1:
        raise InputError(
            f"Several sheets hold data: {[sheet.name for sheet in filled]}. Name one as sheet."
        )
    return filled[0]


def _sheet(book: CalamineWorkbook, name: str) -> CalamineSheet:
    try:
        return book.get_sheet_by_name(name, load_merged_cells=True)
    except MergedCellsNotSupported:  # an ods file
        return book.get_sheet_by_name(name, load_merged_cells=False)


def _holds_notes(sheet: CalamineSheet) -> bool:
    """Whether a sheet is a few lines of prose, such as a read-me."""
    if sheet.width > 1 or sheet.height > 10:
        return False
    cells = [row[0] for row in sheet.to_python() if row[0] != ""]
    return len(set(cells)) == len(cells) and all(isinstance(cell, str) for cell in cells)


def _cell(value: object) -> Cell:
    if isinstance(value, CellError):
        return ""
    if isinstance(value, bool):
        return str(value).upper()
    if isinstance(value, int | float):
        return float(value)
    if isinstance(value, datetime.date):
        return value.isoformat()
    return trim(str(value))
