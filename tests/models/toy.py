"""The smallest whole model: Normal data with a known scale, and a Normal prior on each mean."""

from functools import partial

import numpy as np
import pandas as pd
import pymc as pm
import xarray as xr
from scipy import stats

from gibbsmith.core import checks, compat, results
from gibbsmith.custom_steps import GibbsStep
from gibbsmith.custom_steps.sweep import SweepStep
from gibbsmith.models.base import Model
from gibbsmith.models.definition import Definition, Observed
from gibbsmith.models.sampling import Effort, Nuts, Sweeps
from gibbsmith.models.shared.findings import Fact
from gibbsmith.models.shared.narrative import Description, Figure, Report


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


class Means(Definition):
    def __init__(self, table, scale, labels=None):
        self.table, self.y, self.scale = table, table["y"].to_numpy(float), scale
        self.labels = checks.factorize(table["group"], "group")[1] if labels is None else labels
        self.codes = self.labels.get_indexer(table["group"])
        self.observed = Observed(xr.DataArray(self.y, {"obs": range(len(self.y))}, name="y"), "y")

    def posterior(self, keep=slice(None)):
        """The mean and standard deviation of each group's mean."""
        codes, size = self.codes[keep], len(self.labels)
        precision = 0.01 + np.bincount(codes, minlength=size) / self.scale**2
        return np.bincount(codes, self.y[keep], size) / self.scale**2 / precision, precision**-0.5

    def arguments(self):
        return self.table, {"scale": self.scale}

    @classmethod
    def restore(cls, table, settings):
        return cls(table, **settings)

    def axes(self):
        return {"group": self.labels}

    def declare(self, method):
        with pm.Model(model=None, coords={"group": results.model_coordinate(self.labels)}) as model:
            model.add_coord("obs", range(len(self.y)))
            mean = pm.Normal("mean", 0, 10, dims="group")
            pm.Normal("y", mean[self.codes], self.scale, observed=self.y, dims="obs")
        return model

    def steps(self, pm_model):
        return [MeansStep([pm_model["mean"]], *self.posterior(), model=pm_model)]

    def sampler(self, method):
        common = Effort(draws=500, tune=200), self.arrange, partial(self.declare, method)
        return Nuts(*common) if method == "nuts" else Sweeps(*common, self.sweep, self.start)

    def sweep(self, pm_model, thin):
        centre, spread = self.posterior()
        return MeansSweep(model=pm_model, thin=thin, centre=centre, spread=spread)

    def start(self, chain, rng):
        return {"mean": rng.normal(size=len(self.labels))}

    def arrange(self, draws, rng):
        variables = {"mean": (["group"], draws["mean"])}
        return {"posterior": results.draws_dataset(variables, {"group": self.labels})}

    def unpack(self, idata, rng):
        return self.declare("nuts"), {"mean": results.draws_of(idata, "mean")}

    def draw_prior(self, count, rng):
        groups = self.arrange({"mean": rng.normal(0, 10, (1, count, len(self.labels)))}, rng)
        return groups["posterior"], self.replicate(compat.make_result(groups), rng)

    def log_prior(self, idata):
        return {"mean": stats.norm.logpdf(results.draws_of(idata, "mean"), 0, 10)}

    def log_likelihood(self, idata):
        return stats.norm.logpdf(self.y, results.draws_of(idata, "mean")[:, self.codes], self.scale)

    def replicate(self, idata, rng):
        return rng.normal(results.draws_of(idata, "mean")[:, self.codes], self.scale)

    def score(self, idata, new_data):
        centre, spread = (
            part[self.labels.get_indexer(new_data["group"])] for part in self.posterior()
        )
        density = stats.norm.logpdf(new_data["y"], centre, np.hypot(spread, self.scale))
        return pd.Series(density, new_data.index)

    def split(self, fold):
        rest = self.table.drop(index=self.table.index[fold])
        return Means(rest, self.scale, self.labels), self.table.iloc[fold]

    def describe(self):
        figure = Figure("The data.", lambda ax: ax.hist(self.y) and ax)
        lines = ["y ~ Normal(mean, scale)"], ["mean ~ Normal(0, 10)"], [checks.listing(self.labels)]
        return Description("Toy", *lines, figure)

    def report(self, idata):
        return Report([Fact(f"The first group is {self.labels[0]}.")], [])


class Toy(Model):
    _kind = Means

    def __init__(self, y, group=None, *, scale=1.0):
        table = pd.DataFrame({"y": y, "group": "all" if group is None else group})
        self._definition = Means(table, scale)
