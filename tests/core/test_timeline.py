import numpy as np
import pandas as pd
import pytest
import xarray as xr

import gibbsmith as gs
from gibbsmith.core.errors import held_warnings
from tests.models.markov.reference import patterns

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
    with pytest.warns(gs.FitWarning, match="runs backwards"):
        assert read(states[::-1]) == "aabcabca"
    with pytest.warns(gs.FitWarning, match="runs backwards"):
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
        with pytest.warns(gs.FitWarning, match="runs backwards"):
            assert read(sequence) == "aabcabca"
    with pytest.warns(gs.FitWarning, match="runs backwards"):
        ahead = model.forecast(idata, 1, history=backwards, random_seed=1)
    assert ahead.equals(model.forecast(idata, 1, history="ca", random_seed=1))


def test_a_missing_date_does_not_hide_the_order():
    with pytest.warns(gs.FitWarning, match="runs backwards"):
        assert read(pd.Series(STATES, DAYS.where(DAYS.day != 30))[::-1]) == "aabcabca"


def test_shuffled_dates_are_sorted_and_dates_that_start_again_are_named():
    series = pd.Series(STATES, DAYS)
    with pytest.warns(gs.FitWarning, match="sorted"):
        assert read(series.iloc[[3, 0, 7, 1, 2, 6, 4, 5]]) == "aabcabca"
    for panel in (pd.concat([series, series]), pd.concat({"u": series, "v": series})):
        with pytest.warns(gs.FitWarning, match="the index starts again"):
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


TIMES = {
    "date": lambda step: pd.Timestamp("2024-02-20") + pd.to_timedelta(step, "D"),
    "when": lambda step: TIMES["date"](step).strftime("%d/%m/%Y"),
    "Frame": lambda step: step,
    "year": lambda step: 2000 + step,
}
ORDERS = {
    "in order": lambda table: table,
    "newest first": lambda table: table.sort_values("k", ascending=False),
    "shuffled": lambda table: table.sample(frac=1, random_state=0),
}


def panel(time):
    """Three series of 14 periods, of which the second misses two."""
    step, ids = np.tile(np.arange(14), 3), np.repeat(list("uvw"), 14)
    rng = np.random.default_rng(0)
    table = pd.DataFrame({"id": ids, time: TIMES[time](step), "k": step, "x": rng.normal(size=42)})
    return table.assign(state=rng.choice(list("abc"), 42)).drop([20, 21])


@pytest.mark.parametrize("order", ORDERS)
@pytest.mark.parametrize("time", TIMES)
def test_every_form_of_one_table_is_read_alike(time, order):
    table = panel(time)
    full = table.pivot(index="id", columns="k", values="state")
    expected = patterns(gs.MarkovChain(full.to_numpy().tolist(), 2))
    changes = table.groupby("id")[["x", "k"]].diff().dropna()
    table = ORDERS[order](table).drop(columns="k")
    indexed = table.set_index(time)
    with held_warnings() as said:
        named = gs.sequences(table, "state", by="id", time=time)
        paths = [gs.BrownianMixture(table, "x", path="id", time=time, switching=False)]
        assert [text for text in said if time in text] == []
        paths.append(gs.BrownianMixture(table, "x", path="id", switching=False))
        for form in (
            named,
            gs.sequences(table, "state", by="id"),
            gs.sequences(table.set_index(["id", time]), "state", by="id", time=time),
            table.groupby("id")["state"],
            indexed.groupby("id")["state"],
            dict(list(indexed.groupby("id")["state"])),
        ):
            assert patterns(gs.MarkovChain(form, 2)) == expected
    # Dates that are not named only give the order, since markets close.
    spans = [changes["k"], 1 if time in ("date", "when") else changes["k"]]
    for model, span in zip(paths, spans, strict=True):
        inputs = model._definition.inputs
        steps = pd.DataFrame({"x": inputs.steps.change[0], "k": inputs.steps.span}, inputs.labels)
        np.testing.assert_allclose(steps.sort_index(), changes.assign(k=span))


def test_a_time_that_was_not_named_is_announced_and_can_be_declined():
    table = panel("Frame").drop(columns="k")
    with pytest.warns(gs.FitWarning, match="'Frame' was taken for the time.* 1 gap.*time=False"):
        gs.sequences(table, "state", by="id")
    rows = table[::-1]
    as_listed = patterns(gs.MarkovChain(rows.groupby("id")["state"].agg(list), 1))
    assert (
        patterns(gs.MarkovChain(gs.sequences(rows, "state", by="id", time=False), 1)) == as_listed
    )
    with held_warnings():
        model = gs.BrownianMixture(rows, "x", path="id", time=False, switching=False)
    steps = model._definition.inputs.steps
    np.testing.assert_allclose(steps.change[0, -13:], np.diff(table["x"][13::-1]))
    assert set(steps.span) == {1}


@pytest.mark.parametrize("time", ["date", None])
def test_tied_rows_turn_round_with_a_log_that_is_newest_first(time):
    table = pd.DataFrame({"date": DAYS[[0, 0, 1, 2, 2, 2, 3, 4]], "state": STATES})[::-1]
    with held_warnings() as said:
        assert read(gs.sequences(table, "state", time=time)) == "aabcabca"
    assert "repeated in 3 rows" in said[-1]


@pytest.mark.parametrize(
    "others",
    [
        {"reaction_time": [0.41, 0.38, 0.92, 0.27, 0.55, 0.61, 0.33, 0.48]},
        {"time": [2000, 2100, 2200, 2300, 0, 100, 200, 300]},
        {"month": [9, 10, 11, 12, 1, 2, 3, 4]},
        {"born": DAYS[[0] * 8], "steps": [5, 3, 5, 8, 3, 5, 9, 3]},
        {"step": range(8), "due": DAYS[[3, 0, 7, 1, 2, 6, 4, 5]]},
    ],
    ids=["durations", "the time of day", "months", "a constant and a count", "another date"],
)
def test_what_is_not_the_time_sorts_nothing(others):
    with held_warnings():
        assert read(gs.sequences({"state": STATES, **others}, "state")) == "aabcabca"
