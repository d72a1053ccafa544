"""Turning users' tables and arguments into clean arrays, or into an error that names the cause."""

import dataclasses
import difflib
import numbers
import sys
from collections.abc import Collection, Hashable, Iterable, Mapping
from typing import Any, TypeVar

import numpy as np
import pandas as pd

from gibbsmith.core import foreign
from gibbsmith.core.errors import InputError, recall
from gibbsmith.core.limits import limit_advice
from gibbsmith.core.missing import MISSING
from gibbsmith.core.types import Floats, Ints

T = TypeVar("T")

#: The key in a frame's ``attrs`` under which `read_table` keeps its warnings: a list for each
#: column that has any, and one under `WHOLE_FILE`.
READING_WARNINGS = "gibbsmith_warnings"
WHOLE_FILE = ""


def listing(items: Iterable[Any], most: int = 8) -> str:
    """The first few items, quoted, for a message."""
    shown = [repr(_plain(item)) for item in items]
    rest = f" and {len(shown) - most} more" if len(shown) > most else ""
    return ", ".join(shown[:most]) + rest


def _plain(item: Any) -> Any:
    if isinstance(item, tuple):
        return tuple(map(_plain, item))
    return item.item() if isinstance(item, np.generic) else item


def briefly(value: Any) -> str:
    """A wrong argument, on one short line of a message. A table is named, and not printed."""
    text = repr(_plain(value))
    return f"this {type(value).__name__}" if len(text) > 80 or "\n" in text else text


def counted(count: int, noun: str, plural: str | None = None) -> str:
    """A count with its noun: "1 row", "1,200 rows"."""
    return f"{count:,} {noun if count == 1 else plural or noun + 's'}"


def _folded(name: Any) -> str:
    return "".join(str(name).casefold().replace("_", " ").split())


def suggestion(name: Any, options: Collection[Any]) -> str:
    """A sentence that offers the nearest of `options`, or else lists them."""
    folded = {_folded(option): option for option in options}
    near = difflib.get_close_matches(_folded(name), folded, n=1)
    return f"Did you mean {folded[near[0]]!r}?" if near else f"Choose from {listing(options, 20)}."


def _reading_warnings(data: pd.Series | pd.DataFrame, name: Hashable) -> list[str]:
    """What `read_table` said about the whole file, the columns in the index, and this column."""
    said = data.attrs.get(READING_WARNINGS, {})
    return [
        message for key in (WHOLE_FILE, *data.index.names, name) for message in said.get(key, ())
    ]


def as_series(values: Any, what: str) -> pd.Series:
    """One-dimensional input as a Series of an ordinary type, in which masked values are missing.

    The reader's warnings about it are recalled for the fit that is being built.
    """
    series = _to_series(values, what)
    recall(_reading_warnings(series, series.name))
    return series


def _to_series(values: Any, what: str) -> pd.Series:
    advice = "Pass one column, or take the groups in turn: for name, column in groups: ..."
    values = foreign.to_pandas(values, what, advice)
    if isinstance(values, np.ndarray) and values.dtype.names:
        values = as_frame(values, what)
    if isinstance(values, pd.DataFrame):
        if values.shape[1] != 1:
            raise InputError(
                f"{what} must be one column, but it is a table with columns "
                f"{listing(values.columns)}. Pick one."
            )
        values = values.iloc[:, 0]
    if isinstance(values, str | bytes | Mapping | set) or not isinstance(values, Iterable):
        raise InputError(f"{what} must be a list, array or Series, not a {type(values).__name__}.")
    shape: tuple[int, ...] = getattr(values, "shape", (1,))
    if not shape or shape[1:] not in ((), (1,)):
        raise InputError(f"{what} must be one column, but it has shape {tuple(shape)}.")
    if isinstance(values, np.ma.MaskedArray):
        values = pd.Series(values.data.ravel()).where(~np.ma.getmaskarray(values).ravel())
    elif isinstance(values, pd.Index | pd.api.extensions.ExtensionArray):
        values = pd.Series(values)
    elif not isinstance(values, pd.Series):
        values = pd.Series(np.asarray(values).ravel() if hasattr(values, "dtype") else list(values))
    if values.dtype == object and pd.api.types.infer_dtype(values) != "string":
        masked = np.array([value is np.ma.masked for value in values], dtype=bool)
        if masked.any():
            values = values.where(~masked, None)
    return foreign.without_arrow(values)


def is_scalar(value: Any) -> bool:
    """Whether this is one value: a number, text, a date or None."""
    return bool(pd.api.types.is_scalar(value))


