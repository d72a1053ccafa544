"""The mixture transition distribution."""

from collections.abc import Mapping
from dataclasses import asdict
from functools import cached_property
from typing import TYPE_CHECKING, Any

import numpy as np
import pandas as pd
import pymc as pm
import xarray as xr

from gibbsmith.core import results
from gibbsmith.core.checks import one_of, positive, whole
from gibbsmith.core.errors import InputError, warn
from gibbsmith.core.parallel import generator
from gibbsmith.core.types import Floats, Ints, Result, Seed, Values
from gibbsmith.custom_steps.base import GibbsStep
from gibbsmith.custom_steps.dirichlet_counts import DirichletCountStep
from gibbsmith.custom_steps.kernels.markov import evidence as markov_evidence
from gibbsmith.custom_steps.kernels.markov import laplace as markov_laplace
from gibbsmith.custom_steps.kernels.markov import modes as markov_modes
from gibbsmith.custom_steps.kernels.markov import sweep as markov
from gibbsmith.custom_steps.kernels.markov.paths import walk_mtd
from gibbsmith.custom_steps.lag_indicators import LagIndicatorStep
from gibbsmith.models.base import Effort, Groups
from gibbsmith.models.markov import analysis, declaration, plots, simulation, story
from gibbsmith.models.markov.family import SequenceModel
from gibbsmith.models.markov.priors import dirichlet_text, mtd_priors
from gibbsmith.models.markov.steps import MTDSweep
from gibbsmith.models.sampling import Plan
from gibbsmith.models.shared.narrative import Description, Story

if TYPE_CHECKING:
    from matplotlib.axes import Axes

#: The most entries of Q; the default draws of so many take 320 MB.
MAX_ENTRIES = 10_000

MAX_EFFORT = 10_000

#: A log evidence with a larger standard error than this gets a warning.
ROUGH = 0.5

#: By default a draw takes several sweeps only while they visit fewer pattern-lags than this.
THINNING_BUDGET = 20_000


