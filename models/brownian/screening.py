"""Screening the steps before a fit: for zeros, prices, returns, wrong units and closed markets."""

import itertools
import math
from collections.abc import Hashable

import numpy as np
import pandas as pd

from gibbsmith.core import results
from gibbsmith.core.checks import counted
from gibbsmith.core.errors import InputError, warn
from gibbsmith.core.types import Floats
from gibbsmith.models.brownian.increments import Paths, Zeros, zero_runs
from gibbsmith.models.shared import records

#: Fewer zeros in a row than this, and a smaller share of all steps, are taken for chance.
SHORTEST_RUN, FEW_ZEROS = 3, 0.01

#: Nothing is concluded from fewer steps than this.
FEWEST = 30

#: In `evidence_for_log`: the fewest steps in a block, if its path has so many, and the most blocks.
BLOCK, MOST_BLOCKS = 10, 200

#: The grid for its process v: the blocks over which the correlation falls to 1/e, and the variance.
MEMORIES, VARIANCES = np.geomspace(0.2, 200, 10), np.append(0, np.geomspace(1e-3, 30, 30))

#: The half-life, in blocks, of the recent average.
RECENT = 10

#: A difference of log-likelihoods that decides the matter.
DECISIVE = 5.0

#: The choice is harmless if it moves volatilities by under about 10%, and if regimes that follow
#: the level would gain less log-likelihood, about n var(ℓ), than another regime costs.
NARROW, SMALL_GAIN = 0.1, 8.0

#: No price has a logarithm above this.
LARGEST_LOG = 20


def require_motion(paths: Paths, names: list[Hashable], increments: bool) -> None:
    """Refuse steps that are too few, have no variation, or are beyond floating point."""
    change, span = paths.steps.change, paths.steps.span
    if span.size < 2:
        found = f"The data hold {counted(span.size, 'change')}"
        if len(paths.names) > 1 > span.size:
            found = "Every path has just one point"
        least = "" if increments else ", as between three points of one path"
        raise InputError(f"{found}, so there is no motion to fit. It takes two changes{least}.")
    for name, values in zip(names, change, strict=True):
        speed = values / span
        if not values.any():
            raise InputError(f"{name!r} is constant on every path, so there is no motion to fit.")
        if np.ptp(speed) <= 1e-9 * np.abs(speed).max():
            raise InputError(
                f"{name!r} changes at the constant rate {speed[0]:g}, so there is no volatility "
                "to fit."
            )
        records.require_variation(np.append(speed * np.sqrt(span), 0.0), name, "step")
    if not records.NARROWEST**0.5 < span.min() <= span.max() < records.WIDEST**0.5:
        raise InputError(
            f"The gaps in time run from {span.min():g} to {span.max():g}, which is too extreme to "
            "compute with. Change their unit."
        )


def _sizes(paths: Paths) -> Floats:
    return np.abs(paths.steps.change).max(axis=0)


def _time_passes(sizes: Floats, long: np.ndarray, stretch: Floats) -> bool:
    """Whether the `long` steps are as large as Brownian motion over their time would make them.

    They last `stretch` times as long as the others, so they should be √stretch times as large. The
    test is against the geometric mean of that and 1.
    """
    if long.all() or not long.any():
        return True
    return bool(np.median(sizes[long] / stretch[long] ** 0.25) > np.median(sizes[~long]))


def read_zeros(paths: Paths) -> Zeros | None:
    """Find the shortest run of zero changes that rounding cannot explain, if the data have one.

    The zeros are `stale` if the changes after them are larger than others, as when a price was
    carried forward while the motion went on. Otherwise the market was closed.
    """
    sizes, d = _sizes(paths), len(paths.steps.change)
    runs, moved = zero_runs(sizes == 0, paths.path), sizes[sizes > 0]
    # Rounding leaves about as many zeros as it leaves steps of one tick, in any one direction.
    # It leaves more if those outnumber the steps of two ticks.
    one, two = (np.sum(np.round(moved / moved.min()) == ticks) for ticks in (1, 2))
    room = 3 * one / (3**d - 1) * max((one + 1) / (two + 1), 1)
    chance = math.log(0.01 / sizes.size) / math.log(min(room / sizes.size, 0.9))
    run = max(SHORTEST_RUN, math.ceil(chance))
    if np.sum((runs > 0) & (runs < run)) > max(room, FEW_ZEROS * sizes.size, SHORTEST_RUN):
        run = 1
    if runs.max() < run:
        return None
    before = np.r_[0, runs[:-1] * paths.follows][sizes > 0]
    return Zeros(run, _time_passes(moved, before >= run, 1.0 + before))


