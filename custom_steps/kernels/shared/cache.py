"""A disk cache of compiled kernels that an upgrade, damage or a full disk cannot break.

A compiled kernel holds the code of all that it calls, yet Numba's own cache watches only the
kernel's file. This one is keyed on all the kernels that it may import: those of its own family, and
the shared ones.
"""

import hashlib
import pickle
import secrets
from contextlib import suppress
from functools import cache
from pathlib import Path
from typing import Any

import numba
import numpy as np
from numba.core import caching, serialize

_CHECKSUM = hashlib.sha256().digest_size


@cache
def source_digest(family: str) -> str:
    """Changes with any file of a family's kernels or of the shared ones, and with the compiler."""
    versions = numba.__version__, np.__version__
    digest, shared = hashlib.sha256(repr(versions).encode()), Path(__file__).parent
    for folder in (shared, shared.with_name(family)):
        for path in sorted(folder.rglob("[!.]*.py")):
            digest.update(hashlib.sha256(path.read_bytes()).digest())
    return digest.hexdigest()[:12]


class _Files:
    """A file for each signature, with a checksum. There is no index for processes to race over."""

    def __init__(self, folder: str, function: str, digest: str) -> None:
        # Numba's name for a function is "module.name-line.python".
        name, python = function.rsplit("-", 1)[0], function.rsplit(".", 1)[1]
        self._folder, self._stem, self._digest = Path(folder), f"{name}.{python}", digest

    def _path(self, key: Any) -> Path:
        signature = hashlib.sha256(repr(key).encode()).hexdigest()[:12]
        return self._folder / f"{self._stem}.{self._digest}.{signature}.nbc"

    def load(self, key: Any) -> Any:
        content = self._path(key).read_bytes()
        # Damaged machine code would crash the interpreter, or worse, run.
        if hashlib.sha256(content[_CHECKSUM:]).digest() != content[:_CHECKSUM]:
            return None
        stored, data = pickle.loads(content[_CHECKSUM:])
        return data if stored == key else None

    def save(self, key: Any, data: Any) -> None:
        content, draft = serialize.dumps((key, data)), self._folder / f"{secrets.token_hex(8)}.tmp"
        try:
            draft.write_bytes(hashlib.sha256(content).digest() + content)
            draft.replace(self._path(key))
        finally:
            draft.unlink(missing_ok=True)
        self.flush(keep=self._digest)

    def flush(self, keep: str | None = None) -> None:
        for path in self._folder.glob(f"{self._stem}.*.nbc"):
            if path.name.split(".")[-3] != keep:
                path.unlink(missing_ok=True)


class KernelCache(caching.FunctionCache):
    """Numba's choice of folder, with our own files. What cannot be loaded is compiled again."""

    def __init__(self, function: Any) -> None:
        super().__init__(function)
        family = function.__module__.rpartition("kernels.")[2].partition(".")[0]
        # Now, while the source on disk is what was imported: pip may replace it under a session.
        digest = source_digest(family)
        self._cache_file = _Files(self.cache_path, self._impl.filename_base, digest)

    def load_overload(self, sig: Any, target_context: Any) -> Any:
        with suppress(Exception):
            return super().load_overload(sig, target_context)
        return None

    def save_overload(self, sig: Any, data: Any) -> None:
        with suppress(OSError):
            super().save_overload(sig, data)