class MTD(SequenceModel):
    """A high-order Markov chain in which each lag votes: P(x_t = j) = Σ_g λ_g Q[x_(t−g), j].

    The posterior holds ``lam[lag]``, where lag 1 is the latest, and ``Q[from_state, to_state]``.

    Parameters
    ----------
    sequence : list, array, Series or str
        States with any labels, in time order; a string is read letter by letter. Missing values
        are gaps. For several sequences, pass a list of lists, arrays or Series, a dict, or a
        ``groupby`` of one column. A Series with dates is put in their order.
    order : int
        The number of lags, at least 1.
    states : list, optional
        All states, in the order to report them. By default, the categories of a categorical
        Series, or else the labels that occur, sorted.
    given : int, optional
        How many states at the start of each unbroken stretch are conditioned on, and not scored.
        The default is `order`. Models are comparable only if it is the same.
    per_lag : bool
        Give each lag its own matrix, ``Q[lag, from_state, to_state]``.
    priors : {"paper", "sparse"} or dict, optional
        Dirichlet concentrations under the keys ``"lam"`` and ``"Q"``, as numbers or arrays.
        The default is the paper's ½ for both; ``"sparse"`` is ``{"lam": 0.05}``.

    Examples
    --------
    >>> Q = [[0.9, 0.1], [0.2, 0.8]]
    >>> simulated = gs.MTD.simulate([0.1, 0.9], Q, 500, states=["dry", "wet"], random_seed=1)
    >>> idata = gs.MTD(simulated, 2).fit(random_seed=1)
    >>> int(idata.posterior["lam"].mean(["chain", "draw"]).idxmax())
    2
    """

    def __init__(
        self,
        sequence: Any,
        order: int,
        *,
        states: Any = None,
        given: int | None = None,
        per_lag: bool = False,
        priors: str | Mapping[str, Any] | None = None,
    ) -> None:
        if whole(order, "order", minimum=0) == 0:
            raise InputError("An MTD needs order 1 or more. For order 0, use gs.MarkovChain.")
        super().__init__(sequence, int(order), states, given)
        self._per_lag = bool(one_of(per_lag, (False, True), "per_lag"))
        m, matrices = len(self._states), self._order if per_lag else 1
        if matrices * m * m > MAX_ENTRIES:
            raise InputError(
                f"With {m} states Q would have {matrices * m * m:,} entries; the limit is "
                f"{MAX_ENTRIES:,}. Merge states, or code measurements with gs.code_bins."
            )
        self._priors = mtd_priors(priors, self._order, self._states)
        self._shape = (matrices, m, m) if per_lag else (m, m)
        self._prior = np.append(self._priors.lam, np.broadcast_to(self._priors.Q, self._shape))
        data = self._data
        self._patterns = markov.lay_out(data.histories, data.outcomes, data.counts, m, matrices)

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
            ``log_evidence`` and ``log_evidence_se``. At order 1 it is exact.

        Examples
        --------
        >>> gs.MTD("abab", 1).log_evidence().round(3).to_dict()
        {'log_evidence': -1.674, 'log_evidence_se': 0.0}
        """
        value, error, _ = self._evidence(effort, random_seed)
        return pd.Series({"log_evidence": value, "log_evidence_se": error})

    @staticmethod
    def simulate(
        lam: Any,
        Q: Any,
        length: int,
        *,
        states: Any = None,
        history: Any = None,
        random_seed: Seed = None,
    ) -> pd.Series:
        """Simulate a sequence from given parameters.

        Parameters
        ----------
        lam : array
            The lag weights, lag 1 first.
        Q : array or DataFrame
            From-states × to-states, or one such matrix for each lag. Labels are followed.
        length : int
        states : list, optional
            Labels; by default a DataFrame's columns, or 0, 1, ….
        history : list, optional
            The states just before the first, oldest first. By default the chain starts at
            random, and runs 1,000 steps before the first that it returns.
        random_seed : int or numpy.random.Generator, optional

        Returns
        -------
        pandas.Series

        Examples
        --------
        >>> "".join(gs.MTD.simulate([0, 1], [[0, 1], [1, 0]], 6, states="ab", history="aa"))
        'bbaabb'
        """
        return simulation.simulate_mtd(lam, Q, length, states, history, random_seed)

    def plot_lag_weights(self, idata: Result, *, ax: "Axes | None" = None) -> "Axes":
        """Draw each lag's weight, with its 50% and 95% intervals."""
        self._require_own(idata)
        return plots.lag_weights(results.draws_of(idata, "lam"), ax)

    def plot_transitions(self, idata: Result, *, ax: "Axes | None" = None) -> "Axes":
        """Draw the posterior mean of Q as a shaded table, with each lag's rows if they differ."""
        self._require_own(idata)
        return plots.transitions(self._mean_matrix(idata), "from", ax)

    @staticmethod
    def plot_orders(table: pd.DataFrame, *, ax: "Axes | None" = None) -> "Axes":
        """Draw the order probabilities from `select_order`, beside the paper's estimate."""
        return plots.orders(table, ax)

    @cached_property
    def _modes(self) -> list[markov_modes.Mode]:
        return markov_modes.find_modes(self._patterns, self._prior)

    @cached_property
    def _proposal(self) -> markov.Proposal | None:
        return markov_modes.spanning_proposal(self._modes, self._patterns, self._prior)

    @cached_property
    def _laplace(self) -> markov_laplace.Laplace | None:
        if self._proposal is not None:
            return None
        return markov_laplace.close_approximation(self._modes[0].theta, self._patterns, self._prior)

    @property
    def _parameter_count(self) -> int:
        kind = "per_lag" if self._per_lag else "mtd"
        return analysis.free_parameters(len(self._states), self._order, kind)

    def _evidence(self, effort: float, random_seed: Seed) -> markov_evidence.Evidence:
        effort, rng = positive(effort, "effort"), generator(random_seed)
        if effort > MAX_EFFORT:
            raise InputError(f"effort can be at most {MAX_EFFORT:,}, not {effort:g}.")
        posterior = (self._patterns, self._prior, self._proposal)
        found = markov_evidence.estimate(self._modes, *posterior, effort, rng)
        if found.error > ROUGH:
            warn(
                f"The log evidence is rough: its standard error is {found.error:.2g}. Raise effort."
            )
        return found

    def _effort(self, method: str) -> Effort:
        if method == "nuts":
            return Effort(draws=self._default_draws())
        # Idle lags, flat directions and sparse priors all slow the mixing.
        hard = self._order > 4 or self._per_lag or self._prior.min() < markov_modes.SPARSE
        easy = self._laplace is not None and self._laplace.widest < markov_laplace.WIDEST / 2
        wanted = 1 if easy or self._order == 1 else 4 if hard else 2
        affordable = max(int(THINNING_BUDGET / markov_evidence.sweep_cost(self._patterns)), 1)
        return Effort(self._default_draws(), 200, min(wanted, affordable))

    def _independent(self, method: str) -> bool:
        return method == "gibbs" and self._order == 1

    def _declare(self, method: str) -> pm.Model:
        declare = declaration.mtd_on_counts if method == "nuts" else declaration.mtd_with_indicators
        return declare(self._data, self._states, self._priors, self._per_lag)

    def _declare_swept(self) -> pm.Model:
        return self._declare("nuts")

    def _steps(self, pm_model: pm.Model) -> list[GibbsStep]:
        names = ["lam", "Q"] if self._order > 1 else ["Q"]
        steps: list[GibbsStep] = [DirichletCountStep([pm_model[n]], model=pm_model) for n in names]
        if self._order > 1:
            steps.insert(0, LagIndicatorStep([pm_model["w"]], model=pm_model))
        return steps

    def _sweep(self, pm_model: pm.Model, thin: int) -> MTDSweep:
        return MTDSweep(
            model=pm_model,
            thin=thin,
            patterns=self._patterns,
            prior=self._prior,
            proposal=self._laplace or self._proposal,
        )

    def _start(self, chain: int, rng: np.random.Generator) -> Values:
        theta = markov_modes.dispersed_start(self._modes, self._patterns, self._prior, rng)
        start = {"Q": theta[self._order :].reshape(self._shape)}
        return start | ({"lam": theta[: self._order]} if self._order > 1 else {})

    def _nuts_options(self, plan: Plan, rng: np.random.Generator) -> dict[str, Any]:
        options: dict[str, Any] = {"target_accept": 0.9}
        if len(self._modes) > 1:
            options["initvals"] = [self._start(chain, rng) for chain in range(plan.chains)]
        return options

    def _arrange(self, draws: Values, method: str, rng: np.random.Generator) -> Groups:
        lam = draws.get("lam", np.ones((*draws["Q"].shape[:2], 1)))
        states, lags = self._states, np.arange(1, self._order + 1)
        posterior = results.draws_dataset(
            {"lam": (["lag"], lam), "Q": (declaration.matrix_dims(self._per_lag), draws["Q"])},
            {"lag": lags, "from_state": states, "to_state": states},
        )
        unused = ~np.isin(np.arange(len(states)), self._data.histories)
        flags = xr.Dataset({"prior_only": ("from_state", unused)}, posterior["from_state"].coords)
        return {"posterior": posterior, "constant_data": flags}

    def _settings(self) -> dict[str, Any]:
        sizes = {"order": self._order, "given": self._given}
        return sizes | {"per_lag": self._per_lag, "priors": asdict(self._priors)}

    def _parameters(self, idata: Result) -> tuple[Floats, Floats]:
        """Draws × lags, and draws × (1 or lags) × states × states."""
        lam, m = results.draws_of(idata, "lam"), len(self._states)
        return lam, results.draws_of(idata, "Q").reshape(len(lam), -1, m, m)

    def _mean_matrix(self, idata: Result) -> pd.DataFrame:
        rows = list(self._states)
        if self._per_lag:
            rows = [f"{state}, lag {g}" for g in range(1, self._order + 1) for state in rows]
        mean = self._parameters(idata)[1].mean(axis=0).reshape(len(rows), -1)
        return pd.DataFrame(mean, pd.Index(rows, tupleize_cols=False, name="from"), self._states)

    def _predictive(self, idata: Result, histories: Ints) -> Floats:
        lam, Q = self._parameters(idata)
        total = np.zeros((len(histories), len(self._states)))
        for g in range(self._order):
            votes = np.einsum("d,dij->ij", lam[:, g], Q[:, g % Q.shape[1]]) / len(lam)
            total += votes[histories[:, -1 - g]]
        return total

    def _rows(
        self, idata: Result, piece: slice, histories: Ints, rng: np.random.Generator
    ) -> Floats:
        lam, Q = (array[piece] for array in self._parameters(idata))
        total = np.zeros((len(lam), len(histories), len(self._states)))
        for g in range(self._order):
            total += lam[:, g, None, None] * Q[:, g % Q.shape[1], histories[:, -1 - g]]
        return total

    def _likelihoods(self, idata: Result, piece: slice, rng: np.random.Generator) -> Floats:
        lam, Q = (array[piece] for array in self._parameters(idata))
        return markov.probabilities(np.hstack([lam, Q.reshape(len(Q), -1)]), self._patterns)

    def _state_law(self, idata: Result, rng: np.random.Generator) -> Floats:
        """Every lagged state has the same law π, so π = π Σ_g λ_g Q_g."""
        lam, Q = self._parameters(idata)
        blend = np.einsum("dg,dgij->dij", lam, Q) if self._per_lag else Q[:, 0]
        return analysis.stationary_law(blend, 1)

    def _forecast(
        self, idata: Result, start: Ints, steps: int, count: int, rng: np.random.Generator
    ) -> tuple[Floats, Ints]:
        every = np.linspace(0, results.draw_count(idata) - 1, count).round().astype(int)
        lam, Q = (np.ascontiguousarray(array[every]) for array in self._parameters(idata))
        paths = np.empty((count, self._order + steps), dtype=np.int16)
        paths[:, : self._order] = start
        walk_mtd(lam, Q, paths, rng)
        return analysis.mtd_forecast(lam, Q, start, steps), paths[:, self._order :]

    def _describe(self) -> Description:
        matrix = "Q[g]" if self._per_lag else "Q"
        priors = [f"each row of {matrix} ~ {dirichlet_text(self._priors.Q)}"]
        return Description(
            f"Mixture transition distribution of order {self._order}",
            [f"P(xₜ = j | past) = Σ λ[g] {matrix}[x(t − g), j],  g = 1, …, {self._order}"],
            [f"λ ~ {dirichlet_text(self._priors.lam)}", *priors] if self._order > 1 else priors,
            self._data_lines(),
        )

    def _story(self, idata: Result) -> Story:
        return story.of_mtd(self, idata)

    def _scores(self, idata: Result) -> dict[str, float]:
        loss = self.predictive_loss(idata)["Dinf"]
        return {**self.log_evidence(random_seed=0).to_dict(), "predictive_loss": float(loss)}
