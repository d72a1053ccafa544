"""The examples on which the contract tests run."""

from functools import partial

import numpy as np

import gibbsmith as gs
from tests.models.labels import MATHS, SCRIPT, VALUE, Example

_RUNS = gs.data.load("michelson").query("experiment <= 3 and run <= 6")
DATA = {VALUE: _RUNS["speed"], "g": _RUNS["experiment"].map({1: SCRIPT, 2: MATHS, 3: "007"})}


def analyses(model, idata):
    found = {
        "bayesian_p_values": model.bayesian_p_values(idata),
        "predict": model.predict(idata, {"g": [SCRIPT, "new"]}, random_seed=1),
    }
    return found | ({"outliers": model.outliers(idata)} if "latent" in idata else {})


build = partial(gs.RobustHierarchical, value=VALUE, group="g")
SMALL = DATA | {VALUE: DATA[VALUE] / 100, "n": np.arange(18) % 3 + 1}
EXAMPLES = {
    "hierarchical": Example(partial(build, nu="estimate"), DATA, analyses, main=True),
    "hierarchical-normal": Example(partial(build, nu=np.inf, count="n"), SMALL, analyses),
    "hierarchical-paper": Example(partial(build, priors="paper"), SMALL, analyses, proper=False),
}
