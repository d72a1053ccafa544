"""Warnings after a fit: of chains that disagree, and of slopes and bends that it has missed."""

import numpy as np
import xarray as xr
from scipy import special

from gibbsmith.core.checks import listing
from gibbsmith.core.errors import warn
from gibbsmith.core.types import Floats, Ints, Values
from gibbsmith.custom_steps.kernels.latent.gaussian import MOST_SQUARES
from gibbsmith.models.regression import leverage
from gibbsmith.models.regression.draws import Parameters
from gibbsmith.models.regression.group_effects import WIDEST_RATIO
from gibbsmith.models.regression.inputs import Table
from gibbsmith.models.regression.reparameterization import Reparameterization
from gibbsmith.models.shared.check import advice

#: Above this plain R-hat, on enough draws, chains hold an effect in different modes.
STUCK_RHAT, ENOUGH_DRAWS = 1.2, 100

#: An effect's origin is distant if its column's root mean square is so many times its sd.
DISTANT = 3.0

#: Residuals have a slope if errors alone would give one as clear with less than this chance.
CHANCE = 1e-3

#: Residuals are averaged in so many classes of x for each knot, of at least so many rows. A bend is
#: missed if their variance explains this share of the residuals', beyond any doubt.
CLASSES_A_KNOT, FEWEST_ROWS, MISSED_SHARE, BEYOND_DOUBT = 4, 3, 0.05, 1e-5


def require_digits(table: Table, reparam: Reparameterization, draws: Values) -> None:
    """Raise if a chain's errors are mostly too small to compute with, beside the effects."""
    reach = (draws["spread"] * reparam.reach).max(axis=-1) if "spread" in draws else 0.0
    reach = np.maximum(reach, draws["term_sd"].max(axis=-1)) if "term_sd" in draws else reach
    floor = np.maximum(reach / WIDEST_RATIO, 1e-9 * reparam.unit * ("sigma" in draws))
    if table.structured and "sigma" in draws:
        squares = np.sum((table.rows.y - reparam.origin(table)) ** 2)
        floor = np.maximum(floor, 2 * np.sqrt(squares / MOST_SQUARES))
    if np.atleast_2d(draws.get("sigma", table.rows.se.min()) < floor).mean(axis=1).max() > 0.5:
        raise FloatingPointError("The errors' scale is lost in rounding.")


def warn_of_stuck(effects: xr.DataArray) -> None:
    """Name effects on which the chains disagree. They are too many for the usual R-hat."""
    chains = effects.to_numpy()
    if len(chains) < 2 or chains.shape[1] < ENOUGH_DRAWS:
        return
    within = np.mean([chain.var(axis=0) for chain in chains], axis=0)
    stuck = chains.mean(axis=1).var(axis=0, ddof=1) > (STUCK_RHAT**2 - 1) * within
    if stuck.any():
        warn(
            f"The chains disagree about {listing(effects['level'].to_numpy()[stuck], 5)}, so do "
            "not trust those effects. Look for rows there that contradict each other, or raise "
            "thin."
        )


def warn_of_few_knots(draws: Parameters) -> None:
    """Warn if the residuals of one draw follow a curve's x more closely than its knots can."""
    table = draws.table
    if not table.structured.curves:
        return
    one = draws.apply(lambda array: array[-1:])
    given = table.rows.response, one.predictor(table.rows), one.own_of(table.rows)
    ranks = table.family.ranks(*given)[0] - 0.5
    for curve in (curve for curve in table.structured.curves if curve.k < curve.distinct):
        x, level = curve.places(table.fitted)
        x = x % curve.period if curve.period else x
        count = min(CLASSES_A_KNOT * curve.k, x.size // (FEWEST_ROWS * len(curve.levels)))
        edges = np.quantile(x, np.linspace(0, 1, count + 1)[1:-1])
        cell = np.unique(level * count + edges.searchsorted(x), return_inverse=True)[1]
        squares = np.bincount(cell, ranks - ranks.mean()) ** 2 / np.bincount(cell) / ranks.var()
        excess = (squares.sum() - squares.size) / x.size
        if excess > MISSED_SHARE and special.chdtrc(squares.size, squares.sum()) < BEYOND_DOUBT:
            warn(
                f"The residuals still follow {curve.name}, in finer bends than {curve.text} can "
                f"make. Raise its k from {curve.k}; or, if {curve.name} is a time, add ar1()."
            )


def _sloped(score: Floats, x: Floats, level: Ints) -> bool:
    """Whether the errors' scores have slopes in x within levels, by Rao's χ² test."""
    x = x - (np.bincount(level, x) / np.bincount(level))[level]
    variance = np.bincount(level, x**2) * np.mean(score**2)
    seen = variance > 1e-12 * variance.max()
    statistic = np.sum(np.bincount(level, score * x)[seen] ** 2 / variance[seen])
    return bool(special.chdtrc(seen.sum(), statistic) < CHANCE)


def warn_of_missed_slopes(
    table: Table, reparam: Reparameterization, draws: Parameters, residual: Floats
) -> None:
    """Warn of a slope left in the residuals, because of high leverage or a distant origin."""
    rows, ranef = table.rows, table.ranef
    wild = np.flatnonzero(leverage.stretch(rows.x) > 1)
    spread = (rows.z @ reparam.uncentre).std(axis=0)
    distant = np.flatnonzero((spread > 0) & (reparam.reach > DISTANT * spread))
    if not (wild.size or distant.size):
        return
    z = residual / rows.se / draws.own["sigma"].mean(axis=0)[rows.group]
    score, far = z / (1 + z**2 / draws.own["nu"].mean()), leverage.far_out(rows.x)
    for k in wild:
        bulk = ~far[:, k]
        if _sloped(score[bulk], rows.x[bulk, k], np.zeros(bulk.sum(), dtype=np.int64)):
            warn(
                f"The coefficient of {table.trend.terms[k]!r} follows row "
                f"{listing(table.labels[far[:, k]], 3)}, far out in that term, against the slope "
                "of the other rows. Correct or remove what is a mistake, or try "
                f"{advice(table.trend.terms[k], rows.x[:, k], True, 'a curve')}."
            )
            break
    for e in distant:
        effect = ranef.effects[e]
        if _sloped(score, rows.z[:, e], rows.level[:, effect.factor]):
            warn(
                f"The slopes of {effect.term!r} vary more than sd[{ranef.names[e]}] says. The "
                f"formula makes them independent of the values where {effect.term!r} is zero, far "
                "from the data. Correlate them with an intercept by a single bar, or use center()."
            )
