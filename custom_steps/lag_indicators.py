"""The update of many conditionally independent categorical indicators at once."""

from collections.abc import Mapping, Sequence
from typing import Any

import numpy as np
import pymc as pm
from pytensor.tensor.math import Sum

from gibbsmith.core.errors import InputError
from gibbsmith.core.types import Floats, Ints, Values
from gibbsmith.custom_steps.base import GibbsStep
from gibbsmith.custom_steps.graph import Graph, Natural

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
    vars : list of one Categorical or Bernoulli variable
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
        if len(self.names) > 1 or not isinstance(node.op, pm.Categorical | pm.Bernoulli):
            raise InputError(
                f"LagIndicatorStep cannot update {', '.join(map(repr, self.names))}: it takes "
                "one Categorical or Bernoulli variable."
            )
        graph = Graph(self.model)
        terms = graph.terms_with(self.names)
        self._term_names = list(terms)
        self._terms = graph.function([_unsummed(term) for term in terms.values()])
        self._categories = 2
        if isinstance(node.op, pm.Categorical):
            weights = graph.function(graph.express(node.op.dist_params(node)), once=True)
            start = Natural(self._scales, self.model.initial_point(random_seed=0))
            self._categories = weights(start)[0].shape[-1]
        #: For each element of the terms, 1 + the indicator that it depends on; 0 if none so far.
        self._owners: Ints = np.zeros(0, dtype=np.int64)

    def draw(self, values: Mapping[str, np.ndarray], rng: np.random.Generator) -> Values:
        name, table = self.names[0], self._log_weights(values)
        top = table.max(axis=0)
        if not np.isfinite(top).all():
            raise FloatingPointError(f"An element of {name!r} has no possible value.")
        cumulative = np.exp(table - top).cumsum(axis=0)
        drawn = (cumulative[:-1] <= rng.random(top.size) * cumulative[-1]).sum(axis=0)
        return {name: drawn.reshape(values[name].shape)}

    def log_conditional(self, values: Mapping[str, np.ndarray]) -> float:
        chosen = np.ravel(values[self.names[0]])
        return float(self._log_weights(values)[chosen, np.arange(chosen.size)].sum())

    def _check(self) -> None:
        self._owners = np.zeros(0, dtype=np.int64)
        super()._check()

    def _elements(self, given: Values, indicators: Any) -> Floats:
        name = self.names[0]
        terms = self._terms(given | {name: np.reshape(indicators, given[name].shape)})
        self._ends = np.cumsum([term.size for term in terms])
        return np.concatenate([term.ravel() for term in terms])

    def _log_weights(self, values: Mapping[str, np.ndarray]) -> Floats:
        """Categories × indicators."""
        given = {key: values[key] for key in {*self._terms.names, *self.names}}
        size = given[self.names[0]].size
        levels = np.array(
            [self._elements(given, np.full(size, k)) for k in range(self._categories)]
        )
        if np.isnan(levels).any():
            raise FloatingPointError(f"The log density is NaN for a value of {self.names[0]!r}.")
        if self._owners.size != levels.shape[1]:
            self._owners = np.zeros(levels.shape[1], dtype=np.int64)
            self._find_owners(given, levels)
        elif ((levels != levels[0]).any(axis=0) & (self._owners == 0)).any():
            # An element can hide its owner, as when two components start at the same mean.
            self._find_owners(given, levels)
        return np.array([np.bincount(self._owners, level, size + 1)[1:] for level in levels])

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
            term = self._term_names[np.searchsorted(self._ends, tangled.argmax(), side="right")]
            raise InputError(
                f"LagIndicatorStep cannot update {self.names[0]!r} in this model: an element of "
                f"the term {term!r} depends on several of its indicators. If the term is a sum, "
                "declare it unsummed. Otherwise leave them to another step, such as "
                "pm.CategoricalGibbsMetropolis."
            )
        self._owners = owners
