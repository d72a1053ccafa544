import numpy as np
import pandas as pd
import pytest
import xarray as xr
from scipy import stats
from scipy.spatial.distance import cdist

import gibbsmith as gs
from gibbsmith.core import compat, diagnostics
from gibbsmith.core.errors import held_warnings
from gibbsmith.custom_steps.kernels.spatial import batched_cholesky, vecchia
from gibbsmith.custom_steps.kernels.spatial.correlation import Psi
from gibbsmith.custom_steps.kernels.spatial.vecchia import (
    KrigingNeighbours,
    Neighbours,
    coarse_to_fine,
)
from gibbsmith.models.spatial import variants
from tests.models.spatial import dense
from tests.support import STANDARD_ERRORS, assert_matches, outside_data

pytestmark = [
    pytest.mark.slow,
    pytest.mark.both_stacks,
    pytest.mark.filterwarnings("ignore::gibbsmith.FitWarning"),
]

RNG = np.random.default_rng(0)
PLACES = {
    "scattered": RNG.random((150, 2)),
    "lattice": np.indices((12, 12)).reshape(2, -1).T / 12,
    "line": np.column_stack([np.arange(100) / 100, np.zeros(100)]),
    "clusters": RNG.random((5, 2)).repeat(30, axis=0) + 1e-4 * RNG.random((150, 2)),
}


def table(places):
    return {"x": places[:, 0], "y": places[:, 1], "t": np.zeros(len(places))}


def sparse_root(neighbours, v):
    """B, from one dense regression for each site."""
    root, head = np.zeros(v.shape), neighbours.head
    for *near, own in [*(head[: k + 1] for k in range(head.size)), *neighbours.rows]:
        b = np.linalg.solve(v[np.ix_(near, near)], v[near, own])
        root[own, [*near, own]] = np.append(-b, 1) / np.sqrt(v[own, own] - b @ v[near, own])
    return root


@pytest.mark.parametrize("name", PLACES)
def test_each_site_has_its_nearest_earlier_ones(name):
    places = PLACES[name]
    neighbours, distance = Neighbours.of(places, 7), cdist(places, places)
    rank = np.argsort(neighbours.order)
    assert sorted([*neighbours.head, *neighbours.rows[:, -1]]) == list(range(len(places)))
    for *near, own in neighbours.rows:
        assert len(set(near)) == 7
        assert (rank[near] < rank[own]).all()
        nearest = np.sort(distance[own, rank < rank[own]])[:7]
        np.testing.assert_allclose(np.sort(distance[own, near]), nearest, atol=1e-8)


@pytest.mark.parametrize(("count", "nu"), [(1, 0.5), (7, 1.2), (20, 2.5), (60, 1.5)])
@pytest.mark.parametrize("name", ["scattered", "lattice"])
def test_the_density_is_the_product_of_the_dense_regressions(name, count, nu):
    places, rng = PLACES[name], np.random.default_rng(1)
    psi = Psi(nu, 0.1, 0.0, kappa=0.1, stretch_plus=0.3, stretch_cross=-0.5)
    means, noise = rng.normal(size=(len(places), 3)), rng.uniform(0.01, 0.3, len(places))
    neighbours = Neighbours.of(places, count)
    b = sparse_root(neighbours, dense.full(table(places), *psi) + np.diag(noise))
    sites = np.arange(len(places))
    cells = vecchia.VecchiaCells(count, places, sites, np.zeros(sites.size), means, None)
    gram, log_det = cells.sums(psi, means, noise)
    np.testing.assert_allclose(gram, means.T @ b.T @ b @ means, rtol=1e-9)
    assert log_det == pytest.approx(-2 * np.log(b.diagonal()).sum(), abs=1e-8)
    pull, precision = cells.solve(psi, means, noise)
    np.testing.assert_allclose(pull, b.T @ b @ means, atol=1e-9)
    np.testing.assert_allclose(precision, (b**2).sum(axis=0), rtol=1e-9)


