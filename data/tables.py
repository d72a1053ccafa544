"""The reader for users' own files."""

from collections.abc import Callable, Iterable, Iterator
from contextlib import contextmanager

import numpy as np
import pandas as pd

from gibbsmith.core.checks import READING_WARNINGS, WHOLE_FILE, briefly, flag
from gibbsmith.core.errors import InputError, overhear, shareable
from gibbsmith.data import delimited, sources, workbook
from gibbsmith.data.cells import Source
from gibbsmith.data.columns import Uses, to_frame
from gibbsmith.data.layout import Table, find_table


def read_table(
    path: sources.File,
    *,
    sheet: str | None = None,
    header: int | None = None,
    decimal: str | None = None,
    encoding: str | None = None,
    text: str | Iterable[str] = (),
    dayfirst: bool | None = None,
) -> pd.DataFrame:
    """Read a CSV, TSV, whitespace-separated or Excel file, however it was saved.

    The format, encoding, separator, header row and decimal mark are read from the contents. The
    options settle what a file leaves open, and an error or a warning says when one is needed.

    Parameters
    ----------
    path
        A file's name, or an open file. It may be compressed, and may hold at most 100 MB.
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
    dayfirst
        Whether ``03/04/2024`` is 3 April, when no date in the file shows that.

    Returns
    -------
    pandas.DataFrame
        Numbers, dates and text, with NaN for missing values. Codes with leading zeros stay text.
        So do limits such as ``<1.0`` among numbers, which a regression takes as censored values.
        Blank rows are skipped, except in a table of one column, where they are missing
        values, so that a gap in a sequence stays a gap. Its ``attrs`` keep the reader's warnings,
        and a model's report repeats those about the columns that the model uses.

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
    return read_numbered(path, sheet, header, decimal, encoding, text, dayfirst)[0]


def read_numbered(
    path: sources.File,
    sheet: str | None,
    header: int | None,
    decimal: str | None,
    encoding: str | None,
    text: str | Iterable[str],
    dayfirst: bool | None = None,
    choose: Callable[[pd.DataFrame], Uses] | None = None,
) -> tuple[pd.DataFrame, pd.Index]:
    """The table of `read_table`, and the number that each of its rows has in the file.

    `choose` is given the table's names, with no rows, and says which columns will be used.
    """
    name = sources.name_of(path)
    if decimal not in (None, ".", ","):
        raise InputError(f"decimal must be '.' or ',', not {briefly(decimal)}.")
    if header is not None and (type(header) is not int or header < 0):
        raise InputError(
            f"header must be a row number from 1, or 0 for none, not {briefly(header)}."
        )
    dayfirst = None if dayfirst is None else flag(dayfirst, "dayfirst")
    text = [text] if isinstance(text, str) else list(text)

    def find() -> tuple[Table, Source]:
        data, named_csv, known_encoding = sources.read(path)
        if workbook.is_workbook(data):
            source = workbook.read_sheet(data, sheet)
        elif sheet is not None:
            raise InputError("This is a text file, which has no sheets. Leave sheet out.")
        else:
            decoded = sources.decode(data, known_encoding or encoding)
            source = delimited.split(decoded, decimal, named_csv)
        return find_table(source, header), source

    with _in_file(name):
        (table, source), warnings = overhear(find)
    uses = choose(pd.DataFrame(columns=list(table.columns))) if choose else None
    with _in_file(name):
        frame = to_frame(table, source, uses, decimal=decimal, dayfirst=dayfirst, text=text)
    if warnings:
        frame.attrs.setdefault(READING_WARNINGS, {})[WHOLE_FILE] = shareable(warnings)
    return frame, pd.Index(np.asarray(table.numbers))


@contextmanager
def _in_file(name: str) -> Iterator[None]:
    """Put the file's name before the message of any `InputError`."""
    try:
        yield
    except InputError as error:
        raise InputError(f"{name}: {error}") from None
