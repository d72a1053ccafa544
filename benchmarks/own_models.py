"""The public steps in models as a user would write them: for each, a good case and a bad one.

All data are simulated. Each function declares its model with the step, and returns the steps; or,
if `ours` is false, the same posterior in the form that suits PyMC's own samplers best.
"""

import logging
import time
from collections.abc import Callable
from functools import partial
from typing import Any, NamedTuple

import numpy as np
import pymc as pm
import pytensor.tensor as pt

import gibbsmith as gs
from benchmarks import measure
from gibbsmith import custom_steps
from gibbsmith.core import compat

Declare = Callable[[bool], list[Any]]

TUNE, DRAWS = 500, 1000


def _groups(
    ours: bool, rows: int, sizes: list[int], sd: float, nu: Any = None, centred: bool = True
) -> list[Any]:
    """A line with crossed factors. The errors are Normal, or Student-t with ν given or "free".

    The centred form has its first factor centred on the intercept, which suits NUTS best.
    """
    rng = np.random.default_rng(0)
    x, levels = rng.normal(size=rows), [rng.permutation(rows) % size for size in sizes]
    y = 1 + 2 * x + (rng.standard_t(4, rows) if nu else rng.normal(size=rows))
    y += sum(rng.normal(0, sd, size)[level] for size, level in zip(sizes, levels, strict=True))
    line, sigma = pm.Normal("line", 0, 5, shape=2), pm.HalfNormal("sigma", 2)
    tau, mean, effects = pm.HalfNormal("tau", 2, shape=len(sizes)), line[1] * x, []
    for k, (size, level) in enumerate(zip(sizes, levels, strict=True)):
        centre = line[0] if k == 0 else 0
        if ours or centred:
            effects.append(pm.Normal(f"u{k}", centre, tau[k], shape=size))
        else:
            effects.append(centre + tau[k] * pm.Normal(f"u{k}", shape=size))
        mean += effects[-1][level]
    free = [nu := pm.Gamma("nu", 2, 0.1)] if nu == "free" else []
    if nu is not None and not ours:
        pm.StudentT("y", nu=nu, mu=mean, sigma=sigma, observed=y)
        return []
    weight = None if nu is None else pm.Gamma("weight", nu / 2, nu / 2, shape=rows)
    pm.Normal("y", mean, sigma if weight is None else sigma / pt.sqrt(weight), observed=y)
    if not ours:
        return []
    robust = [] if weight is None else [custom_steps.StudentTScaleStep([weight, *free])]
    return [custom_steps.GaussianEffectsStep([line, *effects]), *robust]


def _logistic(ours: bool, rows: int, sizes: list[int], level: float) -> list[Any]:
    """A yes or no with crossed factors, whose effects are non-centred for NUTS."""
    rng = np.random.default_rng(0)
    x, levels = rng.normal(size=rows), [rng.permutation(rows) % size for size in sizes]
    eta = level + x + sum(rng.normal(size=n)[k] for n, k in zip(sizes, levels, strict=True))
    line, tau = pm.Normal("line", 0, 5, shape=2), pm.HalfNormal("tau", 2, shape=len(sizes))
    effects = [
        pm.Normal(f"u{k}", 0, tau[k], shape=n) if ours else tau[k] * pm.Normal(f"u{k}", shape=n)
        for k, n in enumerate(sizes)
    ]
    mean = line[0] + line[1] * x + sum(u[k] for u, k in zip(effects, levels, strict=True))
    pm.Bernoulli("y", logit_p=mean, observed=rng.logistic(eta) > 0)
    return [custom_steps.PolyaGammaStep([line, *effects])] if ours else []


def _cycle(ours: bool, period_known: bool) -> list[Any]:
    t, rng = np.arange(40.0), np.random.default_rng(0)
    y = 2 + 0.1 * t + np.sin(2 * np.pi * t / 6) + rng.normal(0, 0.3, 40)
    line, variance = pm.Flat("line", shape=2), pm.InverseGamma("variance", 2, 1)
    indices = []

    def on_grid(name: str, values: np.ndarray) -> Any:
        indices.append(pm.DiscreteUniform(name, 0, values.size - 1))
        # Metropolis proposes indices past the ends.
        return pt.as_tensor(values)[indices[-1] % values.size]

    if period_known:
        period, decay = 6, pm.LogNormal("decay", 4, 0.5)
        share = on_grid("j", (np.arange(30) + 0.5) / 30) if ours else pm.Uniform("share")
    else:
        period, decay = on_grid("i", np.arange(4, 9, 0.5)), 50
        share = on_grid("j", np.linspace(0, 1, 8))
    lag = np.abs(t[:, None] - t)
    correlation = pt.exp(-lag / decay) * pt.cos(2 * np.pi * lag / period)
    correlation += 0.01 * 300**share * np.eye(40)
    pm.MvNormal("y", line[0] + line[1] * t, variance * correlation, observed=y)
    return [custom_steps.GridBlockStep([line, variance, *indices])] if ours else []


