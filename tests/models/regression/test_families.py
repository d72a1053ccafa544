"""What each family computes from a fit, against SciPy; and its checks, warnings and comparisons."""

from functools import cache

import numpy as np
import pandas as pd
import pymc as pm
import pytest
from matplotlib.figure import Figure
from scipy import special, stats

import gibbsmith as gs
from gibbsmith.core import compat
from gibbsmith.core.errors import held_warnings
from gibbsmith.core.results import draws_of
from gibbsmith.models import checking
from gibbsmith.models.shared.findings import Misfit
from tests.models.regression.families import ORACLES, simulated
from tests.support import SLOW, assert_matches, report_of

FIT = {"draws": 250, "chains": 2, "cores": 1, "random_seed": 1, "progressbar": False}
FORMULA = "y ~ x + offset(o) + (1 | g)"

every_family = pytest.mark.parametrize("name", ORACLES)


@cache
def fitted(name):
    data = pd.DataFrame(simulated(name))
    with held_warnings() as said:
        model = gs.Regression(data, FORMULA, **ORACLES[name].options)
        idata = model.fit(**FIT)
    assert said == []
    return data, model, idata


def each_draw(name, idata, rows, step=1):
    """The fixed part of η, the effects, their sd and the own parameters, from the result alone."""
    beta, effects = draws_of(idata, "beta"), draws_of(idata, "effects", "latent")
    own = {key: draws_of(idata, key) for key in ORACLES[name].own}
    for d in range(0, len(beta), step):
        fixed = rows["o"] + beta[d, -1] * rows["x"] + beta[d, 0] * (name != "ordinal")
        given = {key: values[d] for key, values in own.items()}
        yield np.asarray(fixed), effects[d], draws_of(idata, "sd")[d, 0], given


def columns(rows):
    return {key: values.to_numpy() for key, values in rows.items()}


@every_family
def test_the_log_likelihood_is_scipys(name):
    data, _, idata = fitted(name)
    expected = [
        ORACLES[name].density(columns(data), fixed + u[data["g"]], p)
        for fixed, u, _, p in each_draw(name, idata, data, 25)
    ]
    np.testing.assert_allclose(draws_of(idata, "y", "log_likelihood")[::25], expected, atol=1e-9)


@pytest.mark.slow
@every_family
@pytest.mark.parametrize("stretch", [0.01, 1.0, 8.0])
def test_a_new_groups_score_sums_its_effect_out(name, stretch):
    data, model, idata = fitted(name)
    few, rows = idata.isel(draw=slice(3)).copy(deep=True), data[:12].assign(g=-1)
    few["posterior"]["sd"].values[...] *= stretch
    z = np.linspace(-8, 8, 16001)[:, None]
    with np.errstate(all="ignore"):
        logs = [
            ORACLES[name].density(columns(rows), fixed + sd * z, p) + stats.norm.logpdf(z)
            for fixed, _, sd, p in each_draw(name, few, rows)
        ]
    expected = special.logsumexp(np.nan_to_num(logs, nan=-np.inf), axis=(0, 1)) + np.log(1e-3 / 6)
    np.testing.assert_allclose(model.score(few, rows), expected, atol=3e-3)


@pytest.mark.slow
def test_an_effect_for_each_row_is_summed_out_of_counts_in_the_thousands():
    rng = np.random.default_rng(1)
    y = rng.poisson(np.exp(rng.normal(8, 1, 40)))
    model = gs.Regression({"y": y, "row": range(40)}, "y ~ (1 | row)", family="poisson")
    idata = model.fit(**FIT)
    t = np.log(y) + np.linspace(-1, 1, 8001)[:, None]
    logs = stats.poisson.logpmf(y, np.exp(t)) + np.log(2.5e-4)
    logs += stats.norm.logpdf(t, draws_of(idata, "beta")[0], draws_of(idata, "sd")[0])
    stored = draws_of(idata, "y", "log_likelihood")[0]
    np.testing.assert_allclose(stored, special.logsumexp(logs, axis=0), atol=1e-4)


@every_family
def test_predictions_are_those_of_the_equations(name):
    data, model, idata = fitted(name)
    rows, rng = data[:4].assign(g=[0, 5, 99, 99]), np.random.default_rng(2)
    direct = []
    for fixed, u, sd, p in each_draw(name, idata, rows):
        eta = np.tile(fixed + np.r_[u[[0, 5]], [rng.normal(0, sd)] * 2], (50, 1))
        if "sigma" in p:
            direct.append(eta[0])
        else:
            # A row's trials follow from its position.
            drawn = [ORACLES[name].draw(rng, each, p)["y"] for each in eta[:8]]
            direct.append(np.mean(drawn, axis=0))
    found = model.predict(idata, rows, random_seed=1)
    for ours in (found["draws"], found["draws"] * 0 + found["mean"]):
        error = np.std(found["draws"].values, axis=(0, 1)) / 500**0.5
        assert_matches(np.array(direct)[None], np.mean(ours.values, axis=(0, 1)), error=error)
    assert found["new_group"].values.tolist() == [False, False, True, True]


