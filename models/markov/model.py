"""The mixture transition distribution."""

from collections.abc import Mapping
from typing import Any

import pandas as pd
from matplotlib.axes import Axes

from gibbsmith.core import results
from gibbsmith.core.types import Result, Seed
from gibbsmith.models.markov import plots, simulation
from gibbsmith.models.markov.family import SequenceModel
from gibbsmith.models.markov.inputs import read_sequences
from gibbsmith.models.markov.votes import Votes


class MTD(SequenceModel[Votes]):
    """A high-order Markov chain in which each lag votes: P(x_t = j) = Σ_g λ_g Q[x_(t−g), j].

    The posterior holds ``lam[lag]``, where lag 1 is the latest, and ``Q[from_state, to_state]``.

    Parameters
    ----------
    sequence : list, array, Series or str
        States with any labels, in time order; a string is read letter by letter. Missing values
        are gaps. For several sequences, pass a list of lists, arrays or Series, a dict, or a
        ``groupby`` of one column; for a table, `sequences`. A Series with dates is put in order.
    order : int
        The largest lag, at least 1. It may be left out if `lags` is given.
    states : list, optional
        All states, in the order to report them. By default, the categories of an ordered
        categorical, or else the labels that occur.
    given : int, optional
        How many states at the start of each unbroken stretch are conditioned on, and not scored.
        The default is `order`. Models are comparable only if it is the same.
    per_lag : bool
        Give each lag its own matrix, ``Q[lag, from_state, to_state]``.
    priors : {"paper", "sparse"} or dict, optional
        Dirichlet concentrations under the keys ``"lam"`` and ``"Q"``, as numbers or arrays.
        By default λ has ½, and the rows of Q learn their prior from the data. ``"paper"`` is ½
        for both, and ``"sparse"`` is ``{"lam": 0.05}``.
    weights : list, Series or dict, optional
        How many times each sequence occurred, in whole numbers. Labels are matched to the
        sequences' names.
    absorbing : list, optional
        States that are never left. By default, those that plainly end the sequences; ``[]``
        says that there are none.
    forbidden : list of (from, to) pairs, optional
        Moves that never happen in one step. Votes for one are cast again.
    lags : list of int, optional
        The lags in use, such as ``[1, 7]``. By default, all up to `order`.

    Examples
    --------
    >>> Q = [[0.9, 0.1], [0.2, 0.8]]
    >>> simulated = gs.MTD.simulate([0.1, 0.9], Q, 500, states=["dry", "wet"], random_seed=1)
    >>> idata = gs.MTD(simulated, 2).fit(random_seed=1)
    >>> int(idata.posterior["lam"].mean(["chain", "draw"]).idxmax())
    2
    """

    _kind = Votes

    def __init__(
        self,
        sequence: Any,
        order: int | None = None,
        *,
        states: Any = None,
        given: int | None = None,
        per_lag: bool = False,
        priors: str | Mapping[str, Any] | None = None,
        weights: Any = None,
        absorbing: Any = None,
        forbidden: Any = None,
        lags: Any = None,
    ) -> None:
        reading = read_sequences(sequence, states, weights)
        self._definition = Votes(reading, order, given, per_lag, priors, absorbing, forbidden, lags)

    def log_evidence(self, *, effort: float = 1.0, random_seed: Seed = None) -> pd.Series:
        """Estimate the log marginal likelihood of the scored states. It needs no fit.

        Parameters
        ----------
        effort : float
            Multiplies the work. Four times as much about halves the standard error.
        random_seed : int or numpy.random.Generator, optional

        Returns
        -------
        pandas.Series
            ``log_evidence`` and ``log_evidence_se``. With one lag it is `MarkovChain`'s.

        Examples
        --------
        >>> gs.MTD("abab", 1, priors="paper").log_evidence().round(3).to_dict()
        {'log_evidence': -1.674, 'log_evidence_se': 0.0}
        """
        value, error, _ = self._definition.evidence(effort, random_seed)
        return pd.Series({"log_evidence": value, "log_evidence_se": error})

    @staticmethod
    def simulate(
        lam: Any,
        Q: Any,
        length: int,
        *,
        states: Any = None,
        history: Any = None,
        absorbing: Any = None,
        forbidden: Any = None,
        lags: Any = None,
        random_seed: Seed = None,
    ) -> pd.Series:
        """Simulate a sequence from given parameters.

        Parameters
        ----------
        lam : array
            The lag weights, the latest first, or labelled by their lags.
        Q : array or DataFrame
            From-states × to-states, or one such matrix for each lag. Labels are followed.
        length : int
        states : list, optional
            Labels; by default a DataFrame's columns, or 0, 1, ….
        history : list, optional
            The states just before the first, oldest first. By default the chain starts at
            random, and runs 1,000 steps before the first that it returns.
        absorbing, forbidden, lags
            As for the model. With `absorbing`, a `history` is needed.
        random_seed : int or numpy.random.Generator, optional

        Returns
        -------
        pandas.Series

        Examples
        --------
        >>> "".join(gs.MTD.simulate([0, 1], [[0, 1], [1, 0]], 6, states="ab", history="aa"))
        'bbaabb'
        """
        rules = absorbing, forbidden
        return simulation.simulate_mtd(lam, Q, lags, length, states, history, rules, random_seed)

    def plot_lag_weights(self, idata: Result, *, ax: Axes | None = None) -> Axes:
        """Draw each lag's weight, with its 50% and 95% intervals."""
        lags = self._of(idata).lags
        return plots.lag_weights(results.draws_of(idata, "lam"), lags, ax)

    def plot_transitions(self, idata: Result, *, ax: Axes | None = None) -> Axes:
        """Draw the posterior mean of Q as a shaded table, with each lag's rows if they differ."""
        return plots.transitions(self._of(idata).mean_matrix(idata), ax)

    @staticmethod
    def plot_orders(table: pd.DataFrame, *, ax: Axes | None = None) -> Axes:
        """Draw the order probabilities from `select_order`, beside the paper's estimate."""
        return plots.orders(table, ax)
