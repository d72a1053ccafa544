"""Choosing the order of a mixture transition distribution."""

from collections.abc import Mapping
from concurrent.futures import Executor
from typing import Any

import numpy as np
import pandas as pd
from scipy.special import softmax

from gibbsmith.core.checks import listing, positive, whole
from gibbsmith.core.errors import InputError, warn
from gibbsmith.core.parallel import run_all, spawn_seeds
from gibbsmith.core.types import Ints, Seed
from gibbsmith.custom_steps.kernels.markov.evidence import Evidence, conjugate_evidence
from gibbsmith.models.markov.full import FullChain
from gibbsmith.models.markov.hierarchy import Hierarchy
from gibbsmith.models.markov.inputs import Sequences, read_sequences
from gibbsmith.models.markov.mtd import MTDDefinition
from gibbsmith.models.markov.patterns import listed_lags

#: A lead in log evidence that is odds of 20 to 1.
CLEAR_LEAD = 3.0


def _mtd_evidence(
    sequences: Sequences, settings: dict[str, Any], effort: float, seed: int
) -> Evidence:
    """The evidence of one MTD. It is a plain function, so that an executor can pickle it."""
    return MTDDefinition.quietly(sequences, settings).evidence(effort, seed)


def _independence(largest: MTDDefinition) -> Evidence:
    """The evidence of order 0: every state that is not absorbing has the same next distribution."""
    data, kept, zeros, Q = largest.data, largest.uncertain, largest.zeros, largest.priors.Q
    counts = np.bincount(data.outcomes[kept], data.counts[kept], len(largest.states)).astype(float)
    bounds, empty = np.array([0, counts.size]), data.histories[kept, :0]
    if Q is not None:
        return conjugate_evidence(Q[~zeros.absorbing].mean(axis=0), counts, bounds)
    learnt = Hierarchy(empty, data.outcomes[kept], zeros.allowed).learn(data.counts[kept])
    found = conjugate_evidence(learnt.concentration(empty[:1])[0], counts, bounds)
    return found._replace(value=learnt.log_evidence)


def _warn_of_a_better_chain(largest: MTDDefinition, lags: Ints, best: pd.Series) -> None:
    """An MTD cannot express every dependence, and may then point to the wrong order."""
    settings, Q = {"given": largest.given, **largest.zeros.settings()}, largest.priors.Q
    settings["priors"] = None if Q is None else {"P": Q.mean(axis=0)}
    leads = [
        FullChain.quietly(largest.listed, settings | {"order": order}).evidence().value
        - best["log_evidence"]
        for order in range(1, largest.lags.size + 1)
    ]
    order, lead, last = int(np.argmax(leads)) + 1, max(leads), lags.max(initial=0)
    if not order == last == lags.size and lead > CLEAR_LEAD + 2 * best["log_evidence_se"]:
        own = f"order {last}" if last == lags.size else f"the lags {listing(lags)}"
        warn(
            f"The best MTD has {own}, but gs.MarkovChain of order {order} explains the "
            f"data better than any MTD: its log evidence is {lead:,.1f} higher."
        )


def _lag_sets(lags: Any) -> list[Ints] | None:
    """Each set of lags if `lags` is a list of lists, and otherwise None."""
    if not isinstance(lags, list | tuple) or not any(np.iterable(one) for one in lags):
        return None
    sets = [listed_lags(one) for one in lags]
    if len({tuple(one) for one in sets}) < len(sets):
        raise InputError("lags holds the same set twice, which would double its probability.")
    return sets


def select_order(
    sequence: Any,
    max_order: int | None = None,
    *,
    states: Any = None,
    given: int | None = None,
    per_lag: bool = False,
    priors: str | Mapping[str, Any] | None = None,
    weights: Any = None,
    absorbing: Any = None,
    forbidden: Any = None,
    lags: Any = None,
    effort: float = 1.0,
    random_seed: Seed = None,
    executor: Executor | None = None,
) -> pd.DataFrame:
    """Weigh independence and the MTD orders up to `max_order`, by their marginal likelihood.

    Independence is order 0, which ``MarkovChain(sequence, 0)`` fits. Forbidden moves rule it out.
    It warns if a full chain of another order has clearly more evidence.

    Parameters
    ----------
    sequence, states, per_lag, priors, weights, absorbing, forbidden
        As for `MTD`. An array of concentrations for ``"lam"`` has an entry for each lag in use.
    max_order : int
        At most 100. It may be left out if `lags` is given.
    given : int, optional
        The states conditioned on, the same for every order. The default is the largest lag.
    lags : list, optional
        Lags to add in turn, such as ``[1, 7, 14]``; or the sets to weigh, such as
        ``[[1], [1, 2], [1, 7]]``, whose rows are then labelled ``"1"``, ``"1, 2"`` and ``"1, 7"``,
        after ``"0"`` for independence.
    effort : float
        Multiplies the work. Four times as much about halves the standard errors.
    random_seed : int or numpy.random.Generator, optional
    executor : concurrent.futures.Executor, optional
        Runs the orders in parallel, with the same results.

    Returns
    -------
    pandas.DataFrame
        By order: ``log_evidence`` and its standard error ``log_evidence_se``; the posterior
        ``probability`` when all orders are equally likely beforehand; the posterior mean
        log-likelihood ``mean_loglik``; and its softmax from order 1 on, ``paper_probability``. That
        is the paper's estimate, and barely penalises an extra lag, so choose by ``probability``.

    Examples
    --------
    >>> Q = [[0.9, 0.1], [0.2, 0.8]]
    >>> simulated = gs.MTD.simulate([0.1, 0.9], Q, 500, random_seed=1)
    >>> int(gs.select_order(simulated, 2, random_seed=1)["probability"].idxmax())
    2
    """
    if lags is None or max_order is not None:
        whole(max_order, "max_order")
    sets, reading = _lag_sets(lags), read_sequences(sequence, states, weights)
    lags = lags if sets is None else np.unique(np.concatenate(sets))
    if absorbing is None and sets and not all(1 in one for one in sets):
        absorbing = []
    largest = MTDDefinition(reading, max_order, given, per_lag, priors, absorbing, forbidden, lags)
    if sets is None:
        sets = [largest.lags[: k + 1] for k in range(largest.lags.size)]
        index = pd.Index(largest.lags, name="order")
    else:
        index = pd.Index([", ".join(map(str, one)) for one in sets], name="lags")
    shared, effort = largest.settings(), positive(effort, "effort")
    tasks = []
    for one, seed in zip(sets, spawn_seeds(random_seed, len(sets)), strict=True):
        largest.zeros.require_latest(one)
        lam = largest.priors.lam[largest.lags.searchsorted(one)]
        own = {"order": None, "lags": one, "priors": shared["priors"] | {"lam": lam}}
        tasks.append((largest.listed, shared | own, effort, seed))
    rows = run_all(_mtd_evidence, tasks, executor, [f"{index.name} {label}" for label in index])
    if not largest.zeros.forbidden.any():
        rows, sets = [_independence(largest), *rows], [largest.lags[:0], *sets]
        index = index.insert(0, 0 if index.name == "order" else "0")
    table = pd.DataFrame(rows, index, ["log_evidence", "log_evidence_se", "mean_loglik"])
    table.insert(2, "probability", softmax(table["log_evidence"].to_numpy()))
    best = int(table["log_evidence"].argmax())
    _warn_of_a_better_chain(largest, sets[best], table.iloc[best])
    lagged = [one.size > 0 for one in sets]
    return table.assign(paper_probability=softmax(np.where(lagged, table["mean_loglik"], -np.inf)))
