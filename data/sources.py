"""Opening a user's file: its bytes, unpacked if they are compressed, and their text."""

import io
import os
import re
import zipfile
from contextlib import nullcontext
from pathlib import Path
from typing import IO, Any, NamedTuple

import chardet
from xopen import xopen

from gibbsmith.core.errors import InputError, warn

MAX_BYTES = 100_000_000

_TEXT_SUFFIXES = (".csv", ".tsv", ".txt", ".dat")
_UNICODE = "ascii utf-8 utf-8-sig utf-16 utf-16-le utf-16-be utf-32"
# A table has too few words to tell all encodings apart, so only the usual ones are tried.
_CODE_PAGES = " ".join(f"cp{n}" for n in range(1250, 1258)) + " cp932 gb18030 cp949 big5 mac-roman"

File = str | os.PathLike[str] | IO[bytes] | IO[str]


class Content(NamedTuple):
    """A file's bytes, whether its name says CSV or TSV, and its encoding if it came as text."""

    data: bytes
    named_csv: bool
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
    name, is_path = name_of(file), isinstance(file, str | os.PathLike)
    if is_path and os.path.isdir(name):
        raise InputError("This is a folder. Name a file in it.")
    try:
        with open(name, "rb") if is_path else nullcontext(file) as stream:
            data = _read_to_limit(stream)
    except InputError:
        raise
    except UnicodeError as error:
        raise InputError(f'The file cannot be read as text ({error}). Open it with "rb".') from None
    except Exception as error:  # An open file may be any library's, with errors of its own.
        reason = getattr(error, "strerror", None) or error
        raise InputError(f"The file cannot be opened: {reason}.") from None
    encoding = "utf-8" if isinstance(data, str) else None
    data, name = (data.encode(errors="replace"), name) if encoding else _unpack(data, name)
    return Content(data, not {".csv", ".tsv"}.isdisjoint(Path(name.lower()).suffixes), encoding)


def _unpack(data: bytes, name: str) -> tuple[bytes, str]:
    """The bytes and the name of the file in an archive. A workbook or a plain file is unchanged."""
    try:
        if not data.startswith(b"PK\x03\x04"):
            with xopen(io.BytesIO(data), "rb", threads=0) as stream:
                return _read_to_limit(stream), name
        with zipfile.ZipFile(io.BytesIO(data)) as archive:
            parts = [part for part in archive.namelist() if not re.match("__MACOSX|.*/$", part)]
            if len(parts) == 1 and parts[0].lower().endswith(_TEXT_SUFFIXES):
                return _read_to_limit(archive.open(parts[0])), parts[0]
        return data, name
    except InputError:
        raise
    except Exception as error:  # The errors of the decompressors have no other base in common.
        raise InputError(f"The file is damaged or cut short ({error}). Copy it again.") from None


def _read_to_limit(stream: Any) -> Any:
    """Read in parts, since a pipe or an archive reports no size."""
    parts, size = [], 0
    while part := stream.read(2**24):
        parts.append(part)
        size += len(part)
        if size > MAX_BYTES:
            raise InputError(
                f"The file is larger than the limit of {MAX_BYTES // 10**6} MB. "
                "Read it with pandas, and pass the data frame to the model."
            )
    return parts[0][:0].join(parts) if parts else b""


def decode(data: bytes, encoding: str | None) -> str:
    """The text of a file, with ``\\n`` for every kind of line end."""
    data = data.rstrip(b"\x1a")  # DOS programs end a file with Ctrl-Z.
    candidates = f"{_UNICODE} {_CODE_PAGES}".split()
    options: dict[str, Any] = {"include_encodings": candidates, "compat_names": False}
    name = encoding or chardet.detect(data, max_bytes=MAX_BYTES, **options)["encoding"]
    if not name or (name in ("ascii", "utf-8") and b"\0" in data):
        raise InputError("This is neither text nor a workbook. Save it as CSV or xlsx.")
    try:
        text = _with_unix_lines(data.decode(name).replace("\ufeff", ""))
    except LookupError:
        raise InputError(f"encoding {name!r} is unknown. Try 'utf-8' or 'cp1252'.") from None
    except UnicodeDecodeError as error:
        row = _with_unix_lines(data[: error.start].decode(name, "replace")).count("\n") + 1
        raise InputError(
            f"Row {row} is not valid {name}. Check encoding, or save the file again as UTF-8."
        ) from None
    if not encoding and name not in _UNICODE.split() and not data.isascii():
        _warn_of_code_page(data, text, name)
    return text


def _with_unix_lines(text: str) -> str:
    # The doubled return is what a text-mode write of "\r\n" leaves on Windows.
    return text.replace("\r\r\n", "\n").replace("\r\n", "\n").replace("\r", "\n")


def _warn_of_code_page(data: bytes, text: str, name: str) -> None:
    """Show what a guessed code page gives. A wrong guess misspells labels, but changes no number.

    A file that is partly UTF-8 is refused, since any one encoding would split its labels in two.
    """
    runs = [run.decode(errors="replace") for run in set(re.findall(rb"[\x80-\xff]+", data))]
    row = _with_unix_lines(data.decode(errors="replace").partition("\ufffd")[0]).count("\n") + 1
    if 2 * sum("\ufffd" in run for run in runs) <= len(runs):
        raise InputError(
            f"Row {row} is not valid UTF-8, though other text in the file is. Type its accented "
            "letters again, and save the file as UTF-8."
        )
    line = text.split("\n", row)[row - 1]
    quote = f": row {row} is then {line[:80]!r}"
    warn(
        f"The file is not UTF-8, and was read as {name}{quote}. If labels are misspelt, give the "
        "code page as encoding.",
        private=quote,
    )
