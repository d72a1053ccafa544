"""Every method's draws as one kind of result, and the way back from a result to arrays.

``latent`` holds all regimes of each draw, used or not, and their steps and time in one draw of the
labels. The labels themselves are drawn again by whatever needs them. Nothing in ``posterior``
depends on how the regimes are numbered.
"""

import math
from collections.abc import Callable, Iterator, Mapping
from typing import Any

import numpy as np
import xarray as xr
from numpy.random import Generator

from gibbsmith.core import compat, results
from gibbsmith.core.errors import warn
from gibbsmith.core.types import Floats, Groups, Ints, Result, Values
from gibbsmith.custom_steps.kernels.brownian.layout import Regimes
from gibbsmith.custom_steps.kernels.brownian.merging import merge
from gibbsmith.custom_steps.kernels.shared.draws import SMALLEST, dirichlet_rows
from gibbsmith.models.brownian.inputs import Inputs
from gibbsmith.models.brownian.variants import Variant

DIMS = {
    "log_scale": ["regime"],
    "drift": ["regime", "coordinate"],
    "drift_sd": [],
    "weight": ["regime"],
    "transition": ["regime", "to_regime"],
    "rate": ["regime"],
}

#: The truncation binds if, in most draws, more than this share of the regimes is in use.
CROWDED = 0.75


def as_regimes(values: Mapping[str, np.ndarray]) -> Regimes:
    """A copy of one point's parameters."""
    own = {k: np.array(values[k], float, order="C", ndmin=1) for k in DIMS if k in values}
    for name in {"weight", "transition"} & set(own):
        np.maximum(own[name], SMALLEST, out=own[name])
    return Regimes(**{"transition": np.empty((0, 0)), "rate": np.empty(0)} | own)


def as_values(regimes: Regimes) -> Values:
    """The inverse of `as_regimes`."""
    return {k: v for k, v in regimes._asdict().items() if v.size} | {
        "drift_sd": regimes.drift_sd[0]
    }


def each(values: Values) -> Iterator[Regimes]:
    """The parameters of each draw in turn."""
    for d in range(len(values["weight"])):
        yield as_regimes({name: values[name][d] for name in DIMS if name in values})


def latent_of(idata: Result, most: int | None = None) -> Values:
    """A result's ``latent`` group with the chains joined, in at most so many draws."""
    which = results.spaced(results.draw_count(idata), most) if most else slice(None)
    names = map(str, compat.group(idata, "latent").data_vars)
    return {name: results.draws_of(idata, name, "latent")[which] for name in names}


def from_prior(inputs: Inputs, count: int, rng: Generator) -> Values:
    """So many draws of the parameters."""
    prior, size = inputs.prior, inputs.truncation
    drift_sd = prior.drift_scale * np.sqrt(rng.chisquare(prior.drift_df, count))
    values = {
        "log_scale": rng.logistic(prior.centre, prior.spread, (count, size)),
        "drift": drift_sd[:, None, None] * rng.normal(size=(count, size, inputs.dimensions)),
        "drift_sd": drift_sd,
        "weight": dirichlet_rows(np.full((count, size), prior.alpha / size), rng),
    }
    if inputs.switching:
        rows = prior.concentration * np.repeat(values["weight"][:, None], size, axis=1)
        values["transition"] = dirichlet_rows(rows, rng)
        values["rate"] = rng.gamma(prior.rate_shape, 1 / prior.rate_rate, (count, size))
    return values


def step_laws(inputs: Inputs, latent: Values) -> tuple[Floats, Floats]:
    """The mean and variance of a usual step in each regime, with the errors of position."""
    noise = inputs.steps.noise.mean() if inputs.noisy else 0.0
    return latent["drift"] * inputs.gap, latent["volatility"] ** 2 * inputs.gap + noise


