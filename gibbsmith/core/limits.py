"""How laboratories write a value that lies beyond a limit of detection: "<1.0", ">200" or "ND"."""

import re
from typing import Any

_LIMIT = re.compile(r"\s*(?:([<≤＜])|[>≥＞])=?\s*([-+−]?[\d.,]*\d.*?)\s*")
_NO_LIMIT = re.compile(
    r"[<>]?\s*(n\.?/?d\.?|b?[lm]?dl|[lu]?lo[dqr]|b[lq][qld]|rl|(non|not|un)[- ]?detect\w*)|[<>]",
    re.IGNORECASE,
)


def split_limit(cell: Any) -> tuple[int, Any]:
    """A side and a limit: (−1, "1.0") for "<1.0", and (1, "200") for ">200". Else (0, cell)."""
    found = _LIMIT.fullmatch(cell) if isinstance(cell, str) else None
    return (-1 if found[1] else 1, found[2]) if found else (0, cell)


def limit_advice(cell: Any) -> str:
    """What to do about a cell that stands for a censored value, or "" for any other cell."""
    if split_limit(cell)[0]:
        what = "That is a detection limit, which"
    elif isinstance(cell, str) and _NO_LIMIT.fullmatch(cell.strip()):
        what = "If that means below a detection limit, write the limit, as in <0.5, which"
    else:
        return ""
    return (
        f'{what} gs.Regression takes as a censored response, with family="normal" or "student". '
        "Blanking such values would bias the results."
    )
