import datetime as dt
from decimal import Decimal

import numpy as np
import pandas as pd
import pytest

import gibbsmith as gs
from gibbsmith.core.labels import Known

pytestmark = pytest.mark.filterwarnings("error::gibbsmith.FitWarning")

DAYS = list(pd.date_range("2024-01-13", periods=3))


def locate(known, *labels):
    return Known(known, "g").extend(pd.Series(list(labels), dtype=object), "group")[0].tolist()


@pytest.mark.parametrize(
    ("known", "spellings"),
    [
        ([5, 1], ["1", " 1 ", 1.0, "1.0", "01", np.int8(1), Decimal(1)]),
        (["5", "1"], [1, 1.0, "1 "]),
        (["5", "007"], [7]),
        ([0.5, 0.3], [0.1 + 0.2, np.float32(0.3), "0.30", Decimal("0.3")]),
        (["Oslo", "St Mary's"], ["st mary’s", " ST  MARY'S", "St\u00a0Mary's\u200b", b"St Mary's"]),
        (["Bern", "Zürich"], ["Zu\u0308rich", "ZÜRICH"]),
        (["FALSE", "TRUE"], [True, "true"]),
        (DAYS, ["2024-01-14", "14/01/2024", "Jan 14, 2024", "2024-01-14T00:00:00"]),
        (DAYS, [dt.date(2024, 1, 14), np.datetime64("2024-01-14"), pd.Period("2024-01-14")]),
        ([day.date() for day in DAYS], [DAYS[1], "14.01.2024"]),
        ([str(day.date()) for day in DAYS], [DAYS[1], dt.date(2024, 1, 14), "2024/01/14"]),
        ([d.tz_localize("Asia/Tokyo") for d in DAYS], ["2024-01-14", "2024-01-13T15:00Z"]),
        (list(pd.period_range("2024-01", periods=2, freq="M")), ["2024-02", dt.date(2024, 2, 1)]),
        ([("a", 2), ("a", 1)], [("A", "1")]),
    ],
)
def test_what_is_plainly_the_same_matches(known, spellings):
    assert [locate(known, label) for label in spellings] == [[1]] * len(spellings)


@pytest.mark.parametrize(
    ("known", "label"),
    [
        (["Denver", "Boston"], "Bostn"),
        (["Denver", "Boston"], "Botson"),
        (["Denver", "Boston"], "Bosten"),
        (["Bern", "Zürich"], "Zurich"),
        (["Lab A", "Lab B"], "lab-b"),
        (["S01", "S02"], "S2"),
        (["1.2", "1.1"], "1.10"),
        (["5", "007"], "7"),
        (["a", "B", "A"], "b"),
        (DAYS, "2024-01-14 09:30"),
    ],
)
def test_a_near_miss_is_new_and_named(known, label):
    with pytest.warns(gs.FitWarning, match=f"{label!r} is not .*new group") as said:
        assert locate(known, label) == [len(known)]
    assert repr(known[1]) in str(said[0].message)


@pytest.mark.parametrize(
    ("known", "label"),
    [
        ([f"site{k}" for k in range(1, 11)], "site11"),
        (["Lab A", "Lab B"], "Lab C"),
        (["groupA", "groupB"], "groupC"),
        (["East", "North"], "West"),
        (["male", "other"], "female"),
        ([1, 2], "new"),
        ([1, 2], 12),
        ([10**17, 2], str(10**17 + 1)),
        (["01/02/2024", "03/02/2024"], "02/01/2024"),
        (DAYS, "2024-01-16"),
        (list(pd.date_range("2024-01-01 09:00", periods=2)), "2024-01-01 10:00"),
    ],
)
def test_what_is_really_new_is_new_without_a_word(known, label):
    assert locate(known, label) == [len(known)]


def test_exact_labels_win_and_new_ones_are_matched_among_themselves():
    assert locate(["Aa", "aa", 1, "1"], "aa", "1", 1, "x", 7, "X", "7", None) == [
        1,
        3,
        2,
        4,
        5,
        4,
        5,
        -1,
    ]


@pytest.mark.parametrize(
    ("known", "label", "cause"),
    [
        (["AA", "Aa"], "aa", "any of 'AA', 'Aa'"),
        (["1.1", "1.10"], 1.1, "any of '1.1', '1.10'"),
        ([pd.Timestamp(2024, 2, 1)], "01/02/2024", "day and month"),
    ],
)
def test_a_label_that_could_be_two_things_is_refused(known, label, cause):
    with pytest.raises(gs.InputError, match=cause):
        locate(known, label)
