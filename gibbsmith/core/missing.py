"""How people and programs spell "no value"."""

from collections.abc import Collection
from typing import Any

#: What is left of a missing value when Python turns a column into text, or pads one.
STRINGIFIED = frozenset({"", "nan", "NaN", "<NA>", "NaT"})

#: Missing in any column of a file.
MISSING = frozenset(
    {"", "NA", "N/A", "n/a", "#N/A", "#NA", "<NA>", "NaN", "nan", "NAN", "NULL", "null", "n.a."}
)

#: What a spreadsheet shows in place of a result.
ERRORS = frozenset({"#DIV/0!", "#VALUE!", "#REF!", "#NAME?", "#NUM!", "#NULL!"})

# These stand for a missing number, but among labels they may be labels: "none", "light", "heavy".
_MISSING_NUMBER = frozenset(
    {".", "..", "...", "-", "--", "---", "–", "—", "?", "none", "missing", "#nv", "\\n", "n.d."}
    | {spelling.lower() for spelling in MISSING}
)


def is_missing_number(cell: Any) -> bool:
    """Whether the cell would mean "no value" in a column of numbers."""
    return isinstance(cell, str) and cell.lower() in _MISSING_NUMBER


def is_doubtful(label: Any, labels: Collection[Any]) -> bool:
    """Whether a label may be a sign for "missing", to judge by the others."""
    if not is_missing_number(label):
        return label in ERRORS
    if label == "NA":
        return not is_code_among(labels)
    in_a_scale = label in ("none", "NONE") or (label in ("-", "--") and "+" in labels)
    # Sodium, and a name.
    return not in_a_scale and label not in ("Na", "Nan")


def is_code_among(labels: Collection[Any]) -> bool:
    """Whether NA would be one of these two-letter codes, as North America or Namibia is."""
    return all(
        isinstance(label, str) and len(label) == 2 and label.isalpha() and label.isupper()
        for label in labels
    )
