"""From the bytes of a text file to its characters."""

import codecs
import re

import charset_normalizer

from gibbsmith.core.errors import InputError, warn

# UTF-32 comes first because its little-endian mark begins with that of UTF-16.
_MARKS = {
    codecs.BOM_UTF32_LE: "utf-32",
    codecs.BOM_UTF32_BE: "utf-32",
    codecs.BOM_UTF16_LE: "utf-16",
    codecs.BOM_UTF16_BE: "utf-16",
    codecs.BOM_UTF8: "utf-8",
}
# In order of preference, where they fit equally well.
_LATIN = ("cp1252", "cp1250", "cp1254", "cp1257")
_OTHER_SCRIPTS = ("cp1251", "cp1253", "cp1255", "cp1256", "cp932", "gb18030", "cp949", "cp950")
_WESTERN = frozenset("\u00a0°µ±²€‘’“”–—…ºª") | frozenset(map(chr, range(0xC0, 0x100)))
_CONTROL = re.compile(r"[\x00-\x08\x0e-\x19]")
_NON_ASCII_CELL = re.compile(rb"[^,;\t\r\n\x80-\xff]{0,30}[\x80-\xff][^,;\t\r\n]{0,30}")


def decode(content: bytes, encoding: str | None) -> str:
    """Return the text, with ``\\n`` for every kind of line end."""
    marked = next((name for mark, name in _MARKS.items() if content.startswith(mark)), None)
    name = marked or encoding or _unmarked_utf16(content) or "utf-8"
    if name == "utf-8" and _CONTROL.search(content[:4096].decode("latin-1")):
        raise InputError("This is neither text nor a workbook. Save it as CSV or xlsx.")
    try:
        text = content.decode(name)
    except LookupError:
        raise InputError(f"encoding {name!r} is unknown. Try 'utf-8' or 'cp1252'.") from None
    except UnicodeDecodeError as error:
        row = _unix_lines(content[: error.start].decode(name)).count("\n") + 1
        if name != "utf-8" or marked or encoding:
            raise InputError(
                f"Row {row} is not valid {name}. Check encoding, or save the file again as UTF-8."
            ) from None
        text = _guess_code_page(content, row)
    # DOS programs end a file with Ctrl-Z.
    return _unix_lines(text.replace("\ufeff", "").rstrip("\x1a"))


def _unix_lines(text: str) -> str:
    # The doubled return is what a text-mode write of "\r\n" leaves on Windows.
    return text.replace("\r\r\n", "\n").replace("\r\n", "\n").replace("\r", "\n")


def _unmarked_utf16(content: bytes) -> str | None:
    """Digits and separators in UTF-16 leave a zero in every second byte."""
    even, odd = content[:4096:2], content[1:4096:2]
    for name, high, low in (("utf-16-le", odd, even), ("utf-16-be", even, odd)):
        if high.count(0) > len(high) / 2 and low.count(0) < len(low) / 10:
            return name
    return None


def _guess_code_page(content: bytes, row: int) -> str:
    """Decode with the likeliest Windows code page, and show the user what that gives.

    A file does not record its code page. A wrong guess misspells labels but changes no number,
    so it earns a warning rather than an error.
    """
    lines = [line for line in content.splitlines() if not line.isascii()][:500]
    sample = b" ".join(dict.fromkeys(_NON_ASCII_CELL.findall(b"\n".join(lines))))
    runs = re.findall(rb"[\x80-\xff]+", sample)
    # Joined files spell one label in two ways, whichever encoding is chosen.
    if 2 * sum("\ufffd" not in run.decode(errors="replace") for run in runs) >= len(runs):
        raise InputError(
            f"Row {row} is not valid UTF-8, though other text in the file is. Type its accented "
            "letters again, and save the file as UTF-8."
        )
    for name in _rank_code_pages(sample, accents=sum(map(len, runs)) < 2 * len(runs)):
        try:
            text = content.decode(name)
        except UnicodeDecodeError:
            continue
        line = _unix_lines(text).split("\n", row)[row - 1]
        quote = f": row {row} is then {line[:80]!r}"
        warn(
            f"The file is not UTF-8, and was read as {name}{quote}. If labels are misspelt, give "
            "the code page as encoding.",
            private=quote,
        )
        return text
    raise InputError(f"Row {row} is not UTF-8. Give the file's code page as encoding.")


def _rank_code_pages(sample: bytes, *, accents: bool) -> list[str]:
    """Lone high bytes are accents on Latin words; runs of them are words of another script."""
    western = sample.decode("cp1252", errors="replace")
    if accents and all(c.isascii() or c in _WESTERN for c in western):
        return ["cp1252"]
    # The second byte of a Japanese character is often ASCII, which makes the first look lone.
    names = (*_LATIN, "cp932") if accents else _OTHER_SCRIPTS
    matches = charset_normalizer.from_bytes(
        sample, cp_isolation=list(names), threshold=1.0, enable_fallback=False
    )
    chaos = {name: m.chaos for m in matches for name in m.could_be_from_charset}
    return [*sorted(names, key=lambda name: chaos.get(name, 1.0)), *_LATIN, *_OTHER_SCRIPTS]