@pytest.mark.parametrize(
    ("name", "mean"),
    [
        ("trials", lambda eta, p: special.expit(eta)),
        ("negative-binomial-zeros", lambda eta, p: (1 - p["zero_share"]) * np.exp(eta)),
        ("gamma", lambda eta, p: np.exp(eta)),
        (
            "ordinal",
            lambda eta, p: np.diff(special.expit(p["cutpoints"] - eta[:, None]), 1, -1, 0, 1),
        ),
    ],
)
def test_the_signal_is_a_probability_a_mean_or_each_categorys_probability(name, mean):
    data, model, idata = fitted(name)
    rows = data[["x", "o", "g"]][:5]
    expected = [mean(fixed + u[rows["g"]], p) for fixed, u, _, p in each_draw(name, idata, rows)]
    found = model.predict(idata, rows, kind="signal")
    np.testing.assert_allclose(found["draws"].values.reshape(np.shape(expected)), expected)
    np.testing.assert_allclose(found["mean"], np.mean(expected, axis=0))
    np.testing.assert_allclose(found["upper"], np.quantile(expected, 0.975, axis=0))


def test_a_mean_that_a_few_draws_make_is_named():
    rng, g = np.random.default_rng(1), np.arange(30) % 3
    data = {"y": rng.poisson(np.array([2, 30, 400])[g]), "g": g}
    model = gs.Regression(data, "y ~ (1 | g)", family="poisson")
    with pytest.warns(gs.FitWarning, match="row 1 rest on a few extreme draws"):
        found = model.predict(model.fit(**FIT), {"g": [0, 7]}, kind="signal", random_seed=1)
    assert (found["lower"] < found["median"]).all()
    assert (found["median"] < found["upper"]).all()


@pytest.mark.parametrize("name", [pytest.param(name, marks=SLOW) for name in ORACLES])
def test_pymc_simulates_the_declared_model_as_we_do(name):
    _, model, idata = fitted(name)
    declared, trace = model.to_pymc(idata)
    theirs = pm.sample_posterior_predictive(trace, declared, random_seed=1, progressbar=False)
    ours = model.posterior_predictive(idata, random_seed=1)
    first, second = (draws_of(each, "y", "posterior_predictive") for each in (ours, theirs))
    assert_matches((first - second).mean(axis=1), 0.0)
    assert_matches((np.abs(first) ** 0.5 - np.abs(second) ** 0.5).mean(axis=1), 0.0)


@pytest.mark.slow
@every_family
def test_on_the_true_model_residuals_are_level_and_normal_and_the_checks_pass(name):
    """With three rows a level, residuals about the posterior mean would have a clear slope."""
    model = gs.Regression(simulated(name, 700, 3, sd=1.0), FORMULA, **ORACLES[name].options)
    idata = model.fit(**FIT | {"draws": 50, "chains": 1, "thin": 4})
    table, draws = model._read(idata)
    eta, residual = draws.residuals(table.rows, table.alone)[0]
    assert stats.kstest(residual, "norm").pvalue > 1e-3
    assert stats.spearmanr(eta, residual).pvalue > 1e-3
    assert stats.spearmanr(eta, np.abs(residual)).pvalue > 1e-3
    assert checking.run_checks(model._definition, idata)[0][0].p_value > 1e-3


def fails(data, formula, family):
    model = gs.Regression(data, formula, family=family)
    with held_warnings() as warned:
        findings = report_of(model, model.fit(**FIT)).findings
    return [f"{f.subject} {f.remedy}" for f in findings if isinstance(f, Misfit)], warned


def test_checks_notice_a_missed_curve_extra_zeros_and_odds_that_are_not_proportional():
    rng = np.random.default_rng(1)
    x = rng.normal(size=900)
    curved = {"x": x, "y": rng.logistic(x + x**2 - 1) > 0}
    assert "share of successes" in fails(curved, "y ~ x", "binomial")[0][0]
    zeros = {"x": x, "y": rng.poisson(8, 900) * (rng.random(900) > 0.2)}
    assert "zero_inflated=True" in fails(zeros, "y ~ x", "negative-binomial")[0][0]
    fanned = {"x": x, "y": np.digitize(rng.logistic(x, np.exp(x)), [-1, 0, 1])}
    assert "each cutpoint" in fails(fanned, "y ~ x", "ordinal")[0][0]


def test_a_fit_of_overdispersed_counts_or_successes_says_so():
    (message,) = fails(simulated("negative-binomial", 12, 20), FORMULA, "poisson")[1]
    assert "y is overdispersed" in message
    assert 'family="negative-binomial"' in message
    rng = np.random.default_rng(1)
    yes = rng.binomial(30, rng.beta(3, 5, 80))
    (message,) = fails({"yes": yes, "no": 30 - yes}, "cbind(yes, no) ~ 1", "binomial")[1]
    assert "(1 | row)" in message


