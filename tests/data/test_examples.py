import shutil
import subprocess

import numpy as np
import pandas as pd
import pytest

import gibbsmith as gs
from gibbsmith.data.examples import BUNDLED
from tests.support import ROOT, unavailable


def test_the_sets_have_their_published_summaries():
    galaxies = gs.data.load("galaxies")["velocity"]
    assert (len(galaxies), galaxies.min(), galaxies.max()) == (82, 9172, 34279)
    speeds = gs.data.load("michelson").groupby("experiment")["speed"].mean()
    assert speeds.tolist() == [909, 856, 845, 820.5, 831.5]
    teeth = gs.data.load("orthodont").query("age == 8").groupby("sex")["distance"]
    assert teeth.mean().round(2).to_dict() == {"female": 21.18, "male": 22.88}
    assert gs.data.load("bacteria")["infected"].value_counts().tolist() == [177, 43]
    assert gs.data.load("epilepsy").groupby("treatment")["patient"].nunique().tolist() == [28, 31]
    assert gs.data.load("housing")["satisfaction"].cat.codes.value_counts()[0] == 567
    assert gs.data.load("motors")["censoring"].eq("none").sum() == 17
    assert gs.data.load("sp500").shape == (2780, 1)
    assert gs.data.load("uk_lung_deaths").iloc[[0, -1]].to_numpy().tolist() == [
        [1974, 1, 3035],
        [1979, 12, 1915],
    ]


def test_the_wind_has_every_day_from_1961_to_1978():
    wind = gs.data.load("irish_wind")
    assert wind["date"].tolist() == pd.date_range("1961-01-01", "1978-12-31").tolist()
    assert wind["speed"].notna().all()


def test_the_rain_is_a_complete_panel_with_at_least_eight_years_a_station():
    rain = gs.data.load("colorado_rain")
    panel = rain.pivot(index="station", columns="year", values="rain")
    assert len(rain) == 80 * 16
    assert panel.shape == (80, 16)
    assert list(panel.columns) == list(range(1968, 1984))
    assert panel.count(axis=1).min() >= 8
    assert rain["station"].str.fullmatch(r"0\d{5}").all()


def test_the_elevation_grid_is_regular_and_covers_the_stations():
    grid, rain = gs.data.load("colorado_elevation"), gs.data.load("colorado_rain")
    assert grid.pivot(index="lat", columns="lon", values="elevation").notna().all(axis=None)
    for axis in ("lon", "lat"):
        assert np.ptp(np.diff(np.unique(grid[axis]))) < 1e-9
        assert rain[axis].between(grid[axis].min(), grid[axis].max()).all()


@pytest.mark.parametrize("name", BUNDLED)
def test_the_reader_for_users_files_agrees_with_the_loader(name):
    table = gs.read_table(ROOT / "data" / f"{name}.csv")
    loaded = gs.data.load(name)
    ordered = {column: table[column].dtype for column in loaded.select_dtypes("category")}
    pd.testing.assert_frame_equal(table, loaded.astype(ordered))


def test_a_wrong_name_gets_the_nearest():
    with pytest.raises(gs.InputError, match="Did you mean 'galaxies'"):
        gs.data.load("galaxy")


@pytest.mark.slow
def test_the_export_script_reproduces_the_bundled_files(tmp_path):
    packages = ["Rscript", "-e", "for (p in c('MASS', 'fields', 'gstat', 'nlme')) find.package(p)"]
    if not shutil.which("Rscript") or subprocess.run(packages, capture_output=True).returncode:
        unavailable("needs R with the packages MASS, fields, gstat and nlme")
    subprocess.run(["Rscript", ROOT / "data" / "export.R", tmp_path], check=True)
    assert sorted(path.stem for path in tmp_path.iterdir()) == sorted(BUNDLED)
    for path in tmp_path.iterdir():
        assert path.read_text() == (ROOT / "data" / path.name).read_text(), path.name
