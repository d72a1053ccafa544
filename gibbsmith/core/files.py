"""Writing a file so that a failure leaves the old one whole."""

import os
import secrets
import shutil
from collections.abc import Iterator
from contextlib import contextmanager, suppress
from pathlib import Path
from typing import Any

from gibbsmith.core.errors import InputError


def as_path(path: Any) -> Path:
    """A path from text or a path-like object, with ``~`` expanded."""
    if not isinstance(path, str | os.PathLike):
        raise InputError(f"path must be a file name, not a {type(path).__name__}.")
    return Path(path).expanduser()


def writable(path: Any) -> Path:
    """A path at which a file can be made, checked before any long work."""
    target = as_path(path)
    try:
        if target.is_dir():
            raise InputError(f"Cannot write {target}: it is a folder. Give a file name.")
        if target.exists() and not target.is_file():
            raise InputError(f"Cannot write {target}: it is not an ordinary file.")
        if not target.parent.is_dir():
            raise InputError(f"Cannot write {target}: there is no folder {target.parent}.")
    except OSError as error:
        raise _cannot_write(target, error) from None
    return target


def require_html_name(path: Path) -> None:
    """Refuse a name for a report that promises another format."""
    if path.suffix.lower() not in ("", ".html", ".htm"):
        raise InputError(
            f"A report is HTML, so {path.name} would mislead: end the name in .html. "
            "A browser prints it as a PDF."
        )


@contextmanager
def replacing(path: Any) -> Iterator[Path]:
    """A temporary path to write to, which takes the place of `path` if nothing fails."""
    target = writable(path).resolve()
    draft = target.with_name(f".{secrets.token_hex(8)}.tmp")
    try:
        draft.touch(exist_ok=False)
        yield draft
        with draft.open("rb+") as written:
            os.fsync(written.fileno())
        if target.exists():
            # A file system without modes, such as a memory stick's, may refuse this.
            with suppress(OSError):
                shutil.copymode(target, draft)
        draft.replace(target)
    except OSError as error:
        raise _cannot_write(path, error) from None
    finally:
        with suppress(OSError):
            draft.unlink()


def _cannot_write(path: Any, error: OSError) -> InputError:
    reason = os.strerror(error.errno) if error.errno else str(error)
    advice = " If it is open in another program, close it." * isinstance(error, PermissionError)
    return InputError(f"Cannot write {path}: {reason}. Any earlier file is unchanged.{advice}")
