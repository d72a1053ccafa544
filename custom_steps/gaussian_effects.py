"""The joint draw of Normal coefficients and group effects."""

from typing import Any

import numpy as np
import pymc as pm
import pytensor.tensor as pt

from gibbsmith.core.checks import listing
from gibbsmith.core.types import Floats, Ints, Values
from gibbsmith.custom_steps.affine import MAX_SETS, Affine, JacobianReader, NotAffine, Packing
from gibbsmith.custom_steps.base import Cached, GibbsStep
from gibbsmith.custom_steps.graph import Graph, gaussians
from gibbsmith.custom_steps.kernels.shared.least_squares import LeastSquares
from gibbsmith.custom_steps.transforms import Point

#: Slopes are differences over so long a step that no offset in the data costs them a digit.
STRIDE = 2.0**64

#: A mean may stray from the linear one by this many standard deviations, as rounding makes it.
SLACK = 1e-6


def _normals(model: pm.Model) -> dict[str, tuple[Any, Any, Any]]:
    """Each Normal term as independent errors, with their sds and the term's scale parameter.

    The errors of a multivariate Normal are whitened: L⁻¹ (y − mean), for the covariance LLᵀ.
    """
    found = {}
    for rv in model.basic_RVs:
        if isinstance(rv.owner.op, pm.Normal):
            mean, sd = rv.owner.op.dist_params(rv.owner)
            found[rv.name] = rv - mean, sd, sd
    for terms, value, mean, covariance, missing in gaussians(model):
        if missing is None:
            root, unit = pt.linalg.cholesky(covariance), pt.eye(covariance.shape[-1])
            inverse = pt.linalg.solve_triangular(root, unit, lower=True, b_ndim=2)
            found[terms[0]] = pt.matmul(inverse, (value - mean)[..., None]), 1.0, covariance
    return found


class GaussianEffectsStep(GibbsStep):
    """Draws Normal coefficients and group effects together, from their exact conditional.

    Every term in which they appear must be Normal, with a mean that is linear in them. The step
    finds that linear map, and its factors, from the model itself. Standard deviations may be any
    expressions of the other variables, such as the weights of `StudentTScaleStep`.

    Parameters
    ----------
    vars : list of Normal or MvNormal variables
        Of any shapes. Give all the coefficients and effects to one step.
    model : pymc.Model, optional
        By default, the model of the enclosing ``with`` block.

    Raises
    ------
    InputError
        If a term is not Normal, or not linear in the variables, or if they set a scale.

    Examples
    --------
    >>> import pymc as pm
    >>> with pm.Model():
    ...     level, spread = pm.Normal("level", 0, 10), pm.HalfNormal("spread", 2)
    ...     batch = pm.Normal("batch", 0, spread, shape=2)
    ...     y = pm.Normal("y", level + batch[[0, 0, 1]], 1, observed=[4.1, 3.8, 6.0])
    ...     step = gs.custom_steps.GaussianEffectsStep([level, batch])
    >>> step.names
    ['level', 'batch']
    """

    name = "gaussian_effects"
    _accepted = (
        "a pm.Normal or a whole pm.MvNormal. For a logistic term use PolyaGammaStep. Student-t "
        "errors can be declared as Normal ones with the weights of StudentTScaleStep"
    )

    def _rows(self) -> dict[str, tuple[Any, Any, Any]]:
        """The terms that can be rows of the least-squares problem, as `_normals` gives them."""
        return _normals(self.model)

    def _read_model(self, graph: Graph) -> None:
        normals = self._rows()
        for name in self.names:
            if name not in normals or self.model.rvs_to_transforms[self.model[name]] is not None:
                raise self._refusal(f"{name!r} is not a plain pm.Normal or pm.MvNormal")
        self._terms = list(graph.terms_with(self.names))
        if others := [name for name in self._terms if name not in normals]:
            raise self._refusal(f"the term {listing(others)} is not {self._accepted}")
        errors, sds, spreads = (
            graph.express(parts) for parts in zip(*map(normals.get, self._terms), strict=True)
        )
        for name, spread in zip(self._terms, spreads, strict=True):
            if used := graph.depends_on(spread) & set(self.names):
                raise self._refusal(f"the scale of {name!r} depends on {listing(sorted(used))}")
        self._errors, self._sds = graph.function(errors), graph.function(sds)
        self._map: Affine | None = None
        self._solver, self._current_map = LeastSquares(), Cached(self, self._read_map, self._errors)

    def draw(self, values: Point, rng: np.random.Generator) -> Values:
        return self._solve(*self._linearise(values), rng)

    def _solve(self, now: Floats, errors: Floats, sd: Floats, rng: np.random.Generator) -> Values:
        """Solve least squares with fresh noise in every row (Papandreou and Yuille, 2010)."""
        shift = self._solver.solve(1 / (sd * sd), sd * rng.standard_normal(sd.size) - errors)
        return self._packing.unpack(now + shift)

    def log_conditional(self, values: Point) -> float:
        return -0.5 * float(np.sum(self._standardised(values) ** 2))

    def _standardised(self, values: Point) -> Floats:
        """The errors over their sds, by the linear map that the draw relies on."""
        now, _, sd = self._linearise(values)
        found = self._current_map(values)
        return (found.offset + found.terms(now).sum(0)) / sd

    def _linearise(self, values: Point) -> tuple[Floats, Floats, Floats]:
        """Give the solver the errors' Jacobian in the step's variables, and confirm linearity.

        Returns those variables as one vector, the errors of all terms, and the errors' sds.
        """
        given = {name: values[name] for name in self._errors.names}
        parts = self._errors(given)
        self._ends = np.cumsum([part.size for part in parts])
        errors, sd = np.concatenate(parts, axis=None), np.empty(self._ends[-1])
        for part, end, own in zip(parts, self._ends, self._sds(values), strict=True):
            sd[end - part.size : end].reshape(part.shape)[...] = own
        rows: Ints = np.flatnonzero(~(np.isfinite(errors) & (sd > 0) & (sd < np.inf)))
        if rows.size:
            raise FloatingPointError(f"The term {self._terms_of(rows)} has no finite density.")
        try:
            found, now = self._current_map(given), self._packing.pack(given)
            if (rows := found.wrong_rows(now, errors, SLACK * sd)).size:
                raise NotAffine(rows)
        except NotAffine as fault:
            raise self._refusal(
                f"the mean of {self._terms_of(fault.rows)} is not linear in them"
                if fault.rows is not None
                else f"they make more than {MAX_SETS} covariates and factors. An array counts once "
                "for each element if a record's mean has many of its elements"
            ) from None
        return now, errors, sd

    def _read_map(self, given: Values) -> Affine:
        """The errors as an affine function of the step's variables."""

        def evaluate(vector: Floats) -> Floats:
            return np.concatenate(self._errors(given | self._packing.unpack(vector)), axis=None)

        self._packing = Packing(given, self.names, sort=True)
        self._map = JacobianReader(evaluate, self._packing.bounds, -STRIDE, STRIDE).read(self._map)
        self._solver.load(self._map.slopes, self._map.places, self._map.starts)
        return self._map

    def _terms_of(self, rows: Ints) -> str:
        """The names of the terms that hold these rows, for a message."""
        terms = np.unique(np.searchsorted(self._ends, rows, side="right"))
        return listing([self._terms[k] for k in terms])
