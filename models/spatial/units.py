"""From a logarithm or a square root of the response, back to the units that were measured."""

import ast
import math
from typing import Any, NamedTuple

import numpy as np

from gibbsmith.core.errors import InputError
from gibbsmith.core.types import Floats
from gibbsmith.custom_steps.kernels.spatial.student import Mixture
from gibbsmith.models.shared.formula import Parsed

_BASES = {"log": math.e, "log1p": math.e, "log2": 2.0, "log10": 10.0}

_OF_LOGARITHM = (
    "The exponential of a Student t has no mean or sd. These are of lognormals with the same "
    "centre and variance on the log scale. The median, bounds and exceedance are exact."
)


class Units(NamedTuple):
    """The response is log(name + shift) / rate, or its square root if `rate` is zero."""

    name: str
    rate: float
    shift: float

    @property
    def attributes(self) -> dict[str, str]:
        return {"response": self.name} | ({"moments": _OF_LOGARITHM} if self.rate else {})

    def measured(self, values: Floats) -> Floats:
        """A root below zero stands for a measurement of zero."""
        with np.errstate(over="ignore"):
            back = np.exp(self.rate * values) if self.rate else np.maximum(values, 0.0) ** 2
        return back - self.shift

    def modelled(self, threshold: float) -> float:
        inner = threshold + self.shift
        if inner < 0 or (self.rate and not inner):
            raise InputError(
                f"threshold={threshold:g} is in the units of {self.name}, which this model keeps "
                f"above {0 - self.shift:g}. Every value exceeds it."
            )
        return math.log(inner) / self.rate if self.rate else math.sqrt(inner)

    def moments(self, mixture: Mixture) -> tuple[Floats, Floats]:
        """The mean and the sd."""
        if not self.rate:
            mean, square = mixture.positive_moment(2), mixture.positive_moment(4)
            return mean - self.shift, np.sqrt(np.maximum(square - mean**2, 0.0))
        variance = self.rate**2 * mixture.variances()
        with np.errstate(over="ignore", invalid="ignore"):
            means = np.exp(self.rate * mixture.centre + variance / 2)
            mean = means @ mixture.weight
            spread = (means**2 * np.expm1(variance) + (means - mean[:, None]) ** 2) @ mixture.weight
        return mean - self.shift, np.sqrt(np.nan_to_num(spread, nan=np.inf, posinf=np.inf))


def read_units(parsed: Parsed, name: str) -> Units | None:
    """How to undo the response, which is called `name`. A plain column needs nothing."""
    node = _bare(ast.parse(parsed.response, mode="eval").body)
    if isinstance(node, ast.Name):
        return None
    match node:
        case ast.Call(ast.Name(function), [inner, *more], keywords) if function in (
            *_BASES,
            "sqrt",
        ):
            given = [_constant(part) for part in (*more, *(k.value for k in keywords))]
            base, (inner, shift) = given[0] if given else _BASES.get(function), _shifted(inner)
            if function == "sqrt" or (base or 0) > 1:
                rate = math.log(base) if base else 0.0
                return Units(parsed.named(ast.unparse(inner)), rate, shift + (function == "log1p"))
    raise InputError(
        f"back_transform undoes log, log2, log10, log1p and sqrt, but the response is {name}. Ask "
        "for draws= instead, and transform those."
    )


def _bare(node: ast.expr) -> ast.expr:
    match node:
        case ast.Call(ast.Name("I"), [inner], []):
            return _bare(inner)
    return node


def _constant(node: ast.expr) -> Any:
    try:
        return float(ast.literal_eval(node))
    except (ValueError, TypeError):
        return None


def _shifted(node: ast.expr) -> tuple[ast.expr, float]:
    """An expression, and a number that is added to it."""
    match node := _bare(node):
        case ast.BinOp(left, ast.Add() | ast.Sub() as sign, right) if _constant(right) is not None:
            return left, _constant(right) * (1 if isinstance(sign, ast.Add) else -1)
        case ast.BinOp(left, ast.Add(), right) if _constant(left) is not None:
            return right, _constant(left)
    return node, 0.0
