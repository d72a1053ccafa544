"""The robust hierarchical model against JAGS and nutpie, and its growth with the data."""

from functools import partial

import numpy as np
import pandas as pd
import pymc as pm

import gibbsmith as gs
from benchmarks import measure
from gibbsmith.core import compat

NAMES = ["theta", "sigma_group", "mu", "tau", "sigma"]
PRIORS = {"mu_mean": 20.0, "mu_sd": 10.0, "tau_scale": 3.0, "alpha": 2.0, "sigma2_rate": 2.0}
DRAWS = 20_000 // measure.CHAINS
WORK = "Hierarchical, sea temperatures, 20,000 draws"

# The quickest of the forms tried: weights or dt, centred or not, with the glm module or without.
JAGS = """
model {
  for (i in 1:length(y)) {
    lam[i] ~ dgamma(2.5, 2.5)
    y[i] ~ dnorm(theta[group[i]], n[i] * lam[i] * precision[group[i]])
  }
  for (j in 1:max(group)) {
    z[j] ~ dnorm(0, 1)
    theta[j] <- mu + tau * z[j]
    precision[j] ~ dgamma(3, 2 * sigma2)
    sigma_group[j] <- 1 / sqrt(precision[j])
  }
  mu ~ dnorm(20, 1 / 10^2)
  tau ~ dnorm(0, 1 / 3^2) T(0, )
  sigma2 ~ dgamma(2, 2)
  sigma <- sqrt(sigma2)
}
"""

SIMULATED = """
rng = np.random.default_rng(0)
group = np.arange({rows}) % ({groups})
value = rng.normal(size={groups})[group] + rng.standard_t(5, group.size)
model = gs.RobustHierarchical(dict(value=value, group=group), "value", "group")
"""


def _jags(sea: pd.DataFrame, group: np.ndarray, seed: int) -> measure.Run:
    data = {"y": sea["temp"], "n": sea["n"], "group": group + 1}
    return measure.jags(JAGS, data, NAMES, draws=DRAWS, tune=200, seed=seed, modules=["glm"])


def _non_centred(sea: pd.DataFrame, group: np.ndarray, seed: int) -> measure.Run:
    """The model as a PyMC user would write it, with λ integrated out."""
    with pm.Model():
        mu, tau = pm.Normal("mu", 20, 10), pm.HalfNormal("tau", 3)
        theta = pm.Deterministic("theta", mu + tau * pm.Normal("z", shape=4))
        sigma2 = pm.Gamma("sigma2", 2, 2)
        pm.Deterministic("sigma", sigma2**0.5)
        variance = pm.InverseGamma("variance", 3, 2 * sigma2, shape=4)
        scale = pm.Deterministic("sigma_group", variance**0.5)[group] / sea["n"].to_numpy() ** 0.5
        pm.StudentT("y", nu=5, mu=theta[group], sigma=scale, observed=sea["temp"].to_numpy())
        options = {
            "nuts_sampler": "nutpie",
            "target_accept": 0.9,
            "quiet": True,
            **measure.ONE_CORE,
        }
        posterior = compat.group(pm.sample(DRAWS, random_seed=seed, **options), "posterior")
    seconds = posterior.attrs["sampling_time"]
    draws = {name: posterior[name].to_numpy() for name in NAMES}
    return measure.Run(draws, seconds)


def races() -> list[measure.Race]:
    """Needs the sea temperatures: see ``gs.data.load("sst")``."""
    try:
        sea = gs.data.load("sst")
    except gs.InputError as error:
        raise measure.Missing('the sea temperatures: gs.data.load("sst", download=True)') from error
    group = pd.factorize(sea["type"], sort=True)[0]
    model = gs.RobustHierarchical(sea, "temp", "type", count="n", priors=PRIORS)
    ours = partial(measure.fit, model, draws=DRAWS)
    peers = [
        ("JAGS", partial(_jags, sea, group), "Non-centred, with the glm module."),
        (
            "NUTS (nutpie), non-centred",
            partial(_non_centred, sea, group),
            "The usual formulation, with target_accept=0.9.",
        ),
        (
            "NUTS (nutpie), our formulation",
            partial(ours, method="nuts", nuts_sampler="nutpie", target_accept=0.9),
            'The change of variables of fit("nuts"), with no funnel, and target_accept=0.9.',
        ),
    ]
    found = []
    for peer, theirs, note in peers:
        with measure.optional(f"the hierarchical model against {peer}"):
            found.append(measure.race(WORK, peer, ours, theirs, NAMES, note))
    return found


def waits() -> list[measure.Wait]:
    setup = 'model = gs.RobustHierarchical(gs.data.load("michelson"), "speed", "experiment")'
    return [measure.Wait("Hierarchical, Michelson", setup)]


def growth() -> list[measure.Growth]:
    setup = SIMULATED.format(rows="100 * scale", groups="5 * scale")
    return [measure.Growth("Hierarchical, simulated", "100 rows in 5 groups", setup)]


def limits() -> list[measure.Growth]:
    setup = SIMULATED.format(rows="1_000_000", groups="1000")
    call = "model.fit(draws=250, tune=50, random_seed=1, cores=1, progressbar=False)"
    size = "1,000,000 rows in 1,000 groups, 1,000 draws"
    return [measure.Growth("Hierarchical, simulated", size, setup, call)]