def _gaps(ours: bool, wanted: bool) -> list[Any]:
    t = np.arange(50)
    distance = np.abs(t[:, None] - t) / 3
    correlation = (1 + distance + distance**2 / 3) * np.exp(-distance)
    y = np.random.default_rng(0).multivariate_normal(np.full(50, 5.0), correlation)
    seen = t // 10 != 2
    level, spread = pm.Normal("level", 0, 10), pm.HalfNormal("spread", 2)
    if not (ours or wanted):
        root = np.linalg.cholesky(correlation[seen][:, seen])
        pm.MvNormal("y", level * np.ones(40), chol=spread * root, observed=y[seen])
        return []
    pm.MvNormal(
        "y", level * np.ones(50), spread**2 * correlation, observed=np.where(seen, y, np.nan)
    )
    return (
        [custom_steps.MissingGaussianStep([pm.modelcontext(None)["y_unobserved"]])] if ours else []
    )


def _mtd(ours: bool, size: int) -> list[Any]:
    truth = 0.6 * np.eye(3) + 0.4 / 3
    x = gs.MTD.simulate([0.5, 0.3, 0.2], truth, size + 3, random_seed=0).cat.codes.to_numpy(int)
    past, now = np.column_stack([x[2:-1], x[1:-2], x[:-3]]), x[3:]
    lam, q = pm.Dirichlet("lam", np.ones(3)), pm.Dirichlet("Q", np.ones((3, 3)))
    if not ours:
        pm.Potential("y", pt.log((lam * q[past, now[:, None]]).sum(axis=1)))
        return []
    lag = pm.Categorical("lag", lam, shape=size)
    pm.Categorical("y", q[pt.as_tensor(past)[np.arange(size), lag]], observed=now)
    return [custom_steps.LagIndicatorStep([lag, lam, q])]


def _three_normals(ours: bool) -> list[Any]:
    rng = np.random.default_rng(0)
    y = rng.choice([-3.0, 0.0, 3.0], 500, p=[0.3, 0.3, 0.4]) + rng.normal(size=500)
    share, centre = pm.Dirichlet("share", np.ones(3)), pm.Normal("centre", [-3, 0, 3], 1)
    sigma = pm.HalfNormal("sigma", 2)
    if not ours:
        pm.NormalMixture("y", share, centre, sigma, observed=y)
        return []
    label = pm.Categorical("label", share, shape=500)
    pm.Normal("y", centre[label], sigma, observed=y)
    return [custom_steps.LagIndicatorStep([label]), custom_steps.DirichletCountStep([share])]


def _shares(ours: bool, rows: int, votes: int, wanted: bool) -> list[Any]:
    rng = np.random.default_rng(0)
    counts = rng.multinomial(votes, rng.dirichlet(np.full(20, 0.5), rows))
    evenness = pm.Gamma("evenness", 2, 2)
    if not (ours or wanted):
        pm.DirichletMultinomial("y", votes, evenness * np.ones(20), observed=counts)
        return []
    share = pm.Dirichlet("share", evenness * np.ones((rows, 20)))
    pm.Multinomial("y", votes, share, observed=counts)
    return [custom_steps.DirichletCountStep([share])] if ours else []


def _hidden_groups(ours: bool) -> list[Any]:
    rng = np.random.default_rng(1)
    x = rng.normal(size=60)
    y = 1.5 * x + rng.choice([-3.0, 0.0, 4.0], size=60) + rng.normal(0, 0.4, size=60)
    slope, precision = pm.Normal("slope", 0, 5), pm.Gamma("precision", 2, 0.5)
    if ours:
        label = custom_steps.ClusterLabelStep.declare(
            "y", y, mean=slope * x, sd=4, precision=precision
        )
        return [custom_steps.ClusterLabelStep([label])]
    share, centre = pm.StickBreakingWeights("share", 1.0, 14), pm.Normal("centre", 0, 4, shape=15)
    pm.NormalMixture("y", share, centre + (slope * x)[:, None], tau=precision, observed=y)
    return []


def _sample(model: pm.Model, own: list[Any], names: list[str], seed: int, **more: Any) -> Any:
    """The clock starts after the first draw, by which all has been compiled."""
    clock: list[float] = []
    options = {"step": own} if own else {"nuts_sampler": "pymc"}
    if not more:
        options["callback"] = lambda **_: clock.append(time.perf_counter())
    result = pm.sample(
        DRAWS, tune=TUNE, model=model, random_seed=seed, var_names=names,
        compute_convergence_checks=False, **options | measure.ONE_CORE | more,
    )  # fmt: skip
    posterior = compat.group(result, "posterior")
    seconds = clock[-1] - clock[0] if clock else posterior.attrs["sampling_time"]
    return measure.Run({name: posterior[name].to_numpy() for name in names}, seconds)


