"""Posteriors of the families that are not Gaussian, against quadrature, NUTS and R's estimates."""

import numpy as np
import pandas as pd
import pytest
from scipy import special, stats

import gibbsmith as gs
from benchmarks.calibration import responses as calibration
from gibbsmith.core import compat, diagnostics
from gibbsmith.core.results import chains_of
from tests.models.regression.families import ORACLES, simulated
from tests.support import RELEASE, assert_agree, assert_covers, assert_matches, outside_data

pytestmark = [pytest.mark.slow, pytest.mark.filterwarnings("error::gibbsmith.FitWarning")]

FIT = {"random_seed": 1, "cores": 1, "progressbar": False}


def converged(model):
    idata = model.fit(**FIT)
    health = diagnostics.convergence(compat.group(idata, "posterior"))
    assert health["r_hat"].max() <= 1.015
    assert health["ess_bulk"].min() >= 400
    return idata, health


#: Each own parameter's grid and its prior on that grid; and that prior as the model takes it.
GRIDS = {
    "shape": (np.linspace(-2, 3.5, 23), np.exp, stats.norm(0.5, 0.7).logpdf),
    "zero_share": (np.linspace(-5, 2, 23), special.expit,
                   lambda t: 3 * special.log_expit(t) + 5 * special.log_expit(-t)),
    "sigma": (np.linspace(-1.3, 0.9, 23), np.exp, lambda t: t - np.exp(2 * t) / 2),
    "gap": (np.linspace(-1.5, 1.7, 23), np.exp, lambda t: t - np.exp(2 * t) / 8),
}  # fmt: skip
OWN_PRIORS = {
    "shape": {"log_shape_mean": 0.5, "log_shape_sd": 0.7},
    "zero_share": {"zero_a": 3, "zero_b": 5},
    "sigma": {"sigma_scale": 1, "sigma_df": np.inf},
    "gap": {"gap_scale": 2, "gap_df": np.inf},
}


@pytest.mark.parametrize(
    ("name", "own"),
    [
        ("yes-no", None),
        ("trials", None),
        ("poisson", None),
        ("poisson-zeros", "zero_share"),
        ("negative-binomial", "shape"),
        ("gamma", "shape"),
        ("ordinal", "gap"),
        ("censored", "sigma"),
        ("censored-student", "sigma"),
    ],
)
def test_a_model_of_one_factor_matches_quadrature(name, own):
    """The grid is of the intercept, the sd and one own parameter, with each effect summed out."""
    oracle, data = ORACLES[name], simulated(name, 8, 5, sd=1.0)
    data["o"] = data["o"] + 0.5 * data["x"]
    data["y"] = np.minimum(data["y"], 2) if name == "ordinal" else data["y"]
    priors = {"fit_mean": 0.2, "fit_sd": 1, "sd_scale": 1, "sd_df": np.inf}
    options = oracle.options | ({"nu": 4} if "nu" in oracle.own else {})
    priors |= OWN_PRIORS.get(own, {})
    model = gs.Regression(data, "y ~ offset(o) + (1 | g)", priors=priors, **options)
    idata = model.fit(draws=4000, **FIT)

    free, natural, log_prior = GRIDS.get(own, (np.zeros(1), np.exp, np.zeros_like))
    t, level, sd = np.linspace(-14, 14, 1401), np.linspace(-3, 3.5, 53), np.arange(0.025, 4.5, 0.05)
    logs = []
    for value in natural(free):
        p = oracle.own | {own: value}
        if name == "ordinal":
            p["cutpoints"] = model._definition.table.family.cutpoints(np.array([value]))
        with np.errstate(divide="ignore"):
            rows = oracle.density(data, t[:, None] + data["o"], p)
        groups = np.exp(rows.reshape(t.size, 5, 8).sum(axis=1))
        kernel = np.exp(-0.5 * ((t - level[:, None, None]) / sd[:, None]) ** 2) / sd[:, None]
        logs.append(np.log(kernel @ groups + 1e-300).sum(axis=2))
    logs = (
        np.array(logs) + log_prior(free)[:, None, None] - ((level[:, None] - 0.2) ** 2 + sd**2) / 2
    )
    weights = special.softmax(logs)

    found = chains_of(idata, "beta_centred", "latent") if own == "gap" else chains_of(idata, "beta")
    for power in (1, 2):
        assert_matches(found**power, weights.sum(axis=(0, 2)) @ level**power)
        assert_matches(chains_of(idata, "sd") ** power, weights.sum(axis=(0, 1)) @ sd**power)
    if own:
        drawn = np.diff(chains_of(idata, "cutpoints")) if own == "gap" else chains_of(idata, own)
        assert_matches(drawn, weights.sum(axis=(1, 2)) @ natural(free))


