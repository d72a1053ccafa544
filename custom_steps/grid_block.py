"""The block step for a Gaussian linear model whose correlation parameters lie on a grid."""

import itertools
import math
from collections.abc import Iterator, Mapping, Sequence
from typing import Any

import numpy as np
import pymc as pm
import pytensor.tensor as pt
from scipy.linalg import solve_triangular

from gibbsmith.core.checks import listing
from gibbsmith.core.errors import InputError
from gibbsmith.core.types import Floats, Values
from gibbsmith.custom_steps.base import GibbsStep
from gibbsmith.custom_steps.gaussian import changed, gaussians
from gibbsmith.custom_steps.graph import Function, Graph, Natural
from gibbsmith.custom_steps.kernels.shared import linear

MAX_POINTS = 100_000

#: The most values of V^−½ over the whole grid that are kept between draws: 400 MB.
KEPT_VALUES = 50_000_000

# At the first variance the log prior is all quadratic form, and at the second all logarithm.
SMALL, LARGE = 2.0**-200, 2.0**200
STRIDE = 2.0**10


class GridBlockStep(GibbsStep):
    """Draws β, σ² and a grid point ψ together, exactly, where y ~ N(Dβ + offset, σ²V(ψ)).

    The step reads the design D, the correlation V and the priors from the model. It integrates
    β and σ² out to weigh every grid point, draws one, and then draws σ² and β. The weights are
    computed again only when another variable that they depend on has moved.

    Parameters
    ----------
    vars : list of random variables
        ``[beta, sigma2, index, ...]``. `beta` is flat, or Normal with a variance proportional
        to `sigma2`. `sigma2` is inverse Gamma, or ``pm.HalfFlat`` with a potential such as
        −log σ². Each `index` is a scalar ``pm.Categorical`` or ``pm.DiscreteUniform`` that
        picks a value from one axis of the grid.
    model : pymc.Model, optional
        By default, the model of the enclosing ``with`` block.

    Raises
    ------
    InputError
        If the model does not have this form.

    Examples
    --------
    >>> import pymc as pm
    >>> x, observed = np.arange(6.0), [0.3, 0.9, 2.4, 2.8, 4.4, 4.9]
    >>> with pm.Model():
    ...     slope = pm.Flat("slope")
    ...     variance = pm.InverseGamma("variance", 2, 1)
    ...     k = pm.DiscreteUniform("k", 0, 2)
    ...     reach = pm.math.constant([0.5, 1.0, 2.0])[k]
    ...     correlation = pm.math.exp(-np.abs(x[:, None] - x) / reach)
    ...     y = pm.MvNormal("y", slope * x, variance * correlation, observed=observed)
    ...     step = gs.custom_steps.GridBlockStep([slope, variance, k])
    >>> step.names
    ['slope', 'variance', 'k']
    """

    name = "grid_block"

    def __init__(self, vars: Sequence[Any], *, model: pm.Model | None = None) -> None:
        super().__init__(vars, model=model)
        graph = Graph(self.model)
        kinds = [graph.inputs[name].dtype.startswith("float") for name in self.names]
        if len(kinds) < 3 or kinds[:2] != [True, True] or graph.inputs[self.names[1]].ndim:
            raise self._refusal("it takes [coefficients, variance, index, ...], in that order")
        self._beta, self._sigma2, *self._indices = self.names
        terms = graph.terms_with(self.names)
        found = [
            gaussian
            for gaussian in gaussians(self.model)
            if self._beta in graph.depends_on(graph.express([gaussian.mean])[0])
        ]
        if len(found) != 1 or found[0].value.ndim != 1:
            raise self._refusal(
                f"{self._beta!r} must be in the mean of exactly one pm.MvNormal vector"
            )
        value, mean, covariance = graph.express(found[0][1:4])
        prior = [term.sum() for name, term in terms.items() if name not in found[0].terms]
        self._data = self._function(graph, [value, mean], self.names[:1], "its mean")
        self._covariance = self._function(graph, [covariance], self.names[1:], "its covariance")
        self._prior = self._function(graph, [pt.add(0.0, *prior)], self.names, "")
        self._axes = [self._axis(graph, name) for name in self._indices]
        if math.prod(map(len, self._axes)) > MAX_POINTS:
            raise self._refusal(f"the grid has more than {MAX_POINTS:,} points")

    def draw(self, values: Mapping[str, np.ndarray], rng: np.random.Generator) -> Values:
        posterior = self._posterior(values)
        point = linear.draw_points(posterior.log_probability, 1, rng)[0]
        beta, sigma2 = linear.draw_trend(posterior.factors[point], posterior.dof, rng)
        cell = np.unravel_index(point, [len(axis) for axis in self._axes])
        indices = [axis[k] for axis, k in zip(self._axes, cell, strict=True)]
        return dict(
            zip(
                self.names,
                [beta.reshape(np.shape(values[self._beta])), sigma2, *indices],
                strict=True,
            )
        )

    def log_conditional(self, values: Mapping[str, np.ndarray]) -> float:
        posterior = self._posterior(values)
        cell = [
            a.index(int(values[name])) for a, name in zip(self._axes, self._indices, strict=True)
        ]
        point = np.ravel_multi_index(cell, [len(axis) for axis in self._axes])
        beta, sigma2 = np.ravel(values[self._beta]), float(values[self._sigma2])
        rest = linear.log_trend(beta, sigma2, posterior.factors[point], posterior.dof)
        return float(posterior.log_probability[point]) + rest

    def _check(self) -> None:
        # The data may have been replaced, so nothing computed earlier can be trusted.
        self._seen: list[dict[str, np.ndarray]] = [{}, {}, {}]
        self._table: linear.GridPosterior | None = None
        self._kept: tuple[Floats, Floats] | None = None
        super()._check()

    def _posterior(self, values: Mapping[str, np.ndarray]) -> linear.GridPosterior:
        functions = self._data, self._covariance, self._prior
        others = [[name for name in f.names if name not in self.names] for f in functions]
        moved = [
            changed(seen, values, names) for seen, names in zip(self._seen, others, strict=True)
        ]
        if self._table is not None and not any(moved):
            return self._table
        first, self._table = self._table is None, None
        at = {name: values[name] for name in [*itertools.chain(*others), *self.names]}
        if first or moved[2]:
            self._conjugate = self._read_prior(at)
        prior_rows, count, log_prior = self._conjugate
        columns = self._read_columns(at)
        if first or moved[1]:
            self._kept = None
            if (others[0] or others[2]) and log_prior.size * len(columns) ** 2 <= KEPT_VALUES:
                self._kept = self._whitened(at, np.eye(len(columns)))
        if self._kept is None:
            white, log_dets = self._whitened(at, columns)
        else:
            white, log_dets = self._kept[0] @ columns, self._kept[1]
        prior_rows = np.broadcast_to(prior_rows, (len(white), *prior_rows.shape))
        rows = np.concatenate([white, prior_rows], axis=1)
        factors, dof = linear.factor_rows(rows), len(columns) - columns.shape[1] + 1 + count
        if dof <= 0 or (factors[0].diagonal() <= 1e-13 * np.linalg.norm(rows[0], axis=0)).any():
            raise self._refusal(
                "the posterior is improper, since the design is collinear or fits the data exactly"
            )
        self._table = linear.grid_posterior(factors, log_dets, dof, log_prior)
        return self._table

    def _points(self, at: Values) -> Iterator[Values]:
        for cell in itertools.product(*self._axes):
            yield at | {self._sigma2: 1.0} | dict(zip(self._indices, cell, strict=True))

    def _whitened(self, at: Values, columns: Floats) -> tuple[Floats, Floats]:
        """V^−½ times the columns, and log|V|, at every grid point."""
        white, log_dets = [], []
        for point in self._points(at):
            try:
                lower = np.linalg.cholesky(self._covariance(point)[0])
            except np.linalg.LinAlgError:
                where = ", ".join(f"{name} = {point[name]}" for name in self._indices)
                raise self._refusal(f"the covariance is not positive definite at {where}") from None
            white.append(solve_triangular(lower, columns, lower=True))
            log_dets.append(2 * np.log(lower.diagonal()).sum())
        return np.array(white), np.array(log_dets)

    def _read_columns(self, at: Values) -> Floats:
        """[D, y − offset], from the mean at β = 0 and along each axis."""
        shape = np.shape(at[self._beta])
        value, offset = self._data(at | {self._beta: np.zeros(shape)})
        units = STRIDE * np.eye(math.prod(shape)).reshape(-1, *shape)
        design = [(self._data(at | {self._beta: unit})[1] - offset) / STRIDE for unit in units]
        return np.column_stack(np.broadcast_arrays(*design, value - offset))

    def _read_prior(self, at: Values) -> tuple[Floats, float, Floats]:
        """The root of `Conjugate.gram`, its `count`, and log p(ψ) on the grid."""
        shape = np.shape(at[self._beta])
        size, zero = math.prod(shape), np.zeros(shape)
        points = list(self._points(at | {self._beta: zero}))
        log_prior = np.array([self._prior(point)[0] for point in points], dtype=float)
        likeliest = points[log_prior.argmax()]

        def density(beta: Floats, sigma2: float) -> float:
            return float(
                self._prior(likeliest | {self._beta: beta.reshape(shape), self._sigma2: sigma2})[0]
            )

        def square(beta: Floats) -> float:
            form = -2 * SMALL * density(beta, SMALL)
            return 0.0 if abs(form) < SMALL**0.75 else form

        units = STRIDE * np.eye(size)
        ahead, behind = (np.array([square(sign * unit) for unit in units]) for sign in (1, -1))
        gram = np.full((size + 1, size + 1), square(zero))
        pairs = np.array([[square(first + second) for first in units] for second in units])
        gram[:-1, :-1] = (pairs - ahead - ahead[:, None] + gram[-1, -1]) / (2 * STRIDE**2)
        gram[-1, :-1] = gram[:-1, -1] = (behind - ahead) / (4 * STRIDE)
        count = 2 * (density(zero, LARGE) - density(zero, LARGE * math.e) - 1)
        if not (np.isfinite(gram).all() and abs(count) < 1e12 and gram.max() < SMALL**-0.75):
            raise self._refusal(
                f"the priors of {self._beta!r} and {self._sigma2!r} are not conjugate. The "
                "variance must be inverse Gamma or a power, and the coefficients flat or Normal "
                "with a variance proportional to it"
            )
        lengths = np.sqrt(np.maximum(gram.diagonal(), 1e-300))
        spectrum, vectors = np.linalg.eigh(gram / lengths / lengths[:, None])
        return (vectors * np.sqrt(np.maximum(spectrum, 0.0))).T * lengths, count, log_prior

    def _function(self, graph: Graph, outputs: list[Any], own: list[str], part: str) -> Function:
        used = set().union(*map(graph.depends_on, outputs))
        if stray := used & set(self.names) - set(own):
            raise self._refusal(f"{listing(sorted(stray))} must not be in {part}")
        return graph.function(outputs)

    def _axis(self, graph: Graph, name: str) -> range:
        """The values that an index can take."""
        node = self.model[name].owner
        kinds = pm.Categorical.rv_type, pm.DiscreteUniform.rv_type
        if self.model[name].ndim or not isinstance(node.op, kinds):
            raise self._refusal(f"{name!r} must be a scalar pm.Categorical or pm.DiscreteUniform")
        parameters = graph.function(graph.express(node.op.dist_params(node)), once=True)
        start = self.model.initial_point(random_seed=0) if parameters.names else {}
        found = parameters(Natural(self._scales, start))
        if len(found) == 1:
            return range(found[0].size)
        if parameters.names:
            raise self._refusal(f"the bounds of {name!r} must be fixed")
        return range(int(found[0]), int(found[1]) + 1)

    def _refusal(self, reason: str) -> InputError:
        return InputError(f"GridBlockStep cannot update {listing(self.names)}: {reason}.")
