"""The conjugate Gaussian linear model X ~ N(Dβ, σ²V(ψ)), whose correlation V has parameters ψ.

X holds n responses and D is the n × p design. Everything follows from `factor`, the lower Cholesky
factor L of the (p + 1) × (p + 1) matrix [D X]ᵀV⁻¹[D X] plus the prior's `gram`. Its leading block
factors DᵀV⁻¹D, and its last diagonal entry is S, where S²(ψ) is the residual sum of squares of
generalised least squares. `log_det` is log |V|, and `dof` is n − p plus the prior's `count`.
`log_evidence`, `gls_estimate` and `draw_trend` also take many ψ, along leading axes.
"""

import math
from typing import Any, NamedTuple

import numpy as np
from scipy.linalg import lapack

from gibbsmith.core.types import Floats, Ints


class Conjugate(NamedTuple):
    """The prior p(β, σ²) ∝ (σ²)^−(1 + count/2) exp(−[β −1] gram [β −1]ᵀ / 2σ²).

    Zeros give the reference prior 1/σ². For β ~ N(0, σ²I) and σ² ~ IG(a, b), `gram` is
    diag(1, …, 1, 2b) and `count` is p + 2a.
    """

    gram: Floats | float = 0.0
    count: float = 0.0  # type: ignore[assignment]


class GridPosterior(NamedTuple):
    """The posterior over a flattened grid of ψ, and what is needed to draw β and σ² given ψ."""

    log_probability: Floats
    factors: Floats
    dof: float


def log_evidence(factor: Floats, log_det: Any, dof: float) -> Any:
    """log p(X | ψ) = −½ log|V| − ½ log|DᵀV⁻¹D| − (dof/2) log S²(ψ), up to a constant."""
    logs = np.log(factor.diagonal(axis1=-2, axis2=-1))
    return -0.5 * log_det - logs[..., :-1].sum(axis=-1) - dof * logs[..., -1]


def log_evidence_given(factor: Floats, log_det: float, dof: float, sigma2: float) -> float:
    """log p(X | ψ, σ²) = −½ (log|V| + log|DᵀV⁻¹D| + dof log σ² + S²/σ²), up to a constant."""
    diagonal = factor.diagonal()
    scaled = dof * math.log(sigma2) + diagonal[-1] ** 2 / sigma2
    return float(-0.5 * (log_det + scaled) - np.log(diagonal[:-1]).sum())


def grid_posterior(
    factors: Floats, log_dets: Floats, dof: float, log_prior: Floats | float = 0.0
) -> GridPosterior:
    """p(ψ | X) ∝ p(X | ψ) p(ψ) at every grid point."""
    log_weight = log_evidence(factors, log_dets, dof) + log_prior
    log_weight -= log_weight.max()
    return GridPosterior(log_weight - math.log(np.exp(log_weight).sum()), factors, dof)


def cholesky(matrix: Floats) -> Floats:
    """The Cholesky factor of one matrix, with less overhead than NumPy's."""
    lower, failed = lapack.dpotrf(matrix, lower=True)
    if failed:
        raise np.linalg.LinAlgError("The matrix is not positive definite.")
    return lower


def gram_cholesky(rows: Floats) -> Floats:
    """The Cholesky factor of rowsᵀ rows, by QR, which does not square the condition number."""
    upper = np.asarray(np.linalg.qr(rows, mode="r"))
    signs = np.where(upper.diagonal(axis1=-2, axis2=-1) < 0, -1.0, 1.0)
    return np.swapaxes(upper * signs[..., None], -1, -2)


def draw_points(log_probability: Floats, count: int, rng: np.random.Generator) -> Ints:
    """Draw `count` positions on a grid, independently."""
    cumulative = np.exp(log_probability).cumsum()
    return np.searchsorted(cumulative, rng.random(count) * cumulative[-1], side="right")


def gls_estimate(factor: Floats, shift: Floats | float = 0.0) -> Floats:
    """β̂ = (DᵀV⁻¹D)⁻¹ DᵀV⁻¹X. A `shift` of N(0, σ²I) noise makes it a draw of β | σ², ψ."""
    upper = np.swapaxes(factor[..., :-1, :-1], -1, -2)
    target = factor[..., -1, :-1] + shift
    return np.asarray(np.linalg.solve(upper, target[..., None])[..., 0], float)


def draw_trend(factor: Floats, dof: float, rng: np.random.Generator) -> tuple[Floats, Floats]:
    """σ² | ψ ~ IG(dof/2, S²/2), and then β | σ², ψ ~ N(β̂, σ² (DᵀV⁻¹D)⁻¹). Returns β and σ²."""
    batch = factor.shape[:-2]
    sigma2 = factor[..., -1, -1] ** 2 / rng.chisquare(dof, batch)
    noise = rng.standard_normal((*batch, factor.shape[-1] - 1))
    return gls_estimate(factor, np.sqrt(sigma2)[..., None] * noise), sigma2


def log_trend(beta: Floats, sigma2: float, factor: Floats, dof: float) -> float:
    """log p(σ² | ψ, X) + log p(β | σ², ψ, X), normalised: the density of `draw_trend`."""
    shape, rate = dof / 2, factor[-1, -1] ** 2 / 2
    constant = shape * math.log(rate) - math.lgamma(shape)
    of_sigma2 = constant - (shape + 1) * math.log(sigma2) - rate / sigma2
    return float(of_sigma2 + log_coefficients(beta, sigma2, factor))


def log_coefficients(beta: Floats, sigma2: float, factor: Floats) -> float:
    """log p(β | σ², ψ, X), the normalised log density of N(β̂, σ² (DᵀV⁻¹D)⁻¹)."""
    white = factor[:-1, :-1].T @ beta - factor[-1, :-1]
    square = beta.size * math.log(2 * math.pi * sigma2) + white @ white / sigma2
    return float(np.log(factor.diagonal()[:-1]).sum() - 0.5 * square)


def draw_missing_change(
    precision: Floats, pull: Floats, sigma2: float, rng: np.random.Generator
) -> Floats:
    """Draw missing values X* given the observed ones, and return the change from the present X*.

    With P = V⁻¹ and r = X − Dβ, that change is N(−P**⁻¹ (Pr)*, σ² P**⁻¹), where * picks the missing
    entries. `precision` is P**, of which only the lower triangle is read, and `pull` is (Pr)*.
    """
    upper, failed = lapack.dpotrf(precision.T, clean=False)
    if failed:
        raise FloatingPointError("The precision of the missing values is not positive definite.")
    centre = lapack.dtrtrs(upper, pull, trans=1)[0]
    return lapack.dtrtrs(upper, math.sqrt(sigma2) * rng.standard_normal(pull.size) - centre)[0]


def log_missing_density(precision: Floats, pull: Floats, sigma2: float) -> float:
    """The normalised log density of the present X*, in the terms of `draw_missing_change`."""
    lower = np.linalg.cholesky(precision)
    centre = np.linalg.solve(lower, pull)
    log_scale = np.log(lower.diagonal()).sum() - 0.5 * pull.size * math.log(2 * math.pi * sigma2)
    return float(log_scale - 0.5 * centre @ centre / sigma2)
