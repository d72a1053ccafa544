"""Design matrices: a checked formula, applied alike to the fitted rows and to new ones."""

import re
import warnings
from collections.abc import Collection, Hashable, Sequence
from typing import Any

import numpy as np
import pandas as pd
from formulaic import Formula
from formulaic.errors import FormulaicError

from gibbsmith.core.checks import as_numbers, column, factorize, listing
from gibbsmith.core.errors import InputError, warn
from gibbsmith.core.labels import Known, meaning, shown
from gibbsmith.core.times import as_days, as_times, holds_dates
from gibbsmith.core.types import Floats
from gibbsmith.models.shared import basis
from gibbsmith.models.shared.expressions import CONTEXT, Variable
from gibbsmith.models.shared.formula import MAX_TERMS, Parsed
from gibbsmith.models.shared.records import complete_rows

_UNKNOWN = "no fitted record has. The fit knows"

#: In formulaic's names of terms: a category that is set against the first, and a curve's basis.
_CONTRAST = re.compile(r"\[T\.(q\d+_)(\d+)\]")
_BASIS = re.compile(r"\b(?:bs|poly)\(")
_WAVE = re.compile(r"\b(?:sin|cos)\(")


class Terms:
    """The design matrix of a sum of terms, which `text` gives as code from `parsed`.

    The categories, centres and knots are those of the `fitted` rows, for new rows too.
    """

    def __init__(self, parsed: Parsed, text: str, fitted: pd.DataFrame) -> None:
        self._parsed, self._code, self._variables = parsed, text, parsed.used(text)
        self.covariates = list(dict.fromkeys(v.column for v in self._variables.values()))
        self._levels = {
            alias: factorize(column(fitted, v.column, "formula"), f"Column {v.column!r}")[1]
            for alias, v in self._variables.items()
            if v.categorical
        }
        #: For each column of dates or durations, one fitted value, which gives the time zone.
        self.dated = {
            name: as_times(fitted[name], f"Column {name!r}")[-1:]
            for name, categorical in self._variables.values()
            if not categorical and holds_dates(fitted[name])
        }
        for alias, levels in self._levels.items():
            if len(levels) > MAX_TERMS:
                raise InputError(
                    f"Column {self._variables[alias].column!r} has {len(levels):,} categories, "
                    f"such as {listing(levels[:2])}; the limit is {MAX_TERMS}."
                    + " Make it the factor of a group term, as in (1 | g)."
                    * parsed.grouped
                )
            if (variable := self._variables[alias]) not in parsed.declared:
                _doubt_categories(variable, levels)
        design = self._evaluate(text, self._frame(fitted), fitted.index)
        self._spec = design.model_spec
        self.terms = [parsed.named(name, self._levels) for name in design.columns]
        if not 0 < len(self.terms) <= MAX_TERMS:
            part = "Each part of the formula" if parsed.grouped else "The trend"
            has = f"{parsed.named(text)!r} has" if parsed.grouped else "it has"
            raise InputError(f"{part} needs 1 to {MAX_TERMS} terms; {has} {len(self.terms)}.")
        self._centres: dict[str, float] = {}

    @property
    def references(self) -> dict[Hashable, Any]:
        """By column, the category against which the terms measure the others."""
        aliases = [
            alias for name in self._spec.column_names for alias, _ in _CONTRAST.findall(name)
        ]
        return {self._variables[alias].column: self._levels[alias][0] for alias in aliases}

    @property
    def spoken(self) -> dict[str, str]:
        """Each term in words, but for the columns of a curve's basis, which mean little alone."""
        worded = (
            self._parsed.named(_CONTRAST.sub(r" (\1\2 against \g<1>0)", name), self._levels)
            for name in self._spec.column_names
        )
        each = zip(self.terms, worded, self._spec.column_names, strict=True)
        return {term: words for term, words, name in each if not _BASIS.search(name)}

    def periodic(self, name: Hashable) -> list[int]:
        """The positions of the columns that hold a sine or a cosine of this covariate."""
        found = []
        for term, columns in self._spec.term_indices.items():
            waves = " ".join(f.expr for f in term.factors if _WAVE.search(f.expr))
            found += columns * (name in [v.column for v in self._parsed.used(waves).values()])
        return found

    @property
    def sources(self) -> list[tuple[str, frozenset[Hashable]]]:
        """For each column, the formula's term that made it, and that term's covariates."""
        found = []
        for term, columns in self._spec.term_indices.items():
            used = self._parsed.used(" ".join(factor.expr for factor in term.factors))
            found += [(str(term), frozenset(v.column for v in used.values()))] * len(columns)
        return found

    def design(self, data: pd.DataFrame, in_days: Collection[Hashable] = ()) -> Floats:
        """The design matrix of any rows. Dates in the columns `in_days` are given as `numbers`."""
        frame = self._frame(data, in_days)
        for alias, centre in self._centres.items():
            frame[alias] -= centre
        return self._evaluate(self._spec, frame, data.index).to_numpy(dtype=float)

    def numbers(self, values: pd.Series, name: Hashable) -> Floats:
        """A covariate as numbers. A date counts the days since 1970, and a duration its days."""
        what = f"Column {name!r}"
        if name in self.dated:
            return as_days(values, what, self.dated[name])
        return as_numbers(values, what)

    def is_categorical(self, name: Hashable) -> bool:
        """Whether the terms take a column as categories."""
        return Variable(name, True) in self._variables.values()

    def _frame(self, data: pd.DataFrame, in_days: Collection[Hashable] = ()) -> pd.DataFrame:
        """The columns under their aliases, with aliases for their categories too."""
        frame = pd.DataFrame(index=range(len(data)))
        for alias, (name, categorical) in self._variables.items():
            values, what = column(data, name, "formula"), f"Column {name!r}"
            if (missing := values.isna().to_numpy()).any():
                raise InputError(
                    f"{what} is missing in row {listing(data.index[missing])}. Give it, or pass "
                    f"fill={name!r} to take it from the nearest site."
                )
            if categorical:
                known, (codes, met) = Known(self._levels[alias], what), factorize(values, what)
                names = [f"{alias}{k}" for k in range(len(known.labels))]
                frame[alias] = pd.Categorical.from_codes(known.require(met, _UNKNOWN)[codes], names)
            else:
                plain = name in in_days
                frame[alias] = as_numbers(values, what) if plain else self.numbers(values, name)
        for alias, (compared, text) in self._parsed.texts.items():
            if alias in self._code:
                known = Known(self._levels[compared], "formula")
                frame[alias] = f"{compared}{known.require([text], _UNKNOWN)[0]}"
        return frame

    def _evaluate(self, spec: Any, frame: pd.DataFrame, index: pd.Index) -> Any:
        """formulaic's matrix for a sum of terms, or for the `spec` of an earlier matrix."""
        frame = frame.reset_index(drop=True)
        try:
            with np.errstate(all="ignore"), warnings.catch_warnings():
                warnings.simplefilter("ignore")
                if isinstance(spec, str):
                    # As in R, a regression's products come last. A trend keeps its order.
                    formula = Formula(spec, _ordering="degree" if self._parsed.grouped else "none")
                    matrix = formula.get_model_matrix(frame, context=CONTEXT, na_action="ignore")
                else:
                    matrix = spec.get_model_matrix(frame, context=CONTEXT)
        except (FormulaicError, ValueError, TypeError, ArithmeticError) as error:
            reason = self._parsed.named(str(error).splitlines()[0])
            raise InputError(f"The formula cannot be applied: {reason}") from None
        bad = ~np.isfinite(matrix.to_numpy(dtype=float))
        if bad.any():
            term = self._parsed.named(matrix.columns[bad.any(axis=0)][0])
            raise InputError(f"{term} is not finite in row {listing(index[bad.any(axis=1)])}.")
        return matrix


