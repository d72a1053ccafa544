"""Simulated values follow the model's equations, for known groups and new ones."""

import numpy as np
import pandas as pd
import pytest
from scipy import stats

import gibbsmith as gs
from gibbsmith.core import compat
from gibbsmith.core.results import chains_of, draws_of

GROUP = np.arange(40) % 4


def follows(sample, distribution):
    return stats.kstest(np.ravel(sample), distribution.cdf).pvalue > 1e-4


def errors(result, source, target, counts):
    residual = draws_of(result, "y", target) - draws_of(result, "theta", source)[:, GROUP]
    return residual * np.sqrt(counts.to_numpy()) / draws_of(result, "sigma_group", source)[:, GROUP]


def test_prior_predictive_draws_follow_the_priors(labs):
    priors = {"mu_mean": 3, "mu_sd": 2, "tau_scale": 4, "sigma2_rate": 5, "alpha": 3}
    model = gs.RobustHierarchical(labs, "value", "lab", count="n", nu="estimate", priors=priors)
    result = model.prior_predictive(4000, random_seed=1)
    mu, tau, sigma, nu = (
        draws_of(result, n, "prior")[:, None] for n in ("mu", "tau", "sigma", "nu")
    )
    assert follows(mu, stats.norm(3, 2))
    assert follows(tau, stats.halfnorm(scale=4))
    assert follows(sigma**2, stats.gamma(2, scale=1 / 5))
    assert follows(nu, stats.gamma(2, scale=10))
    assert follows((draws_of(result, "theta", "prior") - mu) / tau, stats.norm)
    ratio = (draws_of(result, "sigma_group", "prior") / sigma) ** 2
    assert follows(ratio, stats.invgamma(4, scale=3))
    z = errors(result, "prior", "prior_predictive", labs["n"])
    assert follows(stats.t.cdf(z, nu), stats.uniform)


def test_prior_predictive_scales_follow_the_learned_prior(labs):
    priors = {"sigma_median": 3, "log_sigma_sd": 0.7, "omega_mean": 0.2}
    model = gs.RobustHierarchical(labs, "value", "lab", priors=priors)
    result = model.prior_predictive(4000, random_seed=1)
    sigma, omega = (draws_of(result, name, "prior")[:, None] for name in ("sigma", "omega"))
    assert follows(sigma, stats.lognorm(0.7, scale=3))
    assert follows(omega, stats.expon(scale=0.2))
    scales, widest = (
        draws_of(result, "sigma_group", "prior"),
        model._definition.inputs.limits.widest,
    )
    assert scales.max() == pytest.approx(widest)
    share, below = (stats.t(2).cdf(np.log(x / sigma) / omega) for x in (scales, widest))
    assert follows((share / below)[scales < 0.999 * widest], stats.uniform)


def test_a_prior_that_overflows_is_pointed_out(labs):
    model = gs.RobustHierarchical(labs, "value", "lab", nu="estimate", priors={"nu_shape": 0.05})
    with pytest.warns(gs.FitWarning, match="simulated values are infinite"):
        model.prior_predictive(random_seed=1)


def test_posterior_predictive_errors_are_student_t(labs_fit):
    table, model, idata = labs_fit
    result = model.posterior_predictive(idata, random_seed=1)
    assert follows(errors(result, "posterior", "posterior_predictive", table["n"]), stats.t(5))
    assert "posterior_predictive" not in compat.group_names(idata)


def test_a_known_group_is_predicted_from_its_own_mean_and_scale(labs_fit):
    _, model, idata = labs_fit
    rows = pd.DataFrame({"lab": ["c", "c"], "N": [1, 9]}, index=["one", "nine"])
    predicted = model.predict(idata, rows, prob=0.8, random_seed=1)
    theta, scale = (draws_of(idata, name)[:, 2] for name in ("theta", "sigma_group"))
    for row, count in rows["N"].items():
        own = predicted.sel(row=row)
        law = stats.t(5, theta, scale / np.sqrt(count))
        assert follows(law.cdf(own["draws"].to_numpy().ravel()), stats.uniform)
        for name, share in (("lower", 0.1), ("upper", 0.9)):
            assert abs(law.cdf(float(own[name])).mean() - share) < 4.5 * np.sqrt(0.09 / 4000)
        assert float(own["mean"]) == pytest.approx(theta.mean())
    assert predicted.equals(model.predict(idata, rows, prob=0.8, random_seed=1))


