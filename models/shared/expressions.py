"""Translating a formula's variables, such as ``x`` or ``log(x + 1)``, into code for formulaic.

Saved fits hold formulas, and formulaic evaluates Python. So it never sees the user's text, but only
code that is built here from a fixed list of operators and functions. In that code everything of the
user's has an alias: ``v0_`` is a column of numbers, ``q1_`` a column of categories, ``q1_2`` the
third of those categories, and ``t0_`` a label with which a column is compared.
"""

import ast
import math
import re
from collections.abc import Callable, Hashable
from typing import Any, NamedTuple

import numpy as np
import pandas as pd
from formulaic.utils.stateful_transforms import stateful_transform

from gibbsmith.core.checks import column, find_column, has_column
from gibbsmith.core.errors import InputError
from gibbsmith.models.shared.syntax import Node

MAX_DEGREE = 30
MAX_NODES = 150


def _remembered(statistic: Callable[[Any], float]) -> Any:
    """A statistic that is computed on the fitted rows, and used again for new ones."""

    def transform(values: Any, _state: Any = None) -> Any:
        if "value" not in _state:
            _state["value"] = float(statistic(np.asarray(values, dtype=float)))
        return 0.0 * values + _state["value"]

    return stateful_transform(transform)


_ELEMENTWISE = (
    *("abs", "ceil", "cos", "exp", "floor", "log10", "log1p", "log2"),
    *("round", "sign", "sin", "sqrt", "tan", "tanh"),
)

#: All that the code can call, beside formulaic's own C, I, center, scale, poly and bs.
CONTEXT: dict[str, Any] = {
    **{name: getattr(np, name) for name in _ELEMENTWISE},
    "log": lambda x, base=None: np.log(x) / (1.0 if base is None else np.log(base)),
    "pmax": np.maximum,
    "pmin": np.minimum,
    "ifelse": lambda test, yes, no: np.asarray(np.where(test, yes, no), dtype=float),
    "mean": _remembered(np.mean),
    "sd": _remembered(lambda x: x.std(ddof=1)),
    "pi": math.pi,
}

#: Each function's number of expressions, and the options that may follow them.
_FUNCTIONS: dict[str, tuple[int, tuple[str, ...]]] = {
    **dict.fromkeys(("I", "as.numeric", *_ELEMENTWISE, "mean", "sd", "center"), (1, ())),
    "log": (1, ("base",)),
    "pmax": (2, ()),
    "pmin": (2, ()),
    "ifelse": (3, ()),
    "scale": (1, ("center", "scale")),
    "poly": (1, ("degree", "raw")),
    "bs": (1, ("df", "degree")),
}
_SYNONYMS = {
    "factor": "C", "as.factor": "C", "as.character": "C", "ln": "log", "ceiling": "ceil",
    "absolute": "abs", "maximum": "pmax", "minimum": "pmin", "where": "ifelse", "power": "pow",
    "standardize": "scale", "centre": "center",
}  # fmt: skip
_INSTEAD = {
    "offset": "Only gs.Regression takes one, added to its terms: y ~ x + offset(log(hours)).",
    "cbind": 'Only gs.Regression takes it, as in cbind(yes, no) ~ x with family="binomial".',
    "relevel": "The first category is the reference: order them with pd.Categorical.",
    **dict.fromkeys(("ns", "cr"), "For a spline, write bs(x, df=5); or in gs.Regression, s(x)."),
    "s": (
        "gs.Regression takes it, added to its other terms: y ~ w + s(x), or s(x, by=g) for a curve "
        "in each g. Anywhere else, write bs(x, df=5)."
    ),
    **dict.fromkeys(("ar1", "bym2"), "Only gs.Regression takes it, added to its other terms."),
}
_TRUTH = {"TRUE": True, "True": True, "T": True, "FALSE": False, "False": False, "F": False}
_PREFIXES = {"+": ast.UAdd(), "-": ast.USub(), "!": ast.Not()}
_ARITHMETIC = {"+": ast.Add(), "-": ast.Sub(), "*": ast.Mult(), "/": ast.Div(), "^": ast.Pow()}
_ARITHMETIC |= {"%%": ast.Mod(), "%": ast.Mod(), "%/%": ast.FloorDiv(), "//": ast.FloorDiv()}
_COMPARISONS = {"<": ast.Lt(), "<=": ast.LtE(), ">": ast.Gt(), ">=": ast.GtE()}
_COMPARISONS |= {"==": ast.Eq(), "!=": ast.NotEq()}
_LOGIC = {"&": ast.And(), "|": ast.Or(), "||": ast.Or()}
_LABELS = ("categorical", "string", "boolean", "bytes")
_ALIAS = re.compile(r"\b([vqt]\d+_)(\d+)?\b")


class Variable(NamedTuple):
    """A column as a formula uses it: as numbers, or as categories."""

    column: Hashable
    categorical: bool


