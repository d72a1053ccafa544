"""What NUTS is given, in every variant: its density and gradient at a few points.

Nothing is compiled or sampled. Each model's own tests compare one run of NUTS with Gibbs.
"""

from functools import cache
from unittest import mock

import numpy as np
import pytensor
import pytest
import xarray as xr

import gibbsmith as gs
from gibbsmith.core import compat
from gibbsmith.custom_steps.graph import Function
from gibbsmith.models import sampling
from gibbsmith.models.sampling import Sample
from tests.contract.test_verbs import declared_terms
from tests.models import examples
from tests.models.examples import EXAMPLES

pytestmark = [pytest.mark.slow, pytest.mark.filterwarnings("ignore::gibbsmith.FitWarning")]

POINTS = 4


class Probe:
    """A model's NUTS form, at points that are scattered about its start."""

    def __init__(self, model):
        self.model = model
        with mock.patch.object(sampling, "_sample", self.sample):
            #: What `fit` makes of the points, had NUTS drawn them.
            self.idata = model.fit("nuts", draws=POINTS, chains=1, random_seed=1)

    def sample(self, declared, *_, **__):
        self.declared, rng = declared, np.random.default_rng(1)
        start = declared.initial_point(random_seed=1)
        self.points = [
            {name: value + rng.normal(0, 0.3, value.shape) for name, value in start.items()}
            for _ in range(POINTS)
        ]
        named = declared.free_RVs + declared.deterministics
        values = self.at_points(declared.replace_rvs_by_values(named))
        draws = {variable.name: found[None] for variable, found in zip(named, values, strict=True)}
        self.draws = draws
        return Sample(draws, xr.Dataset(), {})

    def function(self, outputs):
        return Function(outputs, {v.name: v for v in self.declared.value_vars}, once=True)

    def at_points(self, outputs):
        return list(map(np.array, zip(*map(self.function(outputs), self.points), strict=True)))

    def log_density(self, names):
        """The sum of some terms at each point, on the variables' natural scale."""
        return self.at_points([self.declared.logp([self.declared[n] for n in names], False)])[0]


def assert_parallel(first, second):
    """Two log densities vary over the points, and differ by a constant."""
    assert np.ptp(first) > 1e-3
    assert np.ptp(first - second) < 1e-5


@cache
def probe(name):
    return Probe(examples.model(name))


@examples.every_variant
def test_the_gradient_is_the_slope_of_the_density(name):
    own, rng = probe(name), np.random.default_rng(2)
    variables = own.declared.value_vars
    density = own.function([own.declared.logp()])
    gradient = own.function(pytensor.grad(own.declared.logp(), variables))
    for point in own.points[:2]:
        for variable, slope in zip(variables, gradient(point), strict=True):
            x = point[variable.name]
            step = rng.normal(0, 1e-5, x.shape)
            ahead, behind = (density(point | {variable.name: x + h})[0] for h in (step, -step))
            rounding = 1e-13 * max(abs(ahead), 100)
            expected = pytest.approx(np.sum(slope * step), rel=1e-5, abs=rounding)
            assert (ahead - behind) / 2 == expected, variable.name


@examples.each([name for name, example in EXAMPLES.items() if example.adds_up])
def test_the_likelihood_is_the_one_that_the_kernels_compute(name):
    own = probe(name)
    ((key, pointwise),) = compat.group(own.idata, "log_likelihood").data_vars.items()
    assert_parallel(own.log_density([key]), pointwise.to_numpy()[0].sum(axis=1))


@examples.each(["mixture", "mixture-table", "regression-meta"])
def test_or_else_the_one_that_is_checked_against_the_score(name):
    own = probe(name)
    plain, trace = own.model.to_pymc(own.idata)
    # It draws the rounding errors afresh.
    for key in {"rounding"} & set(own.draws):
        trace["posterior"][key].values[...] = own.draws[key]
    (expected,) = declared_terms(plain, trace, ["y"])
    assert_parallel(own.log_density(["y"]), expected[0].sum(axis=1))


@examples.every_variant
def test_a_prior_that_the_result_reports_is_the_declared_one(name):
    own = probe(name)
    reported = compat.group(own.idata, "log_prior")
    for key in {rv.name for rv in own.declared.free_RVs} & set(reported.data_vars):
        assert np.ptp(own.log_density([key]) - reported[key].to_numpy()[0]) < 1e-6, key
    assert np.isfinite(reported.to_dataarray()).all()


@examples.every_variant
def test_the_result_has_the_form_of_a_gibbs_fit_and_serves_every_analysis(name):
    own, gibbs = probe(name), examples.fit(name)
    forms = [compat.group(idata, "posterior").data_vars for idata in (own.idata, gibbs)]
    assert {k: v.dims for k, v in forms[0].items()} == {k: v.dims for k, v in forms[1].items()}
    assert np.isfinite(examples.analyses(name, own.model, own.idata)["score"]).all()


@examples.each([name for name in EXAMPLES if type(examples.model(name)) is gs.RobustHierarchical])
def test_the_rescaled_hierarchical_priors_are_the_plain_ones_times_a_jacobian(name):
    own = probe(name)
    declared, plain = own.declared, ["mu", "theta", "sigma2_group"]
    raw = [f"{key}_raw" for key in ("mu", "theta", "sigma") if f"{key}_raw" in declared.named_vars]
    made = own.function(declared.replace_rvs_by_values([declared[k] for k in plain[: len(raw)]]))

    def log_jacobian(point):
        def at(key, step):
            return np.concatenate(made(point | {key: point[key] + step}), axis=None)

        steps = [(k, h.reshape(point[k].shape)) for k in raw for h in 1e-5 * np.eye(point[k].size)]
        return np.linalg.slogdet([at(k, h) - at(k, -h) for k, h in steps])[1]

    priors = own.log_density([term.name for term in declared.free_RVs + declared.potentials])
    centred, trace = own.model.to_pymc(own.idata)
    terms = declared_terms(centred, trace, [rv.name for rv in centred.free_RVs])
    jacobians = [log_jacobian(point) for point in own.points]
    assert_parallel(priors, sum(term[0].sum(axis=1) for term in terms) + jacobians)
