"""The public classes: the mixture transition distribution, the full chain, and what both offer."""

from collections.abc import Mapping
from copy import copy
from functools import cached_property
from typing import Any, Self, TypeVar

import pandas as pd
import xarray as xr
from matplotlib.axes import Axes

from gibbsmith.core import results
from gibbsmith.core.checks import listing, whole
from gibbsmith.core.errors import overhear, warn
from gibbsmith.core.parallel import generator
from gibbsmith.core.types import Result, Seed
from gibbsmith.models.base import Model
from gibbsmith.models.markov import occupancy, plots
from gibbsmith.models.markov.definition import ChainDefinition
from gibbsmith.models.markov.full import FullChain
from gibbsmith.models.markov.inputs import read_counts, read_sequences
from gibbsmith.models.markov.long_run import absorption, stationary
from gibbsmith.models.markov.mtd import MTDDefinition
from gibbsmith.models.markov.patterns import all_histories
from gibbsmith.models.markov.sequences import one_sequence
from gibbsmith.models.markov.simulation import simulate_chain, simulate_mtd

C = TypeVar("C", bound=ChainDefinition)


class SequenceModel(Model[C]):
    """A model of the next state given the last few."""

    @cached_property
    def _fingerprint(self) -> str:
        """It omits what only words a report, and so matches fits that were saved without that."""
        bare = copy(self._definition)
        bare.listed = bare.listed._replace(timing=None, ranked=False)
        return super(SequenceModel, self._holding(bare))._fingerprint

    def transition_matrix(self, idata: Result) -> pd.DataFrame:
        """Tabulate the posterior mean probability of each next state after each history.

        Parameters
        ----------
        idata : result of `fit`

        Returns
        -------
        pandas.DataFrame
            A row for each of the mˡ histories (at most 100,000), indexed from the oldest state
            to the latest, and a column for each next state.

        Examples
        --------
        >>> model = gs.MarkovChain("aab" * 20, 2)
        >>> table = model.transition_matrix(model.fit(random_seed=1))
        >>> table.loc[("a", "a")].round(2).to_dict()
        {'a': 0.02, 'b': 0.98}
        """
        chain = self._of(idata)
        histories, index = all_histories(chain.states, chain.lags)
        return pd.DataFrame(chain.predictive(idata, histories), index, chain.states.rename("next"))

    def stationary(
        self, idata: Result, over: str = "states", *, random_seed: Seed = None
    ) -> xr.DataArray:
        """Compute the long-run distribution for each posterior draw.

        With several endings there is none, and it refuses: see `absorption`.

        Parameters
        ----------
        idata : result of `fit`
        over : {"states", "histories"}
            Single states, or runs of `order` states. There may be at most 1,024 histories,
            except for an MTD's single states, which do not need them unless a move is forbidden.
        random_seed : int or numpy.random.Generator, optional
            For the rows of a full chain that the result does not hold.

        Returns
        -------
        xarray.DataArray
            Chains × draws × ``state``, or × ``history`` with labels such as ``"a → b"``.

        Examples
        --------
        >>> model = gs.MTD("abc" * 100, 1)
        >>> law = model.stationary(model.fit(random_seed=1))
        >>> law.mean(["chain", "draw"]).round(2).values
        array([0.33, 0.33, 0.33])
        """
        return stationary(self._of(idata), idata, over, generator(random_seed))

    def absorption(
        self, idata: Result, over: str = "states", *, prob: float = 0.95, random_seed: Seed = None
    ) -> xr.Dataset:
        """Compute the chance of each ending, and the expected number of steps until one.

        Parameters
        ----------
        idata : result of `fit`
        over : {"states", "histories"}
            Where to start: at single states, or at runs of `order` states, of which there may be
            1,024. Above order 1 a state stands for the histories that end in it, as often as the
            data hold each.
        prob : float
            The probability in each interval.
        random_seed : int or numpy.random.Generator, optional
            For the rows of a full chain that the result does not hold.

        Returns
        -------
        xarray.Dataset
            ``probability[state, end]``, a posterior mean, and ``steps[state]``, a posterior
            median; each with ``_lower`` and ``_upper``. ``steps`` is infinite where a sequence
            may never end.

        Examples
        --------
        >>> visits = [["cart", "buy"], ["cart", "cart", "leave"]]
        >>> model = gs.MarkovChain(visits, 1, weights=[100, 300], absorbing=["buy", "leave"])
        >>> ends = model.absorption(model.fit(random_seed=1)).sel(state="cart")
        >>> ends["probability"].to_series().round(2).to_dict()
        {'buy': 0.25, 'leave': 0.75}
        """
        return absorption(self._of(idata), idata, over, prob, generator(random_seed))

    def forecast(
        self, idata: Result, steps: int, *, history: Any = None, random_seed: Seed = None
    ) -> xr.Dataset:
        """Forecast the next states, with the uncertainty of the parameters included.

        Parameters
        ----------
        idata : result of `fit`
        steps : int
            How far ahead.
        history : list, optional
            The states to start from, oldest first. By default, the end of the last sequence, with
            a warning if that is an absorbing state.
        random_seed : int or numpy.random.Generator, optional

        Returns
        -------
        xarray.Dataset
            ``probability[step, state]``, and ``paths[path, step]`` with one sample path for
            each posterior draw. Step 1 is the next state.

        Examples
        --------
        >>> model = gs.MTD("abc" * 30, 2)
        >>> ahead = model.forecast(model.fit(random_seed=1), 4, random_seed=1)
        >>> ahead["probability"].idxmax("state").values.tolist()
        ['a', 'b', 'c', 'a']
        """
        return self._of(idata).forecast(idata, steps, history, generator(random_seed))

    def predictive_loss(self, idata: Result) -> pd.Series:
        """Compute Gelfand and Ghosh's posterior predictive loss; lower is better.

        The states are valued 1 to m in their order, so it suits states that have one. It warns if
        there are more than two, and only the alphabet has ordered them.

        Parameters
        ----------
        idata : result of `fit`

        Returns
        -------
        pandas.Series
            ``P``, the summed variance of the one-step predictions; ``G``, their summed squared
            error; ``D1`` = P + G/2; ``Dinf`` = P + G; and the number of ``parameters``.

        Examples
        --------
        >>> model = gs.MarkovChain("abab", 0)
        >>> model.predictive_loss(model.fit(random_seed=1)).to_dict()
        {'P': 1.0, 'G': 1.0, 'D1': 1.5, 'Dinf': 2.0, 'parameters': 1.0}
        """
        chain = self._of(idata)
        if chain.listed.alphabetical:
            warn(
                f"The predictive loss values the states {listing(chain.states)} as 1 to "
                f"{len(chain.states)}, in the order of the alphabet, and another order gives "
                "another loss. List them in their own order in states=. If they have none, use "
                "log_evidence() or gs.compare."
            )
        return chain.predictive_loss(idata)

    def plot_transitions(self, idata: Result, *, ax: Axes | None = None) -> Axes:
        """Draw the posterior mean of Q, or of P for the 27 commonest histories, as a table."""
        return plots.transitions(self._of(idata).mean_matrix(idata), ax)

    def plot_stationary(
        self,
        idata: Result,
        over: str = "states",
        *,
        random_seed: Seed = None,
        ax: Axes | None = None,
    ) -> Axes:
        """Draw box plots of `stationary`, for at most the 30 likeliest states or histories."""
        return plots.stationary(self.stationary(idata, over, random_seed=random_seed), ax)

    def plot_forecast(
        self,
        idata: Result,
        steps: int,
        *,
        history: Any = None,
        random_seed: Seed = None,
        ax: Axes | None = None,
    ) -> Axes:
        """Draw the state probabilities of `forecast` as stacked bars."""
        ahead = self.forecast(idata, steps, history=history, random_seed=random_seed)
        return plots.forecast(ahead["probability"], self._definition.sequences.name, ax)

    def plot_shares(
        self, idata: Result, *, random_seed: Seed = None, ax: Axes | None = None
    ) -> Axes:
        """Draw the 8 commonest states' shares over time, in the data and in its replicates."""
        found = occupancy.shares_over_time(self._of(idata), idata, generator(random_seed))
        return plots.shares(found, ax)

    def plot_graph(self, idata: Result, *, ax: Axes | None = None) -> Axes:
        """Draw the 15 commonest states, and arrows with the mean chance of each usual move."""
        return plots.graph(self._of(idata), idata, ax)

    @staticmethod
    def plot_series(sequence: Any, *, states: Any = None, ax: Axes | None = None) -> Axes:
        """Draw a sequence of states, against its index if it is a Series of dates or numbers."""
        index = None
        if isinstance(sequence, pd.Series):
            sequence = one_sequence(sequence, "sequence").values
            index, sequence = sequence.index, sequence.reset_index(drop=True)
        return plots.series(read_sequences(sequence, states)[0], index, ax)

    @staticmethod
    def plot_parameter_counts(n_states: int, max_order: int, *, ax: Axes | None = None) -> Axes:
        """Draw the number of free parameters against the order, for the full chain and the MTD."""
        m = whole(n_states, "n_states", minimum=2, maximum=1_000_000)
        return plots.parameter_counts(m, whole(max_order, "max_order", maximum=1000), ax)


