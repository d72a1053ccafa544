"""Each family's coefficients, group sd, effects and own parameters, and the means of new rows."""

from collections.abc import Callable
from functools import partial
from typing import Any, NamedTuple

import numpy as np
import pandas as pd
from numpy.random import Generator
from scipy import special

import gibbsmith as gs
from benchmarks.calibration.study import Intervals, Truth, fit, from_draws
from gibbsmith.core.results import chains_of
from gibbsmith.core.types import Floats

MODEL = "Regression"

CUTPOINTS = np.array([-2.0, -0.3, 0.4, 2.5])


class Kind(NamedTuple):
    """A way to draw the columns of a response from η, with its mean and its true parameters."""

    options: dict[str, Any]
    draw: Callable[[Generator, Floats], dict[str, Any]]
    mean: Callable[[Floats], Floats]
    own: dict[str, Any] = {}  # noqa: RUF012


def _out_of_trials(rng: Generator, eta: Floats) -> dict[str, Any]:
    trials = rng.integers(1, 30, eta.size)
    return {"y": rng.binomial(trials, special.expit(eta)), "n": trials}


def _spread_counts(rng: Generator, eta: Floats, zeros: float = 0.0) -> dict[str, Any]:
    counts = rng.poisson(np.exp(eta) * rng.gamma(1.5, 1 / 1.5, eta.size))
    return {"y": counts * (rng.random(eta.size) >= zeros)}


def _detected(rng: Generator, eta: Floats, nu: float) -> dict[str, Any]:
    """Each row has one of three limits."""
    errors = rng.normal(size=eta.size) if nu == np.inf else rng.standard_t(nu, eta.size)
    value, limit = eta + 1.5 * errors, rng.choice([0.0, 0.7, 1.6], eta.size)
    return {"y": np.maximum(value, limit), "below": value < limit}


def _chances(eta: Floats) -> Floats:
    return np.diff(special.expit(CUTPOINTS - eta[:, None]), prepend=0, append=1)


# fmt: off
YES_NO = Kind({"family": "binomial"}, lambda rng, eta: {"y": rng.logistic(eta) > 0}, special.expit)
TRIALS = Kind({"family": "binomial", "trials": "n"}, _out_of_trials, special.expit)
POISSON = Kind({"family": "poisson"}, lambda rng, eta: {"y": rng.poisson(np.exp(eta))}, np.exp)
SPREAD = Kind({"family": "negative-binomial"}, _spread_counts, np.exp, {"shape": 1.5})
ZEROS = Kind({"family": "poisson", "zero_inflated": True},
             lambda rng, eta: {"y": rng.poisson(np.exp(eta)) * (rng.random(eta.size) > 0.3)},
             lambda eta: 0.7 * np.exp(eta), {"zero_share": 0.3})
BOTH = Kind({"family": "negative-binomial", "zero_inflated": True},
            partial(_spread_counts, zeros=0.2), lambda eta: 0.8 * np.exp(eta),
            {"shape": 1.5, "zero_share": 0.2})
AMOUNTS = Kind({"family": "gamma"}, lambda rng, eta: {"y": rng.gamma(3, np.exp(eta) / 3)}, np.exp,
               {"shape": 3.0})
RATINGS = Kind({"family": "ordinal"},
               lambda rng, eta: {"y": np.searchsorted(CUTPOINTS, rng.logistic(eta))}, _chances,
               {"cutpoints": CUTPOINTS})
LIMITS = Kind({"censored": "below"}, partial(_detected, nu=np.inf), np.array, {"sigma": 1.5})
HEAVY = Kind({"family": "student", "censored": "below"}, partial(_detected, nu=5), np.array,
             {"sigma": 1.5})
# fmt: on


def _groups(
    kind: Kind, levels: int, rows: int, beta: list[float], sd: float, rng: Generator
) -> dict[str, Intervals]:
    """An arm that varies between levels, and a number. Half of the new rows are in new levels."""
    count = levels * rows
    g = np.r_[np.arange(count) % levels, rng.integers(2 * levels, size=20)]
    x, u = np.c_[np.ones(g.size), g % 2, rng.normal(size=g.size)], rng.normal(0, sd, 2 * levels)
    eta = x @ beta + u[g]
    table = pd.DataFrame({"arm": x[:, 1], "x": x[:, 2], "g": g, **kind.draw(rng, eta)})
    model = gs.Regression(table[:count], "y ~ arm + x + (1 | g)", **kind.options)
    idata = fit(model, rng)
    found, drawn = model.predict(idata, table[count:], kind="signal", random_seed=rng), {}
    if kind.own:
        truth = np.hstack(list(kind.own.values()))
        own = np.dstack([chains_of(idata, name) for name in kind.own])
        drawn["own parameters"] = from_draws(truth, own)
    slopes = chains_of(idata, "beta")
    return {
        "coefficients": from_draws(beta[-slopes.shape[-1] :], slopes),
        "group sd": from_draws(sd, chains_of(idata, "sd")),
        "effects": from_draws(u[:levels], chains_of(idata, "effects", "latent")),
        "means of new rows": from_draws(kind.mean(eta[count:]), found["draws"]),
        **drawn,
    }


TRUTHS = [
    Truth("Yes or no, 40 groups of 10", partial(_groups, YES_NO, 40, 10, [-0.5, 0.8, 0.5], 1.0)),
    Truth("Yes or no, large sd", partial(_groups, YES_NO, 150, 6, [-1.5, 0.0, -1.5], 4.0)),
    Truth("Yes or no, four groups", partial(_groups, YES_NO, 4, 40, [0.3, 1.0, 0.5], 0.7)),
    Truth("Yes or no, often separated", partial(_groups, YES_NO, 10, 6, [-4.0, 4.0, 1.0], 0.5)),
    Truth("Yes or no, steep slope", partial(_groups, YES_NO, 20, 20, [0.0, 1.0, 5.0], 1.0)),
    Truth("About 20 events in 3,000", partial(_groups, YES_NO, 30, 100, [-5.7, 0.7, 0.5], 0.5)),
    Truth("Out of trials", partial(_groups, TRIALS, 15, 4, [-1.0, 0.5, 0.3], 0.6)),
    Truth("Poisson, mostly zeros", partial(_groups, POISSON, 30, 6, [-1.5, 0.5, 0.3], 0.8)),
    Truth("Poisson, in the thousands", partial(_groups, POISSON, 12, 5, [8.0, 0.2, 0.1], 0.3)),
    Truth("Negative binomial", partial(_groups, SPREAD, 25, 8, [1.0, -0.5, 0.4], 0.5)),
    Truth("Poisson, 30% more zeros", partial(_groups, ZEROS, 25, 8, [1.0, 0.5, 0.3], 0.5)),
    Truth("Negative binomial, 20% more zeros", partial(_groups, BOTH, 25, 12, [2, 0, 0.3], 0.5)),
    Truth("Gamma", partial(_groups, AMOUNTS, 15, 6, [6.0, 0.3, -0.2], 0.4)),
    Truth("Five ratings", partial(_groups, RATINGS, 25, 12, [0.0, 1.0, 0.7], 1.0)),
    Truth("Normal, 80% censored", partial(_groups, LIMITS, 25, 10, [-1.5, 0.8, 0.5], 1.0)),
    Truth("Student-t, half censored", partial(_groups, HEAVY, 20, 8, [0.4, 0.8, 0.5], 1.0)),
]