def warn_of_zeros(zeros: Zeros | None, count: int, name: str) -> None:
    """Say how many zero changes were left out, if any, and how they were read."""
    if not (zeros and count):
        return
    reading = (
        "The changes after them are larger than others, so they were read as a stale value: the "
        "next change covers their time."
        if zeros.stale
        else "They were read as a closed market, whose time does not count."
    )
    warn(
        f"{name} has {counted(count, 'change')} of exactly zero, more than rounding explains, "
        f"which no Brownian motion makes. They have no regime and no score. {reading}"
    )


def least_volatility(paths: Paths) -> float:
    """Half the resolution of the changes, below which a regime would fit only their ties."""
    sizes, change = _sizes(paths), paths.steps.change
    moved, zeros = np.sort(sizes[sizes > 0]), np.sum(sizes == 0)
    tick = moved[min(zeros, moved.size // 4)] if zeros else 0.0
    gaps = np.diff(np.sort(change, axis=None))
    gaps = gaps[gaps > 1e-6 * np.median(moved)]
    if 0 < gaps.size < change.size / 2:
        tick = max(tick, gaps.min())
    return float(tick / 2 / np.sqrt(np.median(paths.steps.span)))


def autocorrelation(values: Floats, follows: np.ndarray) -> tuple[float, float]:
    """The winsorised lag-1 correlation within paths, along the last axis, and its z-score."""
    values = values - np.median(values, axis=-1, keepdims=True)
    values = np.clip(values, *np.quantile(values, [0.02, 0.98]))
    first, second = values[..., :-1][..., follows], values[..., 1:][..., follows]
    if first.size < FEWEST or not (products := first * second).any():
        return 0.0, 0.0
    total, scale = products.sum(), np.sqrt(np.sum(first**2) * np.sum(second**2))
    return float(total / scale), float(total / np.sqrt(np.sum(products**2)))


def warn_of_form(paths: Paths, increments: bool, name: str) -> None:
    """Warn of positions that were given as increments, or of the reverse."""
    change, follows = paths.steps.change / np.sqrt(paths.steps.span), paths.follows
    correlation, z = autocorrelation(change, follows)
    if increments and correlation > 0.8:
        if autocorrelation(np.diff(change) * follows, follows[1:] & follows[:-1])[0] > -0.25:
            warn(
                f"{name} looks like prices or positions, though increments=True: each value is "
                f"close to the last (correlation {correlation:.2f}). If so, pass increments=False."
            )
    elif not increments and correlation < -0.35 and z < -3:
        warn(
            f"{name} looks like returns or other changes, though increments=False: each of its "
            f"steps tends to undo the last (correlation {correlation:.2f}). If so, pass "
            "increments=True. If they are positions with large errors, pass se=."
        )


def warn_of_units(paths: Paths, names: list[Hashable]) -> None:
    """Warn of errors that are larger than the steps, and coordinates of unequal volatility."""
    change, noise = paths.steps.change, paths.steps.noise
    if noise.size >= FEWEST and np.sum(change**2) < np.sum(noise) / 3:
        warn(
            "The errors in se alone would make steps "
            f"{math.sqrt(np.sum(noise) / np.sum(change**2)):,.1f} times as large as those in the "
            "data, so the volatility cannot be seen. Is se in the unit of the values?"
        )
    # Differences of steps are free of drift.
    sizes = np.abs(np.diff(change / paths.steps.span))[:, paths.follows]
    for j, k in itertools.permutations(range(len(names)), 2):
        more, fewer = np.sum(sizes[j] > sizes[k]), np.sum(sizes[j] < sizes[k])
        noisier = len(noise) and noise[j].mean() > 1.5 * noise[k].mean()
        if more > 1.5 * fewer and more - fewer > 5 * math.sqrt(more + fewer) and not noisier:
            warn(
                f"The steps in {names[j]!r} are larger than those in {names[k]!r}, but the model "
                "gives all coordinates one volatility. Put them in one unit, or fit them apart."
            )
            return


def warn_of_closures(paths: Paths) -> None:
    """Warn of long gaps over which the value moves no further than over a usual one."""
    sizes, stretch = _sizes(paths), paths.steps.span / np.median(paths.steps.span)
    long, near = stretch > 1.9, (stretch > 0.5) & (stretch <= 1.9)
    if min(long.sum(), near.sum()) < FEWEST:
        return
    scaled, both = sizes / np.sqrt(stretch), long | near
    small = np.mean(scaled[long] < np.median(scaled[near]))
    error = 0.5 * math.sqrt(1 / long.sum() + 1 / near.sum())
    if small > 0.5 + 4.5 * error and not _time_passes(sizes[both], long[both], stretch[both]):
        warn(
            f"Over the {long.sum():,} long gaps in time the value moves little more than over a "
            "usual one, as when a market is closed. Brownian motion expects more, so it will "
            "overstate their risk and understate that of other steps. Leave out time= to count "
            "only the recorded periods."
        )


def evidence_for_log(paths: Paths, level: Floats) -> float:
    """The log-likelihood ratio of moves by proportions, as of a price, to moves by amounts.

    `level` is the value amid each step. The steps are cut into blocks. If u is the logarithm of a
    block's mean step size, and ℓ the mean logarithm of its levels, then

        u = μ + s ℓ + b r + v + e,

    with s = 0 for Brownian motion in the values, and s = 1 for Brownian motion in their logarithm.
    Here e is the sampling error of u, and v stands for real changes of volatility: a stationary
    AR(1) process along each path. r is ℓ less its recent average: shares are more volatile after a
    fall, which would otherwise hide that their steps grow with their level in the long run. For
    each s the likelihood is maximised over μ, b and the law of v.
    """
    size = np.abs(paths.steps.change[0]) / np.sqrt(paths.steps.span)
    steps = pd.DataFrame({"size": size, "level": np.log(level), "count": 1})
    blocks = steps.groupby([paths.member, paths.place // max(BLOCK, size.size // MOST_BLOCKS)])
    blocks = blocks.agg({"size": "mean", "level": "mean", "count": "sum"}).query("size > 0")
    blocks = blocks.iloc[results.spaced(len(blocks), MOST_BLOCKS)]
    path, number = (blocks.index.get_level_values(k).to_numpy() for k in (0, 1))
    # The absolute value of a Normal variable has a squared coefficient of variation of π/2 − 1.
    weight = np.sqrt(blocks["count"].to_numpy() / (np.pi / 2 - 1))
    u, ell = np.log(blocks["size"].to_numpy()), blocks["level"].to_numpy()
    recent = blocks["level"].groupby(path).transform(lambda own: own.ewm(halflife=RECENT).mean())
    rise = ell - recent.to_numpy()
    best = np.full(2, -np.inf)
    for memory in MEMORIES:
        correlation = np.exp(-np.abs(number[:, None] - number) / memory) * (path[:, None] == path)
        values, vectors = np.linalg.eigh(weight[:, None] * correlation * weight)
        turned = np.array([np.ones_like(u), rise, u, u - ell]) * weight @ vectors
        # A row for each variance of v; the eigenvectors make the blocks independent.
        precision = 1 / (1 + VARIANCES[:, None] * values)
        gram = np.einsum("vk,ik,jk->vij", precision, turned, turned)
        explained = gram[:, 2:, :2] @ np.linalg.pinv(gram[:, :2, :2]) @ gram[:, :2, 2:]
        squares = np.diagonal(gram[:, 2:, 2:] - explained, axis1=1, axis2=2)
        best = np.maximum(best, np.max(np.log(precision).sum(axis=1)[:, None] - squares, 0) / 2)
    return float(best[1] - best[0])


def needs_logarithm(paths: Paths, values: Floats, name: str) -> bool:
    """Whether to fit the logarithm of one coordinate, whose `values` are those of all rows.

    Fitted as it is, a price seems more volatile whenever it is high, and so has regimes that are
    not there. If the choice matters and the likelihood does not settle it, the user is asked.
    """
    known = values[~np.isnan(values)]
    if paths.row.size < FEWEST or known.min() <= 0:
        return False
    level = values[paths.row] - paths.steps.change[0] / 2
    evidence = evidence_for_log(paths, level)
    if evidence > DECISIVE:
        warn(
            f"The steps of {name} grow in proportion to its level, as those of a price do, so its "
            f"logarithm is fitted, and results are of log({name}). To choose for yourself, pass "
            "log=True or log=False."
        )
        return True
    harmless = np.log(level).var() < min(NARROW**2, SMALL_GAIN / level.size)
    # Logarithms of prices, and simulated positions, have more digits than a price is quoted to.
    quoted = (known == known.round(6)) | (known == known.astype(np.float32))
    no_price = quoted.mean() < 0.5 and (known.max() < LARGEST_LOG or evidence < 0)
    if evidence < -DECISIVE or harmless or no_price:
        return False
    raise InputError(
        f"{name} runs from {known.min():g} to {known.max():g}, and its steps do not show whether "
        "it moves by proportions or by amounts, which give different regimes. For a price, pass "
        "log=True to fit its logarithm. For a position or a log price, pass log=False."
    )
