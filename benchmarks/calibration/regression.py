"""The regression's coefficients, group sds (τ in a meta-analysis), effects and predictions."""

from collections.abc import Callable, Sequence
from functools import partial
from typing import Any

import numpy as np
import pandas as pd
from numpy.random import Generator

import gibbsmith as gs
from benchmarks.calibration.study import Intervals, Truth, fit, from_draws
from gibbsmith.core.results import chains_of
from gibbsmith.core.types import Floats

MODEL = "RobustRegression"

Errors = Callable[[Generator, int], Floats]


def _normal(rng: Generator, size: int) -> Floats:
    return rng.normal(size=size)


def _heavy(rng: Generator, size: int) -> Floats:
    return rng.standard_t(2.5, size)


def _blunders(rng: Generator, size: int) -> Floats:
    return rng.normal(size=size) * np.where(rng.random(size) < 0.04, 30, 1)


def _intervals(
    model: Any, rng: Generator, truths: Sequence[Any], new: pd.DataFrame, kind: str = "observation"
) -> dict[str, Intervals]:
    """`truths` are the coefficients, the sds, and the effects as effects × levels."""
    idata, (beta, sd, effects) = fit(model, rng), truths
    found = model.predict(idata, new, kind=kind, random_seed=rng)
    return {
        "coefficients": from_draws(beta, chains_of(idata, "beta")),
        "group sd": from_draws(sd, chains_of(idata, "sd")),
        "effects": from_draws(np.ravel(effects), chains_of(idata, "effects", "latent")),
        "predictions": Intervals(new["y"], found["mean"], found["lower"], found["upper"]),
    }


def _groups(
    levels: int, rows: int, sd: Sequence[float], errors: Errors, rng: Generator
) -> dict[str, Intervals]:
    """Intercepts and any slopes, correlated by 0.4. Half of the new rows are in new levels."""
    count, slopes = levels * rows, [f"x{k}" for k in range(1, len(sd))]
    g = np.r_[np.arange(count) % levels, rng.integers(2 * levels, size=40)]
    x = np.c_[np.ones(g.size), rng.normal(1, 1, (g.size, max(len(slopes), 1)))]
    shared, own = rng.normal(size=2 * levels), rng.normal(size=(len(sd), 2 * levels))
    u = np.c_[list(sd)] * (0.4**0.5 * shared + 0.6**0.5 * own)
    beta = np.resize([10, 0.5, 0, -2], x.shape[1])
    y = x @ beta + np.sum(x[:, : len(sd)] * u.T[g], axis=1) + errors(rng, g.size)
    table = pd.DataFrame(x[:, 1:], columns=slopes or ["x1"]).assign(y=y, g=g)
    formula = f"y ~ {' + '.join(slopes or ['x1'])} + ({' + '.join(['1', *slopes])} | g)"
    model = gs.RobustRegression(table[:count], formula)
    return _intervals(model, rng, (beta, sd, u[:, :levels]), table[count:])


def _calendar(rng: Generator) -> dict[str, Intervals]:
    """Each of 25 units has a line in each of two arms, over ten calendar years."""
    unit = np.r_[np.arange(250) // 10, rng.integers(50, size=40)]
    t, arm = np.arange(290) % 10, np.arange(290) % 2
    spread, beta = np.array([3, 1, 2, 0.7]), np.array([40, 1, 2, 0.5])
    u, x = spread[:, None] * rng.normal(size=(4, 50)), np.c_[np.ones(290), t, arm, t * arm]
    y = np.sum(x * (beta + u.T[unit]), axis=1) + rng.normal(0, 2, 290)
    table = pd.DataFrame({"y": y, "year": 2010 + t, "arm": arm, "unit": unit})
    model = gs.RobustRegression(table[:250], "y ~ year * arm + (year * arm | unit)")
    at_zero = np.kron(np.eye(2), [[1, -2010], [0, 1]])
    truths = at_zero @ beta, np.linalg.norm(at_zero * spread, axis=1), at_zero @ u[:, :25]
    return _intervals(model, rng, truths, table[250:])


def _studies(count: int, tau: float, rng: Generator) -> dict[str, Intervals]:
    """A meta-analysis. The predictions are of further studies' true values."""
    se, u = rng.uniform(0.1, 0.4, count), rng.normal(0, tau, count)
    table = {"y": 0.3 + u + rng.normal(0, se), "se": se, "study": range(count)}
    new = pd.DataFrame({"y": rng.normal(0.3, tau, 20), "study": range(count, count + 20)})
    model = gs.RobustRegression(table, "y ~ 1 + (1 | study)", se="se")
    return _intervals(model, rng, (0.3, tau, u), new, "signal")


TRUTHS = [
    Truth("Slopes, Normal errors", partial(_groups, 30, 6, [2, 0.5], _normal)),
    Truth("Slopes, heavy tails", partial(_groups, 30, 6, [2, 0.5], _heavy)),
    Truth("4% gross errors", partial(_groups, 20, 10, [1], _blunders)),
    Truth("Four groups", partial(_groups, 4, 15, [1], _normal)),
    Truth("300 pairs", partial(_groups, 300, 2, [0.6], _normal)),
    Truth("Tiny group sd", partial(_groups, 25, 8, [0.1], _normal)),
    Truth("Large group sd", partial(_groups, 12, 5, [30], _normal)),
    Truth("Six slopes", partial(_groups, 25, 20, [1, 1, 0.5, 0.5, 0.2, 0.2, 0.1], _normal)),
    Truth("Calendar years by arm", _calendar),
    Truth("5 studies", partial(_studies, 5, 0.2)),
    Truth("15 discordant studies", partial(_studies, 15, 1.0)),
    Truth("150 studies", partial(_studies, 150, 0.2)),
]
