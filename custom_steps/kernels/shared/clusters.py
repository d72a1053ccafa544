"""Normal clusters with their parameters integrated out: marginal and predictive densities.

Records are centred on the prior mean of the cluster locations. With r the prior variance of a
location over the variance within its cluster, the two kernels are

    location        y ~ N(z, 1/φ), φ shared,      z ~ N(0, spread)        r = spread φ
    location-scale  y ~ N(z, 1/φ), φ ~ G(a, b),   z ~ N(0, spread / φ)    r = spread

A *table* has one row per cluster. A row whose count is zero is a hole, and weighs nothing.
"""

import math
from typing import NamedTuple

import numpy as np

from gibbsmith.core.types import Floats, Ints
from gibbsmith.custom_steps.kernels.shared.jit import kernel

COUNT, SUM, SQUARES, CENTRE, SHARPNESS, HEIGHT = range(6)
COLUMNS = 6
LOG_2PI = math.log(2.0 * math.pi)


class Prior(NamedTuple):
    """The base measure, and the Gamma priors of the precision φ and the concentration α."""

    shared: bool
    spread: float
    shape: float = 1.0
    rate: float = 1.0
    alpha_shape: float = 1.0
    alpha_rate: float = 1.0


@kernel
def add_record(table: Floats, k: int, value: float, sign: float) -> None:
    """Put a record into cluster k (sign 1), or take it out (sign −1)."""
    table[k, COUNT] += sign
    table[k, SUM] += sign * value
    table[k, SQUARES] += sign * value * value
    if table[k, COUNT] == 0.0:
        table[k, SUM] = table[k, SQUARES] = 0.0


@kernel
def clear_row(table: Floats, k: int) -> None:
    """Make row k a hole."""
    table[k, COUNT] = table[k, SUM] = table[k, SQUARES] = 0.0


@kernel
def tabulate(y: Floats, labels: Ints, table: Floats) -> int:
    """Fill the table from the labels, and return the number of rows in use."""
    rows = 0
    for i in range(y.size):
        while rows <= labels[i]:
            clear_row(table, rows)
            rows += 1
        add_record(table, labels[i], y[i], 1.0)
    return rows


@kernel
def log_marginal(table: Floats, k: int, precision: float, prior: Prior) -> float:
    """log p(records of cluster k). With S = Σy² − r (Σy)² / (1 + n r), the density is

    location        (2π)^(−n/2) (1 + n r)^(−1/2) φ^(n/2) exp(−φ S / 2)
    location-scale  (2π)^(−n/2) (1 + n r)^(−1/2) Γ(a + n/2) b^a / (Γ(a) (b + S/2)^(a + n/2))
    """
    n = table[k, COUNT]
    r = prior.spread * precision if prior.shared else prior.spread
    scatter = max(table[k, SQUARES] - table[k, SUM] ** 2 * r / (1.0 + n * r), 0.0)
    common = -0.5 * (n * LOG_2PI + math.log1p(n * r))
    if prior.shared:
        return common + 0.5 * (n * math.log(precision) - precision * scatter)
    shape = prior.shape + 0.5 * n
    return (
        common
        + math.lgamma(shape)
        - math.lgamma(prior.shape)
        + prior.shape * math.log(prior.rate)
        - shape * math.log(prior.rate + 0.5 * scatter)
    )


@kernel
def log_partition(table: Floats, rows: int, precision: float, alpha: float, prior: Prior) -> float:
    """log p(labels | y, φ, α) = Σ_k [log α + log Γ(n_k) + log p(records of k)] + constant."""
    total = 0.0
    for k in range(rows):
        if table[k, COUNT] > 0.0:
            total += math.log(alpha) + math.lgamma(table[k, COUNT])
            total += log_marginal(table, k, precision, prior)
    return total


@kernel
def gamma_ratios(n: int, prior: Prior) -> Floats:
    """Γ(a + (m + 1)/2) / Γ(a + m/2) for m = 0..n: the constants of the Student predictives."""
    ratios = np.empty(n + 1)
    ratios[0] = math.exp(math.lgamma(prior.shape + 0.5) - math.lgamma(prior.shape))
    for m in range(n):
        ratios[m + 1] = (prior.shape + 0.5 * m) / ratios[m]
    return ratios


