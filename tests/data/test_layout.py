import pytest

import gibbsmith as gs
from gibbsmith.data.tables import read_numbered
from tests.data.forms import workbook, write

pytestmark = pytest.mark.filterwarnings("error::gibbsmith.FitWarning")


@pytest.mark.parametrize(
    "content",
    [
        "state\na\nb\n\n\nb\na\n\n",
        'state\na\nb\n""\n  \nb\na\n',
        "state,\na,\nb,\n,\n,\nb,\na,\n",
        workbook(one=[["state"], ["a"], ["b"], [], [], ["b"], ["a"]]),
    ],
    ids=["blank", "empty text", "bare separators", "xlsx"],
)
def test_blank_rows_in_one_column_keep_the_two_sides_apart(read, content):
    assert read(content) == {"state": ["a", "b", None, None, "b", "a"]}


def test_blank_rows_among_several_columns_are_skipped_and_rows_of_zeros_are_not(read):
    expected = {"x": [1, 0, 3], "y": [2, 0, 4]}
    assert read("x,y\n1,2\n\n0,0\n , \n3,4\n") == expected
    assert read(workbook(one=[["x", "y"], [1, 2], [], [0, 0], [3, 4]])) == expected


@pytest.mark.parametrize(
    "text",
    ['"","x"\n"Oslo",1\n"Bern",2\n', '"x"\n"Oslo" 1\n"Bern" 2\n', '"x"\n"Oslo",1\n"Bern",2\n'],
)
def test_row_names_become_the_index(tmp_path, text):
    table = gs.read_table(write(tmp_path / "r.txt", text))
    assert table.to_dict() == {"x": {"Oslo": 1, "Bern": 2}}


def test_a_row_of_totals_is_left_out_aloud(read):
    with pytest.warns(gs.FitWarning, match=r"Row 4 \('Total'\) sums up"):
        assert read("g,x\na,1.5\nb,2\nTotal,3.5\n") == {"g": ["a", "b"], "x": [1.5, 2]}


def test_a_group_called_total_is_kept(read):
    assert read("g,x\nTotal,1\nShell,2\nTotal,3\n")["x"] == [1, 2, 3]
    with pytest.warns(gs.FitWarning, match="kept as data"):
        assert read("g,x\nEni,1\nShell,2\nTotal,7\n")["x"] == [1, 2, 7]


def test_a_note_below_the_table_is_left_out_aloud(read):
    with pytest.warns(gs.FitWarning, match="Row 6 .* note"):
        assert read("g,x\na,1\nb,2\na,3\n\nSource: the survey\n")["x"] == [1, 2, 3]


def test_what_looks_like_a_note_inside_the_table_is_data(read):
    table = read("g,x\na,1\n\nSt Mary,\nb,2\na,3\n")
    assert table == {"g": ["a", "St Mary", "b", "a"], "x": [1, None, 2, 3]}


@pytest.mark.parametrize(
    ("text", "message"),
    [
        ("", "empty"),
        ("g,x\n", "no data below the header"),
        ("g,x,y\na,1,2\nb,3\nc,4,5\n", "Row 3 has 2 of the 3 cells.* column 'y'"),
        ("g x y\na 1 2\nb   3\nc 4 5\n", "Row 3 has 2 of the 3 cells"),
        ("g,x\na,1\nb,2,5\nc,3\n", "Row 3 has 3 cells.* 'x'"),
        ("id,x\n1,12,5\n2,13,25\n", "Row 2 has 3 cells.* decimal comma"),
        ("g,x\na,1\nb,2\ng,x\nc,3\nd,4\n", "Row 4 repeats the header"),
        ("g,x,x\na,1,2\nb,3,4\n", "Columns 2 and 3 are both called 'x'"),
    ],
)
def test_a_broken_layout_is_refused_with_its_row(read, text, message):
    with pytest.raises(gs.InputError, match=message):
        read(text)


