"""Prices that switch between fixed regimes, and tracks of a few kinds of particle."""

from functools import partial
from typing import Any

import numpy as np
import pandas as pd
from numpy.random import Generator

import gibbsmith as gs
from benchmarks.calibration.study import Intervals, Truth, from_draws

MODEL = "BrownianMixture"


def _fit(model: Any, rng: Generator) -> Any:
    """Fewer draws than for other models, since these are several sweeps apart."""
    return model.fit(chains=2, draws=200, cores=1, progressbar=False, random_seed=rng)


def _simulate(
    volatility: list[float], steps: int, rng: Generator, drift: float = 0.0, **options: Any
) -> dict[str, Intervals]:
    table = gs.BrownianMixture.simulate(volatility, steps, drift=drift, random_seed=rng, **options)
    switching, value = "paths" not in options or "duration" in options, ["x", "y"]
    model = gs.BrownianMixture(
        table,
        value[: options.get("dimensions", 1)],
        time="time",
        path="path",
        switching=switching,
        se=options.get("se"),
        log=False,
    )
    idata = _fit(model, rng)
    band, posterior = model.volatility(idata), idata["posterior"]
    each = np.array(volatility)[table["regime"][band["obs"].to_numpy()]]
    # A true regime belongs to the row of the nearest volatility. Where the data cannot tell two
    # apart, they share a row, whose truth is the volatility of all their steps.
    regimes = model.regimes(idata)
    row = np.abs(np.log(regimes["volatility"].to_numpy() / each[:, None])).argmin(axis=1)
    pooled = pd.Series(each**2).groupby(row).mean() ** 0.5

    def of_rows(truth: pd.Series, name: str) -> Intervals:
        ends = (regimes[name + end].iloc[truth.index] for end in ("", "_lower", "_upper"))
        return Intervals(truth, *ends)

    found = {
        "step's volatility": Intervals(each, band["mean"], band["lower"], band["upper"]),
        "regime's volatility": of_rows(pooled, "volatility"),
        "drift": from_draws(drift, posterior["drift"].isel(coordinate=0, missing_dims="ignore")),
    }
    if "duration" in options and len(pooled) == len(volatility):
        stays = pd.Series(np.broadcast_to(options["duration"], len(pooled)), pooled.index)
        found["log duration"] = Intervals(*map(np.log, of_rows(stays, "duration")))
    return found


TRACKS = {"dimensions": 2, "gap": 0.01}
TRUTHS = [
    Truth("One regime, 250 steps", partial(_simulate, [1.0], 250, drift=0.1)),
    Truth("Two regimes, 60 steps", partial(_simulate, [1.0, 4.0], 60, drift=0.5, duration=20)),
    Truth(
        "Close regimes, 400 steps", partial(_simulate, [1.0, 1.6], 400, drift=-0.15, duration=80)
    ),
    Truth(
        "Brief storms, 400 steps", partial(_simulate, [1.0, 5.0], 400, drift=0.2, duration=[60, 8])
    ),
    Truth(
        "20 tracks, 100-fold apart",
        partial(_simulate, [0.1, 10.0], 20, drift=10, paths=20, **TRACKS),
    ),
    Truth(
        "60 short tracks, with errors",
        partial(_simulate, [0.3, 1.1, 3.5], 6, drift=2, paths=60, se=0.035, **TRACKS),
    ),
]
