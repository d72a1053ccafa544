"""``gibbsmith fit mixture``."""

from dataclasses import dataclass
from pathlib import Path
from typing import Annotated, Any, Literal

from cyclopts import Parameter

from gibbsmith.core.errors import InputError
from gibbsmith.models.shared.command import (
    Command,
    Whole,
    Words,
    column_list,
    given,
    number_or_word,
    one_column,
    paired_files,
)


@dataclass(frozen=True, kw_only=True)
class DPMixtureCommand(Command):
    """Estimate a density and its clusters (gs.DPMixture).

    Parameters
    ----------
    y
        The column or columns of values, if the file has several.
    alpha
        The concentration: a number (1 by default) or estimate.
    kernel
        One covariance for all clusters (location), or one for each (the default).
    truncation
        The most components that the methods other than gibbs use, 20 by default.
    priors
        NAME=VALUE pairs, or paper for the paper's model of one column.
    resolution
        The unit of rounding: one number, one for each column, or COLUMN=UNIT pairs. By default
        it is read from the ties; 0 makes the values exact.
    method
        The algorithm, gibbs by default.
    clusters
        A CSV file for each cluster's share, centre and spread.
    memberships
        A CSV file for each record's cluster and probabilities.
    new
        A file of new rows, for --predictions.
    predictions
        A CSV file for the new rows' probabilities and log densities.
    """

    name, printed = "mixture", 3

    y: Annotated[Words, Parameter(alias="--column")] = None
    alpha: str | None = None
    kernel: Literal["location", "location-scale"] | None = None
    truncation: Whole = None
    priors: Words = None
    resolution: Words = None
    method: Literal["gibbs", "nuts", "cavi", "advi"] = "gibbs"
    clusters: Path | None = None
    memberships: Path | None = None
    new: Path | None = None
    predictions: Path | None = None

    def _values(self, table: Any) -> Any:
        from gibbsmith.core.checks import has_column, listing

        if not self.y and len(table.columns) > 1:
            raise InputError(
                f"Name one or more columns of measurements with --y, from {listing(table, 20)}."
            )
        names = self.y if self.y and has_column(table, self.y[0]) else column_list(table, self.y)
        return table[[one_column(table, name, "--y").name for name in names or [None]]]

    def _resolution(self) -> Any:
        words = self.resolution or []
        if words and all("=" in word for word in words):
            pairs = (word.rpartition("=") for word in words)
            return {name: number_or_word(unit) for name, _, unit in pairs}
        units = [number_or_word(word) for word in words]
        return units[0] if len(units) == 1 else units or None

    def columns(self, names: Any) -> tuple[list[Any], list[Any]]:
        return list(self._values(names)), []

    def build(self, model: Any, table: Any) -> Any:
        options = given(self, "alpha", "kernel", "truncation", "priors")
        return model(self._values(table), resolution=self._resolution(), **options)

    def files(self) -> tuple[list[Path], dict[str, Path]]:
        return paired_files(self, "predictions", "clusters", "memberships")

    def table(self, option: str, model: Any, idata: Any, others: list[Any]) -> Any:
        if option == "--clusters":
            return model.clusters(idata)
        x = self._values(others[0]) if option == "--predictions" else None
        odds = model.cluster_probabilities(idata, x)
        table = odds.add_prefix("p_").set_axis(odds.index if x is None else x.index)
        best = model.partition(idata) if x is None else odds.idxmax(axis=1)
        table.insert(0, "cluster", best.to_numpy())
        return table if x is None else table.assign(log_density=model.score(idata, x).to_numpy())
