"""Reading a trend's formula, as users of R, Bambi and patsy write it.

Saved fits hold formulas, and formulaic evaluates Python. So formulaic never sees the user's
text. It gets a formula rebuilt from checked parts, in which columns have names of our making.
"""

import ast
import math
import re
from collections.abc import Hashable, Sequence
from itertools import chain, combinations
from typing import Any, NamedTuple

import pandas as pd
from formulaic import Formula
from formulaic.errors import FormulaicError
from formulaic.parser import DefaultFormulaParser

from gibbsmith.core.checks import briefly, column, find_column, has_column
from gibbsmith.core.errors import InputError
from gibbsmith.models.shared import expressions, grouping
from gibbsmith.models.shared.expressions import FUNCTIONS, not_allowed

MAX_LENGTH = 2000
MAX_TERMS = 200
MAX_NODES = 150

_ALIAS = re.compile(r"\b[vqt]\d+_(?:\d+)?\b")
_LETTER = r"""[^\s\-+*/%^:~(),<>=!&|{}\[\]"'`\\#;@]"""
_PIECE = re.compile(
    rf"""`(?P<quoted>[^`]*)` | Q\(\s*(?P<q>["'])(?P<asked>.*?)(?P=q)\s*\)
    | (?P<t>["'])(?P<text>.*?)(?P=t)
    | (?P<number>(?:[0-9][0-9_]*\.?[0-9]*|\.[0-9]+)(?:[eE][-+]?[0-9]+)?)L?(?!{_LETTER})
    | (?P<word>{_LETTER}+)(?P<after>\s*(?:\(|=(?!=)))?
    | (?P<sign>\^|%/%|%%|&&?|\|\|?|!(?!=)|\{{|\}})""",
    re.VERBOSE,
)
_SIGNS = {"^": "**", "%/%": "//", "%%": "%", "&": " and ", "|": " or ", "!": " not "}
_SIGNS |= {"&&": " and ", "||": f" {grouping.APART} ", "{": "I(", "}": ")"}
_TOKEN = re.compile(r"\*\*|//|[<>=!]=|[0-9.][0-9._]*(?:[eE][-+]?[0-9]+)?|\w+|\S")

_SYNONYMS = {
    "factor": "C", "as.factor": "C", "as.character": "C", "as.numeric": "I", "ln": "log",
    "ceiling": "ceil", "absolute": "abs", "maximum": "pmax", "minimum": "pmin", "where": "ifelse",
    "power": "pow", "standardize": "scale", "centre": "center",
}  # fmt: skip
_INSTEAD = {
    "offset": "Subtract it from the response, as in I(y - x) ~ ...",
    "relevel": "The first category is the reference: order them with pd.Categorical.",
    **dict.fromkeys(("ns", "s", "cr"), "For a spline, write bs(x, df=5)."),
}
_NO_GROUPS = (
    "formula: a trend has no group effects such as (1 | g), and no | & or % outside I(). For a "
    "level for each group, write C(g)."
)
_TRUTH = {"TRUE": True, "True": True, "T": True, "FALSE": False, "False": False, "F": False}


class Variable(NamedTuple):
    """A column as a formula uses it: as numbers, or as categories."""

    column: Hashable
    categorical: bool


