"""The fully parameterised Markov chain, whose posterior is known exactly."""

from collections.abc import Mapping
from dataclasses import asdict
from functools import cached_property
from typing import TYPE_CHECKING, Any

import numpy as np
import pandas as pd
import pymc as pm
from scipy import sparse
from scipy.special import gammaln

from gibbsmith.core import results
from gibbsmith.core.checks import whole
from gibbsmith.core.errors import warn
from gibbsmith.core.types import Floats, Ints, Result, Seed, Values
from gibbsmith.custom_steps.base import GibbsStep
from gibbsmith.custom_steps.dirichlet_counts import DirichletCountStep
from gibbsmith.custom_steps.kernels.shared.draws import dirichlet_rows
from gibbsmith.models.base import Effort, Groups
from gibbsmith.models.markov import analysis, declaration, plots, simulation, story
from gibbsmith.models.markov.family import SequenceModel
from gibbsmith.models.markov.patterns import history_names
from gibbsmith.models.markov.priors import chain_priors, dirichlet_text
from gibbsmith.models.markov.steps import ChainSweep
from gibbsmith.models.shared.narrative import Description, Story

if TYPE_CHECKING:
    from matplotlib.axes import Axes

#: A result holds draws of at most so many transition probabilities.
MAX_KEPT = 4096


