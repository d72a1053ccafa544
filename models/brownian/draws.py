"""From a sampler's draws to a result, and back from a result to the kernels' arrays.

The group ``latent`` holds all K regimes of each draw, used or not, with their steps and their share
of the time in one draw of the labels. The labels themselves are drawn again by whatever needs them.
Nothing in ``posterior`` depends on how the regimes are numbered.
"""

import math
from collections.abc import Callable, Iterable, Iterator, Mapping
from typing import Any

import numpy as np
import xarray as xr
from numpy.random import Generator

from gibbsmith.core import compat, results
from gibbsmith.core.errors import warn
from gibbsmith.core.types import Floats, Groups, Ints, Result, Values
from gibbsmith.custom_steps.kernels.brownian import agglomeration, filtering, mixture, switching
from gibbsmith.custom_steps.kernels.brownian.parameters import Regimes
from gibbsmith.custom_steps.kernels.shared.variates import SMALLEST, dirichlet_rows
from gibbsmith.models.brownian.increments import as_observed
from gibbsmith.models.brownian.inputs import Inputs

#: The parameters, with their axes.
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

#: An analysis that labels or filters the steps visits about so many, in so many draws at least.
VISITS, FEWEST_DRAWS = 5_000_000, 200


def as_regimes(values: Mapping[str, np.ndarray]) -> Regimes:
    """A copy of one point's parameters, with no probability of exactly zero."""
    own = {k: np.array(values[k], float, order="C", ndmin=1) for k in DIMS if k in values}
    for name in {"weight", "transition"} & set(own):
        np.maximum(own[name], SMALLEST, out=own[name])
    return Regimes(**own)


def as_values(regimes: Regimes, labels: Ints) -> Values:
    """The parameters and labels as a point of the PyMC model: the inverse of `as_regimes`."""
    values = {name: value.copy() for name, value in regimes._asdict().items() if value.size}
    return values | {"drift_sd": regimes.drift_sd[0], "label": labels.copy()}


def each_draw(values: Values) -> Iterator[Regimes]:
    """The parameters of each draw in turn."""
    for d in range(len(values["weight"])):
        yield as_regimes({name: values[name][d] for name in DIMS if name in values})


def latent_of(idata: Result, most: int | None = None) -> Values:
    """A result's ``latent`` group with the chains joined, in at most so many draws."""
    which = results.spaced(results.draw_count(idata), most) if most else slice(None)
    names = map(str, compat.group(idata, "latent").data_vars)
    return {name: results.draws_of(idata, name, "latent")[which] for name in names}


def some_draws(idata: Result, steps: int, visits: int = VISITS) -> Values:
    """`latent_of`, in as many draws as an analysis of so many steps can afford."""
    return latent_of(idata, max(visits // steps, FEWEST_DRAWS))


def draw_labels(inputs: Inputs, regimes: Regimes, rng: Generator) -> Ints:
    """Each step's label or, without switching, each path's, given the parameters and the data."""
    steps, prior = inputs.steps, inputs.prior
    labels = np.empty(steps.span.size if inputs.switching else len(inputs.sums), np.int64)
    if inputs.switching:
        work = filtering.new_filter(inputs.truncation, labels.size)
        switching.draw_labels(steps, regimes, prior, work, labels, rng)
    else:
        joint, _ = mixture.joint_densities(steps, inputs.sums, regimes, prior)
        mixture.draw_labels(joint, labels, rng)
    return labels


def by_step(inputs: Inputs, values: Any) -> Any:
    """Each step's value, from a value for each label along the last axis."""
    return values if inputs.switching else values[..., inputs.paths.member]


def from_prior(inputs: Inputs, count: int, rng: Generator) -> Values:
    """So many draws of the parameters from their prior."""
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


def step_moments(inputs: Inputs, latent: Values) -> tuple[Floats, Floats]:
    """The mean and variance of a usual step in each regime, with the errors of position."""
    noise = inputs.steps.noise.mean() if inputs.noisy else 0.0
    return latent["drift"] * inputs.gap, latent["volatility"] ** 2 * inputs.gap + noise


def merge_regimes(inputs: Inputs, latent: Values) -> tuple[Ints, Floats, Floats, Floats]:
    """Join the regimes of each draw that BIC cannot tell apart.

    Returns each regime's group, and at a group's first regime its number of steps and their mean
    and variance. The other regimes have no steps.
    """
    n, counts = inputs.steps.span.size, latent["steps"].astype(float)
    mean, variance = step_moments(inputs, latent)
    # The chance that a step is the last of its visit to a regime.
    ends: Any = inputs.paths.lengths.size / n
    if inputs.switching:
        alone = np.broadcast_to(np.arange(inputs.truncation), counts.shape)
        ends = ends + inputs.gap * exit_rates(inputs, latent, alone)
    penalty = (inputs.dimensions + 2) / 2 * math.log(n)
    groups = agglomeration.merge(counts, mean, variance, counts * ends, penalty)
    return groups, counts, mean, variance


def exit_rates(inputs: Inputs, latent: Values, groups: Ints) -> Floats:
    """The rate at which each regime j is left for another of the `groups`, as draws × regimes.

    It is (1 − exp(−ρ_j w)) Σ_k π_jk / w, over the k outside j's group, where w is the mean wait.
    """
    wait = inputs.watched(inputs.steps.wait[1:][inputs.paths.follows]).mean()
    away = np.einsum("djk,djk->dj", latent["transition"], groups[:, :, None] != groups[:, None])
    return -np.expm1(-latent["rate"] * wait) * away / wait


def pack(inputs: Inputs, chains: int, values: Values, labels: Iterable[Ints]) -> Groups:
    """``posterior`` and ``latent``, from draws with the chains joined and their steps' labels."""
    size, span = inputs.truncation, inputs.watched(inputs.steps.span)
    tallies = np.array([[np.bincount(own, by, size) for by in (None, span)] for own in labels])
    share = tallies[:, 1] / span.sum()
    volatility = np.hypot(inputs.prior.floor, np.exp(values["log_scale"]))
    latent = values | {"volatility": volatility, "steps": tallies[:, 0].astype(int), "share": share}
    groups, counts, *_ = merge_regimes(inputs, latent)
    posterior = {
        "n_regimes": np.count_nonzero(counts, axis=1),
        "volatility": np.sqrt(np.sum(share * volatility**2, axis=1)),
        "drift": as_observed(np.einsum("dk,dkc->dc", share, values["drift"])),
    }
    if inputs.switching:
        posterior["switch_rate"] = np.sum(share * exit_rates(inputs, latent, groups), axis=1)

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


def arrange(inputs: Inputs, draws: Values, rng: Generator) -> Groups:
    """A result's groups from a run of either sampler, with a warning if a limit binds."""
    values = {k: draws[k].reshape(-1, *draws[k].shape[2:]) for k in DIMS if k in draws}
    for name in {"weight", "transition"} & set(values):
        values[name] = np.maximum(values[name], SMALLEST)
    labels = (by_step(inputs, draw_labels(inputs, regimes, rng)) for regimes in each_draw(values))
    groups = pack(inputs, len(draws["weight"]), values, labels)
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
