# Former names, until their users are rewritten.
# ruff: noqa: F401
from gibbsmith.models.guards import guard_model as guarded
from gibbsmith.models.guards import mark_result as marked