class Parsed:
    """A checked formula. Nothing in it has been evaluated.

    Without `counting`, comparisons that are added act as *or*, as they did in fits of format 1.
    Group terms such as ``(1 + x | g)`` are refused unless `grouped`. A dot leaves out the
    columns in `apart`.
    """

    def __init__(
        self,
        formula: str,
        data: pd.DataFrame,
        counting: bool = True,
        grouped: bool = False,
        apart: Sequence[Hashable] = (),
    ) -> None:
        if not isinstance(formula, str) or formula.count("~") < 1:
            raise InputError(
                f'formula must be text such as "rain ~ elevation", not {briefly(formula)}.'
            )
        if len(formula) > MAX_LENGTH:
            raise InputError(f"formula is longer than {MAX_LENGTH:,} characters.")
        self._data, self._counting, self.grouped = data, counting, grouped
        self._apart = apart
        self._words: list[str] = []
        self._shown: dict[str, str] = {}
        self.variables: dict[str, Variable] = {}
        #: The variables that the formula itself says are categories.
        self.declared: set[Variable] = set()
        #: By alias, each label that is compared with a column: that column's alias, and the label.
        self.texts: dict[str, tuple[str, str]] = {}
        self.groups: list[grouping.GroupTerm] = []
        #: Whether `counting` makes a difference.
        self.counts = False
        if (problem := self._problem(formula)) is None:
            del self._data
            return
        if (corrected := _with_backticks(formula, data)) == formula:
            raise InputError(problem)
        advice = (
            "formula: a column's name goes in backticks if it is more than one plain word. Write: "
            f"{corrected}"
        )
        try:
            Parsed(corrected, data, counting, grouped, apart)
        except InputError as error:
            advice = problem if str(error) == problem else f"{advice}\nAlso, {error}"
        raise InputError(advice)

    def used(self, text: str) -> dict[str, Variable]:
        """The variables in the response or in the trend, by alias."""
        return {a: self.variables[a] for a in _ALIAS.findall(text) if a in self.variables}

    def columns(self) -> tuple[list[Hashable], list[Hashable]]:
        """The columns that are used as numbers, and as labels: not those merely subtracted."""
        sides = [self.trend, *(group.terms for group in self.groups)]
        parts = [factor.expr for side in sides for term in Formula(side) for factor in term.factors]
        parts += [self.response, *(alias for group in self.groups for alias in group.factor)]
        found = self.used(" ".join(parts))
        used = [variable for alias, variable in self.variables.items() if alias in found]
        return [v.column for v in used if not v.categorical], [
            v.column for v in used if v.categorical
        ]

    def select(self, data: pd.DataFrame, others: Sequence[Hashable]) -> pd.DataFrame:
        """A copy of the formula's columns and some `others`, for a model to keep.

        A column that is merely subtracted, as in ``y ~ . - name``, keeps its name and no value.
        """
        used = [*chain(*self.columns()), *others]
        names = dict.fromkeys([*(v.column for v in self.variables.values()), *others])
        table = pd.concat([column(data, name, "data") for name in names], axis=1).copy()
        for name in (name for name in names if name not in used):
            table[name] = 0.0
        return table

    def named(self, text: str, levels: dict[str, pd.Index] | None = None) -> str:
        """Text with the user's names for the aliases of columns and of their categories."""

        def name(match: re.Match[str]) -> str:
            stem, level = match[0].split("_")
            if f"{stem}_" in self.texts:
                return repr(self.texts[f"{stem}_"][1])
            if f"{stem}_" not in self.variables:
                return match[0]
            if level and levels:
                return str(levels[f"{stem}_"][int(level)])
            return str(self.variables[f"{stem}_"].column)

        for code in sorted(self._shown, key=len, reverse=True):
            text = text.replace(code, self._shown[code])
        return _ALIAS.sub(name, re.sub(r"\bI\((\w+) \*\* ([\d.]+)\)", r"\1**\2", text))

    def typed(self, text: str) -> str:
        """Text with the user's words for their stand-ins."""
        text = re.sub(r"\btext_(\d+)_", lambda found: repr(self._words[int(found[1])]), text)
        return re.sub(r"\bname_(\d+)_", lambda found: self._words[int(found[1])], text)

    def number(self, name: str) -> str:
        """The alias of a column of numbers, or "pi"."""
        if self._word(name) in ("pi", "np.pi", "math.pi") and not self._is_column(name):
            return "pi"
        return self._alias(name, False)

    def category(self, left: str, right: str) -> tuple[str, str] | None:
        """Aliases for a column and one of its labels, if that is what these are."""
        if not left.startswith("name_") or not self._is_column(left):
            return None
        if right.startswith("text_"):
            text = self._words[int(right[5:-1])]
        elif self.truth(right) is not None and not self._is_column(right):
            text = str(self.truth(right))
        else:
            return None
        compared, alias = self._alias(left, True), f"t{len(self.texts)}_"
        self.texts[alias] = compared, text
        return compared, alias

    def truth(self, name: str) -> bool | None:
        """The value of TRUE or FALSE."""
        return _TRUTH.get(self._word(name))

    def _problem(self, formula: str) -> str | None:
        """Read the formula, and say what is wrong with it, if anything."""
        try:
            self._read(formula)
        except InputError as error:
            return str(error)
        except (SyntaxError, ValueError, FormulaicError, RecursionError, MemoryError) as error:
            reason = self.typed(self.named((str(error) or "too deep").splitlines()[0]))
            reason = reason.removesuffix(" (<unknown>, line 1)").rstrip(".")
            return f"formula {formula!r} cannot be read: {reason}."
        return None

    def _read(self, formula: str) -> None:
        text = " ".join(_PIECE.sub(self._piece, formula).split())
        if text.count("~") != 1 or re.search(r"[\"'`\\#]", text):
            raise InputError(
                f"formula needs one ~, no comment, and quotes and backticks in pairs: {formula!r}."
            )
        left, right = text.split("~")
        self.response = self._factor(left.strip().replace(grouping.APART, "or"), numeric=True)
        tokens, groups = grouping.separate(_TOKEN.findall(right))
        if groups and not self.grouped:
            raise InputError(_NO_GROUPS)
        # Factors come first and slopes last, so that a dot leaves out the one and not the other.
        factors = [
            grouping.factors(group.right, lambda name: self._alias(name, True)) for group in groups
        ]
        self.trend = self._side(self._without_dot(tokens))
        for group, found in zip(groups, factors, strict=True):
            terms = self._side(group.left)
            self.groups += [grouping.GroupTerm(terms, factor, group.correlated) for factor in found]

    def _side(self, tokens: list[str]) -> str:
        """Terms as formulaic takes them."""
        text = " ".join(self._terms(tokens))
        if _size(DefaultFormulaParser().get_ast(text)) > MAX_TERMS:
            raise InputError(f"formula expands to more than {MAX_TERMS} terms.")
        Formula(text)
        return text

    def _piece(self, found: re.Match[str]) -> str:
        """A stand-in for each name and string, since ``yield`` and ``dist.m`` are not Python's."""
        if found["number"] or found["sign"]:
            return found["number"] or _SIGNS[found["sign"]]
        word, after = found["word"], (found["after"] or "").strip()
        if word in ("and", "or", "not") and not has_column(self._data, word):
            return found[0]
        if after == "(":
            name = re.sub(r"^(np|numpy|math)\.", "", word)
            name = _SYNONYMS.get(name, name)
            if name in _INSTEAD:
                raise InputError(f"formula: {word}() is not available. {_INSTEAD[name]}")
            if name not in (*FUNCTIONS, "C", "pow", "square"):
                raise not_allowed(f"{word}()")
            return f"{name}("
        if after or word == ".":
            if not any(word in options for _, options in [*FUNCTIONS.values(), (0, ["."])]):
                raise not_allowed(found[0])
            return found[0]
        self._words.append(
            next(w for w in found.group("word", "quoted", "asked", "text") if w is not None)
        )
        return f" {'name' if found['text'] is None else 'text'}_{len(self._words) - 1}_ "

    def _word(self, name: str) -> str:
        if not name.startswith("name_"):
            raise not_allowed(self.typed(name))
        return self._words[int(name[5:-1])]

    def _is_column(self, name: str) -> bool:
        return has_column(self._data, self._word(name))

    def _without_dot(self, tokens: list[str]) -> list[str]:
        """R's dot stands for all other columns, but for those that are subtracted."""
        if "." not in tokens:
            return tokens
        taken = {*self._apart, *(variable.column for variable in self.variables.values())}
        kept: list[str] = []
        for token, following in zip(tokens, [*tokens[1:], "+"], strict=True):
            outside = kept.count("(") == kept.count(")") and following in ("+", "-")
            if token.startswith("name_") and kept[-1:] == ["-"] and outside:
                taken.add(self.variables[self._alias(token, None)].column)
                kept.pop()
            else:
                kept.append(token)
        others = []
        for name in (name for name in self._data.columns if name not in taken):
            self._words.append(str(name))
            others += ["+", f"name_{len(self._words) - 1}_"]
        return [t for token in kept for t in (["(", *others[1:], ")"] if token == "." else [token])]

    def _terms(self, tokens: list[str]) -> list[str]:
        parts: list[str] = []
        while tokens:
            token = tokens.pop(0)
            if token in ("or", "and", "%"):
                raise InputError(grouping.HOW if self.grouped else _NO_GROUPS)
            if token[0].isalpha():
                text = token + (_bracketed(tokens) if tokens[:1] == ["("] else "")
                # To formulaic, x**2 is x crossed with itself, which is x. Nobody means that.
                if tokens[:1] == ["**"]:
                    text = f"I(({text})**{_exponent(tokens)})"
                parts.append(self._factor(text))
            elif token == "**" and parts[-1:] == [")"] and "(" in parts:
                start = len(parts) - 1 - parts[::-1].index("(")
                parts[start + 1 : -1] = _crossed(parts[start + 1 : -1], _exponent([token, *tokens]))
                del tokens[0]
            elif token in ("0", "1", "(", ")", "+", "-", "*", ":"):
                parts.append(token)
            else:
                raise _no_operator(token)
        if not parts:
            raise InputError("formula has nothing after ~. Write 1 for a constant trend.")
        return parts

    def _factor(self, text: str, numeric: bool = False) -> str:
        node = ast.parse(text, mode="eval").body
        if sum(1 for _ in ast.walk(node)) > MAX_NODES:
            raise InputError(
                f"formula: {self.typed(text)[:40]!r}… is too long. Make it a column of the data."
            )
        if not numeric:
            match node:
                case ast.Name(id=name):
                    return self._alias(name, None)
                case ast.Call(func=ast.Name(id="C"), args=[ast.Name(id=name)], keywords=[]):
                    return self._alias(name, True)
                case ast.Call(ast.Name("C"), [ast.Compare() | ast.BoolOp() as test], []):
                    node = test
        node = expressions.checked(node, self)
        if not expressions.has_column(node):
            raise InputError(f"formula: {self.typed(text)!r} uses no column.")
        if not isinstance(node, ast.Call | ast.Name):
            node = ast.Call(ast.Name("I"), [node], [])
        counts = expressions.counts_comparisons(node)
        self.counts |= counts
        code = ast.unparse(expressions.runnable(node, counts and self._counting))
        self._shown[code] = ast.unparse(node)
        return code

    def _alias(self, name: str, categorical: bool | None) -> str:
        found = find_column(self._data, self._word(name), "formula")
        values = column(self._data, found, "formula")
        variable = Variable(found, _holds_labels(values) if categorical is None else categorical)
        if categorical or isinstance(values.dtype, pd.CategoricalDtype):
            self.declared.add(variable)
        known = {value: alias for alias, value in self.variables.items()}
        alias = known.get(variable, f"{'vq'[variable.categorical]}{len(known)}_")
        self.variables[alias] = variable
        return alias


