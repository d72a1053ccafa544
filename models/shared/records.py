"""The rows of a user's table: checking those to fit or score, and finding their groups."""

from collections.abc import Hashable, Sequence

import numpy as np
import pandas as pd

from gibbsmith.core import checks, data_checks
from gibbsmith.core.checks import counted, listing
from gibbsmith.core.errors import InputError, warn
from gibbsmith.core.labels import Known
from gibbsmith.core.types import Floats, Ints

#: The standard deviation of a Normal variable, over its median absolute deviation.
MAD_TO_SD = 1.4826

#: Beyond these, products of squared distances leave the range of floating-point numbers.
NARROWEST, WIDEST = 1e-60, 1e60


def tidy_columns(
    data: pd.DataFrame, labels: Sequence[Hashable], numbers: Sequence[Hashable]
) -> None:
    """Make text such as "nan" missing, in place, and name doubtful labels and values."""
    for name in dict.fromkeys([*labels, *numbers]):
        what = f"Column {name!r}"
        if name in labels:
            data[name] = data_checks.tidy_labels(data[name], what).array
        if name in numbers and data[name].dtype.kind not in "mM":
            values = checks.as_numbers(data[name], what)
            data_checks.warn_of_sentinel(values, what)
            if (blank := np.isnan(values) & data[name].notna().to_numpy()).any():
                data[name] = data[name].mask(blank).array


def complete_rows(
    data: pd.DataFrame, names: Sequence[Hashable], argument: str = "formula"
) -> np.ndarray:
    """Which rows have a value in each of these columns."""
    known = [checks.column(data, name, argument).notna().to_numpy() for name in names]
    return np.all([np.ones(len(data), dtype=bool), *known], axis=0)


def scorable_rows(data: pd.DataFrame, response: Floats, names: Sequence[Hashable]) -> np.ndarray:
    """Which new rows have a response and these columns. A warning names the others."""
    kept = ~np.isnan(response) & complete_rows(data, names, "new_data")
    if not kept.any():
        raise InputError("Every row of new_data has a missing entry, so none can be scored.")
    if not kept.all():
        lost = data.index[~kept]
        warn_of_left_out(f"{counted(len(lost), 'row')} with a missing entry", lost)
    return kept


def warn_of_left_out(what: str, rows: pd.Index, most: int = 8) -> None:
    """Name rows that are not used. A fit keeps their numbers, but no other labels of theirs."""
    where = f": row {listing(rows, most)}"
    warn(f"Left out {what}{where}.", private="" if rows.dtype.kind in "iu" else where)


def row_labels(index: pd.Index) -> pd.Index:
    """The table's own row labels, or positions if those do not tell the rows apart."""
    index = index.to_flat_index()
    if not index.is_unique or index.hasnans:
        return pd.RangeIndex(len(index))
    return index.rename(None) if isinstance(index.dtype, np.dtype) else checks.label_index(index)


def require_variation(y: Floats, name: Hashable, noun: str) -> None:
    """Refuse values that are all equal, or whose spread is beyond floating point."""
    width = float(y.max()) - float(y.min())
    if width == 0:
        raise InputError(
            f"Every {noun} has the same {name!r}, {y[0]:g}, so there is no scale to fit."
        )
    if not NARROWEST < width < WIDEST:
        raise InputError(
            f"The values of {name!r} span {width:g}, which is too extreme to compute with. "
            "Change their unit, or look for a code that stands for a missing value."
        )


def locate_groups(frame: pd.DataFrame, name: Hashable, known: pd.Index) -> Ints:
    """Each row's position among the known groups and then the new ones."""
    try:
        name = checks.find_column(frame, name, "new_data")
    except InputError as error:
        hint = (
            f" To predict for a new {name}, whose own effect is unknown, add that column with a "
            'label that the fit has not met, such as "new".'
        )
        raise InputError(f"{error}{hint * ('there is no column' in str(error))}") from None
    labels = checks.column(frame, name, "new_data")
    what = f"The group column {labels.name!r} of new_data"
    positions = Known(known, what).extend(labels, "group")[0]
    if (positions < 0).any():
        rows = listing(labels.index[positions < 0])
        raise InputError(
            f"new_data has no {labels.name!r} in row {rows}. Give a known group, or any other "
            "label for a new one."
        )
    return positions
