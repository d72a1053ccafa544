"""The scale on which a report and its figures give the response, and curves on that scale."""

import re
from typing import NamedTuple, Self

import numpy as np

from gibbsmith.core.errors import InputError
from gibbsmith.core.types import Floats
from gibbsmith.models.regression.covariates import Covariate, Grid
from gibbsmith.models.regression.draws import Parameters
from gibbsmith.models.regression.population import Population
from gibbsmith.models.shared.transforms import BackTransform

#: A report takes each row by itself up to so many draws × rows × combinations.
EXACT_WORK = 2_000_000

#: A figure has at most so many curves.
MOST_CURVES = 30


class Curve(NamedTuple):
    """The mean along a covariate, in each of some `cells`. `bounds` is 3 × cells × places."""

    focus: Covariate
    places: Floats
    cells: Grid
    bounds: Floats  #: the centre, and the ends of its 95% interval
    measure: str


class Scale(NamedTuple):
    """A population, with the words for its mean and any logarithm that is undone."""

    population: Population
    measure: str
    back: BackTransform | None = None

    @classmethod
    def as_fitted(cls, draws: Parameters, back: BackTransform | None = None) -> Self:
        """The scale of `means`."""
        words = back.mean_words if back else draws.family.mean_words(draws.table.trend.name)
        return cls(Population(draws, exact_work=EXACT_WORK), words, back)

    @classmethod
    def natural(cls, draws: Parameters) -> Self:
        """The scale that a reader expects: a logarithm is undone, and a count is a rate."""
        table, family = draws.table, draws.family
        measure = family.mean_words(table.trend.name)
        if back := BackTransform.logarithm(table.parsed) if family.linear else None:
            name = back.name + f" {'+-'[back.shift < 0]} {abs(back.shift):g}" * bool(back.shift)
            back = back._replace(name=name, shift=0.0)
            measure = family.mean_words(name).replace(
                "mean", "geometric mean", family.centre == "mean"
            )
        logs = [re.fullmatch(r"log\(([^,]+)\)", part.terms[0]) for part in table.offsets]
        natural = family.multiplicative or (back is not None and back.rate == 1)
        if rates := natural and len(logs) == 1 and logs[0] is not None:
            measure += f" per unit of {logs[0] and logs[0][1]}"
        return cls(Population(draws, rates=rates, exact_work=EXACT_WORK), measure, back)

    @property
    def ratio(self) -> str:
        """The name of a ratio of two means, if effects are given as such."""
        family = self.population.draws.family
        return "ratio" if self.back else family.ratio * family.multiplicative

    def in_units(self, means: Floats) -> Floats:
        return self.back.inverse(means) if self.back else means

    def curve(self, focus: Covariate, cells: Grid, places: Floats | None = None) -> Curve:
        """The means along a covariate. They are posterior medians, unless they are linear."""
        if sum(each.size > 1 for _, each in cells.axes) and cells.size > MOST_CURVES:
            raise InputError(
                f"by makes {cells.size:,} curves, and a figure holds {MOST_CURVES}. Choose some "
                "with at, or use means."
            )
        places = self.population.along(focus) if places is None else places
        grid = cells.crossed(focus, places)
        population = self.population
        if focus.labels is None:
            population = population.sketch(grid.size)
        means = population.means(grid)
        bounds = np.quantile(means, [0.5, 0.025, 0.975], axis=0)
        if population.linear:
            bounds[0] = means.mean(axis=0)
        bounds = self.in_units(bounds).reshape(3, cells.size, -1)
        return Curve(focus, places, cells, bounds, self.measure)
