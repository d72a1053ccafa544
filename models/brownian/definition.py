"""How the mixture of Brownian motions is fitted, scored and saved."""

from collections.abc import Iterator
from dataclasses import replace
from functools import partial
from typing import Any, Self

import numpy as np
import pandas as pd
import pymc as pm
import xarray as xr
from numpy.random import Generator
from scipy import stats

from gibbsmith.core.types import Floats, Ints, Result, Values
from gibbsmith.custom_steps.base import GibbsStep
from gibbsmith.custom_steps.kernels.brownian import emission, switching
from gibbsmith.custom_steps.kernels.brownian.parameters import variances
from gibbsmith.models.brownian import declaration, draws, prediction, report, steps
from gibbsmith.models.brownian.increments import Zeros, as_observed
from gibbsmith.models.brownian.inputs import Inputs, read_inputs
from gibbsmith.models.brownian.prediction import Continued
from gibbsmith.models.brownian.reading import Columns
from gibbsmith.models.brownian.steps import BrownianSweep
from gibbsmith.models.definition import Definition, Observed
from gibbsmith.models.sampling import Effort, Nuts, Sampler, Sweeps
from gibbsmith.models.shared.narrative import Description, Report

#: The sweeps of a default chain, interpolated by the microseconds that each costs.
COSTS, SWEEPS = (600, 1500, 4500, 25_000, 65_000), (7200, 4800, 1500, 1500, 600)


