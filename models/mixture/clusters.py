"""What a mixture fit says about the clusters, whichever method made it."""

from functools import cached_property
from typing import Any

import numpy as np
import pandas as pd
import xarray as xr

from gibbsmith.core import results
from gibbsmith.core.checks import as_series
from gibbsmith.core.errors import InputError
from gibbsmith.core.types import Floats, Ints, Result
from gibbsmith.custom_steps.kernels.mixture.terms import memberships
from gibbsmith.models.mixture import draws
from gibbsmith.models.mixture.inputs import Inputs
from gibbsmith.models.shared import partitions

#: The most records in a co-clustering matrix, and in the search for a partition.
MOST_RECORDS = 5000

#: A record is doubtful if it is in its cluster with a lower probability than this.
SURE = 0.8

#: The more records, the less the draws differ. Memberships average no fewer draws than this.
FEWEST_DRAWS = 20

#: The prior has set a cluster's spread if the whole interval is above a multiple of its records'
#: own sd: the first for one variable, and the second for a table, whose covariances need pooling.
WIDENED = 1.25, 2.5

#: That sd counts only for so many records, which belong with so high a mean probability.
FEWEST_RECORDS, DISTINCT = 10, 0.95


def _positions(inputs: Inputs, subset: Any) -> Ints:
    n = inputs.count
    if subset is None:
        return np.arange(n)
    if isinstance(subset, int | np.integer) and not isinstance(subset, bool):
        if subset < 1:
            raise InputError(f"subset must be at least 1, not {subset}.")
        return np.argsort(inputs.points.y[:, 0], kind="stable")[results.spaced(n, int(subset))]
    chosen = as_series(subset, "subset").to_numpy()
    if chosen.dtype.kind not in "iu" or not chosen.size or chosen.min() < 0 or chosen.max() >= n:
        raise InputError(f"subset must be a number of records, or positions from 0 to {n - 1}.")
    return chosen


