"""The exact posterior of a tiny table: every partition, dense densities, and quadrature.

In a cluster y ~ N(z, Λ⁻¹) and z ~ N(mean, (κ Λ)⁻¹), and Λ is Wishart with 2a degrees of freedom and
scale (2B)⁻¹. Records that share Λ are therefore matrix Normal given Λ, and matrix Student without.
Whatever else is unknown is integrated by `Nodes`. Nothing here uses the library.
"""

from functools import cache
from itertools import product
from typing import NamedTuple

import numpy as np
from scipy import special, stats

from tests.models.mixture.exact import partitions

NAN = np.nan
KERNELS = "location", "location-scale"
Y = np.array(
    [
        [-2.1, -0.4, 3.0],
        [-1.2, 0.9, 1.1],
        [0.3, 0.2, 2.4],
        [1.0, 2.3, -0.5],
        [2.6, 1.4, 0.2],
        [3.1, -1.9, 1.7],
    ]
)
MEAN, RATE = np.array([0.5, -0.3, 1.0]), np.array([1.7, 0.8, 2.9])
KAPPA, SHAPE, ALPHA = 0.3, 2.6, 1.8


def priors(d):
    return {
        "mean": MEAN[:d].tolist(),
        "kappa": KAPPA,
        "precision_shape": SHAPE,
        "precision_rate": RATE[:d].tolist(),
    }


def table(d, missing=(), n=6):
    """The first n rows and d columns, without the cells at some (row, column) places."""
    y = Y[:n, :d].copy()
    for place in missing:
        y[place] = NAN
    return y


class Nodes(NamedTuple):
    """A quadrature rule along each field's first axis: centred tables, κ, a, B and log mass."""

    y: np.ndarray
    kappa: np.ndarray
    shape: np.ndarray
    rate: np.ndarray
    log_mass: np.ndarray


def line(points, centre=0.0, scale=1.0):
    """Gauss–Legendre nodes and weights for the whole line, through x = centre + scale tan θ."""
    angle, weight = np.pi / 2 * np.array(np.polynomial.legendre.leggauss(points))
    return centre + scale * np.tan(angle), scale * weight / np.cos(angle) ** 2


def fixed(y, resolution=0.0, points=(32, 5)):
    """The fixed priors. A missing cell is integrated out, and a rounded one averaged over."""
    d = y.shape[1]
    y, width = y - MEAN[:d], np.broadcast_to(resolution, y.shape)
    offsets, shares = np.array(np.polynomial.legendre.leggauss(points[1])) / 2
    inexact, rules = np.isnan(y) | (width > 0), []
    for value, own in zip(y[inexact], width[inexact], strict=True):
        rule = line(points[0], 0.5, 2.5) if np.isnan(value) else (value + own * offsets, shares)
        rules.append(np.transpose(rule))
    cells = np.array(list(product(*rules))) if rules else np.empty((1, 0, 2))
    tables = np.tile(y, (len(cells), 1, 1))
    tables[:, inexact] = cells[..., 0]
    base = np.array([KAPPA]), np.array([SHAPE]), np.diag(RATE[:d])[None]
    return Nodes(tables, *base, np.log(cells[..., 1]).sum(axis=1))


def learned(y, kernel, points=2**13, seed=0):
    """The default priors of two columns, and up to one missing cell, by scrambled Sobol points.

    κ ~ Gamma(1, rate 4). A shared Λ has a = 2 and B = variances / 16. Otherwise
    log(a − 3/2) ~ N(log 2, 1.5²) and B = a S, where S is Wishart with 3 degrees of freedom and a
    mean of variances / 2.
    """
    u = stats.qmc.Sobol(6, seed=seed).random(points).T
    sd, y = np.nanstd(y, axis=0, ddof=1), y - np.nanmean(y, axis=0)
    kappa, shape, rate = stats.expon.ppf(u[0]) / 4, np.array([2.0]), np.diag(sd**2 / 16)[None]
    if kernel == "location-scale":
        shape, factor = 1.5 + 2 * np.exp(1.5 * stats.norm.ppf(u[2])), np.zeros((points, 2, 2))
        factor[:, 0, 0], factor[:, 1, 1] = stats.chi.ppf(u[3], 3), stats.chi.ppf(u[4], 2)
        factor[:, 1, 0] = stats.norm.ppf(u[5])
        rate = shape[:, None, None] * np.outer(sd, sd) / 6 * (factor @ factor.swapaxes(1, 2))
    tables, log_mass = np.tile(y, (points, 1, 1)), np.full(points, -np.log(points))
    for row, column in np.argwhere(np.isnan(y)):
        spread = stats.cauchy(0, sd[column])
        tables[:, row, column] = spread.ppf(u[1])
        log_mass -= spread.logpdf(tables[:, row, column])
    return Nodes(tables, kappa, shape, rate, log_mass)