class Brownian(Definition):
    """Paths whose steps each belong to a regime."""

    often_large = True

    def __init__(self, inputs: Inputs) -> None:
        self.inputs = inputs
        coords = {"obs": inputs.labels.to_numpy(), "coordinate": inputs.coordinates}
        values = xr.DataArray(inputs.steps.change.T.copy(), coords, list(coords), "change")
        if inputs.dimensions == 1:
            values = values.squeeze("coordinate", drop=True)
        name = inputs.name if inputs.increments else f"the change in {inputs.name}"
        self.observed = Observed(values, name, clock=inputs.paths.time)

    def arguments(self) -> tuple[pd.DataFrame, dict[str, Any]]:
        inputs, columns = self.inputs, self.inputs.columns._asdict()
        return inputs.table, {
            "columns": {k: v for k, v in columns.items() if v or k not in ("log", "untimed")},
            "zeros": inputs.zeros and inputs.zeros._asdict(),
            "increments": inputs.increments,
            "switching": inputs.switching,
            "alpha": inputs.alpha,
            "truncation": inputs.truncation,
            "priors": inputs.priors.in_use(inputs.switching),
        }

    @classmethod
    def restore(cls, table: pd.DataFrame, settings: dict[str, Any]) -> Self:
        zeros = settings["zeros"] and Zeros(**settings["zeros"])
        own: dict[str, Any] = {"columns": Columns(**settings["columns"]), "zeros": zeros}
        own["priors"] = {"drift_df": 1} | settings["priors"]
        return cls(read_inputs(table, **settings | own))

    def axes(self) -> dict[str, Any]:
        return {"coordinate": self.inputs.coordinates}

    def declare(self, method: str) -> pm.Model:
        return declaration.declare(self.inputs, method)

    def steps(self, pm_model: pm.Model) -> list[GibbsStep]:
        chain = ["weight", "transition", "rate"] if self.inputs.switching else ["weight"]
        blocks: dict[Any, list[str]] = {
            steps.LabelStep: ["label"],
            steps.EmissionStep: ["log_scale", "drift_sd", "drift"],
            steps.ChainStep: chain,
        }
        return [
            kind([pm_model[name] for name in names], self.inputs, model=pm_model)
            for kind, names in blocks.items()
        ]

    def sampler(self, method: str) -> Sampler:
        inputs, model = self.inputs, partial(self.declare, method)
        arrange = partial(draws.arrange, inputs)
        width = 4 * inputs.truncation * (10 + inputs.truncation * inputs.switching)
        if method == "nuts":
            start = partial(steps.start_for_nuts, inputs)
            return Nuts(Effort(width=width), arrange, model, 0.9, start)
        if inputs.switching:
            microseconds = 50 + 0.15 * inputs.steps.span.size
        else:
            microseconds = 30 + 0.4 * len(inputs.sums) + 0.3 * inputs.steps.noise.size
        sweeps = np.exp(np.interp(np.log(microseconds), np.log(COSTS), np.log(SWEEPS)))
        kept = 1000 if sweeps > 4200 else 250
        effort = Effort(kept, kept // 5, round(sweeps / (1.2 * kept)), width=width)
        start = partial(steps.start, inputs)
        return Sweeps(effort, arrange, model, self._sweep, start, unwanted=("label",))

    def unpack(self, idata: Result, rng: Generator) -> tuple[pm.Model, Values]:
        return self.declare("centred"), draws.latent_of(idata)

    def draw_prior(self, count: int, rng: Generator) -> tuple[xr.Dataset, Floats]:
        values = draws.from_prior(self.inputs, count, rng)
        labels, changes = zip(*self._simulate(values, rng), strict=True)
        return draws.pack(self.inputs, 1, values, labels)["posterior"], np.array(changes)

    def log_prior(self, idata: Result) -> Values:
        """It counts all regimes, used or not, so that every draw has equally many terms."""
        prior, values = self.inputs.prior, draws.latent_of(idata)
        terms = {
            "log_scale": stats.logistic.logpdf(values["log_scale"], prior.centre, prior.spread),
            "drift_sd": stats.chi.logpdf(values["drift_sd"], prior.drift_df, 0, prior.drift_scale),
        }
        if self.inputs.switching:
            scale = 1 / prior.rate_rate
            terms["rate"] = stats.gamma.logpdf(values["rate"], prior.rate_shape, 0, scale)
        return terms

    def log_likelihood(self, idata: Result) -> Floats:
        inputs, latent = self.inputs, draws.latent_of(idata)
        out = np.empty((len(latent["weight"]), inputs.steps.span.size))
        for d, (*_, density) in enumerate(prediction.filtered(inputs, inputs.steps, latent)):
            out[d] = density
        return out

    def replicate(self, idata: Result, rng: Generator) -> Floats:
        return np.array([changes for _, changes in self._simulate(draws.latent_of(idata), rng)])

    def score(self, idata: Result, new_data: Any) -> pd.Series:
        if not isinstance(new_data, Continued):
            new_data = prediction.continued(self.inputs, new_data)
        return prediction.score(self.inputs, idata, new_data)

    def split(self, fold: Ints) -> tuple[Self, Continued] | None:
        """The steps in `fold` must be the last ones of their paths."""
        inputs = self.inputs
        past = inputs.paths.take(np.delete(np.arange(inputs.steps.span.size), fold))
        if past.row.size < 2 or (inputs.switching and not past.follows.any()):
            return None
        return type(self)(replace(inputs, paths=past)), Continued(inputs.table, inputs.paths, fold)

    def describe(self) -> Description:
        return report.describe(self.inputs)

    def report(self, idata: Result) -> Report:
        return report.of_fit(self.inputs, idata)

    def _sweep(self, pm_model: pm.Model, thin: int) -> BrownianSweep:
        return BrownianSweep(model=pm_model, thin=thin, inputs=self.inputs)

    def _simulate(self, values: Values, rng: Generator) -> Iterator[tuple[Ints, Floats]]:
        """New labels and changes for each draw of the parameters, at the fitted steps' times."""
        times = self.inputs.steps
        for own in draws.each_draw(values):
            variance = variances(own.log_scale, self.inputs.prior)
            labels = switching.simulate_labels(times, *own.chain, rng)
            changes = emission.simulate_changes(times, labels, variance, own.drift, rng)
            yield labels, as_observed(changes)
