"""Converting between PyMC's points, which hold transformed values, and natural values.

The common transforms are repeated here in NumPy, since calling PyTensor would cost more than many
a Gibbs draw.
"""

from collections.abc import Iterator, Mapping
from math import inf
from typing import Any, NamedTuple

import numpy as np
import pymc as pm
import pytensor.tensor as pt
from pymc.logprob import transforms
from pytensor.compile import SharedVariable
from pytensor.graph.traversal import ancestors
from scipy import special

from gibbsmith.core.types import Values
from gibbsmith.custom_steps.graph import Function
from gibbsmith.custom_steps.kernels.shared.variates import SMALLEST

#: Variables by name: stored values in a PyMC point, and natural values elsewhere.
Point = Mapping[str, np.ndarray]


def _log(value: Any) -> Any:
    return np.log(np.maximum(value, SMALLEST))


class Interval(NamedTuple):
    """The logit transform between two bounds, the log beyond one, or the identity with none."""

    lower: float
    upper: float

    def forward(self, value: Any) -> Any:
        if (span := self.upper - self.lower) < inf:
            share = np.subtract(value, self.lower) / span
            return special.logit(np.clip(share, SMALLEST, np.nextafter(1.0, 0.0)))
        if self.lower > -inf:
            return _log(np.subtract(value, self.lower))
        return _log(self.upper - value) if self.upper < inf else np.asarray(value)

    def backward(self, stored: Any) -> Any:
        if (span := self.upper - self.lower) < inf:
            return self.lower + span * special.expit(stored)
        if self.lower > -inf:
            return self.lower + np.exp(stored)
        return self.upper - np.exp(stored) if self.upper < inf else np.asarray(stored)

    def log_jacobian(self, stored: float) -> float:
        """The log slope of `backward`, up to a constant."""
        if self.upper - self.lower < inf:
            return special.log_expit(stored) + special.log_expit(-stored)
        return 0.0 if self == (-inf, inf) else stored


class Simplex:
    """PyMC's transform of probabilities: their centred logarithms, without the last."""

    def forward(self, value: np.ndarray) -> np.ndarray:
        logs = _log(value)
        return logs[..., :-1] - logs.sum(axis=-1, keepdims=True) / logs.shape[-1]

    def backward(self, stored: np.ndarray) -> np.ndarray:
        logs = np.concatenate([stored, -stored.sum(axis=-1, keepdims=True)], axis=-1)
        weights = np.exp(logs - logs.max(axis=-1, keepdims=True))
        return weights / weights.sum(axis=-1, keepdims=True)


IN_NUMPY = {
    type(None): Interval(-inf, inf),
    transforms.LogTransform: Interval(0.0, inf),
    transforms.LogOddsTransform: Interval(0.0, 1.0),
    transforms.SimplexTransform: Simplex(),
}


class Transforms:
    """Reads any of a model's variables from a point, and writes those that are `writable`."""

    def __init__(self, model: pm.Model) -> None:
        self.model = model
        self.variables = {rv.name: model.rvs_to_values[rv] for rv in model.free_RVs}
        kinds = {rv.name: type(model.rvs_to_transforms[rv]) for rv in model.free_RVs}
        self.writable: Values = {n: IN_NUMPY[kind] for n, kind in kinds.items() if kind in IN_NUMPY}
        self._readers: dict[str, Function] = {}

    def allow_bounds(self, rv: Any) -> None:
        """Make a scalar with fixed bounds writable, for a step whose draws stay within them."""
        transform = self.model.rvs_to_transforms[rv]
        if isinstance(transform, transforms.IntervalTransform):
            pairs = zip(transform.args_fn(*rv.owner.inputs), (-inf, inf), strict=True)
            bounds = [pt.as_tensor(end if given is None else given) for given, end in pairs]
            if not any(isinstance(variable, SharedVariable) for variable in ancestors(bounds)):
                self.writable[rv.name] = Interval(*map(float, Function(bounds, {}, once=True)({})))

    def read(self, point: Point, name: str) -> np.ndarray:
        """The natural value of one variable."""
        if name in self.writable:
            return self.writable[name].backward(point[self.variables[name].name])
        if name not in self._readers:
            natural = self.model.replace_rvs_by_values([self.model[name]])
            stored = {variable.name: variable for variable in self.variables.values()}
            self._readers[name] = Function(natural, stored, once=False)
        return self._readers[name](point)[0]

    def write(self, point: Point, values: Values) -> Values:
        """A new point with some variables replaced. Its keys keep their order, as traces need."""
        updated = dict(point)
        for name, value in values.items():
            variable = self.variables[name]
            stored = np.array(self.writable[name].forward(value), dtype=variable.dtype)
            updated[variable.name] = stored.reshape(np.shape(point[variable.name]))
        return updated


class NaturalValues(Point):
    """A point's natural values by variable name, converted when they are asked for."""

    def __init__(self, transforms: Transforms, point: Point) -> None:
        self.transforms, self.point = transforms, point

    def __getitem__(self, name: str) -> np.ndarray:
        return self.transforms.read(self.point, name)

    def __iter__(self) -> Iterator[str]:
        return iter(self.transforms.variables)

    def __len__(self) -> int:
        return len(self.transforms.variables)
