"""The collapsed Gibbs sampler of a Dirichlet process mixture of Normals, with split-merge moves.

Labels are numbered in order of first appearance, so that each partition has one labelling.
"""

import math
from typing import Any, NamedTuple

import numpy as np

from gibbsmith.core.types import Floats, Ints
from gibbsmith.custom_steps.kernels.shared import clusters
from gibbsmith.custom_steps.kernels.shared import triangles as tri
from gibbsmith.custom_steps.kernels.shared.clusters import (
    ALPHA,
    COUNT,
    LOG_DET,
    RATIO,
    Prior,
    Table,
    add_record,
    follow_root,
    matrix_of,
    move_record,
    root_of,
    tabulate,
)
from gibbsmith.custom_steps.kernels.shared.draws import draw_slice
from gibbsmith.custom_steps.kernels.shared.jit import inlined, part, wide

#: A deal's two predictives are brought up to date whenever it has grown by this factor.
GROWTH = 1.5


class Plan(NamedTuple):
    """What one sweep updates.

    The pairs of records of `split_merges` are uniform, and so almost never fall in two small
    clusters. Those of `outer_moves` are among `outer`, whose first records are chosen most often;
    to be cheap, they are tried more rarely the more records the two clusters hold together.
    """

    scan: bool = False
    split_merges: int = 0
    precision: bool = False
    alpha: bool = False
    outer_moves: int = 0
    outer: Ints = np.empty(0, np.int64)


class Trial(NamedTuple):
    """A proposal: its sums and `top`; and room for a list of records, two terms and one more."""

    sums: Floats
    top: Floats
    members: Ints
    terms: Floats


@part
def draw_labels(
    y: Floats,
    labels: Ints,
    table: Table,
    rows: int,
    top: Floats,
    prior: Prior,
    weights: Floats,
    rng: np.random.Generator,
) -> int:
    """Draw each label in turn from `label_weights`, and return the number of rows in use."""
    clusters.open_table(table, rows, top, prior)
    for i in range(labels.size):
        own = wide(labels[i])
        total = clusters.label_weights(table, rows, y, i, own, top, prior, weights)[0]
        remaining, k = rng.random() * total, wide(0)
        while k < rows and remaining >= weights[k]:
            remaining -= weights[k]
            k += 1
        if k == own or (k == rows and table.sums[own, COUNT] == 1.0):
            continue
        move_record(table, own, y, i, -1.0, top, prior)
        if k == rows:
            k = wide(0)
            while table.sums[k, COUNT] > 0.0:
                k += 1
            if k == rows:
                rows += 1
                tri.assign(table.sums[rows], table.sums[k])
                tri.assign(table.terms[rows], table.terms[k])
        labels[i] = k
        move_record(table, k, y, i, 1.0, top, prior)
    return rows


@part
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


@part
def log_precision_density(log_precision: float, given: Any) -> float:
    """p(log φ | labels, y) ∝ φ^a exp(−b φ) Π_k p(records of k | φ). It leaves φ in `top`."""
    sums, top, prior, work = given
    root_of(top)[0] = math.exp(0.5 * log_precision)
    follow_root(top, prior)
    total = prior.shape * log_precision - prior.rate * matrix_of(top)[0]
    for k in range(sums.shape[0]):
        total += clusters.log_marginal(sums[k], top, prior, work)
    return total


@part
def log_alpha_density(log_alpha: float, given: Any) -> float:
    """p(log α | K clusters of n records) ∝ α^(a + K) exp(−b α) Γ(α) / Γ(α + n)."""
    count, n, prior = given
    alpha = math.exp(log_alpha)
    if alpha == 0.0:
        return -math.inf
    # Γ(α) = Γ(α + 1) / α keeps its digits when α is tiny.
    power = prior.alpha_shape + (count - 1.0)
    return (
        power * log_alpha
        - prior.alpha_rate * alpha
        + math.lgamma(alpha + 1.0)
        - math.lgamma(alpha + n)
    )


@part
def pool(sums: Floats, ratio: float, prior: Prior, rate: Floats) -> float:
    """Write the rate of p(Λ | labels, y) = W(a + n/2, B + Σ S_k / 2), and return its shape.

    For loose locations it is not that, but is close to G(a + (n − K)/2, b + plain scatter / 2).
    """
    shape, loose = prior.shape, clusters.is_loose(prior)
    tri.clear(rate)
    tri.add_identity(rate, prior.rate, prior.size)
    for k in range(sums.shape[0]):
        n = sums[k, COUNT]
        if n > 0.0:
            shape += 0.5 * (n - loose)
            clusters.add_scatter(rate, sums[k], 1.0 / (n if loose else n + 1.0 / ratio), prior.size)
    return shape


