"""log N(X | Dβ, σ²V) in PyTensor.

A completed panel's comes from matrices no larger than S × S. That of cells comes from their
kernels, whose recursions PyTensor would take far longer over.
"""

import math
from contextlib import suppress
from functools import partial
from typing import Any

import numpy as np
import pytensor.tensor as pt
from pytensor.compile.builders import OpFromGraph
from pytensor.gradient import disconnected_grad as held
from scipy.spatial.distance import cdist

from gibbsmith.core.types import Floats
from gibbsmith.custom_steps.kernels.spatial.cells import Cells
from gibbsmith.custom_steps.kernels.spatial.covariance import Layout
from gibbsmith.custom_steps.kernels.spatial.parameters import Psi, Scale
from gibbsmith.models.shared.compiled import Compiled

#: The step of a central difference, in the coordinates in which ψ moves.
DIFFERENCE = 1e-4


def log_likelihood(
    layout: Layout,
    trend: Any,
    sigma2: Any,
    gap: Any,
    nu: float,
    phi: Any,
    gamma2: Any,
    kappa: Any = None,
    omega: Any = None,
    rho: Any = None,
    **stretch: Any,
) -> Any:
    """The density of the records, together with the gaps if there are any."""
    terms, times, sites = layout.columns.shape
    response = pt.constant(layout.columns[-1])
    if gap is not None:
        response = response[layout.gaps].set(gap)
    residual = response - (trend @ layout.columns[:-1].reshape(terms - 1, -1)).reshape(
        (times, sites)
    )
    correlation = matern(distances(layout.places, **stretch), phi, nu)
    identity = np.eye(sites)
    if kappa is None and omega is None:
        pooled = correlation * np.outer(layout.weights, layout.weights) + gamma2 * identity
        log_det, square = _dense(pooled, residual)
        contrast = pt.concatenate([-trend, np.ones(1)])
        log_det += layout.repeats * pt.log(gamma2)
        square += pt.sum(contrast * (layout.within @ contrast)) / gamma2
    elif rho is None and np.unique(layout.times).size == times:
        # Exchangeable times split into their mean and the contrasts about it.
        passing = gamma2 * identity + (0.0 if omega is None else omega * correlation)
        lasting = correlation + (0.0 if kappa is None else kappa * identity)
        mean = residual.mean(axis=0, keepdims=True)
        of_mean = _dense(times * lasting + passing, np.sqrt(times) * mean)
        of_rest = _dense(passing, residual - mean)
        log_det, square = of_mean[0] + (times - 1) * of_rest[0], of_mean[1] + of_rest[1]
    else:
        quirk, in_time = 0.0 if kappa is None else kappa, over_time(layout.times, rho)
        log_det, square = _spectral(correlation, omega * in_time, quirk, gamma2, residual)
    count = times * sites + layout.repeats
    return -0.5 * (count * pt.log(np.float64(2 * math.pi) * sigma2) + log_det + square / sigma2)


def of_cells(
    cells: Cells, scales: dict[str, Scale], trend: Any, sigma2: Any, nu: float, **psi: Any
) -> Any:
    """The density of records whose gaps are integrated out. Its slope in ψ is by differences."""
    psi |= {"sigma2": sigma2} if "sigma2" in scales else {}
    given = cells, nu, {name: scales.get(name) for name in psi}
    operation = Compiled(partial(_sums, *given), [2, 0], partial(_slopes, *given))
    gram, log_det = operation(pt.stack(list(psi.values())))
    contrast = pt.concatenate([-trend, np.ones(1)])
    count = np.float64(len(cells.columns))
    square = pt.sum(contrast[:, None] * gram * contrast)
    return -0.5 * (count * pt.log(np.float64(2 * math.pi) * sigma2) + log_det + square / sigma2)


def _sums(cells: Cells, nu: float, scales: dict[str, Any], values: Floats) -> list[Floats]:
    """AᵀV⁻¹A and log|V|, which is infinite where V cannot be factored."""
    with suppress(ValueError, ArithmeticError), np.errstate(all="ignore"):
        found = cells.covariance(Psi(nu, **dict(zip(scales, values.tolist(), strict=True))))
        return [found.gram.copy(), np.array(found.log_det())]
    return [np.zeros(cells.columns.shape[1:] * 2), np.array(np.inf)]


def _slopes(
    cells: Cells, nu: float, scales: dict[str, Any], values: Floats, of_gram: Floats, of_log: Floats
) -> list[Floats]:
    slopes = np.full(values.size, np.nan)
    for k, scale in enumerate(scales.values()):
        to_x, to_value = scale[:2] if scale else (math.log, math.exp)
        with suppress(ValueError, ArithmeticError), np.errstate(all="ignore"):
            ends = np.tile(values, (2, 1))
            ends[:, k] = [to_value(to_x(values[k]) + sign * DIFFERENCE) for sign in (-1, 1)]
            low, high = (_sums(cells, nu, scales, end) for end in ends)
            rise = np.sum(of_gram * (high[0] - low[0])) + of_log * (high[1] - low[1])
            slopes[k] = rise / (ends[1, k] - ends[0, k])
    return [slopes]