@kernel
def set_predictive(
    table: Floats, k: int, mass: float, precision: float, prior: Prior, ratios: Floats
) -> None:
    """Store mass × p(new record | cluster k), as HEIGHT × exp(`log_decay`).

    Its centre is r Σy / (1 + n r), and its variance is the cluster's times 1 + r / (1 + n r).
    It is Normal under the location kernel, and Student with 2a + n degrees of freedom otherwise.
    """
    n = table[k, COUNT]
    r = prior.spread * precision if prior.shared else prior.spread
    shrunk = r / (1.0 + n * r)
    centre = table[k, SUM] * shrunk
    if prior.shared:
        sharpness = 0.5 * precision / (1.0 + shrunk)
    else:
        scatter = max(table[k, SQUARES] - table[k, SUM] * centre, 0.0)
        sharpness = 1.0 / ((2.0 * prior.rate + scatter) * (1.0 + shrunk))
        mass *= ratios[int(n)]
    table[k, CENTRE] = centre
    table[k, SHARPNESS] = sharpness
    table[k, HEIGHT] = mass * math.sqrt(sharpness * (1.0 / math.pi))


@kernel
def log_decay(table: Floats, k: int, value: float, prior: Prior) -> float:
    """The logarithm of cluster k's predictive density at `value`, over that at its centre."""
    distance = table[k, SHARPNESS] * (value - table[k, CENTRE]) ** 2
    if prior.shared:
        return -distance
    return -(prior.shape + 0.5 * (table[k, COUNT] + 1.0)) * math.log(1.0 + distance)


@kernel
def open_table(
    table: Floats, rows: int, precision: float, alpha: float, prior: Prior, ratios: Floats
) -> None:
    """Set each cluster's predictive with mass n_k, and a new cluster's, in row `rows`, with α."""
    for k in range(rows):
        set_predictive(table, k, table[k, COUNT], precision, prior, ratios)
    clear_row(table, rows)
    set_predictive(table, rows, alpha, precision, prior, ratios)


@kernel
def label_weights(
    table: Floats, rows: int, value: float, prior: Prior, weights: Floats
) -> tuple[float, float]:
    """p(label = k | the rest) ∝ n_k p(value | cluster k), and α p(value) for a new cluster.

    Writes the weights over exp(shift), and returns their sum and the shift.
    """
    shift = -math.inf
    for k in range(rows + 1):
        weights[k] = log_decay(table, k, value, prior)
        shift = max(shift, weights[k])
    total = 0.0
    for k in range(rows + 1):
        weights[k] = table[k, HEIGHT] * math.exp(weights[k] - shift)
        total += weights[k]
    return total, shift


@kernel
def log_leave_one_out(
    y: Floats, neighbour: Ints, labels: Ints, precision: Floats, alpha: Floats, prior: Prior
) -> Floats:
    """log p(y_i | the other records, φ, α, all labels but those of i and its neighbour j).

    The posterior mean of its reciprocal is exactly 1 / p(y_i | the other records), which is what
    importance-sampling leave-one-out needs. Summing over j's label keeps that reciprocal tame for
    an isolated pair, where it would otherwise jump whenever j leaves.
    """
    n = y.size
    out = np.empty((labels.shape[0], n))
    table = np.empty((labels.max() + 3, COLUMNS))
    own, joins = np.empty(table.shape[0]), np.empty(table.shape[0])
    ratios = gamma_ratios(n, prior)
    for d in range(labels.shape[0]):
        rows = tabulate(y, labels[d], table)
        spare = rows + 1
        open_table(table, rows, precision[d], alpha[d], prior, ratios)
        for i in range(n):
            j = neighbour[i]
            for m in (i, j):
                k = labels[d, m]
                add_record(table, k, y[m], -1.0)
                set_predictive(table, k, table[k, COUNT], precision[d], prior, ratios)
            shift = label_weights(table, rows, y[i], prior, own)[1]
            scale = 1.0 / label_weights(table, rows, y[j], prior, joins)[0]
            total = own[rows]
            for k in range(rows):
                total += own[k] * max(1.0 - joins[k] * scale, 0.0)
            for k in range(rows + 1):
                if joins[k] > 0.0:
                    for column in (COUNT, SUM, SQUARES):
                        table[spare, column] = table[k, column]
                    add_record(table, spare, y[j], 1.0)
                    mass = table[spare, COUNT] * joins[k] * scale
                    set_predictive(table, spare, mass, precision[d], prior, ratios)
                    gap = log_decay(table, spare, y[i], prior) - shift
                    if gap > 300.0:
                        total, shift, gap = total * math.exp(-gap), shift + gap, 0.0
                    total += table[spare, HEIGHT] * math.exp(gap)
            out[d, i] = shift + math.log(total / (n - 1.0 + alpha[d]))
            for m in (i, j):
                k = labels[d, m]
                add_record(table, k, y[m], 1.0)
                set_predictive(table, k, table[k, COUNT], precision[d], prior, ratios)
    return out


def nearest_neighbours(y: Floats) -> Ints:
    """The position of the other record that is nearest to each."""
    order = np.argsort(y, kind="stable")
    gaps = np.diff(y[order], prepend=-np.inf, append=np.inf)
    nearest = np.empty_like(order)
    nearest[order] = order[np.arange(y.size) + np.where(gaps[:-1] <= gaps[1:], -1, 1)]
    return nearest
