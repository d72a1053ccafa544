"""Reading a PyMC model: its density and expressions as functions of untransformed values."""

from collections.abc import Collection, Iterable, Iterator, Mapping, Sequence
from functools import cached_property
from typing import Any, NamedTuple

import numpy as np
import pymc as pm
import pytensor.tensor as pt
from pymc.distributions.distribution import PartialObservedRV
from pymc.logprob.basic import transformed_conditional_logp
from pymc.logprob.utils import CheckParameterValue, replace_rvs_by_values
from pymc.pytensorf import compile as compile_graph
from pytensor.compile.mode import Mode
from pytensor.graph import FunctionGraph
from pytensor.graph.traversal import ancestors
from pytensor.scalar.basic import Second

from gibbsmith.core.compat import without_blas_notice


def _unchecked(outputs: Sequence[Any]) -> list[Any]:
    """A copy of a graph without PyMC's checks that parameters are in range."""
    graph = FunctionGraph(outputs=list(outputs), clone=True, copy_inputs=False)
    for node in graph.toposort():
        if isinstance(node.op, CheckParameterValue):
            graph.replace(node.outputs[0], node.inputs[0])
    return FunctionGraph(outputs=graph.outputs, clone=True, copy_inputs=False).outputs


class Function:
    """Expressions as a function. Called with values by name, it returns a list of arrays.

    With `once` PyTensor interprets them, which needs no compiling and, unlike compiled code,
    refuses an index past an array's end. `checked=False` drops PyMC's checks of parameters.
    """

    def __init__(
        self, outputs: Sequence[Any], inputs: Mapping[str, Any], once: bool, checked: bool = True
    ) -> None:
        used = set(ancestors(outputs))
        self.names = [name for name, variable in inputs.items() if variable in used]
        self.dtypes = [inputs[name].dtype for name in self.names]
        given = [inputs[name] for name in self.names]
        outputs = list(outputs) if checked else _unchecked(outputs)
        mode = Mode(linker="py", optimizer=None) if once else None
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

    def parameters(self, rv: Any) -> list[Any]:
        """The parameters of a random variable's distribution, in terms of `inputs`."""
        return self.express(rv.owner.op.dist_params(rv.owner))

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
        """Terms, or expressions of `inputs`, as a `Function`."""
        return Function(outputs, self.inputs, once, checked)


def total(terms: Iterable[Any]) -> Any:
    """The sum of all the elements of some terms."""
    return pt.add(0.0, *(term.sum() for term in terms))


class Gaussian(NamedTuple):
    """A ``pm.MvNormal`` as expressions, with the names of the model's terms that it makes."""

    terms: list[str]
    value: Any
    mean: Any
    covariance: Any
    missing: Any  #: a mask like `value`, or None if nothing is missing


def gaussians(model: pm.Model) -> Iterator[Gaussian]:
    """Each multivariate Normal. PyMC splits one that is observed with NaN into two variables."""
    for node in dict.fromkeys(rv.owner for rv in model.basic_RVs):
        parts = [output for output in node.outputs if output in model.basic_RVs]
        whole, value, missing = node, parts[0], None
        if isinstance(node.op, PartialObservedRV):
            distribution, missing = node.inputs[:2]
            whole, value = distribution.owner, pt.zeros(missing.shape)
            value = value[~missing].set(node.outputs[0])[missing].set(node.outputs[1])
        if isinstance(whole.op, pm.MvNormal.rv_type):
            mean, covariance = whole.op.dist_params(whole)
            # PyMC broadcasts the mean against the covariance, on which it then seems to depend.
            while mean.owner and isinstance(getattr(mean.owner.op, "scalar_op", None), Second):
                mean = mean.owner.inputs[1]
            yield Gaussian([part.name for part in parts], value, mean, covariance, missing)
