"""The Gibbs step for the Gamma weights that turn Normal errors into Student-t errors."""

import inspect
import math
from collections import ChainMap
from collections.abc import Mapping, Sequence
from typing import Any

import numpy as np
import pymc as pm
import pytensor.tensor as pt
from scipy import special

from gibbsmith.core.checks import listing
from gibbsmith.core.errors import InputError
from gibbsmith.core.types import Floats, Values
from gibbsmith.custom_steps.base import GibbsStep
from gibbsmith.custom_steps.graph import Graph, Scales
from gibbsmith.custom_steps.kernels.shared.draws import draw_slice

# So far apart that the first gives the shape and the second the rate, with no cancellation even
# for a residual of many million standard deviations.
SMALL, LARGE = 2.0**-80, 2.0**80

#: The first interval of a slice update, which suits a logarithm.
WIDTH = 1.0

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

    def __init__(self, vars: Sequence[Any], *, model: pm.Model | None = None) -> None:
        super().__init__(vars, model=model)
        if arrays := [name for name in self.names[1:] if self.model[name].ndim]:
            raise InputError(
                f"StudentTScaleStep takes one variable of weights, and after it only scalars such "
                f"as ν, but got {listing(arrays)}. Give other weights a step of their own."
            )
        graph = Graph(self.model)
        weights, terms = graph.inputs[self.names[0]], graph.terms_with(self.names)
        self._terms = list(graph.terms_with(self.names[:1]))
        if not weights.dtype.startswith("float"):
            raise self._refusal()
        density = pt.add(0.0, *(term.sum() for term in terms.values()))
        try:
            slope = weights * pt.grad(density, weights, disconnected_inputs="ignore")
        except (NotImplementedError, TypeError) as error:
            raise self._refusal() from error
        self._line = graph.function([slope, density])
        # A whole number may index an array, and compiled code does not look for the array's end.
        whole = [name for name in self.names if graph.inputs[name].dtype.startswith("int")]
        self._priors = {name: graph.function([graph.terms[name]], once=True) for name in whole}

    def draw(self, values: Mapping[str, np.ndarray], rng: np.random.Generator) -> Values:
        given = {name: values[name] for name in {*self._line.names, *self.names}}
        shape, rate, _ = self._conditional(given)
        for name in self.names[1:]:
            given[name] = self._slide(name, given, rng)
        if self.names[1:]:
            shape, rate, _ = self._conditional(given)
        given[self.names[0]] = rng.standard_gamma(shape) / rate
        return {name: given[name] for name in self.names}

    def log_conditional(self, values: Mapping[str, np.ndarray]) -> float:
        if self.names[1:] and not np.isfinite(self._line(values)[1]):
            return -math.inf
        shape, rate, constant = self._conditional(values)
        weights = values[self.names[0]]
        density = float(np.sum((shape - 1) * np.log(weights) - rate * weights))
        return density + constant if self.names[1:] else density

    def _new_scales(self) -> Scales:
        return Scales(self.model, bounded=self.names[1:])

    def _conditional(self, values: Mapping[str, np.ndarray]) -> tuple[Floats, Floats, float]:
        """a, b and c in the log density c + Σ (a − 1) log λ − b λ."""
        found = self._read(values)
        if found is None:
            raise self._refusal()
        return found

    def _read(self, values: Mapping[str, np.ndarray]) -> tuple[Floats, Floats, float] | None:
        name = self.names[0]
        size = np.shape(values[name])
        (low, at_low), (high, at_high) = (
            self._line(ChainMap({name: np.full(size, level)}, values))  # type: ignore[arg-type]
            for level in (SMALL, LARGE)
        )
        # A bound on the weights has no slope, but leaves no density at one of the two ends.
        if not np.isfinite(at_low + at_high):
            return None
        rate = (low - high) / (LARGE - SMALL)
        shape = 1 + low + rate * SMALL
        if not (shape.min() > 0 and rate.min() > 0):
            return None
        return shape, rate, at_low - math.log(SMALL) * (shape - 1).sum() + SMALL * rate.sum()

    def _slide(self, name: str, given: Values, rng: np.random.Generator) -> np.ndarray:
        """A slice update of a scalar as it is stored. A whole number k stands for [k, k + 1)."""
        transform, whole = self._scales.transforms[name], name in self._priors
        assert transform is not None

        def natural(stored: float) -> np.ndarray:
            return np.asarray(math.floor(stored) if whole else transform.read(stored))

        def log_density(stored: float, _: None) -> float:
            at = given | {name: natural(stored)}
            if whole and not np.isfinite(self._priors[name](at)[0]):
                return -math.inf
            if (found := self._read(at)) is None:
                return -math.inf
            shape, rate, constant = found
            integral = special.gammaln(shape) - shape * np.log(rate)
            return constant + integral.sum() + transform.log_slope(stored)

        start = float(transform.store(given[name])) + (rng.random() if whole else 0.0)
        with np.errstate(all="ignore"):
            return natural(_slice(log_density, start, None, 8.0 if whole else WIDTH, rng))

    def _refusal(self) -> InputError:
        name = self.names[0]
        return InputError(
            f"StudentTScaleStep cannot update {name!r} in this model: the terms "
            f"{listing(self._terms)} do not make its conditional a Gamma distribution. It needs "
            "a Gamma prior with no bounds, and must multiply a precision, as in "
            f"sigma=scale / sqrt({name}). Otherwise leave it to another step, such as NUTS."
        )
