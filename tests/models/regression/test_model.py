"""Posteriors against a dense computation, NUTS, published fits, and changes of unit."""

import numpy as np
import pandas as pd
import pytest
import xarray as xr
from scipy import special, stats

import gibbsmith as gs
from gibbsmith.core import compat, diagnostics
from gibbsmith.core.errors import held_warnings
from gibbsmith.core.results import chains_of, draws_of
from gibbsmith.models.regression import notices
from tests.support import assert_agree, assert_matches, outside_data, report_of, said

pytestmark = pytest.mark.filterwarnings("error::gibbsmith.FitWarning")


def read(name):
    table = pd.read_csv(outside_data(name))
    return table.assign(se=table["vi"] ** 0.5) if "vi" in table else table


def converged(model):
    idata = model.fit(random_seed=1, progressbar=False)
    health = diagnostics.convergence(compat.group(idata, "posterior"))
    assert health["r_hat"].max() <= diagnostics.GOOD_RHAT
    assert health["ess_bulk"].min() >= diagnostics.GOOD_ESS
    return idata


@pytest.mark.slow
def test_a_crossed_design_with_slopes_matches_a_dense_computation():
    """Scales from their priors, weighted by the dense Normal density; the rest in closed form."""
    rng, size, count = np.random.default_rng(0), 17, 60_000
    a, b, x = np.arange(size) % 4, rng.integers(3, size=size), rng.integers(1, 6, size)
    y = 2 + 0.5 * x + rng.normal(size=4)[a] * x / 3 + rng.normal(size=3)[b] + rng.normal(size=size)
    priors = {"beta_mean": {"x": 1}, "beta_sd": {"Intercept": 3, "x": 0.5}, "corr_eta": 2}
    priors |= {"sd_scale": {"Intercept|a": 1, "x|a": 0.4, "Intercept|b": 1.5}, "sd_df": np.inf}
    priors |= {"sigma_scale": 1, "sigma_df": 6}
    table = {"y": y, "x": x, "a": a, "b": b}
    model = gs.RobustRegression(table, "y ~ x + (x | a) + (1 | b)", nu=np.inf, priors=priors)
    idata = model.fit(draws=4000, random_seed=1)

    sd, rho = np.abs(rng.normal(size=(count, 3))) * [1, 0.4, 1.5], 2 * rng.beta(2, 2, count) - 1
    sigma = np.abs(rng.standard_t(6, count))
    # The prior is on the intercept at the mean of x, and the result on that at zero.
    shared = rho * sd[:, 0] * sd[:, 1] - x.mean() * sd[:, 1] ** 2
    at_zero = sd[:, 0] ** 2 - 2 * x.mean() * shared - x.mean() ** 2 * sd[:, 1] ** 2
    prior = np.zeros((count, 13, 13))
    variances = [np.full(count, 9), np.full(count, 0.25), at_zero, sd[:, 1] ** 2, sd[:, 2] ** 2]
    prior[:, range(13), range(13)] = np.repeat(variances, [1, 1, 4, 4, 3], axis=0).T
    prior[:, range(2, 6), range(6, 10)] = prior[:, range(6, 10), range(2, 6)] = shared[:, None]
    design = np.c_[np.ones(size), x, np.eye(4)[a], np.eye(4)[a] * x[:, None], np.eye(3)[b]]
    variance = design @ prior @ design.T + sigma[:, None, None] ** 2 * np.eye(size)
    pulled = np.linalg.solve(variance, y - x)
    weight = np.exp(-0.5 * (np.linalg.slogdet(variance)[1] + pulled @ (y - x)))
    weight /= weight.sum()
    linear = np.einsum("dij,dj->di", prior, pulled @ design) + np.eye(13)[1]
    slope = prior[:, 1] @ design.T
    slope = 0.25 - np.sum(slope * np.linalg.solve(variance, slope[..., None])[..., 0], axis=1)

    exact = [
        (chains_of(idata, "beta"), linear[:, :2]),
        (chains_of(idata, "beta")[..., 1:] ** 2, (linear[:, 1] ** 2 + slope)[:, None]),
        (chains_of(idata, "effects", "latent"), linear[:, 2:]),
        (chains_of(idata, "sd"), np.c_[at_zero**0.5, sd[:, 1:]]),
        (chains_of(idata, "corr"), (shared / at_zero**0.5 / sd[:, 1])[:, None]),
        (chains_of(idata, "sigma")[..., None], sigma[:, None]),
    ]
    for draws, values in exact:
        mean = weight @ values
        assert_matches(draws, mean, error=np.sqrt(weight**2 @ (values - mean) ** 2))


