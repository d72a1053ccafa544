"""PyTensor operations for the declared models: a kernel with its gradient, and flat priors."""

import warnings
from collections.abc import Callable, Sequence
from typing import Any

import numpy as np
import pymc as pm
import pytensor.tensor as pt
from pymc.distributions.continuous import FlatRV, HalfFlatRV
from pytensor.gradient import grad_not_implemented
from pytensor.graph import Apply, Op
from pytensor.link.numba.dispatch.basic import generate_fallback_impl, numba_funcify

from gibbsmith.core.types import Floats

Function = Callable[..., Sequence[Floats]]


class KernelOp(Op):
    """A compiled function of arrays as a PyTensor operation. Output k has ``axes[k]`` axes.

    ``backward(*inputs, *cotangents)`` gives the vector-Jacobian products for all inputs but the
    first `fixed`, which have no gradient.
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
        backward = KernelOp(self.backward, [value.ndim for value in free])
        found = backward.make_node(*inputs, *pulls).outputs
        fixed = [grad_not_implemented(self, k, inputs[k]) for k in range(self.fixed)]
        return fixed + [pt.specify_shape(a, b.type.shape) for a, b in zip(found, free, strict=True)]

    L_op = pullback  # PyTensor 2 calls it by this name.


@numba_funcify.register(KernelOp)
def _through_python(op: KernelOp, node: Apply, **_: Any) -> Any:
    """Let Numba call the op through Python, without PyTensor's warning that this is slow."""
    with warnings.catch_warnings(action="ignore"):
        return generate_fallback_impl(op, node)


class _Drawable:
    """Lets ``pm.model_to_graphviz``, which draws every variable, show a flat prior."""

    inplace: bool

    def rng_fn(self, rng: np.random.Generator, size: Any) -> np.ndarray:
        # PyMC's samplers compile draws in place. Its graph only wants their shapes.
        if self.inplace:
            raise NotImplementedError("A flat prior cannot be drawn from. For a fit, use to_pymc.")
        return np.ones(() if size is None else size)


class _FlatRV(_Drawable, FlatRV): ...


class _HalfFlatRV(_Drawable, HalfFlatRV): ...


class Flat(pm.Flat):
    rv_op = _FlatRV()


class HalfFlat(pm.HalfFlat):
    rv_op = _HalfFlatRV()
