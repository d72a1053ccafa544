"""Scores and replicates against the exact posterior, and prior draws against closed forms."""

import numpy as np
import pandas as pd
import pytest
from scipy import special, stats

import gibbsmith as gs
from gibbsmith.core.results import chains_of, draws_of
from tests.models.mixture import exact
from tests.support import assert_matches

every_setting = pytest.mark.parametrize(("kernel", "alpha"), exact.SETTINGS)


def components(idata):
    return (chains_of(idata, name, "latent")[..., None] for name in ("weight", "location", "scale"))


@pytest.mark.slow
@every_setting
def test_the_score_is_the_mean_of_the_mixtures_and_the_exact_density(tiny, kernel, alpha):
    model, idata = tiny(kernel, alpha)
    weight, location, scale = components(idata)
    new = pd.Series([-2, 5], ["near", "between"])
    densities = np.sum(weight * stats.norm.pdf(new.to_numpy(), location, scale), axis=2)
    expected = pd.Series(np.log(densities.mean(axis=(0, 1))), new.index, name="log_density")
    pd.testing.assert_series_equal(model.score(idata, new), expected)
    assert_matches(densities[..., 1], exact.density(kernel, alpha, 5.0))


@pytest.mark.slow
@every_setting
def test_each_replicate_follows_its_own_draws_mixture(tiny, kernel, alpha):
    model, idata = tiny(kernel, alpha)
    weight, location, scale = components(idata)
    values = chains_of(
        model.posterior_predictive(idata, random_seed=1), "y", "posterior_predictive"
    )
    below = np.sum(weight * stats.norm.cdf(values[:, :, None], location, scale), axis=2)
    assert stats.kstest(below.ravel(), "uniform").pvalue > 1e-4


@every_setting
def test_prior_draws_have_the_restaurants_clusters_and_the_base_measures_spread(kernel, alpha):
    model = gs.DPMixture(exact.Y, kernel=kernel, alpha=alpha, priors=exact.priors(kernel, alpha))
    result = model.prior_predictive(8000, random_seed=1)
    alphas, mass = np.array([exact.ALPHA]), np.ones(1)
    if alpha == "estimate":
        alphas, mass = exact.ALPHAS, special.softmax(exact.LOG_ALPHA_MASS)
    clusters = mass @ np.sum(alphas[:, None] / (alphas[:, None] + np.arange(7)), axis=1)
    assert_matches(draws_of(result, "n_clusters", "prior"), clusters)
    y, variances = draws_of(result, "y", "prior_predictive") - exact.MEAN, 1 / exact.PRECISIONS
    between = exact.SD**2 if kernel == "location" else variances / exact.KAPPA
    chances = special.softmax(exact.LOG_PRECISION_MASS)
    assert_matches(y[:, 0] < 2, chances @ stats.norm.cdf(2, 0, np.sqrt(variances + between)))
    # Two records share a cluster with probability 1/(1 + α), and then have this correlation.
    orthant = chances @ np.arcsin(between / (variances + between)) / np.pi
    assert_matches(y[:, 0] * y[:, 1] > 0, 0.5 + orthant * (mass @ (1 / (1 + alphas))))


def test_pymc_leaves_the_gap_between_the_galaxies_as_empty_as_the_density_does(galaxies, gibbs):
    declared, trace = galaxies.to_pymc(gibbs)
    v, location = draws_of(trace, "v"), draws_of(trace, "location")
    weight = np.c_[v, np.ones(len(v))] * np.c_[np.ones(len(v)), np.cumprod(1 - v, axis=1)]
    scale = draws_of(trace, "precision")[:, None] ** -0.5
    density = np.sum(weight * stats.norm.pdf(-1.6, location, scale), axis=1).mean()
    assert density == pytest.approx(galaxies.density(gibbs, -1.6)["mean"].item())
    assert len(declared.coords["component"]) == location.shape[1]
