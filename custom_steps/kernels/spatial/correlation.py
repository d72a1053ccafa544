"""Distances and the Matérn correlation."""

import math

import numpy as np
from scipy import special

from gibbsmith.core.types import Floats

EARTH_RADIUS_KM = 6371.0088

#: Above this smoothness the Bessel function overflows at distances that still matter.
MAX_NU = 20.0


def embed_lonlat(lon: Floats, lat: Floats) -> Floats:
    """Points on the Earth in three dimensions, in km.

    Their straight-line distances keep every Matérn correlation positive definite, which
    great-circle distances do only for ν ≤ ½. The two differ by 0.1% at 1,000 km.
    """
    ring = special.cosdg(lat)
    points = [ring * special.cosdg(lon % 360), ring * special.sindg(lon % 360), special.sindg(lat)]
    return EARTH_RADIUS_KM * np.column_stack(points) + 0.0


def matern(distance: Floats, phi: float, nu: float) -> Floats:
    """R = u^ν K_ν(u) / (2^(ν−1) Γ(ν)) with u = distance / φ."""
    u = distance / phi
    # Correlations below 1e-100 are zero for every purpose, and subnormal numbers are slow.
    np.minimum(u, 300.0, out=u)
    if nu == 0.5:
        return np.exp(-u)
    if nu == 1.5:
        return (1.0 + u) * np.exp(-u)
    if nu == 2.5:
        return (1.0 + u * (1.0 + u / 3.0)) * np.exp(-u)
    with np.errstate(all="ignore"):
        value = u**nu * special.kv(nu, u) / (2.0 ** (nu - 1.0) * math.gamma(nu))
    return np.where(np.isfinite(value) & (value > 0.0), np.minimum(value, 1.0), 1.0)


def ar1(first: Floats, second: Floats, rho: float) -> Floats:
    """K = ρ^|t − t′| between two sets of whole-numbered times. At ρ = 0 it is [t = t′]."""
    return rho ** np.abs(first[:, None] - second[None, :])


def decompose(matrix: Floats) -> tuple[Floats, Floats]:
    """Eigenvalues and eigenvectors of a covariance. A value below zero is rounding, so zero."""
    values, vectors = np.linalg.eigh(matrix)
    return np.maximum(values, 0.0), np.ascontiguousarray(vectors)
