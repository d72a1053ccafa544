"""Changes that are not what they seem: zeros, returns for prices, wrong units, closures."""

import itertools
import math
from collections.abc import Hashable

import numpy as np

from gibbsmith.core.checks import counted
from gibbsmith.core.errors import warn
from gibbsmith.core.types import Floats
from gibbsmith.models.brownian.walks import Walks, Zeros, zero_runs

#: Fewer zeros in a row than this, and a smaller share of all steps, are taken for chance.
SHORTEST_RUN, FEW_ZEROS = 3, 0.01

#: A notice about the shape of the data needs so many steps.
FEWEST = 30


def _sizes(walks: Walks) -> Floats:
    return np.abs(walks.steps.change).max(axis=0)


def _time_passes(sizes: Floats, long: np.ndarray, stretch: Floats) -> bool:
    """Whether `long` steps are nearer to √stretch times the size of the others than to it."""
    if long.all() or not long.any():
        return True
    return bool(np.median(sizes[long] / stretch[long] ** 0.25) > np.median(sizes[~long]))


def read_zeros(walks: Walks) -> Zeros | None:
    """Which zero changes rounding cannot explain, and whether the motion went on behind them."""
    sizes, d = _sizes(walks), len(walks.steps.change)
    runs, moved = zero_runs(sizes == 0, walks.path), sizes[sizes > 0]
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
    before = np.r_[0, runs[:-1] * walks.follows][sizes > 0]
    return Zeros(run, _time_passes(moved, before >= run, 1.0 + before))


def warn_of_zeros(zeros: Zeros, count: int, name: str) -> None:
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


def least_volatility(walks: Walks) -> float:
    """Half the resolution of the changes, below which a regime would fit only their ties."""
    sizes, change = _sizes(walks), walks.steps.change
    moved, zeros = np.sort(sizes[sizes > 0]), np.sum(sizes == 0)
    tick = moved[min(zeros, moved.size // 4)] if zeros else 0.0
    gaps = np.diff(np.sort(change, axis=None))
    gaps = gaps[gaps > 1e-6 * np.median(moved)]
    if 0 < gaps.size < change.size / 2:
        tick = max(tick, gaps.min())
    return float(tick / 2 / np.sqrt(np.median(walks.steps.span)))


def succession(values: Floats, follows: np.ndarray) -> tuple[float, float]:
    """The correlation of successive values along the last axis, and it in standard errors."""
    values = values - np.median(values, axis=-1, keepdims=True)
    values = np.clip(values, *np.quantile(values, [0.02, 0.98]))
    first, second = values[..., :-1][..., follows], values[..., 1:][..., follows]
    if first.size < FEWEST or not (products := first * second).any():
        return 0.0, 0.0
    total, scale = products.sum(), np.sqrt(np.sum(first**2) * np.sum(second**2))
    return float(total / scale), float(total / np.sqrt(np.sum(products**2)))


def warn_of_form(walks: Walks, increments: bool, name: str) -> None:
    """Name values that look like the other of positions and changes."""
    change, follows = walks.steps.change / np.sqrt(walks.steps.span), walks.follows
    correlation, errors = succession(change, follows)
    if increments and correlation > 0.8:
        if succession(np.diff(change) * follows, follows[1:] & follows[:-1])[0] > -0.25:
            warn(
                f"{name} looks like prices or positions, though increments=True: each value is "
                f"close to the last (correlation {correlation:.2f}). If so, pass increments=False."
            )
    elif not increments and correlation < -0.35 and errors < -3:
        warn(
            f"{name} looks like returns or other changes, though increments=False: each of its "
            f"steps tends to undo the last (correlation {correlation:.2f}). If so, pass "
            "increments=True. If they are positions with large errors, pass se=."
        )


def warn_of_units(walks: Walks, names: list[Hashable]) -> None:
    """Name errors that are larger than the steps, and coordinates of unequal volatility."""
    change, noise = walks.steps.change, walks.steps.noise
    if noise.size >= FEWEST and np.sum(change**2) < np.sum(noise) / 3:
        warn(
            "The errors in se alone would make steps "
            f"{math.sqrt(np.sum(noise) / np.sum(change**2)):,.1f} times as large as those in the "
            "data, so the volatility cannot be seen. Is se in the unit of the values?"
        )
    # Differences of steps are free of drift.
    sizes = np.abs(np.diff(change / walks.steps.span))[:, walks.follows]
    for j, k in itertools.permutations(range(len(names)), 2):
        more, fewer = np.sum(sizes[j] > sizes[k]), np.sum(sizes[j] < sizes[k])
        noisier = len(noise) and noise[j].mean() > 1.5 * noise[k].mean()
        if more > 1.5 * fewer and more - fewer > 5 * math.sqrt(more + fewer) and not noisier:
            warn(
                f"The steps in {names[j]!r} are larger than those in {names[k]!r}, but the model "
                "gives all coordinates one volatility. Put them in one unit, or fit them apart."
            )
            return


def warn_of_closures(walks: Walks) -> None:
    """Name long gaps over which the value moves no further than over a usual one."""
    sizes, stretch = _sizes(walks), walks.steps.span / np.median(walks.steps.span)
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
