"""From a user's table and formula to arrays, for the fitted rows and for new ones."""

import copy
from collections.abc import Collection, Hashable
from typing import Any, NamedTuple, Self

import numpy as np
import pandas as pd

from gibbsmith.core import checks, data_checks
from gibbsmith.core.checks import column, counted, listing
from gibbsmith.core.errors import InputError
from gibbsmith.core.missing import MISSING, STRINGIFIED
from gibbsmith.core.types import Floats, Ints
from gibbsmith.models.regression.group_effects import Factor, GroupEffects
from gibbsmith.models.regression.scale_by import GroupScales
from gibbsmith.models.shared import records
from gibbsmith.models.shared.families.base import Family, Response
from gibbsmith.models.shared.outcome import Outcome
from gibbsmith.models.shared.structured.adjacency import Adjacency, read_adjacency
from gibbsmith.models.shared.structured.terms import StructuredTerms
from gibbsmith.models.shared.trend import Terms, with_dates


class Rows(NamedTuple):
    """A `Response`, and the rows' designs. A level beyond its factor's fitted ones is new."""

    y: Floats
    se: Floats
    trials: Floats
    side: Floats
    offset: Floats
    x: Floats  #: rows × terms
    z: Floats  #: rows × effects
    level: Ints  #: rows × factors
    basis: Floats  #: rows × the curves' coefficients
    place: np.ndarray  #: rows × processes
    group: Ints  #: the level of ``scale_by``, or zeros

    @property
    def response(self) -> Response:
        return Response(self.y, self.se, self.trials, self.side)

    def take(self, which: Ints) -> "Rows":
        return Rows._make(array[which] for array in self)


def tidy_table(data: Any, formula: str, family: Family, scale_by: Any, adjacency: Any) -> "Table":
    """The columns that the model uses, without rows of totals, and with "nan" made missing."""
    whole = data_checks.without_summaries(checks.as_frame(data))
    outcome = Outcome(whole, formula, family)
    numbers, labels = outcome.parsed.columns()
    scaled = [] if scale_by is None else [checks.find_column(whole, scale_by, "scale_by")]
    labels += scaled
    table = outcome.parsed.select(whole, [*outcome.known, *scaled])
    table = table[[name for name in whole.columns if name in table.columns]]
    response = outcome.tidy(table)
    numbers = [name for name in numbers if name not in outcome.columns]
    named = {t.kind: outcome.parsed.variables.get(t.variable) for t in outcome.parsed.structured}
    table = with_dates(table, numbers)
    numbers += [name for name in outcome.known if name != outcome.family.censored]
    records.tidy_columns(table, labels, numbers)
    # A run of counts or answers may well recur, so only other signs show that rows were pasted.
    data_checks.warn_of_repeats(whole, 0 * response if family.discrete else response)
    if adjacency is not None:
        if (area := named.get("bym2")) is None:
            raise InputError("adjacency is for a term bym2(area), which the formula does not have.")
        complete = records.complete_rows(table, [*outcome.columns, *numbers, *labels])
        adjacency = read_adjacency(adjacency, table[area.column][complete])
    return Table(table, formula, family, next(iter(scaled), None), adjacency)


