"""Each family written from its equations with SciPy, as an independent answer."""

from collections.abc import Callable
from typing import Any, NamedTuple

import numpy as np
from scipy import special, stats

LIMITS = -0.5, 1.5


class Oracle(NamedTuple):
    """`draw(rng, eta, p)` gives columns, and `density(columns, eta, p)` each row's log density.

    `p` holds the variables of a posterior by name, and `own` is a true value of those.
    """

    options: dict[str, Any]
    own: dict[str, Any]
    draw: Callable
    density: Callable


def _binomial(rng, eta, p):
    n = 1 + np.arange(eta.size) % 5
    return {"y": rng.binomial(n, special.expit(eta)), "n": n}


def _counts(eta, p):
    if "shape" in p:
        return stats.nbinom(p["shape"], p["shape"] / (p["shape"] + np.exp(eta)))
    return stats.poisson(np.exp(eta))


def _draw_counts(rng, eta, p):
    rate = np.exp(eta) * (rng.gamma(p["shape"], 1 / p["shape"], eta.size) if "shape" in p else 1)
    return {"y": rng.poisson(rate) * (rng.random(eta.size) >= p.get("zero_share", 0))}


def _of_counts(d, eta, p):
    share, counted = p.get("zero_share", 0.0), _counts(eta, p).logpmf(d["y"])
    with np.errstate(divide="ignore"):
        return np.logaddexp(np.log(share * (d["y"] == 0)), np.log1p(-share) + counted)


def _of_ratings(d, eta, p):
    cuts = np.r_[-np.inf, p["cutpoints"], np.inf]
    lower, upper = cuts[d["y"]] - eta, cuts[d["y"] + 1] - eta
    sign = np.where(lower > 0, -1, 1)
    return np.log(sign * (special.expit(sign * upper) - special.expit(sign * lower)))


def _errors(eta, p):
    return stats.t(p["nu"], eta, p["sigma"]) if "nu" in p else stats.norm(eta, p["sigma"])


def _draw_censored(rng, eta, p):
    y = eta + p["sigma"] * (
        rng.standard_t(p["nu"], eta.size) if "nu" in p else rng.normal(size=eta.size)
    )
    side = np.select([y < LIMITS[0], y > LIMITS[1]], ["left", "right"], "none")
    return {"y": np.clip(y, *LIMITS), "side": side}


def _of_censored(d, eta, p):
    errors, y = _errors(eta, p), d["y"]
    tail = np.where(d["side"] == "left", errors.logcdf(y), errors.logsf(y))
    return np.where(d["side"] == "none", errors.logpdf(y), tail)


def _of_counts_named(family, **own):
    options = {"family": family, "zero_inflated": "zero_share" in own}
    return Oracle(options, own, _draw_counts, _of_counts)


ORACLES = {
    "yes-no": Oracle(
        {"family": "binomial"},
        {},
        lambda rng, eta, p: {"y": (rng.logistic(eta) > 0).astype(int)},
        lambda d, eta, p: special.log_expit((2 * d["y"] - 1) * eta),
    ),
    "trials": Oracle(
        {"family": "binomial", "trials": "n"},
        {},
        _binomial,
        lambda d, eta, p: (
            np.log(special.comb(d["n"], d["y"]))
            + d["y"] * special.log_expit(eta)
            + (d["n"] - d["y"]) * special.log_expit(-eta)
        ),
    ),
    "poisson": _of_counts_named("poisson"),
    "poisson-zeros": _of_counts_named("poisson", zero_share=0.3),
    "negative-binomial": _of_counts_named("negative-binomial", shape=1.5),
    "negative-binomial-zeros": _of_counts_named("negative-binomial", shape=3.0, zero_share=0.2),
    "gamma": Oracle(
        {"family": "gamma"},
        {"shape": 2.5},
        lambda rng, eta, p: {"y": rng.gamma(p["shape"], np.exp(eta) / p["shape"])},
        lambda d, eta, p: stats.gamma.logpdf(d["y"], p["shape"], scale=np.exp(eta) / p["shape"]),
    ),
    "ordinal": Oracle(
        {"family": "ordinal"},
        {"cutpoints": np.array([-0.7, 0.4, 1.5])},
        lambda rng, eta, p: {"y": np.searchsorted(p["cutpoints"], rng.logistic(eta))},
        _of_ratings,
    ),
    "censored": Oracle({"censored": "side"}, {"sigma": 0.8}, _draw_censored, _of_censored),
    "censored-student": Oracle(
        {"family": "student", "nu": "estimate", "censored": "side"},
        {"sigma": 0.6, "nu": 4.0},
        _draw_censored,
        _of_censored,
    ),
}


def simulated(name, levels=12, rows=8, sd=0.7, seed=1):
    """Columns with an intercept of 0.4, a slope of 0.5 in x, an offset o, and effects of g."""
    oracle, rng, g = ORACLES[name], np.random.default_rng(seed), np.arange(levels * rows) % levels
    x, offset = rng.normal(size=g.size), rng.uniform(-0.3, 0.3, g.size)
    eta = 0.4 + 0.5 * x + offset + rng.normal(0, sd, levels)[g]
    return {"x": x, "o": offset, "g": g, **oracle.draw(rng, eta, oracle.own)}
