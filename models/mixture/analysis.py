"""What a mixture fit says about the density and the clusters, whichever method made it."""

from collections.abc import Iterator, Mapping
from functools import cached_property
from typing import Any

import numpy as np
import pandas as pd
import xarray as xr
from scipy import special, stats

from gibbsmith.core import compat, results, stopwatch
from gibbsmith.core.checks import as_series
from gibbsmith.core.errors import InputError
from gibbsmith.core.threads import in_threads
from gibbsmith.core.types import Floats, Ints, Result
from gibbsmith.custom_steps.kernels.mixture.densities import log_density, memberships
from gibbsmith.custom_steps.kernels.mixture.leave_one_out import log_leave_one_out, neighbours
from gibbsmith.custom_steps.kernels.shared.variation_of_information import least_variation
from gibbsmith.models.mixture import draws
from gibbsmith.models.mixture.inputs import Inputs, Points

#: Equal values of the log-likelihood are moved apart by less than this.
TIE_BREAK = 1e-8
DRAWS_A_THREAD = 250

#: Densities of several variables are compared at so many points from each fit.
COMPARED_POINTS = 1000

#: The most records in a co-clustering matrix, and in the search for a partition.
MOST_RECORDS = 5000

#: A record is doubtful if it is in its cluster with a lower probability than this.
SURE = 0.8

#: Membership probabilities average fewer draws as the records grow, but no fewer than this.
FEWEST_DRAWS = 20

#: The prior has set a cluster's spread if the whole interval is above a multiple of its records'
#: own sd: the first for one variable, and the second for a table, whose covariances need pooling.
WIDENED = 1.25, 2.5

#: That sd counts only in a cluster of at least so many records, with this mean `certainty`.
FEWEST_RECORDS, DISTINCT = 10, 0.95


