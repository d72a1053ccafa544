"""Sequences from long and wide tables, and from a groupby."""

import datetime as dt
from collections import Counter
from itertools import pairwise

import numpy as np
import pandas as pd
import pytest
from hypothesis import given
from hypothesis import strategies as st

import gibbsmith as gs
from gibbsmith.core.errors import held_warnings
from tests.models.markov.reference import QUIET, mvad, patterns

pytestmark = pytest.mark.filterwarnings("error::gibbsmith.FitWarning")

DAYS = pd.date_range("2023-12-27", periods=12)
MONTHS = pd.date_range("1998-09-01", periods=12, freq="MS")
REGULAR = {
    "whole numbers": range(3, 15),
    "tenths": np.arange(12) * 0.1,
    "numbers as text": [str(k) for k in range(3, 15)],
    "numbered waves": [f"wave {k}" for k in range(1, 13)],
    "days": DAYS,
    "date objects": DAYS.date,
    "ISO text": DAYS.strftime("%Y-%m-%d"),
    "day first": DAYS.strftime("%d/%m/%Y"),
    "packed days": DAYS.strftime("%Y%m%d").astype(int),
    "days across summer time": pd.date_range("2024-03-25", periods=12, tz="Europe/Paris"),
    "weeks across summer time": pd.date_range("2024-03", periods=12, freq="W", tz="Europe/Paris"),
    "hours across summer time": pd.date_range(
        "2024-10-27", periods=12, freq="h", tz="Europe/Paris"
    ),
    "zoned text": [f"2024-01-01T{k:02}:00:00+01:00" for k in range(12)],
    "months": MONTHS,
    "month ends": pd.date_range("2024-01-31", periods=12, freq="ME"),
    "packed months": MONTHS.strftime("%Y%m").astype(int),
    "short months": MONTHS.strftime("%b.%y"),
    "short months of this century": (MONTHS + pd.DateOffset(years=20)).strftime("%b-%y"),
    "quarters": pd.period_range("2020", periods=12, freq="Q"),
    "packed quarters": [10 * year + k for year in (2000, 2001, 2002) for k in range(1, 5)],
    "dotted quarters": [year + k / 10 for year in (2000, 2001, 2002) for k in range(1, 5)],
    "dotted months": [day.year + day.month / 100 for day in MONTHS],
    "packed weeks": [*range(202050, 202054), *range(202101, 202109)],
    "a countdown": [f"T-{k}" for k in range(12, 0, -1)],
    "around a day": [f"day {k}" for k in range(-5, 7)],
    "hyphens": [f"visit-{k}" for k in range(12)],
    "clocks that change at midnight": pd.date_range(
        "2023-09-02 20:00", periods=12, freq="h", tz="America/Santiago"
    ),
    "years": pd.date_range("2001", periods=12, freq="YS"),
    "durations": pd.to_timedelta(range(12), "min"),
    "clock text": [f"{k}:30" for k in range(5, 17)],
    "clock objects": [dt.time(k) for k in range(12)],
    "ordered": pd.Categorical(list("qwertyuiopas"), list("qwertyuiopas"), ordered=True),
    "nullable": pd.array(range(12), "Int64"),
    "nanoseconds": 1_700_000_000_000_000_000 + np.arange(12),
}
STATES = list("aabcabcaccba")


def read(log):
    """Each sequence as a word, with _ for a gap."""
    sequences = gs.MarkovChain(log, 0)._definition.sequences
    letters = np.array([*map(str, sequences.states), "_"])[sequences.codes]
    return ["".join(word) for word in np.split(letters, sequences.starts[1:])]


@pytest.mark.parametrize("times", REGULAR.values(), ids=REGULAR)
def test_rows_are_sorted_by_time_and_a_skipped_period_is_a_gap(times):
    table = pd.DataFrame({"t": times, "x": STATES})
    wide = pd.DataFrame([STATES], columns=list(table["t"])).iloc[:, np.delete(range(12), [6, 7])]
    table = table.drop([6, 7]).sample(frac=1, random_state=0)
    assert read(gs.sequences(table, "x", time="t")) == ["aabcab__ccba"]
    if not isinstance(times, pd.Categorical):
        assert read(gs.sequences(wide, wide.columns)) == ["aabcab__ccba"]


