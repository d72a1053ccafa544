"""The regimes that the draws agree on, and what a fit says of each step's regime and volatility.

Each draw numbers its regimes in its own way. So the regimes of all draws are taken as points, each
the mean and variance of a usual step, and clustered by k-means under the Kullback–Leibler
divergence (after Frühwirth-Schnatter, 2011). In each draw, all regimes that are nearest to one
centroid then count as one. No draw is left out.
"""

from typing import NamedTuple

import numpy as np
import pandas as pd
import xarray as xr

from gibbsmith.core import compat, results
from gibbsmith.core.labels import shown
from gibbsmith.core.types import Floats, Ints, Result, Values
from gibbsmith.models.brownian import draws
from gibbsmith.models.brownian.inputs import Inputs

#: The draws that place the centroids, those of them that k-means starts from, and its rounds.
MOST_DRAWS, STARTS, ROUNDS = 500, 5, 15

#: A centroid stays only if in 90% of the draws it has this much of its mean number of steps.
STEADY = 0.1


class Normals(NamedTuple):
    """Normal distributions of a step. Only `mean` has a last axis, of d coordinates."""

    mean: Floats
    variance: Floats

    def take(self, which: np.ndarray | tuple) -> "Normals":
        return Normals(self.mean[which], self.variance[which])

    def divergences(self, points: "Normals") -> Floats:
        """(2/d) KL(point ‖ each of these), along a new last axis, up to a constant of the point."""
        apart = np.mean((points.mean[..., None, :] - self.mean) ** 2, axis=-1)
        return (points.variance[..., None] + apart) / self.variance + np.log(self.variance)


def _k_means(centroids: Normals, points: Normals, count: Floats) -> tuple[float, Normals]:
    """The loss and the centroids at which k-means ends, for points of `count` steps each."""
    for _ in range(ROUNDS):
        divergences = centroids.divergences(points)
        nearest = np.unique(divergences.argmin(axis=1), return_inverse=True)[1]
        weights = count * (nearest == np.arange(nearest.max() + 1)[:, None])
        weights = weights / weights.sum(axis=1, keepdims=True)
        means = weights @ points.mean
        squares = points.variance + np.mean((points.mean - means[nearest]) ** 2, axis=1)
        centroids = Normals(means, weights @ squares)
    return float(count @ divergences.min(axis=1)), centroids


def _centroids(inputs: Inputs, idata: Result) -> Normals:
    """The k-means centroids of the regimes of all draws, in order of their variance.

    There are as many as the median draw has regimes, less any that is not `STEADY` across draws.
    """
    latent = draws.latent_of(idata, MOST_DRAWS)
    steps, every = latent["steps"], Normals(*draws.step_moments(inputs, latent))
    points = every.take(steps > 0), steps[steps > 0]
    _, counts, *moments = draws.merge_regimes(inputs, latent)
    sizes = np.count_nonzero(counts, axis=1)
    typical = np.flatnonzero(sizes == np.quantile(sizes, 0.5, method="lower"))
    chosen = typical[results.spaced(typical.size, STARTS)]
    starts = [Normals(*moments).take((d, counts[d] > 0)) for d in chosen]
    centroids = min((_k_means(start, *points) for start in starts), key=lambda end: end[0])[1]
    while True:
        size = centroids.variance.size
        held = _totals(centroids.divergences(every).argmin(axis=-1), steps, size)
        steady = np.quantile(held, 0.1, axis=0) / np.maximum(held.mean(axis=0), 1e-9)
        if steady.min() >= STEADY:
            return centroids.take(np.argsort(centroids.variance))
        centroids = _k_means(centroids.take(np.arange(size) != steady.argmin()), *points)[1]


def _relabel(inputs: Inputs, idata: Result, latent: Values) -> tuple[Ints, int]:
    """The nearest centroid to each regime, as draws × regimes, and the number of centroids."""
    centroids, points = _centroids(inputs, idata), Normals(*draws.step_moments(inputs, latent))
    return centroids.divergences(points).argmin(axis=-1), centroids.variance.size


