"""From a user's table and formula to arrays, for the fitted rows and for new ones."""

import copy
from collections.abc import Hashable
from typing import Any, NamedTuple, Self

import numpy as np
import pandas as pd

from gibbsmith.core import checks, data_checks
from gibbsmith.core.checks import as_numbers, column, counted, listing
from gibbsmith.core.errors import InputError
from gibbsmith.core.missing import MISSING, STRINGIFIED
from gibbsmith.core.types import Floats, Ints
from gibbsmith.models.regression.group_effects import Factor, GroupEffects
from gibbsmith.models.shared import records
from gibbsmith.models.shared.formula import Parsed
from gibbsmith.models.shared.trend import Trend, with_dates


class Rows(NamedTuple):
    """Rows as arrays. A level beyond its factor's fitted ones is new."""

    y: Floats
    se: Floats  #: ones, where σ is estimated
    x: Floats  #: rows × terms
    z: Floats  #: rows × effects
    level: Ints  #: rows × factors

    def take(self, which: Ints) -> "Rows":
        return Rows._make(array[which] for array in self)


def tidied(data: Any, formula: str, se: Hashable | None) -> pd.DataFrame:
    """The columns that the model uses, without rows of totals, and with "nan" made missing."""
    whole = data_checks.without_summaries(checks.as_frame(data))
    parsed = _parse(formula, whole, se)
    numbers, labels = parsed.columns()
    numbers += [] if se is None else [checks.find_column(whole, se, "se")]
    table = parsed.select(whole, numbers)
    table = table[[name for name in whole.columns if name in table.columns]]
    try:
        response = as_numbers(table[numbers[0]], f"The response {numbers[0]!r}")
    except InputError as error:
        if table[numbers[0]].dtype.kind == "f":
            raise
        raise InputError(f"{error} This model is for measurements, not categories.") from None
    responses = [variable.column for variable in parsed.used(parsed.response).values()]
    table = with_dates(table, [name for name in parsed.columns()[0] if name not in responses])
    records.tidy_columns(table, labels, numbers)
    data_checks.warn_of_repeats(whole, response)
    return table


def _parse(formula: str, data: pd.DataFrame, se: Hashable | None) -> Parsed:
    apart = [] if se is None else [checks.find_column(data, se, "se")]
    return Parsed(formula, data, grouped=True, apart=apart)


class Table:
    """A tidy table under a formula: its complete `rows`, and how to read any others.

    `trend` is the fixed part, and `ranef` the group effects, which lme4 calls random effects.
    """

    def __init__(self, data: pd.DataFrame, formula: str, se: Hashable | None) -> None:
        self.data, self.formula = data, formula
        self.se = None if se is None else checks.find_column(data, se, "se")
        parsed = _parse(formula, data, se)
        responses = [v.column for v in parsed.used(parsed.response).values()]
        self._numbers = [*parsed.columns()[0], self.se]
        used = [*self._numbers, *parsed.columns()[1]]
        self._needed = [name for name in data.columns if name in used]
        usable = records.complete_rows(data, self._needed)
        self.trend = trend = Trend(parsed, data, usable)
        self.fitted = fitted = data.iloc[trend.rows]
        self.labels = records.row_labels(data.index)[trend.rows]
        self.left_out = len(data) - len(fitted)
        if self.left_out:
            gaps, lost = [name for name in self._needed if data[name].hasnans], data.index[~usable]
            rows = f"{self.left_out:,} of {counted(len(data), 'row')}"
            records.warn_of_left_out(f"{rows}, for a missing {listing(gaps)}", lost, 5)
        self.ranef, level = GroupEffects.of(parsed, fitted)
        if len(responses) == 1 and responses[0] in self.covariates:
            raise InputError(f"formula has {listing(responses)} on both sides of its ~.")
        if self.se in responses and len(responses) == 1:
            raise InputError(f"se names {self.se!r}, which is the response.")
        self.rows = Rows(trend.response, self._errors(fitted), *self._terms(fitted), level)

    @property
    def factors(self) -> list[Factor]:
        return self.ranef.factors

    @property
    def covariates(self) -> list[Hashable]:
        """The columns of the fixed part and of the slopes."""
        parts = [self.trend, *self.ranef.terms]
        return list(dict.fromkeys(name for part in parts for name in part.covariates))

    def read(self, frame: pd.DataFrame, noisy: bool) -> Rows:
        """New rows with no response. They need standard errors only if they are `noisy`."""
        frame = self._blanked(frame)
        for name in self.covariates:
            if (missing := column(frame, name, "new_data").isna().to_numpy()).any():
                raise InputError(
                    f"new_data has no {name!r} in row {listing(frame.index[missing])}."
                )
        if noisy and self.se is not None and not checks.has_column(frame, self.se):
            raise InputError(
                f"new_data needs the column {self.se!r}, the standard error of each new value. "
                'To predict the true value behind it, pass kind="signal".'
            )
        se = self._errors(frame) if noisy else np.ones(len(frame))
        return Rows(np.full(len(frame), np.nan), se, *self._terms(frame), self.ranef.locate(frame))

    def read_measured(self, frame: pd.DataFrame) -> tuple[Rows, pd.Index]:
        """The complete ones among new rows with a response, and their labels."""
        frame = self._blanked(data_checks.without_summaries(frame))
        y = self.trend.respond(frame)
        kept = records.scorable_rows(frame, y, self._needed)
        return self.read(frame[kept], noisy=True)._replace(y=y[kept]), frame.index[kept]

    def without(self, fold: Ints) -> tuple[Self, Rows]:
        """This table less some rows, with the same terms; and those rows, as new ones."""
        rest, kept = copy.copy(self), np.delete(np.arange(self.rows.y.size), fold)
        rest.ranef, level = self.ranef.among(self.rows.level, kept)
        rows = self.rows._replace(level=level)
        rest.rows, rest.labels = rows.take(kept), self.labels[kept]
        return rest, rows.take(fold)

    def _blanked(self, frame: pd.DataFrame) -> pd.DataFrame:
        """New rows, in which text that stands for a missing value is missing."""
        frame = frame.copy(deep=False)
        for name in (name for name in self.data.columns if checks.has_column(frame, name)):
            values = column(frame, name, "new_data")
            if values.dtype.kind == "O":
                blank = MISSING if name in self._numbers else STRINGIFIED - {*self.data[name]}
                frame[values.name] = values.mask(values.isin(blank)).array
        return frame

    def _terms(self, frame: pd.DataFrame) -> tuple[Floats, Floats]:
        slopes = [terms.design(frame) for terms in self.ranef.terms]
        return self.trend.design(frame), np.hstack([np.empty((len(frame), 0)), *slopes])

    def _errors(self, frame: pd.DataFrame) -> Floats:
        if self.se is None:
            return np.ones(len(frame))
        what = f"The standard errors in {self.se!r}"
        se = as_numbers(column(frame, self.se, "se"), f"Column {self.se!r}")
        if (bad := ~(se > 0)).any():
            raise InputError(
                f"{what} must be above zero, but row {listing(frame.index[bad], 3)} has "
                f"{listing(se[bad], 3)}. Correct them, or remove those rows."
            )
        if not records.NARROWEST < se.min() <= se.max() < records.WIDEST:
            raise InputError(f"{what} run from {se.min():g} to {se.max():g}, which is too extreme.")
        return se
