"""Whole fits: against NUTS, against the truth behind simulated paths, and on real data."""

import numpy as np
import pandas as pd
import pytest
from scipy import stats

import gibbsmith as gs
from benchmarks.calibration import brownian as calibration
from gibbsmith.core import compat, diagnostics, results
from gibbsmith.core.errors import held_warnings
from tests.support import (
    assert_agree,
    assert_covers,
    assert_matches,
    before_a_release,
    outside_data,
)

simulate = gs.BrownianMixture.simulate
QUICK = {"draws": 250, "tune": 100, "thin": 2, "chains": 2, "cores": 1, "progressbar": False}

pytestmark = pytest.mark.slow
hasty = pytest.mark.filterwarnings("ignore:The chains disagree")


def covers(table, name, truth):
    return ((table[f"{name}_lower"] <= truth) & (truth <= table[f"{name}_upper"])).to_numpy()


@pytest.mark.parametrize("switching", [True, *before_a_release(False)])
def test_gibbs_agrees_with_nuts(switching):
    if switching:
        table, options = simulate([1, 3], 40, duration=12, paths=2, random_seed=1), {}
        table = table.drop([5, 6, 50])
    else:
        table, options = simulate([0.4, 1.5], 4, paths=20, se=0.3, random_seed=1), {"se": 0.3}
    options |= {"time": "time", "path": "path", "truncation": 3, "alpha": 3, "switching": switching}
    model = gs.BrownianMixture(table, "x", **options)
    with held_warnings():
        fits = [
            model.fit(way, chains=2, random_seed=1, progressbar=False) for way in ("gibbs", "nuts")
        ]
    for name in fits[0].posterior.data_vars:
        assert_agree(*(results.chains_of(fit, name) for fit in fits))
    assert_agree(*(results.chains_of(fit, "drift_sd", "latent") for fit in fits))
    assert_agree(*(results.chains_of(fit, "change", "log_likelihood")[..., ::8] for fit in fits))


@pytest.mark.release
@hasty
@pytest.mark.parametrize(
    ("diffusion", "share"), [([0.05, 3.0], [0.3, 0.7]), ([0.02, 0.6, 6.0], [0.25, 0.35, 0.4])]
)
def test_tracks_give_back_their_shares_and_volatilities_and_the_intervals_cover(diffusion, share):
    """In µm and seconds: 10 ms frames, and errors of 35 nm, larger than the slowest steps."""
    volatility, hits = np.sqrt(2 * np.array(diffusion)), []
    options = {"time": "time", "path": "path", "switching": False}
    for seed in range(15):
        setting = {"paths": 300, "dimensions": 2, "gap": 0.01, "se": 0.035, "random_seed": seed}
        table = simulate(volatility, 6, share=share, **setting)
        model = gs.BrownianMixture(table, ["x", "y"], se=0.035, **options)
        found = model.regimes(idata := model.fit(**QUICK, random_seed=seed), prob=0.9)
        assert len(found) == len(share)
        hits.append([covers(found, "share", share), covers(found, "volatility", volatility)])
    assert np.mean(model.partition(idata) == table.groupby("path")["regime"].first()) > 0.9
    for counts in np.sum(hits, axis=(0, 2)):
        assert stats.binomtest(counts, 15 * len(share), 0.9).pvalue > 1e-3
    blind = gs.BrownianMixture(table, ["x", "y"], **options)
    assert (
        blind.regimes(blind.fit(**QUICK, random_seed=1))["volatility_lower"][0]
        > 1.5 * volatility[0]
    )


