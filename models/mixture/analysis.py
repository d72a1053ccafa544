"""What a mixture fit says about the density, whichever method made it."""

from collections.abc import Iterator, Mapping

import numpy as np
import pandas as pd
import xarray as xr
from scipy import special, stats

from gibbsmith.core import compat, results, timing
from gibbsmith.core.checks import listing
from gibbsmith.core.errors import InputError
from gibbsmith.core.threads import in_threads
from gibbsmith.core.types import Floats, Ints, Result
from gibbsmith.custom_steps.kernels.mixture.leave_out import log_leave_one_out, nearest_neighbours
from gibbsmith.custom_steps.kernels.mixture.terms import log_density
from gibbsmith.models.mixture import clusters, draws
from gibbsmith.models.mixture.inputs import Inputs, Points

TIE_BREAK = 1e-8
DRAWS_A_THREAD = 250

#: Densities of several variables are compared at so many points from each fit.
COMPARED_POINTS = 1000


def grid(inputs: Inputs, column: int = 0, size: int = 300, margin: float = 0.1) -> Floats:
    """Points across a column: evenly spaced, and also where the records lie."""
    values = inputs.records.iloc[:, column].dropna().to_numpy()
    reach = max(margin * np.ptp(values), inputs.resolution[column])
    even = np.linspace(values.min() - reach, values.max() + reach, size)
    return np.union1d(even, np.quantile(values, np.linspace(0, 1, size // 3)))


def _log_densities(points: Points, terms: Floats) -> Iterator[Floats]:
    """Draws × points, for a run of the points at a time."""
    for run in results.pieces(len(points.y), len(terms), draws.CHUNK):
        y, cells = points.some(run)
        yield log_density(y, terms, cells)


def log_predictive(inputs: Inputs, idata: Result, x: pd.DataFrame) -> Floats:
    """The logarithm of the posterior mean density, averaged over any interval of rounding."""
    terms, points = draws.mixtures_of(inputs, idata).terms(), inputs.standardise(x)
    sums = [special.logsumexp(part, axis=0) for part in _log_densities(points, terms)]
    return np.concatenate(sums) - np.log(len(terms)) - inputs.log_unit(points)


def collapsed_log_likelihood(inputs: Inputs, labels: Ints, tops: Floats) -> Floats:
    """Each standardised record's density given the other records and their clusters."""
    y, labels = inputs.points.y, np.ascontiguousarray(labels, dtype=np.int32)
    width, nearest, out = int(labels.max()) + 1, nearest_neighbours(y), np.empty(labels.shape)

    def fill(start: int) -> None:
        some = slice(start, start + DRAWS_A_THREAD)
        out[some] = log_leave_one_out(y, nearest, labels[some], width, tops[some], inputs.prior)

    list(in_threads(fill, range(0, len(labels), DRAWS_A_THREAD)))
    return out


def log_likelihood(inputs: Inputs, idata: Result) -> Floats:
    """Each record's density given the other records' clusters, or else given the drawn mixture.

    Both give the exact leave-one-out density as a harmonic mean, but only the first has a small
    variance at an outlier. It needs the labels, exact cells, and the whole Dirichlet process.
    """
    posterior, (y, cells) = compat.group(idata, "posterior"), inputs.points
    exact = posterior.attrs["method"] in ("gibbs", "nuts") and cells is None
    exact = exact and not posterior.attrs.get("truncation_binds")
    if exact and "label" in compat.group(idata, "latent"):
        labels = results.draws_of(idata, "label", "latent")
        values = collapsed_log_likelihood(inputs, labels, draws.tops_of(inputs, idata))
        tied = np.full(len(y), not inputs.sampled)
    else:
        values = log_density(y, draws.mixtures_of(inputs, idata).terms(), cells)
        tied = inputs.records.isna().all(axis=1).to_numpy()
    # These depend on the labels alone, or on nothing, and ArviZ refuses a tail of equal values.
    values[:, tied] += TIE_BREAK * (results.draws_of(idata, "weight", "latent")[:, :1] - 0.5)
    values -= inputs.log_unit(inputs.points)
    return values


def _bands(points: Points, terms: Floats, unit: Floats, prob: float) -> Floats:
    """Three rows: the mean density, and the ends of its band."""
    rows = []
    for values in map(np.exp, _log_densities(points, terms)):
        band = np.quantile(values, [(1 - prob) / 2, (1 + prob) / 2], axis=0)
        rows.append([values.mean(axis=0), *band])
    return np.concatenate(rows, axis=1) / unit


def density(inputs: Inputs, idata: Result, x: pd.DataFrame, prob: float) -> xr.Dataset:
    """That of the values before any rounding. A row with missing cells gets that of its others."""
    terms, points = draws.mixtures_of(inputs, idata).terms(), inputs.standardise(x, rounded=False)
    rows = _bands(points, terms, np.exp(inputs.log_unit(points)), prob)
    dim, labels = ("row", x.index) if inputs.several else ("x", x.iloc[:, 0])
    named = {name: (dim, row) for name, row in zip(("mean", "lower", "upper"), rows, strict=True)}
    return xr.Dataset(named, {dim: labels.to_numpy()}, {"prob": prob})


def margin(
    inputs: Inputs, idata: Result, columns: list[int], x: Floats, prob: float, most: int
) -> Floats:
    """The `_bands` of some columns, at rows of their values, from at `most` so many draws."""
    which = results.spaced(results.draw_count(idata), most)
    terms, unit = draws.mixtures_of(inputs, idata, which, columns).terms(), inputs.unit[columns]
    y = np.ascontiguousarray((x - inputs.mean[columns]) / unit)
    return _bands(Points(y, None), terms, unit.prod(keepdims=True), prob)


def cluster_count(idata: Result) -> pd.Series:
    counts = pd.Series(results.draws_of(idata, "n_clusters"), name="n_clusters")
    return counts.value_counts(normalize=True).sort_index().rename("probability")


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
            parts.append(
                draws.draw_values(draws.mixtures_of(inputs, idata, which), 1, rng)[1][:, 0]
            )
        y = np.concatenate(parts)
    else:
        y = (grid(inputs, margin=0.5)[:, None] - inputs.mean) / inputs.unit
    curves = {name: _bands(Points(y, None), own, np.ones(1), 0.95) for name, own in terms.items()}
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
    pairs = {k: clusters.coclustering(inputs, idata, 500).to_numpy() for k, idata in fits.items()}
    above = np.triu_indices_from(pairs[reference], 1)
    rows = []
    for name, idata in fits.items():
        counts, precision = (results.draws_of(idata, key) for key in ("n_clusters", "precision"))
        precision = stats.gmean(precision, axis=1) if inputs.several else precision
        rows.append(
            {
                "method": attrs[name]["method"],
                **timing.costs(attrs[name]),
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


def elbo_traces(idata: Result) -> xr.DataArray:
    """A variational fit's ELBO, as starts × steps."""
    if "variational" not in compat.group_names(idata):
        method = listing([compat.group(idata, "posterior").attrs["method"]])
        raise InputError(f"A fit by {method} has no ELBO. Fit by 'cavi' or 'advi'.")
    return compat.group(idata, "variational")["elbo"]
