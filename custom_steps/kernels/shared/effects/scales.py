"""Former names, until their uses are rewritten."""

from gibbsmith.custom_steps.kernels.shared.mixed_model import (
    Hyper,
    effects_precision,
    fill_inverse_root,
    fill_root,
    from_free,
    log_prior,
    slice_width,
    to_free,
    whiten,
)
from gibbsmith.custom_steps.kernels.shared.mixed_model import unwhiten as colour

__all__ = [
    "Hyper",
    "colour",
    "effects_precision",
    "fill_inverse_root",
    "fill_root",
    "from_free",
    "log_prior",
    "slice_width",
    "to_free",
    "whiten",
]
