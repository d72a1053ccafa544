import warnings

import arviz as az
import numpy as np
import pandas as pd
import pymc as pm
import pytest
from scipy import special, stats

import gibbsmith as gs
from gibbsmith.core import compat, diagnostics, results
from gibbsmith.custom_steps import harness
from gibbsmith.custom_steps.graph import Graph
from gibbsmith.models.refitting import held_out
from tests.models.mixture import exact
from tests.support import (
    RELEASE,
    STANDARD_ERRORS,
    assert_agree,
    assert_matches,
    estimate,
    outside_data,
    report_of,
    said,
)

QUIET = {"random_seed": 1, "cores": 1, "progressbar": False}
POINTS = np.array([-2.4, -1, -0.2, 0.5, 2.7])
every_setting = pytest.mark.parametrize(("kernel", "alpha"), exact.SETTINGS)


def densities(idata, x):
    weight, location, scale = (
        results.chains_of(idata, name, "latent")[..., None, :]
        for name in ("weight", "location", "scale")
    )
    return np.sum(weight * stats.norm.pdf(np.asarray(x)[:, None], location, scale), axis=-1)


def assert_exact(idata, kernel, alpha):
    truth = exact.posterior(kernel, alpha)
    assert_matches(idata.posterior["n_clusters"], truth.n_clusters)
    if kernel == "location":
        assert_matches(idata.posterior["precision"], truth.precision)
    if alpha == "estimate":
        assert_matches(idata.posterior["alpha"], truth.alpha)
    assert_matches(densities(idata, [4.5]), exact.density(kernel, alpha, 4.5))


def assert_exact_loo(idata, kernel, alpha):
    truth = exact.leave_one_out(kernel, alpha)
    ratios = np.exp(truth - results.chains_of(idata, "y", "log_likelihood"))
    assert_matches(ratios, 1.0)
    errors = np.array([estimate(ratios[..., i])[1] for i in range(truth.size)])
    with warnings.catch_warnings():
        warnings.filterwarnings("ignore", "Estimated shape parameter")
        loo = az.loo(idata, pointwise=True)
    found = np.asarray(loo.elpd_i if hasattr(loo, "elpd_i") else loo.loo_i)
    assert np.all(np.abs(found - truth) < STANDARD_ERRORS * errors)


@pytest.mark.slow
@every_setting
def test_gibbs_draws_all_877_partitions_of_seven_points_exactly(tiny, kernel, alpha):
    labels = results.draws_of(tiny(kernel, alpha)[1], "label", "latent")
    truth = exact.posterior(kernel, alpha).log_weights
    assert len(truth) == 877
    harness.check_enumeration(map(tuple, labels.tolist()), truth)


@pytest.mark.slow
@every_setting
def test_gibbs_gives_the_exact_means_and_predictive_density(tiny, kernel, alpha):
    assert_exact(tiny(kernel, alpha)[1], kernel, alpha)


@pytest.mark.slow
@every_setting
def test_loo_equals_exact_leave_one_out(tiny, kernel, alpha):
    assert_exact_loo(tiny(kernel, alpha)[1], kernel, alpha)


@pytest.mark.slow
@pytest.mark.filterwarnings("ignore:NUTS had")
@pytest.mark.parametrize(
    ("kernel", "alpha"), [pytest.param(*exact.SETTINGS[1], marks=RELEASE), exact.SETTINGS[2]]
)
def test_nuts_gives_the_exact_posterior_and_loo(tiny, kernel, alpha):
    _, idata = tiny(kernel, alpha, "nuts")
    assert_exact(idata, kernel, alpha)
    assert_exact_loo(idata, kernel, alpha)
    assert "diverging" in idata.sample_stats
    assert_agree(idata.posterior["precision"], tiny(kernel, alpha)[1].posterior["precision"])


@pytest.mark.slow
@pytest.mark.both_stacks
def test_galaxies_give_the_reference_values(galaxies, gibbs):
    # From a separate, direct implementation; the errors cover its noise and its rounding.
    assert_matches(gibbs.posterior["n_clusters"], 8.67, error=0.01)
    assert_matches(gibbs.posterior["precision"], 31.35, error=0.05)
    curves = densities(gibbs, POINTS)
    reference = [0.1725, 0.0463, 0.931, 0.638, 0.0663]
    assert_matches(curves, reference, error=[1e-4, 1e-4, 1e-3, 1e-3, 1e-4])
    found = galaxies.density(gibbs, POINTS, prob=0.8)
    np.testing.assert_allclose(found["mean"], curves.mean(axis=(0, 1)))
    band = np.quantile(curves, [0.1, 0.9], axis=(0, 1))
    np.testing.assert_allclose([found["lower"], found["upper"]], band)


