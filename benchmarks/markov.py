"""The mixture transition distribution against JAGS, and its growth with the data."""

from functools import partial
from typing import Any

import numpy as np
import pandas as pd

import gibbsmith as gs
from benchmarks import measure

NAMES = ["lam", "Q"]
DRAWS = 20_000 // measure.CHAINS
LONG, SAMPLE = 100_000, 1_000

# The paper's form, for which JAGS has conjugate samplers. It is the quickest on a short series.
INDICATORS = """
model {
  lam ~ ddirch(rep(0.5, length(past[1, ])))
  for (i in 1:m) { Q[i, 1:m] ~ ddirch(rep(0.5, m)) }
  for (t in 1:length(x)) {
    w[t] ~ dcat(lam)
    x[t] ~ dcat(Q[past[t, w[t]], ])
  }
}
"""

# The quickest on a long series. Normalised Gammas mix about ten times better here than ddirch.
COUNTS = """
model {
  for (g in 1:3) { u[g] ~ dgamma(0.5, 1) }
  lam <- u / sum(u)
  for (i in 1:m) {
    for (j in 1:m) { v[i, j] ~ dgamma(0.5, 1) }
    Q[i, 1:m] <- v[i, ] / sum(v[i, ])
  }
  for (h in 1:length(n)) {
    counts[h, 1:m] ~ dmulti(
      lam[1] * Q[past[h, 1], ] + lam[2] * Q[past[h, 2], ] + lam[3] * Q[past[h, 3], ], n[h]
    )
  }
}
"""

SIMULATED = """
Q = 0.6 * np.eye({states}) + 0.4 / {states}
lam = 0.5 ** np.arange({order})
sequence = gs.MTD.simulate(lam / lam.sum(), Q, {size} + {order}, random_seed=0)
model = gs.{kind}(sequence, {order})
"""

# A million visits of ten events on average, in no order, with text for ids and pages.
LOG = """
rng, pages = np.random.default_rng(0), np.array([f"page {k}" for k in range(11)] + ["buy"], object)
visit = np.sort(np.r_[np.arange(10**6).repeat(4), rng.integers(10**6, size=6 * 10**6)])
page = gs.MTD.simulate([0.7, 0.3], 0.5 * np.eye(11) + 0.5 / 11, visit.size, random_seed=0).cat.codes
page = np.where(np.diff(visit, append=-1) != 0, 11, page)
shuffle = rng.permutation(visit.size)
log = pd.DataFrame({
    "visit": np.array([f"v{k:07}" for k in rng.permutation(10**6)], object)[visit[shuffle]],
    "time": pd.to_datetime(rng.integers(1, 4000, visit.size).cumsum()[shuffle], unit="ms"),
    "page": pages[page[shuffle]],
})
del visit, page, shuffle
"""
FROM_LOG = (
    'gs.{kind}(gs.sequences(log, "page", by="visit", time="time"), 2, absorbing="buy")'
    ".fit(random_seed=1, cores=1, progressbar=False)"
)


def _windows(sequence: pd.Series, order: int, given: int) -> tuple[np.ndarray, np.ndarray]:
    """Each scored state and its past, latest first, numbered from 1."""
    codes = pd.factorize(sequence, sort=True)[0] + 1
    times = np.arange(given, codes.size)
    return codes[times], codes[times[:, None] - np.arange(1, order + 1)]


def _jags(code: str, data: dict[str, Any], draws: int, seed: int) -> measure.Run:
    return measure.jags(code, data | {"m": 4}, NAMES, draws=draws, tune=200, seed=seed)


def _by_indicators(
    work: str, sequence: pd.Series, order: int, given: int, draws: int
) -> measure.Race:
    x, past = _windows(sequence, order, given)
    ours = partial(measure.fit, gs.MTD(sequence, order, given=given, priors="paper"), draws=draws)
    theirs = partial(_jags, INDICATORS, {"x": x, "past": past}, draws)
    return measure.race(work, "JAGS, an indicator a transition", ours, theirs, NAMES)


def _by_counts(work: str, sequence: pd.Series) -> measure.Race:
    x, past = _windows(sequence, 3, 3)
    histories, rows = np.unique(past, axis=0, return_inverse=True)
    counts = pd.crosstab(rows.ravel(), x).to_numpy()
    data = {"counts": counts, "n": counts.sum(axis=1), "past": histories}
    ours = partial(measure.fit, gs.MTD(sequence, 3, priors="paper"), draws=DRAWS)
    theirs = partial(_jags, COUNTS, data, DRAWS)
    note = "JAGS is given the counts of patterns too, so neither cost grows with the series."
    return measure.race(work, "JAGS, on counts", ours, theirs, NAMES, note)


def races() -> list[measure.Race]:
    """Needs JAGS, and for the first race the wind at Koeberg."""
    found = []
    with measure.optional("the MTD on Koeberg's wind"):
        wind = pd.read_csv(measure.outside("koeberg_wind.csv"))["state"]
        found.append(_by_indicators("MTD order 2, Koeberg wind", wind, 2, 14, DRAWS))
    work = f"MTD order 3, {LONG:,} simulated transitions"
    sequence = gs.MTD.simulate([0.5, 0.3, 0.2], 0.6 * np.eye(4) + 0.1, LONG + 3, random_seed=0)
    counts = _by_counts(work, sequence)
    short, scale = _by_indicators(work, sequence[: SAMPLE + 3], 3, 3, 1000), LONG / SAMPLE
    extrapolated = short._replace(
        ours=counts.ours,
        theirs=short.theirs / scale,
        ratio=counts.ours / short.theirs * scale,
        note=f"Extrapolated: JAGS ran, and was compared, on the first {SAMPLE:,} transitions, "
        f"and its time is multiplied by {scale:g}.",
    )
    return [*found, counts, extrapolated]


def waits() -> list[measure.Wait]:
    setup = 'model = gs.MTD(gs.code_bins(gs.data.load("irish_wind")["speed"], 3), 3)'
    return [measure.Wait("MTD order 3, Irish wind", setup)]


def growth() -> list[measure.Growth]:
    setup = SIMULATED.format(kind="MTD", states=4, order=3, size="1000 * scale")
    return [measure.Growth("MTD order 3, simulated", "1,000 transitions, 4 states", setup)]


def limits() -> list[measure.Growth]:
    cases = [("MTD", 4, 5, 10_000_000), ("MTD", 20, 10, 100_000), ("MarkovChain", 20, 10, 100_000)]
    return [
        measure.Growth(
            f"{kind} order {order}, simulated",
            f"{size:,} transitions, {states} states",
            SIMULATED.format(kind=kind, states=states, order=order, size=size),
        )
        for kind, states, order, size in cases
    ] + [
        measure.Growth(
            f"{kind} order 2, from the table of a simulated log",
            "10,000,000 shuffled events in 1,000,000 visits, 12 states",
            LOG,
            FROM_LOG.format(kind=kind),
        )
        for kind in ("MarkovChain", "MTD")
    ]
