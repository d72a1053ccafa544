# Former names, until their users are rewritten.
# ruff: noqa: F401, I001
from gibbsmith.models.sampling import LONG_FIT_SECONDS
from gibbsmith.models.sampling import SLOW_DRAW_SECONDS
from gibbsmith.models.sampling import MAX_CHAINS
from gibbsmith.models.sampling import MAX_THIN
from gibbsmith.models.sampling import OVERHEAD
from gibbsmith.models.sampling import COMPILING
from gibbsmith.models.sampling import Plan
from gibbsmith.models.sampling import explaining_compilation
from gibbsmith.models.sampling import Sample
from gibbsmith.models.sampling import _PointTrace
from gibbsmith.core.threads import one_blas_thread