def test_a_simulated_field_has_the_covariance_of_those_regressions():
    places, psi = PLACES["scattered"], Psi(0.5, 0.2, 0.0, stretch_plus=0.3)
    neighbours, white = Neighbours.of(places, 6), np.random.default_rng(1).normal(size=150)
    field = vecchia.simulate(neighbours, places, psi, white)
    b = sparse_root(neighbours, dense.full(table(places), *psi))
    np.testing.assert_allclose(b @ field, white, atol=1e-6)


def test_a_place_in_a_wide_gap_is_surrounded():
    places = np.indices((120, 120)).reshape(2, -1).T - 59.5
    places = places[np.hypot(*places.T) > 20]
    places = places[coarse_to_fine(places)]
    (near,) = KrigingNeighbours(places, 120)(np.array([[12.0, 0.0]]))
    assert np.unique(near).size == 120
    assert (places[near, 0] < 0).any()
    assert set(np.argsort(np.hypot(*(places - [12, 0]).T))[:10]) <= set(near)


def test_all_neighbours_give_the_exact_model_on_the_sphere_with_repeated_records():
    rain = gs.data.load("colorado_rain")
    options = {"time": "year", "lonlat": True, "ranges": [50.0], "nuggets": [0.4]}
    models = [
        gs.SpatialGP(rain, "rain ~ elevation", ("lon", "lat"), neighbors=m, **options)
        for m in (None, 79, 10**6)
    ]
    fits = [dense.fit(model, draws=4, tune=0) for model in models]
    maps = [
        model.predict_map(idata, 5, fill="elevation", threshold=40)
        for model, idata in zip(models, fits, strict=True)
    ]
    for other in maps[1:]:
        xr.testing.assert_allclose(other, maps[0], rtol=1e-9)


@pytest.fixture(scope="module")
def many():
    """So many sites that a place is predicted from those around it."""
    data = dense.simulated(sites=vecchia.FEW + 50, times=[0], missing=0, twins=20, kappa=0.0)
    data["t"] = np.arange(len(data)) % 3
    model = dense.small(data, time=None, nu=0.5, ranges=[0.2], nuggets=[0.1], neighbors=20)
    return data, model, dense.fit(model, draws=500, tune=0)


def test_twenty_neighbours_predict_nearly_as_the_exact_model_does(many):
    data, model, idata = many
    new = dense.new_rows(data)
    found, law = model.predict(idata, new), dense.Given(data, 0.5, 0.2, 0.1).student(new)
    # Far outside the sites a prediction is the trend, which the approximation moves a little more.
    allowed = np.where(new["x"] < 1, 0.01, 0.2)
    assert (abs(found["mean"] - law.mean()) < allowed * law.std()).all()
    np.testing.assert_allclose(found["sd"], law.std(), rtol=0.02)


@pytest.mark.parametrize("most", [0, 600])
def test_joint_draws_among_many_sites_agree_with_the_summaries(many, most, monkeypatch):
    monkeypatch.setattr(vecchia, "DENSE", most)
    data, model, idata = many
    new = dense.new_rows(data)
    found = model.predict(idata, new, draws=300, random_seed=1)
    white = ((found["draws"] - found["mean"]) / found["sd"]).to_numpy()[None]
    scale = dense.Given(data, 0.5, 0.2, 0.1).predictive(new)[1]
    assert_matches(white, 0.0)
    correlation = scale / np.sqrt(np.outer(scale.diagonal(), scale.diagonal()))
    assert_matches(white[..., None] * white[..., None, :], correlation)


def test_runs_in_several_threads_add_up_to_the_whole(many, monkeypatch):
    _, model, _ = many
    cells, psi = model._definition.records.reduced, Psi(1.5, 0.1, 0.2)
    means, noise, _, _ = cells.pool(psi)
    whole = cells.sums(psi, means, noise)
    monkeypatch.setattr(batched_cholesky, "HELD", 1)
    for ours, theirs in zip(cells.sums(psi, means, noise), whole, strict=True):
        np.testing.assert_allclose(ours, theirs, rtol=1e-12)


