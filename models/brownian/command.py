"""``gibbsmith fit brownian``."""

from dataclasses import dataclass
from typing import Annotated, Any

from cyclopts import Parameter

from gibbsmith.models.shared.command import (
    SEVERAL,
    InTime,
    Method,
    Whole,
    Words,
    column_list,
    given,
    number_or_word,
)


@dataclass(frozen=True, kw_only=True)
class BrownianMixtureCommand(InTime):
    """Find regimes of volatility in prices, or kinds of moving particle (gs.BrownianMixture).

    Parameters
    ----------
    value
        The column of prices or positions, or two or three for motion in a plane or in space.
    log
        Fit the natural logarithm of the values, as prices need. --se and --priors are then of that.
        By default the likelihood decides.
    time
        The column of numbers or dates. Without it, rows are one step apart, in the order of any
        dates, unless a count such as frame skips.
    path
        The column or columns that tell paths apart.
    increments
        The values are changes, such as returns.
    switching
        Whether a path moves between regimes, as by default, or keeps one.
    se
        The error of a position: a number, or a column for each value. It needs --no-switching.
    alpha
        The concentration, 1 by default.
    truncation
        The most regimes, 20 by default.
    priors
        NAME=VALUE pairs.
    method
        The sampler, gibbs by default.
    """

    name = "brownian"

    value: Annotated[list[str], SEVERAL]
    log: Annotated[bool | None, Parameter(negative="--no-log")] = None
    path: Words = None
    increments: bool = False
    switching: Annotated[bool, Parameter(negative="--no-switching")] = True
    se: Words = None
    alpha: float | None = None
    truncation: Whole = None
    priors: Words = None
    method: Method = "gibbs"

    def columns(self, names: Any) -> tuple[list[Any], list[Any]]:
        value, se, path = (column_list(names, w) or [] for w in (self.value, self.se, self.path))
        return [*value, *se, self.time], path

    def build(self, model: Any, table: Any) -> Any:
        value, se, path = (column_list(table, w) for w in (self.value, self.se, self.path))
        if se and len(se) == 1 and not isinstance(number := number_or_word(se[0]), str):
            se = number
        options = given(self, "increments", "switching", "alpha", "truncation", "priors")
        return model(
            table, value, path=path, se=se, time=self.time_column(table), log=self.log, **options
        )
