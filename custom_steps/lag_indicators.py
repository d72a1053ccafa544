"""The update of many conditionally independent categorical indicators at once."""

from collections.abc import Mapping, Sequence
from typing import Any

import numpy as np
import pymc as pm
from pytensor.tensor.math import Sum

from gibbsmith.core.checks import listing
from gibbsmith.core.errors import InputError
from gibbsmith.core.types import Floats, Ints, Values
from gibbsmith.custom_steps.affine import MAX_SETS, NotAffine
from gibbsmith.custom_steps.base import GibbsStep
from gibbsmith.custom_steps.dirichlet_counts import Concentration
from gibbsmith.custom_steps.gaussian import changed
from gibbsmith.custom_steps.graph import Graph, Natural
from gibbsmith.custom_steps.weighing import Weighing

#: How many random settings of the indicators test that they are independent.
TRIALS = 8


def _unsummed(term: Any) -> Any:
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

    def __init__(self, vars: Sequence[Any], *, model: pm.Model | None = None) -> None:
        super().__init__(vars, model=model)
        node = self.model[self.names[0]].owner
        if not isinstance(node.op, pm.Categorical | pm.Bernoulli):
            raise InputError(
                f"LagIndicatorStep cannot update {self.names[0]!r}: it takes one Categorical or "
                "Bernoulli variable, and after it only Dirichlet ones."
            )
        graph = Graph(self.model)
        terms = graph.terms_with(self.names[:1])
        self._term_names = list(terms)
        self._priors = {}
        for name in self.names[1:]:
            rest = {k: term for k, term in graph.terms_with([name]).items() if k not in terms}
            self._priors[name] = Concentration(graph, name, rest, "LagIndicatorStep")
        # PyMC's checks of parameters would void a whole term for one element, and the powers of
        # Dirichlet variables are read where they do not sum to one.
        elements = [_unsummed(term) for term in terms.values()]
        self._terms = graph.function(elements, checked=False)
        self._interpreted = graph.function(elements, once=True, checked=False)
        self._others = [name for name in self._terms.names if name not in self.names]
        self._categories = 2
        if isinstance(node.op, pm.Categorical):
            weights = graph.function(graph.express(node.op.dist_params(node)), once=True)
            start = Natural(self._scales, self.model.initial_point(random_seed=0))
            self._categories = weights(start)[0].shape[-1]
        #: For each element of the terms, 1 + the indicator that it depends on; 0 if none so far.
        self._owners: Ints = np.zeros(0, dtype=np.int64)

    def draw(self, values: Mapping[str, np.ndarray], rng: np.random.Generator) -> Values:
        name, drawn, column = self.names[0], {}, None
        if self._priors:
            weighing = self._weigh(values)
            given = {key: values[key] for key in self._priors}
            drawn = weighing.sweep(given, self._read_priors(values), rng)
            table, column = weighing.log_weights(drawn), weighing.pattern[1:]
        else:
            table = self._log_weights(values)[:, 1:]
        top = table.max(axis=0)
        if not np.isfinite(top).all():
            raise FloatingPointError(f"An element of {name!r} has no possible value.")
        cumulative = np.exp(table - top).cumsum(axis=0)
        shares = cumulative[:-1] / cumulative[-1]
        shares = shares if column is None else shares.take(column, axis=1)
        chosen = (shares <= rng.random(shares.shape[1])).sum(axis=0)
        return {name: chosen.reshape(values[name].shape)} | drawn

    def log_conditional(self, values: Mapping[str, np.ndarray]) -> float:
        chosen = np.r_[0, np.ravel(values[self.names[0]])]
        if not self._priors:
            return float(self._log_weights(values)[chosen, np.arange(chosen.size)].sum())
        weighing = self._weigh(values)
        rest = sum(prior.log_density(values) for prior in self._priors.values())
        return float(weighing.log_weights(values)[chosen, weighing.pattern].sum() + rest)

    def _check(self) -> None:
        self._owners = np.zeros(0, dtype=np.int64)
        self._weighing: Weighing | None = None
        self._seen: tuple[Values, Values] = {}, {}
        self._concentrations: Values = {}
        super()._check()

    def _read_priors(self, values: Mapping[str, np.ndarray]) -> Values:
        """The concentrations from the terms that hold no indicator."""
        others = [key for prior in self._priors.values() for key in prior.others]
        if tied := set(others) & set(self.names):
            raise self._not_counts(f"a term without the indicators ties {listing(sorted(tied))}")
        if changed(self._seen[1], values, others) or not self._concentrations:
            self._concentrations = {name: prior(values) for name, prior in self._priors.items()}
        return self._concentrations

    def _weigh(self, values: Mapping[str, np.ndarray]) -> Weighing:
        if changed(self._seen[0], values, self._others) or self._weighing is None:
            given = {key: values[key] for key in [*self._others, *self.names]}
            last, self._weighing = self._weighing, None
            try:
                self._weighing = Weighing(
                    lambda theta: self._log_weights(given | theta), given, self.names[1:], last
                )
            except NotAffine as fault:
                raise self._not_counts(
                    "they do not enter the indicators' probabilities as plain products"
                    if fault.rows is not None
                    else f"over {MAX_SETS} of their elements would have to be counted one by one"
                ) from None
        return self._weighing

    def _not_counts(self, reason: str) -> InputError:
        return InputError(
            f"LagIndicatorStep cannot update {listing(self.names[1:])} with {self.names[0]!r}: "
            f"{reason}. Give them to another step, such as DirichletCountStep or NUTS."
        )

    def _elements(self, given: Values, indicators: Any) -> Floats:
        name = self.names[0]
        terms = self._terms(given | {name: np.reshape(indicators, given[name].shape)})
        self._sizes = [term.size for term in terms]
        # A parameter out of its range gives NaN, where PyMC gives no density.
        return np.fmax(np.concatenate(terms, axis=None), -np.inf)

    def _log_weights(self, values: Mapping[str, np.ndarray]) -> Floats:
        """Categories × indicators, after a column for the elements that depend on none."""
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
        """Spell out each element's owner in binary, by moving half the indicators at a time."""
        size = given[self.names[0]].size
        numbers, found = np.arange(1, size + 1), np.zeros_like(self._owners)
        differs = levels != levels[0]
        for k in np.unique(differs.argmax(axis=0)[differs.any(axis=0)]):
            for bit in 1 << np.arange(size.bit_length()):
                moved = self._elements(given, np.where(numbers & bit, k, 0)) != levels[0]
                found[moved] |= bit
        tangled = (found > size) | ((found != self._owners) & (found > 0) & (self._owners > 0))
        owners = np.where(found > 0, np.minimum(found, size), self._owners)
        rng = np.random.default_rng(0)
        for _ in range(TRIALS):
            trial = rng.integers(self._categories, size=size)
            expected = levels[trial[owners - 1], np.arange(owners.size)]
            tangled |= ~np.isclose(self._elements(given, trial), expected, rtol=1e-10, atol=1e-12)
        if tangled.any():
            ends = np.cumsum(self._sizes)
            term = self._term_names[np.searchsorted(ends, tangled.argmax(), side="right")]
            raise InputError(
                f"LagIndicatorStep cannot update {self.names[0]!r} in this model: an element of "
                f"the term {term!r} depends on several of its indicators. If the term is a sum, "
                "declare it unsummed. Otherwise leave them to another step, such as "
                "pm.CategoricalGibbsMetropolis."
            )
        self._owners = owners
