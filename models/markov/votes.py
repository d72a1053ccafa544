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
from gibbsmith.core.checks import listing, one_of, positive
from gibbsmith.core.errors import InputError, warn
from gibbsmith.core.parallel import generator
from gibbsmith.core.types import Floats, Groups, Ints, Result, Seed, Values
from gibbsmith.custom_steps.base import GibbsStep
from gibbsmith.custom_steps.dirichlet_counts import DirichletCountStep
from gibbsmith.custom_steps.kernels.markov import evidence as markov_evidence
from gibbsmith.custom_steps.kernels.markov import laplace as markov_laplace
from gibbsmith.custom_steps.kernels.markov import modes as markov_modes
from gibbsmith.custom_steps.kernels.markov import sweep as markov
from gibbsmith.custom_steps.kernels.markov import weights as markov_weights
from gibbsmith.custom_steps.kernels.markov.layout import free_entries, lay_out, probabilities
from gibbsmith.custom_steps.kernels.markov.paths import walk_mtd
from gibbsmith.custom_steps.kernels.shared.draws import dirichlet_rows
from gibbsmith.custom_steps.lag_indicators import LagIndicatorStep
from gibbsmith.models.markov import analysis, declaration, story
from gibbsmith.models.markov.definition import Chain
from gibbsmith.models.markov.inputs import Reading
from gibbsmith.models.markov.patterns import read_lags, require_rising
from gibbsmith.models.markov.priors import LOWEST_WITH_VETOES, dirichlet_text, mtd_priors
from gibbsmith.models.markov.rows import Rows, log_dirichlet
from gibbsmith.models.markov.steps import MTDSweep
from gibbsmith.models.markov.stochastic_em import LOWEST_WITH_LAGS, ROUNDS, Learnt, MatrixPriors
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

#: With vetoes, a mean law is taken over as many draws as need about so many votes in all.
MOST_VOTES = 400_000_000


