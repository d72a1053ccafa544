# Former names, until their users are rewritten.
# ruff: noqa: F401
from gibbsmith.models.refitting import fit_many