@pytest.mark.parametrize(
    "times",
    [
        np.random.default_rng(0).exponential(size=36).cumsum(),
        np.random.default_rng(0).integers(1, 60, 36).cumsum(),
        pd.to_datetime(np.random.default_rng(0).integers(1, 600, 36).cumsum(), unit="s"),
        pd.bdate_range("2024-12-02", periods=38).delete([17, 18]),
        pd.bdate_range("2024-03-04 16:00", periods=36, normalize=False),
        [day.isoformat() for day in pd.bdate_range("2024-03-04", periods=36, tz="Europe/Paris")],
        pd.bdate_range("2024", periods=999)[np.random.default_rng(0).integers(1, 20, 36).cumsum()],
    ],
    ids=[
        "floats",
        "seconds",
        "stamps",
        "trading days",
        "closing times",
        "zoned days",
        "odd weekdays",
    ],
)
def test_irregular_times_are_just_an_order(times):
    table = pd.DataFrame({"t": times, "x": STATES * 3})[::-1]
    assert read(gs.sequences(table, "x", time="t")) == ["".join(STATES * 3)]


def test_a_clock_that_jitters_is_regular():
    times = np.delete(60 * np.arange(37) + np.random.default_rng(0).normal(size=37), 12)
    (word,) = read(gs.sequences({"t": times, "x": STATES * 3}, "x", time="t"))
    assert word == "".join([*STATES, "_", *STATES, *STATES])


def test_a_working_day_that_others_have_is_a_gap_and_one_lost_sunday_too():
    days = pd.bdate_range("2024-01-01", periods=12)
    panel = pd.DataFrame({"id": np.repeat([1, 2], 12), "t": [*days, *days], "x": STATES * 2})
    assert read(gs.sequences(panel.drop(2), "x", by="id", time="t")) == [
        "aa_cabcaccba",
        "".join(STATES),
    ]
    daily = pd.DataFrame({"t": pd.date_range("2024-01-01", periods=12), "x": STATES}).drop(6)
    assert read(gs.sequences(daily, "x", time="t")) == ["aabcab_accba"]


@pytest.mark.parametrize(("ones", "reading"), [(11, "as gaps"), (9, "as a mere order")])
def test_times_that_may_be_either_say_how_they_were_read(ones, reading):
    times = np.cumsum([0] + [1] * ones + [3] * (20 - ones))
    with pytest.warns(gs.FitWarning, match=reading):
        (word,) = read(gs.sequences({"t": times, "x": list("abc" * 7)}, "x", time="t"))
    assert ("_" in word) == (reading == "as gaps")


def test_visits_on_weekdays_every_four_weeks_show_their_misses():
    starts = pd.bdate_range("2015-01-01", periods=100)
    visits = pd.to_timedelta(28 * np.array([0, 1, 2, 4, 5, 6]), "D")
    table = pd.concat(
        pd.DataFrame({"id": day, "t": day + visits, "x": list("abbaab")}) for day in starts
    )
    assert set(read(gs.sequences(table, "x", by="id", time="t"))) == {"abb_aab"}


def test_waves_are_periods_however_many_are_missed_and_wide_equals_long():
    table = pd.DataFrame(
        {"id": np.repeat(range(8), 4), "wave": [1, 2, 5, 9] * 8, "x": list("abba") * 8}
    )
    with pytest.warns(gs.FitWarning, match="as gaps"):
        assert set(read(gs.sequences(table, "x", by="id", time="wave"))) == {"ab__b___a"}
    wide = pd.DataFrame([list("abb")] * 3, columns=[2019, 2020, 2022])
    long = wide.melt(ignore_index=False).reset_index()
    assert read(gs.sequences(wide, wide.columns)) == ["ab_b"] * 3
    assert read(gs.sequences(long, "value", by="index", time="variable")) == ["ab_b"] * 3


def test_new_times_too_few_to_show_the_fitted_period_are_reported(tmp_path):
    model = gs.MarkovChain(gs.sequences({"t": range(12), "x": STATES}, "x", time="t"), 1)
    gs.save(model.fit(draws=2, **QUIET), tmp_path / "fit.nc")
    model, idata = gs.load(tmp_path / "fit.nc")
    with pytest.warns(gs.FitWarning, match="at most 1 apart, but new ones 2 apart"):
        model.score(idata, gs.sequences({"t": [0, 1, 3, 5], "x": list("abca")}, "x", time="t"))


