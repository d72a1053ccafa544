"""The model from its equations: dense covariances, enumerated labels, plain simulation."""

import itertools

import numpy as np
from scipy import special, stats

from gibbsmith.core import results


def moves(transition, rate, wait):
    hold = np.exp(-rate * wait)
    return np.diag(hold) + (1 - hold)[:, None] * transition


def log_joint(labels, changes, spans, waits, volatility, drift, weight, transition, rate):
    """Of one path's labels and its changes, which are steps × coordinates."""
    total = np.log(weight[labels[0]])
    for j, k, wait in zip(labels, labels[1:], waits[1:], strict=False):
        total += np.log(moves(transition, rate, wait)[j, k])
    labels, spans = list(labels), np.array(spans)[:, None]
    sd = volatility[labels, None] * np.sqrt(spans)
    return total + stats.norm.logpdf(changes, drift[labels] * spans, sd).sum()


def enumerated(changes, spans, waits, *parameters):
    every = itertools.product(range(len(parameters[0])), repeat=len(changes))
    return {labels: log_joint(labels, changes, spans, waits, *parameters) for labels in every}


def log_switching(*arguments):
    return special.logsumexp(list(enumerated(*arguments).values()))


def covariance(times, errors, volatility):
    """Of the changes between positions, each of which has an error of its own."""
    difference = np.diff(np.eye(len(times)), axis=0)
    positions = volatility**2 * np.minimum.outer(times, times) + np.diag(np.square(errors))
    return difference @ positions @ difference.T


def log_track(places, times, errors, volatility, drift):
    """Of one path's changes in one regime. `places` and `errors` are points × coordinates."""
    return sum(
        stats.multivariate_normal.logpdf(
            np.diff(x), mu * np.diff(times), covariance(times, se, volatility)
        )
        for x, se, mu in zip(places.T, errors.T, drift, strict=True)
    )


def parameters(idata, draw, names=("volatility", "drift", "weight", "transition", "rate")):
    return [results.draws_of(idata, name, "latent")[draw] for name in names]
