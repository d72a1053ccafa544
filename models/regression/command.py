"""``gibbsmith fit regression``."""

from dataclasses import dataclass
from pathlib import Path
from typing import Annotated, Any, Literal

from gibbsmith.core.errors import InputError
from gibbsmith.models.shared.command import (
    PREDICTIONS,
    Method,
    Predicting,
    Words,
    comma_list,
    given,
)


@dataclass(frozen=True, kw_only=True)
class RobustRegressionCommand(Predicting):
    """Fit a regression with group effects, for any kind of response (gs.Regression).

    Parameters
    ----------
    formula
        In lme4's syntax, and in quotation marks: "y ~ x + (1 + x | group)". It may add a curve
        s(x), serial correlation ar1(time | id), and neighbouring areas bym2(area).
    family
        normal, student, binomial, poisson, negative-binomial, gamma or ordinal. Without it, the
        model is gs.RobustRegression, for measurements that may have outliers.
    trials
        The column of each row's number of trials, for the binomial family.
    order
        The response's labels, from the lowest to the highest, or a failure and then a success.
    zero_inflated
        For counts: a share of the rows is zero whatever their mean.
    censored
        The column that says left or right where a value is only a limit. Cells such as <1.0 need
        none.
    scale_by
        For measurements: a column of categories, each of which has its own sigma.
    adjacency
        For bym2(area): a table with a row for each pair of neighbours; or polygons with the column
        of areas, in a .geojson, .gpkg or .shp file.
    se
        The column of known standard errors, as in a meta-analysis.
    variance
        The column of their squares, in place of --se.
    nu
        Degrees of freedom: a number, inf or estimate. By default 5, or inf with --se.
    priors
        NAME=VALUE pairs.
    method
        The sampler, gibbs by default.
    kind
        For --predictions: observation, the default; or signal, for a mean or a probability.
    back_transform
        For --predictions: undo a logarithm or square root of the response.
    focus
        The covariate whose effect the findings open with: by default the first.
    by
        The covariates at whose values that effect is given: by default those it interacts with.
    """

    name = "regression"

    formula: str
    family: str | None = None
    trials: str | None = None
    order: Words = None
    zero_inflated: bool = False
    censored: str | None = None
    scale_by: str | None = None
    adjacency: Path | None = None
    se: str | None = None
    variance: str | None = None
    nu: str | None = None
    priors: Words = None
    method: Method = "gibbs"
    kind: Annotated[Literal["observation", "signal"], PREDICTIONS] = "observation"
    back_transform: Annotated[bool, PREDICTIONS] = False
    focus: str | None = None
    by: Words = None

    def columns(self, names: Any) -> tuple[list[Any], list[Any]]:
        from gibbsmith.models.shared.formula import Parsed

        apart = [self.se, self.variance, self.trials, self.censored]
        numbers, labels = Parsed(self.formula, names, grouped=True).columns()
        labels += [self.scale_by] if self.scale_by else []
        if self.order:
            return [*numbers[1:], *apart], [*labels, numbers[0]]
        return [*numbers, *apart], labels

    def build(self, model: Any, table: Any) -> Any:
        from gibbsmith.models.regression.model import Regression

        options = given(self, "se", "variance", "nu", "censored", "scale_by", "priors")
        options |= {"adjacency": _read_adjacency(*self.sources())} if self.adjacency else {}
        if self.family is None and not (self.trials or self.order or self.zero_inflated):
            return model(table, self.formula, **options)
        if self.family is None:
            raise InputError("--trials, --order and --zero-inflated need a --family.")
        options |= given(self, "family", "trials", "zero_inflated")
        return Regression(self._ordered(table) if self.order else table, self.formula, **options)

    def sources(self) -> list[Path]:
        return [self.adjacency.expanduser()] if self.adjacency else []

    def of_predict(self) -> dict[str, Any]:
        return {"kind": self.kind, "back_transform": self.back_transform}

    def question(self) -> dict[str, Any]:
        return given(self, "focus", "by")

    def _ordered(self, table: Any) -> Any:
        """The table with its response as an ordered categorical."""
        import pandas as pd

        from gibbsmith.core.checks import factorize
        from gibbsmith.core.labels import Known

        name, order = self.columns(table)[1][-1], comma_list(self.order or [])
        if self.family not in ("binomial", "ordinal") or len(set(order)) < len(order):
            raise InputError("--order names each label once, for --family binomial or ordinal.")
        codes, met = factorize(table[name], f"Column {name!r}")
        places = pd.Series([*Known(order, f"Column {name!r}").require(met, "is not among"), -1])
        table = table.copy(deep=False)
        table[name] = pd.Categorical.from_codes(places.to_numpy()[codes], order, ordered=True)
        return table


def _read_adjacency(path: Path) -> Any:
    """Polygons, if the file's ending says so; and otherwise a table of pairs of labels."""
    if path.suffix.lower() not in (".geojson", ".gpkg", ".shp"):
        from gibbsmith.data.columns import Uses
        from gibbsmith.data.tables import read_numbered

        def labels(names: Any) -> Uses:
            return Uses(set(names), set(names))

        try:
            table, rows = read_numbered(path, None, None, None, None, (), choose=labels)
        except InputError as error:
            raise InputError(f"--adjacency takes a plain table of pairs. {error}") from None
        return table.set_axis(rows)
    try:
        import geopandas
    except ImportError:
        raise InputError('Polygons need GeoPandas: install "gibbsmith[maps]".') from None
    try:
        return geopandas.read_file(path.resolve())
    except RuntimeError as error:
        raise InputError(f"--adjacency: {error}") from None
