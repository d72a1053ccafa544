"""The smallest whole model: Normal data with a known scale, and a Normal prior on each mean."""

import numpy as np
import pandas as pd
import pymc as pm
import xarray as xr
from scipy import stats

from gibbsmith.core import checks, results
from gibbsmith.custom_steps import GibbsStep
from gibbsmith.custom_steps.sweep import SweepStep
from gibbsmith.models.base import Effort, Model
from gibbsmith.models.shared.narrative import Description, Figure, Story


class MeansStep(GibbsStep):
    def __init__(self, vars, centre, spread, *, model=None):
        super().__init__(vars, model=model)
        self.centre, self.spread = centre, spread

    def draw(self, values, rng):
        return {"mean": rng.normal(self.centre, self.spread)}

    def log_conditional(self, values):
        return stats.norm.logpdf(values["mean"], self.centre, self.spread).sum()


class MeansSweep(SweepStep):
    def __init__(self, *, model, thin, centre, spread):
        super().__init__(model=model, thin=thin, work=len(centre))
        self.centre, self.spread = centre, spread

    def advance(self, values, count, rng):
        return {"mean": rng.normal(self.centre, self.spread, (count, len(self.centre)))}


class Toy(Model):
    def __init__(self, y, group=None, *, scale=1.0):
        self._table = pd.DataFrame({"y": y, "group": "all" if group is None else group})
        self._y, self._scale = self._table["y"].to_numpy(float), scale
        self._codes, self._labels = checks.factorize(self._table["group"], "group")

    def exact(self, keep=slice(None)):
        """The posterior mean and standard deviation of each group's mean."""
        codes, size = self._codes[keep], len(self._labels)
        precision = 0.01 + np.bincount(codes, minlength=size) / self._scale**2
        return np.bincount(codes, self._y[keep], size) / self._scale**2 / precision, precision**-0.5

    def exact_held_out(self, fold):
        centre, spread = self.exact(np.setdiff1d(np.arange(len(self._y)), fold))
        codes = self._codes[fold]
        return stats.norm.logpdf(self._y[fold], centre[codes], np.hypot(spread[codes], self._scale))

    def _effort(self, method):
        return Effort(draws=500, tune=200)

    def _declare(self, method):
        with pm.Model(
            model=None, coords={"group": results.model_coordinate(self._labels)}
        ) as model:
            mean = pm.Normal("mean", 0, 10, dims="group")
            pm.Normal("y", mean[self._codes], self._scale, observed=self._y)
        return model

    def _steps(self, pm_model):
        return [MeansStep([pm_model["mean"]], *self.exact(), model=pm_model)]

    def _sweep(self, pm_model, thin):
        centre, spread = self.exact()
        return MeansSweep(model=pm_model, thin=thin, centre=centre, spread=spread)

    def _start(self, chain, rng):
        return {"mean": rng.normal(size=len(self._labels))}

    def _arrange(self, draws, method, rng):
        variables = {"mean": (["group"], draws["mean"])}
        return {"posterior": results.draws_dataset(variables, {"group": self._labels})}

    def _observed(self):
        return xr.DataArray(self._y, {"obs": np.arange(len(self._y))}, name="y")

    def _log_likelihood(self, idata):
        means = results.chains_of(idata, "mean")[..., self._codes]
        return stats.norm.logpdf(self._y, means, self._scale)

    def _arguments(self):
        return self._table, {"scale": self._scale}

    @classmethod
    def _restore(cls, table, settings):
        return cls(table["y"], table["group"], **settings)

    def _describe(self):
        return Description("Toy", ["y ~ Normal(mean, scale)"], ["mean ~ Normal(0, 10)"], ["Some"])

    def _story(self, idata):
        figure = Figure("The data.", lambda ax: ax.hist(self._y))
        return Story([f"The first group is {self._labels[0]}."], [figure], ["No check."])

    def _held_out(self, fold, options):
        return self.exact_held_out(fold)
