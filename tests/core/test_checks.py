import numpy as np
import pandas as pd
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


def test_labels_that_print_alike_are_kept_apart_with_a_warning():
    with pytest.warns(gs.FitWarning, match="both 'A' and 'A '"):
        assert list(checks.factorize(["A", "A ", "a"], "g")[1]) == ["A", "A ", "a"]
