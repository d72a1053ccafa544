"""Comparing a step's conditional with its model's joint density."""

import zlib
from collections.abc import Iterator, Mapping
from typing import Any, NamedTuple

import numpy as np
import pymc as pm

from gibbsmith.core.checks import listing
from gibbsmith.custom_steps.graph import Graph, Natural

Point = Mapping[str, np.ndarray]

#: A `GibbsStep`, which imports this module to check itself.
Step = Any

#: Rounding error of a log density, as a share of the size of its terms.
ROUNDING = 1e-12

#: How far the probes stray on the unconstrained scale: near the bulk, and out in the tails.
SPREADS = (0.3, 1.0, 3.0)


class Probe(NamedTuple):
    """How the conditional and each term of the joint changed when `moved` took other values."""

    moved: list[str]
    conditional: float
    terms: dict[str, float]
    rounding: float

    def agrees(self, tolerance: float, without: str | None = None) -> bool:
        joint = sum(change for name, change in self.terms.items() if name != without)
        if not (np.isfinite(joint) and np.isfinite(self.conditional)):
            return not (np.isfinite(joint) or np.isfinite(self.conditional))
        return abs(joint - self.conditional) <= tolerance * max(1.0, abs(joint)) + self.rounding


def fingerprint(model: pm.Model) -> list[tuple[str, int]]:
    """What changes when a term is added to a model, or ``pm.set_data`` replaces its data."""
    shared = [variable for variable in model.data_vars if hasattr(variable, "get_value")]
    return [(variable.name, 0) for variable in model.basic_RVs + model.potentials] + [
        (variable.name, zlib.crc32(variable.get_value(borrow=True).tobytes()))
        for variable in shared
    ]


def _nudged(value: np.ndarray, spread: float, rng: np.random.Generator) -> np.ndarray:
    """Another stored value. Whole numbers move in one place, so as to stay in their range."""
    if value.dtype.kind == "f":
        return np.asarray(value + spread * rng.normal(size=value.shape), dtype=value.dtype)
    moved = np.array(value)
    if moved.size:
        moved.flat[rng.integers(moved.size)] += rng.choice([-1, 1])
    return moved


class _Prober:
    def __init__(self, step: Step, rng: np.random.Generator) -> None:
        self.step, self.rng = step, rng
        self.scales, graph = step._new_scales(), Graph(step.model)
        terms = graph.terms_with(step.names)
        self.term_names = list(terms)
        # Every term bounds the support, but only the step's own enter the ratios.
        self.own = graph.function(list(terms.values()), once=True)
        others = sorted(set(self.own.names) - set(step.names))
        self.priors = graph.function([graph.terms[name] for name in others], once=True)
        self.others = [self.scales.variables[name].name for name in others]

    def densities(self, point: Point, function: Any) -> list[np.ndarray]:
        try:
            return function(Natural(self.scales, point))
        except (IndexError, ValueError, AssertionError, np.linalg.LinAlgError):
            return [np.array(-np.inf)] * len(self.term_names)

    def possible(self, point: Point) -> bool:
        terms = self.densities(point, self.own) + self.densities(point, self.priors)
        return all(np.isfinite(term).all() for term in terms)

    def drawn(self, point: Point) -> Point:
        return self.scales.write(point, self.step.draw(Natural(self.scales, point), self.rng))

    def anchor(self, start: Point, spread: float) -> Point:
        """A point where the other variables have moved, and the step's own are freshly drawn."""
        point = dict(start)
        for key in self.others:
            for _ in range(3):
                trial = point | {key: _nudged(np.asarray(point[key]), min(spread, 1.0), self.rng)}
                if self.possible(trial):
                    point = trial
                    break
        return self.drawn(point)

    def probes(self, anchor: Point, spread: float) -> Iterator[Probe]:
        before = self.densities(anchor, self.own)
        level = self.step.log_conditional(Natural(self.scales, anchor))
        if not all(np.isfinite(term).all() for term in before):
            # The step drew a value that the model rules out, or gives no finite density.
            totals = [0.0 if np.isfinite(term).all() else -np.inf for term in before]
            yield Probe(self.step.names, 0.0, dict(zip(self.term_names, totals, strict=True)), 0.0)
            return
        moves: list[tuple[list[str], Point]] = []
        for name in self.step.names:
            key = self.scales.variables[name].name
            point = {**anchor, key: _nudged(anchor[key], spread, self.rng)}
            if anchor[key].dtype.kind == "f" or self.possible(point):
                moves.append(([name], point))
        moves.append((self.step.names, self.drawn(anchor)))
        for moved, after in moves:
            pairs = list(zip(self.densities(after, self.own), before, strict=True))
            changes = [float(np.sum(new - old)) for new, old in pairs]
            size = sum(float(np.sum(np.abs(old), where=new != old)) for new, old in pairs)
            yield Probe(
                moved,
                float(self.step.log_conditional(Natural(self.scales, after)) - level),
                dict(zip(self.term_names, changes, strict=True)),
                ROUNDING * (size + abs(level)),
            )


def find_mismatch(step: Step, *, points: int, tolerance: float, seed: int) -> str | None:
    """Say how the step's log-density ratios differ from the joint's, or None if they agree."""
    prober = _Prober(step, np.random.default_rng(seed))
    start = step.model.initial_point(random_seed=seed)
    probes: list[Probe] = []
    with np.errstate(all="ignore"):
        # An index past the end of its array raises here. Compiled code would read on.
        prober.own(Natural(prober.scales, start))
        for k in range(points):
            spread = SPREADS[k % len(SPREADS)]
            probes += prober.probes(prober.anchor(start, spread), spread)
    failed = [probe for probe in probes if not probe.agrees(tolerance)]
    if not failed:
        return None
    first = min(failed, key=lambda probe: len(probe.moved))
    unknown = [
        name
        for name in prober.term_names
        if all(probe.agrees(tolerance, without=name) for probe in probes)
    ]
    involved = [name for name, change in first.terms.items() if change != 0]
    cause = (
        f"It does not account for the term {listing(unknown)}"
        if unknown
        else f"One of the terms {listing(involved or prober.term_names)} is not what it assumes"
    )
    return (
        f"{type(step).__name__} cannot update {listing(first.moved)} in this model: its "
        f"conditional gives a log-density ratio of {first.conditional:.8g} where the model gives "
        f"{sum(first.terms.values()):.8g}. {cause}. Restore the model, or leave "
        f"{listing(first.moved)} to another step, such as NUTS."
    )
