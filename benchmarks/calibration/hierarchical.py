"""Groups that are few and many, alike and unlike, with Normal and with heavy-tailed errors.

The standard deviation is ``sd_group``. Its true value is that of Normal errors. For others it is
what unlimited data would give, which for t₅ errors is to say that ``sigma_group`` is their scale.
"""

import math
from collections.abc import Sequence
from functools import cache, partial

import numpy as np
from numpy.random import Generator
from numpy.typing import ArrayLike
from scipy import optimize, stats

import gibbsmith as gs
from benchmarks.calibration.study import Intervals, Truth, fit, from_draws
from gibbsmith.core.results import chains_of

MODEL = "RobustHierarchical"
MU = 50.0
NEW_UNITS = 40


@cache
def _discounted_sd(df: float) -> float:
    """The scale of a t₅ fit to t errors with `df` degrees, over that of a fit to Normal ones."""

    def scale(df: float) -> float:
        z2 = stats.t.ppf((np.arange(2000) + 0.5) / 2000, df) ** 2
        return optimize.brentq(lambda s: np.mean(6 * z2 / (5 * s * s + z2)) - 1, 0.1, 10)

    return scale(df) / scale(math.inf)


def _simulate(
    sizes: Sequence[int],
    scales: ArrayLike,
    tau: float,
    rng: Generator,
    df: float = math.inf,
    judged: slice = slice(None),
    whole: bool = False,
    shift: float = 0.0,
) -> dict[str, Intervals]:
    """Only the `judged` groups count, so that ordinary ones cannot hide a miss of an odd one.

    The first group's centre is moved by `shift`. Values may be rounded to `whole` numbers.
    """
    groups = np.arange(len(sizes))
    theta, scales = rng.normal(MU, tau, groups.size), np.broadcast_to(scales, groups.shape)
    theta[0] += shift

    def records(group: np.ndarray) -> np.ndarray:
        y = theta[group] + scales[group] * rng.standard_t(min(df, 1e9), group.size)
        return y.round() if whole else y

    group, new = np.repeat(groups, sizes), rng.choice(groups[judged], NEW_UNITS)
    model = gs.RobustHierarchical({"y": records(group), "g": group}, "y", "g")
    idata = fit(model, rng)
    predicted = model.predict(idata, {"g": new}, random_seed=rng)
    sd = np.sqrt((scales * _discounted_sd(df)) ** 2 + whole / 12)
    return {
        "centre θⱼ": from_draws(theta[judged], chains_of(idata, "theta")[..., judged]),
        "sd of a group": from_draws(sd[judged], chains_of(idata, "sd_group")[..., judged]),
        "μ": from_draws(MU, chains_of(idata, "mu")),
        "τ": from_draws(tau, chains_of(idata, "tau")),
        "new unit": Intervals(records(new), *(predicted[k] for k in ("mean", "lower", "upper"))),
    }


def _truth(name: str, *design: object, **options: object) -> Truth:
    return Truth(name, partial(_simulate, *design, **options))


FIRST = slice(1)

TRUTHS = [
    _truth("2 groups of 10, far apart", [10] * 2, [1, 2], 10),
    _truth("5 like groups of 20, Normal", [20] * 5, 1, 0.15),
    _truth("4 groups of 200, Normal", [200] * 4, [1, 1, 1.5, 2], 1),
    _truth("12 groups of 8, scales over 1,000-fold, t₅", [8] * 12, np.logspace(-2, 1, 12), 2, df=5),
    _truth("30 groups of 1 to 40, t₃", [1, 2, 3, 5, 12, 40] * 5, np.geomspace(0.5, 2, 30), 1, df=3),
    _truth("60 pairs, Normal", [2] * 60, np.geomspace(0.7, 1.4, 60), 1),
    _truth("15 groups of 4, whole numbers", [4] * 15, 0.8, 1, whole=True),
    _truth(
        "one of 6 is 100 times as precise, t₅", [20] * 6, [0.01] + [1] * 5, 2, df=5, judged=FIRST
    ),
    _truth("one of 8 is 10 times as precise", [6] * 8, [0.1] + [1] * 7, 1, judged=FIRST),
    _truth("one of 8 is 100 times as sloppy", [6] * 8, [100] + [1] * 7, 1, judged=FIRST),
    _truth("one of 25 triplicates is far off", [3] * 25, 1, 1, judged=FIRST, shift=15),
]
