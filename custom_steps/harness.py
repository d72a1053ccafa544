"""Three checks that a sampler is right. Each raises `AssertionError` if it is not."""

from collections import Counter
from collections.abc import Callable, Hashable, Iterable, Mapping
from typing import Any

import numpy as np
from scipy import special, stats

from gibbsmith.core.errors import InputError
from gibbsmith.custom_steps.base import GibbsStep, find_mismatch

__all__ = ["check_conditional", "check_enumeration", "check_joint"]

#: States are pooled until each cell expects this many draws, so that χ² holds in its tail.
SMALLEST_CELL = 10


def check_conditional(
    step: GibbsStep, *, points: int = 9, tolerance: float = 1e-8, seed: int = 0
) -> None:
    """Check that the step's log-density ratios equal those of PyMC's joint density.

    This proves the derivation. Whether `draw` follows it is for the other two checks.

    Parameters
    ----------
    step : GibbsStep
        The step, built on its model.
    points : int
        How many settings of the other variables to try.
    tolerance : float
        The largest difference allowed; relative, for log ratios above 1.
    seed : int
        Chooses the points.
    """
    if mismatch := find_mismatch(step, points, tolerance, seed):
        raise AssertionError(mismatch)


def check_enumeration(
    draws: Iterable[Hashable], log_weights: Mapping[Any, float], *, false_alarm: float = 1e-3
) -> None:
    """Check draws of a discrete state against its exact distribution, by Pearson's χ² test.

    Parameters
    ----------
    draws : iterable of hashable states
        Nearly independent draws: thin a chain well beyond its autocorrelation time.
    log_weights : mapping
        The exact log probability of every state, up to a constant.
    false_alarm : float
        The probability that a correct sampler fails.

    Examples
    --------
    >>> tosses = np.random.default_rng(1).choice(["heads", "tails"], p=[0.75, 0.25], size=1000)
    >>> gs.custom_steps.harness.check_enumeration(tosses, {"heads": np.log(3), "tails": 0.0})
    """
    counts = Counter(draws)
    for state in counts:
        if log_weights.get(state, -np.inf) == -np.inf:
            raise AssertionError(f"The sampler drew {state!r}, which has probability zero.")
    expected = counts.total() * special.softmax(list(log_weights.values()))
    observed = np.array([counts[state] for state in log_weights])
    cells = [np.zeros(2)]
    for k in np.argsort(expected, kind="stable"):
        if cells[-1][1] >= SMALLEST_CELL:
            cells.append(np.zeros(2))
        cells[-1] += observed[k], expected[k]
    if cells[-1][1] < SMALLEST_CELL and len(cells) > 1:
        last = cells.pop()
        cells[-1] += last
    if len(cells) < 2:
        raise InputError("There are too few draws, or too few likely states, to test anything.")
    test = stats.chisquare(*np.transpose(cells))
    if not test.pvalue >= false_alarm:
        raise AssertionError(
            f"The draws do not follow the exact distribution: χ² = {test.statistic:.1f} on "
            f"{len(cells) - 1} degrees of freedom, p = {test.pvalue:.2g}."
        )


def check_joint(
    prior: Callable[[np.random.Generator], Any],
    simulate: Callable[[Any, np.random.Generator], Any],
    update: Callable[[Any, Any, np.random.Generator], Any],
    statistics: Callable[[Any, Any], Mapping[str, float]],
    *,
    replicates: int = 1000,
    sweeps: int = 5,
    false_alarm: float = 1e-3,
    seed: int = 0,
) -> None:
    """Check that a sampler preserves the joint distribution of parameters and data.

    This is Geweke's (2004) test, on many short independent chains, so that no autocorrelation
    has to be estimated. Each starts from the prior, then simulates data and updates the
    parameters in turn. A correct sampler ends, as it began, with a draw from the joint
    distribution. The ranks of each statistic at both ends are compared in level and in spread
    by paired tests, with Bonferroni's correction.

    Parameters
    ----------
    prior : callable
        ``prior(rng)`` draws the parameters. The prior must be proper.
    simulate : callable
        ``simulate(parameters, rng)`` draws data.
    update : callable
        ``update(parameters, data, rng)`` returns the parameters after the sampler's move.
    statistics : callable
        ``statistics(parameters, data)`` returns numbers by name. One must be
        ``"log_likelihood"``, which exposes a sampler that ignores the data.
    replicates, sweeps : int
        The number of chains, and of updates in each.
    false_alarm : float
        The most that the probability can be that a correct sampler fails.
    seed : int
        Seeds all draws.
    """
    rng = np.random.default_rng(seed)
    starts, ends, moved = [], [], False
    for _ in range(replicates):
        parameters = prior(rng)
        data = simulate(parameters, rng)
        starts.append(dict(statistics(parameters, data)))
        for sweep in range(sweeps):
            data = simulate(parameters, rng) if sweep else data
            parameters = update(parameters, data, rng)
            moved = moved or (sweep == 0 and dict(statistics(parameters, data)) != starts[-1])
        ends.append(dict(statistics(parameters, data)))
    if "log_likelihood" not in starts[0]:
        raise InputError("statistics must include 'log_likelihood'.")
    if not moved:
        raise AssertionError("The sampler never changed any statistic.")
    p_values = {}
    for name in starts[0]:
        values = np.array([[row[name] for row in rows] for rows in (starts, ends)], dtype=float)
        if np.isnan(values).any():
            raise AssertionError(f"The statistic {name!r} is NaN in some chains.")
        ranks = stats.rankdata(values).reshape(values.shape) / (values.size + 1)
        for aspect, score in (("level", ranks), ("spread", np.abs(ranks - 0.5))):
            change = score[1] - score[0]
            z = change.sum() / np.sqrt(np.sum(change**2)) if change.any() else 0.0
            p_values[f"the {aspect} of {name}"] = 2 * stats.norm.sf(abs(z))
    failed = [f"{k} (p = {p:.2g})" for k, p in p_values.items() if p < false_alarm / len(p_values)]
    if failed:
        raise AssertionError(f"The sampler does not preserve {', '.join(failed)}.")