@pytest.mark.slow
@pytest.mark.both_stacks
def test_the_papers_fit_converges_and_holds_only_label_free_quantities(gibbs):
    table = diagnostics.convergence(compat.group(gibbs, "posterior"))
    assert list(table.index) == ["n_clusters", "precision"]
    assert (table["r_hat"] < diagnostics.GOOD_RHAT).all()
    assert (table["ess_bulk"] > diagnostics.GOOD_ESS).all()
    assert gibbs.posterior.attrs["notices"] == "[]"
    assert set(compat.group(gibbs, "sample_stats").variables) == {"chain", "draw", "n_sweeps"}


@pytest.mark.slow
@pytest.mark.release
@pytest.mark.filterwarnings("ignore::gibbsmith.FitWarning")
def test_gibbs_and_nuts_agree_on_the_galaxies(galaxies, gibbs):
    nuts = galaxies.fit("nuts", draws=500, tune=300, chains=2, **QUIET)
    for name in ("n_clusters", "precision"):
        assert_agree(nuts.posterior[name], gibbs.posterior[name])
    assert_agree(densities(nuts, POINTS), densities(gibbs, POINTS))


@pytest.mark.slow
@pytest.mark.release
@pytest.mark.filterwarnings("ignore:.*too large to keep")
def test_chains_from_one_cluster_and_from_5000_agree(monkeypatch):
    monkeypatch.setattr(results, "BUDGET", 0)
    rng = np.random.default_rng(1)
    y = rng.normal(rng.choice([-3, 0, 2, 6], 5000, p=[0.3, 0.4, 0.2, 0.1]), 0.7)
    starts = [
        {"label": labels.astype(np.int32), "precision": 1 / y.var()}
        for labels in (np.zeros(y.size), np.arange(y.size))
    ]
    idata = gs.DPMixture(y, priors="paper").fit(chains=2, draws=6000, initvals=starts, **QUIET)
    for draws in (idata.posterior["n_clusters"], idata.posterior["precision"]):
        assert_agree(draws[0], draws[1])
    curves = densities(idata, [-3, 1, 6])
    assert_agree(curves[:1], curves[1:])


@pytest.mark.slow
@pytest.mark.both_stacks
@pytest.mark.parametrize("kernel", ["location", "location-scale"])
@pytest.mark.parametrize("method", ["gibbs", "cavi"])
def test_a_change_of_units_only_rescales_the_result(kernel, method):
    # A power of two changes no rounding, so that the same seed gives the same draws.
    unit, y = 2.0**20, np.array(exact.Y)
    small, large = (gs.DPMixture(values, kernel=kernel) for values in (y, y * unit))
    a, b = (model.fit(method, draws=200, **QUIET) for model in (small, large))
    np.testing.assert_allclose(a.posterior["precision"], b.posterior["precision"] * unit**2)
    np.testing.assert_allclose(a.log_likelihood["y"], b.log_likelihood["y"] + np.log(unit))
    np.testing.assert_allclose(
        small.density(a, y)["mean"], large.density(b, y * unit)["mean"] * unit
    )
    if method == "cavi":
        gap = a.posterior.attrs["elbo"] - b.posterior.attrs["elbo"]
        assert gap == pytest.approx(y.size * np.log(unit))


@pytest.mark.slow
@pytest.mark.both_stacks
@pytest.mark.parametrize("kernel", ["location", "location-scale"])
def test_labels_above_the_budget_are_dropped_and_nothing_else_changes(tiny, monkeypatch, kernel):
    model, _ = tiny(kernel, exact.ALPHA)
    kept = model.fit(draws=500, **QUIET)
    monkeypatch.setattr(results, "BUDGET", 100)
    with pytest.warns(gs.FitWarning, match="too large to keep"):
        dropped = model.fit(draws=500, **QUIET)
    assert "label" not in dropped.latent
    np.testing.assert_array_equal(dropped.latent["location"], kept.latent["location"])
    gap = model.coclustering(dropped) - exact.posterior(kernel, exact.ALPHA).coclustering
    assert abs(gap).max() < STANDARD_ERRORS * 0.5 / np.sqrt(2000)
    np.testing.assert_allclose(model.log_likelihood(dropped), np.log(densities(dropped, exact.Y)))


@pytest.mark.slow
@pytest.mark.both_stacks
@pytest.mark.filterwarnings("ignore:Estimated shape", "ignore:invalid value:RuntimeWarning")
@pytest.mark.filterwarnings("ignore:.*spikes at tied values")
@pytest.mark.parametrize("kernel", ["location", "location-scale"])
@pytest.mark.parametrize("method", ["gibbs", "cavi"])
@pytest.mark.parametrize("y", [[0.0, 1.0], [1, 1, 1, 2, 2, 3.5]], ids=["two", "ties"])
def test_two_points_and_ties_work_with_arviz_and_every_analysis(y, method, kernel):
    model = gs.DPMixture(y, kernel=kernel)
    idata = model.fit(method, draws=300, **QUIET)
    assert len(az.summary(idata)) == (2 if kernel == "location" else 4)
    assert np.isfinite(az.loo(idata).se)
    assert (model.density(idata, y)["lower"] > 0).all()
    assert model.partition(idata).size == len(y)
    assert said(report_of(model, idata))


