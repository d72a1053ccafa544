"""``gibbsmith fit regression``."""

from dataclasses import dataclass
from typing import Any

from gibbsmith.models.shared.command import Method, Predicting, Words, given


@dataclass(frozen=True, kw_only=True)
class RobustRegressionCommand(Predicting):
    """Fit a regression with group effects that outliers cannot drag (gs.RobustRegression).

    Parameters
    ----------
    formula
        In lme4's syntax, and in quotation marks: "y ~ x + (1 + x | group)".
    se
        The column of known standard errors, as in a meta-analysis.
    nu
        Degrees of freedom: a number, inf or estimate. By default 5, or inf with --se.
    priors
        NAME=VALUE pairs.
    method
        The sampler, gibbs by default.
    """

    name = "regression"

    formula: str
    se: str | None = None
    nu: str | None = None
    priors: Words = None
    method: Method = "gibbs"

    def columns(self, names: Any) -> tuple[list[Any], list[Any]]:
        from gibbsmith.models.shared.formula import Parsed

        numbers, labels = Parsed(self.formula, names, grouped=True).columns()
        return [*numbers, self.se], labels

    def build(self, model: Any, table: Any) -> Any:
        return model(table, self.formula, **given(self, "se", "nu", "priors"))
