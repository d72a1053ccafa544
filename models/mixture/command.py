"""``gibbsmith fit mixture``."""

from dataclasses import dataclass
from typing import Any, Literal

from gibbsmith.models.shared.command import (
    Column,
    Command,
    Whole,
    Words,
    given,
    number_or_word,
    pick,
)


@dataclass(frozen=True, kw_only=True)
class DPMixtureCommand(Command):
    """Estimate a density and its clusters (gs.DPMixture).

    Parameters
    ----------
    y
        The column of values, if the file has several.
    alpha
        The concentration: a number (1 by default) or estimate.
    kernel
        One variance for all clusters (location, the default), or one for each.
    truncation
        The most components that the methods other than gibbs use, 20 by default.
    priors
        NAME=VALUE pairs.
    method
        The algorithm, gibbs by default.
    """

    name = "mixture"

    y: Column = None
    alpha: str | None = None
    kernel: Literal["location", "location-scale"] | None = None
    truncation: Whole = None
    priors: Words = None
    method: Literal["gibbs", "nuts", "cavi", "advi"] = "gibbs"

    def columns(self, names: Any) -> tuple[list[Any], list[Any]]:
        return [pick(names, self.y, "--y").name], []

    def build(self, model: Any, table: Any) -> Any:
        alpha = {} if self.alpha is None else {"alpha": number_or_word(self.alpha)}
        options = given(self, "kernel", "truncation", "priors")
        return model(pick(table, self.y, "--y"), **options, **alpha)
