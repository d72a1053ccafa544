"""The mixture transition distribution (Raftery, 1985): how it is declared, sampled and scored.

P(x_t = j | past) = Σ_g λ_g Q[x_(t−g), j], with one matrix Q or one for each lag g. If the latest
state forbids some j, the sum is rescaled over the allowed ones, as if a forbidden draw were
rejected and made again. The kernels hold λ and the free entries of Q in one vector θ.
"""

from collections import deque
from collections.abc import Mapping
from dataclasses import asdict
from functools import cached_property, partial
from typing import Any

import numpy as np
import pandas as pd
import pymc as pm
import pytensor.tensor as pt
import xarray as xr
from numpy.random import Generator

from gibbsmith.core import compat, results
from gibbsmith.core.checks import listing, one_of, positive
from gibbsmith.core.errors import InputError, warn
from gibbsmith.core.parallel import generator
from gibbsmith.core.types import Floats, Groups, Ints, Result, Seed, Values
from gibbsmith.custom_steps.base import GibbsStep
from gibbsmith.custom_steps.dirichlet_counts import DirichletCountStep
from gibbsmith.custom_steps.kernels.markov import likelihood, long_series, modes, sweep
from gibbsmith.custom_steps.kernels.markov.evidence import Evidence, estimate, sweep_cost
from gibbsmith.custom_steps.kernels.markov.modes import SPARSE, Mode
from gibbsmith.custom_steps.kernels.markov.paths import walk_mtd
from gibbsmith.custom_steps.kernels.shared.variates import dirichlet_rows
from gibbsmith.custom_steps.lag_indicators import LagIndicatorStep
from gibbsmith.custom_steps.sweep import SweepStep
from gibbsmith.models.markov import report
from gibbsmith.models.markov.definition import ChainDefinition
from gibbsmith.models.markov.hierarchy import ROUNDS, StochasticEM
from gibbsmith.models.markov.inputs import Reading
from gibbsmith.models.markov.patterns import read_lags, require_rising
from gibbsmith.models.markov.priors import DirichletRows, dirichlet_text, mtd_priors
from gibbsmith.models.sampling import Effort, Nuts, Sampler, Sweeps
from gibbsmith.models.shared.narrative import Description, Report

#: The most entries of Q; the default draws of so many take 320 MB.
MAX_ENTRIES = 10_000

MAX_EFFORT = 10_000

#: A log evidence with a larger standard error than this gets a warning.
ROUGH = 0.5

#: By default a draw takes several sweeps only while they visit fewer pattern-lags than this.
THINNING_BUDGET = 20_000

#: However large the data, a batch has a few draws, since each batch sets up its memory anew.
MOST_WORK = 100_000

#: With rejections, a mean law is taken over as many draws as need about so many terms in all.
MOST_TERMS = 400_000_000

#: The least concentrations. Below the first, an entry of Q with no count would seldom leave zero
#: in a sweep. Below the second, the probability that a draw is not rejected can underflow.
LOWEST_LEARNT, LOWEST_WITH_REJECTIONS = 0.02, 0.05


class MTDSweep(SweepStep):
    """Updates ``lam`` and ``Q``. The lag indicators exist only inside a sweep, as counts."""

    def __init__(self, *, model: pm.Model, thin: int, mtd: "MTDDefinition") -> None:
        self.patterns, self.prior, self.places = mtd.patterns, mtd.prior, mtd.places
        self.proposal: Any = mtd.approximation or mtd.proposal
        work = self.patterns.entries.size + self.prior.size
        super().__init__(model=model, thin=thin, work=min(work, MOST_WORK))

    def advance(self, values: Mapping[str, np.ndarray], count: int, rng: Generator) -> Values:
        theta = np.ones(self.prior.size)
        for name, places in self.places.items():
            theta[places] = values[name]
        given: Any = theta, self.patterns, self.prior, self.proposal, count, self.thin, rng
        if isinstance(self.proposal, long_series.Laplace):
            draws = long_series.sample_laplace(*given)
        elif isinstance(self.proposal, long_series.Quadratic):
            draws = long_series.sample_quadratic(*given)[0]
        else:
            draws = sweep.sample(*given)
        return {name: draws[:, places] for name, places in self.places.items()}