class Translator:
    """Translates variables into code, and text with aliases back into the user's names."""

    def __init__(self, data: pd.DataFrame) -> None:
        # Without attrs, looking up a column that is then subtracted recalls no reader's warning.
        self._data = data.copy(deep=False)
        self._data.attrs = {}
        #: By its code, the name of each variable, still with aliases.
        self._names: dict[str, str] = {}
        self.variables: dict[str, Variable] = {}
        #: The variables that the formula or the column's type declares to be categories.
        self.declared: set[Variable] = set()
        #: By alias, each label that is compared with a column: that column's alias, and the label.
        self.texts: dict[str, tuple[str, str]] = {}
        #: The columns that have a curve for each value, and so are categories whatever their type.
        self._by: set[Hashable] = set()

    def used(self, code: str) -> dict[str, Variable]:
        """The columns that some code uses, by alias."""
        return {a: self.variables[a] for a, _ in _ALIAS.findall(code) if a in self.variables}

    def named(self, text: str, levels: dict[str, pd.Index] | None = None) -> str:
        """Text with the user's names for the aliases. `levels` has each column's categories."""

        def name(match: re.Match[str]) -> str:
            alias, level = match.groups()
            if alias in self.texts:
                return repr(self.texts[alias][1])
            if level and levels:
                return str(levels[alias][int(level)])
            return str(self.variables[alias].column) if alias in self.variables else match[0]

        for code in sorted(self._names, key=len, reverse=True):
            text = text.replace(code, self._names[code])
        return _ALIAS.sub(name, re.sub(r"\bI\((\w+) \*\* ([\d.]+)\)", r"\1**\2", text))

    def _variable(self, node: Node) -> str:
        """The code of a variable in a term. As in R, a logical one has two categories."""
        match node:
            case Node("name", [name]):
                return self._alias(name, None)
            case Node("call", [function, inner]) if function_name(function) == "C":
                if inner.kind == "name":
                    return self._alias(inner.parts[0], True)
                node = inner if self._is_logical(inner) else node
        code = self._numbers(node)
        if not self._is_logical(node):
            return code
        categories = f"C({code} > 0, levels=[False, True])"
        self._names[categories] = self._names[f"{categories}[T.True]"] = self._names[code]
        return categories

    def _numbers(self, node: Node) -> str:
        """The code of an expression as numbers, in which a true comparison is 1."""
        tree = self._python(node)
        if sum(1 for _ in ast.walk(tree)) > MAX_NODES:
            raise InputError(f"formula: {node.source[:40]!r}… is too long. Make it a column.")
        if not _uses_data(tree):
            raise InputError(f"formula: {node.source!r} uses no column.")
        if not isinstance(tree, ast.Call | ast.Name):
            tree = ast.Call(ast.Name("I"), [tree], [])
        code = ast.unparse(_Vectorised().visit(ast.parse(ast.unparse(tree))))
        self._names[code] = ast.unparse(tree)
        return code

    def _as_number(self, node: Node) -> Node:
        """A term that is this variable as a number, even if it is a column of dates as text."""
        text = (
            node.kind == "name"
            and _type_of(column(self._data, node.parts[0], "formula")) in _LABELS
        )
        return Node("call", ("I", node), node.source) if text else node

    def _is_logical(self, node: Node) -> bool:
        match node:
            case Node("(", [inner]) | Node("call", ["I", inner]):
                return self._is_logical(inner)
            case Node("name", [name]) if has_column(self._data, name):
                return _type_of(column(self._data, name, "formula")) == "boolean"
        return node.kind in (*_COMPARISONS, *_LOGIC, "!")

    def _python(self, node: Node) -> ast.expr:
        """An expression as a Python tree, built only from what is allowed."""
        match node:
            case Node("(", [inner]):
                return self._python(inner)
            case Node("number", [value]):
                return ast.Constant(value)
            case Node("name", ["pi" | "np.pi" | "math.pi" as n]) if not has_column(self._data, n):
                return ast.Name("pi")
            case Node("name", [name]):
                return ast.Name(self._alias(name, False))
            case Node(sign, [operand]) if sign in _PREFIXES:
                return ast.UnaryOp(_PREFIXES[sign], self._python(operand))
            case Node(sign, [left, right]) if sign in _ARITHMETIC:
                tree = ast.BinOp(self._python(left), _ARITHMETIC[sign], self._python(right))
                # A tower of constant powers, such as 9^9^9, can only overflow.
                tower = sum(isinstance(part, ast.Pow | ast.Call) for part in ast.walk(tree)) > 1
                if sign != "^" or _uses_data(tree) or not tower:
                    return tree
            case Node(sign, [left, right]) if sign in _LOGIC:
                first: Any = self._python(left)
                chained = isinstance(_LOGIC.get(left.kind), type(_LOGIC[sign]))
                earlier = first.values if chained else [first]
                return ast.BoolOp(_LOGIC[sign], [*earlier, self._python(right)])
            case Node("==" | "!=" as sign, [left, right]) if pair := self._label(
                left, right
            ) or self._label(right, left):
                return ast.Compare(ast.Name(pair[0]), [_COMPARISONS[sign]], [ast.Name(pair[1])])
            case Node(sign, [left, right]) if sign in _COMPARISONS:
                first = self._python(left)
                chain = first if left.kind in _COMPARISONS else ast.Compare(first, [], [])
                chain.ops.append(_COMPARISONS[sign])
                chain.comparators.append(self._python(right))
                return chain
            case Node("call", [function, *arguments]):
                return self._call(node, function_name(function), arguments)
        raise _not_allowed(node)

    def _call(self, node: Node, name: str, arguments: list[Node]) -> ast.expr:
        if name in _INSTEAD:
            raise InputError(f"formula: {name}() is not available here. {_INSTEAD[name]}")
        if name in ("pow", "square"):
            two = [Node("number", (2,))] * (name == "square")
            return self._python(Node("^", (*arguments, *two), node.source))
        count, allowed = _FUNCTIONS.get(name, (0, ()))
        if name not in _FUNCTIONS or not count <= len(arguments) <= count + len(allowed):
            raise _not_allowed(node)
        options: dict[str, Any] = {}
        for key, value in zip(allowed, arguments[count:], strict=False):
            if value.kind == "=":
                key, value = value.parts[0].source, value.parts[1]
            if key not in allowed or key in options or _option(key, value) is None:
                raise _not_allowed(node)
            options[key] = ast.Constant(_option(key, value))
        function = ast.Name("I" if name == "as.numeric" else name)
        keywords = [ast.keyword(key, value) for key, value in options.items()]
        return ast.Call(function, [self._python(part) for part in arguments[:count]], keywords)

    def _label(self, left: Node, right: Node) -> tuple[str, str] | None:
        """Aliases for a column and one of its labels, if that is what these are."""
        if left.kind != "name" or not has_column(self._data, left.parts[0]):
            return None
        if right.kind == "text":
            label = right.parts[0]
        elif right.source in _TRUTH and not has_column(self._data, right.source):
            label = str(_TRUTH[right.source])
        else:
            return None
        compared = self._alias(left.parts[0], True)
        return compared, _register(self.texts, (compared, label), "t")

    def _alias(self, name: Hashable, categorical: bool | None) -> str:
        """A column's alias. Unless `categorical` says how it is used, its type decides."""
        found = find_column(self._data, name, "formula")
        kind = _type_of(column(self._data, found, "formula"))
        # A column that mixes text with numbers is taken for numbers with a slip, and refused.
        labels = kind in _LABELS or found in self._by
        variable = Variable(found, labels if categorical is None else categorical)
        if categorical or kind == "categorical":
            self.declared.add(variable)
        return _register(self.variables, variable, "q" if variable.categorical else "v")


