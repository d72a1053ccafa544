import datetime
import io
import zipfile

import openpyxl
import pandas as pd
import pytest

import gibbsmith as gs
from tests.data.forms import saved, workbook

pytestmark = pytest.mark.filterwarnings("error::gibbsmith.FitWarning", "error::DeprecationWarning")

ROWS = [["g", "x"], ["a", 1], ["b", 2]]


def test_stored_numbers_ignore_the_decimal_mark_of_typed_ones(read):
    assert read(workbook(one=[["x"], [1.234], ["2,5"]]))["x"] == [1.234, 2.5]


def test_dates_booleans_and_codes_read_as_they_do_from_text(read):
    rows = [["day", "ok", "id", "x"], [datetime.date(2024, 2, 1), True, "007", 1]]
    expected = {"day": [pd.Timestamp(2024, 2, 1)], "ok": ["TRUE"], "id": ["007"], "x": [1]}
    assert read(workbook(one=rows)) == read("day,ok,id,x\n2024-02-01,TRUE,007,1\n") == expected


def test_a_label_merged_down_belongs_to_all_its_rows(read):
    book = openpyxl.Workbook()
    for row in [["g", "x"], ["a", 1], [None, 2], ["b", 3]]:
        book.active.append(row)
    book.active.merge_cells("A2:A3")
    assert read(saved(book))["g"] == ["a", "a", "b"]


def ods_cell(value, attributes=""):
    kind = '"string"' if isinstance(value, str) else f'"float" office:value="{value}"'
    text = f"<text:p>{value}</text:p>"
    return f"<table:table-cell {attributes} office:value-type={kind}>{text}</table:table-cell>"


def ods(rows=None):
    rows = rows or "".join(
        f"<table:table-row>{''.join(map(ods_cell, row))}</table:table-row>" for row in ROWS
    )
    spaces = " ".join(
        f'xmlns:{name}="urn:oasis:names:tc:opendocument:xmlns:{name}:1.0"'
        for name in ("office", "table", "text")
    )
    stream = io.BytesIO()
    with zipfile.ZipFile(stream, "w") as archive:
        archive.writestr("mimetype", "application/vnd.oasis.opendocument.spreadsheet")
        archive.writestr("META-INF/manifest.xml", "<manifest:manifest/>")
        archive.writestr(
            "content.xml", f'<table:table {spaces} table:name="one">{rows}</table:table>'
        )
    return stream.getvalue()


def test_merged_labels_of_an_ods_file_are_found_past_repeated_rows_and_cells(read):
    margin = '<table:table-cell table:number-columns-repeated="2"/>'
    cells = [
        ods_cell("g") + ods_cell("x"),
        ods_cell("a", 'table:number-rows-spanned="2"') + ods_cell(1),
        "<table:covered-table-cell/>" + ods_cell(2),
        "<table:table-cell/>" + ods_cell(3),
    ]
    rows = f'<table:table-row table:number-rows-repeated="3">{margin}</table:table-row>'
    rows += "".join(f"<table:table-row>{margin}{row}</table:table-row>" for row in cells)
    assert read(ods(rows)) == {"g": ["a", "a", None], "x": [1, 2, 3]}


@pytest.mark.parametrize("second", [None, "town"])
def test_a_wide_merged_label_fills_the_columns_in_use_and_a_title_does_not(read, second):
    book = openpyxl.Workbook()
    rows = [["Survey"], ["x", "land", second], [1, "abroad"], [2], [3, "home", second and "Oslo"]]
    for row in rows:
        book.active.append(row)
    book.active.merge_cells("A1:C1")
    book.active.merge_cells("B3:C4")
    towns = {"town": ["abroad", "abroad", "Oslo"]} if second else {}
    assert read(saved(book)) == {"x": [1, 2, 3], "land": ["abroad", "abroad", "home"], **towns}


@pytest.mark.parametrize("sheet", [None, "one"])
def test_an_ods_file_is_read(read, sheet):
    assert read(ods(), sheet=sheet) == {"g": ["a", "b"], "x": [1, 2]}


def test_the_limit_on_cells_holds_for_a_sheet_that_declares_no_extent(read, monkeypatch):
    monkeypatch.setattr("gibbsmith.data.workbook.MAX_CELLS", 5)
    with pytest.raises(gs.InputError, match="reaches cell B3"):
        read(ods())


def test_a_sheet_of_notes_is_passed_over(read):
    assert read(workbook(about=[["See the next sheet."]], data=ROWS))["x"] == [1, 2]


def test_two_sheets_of_data_need_a_choice(read):
    content = workbook(May=ROWS, June=[["x"], [5]])
    with pytest.raises(gs.InputError, match=r"\['May', 'June'\]\. Name one as sheet"):
        read(content)
    with pytest.raises(gs.InputError, match="no sheet 'July'"):
        read(content, sheet="July")
    assert read(content, sheet="june") == {"x": [5]}


def test_a_faulty_cell_is_named_by_the_row_that_the_spreadsheet_shows(read):
    with pytest.raises(gs.InputError, match="'lost' in row 6, column 'x'"):
        read(workbook(one=[[], [], *ROWS, ["c", "lost"], ["d", 4]]))


def test_an_empty_or_truncated_workbook_is_refused(read):
    with pytest.raises(gs.InputError, match="empty"):
        read(workbook(one=[]))
    with pytest.raises(gs.InputError, match="damaged"):
        read(workbook(one=ROWS)[:1000])


def test_a_stray_cell_far_from_the_table_is_refused_before_the_sheet_is_loaded(read):
    book = openpyxl.Workbook()
    book.active["A1"], book.active["ZZ30000"] = "x", 1
    with pytest.raises(gs.InputError, match="reaches cell ZZ30000"):
        read(saved(book))


def test_a_workbook_that_unpacks_beyond_the_limit_is_refused(read, monkeypatch):
    monkeypatch.setattr("gibbsmith.data.workbook.MAX_UNPACKED_BYTES", 1000)
    with pytest.raises(gs.InputError, match="unpacks to more than"):
        read(workbook(one=ROWS))


def test_error_cells_and_uncalculated_formulas_are_named(read):
    content = workbook(
        about=[["Notes"]], data=[*ROWS, ["c", "#DIV/0!"], ["d", "=B2+B3"], ["e", "#N/A"]]
    )
    with pytest.warns(gs.FitWarning) as said:
        assert read(content)["x"] == [1, 2, None, None, None]
    first, second = (str(warning.message) for warning in said)
    assert first.endswith("missing: '#DIV/0! in B4'.")
    assert "'B5' have no saved value" in second


@pytest.mark.parametrize("column", ["C", "Z", "AA", "BA"])
def test_an_error_cell_is_named_as_the_spreadsheet_names_it(read, column):
    book = openpyxl.Workbook()
    for row, value in enumerate(["x", 1, "#REF!", 3], start=2):
        book.active[f"{column}{row}"] = value
    with pytest.warns(gs.FitWarning, match=f"'#REF! in {column}4'"):
        assert read(saved(book)) == {"x": [1, None, 3]}


def test_damage_at_any_byte_gives_an_input_error_or_the_same_table(read):
    content, refused = workbook(one=ROWS), 0
    for at in range(4, len(content), 23):
        try:
            table = read(content[:at] + bytes([content[at] ^ 0xA5]) + content[at + 1 :])
        except gs.InputError:
            refused += 1
        else:
            assert table == {"g": ["a", "b"], "x": [1, 2]}
    assert refused > 100
