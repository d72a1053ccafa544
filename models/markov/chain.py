"""The fully parameterised Markov chain, whose posterior is known exactly."""

from collections.abc import Mapping
from typing import Any, Self

import pandas as pd
from matplotlib.axes import Axes

from gibbsmith.core.types import Result, Seed
from gibbsmith.models.markov import plots, simulation
from gibbsmith.models.markov.family import SequenceModel
from gibbsmith.models.markov.full import FullChain
from gibbsmith.models.markov.inputs import read_counts, read_sequences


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
        reading = read_counts(counts, states)
        return cls._holding(FullChain(reading, 1, None, priors, absorbing, forbidden))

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
        return pd.Series({"log_evidence": self._definition.evidence(), "log_evidence_se": 0.0})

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
        return simulation.simulate_chain(
            P, length, states, history, (absorbing, forbidden), random_seed
        )

    def plot_transitions(self, idata: Result, *, ax: Axes | None = None) -> Axes:
        """Draw the posterior mean of P as a shaded table, for the 27 commonest histories."""
        return plots.transitions(self._of(idata).mean_matrix(idata), ax)
