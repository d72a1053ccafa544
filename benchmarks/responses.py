"""Logistic and Poisson regressions against glmmTMB, GPBoost and nutpie, and their growth."""

import subprocess
import time
from functools import partial
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np
import pandas as pd
import pymc as pm
from scipy import special

import gibbsmith as gs
from benchmarks import measure, regression
from gibbsmith.core import compat, diagnostics

LIKED = "I(y > 3) ~ service + (1|s) + (1|d)"
VOTERS = " + ".join(f"(1|{name})" for name in ("age", "edu", "age_edu", "state", "region"))

SIMULATED = """
rng = np.random.default_rng(0)
a, b = rng.integers({first}, size={rows}), rng.integers({second}, size={rows})
x = rng.normal(size=a.size)
y = rng.logistic(x + rng.normal(size={first})[a] + rng.normal(size={second})[b]) > 0
model = gs.Regression(dict(y=y, x=x, a=a, b=b), "y ~ x + (1|a) + (1|b)", family="binomial")
"""


def _rare_events() -> pd.DataFrame:
    rng, g = np.random.default_rng(0), np.arange(30_000) % 300
    x = rng.normal(size=g.size)
    chance = special.expit(-6.5 + 0.5 * x + rng.normal(0, 0.5, 300)[g])
    return pd.DataFrame({"y": rng.random(g.size) < chance, "x": x, "g": g})


def _large_counts() -> pd.DataFrame:
    rng = np.random.default_rng(0)
    a, b, x = rng.integers(60, size=1500), rng.integers(25, size=1500), rng.normal(size=1500)
    mean = np.exp(8 + 0.3 * x + rng.normal(0, 0.5, 60)[a] + rng.normal(0, 0.3, 25)[b])
    return pd.DataFrame({"y": rng.poisson(mean), "x": x, "a": a, "b": b})


class Case(NamedTuple):
    """`data` is a file, or makes a table. The peer is `centred` where that suits it better."""

    work: str
    data: Any
    formula: str
    family: str = "binomial"
    centred: bool = False
    seeds: tuple[int, ...] = measure.SEEDS


# fmt: off
CASES = [
    Case("InstEval", "insteval.csv.gz", LIKED, seeds=(1,)),
    Case("InstEval", "insteval.csv.gz", LIKED, centred=True, seeds=(1,)),
    Case("verbal aggression", "verbal_aggression.csv.gz",
         "r2 ~ anger + gender + btype + situ + (1|id) + (1|item)", centred=True),
    Case("the 1988 election", "election88.csv", f"bush ~ black * female + v_prev + {VOTERS}",
         seeds=(1,)),
    Case("toenail", "toenail.csv", "severe ~ treatment * month + (1|patient)"),
    Case("rare events, simulated", _rare_events, "y ~ x + (1|g)"),
    Case("grouse ticks", "grouseticks.csv",
         "TICKS ~ C(YEAR) + cHEIGHT + (1|BROOD) + (1|INDEX) + (1|LOCATION)", "poisson"),
    Case("counts in the thousands, simulated", _large_counts, "y ~ x + (1|a) + (1|b)", "poisson",
         centred=True),
]
# fmt: on


def _nutpie(model: Any, centred: bool, seed: int) -> measure.Run:
    """The same posterior as a PyMC user would write it, with orthonormal covariates.

    The centred form has its first factor centred on the intercept.
    """
    table, reparam = model._definition.table, model._definition.reparam
    hyper, x, rows = reparam.hyper, reparam.design(table).x, table.rows
    with pm.Model():
        coef = pm.Normal("coef", hyper.mean, hyper.precision**-0.5)
        sd = pm.HalfStudentT("sd", nu=3, sigma=hyper.scale[:-1])
        eta = reparam.origin(table) + coef @ x
        for k, factor in enumerate(table.factors):
            if centred:
                centre = 0.0 if k else coef @ x.mean(axis=1)
                u = pm.Normal(f"u{k}", centre, sd[k], shape=factor.size) - centre
            else:
                u = sd[k] * pm.Normal(f"u{k}", shape=factor.size)
            eta += u[rows.level[:, k]]
        if table.family.name == "poisson":
            pm.Poisson("y", pm.math.exp(eta), observed=rows.y)
        else:
            pm.Bernoulli("y", logit_p=eta, observed=rows.y)
        options = {"nuts_sampler": "nutpie", "quiet": True, "compute_convergence_checks": False}
        options |= measure.ONE_CORE | {"var_names": ["coef", "sd"]}
        posterior = compat.group(pm.sample(1000, random_seed=seed, **options), "posterior")
    draws = {"beta": reparam.to_design(posterior["coef"].values), "sd": posterior["sd"].values}
    return measure.Run(draws, posterior.attrs["sampling_time"])


