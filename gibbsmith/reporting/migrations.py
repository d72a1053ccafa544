"""Bringing fits that were saved in formats 1 to 3 up to date, as they are loaded.

A saved fit keeps its meaning. Where its settings would now be read otherwise, they are rewritten in
today's spelling of what they meant then, so that nothing else needs to know of older formats.

| Then | Is now spelt |
|---|---|
| %% and %/% bound as loosely as * and / | Python's % and // |
| A comparison was one column of 1 and 0, even in factor() | as.numeric() |
| formulaic expanded the terms, and a 0 or 1 in brackets acted only there | each term written out |
| In ``.^2 - x``, x left the dot, and so its products too | each term written out |
| Rows with a gap in a column that was only subtracted were left out | a missing response |
| In a trend of format 1, a sum of comparisons was true if any was | a logical *or* |
| The setting ``interpreted`` let the coordinates' names give their order | ``swapped`` |
"""

import math
from collections.abc import Hashable, Sequence
from itertools import chain, combinations, islice, pairwise
from typing import Any

import pandas as pd
from formulaic import Formula
from formulaic.errors import FormulaicError
from formulaic.parser import DefaultFormulaParser

from gibbsmith.core import compat, encoding, results
from gibbsmith.core.checks import as_numbers, find_column
from gibbsmith.core.errors import InputError, held_warnings
from gibbsmith.core.types import Result
from gibbsmith.models.shared.expressions import function_name
from gibbsmith.models.shared.formula import MAX_TERMS, Parsed
from gibbsmith.models.shared.records import complete_rows
from gibbsmith.models.shared.syntax import TOKEN, Node, parse
from gibbsmith.models.shared.trend import Terms, Trend
from gibbsmith.models.spatial.geography import are_reversed

_LOGICAL = ("<", "<=", ">", ">=", "==", "!=", "&", "|", "||", "!")


def migrated(idata: Result, version: int) -> tuple[Result, list[str]]:
    """A result from a file of this format as today's, and warnings of what had been misread."""
    attrs = compat.group(idata, "posterior").attrs
    spatial = attrs["model"] == "SpatialGP"
    if version >= 4 or not (spatial or attrs["model"] == "RobustRegression"):
        return idata, []
    table = encoding.decode_table(compat.group(idata, "constant_data"))
    settings, faults = encoding.loads(attrs["settings"]), []
    literal = spatial and not settings.get("interpreted")
    if spatial and _names_latitude_first(table, settings):
        if literal:
            faults.append(f"took {settings['coords'][0]!r} for the longitude")
        # The order of the settings enters the fingerprint.
        settings = {"swapped" if key == "interpreted" else key: settings[key] for key in settings}
    settings.pop("interpreted", None)

    labels = compat.group(idata, "posterior").indexes.get("term", ["Intercept"])
    old = _OldFormula(table, settings, spatial, literal, "Intercept" in labels)
    if old.differs():
        how = "took a sum of comparisons for their logical or, and " * bool(old.renamed)
        faults.append(f"{how}read the formula {settings['formula']!r} as {old.formula!r}")
        settings["formula"] = old.formula
        idata = _with_terms_renamed(idata, old.renamed)
    if old.blank_rows_left_out():
        constants = compat.group(idata, "constant_data").assign(encoding.encode_table(table))
        idata = results.with_groups(idata, constant_data=constants)

    notices = [
        f"This fit {fault}. It opens as it was made; fit the model again to mend that."
        for fault in faults
    ]
    posterior = compat.group(idata, "posterior").copy()
    posterior.attrs["notices"] = encoding.dumps(notices + encoding.loads(attrs["notices"]))
    if settings != encoding.loads(attrs["settings"]):
        # With the old fingerprint, a model built on the old words would take the fit for its own.
        text = posterior.attrs["settings"] = encoding.dumps(settings)
        stored = encoding.encode_table(table)
        posterior.attrs["fingerprint"] = encoding.fingerprint(attrs["model"], stored, text)
    return results.with_groups(idata, posterior=posterior), notices


def _names_latitude_first(table: pd.DataFrame, settings: dict[str, Any]) -> bool:
    if not (settings["lonlat"] and are_reversed(settings["coords"])):
        return False
    return not (abs(as_numbers(table[settings["coords"][0]], "coords")) > 90).any()


def _with_terms_renamed(idata: Result, renamed: dict[str, str]) -> Result:
    groups = {name: group for name, group in compat.groups_of(idata).items() if "term" in group}
    for name, group in groups.items():
        labels = group.indexes["term"]
        for before, after in renamed.items():
            labels = labels.str.replace(before, after, regex=False)
        groups[name] = group.assign_coords(term=labels.to_numpy(dtype=object))
    return results.with_groups(idata, **groups)


