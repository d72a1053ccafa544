"""Former names, until their uses are rewritten."""

from gibbsmith.custom_steps.kernels.shared.elimination import Work, workspace
from gibbsmith.custom_steps.kernels.shared.mixed_model import (
    Design,
    Paths,
    first_rows,
    is_nested,
    nested_paths,
)
from gibbsmith.custom_steps.kernels.shared.mixed_model import pack_paths as lay_out

__all__ = [
    "Design",
    "Paths",
    "Work",
    "first_rows",
    "is_nested",
    "lay_out",
    "nested_paths",
    "workspace",
]
