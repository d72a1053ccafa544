"""Former names, until their uses are rewritten."""

from gibbsmith.custom_steps.kernels.shared.variates import REJECTION_MEAN, draw_binomial

__all__ = ["REJECTION_MEAN", "draw_binomial"]