def _totals(groups: Ints, values: Floats, size: int) -> Floats:
    """Draws × groups: the sum of `values`, draws × regimes, over the regimes of each group."""
    return np.stack([np.sum(values * (groups == g), axis=1) for g in range(size)], axis=1)


def regimes(inputs: Inputs, idata: Result, prob: float) -> pd.DataFrame:
    """A row for each centroid, which averages its regimes in a draw by their shares of the time."""
    latent = draws.latent_of(idata)
    (groups, size), time = _relabel(inputs, idata, latent), latent["share"]
    total = _totals(groups, time, size)

    def average(values: Floats) -> Floats:
        return _totals(groups, time * values, size) / np.where(total > 0, total, np.nan)

    found = {
        "share": total if inputs.switching else _totals(groups, latent["weight"], size),
        "volatility": np.sqrt(average(latent["volatility"] ** 2)),
    }
    for c, name in enumerate(inputs.columns.fitted):
        column = f"drift[{shown(name)}]" if inputs.dimensions > 1 else "drift"
        found[column] = average(latent["drift"][..., c])
    if inputs.switching:
        with np.errstate(divide="ignore", over="ignore"):
            found["duration"] = 1 / average(draws.exit_rates(inputs, latent, groups))
    columns: Values = {}
    levels = [0.5, (1 - prob) / 2, (1 + prob) / 2]
    for name, values in found.items():
        middle, lower, upper = np.nanquantile(values, levels, axis=0, method="nearest")
        middle = values.mean(axis=0) if name == "share" else middle
        columns |= {name: middle, f"{name}_lower": lower, f"{name}_upper": upper}
    return pd.DataFrame(columns).rename_axis("regime")


def _labels(inputs: Inputs, idata: Result) -> tuple[Values, Ints]:
    """Some draws of the parameters, and labels drawn given each of them from the fit's seed."""
    latent = draws.some_draws(idata, inputs.steps.span.size)
    rng = np.random.default_rng([int(compat.group(idata, "posterior").attrs["random_seed"]), 2])
    labels = [
        draws.draw_labels(inputs, own, rng).astype(np.uint8) for own in draws.each_draw(latent)
    ]
    return latent, np.array(labels)


def probabilities(inputs: Inputs, idata: Result) -> pd.DataFrame:
    """The posterior probability of each row of `regimes`, for each step or for each path."""
    latent, labels = _labels(inputs, idata)
    groups, size = _relabel(inputs, idata, latent)
    own = np.take_along_axis(groups.astype(np.uint8), labels, axis=1)
    shares = {g: np.mean(own == g, axis=0) for g in range(size)}
    index = inputs.labels if inputs.switching else inputs.path_labels
    return pd.DataFrame(shares, index).rename_axis(columns="regime")


def partition(inputs: Inputs, idata: Result) -> pd.Series:
    """The most probable row of `regimes`."""
    return probabilities(inputs, idata).idxmax(axis=1).rename("regime")


def volatility(inputs: Inputs, idata: Result, prob: float) -> xr.Dataset:
    """The posterior mean and interval of σ at each step."""
    (latent, labels), parts = _labels(inputs, idata), []
    for piece in results.pieces(labels.shape[1], len(labels)):
        values = np.take_along_axis(latent["volatility"], labels[:, piece], axis=1)
        parts.append([values.mean(0), *np.quantile(values, [(1 - prob) / 2, (1 + prob) / 2], 0)])
    rows = draws.by_step(inputs, np.concatenate(parts, axis=1))
    coords = {"obs": inputs.labels.to_numpy(), "time": ("obs", inputs.times(inputs.paths.time))}
    if inputs.columns.path:
        coords["path"] = "obs", inputs.paths.names[inputs.paths.path].to_numpy()
    named = zip(("mean", "lower", "upper"), rows, strict=True)
    return xr.Dataset({name: ("obs", row) for name, row in named}, coords, {"prob": prob})
