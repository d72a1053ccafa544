import numpy as np
import pandas as pd
import pytest

import gibbsmith as gs


def test_a_change_takes_the_index_of_its_later_value_and_gaps_spread_to_both_sides():
    values = pd.Series([1, 2, None, 2, 2, 1], index=list("uvwxyz"), name="rate")
    coded = gs.code_changes(values)
    assert coded.dropna().to_dict() == {"v": "rise", "y": "same", "z": "fall"}
    assert (coded.name, len(coded)) == ("rate", 5)
    assert list(coded.cat.categories) == ["fall", "same", "rise"]


@pytest.mark.parametrize("dtype", [np.float32, np.float64])
def test_a_change_equal_to_the_tolerance_is_the_same_despite_rounding(dtype):
    tenths = (np.arange(200) / 10).astype(dtype)
    assert set(gs.code_changes(tenths, 0.1)) == {"same"}
    assert set(gs.code_changes(tenths, 0.099)) == {"rise"}


def test_a_count_of_bins_fills_them_equally():
    values = np.random.default_rng(0).lognormal(size=90)
    coded = gs.code_bins(values, 3, labels=["low", "mid", "high"])
    assert coded.value_counts().tolist() == [30, 30, 30]
    assert values[coded == "low"].max() < values[coded == "mid"].min()


def test_cut_points_leave_no_value_out_and_get_distinct_names():
    coded = gs.code_bins([-1e9, 1.0, np.nan, 1e9], [1.0, 1.0000001])
    assert coded.cat.codes.tolist() == [0, 0, -1, 2]
    assert list(coded.cat.categories) == ["≤ 1", "1 to 1.0000001", "> 1.0000001"]


@pytest.mark.parametrize(
    ("call", "message"),
    [
        (lambda: gs.code_changes([1, 2], -1), "negative"),
        (lambda: gs.code_changes([1]), "at least two"),
        (lambda: gs.code_changes([1, "x"]), "row 1"),
        (lambda: gs.code_bins([0] * 9 + [1, 2], 3), "ties"),
        (lambda: gs.code_bins([1, 2, 3], [2, 1]), "must increase"),
        (lambda: gs.code_bins([1, 2, 3], 1), "at least 2"),
        (lambda: gs.code_bins([1, 2, 3], 2, labels=["one"]), "2 bins"),
    ],
)
def test_bad_input_is_refused_with_its_cause(call, message):
    with pytest.raises(gs.InputError, match=message):
        call()