def test_an_enormous_skip_takes_no_memory():
    table = {"t": [1, 2, 3, 4, 10**15, 10**15 + 1], "x": list("abbaab")}
    assert read(gs.sequences(table, "x", time="t")) == ["abba_ab"]


@given(st.lists(st.lists(st.sampled_from("abc"), max_size=6), max_size=5), st.randoms())
def test_no_form_of_a_table_joins_two_ids(words, random):
    words = [*words, list("abcabc")]
    expected = Counter(pair for word in words for pair in pairwise(word))
    # Each id's times go on from those of the one before.
    rows = [(k % 2, f"{k // 2}", x) for k, word in enumerate(words) for x in word]
    table = pd.DataFrame(rows, columns=["site", "id", "x"]).rename_axis("t").reset_index()
    shuffled = table.iloc[random.sample(range(len(table)), len(table))]
    for form in (
        gs.sequences(shuffled, "x", by=["site", "id"], time="t"),
        gs.sequences(table, "x", by=["site", "id"]),
        gs.sequences(pd.DataFrame(map(pd.Series, words)), range(6)),
        table.groupby(["site", "id"])["x"],
    ):
        with held_warnings():
            assert patterns(gs.MarkovChain(form, 1)) == expected


@pytest.mark.parametrize(
    "options", [{}, {"sort": False}, {"dropna": False}, {"as_index": False}], ids=str
)
@pytest.mark.parametrize(
    "key", ["id", "kind", ["kind", "id"], pd.Grouper(key="day", freq="4D")], ids=str
)
def test_a_groupby_is_read_as_pandas_iterates_it(key, options):
    table = pd.DataFrame({"id": list("vuw") * 4, "day": DAYS, "x": STATES})
    table["kind"] = pd.Categorical(list("qp") * 6, list("rpzq"))
    groups = table.groupby(key, observed=False, **options)["x"]
    model = gs.MarkovChain(groups, 0)
    index = model.score(model.fit(draws=2, chains=1, **QUIET), groups).index
    assert list(index) == [(name, row) for name, part in groups for row in part.index]


def test_a_groupby_follows_the_dates_of_each_group():
    table = pd.DataFrame({"id": [1, 2] * 6, "x": STATES}, DAYS)
    with pytest.warns(gs.FitWarning, match="runs backwards"):
        assert read(table[::-1].groupby("id")["x"]) == ["abaccb", "acbaca"]
    levels = pd.MultiIndex.from_arrays([DAYS.year, DAYS], names=["year", "date"])
    with pytest.warns(gs.FitWarning, match="runs backwards"):
        assert read(table["x"].set_axis(levels)[::-1].groupby("year")) == ["aabca", "bcaccba"]
    with pytest.warns(gs.FitWarning, match="out of order"):
        assert read(table.iloc[[0, 3, 2, 1, *range(4, 12)]].groupby("id")["x"]) == [
            "abaccb",
            "acbaca",
        ]


@pytest.mark.parametrize(
    ("change", "message", "words"),
    [
        ({"t": [1, 2, 2, 7, 1, 9]}, "first at 2, in row 2 of sequence 'u'", ["abba", "ab"]),
        ({"id": [*"uuuvv", None]}, "1 row whose 'id' is missing: row 5", ["abb", "aa"]),
        ({"id": ["", *"uuvv", ""]}, "2 rows whose 'id' is missing", ["bb", "aa"]),
        ({"id": ["Ann"] * 4 + ["ann "] * 2}, "spell them alike", ["abba", "ab"]),
    ],
)
def test_doubtful_rows_are_reported(change, message, words):
    table = {"id": list("uuuuvv"), "t": [0.1, 1.3, 1.4, 7, 8, 19], "x": list("abbaab")} | change
    with pytest.warns(gs.FitWarning, match=message):
        assert read(gs.sequences(table, "x", by="id", time="t")) == words


