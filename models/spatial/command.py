"""``gibbsmith fit spatial``."""

from dataclasses import dataclass
from pathlib import Path
from typing import Annotated, Any, Literal

from gibbsmith.core.errors import InputError
from gibbsmith.models.shared.command import (
    PREDICTIONS,
    SEVERAL,
    Method,
    Numbers,
    Predicting,
    Words,
    comma_list,
    given,
)


@dataclass(frozen=True, kw_only=True)
class SpatialGPCommand(Predicting):
    """Fit a trend and a Matérn field to values at places (gs.SpatialGP).

    Parameters
    ----------
    formula
        The response and its trend, in quotation marks: "rain ~ elevation".
    coords
        The coordinate columns: --coords lon lat.
    time
        The column of times, when sites have several records.
    lonlat
        The coordinates are longitude and latitude in degrees; distances are then in km.
    nu
        The smoothness, or several values to put a prior on: 0.5 1.5 2.5 by default.
    ranges
        The grid of ranges. By default it comes from the data.
    nuggets
        The grid of nugget ratios. By default it comes from the data.
    site_noise
        Give each site an effect of its own.
    time_field
        Add a field that changes with time.
    neighbors
        Let each site depend on so many others. By default, 20 if there are over 2,000 sites.
    anisotropy
        Learn a direction in which the correlation reaches further.
    se
        The column of known standard errors.
    priors
        paper, for a smoothness of 2.5 and priors that are flat in log range and log nugget.
    threshold
        Add to --predictions the chance of exceeding this value.
    back_transform
        For a response such as log(zinc): give --predictions, and --threshold, in measured units.
    method
        The sampler, gibbs by default.
    """

    name = "spatial"

    formula: str
    coords: Annotated[list[str], SEVERAL]
    time: str | None = None
    lonlat: bool = False
    nu: Numbers = None
    ranges: Numbers = None
    nuggets: Numbers = None
    site_noise: bool = False
    time_field: Literal["independent", "ar1"] | None = None
    neighbors: int | None = None
    anisotropy: bool = False
    se: str | None = None
    priors: Words = None
    threshold: Annotated[float | None, PREDICTIONS] = None
    back_transform: Annotated[bool, PREDICTIONS] = False
    method: Method = "gibbs"

    def files(self) -> tuple[list[Path], dict[str, Path]]:
        if self.new is None and (self.threshold is not None or self.back_transform):
            raise InputError("--threshold and --back-transform go with --new and --predictions.")
        return super().files()

    def of_predict(self) -> dict[str, Any]:
        return given(self, "threshold", "back_transform")

    def columns(self, names: Any) -> tuple[list[Any], list[Any]]:
        from gibbsmith.models.shared.formula import Parsed

        numbers, labels = Parsed(self.formula, names).columns()
        (numbers if self.time_field == "ar1" else labels).append(self.time)
        return [*numbers, *comma_list(self.coords), self.se], labels

    def build(self, model: Any, table: Any) -> Any:
        options = ("time", "lonlat", "nu", "ranges", "nuggets", "site_noise", "time_field")
        chosen = given(self, *options, "neighbors", "anisotropy", "se", "priors")
        return model(table, self.formula, comma_list(self.coords), **chosen)
