"""Named results with their models, and whether two of them score the same records."""

from collections.abc import Hashable, Mapping
from dataclasses import dataclass
from functools import cached_property
from typing import Any

import numpy as np
import pandas as pd
import xarray as xr

from gibbsmith.core import compat, diagnostics, encoding
from gibbsmith.core.checks import counted, listing
from gibbsmith.core.errors import InputError, shareable
from gibbsmith.core.types import Result
from gibbsmith.models.alignment import as_fitted
from gibbsmith.models.base import Model
from gibbsmith.models.definition import Definition
from gibbsmith.models.rebuilding import Rebuilt, rebuild, require_fit


@dataclass(frozen=True, eq=False)
class Fit:
    """A result under the user's name for it."""

    name: Hashable
    given: Result

    @cached_property
    def idata(self) -> Result:
        """The result in the order in which it was fitted."""
        return as_fitted(self.definition, self.given)

    @cached_property
    def posterior(self) -> xr.Dataset:
        return compat.group(self.idata, "posterior")

    @property
    def attrs(self) -> dict[Hashable, Any]:
        return compat.group(self.given, "posterior").attrs

    @cached_property
    def _rebuilt(self) -> Rebuilt:
        return rebuild(self.given)

    @property
    def model(self) -> Model:
        return self._rebuilt.model

    @property
    def definition(self) -> Definition:
        return self._rebuilt.definition

    @property
    def of_states(self) -> bool:
        """Whether the records are a sequence of states, with probabilities."""
        return self.definition.observed.states is not None

    @property
    def notices(self) -> list[str]:
        """The warnings that building the model and fitting it gave."""
        return shareable(self._rebuilt.notices + encoding.loads(self.attrs["notices"]))

    @cached_property
    def records(self) -> pd.Series:
        return self.definition.observed.records()

    @property
    def is_mcmc(self) -> bool:
        return self.attrs["method"] in ("gibbs", "nuts")

    @property
    def is_exact(self) -> bool:
        """Whether the draws are independent, and from the posterior itself."""
        return self.attrs["method"] == "gibbs" and self.definition.exact

    @cached_property
    def convergence(self) -> pd.DataFrame:
        """Quantiles of each scalar, with R-hat and ESS unless the fit is variational."""
        table = diagnostics.convergence(self.posterior)
        return table if self.is_mcmc else table[["median", "lower", "upper"]]

    @cached_property
    def divergences(self) -> int:
        stats = compat.groups_of(self.idata).get("sample_stats", xr.Dataset())
        return int(stats["diverging"].sum()) if "diverging" in stats else 0


def named_fits(fits: Any, fewest: int = 1) -> list[Fit]:
    """The fits in a dict of results, each checked."""
    if not isinstance(fits, Mapping) or compat.is_result(fits):
        raise InputError('fits must be a dict of results by name: {"first": idata, ...}.')
    if len(fits) < fewest:
        raise InputError(f"fits must hold at least {counted(fewest, 'result')}, not {len(fits)}.")
    for name, idata in fits.items():
        try:
            require_fit(idata)
        except InputError as error:
            raise InputError(f"{name!r}: {error}") from None
    return [Fit(name, idata) for name, idata in fits.items()]


def _differing(first: np.ndarray, second: np.ndarray) -> np.ndarray:
    """Where two vectors differ by more than the rounding of an average."""
    if first.dtype.kind == "f":
        apart = np.abs(first - second) > 1e-13 * np.abs(first)
        return np.flatnonzero(apart | (np.isnan(first) != np.isnan(second)))
    return np.flatnonzero(first.astype(object) != second.astype(object))


def why_incomparable(first: Fit, second: Fit) -> str | None:
    """How the records that two fits score differ, and how to mend it; None if they do not."""
    pair = f"{first.name!r} and {second.name!r}"
    if first.of_states != second.of_states:
        return (
            f"One of {pair} gives probabilities of states, and the other densities of "
            "measurements. Compare each with models of its own kind."
        )
    a, b = (fit.records.to_numpy(dtype=None if fit.of_states else float) for fit in (first, second))
    if len(a) != len(b):
        mend = (
            "Build every chain on the same sequence with the same given=, at least the largest "
            "order, so that all condition on the same first states."
            if first.of_states
            else "Fit both to the same rows, with the same missing values and the same unit=."
        )
        return f"{pair} score different records: {len(a):,} and {len(b):,} of them. {mend}"
    places = _differing(a, b)
    if not places.size:
        return None
    if first.of_states:
        mend = "Build both on the same sequence, with the same labels and the same given=."
    elif not _differing(np.sort(a), np.sort(b)).size:
        mend = (
            "They hold the same values in another order: sort the rows alike (by path, if there "
            "are paths), and fit again."
        )
    elif places.size > len(a) / 2 and np.all(np.diff(b[np.argsort(a)]) >= 0):
        mend = (
            "One looks like a transform of the other, such as a logarithm or another unit. "
            "Densities on different scales cannot be compared: fit both on one scale."
        )
    else:
        mend = "Fit both to the same data."
    return (
        f"{pair} were fitted to different data: record {places[0]} is {listing([a[places[0]]])} "
        f"in one and {listing([b[places[0]]])} in the other. {mend}"
    )
