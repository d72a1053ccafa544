"""How the mixture of Brownian motions is fitted, scored and saved."""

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
from gibbsmith.custom_steps.kernels.brownian import walks
from gibbsmith.custom_steps.kernels.brownian.layout import Regimes
from gibbsmith.models.brownian import analysis, declaration, draws, starts, story
from gibbsmith.models.brownian.continuing import Continued, continued
from gibbsmith.models.brownian.inputs import Inputs, read_inputs
from gibbsmith.models.brownian.reading import Columns
from gibbsmith.models.brownian.steps import BrownianSweep, ChainStep, MotionStep, RegimeLabelStep
from gibbsmith.models.brownian.variants import choose_variant
from gibbsmith.models.brownian.walks import Zeros
from gibbsmith.models.definition import Definition
from gibbsmith.models.sampling import Effort, Nuts, Sampler, Sweeps
from gibbsmith.models.shared.narrative import Description, Story
from gibbsmith.models.shared.predictive import Observed

#: A default chain's sweeps, at so many microseconds for each.
COSTS, SWEEPS = (600, 1500, 4500, 25_000, 65_000), (7200, 4800, 1500, 1500, 600)


class Brownian(Definition):
    """Paths whose changes are dealt to regimes."""

    often_large = True

    def __init__(self, inputs: Inputs) -> None:
        self.inputs, self.variant = inputs, choose_variant(inputs)
        coords = {"obs": inputs.labels.to_numpy(), "coordinate": inputs.coordinates}
        values = xr.DataArray(inputs.steps.change.T.copy(), coords, list(coords), "change")
        if inputs.dimensions == 1:
            values = values.squeeze("coordinate", drop=True)
        name = inputs.name if inputs.increments else f"the change in {inputs.name}"
        self.observed = Observed(values, name, clock=inputs.walks.time)

    def arguments(self) -> tuple[pd.DataFrame, dict[str, Any]]:
        inputs = self.inputs
        return inputs.table, {
            "columns": {
                k: v
                for k, v in inputs.columns._asdict().items()
                if k not in ("log", "untimed") or v
            },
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
        return (declaration.labelled if method == "gibbs" else declaration.non_centred)(self.inputs)

    def steps(self, pm_model: pm.Model) -> list[GibbsStep]:
        blocks: dict[Any, tuple[str, ...]] = {
            RegimeLabelStep: ("label",),
            MotionStep: ("log_scale", "drift_sd", "drift"),
            ChainStep: self.variant.chain,
        }
        return [
            kind([pm_model[name] for name in names], self.variant, model=pm_model)
            for kind, names in blocks.items()
        ]

    def sampler(self, method: str) -> Sampler:
        inputs, model = self.inputs, partial(self.declare, method)
        arrange = partial(draws.arrange, self.variant)
        width = 4 * inputs.truncation * (10 + inputs.truncation * inputs.switching)
        if method == "nuts":
            return Nuts(Effort(width=width), arrange, model, 0.9, partial(starts.for_nuts, inputs))
        sweeps = np.exp(np.interp(np.log(self.variant.cost()), np.log(COSTS), np.log(SWEEPS)))
        kept = 1000 if sweeps > 4200 else 250
        effort = Effort(kept, kept // 5, round(sweeps / (1.2 * kept)), width=width)
        start = partial(starts.for_gibbs, self.variant)
        return Sweeps(effort, arrange, model, self._sweep, start, unwanted=("label",))

    def unpack(self, idata: Result, rng: Generator) -> tuple[pm.Model, Values]:
        return declaration.summed(self.inputs), draws.latent_of(idata)

    def draw_prior(self, count: int, rng: Generator) -> tuple[xr.Dataset, Floats]:
        changes = []

        def labels_of(own: Regimes) -> Ints:
            labels = walks.draw_chain(self.inputs.steps, *own[3:], rng)
            changes.append(analysis.draw_changes(self.inputs, own, labels, rng))
            return labels

        groups = draws.pack(self.inputs, 1, draws.from_prior(self.inputs, count, rng), labels_of)
        return groups["posterior"], np.array(changes)

    def log_prior(self, idata: Result) -> Values:
        """With all regimes, used or not, so that every draw has equally many terms."""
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
        return analysis.log_likelihood(self.inputs, idata)

    def replicate(self, idata: Result, rng: Generator) -> Floats:
        inputs = self.inputs
        return np.array(
            [
                analysis.draw_changes(
                    inputs, own, walks.draw_chain(inputs.steps, *own[3:], rng), rng
                )
                for own in draws.each(draws.latent_of(idata))
            ]
        )

    def score(self, idata: Result, new_data: Any) -> pd.Series:
        rows = new_data if isinstance(new_data, Continued) else continued(self.inputs, new_data)
        return analysis.score(self.inputs, idata, rows)

    def split(self, fold: Ints) -> tuple[Self, Continued] | None:
        """The fold is the end of each path that it touches."""
        inputs = self.inputs
        past = inputs.walks.take(np.delete(np.arange(inputs.steps.span.size), fold))
        if past.row.size < 2 or (inputs.switching and not past.follows.any()):
            return None
        return type(self)(replace(inputs, walks=past)), Continued(inputs.table, inputs.walks, fold)

    def describe(self) -> Description:
        return story.describe(self.inputs)

    def story(self, idata: Result) -> Story:
        return story.tell(self.variant, idata)

    def _sweep(self, pm_model: pm.Model, thin: int) -> BrownianSweep:
        return BrownianSweep(model=pm_model, thin=thin, variant=self.variant)
