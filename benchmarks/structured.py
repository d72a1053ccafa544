"""Disease maps against nutpie, curves against mgcv, and how the structured terms grow."""

import subprocess
import tempfile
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

INJURIES = "injuries ~ bym2(area) + offset(log(pmax(population, 10)))"
NEW_YORK = """
data, pairs = map(pd.read_csv, {paths})
model = gs.Regression(data, "{formula}", family="poisson", adjacency=pairs)
"""

#: A map of `scale` times 3,000 areas, each with six neighbours, over 20 years.
YEARS = """
rng, height = np.random.default_rng(0), round(55 * scale**0.5)
grid = np.arange(3000 * scale // height * height).reshape(height, -1)
ends = [(grid[1:], grid[:-1]), (grid[:, 1:], grid[:, :-1]), (grid[1:, 1:], grid[:-1, :-1])]
pairs = pd.DataFrame(np.hstack([np.reshape(pair, (2, -1)) for pair in ends]).T)
north, east = np.divmod(grid.ravel(), grid.shape[1])
risk = 0.4 * np.sin(north / 6) * np.cos(east / 5) + rng.normal(0, 0.15, grid.size)
area, year = np.divmod(np.arange(20 * grid.size), 20)
age, people = rng.uniform(20, 80, area.size), rng.lognormal(6, 1, area.size)
eta = risk[area] + 0.05 * rng.normal(size=20).cumsum()[year] + 0.5 * np.sin(age / 10) - 5
data = dict(cases=rng.poisson(people * np.exp(eta)), age=age, year=year, area=area, people=people)
formula = "cases ~ s(age) + ar1(year) + bym2(area) + offset(log(people))"
model = gs.Regression(data, formula, family="poisson", adjacency=pairs)
"""

CURVES = """
rng = np.random.default_rng(0)
data = pd.DataFrame(rng.random((100_000 * scale, 3)), columns=["a", "b", "c"])
eta = np.sin(6 * data["a"]) + (data["b"] - 0.3) ** 2 + 0.5 * data["c"]
data["y"] = rng.poisson(np.exp(eta)) if family == "poisson" else rng.normal(eta)
model = gs.Regression(data, "y ~ s(a) + s(b) + s(c)", family=family)
"""

SERIES = """
rng, t = np.random.default_rng(0), np.arange(10_000 * scale)
from scipy.signal import lfilter
y = lfilter([0.6], [1, -0.8], rng.normal(size=t.size)) + rng.normal(0, 0.5, t.size)
model = gs.Regression(dict(t=t, y=y), "y ~ ar1(t)")
"""


def _new_york() -> str:
    paths = [str(measure.outside(f"nyc_2001_injuries{end}.csv")) for end in ("", "_edges")]
    return NEW_YORK.format(paths=paths, formula=INJURIES)


def _built(code: str, **names: Any) -> dict[str, Any]:
    exec(code, names := {"np": np, "pd": pd, "gs": gs} | names)
    return names


def _nutpie(model: Any, seed: int) -> measure.Run:
    """The same posterior as Morris et al. (2019) write it, with an exact sum of zero."""
    table, reparam = model._definition.table, model._definition.reparam
    (term,), priors = table.structured.terms, reparam.priors
    with pm.Model():
        beta = pm.Normal("beta", priors.fit_mean, priors.fit_sd, shape=1)
        sd = pm.HalfStudentT("sd", nu=3, sigma=priors.sd_scale[term.text], shape=1)
        share = pm.Beta("spatial_share", 0.5, 0.5, shape=1)
        own = pm.Normal("own", shape=term.count)
        summed = pm.distributions.transforms.ZeroSumTransform([-1])
        near = pm.Flat("near", shape=term.count, default_transform=summed)
        pm.Potential("icar", -0.5 * ((near[term.pairs[:, 0]] - near[term.pairs[:, 1]]) ** 2).sum())
        effect = sd * ((1 - share) ** 0.5 * own + (share / term.scaling[0]) ** 0.5 * near)
        eta = table.rows.offset + beta + effect[table.rows.place["left"][:, 0]]
        pm.Poisson("y", pm.math.exp(eta), observed=table.rows.y)
        names = ["beta", "sd", "spatial_share"]
        options = {"nuts_sampler": "nutpie", "quiet": True, "compute_convergence_checks": False}
        options |= measure.ONE_CORE | {"var_names": names}
        posterior = compat.group(pm.sample(1000, random_seed=seed, **options), "posterior")
    return measure.Run({k: posterior[k].values for k in names}, posterior.attrs["sampling_time"])


