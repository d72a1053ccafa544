import subprocess
import sys
import warnings

import numpy as np
import pandas as pd
import pytest
from hypothesis import given
from hypothesis import strategies as st

import gibbsmith as gs
from gibbsmith.data.sources import MAX_BYTES
from tests.data.forms import FORMS, joined, write
from tests.support import outside_data

pytestmark = pytest.mark.filterwarnings("error::gibbsmith.FitWarning")

TABLES = {
    "groups": pd.DataFrame(
        {"lab": ["Zürich", "St Mary's", "Zürich", "Oslo"], "value": [1234.5, np.nan, -0.25, 7.0]}
    ),
    "panel": gs.data.load("colorado_rain").head(300),
    "labels": pd.DataFrame({"weather": ["light rain", "sun", np.nan, "sun", "light rain", "fog"]}),
    "states": pd.DataFrame({"state": [1, 2, 2, 1, 3, 1]}),
    "numbers": pd.DataFrame({"wind speed": [9172.5, 0.125, np.nan, 18.25, 20166.0]}),
}


@pytest.mark.parametrize("form", FORMS)
@pytest.mark.parametrize("name", TABLES)
def test_every_form_of_a_table_reads_as_the_table(name, form, tmp_path):
    warnings.filterwarnings("ignore", "The file is not UTF-8")
    table = gs.read_table(write(tmp_path / "table.csv", FORMS[form](TABLES[name])))
    pd.testing.assert_frame_equal(table.rename(columns=str.lower), TABLES[name])


def test_the_sea_temperatures_read_as_pandas_reads_them():
    path = outside_data("sst.dat")
    pd.testing.assert_frame_equal(gs.read_table(path), pd.read_csv(path, sep=r"\s+"))


@given(
    values=st.lists(st.floats(allow_nan=False, allow_infinity=False), min_size=1, max_size=8),
    separator=st.sampled_from(",;\t| "),
)
def test_numbers_come_back_to_the_last_bit(values, separator, tmp_path_factory):
    path = tmp_path_factory.getbasetemp() / "floats.txt"
    write(path, joined([["g", "x"], *(["a", repr(v)] for v in values)], separator))
    assert gs.read_table(path, decimal=".")["x"].tolist() == values


@given(st.text('ab1 0.,;\t"\n-#', max_size=40))
def test_any_text_gives_a_table_or_an_input_error(tmp_path_factory, text):
    path = write(tmp_path_factory.getbasetemp() / "any.txt", text)
    with warnings.catch_warnings(action="ignore"):
        try:
            assert not gs.read_table(path).empty
        except gs.InputError as error:
            assert "\n" not in str(error)  # noqa: PT017


def test_a_file_beyond_the_size_limit_is_refused(tmp_path):
    path = tmp_path / "large.csv"
    with path.open("wb") as file:
        file.truncate(MAX_BYTES + 1)
    with pytest.raises(gs.InputError, match="limit of 100 MB"):
        gs.read_table(path)


def test_a_path_that_is_no_file_is_named(tmp_path):
    with pytest.raises(gs.InputError, match=r"absent\.csv: The file cannot be opened"):
        gs.read_table(tmp_path / "absent.csv")
    with pytest.raises(gs.InputError, match="folder"):
        gs.read_table(tmp_path)
    with pytest.raises(gs.InputError, match="not a DataFrame"):
        gs.read_table(TABLES["states"])


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"decimal": ";"}, "decimal must be"),
        ({"header": -1}, "header must be"),
        ({"header": True}, "header must be"),
        ({"header": 9}, "beyond the end"),
        ({"encoding": "klingon"}, "encoding 'klingon' is unknown"),
        ({"sheet": "one"}, "no sheets"),
        ({"text": "valeu"}, "Did you mean 'value'"),
    ],
)
def test_a_bad_option_is_named(read, options, message):
    with pytest.raises(gs.InputError, match=message):
        read("value\n1\n2\n", **options)


def test_reading_data_does_not_import_pymc():
    code = (
        "import sys, gibbsmith as gs; gs.read_table; gs.data.load('galaxies'); print(*sys.modules)"
    )
    modules = subprocess.check_output([sys.executable, "-c", code], text=True).split()
    assert "pandas" in modules
    assert not {"pymc", "pytensor", "arviz"} & set(modules)
