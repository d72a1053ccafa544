"""The collapsed Gibbs sampler for a Dirichlet process mixture of Normals, with split-merge moves.

The weights and the clusters' own parameters are integrated out. What is left is a label for each
record, and `top`, which holds the concentration α and any precision Λ that the clusters share (φ,
for one variable). `clusters` defines the model, its densities, and the arrays `top` and `sums`.
`rows` is the number of rows of `sums` in use, and `work` is a scratch row. G and W are the Gamma
and the Wishart by shape and rate; a and b are those of the updated parameter's prior.

A sweep makes split-merge proposals, draws each label in turn (algorithm 3 of Neal, 2000), and
updates Λ and α. Clusters are numbered in order of first appearance, so that each partition has one
labelling.
"""

import math
from typing import Any, NamedTuple

import numpy as np

from gibbsmith.core.types import Floats, Ints
from gibbsmith.custom_steps.kernels.shared import clusters
from gibbsmith.custom_steps.kernels.shared import packed_matrices as tri
from gibbsmith.custom_steps.kernels.shared.clusters import ALPHA, COUNT, LOG_DET, RATIO, Prior
from gibbsmith.custom_steps.kernels.shared.jit import inlined, part, wide
from gibbsmith.custom_steps.kernels.shared.variates import draw_slice

#: `allocate` recomputes its two predictives whenever the records allocated grow by this factor.
GROWTH = 1.5


class State(NamedTuple):
    """The records (n × d), their labels, the top-level parameters and the prior."""

    y: Floats
    labels: Ints
    top: Floats
    prior: Prior

    def sums(self) -> Floats:
        """A row (n, Σy, Σyyᵀ) for each cluster."""
        sums = np.zeros((1, self.labels.max() + 1, clusters.row_width(self.prior.size)))
        clusters.cluster_sums(self.y, self.labels[None], sums)
        return sums[0]

    def log_partition(self) -> float:
        """log p(labels | y, top), up to a constant."""
        sums = self.sums()
        return clusters.log_partition(sums, self.top, self.prior, np.empty(sums.shape[1]))


class Plan(NamedTuple):
    """What one sweep updates.

    A uniform pair of records almost never falls in two small clusters. So `outer_moves` more
    split-merge proposals take their pairs from `outer`. To keep these cheap, they are tried more
    rarely the more records the pair's clusters hold together, which the move does not change.
    """

    scan: bool = False  #: whether to draw every label in turn
    split_merges: int = 0  #: proposals from uniform pairs
    precision: bool = False  #: whether to update a shared Λ, alone and within split-merge moves
    alpha: bool = False
    outer_moves: int = 0
    outer: Ints = np.empty(0, np.int64)  #: outlying records, the most outlying first


class Trial(NamedTuple):
    """The workspace of a split-merge proposal."""

    joint: bool  #: whether a shared Λ is proposed jointly with the partition
    sums: Floats  #: of the proposed clusters
    top: Floats  #: as proposed
    guide: Floats  #: the `top` under which records are allocated
    members: Ints  #: the records to allocate
    terms: Floats  #: a row for each of the two clusters, and a scratch row


@part
def draw_labels(
    state: State, table: clusters.Table, rows: int, weights: Floats, rng: np.random.Generator
) -> int:
    """Draw each label in turn, given the others, and return the number of rows in use.

    Row `rows` of the table stands for a new cluster, which takes the first empty row.
    """
    y, labels, top, prior = state
    clusters.set_predictives(table, rows, top, prior)
    for i in range(labels.size):
        own = wide(labels[i])
        total = clusters.label_weights(table, rows, y, i, own, top, prior, weights)[0]
        remaining, k = rng.random() * total, wide(0)
        while k < rows and remaining >= weights[k]:
            remaining -= weights[k]
            k += 1
        if k == own or (k == rows and table.sums[own, COUNT] == 1.0):
            continue
        clusters.move_record(table, own, y, i, -1.0, top, prior)
        if k == rows:
            k = wide(0)
            while table.sums[k, COUNT] > 0.0:
                k += 1
            if k == rows:
                rows += 1
                tri.assign(table.sums[rows], table.sums[k])
                tri.assign(table.terms[rows], table.terms[k])
        labels[i] = k
        clusters.move_record(table, k, y, i, 1.0, top, prior)
    return rows


