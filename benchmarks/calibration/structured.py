"""Curves, serial correlation, areas and scales by level: each term's values and its parameters."""

from collections.abc import Callable
from functools import partial

import numpy as np
import pandas as pd
from numpy.random import Generator
from scipy import spatial

import gibbsmith as gs
from benchmarks.calibration.responses import POISSON, TRIALS, YES_NO, Kind
from benchmarks.calibration.study import Intervals, Truth, fit, from_draws
from gibbsmith.core.results import chains_of
from gibbsmith.core.types import Floats

MODEL = "Regression, with structured terms"

NORMAL = Kind({}, lambda rng, eta: {"y": rng.normal(eta, 0.5)}, np.array)
EXACT = Kind({}, lambda rng, eta: {"y": eta}, np.array)


def autoregression(rng: Generator, count: int, times: Floats, rho: float) -> Floats:
    """Series × times, of variance 1."""
    root = np.linalg.cholesky(rho ** np.abs(times - times[:, None]))
    return rng.normal(size=(count, times.size)) @ root.T


def _curve(
    kind: Kind, term: str, shape: Callable[[Floats, Floats], Floats], rows: int, rng: Generator
) -> dict[str, Intervals]:
    """The curve at 19 places in each of two levels of g, and the coefficient of a number."""
    x = np.r_[rng.random(rows), np.linspace(0.05, 0.95, 19).repeat(2)]
    g, w = np.arange(x.size) % 2, rng.normal(size=x.size) * (np.arange(x.size) < rows)
    eta = shape(x, g) + 0.3 * w
    table = pd.DataFrame({"x": x, "g": g, "w": w, **kind.draw(rng, eta)})
    model = gs.Regression(table[:rows], f"y ~ w + {term}", **kind.options)
    idata = fit(model, rng)
    found = model.predict(idata, table[rows:], kind="signal", random_seed=rng)
    return {
        "a coefficient": from_draws(0.3, chains_of(idata, "beta")[..., 1]),
        "the term's values": from_draws(kind.mean(eta[rows:]), found["draws"]),
    }


def _season(x: Floats, g: Floats) -> Floats:
    return np.cos(2 * np.pi * x) ** 8


def _series(
    kind: Kind, count: int, length: int, rho: float, uneven: bool, rng: Generator
) -> dict[str, Intervals]:
    """A covariate that is serially correlated too. Each series is forecast for three steps."""
    steps = rng.exponential(size=length + 3) + 0.05 if uneven else np.ones(length + 3)
    times = steps.cumsum()
    u, w = (autoregression(rng, count, times, r).ravel() for r in (rho, 0.8))
    eta = 1 + 0.3 * w + 0.7 * u
    table = pd.DataFrame({"t": np.tile(times, count), "w": w, **kind.draw(rng, eta)})
    table["id"], past = np.arange(eta.size) // times.size, table["t"] < times[length]
    model = gs.Regression(table[past], "y ~ w + ar1(t | id)", **kind.options)
    idata = fit(model, rng)
    found = model.predict(idata, table[~past], random_seed=rng)
    intervals = {
        "a coefficient": from_draws(0.3, chains_of(idata, "beta")[..., 1]),
        "new rows": from_draws(table["y"][~past], found["draws"]),
    }
    # Without noise, σ lies at the end of its range, and the other two can only be biased.
    if kind is not EXACT:
        own = np.dstack([chains_of(idata, "sd"), chains_of(idata, "autocorrelation")])
        intervals["its parameters"] = from_draws([0.7, rho], own)
        values = chains_of(idata, "term_values", "latent")
        intervals["the term's values"] = from_draws(0.7 * u[past], values)
    return intervals


