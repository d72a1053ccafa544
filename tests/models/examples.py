"""The examples of every registered model: those in ``tests/models/<its package>/example.py``."""

from functools import cache
from importlib import import_module

import pandas as pd
import pytest

from gibbsmith.core.imports import registered_models
from tests.models.labels import MATHS, SCRIPT, Example
from tests.models.toy import Toy

EXAMPLES = {}
for home in registered_models().values():
    EXAMPLES |= import_module(f"tests.models.{home.split('.')[2]}.example").EXAMPLES

#: One or two for each class.
MAIN = [name for name, example in EXAMPLES.items() if example.main]

# The toy shows that the contract needs nothing but a definition.
EXAMPLES["toy"] = Example(
    lambda table: Toy(table["y"], table["group"]),
    pd.DataFrame({"y": [0.3, -1.2, 0.8, 2.9, 3.1, 1.7], "group": [SCRIPT] * 3 + [MATHS] * 3}),
    lambda model, idata: {},
)


@cache
def model(name):
    return EXAMPLES[name].build(EXAMPLES[name].data)


@cache
def fit(name, method="gibbs"):
    """A short fit, which no test may change."""
    depth = 3 if name == "spatial-near" else 5  # Its gradient is by far the dearest.
    short = {"tune": 100, "max_treedepth": depth} if method == "nuts" else {}
    if method in ("gibbs", "nuts"):
        short |= {"chains": 2, "cores": 1}
    return model(name).fit(method, draws=200, random_seed=1, progressbar=False, **short)


def marks(name, method="gibbs"):
    """Where the tests of an example's fit run. One worker takes them all, and so fits it once.

    The main examples run on both stacks, and their Gibbs fits are among the quick tests. NUTS and
    ADVI compile a graph for each variant, so CI checks the graphs' densities instead.
    """
    found, main = [pytest.mark.xdist_group(name)], name in (*MAIN, "toy")
    if not (main and method == "gibbs"):
        found.append(pytest.mark.slow)
    if method in ("nuts", "advi") and name != "toy":
        found.append(pytest.mark.release)
    return [*found, pytest.mark.both_stacks] if main else found


def each(names):
    return pytest.mark.parametrize("name", [pytest.param(n, marks=marks(n)) for n in names])


every_variant, every_model = each(EXAMPLES), each(MAIN)


def analyses(name, model, idata):
    """What the verbs and each of a model's own analyses return, by name."""
    (replicates,) = model.posterior_predictive(idata, random_seed=1)[
        "posterior_predictive"
    ].values()
    return EXAMPLES[name].analyses(model, idata) | {
        "log_likelihood": model.log_likelihood(idata),
        "posterior_predictive": replicates,
        "score": model.score(idata, EXAMPLES[name].data),
    }
