import datetime

import numpy as np
import pandas as pd
import polars as pl
import pytest

import gibbsmith as gs
from gibbsmith.core import checks, parallel


@pytest.mark.parametrize(
    "values",
    [
        [1, np.nan, 3],
        [1, None, 3],
        [1, pd.NA, 3],
        [1, np.ma.masked, 3],
        np.ma.array([1, 99, 3], mask=[0, 1, 0]),
        np.ma.array([[1], [99], [3]], mask=[0, 1, 0]),
        pd.array([1, None, 3], dtype="Int64"),
        pd.Series([1, None, 3], dtype="category"),
    ],
)
def test_every_spelling_of_missing_means_the_same(values):
    np.testing.assert_array_equal(checks.as_numbers(values, "y"), [1, np.nan, 3])
    assert checks.factorize(values, "y")[0].tolist() == [0, -1, 1]


@pytest.mark.parametrize(
    ("values", "cause"),
    [
        (pd.Series([1, "n/d"], ["a", "b"]), "row 'b' is 'n/d'"),
        ([1, np.inf], "infinite in row 1"),
        (pd.date_range("2020", periods=2), "real numbers"),
        (np.ones((3, 2)), r"shape \(3, 2\)"),
        ("123", "not a str"),
    ],
)
def test_what_is_not_a_column_of_numbers_is_refused(values, cause):
    with pytest.raises(gs.InputError, match=cause):
        checks.as_numbers(values, "y")


def test_column_names_match_despite_case_and_spaces_but_never_ambiguously():
    data = pd.DataFrame(columns=[" Sea Temp", "depth", "Depth"])
    assert checks.find_column(data, "sea_temp", "value") == " Sea Temp"
    assert checks.find_column(data, "Depth", "value") == "Depth"
    with pytest.raises(gs.InputError, match="could mean any of"):
        checks.find_column(data, "DEPTH", "value")
    with pytest.raises(gs.InputError, match="Did you mean ' Sea Temp'"):
        checks.find_column(data, "seatmp", "value")


def test_labels_are_sorted_if_they_can_be_and_keep_a_declared_order():
    assert list(checks.factorize([10, 9, 10], "g")[1]) == [9, 10]
    assert list(checks.factorize(["b", 1, "b"], "g")[1]) == ["b", 1]
    ordered = pd.Categorical(["low", "high"], ["low", "mid", "high"])
    assert list(checks.factorize(ordered, "g")[1]) == ["low", "high"]


@pytest.mark.parametrize("seed", [-1, 1.5, "1", True, 2**63])
def test_a_bad_seed_is_refused(seed):
    with pytest.raises(gs.InputError, match="random_seed"):
        parallel.as_seed(seed)


def test_lists_follow_the_series_beside_them_and_series_are_matched_by_label():
    v = pd.Series([1.0, 2.0, 3.0], [10, 11, 12])
    frame = checks.as_frame({"v": v, "g": list("abc"), "w": (10 * v)[::-1], "day": None})
    assert frame[["v", "g", "w"]].to_numpy().tolist() == [[1, "a", 10], [2, "b", 20], [3, "c", 30]]
    with pytest.raises(gs.InputError, match="different row labels"):
        checks.as_frame({"v": v, "g": pd.Series(list("abc"))})


def test_polars_needs_no_pyarrow(monkeypatch):
    def no_pyarrow(*_, **__):
        raise ModuleNotFoundError("No module named 'pyarrow'")

    monkeypatch.setattr(pl.DataFrame, "to_pandas", no_pyarrow)
    monkeypatch.setattr(pl.Series, "to_pandas", no_pyarrow)
    day, grade = datetime.date(2024, 2, 1), pl.Enum(["low", "high"])
    table = pl.DataFrame(
        {"n": [1, None], "g": ["a", None], "day": [day, None], "ok": [True, None]}
    ).with_columns(grade=pl.Series(["high", "low"], dtype=grade))
    frame = checks.as_frame(table)
    assert frame.iloc[0].tolist() == [1, "a", pd.Timestamp(day), True, "high"]
    assert frame.iloc[1].isna().tolist() == [True] * 4 + [False]
    assert list(checks.factorize(table["grade"], "grade")[1]) == ["low", "high"]
    with pytest.raises(gs.InputError, match="collect"):
        checks.as_frame(table.lazy())
    with pytest.raises(gs.InputError, match="Pick one"):
        checks.as_series(table, "y")


def test_a_row_of_several_labels_is_named_without_numpys_types():
    assert checks.listing([(np.int64(2), np.str_("oak"))]) == "(2, 'oak')"


@pytest.mark.parametrize(
    ("call", "message"),
    [
        (lambda table: gs.DPMixture(table).fit(table), "method cannot be this DataFrame. Choose"),
        (lambda table: gs.DPMixture(table, truncation=table["a"]), "not this Series.$"),
        (lambda table: gs.RobustRegression(table, table), "not this DataFrame.$"),
        (lambda table: gs.MTD("abba" * 9, table.to_numpy()), "not this ndarray.$"),
        (lambda _: gs.MTD("abba" * 9, np.float64(1.5)), r"not 1\.5\.$"),
    ],
)
def test_a_table_in_the_wrong_place_is_named_and_not_printed(call, message):
    table = pd.DataFrame(np.random.default_rng(0).normal(size=(30, 2)), columns=["a", "b"])
    with pytest.raises(gs.InputError, match=message):
        call(table)
