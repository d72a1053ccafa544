"""The mixture of Brownian motions against NUTS, hmmlearn and GARCH, and its growth."""

import logging
import time
from functools import partial
from typing import Any

import numpy as np
import pandas as pd
from arch import arch_model
from hmmlearn.hmm import GaussianHMM
from threadpoolctl import threadpool_limits

import gibbsmith as gs
from benchmarks import measure

STATES, RESTARTS = range(2, 9), 10

GARCH = {
    "GARCH-t": {"dist": "t"},
    "EGARCH with leverage": {"vol": "EGARCH", "o": 1, "dist": "skewt"},
}

SWITCHING = """
table = gs.BrownianMixture.simulate([0.5, 1, 3], {steps}, duration=50, random_seed=0)
model = gs.BrownianMixture(table, "x")
"""

TRACKS = """
options = dict(dimensions=2, se=0.2, random_seed=0)
table = gs.BrownianMixture.simulate([0.1, 0.5, 2], 10, paths={paths}, **options)
model = gs.BrownianMixture(table, ["x", "y"], path="path", switching=False, se=0.2)
"""


def _fit(train: np.ndarray, states: int, seed: int) -> Any:
    """From sticky states of different variances. hmmlearn's own starts end in poorer optima."""
    hmm = GaussianHMM(states, n_iter=500, init_params="", implementation="scaling")
    hmm.startprob_, hmm.means_ = np.full(states, 1 / states), np.zeros((states, 1))
    hmm.transmat_ = 0.9 * np.eye(states) + 0.1 / states
    hmm.covars_ = train.var() * np.random.default_rng(seed).lognormal(size=(states, 1))
    return hmm.fit(train)


def _search(train: np.ndarray) -> Any:
    """The best by BIC of several starts for each number of states."""
    logging.getLogger("hmmlearn").setLevel(logging.ERROR)
    fits = [_fit(train, states, seed) for states in STATES for seed in range(RESTARTS)]
    return min(fits, key=lambda fit: fit.bic(train))


def _garch(returns: np.ndarray, fitted: int, options: dict[str, Any]) -> float:
    """The mean one-step log density of the later returns, at the earlier ones' estimates."""
    estimates = arch_model(returns, **options).fit(last_obs=fitted, disp="off").params
    whole, early = (arch_model(x, **options).fix(estimates) for x in (returns, returns[:fitted]))
    return (whole.loglikelihood - early.loglikelihood) / (returns.size - fitted)


def _hmmlearn(model: Any, table: pd.DataFrame, test: pd.DataFrame) -> measure.Race:
    returns, fitted = table[["ret"]].to_numpy(), len(table) - len(test)
    began = time.perf_counter()
    idata = model.fit(random_seed=1, **measure.ONE_CORE)
    middle = time.perf_counter()
    with threadpool_limits(1):
        best = _search(returns[:fitted])
    ours, theirs = middle - began, time.perf_counter() - middle
    score = model.score(idata, test).mean()
    peer = (best.score(returns) - best.score(returns[:fitted])) / len(test)
    others = [f"{name} {_garch(returns[:, 0], fitted, own):.4f}" for name, own in GARCH.items()]
    breaches = (model.backtest(idata, test)["probability"] < 0.01).sum()
    note = (
        f"The default fit on 1999 to 2013, against EM for 2 to 8 states with {RESTARTS} sticky "
        f"starts each, of which BIC chose {best.n_components}. The mean one-step log density of "
        f"the next {len(test):,} days is {score:.4f} for ours and {peer:.4f} for hmmlearn's; the "
        f"package arch gives {' and '.join(others)}. {breaches} days fell below our 1% quantile."
    )
    answers = f"held-out log density {score - peer:+.4f} a day"
    figures = ours, theirs, theirs / ours, answers, bool(score > peer)
    return measure.Race("Brownian, S&P 500", "hmmlearn's search", "s", *figures, note=note)


def races() -> list[measure.Race]:
    """Needs the returns of 1999 to 2018."""
    table = pd.read_csv(measure.outside("sp500_returns.csv"))
    train, test = (table[table["split"] == part] for part in ("train", "test"))
    model = gs.BrownianMixture(train, "ret", increments=True)
    sides = (
        partial(measure.fit, model),
        partial(measure.fit, model, method="nuts", tune=300, draws=400),
    )
    names = ["n_regimes", "volatility", "drift", "switch_rate"]
    note = (
        "One seed. NUTS has our compiled filter and its gradient, and 300 tuning and 400 kept "
        "draws a chain."
    )
    peer = "NUTS (PyMC), labels summed out"
    nuts = measure.race("Brownian, S&P 500", peer, *sides, names, note, measure.SEEDS[:1])
    return [nuts, _hmmlearn(model, table, test)]


def waits() -> list[measure.Wait]:
    setup = 'model = gs.BrownianMixture(gs.data.load("sp500")[:250], "ret", increments=True)'
    return [measure.Wait("Brownian, a year of returns", setup)]


def growth() -> list[measure.Growth]:
    call = "model.fit(draws=25, tune=25, thin=20, random_seed=1, cores=1, progressbar=False)"
    setups = SWITCHING.format(steps="1000 * scale"), TRACKS.format(paths="100 * scale")
    return [
        measure.Growth(
            "Brownian, switching, simulated", "1,000 steps; 4,000 sweeps", setups[0], call
        ),
        measure.Growth(
            "Brownian, noisy tracks, simulated", "100 of 10 steps; 4,000 sweeps", setups[1], call
        ),
    ]


def limits() -> list[measure.Growth]:
    setups = SWITCHING.format(steps="100_000"), TRACKS.format(paths="10_000")
    return [
        measure.Growth(
            "Brownian, switching, simulated", "100,000 steps; the default fit", setups[0]
        ),
        measure.Growth(
            "Brownian, noisy tracks, simulated", "10,000 of 10 steps; the default fit", setups[1]
        ),
    ]
