"""The joint draw of a logistic model's coefficients and group effects."""

from typing import Any

import numpy as np
import pymc as pm
import pytensor.tensor as pt
from pytensor.compile.ops import ViewOp
from pytensor.scalar import Identity, Sigmoid
from pytensor.tensor.elemwise import DimShuffle

from gibbsmith.core.types import Floats, Values
from gibbsmith.custom_steps.gaussian_effects import GaussianEffectsStep
from gibbsmith.custom_steps.graph import Graph
from gibbsmith.custom_steps.kernels.shared.polya_gamma import draw_polya_gamma
from gibbsmith.custom_steps.transforms import Point

#: Each trial costs a draw, so more than these in all would take about a second a step.
MAX_TRIALS = 10_000_000


def _log_odds(chance: Any) -> Any:
    """The argument of a logistic function, or None if the chance is anything else."""
    op = chance.owner and chance.owner.op
    if isinstance(scalar := getattr(op, "scalar_op", None), Sigmoid):
        return chance.owner.inputs[0]
    if isinstance(op, ViewOp | DimShuffle) or isinstance(scalar, Identity):
        inner = _log_odds(chance.owner.inputs[0])
        return None if inner is None else op(inner)
    return None


class PolyaGammaStep(GaussianEffectsStep):
    """Draws the Normal coefficients and group effects of a logistic model together, exactly.

    Given ω ~ PG(n, η), y successes in n trials at the log odds η count as a Normal observation
    (y − n/2)/ω of η, with the precision ω (Polson, Scott and Windle, 2013). The step draws each
    row's ω, and then makes the draw of `GaussianEffectsStep`. The weights are not kept, so the
    model has its ordinary likelihood, and other steps see only that.

    Parameters
    ----------
    vars : list of Normal or MvNormal variables
        Of any shapes. Each term that holds them is Normal, or an observed ``pm.Bernoulli`` or
        ``pm.Binomial`` whose ``logit_p`` is linear in them.
    model : pymc.Model, optional
        By default, the model of the enclosing ``with`` block.

    Raises
    ------
    InputError
        If a term is of another kind, or is not linear in the variables.

    Examples
    --------
    >>> import pymc as pm
    >>> with pm.Model():
    ...     level, spread = pm.Normal("level", 0, 3), pm.HalfNormal("spread", 2)
    ...     batch = pm.Normal("batch", 0, spread, shape=2)
    ...     y = pm.Binomial("y", 10, logit_p=level + batch[[0, 0, 1]], observed=[4, 3, 9])
    ...     step = gs.custom_steps.PolyaGammaStep([level, batch])
    >>> step.names
    ['level', 'batch']
    """

    name = "polya_gamma"
    deepest = 10.0
    _accepted = (
        "Normal, or an observed pm.Bernoulli or pm.Binomial with logit_p. Leave the variables to "
        "another step, such as NUTS"
    )

    def _rows(self) -> dict[str, tuple[Any, Any, Any]]:
        """A logistic term's errors are its log odds. Their sd is 1 until the weights come."""
        found, self._outcomes = super()._rows(), {}
        for rv in self.model.observed_RVs:
            if isinstance(rv.owner.op, pm.Bernoulli | pm.Binomial):
                *trials, chance = rv.owner.op.dist_params(rv.owner)
                if (eta := _log_odds(chance)) is not None:
                    y = self.model.rvs_to_values[rv]
                    found[rv.name] = eta + pt.zeros(y.shape), 1.0, 1.0
                    self._outcomes[rv.name] = y, pt.ones(y.shape) * (trials[0] if trials else 1)
        return found

    def _read_model(self, graph: Graph) -> None:
        super()._read_model(graph)
        self._logistic = [k for k, name in enumerate(self._terms) if name in self._outcomes]
        parts = [part for k in self._logistic for part in self._outcomes[self._terms[k]]]
        if not parts:
            raise self._refusal("no logistic term holds them. Use GaussianEffectsStep")
        self._counts = graph.function(graph.express(parts))

    def _binomial(self, values: Point) -> tuple[np.ndarray, Floats, Floats]:
        """Which rows are logistic, with their successes and their trials."""
        terms = np.repeat(range(len(self._terms)), np.diff(self._ends, prepend=0))
        parts = self._counts(values)
        y, trials = (np.concatenate(parts[k::2], axis=None).astype(float) for k in (0, 1))
        if trials.sum() > MAX_TRIALS:
            raise self._refusal(
                f"it makes a draw for each of {trials.sum():,.0f} trials, and the limit is "
                f"{MAX_TRIALS:,}. Use gs.Regression, or NUTS"
            )
        return np.isin(terms, self._logistic), y, trials

    def draw(self, values: Point, rng: np.random.Generator) -> Values:
        now, errors, sd = self._linearise(values)
        rows, y, trials = self._binomial(values)
        # A row of no trials has no weight.
        weights = np.maximum(draw_polya_gamma(trials, errors[rows], rng), 1e-100)
        errors[rows] -= (y - trials / 2) / weights
        sd[rows] = weights**-0.5
        return self._solve(now, errors, sd, rng)

    def log_conditional(self, values: Point) -> float:
        errors = self._standardised(values)
        rows, y, trials = self._binomial(values)
        logistic = y @ errors[rows] - trials @ np.logaddexp(0, errors[rows])
        return float(logistic - 0.5 * np.sum(errors[~rows] ** 2))