def test_rows_of_one_new_group_share_its_effect(labs_fit):
    _, model, idata = labs_fit
    means = model.predict(idata, {"lab": ["x", "y", "x", "a"]}, kind="signal", random_seed=1)
    x, y, x_again, a = np.moveaxis(means["draws"].to_numpy(), -1, 0)
    np.testing.assert_array_equal(x, x_again)
    np.testing.assert_array_equal(a, chains_of(idata, "theta")[..., 0])
    effects = (np.array([x, y]) - chains_of(idata, "mu")) / chains_of(idata, "tau")
    assert follows((effects[0] - effects[1]) / np.sqrt(2), stats.norm)
    assert follows(effects, stats.norm)
    assert means["new_group"].to_numpy().tolist() == [True, True, True, False]


def test_rows_of_one_new_group_share_a_scale_from_the_population(labs_fit):
    _, model, idata = labs_fit
    rows = model.predict(idata, {"lab": ["x", "x"]}, random_seed=1)["draws"].to_numpy()
    gap = (rows[..., 0] - rows[..., 1]) / chains_of(idata, "sigma")
    rng = np.random.default_rng(2)
    omega = rng.choice(draws_of(idata, "omega"), 50_000)
    direct = np.exp(np.minimum(omega * rng.standard_t(2, 50_000), 50)) * np.subtract(
        *rng.standard_t(5, (2, 50_000))
    )
    assert stats.ks_2samp(np.abs(gap).ravel(), np.abs(direct)).pvalue > 1e-4


def test_a_new_group_has_wider_intervals(labs_fit):
    _, model, idata = labs_fit
    predicted = model.predict(idata, {"lab": list("abcdx")}, random_seed=1)
    width = (predicted["upper"] - predicted["lower"]).to_numpy()
    assert width[-1] > width[:-1].max()


@pytest.mark.parametrize(
    ("rows", "message"),
    [
        ({"lab": ["a", None]}, "no 'lab' in row 1"),
        ({"lab": ["a", "nan"]}, "no 'lab' in row 1"),
        ({"lab": ["a"], "n": [0]}, "at least 1"),
        ({"lab": ["a"], "n": [np.nan]}, "no 'n' in row 0"),
        ({"site": ["a"]}, "no column 'lab'.*a new lab, whose own effect is unknown"),
        ({"lab": ["a"] * 20_000}, "too many to hold"),
    ],
)
def test_bad_new_rows_are_refused(labs_fit, rows, message):
    with pytest.raises(gs.InputError, match=message):
        labs_fit[1].predict(labs_fit[2], rows)


def test_another_spelling_of_a_group_is_that_group(labs_fit):
    _, model, idata = labs_fit
    found = model.predict(idata, {"lab": ["a", "A ", "new", " NEW"]}, kind="signal", random_seed=1)
    assert found["new_group"].to_numpy().tolist() == [False, False, True, True]
    draws = found["draws"].to_numpy()
    np.testing.assert_array_equal(draws[..., 1], chains_of(idata, "theta")[..., 0])
    np.testing.assert_array_equal(draws[..., 2], draws[..., 3])


def test_groups_are_contrasted_by_their_draws():
    model = gs.RobustHierarchical(gs.data.load("michelson"), "speed", "experiment")
    idata = model.fit(draws=200, random_seed=1)
    theta = idata.posterior["theta"].to_numpy().reshape(-1, 5)
    table = model.contrasts(idata, "experiment", reference="2", prob=0.5)
    assert table[["experiment", "reference"]].to_numpy().tolist() == [[k, 2] for k in (1, 3, 4, 5)]
    gaps = np.delete(theta - theta[:, [1]], 1, axis=1)
    np.testing.assert_allclose(table["upper"], np.quantile(gaps, 0.75, axis=0))
    np.testing.assert_allclose(table["prob_greater"], np.mean(gaps > 0, axis=0))
    ratios = model.contrasts(idata, ratio=True)["mean"]
    np.testing.assert_allclose(ratios, np.mean(theta[:, 1:] / theta[:, :1], axis=0))
    with pytest.raises(gs.InputError, match="no column 'run'"):
        model.contrasts(idata, "run")
