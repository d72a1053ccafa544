"""Former names, until their uses are rewritten."""

from gibbsmith.custom_steps.kernels.shared.variates import (
    LEFT,
    MAX_SLICE_STEPS,
    RIGHT,
    SHRINK,
    SMALLEST,
    START,
    dirichlet_rows,
    draw_dirichlet,
    draw_log_dirichlet,
    draw_log_gamma,
    draw_slice,
    log_dirichlet_draws,
    log_sum_exp,
)
from gibbsmith.custom_steps.kernels.shared.variates import draw_categorical as draw_index
from gibbsmith.custom_steps.kernels.shared.variates import draw_log_dirichlets as draw_vectors

__all__ = [
    "LEFT",
    "MAX_SLICE_STEPS",
    "RIGHT",
    "SHRINK",
    "SMALLEST",
    "START",
    "dirichlet_rows",
    "draw_dirichlet",
    "draw_index",
    "draw_log_dirichlet",
    "draw_log_gamma",
    "draw_slice",
    "draw_vectors",
    "log_dirichlet_draws",
    "log_sum_exp",
]
