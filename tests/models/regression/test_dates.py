"""A date as a covariate counts the days since 1970."""

import numpy as np
import pandas as pd
import pytest
from matplotlib.figure import Figure

import gibbsmith as gs
from tests.support import report_of, said

pytestmark = pytest.mark.filterwarnings("ignore::gibbsmith.FitWarning")

ROWS = np.arange(40)
DAYS = pd.Series(19_780.0 + 9 * ROWS)
DATA = pd.DataFrame({"x": np.cos(ROWS), "g": ROWS % 4, "day": DAYS})
DATA["y"] = 0.09 * ROWS + DATA["x"] + 0.1 * np.sin(ROWS**2)
DATES = pd.to_datetime(DAYS, unit="D")
FORMS = {
    "datetime": DATES,
    "date": DATES.dt.date,
    "zoned": DATES.dt.tz_localize("UTC").dt.tz_convert("Asia/Tokyo"),
    "period": DATES.dt.to_period("D"),
    "text": DATES.dt.strftime("%d/%m/%Y"),
    "duration": pd.to_timedelta(DAYS, "D"),
}


def fitted(days, formula):
    model = gs.RobustRegression(DATA.assign(day=days), formula)
    return model, model.fit(draws=20, tune=20, chains=1, random_seed=1)


@pytest.mark.parametrize("form", FORMS)
def test_dates_fit_and_predict_as_their_days_do_and_once_saved(form, tmp_path):
    formula = "y ~ I(day) + sin(2 * pi * day / 365.25) + (I(day) | g)"
    (plain, expected), (_, idata) = fitted(DAYS, formula), fitted(FORMS[form], formula)
    np.testing.assert_allclose(idata["posterior"]["beta"], expected["posterior"]["beta"])
    gs.save(idata, tmp_path / "fit.nc")
    model, idata = gs.load(tmp_path / "fit.nc")
    np.testing.assert_allclose(
        model.predict(idata, DATA.assign(day=FORMS[form]))["mean"],
        plain.predict(expected, DATA)["mean"],
    )


def test_a_number_is_no_date():
    model, idata = fitted(DATES, "y ~ day")
    with pytest.raises(gs.InputError, match="'day' must hold dates"):
        model.predict(idata, {"day": [19_800]})


@pytest.mark.parametrize(
    ("formula", "words"),
    [
        ("y ~ day + x", "For each day, the change is 0.01"),
        ("y ~ x + bs(day, df=3)", "higher where day is 2025-02-12 than where it is 2024-"),
        ("y ~ x * day", "where day is 2024-04-03;"),
    ],
)
def test_findings_speak_of_dates(formula, words):
    assert words in " ".join(said(report_of(*fitted(DATES, formula))))


def test_figures_show_dates():
    model, idata = fitted(DATES, "y ~ day + x")
    for ax in (model.plot_data(ax=Figure().subplots()), model.plot_fit(idata)):
        assert "2025" in [label.get_text() for label in ax.get_xticklabels()]
    legend = model.plot_means(idata, "x", "day").get_legend()
    assert legend.get_texts()[0].get_text() == "2024-04-03"
