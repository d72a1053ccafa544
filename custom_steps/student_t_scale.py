"""The Gibbs step for the Gamma weights that turn Normal errors into Student-t errors."""

import inspect
import math
from typing import Any

import numpy as np
import pytensor.tensor as pt
from scipy import special

from gibbsmith.core.checks import listing
from gibbsmith.core.errors import InputError
from gibbsmith.core.types import Floats, Values
from gibbsmith.custom_steps.base import GibbsStep
from gibbsmith.custom_steps.graph import Graph, total
from gibbsmith.custom_steps.kernels.shared.variates import draw_slice
from gibbsmith.custom_steps.transforms import Point

# The two weights at which the gradient is read. The first gives the shape and the second the rate,
# with no cancellation even for a residual of many million standard deviations.
SMALL, LARGE = 2.0**-80, 2.0**80

# The density is PyTensor's, so the update runs uncompiled.
_slice: Any = inspect.unwrap(draw_slice)


class StudentTScaleStep(GibbsStep):
    """Draws Gamma weights that scale Normal precisions, exactly and all at once.

    If λ_i ~ Gamma(ν/2, ν/2) and y_i ~ N(m_i, σ²/λ_i), then y_i is Student-t, and given the
    rest of the model each λ_i is Gamma(a_i, b_i). The step reads a_i and b_i from the model's own
    log density, in which λ_i ∂/∂λ_i is the straight line a_i − 1 − b_i λ_i. So the mean, the scale
    and ν may be any expressions, and one weight may serve several observations.

    Parameters
    ----------
    vars : list of random variables
        The weights, of any shape. Scalars may follow, such as ν and σ, under any priors. Each
        is updated by slice sampling with the weights integrated out, before those are drawn.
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

    def _read_model(self, graph: Graph) -> None:
        name, *scalars = self.names
        if arrays := [other for other in scalars if self.model[other].ndim]:
            raise self._refusal(
                "it takes one variable of weights, and after it only scalars such as ν, but got "
                f"{listing(arrays)}. Give other weights a step of their own"
            )
        for other in scalars:
            self._transforms.allow_bounds(self.model[other])
        self._not_gamma = (
            f"the terms {listing(graph.terms_with([name]))} do not give {name!r} a Gamma "
            "conditional. It needs a Gamma prior with no bounds, and must multiply a precision, "
            f"as in sigma=scale / sqrt({name}). Otherwise leave it to another step, such as NUTS"
        )
        weights, density = graph.inputs[name], total(graph.terms_with(self.names).values())
        if not weights.dtype.startswith("float"):
            raise self._refusal(self._not_gamma)
        try:
            slope = weights * pt.grad(density, weights, disconnected_inputs="ignore")
        except (NotImplementedError, TypeError) as error:
            raise self._refusal(self._not_gamma) from error
        self._gradient = graph.function([slope, density])
        # A whole number may index an array, and compiled code does not look for the array's end.
        whole = [other for other in scalars if graph.inputs[other].dtype.startswith("int")]
        self._priors = {other: graph.function([graph.terms[other]], once=True) for other in whole}

    def draw(self, values: Point, rng: np.random.Generator) -> Values:
        given = {name: values[name] for name in {*self._gradient.names, *self.names}}
        shape, rate, _ = self._conditional(given)
        for name in self.names[1:]:
            given[name] = self._slice_update(name, given, rng)
        if self.names[1:]:
            shape, rate, _ = self._conditional(given)
        given[self.names[0]] = rng.standard_gamma(shape) / rate
        return {name: given[name] for name in self.names}

    def log_conditional(self, values: Point) -> float:
        if self.names[1:] and not np.isfinite(self._gradient(values)[1]):
            return -math.inf
        shape, rate, constant = self._conditional(
            {name: values[name] for name in self._gradient.names}
        )
        weights = values[self.names[0]]
        density = float(np.sum((shape - 1) * np.log(weights) - rate * weights))
        return density + constant if self.names[1:] else density

    def _conditional(self, given: Values) -> tuple[Floats, Floats, float]:
        """The shapes a, rates b and constant c of the log density c + Σ [(a − 1) log λ − b λ]."""
        name = self.names[0]
        low, at_low = self._gradient(given | {name: np.full(np.shape(given[name]), SMALL)})
        high, at_high = self._gradient(given | {name: np.full(np.shape(given[name]), LARGE)})
        # A bound on the weights has no slope, but leaves no density at one of the two ends.
        if np.isfinite(at_low + at_high):
            rate = (low - high) / (LARGE - SMALL)
            shape = 1 + low + rate * SMALL
            if shape.min() > 0 and rate.min() > 0:
                constant = at_low - math.log(SMALL) * (shape - 1).sum() + SMALL * rate.sum()
                return shape, rate, constant
        raise self._refusal(self._not_gamma)

    def _slice_update(self, name: str, given: Values, rng: np.random.Generator) -> np.ndarray:
        """Update a scalar on its transformed scale, under c + Σ [log Γ(a) − a log b].

        That is the density with λ integrated out. A whole number k is spread over [k, k + 1).
        """
        transform, whole = self._transforms.writable[name], name in self._priors

        def natural(stored: float) -> np.ndarray:
            return np.asarray(math.floor(stored) if whole else transform.backward(stored))

        def log_density(stored: float, _: None) -> float:
            at = given | {name: natural(stored)}
            if whole and not np.isfinite(self._priors[name](at)[0]):
                return -math.inf
            try:
                shape, rate, constant = self._conditional(at)
            except InputError:
                return -math.inf
            integral = special.gammaln(shape) - shape * np.log(rate)
            return constant + integral.sum() + transform.log_jacobian(stored)

        start = float(transform.forward(given[name])) + (rng.random() if whole else 0.0)
        with np.errstate(all="ignore"):
            return natural(_slice(log_density, start, None, 8.0 if whole else 1.0, rng))
