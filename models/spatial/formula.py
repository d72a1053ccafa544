"""Trend formulas: checked first, and then applied in the same way to any table.

Saved fits hold formulas, and formulaic evaluates Python. So formulaic never sees the user's
text. It gets a formula rebuilt from checked parts, in which columns have names of our making.
"""

import ast
import math
import re
import warnings
from collections.abc import Hashable
from typing import Any, NamedTuple

import numpy as np
import pandas as pd
from formulaic import Formula
from formulaic.errors import FormulaicError
from formulaic.parser import DefaultFormulaParser
from formulaic.parser.algos.tokenize import tokenize

from gibbsmith.core.checks import as_numbers, column, factorize, find_column, listing
from gibbsmith.core.errors import InputError
from gibbsmith.core.types import Floats

_PLAIN = {
    name: getattr(np, name)
    for name in ("abs", "cos", "exp", "log", "log10", "log1p", "log2", "sin", "sqrt")
}

#: Functions that learn from the data, with the options that each may take.
_LEARNING = {"center": (), "scale": (), "poly": ("degree",), "bs": ("df", "degree")}

FUNCTIONS = ("C", "I", *_PLAIN, *_LEARNING)
MAX_LENGTH = 2000
MAX_TERMS = 200
MAX_DEGREE = 30
MAX_NODES = 150

_ARITHMETIC = (ast.Add, ast.Sub, ast.Mult, ast.Div, ast.Pow, ast.Mod)
_ORDER = (ast.Lt, ast.LtE, ast.Gt, ast.GtE, ast.Eq, ast.NotEq)
_ALIAS = re.compile(r"\b[vq]\d+_(?:\d+)?\b")


class Variable(NamedTuple):
    """A column as a formula uses it: as numbers, or as categories."""

    column: Hashable
    categorical: bool