def _from_columns(given: Mapping[Any, Any], what: str) -> pd.DataFrame:
    """A table from a dict. Series are matched by their labels, and lists follow by position."""
    series = {k: _to_series(v, f"Column {k!r}") for k, v in given.items() if not is_scalar(v)}
    sizes = {name: len(values) for name, values in series.items()}
    if len(set(sizes.values())) > 1:
        raise InputError(f"The columns of {what} differ in length: {sizes}.")
    labelled = [name for name in series if isinstance(given[name], pd.Series)]
    for name in series if labelled else ():
        index, other = series[labelled[0]].index, series[name].index
        if name not in labelled:
            series[name] = series[name].set_axis(index)
        elif not (
            other.equals(index) or (index.is_unique and other.is_unique and index.isin(other).any())
        ):
            raise InputError(
                f"The columns {labelled[0]!r} and {name!r} of {what} have different row labels, so "
                "their rows cannot be matched. To match them by position, pass .to_numpy() of each."
            )
    frame = pd.DataFrame({**given, **series}, index=None if series else [0])
    said = {name: _reading_warnings(values, values.name) for name, values in series.items()}
    if any(said.values()):
        frame.attrs[READING_WARNINGS] = said
    return frame


_HOW_TO_FRAME = {
    "Series": "Call .reset_index() on a column, or .to_dict() on a row.",
    "ndarray": "Name its columns: pd.DataFrame(array, columns=[...]).",
    "list": "Name its columns: pd.DataFrame(rows, columns=[...]).",
}


def as_frame(data: Any, what: str = "data") -> pd.DataFrame:
    """A DataFrame of ordinary types from any library's table, or from a dict of columns."""
    data = foreign.to_pandas(data, what, "Pass the table itself, and name its columns.")
    if isinstance(data, np.ndarray) and data.dtype.names:
        data = {name: data[name] for name in data.dtype.names}
    if hasattr(type(data), "to_pandas"):  # xarray, which narwhals does not know
        try:
            data = data.to_pandas()
        except ValueError as error:
            raise InputError(f"This {type(data).__name__} is not a table: {error}") from None
    elif isinstance(data, Mapping):
        data = _from_columns(data, what)
    if not isinstance(data, pd.DataFrame):
        raise InputError(
            f"{what} must be a DataFrame or a dict of columns, not a {type(data).__name__}. "
            + _HOW_TO_FRAME.get(type(data).__name__, "gs.read_table reads one from a file.")
        )
    if data.empty:
        raise InputError(f"{what} has no rows.")
    return foreign.without_arrow(data)


def has_column(data: pd.DataFrame, name: Hashable) -> bool:
    """Whether `name` means any column."""
    return _folded(name) in map(_folded, data.columns)


def find_column(data: pd.DataFrame, name: Hashable, argument: str) -> Hashable:
    """The column that `name` means: itself, or the one that differs only by case and spaces.

    The reader's warnings about it are recalled for the fit that is being built.
    """
    if not isinstance(name, Hashable) or isinstance(name, pd.Series):
        raise InputError(f"{argument} must name a column, but it is a {type(name).__name__}.")
    found = [c for c in data.columns if c == name]
    found = found or [c for c in data.columns if _folded(c) == _folded(name)]
    if not found and _folded(name) in [_folded(n) for n in data.index.names if n is not None]:
        raise InputError(
            f"{argument}: {name!r} is in the index, and not a column. Call .reset_index() first."
        )
    if not found and data.columns.nlevels > 1:
        raise InputError(
            f"{argument}: the table has {data.columns.nlevels} rows of column names, such as "
            f"{listing(data.columns[:1])}. Give each column one name, or call .stack() first."
        )
    if not found:
        raise InputError(
            f"{argument}: there is no column {name!r}. {suggestion(name, list(data.columns))}"
        )
    if len(found) > 1:
        raise InputError(f"{argument}: {name!r} could mean any of {listing(found)}. Rename one.")
    recall(_reading_warnings(data, found[0]))
    return found[0]


def find_columns(data: pd.DataFrame, names: Any, argument: str) -> list[Hashable]:
    """The columns that one name means, or a list of them."""
    several = isinstance(names, list | range | np.ndarray | pd.Index)
    several = several or (isinstance(names, tuple) and names not in data)
    return [find_column(data, name, argument) for name in (names if several else [names])]


def column(data: pd.DataFrame, name: Hashable, argument: str) -> pd.Series:
    """The values of the column that `name` means, with its own name."""
    return as_series(data[find_column(data, name, argument)], argument)


