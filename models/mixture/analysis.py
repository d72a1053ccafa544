"""What a mixture fit says about the density and the clusters, whichever method made it."""

from collections.abc import Mapping
from typing import Any

import numpy as np
import pandas as pd
import xarray as xr
from scipy import special

from gibbsmith.core import compat, results
from gibbsmith.core.checks import as_series, listing
from gibbsmith.core.errors import InputError
from gibbsmith.core.types import Floats, Ints, Result
from gibbsmith.custom_steps.kernels.mixture import components
from gibbsmith.custom_steps.kernels.shared.clusters import log_leave_one_out, nearest_neighbours
from gibbsmith.models.mixture import draws
from gibbsmith.models.mixture.inputs import Inputs, as_points
from gibbsmith.models.shared import partitions

#: The most values in a working array of draws × points.
CHUNK = 4_000_000

#: The most records in a co-clustering matrix, and in the search for a partition.
MOST_RECORDS = 5000

TIE_BREAK = 1e-8


def points(x: Any, what: str = "x") -> pd.Series:
    """New points, with their own labels."""
    values = as_points([x] if np.isscalar(x) else x, what)
    if not values.size:
        raise InputError(f"{what} has no values.")
    return values


def grid(inputs: Inputs, size: int = 300, margin: float = 0.1) -> Floats:
    """Points across the data: evenly spaced, and also where the records lie."""
    values = inputs.records.to_numpy()
    reach = margin * np.ptp(values)
    even = np.linspace(values.min() - reach, values.max() + reach, size)
    return np.union1d(even, np.quantile(values, np.linspace(0, 1, size // 3)))


def _chunks(x: Floats, width: int) -> list[Floats]:
    return [x[run] for run in results.pieces(x.size, width, CHUNK)]


def log_predictive(inputs: Inputs, idata: Result, x: Floats) -> Floats:
    """The logarithm of the posterior mean density."""
    terms = draws.mixtures_of(inputs, idata).terms()
    count = len(terms.level)
    parts = _chunks(inputs.standardise(x), count)
    sums = [special.logsumexp(components.log_density(part, terms), axis=0) for part in parts]
    return np.concatenate(sums) - np.log(count * inputs.unit)


def log_likelihood(inputs: Inputs, idata: Result) -> Floats:
    """Each record's density given the other records' clusters, or else given the drawn mixture.

    Both give the exact leave-one-out density as a harmonic mean, but only the first has a small
    variance at an outlier. It needs the labels, and draws from the whole Dirichlet process.
    """
    posterior = compat.group(idata, "posterior")
    exact = posterior.attrs["method"] in ("gibbs", "nuts")
    exact = exact and not posterior.attrs.get("truncation_binds")
    if exact and "label" in compat.group(idata, "latent"):
        labels = np.ascontiguousarray(results.draws_of(idata, "label", "latent"), dtype=np.int32)
        precision = results.draws_of(idata, "precision") * inputs.unit**2
        alpha = results.draws_of(idata, "alpha") if inputs.estimate_alpha else inputs.alpha
        alphas = np.full(precision.size, alpha)
        neighbour = nearest_neighbours(inputs.y)
        values = log_leave_one_out(inputs.y, neighbour, labels, precision, alphas, inputs.prior)
        if not inputs.scalars:
            # These values depend on the labels alone, and ArviZ refuses a tail of equal values.
            values += TIE_BREAK * (results.draws_of(idata, "weight", "latent")[:, :1] - 0.5)
    else:
        values = components.log_density(inputs.y, draws.mixtures_of(inputs, idata).terms())
    values -= np.log(inputs.unit)
    return values


def density(inputs: Inputs, idata: Result, x: Floats, prob: float) -> xr.Dataset:
    terms, rows = draws.mixtures_of(inputs, idata).terms(), []
    for part in _chunks(inputs.standardise(x), len(terms.level)):
        values = np.exp(components.log_density(part, terms)) / inputs.unit
        band = np.quantile(values, [(1 - prob) / 2, (1 + prob) / 2], axis=0)
        rows.append([values.mean(axis=0), *band])
    named = zip(("mean", "lower", "upper"), np.concatenate(rows, axis=1), strict=True)
    return xr.Dataset({name: ("x", row) for name, row in named}, {"x": x}, {"prob": prob})


def _positions(inputs: Inputs, subset: Any) -> Ints:
    n = inputs.y.size
    if subset is None:
        return np.arange(n)
    if isinstance(subset, int | np.integer) and not isinstance(subset, bool):
        if subset < 1:
            raise InputError(f"subset must be at least 1, not {subset}.")
        return np.argsort(inputs.y, kind="stable")[results.spaced(n, int(subset))]
    chosen = as_series(subset, "subset").to_numpy()
    if chosen.dtype.kind not in "iu" or not chosen.size or chosen.min() < 0 or chosen.max() >= n:
        raise InputError(f"subset must be a number of records, or positions from 0 to {n - 1}.")
    return chosen


def _some_draws(idata: Result, records: int) -> Ints:
    return results.spaced(results.draw_count(idata), max(CHUNK // records, 1000))


def coclustering(inputs: Inputs, idata: Result, subset: Any) -> xr.DataArray:
    records = _positions(inputs, subset)
    if records.size > MOST_RECORDS:
        raise InputError(
            f"The co-clustering of {records.size:,} records would take "
            f"{records.size**2 * 8e-9:,.1f} GB; the limit is {MOST_RECORDS:,} records. Pass "
            "subset=500 for records spread over the data, or subset=[...] with their positions."
        )
    labels = draws.labels_of(inputs, idata, records, _some_draws(idata, records.size))
    values = inputs.records.to_numpy()[records]
    coords = {"obs": records, "other": records, "value": ("obs", values)}
    return xr.DataArray(partitions.together(labels), coords, ("obs", "other"), "coclustering")


def _search(inputs: Inputs, idata: Result) -> tuple[Ints, Ints, Ints, Ints]:
    """The records and draws searched, their labels, and the best clusters, lowest mean first."""
    records = _positions(inputs, MOST_RECORDS)
    which = _some_draws(idata, records.size)
    labels = draws.labels_of(inputs, idata, records, which)
    return records, which, labels, partitions.best(labels, inputs.y[records])


def partition(inputs: Inputs, idata: Result) -> pd.Series:
    records, _, _, found = _search(inputs, idata)
    searched = inputs.y[records]
    clusters = found[np.searchsorted((searched[1:] + searched[:-1]) / 2, inputs.y)]
    clusters[records] = found
    return pd.Series(clusters, inputs.records.index, name="cluster")


def cluster_probabilities(inputs: Inputs, idata: Result, x: Floats) -> pd.DataFrame:
    _, which, labels, found = _search(inputs, idata)
    terms = draws.mixtures_of(inputs, idata, which).terms()
    count = int(found.max()) + 1
    shares = np.zeros((*terms.level.shape, count + 1))
    np.add.at(shares, (np.arange(which.size)[:, None], labels, found), 1.0)
    shares[..., count] = ~shares.any(axis=-1)
    shares = (shares / shares.sum(axis=-1, keepdims=True)).reshape(-1, count + 1)
    level, sharpness, location = (part.ravel() for part in terms)
    rows = [
        special.softmax(level - sharpness * (part[:, None] - location) ** 2, axis=1) @ shares
        for part in _chunks(inputs.standardise(x), level.size)
    ]
    columns = pd.Index([*range(count), "new"], name="cluster")
    return pd.DataFrame(np.concatenate(rows), pd.Index(x, name=inputs.name), columns)


def cluster_count(idata: Result) -> pd.Series:
    counts = pd.Series(results.draws_of(idata, "n_clusters"), name="n_clusters")
    return counts.value_counts(normalize=True).sort_index().rename("probability")


def compare_methods(inputs: Inputs, fits: Mapping[str, Result]) -> pd.DataFrame:
    attrs = {name: compat.group(idata, "posterior").attrs for name, idata in fits.items()}
    reference = min(fits, key=lambda name: attrs[name]["method"] != "gibbs")
    x = grid(inputs, margin=0.5)
    curves = {name: density(inputs, idata, x, 0.95) for name, idata in fits.items()}
    pairs = {name: coclustering(inputs, idata, 500).to_numpy() for name, idata in fits.items()}
    above = np.triu_indices_from(pairs[reference], 1)
    rows = []
    for name, idata in fits.items():
        curve = curves[name]
        counts, precision = (results.draws_of(idata, key) for key in ("n_clusters", "precision"))
        gap = abs(curve["mean"] - curves[reference]["mean"])
        rows.append(
            {
                "method": attrs[name]["method"],
                "seconds": attrs[name]["sampling_time"],
                "density_distance": float(gap.integrate("x")) / 2,
                "coclustering_agreement": 1 - np.abs(pairs[name] - pairs[reference])[above].mean(),
                "n_clusters": counts.mean(),
                "n_clusters_sd": counts.std(),
                "precision": precision.mean(),
                "precision_sd": precision.std(),
                "band_area": float((curve["upper"] - curve["lower"]).integrate("x")),
                "elbo": attrs[name].get("elbo", np.nan),
            }
        )
    table = pd.DataFrame(rows, pd.Index(list(fits), name="fit", tupleize_cols=False))
    table.attrs["reference"] = reference
    return table


def elbo_traces(idata: Result) -> xr.DataArray:
    """A variational fit's ELBO, as starts × steps."""
    if "variational" not in compat.group_names(idata):
        method = listing([compat.group(idata, "posterior").attrs["method"]])
        raise InputError(f"A fit by {method} has no ELBO. Fit by 'cavi' or 'advi'.")
    return compat.group(idata, "variational")["elbo"]
