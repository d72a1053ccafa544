"""Every method's draws as one kind of result, and the way back from a result to arrays.

A result's ``latent`` group holds a finite mixture for each draw and, within the budget, the
component of each record. Nothing in ``posterior`` depends on how components are numbered.
"""

import numpy as np
from scipy import special

from gibbsmith.core import compat, results
from gibbsmith.core.errors import warn
from gibbsmith.core.types import Floats, Groups, Ints, Result, Values
from gibbsmith.custom_steps.kernels.mixture import components
from gibbsmith.custom_steps.kernels.mixture.components import Mixtures
from gibbsmith.models.mixture.inputs import Inputs
from gibbsmith.models.mixture.shuffled_sticks import chance_of_last
from gibbsmith.models.mixture.steps import unpack_sums

#: The truncation binds if its last component holds more records than this, on average.
LAST_COMPONENT = 0.1

#: It binds too if that component has more than this share of the weight.
LAST_WEIGHT = 0.01


def labels_fit(inputs: Inputs, draws: int) -> bool:
    """Whether a result of so many draws keeps the labels."""
    return draws * inputs.y.size <= results.BUDGET


def warn_of_truncation(inputs: Inputs) -> None:
    warn(
        f"The truncation binds: {inputs.truncation} components are too few for these data and α. "
        'Raise truncation, or use method="gibbs", which has none.'
    )


def _warn_of_rounding(inputs: Inputs, precision: Floats) -> None:
    gaps = np.diff(np.unique(inputs.y))
    if gaps.size < inputs.y.size / 2 and np.median(precision) ** -0.5 < gaps.min() / 3:
        warn(
            f"y takes only {gaps.size + 1} distinct values, and the clusters are narrower than "
            "the gaps between them: the density has a spike at each. If y is rounded, add uniform "
            "noise as wide as the rounding."
        )


def pack(
    inputs: Inputs,
    chains: int,
    mixtures: Mixtures,
    sizes: np.ndarray,
    alpha: Floats,
    labels: Ints | None,
    n_clusters: Ints | None = None,
) -> Groups:
    """The groups in the user's units, from standardised mixtures and their components' sizes."""
    precision = (sizes * mixtures.precision[:, : sizes.shape[1]]).sum(axis=1) / sizes.sum(axis=1)
    posterior = {
        "n_clusters": np.count_nonzero(sizes, axis=1) if n_clusters is None else n_clusters,
        "precision": precision / inputs.unit**2,
        **({"alpha": alpha} if inputs.estimate_alpha else {}),
    }
    latent: Values = {
        "weight": mixtures.weight,
        "location": inputs.priors.mean + inputs.unit * mixtures.location,
        "scale": inputs.unit / np.sqrt(mixtures.precision),
    }
    arrays = {k: (["component"], v.reshape(chains, -1, v.shape[1])) for k, v in latent.items()}
    _warn_of_rounding(inputs, precision)
    if labels is None:
        warn(
            f"The cluster labels of {inputs.y.size:,} records in {precision.size:,} draws are too "
            "large to keep in the result. The analyses draw those that they need."
        )
    else:
        arrays["label"] = (["obs"], labels.reshape(chains, -1, inputs.y.size))
    return {
        "posterior": results.draws_dataset(
            {name: ((), values.reshape(chains, -1)) for name, values in posterior.items()}
        ),
        "latent": results.draws_dataset(arrays),
    }


def from_clusters(inputs: Inputs, draws: Values, rng: np.random.Generator) -> Groups:
    """The groups of a collapsed Gibbs run."""
    shape = draws["cluster_sums"].shape[:2]
    sums = unpack_sums(draws["cluster_sums"])
    alpha = draws.get("alpha", np.full(shape, inputs.alpha)).ravel()
    precision = draws.get("precision", np.ones(shape)).ravel() * inputs.unit**2
    mixtures = components.draw_given_clusters(sums, precision, alpha, inputs.prior, rng)
    return pack(inputs, shape[0], mixtures, sums[..., 0], alpha, draws.get("label"))


def from_sticks(inputs: Inputs, draws: Values, rng: np.random.Generator) -> Groups:
    """The groups of draws from a stick-breaking model. Labels are drawn given each mixture."""
    shape, size = draws["offset"].shape[:2], inputs.truncation
    alpha = draws.get("alpha", np.full(shape, inputs.alpha)).ravel()
    location = draws["offset"].reshape(-1, size)
    if "stick" in draws:
        weight = components.stick_weights(-draws["stick"].reshape(-1, size - 1) / alpha[:, None])
        last = np.arange(size) == size - 1
    else:
        log_mass = draws["log_mass"].reshape(-1, size)
        weight, last = special.softmax(log_mass, axis=1), chance_of_last(log_mass, alpha)
    mixtures = Mixtures(
        weight,
        location,
        np.broadcast_to(
            draws["precision"].reshape(alpha.size, -1) * inputs.unit**2, location.shape
        ),
    )
    terms, sizes = mixtures.terms(), np.empty(location.shape)
    keep = labels_fit(inputs, alpha.size)
    labels = np.empty((alpha.size, inputs.y.size), np.int32) if keep else None
    for d in range(alpha.size):
        one = components.Terms(*(part[d : d + 1] for part in terms))
        drawn = components.draw_members(inputs.y, one, 1, rng)[0]
        sizes[d] = np.bincount(drawn, minlength=size)
        if labels is not None:
            labels[d] = drawn
    groups = pack(inputs, shape[0], mixtures, sizes, alpha, labels)
    binds = (sizes * last).sum(axis=1).mean() > LAST_COMPONENT
    binds = binds or (weight * last).sum(axis=1).mean() > LAST_WEIGHT
    groups["posterior"].attrs["truncation_binds"] = int(binds)
    if binds:
        warn_of_truncation(inputs)
    return groups


def mixtures_of(inputs: Inputs, idata: Result, which: slice | Ints = slice(None)) -> Mixtures:
    """A result's mixtures, standardised, with the chains joined."""
    weight, location, scale = (
        results.draws_of(idata, name, "latent")[which] for name in ("weight", "location", "scale")
    )
    return Mixtures(weight, inputs.standardise(location), (inputs.unit / scale) ** 2)


def labels_of(inputs: Inputs, idata: Result, records: Ints, which: Ints) -> Ints:
    """Some records' components in some draws: as recorded, or else drawn from the fit's seed."""
    if "label" in compat.group(idata, "latent"):
        return results.draws_of(idata, "label", "latent")[np.ix_(which, records)].astype(np.int32)
    attrs = compat.group(idata, "posterior").attrs
    rng = np.random.default_rng([int(attrs["random_seed"]), 2])
    if attrs["method"] == "cavi":
        q = np.array(compat.group(idata, "variational")["q"], order="C")
        terms = components.approximate_terms(q, inputs.prior)
        return components.draw_members(inputs.y[records], terms, which.size, rng)
    terms = mixtures_of(inputs, idata, which).terms()
    return components.draw_members(inputs.y[records], terms, 1, rng)


def draw_values(mixtures: Mixtures, size: int, rng: np.random.Generator) -> tuple[Ints, Floats]:
    """The components and the values of `size` new records from each mixture."""
    edges = mixtures.weight[:, :-1].cumsum(axis=1)
    k = np.array([row.searchsorted(rng.random(size), "right") for row in edges])
    location, precision = (np.take_along_axis(part, k, 1) for part in mixtures[1:])
    return k, rng.normal(location, precision**-0.5)