class MarkovChain(SequenceModel):
    """A Markov chain with its own law of the next state for every history.

    The posterior holds independent, exact draws of ``P[history, to_state]`` for the histories
    that occur, labelled from the oldest state to the latest. All other rows keep the prior.

    Parameters
    ----------
    sequence, states, given
        As for `MTD`.
    order : int
        The length of a history. At order 0 the states are independent.
    priors : dict, optional
        Under the key ``"P"``, the Dirichlet concentration of every row: a number, or one for
        each state. The default is the paper's ½.

    Examples
    --------
    >>> idata = gs.MarkovChain("aab" * 20, 2).fit(random_seed=1)
    >>> idata.posterior["history"].values.tolist()
    ['a → a', 'a → b', 'b → a']
    """

    def __init__(
        self,
        sequence: Any,
        order: int,
        *,
        states: Any = None,
        given: int | None = None,
        priors: str | Mapping[str, Any] | None = None,
    ) -> None:
        super().__init__(sequence, whole(order, "order", minimum=0), states, given)
        data, m = self._data, len(self._states)
        self._priors = chain_priors(priors, self._states)
        new = np.append(True, (data.histories[1:] != data.histories[:-1]).any(axis=1))
        self._histories, self._row_of = data.histories[new], np.cumsum(new) - 1
        self._counts = sparse.csr_array(
            (data.counts, (self._row_of, data.outcomes)), shape=(len(self._histories), m)
        )
        self._totals = self._counts.sum(axis=1)
        self._kept = np.sort(np.argsort(-self._totals, kind="stable")[: MAX_KEPT // m])

    def log_evidence(self) -> pd.Series:
        """Compute the exact log marginal likelihood of the scored states. It needs no fit.

        Returns
        -------
        pandas.Series
            ``log_evidence``, and ``log_evidence_se``, which is zero.

        Examples
        --------
        >>> gs.MarkovChain("abab", 1).log_evidence().round(3).to_dict()
        {'log_evidence': -1.674, 'log_evidence_se': 0.0}
        """
        return pd.Series({"log_evidence": self._row_evidence().sum(), "log_evidence_se": 0.0})

    @staticmethod
    def simulate(
        P: Any, length: int, *, states: Any = None, history: Any = None, random_seed: Seed = None
    ) -> pd.Series:
        """Simulate a sequence from a given transition matrix.

        Parameters
        ----------
        P : array or DataFrame
            A row for each of the mˡ histories, in the order of `transition_matrix`: the latest
            state changes fastest.
        length, states, history, random_seed
            As for `MTD.simulate`.

        Returns
        -------
        pandas.Series

        Examples
        --------
        >>> "".join(gs.MarkovChain.simulate([[0, 1], [1, 0]], 5, states="ab", history="a"))
        'babab'
        """
        return simulation.simulate_chain(P, length, states, history, random_seed)

    def plot_transitions(self, idata: Result, *, ax: "Axes | None" = None) -> "Axes":
        """Draw the posterior mean of P as a shaded table, for the 27 commonest histories."""
        self._require_own(idata)
        return plots.transitions(self._mean_matrix(idata), "history, oldest first", ax)

    @cached_property
    def _lookup(self) -> dict[bytes, int]:
        return {history.tobytes(): row for row, history in enumerate(self._histories)}

    @property
    def _parameter_count(self) -> int:
        return analysis.free_parameters(len(self._states), self._order, "full")

    def _find(self, histories: Ints) -> Ints:
        """Each history's row of the counts, or −1 if it never occurs."""
        return np.array([self._lookup.get(h.tobytes(), -1) for h in histories.astype(np.int16)])

    def _concentration(self, rows: Ints) -> Floats:
        """The rows' exact Dirichlet posteriors."""
        return self._priors.P + self._counts[np.maximum(rows, 0)].toarray() * (rows >= 0)[:, None]

    def _row_evidence(self) -> Floats:
        """log B(a + n) − log B(a), for each history that occurs."""
        prior, own = self._priors.P.sum(), self._priors.P[self._data.outcomes]
        gains = np.bincount(self._row_of, gammaln(own + self._data.counts) - gammaln(own))
        return gains - gammaln(prior + self._totals) + gammaln(prior)

    def _effort(self, method: str) -> Effort:
        return Effort(self._default_draws(), tune=1000 if method == "nuts" else 0)

    def _independent(self, method: str) -> bool:
        return method == "gibbs"

    def _declare(self, method: str) -> pm.Model:
        return declaration.chain_on_counts(
            self._counts[self._kept].toarray(),
            history_names(self._histories[self._kept], self._states),
            self._states,
            self._priors.P,
            np.delete(self._row_evidence(), self._kept).sum(),
        )

    def _steps(self, pm_model: pm.Model) -> list[GibbsStep]:
        return [DirichletCountStep([pm_model["P"]], model=pm_model)]

    def _sweep(self, pm_model: pm.Model, thin: int) -> ChainSweep:
        return ChainSweep(model=pm_model, concentration=self._concentration(self._kept))

    def _start(self, chain: int, rng: np.random.Generator) -> Values:
        return {"P": rng.dirichlet(np.ones(len(self._states)), self._kept.size)}

    def _arrange(self, draws: Values, method: str, rng: np.random.Generator) -> Groups:
        if self._kept.size < len(self._histories):
            warn(
                f"The result holds draws for the {self._kept.size:,} commonest of the "
                f"{len(self._histories):,} histories that occur. Every analysis uses them all."
            )
        names = history_names(self._histories[self._kept], self._states)
        variables = {"P": (["history", "to_state"], draws["P"])}
        coords = {"history": names, "to_state": self._states}
        return {"posterior": results.draws_dataset(variables, coords)}

    def _settings(self) -> dict[str, Any]:
        return {"order": self._order, "given": self._given, "priors": asdict(self._priors)}

    def _mean_matrix(self, idata: Result) -> pd.DataFrame:
        histories = self._histories[np.sort(np.argsort(-self._totals, kind="stable")[:27])]
        index = pd.Index(history_names(histories, self._states), name="history")
        return pd.DataFrame(self._predictive(idata, histories), index, self._states)

    def _predictive(self, idata: Result, histories: Ints) -> Floats:
        concentration = self._concentration(self._find(histories))
        return concentration / concentration.sum(axis=1, keepdims=True)

    def _drawn(self, idata: Result, piece: slice, rows: Ints, rng: np.random.Generator) -> Floats:
        """Rows are independent, so those that the result lacks can be drawn now."""
        held, kept = results.draws_of(idata, "P")[piece], np.isin(rows, self._kept)
        drawn = np.empty((len(held), rows.size, len(self._states)))
        drawn[:, kept] = held[:, np.searchsorted(self._kept, rows[kept])]
        others = np.tile(self._concentration(rows[~kept]), (len(held), 1, 1))
        drawn[:, ~kept] = dirichlet_rows(others, rng)
        return drawn

    def _rows(
        self, idata: Result, piece: slice, histories: Ints, rng: np.random.Generator
    ) -> Floats:
        return self._drawn(idata, piece, self._find(histories), rng)

    def _likelihoods(self, idata: Result, piece: slice, rng: np.random.Generator) -> Floats:
        rows = self._drawn(idata, piece, np.arange(len(self._histories)), rng)
        return rows[:, self._row_of, self._data.outcomes]

    def _state_law(self, idata: Result, rng: np.random.Generator) -> Floats:
        if self._order == 0:
            return results.draws_of(idata, "P")[:, 0].copy()
        law = self._history_law(idata, rng)[1]
        return law.reshape(len(law), -1, len(self._states)).sum(axis=1)

    def _forecast(
        self, idata: Result, start: Ints, steps: int, count: int, rng: np.random.Generator
    ) -> tuple[Floats, Ints]:
        """Each path draws a history's row when it first meets it, and keeps to that row.

        That is Pólya's urn: the row's mean, given the data and the path's own past.
        """
        m, order = len(self._states), self._order
        paths = np.empty((count, order + steps), dtype=np.int16)
        paths[:, :order] = start
        probability = np.zeros((steps, m))
        for piece in analysis.pieces(count, steps * m):
            own, urns = paths[piece], dict[tuple[int, bytes], int]()
            added = np.zeros((len(own) * steps, m))
            for step in range(steps):
                histories = own[:, step : step + order]
                keys = ((path, history.tobytes()) for path, history in enumerate(histories))
                urn = [urns.setdefault(key, len(urns)) for key in keys]
                weights = self._concentration(self._find(histories)) + added[urn]
                law = weights / weights.sum(axis=1, keepdims=True)
                drawn = (law[:, :-1].cumsum(axis=1) <= rng.random((len(own), 1))).sum(axis=1)
                own[:, order + step] = drawn
                added[urn, drawn] += 1
                probability[step] += law.sum(axis=0) / count
        return probability, paths[:, order:]

    def _describe(self) -> Description:
        history = ["any", "xₜ₋₁", "(xₜ₋₂, xₜ₋₁)", f"(the last {self._order} states)"]
        return Description(
            f"Markov chain of order {self._order}",
            [f"P(xₜ = j | past) = P[{history[min(self._order, 3)]}, j]"],
            [f"each row of P ~ {dirichlet_text(self._priors.P)}"],
            self._data_lines(),
        )

    def _story(self, idata: Result) -> Story:
        return story.of_chain(self, idata)

    def _scores(self, idata: Result) -> dict[str, float]:
        loss = self.predictive_loss(idata)["Dinf"]
        return {**self.log_evidence().to_dict(), "predictive_loss": float(loss)}
