"""The update of many conditionally independent categorical indicators at once."""

from typing import Any

import numpy as np
import pymc as pm
from pytensor.tensor.math import Sum

from gibbsmith.core.checks import listing
from gibbsmith.core.errors import InputError
from gibbsmith.core.types import Floats, Ints, Values
from gibbsmith.custom_steps.affine import MAX_SETS, Affine, JacobianReader, NotAffine, Packing
from gibbsmith.custom_steps.base import Cached, GibbsStep
from gibbsmith.custom_steps.dirichlet_counts import Concentration
from gibbsmith.custom_steps.graph import Graph
from gibbsmith.custom_steps.kernels.shared.data_augmentation import Patterns, run_sweeps
from gibbsmith.custom_steps.kernels.shared.variates import SMALLEST
from gibbsmith.custom_steps.transforms import Point

#: How many random settings of the indicators test that they are independent.
TRIALS = 8

#: With Dirichlet variables, a draw sweeps until it has computed about `WORK` weights.
WORK, FEWEST_SWEEPS, MOST_SWEEPS = 10_000, 5, 40


def _unsummed(term: Any) -> Any:
    """A term without its outermost sums, so that its elements can be told apart."""
    while term.owner is not None and isinstance(term.owner.op, Sum):
        term = term.owner.inputs[0]
    return term