def test_a_doubtful_time_and_columns_out_of_order_are_reported():
    with pytest.warns(gs.FitWarning, match="pass time='wave'"):
        gs.sequences({"wave": [2, 1, 3], "x": list("aab")}, "x")
    gs.sequences({"day": DAYS, "month": DAYS.month, "time": range(12, 0, -1), "x": STATES}, "x")
    with pytest.warns(gs.FitWarning, match="sorted by time"):
        assert read(
            gs.sequences(pd.DataFrame([[*"aab"]], columns=[2022, 2021, 2020]), [2022, 2021, 2020])
        ) == ["baa"]
    wide = pd.DataFrame([[*"aab"]], columns=["t1", "t10", "t2"])
    with pytest.warns(gs.FitWarning, match="in the order listed"):
        assert read(gs.sequences(wide, wide.columns)) == ["aab"]


def test_a_wide_row_keeps_its_gaps_its_types_and_not_its_padding():
    wide = pd.DataFrame(
        {"p": [1, None, 2], "q": [2, 1, None], "r": [None, 1, 1], "s": [None, 2, 2]}
    )
    assert read(gs.sequences(wide, list("pqrs"))) == ["12", "_112", "2_12"]
    wide["r"] = ["D", "1", "1"]
    assert read(gs.sequences(wide, list("pqrs"))) == ["12D", "_112", "2_12"]
    assert len(gs.MarkovChain(gs.sequences(wide, list("pqrs")), 0)._definition.states) == 3


@pytest.mark.parametrize(
    ("arguments", "message"),
    [
        ({"state": "X1"}, "no column 'X1'"),
        ({"state": []}, "names no column"),
        ({"by": "x"}, "named twice"),
        ({"time": "phase"}, "order is unknown"),
        ({"time": "late"}, "Row 1 has a value but no 'late'"),
        ({"time": "day"}, "day or the month comes first"),
        ({"state": ["x", "phase"], "time": "t"}, "Leave out time="),
        ({"state": ["x", "phase"], "by": "id"}, "'u' has several rows"),
        ({"table": "log.csv"}, "read_table"),
    ],
)
def test_a_bad_table_is_refused_with_its_cause(arguments, message):
    table = {"id": list("uuv"), "t": [1, 2, 3], "x": list("aba"), "phase": ["pre", "mid", "post"]}
    table |= {"late": [1, None, 3], "day": ["01/02/2024", "02/02/2024", "03/02/2024"]}
    with pytest.raises(gs.InputError, match=message):
        gs.sequences(**{"table": table, "state": "x"} | arguments)


def one_each(series):
    table = pd.DataFrame({"id": 1, "x": series})
    return [series, [series], {1: series}, table.groupby("id")["x"], gs.sequences(table, "x")]


@pytest.mark.parametrize(
    "index",
    [
        pd.date_range("2024-01-01", periods=60),
        pd.date_range("2024-01-01", periods=60).strftime("%d/%m/%Y"),
        pd.date_range("2024-03-30", periods=60, freq="h", tz="Europe/Paris"),
        pd.date_range("2020-01-31", periods=60, freq="ME"),
        pd.period_range("2000Q1", periods=60, freq="Q"),
        pd.bdate_range("2024-01-01", periods=60),
        pd.Index(range(1950, 2010), name="year"),
    ],
    ids=["days", "text", "hours", "month ends", "quarters", "working days", "years"],
)
@pytest.mark.filterwarnings("error::gibbsmith.FitWarning")
def test_skipped_dates_in_an_index_are_gaps_in_every_form(index):
    full = pd.Series(list("aab" * 20), index)
    kept = (np.arange(60) < 20) | (np.arange(60) > 30)
    expected = patterns(gs.MarkovChain(full.where(kept), 2))
    assert expected != patterns(gs.MarkovChain(full[kept].to_numpy(), 2))
    for form in one_each(full[kept]):
        assert patterns(gs.MarkovChain(form, 2)) == expected


def test_a_change_across_skipped_dates_is_missing():
    values = pd.Series(np.arange(8.0), pd.date_range("2024-01-01", periods=10).delete([4, 5]))
    assert gs.code_changes(values).isna().tolist() == [False] * 3 + [True] + [False] * 3