def as_numbers(values: Any, what: str) -> Floats:
    """A fresh float array with NaN for None, ``pd.NA``, masked values and text such as ``NA``.

    Other text, dates and infinities are refused, with the first row that holds one.
    """
    series = as_series(values, what)
    if series.dtype.kind in "mMc":
        raise InputError(f"{what} must hold real numbers, but its type is {series.dtype}.")
    if series.dtype.kind in "biuf":
        floats = series.to_numpy(dtype=float, na_value=np.nan, copy=True)
    else:
        floats = np.full(len(series), np.nan)
        for k, value in enumerate(series.astype(object).where(series.notna(), np.nan)):
            if isinstance(value, str) and value.strip() in MISSING:
                continue
            try:
                floats[k] = float(value)
            except (TypeError, ValueError, OverflowError):
                advice = limit_advice(value) or "Correct it, or leave it empty if it is missing."
                if pd.api.types.is_list_like(value):
                    advice = "Pass one column, with one number in each row."
                raise InputError(
                    f"{what} must hold numbers, but row {listing([series.index[k]])} is "
                    f"{repr(value)[:60]}. {advice}"
                ) from None
    infinite = np.flatnonzero(np.isinf(floats))
    if infinite.size:
        raise InputError(f"{what} is infinite in row {listing(series.index[infinite])}.")
    return floats


def label_index(labels: Iterable[Any]) -> pd.Index:
    """Labels as a flat Index, tuples included, for use as a coordinate."""
    labels = list(labels)
    mixed = len({type(label) for label in labels}) > 1
    index = pd.Index(labels, tupleize_cols=False, dtype=object if mixed else None)
    plain = isinstance(index.dtype, np.dtype)
    return index if plain else pd.Index(labels, tupleize_cols=False, dtype=object)


def factorize(values: Any, what: str) -> tuple[Ints, pd.Index]:
    """Codes (−1 where missing) and the labels that occur: sorted if they can be, else as met."""
    series = as_series(values, what)
    try:
        codes, uniques = pd.factorize(series, sort=isinstance(series.dtype, pd.CategoricalDtype))
    except TypeError as error:
        raise InputError(f"{what} holds values that cannot serve as labels: {error}.") from None
    labels = list(uniques)
    if not isinstance(series.dtype, pd.CategoricalDtype):
        try:
            order = sorted(range(len(labels)), key=labels.__getitem__)
        except TypeError:
            order = list(range(len(labels)))
        codes = np.append(np.argsort(order), -1)[codes]
        labels = [labels[k] for k in order]
    return codes.astype(np.int64), label_index(labels)


def finite(value: Any, name: str) -> float:
    """A finite number."""
    real = isinstance(value, numbers.Real) and not isinstance(value, bool)
    if not real or not abs(value) <= sys.float_info.max:
        raise InputError(f"{name} must be a finite number, not {briefly(value)}.")
    return float(value)


def positive(value: Any, name: str) -> float:
    """A finite number above zero."""
    if finite(value, name) <= 0:
        raise InputError(f"{name} must be above zero, not {briefly(value)}.")
    return float(value)


def probability(value: Any, name: str) -> float:
    """A number strictly between 0 and 1."""
    if not 0 < finite(value, name) < 1:
        raise InputError(f"{name} must lie between 0 and 1, such as 0.95, not {briefly(value)}.")
    return float(value)


def whole(value: Any, name: str, minimum: int = 1, maximum: int = 2**63 - 1) -> int:
    """An integer from `minimum` to `maximum`."""
    if isinstance(value, bool) or not isinstance(value, numbers.Integral) or int(value) < minimum:
        raise InputError(
            f"{name} must be a whole number of at least {minimum}, not {briefly(value)}."
        )
    if int(value) > maximum:
        raise InputError(f"{name} can be at most {maximum:,}, not {int(value):,}.")
    return int(value)


def flag(value: Any, name: str) -> bool:
    """True or False."""
    if not isinstance(value, bool | np.bool_):
        raise InputError(f"{name} must be True or False, not {briefly(value)}.")
    return bool(value)


def one_of(value: T, options: Collection[Any], name: str) -> T:
    """One of a few named options."""
    if not isinstance(value, Hashable) or value not in options:
        raise InputError(f"{name} cannot be {briefly(value)}. {suggestion(value, options)}")
    return value


def replaced(defaults: Mapping[str, Any], priors: Mapping[str, Any] | None) -> dict[str, Any]:
    """The default constants of some priors, with those that `priors` names replaced."""
    if priors is not None and not isinstance(priors, Mapping):
        raise InputError(
            f"priors must be a dict with any of {listing(defaults, 20)}, not {briefly(priors)}."
        )
    for name in priors or ():
        one_of(name, list(defaults), "A key of priors")
    return {**defaults, **(priors or {})}


def override(defaults: T, priors: Mapping[str, Any] | None) -> T:
    """`replaced`, for priors that are a dataclass."""
    fields = dataclasses.fields(defaults)  # type: ignore[arg-type]
    given = replaced({field.name: getattr(defaults, field.name) for field in fields}, priors)
    return type(defaults)(**given)
