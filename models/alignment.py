# Former names, until their users are rewritten.
# ruff: noqa: F401, I001
from gibbsmith.models.guards import shapes
from gibbsmith.models.guards import as_fitted
from gibbsmith.models.guards import reading_by_label
