"""Parsing a formula's text into a tree, with R's precedence of operators. Nothing is evaluated."""

import re
from typing import Any, NamedTuple

import pandas as pd

from gibbsmith.core.checks import has_column
from gibbsmith.core.errors import InputError

#: The most operands in one sum or product. It bounds the depth of the tree.
MAX_OPERANDS = 250

_LETTER = r"""[^\s\-+*/%^:~(),<>=!&|{}\[\]"'`\\#;@]"""
TOKEN = re.compile(
    rf"""`(?P<quoted>[^`]*)` | Q\(\s*(?P<q>["'])(?P<asked>.*?)(?P=q)\s*\)
    | (?P<t>["'])(?P<text>.*?)(?P=t)
    | (?P<number>(?:[0-9][0-9_]*\.?[0-9]*|\.[0-9]+)(?:[eE][-+]?[0-9]+)?)L?(?!{_LETTER})
    | (?P<word>{_LETTER}+) | %/% | %% | %in% | \*\* | // | && | \|\| | [<>=!]= | \S""",
    re.VERBOSE,
)
_SPELLINGS = {"**": "^", "&&": "&", "and": "&", "or": "|", "not": "!"}

#: From the loosest to the tightest, as in R's ?Syntax. Python's // and % bind as in Python.
_LEVELS = ("~", "=", "| ||", "&", "< <= > >= == !=", "+ -", "* / // %", "%% %/% %in%", ":", "^")
_PRECEDENCE = {sign: k for k, signs in enumerate(_LEVELS) for sign in signs.split()}

#: For each prefix, the loosest operator that its operand includes: !a > b is !(a > b).
_PREFIXES = {"!": _PRECEDENCE[">"], "-": _PRECEDENCE["^"], "+": _PRECEDENCE["^"]}


class Node(NamedTuple):
    """A part of a formula, with the text that it was read from.

    If `kind` is an operator or "(", the `parts` are its operands. A "call" has the function's name
    and then its arguments. A "name", "text" or "number" has its value, and "." has nothing.
    """

    kind: str
    parts: tuple[Any, ...]
    source: str = ""


class _Parser:
    """Precedence climbing over a formula's tokens."""

    def __init__(self, formula: str, data: pd.DataFrame) -> None:
        self.formula, self.data = formula, data
        self.tokens, self.position = list(TOKEN.finditer(formula)), 0

    def peek(self) -> str:
        """The next token, with operators in R's spelling; or "" at the end."""
        token = self.tokens[self.position][0] if self.position < len(self.tokens) else ""
        is_column = token in ("and", "or", "not") and has_column(self.data, token)
        return token if is_column else _SPELLINGS.get(token, token)

    def accept(self, sign: str) -> bool:
        """Whether this sign comes next. If it does, move past it."""
        found = self.peek() == sign
        self.position += found
        return found

    def unexpected(self) -> InputError:
        rest = self.formula[self.tokens[self.position].start() :] if self.peek() else ""
        where = f"from {rest[:30]!r} on" if rest else "since it ends too soon"
        return InputError(f"formula {self.formula[:200]!r} cannot be read {where}.")

    def node(self, kind: str, start: int, *parts: Any) -> Node:
        """A node for the tokens from `start` up to the present one."""
        first, last = self.tokens[start], self.tokens[self.position - 1]
        return Node(kind, parts, self.formula[first.start() : last.end()])

    def expression(self, loosest: int = 0) -> Node:
        """Operands joined by operators whose precedence is at least `loosest`."""
        start, left = self.position, self.operand()
        for _ in range(MAX_OPERANDS):
            sign = self.peek()
            if _PRECEDENCE.get(sign, -1) < loosest:
                return left
            self.position += 1
            # Only powers group from the right.
            right = self.expression(_PRECEDENCE[sign] + (sign != "^"))
            left = self.node(sign, start, left, right)
        raise InputError(f"formula joins more than {MAX_OPERANDS} terms.")

    def operand(self) -> Node:
        """A value, a call, a bracket, or a prefix with its operand. {a} is short for I(a)."""
        start, sign = self.position, self.peek()
        if sign in _PREFIXES and self.accept(sign):
            return self.node(sign, start, self.expression(_PREFIXES[sign]))
        if self.accept("{"):
            return self.node("call", start, "I", *self.arguments("}"))
        if self.accept("("):
            inner = self.expression()
            if not self.accept(")"):
                raise self.unexpected()
            return self.node("(", start, inner)
        if self.accept("."):
            return self.node(".", start)
        if sign in ("|", "||") and self.tokens[start - 1][0] == "(":
            raise InputError("formula: a group term needs both sides of its bar, as in (1 | g).")
        if not sign or sign in _PRECEDENCE or not (token := self.tokens[start]).lastgroup:
            raise self.unexpected()
        self.position += 1
        value = token[token.lastgroup]
        if token["word"] and self.accept("("):
            return self.node("call", start, value, *self.arguments(")"))
        if token["number"]:
            whole = value.replace("_", "").isdecimal()
            return self.node("number", start, int(value) if whole else float(value))
        return self.node("name" if token["text"] is None else "text", start, value)

    def arguments(self, closing: str) -> list[Node]:
        """Expressions between commas, up to a closing bracket."""
        found = []
        while not self.accept(closing):
            found.append(self.expression())
            if not self.accept(",") and self.peek() != closing:
                raise self.unexpected()
        return found


def parse(formula: str, data: pd.DataFrame) -> tuple[Node, Node]:
    """The two sides of the ~. The words and, or and not are operators, unless they name columns."""
    if formula.rstrip().endswith("~"):
        raise InputError("formula has nothing after ~. Write 1 for a constant trend.")
    parser = _Parser(formula, data)
    tree = parser.expression()
    if parser.peek():
        raise parser.unexpected()
    if tree.kind != "~" or tree.parts[0].kind == "~":
        raise InputError(f"formula needs one ~, outside any brackets: {formula!r}.")
    return tree.parts


def as_written(name: str) -> str:
    """A column's name as a formula needs it: in backticks, unless it is one plain word."""
    return name if re.fullmatch(rf"(?![0-9.]+$){_LETTER}+", name) else f"`{name}`"


def with_backticks(formula: str, data: pd.DataFrame) -> str:
    """The formula with backticks around each column's name that needs them and has none."""
    names = [str(name).strip() for name in data.columns]
    odd = [n for n in names if len(n) > 1 and not re.fullmatch(rf"(?![0-9.]+$){_LETTER}+|.*`.*", n)]
    spelt = [r"\s*".join(map(re.escape, n.split())) for n in sorted(odd, key=len, reverse=True)]
    bare = rf"(?<!{_LETTER})(?P<name>{'|'.join(spelt) or '(?!)'})(?!{_LETTER})"
    either = re.compile(rf"""{bare}|`[^`]*`|"[^"]*"|'[^']*'""", re.IGNORECASE)
    return either.sub(lambda found: f"`{found[0]}`" if found["name"] else found[0], formula)
