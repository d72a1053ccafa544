"""The bytes of a file, from its name or an open file, unpacked if they are compressed."""

import bz2
import gzip
import io
import lzma
import os
import zipfile
import zlib
from pathlib import Path
from typing import IO, Any, NamedTuple

from gibbsmith.core.errors import InputError

MAX_BYTES = 100_000_000

_PACKERS: dict[tuple[bytes, ...], Any] = {
    (b"\x1f\x8b",): gzip,
    tuple(b"BZh%d1AY&SY" % level for level in range(1, 10)): bz2,
    (b"\xfd7zXZ\x00",): lzma,
}
_TEXT_SUFFIXES = (".csv", ".tsv", ".txt", ".dat")

#: What Python's readers of archives raise when the bytes are damaged or have a password.
DAMAGE = (
    OSError,
    EOFError,
    ValueError,
    RuntimeError,
    zipfile.BadZipFile,
    zlib.error,
    lzma.LZMAError,
)

File = str | os.PathLike[str] | IO[bytes] | IO[str]


class Content(NamedTuple):
    """A file's bytes, the ending of its name, and its encoding if it came as text."""

    data: bytes
    suffix: str
    encoding: str | None


def name_of(file: Any) -> str:
    """What messages call a file."""
    if isinstance(file, str | os.PathLike):
        name = os.path.expanduser(file)
        if "\n" in name or "\0" in name:
            raise InputError("path is no file's name. For a table in text, pass io.StringIO(text).")
        return name
    if not callable(getattr(file, "read", None)):
        raise InputError(
            f"path must be the name of a file or an open file, not a {type(file).__name__}."
        )
    own = getattr(file, "name", None)
    return own if isinstance(own, str) and own else f"<{type(file).__name__}>"


def read(file: Any) -> Content:
    """All that a file holds. An open one is read from where it stands, and left open."""
    name = name_of(file).lower()
    data = _from_path(Path(name_of(file))) if isinstance(file, str | os.PathLike) else _from(file)
    if isinstance(data, str):
        return Content(data.encode(errors="replace"), Path(name).suffix, "utf-8")
    try:
        if packer := next((p for marks, p in _PACKERS.items() if data.startswith(marks)), None):
            with packer.open(io.BytesIO(data)) as stream:
                data, name = _bounded(stream), os.path.splitext(name)[0]
        elif data.startswith(b"PK\x03\x04"):
            with zipfile.ZipFile(io.BytesIO(data)) as archive:
                parts = [
                    p for p in archive.namelist() if not p.startswith("__MACOSX") and p[-1:] != "/"
                ]
                if len(parts) == 1 and parts[0].lower().endswith(_TEXT_SUFFIXES):
                    with archive.open(parts[0]) as part:
                        data, name = _bounded(part), parts[0].lower()
    except InputError:
        raise
    except DAMAGE as error:
        raise InputError(f"The file is damaged or cut short ({error}). Copy it again.") from None
    return Content(data, Path(name).suffix, None)


def _from_path(path: Path) -> Any:
    try:
        if path.is_dir():
            raise InputError("This is a folder. Name a file in it.")
        with path.open("rb") as stream:
            if os.fstat(stream.fileno()).st_size > MAX_BYTES:
                raise _too_large()
            return _bounded(stream)
    except OSError as error:
        raise InputError(f"The file cannot be opened: {error.strerror}.") from None


def _from(stream: Any) -> Any:
    try:
        return _bounded(stream)
    except InputError:
        raise
    except UnicodeError as error:
        raise InputError(f'The file cannot be read as text ({error}). Open it with "rb".') from None
    except DAMAGE as error:
        raise InputError(f"The open file cannot be read: {error}.") from None


def _bounded(stream: Any) -> Any:
    """A pipe or an archive reports no size, and may hand over less than is asked for."""
    parts, size = [], 0
    while part := stream.read(min(2**24, MAX_BYTES + 1 - size)):
        parts.append(part)
        size += len(part)
        if size > MAX_BYTES:
            raise _too_large()
    return parts[0][:0].join(parts) if parts else b""


def _too_large() -> InputError:
    return InputError(
        f"The file is larger than the limit of {MAX_BYTES // 10**6} MB. "
        "Read it with pandas, and pass the data frame to the model."
    )
