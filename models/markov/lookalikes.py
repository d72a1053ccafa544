"""Input that can be read as sequences of states, but is probably something else."""

import numbers
import re
from collections.abc import Mapping, Sized
from typing import Any

import numpy as np
import pandas as pd

from gibbsmith.core.checks import listing
from gibbsmith.core.errors import warn
from gibbsmith.core.scrutiny import warn_of_sentinel
from gibbsmith.core.types import Ints
from gibbsmith.models.markov.log import Log

NOT_A_MATRIX = (
    "A matrix of transition counts or probabilities is not a sequence: fit counts with "
    "gs.MarkovChain.from_counts, or simulate from probabilities with gs.MarkovChain.simulate."
)

MOST_ROWS = 1000

_SEPARATORS = re.compile(r"(?:->|[\s,;>→|])+")
_IF_MEANT = "If these are the states, list them in states=."


def few_parts(log: Log) -> list[pd.Series]:
    """The sequences, unless they are too many or too unequal to be a table's rows or columns."""
    if len(log) > MOST_ROWS or np.ptp(log.lengths):
        return []
    return [log.values.iloc[start : start + log.lengths[0]] for start in log.starts]


def is_square(rows: Any) -> bool:
    """Whether some rows or columns are a square of numbers, none of them negative."""
    if len(rows) < 2 or any(not isinstance(row, Sized) or len(row) != len(rows) for row in rows):
        return False
    return all(isinstance(cell, numbers.Real) and float(cell) >= 0 for row in rows for cell in row)


def split_advice(labels: pd.Index) -> str:
    """How to pass labels that are whole sequences themselves, if they may be."""
    if all(isinstance(label, tuple) for label in labels):
        return "If each tuple is a sequence, pass [list(row) for row in rows]. "
    if not all(isinstance(label, str) for label in labels) or max(map(len, labels)) < 2:
        return ""
    if separator := _SEPARATORS.search(max(labels, key=len)):
        return f"If each string is a sequence, pass [s.split({separator[0]!r}) for s in strings]. "
    return "If each string is a sequence of letters, pass [list(s) for s in strings]. "


def doubt(sequence: Any, parts: list[pd.Series], counts: Ints, labels: pd.Index) -> None:
    """Warn of the likeliest misreading, if there is one."""
    if labels.dtype.kind in "if":
        warn_of_sentinel(np.repeat(labels.to_numpy(float), np.minimum(counts, 5)), "sequence")
    words = _SEPARATORS.split(sequence.strip()) if isinstance(sequence, str) else []
    square = not isinstance(sequence, Log) and is_square(parts)
    if len(words) >= 4 and 2 * len(set(words)) <= len(words) + 1:
        separator = _SEPARATORS.findall(sequence.strip())[0]
        warn(
            f"sequence is one string, so it was read letter by letter, {separator!r} included. "
            f"If it lists states, pass sequence.split({separator!r}). {_IF_MEANT}"
        )
    elif square and len(labels) + (max(labels) > 2 * len(labels)) > len(parts):
        warn(
            f"sequence is a square of numbers, and was read as {len(parts)} sequences with the "
            f"states {listing(labels)}. {NOT_A_MATRIX} {_IF_MEANT}"
        )
    elif 2 * np.count_nonzero(counts == 1) > counts.sum():
        rows = all(isinstance(k, tuple) for k in labels) and parts and is_square(list(parts[0]))
        advice = f"{NOT_A_MATRIX} " if rows else split_advice(labels)
        warn(
            f"Hardly a state of sequence occurs twice: it has {len(labels)} among {counts.sum()} "
            f"values, such as {listing(labels[:2])}, so the fit is its prior. {advice}{_IF_MEANT}"
        )
    elif isinstance(sequence, Mapping) and 1 < len(parts) <= len(labels) and _apart(parts):
        warn(
            f"The sequences {listing(sequence)} have no state in common. If they are the columns "
            "of a table, pass the column of states alone, or a groupby of it."
        )


def _apart(parts: list[pd.Series]) -> bool:
    sets = [set(part.dropna()) for part in parts]
    return sum(map(len, sets)) == len(set().union(*sets))