@pytest.mark.slow
@pytest.mark.both_stacks
@pytest.mark.parametrize("method", ["gibbs", "cavi"])
def test_a_far_outlier_gets_its_own_cluster_and_a_notice(method):
    y = np.r_[np.random.default_rng(1).normal(size=60), 1e6]
    with pytest.warns(gs.FitWarning, match=r"1e\+06 in row 60"):
        model = gs.DPMixture(y, priors="paper")
    idata = model.fit(method, draws=200, **QUIET)
    assert model.partition(idata).tolist() == [0] * 60 + [1]
    assert np.isfinite(idata.log_likelihood["y"]).all()


def test_with_the_prior_that_the_notice_suggests_detail_survives_a_far_outlier():
    y = np.r_[np.random.default_rng(1).normal(np.repeat([0, 12], 30)), 1e6]
    model = gs.DPMixture(y, priors={"precision_rate": 1.0})
    assert model.partition(model.fit(draws=200, **QUIET)).tolist() == [0] * 30 + [1] * 30 + [2]


def test_coarse_rounding_is_reported_under_the_papers_model():
    y = np.repeat([1, 2, 3, 4], [50, 80, 80, 50])
    with pytest.warns(gs.FitWarning, match="only 4 distinct values"):
        gs.DPMixture(y, priors="paper").fit("cavi", random_seed=1)


@pytest.mark.slow
@pytest.mark.parametrize("method", ["gibbs", "cavi"])
@pytest.mark.parametrize(
    ("file", "name", "modes", "valley"),
    [("old_faithful", "waiting", [54, 80], 67), ("enzyme", "activity", [0.18, 1.0], 0.6)],
)
def test_real_bimodal_data_has_two_modes(file, name, modes, valley, method):
    y = pd.read_csv(outside_data(f"{file}.csv"))[name]
    model = gs.DPMixture(y)
    idata = model.fit(method, draws=150, **QUIET)
    assert model.density(idata, modes)["lower"].min() > model.density(idata, valley)["upper"].item()
    assert report_of(model, idata).checks[0].startswith("The fit passes")


@pytest.mark.slow
def test_held_out_densities_are_exact(tiny):
    model, _ = tiny("location", exact.ALPHA)
    runs = [
        np.exp(held_out(model, np.array([2]), QUIET | {"random_seed": seed, "draws": 100}))[0]
        for seed in range(12)
    ]
    truth = np.exp(exact.leave_one_out("location", exact.ALPHA)[2])
    assert stats.ttest_1samp(runs, truth).pvalue > 1e-4


@pytest.mark.slow
@pytest.mark.both_stacks
@every_setting
def test_the_collapsed_model_is_the_exact_joint_density(tiny, kernel, alpha):
    graph = Graph(tiny(kernel, alpha)[0].pymc_model())
    terms = graph.function(list(graph.terms.values()), once=True)
    labels = (0, 0, 1, 2, 1, 1, 3)

    def logp(precision=1.0, concentration=1.0):
        return sum(terms({"label": labels, "precision": precision, "alpha": concentration}))

    # Given the labels, φ and α are independent, so each integrates on its own.
    total, step = logp(), np.log(exact.ALPHAS[1] / exact.ALPHAS[0])
    for name, grid, free in (
        ("precision", exact.PRECISIONS, kernel == "location"),
        ("concentration", exact.ALPHAS, alpha == "estimate"),
    ):
        if free:
            total += special.logsumexp([logp(**{name: v}) for v in grid], b=grid * step) - logp()
    assert total == pytest.approx(exact.posterior(kernel, alpha).log_weights[labels], abs=1e-8)


@pytest.mark.both_stacks
@pytest.mark.slow
@pytest.mark.parametrize("method", ["gibbs", "nuts", "cavi", "advi"])
def test_every_declaration_has_the_prior_predictive_of_the_model(tiny, method):
    model = tiny("location", exact.ALPHA)[0].pymc_model(method)
    y = pm.draw(model["y"], 3000, random_seed=1) - exact.MEAN
    assert_matches(y[:, 0], 0)
    assert_matches(y[:, 0] * y[:, 6], exact.SD**2 / (1 + exact.ALPHA))
    assert_matches(y[:, 3] ** 2, exact.SD**2 + exact.RATE / (exact.SHAPE - 1))


def test_a_saved_fit_gives_the_same_partition_with_the_same_index(tmp_path):
    model = gs.DPMixture(pd.Series(exact.Y, list("abcdefg"), name="mg/L"), alpha="estimate")
    idata = model.fit("cavi", random_seed=1)
    gs.save(idata, tmp_path / "fit.nc")
    again, loaded = gs.load(tmp_path / "fit.nc")
    pd.testing.assert_series_equal(again.partition(loaded), model.partition(idata))
    assert again.plot_elbo(loaded).lines
    assert repr(again) == repr(model)
