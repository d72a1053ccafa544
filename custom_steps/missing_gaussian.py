"""The Gibbs step for the missing entries of a multivariate Normal."""

from collections.abc import Iterator

import numpy as np
from scipy.linalg import cho_factor, cho_solve

from gibbsmith.core.checks import listing
from gibbsmith.core.types import Floats, Values
from gibbsmith.custom_steps.base import GibbsStep
from gibbsmith.custom_steps.graph import Graph, gaussians
from gibbsmith.custom_steps.kernels.shared.linear_model import (
    draw_missing_change,
    log_missing_density,
)
from gibbsmith.custom_steps.transforms import Point


class MissingGaussianStep(GibbsStep):
    """Draws the missing entries of a ``pm.MvNormal`` jointly, given the observed ones.

    When a variable ``y`` is observed with NaN in it, PyMC makes the free variable
    ``y_unobserved``. Its conditional is N(m* + C*ₒ Cₒₒ⁻¹ (yₒ − mₒ), C** − C*ₒ Cₒₒ⁻¹ Cₒ*). The
    step reads the mean m and the covariance C from the model, so both may be any expressions.
    ``y`` may be one vector, or a table of independent rows.

    Parameters
    ----------
    vars : list of one random variable
        Such as ``[model["y_unobserved"]]``.
    model : pymc.Model, optional
        By default, the model of the enclosing ``with`` block.

    Raises
    ------
    InputError
        If the variable is not that of a multivariate Normal, or appears in any other term.

    Examples
    --------
    >>> import warnings
    >>> import pymc as pm
    >>> with pm.Model() as model, warnings.catch_warnings(action="ignore"):
    ...     level = pm.Normal("level", shape=3)
    ...     y = pm.MvNormal("y", level, np.eye(3) + 0.5, observed=np.array([0.3, np.nan, 1.1]))
    ...     step = gs.custom_steps.MissingGaussianStep([model["y_unobserved"]])
    >>> step.names
    ['y_unobserved']
    """

    name = "missing_gaussian"

    def _read_model(self, graph: Graph) -> None:
        found = [g for g in gaussians(self.model) if self.names[0] in g.terms]
        if len(self.names) != 1 or not found or found[0].missing is None:
            raise self._refusal(
                "it takes the one variable, such as 'y_unobserved', that PyMC makes for a "
                "pm.MvNormal whose observed vectors are partly NaN"
            )
        if others := sorted(set(graph.terms_with(self.names)) - set(found[0].terms)):
            raise self._refusal(
                f"it does not account for the term {listing(others)}. Leave it to another step, "
                "such as NUTS"
            )
        self._parts = graph.function(graph.express(found[0][1:]))

    def draw(self, values: Point, rng: np.random.Generator) -> Values:
        shifts = [draw_missing_change(*row, 1.0, rng) for row in self._rows(values)]
        return {self.names[0]: values[self.names[0]] + np.concatenate(shifts)}

    def log_conditional(self, values: Point) -> float:
        return sum(log_missing_density(*row, 1.0) for row in self._rows(values))

    def _rows(self, values: Point) -> Iterator[tuple[Floats, Floats]]:
        """Yield P** and (P (y − m))* for each incomplete vector: P = C⁻¹, and * marks its gaps."""
        value, mean, covariance, missing = self._parts(values)
        residual, size = value - mean, value.shape[-1]
        shared = cho_factor(covariance.reshape(size, size)) if covariance.size == size**2 else None
        covariance = np.broadcast_to(covariance, (*value.shape, size))
        for row in np.ndindex(value.shape[:-1]):
            if (lost := missing[row]).any():
                columns = cho_solve(shared or cho_factor(covariance[row]), np.eye(size)[:, lost])
                yield columns[lost], residual[row] @ columns
