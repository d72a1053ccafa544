"""Orthonormal and centred bases for a design matrix D, which keep the arithmetic accurate."""

from collections.abc import Callable
from typing import NamedTuple

import numpy as np
import pandas as pd
from scipy.linalg import qr, solve_triangular

from gibbsmith.core.checks import counted, listing
from gibbsmith.core.errors import InputError
from gibbsmith.core.types import Floats, Ints

#: A term is collinear when the earlier ones leave less than this share of its length.
COLLINEAR = 1e-11

#: On orthonormal terms, less than this is rounding.
ROUNDING = 1e-8

Design = Callable[[pd.DataFrame], Floats]


def _unit_columns(design: Floats) -> tuple[Floats, Floats]:
    top = np.abs(design).max(axis=0)
    lengths = top * np.linalg.norm(design / np.where(top > 0, top, 1.0), axis=0)
    return design / np.where(lengths > 0, lengths, 1.0), lengths


def _independent_terms(design: Floats) -> int:
    """How many terms come before the first that is collinear."""
    left = np.abs(np.asarray(np.linalg.qr(_unit_columns(design)[0], mode="r")).diagonal())
    return int(np.argmax(np.append(left, 0.0) < COLLINEAR))


def orthonormalise(design: Floats, terms: list[str], part: str = "trend", spare: int = 3) -> Floats:
    """The triangle T for which D T⁻¹ has orthogonal columns of unit mean square.

    `part` names the terms in messages. There must be `spare` more records than terms.
    """
    count, size = design.shape
    if count < size + spare:
        raise InputError(
            f"A {part} of {counted(size, 'term')} needs at least {size + spare} records."
        )
    unit, lengths = _unit_columns(design)
    root = np.asarray(np.linalg.qr(unit, mode="r"))
    for k in np.flatnonzero(np.abs(root.diagonal()) < COLLINEAR)[:1]:
        if not lengths[k]:
            raise InputError(f"The {part}'s term {terms[k]!r} is zero in every fitted record.")
        share = np.abs(solve_triangular(root[:k, :k], root[:k, k]))
        others = [terms[j] for j in np.flatnonzero(share > 1e-7 * share.max())]
        power = " If it is a power of large numbers, use center() or poly()." * ("**" in terms[k])
        raise InputError(
            f"The {part} is collinear: {terms[k]!r} is a combination of {listing(others)}. "
            f"Remove one of them.{power}"
        )
    return root * lengths / np.sqrt(count)


def whitened(root: Floats, design: Floats) -> Floats:
    """D T⁻¹, for the triangle T of `orthonormalise`."""
    return solve_triangular(root, design.T, trans="T").T


def _expansion(frame: pd.DataFrame, centres: dict[str, float], design: Design) -> Floats | None:
    """S with design(x − c) = design(x) S, or None if centring would change the model.

    S does not depend on x, so it is solved for random x on both sides of 0, where the powers of x
    are well conditioned.
    """
    rng = np.random.default_rng(0)
    probe = frame.iloc[np.resize(np.arange(len(frame)), max(len(frame), 2000))].copy()
    moved = probe.copy()
    for name, centre in centres.items():
        probe[name] = centre * rng.uniform(-2, 2, len(probe))
        moved[name] = probe[name] - centre
    try:
        (raw, raw_lengths), (centred, lengths) = (_unit_columns(design(f)) for f in (probe, moved))
    except InputError:
        return None
    solution = np.linalg.lstsq(raw, centred)[0]
    if (
        not (raw_lengths.all() and lengths.all())
        or np.abs(raw @ solution - centred).max() > COLLINEAR
    ):
        return None
    return np.where(np.abs(solution) > COLLINEAR, solution, 0.0) * lengths / raw_lengths[:, None]


def centring(frame: pd.DataFrame, design: Design) -> tuple[dict[str, float], Floats | None]:
    """Centres c for the columns whose powers are collinear only by rounding, and `_expansion`."""
    raw = design(frame)
    sound = _independent_terms(raw)
    if sound == raw.shape[1]:
        return {}, None
    means = {
        name: float(x.mean()) for name, x in frame.items() if x.dtype.kind == "f" and x.mean() != 0
    }
    centres = {n: c for n, c in means.items() if _expansion(frame, {n: c}, design) is not None}
    expansion = _expansion(frame, centres, design) if centres else None
    if expansion is None:
        return {}, None
    centred = design(frame.assign(**{name: frame[name] - c for name, c in centres.items()}))
    # The probe can miss a threshold among the data, so the terms must span theirs too.
    terms, basis = _unit_columns(raw)[0], _unit_columns(centred)[0]
    same = np.abs(basis @ np.linalg.lstsq(basis, terms)[0] - terms).max() < COLLINEAR
    return (centres, expansion) if same and _independent_terms(centred) > sound else ({}, None)


class Subspace(NamedTuple):
    """The estimable part of orthonormal terms, when some records are held out.

    `kept` are terms that the other records tell apart, and `lost` the directions that they cannot
    see, such as that of a category with no record left.
    """

    kept: Ints
    lost: Floats

    @classmethod
    def of(cls, terms: Floats) -> "Subspace":
        """The subspace of the remaining records' terms."""
        size = terms.shape[1]
        square = np.vstack([terms / np.sqrt(len(terms)), np.zeros((size, size))])
        _, values, vectors = np.linalg.svd(square, full_matrices=False)
        lost = vectors[values < ROUNDING]
        dropped = qr(lost, pivoting=True, mode="r")[1][: len(lost)] if len(lost) else []
        return cls(np.delete(np.arange(size), dropped), lost.T)

    def holds(self, terms: Floats) -> np.ndarray:
        """Which rows have a trend that the remaining records determine."""
        return (np.abs(terms @ self.lost) < np.sqrt(ROUNDING)).all(axis=1)
