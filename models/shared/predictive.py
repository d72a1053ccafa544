# Former names, until their users are rewritten.
# ruff: noqa: F401, I001
from gibbsmith.models.checking import MOST_BARS
from gibbsmith.models.definition import Observed
from gibbsmith.models.checking import Check
from gibbsmith.models.checking import checks_of as checks
from gibbsmith.models.checking import coverage
