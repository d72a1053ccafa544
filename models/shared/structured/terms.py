"""All the structured terms of a formula, with their variables laid end to end."""

import math
from collections.abc import Collection, Hashable, Iterator
from functools import cached_property
from typing import Any, NamedTuple

import numpy as np
import pandas as pd
import pymc as pm
import pytensor.tensor as pt
from numpy.random import Generator

from gibbsmith.core import checks
from gibbsmith.core.errors import InputError
from gibbsmith.core.types import Floats, Ints
from gibbsmith.models.shared.formula import Parsed
from gibbsmith.models.shared.structured.adjacency import Adjacency
from gibbsmith.models.shared.structured.areas import Areas
from gibbsmith.models.shared.structured.base import PLACE, Process, Term, TermDraws, is_known
from gibbsmith.models.shared.structured.serial import Serial
from gibbsmith.models.shared.structured.smooth import Smooth

#: Each kind of term, by its name in a formula. Their values come in this order.
KINDS: dict[str, Any] = {"s": Smooth, "ar1": Serial, "bym2": Areas}

MOST_VALUES = 1_000_000


class Span(NamedTuple):
    """A term, and its parts of the vectors in a `TermDraws` of all the terms."""

    term: Any
    values: slice
    sd: slice
    dependence: slice

    def of(self, draws: TermDraws) -> TermDraws:
        return TermDraws(*(every[..., own] for every, own in zip(draws, self[1:], strict=True)))