def grid(inputs: Inputs, column: int = 0, size: int = 300, margin: float = 0.1) -> Floats:
    """Points across a column: evenly spaced, and also where the records lie."""
    values = inputs.records.iloc[:, column].dropna().to_numpy()
    reach = max(margin * np.ptp(values), inputs.resolution[column])
    even = np.linspace(values.min() - reach, values.max() + reach, size)
    return np.union1d(even, np.quantile(values, np.linspace(0, 1, size // 3)))


def _log_densities(points: Points, terms: Floats) -> Iterator[Floats]:
    """The log density as draws × points, for one piece of the points at a time."""
    for run in results.pieces(len(points.y), len(terms), draws.CHUNK):
        y, cells = points.some(run)
        yield log_density(y, terms, cells)


def log_predictive(inputs: Inputs, idata: Result, x: pd.DataFrame) -> Floats:
    """The logarithm of the posterior mean density, averaged over any interval of rounding."""
    terms, points = draws.mixtures_of(inputs, idata).terms(), inputs.standardise(x)
    sums = [special.logsumexp(part, axis=0) for part in _log_densities(points, terms)]
    return np.concatenate(sums) - np.log(len(terms)) - inputs.log_unit(points)


def log_likelihood(inputs: Inputs, idata: Result) -> Floats:
    """Each record's density given the other records' clusters, or else given the drawn mixture.

    Both give the exact leave-one-out density as a harmonic mean, but only the first has a small
    variance at an outlier. It needs the labels, exact cells, and the whole Dirichlet process.
    """
    posterior, (y, cells) = compat.group(idata, "posterior"), inputs.points
    exact = posterior.attrs["method"] in ("gibbs", "nuts") and cells is None
    exact = exact and not posterior.attrs.get("truncation_binds")
    if exact and "label" in compat.group(idata, "latent"):
        values = _collapsed_log_likelihood(inputs, idata)
        tied = np.full(len(y), not inputs.process.hyperparameters)
    else:
        values = log_density(y, draws.mixtures_of(inputs, idata).terms(), cells)
        tied = inputs.records.isna().all(axis=1).to_numpy()
    # These depend on the labels alone, or on nothing, and ArviZ refuses a tail of equal values.
    values[:, tied] += TIE_BREAK * (results.draws_of(idata, "weight", "latent")[:, :1] - 0.5)
    values -= inputs.log_unit(inputs.points)
    return values


def _collapsed_log_likelihood(inputs: Inputs, idata: Result) -> Floats:
    """Each standardised record's density given the other records and their clusters."""
    y, prior, tops = inputs.points.y, inputs.process.prior, draws.tops_of(inputs, idata)
    labels = np.ascontiguousarray(results.draws_of(idata, "label", "latent"), np.int32)
    width, nearest, out = int(labels.max()) + 1, neighbours(y), np.empty(labels.shape)

    def fill(some: slice) -> None:
        out[some] = log_leave_one_out(y, nearest, labels[some], width, tops[some], prior)

    list(in_threads(fill, results.pieces(len(labels), 1, DRAWS_A_THREAD)))
    return out


def _bands(points: Points, terms: Floats, prob: float) -> Floats:
    """The posterior mean density and the ends of its central interval, as 3 × points."""
    rows = []
    for values in map(np.exp, _log_densities(points, terms)):
        band = np.quantile(values, [(1 - prob) / 2, (1 + prob) / 2], axis=0)
        rows.append([values.mean(axis=0), *band])
    return np.concatenate(rows, axis=1)


def density(inputs: Inputs, idata: Result, x: pd.DataFrame, prob: float) -> xr.Dataset:
    """The density before any rounding. A row with missing cells gets that of its other cells."""
    terms, points = draws.mixtures_of(inputs, idata).terms(), inputs.standardise(x, rounded=False)
    rows = _bands(points, terms, prob) / np.exp(inputs.log_unit(points))
    dim, labels = ("row", x.index) if inputs.several else ("x", x.iloc[:, 0])
    named = {name: (dim, row) for name, row in zip(("mean", "lower", "upper"), rows, strict=True)}
    return xr.Dataset(named, {dim: labels.to_numpy()}, {"prob": prob})


def marginal_density(
    inputs: Inputs, idata: Result, columns: list[int], x: Floats, prob: float, most: int
) -> Floats:
    """The `_bands` of some columns, at rows x of their values, from at most `most` draws."""
    which = results.spaced(results.draw_count(idata), most)
    terms, unit = draws.mixtures_of(inputs, idata, which, columns).terms(), inputs.unit[columns]
    y = np.ascontiguousarray((x - inputs.mean[columns]) / unit)
    return _bands(Points(y, None), terms, prob) / unit.prod()


def cluster_count(idata: Result) -> pd.Series:
    counts = pd.Series(results.draws_of(idata, "n_clusters"), name="n_clusters")
    return counts.value_counts(normalize=True).sort_index().rename("probability")


def _positions(inputs: Inputs, subset: Any) -> Ints:
    """The records that `subset` means: all, those listed, or so many along the first column."""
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
    """The positions of as many draws as the labels of so many records have room for."""
    return results.spaced(results.draw_count(idata), max(draws.CHUNK // records, 1000))


def coclustering(inputs: Inputs, idata: Result, subset: Any) -> xr.DataArray:
    """The posterior similarity matrix: the probability that two records share a cluster."""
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
    together = np.zeros((records.size, records.size))
    for k in range(labels.max() + 1):
        inside = labels == k
        member = inside[inside.any(axis=1)].astype(np.float32)
        together += member.T @ member
    return xr.DataArray(together / len(labels), coords, ("obs", "other"), "coclustering")


def _renumber(clusters: Ints, values: Floats) -> Ints:
    """The same clusters, numbered from 0 in order of their means of `values`."""
    found = np.unique(clusters, return_inverse=True)[1]
    return np.argsort(np.argsort(np.bincount(found, values) / np.bincount(found)))[found]


def _is_majority(counts: Floats) -> np.ndarray:
    """Whether each cluster, on the last axis, holds most of each component's records."""
    return (counts.argmax(axis=-1)[..., None] == np.arange(counts.shape[-1])) & (counts > 0)


def component_shares(counts: Floats) -> Floats:
    """Each component's share in each cluster, from draws × components × clusters of records.

    A component goes whole to the cluster that holds most of its records. A cluster that gets none
    in this way is merged with another in that draw, and takes its own records' part of each.
    """
    owned = _is_majority(counts)
    parts = counts / np.maximum(counts.sum(axis=-1, keepdims=True), 1)
    taken = parts * ~owned.any(axis=1, keepdims=True)
    return taken + owned * (1 - taken.sum(axis=-1, keepdims=True))


class BestPartition:
    """The partition of least expected variation of information, and its clusters' posteriors.

    Components are numbered differently in each draw, so `component_shares` matches them to the
    clusters draw by draw. `searched` are the records in the search, sorted by the first column
    as `least_variation` needs them, and `which` are the draws. The loss is Meilă's (2007), as
    Wade and Ghahramani (2018) use it.
    """

    def __init__(self, inputs: Inputs, idata: Result) -> None:
        self.inputs, self.idata = inputs, idata
        self.searched = _positions(inputs, MOST_RECORDS)
        self.which = _some_draws(idata, self.searched.size)

    @cached_property
    def _labels(self) -> Ints:
        return draws.labels_of(self.inputs, self.idata, self.searched, self.which)

    @cached_property
    def _best(self) -> Ints:
        """The cluster of each searched record.

        The loss sets a record apart if no cluster has it with probability ½, which missing cells
        make common. So in a table, a cluster that has no component of its own in most draws is
        dissolved, and its records join their likeliest others.
        """
        values = self.inputs.points.y[self.searched, 0]
        found = _renumber(least_variation(np.ascontiguousarray(self._labels.T)), values)
        lasting = _is_majority(counts := self._counts(found)).any(axis=1).mean(axis=0) >= 0.5
        if lasting.all() or not self.inputs.several:
            return found
        orphans = np.flatnonzero(~lasting[found])
        shares = component_shares(counts * lasting)
        shares = np.take_along_axis(shares, self._labels[:, orphans, None], 1)
        found[orphans] = (shares.sum(axis=0) + lasting).argmax(axis=1)
        return _renumber(found, values)

    def _counts(self, found: Ints) -> Floats:
        """The records that each component and cluster share, as draws × components × clusters."""
        height, width = results.draws_of(self.idata, "weight", "latent").shape[1], found.max() + 1
        counts = [np.bincount(row * width + found, None, height * width) for row in self._labels]
        return np.reshape(counts, (-1, height, width))

    @cached_property
    def _shares(self) -> Floats:
        return component_shares(self._counts(self._best))

    @cached_property
    def partition(self) -> pd.Series:
        y, found = self.inputs.points.y[:, 0], self._best
        if y.size == found.size:
            clusters = np.empty_like(found)
        elif self.inputs.several:
            clusters = self._fitted[:, :-1].argmax(axis=1)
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
    def _fitted(self) -> Floats:
        return self._memberships(None)

    def probabilities(self, x: pd.DataFrame | None = None) -> pd.DataFrame:
        """Each cluster's probability, for the new records x or else for the fitted ones."""
        odds = self._fitted if x is None else self._memberships(x)
        columns = pd.Index([*range(odds.shape[1] - 1), "new"], name="cluster")
        return pd.DataFrame(odds, (self.inputs.records if x is None else x).index, columns)

    @property
    def certainty(self) -> Floats:
        """Each record's probability of being in the cluster that the partition gives it."""
        return self._fitted[np.arange(self.inputs.count), self.partition.to_numpy()]

    def table(self, prob: float) -> pd.DataFrame:
        """The table of `DPMixture.clusters`. Shares are posterior means, and the rest medians."""
        inputs, ends = self.inputs, [0.5, (1 - prob) / 2, (1 + prob) / 2]
        weight, location, scale = (
            np.atleast_3d(results.draws_of(self.idata, name, "latent")[self.which])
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
        """A warning if the prior makes a cluster of the `table` far wider than its records are."""
        inputs, groups = self.inputs, self.partition.to_numpy()
        records = inputs.records.groupby(groups)
        own, lower = records.std().to_numpy(), table.filter(regex="^spread_lower").to_numpy()
        wide = (lower > WIDENED[inputs.several] * own) & (own > inputs.resolution / 2)
        for k, j in np.argwhere(wide & (records.count().to_numpy() >= FEWEST_RECORDS)):
            if self.certainty[groups == k].mean() > DISTINCT:
                advice = "Fit that cluster's records by themselves."
                if inputs.process.priors.precision_rate:
                    advice = "The default kernel and priors, with no precision_rate, learn it."
                return (
                    f"The prior sets the spread of {inputs.names[j]} in cluster {k}, whose records "
                    f"have a standard deviation of only {own[k, j]:.3g}. {advice}"
                )
        return None


def _distances(
    inputs: Inputs, fits: Mapping[str, Result], reference: str
) -> dict[str, tuple[float, float]]:
    """For each fit, the total variation from the reference, and the area of its 95% band.

    Several variables are integrated by importance sampling, from the fits' own densities.
    """
    terms = {name: draws.mixtures_of(inputs, idata).terms() for name, idata in fits.items()}
    if inputs.several:
        rng, parts = np.random.default_rng(0), []
        for idata in fits.values():
            which = rng.integers(results.draw_count(idata), size=COMPARED_POINTS)
            parts.append(draws.draw_values(draws.mixtures_of(inputs, idata, which), 1, rng)[1])
        y = np.concatenate(parts)[:, 0]
    else:
        y = (grid(inputs, margin=0.5)[:, None] - inputs.mean) / inputs.unit
    curves = {name: _bands(Points(y, None), own, 0.95) for name, own in terms.items()}
    if inputs.several:
        weights = 1 / (COMPARED_POINTS * np.sum(list(curves.values()), axis=0)[0] + 1e-300)
    else:
        weights = np.convolve(np.diff(y[:, 0]), [0.5, 0.5])
    return {
        name: (weights @ abs(mean - curves[reference][0]) / 2, weights @ (upper - lower))
        for name, (mean, lower, upper) in curves.items()
    }


def compare_methods(inputs: Inputs, fits: Mapping[str, Result]) -> pd.DataFrame:
    attrs = {name: compat.group(idata, "posterior").attrs for name, idata in fits.items()}
    reference = min(fits, key=lambda name: attrs[name]["method"] != "gibbs")
    distances = _distances(inputs, fits, reference)
    pairs = {k: coclustering(inputs, idata, 500).to_numpy() for k, idata in fits.items()}
    above = np.triu_indices_from(pairs[reference], 1)
    rows = []
    for name, idata in fits.items():
        counts, precision = (results.draws_of(idata, key) for key in ("n_clusters", "precision"))
        precision = stats.gmean(precision, axis=1) if inputs.several else precision
        rows.append(
            {
                "method": attrs[name]["method"],
                **stopwatch.costs(attrs[name]),
                "density_distance": distances[name][0],
                "coclustering_agreement": 1 - np.abs(pairs[name] - pairs[reference])[above].mean(),
                "n_clusters": counts.mean(),
                "n_clusters_sd": counts.std(),
                "precision": precision.mean(),
                "precision_sd": precision.std(),
                "band_area": distances[name][1],
                "elbo": attrs[name].get("elbo", np.nan),
            }
        )
    table = pd.DataFrame(rows, pd.Index(list(fits), name="fit", tupleize_cols=False))
    table.attrs["reference"] = reference
    return table
