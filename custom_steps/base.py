"""`GibbsStep`, the base of all small steps, and its check of a conditional against the model.

The check moves the step's variables, and compares the change in the step's log conditional with the
change in the model's log joint density. The two are equal everywhere if the conditional is right.
"""

import zlib
from abc import ABCMeta, abstractmethod
from collections.abc import Callable, Iterator, Sequence
from typing import Any, NamedTuple

import numpy as np
import pymc as pm
from pymc.step_methods.compound import BlockedStep, StepMethodState

from gibbsmith.core.checks import listing
from gibbsmith.core.compat import ChainHook
from gibbsmith.core.errors import InputError
from gibbsmith.core.types import Values
from gibbsmith.custom_steps.graph import Function, Graph
from gibbsmith.custom_steps.transforms import NaturalValues, Point, Transforms

#: Looser than the harness, since PyTensor may hold a user's constants in single precision.
TOLERANCE = 1e-6

#: Rounding error of a log density, as a share of the size of its terms.
ROUNDING = 1e-12

#: How far the probes stray on the unconstrained scale: near the bulk, and out in the tails.
SPREADS = (0.3, 1.0, 3.0)


class _Checked(ABCMeta):
    """Runs the check once a subclass's ``__init__`` is done, so that none can forget it."""

    def __call__(cls, *args: Any, **kwargs: Any) -> Any:
        step = super().__call__(*args, **kwargs)
        step._check()
        return step


class GibbsStep(ChainHook, BlockedStep, metaclass=_Checked):
    """A PyMC step method that draws some variables from their conditional distribution.

    A subclass writes `draw` and `log_conditional`. This class handles PyMC's transforms and
    seeds. On construction it compares the conditional with the model's joint density, and
    raises `InputError` if they differ. It does so again if the model changes before sampling.

    Parameters
    ----------
    vars : list of random variables
        The variables to update together. Their names are in ``self.names``.
    model : pymc.Model, optional
        By default, the model of the enclosing ``with`` block.

    Examples
    --------
    >>> import pymc as pm
    >>> class CoinStep(gs.custom_steps.GibbsStep):
    ...     def draw(self, values, rng):
    ...         return {"p": rng.beta(1 + 7, 1 + 3)}
    ...     def log_conditional(self, values):
    ...         return 7 * np.log(values["p"]) + 3 * np.log1p(-values["p"])
    >>> with pm.Model():
    ...     p = pm.Beta("p", 1, 1)
    ...     heads = pm.Binomial("heads", 10, p, observed=7)
    ...     step = CoinStep([p])
    >>> step.names
    ['p']
    """

    name = "gibbs"
    #: How far a probe may lower any one log density. PyMC computes log(1 − logistic(η)) and exp(η)
    #: as they are written, so a step for such likelihoods must be checked short of their far tails.
    deepest = np.inf
    _state_class = StepMethodState

    def __init__(self, vars: Sequence[Any], *, model: pm.Model | None = None) -> None:
        self.model = pm.modelcontext(model)
        self.names: list[str] = []
        for given in vars if isinstance(vars, list | tuple) else [vars]:
            rv = self.model.values_to_rvs.get(given, given) if hasattr(given, "owner") else None
            if rv is None or rv not in self.model.free_RVs:
                raise InputError(
                    f"{type(self).__name__} cannot update {getattr(given, 'name', given)!r}: it is "
                    "not a free random variable of this model. After pm.observe or pm.do, take the "
                    "variable from the new model."
                )
            self.names.append(rv.name)
        self.vars = [self.model.rvs_to_values[self.model[name]] for name in self.names]
        self.rng = np.random.default_rng()

    @abstractmethod
    def draw(self, values: Point, rng: np.random.Generator) -> Values:
        """Return new values for the step's variables, by name, leaving `values` unchanged.

        `values` holds every free variable of the model on its natural scale. Use only `rng`
        for randomness.
        """

    @abstractmethod
    def log_conditional(self, values: Point) -> float:
        """Return the log density that `draw` leaves invariant, on the natural scale.

        Terms that do not depend on the step's own variables may be left out.
        """

    def step(self, point: Point) -> tuple[Values, list[Any]]:
        drawn = self.draw(NaturalValues(self._transforms, point), self.rng)
        return self._transforms.write(point, drawn), [{}]

    def begin_chain(self, rng: np.random.Generator) -> None:
        super().begin_chain(rng)
        if _fingerprint(self.model) != self._checked_against:
            self._check()

    def _read_model(self, graph: Graph) -> None:
        """Learn the conditional from the model. This runs again whenever the model changes."""

    def _check(self) -> None:
        self._transforms = Transforms(self.model)
        try:
            self._read_model(Graph(self.model))
            for name, stored in zip(self.names, self.vars, strict=True):
                if name not in self._transforms.writable:
                    raise self._refusal(
                        f"{name!r} is stored as {stored.name!r}, a transform that Gibbs steps "
                        "cannot write. Declare it with default_transform=None"
                    )
            mismatch = find_mismatch(self, len(SPREADS), TOLERANCE, seed=0)
        except InputError:
            raise
        except (ValueError, IndexError, FloatingPointError) as error:
            raise self._refusal(f"trying it failed with {type(error).__name__}: {error}") from error
        if mismatch:
            raise InputError(mismatch)
        self._checked_against = _fingerprint(self.model)

    def _refusal(self, reason: str) -> InputError:
        step, names = type(self).__name__, listing(self.names)
        return InputError(f"{step} cannot update {names} in this model: {reason.rstrip('.')}.")

    def _count_categories(self, graph: Graph, rv: Any) -> int:
        """The number of categories of a ``pm.Categorical``, at the model's initial point."""
        weights = graph.function(graph.parameters(rv), once=True)
        start = self.model.initial_point(random_seed=0) if weights.names else {}
        return weights(NaturalValues(self._transforms, start))[0].shape[-1]


