"""The spatial model on many sites: a satellite image beside GPBoost, and simulated fields."""

import resource
from collections.abc import Sequence
from typing import Any

import numpy as np
import pandas as pd
from scipy import fft, stats

import gibbsmith as gs
from benchmarks import measure
from gibbsmith.core import diagnostics
from gibbsmith.core.threads import available_cores

ANGLE, RATIO = 60.0, 2.5
SIZES = (10_000, 100_000, 1_000_000)

#: So many fields, of so many sites each, show how often the intervals hold the truth.
FIELDS, SITES = 20, 3000

Row = dict[str, Any]


def satellite() -> tuple[pd.DataFrame, pd.DataFrame]:
    """The training and the test cells of Heaton et al. (2019)."""
    data = pd.read_csv(measure.outside("heaton_satellite.csv.gz")).dropna()
    return data[data["split"] == "train"], data[data["split"] == "test"]


def simulated(sites: int, seed: int) -> pd.DataFrame:
    """An exponential field with a nugget, at random cells of a lattice, by circulant embedding."""
    rng, side = np.random.default_rng(seed), int((2 * sites) ** 0.5) + 1
    x, turn = fft.fftfreq(2 * side, 1 / 2), np.radians(ANGLE)
    along, across = (
        a * x[:, None] + b * x
        for a, b in ((np.sin(turn), np.cos(turn)), (np.cos(turn), -np.sin(turn)))
    )
    spectrum = fft.rfft2(np.exp(-np.hypot(along / RATIO, across) / 0.03)).real.clip(0)
    field = fft.irfft2(np.sqrt(spectrum) * fft.rfft2(rng.normal(size=along.shape)))
    i, j = np.divmod(rng.choice(side**2, sites, replace=False), side)
    z = 2 * i / side + field[i, j] + rng.normal(0, 0.1, sites)
    return pd.DataFrame({"x": i / side, "y": j / side, "z": z})


def ours(train: pd.DataFrame, test: pd.DataFrame, anisotropy: bool) -> Row:
    model = gs.SpatialGP(train, "temp ~ lon + lat", ["lon", "lat"], nu=0.5, anisotropy=anisotropy)
    idata = model.fit(random_seed=1, progressbar=False)
    found = model.predict(idata, test).to_dataframe()
    return _scores(test, *(found[k] for k in ("mean", "sd", "lower", "upper"))) | _health(idata)


def gpboost(train: pd.DataFrame, test: pd.DataFrame) -> Row:
    import gpboost

    places, new = (part[["lon", "lat"]].to_numpy() for part in (train, test))
    model = gpboost.GPModel(
        gp_coords=places, cov_function="exponential", gp_approx="vecchia", num_neighbors=20
    )
    model.fit(y=train["temp"].to_numpy(), X=np.insert(places, 0, 1.0, axis=1))
    found = model.predict(gp_coords_pred=new, X_pred=np.insert(new, 0, 1.0, 1), predict_var=True)
    mean, sd = found["mu"], np.sqrt(found["var"])
    return _scores(test, mean, sd, *stats.norm(mean, sd).interval(0.95))


def recover(data: pd.DataFrame, seed: int, **options: Any) -> Row:
    """The 95% intervals of the angle and the ratio, from a default fit that also predicts."""
    model = gs.SpatialGP(data, "z ~ x + y", ["x", "y"], nu=0.5, anisotropy=True)
    idata = model.fit(random_seed=seed, progressbar=False, **options)
    model.predict(idata, data[["x", "y"]][: len(data) // 10] + 1e-4)
    posterior = idata["posterior"]
    ends = {k: np.quantile(posterior[k], [0.025, 0.975]).tolist() for k in ("angle", "ratio")}
    return ends | _health(idata)


def _scores(test: pd.DataFrame, mean: Any, sd: Any, lower: Any, upper: Any) -> Row:
    """The CRPS is a Normal's, as in the competition."""
    error = test["temp"] - mean
    z = error / sd
    crps = sd * (z * (2 * stats.norm.cdf(z) - 1) + 2 * stats.norm.pdf(z) - np.pi**-0.5)
    return {
        "mae": float(error.abs().mean()),
        "rmse": float(np.sqrt((error**2).mean())),
        "crps": float(crps.mean()),
        "coverage": float(test["temp"].between(lower, upper).mean()),
    }


def _health(idata: Any) -> Row:
    """R-hat and ESS, and in MB the most that the processes of the chains can have held at once."""
    table = diagnostics.convergence(idata["posterior"])
    each = resource.getrusage(resource.RUSAGE_CHILDREN).ru_maxrss / 1024
    workers = each * min(available_cores(), idata["posterior"].sizes["chain"])
    return {"r_hat": table["r_hat"].max(), "ess": table["ess_bulk"].min(), "workers": workers}


def _timed(setup: str, call: str) -> Row:
    found = measure.in_new_process(f"from benchmarks.sites import *\n{setup}", call, value="result")
    peak = found["peak"] + found["value"].get("workers", 0.0)
    return found["value"] | {"seconds": found["seconds"], "peak": peak}


def scores() -> list[Row]:
    satellite()  # Here, so that the lack of it is a skip.
    recover(simulated(SITES, 0), 0)  # Fills the kernel cache.
    calls = {
        "gibbsmith, anisotropic": "ours(*data, True)",
        "gibbsmith, isotropic": "ours(*data, False)",
        "GPBoost's point estimate, isotropic": "gpboost(*data)",
    }
    return [{"method": name} | _timed("data = satellite()", call) for name, call in calls.items()]


def fields() -> list[Row]:
    def count(rows: Sequence[Row], name: str, truth: float) -> str:
        return f"holds {truth:g} in {sum(r[name][0] < truth < r[name][1] for r in rows)}"

    many = [recover(simulated(SITES, seed), seed) for seed in range(FIELDS)]
    first = {
        "sites": f"{SITES:,}, in {FIELDS} fields",
        "angle": count(many, "angle", ANGLE),
        "ratio": count(many, "ratio", RATIO),
        "r_hat": max(row["r_hat"] for row in many),
        "ess": min(row["ess"] for row in many),
    }
    rows = [_timed(f"data = simulated({sites}, 0)", "recover(data, 1)") for sites in SIZES]
    for sites, row in zip(SIZES, rows, strict=True):
        row["sites"] = f"{sites:,}"
        row["angle"] = "{:.1f} to {:.1f}".format(*row["angle"])
        row["ratio"] = "{:.2f} to {:.2f}".format(*row["ratio"])
    return [first, *rows]
