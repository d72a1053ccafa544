import datetime as dt
from decimal import Decimal

import numpy as np
import pandas as pd
import polars as pl
import pyarrow as pa
import pytest
import xarray as xr

from gibbsmith.core import checks

DAY = dt.datetime(2024, 2, 1)
COLUMNS = {
    "timestamp": (pa.array([DAY, None]), "M", DAY),
    "zoned": (
        pa.array([DAY, None], pa.timestamp("s", "Asia/Tokyo")),
        "M",
        pd.Timestamp(DAY, tz="UTC"),
    ),
    "date": (pa.array([DAY.date(), None]), "M", DAY),
    "duration": (pa.array([dt.timedelta(1), None]), "m", dt.timedelta(1)),
    "dictionary": (pa.array(["oak", None]).dictionary_encode(), "O", "oak"),
    "decimal": (pa.array([Decimal("1.25"), None]), "f", 1.25),
    "string": (pa.array(["oak", None]), "O", "oak"),
    "boolean": (pa.array([True, None]), "b", True),
    "long id": (pa.array([2**60 + 1, None]), "i", 2**60 + 1),
    "float": (pa.array([0.5, None]), "f", 0.5),
}


@pytest.mark.parametrize("name", COLUMNS)
def test_pyarrows_types_become_ordinary_in_columns_and_indexes(name):
    array, kind, first = COLUMNS[name]
    column = pd.arrays.ArrowExtensionArray(array)
    table = pd.DataFrame({"x": column}, pd.Index(column, name="i"))
    table.attrs["source"] = "survey"
    frame, series = checks.as_frame(table), checks.as_series(table["x"], "x")
    for values in (frame["x"], series, series.index, checks.as_series(column, "x")):
        assert not isinstance(values.dtype, pd.ArrowDtype)
        assert (values.dtype.kind, values.tolist()[0]) == (kind, first)
        assert values.isna().tolist() == [False, True]
    assert (frame.index.name, frame.attrs, series.attrs) == ("i", table.attrs, table.attrs)
    assert isinstance(table["x"].dtype, pd.ArrowDtype)


def test_levels_and_categories_lose_pyarrows_types_too():
    days = pd.Series([DAY, DAY], dtype="timestamp[us][pyarrow]")
    table = pd.DataFrame({"a": [1, 2], "b": days, "c": days.astype("category")})
    frame = checks.as_frame(table.set_index(["a", "b"]))
    assert isinstance(frame.index.levels[1], pd.DatetimeIndex)
    assert isinstance(frame["c"].cat.categories, pd.DatetimeIndex)


@pytest.mark.parametrize("make", [pa.table, pl.DataFrame])
def test_other_libraries_tables_have_ordinary_days_and_decimals(make):
    table = make({"day": [DAY.date()], "x": [Decimal("1.5")]})
    assert [dtype.kind for dtype in checks.as_frame(table).dtypes] == ["M", "f"]
    np.testing.assert_array_equal(checks.as_numbers(table["x"], "x"), [1.5])


def test_a_dataset_is_a_table():
    assert checks.as_frame(xr.Dataset({"x": ("row", [1, 2])}))["x"].tolist() == [1, 2]
