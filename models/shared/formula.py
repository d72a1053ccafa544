"""Expanding a formula into terms, by the rules of R's ``terms.formula`` and of lme4.

The notation is that of Wilkinson and Rogers (1973). formulaic turns the terms into columns, but
does not expand them, since its rules for the intercept and for %in% are not R's.
"""

import math
from collections.abc import Hashable, Iterable, Sequence
from itertools import chain
from typing import NamedTuple

import pandas as pd

from gibbsmith.core.checks import briefly, column
from gibbsmith.core.errors import InputError
from gibbsmith.models.shared.expressions import Translator, function_name
from gibbsmith.models.shared.syntax import Node, parse, with_backticks

MAX_LENGTH = 20_000
MAX_TERMS = 200
MAX_GROUP_TERMS = 20
MAX_KNOTS, MAX_CURVES = 500, 30

#: How each structured term is written.
STRUCTURED = {
    "s": "s(x), with any of k=20, by=group and period=365.25",
    "ar1": "ar1(time), or ar1(time | id) for a series in each id; each is one column",
    "bym2": "bym2(area), for one column of labels",
}

#: A term is a product of variables, each given by its code.
Term = tuple[str, ...]


class GroupTerm(NamedTuple):
    """Terms that vary by the combinations of the `factor`'s columns, which are aliases."""

    terms: str
    factor: Term
    correlated: bool


class Written(NamedTuple):
    """A structured term. `variable` is code, and `by` the alias of a column of categories."""

    kind: str
    text: str
    variable: str
    by: str = ""
    k: int | None = None
    period: float | None = None


