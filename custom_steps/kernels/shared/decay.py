"""Former names, until their uses are rewritten."""

from gibbsmith.custom_steps.kernels.shared.fast_exp import LOG_2, POWER_SERIES
from gibbsmith.custom_steps.kernels.shared.fast_exp import fast_exp as decay

__all__ = ["LOG_2", "POWER_SERIES", "decay"]