def log_sharing(y, same, kappa, shape, rate):
    """log p(rows that share Λ) and the rate of Λ's posterior, for each node.

    The rows' covariance is I + same / κ, where `same` says which of them share a location.
    """
    n, d = y.shape[-2:]
    lengths, axes = np.linalg.eigh(same.astype(float))
    variances, turned = 1 + lengths.round() / kappa[:, None], axes.T @ y
    after = rate + turned.swapaxes(1, 2) @ (turned / variances[..., None]) / 2
    total = special.multigammaln(shape + n / 2, d) - special.multigammaln(shape, d)
    total = total - d * np.log(2 * np.pi * variances).sum(axis=1) / 2
    total = total + shape * np.linalg.slogdet(rate)[1]
    return total - (shape + n / 2) * np.linalg.slogdet(after)[1], after


def log_likelihoods(nodes, kernel, labelings):
    """log p(y | labels, node) and the node's log mass, as labelings × nodes."""

    @cache
    def own(rows):
        return log_sharing(nodes.y[:, rows], np.ones((len(rows),) * 2), *nodes[1:4])[0]

    def whole(labels):
        if kernel == "location":
            return log_sharing(nodes.y, labels[:, None] == labels, *nodes[1:4])[0]
        return sum(own(tuple(np.flatnonzero(labels == k))) for k in range(labels.max() + 1))

    return np.array([whole(labels) for labels in np.array(labelings)]) + nodes.log_mass


def log_restaurant(labels, alpha):
    sizes = np.bincount(labels)
    total = sizes.size * np.log(alpha) + special.gammaln(sizes).sum()
    return total + special.gammaln(alpha) - special.gammaln(alpha + len(labels))


class Posterior:
    """That of the partitions and of the nodes, given the number of `clusters` if there is one."""

    def __init__(self, nodes, kernel, alpha=ALPHA, clusters=None):
        every = partitions(nodes.y.shape[1])
        labelings = [labels for labels in every if clusters in (None, max(labels) + 1)]
        joint = log_likelihoods(nodes, kernel, labelings)
        joint += np.array([log_restaurant(labels, alpha) for labels in labelings])[:, None]
        self.nodes, self.labels = nodes, np.array(labelings)
        self.log_weights = dict(zip(labelings, special.logsumexp(joint, axis=1), strict=True))
        self.log_evidence = special.logsumexp(list(self.log_weights.values()))
        self.joint = np.exp(joint - self.log_evidence)

    def mean(self, values):
        """The posterior mean of what has a value at each node."""
        return np.tensordot(self.joint.sum(axis=0), values, 1)

    def shared_precision(self):
        """The posterior mean of Λ under the location kernel."""
        nodes, total = self.nodes, 0.0
        for labels, mass in zip(self.labels, self.joint, strict=True):
            after = log_sharing(nodes.y, labels[:, None] == labels, *nodes[1:4])[1]
            total += np.tensordot(mass * (nodes.shape + labels.size / 2), np.linalg.inv(after), 1)
        return total


@cache
def posterior(kernel, d, missing=(), clusters=None):
    """That of `table` under the fixed priors."""
    return Posterior(fixed(table(d, missing)), kernel, clusters=clusters)


def drawn_densities(idata, x):
    """The density of each draw's mixture at some rows, from the result's own variables."""
    weight, location, scale, pairs = (
        idata.latent[name].to_numpy()[0] for name in ("weight", "location", "scale", "correlation")
    )
    d = location.shape[-1]
    correlation, (rows, columns) = np.tile(np.eye(d), (*weight.shape, 1, 1)), np.tril_indices(d, -1)
    correlation[..., rows, columns] = correlation[..., columns, rows] = pairs
    covariance, found = correlation * scale[..., None] * scale[..., None, :], []
    for row in x:
        seen = ~np.isnan(row)
        gap, own = (row - location)[..., seen, None], covariance[..., seen, :][..., seen]
        distance = (gap * np.linalg.solve(own, gap)).sum(axis=(-1, -2))
        found.append(
            np.sum(weight * np.exp(-distance / 2) / np.linalg.det(2 * np.pi * own) ** 0.5, 1)
        )
    return np.transpose(found)
