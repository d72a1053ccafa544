"""The Gibbs step for the missing values X* in a panel of times × sites, X ~ N(Dβ, σ²V).

With the precision P = V⁻¹, the residual r = X − Dβ, and a star for the rows of missing cells,

    X* | observed cells ~ N(X* − P**⁻¹ (Pr)*, σ² P**⁻¹)

The current X* cancels from the mean. This equals the usual form with the covariance, but factors
a matrix only as large as the number of gaps. The eigenvectors U of the sites' correlation split
P into blocks: between cells (t, s) and (t′, s′) it is Σᵢ U[s, i] U[s′, i] blocks[t, t′, i].
"""

from collections.abc import Iterator

import numpy as np
from numpy.random import Generator
from scipy.linalg import solve_triangular

from gibbsmith.core.types import Floats, Ints
from gibbsmith.custom_steps.kernels.shared import linear_model
from gibbsmith.custom_steps.kernels.shared.jit import vector_kernel
from gibbsmith.custom_steps.kernels.shared.linear_model import cholesky, log_evidence
from gibbsmith.custom_steps.kernels.spatial.panel import KroneckerCovariance, Panel

#: Gaps are drawn jointly in runs of about this many, since a run's cost is cubic in its length.
RUN = 48

#: The most gaps that are integrated out together.
JOINT = 2000


def draw_gaps(
    panel: Panel, covariance: KroneckerCovariance, beta: Floats, sigma2: float, rng: Generator
) -> Floats:
    """Draw X in a panel's gaps, one run after another, each given all the rest."""
    imputed, basis = panel.columns[-1][panel.gaps], covariance.site_basis
    blocks, rotated = _precision_blocks(covariance), panel.residual(beta) @ basis
    for run in _runs(imputed.size, RUN):
        gaps = panel.gaps[0][run], panel.gaps[1][run]
        terms = _gap_terms(blocks, basis, rotated, *gaps)
        shift = linear_model.draw_missing_change(*terms, sigma2, rng)
        imputed[run] += shift
        _update_rotated(rotated, basis, *gaps, shift)
    return imputed


def log_gaps(panel: Panel, covariance: KroneckerCovariance, beta: Floats, sigma2: float) -> float:
    """log p(X* | observed cells, β, σ², V) at the values now in the gaps."""
    blocks, basis = _precision_blocks(covariance), covariance.site_basis
    terms = _gap_terms(blocks, basis, panel.residual(beta) @ basis, *panel.gaps)
    return linear_model.log_missing_density(*terms, sigma2)


def log_gaps_marginal(panel: Panel, covariance: KroneckerCovariance) -> float:
    """log p(X* | observed cells, V) up to a constant, with β and σ² integrated out.

    It is the log marginal likelihood of the completed panel less that of the observed cells ₒ.
    With A = [D X], the latter follows from

        AₒᵀVₒₒ⁻¹Aₒ = AᵀPA − (PA)*ᵀ P**⁻¹ (PA)*,    log|Vₒₒ| = log|V| + log|P**|

    More than `JOINT` gaps are taken in runs, each given the others, which is an approximation.
    """
    blocks, basis = _precision_blocks(covariance), covariance.site_basis
    factor, solved, total = covariance.factor(), covariance.solve(panel.columns), 0.0
    for run in _runs(panel.gaps[0].size, JOINT):
        times, sites = panel.gaps[0][run], panel.gaps[1][run]
        lower = cholesky(_gap_terms(blocks, basis, np.zeros(solved.shape[1:]), times, sites)[0])
        white = solve_triangular(lower, solved[:, times, sites].T, lower=True)
        seen = cholesky(factor @ factor.T - white.T @ white)
        total += log_evidence(factor, 0.0, panel.dof)
        total -= log_evidence(seen, 2 * np.log(lower.diagonal()).sum(), panel.dof - times.size)
    return total


def _precision_blocks(covariance: KroneckerCovariance) -> Floats:
    """The blocks of P, one for each eigenvector of the sites, as times × times × sites."""
    basis, g = covariance.time_basis, covariance.rank_one()
    blocks = g[:, None] * -g
    if covariance.rotates_times:
        pairs = (basis[:, None] * basis).reshape(-1, len(basis))
        blocks += (pairs @ covariance.weight).reshape(blocks.shape)
    else:
        blocks.reshape(-1, g.shape[1])[:: len(g) + 1] += covariance.weight
    return blocks


def _runs(count: int, most: int) -> Iterator[slice]:
    """Cut `count` items into nearly equal slices of at most `most`."""
    runs = -(-count // most)
    return (slice(count * k // runs, count * (k + 1) // runs) for k in range(runs))


@vector_kernel
def _gap_terms(
    blocks: Floats, basis: Floats, rotated: Floats, times: Ints, sites: Ints
) -> tuple[Floats, Floats]:
    """The lower triangle of P**, and (Pr)*, for these cells. `basis` is U and `rotated` is rU."""
    count, size = times.size, len(basis)
    precision, alpha = np.zeros((count, count)), np.zeros(count)
    solved, scaled = np.empty(size), np.empty(size)
    for a in range(count):
        # Gaps come in order of time, so most share these two vectors with the one before.
        if a == 0 or times[a] != times[a - 1]:
            for i in range(size):
                solved[i] = 0.0
            for t in range(len(blocks)):
                for i in range(size):
                    solved[i] += blocks[times[a], t, i] * rotated[t, i]
        total, own = 0.0, sites[a]
        for i in range(size):
            total += basis[own, i] * solved[i]
        alpha[a] = total
        for b in range(a + 1):
            if b == 0 or times[b] != times[b - 1]:
                for i in range(size):
                    scaled[i] = basis[own, i] * blocks[times[a], times[b], i]
            total, other = 0.0, sites[b]
            for i in range(size):
                total += scaled[i] * basis[other, i]
            precision[a, b] = total
    return precision, alpha


@vector_kernel
def _update_rotated(
    rotated: Floats, basis: Floats, times: Ints, sites: Ints, shift: Floats
) -> None:
    """Bring rU up to date after some gaps have changed by `shift`."""
    for a in range(shift.size):
        row, own = rotated[times[a]], basis[sites[a]]
        for i in range(row.size):
            row[i] += shift[a] * own[i]