class Trend(Terms):
    """The response and the design matrix of a formula, but for its group terms.

    The fitted `rows` are those with a response and every covariate, among the `usable` ones.

    Powers of large numbers, such as UTM metres, can be too alike for floating point. `design` then
    measures those columns from their means, and `to_terms` maps its coefficients to the user's.
    """

    def __init__(self, parsed: Parsed, data: pd.DataFrame, usable: np.ndarray) -> None:
        self._parsed = parsed
        self.name = re.sub(r"^I\((.*)\)$", r"\1", parsed.named(parsed.response))
        values = self._responses(data)
        self.measured = values.notna().all(axis=1).to_numpy()
        covariates = [variable.column for variable in parsed.used(parsed.trend).values()]
        self.rows = np.flatnonzero(self.measured & usable & complete_rows(data, covariates))
        if not self.rows.size:
            place = "" if parsed.grouped else ", its place"
            raise InputError(f"No row has {self.name}{place} and all its covariates.")
        fitted = data.iloc[self.rows]
        self._response = Terms(parsed, f"0 + {parsed.response}", values.iloc[self.rows])
        if len(self._response.terms) != 1:
            raise InputError(f"The response {self.name} must be one column.")
        self.response: Floats = self._response.design(values.iloc[self.rows])[:, 0]
        super().__init__(parsed, parsed.trend, fitted)
        self._centres, self.to_terms = basis.centring(self._frame(fitted), self._apply)

    def respond(self, data: pd.DataFrame) -> Floats:
        """The response of any rows; NaN where it is missing."""
        values, response = self._responses(data), np.full(len(data), np.nan)
        if (known := values.notna().all(axis=1).to_numpy()).any():
            response[known] = self._response.design(values[known])[:, 0]
        return response

    def _responses(self, data: pd.DataFrame) -> pd.DataFrame:
        """The response's columns: as numbers, but for those that it compares with a label."""
        found = pd.DataFrame(index=data.index)
        for name, categorical in self._parsed.used(self._parsed.response).values():
            values = column(data, name, "formula")
            found[name] = values.array if categorical else as_numbers(values, f"Column {name!r}")
        return found

    def _apply(self, frame: pd.DataFrame) -> Floats:
        return self._evaluate(self._spec, frame, frame.index).to_numpy(dtype=float)