def test_loo_and_hold_out_agree_and_are_calibrated(many):
    data, model, idata = many
    values = compat.group(idata, "log_likelihood")["y"].to_numpy()
    check = model.hold_out(folds=10, random_seed=1, draws=5, tune=0, chains=1)
    change = compat.psis_loo(values, 1.0).pointwise - check["log_density"].to_numpy()
    assert abs(change.mean()) < STANDARD_ERRORS * change.std() / len(data) ** 0.5
    assert abs(check["coverage"] - 0.95) < STANDARD_ERRORS * (0.95 * 0.05 / len(data)) ** 0.5


def test_to_pymc_is_refused_with_what_to_use(many):
    with pytest.raises(gs.InputError, match=r"no neighbors=.*posterior_predictive"):
        many[1].to_pymc(many[2])


def test_many_sites_get_neighbours_and_a_notice_and_a_number_gets_none(monkeypatch):
    monkeypatch.setattr(variants, "EXACT_SITES", 25)
    data = dense.simulated(sites=30)
    for given, notices in ((None, 1), (20, 0)):
        model = dense.small(data, ranges=[0.2], nuggets=[0.5], neighbors=given)
        with held_warnings() as said:
            model.fit(draws=5, tune=0, chains=2, cores=1, progressbar=False)
        assert sum("20 neighbours" in message for message in said) == notices
        assert "20 nearest" in repr(model)


@pytest.mark.parametrize("progressbar", [None, False])
def test_a_costly_fit_says_what_it_waits_for(progressbar, monkeypatch, caplog):
    monkeypatch.setattr(variants, "COSTLY", 10)
    model = dense.small(dense.simulated(), ranges=[0.2], nuggets=[0.5], neighbors=3)
    with caplog.at_level("INFO", "pymc"):
        dense.fit(model, draws=2, tune=0, progressbar=progressbar)
    assert ("mode" in caplog.text) == (progressbar is None)


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"neighbors": 0}, "neighbors"),
        ({"neighbors": 2.5}, "neighbors"),
        ({"neighbors": True}, "neighbors"),
        ({"neighbors": 5, "time_field": "ar1"}, "cannot be combined with time_field"),
        ({"anisotropy": "yes"}, "anisotropy"),
        ({"se": "sd"}, "no column 'sd'"),
        ({"se": "z"}, "is the response"),
    ],
)
def test_what_is_not_supported_is_refused(options, message):
    with pytest.raises(gs.InputError, match=message):
        dense.small(dense.simulated(), **options)


def test_too_many_sites_or_neighbours_are_refused_before_any_search(monkeypatch):
    monkeypatch.setattr(Neighbours, "of", None)
    data = pd.DataFrame(np.random.default_rng(0).random((20_000, 3)), columns=["x", "y", "z"])
    with pytest.raises(gs.InputError, match="neighbors=1,000 is too many for 20,000 sites"):
        gs.SpatialGP(data, "z ~ 1", ["x", "y"], neighbors=1000)
    monkeypatch.setattr(variants, "MAX_SITES", 19_999)
    with pytest.raises(gs.InputError, match="3 to 19,999 sites with a record, not 20,000"):
        gs.SpatialGP(data, "z ~ 1", ["x", "y"])


@pytest.mark.release
def test_the_satellite_image_is_filled_better_than_in_the_competition():
    data = pd.read_csv(outside_data("heaton_satellite.csv.gz")).dropna()
    train, test = (data[data["split"] == part] for part in ("train", "test"))
    model = gs.SpatialGP(train, "temp ~ lon + lat", ["lon", "lat"], nu=0.5, anisotropy=True)
    idata = model.fit(random_seed=1, progressbar=False)
    health = diagnostics.convergence(idata["posterior"])
    assert health["r_hat"].max() <= diagnostics.GOOD_RHAT
    assert health["ess_bulk"].min() >= diagnostics.GOOD_ESS
    found = model.predict(idata, test).to_dataframe()
    z = (test["temp"] - found["mean"]) / found["sd"]
    crps = found["sd"] * (z * (2 * stats.norm.cdf(z) - 1) + 2 * stats.norm.pdf(z) - np.pi**-0.5)
    scores = np.sqrt(np.mean((z * found["sd"]) ** 2)), crps.mean()
    inside = test["temp"].between(found["lower"], found["upper"]).mean()
    assert scores[0] <= 1.40
    assert scores[1] <= 0.75
    assert 0.93 <= inside <= 0.97
