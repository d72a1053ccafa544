"""What may stand inside one term of a formula: arithmetic, comparisons and a few functions."""

import ast
import math
from collections.abc import Callable
from functools import reduce
from typing import Any, Protocol

import numpy as np
from formulaic.utils.stateful_transforms import stateful_transform

from gibbsmith.core.errors import InputError

MAX_DEGREE = 30


def _on_floats(function: Callable[..., Any]) -> Callable[..., Any]:
    """NumPy would take a comparison's True and False at half precision."""
    return lambda *values: function(*(1.0 * value for value in values))


def _learnt(statistic: Callable[[Any], float]) -> Any:
    def transform(values: Any, _state: Any = None) -> Any:
        if "value" not in _state:
            _state["value"] = float(statistic(np.asarray(values, dtype=float)))
        return 0.0 * values + _state["value"]

    return stateful_transform(transform)


_OF_ONE = {
    name: _on_floats(getattr(np, name))
    for name in (
        *("abs", "ceil", "cos", "exp", "floor", "log10", "log1p", "log2"),
        *("round", "sign", "sin", "sqrt", "tan", "tanh"),
    )
}

#: All that a formula can call, beside formulaic's own I, center, scale, poly and bs.
CONTEXT: dict[str, Any] = {
    **_OF_ONE,
    "log": lambda x, base=None: np.log(1.0 * x) / (1.0 if base is None else np.log(base)),
    "pmax": _on_floats(np.maximum),
    "pmin": _on_floats(np.minimum),
    "ifelse": lambda test, yes, no: np.asarray(np.where(test, yes, no), dtype=float),
    "mean": _learnt(np.mean),
    "sd": _learnt(lambda x: x.std(ddof=1)),
    "pi": math.pi,
    "_all": lambda *tests: reduce(np.logical_and, tests),
    "_any": lambda *tests: reduce(np.logical_or, tests),
    "_not": np.logical_not,
}

#: Each function's number of expressions, and the options that may follow them.
FUNCTIONS: dict[str, tuple[int, tuple[str, ...]]] = {
    **dict.fromkeys(("I", *_OF_ONE, "mean", "sd", "center"), (1, ())),
    "log": (1, ("base",)),
    "pmax": (2, ()),
    "pmin": (2, ()),
    "ifelse": (3, ()),
    "scale": (1, ("center", "scale")),
    "poly": (1, ("degree", "raw")),
    "bs": (1, ("df", "degree")),
}

_ARITHMETIC = (ast.Add, ast.Sub, ast.Mult, ast.Div, ast.FloorDiv, ast.Pow, ast.Mod)
_ORDER = (ast.Lt, ast.LtE, ast.Gt, ast.GtE, ast.Eq, ast.NotEq)


class Names(Protocol):
    """What the names in an expression stand for."""

    def number(self, name: str) -> str:
        """The alias of a column of numbers, or "pi"."""

    def category(self, left: str, right: str) -> tuple[str, str] | None:
        """Aliases for a column and one of its labels, if that is what these are."""

    def truth(self, name: str) -> bool | None:
        """The value of TRUE or FALSE."""

    def typed(self, text: str) -> str:
        """Text as the user wrote it."""


def not_allowed(typed: str) -> InputError:
    """The refusal of a part of a formula."""
    return InputError(
        f"formula: {typed!r} is not allowed. A formula may hold columns, numbers, arithmetic, "
        f"comparisons, and the functions C, {', '.join(sorted(FUNCTIONS))}. C() takes one column; "
        f"degree and df are whole numbers up to {MAX_DEGREE}. For anything else, add a column."
    )


