"""The exact posterior of a tiny mixture: every partition, dense densities, and quadrature."""

from functools import cache
from itertools import product

import numpy as np
from scipy import special, stats

Y = (-3.1, -2.4, -0.2, 0.3, 0.9, 2.2, 7.5)
MEAN, SD, KAPPA, SHAPE, RATE, ALPHA, ALPHA_SHAPE, ALPHA_RATE = (
    0.5,
    3.0,
    0.2,
    2.5,
    1.7,
    2.5,
    3.0,
    1.6,
)
SETTINGS = list(product(["location", "location-scale"], [ALPHA, "estimate"]))


def priors(kernel, alpha):
    chosen = {"mean": MEAN, "precision_shape": SHAPE, "precision_rate": RATE}
    chosen |= {"sd": SD} if kernel == "location" else {"kappa": KAPPA}
    if alpha == "estimate":
        chosen |= {"alpha_shape": ALPHA_SHAPE, "alpha_rate": ALPHA_RATE}
    return chosen


def partitions(n):
    found = [(0,)]
    for _ in range(n - 1):
        found = [(*labels, k) for labels in found for k in range(max(labels) + 2)]
    return found


def _gamma_grid(shape, rate):
    logs, step = np.linspace(-9, 4.5, 136, retstep=True)
    return np.exp(logs), stats.gamma.logpdf(np.exp(logs), shape, scale=1 / rate) + logs + np.log(
        step
    )


PRECISIONS, LOG_PRECISION_MASS = _gamma_grid(SHAPE, RATE)
ALPHAS, LOG_ALPHA_MASS = _gamma_grid(ALPHA_SHAPE, ALPHA_RATE)


@cache
def _cluster(values, kernel):
    n, centred = len(values), np.array(values) - MEAN
    if kernel == "location-scale":
        shape = RATE / SHAPE * (np.eye(n) + 1 / KAPPA)
        return np.array([stats.multivariate_t(np.zeros(n), shape, df=2 * SHAPE).logpdf(centred)])
    covariance = np.eye(n) / PRECISIONS[:, None, None] + SD**2
    distance = np.linalg.inv(covariance) @ centred @ centred
    return -(n * np.log(2 * np.pi) + np.linalg.slogdet(covariance)[1] + distance) / 2


class Posterior:
    """That of the partitions, given the number of `clusters` if there is one."""

    def __init__(self, kernel, alpha, y=Y, clusters=None):
        n = len(y)
        labelings = [labels for labels in partitions(n) if clusters in (None, max(labels) + 1)]
        alphas, mass = (ALPHAS, LOG_ALPHA_MASS) if alpha == "estimate" else (np.array([alpha]), 0.0)
        mass = mass + special.gammaln(alphas) - special.gammaln(alphas + n)
        self.log_weights, means = {}, []
        for labels in labelings:
            sizes = np.bincount(labels)
            groups = [tuple(np.array(y)[np.equal(labels, k)]) for k in range(sizes.size)]
            fit = sum(_cluster(group, kernel) for group in groups)
            fit = fit + (LOG_PRECISION_MASS if kernel == "location" else 0)
            prior = mass + sizes.size * np.log(alphas) + special.gammaln(sizes).sum()
            self.log_weights[labels] = special.logsumexp(fit) + special.logsumexp(prior)
            precision = special.softmax(fit) @ PRECISIONS if kernel == "location" else np.nan
            means.append([sizes.size, precision, special.softmax(prior) @ alphas])
        self.log_evidence = special.logsumexp(list(self.log_weights.values()))
        self.probabilities = special.softmax(list(self.log_weights.values()))
        self.n_clusters, self.precision, self.alpha = self.probabilities @ means
        self.labels = np.array(labelings)
        same = self.labels[:, :, None] == self.labels[:, None, :]
        self.coclustering = np.tensordot(self.probabilities, same, 1)


posterior = cache(Posterior)


def leave_one_out(kernel, alpha):
    rest = [posterior(kernel, alpha, Y[:i] + Y[i + 1 :]).log_evidence for i in range(len(Y))]
    return posterior(kernel, alpha).log_evidence - np.array(rest)


def density(kernel, alpha, x):
    return np.exp(
        posterior(kernel, alpha, (*Y, x)).log_evidence - posterior(kernel, alpha).log_evidence
    )
