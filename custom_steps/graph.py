"""A PyMC model's density and expressions as functions of natural-scale values."""

from collections.abc import Collection, Iterator, Mapping, Sequence
from functools import cached_property
from typing import Any

import numpy as np
import pymc as pm
import pytensor.tensor as pt
from pymc.logprob.basic import transformed_conditional_logp
from pymc.logprob.transforms import LogOddsTransform, LogTransform, SimplexTransform
from pymc.logprob.utils import replace_rvs_by_values
from pymc.pytensorf import compile as compile_graph
from pytensor.compile.mode import Mode
from pytensor.graph.traversal import ancestors
from scipy import special

from gibbsmith.core.compat import without_blas_notice
from gibbsmith.core.errors import InputError

#: Positive values are stored no smaller than this, so that their logarithms stay finite.
FLOOR = 1e-300

#: For a function that runs only a few times, compiling costs more than it saves.
_UNCOMPILED = Mode(linker="py", optimizer=None)


def _to_log(value: np.ndarray) -> np.ndarray:
    return np.log(np.maximum(value, FLOOR))


def _to_log_odds(value: np.ndarray) -> np.ndarray:
    return special.logit(np.clip(value, FLOOR, np.nextafter(1.0, 0.0)))


def _to_simplex(value: np.ndarray) -> np.ndarray:
    logs = _to_log(value)
    return logs[..., :-1] - logs.mean(axis=-1, keepdims=True)


def _from_simplex(stored: np.ndarray) -> np.ndarray:
    logs = np.concatenate([stored, -stored.sum(axis=-1, keepdims=True)], axis=-1)
    weights = np.exp(logs - logs.max(axis=-1, keepdims=True))
    return weights / weights.sum(axis=-1, keepdims=True)


_TRANSFORMS: dict[type, tuple[Any, Any]] = {
    type(None): (np.asarray, np.asarray),
    LogTransform: (_to_log, np.exp),
    LogOddsTransform: (_to_log_odds, special.expit),
    SimplexTransform: (_to_simplex, _from_simplex),
}


class Function:
    """Compiled expressions. Called with values by name, it returns a list of arrays."""

    def __init__(self, outputs: Sequence[Any], inputs: Mapping[str, Any], once: bool) -> None:
        used = set(ancestors(outputs))
        self.names = [name for name, variable in inputs.items() if variable in used]
        self.dtypes = [inputs[name].dtype for name in self.names]
        with without_blas_notice():
            self.compiled = compile_graph(
                [inputs[name] for name in self.names],
                list(outputs),
                **({"mode": _UNCOMPILED} if once else {}),
            )

    def __call__(self, values: Mapping[str, Any]) -> list[np.ndarray]:
        pairs = zip(self.names, self.dtypes, strict=True)
        return self.compiled(*[np.asarray(values[name], dtype=dtype) for name, dtype in pairs])


class Graph:
    """A model's log density, term by term, with no transform and no Jacobian."""

    def __init__(self, model: pm.Model) -> None:
        self.model = model
        #: A symbolic stand-in for each free variable, on its natural scale.
        self.inputs = {rv.name: rv.type(rv.name) for rv in model.free_RVs}
        self._values = {rv: self.inputs[rv.name] for rv in model.free_RVs}
        self._values |= {rv: model.rvs_to_values[rv] for rv in model.observed_RVs}

    @cached_property
    def terms(self) -> dict[str, Any]:
        """The elementwise log density of each variable and potential, by name."""
        model = self.model
        densities = transformed_conditional_logp(
            model.basic_RVs, rvs_to_values=self._values, rvs_to_transforms={}, jacobian=False
        )
        names = [variable.name for variable in model.basic_RVs + model.potentials]
        return dict(zip(names, densities + self.express(model.potentials), strict=True))

    def express(self, expressions: Sequence[Any]) -> list[Any]:
        """Expressions of the model's random variables, rewritten in terms of `inputs`."""
        tensors = [pt.as_tensor_variable(expression) for expression in expressions]
        return list(replace_rvs_by_values(tensors, rvs_to_values=self._values)) if tensors else []

    def depends_on(self, output: Any) -> set[str]:
        """The free variables in a term, or in an expression from `express`."""
        used = set(ancestors([output]))
        return {name for name, variable in self.inputs.items() if variable in used}

    def terms_with(self, names: Collection[str]) -> dict[str, Any]:
        """The terms in which any of the named variables appears."""
        return {n: term for n, term in self.terms.items() if self.depends_on(term) & set(names)}

    def function(self, outputs: Sequence[Any], *, once: bool = False) -> Function:
        """Compile terms or expressions of `inputs`. With `once`, they are only interpreted."""
        return Function(outputs, self.inputs, once)


class Scales:
    """Converts between a PyMC point, which holds transformed values, and natural values."""

    def __init__(self, model: pm.Model) -> None:
        self.model = model
        self.variables = {rv.name: model.rvs_to_values[rv] for rv in model.free_RVs}
        self.transforms = {
            rv.name: _TRANSFORMS.get(type(model.rvs_to_transforms[rv])) for rv in model.free_RVs
        }
        self._readers: dict[str, Function] = {}

    def require_writable(self, name: str) -> None:
        """Refuse a variable whose transform has no NumPy counterpart here."""
        if self.transforms[name] is None:
            raise InputError(
                f"{name!r} is stored as {self.variables[name].name!r}, a transform that Gibbs "
                "steps cannot write. Declare it with default_transform=None."
            )

    def read(self, point: Mapping[str, np.ndarray], name: str) -> np.ndarray:
        """The natural value of one variable."""
        transform = self.transforms[name]
        if transform is not None:
            return transform[1](point[self.variables[name].name])
        if name not in self._readers:
            natural = self.model.replace_rvs_by_values([self.model[name]])
            stored = {variable.name: variable for variable in self.variables.values()}
            self._readers[name] = Function(natural, stored, once=False)
        return self._readers[name](point)[0]

    def write(
        self, point: Mapping[str, np.ndarray], values: Mapping[str, Any]
    ) -> dict[str, np.ndarray]:
        """A new point with some variables replaced. Its keys keep their order, as traces need."""
        updated = dict(point)
        for name, value in values.items():
            variable, transform = self.variables[name], self.transforms[name]
            assert transform is not None
            stored = np.array(transform[0](value), dtype=variable.dtype)
            updated[variable.name] = stored.reshape(np.shape(point[variable.name]))
        return updated


class Natural(Mapping[str, np.ndarray]):
    """A point's natural values by variable name, converted when they are asked for."""

    def __init__(self, scales: Scales, point: Mapping[str, np.ndarray]) -> None:
        self.scales, self.point = scales, point

    def __getitem__(self, name: str) -> np.ndarray:
        return self.scales.read(self.point, name)

    def __iter__(self) -> Iterator[str]:
        return iter(self.scales.variables)

    def __len__(self) -> int:
        return len(self.scales.variables)
