"""How the mixture transition distribution is sampled, scored and saved."""

from dataclasses import asdict
from functools import cached_property, partial
from typing import Any

import numpy as np
import pandas as pd
import pymc as pm
import xarray as xr
from numpy.random import Generator

from gibbsmith.core import compat, results
from gibbsmith.core.checks import one_of, positive, whole
from gibbsmith.core.errors import InputError, warn
from gibbsmith.core.parallel import generator
from gibbsmith.core.types import Floats, Groups, Ints, Result, Seed, Values
from gibbsmith.custom_steps.base import GibbsStep
from gibbsmith.custom_steps.dirichlet_counts import DirichletCountStep
from gibbsmith.custom_steps.kernels.markov import evidence as markov_evidence
from gibbsmith.custom_steps.kernels.markov import laplace as markov_laplace
from gibbsmith.custom_steps.kernels.markov import modes as markov_modes
from gibbsmith.custom_steps.kernels.markov import sweep as markov
from gibbsmith.custom_steps.kernels.markov.paths import walk_mtd
from gibbsmith.custom_steps.kernels.shared.draws import dirichlet_rows
from gibbsmith.custom_steps.lag_indicators import LagIndicatorStep
from gibbsmith.models.markov import analysis, declaration, story
from gibbsmith.models.markov.definition import Chain
from gibbsmith.models.markov.priors import dirichlet_text, mtd_priors
from gibbsmith.models.markov.steps import MTDSweep
from gibbsmith.models.markov.variants import MatrixPerLag, OneMatrix
from gibbsmith.models.sampling import Effort, Nuts, Sampler, Sweeps
from gibbsmith.models.shared.narrative import Description, Story

#: The most entries of Q; the default draws of so many take 320 MB.
MAX_ENTRIES = 10_000

MAX_EFFORT = 10_000

#: A log evidence with a larger standard error than this gets a warning.
ROUGH = 0.5

#: By default a draw takes several sweeps only while they visit fewer pattern-lags than this.
THINNING_BUDGET = 20_000