class Votes(Chain):
    """Each lag votes on the next state. `prior` has the concentrations of θ, the free values."""

    def __init__(
        self,
        reading: Reading,
        order: int | None,
        given: int | None = None,
        per_lag: bool = False,
        priors: Any = None,
        absorbing: Any = None,
        forbidden: Any = None,
        lags: Any = None,
    ) -> None:
        super().__init__(reading, read_lags(order, lags, reading[0]), given, absorbing, forbidden)
        variant = MatrixPerLag if one_of(per_lag, (False, True), "per_lag") else OneMatrix
        self.matrices, self.exact = variant(self.lags, self.states), self.lags.size == 1
        m, matrices = len(self.states), self.matrices.count
        if matrices * m * m > MAX_ENTRIES:
            raise InputError(
                f"With {m} states Q would have {matrices * m * m:,} entries; the limit is "
                f"{MAX_ENTRIES:,}. Merge states, or code measurements with gs.code_bins."
            )
        self.priors = mtd_priors(priors, self.lags, self.states)
        self._support = support = self.matrices.support(self.rules)
        if np.ptp(self.priors.lam):
            require_rising(lags, "priors['lam']")
        #: Whether an earlier state may vote for a move that the latest forbids.
        self.vetoes = not self.exact and bool(self.rules.forbidden.any())
        least = (self.priors.lam if self.priors.Q is None else self.prior).min()
        if self.vetoes and least < LOWEST_WITH_VETOES:
            raise InputError(
                f"With forbidden= and several lags, concentrations must be at least "
                f"{LOWEST_WITH_VETOES}, not {least:g}."
            )
        data, kept = self.data, self.uncertain
        self.patterns = lay_out(
            data.histories[kept], data.outcomes[kept], data.counts[kept], support
        )
        self.parameter_count = int(np.sum(np.diff(self.patterns.bounds) - 1))

    @cached_property
    def entries(self) -> Rows:
        if self.priors.Q is not None:
            Q = self.priors.Q * self._support
        elif self.exact:
            Q = self.hierarchy.concentration(np.arange(len(self.states))[:, None])
        else:
            Q = self._support.astype(float)
            Q[free_entries(self._support)] = self._learnt.guarded
        return Rows("Q", Q.reshape(self.matrices.shape))

    @cached_property
    def prior(self) -> Floats:
        return np.append(self.priors.lam, self.entries.concentration[self.entries.free])

    @cached_property
    def _learnt(self) -> Learnt:
        lowest = LOWEST_WITH_VETOES if self.vetoes else LOWEST_WITH_LAGS
        return MatrixPriors(self.patterns, self._support).learn(self.priors.lam, lowest)

    @cached_property
    def modes(self) -> list[markov_modes.Mode]:
        return markov_modes.find_modes(self.patterns, self.prior)

    @cached_property
    def proposal(self) -> markov.Proposal | None:
        """Q's learnt prior is sparse only where the data are, so it makes no corner of its own."""
        plain = self.priors.Q is None and self.priors.lam.min() >= markov_modes.SPARSE
        if plain and len(self.modes) < 2 and self.patterns.cells.size >= THINNING_BUDGET / 4:
            return None
        return markov_modes.spanning_proposal(self.modes, self.patterns, self.prior)

    @cached_property
    def laplace(self) -> markov_laplace.Laplace | None:
        if self.proposal is not None:
            return None
        return markov_laplace.close_approximation(self.modes[0].theta, self.patterns, self.prior)

    @cached_property
    def quadratic(self) -> markov_weights.Quadratic | None:
        """Only where sweeps are dear: elsewhere more of them cost less than compiling this."""
        cheap = self.patterns.cells.size < THINNING_BUDGET / 4
        if cheap or self.proposal is not None or self.laplace is not None:
            return None
        return markov_weights.close_quadratic(self.modes[0].theta, self.patterns, self.prior)

    def evidence(self, effort: float, random_seed: Seed) -> markov_evidence.Evidence:
        """The log marginal likelihood, its error, and the mean log-likelihood."""
        effort, rng = positive(effort, "effort"), generator(random_seed)
        if effort > MAX_EFFORT:
            raise InputError(f"effort can be at most {MAX_EFFORT:,}, not {effort:g}.")
        if self.priors.Q is None and not self.exact:
            found = self._hierarchical_evidence(effort, rng)
        else:
            posterior = (self.patterns, self.prior, self.proposal)
            found = markov_evidence.estimate(self.modes, *posterior, effort, rng)
            if self.priors.Q is None:
                found = found._replace(value=self.hierarchy.log_evidence)
        if found.error > ROUGH:
            warn(
                f"The log evidence is rough: its standard error is {found.error:.2g}. Raise effort."
            )
        return found

    def _hierarchical_evidence(self, effort: float, rng: Generator) -> markov_evidence.Evidence:
        """The evidence under the estimated prior of Q, less the price of having estimated it."""
        prior = np.append(self.priors.lam, self._learnt.estimated)
        modes = markov_modes.find_modes(self.patterns, prior)
        proposal = markov_modes.spanning_proposal(modes, self.patterns, prior)
        found = markov_evidence.estimate(modes, self.patterns, prior, proposal, effort, rng)
        priors, draws = MatrixPriors(self.patterns, self._support), max(int(ROUNDS * effort), 10)
        gain, error = priors.occam(modes[0].theta, prior, proposal, draws, rng)
        return found._replace(value=found.value + gain, error=float(np.hypot(found.error, error)))

    def settings(self) -> dict[str, Any]:
        own: dict[str, Any] = {"order": self.order, "given": self.given}
        own |= {"per_lag": self.matrices.per_lag, "priors": asdict(self.priors)}
        chosen = {"lags": self.lags} if self.lags.size < self.order else {}
        return own | self.rules.settings() | chosen

    def axes(self) -> dict[str, Any]:
        return {"lag": self.lags, "from_state": self.states, "to_state": self.states}

    def declare(self, method: str) -> pm.Model:
        return declaration.mtd(self, self.priors.lam, self.entries, self.matrices, method)

    def steps(self, pm_model: pm.Model) -> list[GibbsStep]:
        """With vetoes the declared λ and Q are not conjugate, and PyMC leaves them to NUTS."""
        names = [] if self.vetoes else self._places
        steps: list[GibbsStep] = [DirichletCountStep([pm_model[n]], model=pm_model) for n in names]
        if not self.exact:
            steps.insert(0, LagIndicatorStep([pm_model["w"]], model=pm_model))
        return steps

    def sampler(self, method: str) -> Sampler:
        own, draws = (self._arrange, partial(self.declare, "nuts")), self._default_draws()
        if method == "nuts":
            return Nuts(Effort(draws), *own, 0.9, self._start if len(self.modes) > 1 else None)
        # Idle lags, flat directions and sparse priors all slow the mixing.
        hard = self.lags.size > 4 or self.matrices.per_lag or self.vetoes
        hard = hard or bool(self.prior.min() < markov_modes.SPARSE)
        easy = self.laplace is not None and self.laplace.widest < markov_laplace.WIDEST / 2
        wanted = 1 if easy or self.exact else 4 if hard else 2
        affordable = max(int(THINNING_BUDGET / markov_evidence.sweep_cost(self.patterns)), 1)
        return Sweeps(Effort(draws, 200, min(wanted, affordable)), *own, self._sweep, self._start)

    def unpack(self, idata: Result, rng: Generator) -> tuple[pm.Model, Values]:
        draws = self.entries.pack(results.draws_of(idata, "Q"))
        return self.declare("records"), draws | {"lam": results.draws_of(idata, "lam")}

    def draw_prior(self, count: int, rng: Generator) -> tuple[xr.Dataset, Ints]:
        lam = dirichlet_rows(np.tile(self.priors.lam, (1, count, 1)), rng)
        shape = (1, count, *self.matrices.shape)
        Q = dirichlet_rows(np.broadcast_to(self.entries.concentration, shape), rng)
        groups = self._arrange({"lam": lam, **self.entries.pack(Q)}, rng)
        return groups["posterior"], self.replicate(compat.make_result(groups), rng)

    def log_prior(self, idata: Result) -> Values:
        lam = {"lam": log_dirichlet(results.draws_of(idata, "lam"), self.priors.lam)}
        return ({} if self.exact else lam) | self.entries.log_prior(results.draws_of(idata, "Q"))

    def walk(self, idata: Result, codes: Ints, free: Ints, rng: Generator) -> Ints:
        paths = np.tile(codes, (results.draw_count(idata), 1))
        walk_mtd(*self._parameters(idata), self.lags, self.rules.allowed, paths, free, rng)
        return paths

    def describe(self) -> Description:
        matrix, every = self.matrices.symbol, self.lags.size == self.order
        priors = [f"each row of {matrix} ~ {dirichlet_text(self.priors.Q)}"]
        lags = f"1, …, {self.order}" if every else listing(self.lags, 20)
        law = f"= Σ λ[g] {matrix}[x(t − g), j],  g = {lags}"
        return self._description(
            "Mixture transition distribution "
            + (f"of order {self.order}" if every else f"on lag{'s' * (not self.exact)} {lags}"),
            f"P(xₜ = j | past) {law}" + ",  rescaled over the allowed j" * self.vetoes,
            priors if self.exact else [f"λ ~ {dirichlet_text(self.priors.lam)}", *priors],
        )

    def story(self, idata: Result) -> Story:
        return story.of_mtd(self, idata)

    def criteria(self, idata: Result) -> dict[str, float]:
        value, error, _ = self.evidence(1.0, 0)
        return {"log_evidence": value, "log_evidence_se": error} | self.loss_criterion(idata)

    def mean_matrix(self, idata: Result) -> pd.DataFrame:
        mean = self._parameters(idata)[1].mean(axis=0).reshape(-1, len(self.states))
        rows = pd.Index(self.matrices.rows(), tupleize_cols=False, name="from")
        return pd.DataFrame(mean, rows, self.states)

    def predictive(self, idata: Result, histories: Ints) -> Floats:
        lam, Q = self._parameters(idata)
        total = np.zeros((len(histories), len(self.states)))
        if self.vetoes:
            # The law is not linear in λ Q, so each draw needs its own.
            some = results.spaced(len(lam), max(MOST_VOTES // (total.size * self.lags.size), 200))
            for piece in results.pieces(some.size, total.size):
                total += self._laws(lam[some[piece]], Q[some[piece]], histories).sum(axis=0)
            return total / some.size
        for g in range(self.lags.size):
            votes = np.einsum("d,dij->ij", lam[:, g], Q[:, g % Q.shape[1]]) / len(lam)
            total += votes[histories[:, -1 - g]]
        return self.rules.renormalised(total, histories)

    def rows(self, idata: Result, piece: slice, histories: Ints, rng: Generator) -> Floats:
        lam, Q = self._parameters(idata)
        return self._laws(lam[piece], Q[piece], histories)

    def state_rows(self, idata: Result) -> Floats | None:
        """Every lagged state has the same law π, so π = π Σ_g λ_g Q_g."""
        return None if self.vetoes else np.einsum("dg,dgij->dij", *self._parameters(idata))

    def _laws(self, lam: Floats, Q: Floats, histories: Ints) -> Floats:
        total = np.zeros((len(lam), len(histories), len(self.states)))
        for g in range(self.lags.size):
            total += lam[:, g, None, None] * Q[:, g % Q.shape[1], histories[:, -1 - g]]
        return self.rules.renormalised(total, histories)

    def _likelihoods(self, idata: Result, piece: slice, rng: Generator) -> Floats:
        lam, Q = (array[piece] for array in self._parameters(idata))
        thetas = np.hstack([lam, Q.reshape(len(Q), -1)[:, self.entries.free.ravel()]])
        values = np.ones((len(lam), self.uncertain.size))
        values[:, self.uncertain] = probabilities(thetas, self.patterns)
        return values

    def _forecast(self, idata: Result, paths: Ints, rng: Generator) -> Floats:
        (lam, Q), free = self._parameters(idata), np.arange(self.order, paths.shape[1])
        walk_mtd(lam, Q, self.lags, self.rules.allowed, paths, free, rng)
        if self.exact or not self.rules:
            return analysis.mtd_forecast(lam, Q, self.lags, paths[0, : self.order], free.size)
        # The rules tie the lags together, so the laws are averaged along the paths.
        draws, matrices = np.arange(len(lam))[:, None], np.arange(self.lags.size) % Q.shape[1]
        laws = []
        for t in free:
            votes = np.einsum("dg,dgj->dj", lam, Q[draws, matrices, paths[:, t - self.lags]])
            laws.append(self.rules.renormalised(votes, paths[:, t - 1 : t]).mean(axis=0))
        return np.array(laws)

    def _parameters(self, idata: Result) -> tuple[Floats, Floats]:
        """Draws × lags, and draws × (1 or lags) × states × states."""
        lam, Q = (np.ascontiguousarray(results.draws_of(idata, name)) for name in ("lam", "Q"))
        return lam, Q.reshape(len(lam), -1, *Q.shape[-2:])

    @cached_property
    def _places(self) -> dict[str, Ints]:
        """Where each free variable stands in θ."""
        in_theta = self.lags.size + self.entries.free.cumsum() - 1
        places = {name: in_theta[own] for name, own in self.entries.places.items()}
        return places if self.exact else {"lam": np.arange(self.lags.size)} | places

    def _sweep(self, pm_model: pm.Model, thin: int) -> MTDSweep:
        given = self.patterns, self.prior, self.laplace or self.quadratic or self.proposal
        return MTDSweep(model=pm_model, thin=thin, given=given, places=self._places)

    def _start(self, chain: int, rng: Generator) -> Values:
        theta = markov_modes.dispersed_start(self.modes, self.patterns, self.prior, rng)
        return {name: theta[places] for name, places in self._places.items()}

    def _arrange(self, draws: Values, rng: Generator) -> Groups:
        Q, states = self.entries.unpack(draws), self.states
        lam = draws.get("lam", np.ones((*Q.shape[:2], 1)))
        posterior = results.draws_dataset(
            {"lam": (["lag"], lam), "Q": (self.matrices.dims, Q)},
            self.axes(),
        )
        unused = ~np.isin(np.arange(len(states)), self.data.histories) & ~self.rules.certain
        flags = xr.Dataset({"prior_only": ("from_state", unused)}, posterior["from_state"].coords)
        return {"posterior": posterior, "constant_data": flags}