@pytest.mark.parametrize("kind", [gs.MarkovChain, gs.MTD])
def test_a_fit_holds_no_label_of_a_row_that_was_filtered_out_nor_any_id(kind):
    table = pd.DataFrame(
        {"id": ["MARK1"] * 9 + ["MARK2"] * 9 + ["MARK3"], "x": [*"aab" * 6, "MARK4"], "n": "MARK5"}
    ).astype("category")[:18]
    for form in (
        table["x"],
        table.groupby("id", observed=False)["x"],
        gs.sequences(table, "x", by="id"),
    ):
        model = kind(form, 1)
        idata = model.fit(draws=5, random_seed=1, **QUIET)
        assert list(model._definition.states) == ["a", "b"]
        assert "MARK" not in repr(model) + str(idata["posterior"].attrs)


def test_scores_are_labelled_by_the_tables_own_ids_and_times():
    model = gs.MarkovChain("aab" * 20, 1, priors="paper")
    a_a, b_a = np.log([20.5 / 41, 19.5 / 20])
    rows = {"id": list("qpppppq"), "day": DAYS[[6, 4, 3, 1, 0, 5, 5]], "x": list("aabaaab")}
    score = model.score(model.fit(draws=2, **QUIET), gs.sequences(rows, "x", by="id", time="day"))
    assert list(score.index) == [("p", DAYS[1]), ("p", DAYS[4]), ("p", DAYS[5]), ("q", DAYS[6])]
    assert score.groupby("sequence").sum().to_dict() == pytest.approx(
        {"p": 2 * a_a + b_a, "q": b_a}
    )


@pytest.mark.parametrize("kind", [gs.MarkovChain, pytest.param(gs.MTD, marks=pytest.mark.slow)])
def test_every_form_of_the_school_leavers_gives_one_posterior(kind):
    wide, months = mvad()
    long = wide.melt("id", months, "month", "state")
    distinct = wide.groupby(months).size().reset_index(name="n")
    forms = [
        (gs.sequences(wide, months, by="id"), None),
        (gs.sequences(long, "state", by="id", time="month"), None),
        (gs.sequences(long.sample(frac=1, random_state=0), "state", by="id", time="month"), None),
        (long.groupby("id")["state"], None),
        (gs.sequences(distinct, months), distinct["n"]),
    ]
    order = 1 if kind is gs.MarkovChain else 2
    models = [kind(form, order, weights=weights) for form, weights in forms]
    rows = wide[months].to_numpy()
    if order == 1:
        counts = pd.crosstab(rows[:, :-1].ravel(), rows[:, 1:].ravel())
        models.append(gs.MarkovChain.from_counts(counts))
    steps = Counter(tuple(row[t - order : t + 1]) for row in rows for t in range(order, 72))
    assert len(distinct) < len(wide)
    assert all(patterns(model) == steps for model in models)
    first, *others = (model.fit(random_seed=1, **QUIET)["posterior"] for model in models)
    assert all(first.equals(other) for other in others)


@pytest.mark.parametrize(
    ("cells", "sep"),
    [
        (["a > b > a", "b>b>>a", " a > b >"], ">"),
        (["a > b > a", "b>b>>a", "a>b"], " > "),
        (["a|b|a", "b|b||a", "a|b"], "|"),
        (["a.b.a", "b.b..a", "a.b"], "."),
        (["a  b a", "b b nan a", "a b "], " "),
        (["aba", "bb a", "ab"], ""),
    ],
)
def test_a_cell_may_hold_a_whole_sequence(cells, sep):
    with held_warnings() as said:
        words = read(gs.sequences({"path": [*cells, None]}, "path", sep=sep))
    assert words == ["aba", "bb_a", "ab", "_"]
    assert "1 of the 4 sequences cannot be scored" in said[-1]


def test_sequences_in_cells_keep_their_names_their_weights_and_their_numbers():
    table = pd.DataFrame({"id": ["v", "u"], "path": ["10-2-2", "2-10"], "n": [3, 1]})
    log = gs.sequences(table, "path", by="id", sep="-")
    for weights in (table["n"], {"u": 1, "v": 3}):
        model = gs.MarkovChain(log, 1, weights=weights)
        assert patterns(model) == {(10, 2): 3, (2, 2): 3, (2, 10): 1}
    assert list(model._definition.states) == [2, 10]
    for wrong, message in [({"sep": ">"}, "occurs in no cell"), ({"sep": 1}, "must be text")]:
        with pytest.raises(gs.InputError, match=message):
            gs.sequences(table, "path", **wrong)
