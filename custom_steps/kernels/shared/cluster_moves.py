"""The collapsed Gibbs sampler of a Dirichlet process mixture of Normals, with split-merge moves.

Labels are numbered in order of first appearance, so that each partition has one labelling.
"""

import math
from typing import Any, NamedTuple

import numpy as np

from gibbsmith.core.types import Floats, Ints
from gibbsmith.custom_steps.kernels.shared.clusters import (
    COLUMNS,
    COUNT,
    HEIGHT,
    SQUARES,
    SUM,
    Prior,
    add_record,
    clear_row,
    gamma_ratios,
    label_weights,
    log_decay,
    log_marginal,
    log_partition,
    open_table,
    set_predictive,
    tabulate,
)
from gibbsmith.custom_steps.kernels.shared.draws import draw_slice
from gibbsmith.custom_steps.kernels.shared.jit import kernel


class Plan(NamedTuple):
    """What one sweep updates."""

    scan: bool = False
    split_merges: int = 0
    precision: bool = False
    alpha: bool = False


@kernel
def draw_labels(
    y: Floats,
    labels: Ints,
    table: Floats,
    rows: int,
    precision: float,
    alpha: float,
    prior: Prior,
    ratios: Floats,
    weights: Floats,
    rng: np.random.Generator,
) -> int:
    """Draw each label in turn from `label_weights`, and return the number of rows in use."""
    open_table(table, rows, precision, alpha, prior, ratios)
    for i in range(y.size):
        k = labels[i]
        add_record(table, k, y[i], -1.0)
        set_predictive(table, k, table[k, COUNT], precision, prior, ratios)
        remaining = rng.random() * label_weights(table, rows, y[i], prior, weights)[0]
        k = 0
        while k < rows and remaining >= weights[k]:
            remaining -= weights[k]
            k += 1
        if k == rows:
            k = 0
            while table[k, COUNT] > 0.0:
                k += 1
            if k == rows:
                rows += 1
                clear_row(table, rows)
                set_predictive(table, rows, alpha, precision, prior, ratios)
        labels[i] = k
        add_record(table, k, y[i], 1.0)
        set_predictive(table, k, table[k, COUNT], precision, prior, ratios)
    return rows


@kernel
def renumber(labels: Ints, rows: int, names: Ints) -> None:
    """Number the clusters in order of first appearance."""
    for k in range(rows):
        names[k] = -1
    seen = 0
    for i in range(labels.size):
        if names[labels[i]] < 0:
            names[labels[i]] = seen
            seen += 1
        labels[i] = names[labels[i]]


@kernel
def log_precision_density(log_precision: float, given: Any) -> float:
    """p(log φ | labels, y) ∝ φ^a exp(−b φ) Π_k p(records of k | φ)."""
    table, rows, prior = given
    precision = math.exp(log_precision)
    total = prior.shape * log_precision - prior.rate * precision
    for k in range(rows):
        total += log_marginal(table, k, precision, prior)
    return total


@kernel
def log_alpha_density(log_alpha: float, given: Any) -> float:
    """p(log α | K clusters of n records) ∝ α^(a + K) exp(−b α) Γ(α) / Γ(α + n)."""
    clusters, n, prior = given
    alpha = math.exp(log_alpha)
    if alpha == 0.0:
        return -math.inf
    # Γ(α) = Γ(α + 1) / α keeps its digits when α is tiny.
    power = prior.alpha_shape + (clusters - 1.0)
    return (
        power * log_alpha
        - prior.alpha_rate * alpha
        + math.lgamma(alpha + 1.0)
        - math.lgamma(alpha + n)
    )


@kernel
def pooled_precision(table: Floats, rows: int, prior: Prior) -> tuple[float, float]:
    """G(a + (n − K)/2, b + scatter within clusters / 2), which is close to p(φ | labels, y)."""
    shape, rate = prior.shape, prior.rate
    for k in range(rows):
        n = table[k, COUNT]
        if n > 1.0:
            shape += 0.5 * (n - 1.0)
            rate += 0.5 * max(table[k, SQUARES] - table[k, SUM] ** 2 / n, 0.0)
    return shape, rate


@kernel
def log_importance(
    table: Floats, rows: int, precision: float, alpha: float, prior: Prior, move_precision: bool
) -> float:
    """The log target of a split-merge move, less that of φ's proposal if φ moves with it."""
    total = log_partition(table, rows, precision, alpha, prior)
    if move_precision:
        shape, rate = pooled_precision(table, rows, prior)
        total += (prior.shape - shape) * math.log(precision) - (prior.rate - rate) * precision
        total += math.lgamma(shape) - shape * math.log(rate)
    return total


