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
        self._gradients = {}
        for name in self.names:
            if not isinstance(self.model[name].owner.op, pm.Dirichlet):
                raise InputError(f"DirichletCountStep cannot update {name!r}: it is not Dirichlet.")
            density = pt.add(*(term.sum() for term in graph.terms_with([name]).values()), 0.0)
            self._gradients[name] = graph.function([pt.grad(density, graph.inputs[name])])

    def draw(self, values: Mapping[str, np.ndarray], rng: np.random.Generator) -> Values:
        return {name: dirichlet_rows(self._concentration(name, values), rng) for name in self.names}

    def log_conditional(self, values: Mapping[str, np.ndarray]) -> float:
        terms = ((self._concentration(n, values) - 1) * np.log(values[n]) for n in self.names)
        return float(sum(term.sum() for term in terms))

    def _concentration(self, name: str, values: Mapping[str, np.ndarray]) -> Floats:
        """Solve for e = concentration − 1 in the log density Σ e_i log p_i.

        Along the simplex its gradient in log p is e − p Σe, whatever the model computes off the
        simplex. Two points give Σe, and then e.
        """
        gradient, shape = self._gradients[name], values[name].shape
        given = {key: values[key] for key in gradient.names}
        even = np.full(shape, 1 / shape[-1])
        tilted = even / 2
        tilted[..., 0] += 0.5
        slopes = []
        for point in (even, tilted):
            slope = point * gradient(given | {name: point})[0]
            slopes.append(slope - point * slope.sum(axis=-1, keepdims=True))
        total = (slopes[0] - slopes[1])[..., :1] / (tilted - even)[..., :1]
        concentration = slopes[0] + even * total + 1
        if not (concentration > 0).all():
            raise InputError(
                f"DirichletCountStep cannot update {name!r} in this model: its conditional is "
                "not Dirichlet. Leave it to another step, such as NUTS."
            )
        return concentration