@pytest.mark.release
@hasty
def test_switching_paths_at_uneven_times_give_back_their_regimes():
    volatility, duration, hits = np.array([0.5, 2.0]), np.array([60.0, 30.0]), []
    for seed in range(15):
        table = simulate(
            volatility, 800, drift=[0.1, -0.2], duration=duration, paths=3, random_seed=seed
        )
        seen = table.sample(frac=0.7, random_state=seed).sort_index()
        model = gs.BrownianMixture(seen, "x", time="time", path="path")
        found = model.regimes(idata := model.fit(**QUICK, random_seed=seed), prob=0.9)
        assert len(found) == 2
        truths = {"volatility": volatility, "drift": [0.1, -0.2], "duration": duration}
        hits.append([covers(found, name, truth) for name, truth in truths.items()])
    for counts in np.sum(hits, axis=(0, 2)):
        assert stats.binomtest(counts, 30, 0.9).pvalue > 1e-3
    labels = model.partition(idata)
    assert np.mean(labels == table["regime"][labels.index]) > 0.9


def test_regimes_that_differ_only_in_drift_are_found():
    table = simulate([1, 1], 1500, drift=[-1, 1], duration=50, random_seed=1)
    model = gs.BrownianMixture(table, "x")
    found = model.regimes(model.fit(chains=2, thin=2, random_seed=1), prob=0.999).sort_values(
        "drift"
    )
    assert covers(found, "drift", [-1, 1]).all()


@pytest.mark.parametrize("switching", [True, False])
def test_one_brownian_motion_gives_one_regime_and_its_usual_posterior(switching):
    table = simulate([2], 1000 if switching else 5, paths=1 if switching else 200, random_seed=1)
    model = gs.BrownianMixture(table, "x", path="path", switching=switching)
    idata = model.fit(chains=2, thin=3, random_seed=1)
    assert np.mean(results.draws_of(idata, "n_regimes") == 1) > 0.8
    assert model.regimes(idata)["share"].tolist() == pytest.approx([1.0])
    assert set(model.partition(idata)) == {0}
    sd, draws = table.groupby("path")["x"].diff().std(), results.draws_of(idata, "volatility")
    assert abs(draws.mean() - sd) < 0.3 * draws.std()
    assert draws.std() == pytest.approx(sd / 2000**0.5, rel=0.15)


@hasty
@pytest.mark.parametrize("se", [None, 0.2])
def test_a_change_of_units_only_rescales_the_result(se):
    table, found = simulate([1, 4], 30, duration=None if se else 15, paths=10, random_seed=1), []
    for a, b in ((1.0, 1.0), (1e-7, 3600.0)):
        scaled = table.assign(x=a * (table["x"] + 50), time=b * table["time"] + 1e6)
        options = {"time": "time", "path": "path", "se": se and a * se, "switching": not se}
        model = gs.BrownianMixture(scaled, "x", log=False, **options)
        idata = model.fit(draws=20, tune=0, thin=1, chains=1, random_seed=1)
        units = {"share": 1, "volatility": a / b**0.5, "drift": a / b, "duration": b}
        regimes = model.regimes(idata)
        regimes /= [units[name.split("_")[0]] for name in regimes]
        found.append([*regimes.to_numpy().ravel(), *model.score(idata, scaled) + np.log(a)])
    np.testing.assert_allclose(*found, rtol=1e-4)


@hasty
@pytest.mark.parametrize(
    "zeros", [slice(300, 400), slice(300, 304), slice(0, 1000, 7), [5, 6, 90, 500]]
)
def test_zero_changes_make_no_regime(zeros):
    changes = np.random.default_rng(1).normal(size=1000)
    changes[zeros] = 0
    with held_warnings():
        model = gs.BrownianMixture({"r": changes}, "r", increments=True)
    idata = model.fit(**QUICK, random_seed=1)
    assert model.regimes(idata)["volatility"].tolist() == pytest.approx([1.0], rel=0.1)
    assert model.volatility(idata)["mean"].min() > 0.7


@hasty
def test_whole_numbers_make_no_regime():
    model = gs.BrownianMixture(simulate([1], 1000, random_seed=1).round(), "x")
    found = model.regimes(model.fit(**QUICK, random_seed=1))["volatility"]
    assert found.tolist() == pytest.approx([(1 + 1 / 6) ** 0.5], rel=0.1)