def test_under_separation_the_default_posterior_is_finite_and_matches_quadrature():
    """One arm has no event. A rare arm must get no wider a prior than a common one."""
    for controls in (20, 2000):
        y = np.r_[np.zeros(20), np.arange(controls) % 2]
        model = gs.Regression(
            {"y": y, "arm": y.size > np.arange(y.size) + controls}, "y ~ arm", family="binomial"
        )
        slope = chains_of(converged(model)[0], "beta")[..., 1]
        priors = model._definition.reparam.priors
        eta = np.linspace(-40, 10, 20001)
        prior = stats.norm.logpdf(eta, priors.fit_mean, 2**0.5 * priors.fit_sd)
        treated = special.softmax(prior + 20 * special.log_expit(-eta))
        control = special.softmax(
            prior + controls / 2 * (special.log_expit(eta) + special.log_expit(-eta))
        )
        assert_matches(slope, (treated - control) @ eta)
        assert -8 < np.median(slope) < -4
        assert np.quantile(slope, 0.975) < -1.5


@pytest.mark.parametrize(
    "name",
    [pytest.param(n, marks=[] if n in ("trials", "ordinal") else RELEASE) for n in ORACLES],
)
@pytest.mark.filterwarnings("ignore:NUTS had")
def test_gibbs_agrees_with_nuts_on_crossed_factors_with_slopes(name):
    data = simulated(name, 15, 14) | {"c": np.arange(210) % 7}
    model = gs.Regression(data, "y ~ x + offset(o) + (x | g) + (1 | c)", **ORACLES[name].options)
    gibbs, nuts = model.fit(**FIT), model.fit("nuts", tune=500, chains=3, **FIT)
    for key in gibbs["posterior"].data_vars:
        for quantile in (0.1, 0.5, 0.9):
            assert_agree(chains_of(gibbs, key), chains_of(nuts, key), quantile=quantile)


def read(name):
    return pd.read_csv(outside_data(name), low_memory=False)


# Both are from long chains of other samplers, and are rounded. Each pair is a mean and its error.
@pytest.mark.parametrize(
    ("file", "formula", "beta", "sd"),
    [
        (
            "toenail.csv",
            "severe ~ treatment * month + (1|patient)",
            ([-1.66, -0.17, -0.397, -0.141], [0.01, 0.01, 0.001, 0.001]),
            ([4.145], 0.01),
        ),
        (
            "salamander_mating.csv",
            "mate ~ 0 + cross + (1|female) + (1|male)",
            ([1.08, 0.34, -2.07, 1.06], 0.01),
            ([1.34, 1.26], 0.01),
        ),
    ],
)
def test_published_posteriors_hold_under_their_priors(file, formula, beta, sd):
    priors = {"beta_sd": 10, "sd_scale": 5, "sd_df": np.inf}
    idata, _ = converged(gs.Regression(read(file), formula, family="binomial", priors=priors))
    assert_matches(chains_of(idata, "beta"), beta[0], error=beta[1])
    assert_matches(chains_of(idata, "sd"), sd[0], error=sd[1])


VOTERS = " + ".join(f"(1|{name})" for name in ("age", "edu", "age_edu", "state", "region"))
YES_NO = {"family": "binomial"}
_ = np.nan

