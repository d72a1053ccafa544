"""The conjugate update of Dirichlet variables, with the counts read from the model."""

import numpy as np
import pymc as pm
import pytensor.tensor as pt

from gibbsmith.core.types import Floats, Values
from gibbsmith.custom_steps.base import GibbsStep
from gibbsmith.custom_steps.graph import Graph, total
from gibbsmith.custom_steps.kernels.shared.variates import dirichlet_rows
from gibbsmith.custom_steps.transforms import Point


class Concentration:
    """The concentration that some terms of a model give to one of a step's Dirichlet variables."""

    def __init__(self, step: GibbsStep, graph: Graph, name: str, terms: Values) -> None:
        self.step, self.name = step, name
        if not isinstance(graph.model[name].owner.op, pm.Dirichlet):
            raise step._refusal(f"{name!r} is not Dirichlet")
        gradient = pt.grad(total(terms.values()), graph.inputs[name])
        self.gradient = graph.function([gradient], checked=False)
        self.others = [key for key in self.gradient.names if key != name]

    def __call__(self, values: Point) -> Floats:
        """Solve for e = concentration − 1 in the log density Σ e_i log p_i.

        Its gradient in log p, projected onto the simplex, is e − p Σe, whatever the model computes
        off the simplex. The gradients at two values of p give Σe, and then e.
        """
        given, shape = {key: values[key] for key in self.others}, values[self.name].shape
        even = np.full(shape, 1 / shape[-1])
        tilted = even / 2
        tilted[..., 0] += 0.5
        slopes = []
        for point in (even, tilted):
            slope = point * self.gradient(given | {self.name: point})[0]
            slopes.append(slope - point * slope.sum(axis=-1, keepdims=True))
        excess = (slopes[0] - slopes[1])[..., :1] / (tilted - even)[..., :1]
        concentration = slopes[0] + even * excess + 1
        if not concentration.min() > 0:
            raise self.step._refusal(
                f"the conditional of {self.name!r} is not Dirichlet. Leave it to another step, "
                "such as NUTS"
            )
        return concentration

    def log_density(self, values: Point) -> float:
        """The Dirichlet log density of the variable's value, up to a constant."""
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

    def _read_model(self, graph: Graph) -> None:
        self._concentrations = {
            name: Concentration(self, graph, name, graph.terms_with([name])) for name in self.names
        }

    def draw(self, values: Point, rng: np.random.Generator) -> Values:
        pairs = self._concentrations.items()
        return {name: dirichlet_rows(concentration(values), rng) for name, concentration in pairs}

    def log_conditional(self, values: Point) -> float:
        return sum(own.log_density(values) for own in self._concentrations.values())
