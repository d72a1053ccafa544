"""Every method's draws as one kind of result, and the way back from a result to arrays.

A result's ``latent`` group holds a finite mixture for each draw and, within the budget, the
component of each record. Nothing in ``posterior`` depends on how components are numbered.
"""

from typing import Any

import numpy as np
import xarray as xr
from scipy import special

from gibbsmith.core import compat, results
from gibbsmith.core.errors import warn
from gibbsmith.core.types import Floats, Groups, Ints, Result, Values
from gibbsmith.custom_steps.kernels.mixture import components
from gibbsmith.custom_steps.kernels.mixture.components import Mixtures
from gibbsmith.custom_steps.kernels.mixture.densities import draw_labels
from gibbsmith.custom_steps.kernels.shared import clusters, packed_matrices
from gibbsmith.custom_steps.kernels.shared.packed_matrices import diagonal, place, symmetric
from gibbsmith.models.mixture.declaration import chance_of_last, to_mixtures
from gibbsmith.models.mixture.inputs import Inputs
from gibbsmith.models.mixture.rounding import warn_of_spikes
from gibbsmith.models.mixture.steps import unpack_sums

#: The most values in a working array of draws × records.
CHUNK = 4_000_000

#: The truncation binds if its last component holds more records than this, on average.
LAST_COMPONENT = 0.1

#: It binds too if that component has more than this share of the weight.
LAST_WEIGHT = 0.01


def labels_fit(inputs: Inputs, draws: int) -> bool:
    """Whether a result of so many draws keeps the labels."""
    return draws * inputs.count <= results.BUDGET


def note_truncation(inputs: Inputs, groups: Groups, binds: Any) -> None:
    """Record in a result whether the truncation binds, and warn if it does."""
    groups["posterior"].attrs["truncation_binds"] = int(binds)
    if binds:
        warn(
            f"The truncation binds: {inputs.truncation} components are too few for these data and "
            'α. Raise truncation, or use method="gibbs", which has none.'
        )


def _sds_and_correlations(covariance: Floats, d: int) -> tuple[Floats, Floats]:
    """The standard deviations and the correlations of packed matrices."""
    sd, (rows, columns) = np.sqrt(covariance[..., diagonal(d)]), np.tril_indices(d, -1)
    correlation = np.delete(covariance, diagonal(d), axis=-1)
    correlation /= sd[..., rows]
    correlation /= sd[..., columns]
    return sd, correlation


def _covariances_of(
    inputs: Inputs, idata: Result, prefix: str, which: Any, columns: Ints
) -> Floats:
    """The packed standardised covariances of some columns, in `which` draws of a result."""
    sd = results.draws_of(idata, f"{prefix}scale", "latent")[which]
    sd = (sd if inputs.several else sd[..., None])[..., columns] / inputs.unit[columns]
    covariance = np.empty((*sd.shape[:-1], place(columns.size, 0)))
    if columns.size > 1:
        correlation = results.draws_of(idata, f"{prefix}correlation", "latent")[which]
    for p, (j, m) in enumerate(zip(*np.tril_indices(columns.size), strict=True)):
        low, high = sorted(columns[[j, m]])
        linked = 1.0 if j == m else correlation[..., place(high - 1, low)]
        covariance[..., p] = sd[..., j] * sd[..., m] * linked
    return covariance


