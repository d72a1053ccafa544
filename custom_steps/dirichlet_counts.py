"""The conjugate update of Dirichlet variables, with the counts read from the model."""

from collections.abc import Mapping, Sequence
from typing import Any

import numpy as np
import pymc as pm
import pytensor.tensor as pt

from gibbsmith.core.errors import InputError
from gibbsmith.core.types import Floats, Values
from gibbsmith.custom_steps.base import GibbsStep
from gibbsmith.custom_steps.graph import Graph
from gibbsmith.custom_steps.kernels.shared.draws import dirichlet_rows


class Concentration:
    """The concentration that some terms of a model give to a Dirichlet variable."""

    def __init__(self, graph: Graph, name: str, terms: Mapping[str, Any], step: str) -> None:
        self.name, self.refusal = name, f"{step} cannot update {name!r}"
        if not isinstance(graph.model[name].owner.op, pm.Dirichlet):
            raise InputError(f"{self.refusal}: it is not Dirichlet.")
        density = pt.add(*(term.sum() for term in terms.values()), 0.0)
        self.gradient = graph.function([pt.grad(density, graph.inputs[name])], checked=False)
        self.others = [key for key in self.gradient.names if key != name]

    def __call__(self, values: Mapping[str, np.ndarray]) -> Floats:
        """Solve for e = concentration − 1 in the log density Σ e_i log p_i.

        Along the simplex its gradient in log p is e − p Σe, whatever the model computes off the
        simplex. Two points give Σe, and then e.
        """
        given, shape = {key: values[key] for key in self.others}, values[self.name].shape
        even = np.full(shape, 1 / shape[-1])
        tilted = even / 2
        tilted[..., 0] += 0.5
        slopes = []
        for point in (even, tilted):
            slope = point * self.gradient(given | {self.name: point})[0]
            slopes.append(slope - point * slope.sum(axis=-1, keepdims=True))
        total = (slopes[0] - slopes[1])[..., :1] / (tilted - even)[..., :1]
        concentration = slopes[0] + even * total + 1
        if not concentration.min() > 0:
            raise InputError(
                f"{self.refusal} in this model: its conditional is not Dirichlet. Leave it to "
                "another step, such as NUTS."
            )
        return concentration

    def log_density(self, values: Mapping[str, np.ndarray]) -> float:
        return float(np.sum((self(values) - 1) * np.log(values[self.name])))


class DirichletCountStep(GibbsStep):
    """Draws Dirichlet variables whose conditional is Dirichlet: the prior plus counts.

    That holds when a variable serves only as the probabilities of categorical or multinomial
    variables, observed or not. The concentrations are read from the gradient of the model's own
    log density, so they may depend on any other variable.

    Parameters
    ----------
    vars : list of Dirichlet variables
        Each is one vector, or an array of them along its last axis. Several variables must be
        independent given the rest; if they are not, give each its own step.
    model : pymc.Model, optional
        By default, the model of the enclosing ``with`` block.

    Examples
    --------
    >>> import pymc as pm
    >>> with pm.Model():
    ...     shares = pm.Dirichlet("shares", np.ones(3))
    ...     votes = pm.Multinomial("votes", 10, shares, observed=[5, 3, 2])
    ...     step = gs.custom_steps.DirichletCountStep([shares])
    >>> step.names
    ['shares']
    """

    name = "dirichlet_counts"

    def __init__(self, vars: Sequence[Any], *, model: pm.Model | None = None) -> None:
        super().__init__(vars, model=model)
        graph = Graph(self.model)
        self._concentrations = {
            name: Concentration(graph, name, graph.terms_with([name]), type(self).__name__)
            for name in self.names
        }

    def draw(self, values: Mapping[str, np.ndarray], rng: np.random.Generator) -> Values:
        pairs = self._concentrations.items()
        return {name: dirichlet_rows(concentration(values), rng) for name, concentration in pairs}

    def log_conditional(self, values: Mapping[str, np.ndarray]) -> float:
        return sum(own.log_density(values) for own in self._concentrations.values())