class StructuredTerms:
    """The `curves`, whose coefficients are the first `width` values; and then the `processes`.

    Rows have a `basis`, which is the curves' design, and a column of places for each process.
    """

    def __init__(self, parsed: Parsed, fitted: pd.DataFrame, adjacency: Adjacency | None) -> None:
        self.terms: list[Term] = [
            kind(written, parsed, fitted, adjacency=adjacency)
            for name, kind in KINDS.items()
            for written in parsed.structured
            if written.kind == name
        ]
        self.spans, ends = [], [0, 0, 0]
        for term in self.terms:
            sizes = term.size, len(term.effects), bool(term.dependence)
            own = [slice(end, end + size) for end, size in zip(ends, sizes, strict=True)]
            self.spans.append(Span(term, *own))
            ends = [part.stop for part in own]
        self.size, self.curves = ends[0], [t for t in self.terms if isinstance(t, Smooth)]
        self.processes = self.spans[len(self.curves) :]
        self.width = sum(curve.size for curve in self.curves)
        self.curve_count = sum(len(curve.effects) for curve in self.curves)
        #: The labels of the sds, and the terms that have a dependence.
        self.effects = [name for term in self.terms for name in term.effects]
        self.dependent = [term for term in self.terms if term.dependence]
        if self.size > MOST_VALUES:
            raise InputError(
                f"{checks.listing(term.text for term in self.terms)} would have {self.size:,} "
                f"values in each draw; the limit is {MOST_VALUES:,}. Round the times."
            )

    def __bool__(self) -> bool:
        return bool(self.terms)

    @cached_property
    def labels(self) -> list[str]:
        return [label for term in self.terms for label in term.labels()]

    def find(self, name: Hashable) -> Span | None:
        """The process that a user names, by its column or by its text."""
        for span in self.processes:
            if checks.has_column(pd.DataFrame(columns=[span.term.column, span.term.text]), name):
                return span
        return None

    # Rows.

    def basis(self, frame: pd.DataFrame, in_days: Collection[Hashable] = ()) -> Floats:
        found = np.empty((len(frame), self.width))
        for curve, span in zip(self.curves, self.spans, strict=False):
            found[:, span.values] = curve.basis(frame, in_days)
        return found

    def locate(self, frame: pd.DataFrame) -> np.ndarray:
        """Rows × processes."""
        found = [span.term.locate(frame) for span in self.processes]
        return np.array(found, PLACE).reshape(-1, len(frame)).T

    def alone(self, places: np.ndarray) -> np.ndarray:
        """Fitted places, with each left out whose node has no other row."""
        places = places.copy()
        for span, own in zip(self.processes, places.T, strict=True):
            single = np.bincount(own["left"])[own["left"]] == 1
            own[single] = span.term.left_out(own[single])
        return places

    def slots(self, places: np.ndarray) -> list[Ints]:
        """The processes' values that add up to their part of η, in rows at fitted places."""
        each = zip(self.processes, places["left"].T, strict=True)
        return [span.values.start + slot for span, nodes in each for slot in span.term.slots(nodes)]

    def _unknown(
        self, draws: TermDraws, places: np.ndarray
    ) -> Iterator[tuple[Process, TermDraws, np.ndarray, np.ndarray]]:
        for span, own in zip(self.processes, places.T, strict=True):
            if (rows := ~is_known(own)).any():
                yield span.term, span.of(draws), own[rows], rows

    def add(
        self, eta: Floats, draws: TermDraws, places: np.ndarray, rng: Generator | None = None
    ) -> None:
        """Add the processes to η, with unknown values at their means or, given `rng`, drawn."""
        for span, own in zip(self.processes, places.T, strict=True):
            if (known := is_known(own)).any():
                eta += span.term.effect(span.of(draws).values, own["left"]) * known
        for term, its, own, rows in self._unknown(draws, places):
            eta[:, rows] += term.moments(its, own)[0] if rng is None else term.draw(its, own, rng)

    def variance(self, draws: TermDraws, places: np.ndarray) -> Floats:
        """Draws × rows: the variance of the unknown values."""
        total = np.zeros((len(draws.sd), len(places)))
        for term, its, own, rows in self._unknown(draws, places):
            total[:, rows] += term.moments(its, own)[1]
        return total

    # The prior.

    def to_values(self, raw: Floats, sd: Floats, dependence: Floats) -> Floats:
        """Turn raw values into the terms' own, in place."""
        for span in self.spans:
            raw[..., span.values] = span.term.to_values(*span.of(TermDraws(raw, sd, dependence)))
        return raw

    def to_raw(self, draws: TermDraws, rng: Generator) -> Floats:
        parts = [span.term.to_raw(span.of(draws), rng) for span in self.spans]
        return np.concatenate([draws.values[..., :0], *parts], axis=-1)

    def draw_raw(self, dependence: Floats, rng: Generator) -> Floats:
        """Draws × values from their prior, given draws × dependences."""
        return np.hstack([s.term.draw_raw(dependence[:, s.dependence], rng) for s in self.spans])

    def declare(self, sd: Any, dependence: Any, basis: Floats, places: np.ndarray) -> Any:
        """Declare ``term_raw`` along ``node``, and return the terms' part of these rows' η."""

        def parts_of(vector: Any, own: slice) -> Any:
            # PyTensor broadcasts only an axis that it knows to have one element.
            return pt.specify_shape(vector[own], own.stop - own.start)

        def log_density(raw: Any, dependence: Any, _: Any) -> Any:
            parts = (
                s.term.log_density(raw[s.values], parts_of(dependence, s.dependence))
                for s in self.spans
            )
            return sum(parts) - 0.5 * self.size * math.log(2 * math.pi)

        def draw(dependence: Floats, _: Any, rng: Generator, size: Any) -> Floats:
            shape = dependence.shape[:-1] if size is None else tuple(size)
            flat = np.broadcast_to(dependence, (*shape, len(self.dependent)))
            return self.draw_raw(flat.reshape(-1, flat.shape[-1]), rng).reshape(*shape, -1)

        if self.dependent:
            # The zeros tell PyMC the length.
            given = {
                "logp": log_density,
                "random": draw,
                "signature": "(m),(n)->(n)",
                "dims": "node",
            }
            raw = pm.CustomDist("term_raw", dependence, np.zeros(self.size), **given)
        else:
            raw, dependence = pm.Normal("term_raw", dims="node"), pt.zeros(0)
        every = raw, sd, dependence
        values = pt.concatenate(
            [s.term.to_values(*map(parts_of, every, s[1:])) for s in self.spans]
        )
        eta = pt.constant(basis) @ values[: self.width] if self.width else 0.0
        return sum((values[pt.constant(slot)] for slot in self.slots(places)), eta)
