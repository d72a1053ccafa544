"""The reader for users' own files."""

import os
from collections.abc import Iterable
from pathlib import Path

import numpy as np
import pandas as pd

from gibbsmith.core.errors import InputError
from gibbsmith.data import workbook
from gibbsmith.data.cells import Source
from gibbsmith.data.columns import to_frame
from gibbsmith.data.decoding import decode
from gibbsmith.data.delimited import split
from gibbsmith.data.layout import find_table

MAX_BYTES = 100_000_000


def read_table(
    path: str | os.PathLike[str],
    *,
    sheet: str | None = None,
    header: int | None = None,
    decimal: str | None = None,
    encoding: str | None = None,
    text: str | Iterable[str] = (),
) -> pd.DataFrame:
    """Read a CSV, TSV, whitespace-separated or Excel file, however it was saved.

    The format, encoding, separator, header row and decimal mark are read from the contents. The
    options settle what a file leaves open, and an error or a warning says when one is needed.

    Parameters
    ----------
    path
        A file of at most 100 MB.
    sheet
        The name of the sheet, when a workbook has data on several.
    header
        The row that holds the column names, counted from 1 as an editor shows it. With 0 there
        is none, and the columns are called ``column1``, ``column2`` and so on.
    decimal
        ``"."`` or ``","``, when nothing in the file shows what ``1,234`` means.
    encoding
        The code page of a text file that is not Unicode, such as ``"cp1250"``.
    text
        Columns to keep as written, where only an empty cell is missing: for labels such as
        ``1.10``, ``12b`` or ``NA``.

    Returns
    -------
    pandas.DataFrame
        Numbers, ISO dates and text, with NaN for missing values. Codes with leading zeros stay
        text. Blank rows are skipped, except in a table of one column, where they are missing
        values, so that a gap in a sequence stays a gap.

    Raises
    ------
    InputError
        If the file cannot be read, or could be read in two ways. Rows are named as an editor or
        a spreadsheet numbers them.

    Examples
    --------
    >>> import pathlib, tempfile
    >>> with tempfile.TemporaryDirectory() as folder:
    ...     path = pathlib.Path(folder, "rain.csv")
    ...     _ = path.write_text("Rain gauges\\n\\nstation;rain\\n007;1.234,5\\n012;n/a\\n")
    ...     gs.read_table(path)
      station    rain
    0     007  1234.5
    1     012     NaN
    """
    return read_numbered(path, sheet, header, decimal, encoding, text)[0]


def read_numbered(
    path: str | os.PathLike[str],
    sheet: str | None,
    header: int | None,
    decimal: str | None,
    encoding: str | None,
    text: str | Iterable[str],
) -> tuple[pd.DataFrame, pd.Index]:
    """The table of `read_table`, and the number that each of its rows has in the file."""
    if not isinstance(path, str | os.PathLike):
        raise InputError(f"path must be the name of a file, not a {type(path).__name__}.")
    if decimal not in (None, ".", ","):
        raise InputError(f"decimal must be '.' or ',', not {decimal!r}.")
    if header is not None and (type(header) is not int or header < 0):
        raise InputError(f"header must be a row number from 1, or 0 for none, not {header!r}.")
    file = Path(path).expanduser()
    try:
        content = _read_bytes(file)
        if workbook.is_workbook(content):
            source = Source(workbook.read_rows(content, sheet))
        elif sheet is not None:
            raise InputError("This is a text file, which has no sheets. Leave sheet out.")
        else:
            source = split(decode(content, encoding), decimal, file.suffix.lower())
        table = find_table(source.rows, header, short_header=source.short_header)
        frame = to_frame(
            table,
            decimal=decimal,
            text=[text] if isinstance(text, str) else list(text),
            semicolons=source.semicolons,
        )
    except InputError as error:
        raise InputError(f"{file}: {error}") from None
    return frame, pd.Index(np.asarray(table.numbers))


def _read_bytes(file: Path) -> bytes:
    if file.is_dir():
        raise InputError("This is a folder. Name a file in it.")
    try:
        with file.open("rb") as stream:
            # A pipe reports no size, so the read has its own bound.
            too_large = os.fstat(stream.fileno()).st_size > MAX_BYTES
            content = b"" if too_large else stream.read(MAX_BYTES + 1)
    except OSError as error:
        raise InputError(f"The file cannot be opened: {error.strerror}.") from None
    if too_large or len(content) > MAX_BYTES:
        raise InputError(
            f"The file is larger than the limit of {MAX_BYTES // 10**6} MB. "
            "Read it with pandas, and pass the data frame to the model."
        )
    return content
