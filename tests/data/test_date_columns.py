import datetime as dt
import io

import pandas as pd
import pytest

import gibbsmith as gs
from tests.data.forms import joined, workbook

pytestmark = pytest.mark.filterwarnings("error::gibbsmith.FitWarning")

DAYS = list(pd.to_datetime(["2021-03-14", "2021-04-02", "1999-11-25"]))


def table(cells):
    return joined([["day", "rain"], *([cell, k] for k, cell in enumerate(cells))])


@pytest.mark.parametrize(
    "form",
    [
        *("%Y-%m-%d", "%Y/%m/%d", "%Y.%m.%d", "%Y年%m月%d日", "%d/%m/%Y", "%m/%d/%Y", "%d.%m.%Y"),
        *("%d-%m-%Y", "%m/%d/%y", "%d.%m.%y", "%d %b %Y", "%d-%b-%y", "%B %d, %Y", "%d%b%Y"),
        *("%A, %d %B %Y", "%d/%m/%Y %H:%M", "%m/%d/%Y %I:%M:%S %p", "%Y-%b-%d"),
    ],
)
def test_dates_are_read_however_they_are_spelt(read, form):
    cells = [day.strftime(form) for day in DAYS]
    assert read(table([*cells, "", "-"]))["day"] == [*DAYS, None, None]
    assert read(workbook(one=[["day", "rain"], *([cell, 1] for cell in cells)]))["day"] == DAYS
    assert read(joined([["day"], *([cell] for cell in cells)]))["day"] == DAYS


@pytest.mark.parametrize(
    ("cell", "moment"),
    [
        ("3. März 2021", "2021-03-03"),
        ("1er août 2021", "2021-08-01"),
        ("5 de enero de 2021", "2021-01-05"),
        ("Sept 2nd, 2021", "2021-09-02"),
        ("Mar 2021", "2021-03-01"),
        ("3/3/21", "2021-03-03"),
        ("01.02.2024", "2024-02-01"),
        ("3/3/2021 1:05 pm", "2021-03-03 13:05"),
        ("2021-03-14T01:30:00.5+02:00", "2021-03-13 23:30:00.5Z"),
    ],
)
def test_one_cell_means_one_moment(read, cell, moment):
    assert read(table([cell]))["day"] == [pd.Timestamp(moment)]


def test_day_and_month_are_never_guessed(read):
    text = table(["01/02/2024", "03/02/2024"])
    with pytest.warns(gs.FitWarning, match="row 2.* 1 February or 2 January.*dayfirst=True"):
        assert read(text)["day"] == ["01/02/2024", "03/02/2024"]
    assert read(text, dayfirst=True)["day"] == [dt.datetime(2024, 2, 1), dt.datetime(2024, 2, 3)]
    assert read(text, dayfirst=False)["day"] == [dt.datetime(2024, 1, 2), dt.datetime(2024, 3, 2)]
    assert read("a,b,v\n01/02/2024,02/13/2024,1\n")["a"] == [dt.datetime(2024, 1, 2)]
    with pytest.raises(gs.InputError, match=r"'13/02/2024' in row 2.* if the month comes first"):
        read(table(["13/02/2024"]), dayfirst=False)


@pytest.mark.parametrize(
    ("cells", "cause"),
    [
        (["13/02/2024", "02/14/2024"], "has its day first, and '02/14/2024' in row 3"),
        (["2024-02-28", "2024-02-29", "2024-02-30"], "'2024-02-30' in row 4.* is not a date"),
        (["21/03/14", "21/03/15"], "may begin with its year"),
        (["14/03/2021 10.30"], "time in an unknown form"),
        (["Jan-21", "Jan-22"], "lacks a year or a day"),
        (["2024-02-01 10:00Z", "2024-02-01 11:00"], "have a zone"),
    ],
)
def test_dates_that_cannot_be_read_stay_text_aloud(read, cells, cause):
    with pytest.warns(gs.FitWarning, match=cause):
        assert read(table(cells))["day"] == cells


def test_a_doubtful_century_and_a_spreadsheets_swap_are_named(read):
    with pytest.warns(gs.FitWarning, match="was put in 2035"):
        read(table(["14/03/35", "15/03/61"]))
    rows = [["day", "v"], [dt.date(2024, 11, 3), 1], [dt.date(2024, 12, 3), 2], ["13/03/2024", 3]]
    with pytest.warns(gs.FitWarning, match="swapped their day and month"):
        read(workbook(one=rows))


@pytest.mark.parametrize("cells", [["1.2.10", "1.2.11"], ["3-4-12", "3-4-13"], ["May", "June"]])
def test_versions_plots_and_names_are_no_dates(read, cells):
    assert read(table(cells))["day"] == cells


def test_a_date_that_has_become_a_count_of_days_is_named(read):
    with pytest.warns(gs.FitWarning, match="count of days, for 2021-03-14"):
        assert read("Sample date,v\n44269,44269\n44270,2\n")["Sample date"] == [44269, 44270]


@pytest.mark.parametrize("mark", "./-")
@pytest.mark.parametrize(
    ("name", "months", "width"),
    [("when", [11, 12, 1], 2), ("Monat", [10, 11, 1], 1), ("when", [*range(2, 13), 1], 1)],
    ids=["by a leading zero", "by the name", "by all twelve"],
)
def test_months_in_figures_are_dates(read, mark, name, months, width):
    days = [pd.Timestamp(2021 if month == 1 else 2020, month, 1) for month in months]
    cells = [f"{day.month:0{width}}{mark}{day.year}" for day in days]
    rows = "".join(f"{cell};1,5\n" for cell in [*cells, ""])
    assert read(f"{name};rain\n{rows}")[name] == [*days, None]


def test_rates_and_case_numbers_are_no_months(read):
    found = read("rate of the day,case\n1.2024,1/2024\n1.1998,2/2024\n")
    assert found == {"rate of the day": [1.2024, 1.1998], "case": ["1/2024", "2/2024"]}


def test_quarters_keep_their_spelling_and_sort_by_time(tmp_path):
    quarters = ["Q1 2024", "Q4 2023", "Q2 2024"]
    rows = [["quarter", "v"], *([q, k * k % 7] for k, q in enumerate(quarters * 4))]
    data = gs.read_table(io.StringIO(joined(rows)))
    assert data["quarter"].tolist() == quarters * 4
    assert data["quarter"].sort_values().tolist()[::4] == ["Q4 2023", "Q1 2024", "Q2 2024"]
    gs.save(gs.RobustHierarchical(data, "v", "quarter").fit(random_seed=1), tmp_path / "fit.nc")
    model, idata = gs.load(tmp_path / "fit.nc")
    found = model.predict(idata, {"quarter": ["Q4 2023", "Q3 2025"]}, random_seed=1)
    assert found["new_group"].values.tolist() == [False, True]


def test_one_offset_is_kept_and_several_become_utc(read):
    one = read(table(["2024-02-01 00:30+02:00", "2024-02-02 00:30+02:00"]))["day"]
    assert [day.day for day in one] == [1, 2]
    two = read(table(["2024-02-01 00:30+02:00", "2024-07-02 00:30+03:00"]))["day"]
    assert [str(day) for day in two] == ["2024-01-31 22:30:00+00:00", "2024-07-01 21:30:00+00:00"]
