"""Former names, until their uses are rewritten."""

from gibbsmith.custom_steps.kernels.shared.collapsed_gibbs import (
    GROWTH,
    Plan,
    Trial,
    allocate,
    draw_labels,
    draw_pair,
    log_alpha_density,
    log_importance,
    log_precision_density,
    renumber,
    run_sweeps,
    split_or_merge,
)
from gibbsmith.custom_steps.kernels.shared.collapsed_gibbs import update_precision as draw_shared

__all__ = [
    "GROWTH",
    "Plan",
    "Trial",
    "allocate",
    "draw_labels",
    "draw_pair",
    "draw_shared",
    "log_alpha_density",
    "log_importance",
    "log_precision_density",
    "renumber",
    "run_sweeps",
    "split_or_merge",
]
