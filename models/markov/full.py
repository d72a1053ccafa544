"""The fully parameterised Markov chain: how it is declared, drawn and scored.

Each history h has a row P[h] ~ Dirichlet(a_h), whose posterior is Dirichlet(a_h + n_h) for the
counts n_h of the states that follow h. Rows are independent, so all draws are exact.
"""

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
from scipy import sparse

from gibbsmith.core import results
from gibbsmith.core.checks import whole
from gibbsmith.core.errors import warn
from gibbsmith.core.types import Floats, Groups, Ints, Result, Seed, Values
from gibbsmith.custom_steps.base import GibbsStep
from gibbsmith.custom_steps.dirichlet_counts import DirichletCountStep
from gibbsmith.custom_steps.kernels.markov.evidence import Evidence
from gibbsmith.custom_steps.kernels.markov.paths import NO_LAYER, Layer, Urns, stack_urns, walk_urns
from gibbsmith.custom_steps.kernels.shared.variates import dirichlet_rows
from gibbsmith.custom_steps.sweep import SweepStep
from gibbsmith.models.markov import report
from gibbsmith.models.markov.definition import ChainDefinition
from gibbsmith.models.markov.hierarchy import log_rising
from gibbsmith.models.markov.inputs import Reading
from gibbsmith.models.markov.patterns import find_histories, history_names
from gibbsmith.models.markov.priors import DirichletRows, chain_priors, dirichlet_text
from gibbsmith.models.sampling import Effort, Nuts, Sampler, Sweeps
from gibbsmith.models.shared.narrative import Description, Report

#: A result holds draws of at most so many transition probabilities.
MAX_KEPT = 4096


def _free_parameters(allowed: np.ndarray, order: int) -> float:
    """The free probabilities of all the histories that can occur: mˡ(m − 1) if none is zero."""
    ending_in = np.ones(len(allowed)) if order else np.eye(len(allowed))[0]
    for _ in range(order - 1):
        ending_in = np.minimum(ending_in @ allowed, 1e300)
    count = float(ending_in @ (allowed.sum(axis=1) - 1))
    return count if count < 1e300 else np.inf


class ChainSweep(SweepStep):
    """Draws the rows of ``P`` from their exact `posterior`, so thinning changes nothing."""

    def __init__(self, *, model: pm.Model, posterior: DirichletRows) -> None:
        super().__init__(model=model, thin=1, work=posterior.concentration.size)
        self.posterior = posterior

    def advance(self, values: Mapping[str, np.ndarray], count: int, rng: Generator) -> Values:
        concentration = np.tile(self.posterior.concentration, (count, 1, 1))
        return self.posterior.pack(dirichlet_rows(concentration, rng))


