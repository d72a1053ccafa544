# Former names, until their users are rewritten.
# ruff: noqa: F401, I001
from gibbsmith.core.encoding import ATTRS
from gibbsmith.core.encoding import NAMES
from gibbsmith.core.encoding import VALUES
from gibbsmith.core.encoding import DTYPE
from gibbsmith.core.encoding import CHUNK
from gibbsmith.core.encoding import refuse_opaque
from gibbsmith.core.encoding import pack_attrs
from gibbsmith.core.encoding import unpack_attrs
from gibbsmith.core.encoding import pack_group as pack
from gibbsmith.core.encoding import unpack_group as unpack