class Cached:
    """Caches `compute(values)`, whose result must not depend on the step's own variables.

    It is computed again when any other input of `functions` changes, and is given both kinds.
    """

    def __init__(
        self, step: GibbsStep, compute: Callable[[Values], Any], *functions: Function
    ) -> None:
        self.compute, self.own = compute, step.names
        self.others = [name for f in functions for name in f.names if name not in self.own]
        self.key: list[bytes] | None = None
        self.result: Any = None

    def __call__(self, values: Point) -> Any:
        key = [np.asarray(values[name]).tobytes() for name in self.others]
        if key != self.key:
            self.key = self.result = None
            self.result = self.compute({name: values[name] for name in self.own + self.others})
            self.key = key
        return self.result


def _fingerprint(model: pm.Model) -> tuple[list[str], list[int]]:
    """What changes when a term is added to a model, or ``pm.set_data`` replaces its data."""
    data = [one.get_value(borrow=True) for one in model.data_vars if hasattr(one, "get_value")]
    terms = [term.name for term in model.basic_RVs + model.potentials]
    return terms, [zlib.crc32(array.tobytes()) for array in data]


class Probe(NamedTuple):
    """The changes in the log conditional and in each term of the log joint, under one move."""

    moved: list[str]  #: the variables that took other values
    conditional: float
    terms: dict[str, float]
    rounding: float  #: a bound on the rounding error of the changes

    def agrees(self, tolerance: float, without: str | None = None) -> bool:
        """Whether the two changes are equal, with the term `without` left out of the joint."""
        joint = sum(change for name, change in self.terms.items() if name != without)
        if not (np.isfinite(joint) and np.isfinite(self.conditional)):
            return not (np.isfinite(joint) or np.isfinite(self.conditional))
        return abs(joint - self.conditional) <= tolerance * max(1.0, abs(joint)) + self.rounding


