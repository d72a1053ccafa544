"""Default fits of awkward data: known errors, distant origins, separate modes and equal values."""

import math
import time

import numpy as np
import pandas as pd
import pytest
from scipy import special, stats

import gibbsmith as gs
from benchmarks.calibration import regression as calibration
from gibbsmith.core.errors import held_warnings
from gibbsmith.core.results import chains_of, draws_of
from gibbsmith.models.regression import engines
from tests.support import assert_agree, assert_covers, assert_matches, outside_data, restored

pytestmark = [
    pytest.mark.slow,
    pytest.mark.both_stacks,
    pytest.mark.filterwarnings("error::gibbsmith.FitWarning"),
]

RUN = {"draws": 500, "chains": 2, "cores": 1, "progressbar": False, "random_seed": 1}
UNIT, TIME = np.arange(200) // 10, np.arange(200) % 10


def panel(slopes, seed=0):
    """Twenty units over ten years, whose slopes vary with this sd."""
    rng = np.random.default_rng(seed)
    y = rng.normal(20, 3, 20)[UNIT] + rng.normal(1, slopes, 20)[UNIT] * (TIME - 4.5)
    y += rng.normal(0, 0.4, 200)
    return pd.DataFrame({"y": y, "year": 2001 + TIME, "unit": UNIT, "arm": ["a", "b"] * 100})


def test_a_meta_analysis_has_metafors_intervals():
    """metafor's rma(yi, vi, test="knha") and confint, on the vaccine trials."""
    table = pd.read_csv(outside_data("bcg.csv")).eval("se = vi ** 0.5")
    model = gs.RobustRegression(table, "yi ~ 1 + (1 | trial)", se="se")
    idata = model.fit(random_seed=1)
    assert "λ" not in repr(model)
    for name, theirs in {"beta": [-1.108, -0.715, -0.321], "sd": [0.346, 0.560, 1.054]}.items():
        # The two methods differ by more than Monte Carlo error, but by far less than an interval.
        ours = np.quantile(draws_of(idata, name), [0.025, 0.5, 0.975])
        np.testing.assert_allclose(ours, theirs, atol=np.ptp(theirs) / 10)


@pytest.mark.release
@pytest.mark.parametrize("name", ["150 studies", "Calendar years by arm"])
def test_default_intervals_cover(name):
    assert_covers(next(truth for truth in calibration.TRUTHS if truth.name == name), 15)


@pytest.mark.parametrize("terms", ["year * arm", "0 + arm + arm:year", "year + year^2 + year^3"])
def test_a_full_group_term_predicts_alike_from_any_origin(terms):
    found = []
    for origin in (0, 2001):
        table = panel(0.5).eval(f"year = year - {origin}")
        model = gs.RobustRegression(table, f"y ~ {terms} + ({terms} | unit)")
        new = table.iloc[[0, 5, 9]].assign(unit=[0, 98, 99])
        found.append(model.predict(model.fit(**RUN), new, kind="signal", random_seed=1)["draws"])
    for quantile in (0.1, 0.9):
        assert_agree(*found, quantile=quantile)


def test_an_effect_is_not_centred_if_it_has_its_own_scale_or_its_fit_was_saved_so():
    table, formula = panel(0.5), "y ~ year + (year * arm | unit)"

    def centred(model):
        return [line.split()[0] for line in repr(model).splitlines() if "covariates' means" in line]

    model = gs.RobustRegression(table, formula)
    own = gs.RobustRegression(table, formula, priors={"sd_scale": {"year|unit": 1}})
    former = gs.RobustRegression(table, formula, priors={"sd_centred": False})
    assert centred(model) == ["sd[Intercept|unit]", "sd[year|unit]", "sd[arm[T.b]|unit]"]
    assert centred(own) == ["sd[Intercept|unit]", "sd[arm[T.b]|unit]"]
    assert centred(former) == ["sd[Intercept|unit]"]
    assert "sd_centred" not in former._definition.arguments()[1]["priors"]
    for each in (model, own, former):
        assert repr(restored(gs.RobustRegression, *each._definition.arguments())) == repr(each)


@pytest.mark.parametrize("nu", [5, math.inf])
@pytest.mark.parametrize("other", ["", " + (1 | arm:shift)"])
def test_uncorrelated_slopes_on_calendar_years_are_found(nu, other):
    table = panel(1.0).assign(shift=np.arange(200) % 7)
    idata = gs.RobustRegression(table, f"y ~ year + (year || unit){other}", nu=nu).fit(**RUN)
    assert (draws_of(idata, "sigma") < 0.6).all()
    assert (draws_of(idata, "sd")[:, 1] > 0.4).all()


