"""The examples on which the contract tests run."""

from functools import partial

import numpy as np
import pandas as pd

import gibbsmith as gs
from gibbsmith.core.errors import held_warnings
from tests.models.labels import MATHS, SCRIPT, Example


def sequence():
    """A simulated sequence in which a state often repeats the one two steps before."""
    rng, states = np.random.default_rng(1), [0, 1]
    for _ in range(98):
        states.append(states[-2] if rng.random() < 0.6 else rng.integers(3))
    return np.array([SCRIPT, MATHS, "007"])[states].tolist()


def analyses(model, idata):
    # These states have no order but the alphabet's.
    with held_warnings():
        loss = model.predictive_loss(idata)
    return {
        "forecast": model.forecast(idata, 3, random_seed=1),
        "stationary": model.stationary(idata, random_seed=1),
        "transition_matrix": model.transition_matrix(idata),
        "predictive_loss": loss,
    }


def endings(model, idata):
    return {
        "forecast": model.forecast(idata, 3, history=[SCRIPT] * 3, random_seed=1),
        "absorption": model.absorption(idata, random_seed=1),
        "transition_matrix": model.transition_matrix(idata),
    }


def visits():
    """A simulated log in which "007" ends a visit, and never straight after a script."""
    rng, rows = np.random.default_rng(1), []
    for visit in range(12):
        pages = [SCRIPT, *rng.choice([SCRIPT, MATHS], rng.integers(2, 9)).tolist(), MATHS, "007"]
        rows += [(visit, day, page) for day, page in enumerate(pages)]
    table = pd.DataFrame(rows, columns=["visit", "day", "page"])
    return gs.sequences(table, "page", by="visit", time="day")


RULES = {"absorbing": ["007"], "forbidden": [(SCRIPT, "007")]}
X = sequence()
BROKEN = {"one": [*X[:30], None, *X[30:50]], "two": X[50:]}
EXAMPLES = {
    "mtd": Example(partial(gs.MTD, order=2), X, analyses, main=True),
    "mtd-per-lag": Example(partial(gs.MTD, order=2, per_lag=True), BROKEN, analyses),
    "mtd-first-order": Example(partial(gs.MTD, order=1), X, analyses),
    "chain": Example(partial(gs.MarkovChain, order=1, given=2), X, analyses, main=True),
    "chain-independent": Example(partial(gs.MarkovChain, order=0), BROKEN, analyses),
    "mtd-log": Example(partial(gs.MTD, lags=[1, 3], **RULES), visits(), endings),
    "chain-log": Example(partial(gs.MarkovChain, order=1, **RULES), visits(), endings),
}
