"""Turning users' tables and arguments into clean arrays, or into an error that names the cause."""

import dataclasses
import difflib
import math
import numbers
from collections.abc import Collection, Hashable, Iterable, Mapping
from typing import Any, TypeVar

import numpy as np
import pandas as pd

from gibbsmith.core.errors import InputError, warn
from gibbsmith.core.types import Floats, Ints

T = TypeVar("T")


def listing(items: Iterable[Any], most: int = 8) -> str:
    """The first few items, quoted, for a message."""
    shown = [repr(item.item() if isinstance(item, np.generic) else item) for item in items]
    rest = f" and {len(shown) - most} more" if len(shown) > most else ""
    return ", ".join(shown[:most]) + rest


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


def as_series(values: Any, what: str) -> pd.Series:
    """One-dimensional input as a Series, in which masked values are missing."""
    if isinstance(values, pd.DataFrame):
        if values.shape[1] != 1:
            raise InputError(
                f"{what} must be one column, but it is a table with columns "
                f"{listing(values.columns)}. Pick one."
            )
        return values.iloc[:, 0]
    if isinstance(values, np.ma.MaskedArray) and values.ndim == 1:
        return pd.Series(values.data).where(~np.ma.getmaskarray(values))
    if isinstance(values, str | bytes | Mapping | set) or not isinstance(values, Iterable):
        raise InputError(f"{what} must be a list, array or Series, not a {type(values).__name__}.")
    if not isinstance(values, pd.Series):
        shape: tuple[int, ...] = getattr(values, "shape", (1,))
        if len(shape) == 2 and shape[1] == 1:
            return as_series(np.asanyarray(values)[:, 0], what)
        if len(shape) != 1:
            raise InputError(f"{what} must be one column, but it has shape {tuple(shape)}.")
        if hasattr(values, "dtype") and not isinstance(values, pd.Index | pd.Categorical):
            values = pd.Series(np.asarray(values))
        else:
            values = pd.Series(values if hasattr(values, "dtype") else list(values), dtype=None)
    if values.dtype == object:
        masked = np.array([value is np.ma.masked for value in values], dtype=bool)
        if masked.any():
            values = values.where(~masked, None)
    return values


def as_frame(data: Any, what: str = "data") -> pd.DataFrame:
    """A DataFrame from a DataFrame, a dict of columns, or anything with ``to_pandas``."""
    if isinstance(data, np.ndarray) and data.dtype.names:
        data = {name: data[name] for name in data.dtype.names}
    if isinstance(data, Mapping):
        columns = {
            name: values if np.isscalar(values) else as_series(values, f"Column {name!r}")
            for name, values in data.items()
        }
        sizes = {name: len(v) for name, v in columns.items() if isinstance(v, pd.Series)}
        if len(set(sizes.values())) > 1:
            raise InputError(f"The columns of {what} differ in length: {sizes}.")
        data = pd.DataFrame(columns, index=None if sizes else [0])
    elif not isinstance(data, pd.DataFrame) and hasattr(data, "to_pandas"):
        data = data.to_pandas()
    if not isinstance(data, pd.DataFrame):
        raise InputError(
            f"{what} must be a DataFrame or a dict of columns, not a {type(data).__name__}. "
            "gs.read_table reads one from a file."
        )
    if data.empty:
        raise InputError(f"{what} has no rows.")
    return data


def find_column(data: pd.DataFrame, name: Hashable, argument: str) -> Hashable:
    """The column that `name` means: itself, or the one that differs only by case and spaces."""
    if not isinstance(name, Hashable) or isinstance(name, pd.Series):
        raise InputError(f"{argument} must name a column, but it is a {type(name).__name__}.")
    found = [c for c in data.columns if c == name]
    found = found or [c for c in data.columns if _folded(c) == _folded(name)]
    if not found:
        raise InputError(
            f"{argument}: there is no column {name!r}. {suggestion(name, list(data.columns))}"
        )
    if len(found) > 1:
        raise InputError(f"{argument}: {name!r} could mean any of {listing(found)}. Rename one.")
    return found[0]


def column(data: pd.DataFrame, name: Hashable, argument: str) -> pd.Series:
    """The values of the column that `name` means, with its own name."""
    return as_series(data[find_column(data, name, argument)], argument)


def as_numbers(values: Any, what: str) -> Floats:
    """A fresh float array with NaN for NaN, None, ``pd.NA`` and masked values.

    Text, dates and infinities are refused, with the first row that holds one.
    """
    series = as_series(values, what)
    if series.dtype.kind in "mMc":
        raise InputError(f"{what} must hold real numbers, but its type is {series.dtype}.")
    if series.dtype.kind in "biuf":
        floats = series.to_numpy(dtype=float, na_value=np.nan, copy=True)
    else:
        floats = np.full(len(series), np.nan)
        for k, value in enumerate(series.astype(object).where(series.notna(), np.nan)):
            try:
                floats[k] = float(value)
            except (TypeError, ValueError):
                raise InputError(
                    f"{what} must hold numbers, but row {listing([series.index[k]])} is "
                    f"{value!r}. Correct it, or leave it empty if it is missing."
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
    _warn_of_twins(labels, what)
    return codes.astype(np.int64), label_index(labels)


def _warn_of_twins(labels: list[Any], what: str) -> None:
    texts = {label for label in labels if isinstance(label, str)}
    twins = sorted(text for text in texts if text != text.strip() and text.strip() in texts)
    if twins:
        warn(
            f"{what} holds both {twins[0].strip()!r} and {twins[0]!r}, which count as different "
            "labels. If they are one, remove the spaces with .str.strip()."
        )


def finite(value: Any, name: str) -> float:
    """A finite number."""
    if isinstance(value, bool) or not isinstance(value, numbers.Real) or not math.isfinite(value):
        raise InputError(f"{name} must be a finite number, not {value!r}.")
    return float(value)


def positive(value: Any, name: str) -> float:
    """A finite number above zero."""
    if finite(value, name) <= 0:
        raise InputError(f"{name} must be above zero, not {value!r}.")
    return float(value)


def probability(value: Any, name: str) -> float:
    """A number strictly between 0 and 1."""
    if not 0 < finite(value, name) < 1:
        raise InputError(f"{name} must lie between 0 and 1, such as 0.95, not {value!r}.")
    return float(value)


def whole(value: Any, name: str, minimum: int = 1) -> int:
    """An integer of at least `minimum`."""
    if isinstance(value, bool) or not isinstance(value, numbers.Integral) or int(value) < minimum:
        raise InputError(f"{name} must be a whole number of at least {minimum}, not {value!r}.")
    return int(value)


def one_of(value: T, options: Collection[Any], name: str) -> T:
    """One of a few named options."""
    if not isinstance(value, Hashable) or value not in options:
        raise InputError(f"{name} cannot be {value!r}. {suggestion(value, options)}")
    return value


def override(defaults: T, priors: Mapping[str, Any] | None) -> T:
    """A copy of a priors dataclass with the fields that `priors` names replaced."""
    if priors is None:
        return defaults
    names = [field.name for field in dataclasses.fields(defaults)]  # type: ignore[arg-type]
    if not isinstance(priors, Mapping):
        raise InputError(f"priors must be a dict with any of {listing(names, 20)}, not {priors!r}.")
    for name in priors:
        one_of(name, names, "A key of priors")
    return dataclasses.replace(defaults, **priors)  # type: ignore[type-var]
