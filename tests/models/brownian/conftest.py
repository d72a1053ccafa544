import warnings

import numpy as np
import pandas as pd
import pytest

import gibbsmith as gs


def few_draws(model):
    """For identities, which hold in every draw."""
    with warnings.catch_warnings(action="ignore", category=gs.FitWarning):
        return model.fit(draws=3, tune=20, chains=1, random_seed=1)


@pytest.fixture(scope="session")
def short():
    """Five changes at uneven times, one of them across a missed record."""
    table = pd.DataFrame(
        {"t": [0, 1, 3, 3.5, 4, 7, 8], "x": [0, 0.2, -0.1, np.nan, 3.0, -2.5, -2.4]},
        index=list("abcdefg"),
    )
    priors = {"rate_shape": 4, "rate_rate": 8}
    model = gs.BrownianMixture(table, "x", time="t", truncation=3, alpha=6, priors=priors)
    return table, model, few_draws(model)


@pytest.fixture(scope="session")
def tracks():
    """Three paths in a plane, their rows interleaved, with an error for each coordinate."""
    rng = np.random.default_rng(0)
    table = pd.DataFrame({"id": list("abcabcabab"), "t": [0, 0, 1, 1, 2, 2, 3, 3, 3.5, 6]})
    table[["x", "y"]], table[["sx", "sy"]] = rng.normal(size=(10, 2)), rng.uniform(0, 1, (10, 2))
    options = {"time": "t", "path": "id", "se": ["sx", "sy"], "truncation": 3, "alpha": 6}
    model = gs.BrownianMixture(table, ["x", "y"], switching=False, **options)
    return table, model, few_draws(model)