def _some_draws(idata: Result, records: int) -> Ints:
    return results.spaced(results.draw_count(idata), max(draws.CHUNK // records, 1000))


def coclustering(inputs: Inputs, idata: Result, subset: Any) -> xr.DataArray:
    records = _positions(inputs, subset)
    if records.size > MOST_RECORDS:
        raise InputError(
            f"The co-clustering of {records.size:,} records would take "
            f"{records.size**2 * 8e-9:,.1f} GB; the limit is {MOST_RECORDS:,} records. Pass "
            "subset=500 for records spread over the data, or subset=[...] with their positions."
        )
    labels = draws.labels_of(inputs, idata, records, _some_draws(idata, records.size))
    coords: dict[str, Any] = {"obs": records, "other": records}
    if not inputs.several:
        coords["value"] = "obs", inputs.records.to_numpy()[records, 0]
    return xr.DataArray(partitions.together(labels), coords, ("obs", "other"), "coclustering")


def _owned(counts: Floats) -> np.ndarray:
    return (counts.argmax(axis=-1)[..., None] == np.arange(counts.shape[-1])) & (counts > 0)


def match(counts: Floats) -> Floats:
    """Each component's share in each cluster, from draws × components × clusters of records.

    A component goes whole to the cluster that holds most of its records. A cluster that gets none
    in this way is merged with another in that draw, and takes its own records' part of each.
    """
    owned = _owned(counts)
    parts = counts / np.maximum(counts.sum(axis=-1, keepdims=True), 1)
    taken = parts * ~owned.any(axis=1, keepdims=True)
    return taken + owned * (1 - taken.sum(axis=-1, keepdims=True))


class Grouping:
    """The best partition of a fit, and the components that make up its clusters in each draw."""

    def __init__(self, inputs: Inputs, idata: Result) -> None:
        self.inputs, self.idata = inputs, idata
        self.searched = _positions(inputs, MOST_RECORDS)
        self.which = _some_draws(idata, self.searched.size)

    @cached_property
    def _labels(self) -> Ints:
        return draws.labels_of(self.inputs, self.idata, self.searched, self.which)

    @cached_property
    def _found(self) -> Ints:
        """The least variation sets a record apart if no cluster has it with probability ½.

        In a table, where missing cells make that common, such clusters join their likeliest others.
        """
        values = self.inputs.points.y[self.searched, 0]
        found = partitions.best(self._labels, values)
        real = _owned(counts := self._counts(found)).any(axis=1).mean(axis=0) >= 0.5
        if real.all() or not self.inputs.several:
            return found
        homeless = np.flatnonzero(~real[found])
        shares = np.take_along_axis(match(counts * real), self._labels[:, homeless, None], 1)
        found[homeless] = (shares.sum(axis=0) + real).argmax(axis=1)
        return partitions.numbered(found, values)

    def _counts(self, found: Ints) -> Floats:
        height, width = results.draws_of(self.idata, "weight", "latent").shape[1], found.max() + 1
        counts = [np.bincount(row * width + found, None, height * width) for row in self._labels]
        return np.reshape(counts, (-1, height, width))

    @cached_property
    def _shares(self) -> Floats:
        return match(self._counts(self._found))

    @cached_property
    def partition(self) -> pd.Series:
        y, found = self.inputs.points.y[:, 0], self._found
        if y.size == found.size:
            clusters = np.empty_like(found)
        elif self.inputs.several:
            clusters = self._own[:, :-1].argmax(axis=1)
        else:
            searched = y[self.searched]
            clusters = found[np.searchsorted((searched[1:] + searched[:-1]) / 2, y)]
        clusters[self.searched] = found
        return pd.Series(clusters, self.inputs.records.index, name="cluster")

    def _memberships(self, x: pd.DataFrame | None) -> Floats:
        most = max(draws.CHUNK // self.inputs.count, FEWEST_DRAWS)
        some = results.spaced(self.which.size, most)
        shares = np.dstack([self._shares[some], ~self._shares[some].any(axis=-1)])
        terms = draws.mixtures_of(self.inputs, self.idata, self.which[some]).terms()
        y, cells = self.inputs.points if x is None else self.inputs.standardise(x)
        odds = memberships(y, terms, cells, np.ascontiguousarray(shares), x is None)
        odds /= odds.sum(axis=1, keepdims=True)
        return odds

    @cached_property
    def _own(self) -> Floats:
        return self._memberships(None)

    def probabilities(self, x: pd.DataFrame | None = None) -> pd.DataFrame:
        """Those of new records, or of the fitted ones."""
        odds = self._own if x is None else self._memberships(x)
        columns = pd.Index([*range(odds.shape[1] - 1), "new"], name="cluster")
        return pd.DataFrame(odds, (self.inputs.records if x is None else x).index, columns)

    @property
    def certainty(self) -> Floats:
        """Each record's probability of being in the cluster that the partition gives it."""
        return self._own[np.arange(self.inputs.count), self.partition.to_numpy()]

    def table(self, prob: float) -> pd.DataFrame:
        """Shares are posterior means, which add up to one. Centres and spreads are medians."""
        inputs, ends = self.inputs, [0.5, (1 - prob) / 2, (1 + prob) / 2]
        weight, location, scale = (
            results.draws_of(self.idata, name, "latent")[self.which].reshape(
                *self._shares.shape[:2], -1
            )
            for name in ("weight", "location", "scale")
        )
        mass = np.maximum(weight, 1e-300) * self._shares
        share = mass.sum(axis=1) / mass.sum(axis=(1, 2))[:, None]
        mass = (mass / mass.sum(axis=1, keepdims=True)).swapaxes(1, 2)
        # An unused component may lie absurdly far away.
        used = self._shares.any(axis=-1, keepdims=True)
        offset, scale = np.where(used, location - inputs.mean, 0), np.where(used, scale, 0)
        centre = mass @ offset
        spread = np.sqrt(mass @ scale**2 + np.maximum(mass @ offset**2 - centre**2, 0))
        found = {("share", ""): np.vstack([share.mean(axis=0), np.quantile(share, ends[1:], 0)])}
        for name, values in (("centre", inputs.mean + centre), ("spread", spread)):
            for j, label in enumerate(inputs.records.columns):
                found[name, f"[{label}]" * inputs.several] = np.quantile(values[..., j], ends, 0)
        table = {"records": np.bincount(self.partition)}
        for (name, suffix), rows in found.items():
            names = (f"{name}{end}{suffix}" for end in ("", "_lower", "_upper"))
            table |= dict(zip(names, rows, strict=True))
        return pd.DataFrame(table).rename_axis("cluster")

    def widened(self, table: pd.DataFrame) -> str | None:
        """A sentence on the first cluster of a `table` that the model makes wider than it is."""
        inputs, groups = self.inputs, self.partition.to_numpy()
        records = inputs.records.groupby(groups)
        own, lower = records.std().to_numpy(), table.filter(regex="^spread_lower").to_numpy()
        wide = (lower > WIDENED[inputs.several] * own) & (own > inputs.resolution / 2)
        for k, j in np.argwhere(wide & (records.count().to_numpy() >= FEWEST_RECORDS)):
            if self.certainty[groups == k].mean() > DISTINCT:
                advice = "Fit that cluster's records by themselves."
                if inputs.priors.precision_rate:
                    advice = "The default kernel and priors, with no precision_rate, learn it."
                return (
                    f"The prior sets the spread of {inputs.names[j]} in cluster {k}, whose records "
                    f"have a standard deviation of only {own[k, j]:.3g}. {advice}"
                )
        return None