def _race(case: Case) -> measure.Race:
    table = case.data() if callable(case.data) else pd.read_csv(measure.outside(case.data))
    model = gs.Regression(table, case.formula, family=case.family)
    sides = partial(measure.fit, model), partial(_nutpie, model, case.centred)
    work = f"{model._definition.table.family.title}, {case.work}"
    peer = f"NUTS (nutpie), {'non-' * (not case.centred)}centred"
    note = f"`{case.formula.replace('|', ' | ')}`, on {len(table):,} rows."
    note += " One seed." * (len(case.seeds) == 1)
    return measure.race(work, peer, *sides, ["beta", "sd"], note, case.seeds)


def _glmmtmb(path: Path) -> list[float]:
    measure.require_r("glmmTMB")
    command = ["Rscript", str(Path(__file__).with_name("glmmtmb.R")), str(path), LIKED]
    printed = subprocess.run(command, capture_output=True, text=True, check=True).stdout
    return [float(word) for word in printed.split()]


def _gpboost(path: Path) -> list[float]:
    import gpboost

    table, began = pd.read_csv(path), time.perf_counter()
    options = {"likelihood": "bernoulli_logit", "num_parallel_threads": 1}
    model = gpboost.GPModel(group_data=table[["s", "d"]].to_numpy(), **options)
    model.fit(y=(table["y"] > 3).to_numpy(float), X=np.c_[np.ones(len(table)), table["service"]])
    seconds = time.perf_counter() - began
    return [seconds, *np.ravel(model.get_coef())[:2], *np.ravel(model.get_cov_pars())[:2] ** 0.5]


def _point_estimates() -> list[measure.Race]:
    """From the table to the answer. One fit first loads the kernels, as the peers have theirs."""
    path = measure.outside("insteval.csv.gz")
    peers, table = {"glmmTMB": _glmmtmb(path), "GPBoost": _gpboost(path)}, pd.read_csv(path)
    gs.Regression(table, LIKED, family="binomial").fit(draws=10, chains=1, progressbar=False)
    began = time.perf_counter()
    idata = gs.Regression(table, LIKED, family="binomial").fit(random_seed=1, **measure.ONE_CORE)
    ours, posterior = time.perf_counter() - began, compat.group(idata, "posterior")
    health = diagnostics.convergence(posterior)
    rhat, ess = health["r_hat"].max(), health["ess_bulk"].min()
    sd = np.array([draws.std() for _, draws in diagnostics.scalars(posterior)])
    note, found = f"The default fit, on one core: R-hat {rhat:.3f}, smallest ESS {ess:,.0f}.", []
    for peer, (theirs, *estimates) in peers.items():
        gap = float(np.max(np.abs(health["median"] - estimates) / sd))
        agrees = bool(gap < 1 and rhat <= diagnostics.GOOD_RHAT and ess >= diagnostics.GOOD_ESS)
        figures = ours, theirs, theirs / ours, f"within {gap:.1f} posterior sd", agrees
        work = "Logistic regression, InstEval"
        found.append(measure.Race(work, f"{peer}'s point estimate", "s", *figures, note=note))
    return found


def races() -> list[measure.Race]:
    """Needs glmmTMB, and the five data sets."""
    found = []
    with measure.optional("the logistic regression against point estimates"):
        found += _point_estimates()
    for case in CASES:
        with measure.optional(f"the regression on {case.work}"):
            found.append(_race(case))
    return found


def waits() -> list[measure.Wait]:
    formula = "infected ~ drug + week + (1 | child)"
    setup = f'model = gs.Regression(gs.data.load("bacteria"), "{formula}", family="binomial")'
    return [measure.Wait("Logistic regression, infections of 50 children", setup)]


growth = partial(regression.growth, "Logistic regression", SIMULATED, "the pilot run and ")
limits = partial(regression.limits, "Logistic regression", SIMULATED)
