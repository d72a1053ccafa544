"""How the Dirichlet process mixture is fitted, scored and saved."""

from dataclasses import replace
from functools import partial
from operator import itemgetter
from typing import Any, Self

import numpy as np
import pandas as pd
import pymc as pm
import xarray as xr
from numpy.random import Generator
from scipy import stats

from gibbsmith.core import results
from gibbsmith.core.errors import held_warnings
from gibbsmith.core.types import Floats, Ints, Result, Values
from gibbsmith.custom_steps.base import GibbsStep
from gibbsmith.custom_steps.cluster_labels import ClusterLabelStep
from gibbsmith.custom_steps.kernels.mixture import components
from gibbsmith.custom_steps.kernels.shared.clusters import row_width
from gibbsmith.models.definition import Definition
from gibbsmith.models.mixture import (
    analysis,
    declaration,
    draws,
    normals,
    steps,
    story,
    variational,
)
from gibbsmith.models.mixture.inputs import Inputs, read_inputs
from gibbsmith.models.mixture.steps import MixtureSweep
from gibbsmith.models.mixture.table import new_records
from gibbsmith.models.sampling import Approximation, Effort, Nuts, Sampler, Sweeps
from gibbsmith.models.shared.narrative import Description, Story
from gibbsmith.models.shared.predictive import Observed

SETTINGS = "alpha", "kernel", "truncation", "priors"

#: About how many arrays of draws × components × sums are alive while a result is built.
MIXTURE_COPIES = 3

#: With more columns than this, a draw is so large that a quarter as many are kept.
MANY_COLUMNS = 20

#: A table is swept up to four times for each draw, as long as that visits no more rows than this.
ROWS_A_DRAW = 6000

#: One variable gets twice the sweeps under a fixed prior, where they are cheap. So it does if it is
#: rounded to more than this share of its sd: true values and narrow clusters hold each other back.
COARSE = 1 / 3