@pytest.mark.slow
def test_gibbs_agrees_with_nuts():
    table = gs.data.load("orthodont").assign(pair=lambda t: t.index // 8)
    formula = "distance ~ age + sex + (age | child) + (1 | pair) + (1 | age)"
    model = gs.RobustRegression(table, formula, nu="estimate")
    with held_warnings():
        options = {
            "draws": 750,
            "tune": 500,
            "chains": 2,
            "target_accept": 0.9,
            "progressbar": False,
        }
        gibbs, nuts = model.fit(random_seed=1), model.fit("nuts", random_seed=1, **options)
    assert nuts.sample_stats["diverging"].mean() < 0.01
    for name in gibbs.posterior.data_vars:
        for quantile in (0.1, 0.5, 0.9):
            assert_agree(chains_of(gibbs, name), chains_of(nuts, name), quantile=quantile)
    for name in ("effects", "lam"):
        assert_agree(*(chains_of(fit, name, "latent")[..., 30:40] for fit in (gibbs, nuts)))


def test_a_sampler_other_than_pymcs_is_given_one_start(teeth_fit, monkeypatch):
    def sample(*_, initvals, **options):
        raise LookupError(options["nuts_sampler"], type(initvals).__name__)

    monkeypatch.setattr("pymc.sample", sample)
    for sampler, kind in (("pymc", "list"), ("nutpie", "dict")):
        with pytest.raises(LookupError, match=f"'{sampler}', '{kind}'"):
            teeth_fit[1].fit("nuts", nuts_sampler=sampler)


def test_posteriordbs_eight_schools():
    table = read("eight_schools.csv").reset_index(names="school")
    priors = {"beta_sd": 5, "sd_scale": 5, "sd_df": 1}
    model = gs.RobustRegression(table, "y ~ (1 | school)", se="sigma", nu=np.inf, priors=priors)
    idata = converged(model)
    assert set(idata.posterior.data_vars) == {"beta", "sd"}
    for name, mean, sd in (("beta", 4.411, 3.309), ("sd", 3.602, 3.198)):
        draws = chains_of(idata, name)
        assert_matches(draws, mean, error=0.01 * sd)
        assert_matches((draws - mean) ** 2, sd**2, error=0.01 * np.std((draws - mean) ** 2))


def test_posteriordbs_childrens_scores():
    priors = {"beta_sd": np.inf, "sigma_scale": 2.5, "sigma_df": 1}
    formula = "kid_score ~ mom_hs * mom_iq"
    idata = converged(gs.RobustRegression(read("kidiq.csv"), formula, nu=np.inf, priors=priors))
    beta = chains_of(idata, "beta")
    assert_matches(beta, [-11.36, 51.03, 0.9674, -0.4816], error=0.01 * beta.std(axis=(0, 1)))
    assert_matches(chains_of(idata, "sigma"), 17.981, error=0.00614)


#: REML by lme4 1.1-31, and metafor for the vaccine trials: β, its standard errors, sd, σ.
PUBLISHED = [
    (
        "sleepstudy.csv",
        "Reaction ~ Days + (Days | Subject)",
        ([251.405, 10.467], [6.825, 1.546], [24.74, 5.92], 25.59),
    ),
    (
        "penicillin.csv",
        "diameter ~ 1 + (1 | plate) + (1 | sample)",
        ([22.972], [0.809], [0.847, 1.932], 0.550),
    ),
    ("bcg.csv", "yi ~ 1 + (1 | trial)", ([-0.7145], [0.1798], [0.3132**0.5], None)),
    ("bcg.csv", "yi ~ ablat + (1 | trial)", ([0.2515, -0.0291], [0.2491, 0.0072], [0.2762], None)),
    pytest.param(
        "insteval.csv.gz",
        "y ~ service + (1 | s) + (1 | d) + (1 | dept)",
        ([3.2826, -0.0926], [0.0293, 0.0134], [0.3256, 0.5150, 0.0831], 1.1775),
        marks=pytest.mark.slow,
    ),
]


@pytest.mark.slow
@pytest.mark.both_stacks
@pytest.mark.parametrize(("name", "formula", "published"), PUBLISHED)
def test_posteriors_sit_where_the_published_estimates_do(name, formula, published):
    (beta, errors, sd, sigma), table = published, read(name)
    options = {} if sigma else {"se": "se"}
    idata = converged(gs.RobustRegression(table, formula, nu=np.inf, **options))
    for key, estimate in {"beta": beta, "sd": sd, "sigma": sigma}.items():
        if estimate:
            share = np.mean(draws_of(idata, key) < estimate, axis=0)
            assert (np.abs(share - 0.5) < (0.1 if key == "beta" else 0.25)).all(), (key, share)
    # A posterior allows for the unknown scales too, so it is the wider.
    ratio = draws_of(idata, "beta").std(axis=0) / errors
    assert ((ratio > 0.95) & (ratio < 1.5)).all()
    converged(gs.RobustRegression(table, formula, nu=5, **options))


@pytest.mark.slow
@pytest.mark.parametrize("nu", [5, np.inf, "estimate"])
def test_default_fits_of_radon_converge(nu):
    formula = "log_radon ~ floor + log_uranium + (floor | county)"
    idata = converged(gs.RobustRegression(read("radon.csv"), formula, nu=nu))
    assert list(idata.posterior["pair"]) == ["Intercept, floor|county"]


@pytest.mark.slow
@pytest.mark.parametrize("size", [400, 1e7])
def test_gross_outliers_barely_move_the_fit_and_are_named(size):
    table, formula = read("sleepstudy.csv"), "Reaction ~ Days + (Days | Subject)"
    planted, spoilt = np.random.default_rng(0).choice(180, 9, replace=False), table.copy()
    spoilt.loc[planted, "Reaction"] += size
    model = gs.RobustRegression(spoilt, formula)
    clean = converged(gs.RobustRegression(table, formula))
    # Nine errors on one side do move the mean, which the fit rightly says that it is not.
    with pytest.warns(gs.FitWarning, match="not of means"):
        idata = converged(model)
    for name in ("beta", "sd"):
        before, after = draws_of(clean, name), draws_of(idata, name)
        assert (np.abs(after.mean(axis=0) - before.mean(axis=0)) < 0.5 * before.std(axis=0)).all()
    named = model.outliers(idata).head(9)
    assert set(named.index) == set(planted)
    assert named["outlier"].all()
    normal = gs.RobustRegression(spoilt, formula, nu=np.inf).fit(random_seed=1)
    assert draws_of(normal, "sigma").mean() > 3 * draws_of(idata, "sigma").mean()


@pytest.mark.slow
@pytest.mark.both_stacks
@pytest.mark.parametrize(("rows", "is_outlier"), [(1, True), (30, False)])
def test_chains_start_in_the_explanation_that_has_the_mass(rows, is_outlier):
    """As outliers, distant rows cost 1000⁻⁶ each: for thirty, far more than a wide sd does."""
    rng, g = np.random.default_rng(0), np.r_[np.arange(200) % 20, [20] * rows]
    y = rng.normal(size=21)[g] + rng.normal(size=g.size) + 1000 * (g == 20)
    idata = converged(gs.RobustRegression({"y": y, "g": g}, "y ~ (1 | g)"))
    assert (draws_of(idata, "sd") < 10).mean() == is_outlier


@pytest.mark.slow
@pytest.mark.parametrize("distant", [[4.0], [7.0], [11.0], [15.0], [-6.0, 40.0]])
def test_a_distant_study_is_an_outlier_as_often_as_quadrature_says(distant):
    """Between 7 and 15 the posterior has two modes: a small sd with an outlier, and a wide sd."""
    y = np.r_[distant, 0.1, 0.9, -0.4, 0.5, -0.8, 0.3, 0.0, 1.1, -0.2, 0.4]
    se, priors = np.resize([0.15, 0.3, 0.5], y.size), {"beta_sd": 10, "sd_scale": 5, "sd_df": 1}
    table = {"y": y, "se": se, "study": range(y.size)}
    idata = converged(gs.RobustRegression(table, "y ~ (1 | study)", se="se", nu=5, priors=priors))
    mu, tau = 0.2 + np.sinh(np.linspace(-4, 4, 100)) / 2, np.exp(np.arange(-6, 4, 0.08))[:, None]
    joint = np.log(tau / (25 + tau**2) * np.hypot(1, 2 * (mu - 0.2))) - mu**2 / 200
    lam = np.exp(np.arange(-18, 3, 0.4))[:, None, None]
    for value, error in zip(y, se, strict=True):
        variance = tau**2 + error**2 / lam
        terms = 2.5 * (np.log(lam) - lam) - 0.5 * ((value - mu) ** 2 / variance + np.log(variance))
        joint += special.logsumexp(terms, axis=0)
    weight = special.softmax(joint)
    assert_matches(np.log(chains_of(idata, "sd")), np.sum(weight * np.log(tau)))
    assert_matches(chains_of(idata, "beta"), np.sum(weight * mu))


def test_a_pair_of_rows_that_disagree_is_followed_on_both_sides():
    rng, g = np.random.default_rng(0), np.arange(200) // 2
    y = rng.normal(0, 30, 100)[g] + rng.normal(size=200)
    y[:2] = 20, -50
    idata = converged(gs.RobustRegression({"y": y, "g": g}, "y ~ (1 | g)"))
    mu, sd = chains_of(idata, "beta")[..., 0], chains_of(idata, "sd")[..., 0]
    # The likelihood has two like peaks, so the prior of the effect alone decides between them.
    odds = stats.norm.logpdf(20, mu, sd) - stats.norm.logpdf(-50, mu, sd)
    first = mu + chains_of(idata, "effects", "latent")[..., 0] > -15
    assert_matches(first - special.expit(odds), 0.0)
    assert diagnostics.bulk_ess(1.0 * first) > diagnostics.GOOD_ESS


def test_a_large_level_follows_its_larger_part_or_both_halves():
    rng, g = np.random.default_rng(0), np.arange(800) // 20
    y = rng.normal(0, 100, 40)[g] + rng.normal(size=800)
    half = rng.normal(size=10)
    y[:20], y[20:40] = (
        np.repeat([0, 150], [8, 12]) + rng.normal(size=20),
        [*half + 100, *half - 100],
    )
    idata = converged(gs.RobustRegression({"y": y, "g": g}, "y ~ (1 | g)"))
    mu, sd = chains_of(idata, "beta")[..., 0], chains_of(idata, "sd")[..., 0]
    means = mu[..., None] + chains_of(idata, "effects", "latent")[..., :2]
    assert (means[..., 0] > 140).all()
    odds = stats.norm.logpdf(half.mean() + 100, mu, sd) - stats.norm.logpdf(
        half.mean() - 100, mu, sd
    )
    assert_matches((means[..., 1] > 0) - special.expit(odds), 0.0)


def test_effects_that_stay_in_different_modes_are_named():
    draws = np.random.default_rng(0).normal(size=(4, 200, 2))
    draws[0, :, 1] += 5
    effects = xr.DataArray(draws, {"level": ["a", "b"]}, ["chain", "draw", "level"])
    with pytest.warns(gs.FitWarning, match="chains disagree about 'b', so"):
        notices.warn_of_stuck(effects)


def test_a_study_of_no_precision_leaves_the_prior_of_the_sd_alone():
    table = pd.DataFrame({"y": [0.1, 0.2, 0.15, 50], "se": [0.1, 0.1, 0.1, 40], "g": range(4)})
    models = (gs.RobustRegression(rows, "y ~ (1 | g)", se="se") for rows in (table[:3], table))
    few, more = (model._definition.reparam.priors.sd_scale["Intercept|g"] for model in models)
    assert few <= more < 1.5 * few


def test_equal_estimates_with_known_errors_pool_as_in_closed_form():
    model = gs.RobustRegression({"y": [0.3] * 4, "se": 0.2}, "y ~ 1", se="se", nu=np.inf)
    idata = model.fit(random_seed=1)
    assert_matches((chains_of(idata, "beta") - 0.3) ** 2, 1 / (4 / 0.2**2 + 1 / 2**2))
    assert said(report_of(model, idata))[0].startswith("The pooled y, from 4 estimates, is 0.3")


@pytest.mark.slow
@pytest.mark.both_stacks
def test_without_an_intercept_the_effects_may_carry_a_large_constant():
    table = gs.data.load("orthodont").eval("distance = distance + 1e4")
    idata = converged(gs.RobustRegression(table, "distance ~ 0 + age + (1 | child)", nu=np.inf))
    assert_matches(chains_of(idata, "beta"), np.polyfit(table["age"], table["distance"], 1)[0])


@pytest.mark.slow
@pytest.mark.both_stacks
@pytest.mark.parametrize("nu", [5, np.inf])
def test_a_slope_within_levels_is_found_though_that_between_them_is_another(nu):
    """Following the slope between the levels is a second mode, with a far larger σ."""
    rng, g = np.random.default_rng(0), np.arange(200) // 10
    x = 10 * g + rng.normal(size=200)
    y = 300 * g - 2 * x + rng.normal(size=200)
    idata = converged(gs.RobustRegression({"y": y, "x": x, "g": g}, "y ~ x + (1 | g)", nu=nu))
    low, high = np.quantile(draws_of(idata, "beta")[:, 1], [0.001, 0.999])
    assert -2.5 < low < -2 < high < -1.5


@pytest.mark.slow
def test_factors_that_are_nested_but_for_a_few_rows_mix():
    rng, pupil = np.random.default_rng(0), np.arange(2000) // 5
    school = np.where(np.arange(2000) % 700 == 4, pupil + 1, pupil) % 20
    y = rng.normal(size=400)[pupil] + rng.normal(size=20)[school] + rng.normal(0, 0.1, 2000)
    idata = converged(gs.RobustRegression({"y": y, "p": pupil, "s": school}, "y ~ (1|p) + (1|s)"))
    schools = np.moveaxis(chains_of(idata, "effects", "latent")[..., 400:], 2, 0)
    assert min(map(diagnostics.bulk_ess, schools)) > diagnostics.GOOD_ESS


def test_effects_that_are_almost_perfectly_correlated_mix():
    rng, g, x = np.random.default_rng(0), np.arange(500) // 10, np.arange(500) % 10
    y = (1 + rng.normal(size=50))[g] * x + rng.normal(size=500)
    idata = converged(gs.RobustRegression({"y": y, "g": g, "x": x}, "y ~ x + (x | g)"))
    assert diagnostics.bulk_ess(chains_of(idata, "sd")[..., 1]) > 2000


@pytest.mark.parametrize(("unit", "origin"), [(1e-9, 0), (1e6, 1e12)])
def test_a_change_of_units_and_origins_only_rescales_the_result(teeth_fit, unit, origin):
    table, _, idata = teeth_fit
    other = table.assign(distance=origin + unit * table["distance"], age=(table["age"] + 1990) * 12)
    moved = converged(gs.RobustRegression(other, "distance ~ age * sex + (age | child)"))
    for name, which, factor in (("beta", [1, 3], 12), ("sd", [1], 12), ("sigma", None, 1)):
        theirs, ours = (chains_of(fit, name)[..., which] for fit in (moved, idata))
        for quantile in (0.1, 0.5, 0.9):
            assert_agree(theirs * factor / unit, ours, quantile=quantile)


@pytest.mark.parametrize(
    "terms", ["0 + C(g) + t", "t + t^2", "t + t^2 + t^3 + t^4", "0 + t", "C(g) * t"]
)
def test_the_default_prior_does_not_drag_any_form_of_the_fixed_part(terms):
    rng, g, t = np.random.default_rng(0), np.arange(90) % 3, np.arange(90) // 3 + 1990.0
    table = pd.DataFrame(
        {"g": g, "t": t, "y": 1e5 + (t - 2000) ** 2 + 50 * g + rng.normal(size=90)}
    )
    model = gs.RobustRegression(table, f"y ~ {terms}", nu=np.inf)
    signal = model.predict(model.fit(random_seed=1), table, kind="signal", random_seed=1)
    x = model._definition.table.rows.x
    basis = np.linalg.qr(x / np.linalg.norm(x, axis=0))[0]
    assert_matches(signal["draws"][..., ::9], (basis @ (basis.T @ table["y"]))[::9])


def test_the_prior_predictive_follows_the_printed_priors():
    rng = np.random.default_rng(0)
    table = pd.DataFrame(rng.normal(size=(40, 3)), columns=["y", "x", "w"]).assign(
        g=np.arange(40) % 5
    )
    table[["x", "w"]] -= table[["x", "w"]].mean()
    priors = {"corr_eta": 2, "sd_scale": 3, "sd_df": 1, "beta_sd": {"x": 2}, "beta_mean": {"x": 7}}
    priors |= {"fit_mean": 10, "fit_sd": 4}
    model = gs.RobustRegression(table, "y ~ x + w + (x + w | g)", priors=priors)
    for line in ("β[x] ~ N(7.00, 2.00²)", "other β ~ N(β₀, 4.00² n", "HalfCauchy(3.00)", "LKJ(2)"):
        assert line in repr(model)
    prior, x = (
        model.prior_predictive(4000, random_seed=1).prior,
        np.c_[np.ones(40), table[["x", "w"]]],
    )
    # Under LKJ(η) in three dimensions, every correlation is Beta(η + 1/2) on (−1, 1).
    assert_matches(prior["corr"] ** 2, 4 * stats.beta.var(2.5, 2.5))
    assert_matches(prior["sd"], 3.0, quantile=0.5)
    variance = 16 * 40 * np.linalg.inv(x.T @ x).diagonal()
    assert_matches((prior["beta"] - [10, 7, 0]) ** 2, [variance[0], 4, variance[2]])
