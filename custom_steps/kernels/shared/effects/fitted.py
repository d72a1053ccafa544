"""Former names, until their uses are rewritten."""

from gibbsmith.custom_steps.kernels.shared.elimination import draw_effects as draw_down
from gibbsmith.custom_steps.kernels.shared.mixed_model import add_effect, residuals
from gibbsmith.custom_steps.kernels.shared.mixed_model import subtract_trend as take_trend

__all__ = ["add_effect", "draw_down", "residuals", "take_trend"]