@hasty
def test_one_long_gap_sways_neither_shares_nor_durations():
    table, found = simulate([1, 4], 1500, duration=20, random_seed=1), []
    later = table.index >= 750
    for rows in (table, table.assign(time=table["time"] + 1e5 * later, x=table["x"] + 700 * later)):
        model = gs.BrownianMixture(rows, "x", time="time")
        found.append(model.regimes(model.fit(**QUICK, random_seed=1))[["share", "duration"]])
    np.testing.assert_allclose(*found, rtol=0.1)


@hasty
def test_volatilities_a_million_times_apart_are_found():
    model = gs.BrownianMixture(simulate([1e-3, 1, 1e3], 900, duration=50, random_seed=1), "x")
    found = model.regimes(model.fit(**QUICK, random_seed=1), prob=0.999)
    assert covers(found, "volatility", [1e-3, 1, 1e3]).all()


@hasty
def test_a_stretch_filled_in_by_a_line_is_named():
    table = simulate([1], 500, random_seed=1)
    table["x"] = table["x"].mask(table["time"].between(200, 260)).interpolate()
    with pytest.warns(gs.FitWarning, match="About 62 steps .* straight line"):
        gs.BrownianMixture(table, "x").fit(**QUICK, random_seed=1)


@hasty
def test_a_truncation_that_binds_is_named():
    table = simulate([0.1, 1, 10, 100], 10, paths=60, random_seed=1)
    options = {"path": "path", "switching": False}
    with pytest.warns(gs.FitWarning, match="truncation binds"):
        gs.BrownianMixture(table, "x", truncation=3, **options).fit(**QUICK, random_seed=1)
    idata = gs.BrownianMixture(table, "x", **options).fit(**QUICK, random_seed=1)
    assert np.median(results.draws_of(idata, "n_regimes")) == 4


def test_the_prior_predictive_follows_the_priors():
    priors = {"volatility": 2.0, "volatility_spread": 1e-6, "drift_scale": 0.5}
    model = gs.BrownianMixture({"x": [0, 1, 3.0], "t": [0, 1, 5]}, "x", time="t", priors=priors)
    changes = model.prior_predictive(4000, random_seed=1)["prior_predictive"]["change"].to_numpy()
    assert_matches(changes**2, [4 + 2 * 0.25, 4 * 4 + 2 * 0.25 * 16])


@pytest.mark.release
def test_the_default_fit_forecasts_the_sp500_better_than_any_finite_hidden_markov_model():
    table = pd.read_csv(outside_data("sp500_returns.csv"))
    train, test = (table[table["split"] == part] for part in ("train", "test"))
    model = gs.BrownianMixture(train, "ret", increments=True)
    idata = model.fit(random_seed=1, progressbar=False)
    assert diagnostics.convergence(compat.group(idata, "posterior"))["r_hat"].max() <= 1.02
    score = model.score(idata, test)
    assert score.index.equals(test.index)
    assert score.mean() >= -1.075
    assert 7 <= (model.backtest(idata, test)["probability"] < 0.01).sum() <= 19


@pytest.mark.release
@hasty
def test_halotag_molecules_are_mostly_free_and_some_stand_still():
    table = pd.read_csv(outside_data("halotag_tracks.csv.gz"))
    options = {"path": ["region", "trajectory"], "se": ["x_err", "y_err"], "switching": False}
    with pytest.warns(gs.FitWarning, match="8,299 paths of 11,358"):
        model = gs.BrownianMixture(table, ["x", "y"], time="frame", **options)
    found = model.regimes(model.fit(**QUICK, random_seed=1))
    diffusion = (0.16 * found["volatility"]) ** 2 / 2 / 0.00748
    assert 0.08 < found["share"][diffusion < 0.1].sum() < 0.15
    assert 8 < diffusion[found["share"].idxmax()] < 15


@pytest.mark.slow
@pytest.mark.release
def test_default_intervals_hold_the_regimes_of_a_short_path():
    assert_covers(calibration.TRUTHS[1], 20)
