# Former names, until their users are rewritten.
# ruff: noqa: F401
from gibbsmith.models.shared.pytensor_ops import Function
from gibbsmith.models.shared.pytensor_ops import KernelOp as Compiled
