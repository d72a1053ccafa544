"""The analyses that the MTD and the full chain both offer."""

from copy import copy
from functools import cached_property
from typing import Any, TypeVar

import pandas as pd
import xarray as xr
from matplotlib.axes import Axes

from gibbsmith.core.checks import listing, whole
from gibbsmith.core.errors import warn
from gibbsmith.core.parallel import generator
from gibbsmith.core.types import Result, Seed
from gibbsmith.models.base import Model
from gibbsmith.models.markov import diagrams, outlook, plots, shares
from gibbsmith.models.markov.definition import Chain
from gibbsmith.models.markov.inputs import read_sequences
from gibbsmith.models.markov.patterns import (
    MAX_ROWS,
    all_histories,
    history_index,
)
from gibbsmith.models.markov.sequences import one_sequence

C = TypeVar("C", bound=Chain)


class SequenceModel(Model[C]):
    """A model of the next state given the last few."""

    @property
    def _notices(self) -> list[str]:  # type: ignore[override]
        """Those of `sequences` come before the constructor's own."""
        return [*self._definition.notices, *vars(self).get("_notices", ())]

    @cached_property
    def _fingerprint(self) -> str:
        """Without what only words a report, so that a model owns fits that were saved without."""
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
        histories = all_histories(len(chain.states), chain.lags.size, MAX_ROWS, "transition_matrix")
        index = history_index(histories, chain.states, chain.lags)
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
        return outlook.stationary(self._of(idata), idata, over, generator(random_seed))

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
        return outlook.absorption(self._of(idata), idata, over, prob, generator(random_seed))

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
        return diagrams.shares(shares.over_time(self._of(idata), idata, generator(random_seed)), ax)

    def plot_graph(self, idata: Result, *, ax: Axes | None = None) -> Axes:
        """Draw the 15 commonest states, and arrows with the mean chance of each usual move."""
        chain = self._of(idata)
        return diagrams.graph(chain.moves(idata), chain.frequencies, chain.rules.absorbing, ax)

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
