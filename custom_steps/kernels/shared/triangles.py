"""Former names, until their uses are rewritten."""

from gibbsmith.custom_steps.kernels.shared.packed_matrices import (
    LEAST_PIVOT,
    LOG_PI,
    add_gram,
    add_identity,
    add_square,
    assign,
    clear,
    diagonal,
    invert,
    log_determinant,
    lower,
    packed,
    place,
    root_of_matrix,
    root_of_rows,
    scale,
    square_length,
    symmetric,
    trace,
)
from gibbsmith.custom_steps.kernels.shared.packed_matrices import cholesky as factor
from gibbsmith.custom_steps.kernels.shared.packed_matrices import draw_normal as draw_deviation
from gibbsmith.custom_steps.kernels.shared.packed_matrices import draw_wishart as draw_root
from gibbsmith.custom_steps.kernels.shared.packed_matrices import inverse_root as whiten
from gibbsmith.custom_steps.kernels.shared.packed_matrices import log_multigamma as log_gamma
from gibbsmith.custom_steps.kernels.shared.packed_matrices import trace_product as inner

__all__ = [
    "LEAST_PIVOT",
    "LOG_PI",
    "add_gram",
    "add_identity",
    "add_square",
    "assign",
    "clear",
    "diagonal",
    "draw_deviation",
    "draw_root",
    "factor",
    "inner",
    "invert",
    "log_determinant",
    "log_gamma",
    "lower",
    "packed",
    "place",
    "root_of_matrix",
    "root_of_rows",
    "scale",
    "square_length",
    "symmetric",
    "trace",
    "whiten",
]
