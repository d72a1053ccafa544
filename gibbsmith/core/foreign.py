"""Other libraries' tables and columns as pandas' own, and advice for what is neither."""

from typing import Any

import pandas as pd

from gibbsmith.core.errors import InputError


def is_grouped(value: Any) -> bool:
    """Whether this is a ``groupby`` of any library, or a rolling or resampled view."""
    return type(value).__name__.endswith(("GroupBy", "Resampler", "Rolling", "Expanding"))


def refuse_unfinished(value: Any, what: str, advice: str) -> None:
    """Refuse what only describes data. `advice` says what to pass in place of a ``groupby``."""
    name = type(value).__name__
    if is_grouped(value):
        raise InputError(f"{what} is a {name}, and not the data themselves. {advice}")
    if name == "LazyFrame":
        raise InputError(f"{what} is a LazyFrame. Call .collect() on it first.")


def is_polars(value: Any, kind: str) -> bool:
    """Whether this is a polars ``"Series"`` or ``"DataFrame"``, without importing polars."""
    return type(value).__module__.startswith("polars.") and type(value).__name__ == kind


def from_polars(column: Any) -> pd.Series:
    """A polars Series, without the pyarrow that its own conversion needs."""
    kind = type(column.dtype).__name__
    if kind == "Enum":
        return pd.Series(pd.Categorical(column.to_list(), column.dtype.categories.to_list()))
    # Through a list, since to_numpy crashes some releases of polars.
    values = pd.Series(column.to_list(), dtype=kind.lower() if kind.startswith("Float") else None)
    return pd.to_datetime(values) if kind == "Date" else values


def to_pandas(table: Any) -> Any:
    """A table as a DataFrame, if it knows how to become one."""
    if is_polars(table, "DataFrame"):
        try:
            return table.to_pandas()
        except ImportError:
            return pd.DataFrame({name: from_polars(table[name]) for name in table.columns})
    try:
        return table.to_pandas()
    except ValueError as error:
        raise InputError(f"This {type(table).__name__} is not a table: {error}") from None
