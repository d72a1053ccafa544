# Former names, until their users are rewritten.
# ruff: noqa: F401
from gibbsmith.core.imports import find_folders_beside
