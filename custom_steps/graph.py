"""A PyMC model's density and expressions as functions of natural-scale values."""

from collections.abc import Collection, Iterator, Mapping, Sequence
from functools import cached_property
from typing import Any

import numpy as np
import pymc as pm
import pytensor.tensor as pt
from pymc.logprob.basic import transformed_conditional_logp
from pymc.logprob.transforms import IntervalTransform
from pymc.logprob.utils import CheckParameterValue, replace_rvs_by_values
from pymc.pytensorf import compile as compile_graph
from pytensor.compile import SharedVariable
from pytensor.compile.mode import Mode
from pytensor.graph import FunctionGraph
from pytensor.graph.traversal import ancestors

from gibbsmith.core.compat import without_blas_notice
from gibbsmith.core.errors import InputError
from gibbsmith.custom_steps.transforms import TRANSFORMS, Transform, interval

#: For a function that runs only a few times, compiling costs more than it saves.
_UNCOMPILED = Mode(linker="py", optimizer=None)


def _unchecked(outputs: Sequence[Any]) -> list[Any]:
    """A copy of a graph without PyMC's checks that parameters are in range."""
    graph = FunctionGraph(outputs=list(outputs), clone=True, copy_inputs=False)
    for node in graph.toposort():
        if isinstance(node.op, CheckParameterValue):
            graph.replace(node.outputs[0], node.inputs[0])
    return FunctionGraph(outputs=graph.outputs, clone=True, copy_inputs=False).outputs


class Function:
    """Expressions as a function. Called with values by name, it returns a list of arrays."""

    def __init__(
        self, outputs: Sequence[Any], inputs: Mapping[str, Any], once: bool, checked: bool = True
    ) -> None:
        used = set(ancestors(outputs))
        self.names = [name for name, variable in inputs.items() if variable in used]
        self.dtypes = [inputs[name].dtype for name in self.names]
        given = [inputs[name] for name in self.names]
        outputs = list(outputs) if checked else _unchecked(outputs)
        mode = _UNCOMPILED if once else None
        with without_blas_notice():
            self._run = compile_graph(given, outputs, mode=mode, on_unused_input="ignore")

    def __call__(self, values: Mapping[str, Any]) -> list[np.ndarray]:
        pairs = zip(self.names, self.dtypes, strict=True)
        return self._run(*[np.asarray(values[name], dtype=dtype) for name, dtype in pairs])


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

    def function(
        self, outputs: Sequence[Any], *, once: bool = False, checked: bool = True
    ) -> Function:
        """Terms or expressions of `inputs` as a function.

        With `once` PyTensor interprets them as they stand, which the checks rely on. Unless they
        are `checked`, densities take parameters that are out of range as they come.
        """
        return Function(outputs, self.inputs, once, checked)


class Scales:
    """Converts between a PyMC point, which holds transformed values, and natural values."""

    def __init__(self, model: pm.Model, bounded: Collection[str] = ()) -> None:
        """Only the scalars in `bounded` may be written between bounds: a draw could lie outside."""
        self.model = model
        self.variables = {rv.name: model.rvs_to_values[rv] for rv in model.free_RVs}
        self.transforms = {
            rv.name: TRANSFORMS.get(type(model.rvs_to_transforms[rv])) for rv in model.free_RVs
        }
        for name in bounded:
            self.transforms[name] = self.transforms[name] or self._interval(model[name])
        self._readers: dict[str, Function] = {}

    def _interval(self, rv: Any) -> Transform | None:
        """A scalar's transform between fixed bounds, if that is what it has."""
        transform = self.model.rvs_to_transforms[rv]
        if not isinstance(transform, IntervalTransform) or rv.ndim:
            return None
        pairs = zip(transform.args_fn(*rv.owner.inputs), (-np.inf, np.inf), strict=True)
        bounds = [pt.as_tensor_variable(end if given is None else given) for given, end in pairs]
        if any(isinstance(variable, SharedVariable) for variable in ancestors(bounds)):
            return None
        return interval(*map(float, Function(bounds, {}, once=True)({})))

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
            return transform.read(point[self.variables[name].name])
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
            stored = np.array(transform.store(value), dtype=variable.dtype)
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
