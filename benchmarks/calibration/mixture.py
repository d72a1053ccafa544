"""Normal clusters in one column and in tables, and a skewed density that is no such mixture.

Centres are in their cluster's true standard deviations; spreads and densities are ratios to the
truth. A true cluster is compared with the found one that holds most of its records, so clusters
that are wrongly merged or split count as misses.
"""

from functools import partial

import numpy as np
from scipy import stats

import gibbsmith as gs
from benchmarks.calibration.study import Intervals, Truth, fit

MODEL = "DPMixture"

#: The density is read at so many new values from the truth.
POINTS = 20
ENDS = "", "_lower", "_upper"


def _density(model, idata, x, truth):
    found = model.density(idata, x)
    return Intervals(1.0, *(found[name].to_numpy() / truth for name in ("mean", "lower", "upper")))


def normals(rng, *, n, shares, centres, spreads, correlation=0.0, unit=0.0):
    """`centres` and `spreads` have a row for each cluster. Values are rounded to any `unit`."""
    centres, spreads = (np.reshape(own, (len(shares), -1)) for own in (centres, spreads))
    d = centres.shape[1]
    linked = correlation + (1 - correlation) * np.eye(d)
    kinds = rng.choice(len(shares), n + POINTS, p=shares)
    values = centres[kinds] + spreads[kinds] * rng.multivariate_normal([0] * d, linked, kinds.size)
    y, x, kinds = values[:n], values[n:], kinds[:n]
    model = gs.DPMixture(unit * np.round(y / unit) if unit else y)
    idata = fit(model, rng)
    found = model.partition(idata).to_numpy()
    matches = [np.bincount(found[kinds == k], minlength=1).argmax() for k in range(len(shares))]
    table = model.clusters(idata).loc[matches]

    def read(name):
        return np.array([table.filter(regex=rf"^{name}{end}($|\[)") for end in ENDS])

    density = sum(
        share * stats.multivariate_normal.pdf(x, centre, linked * np.outer(sd, sd))
        for share, centre, sd in zip(shares, centres, spreads, strict=True)
    )
    return {
        "centre": Intervals(0.0, *(read("centre") - centres) / spreads),
        "spread": Intervals(1.0, *read("spread") / spreads),
        **({"share": Intervals(shares, *read("share")[..., 0])} if len(shares) > 1 else {}),
        "density": _density(model, idata, x, density),
    }


def skewed(rng):
    law = stats.lognorm(0.5)
    model, x = gs.DPMixture(law.rvs(200, rng)), law.rvs(POINTS, rng)
    return {"density": _density(model, fit(model, rng), x, law.pdf(x))}


def _truth(name, replicates, n, shares, centres, spreads, **more):
    simulate = partial(normals, n=n, shares=shares, centres=centres, spreads=spreads, **more)
    return Truth(name, simulate, replicates)


PACKS = _truth(
    "Tight packs, whole grams, 120", 60, 120, [0.4, 0.3, 0.3], [250, 500, 1000], [2] * 3, unit=1
)
UNLIKE = _truth("Widths 0.1, 1 and 10, 150", 60, 150, [0.3, 0.4, 0.3], [0, 10, 60], [0.1, 1, 10])

TRUTHS = [
    PACKS,
    UNLIKE,
    _truth("One Normal, 100", 100, 100, [1.0], [170], [8]),
    _truth("Two small groups, 30", 100, 30, [0.6, 0.4], [0, 9], [1, 1.5]),
    _truth("Overlapping, 270", 80, 270, [0.35, 0.65], [55, 78], [5, 6.5]),
    _truth(
        "Four groups, 1,000", 40, 1000, [0.5, 0.3, 0.15, 0.05], [0, 7, 12, 25], [1.5, 0.8, 0.5, 2]
    ),
    Truth("Skewed, 200", skewed, 40),
    _truth(
        "Two columns, tight and wide, 200",
        50,
        200,
        [0.4, 0.35, 0.25],
        [[0, 0], [8, 300], [25, -200]],
        [[0.4, 20], [1, 60], [3, 100]],
        correlation=0.5,
    ),
    _truth(
        "Four columns, overlapping, 200",
        50,
        200,
        [0.6, 0.4],
        [[0, 0, 0, 0], [3, -2, 1, 0]],
        [[1, 1, 1, 1], [1.3, 0.8, 1, 1.2]],
        correlation=0.3,
    ),
]
