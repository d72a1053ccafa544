"""Whether the next state depends on the past at all, by a test on the counts alone."""

from collections.abc import Iterator
from typing import NamedTuple

import numpy as np
from scipy import sparse, special

from gibbsmith.core.types import Floats, Ints
from gibbsmith.models.markov.patterns import Transitions

#: A table keeps so many of its commonest pasts, and of its commonest next states.
MOST_PASTS, MOST_STATES = 100, 30

REPLICATES = 400


class Pattern(NamedTuple):
    """How often a `state` follows a `past`, which is the states at some `lags`, oldest first."""

    lags: Ints
    past: Ints
    state: int
    cases: int
    share: float
    #: That state's share after any past.
    usual: float


def _pasts(lags: Ints, whole: bool) -> Iterator[list[int]]:
    """The columns of the histories that each table counts: one lag, or if `whole` all of them."""
    yield from ([k] for k in reversed(range(lags.size)))
    if whole and lags.size > 1:
        yield list(range(lags.size))


def _expected(tables: Floats) -> Floats:
    totals = tables.sum(axis=(-2, -1), keepdims=True)
    return tables.sum(axis=-1, keepdims=True) * tables.sum(axis=-2, keepdims=True) / totals


def independence(data: Transitions, lags: Ints, whole: bool) -> tuple[float, Pattern]:
    """The p-value of independence, and the pattern that departs from it most clearly.

    Each table of pasts by next states has its likelihood ratio statistic, standardised by those of
    tables that are drawn under independence. The largest is compared with theirs.
    """
    rng, scores, patterns = np.random.default_rng(0), [], []
    for columns in _pasts(lags, whole):
        pasts, row = np.unique(data.histories[:, columns], axis=0, return_inverse=True)
        counts = sparse.coo_array((data.counts, (row.ravel(), data.outcomes))).tocsr()
        rows = np.argsort(-counts.sum(axis=1), kind="stable")[:MOST_PASTS]
        totals = counts[rows].sum(axis=0)
        states = np.argsort(-totals, kind="stable")[: min(MOST_STATES, np.count_nonzero(totals))]
        table = counts[rows][:, states].toarray().astype(np.int64)
        sizes, shares = table.sum(axis=1), table.sum(axis=0) / table.sum()
        tables = np.r_[table[None], rng.multinomial(sizes, shares, (REPLICATES, sizes.size))]
        ratio = special.rel_entr(tables, _expected(tables.astype(float))).sum(axis=(1, 2))
        scores.append((ratio - ratio[1:].mean()) / (ratio[1:].std() + 1e-9))
        excess = special.kl_div(table, expected := np.outer(sizes, shares)) * (table >= expected)
        i, j = np.unravel_index(excess.argmax(), table.shape)
        cases, usual = counts[[rows[i]]].sum(), counts[:, [states[j]]].sum() / counts.sum()
        found = int(states[j]), int(cases), table[i, j] / cases, usual
        patterns.append(Pattern(lags[::-1][columns], pasts[rows[i]], *found))
    largest = np.max(scores, axis=0)
    chance = float(np.mean(largest >= largest[0] - 1e-6))
    return chance, patterns[int(np.argmax([score[0] for score in scores]))]