def _with_backticks(formula: str, data: pd.DataFrame) -> str:
    """The formula with backticks around each column's name that is bare, but cannot be."""
    names = [str(name).strip() for name in data.columns]
    odd = [n for n in names if len(n) > 1 and not re.fullmatch(rf"(?![0-9.]+$){_LETTER}+|.*`.*", n)]
    spelt = [r"\s*".join(map(re.escape, n.split())) for n in sorted(odd, key=len, reverse=True)]
    bare = rf"(?<!{_LETTER})(?P<name>{'|'.join(spelt) or '(?!)'})(?!{_LETTER})"
    either = re.compile(rf"""{bare}|`[^`]*`|"[^"]*"|'[^']*'""", re.IGNORECASE)
    return either.sub(lambda found: f"`{found[0]}`" if found["name"] else found[0], formula)


def _no_operator(token: str) -> InputError:
    return InputError(
        f"formula: {token!r} cannot join terms; only + - * : can. Put arithmetic inside I(), as in "
        "I((year - 1975)**2), and write b within a as a + a:b."
    )


def _bracketed(tokens: list[str]) -> str:
    """Take the tokens from an opening bracket to its mate."""
    taken: list[str] = []
    while tokens and (not taken or taken.count("(") > taken.count(")")):
        taken.append(tokens.pop(0))
    return " ".join(taken)