class Votes(Chain):
    """Each lag votes on the next state. `prior` has the concentrations of λ and Q, flat."""

    def __init__(
        self, sequence: Any, order: int, states: Any, given: int | None, per_lag: bool, priors: Any
    ) -> None:
        if whole(order, "order", minimum=0) == 0:
            raise InputError("An MTD needs order 1 or more. For order 0, use gs.MarkovChain.")
        super().__init__(sequence, int(order), states, given)
        variant = MatrixPerLag if one_of(per_lag, (False, True), "per_lag") else OneMatrix
        self.matrices, self.exact = variant(self.order, self.states), self.order == 1
        m, matrices = len(self.states), self.matrices.count
        if matrices * m * m > MAX_ENTRIES:
            raise InputError(
                f"With {m} states Q would have {matrices * m * m:,} entries; the limit is "
                f"{MAX_ENTRIES:,}. Merge states, or code measurements with gs.code_bins."
            )
        self.priors = mtd_priors(priors, self.order, self.states)
        self.parameter_count = analysis.free_parameters(m, self.order, self.matrices.kind)
        self.prior = np.append(self.priors.lam, np.broadcast_to(self.priors.Q, self.matrices.shape))
        data = self.data
        self.patterns = markov.lay_out(data.histories, data.outcomes, data.counts, m, matrices)

    @cached_property
    def modes(self) -> list[markov_modes.Mode]:
        return markov_modes.find_modes(self.patterns, self.prior)

    @cached_property
    def proposal(self) -> markov.Proposal | None:
        return markov_modes.spanning_proposal(self.modes, self.patterns, self.prior)

    @cached_property
    def laplace(self) -> markov_laplace.Laplace | None:
        if self.proposal is not None:
            return None
        return markov_laplace.close_approximation(self.modes[0].theta, self.patterns, self.prior)

    def evidence(self, effort: float, random_seed: Seed) -> markov_evidence.Evidence:
        """The log marginal likelihood, its error, and the mean log-likelihood."""
        effort, rng = positive(effort, "effort"), generator(random_seed)
        if effort > MAX_EFFORT:
            raise InputError(f"effort can be at most {MAX_EFFORT:,}, not {effort:g}.")
        posterior = (self.patterns, self.prior, self.proposal)
        found = markov_evidence.estimate(self.modes, *posterior, effort, rng)
        if found.error > ROUGH:
            warn(
                f"The log evidence is rough: its standard error is {found.error:.2g}. Raise effort."
            )
        return found

    def settings(self) -> dict[str, Any]:
        sizes = {"order": self.order, "given": self.given}
        return sizes | {"per_lag": self.matrices.per_lag, "priors": asdict(self.priors)}

    def declare(self, method: str) -> pm.Model:
        return declaration.mtd(self.data, self.priors, self.matrices, method)

    def steps(self, pm_model: pm.Model) -> list[GibbsStep]:
        names = ["lam", "Q"] if self.order > 1 else ["Q"]
        steps: list[GibbsStep] = [DirichletCountStep([pm_model[n]], model=pm_model) for n in names]
        if self.order > 1:
            steps.insert(0, LagIndicatorStep([pm_model["w"]], model=pm_model))
        return steps

    def sampler(self, method: str) -> Sampler:
        own, draws = (self._arrange, partial(self.declare, "nuts")), self._default_draws()
        if method == "nuts":
            return Nuts(Effort(draws), *own, 0.9, self._start if len(self.modes) > 1 else None)
        # Idle lags, flat directions and sparse priors all slow the mixing.
        hard = self.order > 4 or self.matrices.per_lag or self.prior.min() < markov_modes.SPARSE
        easy = self.laplace is not None and self.laplace.widest < markov_laplace.WIDEST / 2
        wanted = 1 if easy or self.order == 1 else 4 if hard else 2
        affordable = max(int(THINNING_BUDGET / markov_evidence.sweep_cost(self.patterns)), 1)
        return Sweeps(Effort(draws, 200, min(wanted, affordable)), *own, self._sweep, self._start)

    def unpack(self, idata: Result, rng: Generator) -> tuple[pm.Model, Values]:
        return self.declare("records"), {k: results.draws_of(idata, k) for k in ("lam", "Q")}

    def draw_prior(self, count: int, rng: Generator) -> tuple[xr.Dataset, Ints]:
        lam = dirichlet_rows(np.tile(self.priors.lam, (1, count, 1)), rng)
        Q = dirichlet_rows(np.broadcast_to(self.priors.Q, (1, count, *self.matrices.shape)), rng)
        groups = self._arrange({"lam": lam, "Q": Q}, rng)
        return groups["posterior"], self.replicate(compat.make_result(groups), rng)

    def log_prior(self, idata: Result) -> Values:
        return {
            name: analysis.log_dirichlet(results.draws_of(idata, name), getattr(self.priors, name))
            for name in (["lam", "Q"] if self.order > 1 else ["Q"])
        }

    def replicate(self, idata: Result, rng: Generator) -> Ints:
        paths = np.tile(self.sequences.codes, (results.draw_count(idata), 1))
        lam, Q = self._parameters(idata)
        walk_mtd(lam, Q, paths, self.data.positions, rng)
        return paths[:, self.data.positions]

    def describe(self) -> Description:
        matrix = self.matrices.symbol
        priors = [f"each row of {matrix} ~ {dirichlet_text(self.priors.Q)}"]
        return self._description(
            f"Mixture transition distribution of order {self.order}",
            f"P(xₜ = j | past) = Σ λ[g] {matrix}[x(t − g), j],  g = 1, …, {self.order}",
            [f"λ ~ {dirichlet_text(self.priors.lam)}", *priors] if self.order > 1 else priors,
        )

    def story(self, idata: Result) -> Story:
        return story.of_mtd(self, idata)

    def criteria(self, idata: Result) -> dict[str, float]:
        (value, error, _), loss = self.evidence(1.0, 0), self.predictive_loss(idata)["Dinf"]
        return {"log_evidence": value, "log_evidence_se": error, "predictive_loss": float(loss)}

    def mean_matrix(self, idata: Result) -> pd.DataFrame:
        mean = self._parameters(idata)[1].mean(axis=0).reshape(-1, len(self.states))
        rows = pd.Index(self.matrices.rows(), tupleize_cols=False, name="from")
        return pd.DataFrame(mean, rows, self.states)

    def predictive(self, idata: Result, histories: Ints) -> Floats:
        lam, Q = self._parameters(idata)
        total = np.zeros((len(histories), len(self.states)))
        for g in range(self.order):
            votes = np.einsum("d,dij->ij", lam[:, g], Q[:, g % Q.shape[1]]) / len(lam)
            total += votes[histories[:, -1 - g]]
        return total

    def _rows(self, idata: Result, piece: slice, histories: Ints, rng: Generator) -> Floats:
        lam, Q = (array[piece] for array in self._parameters(idata))
        total = np.zeros((len(lam), len(histories), len(self.states)))
        for g in range(self.order):
            total += lam[:, g, None, None] * Q[:, g % Q.shape[1], histories[:, -1 - g]]
        return total

    def _likelihoods(self, idata: Result, piece: slice, rng: Generator) -> Floats:
        lam, Q = (array[piece] for array in self._parameters(idata))
        return markov.probabilities(np.hstack([lam, Q.reshape(len(Q), -1)]), self.patterns)

    def _state_law(self, idata: Result, rng: Generator) -> Floats:
        """Every lagged state has the same law π, so π = π Σ_g λ_g Q_g."""
        return analysis.stationary_law(np.einsum("dg,dgij->dij", *self._parameters(idata)), 1)

    def _forecast(self, idata: Result, paths: Ints, rng: Generator) -> Floats:
        (lam, Q), free = self._parameters(idata), np.arange(self.order, paths.shape[1])
        walk_mtd(lam, Q, paths, free, rng)
        return analysis.mtd_forecast(lam, Q, paths[0, : self.order], free.size)

    def _parameters(self, idata: Result) -> tuple[Floats, Floats]:
        """Draws × lags, and draws × (1 or lags) × states × states."""
        lam, Q = (np.ascontiguousarray(results.draws_of(idata, name)) for name in ("lam", "Q"))
        return lam, Q.reshape(len(lam), -1, *Q.shape[-2:])

    def _sweep(self, pm_model: pm.Model, thin: int) -> MTDSweep:
        given = self.patterns, self.prior, self.laplace or self.proposal
        return MTDSweep(model=pm_model, thin=thin, given=given)

    def _start(self, chain: int, rng: Generator) -> Values:
        theta = markov_modes.dispersed_start(self.modes, self.patterns, self.prior, rng)
        start = {"Q": theta[self.order :].reshape(self.matrices.shape)}
        return start | ({"lam": theta[: self.order]} if self.order > 1 else {})

    def _arrange(self, draws: Values, rng: Generator) -> Groups:
        lam = draws.get("lam", np.ones((*draws["Q"].shape[:2], 1)))
        states, lags = self.states, np.arange(1, self.order + 1)
        posterior = results.draws_dataset(
            {"lam": (["lag"], lam), "Q": (self.matrices.dims, draws["Q"])},
            {"lag": lags, "from_state": states, "to_state": states},
        )
        unused = ~np.isin(np.arange(len(states)), self.data.histories)
        flags = xr.Dataset({"prior_only": ("from_state", unused)}, posterior["from_state"].coords)
        return {"posterior": posterior, "constant_data": flags}
