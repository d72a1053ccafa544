"""The search for a posterior's separate modes, and where the collapsed sampler's chains start.

Some data have two explanations, between which Gibbs moves do not cross. A factor's effects may be
narrow or wide: when a level's rows are all far out, when a slope within levels is far from that
between them, or when uncorrelated slopes must be offset by intercepts at a distant origin. And a
row with a wild covariate may be followed or discounted. So a short trial runs from each of those.
"""

import copy
import math
from collections.abc import Iterator
from contextlib import suppress

import numpy as np

from gibbsmith.core.types import Floats, Values
from gibbsmith.custom_steps.kernels.regression.sweep import Draws
from gibbsmith.custom_steps.kernels.shared.mixed_model import Design
from gibbsmith.models.regression import leverage
from gibbsmith.models.regression.collapsed import CollapsedSweeper
from gibbsmith.models.regression.inputs import Table
from gibbsmith.models.regression.mode_jumping import Mode
from gibbsmith.models.regression.reparameterization import Reparameterization, rough_weights

#: Rows or effects beyond so many scales of the rough fit's residuals may make a second mode.
DISTANT = 5.0

#: A trial descends by so many stochastic EM steps, runs so many sweeps, and then keeps as many.
EM_STEPS, TRIAL_SWEEPS = 4, 8

#: Trials that end apart go on for so many draws, or as many as hold about so many values.
MOST_DRAWS, MOST_VALUES = 200, 2_000_000

#: Two trials are apart if a mean differs by more than so many times the sum of its two
#: standard errors, as they would be for independent draws.
APART = 6.0

#: A mode is dropped if its log mass is this far below the best, which allows for a rough estimate.
#: Chains start in each of those that are plausible, so that R-hat tells if they fail to cross.
NEGLIGIBLE, PLAUSIBLE = 20.0, 3.0


def dispersed(design: Design, reparam: Reparameterization, rng: np.random.Generator) -> Values:
    """A random start around the preliminary fit, for any family, with more names than it needs."""
    values = {
        "coef": rng.normal(0, 0.5 / len(design.x) ** 0.5, len(design.x)),
        "spread": reparam.unit / reparam.reach * rng.lognormal(-0.5, 0.5, reparam.reach.size),
        "partial": rng.uniform(0.25, 0.75, design.pairs[-1]),
        "raw": np.zeros(design.starts[-1]),
        "sigma": np.array(reparam.unit * rng.lognormal(0, 0.5)),
        "nu": np.array(rng.uniform(3, 15)),
        "lam": rough_weights(design.y, reparam.unit),
    }
    if terms := reparam.structured:
        values["term_sd"] = reparam.unit * rng.lognormal(-0.5, 0.5, len(terms.effects))
        values["dependence"] = rng.uniform(0.6, 0.8, len(terms.dependent))
        values["term_raw"] = np.zeros(terms.size)
    return {name: np.array(own.start) for name, own in reparam.own.items()} | values


def _dispersed(
    sweeper: CollapsedSweeper, reparam: Reparameterization, rng: np.random.Generator
) -> Values:
    values = dispersed(sweeper.design, reparam, rng)
    return {name: values[name] for name in sweeper.names}


def _within(design: Design, level: np.ndarray, weight: Floats) -> Floats:
    """The within estimator: weighted least squares, after taking out each level's means."""
    totals, root = np.bincount(level, weight), np.sqrt(weight)
    y, *x = (
        root * (v - (np.bincount(level, weight * v) / totals)[level]) for v in (design.y, *design.x)
    )
    # The terms are orthonormal, so this ridge holds only those that no level sees vary.
    terms, ridge = np.array(x), 1e-10 * design.x[0] @ design.x[0] * np.eye(len(x))
    return np.asarray(np.linalg.solve(terms @ terms.T + ridge, terms @ y), float)


def _candidates(
    sweeper: CollapsedSweeper,
    table: Table,
    reparam: Reparameterization,
    odd: np.ndarray,
    rng: np.random.Generator,
) -> Iterator[Values]:
    """Starts with wide effects in no factor, in each one, and in all.

    If some rows have high leverage, the same starts follow with next to no weight on those rows.
    `odd` has two masks of rows: those with a distant response, and those of high leverage.
    """
    design, count, (distant, far) = sweeper.design, len(table.factors), odd
    every = dict.fromkeys(table.ranef.names, True)
    reach = table.ranef.net_reach(table.rows.z, reparam.uncentre, every)
    for kept in [np.ones(far.size), *[np.where(far, 1e-30, 1.0)] * bool(far.any())]:
        for wide in [[], *([k] for k in range(count)), *[list(range(count))] * (count > 1)]:
            values = _dispersed(sweeper, reparam, rng)
            values["partial"] = np.full(design.pairs[-1], 0.5)
            values["lam"] = kept * (1.0 if wide else rough_weights(design.y, reparam.unit))
            for k in wide:
                values["coef"], own = _within(design, design.level[k], kept), design.factor == k
                square = np.average((design.y - values["coef"] @ design.x) ** 2, weights=kept)
                values["spread"][own] = 3 * max(reparam.unit, math.sqrt(square)) / reach[own]
            # The first start has effects about as wide as the residuals already.
            wider = wide and (values["spread"] * reparam.reach).max() > DISTANT * reparam.unit
            if not wide or wider or distant.any():
                yield values


