"""Distances and the Matérn correlation."""

import math
from functools import lru_cache

import numpy as np
from scipy import special
from scipy.spatial.distance import cdist

from gibbsmith.core.types import Floats
from gibbsmith.custom_steps.kernels.shared.decay import decay
from gibbsmith.custom_steps.kernels.shared.jit import inlined, vector_part
from gibbsmith.custom_steps.kernels.spatial.parameters import Psi

EARTH_RADIUS_KM = 6371.0088

#: Above this smoothness the Bessel function overflows at distances that still matter.
MAX_NU = 20.0

#: Beyond so many ranges, R is below 1e-20. It is set to zero, since subnormal products are slow.
FARTHEST = 100.0

#: The first log u and the spacing in the table for a ν that has no closed form.
LOWEST, STEP = -40.0, 0.002


def embed_lonlat(lon: Floats, lat: Floats) -> Floats:
    """Points on the Earth in three dimensions, in km.

    Their straight-line distances keep every Matérn correlation positive definite, which
    great-circle distances do only for ν ≤ ½. The two differ by 0.1% at 1,000 km.
    """
    ring = special.cosdg(lat)
    points = [ring * special.cosdg(lon % 360), ring * special.sindg(lon % 360), special.sindg(lat)]
    return EARTH_RADIUS_KM * np.column_stack(points) + 0.0


def stretched(places: Floats, psi: Psi) -> Floats:
    """Places whose plain distances are the anisotropic ones.

    The long axis shrinks by √ratio and the short one grows by as much, so φ is the geometric mean
    of their ranges. A third coordinate stays as it is.
    """
    size = math.hypot(psi.stretch_plus, psi.stretch_cross)
    if not size:
        return places
    even, odd = math.cosh(size / 2), math.sinh(size / 2) / size
    plus, cross, (x, y) = odd * psi.stretch_plus, odd * psi.stretch_cross, places.T[:2]
    moved = places.copy()
    moved[:, 0], moved[:, 1] = (even + plus) * x - cross * y, (even - plus) * y - cross * x
    return moved


def between(first: Floats, second: Floats, psi: Psi) -> Floats:
    """R between two sets of places."""
    distance = cdist(stretched(first, psi), stretched(second, psi))
    correlate(distance.reshape(-1), psi.phi, psi.nu, bessel_table(psi.nu))
    return distance


def matern(distance: Floats, phi: float, nu: float) -> Floats:
    """R = u^ν K_ν(u) / (2^(ν−1) Γ(ν)) with u = distance / φ."""
    values = np.array(distance, dtype=float, order="C")
    correlate(values.reshape(-1), float(phi), float(nu), bessel_table(nu))
    return values


@lru_cache(maxsize=16)
def bessel_table(nu: float) -> Floats:
    """R and its slope per interval, evenly in log u. It is empty where R has a closed form."""
    if nu in (0.5, 1.5, 2.5):
        return np.empty((0, 2))
    u = np.exp(LOWEST + STEP * np.arange(int((math.log(FARTHEST) - LOWEST) / STEP) + 3))
    with np.errstate(all="ignore"):
        scale = u**nu / (2.0 ** (nu - 1.0) * math.gamma(nu))
        table = np.column_stack([special.kv(nu, u), -STEP * u * special.kv(nu - 1, u)])
        table *= scale[:, None]
    # The Bessel function overflows only where R is one to rounding.
    return np.where((np.isfinite(table).all(axis=1) & (table[:, 0] > 0))[:, None], table, [1.0, 0])


@vector_part
def correlate(values: Floats, phi: float, nu: float, table: Floats) -> None:
    """Turn distances into Matérn correlations, in place, to 13 digits."""
    if len(table):
        for k in range(values.size):
            u = values[k] / phi
            if u == 0.0 or u >= FARTHEST:
                values[k] = 1.0 if u == 0.0 else 0.0
                continue
            position = max(math.log(u) - LOWEST, 0.0) / STEP
            values[k] = min(cubic(table, int(position), position - int(position))[0], 1.0)
        return
    linear, square = 1.0 * (nu > 1), (nu > 2) / 3.0
    for k in range(values.size):
        u = values[k] / phi
        value = (1.0 + u * (linear + u * square)) * decay(-u)
        values[k] = value if u < FARTHEST else 0.0


@inlined
def cubic(table: Floats, j: int, t: float) -> tuple[float, float]:
    """The value and slope at t between rows j and j + 1 of a table of values and slopes."""
    rise, left, right = table[j + 1, 0] - table[j, 0], table[j, 1], table[j + 1, 1]
    square, cube = 3 * rise - 2 * left - right, left + right - 2 * rise
    return table[j, 0] + t * (left + t * (square + t * cube)), left + t * (
        2 * square + 3 * t * cube
    )


def ar1(first: Floats, second: Floats, rho: float) -> Floats:
    """K = ρ^|t − t′| between two sets of times. At ρ = 0 it is [t = t′]."""
    return rho ** np.abs(first[:, None] - second[None, :])


def decompose(matrix: Floats) -> tuple[Floats, Floats]:
    """Eigenvalues and eigenvectors of a covariance. A value below zero is rounding, so zero."""
    values, vectors = np.linalg.eigh(matrix)
    return np.maximum(values, 0.0), np.ascontiguousarray(vectors)
