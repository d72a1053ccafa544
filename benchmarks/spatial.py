"""The spatial model against the paper's dense sampler and against NUTS, and its growth."""

import time
import warnings
from collections.abc import Callable
from functools import partial
from typing import Any

import numpy as np
import pymc as pm
from scipy.linalg import cholesky, solve_triangular
from scipy.spatial.distance import cdist

import gibbsmith as gs
from benchmarks import measure
from gibbsmith.custom_steps.kernels.shared import linear_model
from gibbsmith.custom_steps.kernels.spatial.correlation import matern

NAMES = ["beta", "sigma2", "phi", "gamma2", "tau2"]
TREND = "rain ~ lon + lat + elevation + year + lat**2 + year**2"
EXTENDED = {"site_noise": True, "time_field": "independent"}

# As coarse as the paper's, and placed on the mass, which favours its Metropolis step.
COARSE = {"ranges": np.geomspace(0.25, 3.0, 10), "nuggets": np.geomspace(0.3, 0.85, 10)}
DENSE_TUNE, DENSE_DRAWS = 5, 70
NUTS_TUNE, NUTS_DRAWS = 200, 400

COLORADO = f"""
model = gs.SpatialGP(
    gs.data.load("colorado_rain"), {TREND!r}, ("lon", "lat"), time="year", lonlat=True, **{{}}
)
"""

SIMULATED = """
rng = np.random.default_rng(0)
sites, years = {sites}, {years}
places = rng.random((sites, 2))
def field(count):
    waves, phases = rng.standard_t(5, (2, 200)) * 10, rng.uniform(0, 2 * np.pi, 200)
    return np.cos(places @ waves + phases) @ rng.normal(size=(200, count)) / 10
z = field(1) + rng.normal(0, 0.7, (sites, years))
options = {options}
if options:
    z += field(years) + rng.normal(0, 0.5, (sites, 1))
z.flat[rng.choice(z.size, z.size // 10, replace=False)] = np.nan
x, y = places.repeat(years, axis=0).T
data = dict(x=x, y=y, year=np.tile(np.arange(years), sites), z=z.ravel())
model = gs.SpatialGP(data, "z ~ x + y + year", ("x", "y"), time="year", **options)
"""


def _colorado(**options: Any) -> gs.SpatialGP:
    """With the paper's priors, so that every sampler in a race has the same single ν."""
    rain = gs.data.load("colorado_rain")
    return gs.SpatialGP(
        rain, TREND, ("lon", "lat"), time="year", lonlat=True, priors="paper", **options
    )


def _ours(options: dict[str, Any], seed: int) -> measure.Run:
    """A new model for each run, since a model keeps its grid and its pilot run."""
    return measure.fit(_colorado(**options), seed)


def _dense(seed: int) -> measure.Run:
    """The paper's sampler, at one Cholesky factor of the n × n matrix for each iteration.

    The missing records come last, so the same factor gives their conditional distribution.
    """
    records, rng = _colorado()._definition.records, np.random.default_rng(seed)
    table, seen = records.table, records.rows.size
    rows = table.data.iloc[np.r_[records.rows, np.flatnonzero(~table.trend.measured)]]
    targets = records.targets(rows, noisy=True)
    places, site = np.unique(targets.places, axis=0, return_inverse=True)
    distances, site = cdist(places, places), site.ravel()
    dof = len(rows) - targets.design.shape[1]

    def propose() -> tuple[list[float], np.ndarray]:
        phi, gamma2 = (rng.choice(axis) for axis in COARSE.values())
        v = matern(distances, phi, 2.5)[site][:, site]
        v.flat[:: len(v) + 1] += gamma2
        return [phi, gamma2], cholesky(v.T, lower=True, overwrite_a=True, check_finite=False)

    def weigh(lower: np.ndarray, columns: np.ndarray) -> tuple[float, np.ndarray, np.ndarray]:
        white = solve_triangular(lower, columns, lower=True, check_finite=False)
        factor = np.linalg.cholesky(white.T @ white)
        return (
            linear_model.log_evidence(factor, 2 * np.log(lower.diagonal()).sum(), dof),
            factor,
            white,
        )

    began, kept = time.perf_counter(), []
    for _ in range(measure.CHAINS):
        columns = np.c_[targets.design, np.r_[records.columns[:, -1], np.zeros(len(rows) - seen)]]
        psi, lower = propose()
        for k in range(DENSE_TUNE + DENSE_DRAWS):
            other = propose()
            here, there = weigh(lower, columns), weigh(other[1], columns)
            if there[0] - here[0] > -rng.standard_exponential():
                (psi, lower), here = other, there
            beta, sigma2 = linear_model.draw_trend(here[1], dof, rng)
            noise = here[2][:, -1] - here[2][:, :-1] @ beta
            noise[seen:] = rng.normal(0, sigma2**0.5, len(rows) - seen)
            columns[seen:, -1] = columns[seen:, :-1] @ beta + lower[seen:] @ noise
            if k >= DENSE_TUNE:
                kept.append([*records.to_beta(beta), sigma2 * records.scale**2, *psi])
    draws = np.reshape(kept, (measure.CHAINS, DENSE_DRAWS, -1))
    sigma2, phi, gamma2 = np.moveaxis(draws[..., -3:], -1, 0)
    values = draws[..., :-3], sigma2, phi, gamma2, sigma2 * gamma2
    return measure.Run(dict(zip(NAMES, values, strict=True)), time.perf_counter() - began)