def _exponent(tokens: list[str]) -> str:
    """Take ** and the number or the bracket after it."""
    del tokens[0]
    sign = tokens.pop(0) if tokens[:1] == ["-"] else ""
    if tokens[:1] == ["("]:
        return sign + _bracketed(tokens)
    if not tokens or not re.match(r"[0-9.]", tokens[0]):
        raise _no_operator("**")
    return sign + tokens.pop(0)


def _crossed(inside: list[str], power: str) -> list[str]:
    """R's (a + b + c)^2: the terms, and their products up to that order."""
    factors = inside[::2]
    plain = len(factors) > 1 and set(inside[1::2]) == {"+"} and all(map(_ALIAS.search, factors))
    if not (plain and power.isdecimal() and int(power)):
        raise _no_operator("**")
    orders = range(1, min(int(power), len(factors)) + 1)
    if sum(math.comb(len(factors), order) for order in orders) > MAX_TERMS:
        raise InputError(f"formula expands to more than {MAX_TERMS} terms.")
    return [" + ".join(" : ".join(term) for k in orders for term in combinations(factors, k))]


def _holds_labels(values: pd.Series) -> bool:
    """Whether a column is categories. One that mixes text with numbers is numbers with a slip."""
    if isinstance(values.dtype, pd.CategoricalDtype):
        return True
    if values.dtype.kind in "iufmMc":
        return False
    kind = pd.api.types.infer_dtype(values.dropna())
    return kind in ("string", "boolean", "bytes")


def _size(node: Any) -> int:
    """The most terms that a parsed formula can expand to."""
    if not hasattr(node, "operator"):
        return 1
    sizes = [_size(part) for part in node.args]
    crossed = {":": math.prod(sizes), "*": math.prod(sizes) + sum(sizes)}
    return crossed.get(node.operator.symbol, sum(sizes))