class _OldFormula:
    """A formula of format 3 or earlier. `formula` says in today's spelling what it meant.

    If it is `literal`, comparisons were added as NumPy adds Booleans, and `renamed` gives the new
    name of each variable that did so. `intercept` says whether the fit has one.
    """

    def __init__(
        self,
        table: pd.DataFrame,
        settings: dict[str, Any],
        spatial: bool,
        literal: bool,
        intercept: bool,
    ) -> None:
        self.table, self.settings, self.spatial, self.literal = table, settings, spatial, literal
        self.renamed: dict[str, str] = {}
        self.mentioned: set[Hashable] = set()
        python = {"%%": "%", "%/%": "//"}
        text = TOKEN.sub(lambda token: python.get(token[0], token[0]), settings["formula"])
        left, right = parse(text, table)
        self.response = self._with_sums_as_logic(left)
        self.formula = f"{self.response} ~ {self._side(right, intercept)}"

    def differs(self) -> bool:
        """Whether today's reading of the stored words would be another model, or none."""
        try:
            return self._names(self.settings["formula"]) != self._names(self.formula)
        except InputError:
            return True

    def blank_rows_left_out(self) -> bool:
        """Erase the response where a column that was only subtracted has a gap, if it ever has."""
        parsed = self._parsed(self.formula)
        lost = ~complete_rows(self.table, list(self.mentioned - {*chain(*parsed.columns())}))
        for name, _ in parsed.used(parsed.response).values() if lost.any() else ():
            self.table[name] = self.table[name].mask(lost)
        return bool(lost.any())

    def _parsed(self, formula: str) -> Parsed:
        apart = [self.settings.get("se")]
        return Parsed(formula, self.table, grouped=not self.spatial, apart=apart)

    def _names(self, formula: str) -> list[Any]:
        """The names of a formula's response and columns, which determine their values."""
        parsed, settings = self._parsed(formula), self.settings
        others = [*settings["coords"], settings["time"]] if self.spatial else [settings["se"]]
        needed = [name for name in chain(*parsed.columns(), others) if name is not None]
        with held_warnings():
            trend = Trend(parsed, self.table, complete_rows(self.table, needed))
            fitted = self.table.iloc[trend.rows]
            groups = [Terms(parsed, group.terms, fitted).terms for group in parsed.groups]
        return [trend.name, trend.terms, groups]

    def _side(self, node: Node, intercept: bool = True) -> str:
        """The terms as formulaic expanded them, written out one by one."""
        words: list[str] = []
        standins: dict[Hashable, str] = {}
        spelt: dict[str, str] = {}
        for token in _with_powers_expanded(self._with_dot_expanded(_tokens(node))):
            if isinstance(token, Node):
                text, key = self._variable(token)
                token = standins.setdefault(key, f"v{len(standins)}")
                spelt.setdefault(token, text)
            words.append(token)
        try:
            if _size(DefaultFormulaParser().get_ast(" ".join(words))) > 2 * MAX_TERMS:
                raise InputError(f"formula expands to more than {MAX_TERMS} terms.")
            found: Any = Formula(" ".join(words), _ordering="none")
        except FormulaicError:
            raise InputError(f"formula {self.settings['formula']!r} cannot be read.") from None
        terms = [":".join(spelt[f.expr] for f in t.factors if f.expr != "1") for t in found]
        # In a trend, an intercept that came after a full set of categories had no column.
        start = [] if intercept and "" in terms else ["0"]
        return " + ".join([*start, *filter(None, terms)]) or "1"

    def _variable(self, node: Node) -> tuple[str, Hashable]:
        """Today's spelling of a variable or a group term, and a key that its synonyms share."""
        match node:
            case Node("(", [Node(bar, [terms, factor])]):
                return f"({self._side(terms)} {bar} {factor.source})", object()
        text = self._with_sums_as_logic(node)
        # Only a logical variable becomes a call of formulaic's C.
        if self._parsed(f"{self.response} ~ {text}").trend.startswith("1 + C("):
            inner = parse(f"1 ~ {text}", self.table)[1].parts[1]
            text = f"as.numeric({inner.source})"
        parsed = self._parsed(f"{self.response} ~ {text}")
        self.mentioned |= {variable.column for variable in parsed.variables.values()}
        if self._with_sums_as_logic(node) != node.source:
            before = self._parsed(f"{self.response} ~ {node.source}")
            old, new = (each.named(each.trend).removeprefix("1 + ") for each in (before, parsed))
            self.renamed[old] = new
        # Each comparison with a label was a variable of its own, which nothing could subtract.
        return text, object() if parsed.texts else (parsed.trend, *parsed.variables.values())

    def _with_sums_as_logic(self, node: Node) -> str:
        """An expression's text, with *or* for a literal sum of Booleans and *not* for a minus."""
        parts = [part for part in node.parts if isinstance(part, Node) and self.literal]
        texts = [self._with_sums_as_logic(part) for part in parts]
        if parts and node.kind in ("+", "-") and _was_boolean(node):
            return f"({' | '.join(texts)})" if node.kind == "+" else f"(!{texts[0]})"
        done, rest = "", node.source
        for part, text in zip(parts[::-1], texts[::-1], strict=True):
            rest, _, after = rest.rpartition(part.source)
            done = text + after + done
        return rest + done

    def _with_dot_expanded(self, tokens: list[Any]) -> list[Any]:
        """The dot was all columns but the response, the factors and any that were subtracted."""
        if "." not in tokens:
            return tokens
        bars = [token.source for token in tokens if isinstance(token, Node) and token.kind == "("]
        parsed = self._parsed(f"{self.response} ~ {' + '.join(['1', *bars])}")
        aliases = [*parsed.used(parsed.response), *chain(*(g.factor for g in parsed.groups))]
        taken = {self.settings.get("se"), *(parsed.variables[alias].column for alias in aliases)}
        kept: list[Any] = []
        for token, following in pairwise([*tokens, "+"]):
            alone = kept.count("(") == kept.count(")") and following in ("+", "-")
            if isinstance(token, Node) and token.kind == "name" and kept[-1:] == ["-"] and alone:
                taken.add(find_column(self.table, token.parts[0], "formula"))
                kept.pop()
            else:
                kept.append(token)
        others = [(_name(str(name)),) for name in self.table if name not in taken]
        return [t for token in kept for t in (_sum(others) if token == "." else [token])]