class Table:
    """A tidy table under a formula and a family: its complete `rows`, and how to read any others.

    `trend` is the fixed part, `ranef` the group effects, which lme4 calls random effects, and
    `structured` the curves and processes. `scales` is that of ``scale_by``, or None.
    """

    def __init__(
        self,
        data: pd.DataFrame,
        formula: str,
        family: Family,
        scale_by: Hashable | None = None,
        adjacency: Adjacency | None = None,
    ) -> None:
        self.data, self.formula, self.adjacency = data, formula, adjacency
        self._outcome = outcome = Outcome(data, formula, family)
        self.parsed = parsed = outcome.parsed
        numbers, labels = parsed.columns()
        self._numbers, labels = [*numbers, *outcome.known], [*labels, scale_by]
        self._needed = [name for name in data.columns if name in [*self._numbers, *labels]]
        usable = records.complete_rows(data, self._needed)
        self.trend, response = outcome.learn(data, usable)
        self.family, self.fitted = outcome.family, data.iloc[self.trend.rows]
        self.labels = records.row_labels(data.index)[self.trend.rows]
        self.left_out = len(data) - len(self.fitted)
        if self.left_out:
            gaps, lost = [name for name in self._needed if data[name].hasnans], data.index[~usable]
            rows = f"{self.left_out:,} of {counted(len(data), 'row')}"
            records.warn_of_left_out(f"{rows}, for a missing {listing(gaps)}", lost, 5)
        self.ranef, level = GroupEffects.of(parsed, self.fitted)
        #: The terms that are added to η with a coefficient of 1.
        self.offsets = [Terms(parsed, f"0 + {code}", self.fitted) for code in parsed.offsets]
        responses = [variable.column for variable in parsed.used(parsed.response).values()]
        within = [v.column for t in parsed.structured for v in parsed.used(t.variable).values()]
        if len(responses) == 1 and responses[0] in [*self.covariates, *within]:
            raise InputError(f"formula has {listing(responses)} on both sides of its ~.")
        #: How many of the first terms a result leaves out: an intercept that the family hides.
        self.hidden = int(family.hides_intercept)
        if self.hidden and self.trend.terms[0] != "Intercept":
            raise InputError(
                f"Under the {family.name} family the cutpoints are the intercepts, so the formula "
                "cannot remove the intercept. Leave out its 0 or - 1."
            )
        self.structured = terms = StructuredTerms(parsed, self.fitted, adjacency)
        self.scales = None
        group: Ints = np.zeros(response.y.size, dtype=np.int64)
        if scale_by is not None:
            self.scales = GroupScales(scale_by, self.fitted, response.y, self.family)
            group = self.scales.level
        others = terms.basis(self.fitted), terms.locate(self.fitted), group
        self.rows = Rows(*response, *self.designs(self.fitted), level, *others)

    def settings(self) -> dict[str, Any]:
        """The arguments beside the data, the formula and the family, if they were given."""
        found = {} if self.scales is None else {"scale_by": self.scales.column}
        return found | ({} if self.adjacency is None else {"adjacency": self.adjacency.settings()})

    @property
    def effects(self) -> list[str]:
        """The labels of ``sd``."""
        return [*self.ranef.names, *self.structured.effects]

    @property
    def terms(self) -> list[str]:
        """The labels of ``beta``."""
        return self.trend.terms[self.hidden :]

    @property
    def blurring(self) -> list[str]:
        """The processes that have about one yes or no, or one rating, at each node.

        The data can hardly tell such a one from the logistic errors, whose scale is the unit of η.
        """
        single = self.family.takes_labels and self.rows.trials.max() == 1
        each = zip(self.structured.processes, self.rows.place["left"].T, strict=True)
        return [s.term.text for s, k in each if single and k.size < 2 * np.unique(k).size]

    def along(self, name: Hashable) -> tuple[tuple[int, ...], tuple[int, ...]]:
        """The columns of x and then the basis that repeat along a number; and its other ones."""
        cycle, width = self.trend.periodic(name), len(self.trend.terms)
        used = [k for k, (_, sources) in enumerate(self.trend.sources) if name in sources]
        for curve, span in zip(self.structured.curves, self.structured.spans, strict=False):
            if name in curve.covariates:
                used += (own := range(width + span.values.start, width + span.values.stop))
                cycle += own if curve.period and name != curve.by else []
        return tuple(cycle), tuple(k for k in used if k not in cycle)

    @property
    def factors(self) -> list[Factor]:
        return self.ranef.factors

    @property
    def parts(self) -> list[Terms]:
        """The fixed part, the terms that vary by group, and the offsets."""
        return [self.trend, *self.ranef.terms, *self.offsets]

    @property
    def covariates(self) -> list[Hashable]:
        """The columns of the `parts`."""
        return list(dict.fromkeys(name for part in self.parts for name in part.covariates))

    @property
    def alone(self) -> Rows:
        """The rows, with their levels marked as new in any factor that has one row in each level.

        The other rows say nothing of such an effect, so the log-likelihood integrates it out. It
        does the same for a row that has a time or an area to itself.
        """
        count = self.rows.y.size
        single = np.array([factor.size == count for factor in self.factors], dtype=int)
        place = self.structured.alone(self.rows.place)
        return self.rows._replace(level=self.rows.level + count * single, place=place)

    def read(self, frame: pd.DataFrame, noisy: bool) -> Rows:
        """New rows with no response. Only `noisy` ones need standard errors or trials."""
        frame = self._blanked(frame)
        rows = self._rows(frame, self._outcome.unseen(frame, noisy), noisy)
        for curve in self.structured.curves:
            curve.warn_if_beyond(frame)
        return rows

    def read_measured(self, frame: pd.DataFrame) -> tuple[Rows, pd.Index]:
        """The complete ones among new rows with a response, and their labels."""
        frame = self._blanked(self._outcome.with_sides(data_checks.without_summaries(frame)))
        y = self._outcome.values(frame)
        kept = records.scorable_rows(frame, y, self._needed)
        return self._rows(frame[kept], self._outcome.read(frame[kept], y[kept])), frame.index[kept]

    def _rows(self, frame: pd.DataFrame, response: Response, noisy: bool = True) -> Rows:
        for name in self.covariates:
            if (missing := column(frame, name, "new_data").isna().to_numpy()).any():
                raise InputError(
                    f"new_data has no {name!r} in row {listing(frame.index[missing])}."
                )
        group = (
            self.scales.locate(frame) if self.scales and noisy else np.zeros(len(frame), np.int64)
        )
        others = self.structured.basis(frame), self.structured.locate(frame), group
        return Rows(*response, *self.designs(frame), self.ranef.locate(frame), *others)

    def without(self, fold: Ints) -> tuple[Self, Rows]:
        """This table less some rows, with the same terms; and those rows, as new ones."""
        rest, kept = copy.copy(self), np.delete(np.arange(self.rows.y.size), fold)
        rest.ranef, level = self.ranef.among(self.rows.level, kept)
        rows = self.rows._replace(level=level)
        rest.rows, rest.labels = rows.take(kept), self.labels[kept]
        rest.fitted = self.fitted.iloc[kept]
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

    def designs(
        self, frame: pd.DataFrame, in_days: Collection[Hashable] = ()
    ) -> tuple[Floats, Floats, Floats]:
        """The rows' offset, x and z. Dates in the columns `in_days` are given as numbers."""
        none = np.empty((len(frame), 0))
        offset, slopes = (
            np.hstack([none, *(terms.design(frame, in_days) for terms in parts)])
            for parts in (self.offsets, self.ranef.terms)
        )
        return offset.sum(axis=1), self.trend.design(frame, in_days), slopes
