"""Linear algebra on small symmetric or lower triangular d × d matrices, in packed storage.

A packed matrix is the vector of its lower triangle, row by row: (0,0), (1,0), (1,1), (2,0), ….
The *root* of a precision Λ is the lower triangular R with RᵀR = Λ. The Wishart distribution is
written by shape and rate, as the Gamma is, to which it reduces when d = 1:
W(a, B) ∝ |Λ|^(a − (d+1)/2) exp(−tr BΛ), which has 2a degrees of freedom and the mean a B⁻¹.
"""

import math

import numpy as np

from gibbsmith.core.types import Floats
from gibbsmith.custom_steps.kernels.shared.jit import hot_part, part
from gibbsmith.custom_steps.kernels.shared.linear_model import gram_cholesky

LOG_PI = math.log(math.pi)

#: A pivot below this share of its diagonal entry is rounding error, and is raised to it.
LEAST_PIVOT = 1e-15


def packed(matrices: Floats) -> Floats:
    """Pack the lower triangles of matrices along the last two axes."""
    rows, columns = np.tril_indices(matrices.shape[-1])
    return np.ascontiguousarray(matrices[..., rows, columns])


def lower(triangles: Floats) -> Floats:
    """Unpack the last axis into lower triangular matrices."""
    d = math.isqrt(2 * triangles.shape[-1])
    matrices = np.zeros((*triangles.shape[:-1], d, d))
    rows, columns = np.tril_indices(d)
    matrices[..., rows, columns] = triangles
    return matrices


def symmetric(triangles: Floats) -> Floats:
    """Unpack the last axis into symmetric matrices."""
    matrices = lower(triangles)
    return matrices + np.swapaxes(np.tril(matrices, -1), -1, -2)


def root_of_matrix(matrices: Floats) -> Floats:
    """The lower triangular R with RᵀR = M, for whole matrices along the last two axes."""
    factors = np.asarray(np.linalg.cholesky(matrices[..., ::-1, ::-1]), np.float64)
    return factors[..., ::-1, ::-1].swapaxes(-1, -2)


def root_of_rows(rows: Floats) -> Floats:
    """The unpacked root of M = rowsᵀ rows, found without squaring the condition number."""
    return gram_cholesky(rows[..., ::-1])[..., ::-1, ::-1].swapaxes(-1, -2)


def diagonal(d: int) -> np.ndarray:
    """The positions of the diagonal entries in a packed matrix."""
    return np.arange(1, d + 1).cumsum() - 1


@hot_part
def place(j: int, m: int) -> int:
    """The position of entry (j, m), for m ≤ j. A whole matrix has `place(d, 0)` entries."""
    return (j * (j + 1) >> 1) + m


@part
def assign(target: Floats, source: Floats) -> None:
    """target[:] = source, which Numba is slow to compile."""
    for p in range(source.size):
        target[p] = source[p]


@part
def cholesky(a: Floats, d: int) -> None:
    """Replace a symmetric matrix A by the lower triangular L with LLᵀ = A."""
    for j in range(d):
        row = a[place(j, 0) :]
        for m in range(j + 1):
            other, value = a[place(m, 0) :], row[m]
            for c in range(m):
                value -= row[c] * other[c]
            if m < j:
                row[m] = value / other[m]
            else:
                row[m] = math.sqrt(max(value, LEAST_PIVOT * row[m], 1e-300))


@part
def invert(a: Floats, d: int) -> None:
    """Replace a triangular matrix by its inverse."""
    for j in range(d):
        row = a[place(j, 0) :]
        inverse = 1.0 / row[j]
        for m in range(j):
            other, weight = a[place(m, 0) :], -row[m] * inverse
            for c in range(m):
                row[c] += weight * other[c]
            row[m] = weight * other[m]
        row[j] = inverse


@part
def log_determinant(a: Floats, d: int) -> float:
    """The log determinant of a triangular matrix."""
    total, product = 0.0, 1.0
    for j in range(d):
        if not 1e-100 < product < 1e100:
            total, product = total + math.log(product), 1.0
        product *= a[place(j, j)]
    return total + math.log(product)


@part
def inverse_root(a: Floats, d: int) -> float:
    """Replace a symmetric matrix A by the root R of A⁻¹, and return log |R| = −½ log |A|."""
    cholesky(a, d)
    invert(a, d)
    return log_determinant(a, d)


@part
def add_gram(total: Floats, root: Floats, weight: float, d: int) -> None:
    """Add weight × RᵀR to a symmetric matrix."""
    for j in range(d):
        add_square(total, root[place(j, 0) :], weight, j + 1)


@part
def add_square(total: Floats, x: Floats, weight: float, d: int) -> None:
    """Add weight × xxᵀ to a symmetric matrix."""
    for j in range(d):
        row, scaled = total[place(j, 0) :], weight * x[j]
        for m in range(j + 1):
            row[m] += scaled * x[m]


@part
def add_identity(total: Floats, weight: float, d: int) -> None:
    """Add weight × I to a symmetric matrix."""
    for j in range(d):
        total[place(j, j)] += weight


@part
def scale(a: Floats, weight: float) -> None:
    for p in range(a.size):
        a[p] *= weight


@part
def clear(a: Floats) -> None:
    for p in range(a.size):
        a[p] = 0.0


@part
def trace(a: Floats, d: int) -> float:
    total = 0.0
    for j in range(d):
        total += a[place(j, j)]
    return total


@part
def trace_product(a: Floats, b: Floats, d: int) -> float:
    """tr AB, for symmetric matrices."""
    total = 0.0
    for p in range(place(d, 0)):
        total += 2.0 * a[p] * b[p]
    for j in range(d):
        total -= a[place(j, j)] * b[place(j, j)]
    return total


@part
def square_length(root: Floats, x: Floats, centre: Floats) -> float:
    """|R (x − centre)|²."""
    total = 0.0
    for j in range(x.size):
        row, value = root[place(j, 0) :], 0.0
        for m in range(j + 1):
            value += row[m] * (x[m] - centre[m])
        total += value * value
    return total


@part
def log_multigamma(a: float, d: int) -> float:
    """log Γ_d(a), where Γ_d is the multivariate Gamma function."""
    total = 0.25 * d * (d - 1) * LOG_PI
    for j in range(d):
        total += math.lgamma(a - 0.5 * j)
    return total


@part
def draw_wishart(root: Floats, shape: float, d: int, rng: np.random.Generator) -> None:
    """Replace the root of B⁻¹ by that of Λ ~ W(shape, B), by Bartlett's decomposition."""
    for j in range(d - 1, -1, -1):
        row = root[place(j, 0) : place(j + 1, 0)]
        # Under a vague prior, an empty component's precision can underflow.
        scale(row, math.sqrt(max(rng.standard_gamma(shape - 0.5 * (d - 1 - j)), 1e-100)))
        for m in range(j):
            other, weight = root[place(m, 0) :], math.sqrt(0.5) * rng.standard_normal()
            for c in range(m + 1):
                row[c] += weight * other[c]


@part
def draw_normal(x: Floats, root: Floats, sd: float, rng: np.random.Generator) -> None:
    """Write a draw from N(0, sd² Λ⁻¹) to x."""
    for j in range(x.size):
        row, value = root[place(j, 0) :], sd * rng.standard_normal()
        for m in range(j):
            value -= row[m] * x[m]
        x[j] = value / row[j]