class Parsed(Translator):
    """A checked formula, as code for formulaic. Nothing in it has been evaluated.

    `response` is the left side, `trend` the fixed terms, and `groups` the terms such as
    ``(1 + x | g)``, which are refused unless `grouped`. A dot leaves out the columns in `apart`.
    If it is `grouped`, `offsets` has the inside of each ``offset()``; `structured` has the terms
    such as ``s(x)``; and ``cbind(yes, no)`` gives yes as the `response`, and the sum as `trials`.
    """

    def __init__(
        self,
        formula: str,
        data: pd.DataFrame,
        *,
        grouped: bool = False,
        apart: Sequence[Hashable] = (),
    ) -> None:
        if not isinstance(formula, str) or "~" not in formula:
            raise InputError(
                f'formula must be text such as "rain ~ elevation", not {briefly(formula)}.'
            )
        if len(formula) > MAX_LENGTH:
            raise InputError(f"formula is longer than {MAX_LENGTH:,} characters.")
        super().__init__(data)
        self.grouped = grouped
        if problem := self._problem(formula, apart):
            if (corrected := with_backticks(formula, data)) == formula:
                raise InputError(problem)
            advice = (
                "formula: a column's name goes in backticks if it is more than one plain word. "
                f"Write: {corrected}"
            )
            if other := self._problem(corrected, apart):
                advice = problem if other == problem else f"{advice}\nAlso, {other}"
            raise InputError(advice)
        del self._data

    def columns(self) -> tuple[list[Hashable], list[Hashable]]:
        """The columns that are used as numbers, and as labels: not those merely subtracted."""
        others = [f"{group.terms} {' '.join(group.factor)}" for group in self.groups]
        others += [f"{term.variable} {term.by}" for term in self.structured]
        found = self.used(
            " ".join([self.response, self.trials, self.trend, *self.offsets, *others])
        )
        used = [variable for alias, variable in self.variables.items() if alias in found]
        numbers = [variable.column for variable in used if not variable.categorical]
        return numbers, [variable.column for variable in used if variable.categorical]

    @property
    def offset_is_logged(self) -> bool:
        """Whether an offset is a logarithm, though the response has none."""
        return any(code.startswith("log") for code in self.offsets) and "log" not in self.response

    def select(self, data: pd.DataFrame, others: Sequence[Hashable]) -> pd.DataFrame:
        """A copy of the formula's columns and some `others`, for a model to keep.

        A column that is merely subtracted, as in ``y ~ . - name``, keeps its name and no value.
        """
        used = [*chain(*self.columns()), *others]
        names = dict.fromkeys([*(v.column for v in self.variables.values()), *others])
        columns = [column(data, name, "data") if name in used else data[name] for name in names]
        table = pd.concat(columns, axis=1).copy()
        for name in (name for name in names if name not in used):
            table[name] = 0.0
        return table

    def _problem(self, formula: str, apart: Sequence[Hashable]) -> str | None:
        """Read the formula, and say what is wrong with it, if anything."""
        try:
            left, right = parse(formula, self._data)
            match left:
                case Node("call", ["cbind", yes, no]) if self.grouped:
                    self.response = self._numbers(yes)
                    self.trials = self._numbers(Node("+", (yes, no), left.source))
                case Node("call", [name, inner]) if function_name(name) in ("C", "ordered"):
                    raise InputError(
                        f"formula: write the response as {inner.source[:40]} alone. It is the "
                        'family of gs.Regression, such as "ordinal", that takes it as categories.'
                    )
                case _:
                    self.response, self.trials = self._numbers(left), ""
            self.structured: list[Written] = []
            fixed, added = self._without_additions(right) if self.grouped else (right, [])
            bars = [node for node in added if node.kind != "call"]
            if len(bars) > MAX_GROUP_TERMS:
                raise InputError(f"formula has more than {MAX_GROUP_TERMS} group terms.")
            factors = [self._factors(bar.parts[1]) for bar in bars]
            # At this point the known columns are those of the response and the factors.
            taken = {*apart, *(variable.column for variable in self.variables.values())}
            self._dot = [Node("name", (name,)) for name in self._data if name not in taken]
            self.trend = self._side(fixed)
            self.offsets = [self._numbers(node.parts[1]) for node in added if node.kind == "call"]
            self.groups = [
                GroupTerm(self._side(bar.parts[0]), factor, bar.kind == "|")
                for bar, found in zip(bars, factors, strict=True)
                for factor in found
            ]
        except InputError as error:
            return str(error)
        except (ValueError, SyntaxError, RecursionError, MemoryError):
            return f"formula {formula[:200]!r} is nested too deeply, or has a malformed number."
        return None

    def _without_additions(self, node: Node) -> tuple[Node, list[Node]]:
        """A sum with "nothing" in place of each group term and each offset; and those.

        A structured term joins `structured`, and leaves what it adds to the fixed part.
        """
        match node:
            case Node("call", ["offset", _]):
                return Node("nothing", ()), [node]
            case Node("call", [name, *_]) if name in STRUCTURED:
                return self._structured(node), []
            case Node("(", [Node("|" | "||") as bar]):
                return Node("nothing", ()), [bar]
            case Node("+" | "(", parts):
                fixed, bars = zip(*map(self._without_additions, parts), strict=True)
                return node._replace(parts=fixed), list(chain(*bars))
            case Node("-", [left, right]):
                left, found = self._without_additions(left)
                return node._replace(parts=(left, right)), found
        return node, []

    def _structured(self, node: Node) -> Node:
        """Read a structured term. A curve leaves its straight line, or its first harmonic."""
        (kind, *arguments), fixed = node.parts, Node("nothing", ())
        options = {a.parts[0].source: a.parts[1] for a in arguments if a.kind == "="}
        by, k, period = (options.pop(key, None) for key in ("by", "k", "period"))
        by = by.parts[1] if by and by.kind == "call" and function_name(by.parts[0]) == "C" else by
        match kind, [each for each in arguments if each.kind != "="], len(arguments):
            case "bym2", [Node("name", [area])], 1:
                if any(other.kind == kind for other in self.structured):
                    raise InputError("formula has bym2() twice, but a model has one adjacency.")
                term = Written(kind, node.source, self._alias(area, True))
            case "ar1", [Node("name", [time])], 1:
                term = Written(kind, node.source, self._alias(time, None))
            case "ar1", [Node("|", [Node("name", [time]), Node("name", [series])])], 1:
                term = Written(
                    kind, node.source, self._alias(time, None), self._alias(series, True)
                )
            case "s", [x], _ if not options and (by is None or by.kind == "name"):
                if k and not (k.kind == "number" and k.parts[0] in range(4, MAX_KNOTS + 1)):
                    raise InputError(f"formula: k is a whole number from 4 to {MAX_KNOTS}.")
                if period and not 0 < _constant(period) < math.inf:
                    raise InputError("formula: period is a number above zero; for dates, of days.")
                alias = self._alias(by.parts[0], True) if by else ""
                numbers = k and int(k.parts[0]), period and _constant(period)
                term = Written(kind, node.source, self._numbers(x), alias, *numbers)
                fixed = _first_harmonic(x, period) if period else self._as_number(x)
                if by:
                    self._by.add(name := self.variables[alias].column)
                    if (count := column(self._data, name, "formula").nunique()) > MAX_CURVES:
                        raise InputError(
                            f"formula: {node.source} would have a curve for each of {count:,} "
                            f"values of {name!r}; the limit is {MAX_CURVES}. by is for a category. "
                            "For many subjects, fit one curve and add ar1(time | subject)."
                        )
                    fixed = Node("*", (fixed, by))
            case _:
                raise InputError(f"formula: {node.source[:80]!r} must be {STRUCTURED[kind]}.")
        if term._replace(text="") in [other._replace(text="") for other in self.structured]:
            raise InputError(f"formula has {term.text} twice.")
        self.structured.append(term)
        return fixed

    def _side(self, node: Node) -> str:
        """A sum of terms for formulaic, which starts with 1 for an intercept and else with 0."""
        self._intercept = True
        terms = [":".join(term) for term in self._terms(node)]
        return " + ".join([str(int(self._intercept)), *terms])

    def _terms(self, node: Node, added: bool = True) -> list[Term]:
        """The terms of a part of the formula, which is subtracted unless it is `added`.

        As in R, the last 1 or 0 decides on the intercept, however deep in brackets it stands.
        """
        match node:
            case Node("number", [0 | 1 as value]):
                self._intercept = bool(value) == added
                return []
            case Node("nothing"):
                return []
            case Node("."):
                return _distinct((self._variable(name),) for name in self._dot)
            case Node("(" | "+", [inner]):
                return self._terms(inner, added)
            case Node("+", [left, right]):
                return _distinct(self._terms(left, added) + self._terms(right, added))
            case Node("-", [*left, right]):
                terms = self._terms(left[0], added) if left else []
                removed = [set(term) for term in self._terms(right, not added)]
                return [term for term in terms if set(term) not in removed]
            case Node(":" | "*" | "/" | "%in%" as sign, parts):
                first, second = (self._terms(part, added) for part in parts)
                if first and second:
                    return _combined(sign, first, second)
            case Node("^", [Node("(" | ".") as base, Node("number", [int(order)])]) if order:
                terms = crossed = self._terms(base, added)
                for _ in range(min(order, len(terms)) - 1):
                    crossed = sorted(_combined("*", crossed, terms), key=len)
                # R would read (x - 1)^2 as x without an intercept, which nobody means.
                if len(terms) > 1:
                    return crossed
            case Node("name" | "call") | Node("^", [Node("name" | "call"), _]):
                return [(self._variable(node),)]
            case Node("|" | "||"):
                raise InputError(
                    "formula: a group term stands in brackets and is added to the others, as in "
                    "y ~ x + (1 + x | g). Anywhere else, | belongs inside I()."
                    if self.grouped
                    else "formula: a trend has no group effects such as (1 | g), and no | outside "
                    "I(). For a level for each group, write C(g)."
                )
        raise InputError(
            f"formula: {node.source[:80]!r} is no term. Only + - * : / and %in% join terms. Put "
            "arithmetic and comparisons inside I(), as in I((year - 1975)**2)."
        )

    def _factors(self, node: Node) -> list[Term]:
        """The factors after a bar: a:b is their combinations, and a/b is a and then a:b."""
        match node:
            case Node("name", [name]):
                return [(self._alias(name, True),)]
            case Node("call", [function, inner]) if function_name(function) == "C":
                if inner.kind == "name":
                    return self._factors(inner)
            case Node(":" | "/" as sign, [left, right]):
                return _combined(sign, self._factors(left), self._factors(right))
        raise InputError(
            "formula: after the bar of a group term comes a column, or columns joined by : or /, "
            "as in (1 | school/class). Write crossed factors apart, as in (1 | a) + (1 | b)."
        )


