"""``gibbsmith fit brownian``."""

from dataclasses import dataclass
from pathlib import Path
from typing import Annotated, Any

from cyclopts import Parameter

from gibbsmith.core.errors import InputError
from gibbsmith.models.shared.command import (
    SEVERAL,
    Command,
    Method,
    Whole,
    Words,
    given,
    named,
    number_or_word,
)


def _with_logarithms(table: Any, value: list[str]) -> tuple[Any, list[str]]:
    """The table with the logarithms of these columns, and their names."""
    import numpy as np

    from gibbsmith.core import scrutiny
    from gibbsmith.core.checks import as_numbers, listing
    from gibbsmith.models.brownian.reading import find_values

    # A total, or a code for a missing value, cannot be recognised from its logarithm.
    table, names = scrutiny.without_summaries(table).copy(), find_values(table, value)
    logarithms = {}
    for name in names:
        values = as_numbers(table[name], f"Column {name!r}")
        if (bad := values <= 0).any():
            raise InputError(
                f"--log needs values above zero, but {name!r} is {listing(values[bad], 3)} in row "
                f"{listing(table.index[bad], 3)}. If a value is missing, leave it empty."
            )
        scrutiny.warn_of_sentinel(values, f"Column {name!r}")
        logarithms[f"log({name})"] = np.log(values)
    return table.assign(**logarithms), [f"log({name})" for name in names]


@dataclass(frozen=True, kw_only=True)
class BrownianMixtureCommand(Command):
    """Find regimes of volatility in prices, or kinds of moving particle (gs.BrownianMixture).

    Parameters
    ----------
    value
        The column of log prices or positions, or two or three for motion in a plane or in space.
    log
        Fit the natural logarithm of the values, as prices need. --se and --priors are then of that.
    time
        The column of numbers or dates. Without it, rows are one unit apart.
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
    log: bool = False
    time: str | None = None
    path: Words = None
    increments: bool = False
    switching: Annotated[bool, Parameter(negative="--no-switching")] = True
    se: Words = None
    alpha: float | None = None
    truncation: Whole = None
    priors: Words = None
    method: Method = "gibbs"

    def columns(self, names: Any) -> tuple[list[Any], list[Any]]:
        value, se, path = (named(names, w) or [] for w in (self.value, self.se, self.path))
        return [*value, *se, self.time], path

    def files(self) -> tuple[list[Path], dict[str, Path]]:
        if self.log and self.increments:
            raise InputError(
                "--log is for prices, and --increments for changes, such as returns. Give only one."
            )
        return super().files()

    def build(self, model: Any, table: Any) -> Any:
        value, se, path = (named(table, w) for w in (self.value, self.se, self.path))
        if se and len(se) == 1 and not isinstance(number := number_or_word(se[0]), str):
            se = number
        if self.log:
            table, value = _with_logarithms(table, value)
        options = given(self, "time", "increments", "switching", "alpha", "truncation", "priors")
        return model(table, value, path=path, se=se, **options)