def test_a_cell_of_two_lines_is_no_gap(read):
    assert read('sky\nsun\nsun\n"fog\nbank"\nsun\n\nsun\n')["sky"][2:] == [
        "fog\nbank",
        "sun",
        None,
        "sun",
    ]


def test_rows_keep_the_numbers_that_they_have_in_the_file(tmp_path):
    path = write(tmp_path / "t.csv", "Survey results\ng,x\na,1\n\nb,2\nTotal,3\n")
    with pytest.warns(gs.FitWarning, match="Row 6"):
        assert read_numbered(path, None, None, None, None, ())[1].tolist() == [3, 5]


BODY = "lab,v\na,1\na,2\nb,3\nb,6\n"


@pytest.mark.parametrize(
    "footer",
    [
        "Mean,3\nSD,2.16\n",
        "\nAverage:,3.0\nStd. Dev.,2.2\nN,4\nCV (%),72\n",
        "S.D.,1.87\n",
        "Min,1\nMax,6\n",
        "Median,2.5\n",
        "Grand total,12\nSEM,1.08\n",
        "count,4\nmean,3\nstd,2.160247\nmin,1\n25%,1.75\n50%,2.5\n75%,3.75\nmax,6\n",
    ],
)
def test_rows_of_summaries_are_left_out_aloud(read, footer):
    with pytest.warns(gs.FitWarning, match="left out"):
        assert read(BODY + footer)["v"] == [1, 2, 3, 6]


def test_a_footer_is_found_above_other_rows(read):
    with pytest.warns(gs.FitWarning, match="Rows 6, 7"):
        assert read(f"{BODY}Mean,3\nSD,2.16\nblank,0.1\n")["v"] == [1, 2, 3, 6, 0.1]


def test_unknown_units_need_the_header_to_be_named(read):
    text = "depth,load\nfathoms,firkins\n1,2\n3,4\n5,6\n"
    with pytest.raises(gs.InputError, match="header=1 if the second holds units"):
        read(text)
    with pytest.warns(gs.FitWarning, match="row of units"):
        assert read(text, header=1) == {"depth": [1, 3, 5], "load": [2, 4, 6]}


def test_one_row_within_the_table_that_agrees_by_chance_is_kept(read):
    with pytest.warns(gs.FitWarning, match=r"'Average' but may sum up the rest\. It is kept"):
        assert len(read(f"{BODY}Average,3\nc,1\n")["v"]) == 6


def test_subtotals_are_left_out_too(read):
    text = "lab,v\na,1\na,2\na Total,3\nb,3\nb,6\nb Total,9\nGrand Total,12\n"
    with pytest.warns(gs.FitWarning, match="Rows 4, 7, 8"):
        assert read(text)["v"] == [1, 2, 3, 6]


@pytest.mark.parametrize("last", ["SD,9\n", "SE,4\n", "Max,5\n", "Average,1\nc,2\nAverage,3\n"])
def test_a_place_or_a_grade_that_is_named_like_a_summary_is_data(read, last):
    assert len(read(BODY + last)["v"]) == 4 + last.count("\n")


@pytest.mark.parametrize("header", [None, 1])
@pytest.mark.parametrize("units", ["name,m,mg/kg", ",m,µg/g dry", "-,°C,%", "text,,kg m-2"])
def test_a_row_of_bare_units_is_left_out_aloud(read, units, header):
    with pytest.warns(gs.FitWarning, match=r"Row 2 .* units"):
        table = read(f"site,depth,lead\n{units}\na,1,1.2\nb,2,2.0\nc,3,4.1\n", header=header)
    assert table == {"site": ["a", "b", "c"], "depth": [1, 2, 3], "lead": [1.2, 2.0, 4.1]}


def test_a_faulty_first_record_is_not_taken_for_units(read):
    with pytest.raises(gs.InputError, match=r"'<0\.5 mg' in row 2"):
        read("site,lead\na,<0.5 mg\nb,2\nc,3\nd,4\n", header=1)
