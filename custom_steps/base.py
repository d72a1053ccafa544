"""The base of all small steps: one conditional each, checked against the model."""

from abc import ABCMeta, abstractmethod
from collections.abc import Mapping, Sequence
from typing import Any

import numpy as np
import pymc as pm
from pymc.step_methods.compound import BlockedStep, StepMethodState

from gibbsmith.core.compat import ChainHook
from gibbsmith.core.errors import InputError
from gibbsmith.core.types import Values
from gibbsmith.custom_steps.graph import Natural, Scales
from gibbsmith.custom_steps.verification import find_mismatch, fingerprint

# Looser than the harness, since PyTensor may hold a user's constants in single precision.
TOLERANCE = 1e-6
POINTS = 3


class _Checked(ABCMeta):
    """Runs the check once a subclass's ``__init__`` is done, so that none can forget it."""

    def __call__(cls, *args: Any, **kwargs: Any) -> Any:
        step = super().__call__(*args, **kwargs)
        step._check()
        return step


def free_variables(variables: Any, model: pm.Model, step: str) -> list[Any]:
    """The model's free random variables that `variables` stands for."""
    found = []
    for variable in variables if isinstance(variables, list | tuple) else [variables]:
        rv = model.values_to_rvs.get(variable, variable) if hasattr(variable, "owner") else None
        if rv is None or rv not in model.free_RVs:
            raise InputError(
                f"{step} cannot update {getattr(variable, 'name', variable)!r}: it is not a free "
                "random variable of this model. After pm.observe or pm.do, take the variable "
                "from the new model."
            )
        found.append(rv)
    return found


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
    _state_class = StepMethodState

    def __init__(self, vars: Sequence[Any], *, model: pm.Model | None = None) -> None:
        self.model = pm.modelcontext(model)
        variables = free_variables(vars, self.model, type(self).__name__)
        self.names = [rv.name for rv in variables]
        self.vars = [self.model.rvs_to_values[rv] for rv in variables]
        self.rng = np.random.default_rng()
        self._scales = self._new_scales()
        for name in self.names:
            self._scales.require_writable(name)

    @abstractmethod
    def draw(self, values: Mapping[str, np.ndarray], rng: np.random.Generator) -> Values:
        """Return new values for the step's variables, by name, leaving `values` unchanged.

        `values` holds every free variable of the model on its natural scale. Use only `rng`
        for randomness.
        """

    @abstractmethod
    def log_conditional(self, values: Mapping[str, np.ndarray]) -> float:
        """Return the log density that `draw` leaves invariant, on the natural scale.

        Terms that do not depend on the step's own variables may be left out.
        """

    def step(self, point: dict[str, np.ndarray]) -> tuple[dict[str, np.ndarray], list[Any]]:
        return self._scales.write(point, self.draw(Natural(self._scales, point), self.rng)), [{}]

    def begin_chain(self, rng: np.random.Generator) -> None:
        super().begin_chain(rng)
        if fingerprint(self.model) != self._checked_against:
            self._check()

    def _new_scales(self) -> Scales:
        return Scales(self.model)

    def _check(self) -> None:
        self._scales = self._new_scales()
        try:
            mismatch = find_mismatch(self, points=POINTS, tolerance=TOLERANCE, seed=0)
        except InputError:
            raise
        except (ValueError, IndexError, FloatingPointError) as error:
            raise InputError(
                f"{type(self).__name__} cannot update {', '.join(map(repr, self.names))} in this "
                f"model: trying it failed with {type(error).__name__}: {error}"
            ) from error
        if mismatch:
            raise InputError(mismatch)
        self._checked_against = fingerprint(self.model)
