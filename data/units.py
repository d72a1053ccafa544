"""Telling a row of units from a row of data."""

import re
from collections.abc import Sequence

from gibbsmith.data.cells import Row, as_text, is_number, is_word

_BRACKETED = re.compile(r"\(.*\)|\[.*\]|-?")
_UNIT = re.compile(
    r"[pnuµμmcdhkmg]?(?:m|g|l|s|mol|pa|w|wh|j|v|a|hz|n|t|bq|eq|cal|bar|db|iu)"
    r"|°[cfknesw]?|º[cf]?|%|‰|[$€£]|c|f|k|h|hrs?|min|sec|d|yrs?|ha|ft|in|mi|lbs?|oz|kt|kn|mph|kph"
    r"|pp[mbt]|psu|psi|ntu|cfu|bpm|rpm|mmhg|atm|deg[cf]?|rad|usd|eur|gbp|masl|asl|pct|percent|ph"
    r"|celsius|fahrenheit|kelvin|unitless|count|ratio|index|per|dry|wet|dw|ww|north|east|cell"
    r"|(?:degree|year|month|week|day|hour|minute|second|unit|knot|mile|acre|tonne|point|pound)s?"
    r"|(?:kilo|centi|milli)?(?:met(?:re|er)|gram|lit(?:re|er))s?|feet|inch(?:es)?"
)


def is_units(row: Row) -> bool:
    """Whether a row is like ``(m), (cm)``."""
    cells = [as_text(cell) for cell in row.cells]
    bracketed = [cell for cell in cells if cell.startswith(("(", "["))]
    return (
        all(map(_BRACKETED.fullmatch, cells))
        and (bool(bracketed) or ("-" in cells and len(cells) > 1))
        and not any(is_number(cell[1:-1]) for cell in bracketed)
    )


def _is_unit(cell: str) -> bool:
    words = re.findall(r"°[a-z]?|[a-zµμº]+|[%‰$€£]", cell.lower())
    begins = not re.match(r"[-+<>~.]?\d", cell) or re.match(r"1/|10\^", cell)
    return bool(words and begins) and all(map(_UNIT.fullmatch, words))


def is_bare_units(row: Row, numeric: Sequence[int], *, strict: bool = True) -> bool:
    """Whether a row has no number above the columns of numbers, and mostly such as ``mg/kg``.

    Unless `strict`, a different word above each of several such columns will do.
    """
    cells = [row.cells[j] for j in numeric if j < len(row.cells)]
    words = [as_text(cell) for cell in cells if is_word(cell)]
    if any(is_number(cell) and cell not in ("1", 1.0) for cell in cells):
        return False
    if not strict and len({word for word in words if word[0].isalpha()}) == len(cells) > 1:
        return True
    return 2 * sum(map(_is_unit, words)) >= len(words) > 0
