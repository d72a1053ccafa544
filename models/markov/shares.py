"""The share of each state at each step, in the data and in its replicates."""

from typing import NamedTuple

import numpy as np
from numpy.random import Generator

from gibbsmith.core import compat, results
from gibbsmith.core.errors import InputError
from gibbsmith.core.types import Floats, Ints, Result
from gibbsmith.models.markov.definition import Chain
from gibbsmith.models.markov.inputs import GAP, Sequences
from gibbsmith.models.markov.log import steps_within

REPLICATES, MOST_VALUES = 120, 200_000

#: Steps are pooled into at most so many points: for many sequences, and for fewer than `MANY`.
MOST_POINTS, FEW_POINTS, MANY = 150, 20, 30


class Shares(NamedTuple):
    """Points × states at these `steps`: as `observed`, and in each of the `replicates`."""

    steps: Floats
    observed: Floats
    replicates: Floats
    sequences: Sequences
    pooled: int
    sampled: bool


def shares_of(codes: Ints, steps: Ints, absorbing: np.ndarray, horizon: int, pooled: int) -> Floats:
    """Points × states, among the sequences that are seen there.

    One that has ended counts from then on. Since others may be lost from sight, the ended share
    grows as Kaplan and Meier's does: by the endings at each step, among those still running.
    """
    m, ended = absorbing.size, np.append(absorbing, False)[codes]
    before = ended.cumsum() - ended
    running = (before == before[np.arange(codes.size) - steps]) & (codes != GAP) & (steps < horizon)
    counts = np.bincount(steps[running] * m + codes[running], minlength=horizon * m).reshape(-1, m)
    seen = counts.sum(axis=1, keepdims=True)
    shares = counts / np.maximum(seen, 1)
    shares[1:] *= np.cumprod(1 - shares[:-1, absorbing].sum(axis=1))[:, None]
    shares[:, absorbing] = shares[:, absorbing].cumsum(axis=0)
    known = shares.sum(axis=1, keepdims=True) > 1 - 1e-9
    totals, points = (
        np.add.reduceat(v, range(0, horizon, pooled)) for v in (shares * known, 1 * known)
    )
    return totals / np.where(points, points, np.nan)


def over_time(chain: Chain, idata: Result, rng: Generator) -> Shares:
    """Replicates start as the data do, and one that the data end early runs on if it does not."""
    if chain.listed.pairs:
        raise InputError("A table of counts has no times. Use plot_graph, or plot_forecast.")
    sequences, absorbing = chain.sample(MOST_VALUES, 1, rng), chain.rules.absorbing
    lengths, count = sequences.lengths, sequences.lengths.size
    # The last steps, which few sequences reach, would be mere noise.
    horizon = int(np.sort(lengths)[-1 - count // 50])
    pooled = -(-horizon // (MOST_POINTS if count >= MANY else FEW_POINTS))
    ended = np.append(absorbing, False)[sequences.codes[lengths.cumsum() - 1]]
    whole = sequences.take(np.arange(count), np.where(ended, horizon, lengths.clip(max=horizon)))
    sizes = compat.group(idata, "posterior").sizes
    few = results.with_draws(idata, results.spaced(sizes["draw"], -(-REPLICATES // sizes["chain"])))
    paths = chain.walk(few, whole.codes, np.flatnonzero(whole.depths() >= chain.given), rng)
    given = steps_within(whole.lengths), absorbing, horizon, pooled
    observed, *replicates = (shares_of(path, *given) for path in (whole.codes, *paths))
    starts = np.arange(0, horizon, pooled)
    middles = (starts + np.minimum(starts + pooled, horizon) - 1) / 2
    sampled = count < chain.listed.repeats.sum()
    return Shares(middles, observed, np.array(replicates), sequences, pooled, bool(sampled))
