from itertools import combinations

import numpy as np
import pandas as pd
import pytest
from hypothesis import given
from hypothesis import strategies as st

import gibbsmith as gs
from gibbsmith.core.errors import held_warnings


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
        (lambda: gs.code_bins([0] * 9 + [1, 1], 3), "too few distinct"),
        (lambda: gs.code_bins([1, 2, 3], [2, 1]), "must increase"),
        (lambda: gs.code_bins([1, 2, 3], 1), "at least 2"),
        (lambda: gs.code_bins([1, 2, 3], 2, labels=["one"]), "2 bins"),
    ],
)
def test_bad_input_is_refused_with_its_cause(call, message):
    with pytest.raises(gs.InputError, match=message):
        call()


def test_the_days_that_are_not_dry_share_the_other_bins_aloud():
    with pytest.warns(gs.FitWarning, match="they hold 64, 18, 18"):
        coded = gs.code_bins(np.r_[np.zeros(64), np.arange(1.0, 37)], 3)
    assert coded.value_counts(sort=False).to_dict() == {"≤ 0": 64, "0 to 18": 18, "> 18": 18}


@given(st.lists(st.integers(1, 40), min_size=4, max_size=7), st.integers(2, 4))
def test_tied_values_fill_bins_evenly_or_as_well_as_any_cuts_could(ties, bins):
    with held_warnings() as said:
        sizes = gs.code_bins(np.repeat(range(len(ties)), ties), bins).value_counts().to_numpy()
    ends = np.cumsum(ties)
    best = min(
        np.sum(np.diff([0, *cuts, ends[-1]]) ** 2) for cuts in combinations(ends[:-1], bins - 1)
    )
    assert sizes.min() > 0
    assert sizes.max() <= 1.25 * sizes.min() + 1 or np.sum(sizes**2) == best
    assert bool(said) == (sizes.max() > 1.5 * sizes.min() + 1)


@pytest.mark.parametrize(
    "values", [[0.1 + 0.2, 0.31], np.float32([0.3, 0.31]), [6.4 - 6.1, 0.31], [0.3, 0.3000001]]
)
def test_a_value_on_a_cut_point_is_in_the_lower_bin_despite_rounding(values):
    assert gs.code_bins(values, [0.3]).tolist() == ["≤ 0.3", "> 0.3"]


def test_a_bins_name_has_the_digits_to_be_true():
    assert gs.code_bins([1000000.25, 1000001], [1000000.5]).tolist() == [
        "≤ 1000000.5",
        "> 1000000.5",
    ]


def test_infinite_ends_are_the_open_bins():
    assert gs.code_bins([1, 2, 3], [-np.inf, 2, np.inf]).tolist() == ["≤ 2", "≤ 2", "> 2"]
