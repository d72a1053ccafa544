"""State occupancy: the share of the sequences in each state over time, seen and replicated."""

from typing import NamedTuple

import numpy as np
from numpy.random import Generator

from gibbsmith.core import compat, results
from gibbsmith.core.errors import InputError
from gibbsmith.core.types import Floats, Ints, Result
from gibbsmith.models.markov.definition import ChainDefinition
from gibbsmith.models.markov.inputs import GAP, Sequences
from gibbsmith.models.markov.sequences import steps_within

#: The shares over time come from so many replicates, of a sample of at most so many values.
REPLICATES, MOST_VALUES = 120, 200_000
#: Their steps are pooled into at most so many points: for many sequences, and for under `MANY`.
MOST_POINTS, FEW_POINTS, MANY = 150, 20, 30


class Shares(NamedTuple):
    """Points × states at these `steps`: as `observed`, and in each of the `replicates`."""

    steps: Floats
    observed: Floats
    replicates: Floats
    sequences: Sequences
    pooled: int
    sampled: bool


def _running(codes: Ints, absorbing: np.ndarray) -> np.ndarray:
    """Which values are neither absorbing nor a gap."""
    return np.append(~absorbing, False)[codes]


def shares_of(codes: Ints, steps: Ints, absorbing: np.ndarray, horizon: int, pooled: int) -> Floats:
    """Points × states, among the sequences that are seen there.

    One that has ended counts from then on. Since others may be lost from sight, the ended share
    grows as Kaplan and Meier's does: by the endings among those seen running just before.
    """
    m, anyone = absorbing.size, np.bincount(steps, codes != GAP, horizon) > 0
    codes, steps = codes[anyone[steps]], steps[anyone[steps]]
    running = _running(codes, absorbing)
    follows = np.append(False, running[:-1] & (np.diff(steps) > 0))

    def among(which: np.ndarray) -> Floats:
        counts = np.bincount(steps[which] * m + codes[which], minlength=horizon * m).reshape(-1, m)
        return counts / np.maximum(counts.sum(axis=1, keepdims=True), 1)

    endings = among((follows | (steps == anyone.argmax())) & (codes != GAP)) * absorbing
    left = np.cumprod(1 - endings.sum(axis=1))[:, None]
    shares = (endings * np.vstack([1, left[:-1]])).cumsum(axis=0) + left * among(running)
    known = shares.sum(axis=1, keepdims=True) > 1 - 1e-9
    totals, points = (
        np.add.reduceat(v, range(0, horizon, pooled)) for v in (shares * known, 1 * known)
    )
    return totals / np.where(points, points, np.nan)


def _since(marks: np.ndarray, sequences: Sequences) -> Ints:
    """For each value, the latest marked position in its own sequence, or −1."""
    latest = np.maximum.accumulate(np.where(marks, np.arange(marks.size), -1))
    return np.where(latest >= np.repeat(sequences.starts, sequences.lengths), latest, -1)


def _to_horizon(sequences: Sequences, absorbing: np.ndarray, horizon: int) -> Sequences:
    """Each sequence cut there; and one that ends, kept in its ending until then."""
    codes, lengths = sequences.codes, sequences.lengths
    ending = _since(np.append(absorbing, False)[codes], sequences)
    filled = sequences._replace(codes=np.where(ending >= 0, codes[ending], codes))
    ended = ending[lengths.cumsum() - 1] >= 0
    whole = filled.take(np.arange(ended.size), np.where(ended, horizon, lengths.clip(max=horizon)))
    # A step at which all who are still running go unseen tells nothing.
    steps = steps_within(whole.lengths)
    unseen, seen = (
        np.bincount(steps, k) > 0 for k in (whole.codes == GAP, _running(whole.codes, absorbing))
    )
    return whole._replace(codes=np.where((unseen & ~seen)[steps], GAP, whole.codes))


def shares_over_time(chain: ChainDefinition, idata: Result, rng: Generator) -> Shares:
    """Replicates start as the data do, run on through gaps, and are seen where the data are."""
    if chain.listed.pairs:
        raise InputError("A table of counts has no times. Use plot_graph, or plot_forecast.")
    sequences, absorbing = chain.sample(MOST_VALUES, 1, rng), chain.zeros.absorbing
    lengths, count = sequences.lengths, sequences.lengths.size
    # The last steps, which few sequences reach, would be mere noise.
    horizon = int(np.sort(lengths)[-1 - count // 50])
    pooled = -(-horizon // (MOST_POINTS if count >= MANY else FEW_POINTS))
    whole = _to_horizon(sequences, absorbing, horizon)
    sizes = compat.group(idata, "posterior").sizes
    few = results.with_draws(idata, results.spaced(sizes["draw"], -(-REPLICATES // sizes["chain"])))
    free = _since(whole.depths() >= chain.given, whole) >= 0
    paths = np.where(
        whole.codes == GAP, GAP, chain.walk(few, whole.codes, np.flatnonzero(free), rng)
    )
    given = steps_within(whole.lengths), absorbing, horizon, pooled
    observed, *replicates = (shares_of(path, *given) for path in (whole.codes, *paths))
    starts = np.arange(0, horizon, pooled)
    middles = (starts + np.minimum(starts + pooled, horizon) - 1) / 2
    sampled = count < chain.listed.repeats.sum()
    return Shares(middles, observed, np.array(replicates), sequences, pooled, bool(sampled))
