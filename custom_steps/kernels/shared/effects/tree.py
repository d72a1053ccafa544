"""Former names, until their uses are rewritten."""

from gibbsmith.custom_steps.kernels.shared.elimination import (
    LEAVES,
    RESIDUAL,
    Tree,
    effect_conditional,
    log_evidence,
    log_marginal,
    shift_conditional,
    sum_design,
    sum_residuals,
    tree_of,
)

__all__ = [
    "LEAVES",
    "RESIDUAL",
    "Tree",
    "effect_conditional",
    "log_evidence",
    "log_marginal",
    "shift_conditional",
    "sum_design",
    "sum_residuals",
    "tree_of",
]
