"""The examples on which the contract tests run."""

from functools import partial

import numpy as np
import pandas as pd

import gibbsmith as gs
from tests.models.labels import MATHS, SCRIPT, Example


def panel():
    """A simulated panel of 9 sites and 4 years, with two gaps."""
    rng = np.random.default_rng(1)
    sites = pd.DataFrame({"x": rng.uniform(0, 10, 9), MATHS: rng.uniform(0, 10, 9)})
    sites["kind"] = [SCRIPT, MATHS, "007"] * 3
    data = sites.merge(pd.DataFrame({"year": range(2001, 2005)}), how="cross")
    data["z"] = np.sin(data["x"] / 2) + np.repeat(rng.normal(0, 0.3, 9), 4) + rng.normal(0, 0.3, 36)
    data.loc[[3, 17], "z"] = np.nan
    return data.assign(error=np.resize([0.1, 0.2, 0.0], 36))


def analyses(model, idata):
    new = {"x": [1.0, 5.0], MATHS: [2.0, 5.0], "kind": [SCRIPT, "007"], "year": [2002, 2004]}
    return {"predict": model.predict(idata, new, threshold=0), "impute": model.impute(idata)}


def example(main=False, **options):
    build = partial(gs.SpatialGP, formula="z ~ kind", coords=["x", MATHS], time="year", **options)
    traits = {"proper": False, "conditional": "neighbors" not in options, "adds_up": False}
    return Example(build, panel(), analyses, main, **traits)


EXAMPLES = {
    "spatial": example(main=True),
    "spatial-panel": example(main=True, site_noise=True, time_field="ar1", nu=2.5),
    "spatial-sites": example(site_noise=True, nu=[0.5, 1.5], ranges=[1, 2, 5]),
    "spatial-yearly": example(time_field="independent", priors="paper"),
    "spatial-near": example(neighbors=4, anisotropy=True, se="error"),
}