def _dense_gradient_seconds() -> float:
    """The time of one gradient of a PyMC Gaussian process on the observed records."""
    records = _colorado()._definition.records
    with pm.Model() as model:
        trend = pm.Flat("trend", shape=records.columns.shape[1] - 1)
        sigma2, phi, tau2 = (pm.HalfFlat(name) for name in ("sigma2", "phi", "tau2"))
        kernel = sigma2 * pm.gp.cov.Matern52(3, ls=5**0.5 * phi)
        covariance = kernel(records.places)[records.site][:, records.site]
        covariance += tau2 * np.eye(records.site.size)
        mean = records.columns[:, :-1] @ trend
        pm.MvNormal("y", mean, covariance, observed=records.columns[:, -1])
    gradient = model.logp_dlogp_function(ravel_inputs=True)
    gradient.set_extra_values({})
    point, seconds = np.zeros(records.columns.shape[1] + 2), []
    for _ in range(6):
        began = time.perf_counter()
        gradient(point)
        seconds.append(time.perf_counter() - began)
    return min(seconds)


def _nutpie(
    options: dict[str, Any], names: list[str], gradient_seconds: float | None = None
) -> Callable[[int], measure.Run]:
    """NUTS on our own formulation, compiled once. It may be charged a price for each gradient."""
    import nutpie

    model = _colorado(**options)
    compiled = nutpie.compile_pymc_model(model.pymc_model("nuts"))

    def run(seed: int) -> measure.Run:
        began = time.perf_counter()
        settings = {"chains": measure.CHAINS, "cores": 1, "progress_bar": False, "seed": seed}
        trace = nutpie.sample(compiled, draws=NUTS_DRAWS, tune=NUTS_TUNE, **settings)
        seconds = time.perf_counter() - began
        if gradient_seconds:
            groups = "sample_stats", "warmup_sample_stats"
            seconds = gradient_seconds * sum(int(trace[name]["n_steps"].sum()) for name in groups)
        draws = {name: trace["posterior"][name].to_numpy() for name in names}
        # Our φ and γ² lie on a grid, so like is compared with like only after rounding to it.
        for name, axis in zip(
            ("phi", "gamma2"), model._definition.covariance.grid[1:], strict=True
        ):
            draws[name] = axis[np.sqrt(axis[1:] * axis[:-1]).searchsorted(draws[name])]
        return measure.Run(draws, seconds)

    return run


def races() -> list[measure.Race]:
    work, names = (
        "Spatial, Colorado, the paper's covariance",
        [*NAMES, "sigma2_site", "sigma2_time"],
    )
    price = _dense_gradient_seconds()
    with warnings.catch_warnings():
        # The paper's range collapses on these data, for every sampler.
        warnings.simplefilter("ignore", gs.FitWarning)
        return [
            measure.race(
                work,
                "The paper's dense n × n sampler",
                partial(_ours, COARSE),
                _dense,
                NAMES,
                f"Both on one 10 × 10 grid. The peer runs {DENSE_DRAWS} draws a chain.",
            ),
            measure.race(
                work,
                "NUTS on a dense PyMC GP (extrapolated)",
                partial(_ours, {}),
                _nutpie({}, NAMES, price),
                NAMES,
                "Extrapolated: the gradients that nutpie needs on the same posterior in its "
                f"S × S form, at the {price * 1000:.0f} ms measured for a dense gradient.",
            ),
            measure.race(
                "Spatial, Colorado, site noise and yearly field",
                "NUTS (nutpie), our formulation",
                partial(_ours, EXTENDED),
                _nutpie(EXTENDED, names),
                names,
                f"Two S × S Cholesky factors a gradient; {NUTS_TUNE} tuning and {NUTS_DRAWS} kept "
                "draws a chain. Our time includes the pilot run.",
            ),
        ]


def waits() -> list[measure.Wait]:
    return [
        measure.Wait("Spatial, Colorado, the paper's covariance", COLORADO.format({})),
        measure.Wait("Spatial, Colorado, site noise and yearly field", COLORADO.format(EXTENDED)),
    ]


def growth() -> list[measure.Growth]:
    short = "model.fit(draws=100, random_seed=1, cores=1, progressbar=False)"
    return [
        measure.Growth(
            "Spatial, simulated, more years",
            "80 sites × 16 years",
            SIMULATED.format(sites=80, years="16 * scale", options={}),
        ),
        measure.Growth(
            "Spatial, simulated, more sites",
            "10 sites × 16 years",
            SIMULATED.format(sites="10 * scale", years=16, options={}),
        ),
        measure.Growth(
            "Spatial, simulated, site noise and yearly field",
            "25 sites × 4 years, both growing; 400 draws",
            SIMULATED.format(
                sites="int(25 * scale**0.5)", years="int(4 * scale**0.5)", options=EXTENDED
            ),
            short,
        ),
        measure.Growth(
            "Spatial, simulated, a long autoregression",
            "12 sites × 250 times; 400 draws",
            SIMULATED.format(sites=12, years="250 * scale", options={"time_field": "ar1"}),
            short,
        ),
    ]


def limits() -> list[measure.Growth]:
    fitted = COLORADO.format({}) + "idata = model.fit(random_seed=1, cores=1, progressbar=False)"
    return [
        measure.Growth(
            "Spatial, simulated, the paper's covariance",
            "1,000 sites × 100 years",
            SIMULATED.format(sites=1000, years=100, options={}),
        ),
        measure.Growth(
            "Spatial, Colorado, a map",
            "500 × 500 cells",
            fitted,
            'model.predict_map(idata, 500, times=1975, fill="elevation", threshold=46)',
        ),
    ]