@pytest.mark.filterwarnings("ignore::gibbsmith.FitWarning")
def test_compare_ranks_counts_among_themselves_and_refuses_densities_and_other_censoring():
    data = simulated("negative-binomial", 12, 20)
    names = "poisson", "negative-binomial", "normal"
    fits = {name: gs.Regression(data, FORMULA, family=name).fit(**FIT) for name in names}
    table = gs.compare({name: fits[name] for name in names[:2]})
    assert table.index[0] == "negative-binomial"
    assert table.loc["poisson", "elpd_diff"] > 2 * table.loc["poisson", "dse"]
    with pytest.raises(gs.InputError, match=r"probabilities of counts.*densities"):
        gs.compare(fits)
    data, _, censored = fitted("censored")
    with pytest.raises(gs.InputError, match="which records are censored"):
        gs.compare({"limits": censored, "values": gs.Regression(data, FORMULA).fit(**FIT)})


@pytest.mark.slow
@pytest.mark.filterwarnings("ignore::gibbsmith.FitWarning")
@pytest.mark.parametrize("name", ["trials", "poisson-zeros", "ordinal", "censored"])
def test_loo_agrees_with_refitting(name):
    fits = {name: fitted(name)[2]}
    loo, refitted = gs.compare(fits), gs.compare(fits, folds=16, random_seed=1)
    assert abs(loo["elpd"].item() - refitted["elpd"].item()) < loo["se"].item() / 2


@pytest.mark.slow
def test_an_offset_of_measurements_is_subtracted_from_them():
    data = pd.DataFrame(simulated("censored")).assign(
        o=lambda d: 30 * d["o"], z=lambda d: d.y - d.o
    )
    first = gs.RobustRegression(data, FORMULA, nu=np.inf).fit(**FIT)
    second = gs.Regression(data, "z ~ x + (1 | g)").fit(**FIT)
    for group, key in (("posterior", "beta"), ("log_likelihood", "y")):
        np.testing.assert_allclose(draws_of(first, key, group), draws_of(second, key, group))


def test_a_unit_of_exposure_or_of_amounts_moves_only_the_intercept():
    for name, change in (
        ("poisson", {"o": lambda d: d.o - 7}),
        ("gamma", {"y": lambda d: d.y * np.e**7}),
    ):
        data, _, idata = fitted(name)
        other = gs.Regression(data.assign(**change), FORMULA, family=name).fit(**FIT)
        np.testing.assert_allclose(
            draws_of(other, "beta") - [7, 0], draws_of(idata, "beta"), atol=1e-5
        )


def test_a_censored_rows_weight_is_its_mean_beyond_the_limit():
    data, model, idata = fitted("censored-student")
    sign, expected = np.where(data["side"] == "left", 1, -1), []
    for fixed, u, _, p in each_draw("censored-student", idata, data):
        z, nu = sign * (data["y"] - fixed - u[data["g"]]) / p["sigma"], p["nu"]
        expected.append(stats.t.cdf(z * (1 + 2 / nu) ** 0.5, nu + 2) / stats.t.cdf(z, nu))
    limited = data["side"] != "none"
    found = model.outliers(idata).sort_index()["mean"][limited]
    np.testing.assert_allclose(found, np.mean(expected, axis=0)[limited], atol=0.03)
    with pytest.raises(gs.InputError, match="poisson family gives rows no weights"):
        fitted("poisson")[1].outliers(fitted("poisson")[2])


def test_the_fitted_line_is_in_the_responses_own_unit():
    data, model, idata = fitted("poisson")
    (line,) = model.plot_fit(idata, ax=Figure().subplots()).lines
    beta, level = draws_of(idata, "beta"), np.exp(data["o"]).mean()
    eta = beta[:, :1] + beta[:, 1:] * line.get_xdata() + draws_of(idata, "sd") ** 2 / 2
    np.testing.assert_allclose(line.get_ydata(), level * np.median(np.exp(eta), axis=0), rtol=1e-3)


@pytest.mark.parametrize("formula", ["y ~ 1", "y ~ (1 | g)", "y ~ offset(o)"])
@pytest.mark.parametrize("top", [1, 3])
def test_ratings_need_no_covariate_and_no_third_category(formula, top):
    data = pd.DataFrame(simulated("ordinal")).assign(y=lambda d: d.y.clip(0, top))
    model = gs.Regression(data, formula, family="ordinal")
    idata = model.fit(**FIT)
    assert "beta" not in compat.group(idata, "posterior")
    report = report_of(model, idata)
    assert "Cutpoints" in report.tables
    overall = report.findings[0].estimate
    assert overall.lower < data["y"].mean() < overall.upper
    shares = model.predict(idata, data, kind="signal")["mean"].mean("row")
    np.testing.assert_allclose(shares, data["y"].value_counts(True).sort_index(), atol=0.03)


@pytest.mark.slow
@pytest.mark.parametrize("name", ["trials", "negative-binomial-zeros", "ordinal", "censored"])
def test_a_fit_comes_back_from_its_file_and_gives_a_report(name, tmp_path):
    data, model, idata = fitted(name)
    gs.save(idata, tmp_path / "fit.nc")
    again, loaded = gs.load(tmp_path / "fit.nc")
    assert (type(again), repr(again)) == (gs.Regression, repr(model))
    pd.testing.assert_series_equal(again.score(loaded, data), model.score(idata, data))
    assert "95% interval" in gs.report(loaded).html
