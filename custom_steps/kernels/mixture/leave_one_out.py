"""Leave-one-out densities in a Dirichlet process mixture whose cluster parameters are integrated.

Given the other records' labels, a record's density is that of the Chinese restaurant process,

    p(y_i | the rest) = [Σ_k n_k p(y_i | cluster k) + α p(y_i)] / (n − 1 + α)

The records y are n × d, `labels` is draws × n, and each row of `tops` holds a draw's α and base
measure: see `clusters`.
"""

import math

import numpy as np

from gibbsmith.core.types import Floats, Ints
from gibbsmith.custom_steps.kernels.shared import clusters, packed_matrices
from gibbsmith.custom_steps.kernels.shared.clusters import ALPHA, Prior, label_weights, move_record
from gibbsmith.custom_steps.kernels.shared.jit import kernel, part, wide

#: Only so many records, the most isolated, have a neighbour's label summed out.
MOST_PAIRED = 200


@kernel
def log_leave_one_out(
    y: Floats, neighbour: Ints, labels: Ints, width: int, tops: Floats, prior: Prior
) -> Floats:
    """log p(y_i | the other records, top, all labels but those of i and its neighbour j).

    The posterior mean of its reciprocal is exactly 1 / p(y_i | the other records), which is what
    importance-sampling leave-one-out needs. Summing over j's label keeps its variance small for
    an isolated pair, where it would otherwise jump whenever j leaves. A j of −1 is none.
    All labels are below `width`. The result is draws × records.
    """
    out, table = np.empty(labels.shape), clusters.new_table(width + 2, len(y), prior.size)
    own, joins = np.empty(width + 2), np.empty(width + 2)
    for d in range(labels.shape[0]):
        _leave_each_out(y, neighbour, labels[d], tops[d], prior, table, own, joins, out[d])
    return out


@part
def _leave_each_out(
    y: Floats, neighbour: Ints, labels: Ints, top: Floats, prior: Prior, table: clusters.Table,
    own: Floats, joins: Floats, out: Floats,
) -> None:  # fmt: skip
    """Fill `out` for one draw. `own` and `joins` are workspaces for the label weights of i and j.

    With both records removed, it averages i's density over the cluster k that j may join.
    """
    n, none, rows = len(y), wide(-1), clusters.tabulate(y, labels, table.sums)
    clusters.set_predictives(table, rows, top, prior)
    for i in range(n):
        j, home = neighbour[i], wide(labels[i])
        if j < 0:
            total, shift = label_weights(table, rows, y, i, home, top, prior, own)
            out[i] = shift + math.log(total / (n - 1.0 + top[ALPHA]))
            continue
        for m in (i, j):
            move_record(table, wide(labels[m]), y, m, -1.0, top, prior)
        shift = label_weights(table, rows, y, i, none, top, prior, own)[1]
        scale = 1.0 / label_weights(table, rows, y, j, none, top, prior, joins)[0]
        total = own[rows]
        for k in range(rows):
            total += own[k] * max(1.0 - joins[k] * scale, 0.0)
        for k in range(rows + 1):
            if joins[k] > 0.0:
                packed_matrices.assign(table.sums[rows + 1], table.sums[k])
                move_record(table, rows + 1, y, j, 1.0, top, prior)
                gap = clusters.log_join(table, rows + 1, y, i, top, prior) - shift
                if gap > 300.0:
                    total, shift, gap = total * math.exp(-gap), shift + gap, 0.0
                total += joins[k] * scale * math.exp(gap)
        out[i] = shift + math.log(total / (n - 1.0 + top[ALPHA]))
        for m in (i, j):
            move_record(table, wide(labels[m]), y, m, 1.0, top, prior)


def neighbours(y: Floats) -> Ints:
    """The nearest other record to each of the most isolated, and −1 for the others.

    Several variables get none, since their pairs are rarely isolated.
    """
    if y.shape[1] > 1:
        return np.full(len(y), -1)
    order = np.argsort(y[:, 0], kind="stable")
    gaps = np.diff(y[order, 0], prepend=-np.inf, append=np.inf)
    nearest = np.empty_like(order)
    nearest[order] = order[np.arange(len(y)) + np.where(gaps[:-1] <= gaps[1:], -1, 1)]
    around = np.pad(y[order, 0], 3, constant_values=(-np.inf, np.inf))
    nearest[order[np.argsort(around[6:] - around[:-6], kind="stable")[:-MOST_PAIRED]]] = -1
    return nearest
