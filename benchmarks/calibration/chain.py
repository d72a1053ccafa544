"""Full Markov chains: sticky, sparse, nearly uniform, of order 2, and with a rare ending."""

from collections.abc import Callable
from functools import partial

import numpy as np
from numpy.random import Generator
from scipy.special import softmax

import gibbsmith as gs
from benchmarks.calibration.study import Intervals, Truth, fit, from_draws
from gibbsmith.core.types import Floats

MODEL = "MarkovChain"

#: Makes a true transition matrix, with a row for each history.
Matrix = Callable[[Generator], Floats]


def two_states(rng: Generator) -> Floats:
    return np.array([[0.85, 0.15], [0.35, 0.65]])


def sticky(m: int, stay: float, rng: Generator) -> Floats:
    """Each state has its own chance of staying, and moves mostly to its neighbours."""
    apart = np.abs(np.arange(m) - np.arange(m)[:, None])
    moves = softmax(np.where(apart, -0.5 * apart, -np.inf), axis=1)
    leave = (1 - stay) * rng.uniform(0.5, 1.5, (m, 1))
    return leave * moves + (1 - leave) * np.eye(m)


def one_brief(m: int, rng: Generator) -> Floats:
    """Sticky states, but for one that is soon left."""
    P = sticky(m, 0.9, rng)
    P[m // 2] = rng.dirichlet(np.full(m, 2.0))
    return P


def sparse(m: int, rng: Generator) -> Floats:
    """Each state has three successors."""
    P = np.zeros((m, m))
    for i in range(m):
        steps = np.append(1, rng.choice(np.arange(2, m + 1), 2, replace=False))
        P[i, (i + steps) % m] = rng.permutation([0.55, 0.3, 0.15])
    return P


def uneven(m: int, spread: float, power: float, rng: Generator) -> Floats:
    """Log-normal departures from shares that follow Zipf's law."""
    return softmax(spread * rng.normal(size=(m, m)) - power * np.log(np.arange(1, m + 1)), axis=1)


def second_order(m: int, spread: float, rng: Generator) -> Floats:
    """A sticky chain, whose odds the state before changes by log-normal factors."""
    first = np.log(np.tile(sticky(m, 0.6, rng), (m, 1)))
    return softmax(first + spread * rng.normal(size=first.shape), axis=1)


def long_run(P: Floats) -> Floats:
    """The stationary law of single states."""
    (size, m), rows = P.shape, np.arange(len(P))[:, None]
    moves = np.zeros((size, size))
    moves[rows, (rows * m + np.arange(m)) % size] = P
    return np.linalg.matrix_power(moves, 2**12)[0].reshape(-1, m).sum(axis=0)


def entries(truth: Floats, draws: Floats) -> Intervals:
    """Of the moves that can happen, since no interval of a Dirichlet law holds an exact 0."""
    return from_draws(truth[truth > 0], draws[:, :, truth > 0])


def series(matrix: Matrix, length: int, rng: Generator) -> dict[str, Intervals]:
    P = matrix(rng)
    states = range(m := P.shape[1])
    order = round(np.log(len(P)) / np.log(m))
    model = gs.MarkovChain(
        gs.MarkovChain.simulate(P, length, random_seed=rng), order, states=states
    )
    draws = (idata := fit(model, rng))["posterior"]["P"]
    histories = np.array([name.split(" → ") for name in draws["history"].values], int)
    return {
        "transitions": entries(P[histories @ m ** np.arange(order)[::-1]], draws.values),
        "long-run shares": from_draws(long_run(P), model.stationary(idata, random_seed=rng)),
    }


def visits(
    build: Callable[..., gs.MarkovChain | gs.MTD], pages: int, rng: Generator
) -> dict[str, Intervals]:
    """300 visits, of which about 4% end in a purchase. The endings are not declared."""
    ends = np.column_stack([rng.uniform(0.003, 0.017, pages), rng.uniform(0.15, 0.35, pages)])
    P = np.column_stack([sparse(pages, rng) * (1 - ends.sum(axis=1, keepdims=True)), ends])
    log = [[int(page)] for page in rng.integers(pages, size=300)]
    for visit in log:
        while visit[-1] < pages:
            visit.append(int(rng.choice(pages + 2, p=P[visit[-1]])))
    model = build([[f"{page:02}" for page in visit] for visit in log])
    found = model.absorption(fit(model, rng), random_seed=rng).isel(state=slice(pages), end=0)
    passes = np.linalg.inv(np.eye(pages) - P[:, :pages])

    def intervals(truth: Floats, name: str) -> Intervals:
        return Intervals(truth, *(found[name + end] for end in ("", "_lower", "_upper")))

    return {
        "chance of an ending": intervals(passes @ ends[:, 0], "probability"),
        "steps to an ending": intervals(passes.sum(axis=1), "steps"),
    }


TRUTHS = [
    Truth("2 states, 60 steps", partial(series, two_states, 60)),
    Truth("8 sticky states, 1,000 steps", partial(series, partial(sticky, 8, 0.9), 1000), 50),
    Truth("6 sticky states, one brief", partial(series, partial(one_brief, 6), 600), 50),
    Truth("20 sparse states, 500 steps", partial(series, partial(sparse, 20), 500), 30),
    Truth("50 sparse states, 2,000 steps", partial(series, partial(sparse, 50), 2000), 10),
    Truth("20 nearly uniform states", partial(series, partial(uneven, 20, 0.1, 0), 2000), 20),
    Truth("12 states, some rare", partial(series, partial(uneven, 12, 0.7, 1.2), 600), 30),
    Truth("order 2, 4 states", partial(series, partial(second_order, 4, 0.7), 500), 60),
    Truth("order 2, of a true order 1", partial(series, partial(second_order, 4, 0), 500), 60),
    Truth("a rare ending, 30 pages", partial(visits, partial(gs.MarkovChain, order=1), 30), 80),
    Truth("a rare ending, order 2", partial(visits, partial(gs.MarkovChain, order=2), 8), 100),
]
