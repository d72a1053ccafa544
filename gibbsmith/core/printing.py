"""Text that any stream can take, such as the cp1252 of redirected output on Windows."""

import codecs
import io
import locale
import sys
import unicodedata
from collections.abc import Iterator
from contextlib import contextmanager
from itertools import groupby
from typing import Any

#: An error handler for encoding, which writes "sigma_j" for what cannot be written as "σⱼ".
SPELL_OUT = "gibbsmith_spell_out"

_SIGNS = {
    "−": "-", "–": "-", "—": "-", "′": "'", "’": "'", "“": '"', "”": '"', "…": "...", "·": ".",
    "×": "x", "±": "+/-", "°": " deg", "∝": "proportional to", "→": "->", "≤": "<=", "≥": ">=",
    "Δ": "Delta", "Σ": "sum", "Λ": "Lambda", "λ": "lambda", "√": "sqrt",
    "━": "-", "─": "-", "╸": "-", "╺": "-",
}  # fmt: skip


def _mark(character: str) -> str:
    name = unicodedata.name(character, "")
    return "_" if "SUBSCRIPT" in name else "^" if "SUPERSCRIPT" in name else ""


def _is_greek(character: str) -> bool:
    return unicodedata.name(character, "").split()[:-1] == ["GREEK", "SMALL", "LETTER"]


def _spelt(character: str) -> str:
    if character not in _SIGNS and _is_greek(character):
        return unicodedata.name(character).split()[-1].lower()
    bare = unicodedata.normalize("NFD", character)[0]
    return _SIGNS.get(character, bare if bare.isascii() else ascii(character)[1:-1])


def _spell_out(error: Any) -> tuple[str, int]:
    text, parts = error.object, []
    for mark, run in groupby(range(error.start, error.end), lambda k: _mark(text[k])):
        plain = ""
        for k in run:
            # A product such as κσ² needs a space between its words.
            plain += " " * (_is_greek(text[k]) and text[k - 1 : k].isalnum())
            plain += "".join(map(_spelt, unicodedata.normalize("NFKC", text[k])))
        parts.append(f"{mark}({plain})" if mark and len(plain) > 1 else mark + plain)
    return "".join(parts), error.end


codecs.register_error(SPELL_OUT, _spell_out)


def printable(text: str) -> str:
    """The text, with whatever standard output or a newly opened file could not take spelt out."""
    for encoding in (getattr(sys.stdout, "encoding", None), locale.getpreferredencoding(False)):
        try:
            text = text.encode(encoding or "utf-8", SPELL_OUT).decode(encoding or "utf-8")
        except (LookupError, TypeError):
            continue
    return text


@contextmanager
def lenient_output() -> Iterator[None]:
    """Let standard output take any text for a while, so that a progress bar cannot end a fit."""
    stream = sys.stdout
    if not isinstance(stream, io.TextIOWrapper) or stream.encoding.lower().startswith("utf"):
        yield
        return
    errors = stream.errors
    stream.reconfigure(errors=SPELL_OUT)
    try:
        yield
    finally:
        stream.reconfigure(errors=errors)