@part
def renumber(labels: Ints, rows: int, names: Ints) -> None:
    """Number the clusters in order of first appearance. `names` is scratch space."""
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
    """log p(log φ | labels, y) = log [φ^a exp(−b φ) Π_k p(records of k | φ)]. Sets φ in `top`."""
    sums, top, prior, work = given
    clusters.root_of(top)[0] = math.exp(0.5 * log_precision)
    clusters.update_from_root(top, prior)
    total = prior.shape * log_precision - prior.rate * clusters.matrix_of(top)[0]
    for k in range(sums.shape[0]):
        total += clusters.log_marginal(sums[k], top, prior, work)
    return total


@part
def log_alpha_density(log_alpha: float, given: Any) -> float:
    """The log of p(log α | K clusters of n records) ∝ α^(a + K) exp(−b α) Γ(α) / Γ(α + n)."""
    count, n, prior = given
    alpha = math.exp(log_alpha)
    if alpha == 0.0:
        return -math.inf
    # Γ(α) = Γ(α + 1) / α keeps its digits when α is tiny.
    density = (prior.alpha_shape + (count - 1.0)) * log_alpha - prior.alpha_rate * alpha
    return density + math.lgamma(alpha + 1.0) - math.lgamma(alpha + n)


@part
def precision_conditional(sums: Floats, ratio: float, prior: Prior, rate: Floats) -> float:
    """Λ | labels, y ~ W(a + n/2, b I + Σ_k S_k / 2). Writes the rate, and returns the shape.

    S_k is cluster k's scatter. The semiconjugate model, of one variable, has no such conditional.
    It gets the proposal G(a + (n − K)/2, b + half the within-cluster sum of squares).
    """
    shape, semiconjugate = prior.shape, clusters.is_semiconjugate(prior)
    tri.clear(rate)
    tri.add_identity(rate, prior.rate, prior.size)
    for k in range(sums.shape[0]):
        n = sums[k, COUNT]
        if n > 0.0:
            shape += 0.5 * (n - semiconjugate)
            shrunk = 1.0 / (n if semiconjugate else n + 1.0 / ratio)
            clusters.add_scatter(rate, sums[k], shrunk, prior.size)
    return shape


@part
def draw_precision(sums: Floats, top: Floats, prior: Prior, rng: np.random.Generator) -> None:
    """Draw a shared Λ from `precision_conditional`, into `top`."""
    root = clusters.root_of(top)
    shape = precision_conditional(sums, top[RATIO], prior, root)
    tri.inverse_root(root, prior.size)
    tri.draw_wishart(root, shape, prior.size, rng)
    clusters.update_from_root(top, prior)


@part
def update_precision(
    sums: Floats, top: Floats, prior: Prior, work: Floats, rng: np.random.Generator
) -> None:
    """Update a shared Λ given the labels: exactly, or by a slice step if it is semiconjugate."""
    if clusters.is_semiconjugate(prior):
        given = (sums, top, prior, work)
        end = draw_slice(log_precision_density, top[LOG_DET], given, 1.0, rng)
        log_precision_density(end, given)
    else:
        draw_precision(sums, top, prior, rng)