class _Vectorised(ast.NodeTransformer):
    """Rewrites logic as arithmetic on 1 and 0, since Python's own does not work on arrays."""

    def visit(self, node: Any) -> Any:
        match node := self.generic_visit(node):
            case ast.Compare(left, signs, others):
                each = zip([left, *others], signs, others, strict=False)
                tests = [ast.unparse(ast.Compare(a, [sign], [b])) for a, sign, b in each]
                return _indicator(tests, "&")
            case ast.BoolOp(sign, values):
                tests = [f"{ast.unparse(value)} != 0" for value in values]
                return _indicator(tests, "&" if isinstance(sign, ast.And) else "|")
            case ast.UnaryOp(ast.Not(), operand):
                return _indicator([f"{ast.unparse(operand)} == 0"], "&")
            case ast.BinOp(left, ast.Pow()) if not _uses_data(node):
                # A power of whole numbers would be worked out exactly, however long that took.
                node.left = ast.BinOp(ast.Constant(1.0), ast.Mult(), left)
        return node


def _indicator(tests: list[str], sign: str) -> ast.expr:
    return ast.parse(f"1.0 * (({f') {sign} ('.join(tests)}))", mode="eval").body


def function_name(written: str) -> str:
    """The usual name of a function that has several, such as factor and C, or np.log and log."""
    name = re.sub(r"^(np|numpy|math)\.", "", written)
    return _SYNONYMS.get(name, name)


def _register(aliases: dict[str, Any], value: Any, letter: str) -> str:
    """The alias of a value, which is added if it is new."""
    alias = next((a for a in aliases if aliases[a] == value), f"{letter}{len(aliases)}_")
    aliases[alias] = value
    return alias


def _type_of(values: pd.Series) -> str:
    return pd.api.types.infer_dtype(values.dropna())


def _option(key: str, node: Node) -> Any:
    """The value of a function's option, or None if it is not allowed."""
    if key in ("raw", "center", "scale"):
        return _TRUTH.get(node.source)
    allowed = node.kind == "number" and (key == "base" or node.parts[0] in range(MAX_DEGREE + 1))
    return node.parts[0] if allowed else None


def _uses_data(tree: ast.expr) -> bool:
    return bool(_ALIAS.search(ast.unparse(tree)))


def _not_allowed(node: Node) -> InputError:
    return InputError(
        f"formula: {node.source[:80]!r} is not allowed. A formula may hold columns, numbers, "
        f"arithmetic, comparisons, and the functions C, {', '.join(sorted(_FUNCTIONS))}. C() takes "
        f"one column or a comparison; degree and df are whole numbers up to {MAX_DEGREE}. For "
        "anything else, add a column."
    )
