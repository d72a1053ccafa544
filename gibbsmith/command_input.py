"""Reading a file for one command, which knows the columns that it will use.

pandas is imported on first use, so that ``gibbsmith --help`` is quick.
"""

from collections.abc import Callable, Iterable, Mapping
from pathlib import Path
from typing import TYPE_CHECKING, Any

from gibbsmith.core.errors import InputError, warn

if TYPE_CHECKING:
    import pandas as pd

    from gibbsmith.data.columns import Uses


def read(
    file: Path,
    options: Mapping[str, Any],
    choose: Callable[["pd.DataFrame"], "Uses"],
    ordered: bool,
) -> "pd.DataFrame":
    """The table, with each row labelled as the user will look for it in the file."""
    from gibbsmith.data.tables import read_numbered

    table, rows = read_numbered(file, **{**options, "text": options["text"] or ()}, choose=choose)
    after_blank = rows[1:][rows[1:] > rows[:-1] + 1]
    if ordered and len(after_blank):
        warn(
            f"The sequence runs on across the blank row above row {after_blank[0]}, and any "
            "others. To mark a gap, write a row whose state is NA."
        )
    has_row_names = table.index.dtype.kind != "i"
    return table if has_row_names else table.set_axis(rows)


def uses(names: "pd.DataFrame", numbers: Iterable[Any], labels: Iterable[Any]) -> "Uses":
    """The columns that these arguments mean. The model will name any that is not there."""
    from gibbsmith.core.checks import has_column
    from gibbsmith.data.columns import Uses

    def meant(given: Iterable[Any]) -> set[Any]:
        given = [name for name in given if name is not None]
        exact = {name for name in given if name in names}
        loose = [name for name in given if name not in exact]
        return exact | {c for c in names if any(has_column(names[[c]], name) for name in loose)}

    as_numbers, as_labels = meant(numbers), meant(labels)
    return Uses(as_numbers | as_labels, as_labels - as_numbers)


def pick(table: "pd.DataFrame", name: str | None, option: str) -> "pd.Series":
    """The named column, or the only one."""
    from gibbsmith.core.checks import column, listing

    if name is None and len(table.columns) > 1:
        raise InputError(f"Name a column with {option}: one of {listing(table.columns, 20)}.")
    return column(table, table.columns[0] if name is None else name, option)


def by_date(table: "pd.DataFrame", values: "pd.Series") -> "pd.Series":
    """A column indexed by the table's dates, if it has any, so that the model reads their order."""
    import pandas as pd

    from gibbsmith.core.chronology import as_times

    indices = [pd.Index(table[name]) for name in table if name != values.name]
    timed = [(index, times) for index in indices if (times := as_times(index))]

    def rank(pair: tuple["pd.Index", list["pd.Index"]]) -> tuple[bool, bool, bool]:
        times = pair[1]
        rises, falls = (any(t[::k].is_monotonic_increasing for t in times) for k in (1, -1))
        # A constant says nothing. Of the rest, sorted ones come first, and dates before numbers.
        return rises and falls, not (rises or falls), times[0].dtype.kind != "M"

    return values.set_axis(min(timed, key=rank)[0]) if timed else values