class Parsed:
    """A checked formula. Nothing in it has been evaluated."""

    def __init__(self, formula: str, data: pd.DataFrame) -> None:
        if not isinstance(formula, str) or formula.count("~") < 1:
            raise InputError(f'formula must be text such as "rain ~ elevation", not {formula!r}.')
        if len(formula) > MAX_LENGTH:
            raise InputError(f"formula is longer than {MAX_LENGTH:,} characters.")
        self._data, self._quoted = data, re.findall(r"`([^`]*)`", formula)
        self.variables: dict[str, Variable] = {}
        numbers = iter(range(len(self._quoted)))
        text = re.sub(r"`[^`]*`", lambda _: f"quoted_{next(numbers)}_", formula)
        if text.count("~") != 1 or re.search(r"[\"'`\\#]", text):
            raise InputError(f"formula needs one ~, and no quotes or comments: {formula!r}.")
        left, right = text.split("~")
        try:
            self.response = self._factor(left.strip(), numeric=True)
            self.trend = " ".join(self._terms(right))
            size = _size(DefaultFormulaParser().get_ast(self.trend))
            if size > MAX_TERMS:
                raise InputError(f"formula expands to more than {MAX_TERMS} terms.")
            Formula(self.trend)
        except (SyntaxError, FormulaicError, RecursionError, MemoryError) as error:
            reason = self.named(str(error).splitlines()[0]) if str(error) else "it is too deep"
            raise InputError(f"formula {formula!r} cannot be read: {reason}") from None
        del self._data

    def used(self, text: str) -> dict[str, Variable]:
        """The variables in the response or in the trend, by alias."""
        return {alias: self.variables[alias] for alias in _ALIAS.findall(text)}

    def named(self, text: str, levels: dict[str, pd.Index] | None = None) -> str:
        """Text with the user's names for the aliases of columns and of their categories."""

        def name(match: re.Match[str]) -> str:
            stem, level = match[0].split("_")
            if f"{stem}_" not in self.variables:
                return match[0]
            if level and levels:
                return str(levels[f"{stem}_"][int(level)])
            return str(self.variables[f"{stem}_"].column)

        return _ALIAS.sub(name, re.sub(r"\bI\((\w+) \*\* ([\d.]+)\)", r"\1**\2", text))

    def _terms(self, text: str) -> list[str]:
        tokens = [(token.kind.value, token.token) for token in tokenize(text)]
        parts: list[str] = []
        while tokens:
            kind, token = tokens.pop(0)
            if kind in ("name", "python"):
                # To formulaic, x**2 is x crossed with itself, which is x. Nobody means that.
                if len(tokens) > 1 and tokens[0][1] in ("**", "^") and tokens[1][0] == "value":
                    token, tokens = f"I(({token})**{tokens[1][1]})", tokens[2:]
                parts.append(self._factor(token))
            elif token in ("0", "1", "(", ")", "+", "-", "*", ":"):
                parts.append(token)
            else:
                raise InputError(
                    f"formula: {token!r} cannot join terms; only + - * : can. "
                    "Put arithmetic inside I(), as in I((year - 1975)**2)."
                )
        if not parts:
            raise InputError("formula has nothing after ~. Write 1 for a constant trend.")
        return parts

    def _factor(self, text: str, numeric: bool = False) -> str:
        node = ast.parse(text, mode="eval").body
        if sum(1 for _ in ast.walk(node)) > MAX_NODES:
            raise InputError(f"formula: {text[:40]!r}… is too long. Make it a column of the data.")
        if not numeric:
            match node:
                case ast.Name(id=name):
                    return self._alias(name, None)
                case ast.Call(func=ast.Name(id="C"), args=[ast.Name(id=name)], keywords=[]):
                    return self._alias(name, True)
        code = ast.unparse(self._checked(node))
        if not _ALIAS.search(code):
            raise InputError(f"formula: {text!r} uses no column.")
        return code if isinstance(node, ast.Call | ast.Name) else f"I({code})"

    def _checked(self, node: ast.expr) -> ast.expr:
        """A copy of an expression, built only from what is allowed."""
        check = self._checked
        match node:
            case ast.Name(id=name):
                return ast.Name(self._alias(name, False))
            case ast.Constant(value=value) if type(value) in (int, float):
                return ast.Constant(value)
            case ast.UnaryOp(op=ast.USub() | ast.UAdd() as sign, operand=operand):
                return ast.UnaryOp(sign, check(operand))
            case ast.BinOp(left=left, op=op, right=right) if isinstance(op, _ARITHMETIC):
                # Python would work out a tower of whole numbers for ever.
                if not isinstance(op, ast.Pow) or _has_column(node):
                    return ast.BinOp(check(left), op, check(right))
            case ast.Compare(left=left, ops=[test], comparators=[right]):
                if isinstance(test, _ORDER) and _has_column(node):
                    return ast.Compare(check(left), [test], [check(right)])
            case ast.Call(func=ast.Name(id=name), args=[first, *rest], keywords=keywords):
                options = _LEARNING.get(name, ())
                given = dict(zip(options, rest, strict=False))
                given |= {str(keyword.arg): keyword.value for keyword in keywords}
                if (
                    name in FUNCTIONS[1:]
                    and len(given) == len(rest) + len(keywords)
                    and all(key in options and _is_degree(v) for key, v in given.items())
                ):
                    named = [ast.keyword(key, value) for key, value in given.items()]
                    return ast.Call(ast.Name(name), [check(first)], named)
        raise InputError(
            f"formula: {ast.unparse(node)!r} is not allowed. A formula may hold columns, numbers, "
            f"arithmetic, and the functions {', '.join(FUNCTIONS)}, without a prefix such as np. "
            "A column whose name has a dot or a space goes in backticks: `dist.m`. "
            f"C() takes one column; degree and df are whole numbers up to {MAX_DEGREE}."
        )

    def _alias(self, name: str, categorical: bool | None) -> str:
        quoted = re.fullmatch(r"quoted_(\d+)_", name)
        if quoted and int(quoted[1]) < len(self._quoted):
            name = self._quoted[int(quoted[1])]
        found = find_column(self._data, name, "formula")
        if categorical is None:
            categorical = _holds_labels(column(self._data, found, "formula"))
        variable = Variable(found, categorical)
        known = {value: alias for alias, value in self.variables.items()}
        alias = known.get(variable, f"{'vq'[categorical]}{len(known)}_")
        self.variables[alias] = variable
        return alias


