"""The block step for a Gaussian linear model whose correlation parameters lie on a grid."""

import itertools
import math
from collections.abc import Iterator

import numpy as np
import pymc as pm
from scipy.linalg import solve_triangular

from gibbsmith.core.checks import listing
from gibbsmith.core.types import Floats, Values
from gibbsmith.custom_steps.base import Cached, GibbsStep
from gibbsmith.custom_steps.graph import Graph, gaussians, total
from gibbsmith.custom_steps.kernels.shared import linear_model
from gibbsmith.custom_steps.transforms import Point

MAX_POINTS = 100_000

#: The most values of V^−½ over the whole grid that are kept between draws: 400 MB.
KEPT_VALUES = 50_000_000

# The quadratic form dominates the log prior at σ² = SMALL, and the power of σ² at σ² = LARGE.
SMALL, LARGE = 2.0**-200, 2.0**200

#: Slopes in β are measured this far from zero.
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

    def _read_model(self, graph: Graph) -> None:
        floats = [graph.inputs[name].dtype.startswith("float") for name in self.names]
        if len(floats) < 3 or floats[:2] != [True, True] or graph.inputs[self.names[1]].ndim:
            raise self._refusal("it takes [coefficients, variance, index, ...], in that order")
        self._beta, self._sigma2, *self._indices = self.names
        found = [
            gaussian
            for gaussian in gaussians(self.model)
            if self._beta in graph.depends_on(graph.express([gaussian.mean])[0])
        ]
        if len(found) != 1 or found[0].value.ndim != 1:
            raise self._refusal(f"{self._beta!r} must be in the mean of one pm.MvNormal vector")
        (y,) = found
        value, mean, covariance = graph.express([y.value, y.mean, y.covariance])
        self._data, self._covariance = graph.function([value, mean]), graph.function([covariance])
        if stray := set(self._data.names) & set(self.names[1:]):
            raise self._refusal(f"{listing(sorted(stray))} must not be in its mean")
        if self._beta in self._covariance.names:
            raise self._refusal(f"{self._beta!r} must not be in its covariance")
        terms = graph.terms_with(self.names)
        self._prior = graph.function([total(terms[k] for k in terms if k not in y.terms)])
        self._axes = [self._axis(graph, name) for name in self._indices]
        self._shape = [len(axis) for axis in self._axes]
        if math.prod(self._shape) > MAX_POINTS:
            raise self._refusal(f"the grid has more than {MAX_POINTS:,} points")
        self._conjugate = Cached(self, self._read_prior, self._prior)
        self._inverse_roots = Cached(self, self._whiten, self._covariance)
        self._posterior = Cached(
            self, self._grid_posterior, self._data, self._covariance, self._prior
        )

    def draw(self, values: Point, rng: np.random.Generator) -> Values:
        log_probability, factors, dof = self._posterior(values)
        point = linear_model.draw_points(log_probability, 1, rng)[0]
        beta, sigma2 = linear_model.draw_trend(factors[point], dof, rng)
        cell = zip(self._indices, self._axes, np.unravel_index(point, self._shape), strict=True)
        trend = {self._beta: beta.reshape(np.shape(values[self._beta])), self._sigma2: sigma2}
        return trend | {name: axis[k] for name, axis, k in cell}

    def log_conditional(self, values: Point) -> float:
        log_probability, factors, dof = self._posterior(values)
        axes = zip(self._indices, self._axes, strict=True)
        point = np.ravel_multi_index([a.index(int(values[name])) for name, a in axes], self._shape)
        beta, sigma2 = np.ravel(values[self._beta]), float(values[self._sigma2])
        return log_probability[point] + linear_model.log_trend(beta, sigma2, factors[point], dof)

    def _grid_posterior(self, at: Values) -> linear_model.GridPosterior:
        """p(ψ | y) on the grid. The prior enters as pseudo-observations under the whitened data."""
        prior_rows, count, log_prior = self._conjugate(at)
        columns = self._read_columns(at)
        # Keeping V^−½ pays only if other variables move the data, the mean or the prior.
        reused = self._posterior.others != self._inverse_roots.others
        if reused and log_prior.size * len(columns) ** 2 <= KEPT_VALUES:
            inverse_roots, log_dets = self._inverse_roots(at)
            white = inverse_roots @ columns
        else:
            white, log_dets = self._whiten(at, columns)
        prior_rows = np.broadcast_to(prior_rows, (len(white), *prior_rows.shape))
        rows = np.concatenate([white, prior_rows], axis=1)
        factors, dof = linear_model.gram_cholesky(rows), len(columns) - columns.shape[1] + 1 + count
        if dof <= 0 or (factors[0].diagonal() <= 1e-13 * np.linalg.norm(rows[0], axis=0)).any():
            raise self._refusal(
                "the posterior is improper, since the design is collinear or fits the data exactly"
            )
        return linear_model.grid_posterior(factors, log_dets, dof, log_prior)

    def _points(self, at: Values) -> Iterator[Values]:
        """The values at each grid point in turn, with σ² = 1."""
        for cell in itertools.product(*self._axes):
            yield at | {self._sigma2: 1.0} | dict(zip(self._indices, cell, strict=True))

    def _whiten(self, at: Values, columns: Floats | None = None) -> tuple[Floats, Floats]:
        """L⁻¹ `columns` (or L⁻¹ alone) and log |V| at every grid point, where V = LLᵀ."""
        white, log_dets = [], []
        for point in self._points(at):
            try:
                lower = np.linalg.cholesky(self._covariance(point)[0])
            except np.linalg.LinAlgError:
                where = ", ".join(f"{name} = {point[name]}" for name in self._indices)
                raise self._refusal(f"the covariance is not positive definite at {where}") from None
            columns = np.eye(len(lower)) if columns is None else columns
            white.append(solve_triangular(lower, columns, lower=True))
            log_dets.append(2 * np.log(lower.diagonal()).sum())
        return np.array(white), np.array(log_dets)

    def _read_columns(self, at: Values) -> Floats:
        """The n × (p + 1) matrix [D, y − offset], by differences of the mean from β = 0."""
        shape = np.shape(at[self._beta])
        value, offset = self._data(at | {self._beta: np.zeros(shape)})
        units = STRIDE * np.eye(math.prod(shape)).reshape(-1, *shape)
        design = [(self._data(at | {self._beta: unit})[1] - offset) / STRIDE for unit in units]
        return np.column_stack(np.broadcast_arrays(*design, value - offset))

    def _read_prior(self, at: Values) -> tuple[Floats, float, Floats]:
        """Read the prior p(ψ) (σ²)^−(1 + count/2) exp(−[β −1] gram [β −1]ᵀ / 2σ²) by differences.

        Returns rows whose cross product is `gram`, the `count`, and log p(ψ) on the grid.
        """
        shape = np.shape(at[self._beta])
        size, zero = math.prod(shape), np.zeros(shape)
        points = list(self._points(at | {self._beta: zero}))
        log_prior = np.array([self._prior(point)[0] for point in points], dtype=float)
        likeliest = points[log_prior.argmax()]

        def density(beta: Floats, sigma2: float) -> float:
            point = likeliest | {self._beta: beta.reshape(shape), self._sigma2: sigma2}
            return float(self._prior(point)[0])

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

    def _axis(self, graph: Graph, name: str) -> range:
        """The values that an index can take."""
        rv, kinds = self.model[name], (pm.Categorical.rv_type, pm.DiscreteUniform.rv_type)
        if rv.ndim or not isinstance(rv.owner.op, kinds):
            raise self._refusal(f"{name!r} must be a scalar pm.Categorical or pm.DiscreteUniform")
        if isinstance(rv.owner.op, pm.Categorical.rv_type):
            return range(self._count_categories(graph, rv))
        bounds = graph.function(graph.parameters(rv), once=True)
        if bounds.names:
            raise self._refusal(f"the bounds of {name!r} must be fixed")
        lower, upper = bounds({})
        return range(int(lower), int(upper) + 1)
