"""The mean, density and simulation of rows, in fitted levels and in new ones."""

import numpy as np
import pandas as pd
import xarray as xr
from scipy import special

from gibbsmith.core import results
from gibbsmith.core.types import Floats, Result
from gibbsmith.models.regression.draws import Parameters
from gibbsmith.models.regression.factors import Layout
from gibbsmith.models.regression.inputs import Rows, Table
from gibbsmith.models.shared import student
from gibbsmith.models.shared.prediction import summary

#: Arrays of draws × rows are worked through in blocks of this many values.
BLOCK = 250_000


def _new(layout: Layout, rows: Rows) -> np.ndarray:
    """Rows × factors: where a level is new."""
    return rows.level >= np.array([factor.size for factor in layout.factors])


def mean(layout: Layout, rows: Rows, draws: Parameters) -> Floats:
    """Draws × rows of the fixed part and the effects of fitted levels."""
    total, new = draws.fixed @ rows.x.T, _new(layout, rows)
    for e, effect in enumerate(layout.effects):
        known = ~new[:, effect.factor]
        values = draws.effects.take(layout.starts[e] + rows.level[:, effect.factor] * known, axis=1)
        values *= rows.z[:, e] * known
        total += values
    return total


def squares(layout: Layout, rows: Rows, draws: Parameters) -> Floats:
    """Draws × rows of the squared standardised residuals."""
    z2 = mean(layout, rows, draws)
    z2 -= rows.y
    z2 /= draws.sigma
    z2 /= rows.se
    z2 *= z2
    return z2


def log_density(layout: Layout, rows: Rows, draws: Parameters) -> Floats:
    """Draws × rows of each row's density alone, with λ and any new effects integrated out."""
    density = np.empty((len(draws.nu), rows.y.size))
    for run in results.pieces(rows.y.size, len(draws.nu), BLOCK):
        some = rows.take(run)
        z2, new = squares(layout, some, draws), _new(layout, some)
        block = student.log_density(z2, draws.nu)
        if (blurred := new.any(axis=1)).any():
            z = (some.z * new[:, [effect.factor for effect in layout.effects]])[blurred]
            blur = np.sum(((z / some.se[blurred, None]) @ draws.root) ** 2, axis=2) / draws.sigma**2
            block[:, blurred] = student.log_density(z2[:, blurred], draws.nu, blur)
        density[:, run] = block - np.log(draws.sigma) - np.log(some.se)
    return density


def score(layout: Layout, rows: Rows, draws: Parameters) -> Floats:
    """The log predictive density of each row."""
    runs = results.pieces(rows.y.size, len(draws.nu))
    parts = [special.logsumexp(log_density(layout, rows.take(run), draws), axis=0) for run in runs]
    return np.concatenate(parts) - np.log(len(draws.nu))


def simulate(
    layout: Layout, rows: Rows, draws: Parameters, noisy: bool, rng: np.random.Generator
) -> Floats:
    """Draws × rows of new values, or of their means. Rows of one new level share its effects."""
    values, new = mean(layout, rows, draws), _new(layout, rows)
    for k, (own, _) in enumerate(layout.spans()):
        levels, which = np.unique(rows.level[new[:, k], k], return_inverse=True)
        noise = rng.standard_normal((len(values), own.stop - own.start, levels.size))
        effects = draws.root[:, own, own] @ noise
        for e, z in enumerate(rows.z[new[:, k], own].T):
            values[:, new[:, k]] += z * effects[:, e, which]
    if noisy:
        errors = student.draw_errors(draws.nu, rows.y.size, rng)
        errors *= draws.sigma
        errors *= rows.se
        values += errors
    return values


def expected(layout: Layout, rows: Rows, draws: Parameters) -> Floats:
    """The posterior mean of each row's mean."""
    return mean(layout, rows, Parameters(*(a.mean(axis=0, keepdims=True) for a in draws)))[0]


def predict(
    table: Table,
    draws: Parameters,
    idata: Result,
    frame: pd.DataFrame,
    noisy: bool,
    prob: float,
    rng: np.random.Generator,
) -> xr.Dataset:
    """The predictive distribution of each new row."""
    results.require_room(len(draws.nu), len(frame))
    layout, rows = table.layout, table.read(frame, noisy)
    values, new = simulate(layout, rows, draws, noisy, rng), _new(layout, rows).sum(axis=1) > 0
    return summary(idata, frame.index, expected(layout, rows, draws), values, new, prob)