def to_groups(
    inputs: Inputs,
    chains: int,
    mixtures: Mixtures,
    sizes: np.ndarray,
    tops: Floats,
    labels: Ints | None,
    n_clusters: Ints | None = None,
) -> Groups:
    """``posterior`` and ``latent`` in the user's units, from standardised draws.

    `sizes` is the number of records in each component, as draws × components.
    """
    prior, each = inputs.process.prior, ["feature"]
    sd, correlation = _sds_and_correlations(components.covariances(mixtures.root), prior.size)
    shares = sizes / sizes.sum(axis=1, keepdims=True)
    used = sd[:, : sizes.shape[1]]
    precision = (shares[..., None] / used**2).sum(axis=1)
    warn_of_spikes(inputs.records, inputs.resolution, inputs.inferred, shares, used * inputs.unit)
    posterior: dict[str, Any] = {
        "n_clusters": ([], np.count_nonzero(sizes, axis=1) if n_clusters is None else n_clusters),
        "precision": (each, precision / inputs.unit**2),
    }
    learned = {
        "alpha": (inputs.process.estimate_alpha, tops[:, clusters.ALPHA]),
        "kappa": (prior.kappa_shape, 1 / tops[:, clusters.RATIO]),
        "precision_shape": (prior.excess, tops[:, clusters.SHAPE]),
    }
    posterior |= {name: ([], np.array(values)) for name, (free, values) in learned.items() if free}
    latent: dict[str, Any] = {
        "weight": (["component"], mixtures.weight),
        "location": (["component", *each], inputs.mean + inputs.unit * mixtures.location),
        "scale": (["component", *each], inputs.unit * sd),
        "correlation": (["component", "pair"], correlation),
    }
    if prior.typical_shape:
        typical = clusters.matrices(tops) / tops[:, [clusters.SHAPE]]
        sd, correlation = _sds_and_correlations(typical, prior.size)
        latent["typical_scale"] = each, inputs.unit * sd
        latent["typical_correlation"] = ["pair"], correlation
    if labels is None:
        warn(
            f"The cluster labels of {inputs.count:,} records in {len(tops):,} draws are too "
            "large to keep in the result. The analyses draw those that they need."
        )
    else:
        latent["label"] = ["obs"], labels.reshape(-1, inputs.count)

    def dataset(variables: dict[str, Any]) -> Any:
        arrays = {}
        for name, (dims, values) in variables.items():
            if "feature" in dims and not inputs.several:
                dims, values = dims[:-1], values[..., 0]
            if "pair" not in dims or inputs.several:
                arrays[name] = dims, values.reshape(chains, -1, *values.shape[1:])
        return results.draws_dataset(arrays, inputs.coords)

    return {"posterior": dataset(posterior), "latent": dataset(latent)}


def _join_chains(draws: Values) -> Values:
    return {name: part.reshape(-1, *part.shape[2:]) for name, part in draws.items()}


def from_clusters(inputs: Inputs, draws: Values, rng: np.random.Generator) -> Groups:
    """The groups of a collapsed Gibbs run. Each mixture is drawn given the clusters' statistics."""
    chains, sums = len(draws["cluster_sums"]), unpack_sums(draws["cluster_sums"])
    tops = inputs.process.tops(_join_chains(draws), len(sums))
    mixtures = components.draw_given_clusters(sums, tops, inputs.process.prior, rng)
    return to_groups(inputs, chains, mixtures, sums[..., clusters.COUNT], tops, draws.get("label"))


def from_sticks(inputs: Inputs, draws: Values, rng: np.random.Generator) -> Groups:
    """The groups of draws from a stick-breaking model. Labels are drawn given each mixture."""
    chains, size, values = len(draws["offset"]), inputs.truncation, _join_chains(draws)
    tops = inputs.process.tops(values, len(values["offset"]))
    alpha, (y, cells) = tops[:, clusters.ALPHA], inputs.points
    if "stick" in values:
        weight = components.stick_weights(-values["stick"] / alpha[:, None])
        last = np.arange(size) == size - 1
    else:
        weight = special.softmax(values["log_mass"], axis=1)
        last = chance_of_last(values["log_mass"], alpha)
    mixtures = to_mixtures(inputs, weight, values)
    terms, sizes = mixtures.terms(), np.empty(weight.shape)
    keep = labels_fit(inputs, alpha.size)
    labels = np.empty((alpha.size, inputs.count), np.int32) if keep else None
    for d in range(alpha.size):
        drawn = draw_labels(y, terms[d : d + 1], cells, 1, rng)[0]
        sizes[d] = np.bincount(drawn, minlength=size)
        if labels is not None:
            labels[d] = drawn
    groups = to_groups(inputs, chains, mixtures, sizes, tops, labels)
    binds = (sizes * last).sum(axis=1).mean() > LAST_COMPONENT
    binds = binds or (weight * last).sum(axis=1).mean() > LAST_WEIGHT
    note_truncation(inputs, groups, binds)
    return groups