class _Prober:
    """Makes `Probe`s, by random moves on the transformed scale, which seldom leave the support."""

    def __init__(self, step: GibbsStep, seed: int) -> None:
        self.step, self.transforms, self.rng = step, step._transforms, np.random.default_rng(seed)
        graph = Graph(step.model)
        terms = graph.terms_with(step.names)
        self.term_names = list(terms)
        # The other variables' priors bound the support, but only the step's terms enter the ratios.
        self.own = graph.function(list(terms.values()), once=True)
        self.others = sorted(set(self.own.names) - set(step.names))
        self.priors = graph.function([graph.terms[name] for name in self.others], once=True)

    def densities(self, point: Point, function: Function) -> list[np.ndarray]:
        try:
            return function(NaturalValues(self.transforms, point))
        except (IndexError, ValueError, AssertionError, np.linalg.LinAlgError):
            return [np.array(-np.inf)] * len(self.term_names)

    def in_support(self, point: Point) -> bool:
        terms = self.densities(point, self.own) + self.densities(point, self.priors)
        return all(np.isfinite(term).all() for term in terms)

    def perturbed(self, point: Point, name: str, spread: float) -> Point:
        """Move one variable at random. Whole numbers move in one element, to stay in range."""
        key = self.transforms.variables[name].name
        value = np.array(point[key])
        if value.dtype.kind == "f":
            value += spread * self.rng.normal(size=value.shape)
        elif value.size:
            value.flat[self.rng.integers(value.size)] += self.rng.choice([-1, 1])
        return {**point, key: value}

    def drawn(self, point: Point) -> Point:
        values = self.step.draw(NaturalValues(self.transforms, point), self.rng)
        return self.transforms.write(point, values)

    def probes(self, anchor: Point, spread: float) -> Iterator[Probe]:
        """Probe from a point with the other variables perturbed, and the step's own drawn.

        Each of the step's variables is perturbed alone, and then all are drawn again together.
        """
        for name in self.others:
            trials = (self.perturbed(anchor, name, min(spread, 1.0)) for _ in range(3))
            anchor = next(filter(self.in_support, trials), anchor)
        anchor = self.drawn(anchor)
        before = self.densities(anchor, self.own)
        level = self.step.log_conditional(NaturalValues(self.transforms, anchor))
        if not all(np.isfinite(term).all() for term in before):
            # The step drew a value that the model rules out, or gives no finite density.
            totals = [0.0 if np.isfinite(term).all() else -np.inf for term in before]
            yield Probe(self.step.names, 0.0, dict(zip(self.term_names, totals, strict=True)), 0.0)
            return
        moves = []
        for name, stored in zip(self.step.names, self.step.vars, strict=True):
            point = self.perturbed(anchor, name, spread)
            for halving in range(1, 30) if np.isfinite(self.step.deepest) else ():
                pairs = list(zip(self.densities(point, self.own), before, strict=True))
                if all((old - new < self.step.deepest).all() for new, old in pairs):
                    break
                point = self.perturbed(anchor, name, spread / 2**halving)
            if stored.dtype.startswith("float") or self.in_support(point):
                moves.append(([name], point))
        for moved, after in [*moves, (self.step.names, self.drawn(anchor))]:
            pairs = list(zip(self.densities(after, self.own), before, strict=True))
            changes = [float(np.sum(new - old)) for new, old in pairs]
            terms = dict(zip(self.term_names, changes, strict=True))
            size = sum(float(np.sum(np.abs(old), where=new != old)) for new, old in pairs)
            change = self.step.log_conditional(NaturalValues(self.transforms, after)) - level
            yield Probe(moved, float(change), terms, ROUNDING * (size + abs(level)))


def find_mismatch(step: GibbsStep, points: int, tolerance: float, seed: int) -> str | None:
    """Say how the step's log-density ratios differ from the joint's, or None if they agree."""
    prober = _Prober(step, seed)
    start = step.model.initial_point(random_seed=seed)
    probes: list[Probe] = []
    with np.errstate(all="ignore"):
        # An index past the end of its array raises here. Compiled code would read on.
        prober.own(NaturalValues(step._transforms, start))
        for k in range(points):
            probes += prober.probes(start, SPREADS[k % len(SPREADS)])
    failed = [probe for probe in probes if not probe.agrees(tolerance)]
    if not failed:
        return None
    first = min(failed, key=lambda probe: len(probe.moved))
    unknown = [name for name in first.terms if all(p.agrees(tolerance, name) for p in probes)]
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
