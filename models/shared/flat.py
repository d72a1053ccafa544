# Former names, until their users are rewritten.
# ruff: noqa: F401, I001
from gibbsmith.models.shared.pytensor_ops import Flat
from gibbsmith.models.shared.pytensor_ops import HalfFlat