def distances(places: Floats, stretch_plus: Any = None, stretch_cross: Any = None) -> Any:
    """Between all the places, after `correlation.stretched` if there is an anisotropy."""
    if stretch_plus is None:
        return cdist(places, places)
    x, y, *up = (axis[:, None] - axis for axis in places.T)
    size = pt.sqrt(stretch_plus**2 + stretch_cross**2 + 1e-200)
    odd = stretch_plus * (x**2 - y**2) - stretch_cross * (2 * x * y)
    square = pt.cosh(size) * (x**2 + y**2) + pt.sinh(size) / size * odd + sum(z**2 for z in up)
    # The root has no slope at zero.
    return pt.sqrt(square + np.eye(len(places))) * (1 - np.eye(len(places)))


def over_time(times: Floats, rho: Any) -> Any:
    """K = ρ^|t − t′|, or without ρ whether t = t′."""
    lags = np.abs(times[:, None] - times)
    if rho is None:
        return pt.constant(1.0 * (lags == 0))
    return pt.switch(lags == 0, 1.0, rho ** np.where(lags == 0, 1.0, lags))


def matern(distance: Any, phi: Any, nu: float) -> Any:
    """R = u^ν K_ν(u) / (2^(ν−1) Γ(ν)) with u = distance / φ."""
    u = pt.minimum(distance / phi, 300.0)
    polynomials = {0.5: 1.0, 1.5: 1.0 + u, 2.5: 1.0 + u + u**2 / 3.0}
    if nu in polynomials:
        return polynomials[nu] * pt.exp(-u)
    # Below this the Bessel function or its slope would overflow, and R is one to rounding.
    u = pt.maximum(u, 10.0 ** (-250 / (nu + 1)))
    constant = np.float64(2.0 ** (nu - 1.0) * math.gamma(nu))
    return pt.switch(pt.eq(distance, 0), 1.0, u**nu * pt.kve(nu, u) * pt.exp(-u) / constant)


def _dense(covariance: Any, rows: Any) -> tuple[Any, Any]:
    """log|C|, and the sum of rᵀC⁻¹r over the rows r."""
    lower = pt.linalg.cholesky(covariance)
    white = pt.linalg.solve_triangular(lower, rows.T, lower=True, check_finite=False)
    return 2 * pt.log(pt.diagonal(lower)).sum(), pt.sum(white**2)


def _held_eigenvectors(matrix: Any) -> Any:
    """In a graph of their own, since PyMC 5 strips a bare `held` before it differentiates."""
    inner = matrix.type()
    return OpFromGraph([inner], [held(pt.linalg.eigh(held(inner))[1])], inline=True)(matrix)


def _spectral(space: Any, time: Any, kappa: Any, gamma2: Any, residual: Any) -> tuple[Any, Any]:
    """log|V| and rᵀV⁻¹r for V = (J + time) ⊗ space + (κJ + γ²I) ⊗ I.

    Eigenvectors have no derivative where eigenvalues meet, as those of a Matérn matrix do. So
    they are held constant, in expressions whose values and first derivatives are still exact:
    d log|V| = tr(V⁻¹ dV), and rᵀV⁻¹r = 2aᵀr − aᵀVa, which is stationary at a = V⁻¹r.
    """
    sites, times = _held_eigenvectors(space), _held_eigenvectors(time)
    e = pt.sum(sites * (space @ sites), axis=0)
    rotated_time = times.T @ time @ times
    k, h = pt.diagonal(rotated_time), times.sum(axis=0)
    weight = 1.0 / (k[:, None] * e + gamma2)
    inflation = 1.0 + (e + kappa) * (h**2 @ weight)
    g = held(weight * h[:, None] * pt.sqrt(pt.abs(e + kappa) / inflation))
    off_diagonal = pt.sum(g * (rotated_time @ g - k[:, None] * g) * e)
    log_det = pt.log(inflation).sum() - pt.log(weight).sum() - off_diagonal
    rotated = times.T @ residual @ sites
    a = held(times @ (weight * rotated - g * pt.sum(g * rotated, axis=0)) @ sites.T)
    total = a.sum(axis=0)
    spread = pt.sum(total * (space @ total + kappa * total)) + pt.sum((time @ a) * (a @ space))
    return log_det, 2 * pt.sum(a * residual) - spread - gamma2 * pt.sum(a**2)