def _run(declare: Declare, ours: bool, names: list[str], seed: int, **more: Any) -> measure.Run:
    with pm.Model() as model:
        own = declare(ours)
    return _sample(model, own, names, seed, **more)


class Case(NamedTuple):
    step: str
    model: str
    instead: str
    declare: Declare
    names: str
    nutpie: bool = False


CROSSED = partial(_groups, rows=20_000, sizes=[400, 100], sd=1.0)
TWELVE = partial(_groups, rows=500, sizes=[12], sd=1.0)
LINE, LOOSE = "line sigma tau", "NUTS, non-centred"
ROBUST, SUMMED = "NUTS on `pm.StudentT`, centred", "NUTS, lags summed out"

# fmt: off
CASES = [
    Case("GaussianEffectsStep", "20,000 rows in 400 × 100 crossed groups", LOOSE,
         partial(CROSSED, centred=False), LINE),
    Case("GaussianEffectsStep", "The same", "nutpie, centred", CROSSED, LINE, nutpie=True),
    Case("GaussianEffectsStep", "400 rows in 200 groups that hardly differ", LOOSE,
         partial(_groups, rows=400, sizes=[200], sd=0.3, centred=False), LINE),
    Case("StudentTScaleStep", "5,000 rows in 100 × 25 crossed groups, ν = 4", ROBUST,
         partial(_groups, rows=5000, sizes=[100, 25], sd=1.0, nu=4), LINE),
    Case("StudentTScaleStep", "500 rows in 12 groups, ν = 4", ROBUST, partial(TWELVE, nu=4), LINE),
    Case("StudentTScaleStep", "The same, ν free", ROBUST, partial(TWELVE, nu="free"), f"{LINE} nu"),
    Case("PolyaGammaStep", "20,000 answers in 400 × 100 crossed groups", LOOSE,
         partial(_logistic, rows=20_000, sizes=[400, 100], level=0.0), "line tau"),
    Case("PolyaGammaStep", "3,000 answers in 30 groups, 2% of them yes", LOOSE,
         partial(_logistic, rows=3000, sizes=[30], level=-5.0), "line tau"),
    Case("GridBlockStep", "40 values with a cycle of unknown period", "NUTS with Metropolis",
         partial(_cycle, period_known=False), "line variance j"),
    Case("GridBlockStep", "The period known, and a decay off the grid", "NUTS, with no grid",
         partial(_cycle, period_known=True), "line variance decay"),
    Case("MissingGaussianStep", "A smooth series of 50, and its 10 missing values", "NUTS",
         partial(_gaps, wanted=True), "level spread y_unobserved"),
    Case("MissingGaussianStep", "The same, for its parameters alone", "NUTS on the observed values",
         partial(_gaps, wanted=False), "level spread"),
    Case("LagIndicatorStep", "An MTD of order 3, 50,000 transitions", SUMMED,
         partial(_mtd, size=50_000), "lam Q"),
    Case("LagIndicatorStep", "The same, 1,000 transitions", SUMMED,
         partial(_mtd, size=1000), "lam Q"),
    Case("LagIndicatorStep", "Three Normals, 500 records", "NUTS on `pm.NormalMixture`",
         _three_normals, "share centre sigma"),
    Case("DirichletCountStep", "20 × 20 shares, from 200 counts a row", "NUTS",
         partial(_shares, rows=20, votes=200, wanted=True), "evenness share"),
    Case("DirichletCountStep", "Their concentration alone, from 10 counts a row",
         "NUTS on `pm.DirichletMultinomial`",
         partial(_shares, rows=20, votes=10, wanted=False), "evenness"),
    Case("ClusterLabelStep", "A line with hidden groups, 60 records", "NUTS on 15 broken sticks",
         _hidden_groups, "slope precision"),
]
# fmt: on


def _race(case: Case) -> measure.Race:
    names, peer = case.names.split(), {"nuts_sampler": "nutpie"} if case.nutpie else {}
    sides = (
        partial(_run, case.declare, True, names),
        partial(_run, case.declare, False, names, **peer),
    )
    return measure.race(case.model, case.instead, *sides, names, case.step, (1,))


def _ready_mixture() -> measure.Race:
    model = gs.DPMixture(gs.data.load("galaxies")["velocity"], priors="paper")

    def small_steps(seed: int) -> measure.Run:
        with model.pymc_model() as declared:
            pm.Deterministic("n_clusters", declared["label"].max() + 1)
        return _sample(declared, model.steps(declared), ["n_clusters"], seed)

    sides = small_steps, partial(measure.fit, model)
    work = "82 galaxies, with no covariate"
    return measure.race(work, "`gs.DPMixture`", *sides, ["n_clusters"], "ClusterLabelStep", (1,))


def steps() -> list[dict[str, Any]]:
    logging.getLogger("pymc").setLevel(logging.ERROR)
    return [race._asdict() for race in (*map(_race, CASES), _ready_mixture())]
