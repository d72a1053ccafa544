"""Slow, direct answers that share no code with the library. States are 0, …, m − 1."""

from collections import Counter
from itertools import product

import numpy as np
import pandas as pd
from scipy.special import gammaln, logsumexp, roots_jacobi, softmax

from tests.support import outside_data

QUIET = {"cores": 1, "progressbar": False}


def wind():
    return pd.read_csv(outside_data("koeberg_wind.csv"))["state"]


def seizures():
    return pd.read_csv(outside_data("epileptic_seizures.csv"))["seizure"]


def mvad():
    """The school leavers, a row each, and their columns of months."""
    table = pd.read_csv(outside_data("mvad.csv"))
    return table, list(table.columns[2:])


def patterns(model):
    """What a model has counted, in the user's labels."""
    data, states = model._definition.data, list(model._definition.states)
    rows = zip(data.histories, data.outcomes, data.counts, strict=True)
    return {(*(states[k] for k in history), states[now]): n for history, now, n in rows}


def gamblers(count):
    """Simulated games from 2 until 0 or 4, each bet won with chance 0.6; and their rules."""
    rng, games = np.random.default_rng(0), [[2] for _ in range(count)]
    for game in games:
        while 0 < game[-1] < 4:
            game.append(game[-1] + (1 if rng.random() < 0.6 else -1))
    leaps = [(i, j) for i in (1, 2, 3) for j in range(5) if abs(i - j) != 1]
    return games, {"absorbing": [0, 4], "forbidden": leaps}


def allowed_law(lam, Q, allowed, older, latest):
    """Draws × next states at order 2, from Q as draws × (one matrix or two) × rows × columns."""
    terms = (lam[:, :1] * Q[:, 0, latest] + lam[:, 1:] * Q[:, -1, older]) * allowed[latest]
    return terms / terms.sum(axis=1, keepdims=True)


def song(motif, length, slips, seed):
    """A simulated song that repeats a motif, and now and then slips to a random place in it."""
    rng, place, notes = np.random.default_rng(seed), 0, []
    for _ in range(length):
        place = rng.integers(len(motif)) if rng.random() < slips else place
        notes.append(motif[place % len(motif)])
        place += 1
    return notes


def log_terms(x, lam, Q, given):
    """log P(x_t | past) for each t from `given` on. Q is one matrix, or one a lag."""
    Q = np.broadcast_to(Q, (len(lam), *np.shape(Q)[-2:]))
    return np.log(
        [
            sum(weight * Q[g, x[t - 1 - g], x[t]] for g, weight in enumerate(lam))
            for t in range(given, len(x))
        ]
    )


def log_polya(counts, prior):
    """The log probability of draws with these counts, under Dirichlet priors on the last axis."""
    prior = np.broadcast_to(prior, np.shape(counts))
    totals = gammaln(prior.sum(-1)) - gammaln((prior + counts).sum(-1))
    return (gammaln(prior + counts) - gammaln(prior)).sum() + totals.sum()


def assignments(x, order, m, *, b=0.5, a=0.5, per_lag=False):
    """log p(x, w) for every assignment w of lags, and the exact posterior means of λ and Q.

    `order` may be a list of lags.
    """
    back = order if isinstance(order, list) else range(1, order + 1)
    log_weights, lams, Qs, order = {}, [], [], len(back)
    for w in product(range(order), repeat=len(x) - back[-1]):
        lags, moves = np.bincount(w, minlength=order), np.zeros((order, m, m))
        for t, g in enumerate(w, back[-1]):
            moves[g, x[t - back[g]], x[t]] += 1
        moves = moves if per_lag else moves.sum(axis=0)
        log_weights[w] = log_polya(lags, b) + log_polya(moves, a)
        lams.append((lags + b) / (lags + b).sum())
        Qs.append((moves + a) / (moves + a).sum(axis=-1, keepdims=True))
    weights = softmax(list(log_weights.values()))
    return log_weights, weights @ np.array(lams), np.tensordot(weights, np.array(Qs), 1)


def quadrature(x, b=0.5):
    """The log evidence and the mean of λ₁, for two states at order 2.

    The likelihood is a polynomial, which Gauss-Jacobi rules of this size integrate exactly.
    """

    def beta_rule(shape):
        nodes, weights = roots_jacobi(len(x) // 2 + 1, shape - 1, shape - 1)
        return (nodes + 1) / 2, np.log(weights / weights.sum())

    (lam, log_lam), (q, log_q) = beta_rule(b), beta_rule(0.5)
    lam, ones = lam[:, None, None], (q[:, None], q[None, :])
    total = log_lam[:, None, None] + log_q[:, None] + log_q
    for (older, latest, now), count in Counter(zip(x, x[1:], x[2:], strict=False)).items():
        one = lam * ones[latest] + (1 - lam) * ones[older]
        total = total + count * np.log(one if now else 1 - one)
    return logsumexp(total), (softmax(total) * lam).sum()


def history_matrix(rows):
    """The square transition matrix between histories, from histories × next states."""
    size, m = rows.shape
    histories = list(product(range(m), repeat=round(np.log(size) / np.log(m))))
    square = np.zeros((size, size))
    for (i, history), j in product(enumerate(histories), range(m)):
        square[i, histories.index((*history[1:], j))] = rows[i, j]
    return square


def mtd_rows(lam, Q):
    """Histories (oldest state first, in sorted order) × next states."""
    Q = np.broadcast_to(Q, (len(lam), *np.shape(Q)[-2:]))
    return np.array(
        [
            sum(weight * Q[g, history[-1 - g]] for g, weight in enumerate(lam))
            for history in product(range(Q.shape[-1]), repeat=len(lam))
        ]
    )
