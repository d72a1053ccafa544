"""Undoing a formula's logarithm or square root of the response."""

import ast
import math
from contextlib import suppress
from typing import Any, NamedTuple

import numpy as np

from gibbsmith.core.errors import InputError
from gibbsmith.core.types import Floats
from gibbsmith.models.shared.formula import Parsed

_BASES = {"log": math.e, "log1p": math.e, "log2": 2.0, "log10": 10.0}


class BackTransform(NamedTuple):
    """The response is log(name + shift) / rate, or sqrt(name + shift) if `rate` is zero."""

    name: str
    rate: float
    shift: float

    @classmethod
    def of(cls, parsed: Parsed, name: str, advice: str) -> "BackTransform | None":
        """How to undo the response, which is called `name`. A plain column needs nothing."""
        match _bare(ast.parse(parsed.response, mode="eval").body):
            case ast.Name():
                return None
            case ast.Call(ast.Name(call), [inner, *more], named) if call in (*_BASES, "sqrt"):
                given = [_constant(part) for part in (*more, *(k.value for k in named))]
                base, (inner, shift) = given[0] if given else _BASES.get(call), _shifted(inner)
                if call == "sqrt" or (base or 0) > 1:
                    rate = math.log(base) if base else 0.0
                    return cls(parsed.named(ast.unparse(inner)), rate, shift + (call == "log1p"))
        raise InputError(
            f"back_transform undoes log, log2, log10, log1p and sqrt, but the response is {name}. "
            f"{advice}"
        )

    @classmethod
    def logarithm(cls, parsed: Parsed) -> "BackTransform | None":
        """`of`, if the response is a logarithm; and else None."""
        with suppress(InputError):
            back = cls.of(parsed, "", "")
            return back if back and back.rate else None
        return None

    def inverse(self, values: Floats) -> Floats:
        """Values of the response in the measured units. A root below zero stands for zero."""
        with np.errstate(over="ignore"):
            back = np.exp(self.rate * values) if self.rate else np.maximum(values, 0.0) ** 2
        return back - self.shift

    def forward(self, threshold: float) -> float:
        """A threshold in the measured units, as a value of the response."""
        inner = threshold + self.shift
        if inner < 0 or (self.rate and not inner):
            raise InputError(
                f"threshold={threshold:g} is in the units of {self.name}, which this model keeps "
                f"above {0 - self.shift:g}. Every value exceeds it."
            )
        return math.log(inner) / self.rate if self.rate else math.sqrt(inner)

    @property
    def mean_words(self) -> str:
        """What the inverse of the response's mean is."""
        if not self.rate:
            return f"{self.name}, from the mean of its root"
        if self.shift:
            return f"{self.name}, from the geometric mean of {self.name} {self.shift:+g}"
        return f"geometric mean of {self.name}"


def _bare(node: ast.expr) -> ast.expr:
    """An expression without any I(…) around it."""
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
    """Split x + c, c + x or x − c into x and the signed constant, which is otherwise zero."""
    match node := _bare(node):
        case ast.BinOp(left, ast.Add() | ast.Sub() as sign, right) if _constant(right) is not None:
            return left, _constant(right) * (1 if isinstance(sign, ast.Add) else -1)
        case ast.BinOp(left, ast.Add(), right) if _constant(left) is not None:
            return right, _constant(left)
    return node, 0.0