# fmt: off
ESTIMATES = {
    # glmer, with 50 points of quadrature
    "toenail.csv": ("severe ~ treatment * month + (1|patient)", YES_NO, [-1.618, _, _, _, 4.007]),
    "verbal_aggression.csv.gz": (
        "r2 ~ anger + gender + btype + situ + (1|id) + (1|item)", YES_NO,
        [0.199, 0.0574, 0.321, -1.059, -2.105, -1.055, 1.340, 0.495]),
    "election88.csv": (f"bush ~ black * female + v_prev + {VOTERS}", YES_NO,
                       [_, -2.078, _, 3.46, _, _, _, _, 0.258, _]),
    "insteval.csv.gz": ("I(y > 3) ~ service + (1|s) + (1|d)", YES_NO,
                        [-0.160, -0.136, 0.476, 0.796]),
    # GPBoost
    "credential_exam.csv.gz": ("correct ~ 1 + (1|person) + (1|item)", YES_NO,
                               [1.166, 0.526, 0.868]),
    # glmer
    "grouseticks.csv": ("TICKS ~ C(YEAR) + cHEIGHT + (1|BROOD) + (1|INDEX) + (1|LOCATION)",
                        {"family": "poisson"},
                        [0.373, 1.180, -0.979, -0.0238, 0.750, 0.542, 0.529]),
    # glmmTMB
    "salamander_counts.csv": ("count ~ spp + mined + (1|site)", {"family": "negative-binomial"},
                              [1.373, -0.481, -0.424, -1.503,
                               -0.222, -0.793, -2.113, -2.263, 0.942, 0.543]),
    # clmm, in the vignette of the package ordinal
    "wine_bitterness.csv": ("rating ~ temp + contact + (1|judge)", {"family": "ordinal"},
                            [3.062, 1.833, -1.624, 1.513, 4.227, 6.086, 1.135]),
    # survreg
    "tce_groundwater.csv": ("log(tceconc) ~ popdensity + depth + pctindlu", {"censored": "tcecen"},
                            [-2.880, 0.2509, -0.00437, 0.0406, 2.81]),
}
# fmt: on


@pytest.mark.parametrize(
    "file", [pytest.param(f, marks=RELEASE if f.startswith("cred") else []) for f in ESTIMATES]
)
def test_default_fits_converge_in_silence_and_lie_beside_the_estimates_of_r(file):
    """A maximum is no median, so each need only lie well inside the interval."""
    formula, options, estimates = ESTIMATES[file]
    _, health = converged(gs.Regression(read(file), formula, **options))
    distance = (health["median"] - estimates) / ((health["upper"] - health["lower"]) / 3.92)
    slopes = health.index.str.startswith(("beta", "cut"))
    assert distance[slopes].abs().max() < 0.4
    assert distance[~slopes].abs().max() < 0.9


def hard_cases():
    rng, rows = np.random.default_rng(5), np.arange(600)
    g, x = rows % 30, rng.normal(size=600)
    u, slopes = rng.normal(size=30)[g], rng.normal(size=(5, 600))
    table = pd.DataFrame(slopes.T).add_prefix("v").assign(g=g, x=x, k=rows % 25)
    tight, wild = 1e6 + 1e3 * (x + u) + rng.normal(size=600), np.where(rows, x, 9e3)
    return {
        "millions": (table.assign(y=rng.poisson(np.exp(15 + x + u))), "x + (1|g)", "poisson"),
        "empty categories": (table.assign(y=rng.poisson(0.4 * (table.k > 5))), "C(k)", "poisson"),
        "a wild covariate": (table.assign(x=wild, y=rng.poisson(2, 600)), "x", "poisson"),
        "six effects": (
            table.assign(y=rng.poisson(np.exp(0.5 + 0.3 * u * (1 + slopes[1])))),
            "v0 + (v0 + v1 + v2 + v3 + v4 | g)",
            "poisson",
        ),
        "one event": (table.assign(y=rows == 3), "x + (1|g)", "binomial"),
        "levels far below a limit": (
            table.assign(y=np.where(tight < 1e6, "<1e6", tight.astype(str))),
            "x + (1|g)",
            "normal",
        ),
    }


@pytest.mark.parametrize("case", hard_cases())
def test_likelihoods_with_a_steep_side_converge_by_default(case):
    table, terms, family = hard_cases()[case]
    converged(gs.Regression(table, f"y ~ {terms}", family=family))


@pytest.mark.release
@pytest.mark.parametrize("truth", calibration.TRUTHS, ids=lambda truth: truth.name)
def test_default_intervals_cover(truth):
    assert_covers(truth, 20)