class FullChain(ChainDefinition):
    """The full chain. `histories` lists those that occur, and a result holds the rows `kept`."""

    exact = True

    def __init__(
        self,
        reading: Reading,
        order: int,
        given: int | None = None,
        priors: Any = None,
        absorbing: Any = None,
        forbidden: Any = None,
    ) -> None:
        # An order that no sequence can bear is about to be refused, and must cost no memory first.
        too_long = whole(order, "order", minimum=0) > reading[0].lengths.max()
        lags = np.array([1, order]) if too_long else np.arange(1, order + 1)
        super().__init__(reading, lags, given, absorbing, forbidden)
        data, m = self.data, len(self.states)
        self.priors = chain_priors(priors, self.states)
        new = np.append(True, (data.histories[1:] != data.histories[:-1]).any(axis=1))
        self.histories, self._row_of = data.histories[new], np.cumsum(new) - 1
        if self.order == 1:
            # An ending has its row, even if no sequence goes on there.
            rows = np.union1d(self.histories, np.flatnonzero(self.zeros.absorbing)).astype(np.int16)
            self.histories, self._row_of = rows[:, None], rows.searchsorted(data.histories[:, 0])
        self._counts = sparse.csr_array(
            (data.counts, (self._row_of, data.outcomes)), shape=(len(self.histories), m)
        )
        self._totals = self._counts.sum(axis=1)
        uncertain = self.zeros.after(self.histories).sum(axis=1) > 1
        self.kept = np.sort(np.lexsort((-self._totals, ~uncertain))[: MAX_KEPT // m])
        self.parameter_count = _free_parameters(self.zeros.allowed, self.order)

    def evidence(self, effort: float = 1.0, random_seed: Seed = 0) -> Evidence:
        """Σ_h log B(a_h + n_h) − log B(a_h), or the hierarchy's value if the prior is learnt."""
        learnt = self.priors.P is None
        value = self.hierarchy.log_evidence if learnt else float(self._row_evidence().sum())
        return Evidence(value, 0.0, np.nan)

    def _row_evidence(self) -> Floats:
        """log B(a + n) − log B(a), for each history that occurs."""
        prior = self._prior(self.histories)
        gains = log_rising(prior[self._row_of, self.data.outcomes], self.data.counts)
        return np.bincount(self._row_of, gains, len(prior)) - log_rising(prior.sum(1), self._totals)

    def settings(self) -> dict[str, Any]:
        own = {"order": self.order, "given": self.given, "priors": asdict(self.priors)}
        return own | self.zeros.settings()

    def axes(self) -> dict[str, Any]:
        return {"history": self._names(self.kept), "to_state": self.states}

    def _declare_rows(self, rows: Ints, prior: DirichletRows) -> pm.Model:
        """A model of these rows of P, with no data yet."""
        coords = {"history": self._names(rows), "to_state": results.model_coordinate(self.states)}
        with pm.Model(coords=coords, model=None) as model:
            prior.declare(("history", "to_state"))
        return model

    def declare(self, method: str) -> pm.Model:
        """The rows that are not kept are integrated out."""
        counts = self._counts[self.kept].toarray()
        seen, others = counts.nonzero(), np.delete(self._row_evidence(), self.kept).sum()
        with self._declare_rows(self.kept, self._kept_prior) as model:
            pm.Potential("x", (counts[seen] * pt.log(model["P"][seen])).sum() + others)
        return model

    def steps(self, pm_model: pm.Model) -> list[GibbsStep]:
        return [DirichletCountStep([pm_model[k]], model=pm_model) for k in self._kept_prior.places]

    def sampler(self, method: str) -> Sampler:
        own, draws = (self._arrange, partial(self.declare, method)), self._default_draws()
        if method == "nuts":
            return Nuts(Effort(draws), *own)
        return Sweeps(Effort(draws, tune=0), *own, self._sweep, self._start)

    def unpack(self, idata: Result, rng: Generator) -> tuple[pm.Model, Values]:
        self.require_records()
        rows, data = np.arange(len(self.histories)), self.data
        results.require_room(results.draw_count(idata), rows.size * len(self.states))
        prior = DirichletRows("P", self._prior(self.histories))
        with self._declare_rows(rows, prior) as model:
            model.add_coord("time", data.positions)
            laws = model["P"][self._row_of[data.pattern_of]]
            pm.Categorical("x", laws, observed=data.outcomes[data.pattern_of], dims="time")
        return model, prior.pack(self.rows(idata, slice(None), self.histories, rng))

    def draw_prior(self, count: int, rng: Generator) -> tuple[xr.Dataset, Ints]:
        self.require_records()
        rows = dirichlet_rows(np.tile(self._kept_prior.concentration, (count, 1, 1)), rng)
        urns, free = self._urns, self.data.positions
        # The longest histories lose their counts, which leaves their prior.
        unseen = urns._replace(counts=urns.counts * (np.arange(urns.keys.size) < urns.bounds[-2]))
        paths = self._walk(unseen, rows, self.sequences.codes, free, rng)
        return self._named(rows[None]), paths[:, free]

    def log_prior(self, idata: Result) -> Values:
        return self._kept_prior.log_prior(results.draws_of(idata, "P"))

    def walk(self, idata: Result, codes: Ints, free: Ints, rng: Generator) -> Ints:
        rows = np.ascontiguousarray(results.draws_of(idata, "P"))
        return self._walk(self._urns, rows, codes, free, rng)

    def describe(self) -> Description:
        history = ["any", "xₜ₋₁", "(xₜ₋₂, xₜ₋₁)", f"(the last {self.order} states)"]
        return report.describe(
            self,
            f"Markov chain of order {self.order}",
            f"P(xₜ = j | past) = P[{history[min(self.order, 3)]}, j]",
            [f"each row of P ~ {dirichlet_text(self.priors.P, self.order)}"],
        )

    def report(self, idata: Result) -> Report:
        return report.of_chain(self, int(np.count_nonzero(self._totals)), idata)

    def mean_matrix(self, idata: Result) -> pd.DataFrame:
        rows = np.sort(np.argsort(-self._totals, kind="stable")[: report.MOST_SHOWN])
        index = pd.Index(self._names(rows), name="history")
        return pd.DataFrame(self.predictive(idata, self.histories[rows]), index, self.states)

    def predictive(self, idata: Result, histories: Ints) -> Floats:
        concentration = self._posterior(histories, self._find(histories))
        return concentration / concentration.sum(axis=1, keepdims=True)

    def rows(self, idata: Result, piece: slice, histories: Ints, rng: Generator) -> Floats:
        """Rows are independent, so those that the result lacks can be drawn now."""
        rows = self._find(histories)
        held, kept = results.draws_of(idata, "P")[piece], np.isin(rows, self.kept)
        drawn = np.empty((len(held), rows.size, len(self.states)))
        drawn[:, kept] = held[:, np.searchsorted(self.kept, rows[kept])]
        others = np.tile(self._posterior(histories[~kept], rows[~kept]), (len(held), 1, 1))
        drawn[:, ~kept] = dirichlet_rows(others, rng)
        return drawn

    def _likelihoods(self, idata: Result, piece: slice, rng: Generator) -> Floats:
        return self.rows(idata, piece, self.histories, rng)[:, self._row_of, self.data.outcomes]

    def _forecast(self, idata: Result, paths: Ints, rng: Generator) -> Floats:
        """From the exact posterior alone, so that the first step has no Monte Carlo error."""
        urns = self._urns._replace(slots=np.full_like(self._urns.slots, -1))
        free = np.arange(self.order, paths.shape[1])
        laws = np.zeros((free.size, len(self.states)))
        walk_urns(urns, np.empty((0, 0, 0)), self.order, paths, free, laws, rng)
        return laws

    def _walk(self, urns: Urns, rows: Floats, codes: Ints, free: Ints, rng: Generator) -> Ints:
        paths = np.tile(codes, (len(rows), 1))
        walk_urns(urns, rows, self.order, paths, free, np.empty((0, 0)), rng)
        return paths

    @cached_property
    def _kept_prior(self) -> DirichletRows:
        return DirichletRows("P", self._prior(self.histories[self.kept]))

    @cached_property
    def _urns(self) -> Urns:
        """The posterior of every possible history's row, in the form that simulation needs."""
        data, slots = self.data, np.full(len(self.histories), -1)
        slots[self.kept] = np.arange(self.kept.size)
        counts = data.counts.astype(float)
        top = Layer(data.histories, data.outcomes, counts, 0 * counts, slots[self._row_of])
        if self.priors.P is None:
            return self.hierarchy.urns(top)
        return stack_urns(self.priors.P * self.zeros.allowed, 0.0, [*[NO_LAYER] * self.order, top])

    def _find(self, histories: Ints) -> Ints:
        """Each history's row of the counts, or −1 if it never occurs."""
        own = histories is self.histories
        return np.arange(len(histories)) if own else find_histories(histories, self.histories)

    def _prior(self, histories: Ints) -> Floats:
        """Histories × states: the prior concentrations, which are 0 for impossible moves."""
        if self.priors.P is None:
            return self.hierarchy.concentration(histories)
        return self.priors.P * self.zeros.after(histories)

    def _posterior(self, histories: Ints, rows: Ints) -> Floats:
        """The exact Dirichlet posteriors of some histories, which are at these rows."""
        counts = self._counts[np.maximum(rows, 0)].toarray() * (rows >= 0)[:, None]
        return self._prior(histories) + counts

    def _sweep(self, pm_model: pm.Model, thin: int) -> ChainSweep:
        posterior = DirichletRows("P", self._posterior(self.histories[self.kept], self.kept))
        return ChainSweep(model=pm_model, posterior=posterior)

    def _start(self, chain: int, rng: Generator) -> Values:
        places = self._kept_prior.places.items()
        return {name: rng.dirichlet(np.ones(own.shape[1]), len(own)) for name, own in places}

    def _arrange(self, draws: Values, rng: Generator) -> Groups:
        if self.kept.size < len(self.histories):
            warn(
                f"The result holds draws for the {self.kept.size:,} commonest of the "
                f"{len(self.histories):,} histories that occur. Every analysis uses them all."
            )
        return {"posterior": self._named(self._kept_prior.unpack(draws))}

    def _named(self, P: Floats) -> xr.Dataset:
        return results.draws_dataset({"P": (["history", "to_state"], P)}, self.axes())

    def _names(self, rows: Ints) -> list[str]:
        return history_names(self.histories[rows], self.states)
