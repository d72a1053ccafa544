"""Other libraries' tables and columns, and pandas' pyarrow types, as ordinary pandas objects."""

from typing import Any

import narwhals.stable.v1 as nw
import pandas as pd

from gibbsmith.core.errors import InputError


def is_grouped(value: Any) -> bool:
    """Whether this is a ``groupby`` of any library, or a rolling or resampled view."""
    return type(value).__name__.endswith(("GroupBy", "Resampler", "Rolling", "Expanding"))


def to_pandas(value: Any, what: str, advice: str) -> Any:
    """A table or column of any library that narwhals knows as pandas' own; anything else as it is.

    What only describes data is refused. `advice` says what to pass in place of a ``groupby``.
    """
    if isinstance(value, pd.Series | pd.DataFrame):
        return value
    name = type(value).__name__
    if is_grouped(value):
        raise InputError(f"{what} is a {name}, and not the data themselves. {advice}")
    wrapped = nw.from_native(value, allow_series=True, pass_through=True)
    if isinstance(wrapped, nw.LazyFrame):
        raise InputError(f"{what} is a lazy {name}. Call .collect() or .compute() on it first.")
    if isinstance(wrapped, nw.DataFrame):
        return pd.DataFrame({key: _to_series(wrapped[key]) for key in wrapped.columns})
    return _to_series(wrapped) if isinstance(wrapped, nw.Series) else value


def _to_series(column: Any) -> pd.Series:
    try:
        values = column.to_pandas()
    except ImportError:  # polars converts through pyarrow, which need not be installed.
        dtype = (
            pd.CategoricalDtype(column.cat.get_categories()) if column.dtype == nw.Enum else None
        )
        values = pd.Series(column.to_list(), dtype=float if column.dtype.is_float() else dtype)
    return _without_objects(values).rename(column.name or None)


def _without_objects(values: pd.Series) -> pd.Series:
    """Arrow hands over days and decimals as Python objects. Make them timestamps and numbers."""
    kind = pd.api.types.infer_dtype(values)
    if kind == "decimal":
        # Through text, so that long whole numbers keep all their digits.
        return pd.to_numeric(values.map(str, na_action="ignore"))
    return pd.to_datetime(values) if kind == "date" else values


def without_arrow(data: Any) -> Any:
    """A Series or DataFrame with ordinary types in place of pyarrow's, in its index too."""
    index = data.index
    if any(map(_is_arrow, getattr(index, "dtypes", [index.dtype]))):
        levels = [_converted(index.get_level_values(k)) for k in range(index.nlevels)]
        index = pd.MultiIndex.from_arrays(levels, names=index.names)
        data = data.set_axis(index if levels[1:] else index.get_level_values(0))
    if isinstance(data, pd.Series):
        if not _is_arrow(data.dtype):
            return data
        converted = pd.Series(_converted(data), data.index, name=data.name)
        converted.attrs = data.attrs
        return converted
    for j in [j for j, dtype in enumerate(data.dtypes) if _is_arrow(dtype)]:
        data = data.copy(deep=False)
        data.isetitem(j, _converted(data.iloc[:, j]))
    return data


def _is_arrow(dtype: Any) -> bool:
    inner = dtype.categories.dtype if isinstance(dtype, pd.CategoricalDtype) else dtype
    return isinstance(inner, pd.ArrowDtype)


def _converted(values: pd.Series | pd.Index) -> Any:
    """The array of these values, with the type that pandas would give them without pyarrow."""
    if not _is_arrow(values.dtype):
        return values.array
    if isinstance(values.dtype, pd.CategoricalDtype):
        return values.array.rename_categories(_converted(values.dtype.categories))
    if values.dtype.kind in "iub" and values.hasnans:
        return pd.Series(values.array).convert_dtypes(dtype_backend="numpy_nullable").array
    import pyarrow

    return _without_objects(pyarrow.array(values.array).to_pandas()).array
