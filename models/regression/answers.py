"""Means, contrasts and slopes, from the arguments with which a user asks for them."""

from collections.abc import Hashable, Mapping
from typing import Any, NamedTuple

import numpy as np
import pandas as pd

from gibbsmith.core import checks, results
from gibbsmith.core.errors import InputError, warn
from gibbsmith.core.types import Floats
from gibbsmith.models.regression import covariates
from gibbsmith.models.regression.covariates import Covariate, Grid
from gibbsmith.models.regression.draws import Parameters
from gibbsmith.models.regression.inputs import Table
from gibbsmith.models.regression.population import Population
from gibbsmith.models.shared import contrasts as tables
from gibbsmith.models.shared.predictive import warn_of_unstable_means
from gibbsmith.models.shared.structured.smooth import Smooth
from gibbsmith.models.shared.transforms import BackTransform

#: A table has at most so many rows.
MOST_COMBINATIONS = 10_000


class Question(NamedTuple):
    """A covariate at some `places`, in each combination of the `cells`.

    `hidden` names the covariates that are set to one value, and so need no column in a table.
    """

    focus: Covariate | None
    places: Floats | None
    cells: Grid
    hidden: list[Hashable]

    @classmethod
    def read(cls, table: Table, focus: Hashable | None, by: Any, at: Any) -> "Question":
        """`places` is None unless `at` gives those of the focus."""
        if not isinstance(at := {} if at is None else at, Mapping | pd.Series):
            raise InputError(
                f'at must be a dict of values by column, as in {{"age": 40}}, not '
                f"{checks.briefly(at)}."
            )
        given = {}
        for name, values in at.items():
            covariate = covariates.find(table, name, "at")
            given[covariate.name] = covariate, covariate.read(values, f"at[{name!r}]")
            for curve in table.structured.curves:
                if curve.covariates[0] == covariate.name and curve.by != covariate.name:
                    _warn_if_beyond(table, curve, *given[covariate.name])
        several = isinstance(by, list | pd.Index) or (
            isinstance(by, tuple) and by not in table.covariates
        )
        asked = [] if by is None else by if several else [by]
        split = {c.name: c for c in (covariates.find(table, name, "by") for name in asked)}
        main = None if focus is None else covariates.find(table, focus, "focus")
        if main is not None and main.name in split:
            raise InputError(
                f"{main.name!r} is both the focus and in by. To choose its values, use at."
            )
        places = given.pop(main.name)[1] if main and main.name in given else None
        axes = [given.pop(name, (each, each.usual())) for name, each in split.items()]
        hidden = [name for name, (_, values) in given.items() if values.size == 1]
        return cls(main, places, Grid((*axes, *given.values())), hidden)

    def usual(self) -> "Question":
        """With the focus at its usual places, if it has no others."""
        lacking = self.focus is not None and self.places is None
        return self._replace(places=self.focus.usual()) if self.focus and lacking else self

    def grid(self, draws: int) -> Grid:
        """All the combinations, if so many draws of them are not too many."""
        grid = self.cells
        if self.focus is not None and self.places is not None:
            grid = grid.crossed(self.focus, self.places)
        if grid.size > min(MOST_COMBINATIONS, results.CEILING // (4 * draws)):
            raise InputError(
                f"That makes {grid.size:,} combinations, which are too many. Ask for fewer "
                "values, with by and at."
            )
        return grid

    def keys(self, grid: Grid) -> dict[Hashable, pd.Index]:
        return {name: values for name, values in grid.values().items() if name not in self.hidden}


def _warn_if_beyond(table: Table, curve: Smooth, covariate: Covariate, places: Floats) -> None:
    frame = table.fitted.iloc[np.zeros(places.size, dtype=int)].copy()
    frame[covariate.name] = places
    if covariate.labels is None:
        curve.warn_if_beyond(frame, [covariate.name])


def back_transform(table: Table, asked: Any) -> BackTransform | None:
    """How to undo a transform of the response, if that is asked for and there is one."""
    if not checks.flag(asked, "back_transform"):
        return None
    if table.family.takes_labels:
        return None
    back = BackTransform.of(table.parsed, table.trend.name, "Transform the draws of predict.")
    if back is None and table.family.linear:
        warn(
            f"The formula does not transform {table.trend.name}, so back_transform does nothing. "
            "If that column is a logarithm, fit its exponential, as in log(ratio) ~ ..."
        )
    return back


def _means(draws: Parameters, grid: Grid, back: BackTransform | None) -> Floats:
    values = Population(draws).means(grid)
    return back.inverse(values) if back else values


def _labelled(table: pd.DataFrame, back: BackTransform | None, start: str = "") -> pd.DataFrame:
    """A table whose corner says what its back-transformed numbers are."""
    if back is None:
        return table
    table.attrs["scale"] = words = f"{start}{back.mean_words}"
    return table.rename_axis(columns=words)


def means(
    draws: Parameters, question: Question, back: BackTransform | None, prob: float
) -> pd.DataFrame:
    grid = question.usual().grid(draws.count)
    values = _means(draws, grid, back)
    if back or draws.family.multiplicative:
        warn_of_unstable_means(values, pd.RangeIndex(grid.size), "the interval")
    return _labelled(tables.tabulate(question.keys(grid), values, prob), back)


def contrasts(
    draws: Parameters,
    question: Question,
    reference: Any,
    ratio: bool,
    back: BackTransform | None,
    prob: float,
) -> pd.DataFrame:
    focus, places, cells, _ = question.usual()
    if focus is None or places is None:
        raise InputError("contrasts needs a focus: the covariate whose values are compared.")
    if ratio and not back and BackTransform.logarithm(draws.table.parsed):
        warn(
            f"These are ratios of the means of {draws.table.trend.name}, which change with the "
            "unit. For ratios of geometric means, add back_transform=True."
        )
    base = places[:1] if reference is None else focus.read([reference], "reference")
    places = places if base[0] in places else np.r_[base, places]
    grid = question._replace(places=places).grid(draws.count)
    values = _means(draws, grid, back).reshape(draws.count, cells.size, -1)
    position = int(np.argmax(places == base[0]))
    if not ratio and (back or draws.family.multiplicative):
        gaps = np.delete(values - values[..., [position]], position, 2).reshape(draws.count, -1)
        warn_of_unstable_means(np.abs(gaps), pd.RangeIndex(gaps.shape[1]), "the interval")
    given = question.keys(cells), focus.name, focus.values(places), values, position, ratio, prob
    return _labelled(tables.contrasts(*given), back, "ratio of " if ratio else "difference in ")


def slopes(draws: Parameters, question: Question, prob: float) -> pd.DataFrame:
    if (focus := question.focus) is None:
        raise InputError("slopes needs a focus: the number along which the response changes.")
    if focus.labels is not None:
        raise InputError(
            f"The formula takes {focus.name!r} as categories, so it has no slope. Use contrasts."
        )
    grid = question.grid(draws.count)
    keys: dict[Hashable, Any] = dict(question.keys(grid))
    keys.setdefault(focus.name, ["all"] * grid.size)
    values = Population(draws).slopes(focus.name, grid)
    if draws.family.multiplicative:
        warn_of_unstable_means(np.abs(values), pd.RangeIndex(grid.size), "the interval")
    return tables.tabulate(keys, values, prob)