def mixtures_of(
    inputs: Inputs, idata: Result, which: slice | Ints = slice(None), columns: Any = None
) -> Mixtures:
    """A result's mixtures, standardised, with the chains joined; or their margins in `columns`."""
    columns = np.arange(inputs.unit.size) if columns is None else np.asarray(columns)
    weight, location = (results.draws_of(idata, k, "latent")[which] for k in ("weight", "location"))
    location = (location.reshape(*weight.shape, -1) - inputs.mean) / inputs.unit
    root = components.roots(_covariances_of(inputs, idata, "", which, columns))
    return Mixtures(weight, location[..., columns], root)


def tops_of(inputs: Inputs, idata: Result) -> Floats:
    """Each draw's hyperparameters, as the compiled kernels' vector `top`."""
    process, every = inputs.process, np.arange(inputs.unit.size)
    names = map(str, compat.group(idata, "posterior").data_vars)
    values = {name: results.draws_of(idata, name) for name in names}
    if process.prior.excess:
        values["excess"] = values["precision_shape"] - process.prior.least_shape
    if process.prior.typical_shape:
        typical = symmetric(_covariances_of(inputs, idata, "typical_", slice(None), every))
        values |= process.typical.values(packed_matrices.root_of_matrix(typical))
    if process.shared and inputs.several:
        root = components.roots(_covariances_of(inputs, idata, "", (slice(None), 0), every))
        values |= process.precision.values(packed_matrices.lower(root))
    return process.tops(values, results.draw_count(idata))


def _cavi_terms(inputs: Inputs, q: xr.DataArray) -> Floats:
    """The terms that give CAVI's label probabilities for one variable, from a result's ``q``."""
    stick, rest, mean, spread, shape, rate = q.to_numpy()[:6]
    taken, passed = special.digamma([stick, rest])[:, :-1] - special.digamma(stick + rest)[:-1]
    mean_variance = spread * (shape / rate if inputs.process.shared else 1)
    level = (special.digamma(shape) - np.log(rate) - clusters.LOG_2PI - mean_variance) / 2
    level += np.r_[taken, 0] + np.r_[0, passed.cumsum()]
    if inputs.process.prior.learns:
        level[q.sel(parameter="retired").to_numpy() > 0] = -np.inf
    return np.ascontiguousarray(np.dstack([level, mean, np.sqrt(shape / rate)]))


def labels_of(inputs: Inputs, idata: Result, records: Ints, which: Ints) -> Ints:
    """Some records' components in some draws: as recorded, or else drawn from the fit's seed."""
    if "label" in compat.group(idata, "latent"):
        return results.draws_of(idata, "label", "latent")[np.ix_(which, records)].astype(np.int32)
    attrs, (y, cells) = compat.group(idata, "posterior").attrs, inputs.points.some(records)
    rng = np.random.default_rng([int(attrs["random_seed"]), 2])
    if attrs["method"] == "cavi" and not inputs.several:
        terms = _cavi_terms(inputs, compat.group(idata, "variational")["q"])
        return draw_labels(y, terms, cells, which.size, rng)
    return draw_labels(y, mixtures_of(inputs, idata, which).terms(), cells, 1, rng)


def draw_values(mixtures: Mixtures, size: int, rng: np.random.Generator) -> tuple[Ints, Floats]:
    """The components and the standardised values of `size` new records from each mixture."""
    edges = mixtures.weight[:, :-1].cumsum(axis=1)
    k = np.array([row.searchsorted(rng.random(size), "right") for row in edges])
    d = mixtures.location.shape[-1]
    values = rng.standard_normal((*k.shape, d))
    for j in range(d):
        row = [np.take_along_axis(mixtures.root[..., place(j, m)], k, 1) for m in range(j + 1)]
        for m in range(j):
            values[..., j] -= row[m] * values[..., m]
        values[..., j] /= row[j]
    return k, values + np.take_along_axis(mixtures.location, k[..., None], 1)
