"""Running a PyTensor graph as a list of NumPy calls.

Compiling takes seconds for each graph, and a step's graphs are a few dozen operations on whole
arrays, which NumPy runs about as quickly. A call repeats only the operations whose inputs changed.
"""

from collections.abc import Callable, Sequence
from functools import partial, reduce
from typing import Any

import numpy as np
from pymc.logprob.utils import CheckParameterValue
from pytensor.compile import SharedVariable
from pytensor.graph import Constant, FunctionGraph, rewrite_graph
from pytensor.graph.op import HasInnerGraph
from pytensor.tensor.elemwise import DimShuffle, Elemwise
from pytensor.tensor.math import All, Sum
from pytensor.tensor.math import Any as Any_
from scipy import special

#: Elementwise operations that name no NumPy function of their own, or only one of two arguments.
_ELEMENTWISE: dict[str, Callable[..., Any]] = {
    "Add": lambda *terms: reduce(np.add, terms),
    "Mul": lambda *factors: reduce(np.multiply, factors),
    "Identity": np.asarray,
    "Clip": lambda x, low, high: np.minimum(np.maximum(x, low), high),
    "Second": lambda first, second: np.broadcast_arrays(first, second)[1],
    "Softplus": partial(np.logaddexp, 0.0),
    "Log1mexp": lambda x: np.where(x < -0.7, np.log1p(-np.exp(x)), np.log(-np.expm1(x))),
}

_REDUCTIONS: dict[type, np.ufunc] = {Sum: np.add, All: np.logical_and, Any_: np.logical_or}


def _elementwise(node: Any) -> Callable[..., Any] | None:
    scalar, dtype = node.op.scalar_op, node.outputs[0].dtype
    kind = type(scalar).__name__
    if kind == "Cast":
        return partial(np.asarray, dtype=dtype)
    path, *counts = getattr(scalar, "nfunc_spec", None) or [""]
    function = _ELEMENTWISE.get(kind)
    # NumPy would take one more input for the place of its output.
    if function is None and counts == [len(node.inputs), 1]:
        function = getattr(special if "scipy" in path else np, path.split(".")[-1], None)
    if function is None:
        return None
    if all(given.dtype == dtype for given in node.inputs) or dtype == "bool":
        return function
    if function is np.where or not dtype.startswith("float"):
        return lambda *inputs: np.asarray(function(*inputs), dtype)
    # NumPy would take the logarithm of a small integer in half precision.
    return lambda *inputs: function(*[np.asarray(given, dtype) for given in inputs])


def _perform(node: Any, *inputs: Any) -> Any:
    outputs: list[list[Any]] = [[None] for _ in node.outputs]
    given = [np.asarray(x) if isinstance(x, np.generic) else x for x in inputs]
    node.op.perform(node, given, outputs)
    return outputs[0][0] if len(outputs) == 1 else [output[0] for output in outputs]


def _by_arrays(node: Any, given: int) -> bool:
    """Whether a node's inputs after the first few are whole numbers that index the leading axes."""
    indices = node.inputs[given:]
    plain = tuple(range(len(indices)))
    whole = all(getattr(index, "dtype", "").startswith("int") for index in indices)
    return whole and getattr(node.op, "idx_list", plain) == plain


def _add_rows(x: np.ndarray, y: np.ndarray, rows: np.ndarray) -> np.ndarray:
    """x[rows] += y for a matrix, a column at a time: `np.add.at` is quick only on vectors."""
    total, parts = x.T.copy(), np.broadcast_to(y, (rows.size, x.shape[1])).T
    for column, part in zip(total, parts, strict=True):
        np.add.at(column, rows, part)
    return total.T


def _indexing(node: Any) -> Callable[..., Any] | None:
    """Quicker forms of what a categorical density and its gradient do."""
    kind, x = type(node.op).__name__.removesuffix("1"), node.inputs[0]
    if kind == "AdvancedSubtensor" and _by_arrays(node, 1):
        if len(node.inputs) == 2:
            return lambda x, rows: x.take(rows, axis=0)
        return lambda x, *indices: x[indices]
    if kind == "AdvancedIncSubtensor" and _by_arrays(node, 2) and len(node.inputs) == 3:
        adds = not (node.op.set_instead_of_inc or getattr(node.op, "ignore_duplicates", False))
        if adds and (x.ndim, node.inputs[2].ndim) == (2, 1) and (x.type.shape[1] or 99) <= 16:
            return _add_rows
    return None


