import pandas as pd
import pytest

from gibbsmith.core.dates import date_readings, is_month


def readings(*texts):
    return [
        [str(day).removesuffix(" 00:00:00") for day in days]
        for days in date_readings(pd.Index(texts))
    ]


@pytest.mark.parametrize(
    ("texts", "days"),
    [
        (
            ["2024-01", "3/2024", "Q2 2024", "2024Q3"],
            ["2024-01-01", "2024-03-01", "2024-04-01", "2024-07-01"],
        ),
        (["Jul.93", "Jan 01"], ["1993-07-01", "2001-01-01"]),
        (["Jan-21", "Feb-21"], ["2021-01-01", "2021-02-01"]),
        (["01/02/2024", "13/02/2024", "01/02/2024"], ["2024-02-01", "2024-02-13", "2024-02-01"]),
        (["01/02/2024", "02/13/2024"], ["2024-01-02", "2024-02-13"]),
        (["01.02.2024"], ["2024-02-01"]),
        (["31/12/39", "13/01/40"], ["2039-12-31", "1940-01-13"]),
        (
            ["14 mrt 21", "14 dez. 2021", "14 maggio 2021"],
            ["2021-03-14", "2021-12-14", "2021-05-14"],
        ),
        (
            ["3/3/2021 12:05 a.m.", "3/3/2021 1:05:07PM"],
            ["2021-03-03 00:05:00", "2021-03-03 13:05:07"],
        ),
        (["2024-01-01T01:00+02:00"], ["2023-12-31 23:00:00+00:00"]),
        (["14 Mar 2021 1:00 -0500"], ["2021-03-14 06:00:00+00:00"]),
    ],
)
def test_a_column_that_shows_its_meaning_has_one_reading(texts, days):
    assert readings(*texts) == [days]


def test_a_column_that_hides_its_order_has_two_readings():
    assert readings("01/02/2024", "03/03/2024") == [
        ["2024-02-01", "2024-03-03"],
        ["2024-01-02", "2024-03-03"],
    ]


@pytest.mark.parametrize(
    "texts",
    [
        ["2024-01-01", "today"],
        ["2024-01-01", "2024"],
        ["2024-01-01", "2024-02-30"],
        ["13/02/2024", "02/14/2024"],
        ["Jul 12", "Jul 13"],
        ["gen40", "gen41"],
        ["site 40", "site 41"],
        ["45/03/14"],
        ["13/2024"],
        ["3/3/2021 25:00"],
        ["3/3/2021 13:00 pm"],
    ],
)
def test_a_column_with_any_text_that_is_no_date_has_no_reading(texts):
    assert readings(*texts) == []


def test_months_are_known_by_their_names_and_unambiguous_beginnings():
    assert [is_month(word) for word in ("Août", "sept", "juil", "jui", "mo")] == [True] * 3 + [
        False
    ] * 2
