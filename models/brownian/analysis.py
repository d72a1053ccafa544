"""What a fit says of each step and each path: its regime, its volatility and its density."""

from collections.abc import Iterator

import numpy as np
import pandas as pd
import xarray as xr
from numpy.random import Generator
from scipy import special

from gibbsmith.core import compat, results
from gibbsmith.core.errors import InputError
from gibbsmith.core.types import Floats, Ints, Result, Values
from gibbsmith.custom_steps.kernels.brownian import filtering, motion, walks
from gibbsmith.custom_steps.kernels.brownian.layout import Regimes, Steps, variances
from gibbsmith.models.brownian import draws, regimes
from gibbsmith.models.brownian.continuing import Continued
from gibbsmith.models.brownian.inputs import Inputs
from gibbsmith.models.brownian.variants import Variant

#: An analysis that labels or filters the steps visits about so many, in so many draws at least.
VISITS, FEWEST_DRAWS = 5_000_000, 200


def some_draws(idata: Result, steps: int, visits: int = VISITS) -> Values:
    """As many of the draws as so many steps can afford."""
    return draws.latent_of(idata, max(visits // steps, FEWEST_DRAWS))


def filtered(
    inputs: Inputs, steps: Steps, latent: Values
) -> Iterator[tuple[Regimes, filtering.Filter, Floats]]:
    """Each draw's parameters, its filter, which the next overwrites, and the one-step densities."""
    size, n = inputs.truncation, steps.span.size
    logs, seen = np.empty((size, n)), filtering.make_filter(n, size)
    for own in draws.each(latent):
        motion.log_densities(steps, variances(own.log_scale, inputs.prior), own.drift, logs)
        yield own, seen, filtering.run_filter(steps, logs, *own[3:], seen)


def log_likelihood(inputs: Inputs, idata: Result) -> Floats:
    out = np.empty((results.draw_count(idata), inputs.steps.span.size))
    for d, (*_, density) in enumerate(filtered(inputs, inputs.steps, draws.latent_of(idata))):
        out[d] = density
    return out


def score(inputs: Inputs, idata: Result, rows: Continued) -> pd.Series:
    steps, total = rows.walks.steps, np.full(rows.new.size, -np.inf)
    latent = some_draws(idata, steps.span.size, results.BUDGET)
    for *_, density in filtered(inputs, steps, latent):
        np.logaddexp(total, density[rows.new], out=total)
    return pd.Series(total - np.log(len(latent["weight"])), rows.labels)


def backtest(inputs: Inputs, idata: Result, rows: Continued) -> pd.DataFrame:
    if inputs.noisy or inputs.dimensions > 1:
        raise InputError("backtest is for one coordinate with no se. Use score for other models.")
    steps, sums = rows.walks.steps, np.zeros((2, rows.new.size))
    change, span = steps.change[0, rows.new, None], steps.span[rows.new, None]
    latent = some_draws(idata, steps.span.size)
    for (own, seen, _), sd in zip(
        filtered(inputs, steps, latent), latent["volatility"], strict=True
    ):
        ahead = seen.ahead[rows.new]
        below = special.ndtr((change - own.drift[:, 0] * span) / (sd * np.sqrt(span)))
        sums += ahead @ sd, np.sum(ahead * below, axis=1)
    volatility, probability = sums / len(latent["weight"])
    columns = {"change": change[:, 0], "volatility": volatility, "probability": probability}
    return pd.DataFrame(columns, rows.labels)


def draw_changes(inputs: Inputs, own: Regimes, labels: Ints, rng: Generator) -> Floats:
    """New changes in the form of the observed ones."""
    variance = variances(own.log_scale, inputs.prior)
    changes = walks.draw_changes(inputs.steps, labels, variance, own.drift, rng)
    return changes if inputs.dimensions > 1 else changes[:, 0]


def _labels(variant: Variant, idata: Result) -> tuple[Values, Ints]:
    """Some draws, and labels for them, as draws × labels, from the fit's own seed."""
    latent = some_draws(idata, variant.inputs.steps.span.size)
    rng = np.random.default_rng([int(compat.group(idata, "posterior").attrs["random_seed"]), 2])
    return latent, np.array(
        [variant.draw_labels(r, rng).astype(np.uint8) for r in draws.each(latent)]
    )


def volatility(variant: Variant, idata: Result, prob: float) -> xr.Dataset:
    inputs, (latent, labels), parts = variant.inputs, _labels(variant, idata), []
    for piece in results.pieces(labels.shape[1], len(labels)):
        values = np.take_along_axis(latent["volatility"], labels[:, piece], axis=1)
        parts.append([values.mean(0), *np.quantile(values, [(1 - prob) / 2, (1 + prob) / 2], 0)])
    rows = variant.by_step(np.concatenate(parts, axis=1))
    coords = {"obs": inputs.labels.to_numpy(), "time": ("obs", inputs.times(inputs.walks.time))}
    if inputs.columns.path:
        coords["path"] = "obs", inputs.walks.names[inputs.walks.path].to_numpy()
    named = zip(("mean", "lower", "upper"), rows, strict=True)
    return xr.Dataset({name: ("obs", row) for name, row in named}, coords, {"prob": prob})


def probabilities(variant: Variant, idata: Result) -> pd.DataFrame:
    inputs, (latent, labels) = variant.inputs, _labels(variant, idata)
    anchors = regimes.find_anchors(inputs, idata)
    groups = regimes.groups_of(inputs, anchors, latent).astype(np.uint8)
    own = np.take_along_axis(groups, labels, axis=1)
    shares = {g: np.mean(own == g, axis=0) for g in range(anchors.variance.size)}
    index = inputs.labels if inputs.switching else inputs.path_labels
    return pd.DataFrame(shares, index).rename_axis(columns="regime")


def partition(variant: Variant, idata: Result) -> pd.Series:
    return probabilities(variant, idata).idxmax(axis=1).rename("regime")