def checked(node: ast.expr, names: Names) -> ast.expr:
    """A copy of an expression, built only from what is allowed."""

    def check(part: ast.expr) -> ast.expr:
        return checked(part, names)

    match node:
        case ast.Name(id=name):
            return ast.Name(names.number(name))
        case ast.Constant(value=value) if type(value) in (int, float):
            return ast.Constant(value)
        case ast.UnaryOp(op=ast.USub() | ast.UAdd() | ast.Not() as sign, operand=operand):
            return ast.UnaryOp(sign, check(operand))
        case ast.BinOp(left=left, op=op, right=right) if isinstance(op, _ARITHMETIC):
            copy = ast.BinOp(check(left), op, check(right))
            # Python would work out a tower of whole numbers for ever.
            if not isinstance(op, ast.Pow) or has_column(copy) or _is_small_power(copy):
                return copy
        case ast.BoolOp(op=op, values=values):
            return ast.BoolOp(op, list(map(check, values)))
        case ast.Compare(ast.Name(left), [ast.Eq() | ast.NotEq() as test], [ast.Name(right)]) if (
            pair := names.category(left, right) or names.category(right, left)
        ):
            return ast.Compare(ast.Name(pair[0]), [test], [ast.Name(pair[1])])
        case ast.Compare(left=left, ops=tests, comparators=others):
            if all(isinstance(test, _ORDER) for test in tests):
                return ast.Compare(check(left), tests, list(map(check, others)))
        case ast.Call(func=ast.Name(id="pow"), args=[base, power], keywords=[]):
            return check(ast.BinOp(base, ast.Pow(), power))
        case ast.Call(func=ast.Name(id="square"), args=[base], keywords=[]):
            return check(ast.BinOp(base, ast.Pow(), ast.Constant(2)))
        case ast.Call(func=ast.Name(id=name), args=args, keywords=keywords) if name in FUNCTIONS:
            count, options = FUNCTIONS[name]
            given = dict(zip(options, args[count:], strict=False))
            given |= {str(keyword.arg): keyword.value for keyword in keywords}
            settings: list[Any] = [
                _option(key, value, names) for key, value in given.items() if key in options
            ]
            if count + len(settings) == len(args) + len(keywords) >= count + len(keywords) and (
                None not in settings
            ):
                named = map(ast.keyword, given, [ast.Constant(value) for value in settings])
                return ast.Call(ast.Name(name), list(map(check, args[:count])), list(named))
    raise not_allowed(names.typed(ast.unparse(node)))


def _option(key: str, node: ast.expr, names: Names) -> Any:
    if key in ("raw", "center", "scale"):
        return names.truth(node.id) if isinstance(node, ast.Name) else None
    if not isinstance(node, ast.Constant) or not isinstance(node.value, int | float):
        return None
    return node.value if key == "base" or node.value in range(MAX_DEGREE + 1) else None


def _is_small_power(node: ast.BinOp) -> bool:
    inner = [part for side in (node.left, node.right) for part in ast.walk(side)]
    return not any(isinstance(part, ast.Pow | ast.Call) for part in inner)


def has_column(node: ast.expr) -> bool:
    """Whether a checked expression uses the data."""
    return any(isinstance(part, ast.Name) and part.id.endswith("_") for part in ast.walk(node))


def _is_logical(node: ast.expr) -> bool:
    match node:
        case ast.Call(func=ast.Name(id="I"), args=[inner]):
            return _is_logical(inner)
        case ast.BinOp(left=left, op=ast.Mult(), right=right):
            return _is_logical(left) and _is_logical(right)
        case ast.UnaryOp(op=sign):
            return isinstance(sign, ast.Not)
    return isinstance(node, ast.Compare | ast.BoolOp)


def counts_comparisons(node: ast.expr) -> bool:
    """Whether comparisons alone meet in arithmetic, which NumPy would take for logic."""
    for part in ast.walk(node):
        match part:
            case ast.BinOp(left=left, op=op, right=right) if not isinstance(op, ast.Mult):
                if _is_logical(left) and _is_logical(right):
                    return True
            case ast.UnaryOp(op=ast.USub(), operand=operand) if _is_logical(operand):
                return True
    return False


def runnable(node: ast.expr, counting: bool) -> ast.expr:
    """A checked expression as NumPy needs it. With `counting`, a true comparison is 1."""

    def run(part: ast.expr) -> ast.expr:
        return runnable(part, counting)

    def call(name: str, *args: ast.expr) -> ast.expr:
        return ast.Call(ast.Name(name), list(args), [])

    def number(part: ast.expr, force: bool = False) -> ast.expr:
        if force or (counting and _is_logical(part)):
            return ast.BinOp(ast.Constant(1.0), ast.Mult(), run(part))
        return run(part)

    match node:
        case ast.UnaryOp(op=ast.Not(), operand=operand):
            return call("_not", run(operand))
        case ast.UnaryOp(op=sign, operand=operand):
            return ast.UnaryOp(sign, number(operand))
        case ast.BinOp(left=left, op=op, right=right):
            return ast.BinOp(number(left, force=not has_column(node)), op, number(right))
        case ast.BoolOp(op=op, values=values):
            return call("_all" if isinstance(op, ast.And) else "_any", *map(run, values))
        case ast.Compare(left=left, ops=tests, comparators=others):
            sides = [run(side) for side in (left, *others)]
            each = [ast.Compare(sides[k], [test], [sides[k + 1]]) for k, test in enumerate(tests)]
            return each[0] if len(each) == 1 else call("_all", *each)
        case ast.Call(func=function, args=args, keywords=keywords):
            return ast.Call(function, list(map(run, args)), keywords)
    return node
