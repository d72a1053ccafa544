"""How the fully parameterised chain, whose posterior is known exactly, is drawn and scored."""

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
from gibbsmith.core.types import Floats, Groups, Ints, Result, Values
from gibbsmith.custom_steps.base import GibbsStep
from gibbsmith.custom_steps.dirichlet_counts import DirichletCountStep
from gibbsmith.custom_steps.kernels.markov.paths import NO_LAYER, Layer, Urns, stack_urns, walk_urns
from gibbsmith.custom_steps.kernels.shared.draws import dirichlet_rows
from gibbsmith.models.markov import analysis, declaration, story
from gibbsmith.models.markov.definition import Chain
from gibbsmith.models.markov.hierarchy import log_rising
from gibbsmith.models.markov.inputs import Reading
from gibbsmith.models.markov.patterns import first_lags, history_names
from gibbsmith.models.markov.priors import chain_priors, dirichlet_text
from gibbsmith.models.markov.rows import Rows
from gibbsmith.models.markov.steps import ChainSweep
from gibbsmith.models.sampling import Effort, Nuts, Sampler, Sweeps
from gibbsmith.models.shared.narrative import Description, Story

#: A result holds draws of at most so many transition probabilities.
MAX_KEPT = 4096


class FullChain(Chain):
    """A row of P for every history. Of the `histories` that occur, a result holds the `kept`."""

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
        lags = first_lags(whole(order, "order", minimum=0), reading[0])
        super().__init__(reading, lags, given, absorbing, forbidden)
        data, m = self.data, len(self.states)
        self.priors = chain_priors(priors, self.states)
        new = np.append(True, (data.histories[1:] != data.histories[:-1]).any(axis=1))
        self.histories, self._row_of = data.histories[new], np.cumsum(new) - 1
        if self.order == 1:
            # An ending has its row, even if no sequence goes on there.
            rows = np.union1d(self.histories, np.flatnonzero(self.rules.absorbing)).astype(np.int16)
            self.histories, self._row_of = rows[:, None], rows.searchsorted(data.histories[:, 0])
        self._counts = sparse.csr_array(
            (data.counts, (self._row_of, data.outcomes)), shape=(len(self.histories), m)
        )
        self._totals = self._counts.sum(axis=1)
        uncertain = self.rules.after(self.histories).sum(axis=1) > 1
        self.kept = np.sort(np.lexsort((-self._totals, ~uncertain))[: MAX_KEPT // m])
        self.parameter_count = analysis.free_in_chain(self.rules.allowed, self.order)

    def evidence(self) -> float:
        """The log marginal likelihood, in which a learnt prior is integrated out too."""
        learnt = self.priors.P is None
        return self.hierarchy.log_evidence if learnt else float(self._row_evidence().sum())

    def _row_evidence(self) -> Floats:
        """log B(a + n) − log B(a), for each history that occurs."""
        prior = self._prior(self.histories)
        gains = log_rising(prior[self._row_of, self.data.outcomes], self.data.counts)
        return np.bincount(self._row_of, gains, len(prior)) - log_rising(prior.sum(1), self._totals)

    def settings(self) -> dict[str, Any]:
        own = {"order": self.order, "given": self.given, "priors": asdict(self.priors)}
        return own | self.rules.settings()

    def axes(self) -> dict[str, Any]:
        return {"history": self._names(self.kept), "to_state": self.states}

    def declare(self, method: str) -> pm.Model:
        """The rows that are not kept are integrated out."""
        counts, others = (
            self._counts[self.kept].toarray(),
            np.delete(self._row_evidence(), self.kept),
        )
        with declaration.chain_rows(self._names(self.kept), self.states, self._entries) as model:
            seen = counts.nonzero()
            pm.Potential("x", (counts[seen] * pt.log(model["P"][seen])).sum() + others.sum())
        return model

    def steps(self, pm_model: pm.Model) -> list[GibbsStep]:
        return [DirichletCountStep([pm_model[k]], model=pm_model) for k in self._entries.places]

    def sampler(self, method: str) -> Sampler:
        own, draws = (self._arrange, partial(self.declare, method)), self._default_draws()
        if method == "nuts":
            return Nuts(Effort(draws), *own)
        return Sweeps(Effort(draws, tune=0), *own, self._sweep, self._start)

    def unpack(self, idata: Result, rng: Generator) -> tuple[pm.Model, Values]:
        self.require_records()
        rows, data = np.arange(len(self.histories)), self.data
        results.require_room(results.draw_count(idata), rows.size * len(self.states))
        entries = Rows("P", self._prior(self.histories))
        with declaration.chain_rows(self._names(rows), self.states, entries) as model:
            model.add_coord("time", data.positions)
            laws = model["P"][self._row_of[data.pattern_of]]
            pm.Categorical("x", laws, observed=data.outcomes[data.pattern_of], dims="time")
        return model, entries.pack(self.rows(idata, slice(None), self.histories, rng))

    def draw_prior(self, count: int, rng: Generator) -> tuple[xr.Dataset, Ints]:
        self.require_records()
        rows = dirichlet_rows(np.tile(self._entries.concentration, (count, 1, 1)), rng)
        urns, free = self._urns, self.data.positions
        unseen = urns._replace(counts=urns.counts * (np.arange(urns.keys.size) < urns.bounds[-2]))
        paths = self._walk(unseen, rows, self.sequences.codes, free, rng)
        return self._named(rows[None]), paths[:, free]

    def log_prior(self, idata: Result) -> Values:
        return self._entries.log_prior(results.draws_of(idata, "P"))

    def walk(self, idata: Result, codes: Ints, free: Ints, rng: Generator) -> Ints:
        rows = np.ascontiguousarray(results.draws_of(idata, "P"))
        return self._walk(self._urns, rows, codes, free, rng)

    def describe(self) -> Description:
        history = ["any", "xₜ₋₁", "(xₜ₋₂, xₜ₋₁)", f"(the last {self.order} states)"]
        return self._description(
            f"Markov chain of order {self.order}",
            f"P(xₜ = j | past) = P[{history[min(self.order, 3)]}, j]",
            [f"each row of P ~ {dirichlet_text(self.priors.P, self.order)}"],
        )

    def story(self, idata: Result) -> Story:
        return story.of_chain(self, int(np.count_nonzero(self._totals)), idata)

    def criteria(self, idata: Result) -> dict[str, float]:
        return {"log_evidence": self.evidence(), "log_evidence_se": 0.0} | self.loss_criterion(
            idata
        )

    def mean_matrix(self, idata: Result) -> pd.DataFrame:
        histories = self.histories[np.sort(np.argsort(-self._totals, kind="stable")[:27])]
        index = pd.Index(history_names(histories, self.states), name="history")
        return pd.DataFrame(self.predictive(idata, histories), index, self.states)

    def predictive(self, idata: Result, histories: Ints) -> Floats:
        concentration = self._concentration(histories, self._find(histories))
        return concentration / concentration.sum(axis=1, keepdims=True)

    def rows(self, idata: Result, piece: slice, histories: Ints, rng: Generator) -> Floats:
        """Rows are independent, so those that the result lacks can be drawn now."""
        rows = np.arange(len(histories)) if histories is self.histories else self._find(histories)
        held, kept = results.draws_of(idata, "P")[piece], np.isin(rows, self.kept)
        drawn = np.empty((len(held), rows.size, len(self.states)))
        drawn[:, kept] = held[:, np.searchsorted(self.kept, rows[kept])]
        others = np.tile(self._concentration(histories[~kept], rows[~kept]), (len(held), 1, 1))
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
    def _entries(self) -> Rows:
        return Rows("P", self._prior(self.histories[self.kept]))

    @cached_property
    def _urns(self) -> Urns:
        data, slots = self.data, np.full(len(self.histories), -1)
        slots[self.kept] = np.arange(self.kept.size)
        counts = data.counts.astype(float)
        top = Layer(data.histories, data.outcomes, counts, 0 * counts, slots[self._row_of])
        if self.priors.P is None:
            return self.hierarchy.urns(top)
        return stack_urns(self.priors.P * self.rules.allowed, 0.0, [*[NO_LAYER] * self.order, top])

    @cached_property
    def _lookup(self) -> dict[bytes, int]:
        return {history.tobytes(): row for row, history in enumerate(self.histories)}

    def _find(self, histories: Ints) -> Ints:
        """Each history's row of the counts, or −1 if it never occurs."""
        return np.array([self._lookup.get(h.tobytes(), -1) for h in histories.astype(np.int16)])

    def _prior(self, histories: Ints) -> Floats:
        if self.priors.P is None:
            return self.hierarchy.concentration(histories)
        return self.priors.P * self.rules.after(histories)

    def _concentration(self, histories: Ints, rows: Ints) -> Floats:
        """The exact Dirichlet posteriors of some histories, which are at these rows."""
        counts = self._counts[np.maximum(rows, 0)].toarray() * (rows >= 0)[:, None]
        return self._prior(histories) + counts

    def _sweep(self, pm_model: pm.Model, thin: int) -> ChainSweep:
        posterior = Rows("P", self._concentration(self.histories[self.kept], self.kept))
        return ChainSweep(model=pm_model, posterior=posterior)

    def _start(self, chain: int, rng: Generator) -> Values:
        places = self._entries.places.items()
        return {name: rng.dirichlet(np.ones(own.shape[1]), len(own)) for name, own in places}

    def _arrange(self, draws: Values, rng: Generator) -> Groups:
        if self.kept.size < len(self.histories):
            warn(
                f"The result holds draws for the {self.kept.size:,} commonest of the "
                f"{len(self.histories):,} histories that occur. Every analysis uses them all."
            )
        return {"posterior": self._named(self._entries.unpack(draws))}

    def _named(self, P: Floats) -> xr.Dataset:
        return results.draws_dataset({"P": (["history", "to_state"], P)}, self.axes())

    def _names(self, rows: Ints) -> list[str]:
        return history_names(self.histories[rows], self.states)