class MTDDefinition(ChainDefinition):
    """An MTD of some data. With one lag it is `exact`: λ is the constant 1, and Q is conjugate."""

    most_lagged_states = 20_000_000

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
        chosen = read_lags(order, lags, limited=reading[1] is not None)
        super().__init__(reading, chosen, given, absorbing, forbidden)
        self.per_lag, self.exact = bool(one_of(per_lag, (False, True), "per_lag")), chosen.size == 1
        self.dims = ("lag",) * self.per_lag + ("from_state", "to_state")
        m, matrices, zeros = len(self.states), chosen.size if per_lag else 1, self.zeros
        if matrices * m * m > MAX_ENTRIES:
            raise InputError(
                f"With {m} states Q would have {matrices * m * m:,} entries; the limit is "
                f"{MAX_ENTRIES:,}. Merge states, or code measurements with gs.code_bins."
            )
        #: Which entries of each Q_g are not zero. Forbidden moves restrict only that of lag 1.
        self._support = np.array(
            [zeros.allowed, *[zeros.allowed | zeros.forbidden] * (matrices - 1)]
        )
        self.priors = mtd_priors(priors, self.lags, self.states)
        if np.ptp(self.priors.lam):
            require_rising(lags, "priors['lam']")
        #: Whether an earlier state may give weight to a move that the latest forbids.
        self.rejections = not self.exact and bool(zeros.forbidden.any())
        least = (self.priors.lam if self.priors.Q is None else self.prior).min()
        if self.rejections and least < LOWEST_WITH_REJECTIONS:
            raise InputError(
                f"With forbidden= and several lags, concentrations must be at least "
                f"{LOWEST_WITH_REJECTIONS}, not {least:g}."
            )
        data, kept = self.data, self.uncertain
        self.patterns = likelihood.index_patterns(
            data.histories[kept], data.outcomes[kept], data.counts[kept], self._support
        )
        self.parameter_count = float(np.sum(np.diff(self.patterns.bounds) - 1))

    @cached_property
    def Q_prior(self) -> DirichletRows:
        """The prior of Q's rows, as given or as learnt."""
        if self.priors.Q is not None:
            Q = self.priors.Q * self._support
        elif self.exact:
            Q = self.hierarchy.concentration(np.arange(len(self.states))[:, None])[None]
        else:
            Q = self._support.astype(float)
            Q[likelihood.free_entries(self._support)] = self._learnt[0]
        return DirichletRows("Q", Q if self.per_lag else Q[0])

    @cached_property
    def prior(self) -> Floats:
        """The concentrations of θ."""
        return np.append(self.priors.lam, self.Q_prior.concentration[self.Q_prior.free])

    @cached_property
    def _learnt(self) -> Floats:
        """The concentrations of Q's free entries by empirical Bayes: guarded, and unguarded."""
        lowest = LOWEST_WITH_REJECTIONS if self.rejections else LOWEST_LEARNT
        return StochasticEM(self.patterns, self._support).learn(self.priors.lam, lowest)

    @cached_property
    def modes(self) -> list[Mode]:
        """The posterior's separate modes, highest first."""
        return modes.find_modes(self.patterns, self.prior)

    @property
    def _costly(self) -> bool:
        """Whether there are so many patterns that a better move pays more than thinning does."""
        return self.patterns.entries.size >= THINNING_BUDGET / 4

    @cached_property
    def proposal(self) -> sweep.Proposal | None:
        """The proposal for jumps between modes, or None if the sampler does without them."""
        plain = self.priors.Q is None and self.priors.lam.min() >= SPARSE
        if plain and len(self.modes) < 2 and self._costly:
            return None
        return modes.jump_proposal(self.modes, self.patterns, self.prior)

    @cached_property
    def approximation(self) -> long_series.Laplace | long_series.Quadratic | None:
        """The approximation that a sampler of `long_series` uses, or None if neither suits."""
        if self.proposal is not None:
            return None
        given = self.modes[0].theta, self.patterns, self.prior
        laplace = long_series.fit_laplace(*given)
        return laplace or (long_series.fit_quadratic(*given) if self._costly else None)

    def evidence(self, effort: float = 1.0, random_seed: Seed = 0) -> Evidence:
        effort, rng = positive(effort, "effort"), generator(random_seed)
        if effort > MAX_EFFORT:
            raise InputError(f"effort can be at most {MAX_EFFORT:,}, not {effort:g}.")
        if self.priors.Q is None and not self.exact:
            found = self._hierarchical_evidence(effort, rng)
        else:
            found = estimate(self.modes, self.patterns, self.prior, self.proposal, effort, rng)
            if self.priors.Q is None:
                found = found._replace(value=self.hierarchy.log_evidence)
        if found.error > ROUGH:
            warn(
                f"The log evidence is rough: its standard error is {found.error:.2g}. Raise effort."
            )
        return found

    def _hierarchical_evidence(self, effort: float, rng: Generator) -> Evidence:
        """The log evidence under the estimated prior of Q, plus its log Occam factor."""
        prior = np.append(self.priors.lam, self._learnt[1])
        peaks = modes.find_modes(self.patterns, prior)
        proposal = modes.jump_proposal(peaks, self.patterns, prior)
        found = estimate(peaks, self.patterns, prior, proposal, effort, rng)
        em, draws = StochasticEM(self.patterns, self._support), max(int(ROUNDS * effort), 10)
        gain, error = em.log_occam_factor(peaks[0].theta, prior, proposal, draws, rng)
        return found._replace(value=found.value + gain, error=float(np.hypot(found.error, error)))

    def settings(self) -> dict[str, Any]:
        own: dict[str, Any] = {"order": self.order, "given": self.given}
        own |= {"per_lag": self.per_lag, "priors": asdict(self.priors)}
        chosen = {"lags": self.lags} if self.lags.size < self.order else {}
        return own | self.zeros.settings() | chosen

    def axes(self) -> dict[str, Any]:
        return {"lag": self.lags, "from_state": self.states, "to_state": self.states}

    def declare(self, method: str) -> pm.Model:
        """The MTD in one of three forms.

        ``"gibbs"`` is the paper's: each state follows the one at the lag that its indicator w
        picks. ``"records"`` sums w out, and ``"nuts"`` then has one term for each distinct pattern.
        """
        data, zeros, labels = self.data, self.zeros, results.model_coordinate(self.states)
        coords = {"lag": self.lags.tolist(), "from_state": labels, "to_state": labels}
        lagged, lags = data.histories[:, ::-1].astype(np.int64), np.arange(self.lags.size)

        def at(Q: Any, lag: Any, *cell: Any) -> Any:
            # PyTensor would look at each element of a plain array in Python.
            return Q[tuple(map(pt.as_tensor, (lag, *cell) if self.per_lag else cell))]

        with pm.Model(coords=coords, model=None) as model:
            lam = pt.ones(1) if self.exact else pm.Dirichlet("lam", self.priors.lam, dims="lag")
            Q = self.Q_prior.declare(self.dims)
            # By pattern and lag, the probability of a draw that the latest state allows.
            accepted = lam * at(Q @ (1.0 * zeros.allowed.T), lags, lagged, lagged[:, :1])
            if method == "nuts":
                kept = self.uncertain
                chances = (lam * at(Q, lags, lagged[kept], data.outcomes[kept, None])).sum(axis=1)
                if self.rejections:
                    chances = chances / accepted.sum(axis=1)[pt.as_tensor(kept)]
                pm.Potential("x", data.counts[kept] * pt.log(chances))
                return model
            self.require_records()
            model.add_coord("time", data.positions)
            pattern_of, size = pt.as_tensor(data.pattern_of), data.positions.size
            if method == "gibbs":
                odds, start = lam, None
                if self.rejections:
                    odds = (accepted / accepted.sum(axis=1, keepdims=True))[pattern_of]
                    start = np.zeros(size, int)  # Only the latest state is sure to explain a step.
                w = 0 if self.exact else pm.Categorical("w", odds, dims="time", initval=start)
                rows = at(Q, w, pt.as_tensor(lagged[data.pattern_of])[np.arange(size), w])
            else:
                rows = (lam[:, None] * at(Q, lags, lagged)).sum(axis=1)[pattern_of]
            if zeros and not self.exact:
                allowed, uncertain = zeros.after(data.histories), self.uncertain[:, None]
                floor = allowed * np.where(uncertain, 1e-100, 1.0)
                rows = rows * (allowed & uncertain)[data.pattern_of] + floor[data.pattern_of]
                rows = rows / rows.sum(axis=1, keepdims=True)
            pm.Categorical("x", rows, observed=data.outcomes[data.pattern_of], dims="time")
        return model

    def steps(self, pm_model: pm.Model) -> list[GibbsStep]:
        """With rejections the declared λ and Q are not conjugate, and PyMC leaves them to NUTS."""
        names = [] if self.rejections else self.places
        steps: list[GibbsStep] = [DirichletCountStep([pm_model[n]], model=pm_model) for n in names]
        if not self.exact:
            steps.insert(0, LagIndicatorStep([pm_model["w"]], model=pm_model))
        return steps

    def sampler(self, method: str) -> Sampler:
        own, draws = (self._arrange, partial(self.declare, "nuts")), self._default_draws()
        if method == "nuts":
            return Nuts(Effort(draws), *own, 0.9, self._start if len(self.modes) > 1 else None)
        # Idle lags, flat directions and sparse priors all slow the mixing.
        hard = self.lags.size > 4 or self.per_lag or self.rejections
        hard = hard or bool(self.prior.min() < SPARSE)
        fitted = self.approximation
        easy = isinstance(fitted, long_series.Laplace) and fitted.widest < long_series.WIDEST / 2
        wanted = 1 if easy or self.exact else 4 if hard else 2
        affordable = max(int(THINNING_BUDGET / sweep_cost(self.patterns)), 1)
        return Sweeps(Effort(draws, 200, min(wanted, affordable)), *own, self._sweep, self._start)

    def unpack(self, idata: Result, rng: Generator) -> tuple[pm.Model, Values]:
        draws = self.Q_prior.pack(results.draws_of(idata, "Q"))
        return self.declare("records"), draws | {"lam": results.draws_of(idata, "lam")}

    def draw_prior(self, count: int, rng: Generator) -> tuple[xr.Dataset, Ints]:
        lam = dirichlet_rows(np.tile(self.priors.lam, (1, count, 1)), rng)
        concentration = self.Q_prior.concentration
        Q = dirichlet_rows(np.broadcast_to(concentration, (1, count, *concentration.shape)), rng)
        groups = self._arrange({"lam": lam, **self.Q_prior.pack(Q)}, rng)
        return groups["posterior"], self.replicate(compat.make_result(groups), rng)

    def log_prior(self, idata: Result) -> Values:
        lam = DirichletRows("lam", self.priors.lam).log_prior(results.draws_of(idata, "lam"))
        return ({} if self.exact else lam) | self.Q_prior.log_prior(results.draws_of(idata, "Q"))

    def walk(self, idata: Result, codes: Ints, free: Ints, rng: Generator) -> Ints:
        paths = np.tile(codes, (results.draw_count(idata), 1))
        walk_mtd(*self._parameters(idata), self.lags, self.zeros.allowed, paths, free, rng)
        return paths

    def describe(self) -> Description:
        matrix, every = "Q[g]" if self.per_lag else "Q", self.lags.size == self.order
        priors = [f"each row of {matrix} ~ {dirichlet_text(self.priors.Q)}"]
        lags = f"1, …, {self.order}" if every else listing(self.lags, 20)
        law = f"= Σ λ[g] {matrix}[x(t − g), j],  g = {lags}"
        return report.describe(
            self,
            "Mixture transition distribution "
            + (f"of order {self.order}" if every else f"on lag{'s' * (not self.exact)} {lags}"),
            f"P(xₜ = j | past) {law}" + ",  rescaled over the allowed j" * self.rejections,
            priors if self.exact else [f"λ ~ {dirichlet_text(self.priors.lam)}", *priors],
        )

    def report(self, idata: Result) -> Report:
        return report.of_mtd(self, idata)

    def mean_matrix(self, idata: Result) -> pd.DataFrame:
        mean = self._parameters(idata)[1].mean(axis=0).reshape(-1, len(self.states))
        by_lag = (f"{state}, lag {lag}" for lag in self.lags for state in self.states)
        rows = list(by_lag if self.per_lag else self.states)
        return pd.DataFrame(mean, pd.Index(rows, tupleize_cols=False, name="from"), self.states)

    def predictive(self, idata: Result, histories: Ints) -> Floats:
        lam, Q = self._parameters(idata)
        if not self.rejections:
            # The law is linear in the products λ_g Q_g, so their means give its mean.
            products = np.einsum("dg,dgij->gij", lam, Q) / len(lam)
            return self._laws(np.ones_like(lam[:1]), products[None], histories)[0]
        size = len(histories) * len(self.states)
        some = results.spaced(len(lam), max(MOST_TERMS // (size * self.lags.size), 200))
        pieces = (some[piece] for piece in results.pieces(some.size, size))
        total: Any = sum(self._laws(lam[k], Q[k], histories).sum(axis=0) for k in pieces)
        return total / some.size

    def rows(self, idata: Result, piece: slice, histories: Ints, rng: Generator) -> Floats:
        lam, Q = self._parameters(idata)
        return self._laws(lam[piece], Q[piece], histories)

    def state_rows(self, idata: Result) -> Floats | None:
        """In the long run every lagged state has one distribution π, so π = π Σ_g λ_g Q_g."""
        return None if self.rejections else np.einsum("dg,dgij->dij", *self._parameters(idata))

    def _laws(self, lam: Floats, Q: Floats, histories: Ints) -> Floats:
        """Draws × histories × states: the law of the next state under each draw of λ and Q."""
        total = np.zeros((len(lam), len(histories), len(self.states)))
        for g in range(self.lags.size):
            total += lam[:, g, None, None] * Q[:, g % Q.shape[1], histories[:, -1 - g]]
        return self.zeros.renormalised(total, histories)

    def _likelihoods(self, idata: Result, piece: slice, rng: Generator) -> Floats:
        lam, Q = (array[piece] for array in self._parameters(idata))
        free = Q.reshape(len(Q), -1)[:, self.Q_prior.free.ravel()]
        thetas = np.ascontiguousarray(np.hstack([lam, free]))
        values = np.ones((len(lam), self.uncertain.size))
        values[:, self.uncertain] = likelihood.probabilities(thetas, self.patterns)
        return values

    def _forecast(self, idata: Result, paths: Ints, rng: Generator) -> Floats:
        (lam, Q), free = self._parameters(idata), np.arange(self.order, paths.shape[1])
        walk_mtd(lam, Q, self.lags, self.zeros.allowed, paths, free, rng)
        laws = []
        if self.zeros and not self.exact:
            # The zeros tie the lags together, so the laws are averaged along the paths.
            draws, matrices = np.arange(len(lam))[:, None], np.arange(self.lags.size) % Q.shape[1]
            for t in free:
                law = np.einsum("dg,dgj->dj", lam, Q[draws, matrices, paths[:, t - self.lags]])
                laws.append(self.zeros.renormalised(law, paths[:, t - 1 : t]).mean(axis=0))
            return np.array(laws)
        # In each draw the laws obey p_t = Σ_g λ_g p_(t−g) Q_g exactly.
        known = np.eye(len(self.states))[paths[0, : self.order]]
        recent = deque((np.broadcast_to(law, (len(lam), law.size)) for law in known), self.order)
        for _ in free:
            terms = lam[:, :, None] * np.stack([recent[-lag] for lag in self.lags], axis=1)
            terms = terms if self.per_lag else terms.sum(axis=1, keepdims=True)
            recent.append(np.einsum("dgi,dgij->dj", terms, Q))
            laws.append(recent[-1].mean(axis=0))
        return np.array(laws)

    def _parameters(self, idata: Result) -> tuple[Floats, Floats]:
        """The draws of λ as draws × lags, and of Q as draws × (1 or lags) × states × states."""
        lam, Q = (np.ascontiguousarray(results.draws_of(idata, name)) for name in ("lam", "Q"))
        return lam, Q.reshape(len(lam), -1, *Q.shape[-2:])

    @cached_property
    def places(self) -> dict[str, Ints]:
        """Where each free variable stands in θ."""
        in_theta = self.lags.size + self.Q_prior.free.cumsum() - 1
        places = {name: in_theta[own] for name, own in self.Q_prior.places.items()}
        return places if self.exact else {"lam": np.arange(self.lags.size)} | places

    def _sweep(self, pm_model: pm.Model, thin: int) -> MTDSweep:
        return MTDSweep(model=pm_model, thin=thin, mtd=self)

    def _start(self, chain: int, rng: Generator) -> Values:
        theta = modes.dispersed_start(self.modes, self.patterns, self.prior, rng)
        return {name: theta[places] for name, places in self.places.items()}

    def _arrange(self, draws: Values, rng: Generator) -> Groups:
        Q = self.Q_prior.unpack(draws)
        lam = draws.get("lam", np.ones((*Q.shape[:2], 1)))
        posterior = results.draws_dataset({"lam": (["lag"], lam), "Q": (self.dims, Q)}, self.axes())
        unused = ~np.isin(np.arange(len(self.states)), self.data.histories) & ~self.zeros.certain
        flags = xr.Dataset({"prior_only": ("from_state", unused)}, posterior["from_state"].coords)
        return {"posterior": posterior, "constant_data": flags}
