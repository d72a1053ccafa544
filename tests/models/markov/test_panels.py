"""What is said of a panel: a forgotten id, the length of a step, and where a forecast starts."""

import numpy as np
import pandas as pd
import pytest
from matplotlib.figure import Figure

import gibbsmith as gs
from gibbsmith.core.errors import held_warnings
from gibbsmith.models.rebuilding import rebuild
from gibbsmith.reporting.fits import Fit
from tests.support import restored, said

pytestmark = pytest.mark.filterwarnings("error::gibbsmith.FitWarning")

GRADES = ["well", "ill", "well", "ill", "gone"] * 12
WHO, VISIT = np.arange(60) // 5, np.arange(60) % 5
DAYS = pd.date_range("2024-01-01", periods=60, name="Date")
YEARS = VISIT + np.random.default_rng(0).uniform(0, 0.9, 60).round(2)


def said_of(columns, **options):
    with held_warnings() as said:
        gs.sequences({"grade": GRADES, **columns}, "grade", **options)
    return " | ".join(said)


def again(model):
    return restored(type(model), *model._definition.arguments())


@pytest.fixture(scope="module")
def panel():
    """Uneven visits, with a row that has no id, and a person who came once."""
    table = pd.DataFrame({"who": WHO, "years": YEARS, "grade": GRADES})
    table.loc[60], table.loc[61] = (np.nan, 0, "ill"), (-1, 0, "ill")
    with held_warnings() as said:
        visits = gs.sequences(table, "grade", by="who", time="years")
        model = gs.MarkovChain(visits, 1, absorbing="gone")
        return model, model.fit(draws=20, chains=1, random_seed=1), said


@pytest.mark.parametrize(
    ("columns", "options", "text"),
    [
        ({"Nr": WHO, "sex": WHO // 6}, {}, "id of 12 sequences. If it is, pass by='Nr'"),
        ({"Nr": WHO, "when": VISIT}, {"time": "when"}, "by='Nr'"),
        ({"PatientID": WHO // 6}, {}, "by='PatientID'"),
        ({"shop": WHO // 6, "date": DAYS[np.arange(60) % 30]}, {}, "by='shop'"),
        ({"id": VISIT, "date": DAYS[WHO]}, {}, "by='id'"),
        ({"Time (years)": VISIT}, {}, "'Time (years)' starts again"),
    ],
)
def test_a_forgotten_id_is_named(columns, options, text):
    assert text in said_of(columns, **options)


@pytest.mark.parametrize(
    "columns",
    [
        {"year": 2000 + WHO, "month": 1 + VISIT},
        {"Jahr": 2000 + WHO},
        {"when": [f"{2000 + k // 4}Q{k % 4 + 1}" for k in WHO]},
        {"date": DAYS, "government": WHO},
        {"id": np.arange(60), "level": WHO + 0.5, "half": WHO // 6},
        {"day": WHO, "time": VISIT},
    ],
)
def test_one_series_with_a_calendar_passes(columns):
    assert said_of(columns) == ""


def test_an_id_in_the_index_is_named():
    with pytest.warns(gs.FitWarning, match="groupby\\(level='who'\\)"):
        gs.MarkovChain(pd.Series(GRADES, pd.Index(WHO, name="who")), 1)


def test_the_warnings_of_a_table_are_given_once_and_reach_the_report(panel):
    _, idata, said = panel
    assert [text[:14] for text in said[:2]] == ["Left out 1 row", "1 of the 13 se"]
    assert len(set(said)) == len(said)
    assert set(said) == set(Fit("panel", idata).notices)
    assert said[1] in rebuild(idata).notices


def test_the_headline_of_one_ending_says_what_a_step_is(panel):
    reported = rebuild(panel[1]).definition.report(panel[1])
    assert said(reported)[0].startswith("From 'well', the expected number of steps to 'gone' is")
    assert "no unit of time: 90% of the steps take from" in said(reported)[0]
    assert list(next(iter(reported.tables.values()))) == ["steps", "steps_lower", "steps_upper"]


def test_a_forecast_names_its_start_and_warns_of_an_ending(panel):
    model, idata, _ = panel
    with pytest.warns(gs.FitWarning, match="absorbing state 'gone'.*history="):
        model.forecast(idata, 2)
    ax = model.plot_forecast(idata, 2, history="well", ax=Figure().subplots())
    assert ax.get_xlabel() == "steps ahead, after well"


def test_the_alphabet_decides_no_loss(panel):
    model, idata, _ = panel
    with pytest.warns(gs.FitWarning, match="order of the alphabet"):
        model.predictive_loss(idata)
    assert np.isnan(model._definition.criteria(idata)["predictive_loss"])
    assert not any("loss" in caption for caption in model._definition.report(idata).tables)
    ordered = [
        gs.MarkovChain("abc" * 9, 1, states="abc"),
        gs.MarkovChain(pd.Series(pd.Categorical(list("abc" * 9), ordered=True)), 1),
        gs.MarkovChain("ab" * 9, 1),
        gs.MarkovChain([1, 2, 3] * 9, 1),
    ]
    assert not any(again(own)._definition.listed.alphabetical for own in ordered)


@pytest.mark.parametrize(
    "form",
    [
        lambda table: table.set_index("Date")["grade"],
        lambda table: gs.sequences(table, "grade", time="Date"),
    ],
)
def test_a_series_keeps_its_dates_and_stays_the_same_model(form):
    model = gs.MarkovChain(form(pd.DataFrame({"Date": DAYS, "grade": GRADES})), 1)
    ax = again(model).plot_data(ax=Figure().subplots())
    assert (ax.get_xlabel(), list(ax.lines[0].get_xdata())) == ("Date", list(DAYS))
    assert "a step is 1 day" in repr(model)
    assert "timing" in model._encoded[1]
    plain = gs.MarkovChain(pd.Series(GRADES, name="grade"), 1)
    assert (model._fingerprint == plain._fingerprint) == (model._definition.listed.reach == 0)
