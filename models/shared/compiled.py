"""A kernel as a PyTensor operation, with its gradient."""

import warnings
from collections.abc import Callable, Sequence
from typing import Any

import numpy as np
import pytensor.tensor as pt
from pytensor.gradient import grad_not_implemented
from pytensor.graph import Apply, Op
from pytensor.link.numba.dispatch.basic import generate_fallback_impl, numba_funcify

from gibbsmith.core.types import Floats

Function = Callable[..., Sequence[Floats]]


class Compiled(Op):
    """A function of arrays, whose outputs have so many axes.

    ``backward(*inputs, pull)`` gives the derivatives for all inputs but the first `fixed`.
    """

    def __init__(
        self, function: Function, axes: Sequence[int], backward: Any = None, fixed: int = 0
    ) -> None:
        self.function, self.axes, self.backward, self.fixed = function, axes, backward, fixed

    def make_node(self, *inputs: Any) -> Apply:
        outputs = [pt.tensor(dtype="float64", shape=(None,) * axes) for axes in self.axes]
        return Apply(self, [pt.as_tensor_variable(value) for value in inputs], outputs)

    def perform(self, node: Apply, inputs: Sequence[Any], storage: list[list[Any]]) -> None:
        arrays = [np.require(value, float, ["C", "W"]) for value in inputs]
        for cell, value in zip(storage, self.function(*arrays), strict=True):
            cell[0] = value

    def pullback(self, inputs: Sequence[Any], outputs: Any, pulls: Sequence[Any]) -> list[Any]:
        free = inputs[self.fixed :]
        backward = Compiled(self.backward, [value.ndim for value in free])
        found = backward.make_node(*inputs, *pulls).outputs
        fixed = [grad_not_implemented(self, k, inputs[k]) for k in range(self.fixed)]
        return fixed + [pt.specify_shape(a, b.type.shape) for a, b in zip(found, free, strict=True)]

    L_op = pullback  # Its name before PyTensor 3.


@numba_funcify.register(Compiled)
def _through_python(op: Compiled, node: Apply, **_: Any) -> Any:
    """PyTensor warns that this is slow, but the work is in the kernels."""
    with warnings.catch_warnings(action="ignore"):
        return generate_fallback_impl(op, node)
