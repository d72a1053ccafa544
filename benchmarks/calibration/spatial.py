"""Matérn fields of unit variance on the unit square, around a trend in the east and in a height.

A height is partly smooth, as land is. Two truths have a smoothness that the prior lacks.
"""

from functools import partial
from typing import Any

import numpy as np
import pandas as pd
from numpy.random import Generator
from scipy.spatial.distance import cdist

import gibbsmith as gs
from benchmarks.calibration.study import Intervals, Truth, fit, from_draws
from gibbsmith.custom_steps.kernels.spatial.correlation import matern

MODEL = "SpatialGP"

SLOPES = {"x": 1.0, "height": 0.5}


def _places(rng: Generator, count: int, clustered: bool) -> np.ndarray:
    if not clustered:
        return rng.random((count, 2))
    return rng.random((12, 2))[np.arange(count) % 12] + rng.normal(0, 0.015, (count, 2))


def simulate(
    rng: Generator,
    sites: int,
    nu: float,
    phi: float,
    nugget: float,
    *,
    clustered: bool = False,
    years: int = 1,
    errors: bool = False,
    scalars: bool = True,
    **options: Any,
) -> dict[str, Intervals]:
    """Several `years` add site noise and a yearly field, and lose a tenth of the records.

    Without `scalars` there are too few replicates to judge the slopes and the nugget.
    """
    tested = min(sites, 30 if scalars else 300)
    places = _places(rng, sites + tested, clustered)
    count = len(places)
    root = np.linalg.cholesky(matern(cdist(places, places), phi, nu) + 1e-9 * np.eye(count))
    table = pd.DataFrame(places, columns=["x", "y"])
    table["height"] = np.sin(4 * places @ rng.normal(size=2)) + rng.normal(0, 0.5, count)
    table["signal"] = table[list(SLOPES)] @ pd.Series(SLOPES) + root @ rng.normal(size=count)
    table["quirk"] = rng.normal(0, 0.3 * (years > 1), count)
    table = table.merge(pd.DataFrame({"year": range(years)}), how="cross")
    if years > 1:
        table["signal"] += 0.7 * (root @ rng.normal(size=(count, years))).ravel()
        options |= {"time": "year", "site_noise": True, "time_field": "independent"}
    table["se"] = errors * rng.uniform(0.05, 0.5, len(table))
    table["z"] = rng.normal(table["signal"] + table["quirk"], np.sqrt(nugget + table["se"] ** 2))
    data, new = table[: sites * years], table[sites * years :]
    data = data.sample(frac=0.9 if years > 1 else 1.0, random_state=rng)
    model = gs.SpatialGP(data, "z ~ x + height", ("x", "y"), se="se" if errors else None, **options)
    idata = fit(model, rng)

    def predicted(rows: pd.DataFrame, kind: str) -> np.ndarray:
        found = model.predict(idata, rows, kind=kind)
        truth = rows["signal" if kind == "signal" else "z"]
        return np.array([truth, found["mean"], found["lower"], found["upper"]])

    signal = predicted(pd.concat([new, data[: len(new)]]), "signal")
    found = {
        "signal at new sites": Intervals(*signal[:, : len(new)]),
        "signal at the sites": Intervals(*signal[:, len(new) :]),
        "new measurement": Intervals(*predicted(new, "observation")),
    }
    if scalars:
        posterior = idata["posterior"]
        found["slopes"] = from_draws([*SLOPES.values()], posterior["beta"].sel(term=[*SLOPES]))
        found["nugget"] = from_draws(nugget, posterior["tau2"])
    return found


def _truth(name: str, replicates: int = 100, **settings: Any) -> Truth:
    return Truth(name, partial(simulate, scalars=replicates >= 100, **settings), replicates)


TRUTHS = [
    _truth("rough, tiny nugget", sites=60, nu=0.5, phi=0.2, nugget=0.01),
    _truth("very smooth, tiny nugget", sites=50, nu=3.5, phi=0.08, nugget=0.003),
    _truth("short range, large nugget", sites=60, nu=1.5, phi=0.05, nugget=1.0),
    _truth("long range", sites=50, nu=0.5, phi=1.0, nugget=0.1),
    _truth("clustered sites", sites=60, nu=1.0, phi=0.05, nugget=0.1, clustered=True),
    _truth("20 sites", sites=20, nu=2.5, phi=0.12, nugget=0.2),
    _truth("known errors", 15, sites=60, nu=0.5, phi=0.2, nugget=0.1, errors=True),
    _truth("panel with gaps", 12, sites=40, nu=0.5, phi=0.3, nugget=0.1, years=8),
    _truth("2,500 sites", 4, sites=2500, nu=0.5, phi=0.1, nugget=0.1),
]
