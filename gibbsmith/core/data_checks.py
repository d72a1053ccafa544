"""Data that are not what they seem: the checks of a file, for a data frame.

A model saves its data after `tidy_labels` and `without_summaries`, and does not tidy them again
when it is rebuilt, so a saved fit is never reread under later rules.
"""

from collections.abc import Hashable, Iterable
from typing import Any

import numpy as np
import pandas as pd

from gibbsmith.core import footers
from gibbsmith.core.checks import counted, factorize, listing
from gibbsmith.core.errors import warn
from gibbsmith.core.labels import Known
from gibbsmith.core.missing import STRINGIFIED, is_doubtful
from gibbsmith.core.types import Floats, Ints

#: The key in a frame's ``attrs`` that lists the columns whose labels the user has vouched for.
AS_WRITTEN = "gibbsmith_as_written"

#: So many rows in a row, each entered twice, are no coincidence.
BLOCK = 5

_SENTINELS = {99.0, 999.0, 9999.0, 99999.0, 999999.0, 99.9, 99.99, 999.9, 999.99, 9999.9, 32768.0}


def tidy_labels(values: pd.Series, what: str, advice: str = "") -> pd.Series:
    """The labels, with the text of a missing value made missing. Doubtful ones are named.

    `advice` says how to have them all taken as they are.
    """
    if values.dtype.kind in "biufmM":
        return values
    codes, index = factorize(values, what)
    labels = list(index)
    # Among single letters, a space or a full stop is a letter too.
    letters = all(isinstance(label, str) and len(label) < 2 for label in labels)
    blank = [
        label
        for label in labels
        if isinstance(label, str) and (label if letters else label.strip()) in STRINGIFIED
    ]
    if blank:
        lost = np.isin(codes, [labels.index(label) for label in blank])
        warn(
            f"{what} holds {listing(blank)}, which was read as missing in "
            f"{counted(int(lost.sum()), 'row')}. {advice}".strip()
        )
        values, labels = values.mask(lost), [label for label in labels if label not in blank]
        if isinstance(values.dtype, pd.CategoricalDtype):
            values = values.cat.remove_categories(blank)
    if letters or values.name in values.attrs.get(AS_WRITTEN, ()):
        return values
    if doubtful := [label for label in labels if is_doubtful(label, labels)]:
        warn(
            f"{what} holds {listing(doubtful)}, which was read as a label. If it means a missing "
            f"value, replace it with None. {advice}".strip()
        )
    if twins := Known(labels, what).twins():
        warn(
            f"{what} holds both {listing(twins[:1])} and {listing(twins[1:])}, which count as "
            "different labels. If they are one, spell them alike, as with .str.strip()."
        )
    return values


def without_summaries(frame: pd.DataFrame) -> pd.DataFrame:
    """The table without any rows of totals, means and the like."""
    columns = [frame.iloc[:, j] for j in range(frame.shape[1])]
    candidates = [frame.index.get_level_values(0), *(column.array for column in columns)]
    for labels in filter(footers.has_footer, candidates):
        texts = [label if isinstance(label, str) else None for label in labels]
        if found := footers.summary_rows(texts, list(map(_numbers, columns)), frame.index):
            return frame.iloc[np.delete(np.arange(len(frame)), found)]
    return frame


def _numbers(column: pd.Series) -> Floats:
    """Whatever in a column is a number, as such or as text."""
    if column.dtype.kind not in "iuf":
        column = pd.to_numeric(column.astype(str), errors="coerce")
    return column.to_numpy(dtype=float, na_value=np.nan)


def row_codes(columns: Iterable[Any]) -> Ints:
    """A number for each row, the same for rows that agree in all the columns."""
    codes: Any = 0
    for column in columns:
        try:
            own, distinct = pd.factorize(column, use_na_sentinel=False)
        except TypeError:
            continue
        codes = pd.factorize(codes * len(distinct) + own)[0]
    return codes


def warn_of_repeats(frame: pd.DataFrame, values: Floats) -> None:
    """Name rows that were entered twice. Equal rows are common in rounded data, and pass.

    The signs are a pasted block, a repeated row label, or a column that tells all other rows apart.
    """
    frame, known = frame[~np.isnan(values)], values[~np.isnan(values)]
    if pd.unique(known).size == known.size:
        return
    columns = [frame.iloc[:, j] for j in range(frame.shape[1])]
    codes = row_codes(columns)
    origin = np.unique(codes, return_index=True)[1][codes]
    again, twice = origin < np.arange(codes.size), np.bincount(codes)[codes] == 2
    pairs = np.flatnonzero(again & twice)
    goes_on = (np.diff(pairs) == 1) & (np.diff(origin[pairs]) == 1)
    runs = np.split(known[pairs], np.flatnonzero(~goes_on) + 1)
    # A count that starts again, such as the days of a second year, was not pasted.
    pasted = any(
        run.size >= BLOCK and ((run % 1).any() or (np.diff(run) < 0).any()) for run in runs
    )
    labels = frame.index.to_flat_index()
    numbered = labels.dtype.kind in "iu" and labels.name is None
    relabelled = numbered and again.any() and (labels[again] == labels[origin[again]]).all()
    identified = (
        len(columns) > 1
        and again.sum() == pairs.size >= 3
        and codes.size - pairs.size >= 20
        and any(_identifies(column[~again], len(columns)) for column in columns)
    )
    if pasted or relabelled or identified:
        warn(
            f"The data repeat {counted(int(again.sum()), 'row')} exactly: row "
            f"{listing(labels[again], 5)}. If they were entered twice, they make every interval "
            "too narrow: remove them, as with .drop_duplicates()."
        )


def _identifies(column: pd.Series, width: int) -> bool:
    """Whether a column's values could not recur by chance: names, or numbers of many digits."""
    if np.max(row_codes([column])) + 1 < len(column):
        return False
    if column.dtype.kind not in "iuf":
        return True
    x = column.to_numpy(dtype=float, na_value=np.nan)
    whole = (x % 1 == 0).all()
    return bool(width > 2 if whole else np.mean([float(f"{v:.7g}") != v for v in x[:50]]) > 0.5)


def warn_of_sentinel(values: Floats, name: Hashable) -> None:
    """Name a value such as −999 that lies far beyond all the others."""
    known = values[~np.isnan(values)]
    for end in (known.min(), known.max()) if known.size > 5 else ():
        rest = known[known != end]
        if (
            abs(end) in _SENTINELS
            and rest.size > 4
            and np.abs(rest - end).min() > 3 * np.ptp(rest) > 0
        ):
            warn(
                f"{name} holds {end:g}, far from all its other values. If that is a code for "
                "a missing value, replace it with NaN."
            )