@kernel
def allocate(
    y: Floats,
    labels: Ints,
    i: int,
    j: int,
    trial: Floats,
    rows: int,
    precision: float,
    prior: Prior,
    move_precision: bool,
    ratios: Floats,
    members: Ints,
    floor: float,
    rng: np.random.Generator,
) -> tuple[float, int]:
    """Deal the cluster-mates of records i and j to one or the other, in a random order.

    If i and j are together, the deal is drawn: j's half goes to the trial table's last row, and
    to the front of `members`. If they are apart, the deal is the one that they have. Returns its
    log probability, or anything below `floor` once it is sure to end there, and the size of j's
    half. Nothing here depends on φ when φ moves too, so both directions deal by the same rule.
    """
    first, second, splitting = labels[i], rows - 1, labels[i] == labels[j]
    size = 0
    for m in range(y.size):
        members[size] = m
        size += (labels[m] == first or labels[m] == labels[j]) and m != i and m != j
    clear_row(trial, first)
    clear_row(trial, second)
    add_record(trial, first, y[i], 1.0)
    add_record(trial, second, y[j], 1.0)
    shape, rate = pooled_precision(trial, rows, prior)
    log_probability, moved = 0.0, 0
    for dealt in range(size):
        pick = dealt + int(rng.random() * (size - dealt))
        m, members[pick] = members[pick], members[dealt]
        guide = shape / rate if move_precision else precision
        set_predictive(trial, first, trial[first, COUNT], guide, prior, ratios)
        set_predictive(trial, second, trial[second, COUNT], guide, prior, ratios)
        gap = log_decay(trial, second, y[m], prior) - log_decay(trial, first, y[m], prior)
        odds = trial[second, HEIGHT] / trial[first, HEIGHT] * math.exp(min(max(gap, -300), 300))
        leaves = rng.random() * (1.0 + odds) < odds if splitting else labels[m] != first
        log_probability += math.log((odds if leaves else 1.0) / (1.0 + odds))
        if log_probability < floor:
            break
        k = second if leaves else first
        n = trial[k, COUNT]
        shape += 0.5
        rate += 0.5 * (y[m] - trial[k, SUM] / n) ** 2 * n / (n + 1.0)
        add_record(trial, k, y[m], 1.0)
        if leaves:
            members[moved] = m
            moved += 1
    members[moved] = j
    return log_probability, moved + 1


@kernel
def split_or_merge(
    y: Floats,
    labels: Ints,
    table: Floats,
    rows: int,
    precision: float,
    alpha: float,
    prior: Prior,
    move_precision: bool,
    ratios: Floats,
    trial: Floats,
    members: Ints,
    rng: np.random.Generator,
) -> tuple[int, float]:
    """One sequentially allocated split-merge proposal (Dahl and Newcomb, 2022).

    Two records are picked: together they propose a split, and apart a merge. A shared φ fitted to
    one wide cluster would veto every split of it, so `move_precision` proposes φ with the
    partition. Returns the number of rows in use, and φ.
    """
    i = int(rng.random() * y.size)
    j = (i + 1 + int(rng.random() * (y.size - 1))) % y.size
    first, second = labels[i], labels[j]
    clear_row(table, rows)
    for k in range(rows + 1):
        for column in (COUNT, SUM, SQUARES):
            trial[k, column] = table[k, column]
    level = log_importance(table, rows, precision, alpha, prior, move_precision)
    level -= rng.standard_exponential()
    deal = (y, labels, i, j, trial, rows + 1, precision, prior, move_precision, ratios, members)

    moved = 0
    if first == second:
        log_probability, moved = allocate(*deal, -math.inf, rng)
        level += log_probability
    else:
        for column in (COUNT, SUM, SQUARES):
            trial[first, column] += trial[second, column]
        clear_row(trial, second)
    proposed = precision
    if move_precision:
        shape, rate = pooled_precision(trial, rows + 1, prior)
        proposed = rng.standard_gamma(shape) / rate
    margin = log_importance(trial, rows + 1, proposed, alpha, prior, move_precision) - level
    # The reverse deal can only count against a merge, so most merges fail without it.
    if not 0.0 < margin < math.inf:
        return rows, precision
    if first == second:
        for m in range(moved):
            labels[members[m]] = rows
    elif allocate(*deal, -margin, rng)[0] > -margin:
        for m in range(y.size):
            if labels[m] == second:
                labels[m] = first
    else:
        return rows, precision
    renumber(labels, rows + 1, members)
    return tabulate(y, labels, table), proposed


@kernel
def run_sweeps(
    y: Floats,
    labels: Ints,
    precision: float,
    alpha: float,
    prior: Prior,
    plan: Plan,
    count: int,
    thin: int,
    rng: np.random.Generator,
) -> tuple[Ints, Floats, Floats]:
    """The labels, φ and α after each of `count` runs of `thin` sweeps. Overwrites `labels`."""
    n = y.size
    all_labels, precisions, alphas = (
        np.empty((count, n), np.int32),
        np.empty(count),
        np.empty(count),
    )
    table, trial = np.empty((n + 2, COLUMNS)), np.empty((n + 2, COLUMNS))
    weights, members = np.empty(n + 2), np.empty(n + 2, np.int32)
    ratios = gamma_ratios(n, prior)
    rows = tabulate(y, labels, table)
    for draw in range(count):
        for _ in range(thin):
            for _ in range(plan.split_merges):
                rows, precision = split_or_merge(
                    y, labels, table, rows, precision, alpha, prior, plan.precision,
                    ratios, trial, members, rng,
                )  # fmt: skip
            if plan.scan:
                rows = draw_labels(
                    y, labels, table, rows, precision, alpha, prior, ratios, weights, rng
                )
                renumber(labels, rows, members)
                rows = tabulate(y, labels, table)
            if plan.precision:
                start = math.log(precision)
                end = draw_slice(log_precision_density, start, (table, rows, prior), 1.0, rng)
                precision = math.exp(end)
            if plan.alpha:
                end = draw_slice(log_alpha_density, math.log(alpha), (rows, n, prior), 2.0, rng)
                alpha = math.exp(end)
        for i in range(n):
            all_labels[draw, i] = labels[i]
        precisions[draw], alphas[draw] = precision, alpha
    return all_labels, precisions, alphas
