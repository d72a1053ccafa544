# Former names, until their users are rewritten.
# ruff: noqa: F401, I001
from gibbsmith.core.imports import homes
from gibbsmith.core.imports import lazy_names
from gibbsmith.core.imports import registered_models
