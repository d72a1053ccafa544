"""Dates that are not the model's time still label its figures and its findings."""

import numpy as np
import pandas as pd
import pytest
from matplotlib import dates
from matplotlib.figure import Figure

import gibbsmith as gs
from gibbsmith.core.errors import held_warnings
from tests.support import restored, said

DAYS = pd.bdate_range("2024-01-01", periods=60)
SIZES = np.repeat([1, 1000, 1], [25, 20, 15])
TABLE = pd.DataFrame({"Date": DAYS, "x": SIZES * np.random.default_rng(0).normal(size=60)})


@pytest.mark.parametrize(
    ("table", "path"),
    [
        (TABLE, None),
        (TABLE.set_index("Date"), None),
        (pd.concat([TABLE.assign(p=1), TABLE.assign(p=2)]).set_index("Date"), "p"),
    ],
)
def test_the_data_are_drawn_against_their_dates(table, path):
    model = gs.BrownianMixture(table, "x", path=path, increments=True)
    ax = restored(type(model), *model._definition.arguments()).plot_data(ax=Figure().subplots())
    ends = np.array(ax.collections[0].get_segments())[-60:, 1, 0]
    assert (ax.get_xlabel(), ends.tolist()) == ("date", dates.date2num(DAYS).tolist())


def test_spells_and_forecasts_have_dates():
    model = gs.BrownianMixture(TABLE[:55], "x", increments=True, truncation=4)
    with held_warnings():
        idata = model.fit(draws=20, tune=50, chains=1, random_seed=1)
    reported = model._definition.report(idata)
    assert "calmest regime ran from 2024-01-01 to 2024-02-02 (25 steps)" in said(reported)[1]
    assert "volatile regime ran from 2024-02-05 to 2024-03-01 (20 steps)" in said(reported)[2]
    assert "in the units of x" in said(reported)[-1]
    assert list(next(iter(reported.tables.values()))) == [
        "share",
        "volatility",
        "drift",
        "duration",
    ]
    ax = model.plot_forecast(idata, 1, history=TABLE[55:], ax=Figure().subplots())
    assert ax.lines[0].get_xdata()[0] == dates.date2num(DAYS[-1])
    ax = model.plot_forecast(idata, 1, history=[0.5, -1], ax=Figure().subplots())
    assert ax.get_xlabel() == "step"