def _operation(node: Any) -> Callable[..., Any] | None:
    """A node as a function of arrays, or None if it would be slow unless compiled."""
    op = node.op
    if isinstance(op, Elemwise):
        return _elementwise(node)
    if isinstance(op, DimShuffle) and not op.drop and list(op.shuffle) == sorted(op.shuffle):
        index = tuple(None if axis == "x" else slice(None) for axis in op.new_order)
        return lambda x: x[index]
    if isinstance(op, DimShuffle) and not op.augment and list(op.shuffle) == sorted(op.shuffle):
        return lambda x: x.squeeze(tuple(op.drop))
    if node.inputs and (quick := _indexing(node)):
        return quick
    if type(op) in _REDUCTIONS and node.inputs[0].dtype == node.outputs[0].dtype:
        return partial(_REDUCTIONS[type(op)].reduce, axis=op.axis)
    loops = isinstance(getattr(op, "core_op", op), HasInnerGraph)
    return None if loops else partial(_perform, node)


def simplified(outputs: Sequence[Any], checked: bool) -> FunctionGraph:
    """A copy of a graph, in stable form. Invalid parameters give −∞, if they are `checked`."""
    graph = FunctionGraph(outputs=list(outputs), clone=True, copy_inputs=False)
    if not checked:
        for node in graph.toposort():
            if isinstance(node.op, CheckParameterValue):
                graph.replace(node.outputs[0], node.inputs[0])
    rewrites = "local_check_parameter_to_ninf_switch", "local_useless_unbatched_blockwise"
    # The start of PyTensor's own sequence. Without the shapes, some of its rewrites never end.
    stages = "merge", "ShapeOpt", "useless", "canonicalize", "stabilize"
    rewrite_graph(graph, include=(*stages, *rewrites))
    return FunctionGraph(outputs=graph.outputs, clone=True, copy_inputs=False)


class Program:
    """Called with an array for each input, it returns a list of new arrays."""

    def __init__(self, inputs: Sequence[Any], graph: FunctionGraph) -> None:
        self._graph, nodes = (list(inputs), graph), graph.toposort()
        self._shared = [v for v in graph.inputs if isinstance(v, SharedVariable)]
        constants = [v for v in graph.variables if isinstance(v, Constant)]
        variables = [*inputs, *self._shared, *constants, *(v for n in nodes for v in n.outputs)]
        place = {variable: k for k, variable in enumerate(variables)}
        self._values: list[Any] = [v.data if isinstance(v, Constant) else None for v in variables]
        self._steps: list[Any] = [
            (_operation(node), [place[v] for v in node.inputs], [place[v] for v in node.outputs])
            for node in nodes
        ]
        self._outputs = [place[output] for output in graph.outputs]
        self._plans: dict[tuple[int, ...] | None, list[Any]] = {None: self._steps}
        self._current = False
        #: False if the graph has a loop, or an operation that NumPy lacks.
        self.runs = all(step[0] for step in self._steps) and all(
            hasattr(variable, "shape") for variable in self._shared
        )

    def __reduce__(self) -> tuple[Any, ...]:
        return Program, self._graph

    def __call__(self, *inputs: np.ndarray) -> list[np.ndarray]:
        values, changed = self._values, []
        for k, new in enumerate([*inputs, *(v.get_value(borrow=True) for v in self._shared)]):
            if not _same(values[k], new):
                values[k] = new.copy()
                changed.append(k)
        plan, self._current = self._plan(tuple(changed) if self._current else None), False
        with np.errstate(all="ignore"):
            for operation, reads, writes in plan:
                result = operation(*[values[k] for k in reads])
                if len(writes) == 1:
                    values[writes[0]] = result
                else:
                    values[writes[0] : writes[-1] + 1] = result
        self._current = True
        return [np.array(values[k]) for k in self._outputs]

    def _plan(self, changed: tuple[int, ...] | None) -> list[Any]:
        """The operations that depend on some inputs."""
        if changed not in self._plans:
            stale, plan = set(changed or ()), []
            for step in self._steps:
                if not stale.isdisjoint(step[1]):
                    stale.update(step[2])
                    plan.append(step)
            self._plans[changed] = plan
        return self._plans[changed]


def _same(old: Any, new: Any) -> bool:
    if not (isinstance(old, np.ndarray) and old.shape == new.shape):
        return False
    return old.tobytes() == new.tobytes() if old.size < 4096 else bool((old == new).all())
