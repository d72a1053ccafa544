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
from gibbsmith.custom_steps.cluster_labels import ClusterLabelStep
from gibbsmith.custom_steps.kernels.mixture import components
from gibbsmith.models.definition import Definition
from gibbsmith.models.mixture import analysis, declaration, draws, story, variational
from gibbsmith.models.mixture.inputs import Inputs, read_inputs
from gibbsmith.models.mixture.steps import MixtureSweep, ScalarStep
from gibbsmith.models.sampling import Approximation, Effort, Nuts, Sampler, Sweeps
from gibbsmith.models.shared.narrative import Description, Story
from gibbsmith.models.shared.predictive import Observed

#: A start from more clusters than this would make the first sweep quadratic in n.
MOST_STARTING_CLUSTERS = 500

#: About how many arrays of draws × components are alive while a result is built.
MIXTURE_COPIES = 10


class Mixture(Definition):
    """One column of values, with a kernel and a concentration."""

    methods = ("gibbs", "nuts", "cavi", "advi")

    def __init__(self, inputs: Inputs) -> None:
        self.inputs = inputs
        values = xr.DataArray(
            inputs.records.to_numpy(), {"obs": np.arange(inputs.y.size)}, name="y"
        )
        self.observed = Observed(values, inputs.name)

    def arguments(self) -> tuple[pd.DataFrame, dict[str, Any]]:
        inputs = self.inputs
        return inputs.records.to_frame("y"), {
            "name": inputs.records.name,
            "alpha": "estimate" if inputs.estimate_alpha else inputs.alpha,
            "kernel": inputs.kernel.name,
            "truncation": inputs.truncation,
            "priors": inputs.priors.in_use(inputs.idle),
        }

    @classmethod
    def restore(cls, table: pd.DataFrame, settings: dict[str, Any]) -> Self:
        options = (settings[key] for key in ("alpha", "kernel", "truncation", "priors"))
        return cls(read_inputs(table["y"].rename(settings["name"]), *options))

    def declare(self, method: str) -> pm.Model:
        return declaration.BY_METHOD[method](self.inputs)

    def steps(self, pm_model: pm.Model) -> list[GibbsStep]:
        gammas = self.inputs.priors.gammas(1.0)
        scalars = [ScalarStep([pm_model[k]], gammas, model=pm_model) for k in self.inputs.scalars]
        return [ClusterLabelStep([pm_model["label"]], model=pm_model), *scalars]

    def sampler(self, method: str) -> Sampler:
        inputs, width = self.inputs, MIXTURE_COPIES * self.inputs.truncation
        if method == "gibbs":
            effort = Effort(tune=200, thin=8 if inputs.y.size <= 1000 else 2, width=width)
            arrange = partial(draws.from_clusters, inputs)
            return Sweeps(effort, arrange, self._swept, self._sweep, self._start, "label")
        if method == "nuts":
            arrange = partial(draws.from_sticks, inputs)
            return Nuts(Effort(width=width), arrange, partial(self.declare, method), 0.9)
        run = partial(variational.approximate, inputs, method)
        return Approximation(Effort(tune=0, chains=1, width=width), run)

    def unpack(self, idata: Result, rng: Generator) -> tuple[pm.Model, Values]:
        """Given the weights, the sticks are in the order of exponential clocks with those rates."""
        values = self._components(idata)
        with np.errstate(divide="ignore"):
            order = np.argsort(rng.standard_exponential(values["weight"].shape) / values["weight"])
        values = {name: np.take_along_axis(part, order, 1) for name, part in values.items()}
        left = np.maximum(values["weight"][:, ::-1].cumsum(axis=1)[:, ::-1], 1e-300)
        values["v"] = np.clip(values["weight"] / left, 1e-300, 1 - 1e-16)[:, :-1]
        values["precision"] = values["precision"][self.inputs.kernel.own]
        if self.inputs.estimate_alpha:
            values["alpha"] = results.draws_of(idata, "alpha")
        return declaration.labelled(replace(self.inputs, truncation=order.shape[1]), True), values

    def draw_prior(self, count: int, rng: Generator) -> tuple[xr.Dataset, Floats]:
        inputs, prior = self.inputs, self.inputs.prior
        alpha = np.full(count, inputs.alpha)
        if inputs.estimate_alpha:
            alpha = np.maximum(rng.gamma(prior.alpha_shape, 1 / prior.alpha_rate, count), 1e-300)
        precision = np.maximum(rng.gamma(prior.shape, 1 / prior.rate, count), 1e-100)
        empty = np.zeros((count, 0, 3))
        mixtures = components.draw_given_clusters(empty, precision, alpha, prior, rng)
        labels, values = draws.draw_values(mixtures, inputs.y.size, rng)
        sizes = np.array([np.bincount(row, minlength=mixtures.weight.shape[1]) for row in labels])
        with held_warnings():
            groups = draws.pack(inputs, 1, mixtures, sizes, alpha, labels)
        return groups["posterior"], inputs.priors.mean + inputs.unit * values

    def log_prior(self, idata: Result) -> Values:
        """With all components, used or not, so that every draw has equally many terms."""
        priors, kernel, values = self.inputs.priors, self.inputs.kernel, self._components(idata)
        precision, sd = values["precision"][kernel.own], kernel.location_sd(values["precision"])
        terms = {
            "location": stats.norm.logpdf(values["location"], priors.mean, sd),
            "precision": stats.gamma.logpdf(
                precision, priors.precision_shape, 0, 1 / priors.precision_rate
            ),
        }
        if self.inputs.estimate_alpha:
            alpha = results.draws_of(idata, "alpha")
            terms["alpha"] = stats.gamma.logpdf(alpha, priors.alpha_shape, 0, 1 / priors.alpha_rate)
        return terms

    def log_likelihood(self, idata: Result) -> Floats:
        return analysis.log_likelihood(self.inputs, idata)

    def replicate(self, idata: Result, rng: Generator, size: int | None = None) -> Floats:
        inputs = self.inputs
        values = draws.draw_values(draws.mixtures_of(inputs, idata), size or inputs.y.size, rng)[1]
        return inputs.priors.mean + inputs.unit * values

    def score(self, idata: Result, new_data: Any) -> pd.Series:
        x = analysis.points(new_data, "new_data")
        return pd.Series(analysis.log_predictive(self.inputs, idata, x.to_numpy()), x.index)

    def split(self, fold: Ints) -> tuple[Self, pd.Series] | None:
        table, settings = self.arguments()
        others = table.iloc[np.setdiff1d(np.arange(len(table)), fold)]
        if others["y"].nunique() < 2:
            return None
        return self.restore(others, settings), table["y"].iloc[fold]

    def describe(self) -> Description:
        return story.describe(self.inputs)

    def story(self, idata: Result) -> Story:
        return story.tell(self.inputs, idata)

    def _components(self, idata: Result) -> Values:
        values = {k: results.draws_of(idata, k, "latent") for k in ("weight", "location", "scale")}
        return values | {"precision": values["scale"] ** -2}

    def _swept(self) -> pm.Model:
        with self.declare("gibbs") as model:
            if len(model.free_RVs) == 1:
                # A trace must record some variable, even when the labels are too large to keep.
                pm.Uniform("spare")
        return model

    def _sweep(self, pm_model: pm.Model, thin: int) -> MixtureSweep:
        given = {name: getattr(self.inputs, name) for name in ("y", "unit", "prior", "alpha")}
        return MixtureSweep(model=pm_model, thin=thin, **given)

    def _start(self, chain: int, rng: Generator) -> Values:
        """One cluster in the first chain, a cluster for each record in the second, then between."""
        inputs = self.inputs
        most = min(inputs.y.size, MOST_STARTING_CLUSTERS)
        clusters = (1, most)[chain] if chain < 2 else round(most ** rng.random())
        ranks = np.argsort(np.argsort(inputs.y))
        start: Values = {"label": pd.factorize(ranks * clusters // ranks.size)[0].astype(np.int32)}
        if "precision" in inputs.scalars:
            start["precision"] = clusters * rng.lognormal() / inputs.unit**2
        if inputs.estimate_alpha:
            start["alpha"] = inputs.prior.alpha_shape / inputs.prior.alpha_rate * rng.lognormal()
        return start if len(start) > 1 else start | {"spare": 0.5}