class Trend:
    """The response and the design matrix of a formula.

    Categories, centres and knots are learnt from the rows in `rows`: those with a response and
    every covariate, among the ones that `usable` marks.
    """

    def __init__(self, parsed: Parsed, data: pd.DataFrame, usable: np.ndarray) -> None:
        self._parsed, self._variables = parsed, parsed.used(parsed.trend)
        self.name = re.sub(r"^I\((.*)\)$", r"\1", parsed.named(parsed.response))
        self.covariates = list(dict.fromkeys(v.column for v in self._variables.values()))
        values = pd.DataFrame(
            {a: _numbers(data, v) for a, v in parsed.used(parsed.response).items()}
        )
        self.measured = values.notna().all(axis=1).to_numpy()
        self.rows = np.flatnonzero(self.measured & usable & self.complete(data))
        if not self.rows.size:
            raise InputError(f"No row has {self.name}, its place and all its covariates.")
        learnt = data.iloc[self.rows]
        response = self._evaluate(f"0 + {parsed.response}", values.iloc[self.rows], learnt.index)
        if response.shape[1] != 1:
            raise InputError(f"The response {self.name} must be one column.")
        self.response: Floats = response.to_numpy(dtype=float)[:, 0]
        self._levels = {
            alias: factorize(column(learnt, v.column, "formula"), f"Column {v.column!r}")[1]
            for alias, v in self._variables.items()
            if v.categorical
        }
        for alias, levels in self._levels.items():
            if len(levels) > MAX_TERMS:
                raise InputError(
                    f"Column {self._variables[alias].column!r} has {len(levels):,} categories, "
                    f"such as {listing(levels[:2])}; the limit is {MAX_TERMS}."
                )
        design = self._evaluate(parsed.trend, self._frame(learnt), learnt.index)
        self._spec = design.model_spec
        self.terms = [parsed.named(name, self._levels) for name in design.columns]
        if not 0 < len(self.terms) <= MAX_TERMS:
            raise InputError(f"The trend needs 1 to {MAX_TERMS} terms; it has {len(self.terms)}.")

    def complete(self, data: pd.DataFrame) -> np.ndarray:
        """Which rows have every covariate."""
        known = [column(data, name, "formula").notna().to_numpy() for name in self.covariates]
        return np.all([np.ones(len(data), dtype=bool), *known], axis=0)

    def design(self, data: pd.DataFrame) -> Floats:
        """The trend's terms for any rows."""
        return self._evaluate(self._spec, self._frame(data), data.index).to_numpy(dtype=float)

    def _frame(self, data: pd.DataFrame) -> pd.DataFrame:
        frame = pd.DataFrame(index=range(len(data)))
        for alias, variable in self._variables.items():
            values = column(data, variable.column, "formula")
            if values.isna().any():
                raise InputError(
                    f"Column {variable.column!r} is missing in row "
                    f"{listing(data.index[values.isna().to_numpy()])}. Give it, or pass "
                    f"fill={variable.column!r} to take it from the nearest site."
                )
            if not variable.categorical:
                frame[alias] = _numbers(data, variable)
                continue
            levels = self._levels[alias]
            codes = levels.astype(object).get_indexer(pd.Index(values.astype(object), dtype=object))
            if (codes < 0).any():
                raise InputError(
                    f"Column {variable.column!r} holds {listing(values[codes < 0].unique())}, "
                    f"which no fitted record has. The fit knows {listing(levels)}."
                )
            names = [f"{alias}{k}" for k in range(len(levels))]
            frame[alias] = pd.Categorical.from_codes(codes, names)
        return frame

    def _evaluate(self, spec: Any, frame: pd.DataFrame, index: pd.Index) -> Any:
        frame = frame.reset_index(drop=True)
        try:
            with np.errstate(all="ignore"), warnings.catch_warnings():
                warnings.simplefilter("ignore")
                if isinstance(spec, str):
                    formula = Formula(spec, _ordering="none")
                    matrix = formula.get_model_matrix(frame, context=_PLAIN, na_action="ignore")
                else:
                    matrix = spec.get_model_matrix(frame, context=_PLAIN)
        except (FormulaicError, ValueError, ArithmeticError) as error:
            reason = self._parsed.named(str(error).splitlines()[0])
            raise InputError(f"The formula cannot be applied: {reason}") from None
        bad = ~np.isfinite(matrix.to_numpy(dtype=float))
        if bad.any():
            term = self._parsed.named(matrix.columns[bad.any(axis=0)][0])
            raise InputError(f"{term} is not finite in row {listing(index[bad.any(axis=1)])}.")
        return matrix


def _numbers(data: pd.DataFrame, variable: Variable) -> Floats:
    return as_numbers(column(data, variable.column, "formula"), f"Column {variable.column!r}")


def _holds_labels(values: pd.Series) -> bool:
    """Whether a column is categories. One that mixes text with numbers is numbers with a slip."""
    if isinstance(values.dtype, pd.CategoricalDtype):
        return True
    if values.dtype.kind in "iufmMc":
        return False
    kind = pd.api.types.infer_dtype(values.dropna())
    return kind in ("string", "boolean", "bytes")


def _has_column(node: ast.expr) -> bool:
    parts = list(ast.walk(node))
    functions = [part.func for part in parts if isinstance(part, ast.Call)]
    return any(isinstance(part, ast.Name) and part not in functions for part in parts)


def _is_degree(node: ast.expr) -> bool:
    return isinstance(node, ast.Constant) and type(node.value) is int and node.value <= MAX_DEGREE


def _size(node: Any) -> int:
    """The most terms that a parsed formula can expand to."""
    if not hasattr(node, "operator"):
        return 1
    sizes = [_size(part) for part in node.args]
    crossed = {":": math.prod(sizes), "*": math.prod(sizes) + sum(sizes)}
    return crossed.get(node.operator.symbol, sum(sizes))
