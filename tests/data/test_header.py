import json
import warnings

import numpy as np
import pandas as pd
import pytest

import gibbsmith as gs
from tests.data.forms import joined

pytestmark = pytest.mark.filterwarnings("error::gibbsmith.FitWarning")


@pytest.mark.parametrize(
    "top",
    [
        "Results\ng,x\n",
        "Results,\n,\ng,x\n",
        "Made by,the laboratory\n\ng,x\n",
        "Rows,3\n\ng,x\n",
        "# made by a script\n# version 2\ng,x\n",
        "Sample,Sample\ng,x\n",
        "g,x\n,(cm)\n",
        "g,x\n\n",
    ],
)
def test_titles_and_units_are_not_data(read, top):
    assert read(top + "a,1\nb,2\na,3\n") == {"g": ["a", "b", "a"], "x": [1, 2, 3]}


def test_export_details_above_a_table_of_labels_are_not_its_names(read):
    table = {"id": ["a", "a", "b"], "state": ["in", "out", "in"]}
    assert read("Saved,2024-01-05\n\nid,state\na,in\na,out\nb,in\n") == table
    assert read("id,state\na,in\na,out\n\nb,in\n") == table


def test_a_first_row_with_a_missing_value_is_data(read):
    assert read("g,x\nc,NA\nb,2\na,3\n") == {"g": ["c", "b", "a"], "x": [None, 2, 3]}


def test_a_state_that_occurs_only_first_is_data(read):
    assert read("state\nstart\na\nb\na\n") == {"state": ["start", "a", "b", "a"]}


@pytest.mark.parametrize("values", [[1.5, 2.5, 4.0], ["a", "b", "a"]])
def test_a_file_without_a_header_keeps_its_first_value(read, values):
    text = "\n".join(map(str, values))
    with pytest.warns(gs.FitWarning, match="Row 1 looks like data"):
        assert read(text) == {"column1": values}
    assert read(text, header=0) == {"column1": values}


def test_a_title_directly_above_one_column_is_announced(read):
    with pytest.warns(gs.FitWarning, match="Row 1 .* title, and row 2"):
        assert read("Galaxy survey\nv\n1\n2\n3\n") == {"v": [1, 2, 3]}


def test_a_faulty_first_value_is_not_taken_for_the_name(read):
    with pytest.raises(gs.InputError, match="'#DIV/0!' in row 2, column 'v'"):
        read("v\n#DIV/0!\n1\n2\n3\n")


@pytest.mark.parametrize(
    ("text", "message", "header", "expected"),
    [
        ("Site,Week\ng,x\na,1\nb,2\n", "Rows 1 .* and 2", 2, {"g": ["a", "b"], "x": [1, 2]}),
        ("g,1968\na,1\nb,2\n", "row 1 .* looks like data", 1, {"g": ["a", "b"], "1968": [1, 2]}),
        ("a,1\nb,2\n", "row 1 .* looks like data", 0, {"column1": ["a", "b"], "column2": [1, 2]}),
    ],
)
def test_a_doubtful_header_is_an_error_that_the_option_settles(
    read, text, message, header, expected
):
    with pytest.raises(gs.InputError, match=message):
        read(text)
    assert read(text, header=header) == expected


def test_an_early_gap_among_rare_states_does_not_make_a_title(read):
    states = ["fog", None, "hail", "sun", "rain", "sun", "rain"]
    assert read("sky\nfog\n\nhail\nsun\nrain\nsun\nrain\n") == {"sky": states}


@pytest.mark.parametrize("header", [None, 1])
@pytest.mark.parametrize("units", [",,(µm),(µm)\n", ",,mm,mm\n", ""])
def test_the_first_of_several_rows_of_names_is_used(read, header, units):
    top = f"SPOT,TRACK,POS_X,POS_Y\nSpot,Track ID,X position,Y position\nSpot,Track,X,Y\n{units}"
    with pytest.warns(gs.FitWarning, match="left out as a row of units or of other names"):
        table = read(top + "".join(f"s{k},{k // 4},{k}.5,2\n" for k in range(8)), header=header)
    assert list(table) == ["SPOT", "TRACK", "POS_X", "POS_Y"]
    assert table["POS_X"] == [k + 0.5 for k in range(8)]


@pytest.mark.parametrize("answers", [[1, 2, 5, 2, 4, 4], ["yes", "no", "no", "yes", "no", "no"]])
def test_questions_and_json_below_the_names_are_no_answers(read, answers):
    ids = [json.dumps({"id": name, "zone": "UTC"}) for name in "ab"]
    top = [["Who", "Q1"], ["Your name", "All in all,\nhow was it?"], ids]
    with pytest.warns(gs.FitWarning, match="Row 2 .* left out"):
        table = read(joined(top + [[f"p{k}", answer] for k, answer in enumerate(answers)]))
    assert (list(table), table["Q1"]) == (["Who", "Q1"], answers)


