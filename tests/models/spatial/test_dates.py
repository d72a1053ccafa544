"""Dates as times and in the trend, and long panels."""

import shutil
import subprocess

import numpy as np
import pandas as pd
import pytest

import gibbsmith as gs
from gibbsmith.core import diagnostics
from gibbsmith.custom_steps.kernels.spatial.correlation import Psi
from gibbsmith.models.spatial import analysis
from tests.models.spatial import dense
from tests.support import STANDARD_ERRORS, unavailable

pytestmark = pytest.mark.filterwarnings("ignore::gibbsmith.FitWarning")

DATA = dense.simulated(times=(0, 1, 2, 3, 6, 20), missing=0)
NEW = dense.new_rows(DATA)
PSI = Psi(2.5, 0.2, 0.5, omega=1.3, rho=0.6)


def days(t):
    return pd.Timestamp("2024-02-27") + pd.to_timedelta(t, "D")


FORMS = {
    "datetime": days,
    "seconds": lambda t: days(t).astype("datetime64[s]"),
    "date": lambda t: days(t).dt.date,
    "zoned": lambda t: days(t).dt.tz_localize("Asia/Tokyo"),
    "period": lambda t: days(t).dt.to_period("D"),
    "iso": lambda t: days(t).dt.strftime("%Y-%m-%d"),
    "day first": lambda t: days(t).dt.strftime("%d/%m/%Y"),
    "packed": lambda t: days(t).dt.strftime("%Y%m%d").astype(int),
    "category": lambda t: days(t).astype("category"),
    "hours": lambda t: pd.Timestamp("2024-02-28 22:00") + pd.to_timedelta(t, "h"),
    "weeks": lambda t: days(7 * t),
}


def assert_dense(data, new, form):
    model = dense.small(data.assign(t=form(data["t"])), time_field="ar1")
    records = model._definition.records
    predictor = analysis.Predictor(records, [(PSI, np.empty(0))], np.ones(1))
    targets = records.targets(new.assign(t=form(new["t"])), True)
    found, law = (
        predictor.summarise(targets, analysis.Request()),
        dense.Given(data, *PSI).student(new),
    )
    np.testing.assert_allclose(found["mean"], law.mean(), atol=1e-6)
    np.testing.assert_allclose(found["sd"], law.std(), rtol=1e-6)
    return model


@pytest.mark.parametrize("form", FORMS)
def test_dates_have_their_real_spacing_in_the_field_and_the_trend(form):
    model = assert_dense(DATA, NEW, FORMS[form])
    assert {"hours": "hour", "weeks": "week"}.get(form, "day") in repr(model)


def test_times_between_whole_days_keep_their_fractions():
    data = DATA.assign(t=DATA["t"].replace({2: 2.25, 20: 7.5}))
    assert_dense(data, NEW.assign(t=NEW["t"] + 0.5), days)


def test_a_slope_in_dates_is_for_a_day_and_the_fit_is_saved(tmp_path):
    model, plain = (dense.small(data) for data in (DATA.assign(t=days(DATA["t"])), DATA))
    idata, other = dense.fit(model, draws=5), dense.fit(plain, draws=5)
    np.testing.assert_allclose(
        idata["posterior"]["beta"][..., 2], other["posterior"]["beta"][..., 2]
    )
    gs.save(idata, tmp_path / "fit.nc")
    again, loaded = gs.load(tmp_path / "fit.nc")
    found = again.predict(loaded, NEW.assign(t=FORMS["iso"](NEW["t"])))
    np.testing.assert_allclose(found["mean"], plain.predict(other, NEW)["mean"])


def test_dates_that_can_be_read_in_two_ways_are_refused():
    data = DATA.assign(t=[f"{day % 12 + 1:02}/02/2024" for day in DATA["t"]])
    with pytest.raises(gs.InputError, match="to_datetime"):
        gs.SpatialGP(data, "z ~ x", ("x", "y"), time="t", time_field="ar1")


def test_a_number_is_no_date():
    model = dense.small(DATA.assign(t=days(DATA["t"])))
    with pytest.raises(gs.InputError, match="date"):
        model.predict(dense.fit(model, draws=5), NEW)


WIND = """
data(wind, package = "gstat")
degrees <- function(text) as.numeric(sp::char2dms(as.character(text)))
date <- ISOdate(wind$year + 1900, wind$month, wind$day)
cat("date,lon,lat,speed\\n")
for (k in seq_len(nrow(wind.loc))) with(wind.loc[k, ], cat(sep = "", sprintf(
  "%s,%f,%f,%f\\n", as.Date(date), degrees(Longitude), degrees(Latitude), wind[[as.character(Code)]]
)))
"""


@pytest.mark.slow
@pytest.mark.release
def test_eighteen_years_of_daily_wind_mix_and_their_gaps_are_filled_honestly(tmp_path):
    if shutil.which("Rscript") is None:
        unavailable("It needs R with gstat")
    (tmp_path / "wind.R").write_text(WIND)
    with (tmp_path / "wind.csv").open("w") as file:
        subprocess.run(["Rscript", tmp_path / "wind.R"], stdout=file, check=True)
    wind = pd.read_csv(tmp_path / "wind.csv", parse_dates=["date"])
    assert len(wind) == 12 * 6574
    hidden = wind.sample(1000, random_state=0)["speed"]
    wind.loc[hidden.index, "speed"] = np.nan
    formula = "sqrt(speed) ~ sin(2 * pi * date / 365.25) + cos(2 * pi * date / 365.25)"
    options = {"time": "date", "lonlat": True, "nu": 0.5, "site_noise": True, "time_field": "ar1"}
    model = gs.SpatialGP(wind, formula, ["lon", "lat"], **options)
    idata = model.fit(random_seed=1, progressbar=False)
    table = diagnostics.convergence(idata["posterior"])
    assert table["r_hat"].max() <= diagnostics.GOOD_RHAT
    assert table["ess_bulk"].min() >= diagnostics.GOOD_ESS
    found = model.impute(idata, back_transform=True).to_dataframe().loc[hidden.index]
    inside = hidden.between(found["lower"], found["upper"]).mean()
    assert abs(inside - 0.95) < STANDARD_ERRORS * (0.95 * 0.05 / 1000) ** 0.5
    assert (hidden - found["mean"]).std() < 0.5 * hidden.std()