@part
def log_importance(sums: Floats, top: Floats, prior: Prior, joint: bool, work: Floats) -> float:
    """A state's side of the split-merge acceptance ratio: log p(labels, Λ | y) + constant.

    A `joint` move subtracts the log density of Λ under its proposal, `precision_conditional`.
    """
    total, d = clusters.log_partition(sums, top, prior, work), prior.size
    if joint:
        rate, precision = work[1 + d :], clusters.matrix_of(top)
        shape = precision_conditional(sums, top[RATIO], prior, rate)
        total += (prior.shape - shape) * top[LOG_DET] + tri.trace_product(rate, precision, d)
        total += tri.log_multigamma(shape, d) - prior.rate * tri.trace(precision, d)
        total += 2.0 * shape * tri.inverse_root(rate, d)
    return total


@part
def allocate(
    state: State, i: int, j: int, trial: Trial, rows: int, floor: float, rng: np.random.Generator
) -> tuple[float, int]:
    """Sequentially allocate the other records of i's and j's clusters to i or j, in random order.

    A record joins each side in proportion to its size times its predictive density. If i and j are
    together, the allocation is drawn: j's side goes to the last of the trial's `rows`, and to the
    front of its members. If they are apart, it is the one that they have, for the reverse move.

    Returns the allocation's log probability, and the size of j's side. It stops early once the
    former is below `floor`. A joint move uses the conditional mean of Λ given the records placed
    so far, and not the present Λ, so that a split and its reverse follow the same rule.
    """
    y, labels, _, prior = state
    joint, sums, _, top, members, terms = trial
    first, second, splitting = wide(labels[i]), rows - 1, labels[i] == labels[j]
    size = 0
    for m in range(labels.size):
        members[size] = m
        size += (labels[m] == first or labels[m] == labels[j]) and m != i and m != j
    for k, m in ((first, i), (second, j)):
        tri.clear(sums[k])
        clusters.add_record(sums, k, y, m, 1.0)
    log_probability, chance, moved, due = 0.0, 1.0, 0, 0.0
    counts, sharpness, lead = (0.0, 0.0), (0.0, 0.0), 0.0
    for done in range(size):
        if done >= due:
            due = GROWTH * done
            if joint:
                root = clusters.root_of(top)
                tri.scale(root, 1.0 / precision_conditional(sums[:rows], top[RATIO], prior, root))
                tri.inverse_root(root, prior.size)
                clusters.update_from_root(top, prior)
            counts = sums[first, COUNT], sums[second, COUNT]
            clusters.set_posterior(sums[first], terms[0], top, prior)
            clusters.set_posterior(sums[second], terms[1], top, prior)
            stay = clusters.predictive_constants(counts[0], top, prior)
            go = clusters.predictive_constants(counts[1], top, prior)
            sharpness, lead = (stay[1], go[1]), go[0] + terms[1, 0] - stay[0] - terms[0, 0]
        pick = done + int(rng.random() * (size - done))
        m, members[pick] = wide(members[pick]), members[done]
        gap = lead  # The log predictive density on j's side, less that on i's.
        for side in range(2):
            x = sharpness[side] * clusters.distance(terms, side, y, m)
            gap += (2 * side - 1) * clusters.log_kernel(x, counts[side], top, prior)
        odds = sums[second, COUNT] / sums[first, COUNT] * math.exp(min(max(gap, -300.0), 300.0))
        leaves = rng.random() * (1.0 + odds) < odds if splitting else labels[m] != first
        chance *= (odds if leaves else 1.0) / (1.0 + odds)
        if chance < 1e-9:
            log_probability, chance = log_probability + math.log(chance), 1.0
            if log_probability < floor:
                break
        clusters.add_record(sums, second if leaves else first, y, m, 1.0)
        if leaves:
            members[moved] = m
            moved += 1
    members[moved] = j
    return log_probability + math.log(chance), moved + 1


@part
def draw_pair(n: int, plan: Plan, move: int, rng: np.random.Generator) -> tuple[int, int]:
    """Draw two distinct records: uniformly, or by log-uniform ranks from `plan.outer`."""
    if move < plan.split_merges:
        i = int(rng.random() * n)
        return i, (i + 1 + int(rng.random() * (n - 1))) % n
    first = int((plan.outer.size + 1.0) ** rng.random()) - 1
    second = int(float(plan.outer.size) ** rng.random()) - 1
    return plan.outer[first], plan.outer[second + (second >= first)]