class LagIndicatorStep(GibbsStep):
    """Draws a whole array of indicators that are independent given the other variables.

    They may choose a lag, a mixture component or a regime. With K categories a draw evaluates
    the model's log density K times, with all indicators set to each category in turn, so its
    time is linear in their number. Any number of observations may depend on one indicator, but
    none on two.

    Parameters
    ----------
    vars : list of random variables
        One Categorical or Bernoulli variable. Dirichlet variables whose conditional is conjugate
        may follow it. A draw then sweeps over all of them many times, in compiled code.
    model : pymc.Model, optional
        By default, the model of the enclosing ``with`` block.

    Examples
    --------
    >>> import pymc as pm
    >>> with pm.Model():
    ...     loud = pm.Bernoulli("loud", 0.1, shape=3)
    ...     y = pm.Normal("y", 0, 1 + 9 * loud, observed=[0.3, -14.0, 1.1])
    ...     step = gs.custom_steps.LagIndicatorStep([loud])
    >>> step.names
    ['loud']
    """

    name = "lag_indicators"

    def _read_model(self, graph: Graph) -> None:
        name, *dirichlets = self.names
        rv = self.model[name]
        if not isinstance(rv.owner.op, pm.Categorical | pm.Bernoulli):
            raise self._refusal(
                "it takes one Categorical or Bernoulli variable, and after it only Dirichlet ones"
            )
        binary = isinstance(rv.owner.op, pm.Bernoulli)
        self._categories = 2 if binary else self._count_categories(graph, rv)
        terms = graph.terms_with([name])
        self._term_names = list(terms)
        # PyMC's checks of parameters would void a whole term for one element, and the powers of
        # Dirichlet variables are read where they do not sum to one.
        elements = [_unsummed(term) for term in terms.values()]
        self._terms = graph.function(elements, checked=False)
        self._interpreted = graph.function(elements, once=True, checked=False)
        #: For each element of the terms, 1 + the indicator that it depends on; 0 if none so far.
        self._owners: Ints = np.zeros(0, dtype=np.int64)

        #: What the terms without indicators contribute to each Dirichlet variable θ.
        self._priors = []
        for other in dirichlets:
            rest = {k: term for k, term in graph.terms_with([other]).items() if k not in terms}
            self._priors.append(Concentration(self, graph, other, rest))
        if tied := {key for prior in self._priors for key in prior.others} & set(self.names):
            raise self._not_conjugate(f"a term without the indicators ties {listing(sorted(tied))}")
        self._map: Affine | None = None
        self._patterns = Cached(self, self._read_patterns, self._terms)
        self._prior = Cached(self, self._read_prior, *(prior.gradient for prior in self._priors))

    def draw(self, values: Point, rng: np.random.Generator) -> Values:
        name, drawn, column = self.names[0], {}, None
        if self._priors:
            patterns, column = self._patterns(values)
            drawn = self._sweep(patterns, values, rng)
            table = self._pattern_weights(patterns, drawn)
        else:
            table = self._log_weights(values)[:, 1:]
        top = table.max(axis=0)
        if not np.isfinite(top).all():
            raise FloatingPointError(f"An element of {name!r} has no possible value.")
        cumulative = np.exp(table - top).cumsum(axis=0)
        shares = cumulative[:-1] / cumulative[-1]
        shares = shares if column is None else shares.take(column[1:], axis=1)
        chosen = (shares <= rng.random(shares.shape[1])).sum(axis=0)
        return {name: chosen.reshape(values[name].shape)} | drawn

    def log_conditional(self, values: Point) -> float:
        chosen = np.r_[0, np.ravel(values[self.names[0]])]
        if not self._priors:
            return float(self._log_weights(values)[chosen, np.arange(chosen.size)].sum())
        patterns, column = self._patterns(values)
        rest = sum(prior.log_density(values) for prior in self._priors)
        return float(self._pattern_weights(patterns, values)[chosen, column].sum() + rest)

    def _sweep(self, patterns: Patterns, values: Point, rng: np.random.Generator) -> Values:
        """Draw the Dirichlet variables θ by several sweeps, whose indicators are not kept."""
        logs = np.log(np.maximum(self._packing.pack(values), SMALLEST))
        sweeps = min(max(WORK // patterns.offset.size, FEWEST_SWEEPS), MOST_SWEEPS)
        prior, bounds = self._prior(values)
        run_sweeps(patterns, prior, bounds, logs, sweeps, rng)
        return self._packing.unpack(np.maximum(np.exp(logs), SMALLEST))

    def _pattern_weights(self, patterns: Patterns, theta: Point) -> Floats:
        """The log weights at θ, as categories × patterns."""
        logs = np.log(np.maximum(self._packing.pack(theta), SMALLEST))
        return (patterns.offset + (patterns.powers * logs[patterns.places]).sum(axis=-1)).T

    def _read_prior(self, given: Values) -> tuple[Floats, Ints]:
        """The concentration of θ without the indicators, and where each of its vectors begins."""
        found = {prior.name: prior(given) for prior in self._priors}
        starts = [places[..., 0] for places in self._packing.places.values()]
        return self._packing.pack(found), np.concatenate([*starts, self._packing.bounds[-1]], None)

    def _read_patterns(self, given: Values) -> tuple[Patterns, Ints]:
        """Express `_log_weights` as an affine function of log θ, and group its equal columns.

        Returns the groups as `Patterns`, and the pattern of each column.
        """
        self._packing = packing = Packing(given, self.names[1:], sort=False)

        def evaluate(minus_logs: Floats) -> Floats:
            return self._log_weights(given | packing.unpack(np.exp(-minus_logs))).T.ravel()

        # Where θ is even, the elements' owners cannot be found, so they are sought elsewhere first.
        evaluate(np.random.default_rng(0).random(packing.bounds[-1]))
        try:
            self._map = JacobianReader(evaluate, packing.bounds, 0.0, 1.0).read(self._map)
            powers = -self._map.slopes.T.round(9)
            if (powers < 0).any():
                raise NotAffine(np.flatnonzero((powers < 0).any(axis=1)))
        except NotAffine as fault:
            raise self._not_conjugate(
                "they do not enter the indicators' probabilities as plain products"
                if fault.rows is not None
                else f"over {MAX_SETS} of their elements would have to be counted one by one"
            ) from None
        shape = -1, self._categories, powers.shape[1]
        offset, places = self._map.offset.reshape(shape[:2]), self._map.places.T.reshape(shape)
        parts: tuple[Any, ...] = offset, powers.reshape(shape), places
        rows = np.column_stack([part.reshape(len(part), -1) for part in parts])
        keys = np.ascontiguousarray(rows).view(f"V{rows[0].nbytes}").ravel()
        _, first, column, counts = np.unique(
            keys, return_index=True, return_inverse=True, return_counts=True
        )
        return Patterns(counts, *(np.ascontiguousarray(part[first]) for part in parts)), column

    def _not_conjugate(self, reason: str) -> InputError:
        return self._refusal(
            f"it cannot sweep {listing(self.names[1:])} with {self.names[0]!r}, since {reason}. "
            "Give them to another step, such as DirichletCountStep or NUTS"
        )

    def _elements(self, given: Values, indicators: Any) -> Floats:
        """Every element of the terms that hold the indicators, with those set as given."""
        name = self.names[0]
        terms = self._terms(given | {name: np.reshape(indicators, given[name].shape)})
        self._sizes = [term.size for term in terms]
        # A parameter out of its range gives NaN, where PyMC gives no density.
        return np.fmax(np.concatenate(terms, axis=None), -np.inf)

    def _log_weights(self, values: Point) -> Floats:
        """The log conditional weights, as categories × (1 + indicators).

        Each element of the terms is added to the column of its *owner*, the one indicator that it
        depends on. Column 0 takes the elements that depend on none.
        """
        given = {key: values[key] for key in {*self._terms.names, *self.names}}
        size = given[self.names[0]].size
        if not self._owners.size:
            # Unlike compiled code, this raises if the last category is past the end of an array.
            last = np.full_like(given[self.names[0]], self._categories - 1)
            self._interpreted(given | {self.names[0]: last})
        levels = np.array(
            [self._elements(given, np.full(size, k)) for k in range(self._categories)]
        )
        if self._owners.size != levels.shape[1]:
            self._owners = np.zeros(levels.shape[1], dtype=np.int64)
            self._find_owners(given, levels)
        elif not self._owners.all() and ((levels != levels[0]) & (self._owners == 0)).any():
            # An element can hide its owner, as when two components start at the same mean.
            self._find_owners(given, levels)
        return np.array([np.bincount(self._owners, level, size + 1) for level in levels])

    def _find_owners(self, given: Values, levels: Floats) -> None:
        """Find each element's owner, and refuse a model in which one has several.

        Moving the indicators whose numbers have a given bit set shows that bit of every owner.
        `levels` holds the elements with all indicators set to each category in turn.
        """
        size = given[self.names[0]].size
        numbers, found = np.arange(1, size + 1), np.zeros_like(self._owners)
        differs = levels != levels[0]
        for k in np.unique(differs.argmax(axis=0)[differs.any(axis=0)]):
            for bit in 1 << np.arange(size.bit_length()):
                moved = self._elements(given, np.where(numbers & bit, k, 0)) != levels[0]
                found[moved] |= bit
        several = (found > size) | ((found != self._owners) & (found > 0) & (self._owners > 0))
        owners = np.where(found > 0, np.minimum(found, size), self._owners)
        rng = np.random.default_rng(0)
        for _ in range(TRIALS):
            trial = rng.integers(self._categories, size=size)
            expected = levels[trial[owners - 1], np.arange(owners.size)]
            several |= ~np.isclose(self._elements(given, trial), expected, rtol=1e-10, atol=1e-12)
        if several.any():
            ends = np.cumsum(self._sizes)
            term = self._term_names[np.searchsorted(ends, several.argmax(), side="right")]
            raise self._refusal(
                f"an element of the term {term!r} depends on several of its indicators. If the "
                "term is a sum, declare it unsummed. Otherwise leave them to another step, such as "
                "pm.CategoricalGibbsMetropolis"
            )
        self._owners = owners