class Mixture(Definition):
    """A column or a table of values, with a kernel and a concentration."""

    methods = ("gibbs", "nuts", "cavi", "advi")

    def __init__(self, inputs: Inputs) -> None:
        self.inputs = inputs
        values, coords = inputs.records.to_numpy(), {"obs": np.arange(inputs.count)}
        if inputs.several:
            coords["feature"] = np.asarray(inputs.coords["feature"])
        array = xr.DataArray(values if inputs.several else values[:, 0], coords, list(coords), "y")
        self.observed = Observed(array, inputs.name, variables=inputs.names)

    def arguments(self) -> tuple[pd.DataFrame, dict[str, Any]]:
        inputs, labels = self.inputs, list(self.inputs.records.columns)
        keys = [f"y{j}" for j in range(len(labels))] if inputs.several else ["y"]
        return inputs.records.set_axis(keys, axis=1), {
            **({"columns": labels} if inputs.several else {"name": labels[0]}),
            "alpha": "estimate" if inputs.estimate_alpha else inputs.alpha,
            "kernel": inputs.kernel.name,
            "truncation": inputs.truncation,
            "priors": inputs.priors.in_use(inputs.idle),
            **({"resolution": inputs.resolution} if inputs.resolution.any() else {}),
        }

    @classmethod
    def restore(cls, table: pd.DataFrame, settings: dict[str, Any]) -> Self:
        alpha, kernel, truncation, priors = itemgetter(*SETTINGS)(settings)
        if "columns" in settings:
            y = table.set_axis(pd.Index(settings["columns"], tupleize_cols=False), axis=1)
        else:
            y = table["y"].rename(settings["name"])
        return cls(read_inputs(y, alpha, kernel, truncation, priors, settings.get("resolution", 0)))

    def axes(self) -> dict[str, Any]:
        return self.inputs.coords

    def declare(self, method: str) -> pm.Model:
        return declaration.BY_METHOD[method](self.inputs)

    def steps(self, pm_model: pm.Model) -> list[GibbsStep]:
        blocks = steps.blocks(self.inputs, pm_model)
        others = [steps.GivenLabelsStep(block, self.inputs, model=pm_model) for block in blocks]
        return [ClusterLabelStep([pm_model["label"]], model=pm_model), *others]

    def sampler(self, method: str) -> Sampler:
        inputs, d = self.inputs, self.inputs.unit.size
        width, fewer = MIXTURE_COPIES * inputs.truncation * row_width(d), 4 ** (d > MANY_COLUMNS)
        effort = Effort(1000 // fewer, width=width)
        if method == "gibbs":
            effort = effort._replace(tune=200, thin=self._thin())
            sweeps = self._swept, self._sweep, partial(steps.start, inputs)
            arrange = partial(draws.from_clusters, inputs)
            return Sweeps(effort, arrange, *sweeps, "label", ("missing", "rounding"))
        if method == "nuts":
            arrange = partial(draws.from_sticks, inputs)
            return Nuts(effort, arrange, partial(self.declare, method), 0.9)
        run = partial(variational.approximate, inputs, method)
        return Approximation(effort._replace(tune=0, chains=1), run)

    def unpack(self, idata: Result, rng: Generator) -> tuple[pm.Model, Values]:
        """Given the weights, the sticks are in the order of exponential clocks with those rates.

        ``rounding`` is drawn from its prior, so that the mean density is that of the interval.
        """
        inputs, mixtures = self.inputs, draws.mixtures_of(self.inputs, idata)
        with np.errstate(divide="ignore"):
            order = np.argsort(rng.standard_exponential(mixtures.weight.shape) / mixtures.weight)
        rows = np.arange(len(order))[:, None]
        mixtures = components.Mixtures(*(part[rows, order] for part in mixtures))
        values = normals.to_values(inputs, mixtures, draws.tops_of(inputs, idata))
        left = np.maximum(mixtures.weight[:, ::-1].cumsum(axis=1)[:, ::-1], 1e-300)
        values["v"] = np.clip(mixtures.weight / left, 1e-300, 1 - 1e-16)[:, :-1]
        if rounded := int(np.count_nonzero(inputs.resolution)):
            results.require_room(len(order), inputs.count * rounded)
            values["rounding"] = rng.uniform(-0.5, 0.5, (len(order), inputs.count, rounded))
        return declaration.labelled(replace(inputs, truncation=order.shape[1]), True), values

    def draw_prior(self, count: int, rng: Generator) -> tuple[xr.Dataset, Floats]:
        inputs = self.inputs
        values = {variable.name: variable.draw(count, rng) for variable in inputs.sampled}
        tops = inputs.kernel.tops(values, values.get("alpha", np.full(count, inputs.alpha)))
        empty = np.zeros((count, 0, row_width(inputs.unit.size)))
        mixtures = components.draw_given_clusters(empty, tops, inputs.prior, rng)
        labels, y = draws.draw_values(mixtures, inputs.count, rng)
        sizes = np.array([np.bincount(row, minlength=mixtures.weight.shape[1]) for row in labels])
        with held_warnings():
            groups = draws.pack(inputs, 1, mixtures, sizes, tops, labels)
        return groups["posterior"], inputs.as_recorded(y)

    def log_prior(self, idata: Result) -> Values:
        """With all components, used or not, so that every draw has equally many terms."""
        inputs, kernel = self.inputs, self.inputs.kernel
        mixtures = draws.mixtures_of(inputs, idata)
        values = normals.to_values(inputs, mixtures, draws.tops_of(inputs, idata))
        if inputs.several:
            terms = {"offset": stats.norm.logpdf(values["offset"])}
        else:
            sd = (
                np.reshape(kernel.ratio(values) ** 0.5, (-1, 1))
                * inputs.unit
                / mixtures.root[..., 0]
            )
            terms = {"location": stats.norm.logpdf(values["location"], inputs.mean, sd)}
        axes = (..., None, None) if inputs.several else (..., None)
        own = kernel.own({name: draws[axes] for name, draws in values.items()})
        return terms | {v.name: v.law().logpdf(values[v.name]) for v in (*own, *inputs.sampled)}

    def log_likelihood(self, idata: Result) -> Floats:
        return analysis.log_likelihood(self.inputs, idata)

    def replicate(self, idata: Result, rng: Generator, size: int | None = None) -> Floats:
        inputs, mixtures = self.inputs, draws.mixtures_of(self.inputs, idata)
        return inputs.as_recorded(draws.draw_values(mixtures, size or inputs.count, rng)[1])

    def score(self, idata: Result, new_data: Any) -> pd.Series:
        x = new_records(new_data, self.inputs.records.columns, "new_data")
        return pd.Series(analysis.log_predictive(self.inputs, idata, x), x.index)

    def split(self, fold: Ints) -> tuple[Self, pd.DataFrame] | None:
        table, settings = self.arguments()
        others = table.iloc[np.setdiff1d(np.arange(len(table)), fold)]
        if others.nunique().min() < 2:
            return None
        return self.restore(others, settings), self.inputs.records.iloc[fold]

    def describe(self) -> Description:
        return story.describe(self.inputs)

    def story(self, idata: Result) -> Story:
        return story.tell(self.inputs, idata)

    def _thin(self) -> int:
        inputs = self.inputs
        thin = int(np.clip(ROWS_A_DRAW // inputs.count, 1, 4))
        if inputs.several:
            return thin
        if inputs.count > steps.MANY_RECORDS:
            return 1
        coarse = inputs.resolution[0] > COARSE * inputs.unit[0]
        return thin if inputs.prior.learns and not coarse else 2 * thin

    def _swept(self) -> pm.Model:
        with self.declare("gibbs") as model:
            if not self.inputs.sampled:
                # A trace must record some variable, even when the labels are too large to keep.
                pm.Uniform("spare")
        return model

    def _sweep(self, pm_model: pm.Model, thin: int) -> MixtureSweep:
        return MixtureSweep(model=pm_model, thin=thin, inputs=self.inputs)
