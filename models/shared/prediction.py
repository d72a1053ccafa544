# Former names, until their users are rewritten.
# ruff: noqa: F401
from gibbsmith.models.shared.records import KINDS
from gibbsmith.models.shared.records import locate_groups as locate
from gibbsmith.models.shared.records import prediction_summary as summary
