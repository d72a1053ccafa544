"""The correlation parameters ψ of the spatial model, and the correlations that they define.

The records X have the distribution N(Dβ, σ²V(ψ)), for trend terms D. Between two records,

    V = R (1 + ωK) + κ [same site] + γ² [same record]

R is the Matérn correlation of their places, with smoothness ν and range φ, and K = ρ^|t − t′| is
the correlation of their times. The code keeps X as the last column of the matrix A = [D X].
"""

import math
from functools import lru_cache
from typing import NamedTuple

import numpy as np
from scipy import special
from scipy.spatial.distance import cdist

from gibbsmith.core.types import Floats
from gibbsmith.custom_steps.kernels.shared.fast_math import fast_exp
from gibbsmith.custom_steps.kernels.shared.jit import inlined, vector_part

#: Above this smoothness the Bessel function overflows at distances that still matter.
MAX_NU = 20.0

#: Beyond so many ranges, R is below 1e-20. It is set to zero, since subnormal products are slow.
FARTHEST = 100.0

#: The first value of log(distance / φ), and its step, in the table for a ν with no closed form.
LOWEST, STEP = -40.0, 0.002

STRETCH = ("stretch_plus", "stretch_cross")


class Psi(NamedTuple):
    """The parameters of V. The site variance κ, ω and the nugget γ² are relative to σ².

    Geometric anisotropy is held as the two stretches log(ratio) cos(2 angle) and log(ratio)
    sin(2 angle), which pass smoothly through isotropy and through 180°. `sigma2` is zero unless
    the records have known errors: σ² then enters V, and cannot be integrated out.
    """

    nu: float
    phi: float
    gamma2: float
    kappa: float = 0.0
    omega: float = 0.0
    rho: float = 0.0
    stretch_plus: float = 0.0
    stretch_cross: float = 0.0
    sigma2: float = 0.0

    @property
    def spatial(self) -> tuple[float, float, float, float]:
        """All that the correlation of two places depends on."""
        return self.nu, self.phi, self.stretch_plus, self.stretch_cross


def to_stretch(angle: Floats, ratio: Floats) -> tuple[Floats, Floats]:
    """The two stretches of an anisotropy whose angle is in degrees."""
    double = np.radians(2 * angle)
    return np.log(ratio) * np.cos(double), np.log(ratio) * np.sin(double)


def from_stretch(plus: Floats, cross: Floats) -> tuple[Floats, Floats]:
    """The long axis, in degrees from 0 to 180, and the ratio of its range to the short one's."""
    return np.degrees(np.arctan2(cross, plus)) / 2 % 180, np.exp(np.hypot(plus, cross))


def stretched(places: Floats, psi: Psi) -> Floats:
    """Transform places, one a row, so that their Euclidean distances are the anisotropic ones.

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


def correlations(first: Floats, second: Floats, psi: Psi) -> Floats:
    """The matrix R between two sets of places, each of which has a place in each row."""
    distance = cdist(stretched(first, psi), stretched(second, psi))
    correlate(distance.reshape(-1), psi.phi, psi.nu, bessel_table(psi.nu))
    return distance


def matern(distance: Floats, phi: float, nu: float) -> Floats:
    """R = u^ν K_ν(u) / (2^(ν−1) Γ(ν)), with u = distance / φ and the Bessel function K_ν."""
    values = np.array(distance, dtype=float, order="C")
    correlate(values.reshape(-1), float(phi), float(nu), bessel_table(nu))
    return values


@lru_cache(maxsize=16)
def bessel_table(nu: float) -> Floats:
    """R and its slope per step, at even steps of log u. Empty for a ν with a closed form."""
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
            values[k] = min(hermite(table, int(position), position - int(position))[0], 1.0)
        return
    linear, square = 1.0 * (nu > 1), (nu > 2) / 3.0
    for k in range(values.size):
        u = values[k] / phi
        value = (1.0 + u * (linear + u * square)) * fast_exp(-u)
        values[k] = value if u < FARTHEST else 0.0


@inlined
def hermite(table: Floats, j: int, t: float) -> tuple[float, float]:
    """Cubic Hermite interpolation at j + t, in rows of (value, slope). Returns value and slope."""
    rise, left, right = table[j + 1, 0] - table[j, 0], table[j, 1], table[j + 1, 1]
    square, cube = 3 * rise - 2 * left - right, left + right - 2 * rise
    value = table[j, 0] + t * (left + t * (square + t * cube))
    return value, left + t * (2 * square + 3 * t * cube)


def ar1(first: Floats, second: Floats, rho: float) -> Floats:
    """K = ρ^|t − t′| between two sets of times. At ρ = 0 it is [t = t′]."""
    return rho ** np.abs(first[:, None] - second[None, :])


def decompose(matrix: Floats) -> tuple[Floats, Floats]:
    """Eigenvalues and eigenvectors of a covariance. A value below zero is rounding, so zero."""
    values, vectors = np.linalg.eigh(matrix)
    return np.maximum(values, 0.0), np.ascontiguousarray(vectors)
