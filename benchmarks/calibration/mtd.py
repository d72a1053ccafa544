"""Mixture transition distributions: few states and many, with weights that are even or small."""

from functools import partial

import numpy as np
from numpy.random import Generator

import gibbsmith as gs
from benchmarks.calibration import chain
from benchmarks.calibration.study import Intervals, Truth, fit, from_draws

MODEL = "MTD"


def series(
    lam: list[float], matrix: chain.Matrix, length: int, rng: Generator
) -> dict[str, Intervals]:
    Q = matrix(rng)
    model = gs.MTD(gs.MTD.simulate(lam, Q, length, random_seed=rng), len(lam), states=range(len(Q)))
    posterior = (idata := fit(model, rng))["posterior"]
    return {
        "lag weights": from_draws(np.array(lam), posterior["lam"]),
        "transitions": chain.entries(Q, posterior["Q"].values),
        "long-run shares": from_draws(chain.long_run(Q), model.stationary(idata)),
    }


def truth(name: str, lam: list[float], matrix: chain.Matrix, length: int, count: int) -> Truth:
    return Truth(name, partial(series, lam, matrix, length), count)


TRUTHS = [
    truth("2 states, 150 steps", [0.7, 0.3], chain.two_states, 150, 100),
    truth("3 states, 5,000 steps", [0.8, 0.15, 0.05], partial(chain.sticky, 3, 0.7), 5000, 50),
    truth("6 sticky states", [0.5, 0.3, 0.2], partial(chain.sticky, 6, 0.85), 1000, 50),
    truth("20 sparse states", [0.7, 0.3], partial(chain.sparse, 20), 1000, 50),
    truth("8 nearly uniform states", [0.6, 0.4], partial(chain.uneven, 8, 0.2, 0), 1000, 50),
    truth("10 states, some rare", [0.3, 0.7], partial(chain.uneven, 10, 1.0, 1.2), 800, 60),
    Truth("a rare ending, 12 pages", partial(chain.visits, partial(gs.MTD, order=2), 12), 100),
]
