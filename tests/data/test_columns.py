import unicodedata

import pytest

import gibbsmith as gs

pytestmark = pytest.mark.filterwarnings("error::gibbsmith.FitWarning")


@pytest.mark.parametrize(
    ("cell", "value"),
    [
        ("1,234.5", 1234.5),
        ("1.234,5", 1234.5),
        ("1 234,5", 1234.5),
        ("1’234.5", 1234.5),
        ("1,234,567", 1234567),
        ("1.234.567", 1234567),
        ("12,34,567.5", 1234567.5),
        ("0,125", 0.125),
        ("1,5E-03", 0.0015),
        ("−2.5", -2.5),
        ("+.5", 0.5),
        ("１２", 12),
        ("1.234", 1.234),
    ],
)
def test_a_number_is_read_as_its_writer_meant(read, cell, value):
    assert read(f"g\tx\na\t{cell}\n")["x"] == [value]


@pytest.mark.parametrize(
    "cell", ["", "NA", "na", "N/A", "#N/A", "NaN", "NULL", "None", ".", "-", "?"]
)
def test_the_usual_spellings_of_a_missing_number_are_missing(read, cell):
    assert read(f"g,x\na,1\nb,{cell}\nc,2\n")["x"] == [1, None, 2]


def test_codes_stay_text(read):
    table = read("station,barcode,x\n007,12345678901234567,1\n120,12345678901234568,2\n")
    assert table["station"] == ["007", "120"]
    assert table["barcode"] == ["12345678901234567", "12345678901234568"]


def test_another_column_settles_the_decimal_mark(read):
    assert read("x;y\n1.234;0,5\n")["x"] == [1234]
    assert read("x;y\n1.234;0.5\n")["x"] == [1.234]


@pytest.mark.parametrize(
    ("text", "point", "comma"),
    [('g,x\na,7\nb,"1,234"\n', 1234, 1.234), ("g;x\na;7\nb;1.234\n", 1.234, 1234)],
)
def test_an_ambiguous_number_is_an_error_that_decimal_settles(read, text, point, comma):
    with pytest.raises(gs.InputError, match=r"in row 3, column 'x' could be .* decimal="):
        read(text)
    assert read(text, decimal=".")["x"] == [7, point]
    assert read(text, decimal=",")["x"] == [7, comma]


@pytest.mark.parametrize(
    ("cell", "cause"),
    [
        ("4.5", "decimal mark"),
        ("4,5 cm", "most of the column"),
        ("ND", "detection limit.*would bias"),
    ],
)
def test_a_faulty_number_is_named_by_its_row_in_the_file(read, cell, cause):
    with pytest.raises(gs.InputError, match=f"'{cell}' in row 7, column 'x' .*{cause}"):
        read(f"Title\n\ng;x\na;1,5\n\nb;2,5\nc;{cell}\nd;3,5\n")


def test_text_keeps_a_column_as_written(read):
    table = read("Plot id,x\n1.1,1\n1.10,2\n2b,3\nNA,4\n,5\n", text="plotid")
    assert table["Plot id"] == ["1.1", "1.10", "2b", "NA", None]


@pytest.mark.parametrize(
    "labels", [["none", "light", "none"], ["+", "-", "0", "-"], ["Aa", "aa", "AA", "Aa"]]
)
def test_labels_that_resemble_missing_values_or_each_other_are_labels(read, labels):
    assert read("\n".join(["state", *labels]))["state"] == labels


@pytest.mark.parametrize(
    ("labels", "message"),
    [
        (["EU", "NA", "EU"], "'NA' in row 3, column 'g' was read as missing"),
        (["sun", "?", "sun"], r"'\?' in row 3, column 'g' was read as a label"),
        (["sun", "Sun", "sun"], "'Sun' in row 3, column 'g' was kept apart from 'sun'"),
        (["5%", "7%", "5%"], "Column 'g' was read in percent"),
        (["$5", "€7", "$5"], r"'\$5' in row 2, column 'g' is not a plain number"),
        (["5%", "7", "8%"], "'5%' in row 2, column 'g' is not a plain number"),
        (["(1.5)", "2", "(3)"], r"'\(1.5\)' in row 2, column 'g' is not a plain number"),
    ],
)
def test_a_doubtful_label_gives_a_warning_that_text_settles(read, labels, message):
    text = "g,x\n" + "".join(f"{label},1\n" for label in labels)
    with pytest.warns(gs.FitWarning, match=message):
        read(text)
    assert read(text, text=["g"])["g"] == labels


