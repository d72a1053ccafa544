"""The group terms of a formula, in lme4's syntax, found among its tokens."""

from collections.abc import Callable
from typing import NamedTuple

from gibbsmith.core.errors import InputError

#: The token for ||. That for | is "or".
APART = "or_apart"

MAX_GROUP_TERMS = 20

HOW = (
    "formula: a group term stands in brackets and is added to the others, as in "
    "y ~ x + (1 + x | g). Anywhere else, | & and % belong inside I()."
)


class Written(NamedTuple):
    """The tokens on the two sides of a group term's bar."""

    left: list[str]
    right: list[str]
    correlated: bool


class GroupTerm(NamedTuple):
    """Terms that vary by the combinations of the `factor`'s columns, which are aliases."""

    terms: str
    factor: tuple[str, ...]
    correlated: bool


def _split(tokens: list[str], signs: tuple[str, ...]) -> list[tuple[str, list[str]]]:
    """The parts between those `signs` that no bracket holds, each with the sign before it."""
    parts: list[tuple[str, list[str]]] = [("", [])]
    depth = 0
    for token in tokens:
        depth += (token == "(") - (token == ")")
        if token in signs and not depth:
            parts.append((token, []))
        else:
            parts[-1][1].append(token)
    return parts


def _plain(tokens: list[str]) -> list[str]:
    return ["or" if token == APART else token for token in tokens]


def separate(tokens: list[str]) -> tuple[list[str], list[Written]]:
    """The fixed part, which is an intercept if nothing else is left, and the group terms."""
    fixed: list[str] = []
    groups = []
    for sign, part in _split(tokens, ("+", "-")):
        enclosed = part[:1] == ["("] and part[-1:] == [")"] and len(_split(part, (")",))) == 2
        sides = _split(part[1:-1], ("or", APART)) if enclosed and sign != "-" else []
        if len(sides) != 2:
            fixed += [sign, *part] if fixed or sign == "-" else part
        elif sides[0][1] and sides[1][1]:
            groups.append(Written(_plain(sides[0][1]), sides[1][1], sides[1][0] != APART))
        else:
            raise InputError("formula: a group term needs both sides of its bar, as in (1 | g).")
    if len(groups) > MAX_GROUP_TERMS:
        raise InputError(f"formula has more than {MAX_GROUP_TERMS} group terms.")
    return _plain(fixed) or ["1"] * bool(groups), groups


def factors(tokens: list[str], alias: Callable[[str], str]) -> list[tuple[str, ...]]:
    """The factors after a bar: a:b is their combinations, and a/b is a and then a:b."""
    found: list[tuple[str, ...]] = [()]
    for _, step in _split(tokens, ("/",)):
        names = []
        for _, part in _split(step, (":",)):
            match part:
                case [name] | ["C", "(", name, ")"] if name.startswith("name_"):
                    names.append(alias(name))
                case _:
                    raise InputError(
                        "formula: after the bar of a group term comes a column, or columns joined "
                        "by : or /, as in (1 | school/class). Write crossed factors apart, as in "
                        "(1 | a) + (1 | b)."
                    )
        found.append(tuple(dict.fromkeys([*found[-1], *names])))
    return found[1:]
