"""Former names, until their uses are rewritten."""

from gibbsmith.custom_steps.kernels.shared.linear_model import (
    Conjugate,
    GridPosterior,
    draw_points,
    draw_trend,
    grid_posterior,
    log_coefficients,
    log_evidence,
    log_evidence_given,
    log_trend,
)
from gibbsmith.custom_steps.kernels.shared.linear_model import cholesky as lower_root
from gibbsmith.custom_steps.kernels.shared.linear_model import draw_missing_change as draw_shift
from gibbsmith.custom_steps.kernels.shared.linear_model import gls_estimate as estimate
from gibbsmith.custom_steps.kernels.shared.linear_model import gram_cholesky as factor_rows
from gibbsmith.custom_steps.kernels.shared.linear_model import log_missing_density as log_shift

__all__ = [
    "Conjugate",
    "GridPosterior",
    "draw_points",
    "draw_shift",
    "draw_trend",
    "estimate",
    "factor_rows",
    "grid_posterior",
    "log_coefficients",
    "log_evidence",
    "log_evidence_given",
    "log_shift",
    "log_trend",
    "lower_root",
]
