"""The regression against lme4 and nutpie, and its growth with the data."""

import subprocess
import time
from functools import partial
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd
import pymc as pm

import gibbsmith as gs
from benchmarks import measure
from gibbsmith.core import compat, diagnostics

RATINGS = "y ~ service + (1|s) + (1|d) + (1|dept)"
SMALL = {
    "sleepstudy": "Reaction ~ Days + (Days|Subject)",
    "radon": "log_radon ~ floor + log_uranium + (1|county)",
}

SIMULATED = """
rng = np.random.default_rng(0)
a, b = rng.integers({first}, size={rows}), rng.integers({second}, size={rows})
x = rng.normal(size=a.size)
y = x + rng.normal(size={first})[a] + rng.normal(size={second})[b] + rng.standard_t(5, a.size)
model = gs.RobustRegression(dict(y=y, x=x, a=a, b=b), "y ~ x + (1|a) + (1|b)")
"""


def _non_centred(model: Any, seed: int) -> measure.Run:
    """The same priors as a PyMC user would write them, with centred covariates and no λ."""
    table, reparam = model._definition.table, model._definition.reparam
    rows, priors, ranef = table.rows, reparam.priors, table.ranef
    white = reparam.whiten(rows.x)
    with pm.Model():
        coef = pm.Normal("coef", priors.fit_mean * white.mean(axis=0), priors.fit_sd)
        scale = [priors.sd_scale[name] for name in ranef.names]
        spread, mean = pm.HalfStudentT("spread", nu=3, sigma=scale), white @ coef
        for k, (own, _) in enumerate(ranef.spans()):
            e, level, size = own.start, rows.level[:, k], table.factors[k].size
            first = pm.Normal(f"z{k}", shape=size)
            mean += (spread[e] * first)[level]
            if own.stop > e + 1:
                rho, x = pm.Uniform("rho", -1, 1), rows.z[:, e + 1] - rows.z[:, e + 1].mean()
                slope = rho * first + pm.math.sqrt(1 - rho**2) * pm.Normal("slope", shape=size)
                mean += (spread[e + 1] * slope)[level] * x
        sigma = pm.HalfStudentT("sigma", nu=3, sigma=priors.own["sigma_scale"])
        if table.family.df == np.inf:
            pm.Normal("y", mean, sigma, observed=rows.y)
        else:
            pm.StudentT("y", nu=table.family.df, mu=mean, sigma=sigma, observed=rows.y)
        options = {"nuts_sampler": "nutpie", "quiet": True, "compute_convergence_checks": False}
        result = pm.sample(1000, tune=1000, random_seed=seed, **options | measure.ONE_CORE)
    posterior = compat.group(result, "posterior")
    seconds, found = posterior.attrs["sampling_time"], {k: v.values for k, v in posterior.items()}
    partial_ = (found["rho"][..., None] + 1) / 2 if "rho" in found else None
    sd, corr = reparam.to_sd(reparam.root(found["spread"], partial_))
    beta = found["coef"] @ reparam.whiten(np.eye(white.shape[1])).T
    draws = {"beta": beta, "sigma": found["sigma"], "sd": sd, "corr": corr}
    return measure.Run(draws, seconds)


def _nutpie(work: str, model: Any, seeds: tuple[int, ...], note: str) -> measure.Race:
    names = ["beta", "sigma", "sd", *["corr"] * len(model._definition.table.ranef.pairs)]
    sides = partial(measure.fit, model), partial(_non_centred, model)
    return measure.race(work, "NUTS (nutpie), non-centred", *sides, names, note, seeds)


def _lmer() -> list[measure.Race]:
    """From the table to the answer. One fit first loads the kernels, as R has loaded lme4."""
    path = measure.outside("insteval.csv.gz")
    measure.require_r("lme4")
    command = ["Rscript", str(Path(__file__).with_name("lmer.R")), str(path), RATINGS]
    printed = subprocess.run(command, capture_output=True, text=True, check=True).stdout
    theirs, *estimates = map(float, printed.split()[:-1])
    table, races = pd.read_csv(path), []
    gs.RobustRegression(table, RATINGS).fit(draws=10, tune=0, chains=1, progressbar=False)
    for errors, nu in (("Normal", np.inf), ("Student-t", 5)):
        began = time.perf_counter()
        idata = gs.RobustRegression(table, RATINGS, nu=nu).fit(random_seed=1, **measure.ONE_CORE)
        ours, posterior = time.perf_counter() - began, compat.group(idata, "posterior")
        health = diagnostics.convergence(posterior)
        rhat, ess = health["r_hat"].max(), health["ess_bulk"].min()
        sd = np.array([draws.std() for _, draws in diagnostics.scalars(posterior)])
        gap = float(np.max(np.abs(health["median"] - estimates) / sd)) if nu == np.inf else 0.0
        answers = f"within {gap:.1f} posterior sd" if nu == np.inf else "another model"
        agrees = bool(gap < 1 and rhat <= diagnostics.GOOD_RHAT and ess >= diagnostics.GOOD_ESS)
        note = f"The default fit, on one core: R-hat {rhat:.3f}, smallest ESS {ess:,.0f}."
        figures = ours, theirs, theirs / ours, answers, agrees
        work = f"Regression, InstEval, {errors} errors"
        races.append(measure.Race(work, "lme4's point estimate", "s", *figures, note=note))
    return races


def races() -> list[measure.Race]:
    """Needs lme4, and the three data sets."""
    found = []
    with measure.optional("the regression against lme4"):
        found += _lmer()
    with measure.optional("the regression on InstEval against NUTS"):
        table = pd.read_csv(measure.outside("insteval.csv.gz"))
        model = gs.RobustRegression(table, RATINGS, nu=np.inf)
        note = f"`{RATINGS}`, on 73,421 ratings. One seed.".replace("|", " | ")
        work = "Regression, InstEval, Normal errors"
        found.append(_nutpie(work, model, measure.SEEDS[:1], note))
    for name, formula in SMALL.items():
        with measure.optional(f"the regression on {name}"):
            table = pd.read_csv(measure.outside(f"{name}.csv"))
            for errors, nu in (("Normal", np.inf), ("Student-t", 5)):
                model = gs.RobustRegression(table, formula, nu=nu)
                note = f"`{formula}`.".replace("|", " | ") * (nu == np.inf)
                work = f"Regression, {name}, {errors} errors"
                found.append(_nutpie(work, model, measure.SEEDS, note))
    return found


def waits() -> list[measure.Wait]:
    formula = "distance ~ age * sex + (age | child)"
    setup = f'model = gs.RobustRegression(gs.data.load("orthodont"), "{formula}")'
    return [measure.Wait("Regression, growth of 27 children", setup)]


def growth(work: str = "Regression", code: str = SIMULATED, more: str = "") -> list[measure.Growth]:
    setup = code.format(rows="10_000 * scale", first="400 * scale", second="100 * scale")
    call = "model.fit(draws=100, tune=20, thin=1, random_seed=1, cores=1, progressbar=False)"
    usual = f"10,000 rows, 500 crossed levels; {more}480 sweeps"
    return [measure.Growth(f"{work}, simulated", usual, setup, call)]


def limits(work: str = "Regression", code: str = SIMULATED) -> list[measure.Growth]:
    setup = code.format(rows="1_000_000", first="40_000", second="10_000")
    size = "1,000,000 rows, 50,000 crossed levels; the default fit"
    return [measure.Growth(f"{work}, simulated", size, setup)]