def _run(
    sweeper: CollapsedSweeper, values: Values, count: int, rng: np.random.Generator
) -> list[Draws]:
    found = sweeper.sweep(values, count, 1, rng)
    return [sweeper.state({name: found[name][k] for name in found}) for k in range(count)]


def _trial(sweeper: CollapsedSweeper, values: Values, rng: np.random.Generator) -> list[Draws]:
    """Draws from the mode that is nearest to a start.

    A slice step from far out could land in any mode. So at first each sd only takes the root mean
    square of its effects, which moves it steadily uphill.
    """
    held, starts = copy.copy(sweeper), sweeper.design.starts
    held.hyper = sweeper.hyper._replace(scale=sweeper.hyper.scale.copy())
    held.hyper.scale[:-1] = math.nan
    for _ in range(EM_STEPS if "raw" in sweeper.names else 0):
        values = {name: draws[0] for name, draws in held.sweep(values, 1, 2, rng).items()}
        size = np.sqrt(np.add.reduceat(values["raw"] ** 2, starts[:-1]) / np.diff(starts))
        values["spread"] *= size
        values["raw"] /= np.repeat(size, np.diff(starts))
    return _run(sweeper, values, 2 * TRIAL_SWEEPS, rng)[TRIAL_SWEEPS:]


def _distinct(
    sweeper: CollapsedSweeper, trials: list[list[Draws]], odd: np.ndarray
) -> list[list[Draws]]:
    """The trials that are apart from all earlier ones.

    That is in a scale, a coefficient, or the weights of the rows that are `odd` in y or in x.
    """

    def features(state: Draws) -> Floats:
        weights = [np.log(state.lam[rows]).sum() for rows in odd if rows.any()]
        return np.r_[sweeper.posterior.free(state), state.coef, weights]

    found: list[tuple[list[Draws], Floats, Floats]] = []
    for draws in trials:
        values = np.array([features(state) for state in draws])
        mean, error = values.mean(axis=0), values.std(axis=0, ddof=1) / math.sqrt(len(draws))
        if all((np.abs(mean - m) > APART * (error + e)).any() for _, m, e in found):
            found.append((draws, mean, error))
    return [draws for draws, _, _ in found]


def find_modes(
    sweeper: CollapsedSweeper, table: Table, reparam: Reparameterization, rng: np.random.Generator
) -> list[Mode]:
    """The modes that matter, the heaviest first; or none, if all trials end in one."""
    distant = np.abs(sweeper.design.y) > DISTANT * reparam.unit
    far = leverage.far_out(np.hstack([table.rows.x, table.rows.z])).any(axis=1)
    odd = np.array([distant, far]) & (sweeper.nu != math.inf)
    first, *others = _candidates(sweeper, table, reparam, odd, rng)
    if not others:
        return []
    trials = [_trial(sweeper, first, rng)]
    count = int(np.clip(MOST_VALUES // sum(map(np.size, trials[0][0])), TRIAL_SWEEPS, MOST_DRAWS))
    # Effects as wide as a wild outlier can leave no digits for the errors.
    for values in others:
        with suppress(FloatingPointError):
            trials = _distinct(sweeper, [*trials, _trial(sweeper, values, rng)], odd)
    if len(trials) == 1:
        return []
    longer, found = [], []
    for draws in trials:
        with suppress(FloatingPointError):
            draws = _run(sweeper, sweeper.named(draws[-1]), count + count // 4, rng)
            longer.append(draws[-count:])
    for draws in _distinct(sweeper, longer, odd):
        with suppress(FloatingPointError):
            found.append(sweeper.posterior.describe(draws, rng))
    found.sort(key=lambda mode: -mode.log_mass)
    return [mode for mode in found if mode.log_mass > found[0].log_mass - NEGLIGIBLE]


def start(
    sweeper: CollapsedSweeper, reparam: Reparameterization, chain: int, rng: np.random.Generator
) -> Values:
    """A value of every free variable of the Gibbs model."""
    if not sweeper.modes:
        return _dispersed(sweeper, reparam, rng)
    best = sweeper.modes[0].log_mass
    plausible = [mode for mode in sweeper.modes if mode.log_mass > best - PLAUSIBLE]
    draws = plausible[chain % len(plausible)].draws
    return sweeper.named(draws[chain % len(draws)])