@pytest.mark.parametrize("header", [None, 1])
@pytest.mark.parametrize(
    ("upper", "lower", "names"),
    [
        (["Close"], ["A"], ["Close"]),
        (["Adj Close", "Open"], ["A"], ["Adj Close", "Open"]),
        (["Close"], ["A", "B"], ["Close A", "Close B"]),
        (["Close", "Open"], ["A", "B"], ["Close A", "Close B", "Open A", "Open B"]),
        (["Close", "Open"], [*"ABC"], [f"{p} {t}" for p in ("Close", "Open") for t in "ABC"]),
        ([*"ABC"], ["Close", "Open"], [f"{t} {p}" for t in "ABC" for p in ("Close", "Open")]),
    ],
)
def test_levels_of_names_are_joined_where_they_must_be(read, upper, lower, names, header):
    warnings.filterwarnings("ignore", "Row 2 .* was left out")
    columns = pd.MultiIndex.from_product([upper, lower], names=["Price", "Ticker"])
    days = pd.date_range("2024-01-02", periods=8, name="Date")
    prices = pd.DataFrame(np.arange(8.0 * len(columns)).reshape(8, -1) + 0.5, days, columns)
    table = read(prices.to_csv(), header=header)
    assert list(table) == ["Date", *names]
    assert (table["Date"], table[names[-1]]) == (list(days), prices.iloc[:, -1].tolist())


@pytest.mark.parametrize(
    "below", ["cm,kg,,", "mm,mm,mm,", "cm,,,", "(cm),(kg),,", "Height,Mass,Age,Site\ncm,kg,yr,"]
)
def test_units_of_the_first_columns_alone_are_not_their_names(read, below):
    warnings.filterwarnings("ignore", "Row . .* was left out")
    table = read(f"h,m,a,s\n{below}\n" + "".join(f"{k},2,3,x\n" for k in range(8)))
    assert (list(table), table["h"]) == ([*"hmas"], list(range(8)))


def test_an_index_that_is_named_like_a_unit_keeps_its_name(read):
    columns = pd.MultiIndex.from_product([["x", "y"], ["A", "B"]], names=["Measure", "Site"])
    years = pd.RangeIndex(2001, 2009, name="year")
    table = read(pd.DataFrame(np.arange(32).reshape(8, 4), years, columns).to_csv())
    assert list(table) == ["year", "x A", "x B", "y A", "y B"]


def test_a_faulty_first_record_with_a_date_is_named_as_such(read):
    rest = "".join(f"2024-03-1{k},{k}.5\n" for k in range(1, 9))
    with pytest.raises(gs.InputError, match="'#DIV/0!' in row 2, column 'rain'"):
        read(f"day,rain\n2024-03-10,#DIV/0!\n{rest}")


@pytest.mark.parametrize("names", [["y"], ["g", "y"], ["g", "x", "y"], ["g", "<5", ">5"]])
@pytest.mark.parametrize("limited", [0, 1, 2, 9])
@pytest.mark.parametrize("title", ["", "Results of the laboratory:\n"])
def test_first_records_of_limits_are_records(read, names, limited, title):
    cells = ["<0.25" if k < limited else k + 0.5 for k in range(11)]
    rows = [
        [f"well {k}" if name == "g" else cell for name in names] for k, cell in enumerate(cells)
    ]
    table = read(title + "\n".join(",".join(map(str, row)) for row in [names, *rows]))
    assert (list(table), list(map(list, zip(*table.values(), strict=True)))) == (names, rows)


def test_a_name_above_a_group_of_columns_belongs_to_each(read):
    table = read(",Height,,Mass,\nsite,low,high,low,high\na,1,2,3,4\nb,5,6,7,8\n")
    assert list(table) == ["site", "Height low", "Height high", "Mass low", "Mass high"]


@pytest.mark.parametrize("first", ["a,ND,ND\nb,,\n", "a,ND,ND\nb,ND,ND\n", "a,<DL,<DL\nb,<DL,<3\n"])
def test_faulty_first_records_are_not_taken_for_more_of_the_header(read, first):
    rest = "".join(f"c,{k},{k}.5\n" for k in range(8))
    with pytest.raises(gs.InputError, match="in row 2, column 'x' is not a number"):
        read(f"g,x,y\n{first}{rest}", header=1)