@part
def draw_pooled(sums: Floats, top: Floats, prior: Prior, rng: np.random.Generator) -> None:
    """Draw a shared Λ from `pool`."""
    shape = pool(sums, top[RATIO], prior, root_of(top))
    tri.whiten(root_of(top), prior.size)
    tri.draw_root(root_of(top), shape, prior.size, rng)
    follow_root(top, prior)


@part
def draw_shared(
    sums: Floats, top: Floats, prior: Prior, work: Floats, rng: np.random.Generator
) -> None:
    """Update a shared Λ given the labels."""
    if clusters.is_loose(prior):
        given = (sums, top, prior, work)
        end = draw_slice(log_precision_density, top[LOG_DET], given, 1.0, rng)
        log_precision_density(end, given)
    else:
        draw_pooled(sums, top, prior, rng)


@part
def log_importance(sums: Floats, top: Floats, prior: Prior, pooled: bool, work: Floats) -> float:
    """The log target of a split-merge move, less that of Λ's proposal if Λ moves with it."""
    total, d = clusters.log_partition(sums, top, prior, work), prior.size
    if pooled:
        rate = work[1 + d :]
        shape = pool(sums, top[RATIO], prior, rate)
        total += (prior.shape - shape) * top[LOG_DET] + tri.inner(rate, matrix_of(top), d)
        total += tri.log_gamma(shape, d) - prior.rate * tri.trace(matrix_of(top), d)
        total += 2.0 * shape * tri.whiten(rate, d)
    return total


@part
def allocate(
    y: Floats,
    labels: Ints,
    i: int,
    j: int,
    trial: Trial,
    rows: int,
    prior: Prior,
    pooled: bool,
    floor: float,
    rng: np.random.Generator,
) -> tuple[float, int]:
    """Deal the cluster-mates of records i and j to one or the other, in a random order.

    If i and j are together, the deal is drawn: j's half goes to the trial's last row, and to the
    front of its members. If they are apart, the deal is the one that they have. Returns its log
    probability, or anything below `floor` once it is sure to end there, and the size of j's half.
    Nothing here depends on Λ when Λ moves too, so both directions deal by the same rule.
    """
    sums, top, members, terms = trial
    first, second, splitting = wide(labels[i]), rows - 1, labels[i] == labels[j]
    size = 0
    for m in range(labels.size):
        members[size] = m
        size += (labels[m] == first or labels[m] == labels[j]) and m != i and m != j
    for k, m in ((first, i), (second, j)):
        tri.clear(sums[k])
        add_record(sums, k, y, m, 1.0)
    log_probability, chance, moved, due = 0.0, 1.0, 0, 0.0
    counts, sharpness, lead = (0.0, 0.0), (0.0, 0.0), 0.0
    for dealt in range(size):
        if dealt >= due:
            due = GROWTH * dealt
            if pooled:
                tri.scale(root_of(top), 1.0 / pool(sums[:rows], top[RATIO], prior, root_of(top)))
                tri.whiten(root_of(top), prior.size)
                follow_root(top, prior)
            counts = sums[first, COUNT], sums[second, COUNT]
            clusters.set_posterior(sums[first], terms[0], top, prior)
            clusters.set_posterior(sums[second], terms[1], top, prior)
            stay, go = (
                clusters.constants(counts[0], top, prior),
                clusters.constants(counts[1], top, prior),
            )
            sharpness, lead = (stay[1], go[1]), go[0] + terms[1, 0] - stay[0] - terms[0, 0]
        pick = dealt + int(rng.random() * (size - dealt))
        m, members[pick] = wide(members[pick]), members[dealt]
        gap = lead
        for side in range(2):
            x = sharpness[side] * clusters.distance(terms, side, y, m)
            gap += (2 * side - 1) * clusters.log_decay(x, counts[side], top, prior)
        odds = sums[second, COUNT] / sums[first, COUNT] * math.exp(min(max(gap, -300.0), 300.0))
        leaves = rng.random() * (1.0 + odds) < odds if splitting else labels[m] != first
        chance *= (odds if leaves else 1.0) / (1.0 + odds)
        if chance < 1e-9:
            log_probability, chance = log_probability + math.log(chance), 1.0
            if log_probability < floor:
                break
        add_record(sums, second if leaves else first, y, m, 1.0)
        if leaves:
            members[moved] = m
            moved += 1
    members[moved] = j
    return log_probability + math.log(chance), moved + 1


