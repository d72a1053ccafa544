"""The Gibbs step for missing Gaussian values, written with the precision P = V⁻¹.

    X* | Xₒ ~ N(X* − P**⁻¹ (Pr)*, σ² P**⁻¹),    r = X − Dβ

The current X* cancels from the mean. This equals the paper's form with V*ₒ Vₒₒ⁻¹, and it
factors a matrix only as large as the number of missing values.
"""

from collections.abc import Iterator

import numpy as np
from scipy.linalg import solve_triangular

from gibbsmith.core.types import Floats, Ints
from gibbsmith.custom_steps.kernels.shared.jit import vector_kernel
from gibbsmith.custom_steps.kernels.shared.linear import (
    draw_shift,
    log_evidence,
    log_shift,
    lower_root,
)
from gibbsmith.custom_steps.kernels.spatial.covariance import Covariance, Layout

#: Gaps are drawn jointly in runs of about this many, since a run's cost is cubic in its length.
BLOCK = 48

#: The most gaps that are integrated out together.
JOINT = 2000


@vector_kernel
def gap_terms(
    blocks: Floats, basis: Floats, rotated: Floats, times: Ints, sites: Ints
) -> tuple[Floats, Floats]:
    """The lower triangle of P** = Σᵢ U[s, i] U[s′, i] blocks[t, t′, i], and (Pr)* from rU."""
    count, size = times.size, len(basis)
    precision, pull = np.zeros((count, count)), np.zeros(count)
    pulled, scaled = np.empty(size), np.empty(size)
    for a in range(count):
        # Gaps come in order of time, so most share these two vectors with the one before.
        if a == 0 or times[a] != times[a - 1]:
            for i in range(size):
                pulled[i] = 0.0
            for t in range(len(blocks)):
                for i in range(size):
                    pulled[i] += blocks[times[a], t, i] * rotated[t, i]
        total, own = 0.0, sites[a]
        for i in range(size):
            total += basis[own, i] * pulled[i]
        pull[a] = total
        for b in range(a + 1):
            if b == 0 or times[b] != times[b - 1]:
                for i in range(size):
                    scaled[i] = basis[own, i] * blocks[times[a], times[b], i]
            total, other = 0.0, sites[b]
            for i in range(size):
                total += scaled[i] * basis[other, i]
            precision[a, b] = total
    return precision, pull


@vector_kernel
def _move(rotated: Floats, basis: Floats, times: Ints, sites: Ints, shift: Floats) -> None:
    """Bring rU up to date after some gaps have changed by `shift`."""
    for a in range(shift.size):
        row, own = rotated[times[a]], basis[sites[a]]
        for i in range(row.size):
            row[i] += shift[a] * own[i]


def draw_gaps(
    layout: Layout, covariance: Covariance, beta: Floats, sigma2: float, rng: np.random.Generator
) -> Floats:
    """Draw X in a panel's gaps, one run after another, each given all the rest."""
    imputed, basis = layout.columns[-1][layout.gaps], covariance.site_basis
    if not imputed.size:
        return imputed
    blocks, rotated = _precision_blocks(covariance), layout.residual(beta) @ basis
    for run in _runs(imputed.size, BLOCK):
        cells = layout.gaps[0][run], layout.gaps[1][run]
        shift = draw_shift(*gap_terms(blocks, basis, rotated, *cells), sigma2, rng)
        imputed[run] += shift
        _move(rotated, basis, *cells, shift)
    return imputed


def log_gaps(layout: Layout, covariance: Covariance, beta: Floats, sigma2: float) -> float:
    """log p(X* | Xₒ, β, σ², ψ) at the values now in the gaps."""
    blocks, basis = _precision_blocks(covariance), covariance.site_basis
    return log_shift(*gap_terms(blocks, basis, layout.residual(beta) @ basis, *layout.gaps), sigma2)


def log_gaps_marginal(layout: Layout, covariance: Covariance) -> float:
    """log p(X* | Xₒ, ψ) up to a constant, with β and σ² integrated out.

    It is the evidence of the completed panel less that of the records. For those, with A = [D X],

        AₒᵀVₒₒ⁻¹Aₒ = AᵀPA − (PA)*ᵀ P**⁻¹ (PA)*,    log|Vₒₒ| = log|V| + log|P**|

    More than `JOINT` gaps are taken in runs, each given the others, which is an approximation.
    """
    blocks, basis = _precision_blocks(covariance), covariance.site_basis
    factor, pulls, total = covariance.factor(layout), covariance.solve(layout.columns), 0.0
    for run in _runs(layout.gaps[0].size, JOINT):
        times, sites = layout.gaps[0][run], layout.gaps[1][run]
        lower = lower_root(gap_terms(blocks, basis, np.zeros(pulls.shape[1:]), times, sites)[0])
        white = solve_triangular(lower, pulls[:, times, sites].T, lower=True)
        seen = lower_root(factor @ factor.T - white.T @ white)
        total += log_evidence(factor, 0.0, layout.dof)
        total -= log_evidence(seen, 2 * np.log(lower.diagonal()).sum(), layout.dof - times.size)
    return total


def _precision_blocks(covariance: Covariance) -> Floats:
    """Q Vᵢ⁻¹ Qᵀ for each site eigenvector i, with shape (T, T, S)."""
    basis, g = covariance.time_basis, covariance.rank_one()
    blocks = g[:, None] * -g
    if covariance.turned:
        pairs = (basis[:, None] * basis).reshape(-1, len(basis))
        blocks += (pairs @ covariance.weight).reshape(blocks.shape)
    else:
        blocks.reshape(-1, g.shape[1])[:: len(g) + 1] += covariance.weight
    return blocks


def _runs(count: int, most: int) -> Iterator[slice]:
    runs = -(-count // most)
    return (slice(count * k // runs, count * (k + 1) // runs) for k in range(runs))