def _constant(node: Node) -> float:
    """The value of a number, or of a product or a ratio of numbers; and otherwise NaN."""
    match node:
        case Node("number", [value]):
            return float(value)
        case Node("(", [inner]):
            return _constant(inner)
        case Node("*", [left, right]):
            return _constant(left) * _constant(right)
        case Node("/", [left, right]):
            return _constant(left) / (_constant(right) or math.nan)
    return math.nan


def _first_harmonic(x: Node, period: Node) -> Node:
    """sin(2 * pi * x / period) + cos(2 * pi * x / period)."""
    turn = Node("*", (Node("number", (2,)), Node("name", ("np.pi",))))
    angle = Node("/", (Node("*", (turn, x)), period))
    return Node("+", tuple(Node("call", (wave, angle), x.source) for wave in ("sin", "cos")))


def _combined(sign: str, left: list[Term], right: list[Term]) -> list[Term]:
    """The terms of left:right, left * right, left / right or left %in% right."""
    if sign == "/":
        return _distinct([*left, *((*chain(*left), *term) for term in right)])
    if sign == "%in%":
        return _distinct((*term, *chain(*right)) for term in left)
    products = [a + b for a in left for b in right]
    return _distinct(products if sign == ":" else [*left, *right, *products])


def _distinct(terms: Iterable[Term]) -> list[Term]:
    """Each term once, as it was first written: b:a is the same as a:b, and a:a as a."""
    found: dict[frozenset[str], Term] = {}
    for term in terms:
        found.setdefault(frozenset(term), tuple(dict.fromkeys(term)))
        if len(found) > MAX_TERMS:
            raise InputError(f"formula expands to more than {MAX_TERMS} terms.")
    return list(found.values())
