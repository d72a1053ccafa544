"""Choosing the order of a mixture transition distribution."""

from collections.abc import Mapping
from concurrent.futures import Executor
from typing import Any

import pandas as pd
from scipy.special import softmax

from gibbsmith.core.checks import positive, whole
from gibbsmith.core.errors import warn
from gibbsmith.core.parallel import run_all, spawn_seeds
from gibbsmith.core.types import Seed
from gibbsmith.models.markov.full import FullChain
from gibbsmith.models.markov.inputs import Sequences
from gibbsmith.models.markov.votes import Votes

#: A lead in log evidence that is odds of 20 to 1.
CLEAR_LEAD = 3.0


def _weigh(
    sequences: Sequences, settings: dict[str, Any], effort: float, seed: int
) -> tuple[float, ...]:
    return tuple(Votes.quietly(sequences, settings).evidence(effort, seed))


def _warn_of_a_better_chain(largest: Votes, best: pd.Series) -> None:
    """An MTD cannot express every dependence, and may then point to the wrong order."""
    settings = {"given": largest.given, "priors": None}
    orders = range(largest.order + 1)
    chains = (FullChain.quietly(largest.sequences, settings | {"order": k}) for k in orders)
    leads = [chain.row_evidence().sum() - best["log_evidence"] for chain in chains]
    order = leads.index(max(leads))
    if order != best.name and leads[order] > CLEAR_LEAD + 2 * best["log_evidence_se"]:
        warn(
            f"The best MTD has order {best.name}, but gs.MarkovChain of order {order} explains the "
            f"data better than any MTD: its log evidence is {leads[order]:,.1f} higher."
        )


def select_order(
    sequence: Any,
    max_order: int,
    *,
    states: Any = None,
    given: int | None = None,
    per_lag: bool = False,
    priors: str | Mapping[str, Any] | None = None,
    effort: float = 1.0,
    random_seed: Seed = None,
    executor: Executor | None = None,
) -> pd.DataFrame:
    """Weigh the MTD orders from 1 to `max_order` by their marginal likelihood.

    It warns if a full chain of another order, or independence, has clearly more evidence.

    Parameters
    ----------
    sequence, states, per_lag, priors
        As for `MTD`. An array of concentrations for ``"lam"`` has `max_order` entries, of which
        each order takes the first.
    max_order : int
    given : int, optional
        The states conditioned on, the same for every order. The default is `max_order`.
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
        log-likelihood ``mean_loglik``; and its softmax ``paper_probability``, which is the
        paper's estimate. That barely penalises an extra lag, so choose by ``probability``.

    Examples
    --------
    >>> Q = [[0.9, 0.1], [0.2, 0.8]]
    >>> simulated = gs.MTD.simulate([0.1, 0.9], Q, 500, random_seed=1)
    >>> int(gs.select_order(simulated, 2, random_seed=1)["probability"].idxmax())
    2
    """
    orders = range(1, whole(max_order, "max_order") + 1)
    largest = Votes(sequence, max_order, states, given, per_lag, priors)
    shared, effort = largest.settings(), positive(effort, "effort")
    tasks = []
    for order, seed in zip(orders, spawn_seeds(random_seed, max_order), strict=True):
        own = {"order": order, "priors": shared["priors"] | {"lam": largest.priors.lam[:order]}}
        tasks.append((largest.sequences, shared | own, effort, seed))
    rows = run_all(_weigh, tasks, executor, [f"order {order}" for order in orders])
    columns = ["log_evidence", "log_evidence_se", "mean_loglik"]
    table = pd.DataFrame(rows, pd.Index(orders, name="order"), columns)
    table.insert(2, "probability", softmax(table["log_evidence"].to_numpy()))
    _warn_of_a_better_chain(largest, table.loc[table["log_evidence"].idxmax()])
    return table.assign(paper_probability=softmax(table["mean_loglik"].to_numpy()))