def test_slopes_that_a_distant_origin_suppresses_are_named():
    with pytest.warns(gs.FitWarning, match=r"vary more than sd\[year\|unit\] says"):
        gs.RobustRegression(panel(0.15), "y ~ year + (year || unit)").fit(random_seed=1)
    gs.RobustRegression(panel(0.0), "y ~ year + (year || unit)").fit(random_seed=1)


def wild(rows):
    """A line whose residuals and covariate are Normal scores, but for one covariate."""
    x = stats.norm.ppf((np.arange(rows) + 0.5) / rows)
    y = 2 * x + np.random.default_rng(0).permutation(x)
    x[rows // 2] = 400
    return x, y


def test_a_wild_covariate_is_discounted_by_many_rows_and_named_among_few():
    x, y = wild(200)
    model = gs.RobustRegression({"x": x, "y": y}, "y ~ x")
    idata = model.fit(**RUN)
    assert (np.abs(draws_of(idata, "beta")[:, 1] - 2) < 0.5).all()
    assert model.outliers(idata).index[0] == 100
    x, y = wild(24)
    with pytest.warns(gs.FitWarning, match="'x' follows row 12"):
        gs.RobustRegression({"x": x, "y": y}, "y ~ x").fit(**RUN)


def test_a_wild_covariate_is_discounted_as_often_as_quadrature_says():
    (x, y), priors = wild(40), {"beta_sd": 5, "sigma_scale": 3, "sigma_df": math.inf}
    with held_warnings():
        idata = gs.RobustRegression({"x": x, "y": y}, "y ~ x", priors=priors).fit(random_seed=1)
    a, sigma = np.linspace(-2, 2, 41)[:, None, None], np.geomspace(0.4, 4, 40)[:, None]
    masses = []
    for b in (np.linspace(-0.1, 0.1, 201), np.linspace(0.5, 3.5, 61)):
        density = np.log(sigma * (b[1] - b[0])) - sigma**2 / 18 - (a**2 + b**2) / 50
        for xi, yi in zip(x, y, strict=True):
            density -= np.log(sigma) + 3 * np.log1p(((yi - a - b * xi) / sigma) ** 2 / 5)
        masses.append(special.logsumexp(density))
    share = special.softmax(masses)[1]
    assert 0.02 < share < 0.98
    assert_matches(chains_of(idata, "beta")[..., 1] > 0.3, share)


@pytest.mark.parametrize(("equal", "value"), [(150, 0.0), (160, 7.5)])
def test_many_equal_values_give_the_scale_of_quadrature(equal, value):
    y = value + np.r_[np.zeros(equal), np.random.default_rng(0).lognormal(3, 0.7, 200 - equal)]
    priors = {"beta_sd": math.inf, "sigma_scale": 50, "sigma_df": math.inf}
    with pytest.warns(gs.FitWarning, match="skewed"):
        idata = gs.RobustRegression({"y": y}, "y ~ 1", priors=priors).fit(random_seed=1)
    sigma, t = np.geomspace(0.01, 40, 150)[:, None], np.linspace(-0.6, 1, 100)
    # The grid of centres is value + σt.
    z = (y[:, None, None] - value) / sigma - t
    density = -3 * np.log1p(z**2 / 5).sum(axis=0) - 198 * np.log(sigma) - sigma**2 / 5000
    assert_matches(chains_of(idata, "sigma"), np.sum(special.softmax(density) * sigma))


def test_a_sweep_is_about_quadratic_in_the_correlated_slopes():
    def seconds(count):
        rng, names = np.random.default_rng(0), [f"x{k}" for k in range(1, count)]
        table = pd.DataFrame(rng.normal(size=(1000, count)), columns=["y", *names])
        formula = f"y ~ ({' + '.join(names)} | g)"
        definition = gs.RobustRegression(table.assign(g=table.index % 25), formula)._definition
        sweeper, _, start = engines.prepare(definition.table, definition.reparam)
        values, times = start(0, rng), []
        for _ in range(4):
            began = time.process_time()
            sweeper.advance(values, 1, 10, rng)
            times.append(time.process_time() - began)
        return min(times)

    assert seconds(20) < 4**3 * seconds(5)
