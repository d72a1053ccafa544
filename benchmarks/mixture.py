"""The Dirichlet process mixture against JAGS and scikit-learn, and its growth with the data."""

import time
from collections.abc import Callable
from functools import partial
from typing import Any

import numpy as np
from scipy import special, stats

import gibbsmith as gs
from benchmarks import measure

COMPONENTS, POINTS = 20, 100_000
JAGS_DRAWS, PEER_ITERATIONS = 2500, 300
WORK = f"CAVI, {POINTS:,} simulated points, {COMPONENTS} components"

# Clusters are counted afterwards from the labels, which spares JAGS n × 20 deterministic nodes.
JAGS = """
model {
  for (i in 1:length(y)) {
    label[i] ~ dcat(w)
    y[i] ~ dnorm(z[label[i]], precision)
  }
  left[1] <- 1
  for (k in 1:(N - 1)) {
    v[k] ~ dbeta(1, 1)
    w[k] <- v[k] * left[k]
    left[k + 1] <- left[k] * (1 - v[k])
  }
  w[N] <- left[N]
  for (k in 1:N) { z[k] ~ dnorm(0, 8 / 7) }
  precision ~ dgamma(1.5, 1 / 16)
}
"""

SIMULATED = """
rng = np.random.default_rng(0)
y = rng.normal(rng.choice([-3, 0, 2, 6], {rows}, p=[0.3, 0.4, 0.2, 0.1]), 0.7)
model = gs.DPMixture(y)
"""


def _jags(y: np.ndarray, seed: int) -> measure.Run:
    data = {"y": y, "N": COMPONENTS}
    run = measure.jags(JAGS, data, ["label"], draws=JAGS_DRAWS, tune=500, seed=seed)
    counts = 1 + np.count_nonzero(np.diff(np.sort(run.draws["label"])), axis=-1)
    return run._replace(draws={"n_clusters": counts})


def _simulate(seed: int) -> np.ndarray:
    rng = np.random.default_rng(seed)
    k = rng.choice(4, POINTS, p=[0.3, 0.4, 0.2, 0.1])
    return rng.normal(np.array([-3, 0, 2, 6])[k], np.array([0.7, 0.5, 0.8, 1.0])[k])


def timed(call: Callable[..., Any], *given: Any, **options: Any) -> tuple[Any, float]:
    began = time.perf_counter()
    return call(*given, **options), time.perf_counter() - began


def _sklearn(y: np.ndarray, seed: int, iterations: int) -> Any:
    """The same model: a Wishart in one dimension is Gamma(ν/2, rate covariance_prior/2)."""
    from sklearn.mixture import BayesianGaussianMixture

    return BayesianGaussianMixture(
        n_components=COMPONENTS,
        covariance_type="spherical",
        weight_concentration_prior=1.0,
        mean_precision_prior=0.01,
        degrees_of_freedom_prior=3.0,
        covariance_prior=y.var(ddof=1) / 8,
        max_iter=iterations,
        random_state=seed,
    ).fit(y[:, None])


def _cavi(y: np.ndarray, seed: int, **options: int) -> tuple[gs.DPMixture, Any]:
    model = gs.DPMixture(y, kernel="location-scale", priors="paper", truncation=COMPONENTS)
    return model, model.fit("cavi", random_seed=seed, **options)


def _an_iteration(fit: Callable[[int], Any], extra: int) -> float:
    """The cost of further iterations, which leaves out each side's start and finish."""
    return (timed(fit, 5 + extra)[1] - timed(fit, 5)[1]) / extra


def _variational_races() -> list[measure.Race]:
    y, held_out = _simulate(1), _simulate(2)[:20_000]
    _cavi(y, 0)
    _sklearn(y, 0, 1)
    rows, gaps, finished = [], [], 0
    for seed in measure.SEEDS:

        def plain(iterations: int, seed: int = seed) -> None:
            _cavi(y, seed, initial_clusters=COMPONENTS, max_iterations=iterations, draws=1)

        (model, idata), ours = timed(_cavi, y, seed)
        peer, theirs = timed(_sklearn, y, seed, PEER_ITERATIONS)
        steps = _an_iteration(plain, 200), _an_iteration(partial(_sklearn, y, seed), 30)
        rows.append([*steps, ours, theirs])
        finished += peer.converged_
        # score_samples is not a normalised density, and would be unfairly low.
        parts = stats.norm.logpdf(held_out[:, None], peer.means_[:, 0], peer.covariances_**0.5)
        own = np.log(model.density(idata, held_out)["mean"].to_numpy())
        gaps.append(own - special.logsumexp(parts, axis=1, b=peer.weights_))
    our_step, their_step, ours, theirs = np.median(rows, axis=0).tolist()
    gap = np.mean(gaps, axis=0)
    agreement = f"held-out log density {gap.mean():+.5f} ± {stats.sem(gap):.5f} a point"
    shared = {
        "peer": "scikit-learn",
        "agreement": agreement,
        "agrees": bool(gap.mean() > -2 * stats.sem(gap)),
    }
    note = "Ours is the whole default fit, with ten restarts and 1,000 draws."
    if finished < len(rows):
        note += (
            f" scikit-learn was stopped unconverged at {PEER_ITERATIONS} iterations in "
            f"{len(rows) - finished} of {len(rows)} runs, so the ratio is a lower bound."
        )
    return [
        measure.Race(
            work=f"{WORK}, an iteration",
            unit="ms",
            ours=1e3 * our_step,
            theirs=1e3 * their_step,
            ratio=their_step / our_step,
            note="The plain algorithm, with a variance for each component.",
            **shared,
        ),
        measure.Race(
            work=f"{WORK}, to convergence",
            unit="s",
            ours=ours,
            theirs=theirs,
            ratio=theirs / ours,
            note=note,
            **shared,
        ),
    ]


def races() -> list[measure.Race]:
    velocity = gs.data.load("galaxies")["velocity"]
    y = ((velocity - velocity.mean()) / velocity.std()).to_numpy()
    found, sides = [], (partial(measure.fit, gs.DPMixture(y, priors="paper")), partial(_jags, y))
    with measure.optional("the mixture against JAGS"):
        note = f"Stick-breaking, truncated at {COMPONENTS} components."
        work = "Mixture, galaxies, cluster count"
        found.append(measure.race(work, "JAGS", *sides, ["n_clusters"], note))
    return [*found, *_variational_races()]


def waits() -> list[measure.Wait]:
    setup = 'model = gs.DPMixture(gs.data.load("galaxies")["velocity"])'
    return [measure.Wait("Mixture, galaxies", setup)]


def growth() -> list[measure.Growth]:
    gibbs = "model.fit(draws=250, tune=50, thin=4, random_seed=1, cores=1, progressbar=False)"
    return [
        measure.Growth(
            "Mixture by Gibbs, simulated, 4,800 sweeps",
            "82 points",
            SIMULATED.format(rows="82 * scale"),
            gibbs,
        ),
        measure.Growth(
            "Mixture by CAVI, simulated",
            "1,000 points",
            SIMULATED.format(rows="1000 * scale"),
            'model.fit("cavi", random_seed=1)',
        ),
    ]


def limits() -> list[measure.Growth]:
    setup, call = SIMULATED.format(rows="1_000_000"), 'model.fit("cavi", random_seed=1)'
    return [measure.Growth("Mixture by CAVI, simulated", "1,000,000 points", setup, call)]