@part
def draw_pair(n: int, plan: Plan, move: int, rng: np.random.Generator) -> tuple[int, int]:
    """Any choice is valid that does not depend on the labels. Ranks are log-uniform."""
    if move < plan.split_merges:
        i = int(rng.random() * n)
        return i, (i + 1 + int(rng.random() * (n - 1))) % n
    first = int((plan.outer.size + 1.0) ** rng.random()) - 1
    second = int(float(plan.outer.size) ** rng.random()) - 1
    return plan.outer[first], plan.outer[second + (second >= first)]


@part
def split_or_merge(
    y: Floats,
    labels: Ints,
    pair: tuple[int, int],
    sums: Floats,
    rows: int,
    top: Floats,
    prior: Prior,
    pooled: bool,
    trial: Trial,
    spare: Floats,
    rng: np.random.Generator,
) -> int:
    """One sequentially allocated split-merge proposal (Dahl and Newcomb, 2022).

    Two records propose a split if they are together, and a merge if apart. A shared Λ fitted to
    one wide cluster would veto every split of it, so `pooled` proposes Λ with the partition.
    Returns the number of rows in use.
    """
    (i, j), n, work = pair, labels.size, trial.terms[2]
    first, second, proposed = labels[i], labels[j], trial.sums[: rows + 1]
    for k in range(rows):
        tri.assign(proposed[k], sums[k])
    tri.clear(proposed[rows])
    tri.assign(trial.top, top)
    level = log_importance(sums[:rows], top, prior, pooled, work) - rng.standard_exponential()

    moved = 0
    if first == second:
        dealt, moved = allocate(y, labels, i, j, trial, rows + 1, prior, pooled, -math.inf, rng)
        level += dealt
    else:
        for p in range(sums.shape[1]):
            proposed[first, p] += proposed[second, p]
        tri.clear(proposed[second])
    tri.assign(spare, top)
    if pooled:
        draw_pooled(proposed, spare, prior, rng)
    margin = log_importance(proposed, spare, prior, pooled, work) - level
    # The reverse deal can only count against a merge, so most merges fail without it.
    if not 0.0 < margin < math.inf:
        return rows
    if first == second:
        for m in range(moved):
            labels[trial.members[m]] = rows
    elif allocate(y, labels, i, j, trial, rows + 1, prior, pooled, -margin, rng)[0] > -margin:
        for m in range(n):
            if labels[m] == second:
                labels[m] = first
    else:
        return rows
    tri.assign(top, spare)
    renumber(labels, rows + 1, trial.members)
    return tabulate(y, labels, sums)


@inlined
def run_sweeps(
    y: Floats,
    labels: Ints,
    top: Floats,
    prior: Prior,
    plan: Plan,
    count: int,
    thin: int,
    rng: np.random.Generator,
) -> tuple[Ints, Floats]:
    """The labels and `top` after each of `count` runs of `thin` sweeps. It overwrites both."""
    n = labels.size
    all_labels, tops = np.empty((count, n), np.int32), np.empty((count, top.size))
    table, weights = clusters.new_table(n + 2, n, prior.size), np.empty(n + 2)
    sums, spare, width = table.sums, np.empty(top.size), table.sums.shape[1]
    members, terms = np.empty(n + 2, np.int32), np.empty((3, width))
    trial = Trial(np.empty((n + 2, width)), np.empty(top.size), members, terms)
    rows = tabulate(y, labels, sums)
    for draw in range(count):
        for _ in range(thin):
            for move in range(plan.split_merges + plan.outer_moves):
                pair = draw_pair(n, plan, move, rng)
                first, second = labels[pair[0]], labels[pair[1]]
                size = sums[first, COUNT] + (first != second) * sums[second, COUNT]
                if move >= plan.split_merges and size * rng.random() > 4.0 * plan.outer.size:
                    continue
                rows = split_or_merge(
                    y, labels, pair, sums, rows, top, prior, plan.precision, trial, spare, rng
                )
            if plan.scan:
                rows = draw_labels(y, labels, table, rows, top, prior, weights, rng)
                renumber(labels, rows, members)
                rows = tabulate(y, labels, sums)
            if plan.precision:
                draw_shared(sums[:rows], top, prior, terms[2], rng)
            if plan.alpha:
                end = draw_slice(
                    log_alpha_density, math.log(top[ALPHA]), (rows, n, prior), 2.0, rng
                )
                top[ALPHA] = math.exp(end)
        for i in range(n):
            all_labels[draw, i] = labels[i]
        tri.assign(tops[draw], top)
    return all_labels, tops
