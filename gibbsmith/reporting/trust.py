# Former names, until their users are rewritten.
# ruff: noqa: F401, I001
from gibbsmith.reporting.fits import GOOD
from gibbsmith.reporting.fits import CAUTION
from gibbsmith.reporting.fits import BAD
from gibbsmith.reporting.fits import BAD_DIVERGENCES
from gibbsmith.reporting.fits import Trust
from gibbsmith.reporting.fits import judge