class MTD(SequenceModel[MTDDefinition]):
    """Raftery's mixture transition distribution: P(x_t = j | past) = Σ_g λ_g Q[x_(t−g), j].

    Each step picks a lag g with probability λ_g, and moves by Q from the state g steps back.
    The posterior holds ``lam[lag]``, where lag 1 is the latest, and ``Q[from_state, to_state]``.

    Parameters
    ----------
    sequence : list, array, Series or str
        States with any labels, in time order; a string is read letter by letter. Missing values
        are gaps. For several sequences, pass a list of lists, arrays or Series, a dict, or a
        ``groupby`` of one column; for a table, `sequences`. A Series with dates is put in order.
    order : int
        The largest lag, from 1 to 100. It may be left out if `lags` is given.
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
        Moves that never happen in one step. A draw of one is rejected, and made again.
    lags : list of int, optional
        The lags in use, such as ``[1, 7]``: at most 100, and none above 20,000. By default, all
        up to `order`.

    Examples
    --------
    >>> Q = [[0.9, 0.1], [0.2, 0.8]]
    >>> simulated = gs.MTD.simulate([0.1, 0.9], Q, 500, states=["dry", "wet"], random_seed=1)
    >>> idata = gs.MTD(simulated, 2).fit(random_seed=1)
    >>> int(idata.posterior["lam"].mean(["chain", "draw"]).idxmax())
    2
    """

    _kind = MTDDefinition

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
        self._definition = MTDDefinition(
            reading, order, given, per_lag, priors, absorbing, forbidden, lags
        )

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
        moves = absorbing, forbidden
        return simulate_mtd(lam, Q, lags, length, states, history, moves, random_seed)

    def plot_lag_weights(self, idata: Result, *, ax: Axes | None = None) -> Axes:
        """Draw each lag's weight, with its 50% and 95% intervals."""
        lags = self._of(idata).lags
        return plots.lag_weights(results.draws_of(idata, "lam"), lags, ax)

    @staticmethod
    def plot_orders(table: pd.DataFrame, *, ax: Axes | None = None) -> Axes:
        """Draw the order probabilities from `select_order`, beside the paper's estimate."""
        return plots.orders(table, ax)


