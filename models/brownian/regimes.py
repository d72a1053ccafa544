"""The regimes that the draws agree on, whatever each draw calls them.

A regime is a point, its drift and volatility. The points of all draws are clustered by k-means
under the Kullback–Leibler divergence (after Frühwirth-Schnatter, 2011), and in each draw all
regimes near one *anchor* count as one. No draw is left out.
"""

from typing import NamedTuple

import numpy as np
import pandas as pd

from gibbsmith.core import results
from gibbsmith.core.labels import shown
from gibbsmith.core.types import Floats, Ints, Result, Values
from gibbsmith.models.brownian import draws
from gibbsmith.models.brownian.inputs import Inputs

#: The draws that place the anchors, those of them that k-means starts from, and its rounds.
MOST_DRAWS, STARTS, ROUNDS = 500, 5, 15

#: An anchor stays only if in 90% of the draws it has this much of its mean number of steps.
STEADY = 0.1


class Anchors(NamedTuple):
    """The mean and variance of a usual step at each anchor."""

    mean: Floats
    variance: Floats

    def distances(self, mean: Floats, variance: Floats) -> Floats:
        """From some laws to each anchor, along a new last axis, up to terms of those alone."""
        apart = np.mean((mean[..., None, :] - self.mean) ** 2, axis=-1)
        return (variance[..., None] + apart) / self.variance + np.log(self.variance)


def _settle(
    anchors: Anchors, count: Floats, mean: Floats, variance: Floats
) -> tuple[float, Anchors]:
    """The loss and the anchors that k-means ends at, for a flat list of weighted laws."""
    for _ in range(ROUNDS):
        distances = anchors.distances(mean, variance)
        nearest = np.unique(distances.argmin(axis=1), return_inverse=True)[1]
        weights = count * (nearest == np.arange(nearest.max() + 1)[:, None])
        weights = weights / weights.sum(axis=1, keepdims=True)
        centres = weights @ mean
        anchors = Anchors(
            centres, weights @ (variance + np.mean((mean - centres[nearest]) ** 2, 1))
        )
    return float(count @ distances.min(axis=1)), anchors


def find_anchors(inputs: Inputs, idata: Result) -> Anchors:
    """As many as the median draw has regimes, less any that comes and goes; the calmest first."""
    latent = draws.latent_of(idata, MOST_DRAWS)
    steps, laws = latent["steps"], draws.step_laws(inputs, latent)
    points = [part[steps > 0] for part in (steps, *laws)]
    _, counts, means, variances = draws.merged(inputs, latent)
    sizes = np.count_nonzero(counts, axis=1)
    typical = np.flatnonzero(sizes == np.quantile(sizes, 0.5, method="lower"))
    starts = [
        Anchors(means[d, counts[d] > 0], variances[d, counts[d] > 0])
        for d in typical[results.spaced(typical.size, STARTS)]
    ]
    anchors = min((_settle(start, *points) for start in starts), key=lambda found: found[0])[1]
    while True:
        held = _totals(anchors.distances(*laws).argmin(axis=-1), steps, anchors.variance.size)
        steady = np.quantile(held, 0.1, axis=0) / np.maximum(held.mean(axis=0), 1e-9)
        if steady.min() >= STEADY:
            return Anchors(*(part[np.argsort(anchors.variance)] for part in anchors))
        fewer = Anchors(*(np.delete(part, steady.argmin(), axis=0) for part in anchors))
        anchors = _settle(fewer, *points)[1]


def groups_of(inputs: Inputs, anchors: Anchors, latent: Values) -> Ints:
    """The anchor of each regime in each draw."""
    return anchors.distances(*draws.step_laws(inputs, latent)).argmin(axis=-1)


def _totals(groups: Ints, values: Floats, size: int) -> Floats:
    return np.stack([np.sum(values * (groups == g), axis=1) for g in range(size)], axis=1)


def table(inputs: Inputs, idata: Result, prob: float) -> pd.DataFrame:
    """A row for each anchor."""
    anchors, latent = find_anchors(inputs, idata), draws.latent_of(idata)
    groups, size, time = groups_of(inputs, anchors, latent), anchors.variance.size, latent["share"]
    total = _totals(groups, time, size)
    seen = total > 0

    def average(values: Floats) -> Floats:
        return _totals(groups, time * values, size) / np.where(seen, total, np.nan)

    found = {
        "share": total if inputs.switching else _totals(groups, latent["weight"], size),
        "volatility": np.sqrt(average(latent["volatility"] ** 2)),
    }
    for c, name in enumerate(inputs.columns.fitted):
        column = f"drift[{shown(name)}]" if inputs.dimensions > 1 else "drift"
        found[column] = average(latent["drift"][..., c])
    if inputs.switching:
        with np.errstate(divide="ignore", over="ignore"):
            found["duration"] = 1 / average(draws.exits(inputs, latent, groups))
    columns: Values = {}
    levels = [0.5, (1 - prob) / 2, (1 + prob) / 2]
    for name, values in found.items():
        middle, lower, upper = np.nanquantile(values, levels, axis=0, method="nearest")
        middle = values.mean(axis=0) if name == "share" else middle
        columns |= {name: middle, f"{name}_lower": lower, f"{name}_upper": upper}
    return pd.DataFrame(columns).rename_axis("regime")
