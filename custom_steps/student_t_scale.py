"""The Gibbs step for the Gamma weights that turn Normal errors into Student-t errors."""

from collections import ChainMap
from collections.abc import Mapping, Sequence
from typing import Any

import numpy as np
import pymc as pm
import pytensor.tensor as pt

from gibbsmith.core.checks import listing
from gibbsmith.core.errors import InputError
from gibbsmith.core.types import Floats, Values
from gibbsmith.custom_steps.base import GibbsStep
from gibbsmith.custom_steps.graph import Graph

# So far apart that the first gives the shape and the second the rate, with no cancellation even
# for a residual of many million standard deviations.
SMALL, LARGE = 2.0**-80, 2.0**80


class StudentTScaleStep(GibbsStep):
    """Draws Gamma weights that scale Normal precisions, exactly and all at once.

    If λ_i ~ Gamma(ν/2, ν/2) and y_i ~ N(m_i, σ²/λ_i), then y_i is Student-t, and given the
    rest of the model each λ_i is Gamma(a_i, b_i). The step reads a_i and b_i from the model's own
    log density, in which λ_i ∂/∂λ_i is the straight line a_i − 1 − b_i λ_i. So the mean, the scale
    and ν may be any expressions, and one weight may serve several observations.

    Parameters
    ----------
    vars : list of one random variable
        The weights, of any shape.
    model : pymc.Model, optional
        By default, the model of the enclosing ``with`` block.

    Raises
    ------
    InputError
        If the weights' conditional is not a product of Gamma distributions.

    Examples
    --------
    >>> import pymc as pm
    >>> with pm.Model():
    ...     centre = pm.Normal("centre", 0, 10)
    ...     weight = pm.Gamma("weight", 2, 2, shape=4)
    ...     y = pm.Normal("y", centre, tau=weight, observed=[0.1, -0.4, 0.3, 25.0])
    ...     step = gs.custom_steps.StudentTScaleStep([weight])
    >>> step.names
    ['weight']
    """

    name = "student_t_scale"

    def __init__(self, vars: Sequence[Any], *, model: pm.Model | None = None) -> None:
        super().__init__(vars, model=model)
        if len(self.names) != 1:
            raise InputError(
                f"StudentTScaleStep updates one variable, but got {len(self.names)}: "
                f"{listing(self.names)}. Give each a step of its own."
            )
        graph = Graph(self.model)
        weights, terms = graph.inputs[self.names[0]], graph.terms_with(self.names)
        self._terms = list(terms)
        if not weights.dtype.startswith("float"):
            raise self._refusal()
        density = pt.add(0.0, *(term.sum() for term in terms.values()))
        try:
            slope = weights * pt.grad(density, weights, disconnected_inputs="ignore")
        except (NotImplementedError, TypeError) as error:
            raise self._refusal() from error
        self._line = graph.function([slope, density])

    def draw(self, values: Mapping[str, np.ndarray], rng: np.random.Generator) -> Values:
        shape, rate = self._conditional(values)
        return {self.names[0]: rng.standard_gamma(shape) / rate}

    def log_conditional(self, values: Mapping[str, np.ndarray]) -> float:
        shape, rate = self._conditional(values)
        weights = values[self.names[0]]
        return float(np.sum((shape - 1) * np.log(weights) - rate * weights))

    def _conditional(self, values: Mapping[str, np.ndarray]) -> tuple[Floats, Floats]:
        """The shape and the rate of each weight."""
        name = self.names[0]
        size = np.shape(values[name])
        (low, at_low), (high, at_high) = (
            self._line(ChainMap({name: np.full(size, level)}, values))  # type: ignore[arg-type]
            for level in (SMALL, LARGE)
        )
        rate = (low - high) / (LARGE - SMALL)
        shape = 1 + low + rate * SMALL
        # A bound on the weights has no slope, but leaves no density at one of the two ends.
        if not (np.isfinite(at_low + at_high) and np.all((shape > 0) & (rate > 0))):
            raise self._refusal()
        return shape, rate

    def _refusal(self) -> InputError:
        name = self.names[0]
        return InputError(
            f"StudentTScaleStep cannot update {name!r} in this model: the terms "
            f"{listing(self._terms)} do not make its conditional a Gamma distribution. It needs "
            "a Gamma prior with no bounds, and must multiply a precision, as in "
            f"sigma=scale / sqrt({name}). Otherwise leave it to another step, such as NUTS."
        )
