# Former names, until their users are rewritten.
# ruff: noqa: F401, I001
from gibbsmith.models.refitting import folds
from gibbsmith.models.refitting import held_out