@part
def split_or_merge(
    state: State, i: int, j: int, sums: Floats, rows: int, trial: Trial, rng: np.random.Generator
) -> int:
    """One sequentially allocated split-merge proposal (Dahl and Newcomb, 2022).

    Records i and j propose a split if they are together, and a merge if apart. A shared Λ fitted to
    one wide cluster would veto every split of it, so a joint move proposes Λ with the partition.
    The Metropolis-Hastings test passes if `margin` is positive. Returns the number of rows in use.
    """
    y, labels, top, prior = state
    first, second, proposed, work = labels[i], labels[j], trial.sums[: rows + 1], trial.terms[2]
    for k in range(rows):
        tri.assign(proposed[k], sums[k])
    tri.clear(proposed[rows])
    tri.assign(trial.guide, top)
    level = log_importance(sums[:rows], top, prior, trial.joint, work) - rng.standard_exponential()

    moved = 0
    if first == second:
        log_proposal, moved = allocate(state, i, j, trial, rows + 1, -math.inf, rng)
        level += log_proposal
    else:
        for p in range(sums.shape[1]):
            proposed[first, p] += proposed[second, p]
        tri.clear(proposed[second])
    tri.assign(trial.top, top)
    if trial.joint:
        draw_precision(proposed, trial.top, prior, rng)
    margin = log_importance(proposed, trial.top, prior, trial.joint, work) - level
    # The reverse allocation can only count against a merge, so most merges fail without it.
    if not 0.0 < margin < math.inf:
        return rows
    if first == second:
        for m in range(moved):
            labels[trial.members[m]] = rows
    elif allocate(state, i, j, trial, rows + 1, -margin, rng)[0] > -margin:
        for m in range(labels.size):
            if labels[m] == second:
                labels[m] = first
    else:
        return rows
    tri.assign(top, trial.top)
    renumber(labels, rows + 1, trial.members)
    return clusters.tabulate(y, labels, sums)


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
    """Update the labels and `top` in place. Returns `count` draws of both, `thin` sweeps apart."""
    n, state = labels.size, State(y, labels, top, prior)
    all_labels, tops = np.empty((count, n), np.int32), np.empty((count, top.size))
    table, weights = clusters.new_table(n + 2, n, prior.size), np.empty(n + 2)
    sums, width = table.sums, table.sums.shape[1]
    members, terms = np.empty(n + 2, np.int32), np.empty((3, width))
    proposed, guide = np.empty(top.size), np.empty(top.size)
    trial = Trial(plan.precision, np.empty((n + 2, width)), proposed, guide, members, terms)
    rows = clusters.tabulate(y, labels, sums)
    for draw in range(count):
        for _ in range(thin):
            for move in range(plan.split_merges + plan.outer_moves):
                i, j = draw_pair(n, plan, move, rng)
                size = sums[labels[i], COUNT] + (labels[i] != labels[j]) * sums[labels[j], COUNT]
                if move < plan.split_merges or size * rng.random() <= 4.0 * plan.outer.size:
                    rows = split_or_merge(state, i, j, sums, rows, trial, rng)
            if plan.scan:
                rows = draw_labels(state, table, rows, weights, rng)
                renumber(labels, rows, members)
                rows = clusters.tabulate(y, labels, sums)
            if plan.precision:
                update_precision(sums[:rows], top, prior, terms[2], rng)
            if plan.alpha:
                start, given = math.log(top[ALPHA]), (rows, n, prior)
                top[ALPHA] = math.exp(draw_slice(log_alpha_density, start, given, 2.0, rng))
        for m in range(n):
            all_labels[draw, m] = labels[m]
        tri.assign(tops[draw], top)
    return all_labels, tops