def reference_lines(*parts: Terms) -> list[str]:
    """The lines of a printed model that name its reference categories."""
    found = {name: label for part in parts for name, label in part.references.items()}
    return [f"the reference category of {name} is {shown(label)}" for name, label in found.items()]


def with_dates(data: pd.DataFrame, names: Sequence[Hashable]) -> pd.DataFrame:
    """The table with text, periods and date objects in these columns as plain dates."""
    data = data.copy(deep=False)
    for name in names:
        if holds_dates(values := column(data, name, "data")):
            data[name] = as_times(values, f"Column {name!r}").array
    return data


def _doubt_categories(variable: Variable, levels: pd.Index) -> None:
    """Warn of a column that is categories only because it is text."""
    name = variable.column
    if len(levels) == 1:
        warn(f"Column {name!r} is {listing(levels)} in every record, so it adds no term.")
    if len(levels) > 2 and holds_dates(levels):
        warn(
            f"Column {name!r} holds dates as text, so each date was taken for a category. Write "
            f"I({name}) for a slope in time, or C({name}) if categories are meant."
        )
    texts = [label for label in levels if isinstance(label, str)]
    words = [text for text in texts if meaning(text.replace(",", "."))[0] != "number"]
    codes = any(re.fullmatch(r"0\d+", text) for text in texts)
    if len(texts) > 2 and 3 * len(words) <= len(texts) and not codes:
        culprit = f", because of {listing(words[:3])}" if words else ""
        warn(
            f"Column {name!r} holds numbers as text{culprit}, so each value was taken for a "
            f"category. Convert it with pd.to_numeric, or write C({name}) if that is meant."
        )