def _areas(
    kind: Kind, level: float, risk: Callable[[Floats, Generator], Floats], rng: Generator
) -> dict[str, Intervals]:
    """A mainland of 90 areas, another of 8, and two islands. A tenth have no data."""
    places, w = rng.random((100, 2)), rng.normal(size=100)
    parts = (first + spatial.Delaunay(places[first:last]).simplices for first, last in _LANDS)
    triangles = np.vstack(list(parts))
    neighbours = {
        area: np.setdiff1d(triangles[(triangles == area).any(axis=1)], area) for area in range(100)
    }
    offset, seen = level + rng.normal(0, 0.7, 100), rng.permutation(100) >= 10
    eta = offset + 0.3 * w + risk(places, rng)
    table = pd.DataFrame({"area": range(100), "w": w, "o": offset, **kind.draw(rng, eta)})
    formula = "y ~ w + bym2(area) + offset(o)"
    model = gs.Regression(table[seen], formula, adjacency=neighbours, **kind.options)
    idata = fit(model, rng)
    draws = model.predict(idata, table, kind="signal", random_seed=rng)["draws"].to_numpy()
    return {
        "a coefficient": from_draws(0.3, chains_of(idata, "beta")[..., 1]),
        "the term's values": from_draws(kind.mean(eta[seen]), draws[..., seen]),
        "new rows": from_draws(kind.mean(eta[~seen]), draws[..., ~seen]),
    }


_LANDS = (0, 90), (90, 98)


def _gradient(places: Floats, rng: Generator) -> Floats:
    return 0.6 * np.sin(4 * places[:, 0]) * np.cos(3 * places[:, 1]) + rng.normal(0, 0.2, 100)


def _hot_spot(places: Floats, rng: Generator) -> Floats:
    return np.log(2.5) * (np.linalg.norm(places - 0.4, axis=1) < 0.2)


def _scales(sigma: list[float], rows: int, rng: Generator) -> dict[str, Intervals]:
    g, w = np.arange((rows + 2) * len(sigma)) % len(sigma), rng.normal(size=(rows + 2) * len(sigma))
    table = pd.DataFrame({"g": g, "w": w, "y": rng.normal(0.3 * w, np.array(sigma)[g])})
    old, new = table[: rows * len(sigma)], table[rows * len(sigma) :]
    idata = fit(model := gs.Regression(old, "y ~ w", scale_by="g"), rng)
    return {
        "a coefficient": from_draws(0.3, chains_of(idata, "beta")[..., 1]),
        "new rows": from_draws(new["y"], model.predict(idata, new, random_seed=rng)["draws"]),
        "its parameters": from_draws(sigma, chains_of(idata, "sigma")),
    }


# fmt: off
TRUTHS = [
    Truth("s: a straight line", partial(_curve, NORMAL, "s(x)", lambda x, g: 2 * x, 100)),
    Truth("s: two waves", partial(_curve, NORMAL, "s(x)", lambda x, g: np.sin(12 * x), 150)),
    Truth("s: a peak, in counts",
          partial(_curve, POISSON, "s(x)", lambda x, g: 1.5 * np.exp(-60 * (x - 0.4) ** 2), 200)),
    Truth("s: a threshold, in a yes or no",
          partial(_curve, YES_NO, "s(x)", lambda x, g: 6 * np.maximum(x - 0.5, 0) - 1, 300)),
    Truth("s: a line and a wave, by level",
          partial(_curve, NORMAL, "s(x, by=g)", lambda x, g: np.where(g, np.sin(7 * x), x), 200)),
    Truth("s: a short season",
          partial(_curve, NORMAL, "s(x, period=0.5)", _season, 200)),
    Truth("ar1: one series, no noise", partial(_series, EXACT, 1, 100, 0.7, False)),
    Truth("ar1: 25 series, uneven gaps", partial(_series, NORMAL, 25, 8, 0.6, True)),
    Truth("ar1: negative", partial(_series, NORMAL, 5, 30, -0.5, False)),
    Truth("ar1: counts", partial(_series, POISSON, 10, 20, 0.8, False)),
    Truth("bym2: a gradient", partial(_areas, POISSON, 2.0, _gradient)),
    Truth("bym2: a hot spot", partial(_areas, POISSON, 2.0, _hot_spot)),
    Truth("bym2: no pattern, few cases",
          partial(_areas, POISSON, 0.0, lambda _, rng: rng.normal(0, 0.4, 100))),
    Truth("bym2: out of trials", partial(_areas, TRIALS, -1.0, _gradient)),
    Truth("scale_by: one level of four is 20 times as tight",
          partial(_scales, [1, 1.2, 0.8, 0.05], 10)),
    Truth("scale_by: 20 equal levels", partial(_scales, [1.0] * 20, 5)),
]
# fmt: on
