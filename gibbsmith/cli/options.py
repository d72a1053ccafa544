"""The options that every ``gibbsmith fit`` takes, and the check of where it may write."""

import os
import tempfile
from collections.abc import Sequence
from dataclasses import dataclass
from pathlib import Path
from typing import Annotated, Any

from cyclopts import Group, Parameter

from gibbsmith.core.errors import InputError
from gibbsmith.core.files import replacing, require_html_name, writable
from gibbsmith.models.shared.command import Whole, Words

_TABLE_SUFFIXES = (".csv", ".tsv", ".txt", ".dat", ".xlsx", ".xls", ".ods", ".gz")


@Parameter(name="*", group=Group("Output", sort_key=1))
@dataclass(frozen=True, kw_only=True)
class Output:
    """Where the results go.

    Parameters
    ----------
    out
        The netCDF file for the fit, such as fit.nc.
    report
        An HTML file for a report on the fit.
    """

    out: Path
    report: Path | None = None


@Parameter(name="*", group=Group("Sampling", sort_key=2))
@dataclass(frozen=True, kw_only=True)
class Sampling:
    """The arguments of a model's ``fit``.

    Parameters
    ----------
    draws
        Draws kept in each chain. The default depends on the model.
    tune
        Draws discarded at the start of each chain.
    chains
        Four by default.
    thin
        Sweeps for each kept draw.
    cores
        Worker processes. They never change Gibbs's draws; rounding may change those of NUTS.
    random_seed
        Makes the fit repeatable.
    progressbar
        By default it is shown for long fits in a terminal.
    target_accept
        For NUTS: raise it towards 1 if there are divergences.
    """

    draws: Whole = None
    tune: Whole = None
    chains: Whole = None
    thin: Whole = None
    cores: Whole = None
    random_seed: Whole = None
    progressbar: Annotated[bool | None, Parameter(negative="--no-progressbar")] = None
    target_accept: float | None = None


@Parameter(name="*", group=Group("Reading the file", sort_key=3))
@dataclass(frozen=True, kw_only=True)
class Reading:
    """The arguments of `gs.read_table`, and the rows' labels.

    Parameters
    ----------
    sheet
        The sheet, when a workbook has data on several.
    header
        The row of column names, counted from 1, or 0 if there is none.
    decimal
        The decimal mark, a point or a comma, when the file does not show it.
    encoding
        The code page of a file that is not Unicode, such as cp1250.
    text
        Columns to keep as written.
    dayfirst
        Whether 03/04/2024 is 3 April, when no date in the file shows that.
    id
        A column whose values label the rows in all results, in place of their numbers.
    """

    sheet: str | None = None
    header: Whole = None
    decimal: str | None = None
    encoding: str | None = None
    text: Words = None
    dayfirst: Annotated[bool | None, Parameter(negative="--no-dayfirst")] = None
    id: str | None = None


def write_table(table: Any, path: Path, index: Any = None) -> None:
    """Write a CSV file, with its `index` under that name if it has one.

    An apostrophe keeps a spreadsheet from running a user's label as a formula.
    """

    def inert(cell: Any) -> Any:
        return f"'{cell}" if isinstance(cell, str) and cell[:1] in tuple("=+-@\t\r") else cell

    texts = {name: cells.map(inert) for name, cells in table.items() if cells.dtype.kind == "O"}
    table = table.assign(**texts).rename(columns=inert).set_axis(list(map(inert, table.index)))
    with replacing(path) as draft:
        table.to_csv(draft, index=index is not None, index_label=inert(index), compression=None)
    print(f"Wrote {path}")


def same_file(first: Path, second: Path) -> bool:
    if first.exists() and second.exists():
        return first.samefile(second)
    return os.path.realpath(first) == os.path.realpath(second)


def check_output(path: Path, option: str, inputs: Sequence[Path], suffix: str) -> None:
    """Refuse, before any work is done, a file that cannot or must not be written."""
    if any(same_file(path, file) for file in inputs):
        raise InputError(f"{option}: {path} is an input, and would be overwritten.")
    # In "--out *.nc" or "--out *.csv" the shell puts an input where the output belongs.
    if path.suffix.lower() in {*_TABLE_SUFFIXES, ".nc"} - {suffix}:
        raise InputError(f"{option}: {path} is named like an input. End the name in {suffix}.")
    try:
        if suffix == ".html":
            require_html_name(path)
        tempfile.TemporaryFile(dir=writable(path).resolve().parent).close()
    except OSError as error:
        raise InputError(f"Cannot write {path}: {error.strerror}.") from None
