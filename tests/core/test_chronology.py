import numpy as np
import pandas as pd
import pytest
import xarray as xr

import gibbsmith as gs

pytestmark = pytest.mark.filterwarnings("error::gibbsmith.FitWarning")

DAYS = pd.date_range("2024-01-28", periods=8)
STATES = list("aabcabca")
INDICES = {
    "dates": DAYS,
    "zoned": DAYS.tz_localize("Europe/Paris"),
    "periods": DAYS.to_period("D"),
    "date objects": pd.Index(DAYS.date),
    "text": DAYS.strftime("%d/%m/%Y"),
    "text in either order": pd.Index([f"0{k}/02/2024" for k in range(1, 9)]),
    "months as text": pd.Index([f"2024-0{k}" for k in range(1, 9)]),
    "packed": DAYS.strftime("%Y%m%d").astype(int).rename("date"),
    "quarters": pd.period_range("2020", periods=8, freq="Q").astype(str),
    "quarters first": pd.Index([f"Q{k} {year}" for year in (2020, 2021) for k in range(1, 5)]),
    "dotted months": pd.Index(["11.2023", "12.2023", *(f"{k}.2024" for k in range(1, 7))]),
    "year and month": pd.MultiIndex.from_product([[2020], range(1, 9)], names=["year", "month"]),
    "years": pd.Index(range(2001, 2009), name="Year"),
}


def read(sequence):
    return "".join("abc"[code] for code in gs.MarkovChain(sequence, 1)._definition.sequences.codes)


@pytest.mark.parametrize("index", INDICES.values(), ids=INDICES)
def test_a_series_with_its_newest_date_first_is_turned_round(index):
    states, prices = pd.Series(STATES, index), pd.Series(range(8), index)
    assert read(states) == "aabcabca"
    with pytest.warns(gs.FitWarning, match="run backwards"):
        assert read(states[::-1]) == "aabcabca"
    with pytest.warns(gs.FitWarning, match="run backwards"):
        changes = gs.code_changes(prices[::-1])
    assert changes.to_dict() == dict.fromkeys(index[1:], "rise")


def test_dates_are_followed_wherever_a_sequence_is_taken():
    backwards = pd.Series(STATES, DAYS)[::-1]
    model = gs.MarkovChain(STATES, 2)
    idata = model.fit(draws=5, random_seed=1)
    for sequence in (
        backwards.to_frame(),
        xr.DataArray(backwards.astype(object)),
        {"u": backwards},
    ):
        with pytest.warns(gs.FitWarning, match="run backwards"):
            assert read(sequence) == "aabcabca"
    with pytest.warns(gs.FitWarning, match="run backwards"):
        ahead = model.forecast(idata, 1, history=backwards, random_seed=1)
    assert ahead.equals(model.forecast(idata, 1, history="ca", random_seed=1))


def test_a_missing_date_does_not_hide_the_order():
    with pytest.warns(gs.FitWarning, match="run backwards"):
        assert read(pd.Series(STATES, DAYS.where(DAYS.day != 30))[::-1]) == "aabcabca"


def test_shuffled_dates_are_sorted_and_dates_that_start_again_are_named():
    series = pd.Series(STATES, DAYS)
    with pytest.warns(gs.FitWarning, match="sorted"):
        assert read(series.iloc[[3, 0, 7, 1, 2, 6, 4, 5]]) == "aabcabca"
    for panel in (pd.concat([series, series]), pd.concat({"u": series, "v": series})):
        with pytest.warns(gs.FitWarning, match=r"go back at (\(v, )?2024-01-28\)?, but"):
            assert read(panel) == "aabcabca" * 2


@pytest.mark.parametrize(
    "index",
    [
        pd.bdate_range("2024-12-02", periods=26).delete([17, 18]),
        pd.date_range("2024-03-20", periods=24, tz="Europe/Paris"),
        pd.date_range("2024-01-31", periods=24, freq="ME"),
        pd.to_datetime(np.random.default_rng(0).exponential(size=24).cumsum(), unit="D"),
        pd.RangeIndex(23, -1, -1),
        pd.Index(list(range(1, 13)) * 2, name="month"),
    ],
    ids=["trading days", "summer time", "month ends", "events", "rows put right", "a cycle"],
)
def test_ordinary_calendars_pass(index):
    assert read(pd.Series(STATES * 3, index)) == "aabcabca" * 3