def test_labels_that_look_the_same_are_the_same(read):
    other = unicodedata.normalize("NFD", "São\u00a0Paulo")
    assert read(f"g,x\nSão Paulo,1\n{other},2\n")["g"] == ["São Paulo"] * 2


def test_a_long_column_is_read_by_the_same_rules(read):
    values = [k / 7 for k in range(1500)]
    text = "g,x\n" + "".join(f"a,{value}\n" for value in values)
    assert read(text + "a,NA\n")["x"] == [*values, None]
    with pytest.raises(gs.InputError, match="'1-2' in row 1502"):
        read(text + "a,1-2\n")


def test_dates_with_the_year_first_may_have_slashes(read):
    assert read("day,x\n2024/02/01,1\n2024/12/31,2\n") == read(
        "day,x\n2024-02-01,1\n2024-12-31,2\n"
    )


def test_labels_that_count_past_nine_are_pointed_out_and_measurements_are_not(read):
    plots = "".join(f"1.{k},{k}\n" for k in range(1, 12))
    with pytest.warns(gs.FitWarning, match="'1.10' in row 11.*text='plot'"):
        read(f"plot,v\n{plots}")
    assert read(f"plot,v\n{plots}", text="plot")["plot"][9] == "1.10"
    assert read("x,v\n1.1,1\n1.10,2\n1.25,3\n")["x"] == [1.1, 1.1, 1.25]


def test_a_spreadsheets_error_among_labels_is_named(read):
    with pytest.warns(gs.FitWarning, match="'#REF!' in row 3"):
        read("g,x\na,1\n#REF!,2\nb,3\n")


@pytest.mark.parametrize(
    "cells",
    [
        ["$1,234.50", "-$1.50", "$7"],
        ["$ 1234.5", "$-1.50", "$ 7.00"],
        ["$1,234.50", "($1.50)", "$7.00"],
        ["$1,234.50", "$ (1.50)", "+$7.00"],
        ["1.234,50\u00a0€", "−1,50\u00a0€", "7\u00a0€"],
        ["R$ 1.234,50", "-R$ 1,50", "R$ 7,00"],
        ["£1,234.5", "-£1.5", "£7"],
    ],
)
def test_one_currency_sign_on_every_cell_is_dropped(read, cells):
    rows = "".join(f"a;{cell}\n" for cell in [*cells, "NA"])
    assert read(f"Prices\ng;x\n{rows}")["x"] == [1234.5, -1.5, 7, None]
    assert read("\n".join(["price", *cells])) == {"price": [1234.5, -1.5, 7]}


def test_percentages_keep_their_figures_and_may_be_names(read):
    with pytest.warns(gs.FitWarning, match="5% is 5, and not 0.05"):
        assert read("g;x\na;5 %\nb;-0,25 %\n")["x"] == [5, -0.25]
    assert list(read("g,2.5%,97.5%\na,1,2\nb,3,4\n")) == ["g", "2.5%", "97.5%"]


@pytest.mark.parametrize("cell", ['"$1,250"', "€1.250"])
def test_an_amount_whose_mark_is_in_doubt_is_refused(read, cell):
    with pytest.raises(gs.InputError, match=r"could be .* decimal="):
        read(f"g,x\na,{cell}\n")


def test_a_total_of_amounts_is_left_out(read):
    with pytest.warns(gs.FitWarning, match="sums up"):
        assert read("g,x\na,$1.50\nb,$2.00\nTotal,$3.50\n")["x"] == [1.5, 2]