def _name(column: str) -> Node:
    quoted = f'Q("{column}")' if "`" in column else f"`{column}`"
    return Node("name", (column,), column if column.isidentifier() else quoted)


def _sum(terms: Sequence[tuple[Node, ...]]) -> list[Any]:
    """The tokens of a sum of products, in brackets."""
    signed = [t for term in terms for k, node in enumerate(term) for t in (":" if k else "+", node)]
    return ["(", *signed[1:], ")"]


def _tokens(node: Node) -> list[Any]:
    """Terms as written: text for signs, an int for a power, and nodes for variables and groups."""
    match node:
        case Node("(", [inner]) if inner.kind not in ("|", "||"):
            return ["(", *_tokens(inner), ")"]
        case Node("+" | "-" | "*" | ":" as sign, [*left, right]):
            return [*chain(*map(_tokens, left)), sign, *_tokens(right)]
        case Node("^", [Node("(" | ".") as base, Node("number", [order])]):
            return [*_tokens(base), int(order)]
        case Node("number" | "."):
            return [node.source.removesuffix("L")]
    return [node]


def _with_powers_expanded(tokens: list[Any]) -> list[Any]:
    """Only a plain sum could have a power, which gave its products in order of degree."""
    done: list[Any] = []
    for token in tokens:
        if not isinstance(token, int):
            done.append(token)
            continue
        start = len(done) - 1 - done[::-1].index("(")
        nodes = done[start + 1 : -1 : 2]
        orders = range(1, min(token, len(nodes)) + 1)
        products = chain.from_iterable(combinations(nodes, k) for k in orders)
        done[start:] = _sum(list(islice(products, 2 * MAX_TERMS + 1)))
    return done


def _was_boolean(node: Node) -> bool:
    """Whether NumPy gave an expression the type bool."""
    if node.kind == "call":
        return function_name(node.parts[0]) in ("I", "as.numeric") and _was_boolean(node.parts[1])
    if node.kind in ("(", "+", "-", "*"):
        return all(map(_was_boolean, node.parts))
    return node.kind in _LOGICAL


def _size(node: Any) -> int:
    """The most terms to which a tree of formulaic's can expand. A forged file could ask for 2³⁰."""
    if not hasattr(node, "operator"):
        return 1
    sizes = [_size(part) for part in node.args]
    crossed = {":": math.prod(sizes), "*": math.prod(sizes) + sum(sizes)}
    return crossed.get(node.operator.symbol, sum(sizes))
