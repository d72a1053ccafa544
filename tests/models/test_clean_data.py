"""No check of the input cries wolf on real, clean data."""

import pandas as pd
import pytest

import gibbsmith as gs
from gibbsmith.core.errors import held_warnings
from tests.support import ROOT, outside_data

pytestmark = pytest.mark.filterwarnings("error::gibbsmith.FitWarning")

#: Each file's measurements, and the columns that group them.
TABLES = {
    "michelson.csv": ("speed", "experiment run"),
    "orthodont.csv": ("distance", "child sex"),
    "galaxies.csv": ("velocity", ""),
    "colorado_rain.csv": ("rain", "station year"),
    "colorado_elevation.csv": ("elevation", "lat"),
    "irish_wind.csv": ("speed", ""),
    "uk_lung_deaths.csv": ("deaths", "year month"),
    "sst.dat": ("temp", "type"),
    "bcg.csv": ("yi ablat", "alloc"),
    "diabetes.csv": ("glucose insulin sspg", "label"),
    "eight_schools.csv": ("y", ""),
    "enzyme.csv": ("activity", ""),
    "halotag_tracks.csv.gz": ("x y x_err", "region"),
    "heaton_satellite.csv.gz": ("temp", "split"),
    "insteval.csv.gz": ("y", "d dept"),
    "iris.csv": ("0 1 2 3", "species"),
    "kidiq.csv": ("kid_score mom_iq", "mom_hs"),
    "old_faithful.csv": ("eruptions waiting", ""),
    "parana_rainfall.csv": ("rain", ""),
    "pcb.csv": ("PCB138 depth", "year"),
    "penguins.csv": ("0 1 2 3", "label"),
    "penicillin.csv": ("diameter", "plate sample"),
    "radon.csv": ("log_radon", "county floor"),
    "sleepstudy.csv": ("Reaction", "Subject Days"),
    "sp500_returns.csv": ("ret", "split"),
    "us_infant_mortality_monthly_final.csv": ("rate_per_1000_births", "year month"),
    "wine.csv": ("0 1 2 3 4 5 6 7 8 9 10 11 12", "label"),
}


def read(name):
    bundled = ROOT / "data" / name
    return gs.read_table(bundled if bundled.exists() else outside_data(name))


@pytest.mark.slow
@pytest.mark.parametrize("name", TABLES)
def test_measurements_and_groups_pass(name):
    table, (values, groups) = read(name), map(str.split, TABLES[name])
    for value in (table.columns[int(v)] if v.isdigit() else v for v in values):
        known = table.dropna(subset=value)
        assert gs.DPMixture(known[value])._definition.observed.values.size == len(known)
        if known[value].nunique() > 10:
            assert gs.code_bins(known[value], 3).nunique() == 3
        for group in groups:
            assert gs.RobustHierarchical(
                known, value, group
            )._definition.observed.values.size == len(known)
        terms = "".join(f" + (1 | {group})" for group in groups)
        regression = gs.RobustRegression(known, f"`{value}` ~ 1{terms}")
        assert regression._definition.observed.values.size == len(known)


@pytest.mark.parametrize(
    ("name", "formula", "options"),
    [
        ("colorado_rain.csv", "rain ~ lon + elevation", {"time": "year", "lonlat": True}),
        ("colorado_rain.csv", "rain ~ station", {"lonlat": True}),
        ("sst.dat", "temp ~ type", {"lonlat": True}),
        ("parana_rainfall.csv", "rain ~ 1", {"coords": ("east_km", "north_km")}),
        ("pcb.csv", "log(PCB138) ~ C(year) + depth", {"coords": ("x", "y"), "time": "year"}),
        ("pcb.csv", "PCB138 ~ 1", {"coords": ("x", "y")}),
    ],
)
def test_places_pass(name, formula, options):
    table = read(name)
    model = gs.SpatialGP(table, formula, **{"coords": ("lon", "lat")} | options)
    assert len(model._definition.records.table.data) == len(table)


@pytest.mark.parametrize(
    ("name", "sequence"),
    [
        ("koeberg_wind.csv", lambda t: t.set_index("t")["state"]),
        ("epileptic_seizures.csv", lambda t: t.set_index("t")["seizure"]),
        ("mvad.csv", lambda t: t.iloc[:, 2:].to_numpy().tolist()),
        ("mvad.csv", lambda t: t.drop(columns="weight").melt("id").groupby("id")["value"]),
        ("mvad.csv", lambda t: gs.sequences(t, t.columns[2:], by="id")),
        ("irish_wind.csv", lambda t: gs.code_bins(t.set_index("date")["speed"], 4)),
        ("sp500_returns.csv", lambda t: gs.code_changes(t.set_index("date")["ret"].cumsum(), 0.1)),
        ("uk_lung_deaths.csv", lambda t: gs.code_changes(t.set_index(["year", "month"]), 100)),
        (
            "us_infant_mortality_monthly_final.csv",
            lambda t: gs.code_changes(
                t["rate_per_1000_births"].set_axis(
                    pd.to_datetime(t[["year", "month"]].assign(day=1))
                ),
                0.1,
            ),
        ),
    ],
)
def test_sequences_pass(name, sequence):
    with held_warnings() as said:
        gs.MTD(sequence(read(name)), 2)
    assert said == []


@pytest.mark.parametrize("name", ["sp500.csv", "sp500_returns.csv"])
def test_returns_and_their_log_prices_pass(name):
    table = read(name)
    prices = table.assign(price=7 + table["ret"].cumsum() / 100)
    assert gs.BrownianMixture(table, "ret", increments=True)._definition.observed.size == len(table)
    assert gs.BrownianMixture(prices, "price")._definition.observed.size == len(table) - 1


@pytest.mark.parametrize("se", [None, ["x_err", "y_err"]])
def test_tracks_pass(se):
    table, path = read("halotag_tracks.csv.gz"), ["region", "trajectory"]
    tracks = table[table.duplicated(path, keep=False)]
    model = gs.BrownianMixture(tracks, ["x", "y"], time="frame", path=path, switching=False, se=se)
    assert model._definition.observed.size == 9705