class MarkovChain(SequenceModel[FullChain]):
    """A Markov chain with its own law of the next state for every history.

    The posterior holds independent, exact draws of ``P[history, to_state]`` for the histories
    that occur, labelled from the oldest state to the latest. All other rows keep the prior.

    Parameters
    ----------
    sequence, states, given, weights, absorbing, forbidden
        As for `MTD`.
    order : int
        The length of a history. At order 0 the states are independent.
    priors : "paper" or dict, optional
        By default each row lies about the row of one order lower, as tightly as the data suggest.
        ``"paper"`` is ½ in every cell. Under the key ``"P"``, the Dirichlet concentration of every
        row: a number, or one for each state.

    Examples
    --------
    >>> idata = gs.MarkovChain("aab" * 20, 2).fit(random_seed=1)
    >>> idata.posterior["history"].values.tolist()
    ['a → a', 'a → b', 'b → a']
    """

    _kind = FullChain

    def __init__(
        self,
        sequence: Any,
        order: int,
        *,
        states: Any = None,
        given: int | None = None,
        priors: str | Mapping[str, Any] | None = None,
        weights: Any = None,
        absorbing: Any = None,
        forbidden: Any = None,
    ) -> None:
        reading = read_sequences(sequence, states, weights)
        self._definition = FullChain(reading, order, given, priors, absorbing, forbidden)

    @classmethod
    def from_counts(
        cls,
        counts: Any,
        *,
        states: Any = None,
        priors: str | Mapping[str, Any] | None = None,
        absorbing: Any = None,
        forbidden: Any = None,
    ) -> Self:
        """Build a chain of order 1 from how often each transition occurred.

        Parameters
        ----------
        counts : DataFrame, array, or dict of dicts
            Whole numbers, from the rows to the columns. Labels are followed, and a state that is
            never left needs no row, so ``pd.crosstab(before, after)`` will do. So will a table
            with the three columns ``from``, ``to`` and the count.
        states, priors, absorbing, forbidden
            As for the constructor. `states` also names the rows of an array.

        Returns
        -------
        MarkovChain

        Examples
        --------
        >>> model = gs.MarkovChain.from_counts([[0, 2], [1, 0]], states="ab")
        >>> model.log_evidence().equals(gs.MarkovChain("abab", 1).log_evidence())
        True
        """
        options = 1, None, priors, absorbing, forbidden
        chain, notices = overhear(lambda: FullChain(read_counts(counts, states), *options))
        model = cls._holding(chain)
        model._notices = notices
        return model

    def log_evidence(self) -> pd.Series:
        """Compute the log marginal likelihood of the scored states. It needs no fit.

        It is exact for given concentrations. The default prior is integrated out by a closed-form
        approximation, so that no model gains by having had its prior fitted to the data.

        Returns
        -------
        pandas.Series
            ``log_evidence``, and ``log_evidence_se``, which is zero.

        Examples
        --------
        >>> gs.MarkovChain("abab", 1, priors="paper").log_evidence().round(3).to_dict()
        {'log_evidence': -1.674, 'log_evidence_se': 0.0}
        """
        value, error, _ = self._definition.evidence()
        return pd.Series({"log_evidence": value, "log_evidence_se": error})

    @staticmethod
    def simulate(
        P: Any,
        length: int,
        *,
        states: Any = None,
        history: Any = None,
        absorbing: Any = None,
        forbidden: Any = None,
        random_seed: Seed = None,
    ) -> pd.Series:
        """Simulate a sequence from a given transition matrix.

        Parameters
        ----------
        P : array or DataFrame
            A row for each of the mˡ histories, in the order of `transition_matrix`: the latest
            state changes fastest.
        length, states, history, absorbing, forbidden, random_seed
            As for `MTD.simulate`.

        Returns
        -------
        pandas.Series

        Examples
        --------
        >>> "".join(gs.MarkovChain.simulate([[0, 1], [1, 0]], 5, states="ab", history="a"))
        'babab'
        """
        return simulate_chain(P, length, states, history, (absorbing, forbidden), random_seed)