def _against_nutpie() -> measure.Race:
    model, names = _built(_new_york())["model"], ["beta", "sd", "spatial_share"]
    sides = partial(measure.fit, model), partial(_nutpie, model)
    work, note = "Disease map, New York's injuries", f"`{INJURIES}`, on 1,921 tracts."
    return measure.race(work, "NUTS (nutpie), non-centred", *sides, names, note)


def _against_mgcv(family: str) -> list[measure.Race]:
    """From the table to the answer. One fit first loads the kernels, as the peer has its own."""
    measure.require_r("mgcv")
    small = _built(CURVES.replace("100_000", "500"), scale=1, family=family)
    small["model"].fit(progressbar=False)
    began = time.perf_counter()
    names = _built(CURVES, scale=1, family=family)
    idata = names["model"].fit(random_seed=1, **measure.ONE_CORE)
    ours, health = (
        time.perf_counter() - began,
        diagnostics.convergence(compat.group(idata, "posterior")),
    )
    eta = names["model"].predict(idata, names["data"][:200], kind="signal")["draws"].to_numpy()
    eta = np.log(eta) if family == "poisson" else eta
    converged = (
        health["r_hat"].max() <= diagnostics.GOOD_RHAT
        and health["ess_bulk"].min() >= diagnostics.GOOD_ESS
    )
    note = (
        "`y ~ s(a) + s(b) + s(c)` on 100,000 simulated rows. Both have 20 knots of a cubic spline "
        "in each; mgcv is 1.8-41, on R's reference BLAS."
    )
    formula, found = "y ~ " + " + ".join(f"s({x}, k=20, bs='cr')" for x in "abc"), []
    with tempfile.TemporaryDirectory() as folder:
        names["data"].to_csv(path := Path(folder) / "curves.csv", index=False)
        for function, peer in {"gam": "mgcv's gam", "bam": "mgcv's bam, discretised"}.items():
            given = path, formula, family.replace("normal", "gaussian"), function
            command = ["Rscript", *map(str, (Path(__file__).with_name("mgcv.R"), *given))]
            printed = subprocess.run(command, capture_output=True, text=True, check=True).stdout
            theirs, *fitted = map(float, printed.split())
            gap = float(np.max(np.abs(eta.mean(axis=(0, 1)) - fitted) / eta.std(axis=(0, 1))))
            figures = ours, theirs, theirs / ours, f"within {gap:.1f} posterior sd"
            work = f"Three curves, {family} family"
            found.append(measure.Race(work, peer, "s", *figures, bool(gap < 1 and converged), note))
    return found


def races() -> list[measure.Race]:
    """Needs mgcv, and New York's tracts."""
    found = []
    with measure.optional("the disease map against nutpie"):
        found.append(_against_nutpie())
    with measure.optional("the curves against mgcv"):
        found += [*_against_mgcv("normal"), *_against_mgcv("poisson")]
    return found


def terms() -> list[dict[str, Any]]:
    """Default fits on two cores in new processes, from building the model to the result."""
    cases = {
        "New York's injuries: 1,921 areas": (_new_york(), [1]),
        "`s(age) + ar1(year) + bym2(area)`, Poisson: 3,000 areas over 20 years": (YEARS, [1, 10]),
        "Three curves, normal: 100,000 rows": (f"family = 'normal'{CURVES}", [1, 10]),
        "Three curves, Poisson: 100,000 rows": (f"family = 'poisson'{CURVES}", [1, 10]),
        "`ar1(t)`, normal: 10,000 times": (SERIES, [1, 10]),
    }
    rows = []
    for work, (code, scales) in cases.items():
        call = f"(exec({code!r}, globals()), model.fit(random_seed=1, progressbar=False))[1]"
        # The first fills the kernel cache.
        measure.in_new_process(f"scale = 1\n{code}", "model.fit(draws=4, tune=0, chains=1)")
        runs = [measure.in_new_process(f"scale = {k}", call, value=measure.HEALTH) for k in scales]
        health = [{"r_hat": run["value"]["r_hat"], "ess": run["value"]["ess_bulk"]} for run in runs]
        rows.append(
            {"work": work, "sizes": [run | own for run, own in zip(runs, health, strict=True)]}
        )
        print(work, [(run["seconds"], run["peak"], run["value"]) for run in runs], flush=True)
    return rows