def merged(inputs: Inputs, latent: Values) -> tuple[Ints, Floats, Floats, Floats]:
    """The regimes that BIC can tell apart: each one's group, and the groups' steps and laws."""
    n, laws = inputs.steps.span.size, (latent["steps"].astype(float), *step_laws(inputs, latent))
    allowed = (inputs.dimensions + 2) / 2 * math.log(n)
    ends: Any = inputs.walks.lengths.size / n
    if inputs.switching:
        alone = np.broadcast_to(np.arange(inputs.truncation), laws[0].shape)
        ends = ends + inputs.gap * exits(inputs, latent, alone)
    return merge(*laws, laws[0] * ends, allowed), *laws


def exits(inputs: Inputs, latent: Values, groups: Ints) -> Floats:
    """How often each regime is left for another group, in a unit of time."""
    wait = inputs.watched(inputs.steps.wait[1:][inputs.walks.follows]).mean()
    away = np.einsum("djk,djk->dj", latent["transition"], groups[:, :, None] != groups[:, None])
    return -np.expm1(-latent["rate"] * wait) * away / wait


def pack(
    inputs: Inputs, chains: int, values: Values, labels_of: Callable[[Regimes], Ints]
) -> Groups:
    """The groups, from the parameters with the chains joined. `labels_of` labels the steps."""
    size, span = inputs.truncation, inputs.watched(inputs.steps.span)
    tallies = np.array(
        [[np.bincount(k, by, size) for by in (None, span)] for k in map(labels_of, each(values))]
    )
    share = tallies[:, 1] / span.sum()
    volatility = np.hypot(inputs.prior.floor, np.exp(values["log_scale"]))
    latent = values | {"volatility": volatility, "steps": tallies[:, 0].astype(int), "share": share}
    groups, counts, *_ = merged(inputs, latent)
    drift = np.einsum("dk,dkc->dc", share, values["drift"])
    posterior = {
        "n_regimes": np.count_nonzero(counts, axis=1),
        "volatility": np.sqrt(np.sum(share * volatility**2, axis=1)),
        "drift": drift if inputs.dimensions > 1 else drift[:, 0],
    }
    if inputs.switching:
        posterior["switch_rate"] = np.sum(share * exits(inputs, latent, groups), axis=1)

    def dataset(variables: Values, dims: Callable[[str], list[str]]) -> xr.Dataset:
        shaped = {
            k: (dims(k)[: v.ndim - 1], v.reshape(chains, -1, *v.shape[1:]))
            for k, v in variables.items()
        }
        return results.draws_dataset(shaped, {"coordinate": inputs.coordinates})

    return {
        "posterior": dataset(posterior, lambda _: ["coordinate"]),
        "latent": dataset(latent, lambda name: DIMS.get(name, ["regime"])),
    }


def arrange(variant: Variant, draws: Values, rng: Generator) -> Groups:
    """The groups of a run of either method."""
    inputs = variant.inputs
    values = {k: draws[k].reshape(-1, *draws[k].shape[2:]) for k in DIMS if k in draws}
    for name in {"weight", "transition"} & set(values):
        values[name] = np.maximum(values[name], SMALLEST)
    groups = pack(
        inputs, len(draws["weight"]), values, lambda r: variant.by_step(variant.draw_labels(r, rng))
    )
    steps, volatility = (groups["latent"][name].to_numpy() for name in ("steps", "volatility"))
    if np.median(np.count_nonzero(steps, axis=-1)) > CROWDED * inputs.truncation:
        warn(
            f"The truncation binds: the data use most or all of the {inputs.truncation} regimes "
            "that it allows, and may need more. Raise truncation."
        )
    pressed = (steps * (volatility < 1.1 * inputs.prior.floor)).sum(axis=-1)
    if not inputs.noisy and np.median(pressed) > 0:
        warn(
            f"About {np.median(pressed):,.0f} steps lie in a regime at the least volatility that "
            f"the fit allows, {inputs.prior.floor:.3g}. Values that are coarsely rounded, or were "
            "filled in by a straight line, do that. Make filled values missing."
        )
    return groups
