import pytest

import gibbsmith as gs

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
