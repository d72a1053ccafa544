"""Former names, until their uses are rewritten."""

from gibbsmith.custom_steps.kernels.shared.variation_of_information import (
    MOST_CUTS,
    STARTS_FROM_DRAWS,
    best_intervals,
    descend,
    interval_losses,
    least_variation,
    merge_best,
)

__all__ = [
    "MOST_CUTS",
    "STARTS_FROM_DRAWS",
    "best_intervals",
    "descend",
    "interval_losses",
    "least_variation",
    "merge_best",
]
