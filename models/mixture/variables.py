"""The mixture's continuous priors, each stated once for PyMC, for densities and for draws."""

from collections.abc import Mapping
from typing import Any, NamedTuple

import numpy as np
import pymc as pm
import pytensor.tensor as pt
from scipy import stats

from gibbsmith.core.types import Floats, Values


class Variable(NamedTuple):
    """A ``Gamma(shape, rate)``, ``Normal(mean, sd)`` or ``LogNormal(mean, sd)``."""

    name: str
    family: str
    first: Any
    second: Any
    dims: tuple[str, ...] = ()

    def declare(self) -> Any:
        # PyTensor would hold a plain float in single precision, if it could.
        given = (np.array(p, float) if np.isscalar(p) else p for p in (self.first, self.second))
        return getattr(pm, self.family)(self.name, *given, dims=self.dims or None)

    def law(self) -> Any:
        if self.family == "Gamma":
            return stats.gamma(self.first, scale=1 / self.second)
        if self.family == "Normal":
            return stats.norm(self.first, self.second)
        return stats.lognorm(self.second, scale=np.exp(self.first))

    def draw(self, count: int, rng: np.random.Generator) -> Floats:
        drawn = self.law().rvs((count, *np.shape(self.first)), rng)
        return np.maximum(drawn, 1e-100) if self.family == "Gamma" else drawn


class Wishart(NamedTuple):
    """RᵀR ~ W(shape, rate I), through the entries of its root R, which are independent.

    `name` holds the squares of R's diagonal, and for one variable is the Gamma itself.
    ``name_lean`` holds the entries below.
    """

    name: str
    size: int

    @property
    def lean(self) -> str:
        return f"{self.name}_lean"

    def variables(self, shape: Any, rate: Any, dims: tuple[str, ...] = ()) -> list[Variable]:
        if self.size == 1:
            return [Variable(self.name, "Gamma", shape, rate, dims)]
        lost, zeros = np.arange(self.size)[::-1] / 2, np.zeros(self.size * (self.size - 1) // 2)
        return [
            Variable(self.name, "Gamma", shape - lost, rate, (*dims, "feature")),
            Variable(self.lean, "Normal", zeros, (2 * rate) ** -0.5, (*dims, "pair")),
        ]

    def root(self, values: Mapping[str, Any]) -> Any:
        """R along the last two axes, from arrays or tensors."""
        diagonal = values[self.name] ** 0.5
        if self.size == 1:
            return diagonal[..., None, None]
        rows, columns = np.tril_indices(self.size, -1)
        places = np.zeros((self.size, self.size), int)
        places[rows, columns] = np.arange(rows.size)
        lean = values[self.lean]
        # A gradient through take is far simpler than one through an index of two axes.
        below = (np if isinstance(lean, np.ndarray) else pt).take(lean, places, axis=-1)
        return below * np.tri(self.size, k=-1) + diagonal[..., None] * np.eye(self.size)

    def values(self, root: Floats) -> Values:
        """The inverse of `root`."""
        if self.size == 1:
            return {self.name: root[..., 0, 0] ** 2}
        rows, columns = np.tril_indices(self.size, -1)
        return {self.name: np.diagonal(root, 0, -2, -1) ** 2, self.lean: root[..., rows, columns]}
