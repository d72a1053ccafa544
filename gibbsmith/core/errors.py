"""The library's error and its warning, and how warnings are collected for fits and reports."""

import inspect
import warnings
from collections.abc import Callable, Iterable, Iterator
from contextlib import contextmanager
from contextvars import ContextVar
from typing import Any, TypeVar

T = TypeVar("T")

_held: ContextVar[list[str] | None] = ContextVar("held_warnings", default=None)
_recalled: ContextVar[list[str] | None] = ContextVar("recalled_warnings", default=None)


class InputError(ValueError):
    """The data, an argument or a file cannot be used. The message says why, and what to do."""


class FitWarning(UserWarning):
    """Something that the reader of a result must know: rows left out, chains that disagree."""


class _Quoting(str):
    """A message that quotes data which a model may not use. `kept` is the message without them."""

    kept: str


def shareable(messages: Iterable[str]) -> list[str]:
    """Each of these warnings once, in the words that a fit or a report may keep."""
    return list(dict.fromkeys(getattr(message, "kept", message) for message in messages))


def warn(message: str, private: str = "", *, kept: str = "") -> None:
    """Issue a `FitWarning` that points at the caller's own line, outside the library.

    `private` is the part of the message that quotes anything from outside the model's own rows
    and columns. The user sees it, but it is kept in no fit or report. Those keep the rest of the
    message, or else `kept`.
    """
    if private or kept:
        message = _Quoting(message)
        message.kept = kept or message.replace(private, "")
    held = _held.get()
    if held is not None:
        held.append(message)
        return
    frame, level = inspect.currentframe(), 1
    while frame and frame.f_globals.get("__name__", "").startswith("gibbsmith."):
        frame, level = frame.f_back, level + 1
    warnings.warn(message, FitWarning, stacklevel=level)


@contextmanager
def held_warnings() -> Iterator[list[str]]:
    """Collect this thread's `warn` messages in a list, in place of issuing them."""
    messages: list[str] = []
    token = _held.set(messages)
    try:
        yield messages
    finally:
        _held.reset(token)


def recall(messages: Iterable[str]) -> None:
    """Pass warnings that the user has already seen to `overhear`, without issuing them again."""
    if (recalled := _recalled.get()) is not None:
        recalled += [message for message in messages if message not in recalled]


def overhear(function: Callable[..., T], *arguments: Any, **options: Any) -> tuple[T, list[str]]:
    """A call's result, and the warnings that it recalls or gives.

    Those that it gives are also issued, even if it fails.
    """
    recalled: list[str] = []
    token = _recalled.set(recalled)
    try:
        with held_warnings() as messages:
            return function(*arguments, **options), recalled + messages
    finally:
        _recalled.reset(token)
        recall(recalled)
        for message in messages:
            warn(message)
