"""How the Dirichlet process mixture is fitted, scored and saved."""

from dataclasses import replace
from functools import partial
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
from gibbsmith.custom_steps.kernels.mixture import components
from gibbsmith.custom_steps.kernels.shared.clusters import row_width
from gibbsmith.models.definition import Definition, Observed
from gibbsmith.models.mixture import analysis, declaration, draws, report, steps, variational
from gibbsmith.models.mixture.inputs import Inputs, as_floats, new_records, read_inputs
from gibbsmith.models.mixture.steps import MixtureSweep
from gibbsmith.models.sampling import Approximation, Effort, Nuts, Sampler, Sweeps
from gibbsmith.models.shared.narrative import Description, Report

#: About how many arrays of draws × components × sums are alive while a result is built.
MIXTURE_COPIES = 3

#: With more columns than this, a draw is so large that a quarter as many are kept.
MANY_COLUMNS = 20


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
        inputs, process = self.inputs, self.inputs.process
        labels = list(inputs.records.columns)
        keys = [f"y{j}" for j in range(len(labels))] if inputs.several else ["y"]
        return inputs.records.set_axis(keys, axis=1), {
            **({"columns": labels} if inputs.several else {"name": labels[0]}),
            "alpha": "estimate" if process.estimate_alpha else process.alpha,
            "kernel": process.kernel,
            "truncation": inputs.truncation,
            "priors": dict(process.fixed),
            **({"resolution": inputs.resolution} if inputs.resolution.any() else {}),
        }

    @classmethod
    def restore(cls, table: pd.DataFrame, settings: dict[str, Any]) -> Self:
        labels = settings["columns"] if "columns" in settings else [settings["name"]]
        records = as_floats(table.set_axis(pd.Index(labels, tupleize_cols=False), axis=1), "y")
        given = {key: settings[key] for key in ("alpha", "kernel", "truncation", "priors")}
        return cls(read_inputs(records, **given, resolution=settings.get("resolution", 0)))

    def axes(self) -> dict[str, Any]:
        return self.inputs.coords

    def declare(self, method: str) -> pm.Model:
        return declaration.declare(self.inputs, method)

    def steps(self, pm_model: pm.Model) -> list[GibbsStep]:
        return steps.small_steps(self.inputs, pm_model)

    def sampler(self, method: str) -> Sampler:
        inputs, d = self.inputs, self.inputs.unit.size
        width, fewer = MIXTURE_COPIES * inputs.truncation * row_width(d), 4 ** (d > MANY_COLUMNS)
        effort = Effort(1000 // fewer, width=width)
        if method == "gibbs":
            effort = effort._replace(tune=200, thin=steps.default_thin(inputs))
            sweeps = self._sweep_model, self._sweep_step, partial(steps.start, inputs)
            arrange = partial(draws.from_clusters, inputs)
            return Sweeps(effort, arrange, *sweeps, "label", ("missing", "rounding"))
        if method == "nuts":
            arrange = partial(draws.from_sticks, inputs)
            return Nuts(effort, arrange, partial(self.declare, method), 0.9)
        run = partial(variational.approximate, inputs, method)
        return Approximation(effort._replace(tune=0, chains=1), run)

    def unpack(self, idata: Result, rng: Generator) -> tuple[pm.Model, Values]:
        """The stick-breaking model, with each draw's components put in a size-biased random order.

        ``rounding`` is drawn from its prior, so that the mean density is that of the interval.
        """
        inputs, mixtures = self.inputs, draws.mixtures_of(self.inputs, idata)
        with np.errstate(divide="ignore"):
            order = np.argsort(rng.standard_exponential(mixtures.weight.shape) / mixtures.weight)
        rows = np.arange(len(order))[:, None]
        mixtures = components.Mixtures(*(part[rows, order] for part in mixtures))
        values = declaration.to_values(inputs, mixtures, draws.tops_of(inputs, idata))
        left = np.maximum(mixtures.weight[:, ::-1].cumsum(axis=1)[:, ::-1], 1e-300)
        values["v"] = np.clip(mixtures.weight / left, 1e-300, 1 - 1e-16)[:, :-1]
        if rounded := int(np.count_nonzero(inputs.resolution)):
            results.require_room(len(order), inputs.count * rounded)
            values["rounding"] = rng.uniform(-0.5, 0.5, (len(order), inputs.count, rounded))
        return declaration.declare(replace(inputs, truncation=order.shape[1]), "summed"), values

    def draw_prior(self, count: int, rng: Generator) -> tuple[xr.Dataset, Floats]:
        inputs, process = self.inputs, self.inputs.process
        tops = process.tops({v.name: v.draw(count, rng) for v in process.hyperparameters}, count)
        empty = np.zeros((count, 0, row_width(inputs.unit.size)))
        mixtures = components.draw_given_clusters(empty, tops, process.prior, rng)
        labels, y = draws.draw_values(mixtures, inputs.count, rng)
        sizes = np.array([np.bincount(row, minlength=mixtures.weight.shape[1]) for row in labels])
        with held_warnings():
            groups = draws.to_groups(inputs, 1, mixtures, sizes, tops, labels)
        return groups["posterior"], inputs.as_recorded(y)

    def log_prior(self, idata: Result) -> Values:
        """It counts all components, used or not, so that every draw has equally many terms."""
        inputs, process = self.inputs, self.inputs.process
        mixtures = draws.mixtures_of(inputs, idata)
        values = declaration.to_values(inputs, mixtures, draws.tops_of(inputs, idata))
        if inputs.several:
            terms = {"offset": stats.norm.logpdf(values["offset"])}
        else:
            within = inputs.unit / mixtures.root[..., 0]
            sd = np.reshape(process.ratio(values) ** 0.5, (-1, 1)) * within
            terms = {"location": stats.norm.logpdf(values["location"], inputs.mean, sd)}
        axes = (..., None, None) if inputs.several else (..., None)
        own = process.own_precisions({name: draws[axes] for name, draws in values.items()})
        variables = *own, *process.hyperparameters
        return terms | {v.name: v.scipy().logpdf(values[v.name]) for v in variables}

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
        return report.describe(self.inputs)

    def report(self, idata: Result) -> Report:
        return report.of_fit(self.inputs, idata)

    def _sweep_model(self) -> pm.Model:
        with self.declare("gibbs") as model:
            if not self.inputs.process.hyperparameters:
                # A trace must record some variable, even when the labels are too large to keep.
                pm.Uniform("spare")
        return model

    def _sweep_step(self, pm_model: pm.Model, thin: int) -> MixtureSweep:
        return MixtureSweep(model=pm_model, thin=thin, inputs=self.inputs)
