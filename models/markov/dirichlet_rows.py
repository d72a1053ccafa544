"""Rows of transition probabilities with Dirichlet priors, in which some entries may be zero."""

from collections.abc import Mapping
from typing import Any

import numpy as np
import pymc as pm
import pytensor.tensor as pt
from scipy.special import gammaln

from gibbsmith.core.types import Floats, Ints, Values
from gibbsmith.custom_steps.kernels.markov.likelihood import free_entries
from gibbsmith.custom_steps.kernels.shared.variates import SMALLEST


class DirichletRows:
    """The array `name`, whose entries are exactly zero where their `concentration` is.

    With no zero it is one Dirichlet variable. PyMC's Dirichlet has none, so otherwise the rows of
    k free entries form the variable ``name_k``, and the array is a deterministic.
    """

    def __init__(self, name: str, concentration: Floats) -> None:
        self.name, self.concentration, self.shape = name, concentration, concentration.shape
        self.free = free_entries(concentration > 0)
        self._fixed = ((concentration > 0) & ~self.free).ravel().astype(float)
        #: Where each variable's entries stand in the flat array.
        self.places: dict[str, Ints] = {name: np.arange(self.free.size).reshape(self.shape)}
        if not self.free.all():
            widths = self.free * self.free.sum(axis=-1, keepdims=True)
            self.places = {
                f"{name}_{k}": np.flatnonzero(widths == k).reshape(-1, k)
                for k in np.unique(widths[self.free])
            }

    def declare(self, dims: tuple[str, ...]) -> Any:
        """Declare the array in the enclosing PyMC model."""
        if self.name in self.places:
            return pm.Dirichlet(self.name, self.concentration, dims=dims)
        flat = pt.as_tensor(self._fixed)
        for name, own in self.pack(self.concentration).items():
            axes = f"{name}_row", f"{name}_entry"
            pm.modelcontext(None).add_coords(dict(zip(axes, map(range, own.shape), strict=True)))
            part = pm.Dirichlet(name, own, dims=axes)
            flat = pt.set_subtensor(flat[self.places[name].ravel()], part.ravel())
        return pm.Deterministic(self.name, flat.reshape(self.shape), dims=dims)

    def pack(self, arrays: Floats) -> Values:
        """The values of the free variables, from whole arrays. Leading axes are kept."""
        if self.name in self.places:
            return {self.name: arrays}
        flat = arrays.reshape(*arrays.shape[: -len(self.shape)], -1)
        return {name: flat[..., places] for name, places in self.places.items()}

    def unpack(self, values: Mapping[str, np.ndarray]) -> Floats:
        """The inverse of `pack`."""
        if self.name in self.places:
            return values[self.name]
        leading = values[next(iter(self.places))].shape[:-2]
        flat = np.tile(self._fixed, (*leading, 1))
        for name, places in self.places.items():
            flat[..., places] = values[name]
        return flat.reshape(*leading, *self.shape)

    def log_prior(self, arrays: Floats) -> Values:
        """The log density of each row of each variable."""
        densities, priors = {}, self.pack(self.concentration)
        for name, draws in self.pack(arrays).items():
            a = priors[name]
            constant = gammaln(a.sum(axis=-1)) - gammaln(a).sum(axis=-1)
            densities[name] = constant + np.sum((a - 1) * np.log(draws.clip(SMALLEST)), axis=-1)
        return densities
