"""GaussianEffectsStep in models that the library knows nothing about, against dense algebra."""

import warnings
from types import SimpleNamespace

import cloudpickle
import numpy as np
import pymc as pm
import pytensor.tensor as pt
import pytest
from scipy import special, stats

import gibbsmith as gs
from gibbsmith.core import results
from gibbsmith.custom_steps import GaussianEffectsStep, StudentTScaleStep, gaussian_effects, harness
from gibbsmith.custom_steps.graph import Graph
from gibbsmith.custom_steps.kernels.shared import least_squares
from gibbsmith.custom_steps.transforms import NaturalValues, Transforms
from tests.support import assert_matches

pytestmark = [pytest.mark.slow, pytest.mark.both_stacks]

RNG = np.random.default_rng(0)
N = 60
# Whole numbers with zeros among them, and levels that no record has.
X, Y = RNG.integers(-2, 3, N), RNG.normal(3, 2, N).round(1)
A, B, C = RNG.integers(11, size=N), RNG.integers(6, size=N), RNG.integers(7, size=N)
SCHOOL = np.array([0, 0, 1, 1, 1, 2, 2, 4, 4, 4, 5, 5])


def scale(name="tau"):
    return pm.HalfNormal(name, 2)


def observe(mean, y=Y):
    pm.Normal("y", mean, scale("sigma"), observed=y)


def coefficients_alone():
    beta = pm.Normal("beta", [1, 0, -1], 5)
    observe(np.column_stack([X**0, X, X**2]) @ beta)
    return [beta]


def three_crossed_factors():
    a, b, tau = pm.Normal("a", 0, 100), pm.Normal("b"), scale()
    u, v, w = (pm.Normal(k, 0, tau, shape=n) for k, n in (("u", 12), ("v", 6), ("w", 7)))
    observe(a + b * X + u[A] + v[B] - 2 * w[C])
    return [a, b, u, v, w]


def effects_centred_on_their_parents():
    a, g = pm.Normal("a", 0, 100), pm.Normal("g")
    school = pm.Normal("school", a + g * np.arange(7), scale(), shape=7)
    room = pm.Normal("room", school[SCHOOL], scale("within"))
    observe(room[A])
    return [room, a, school, g]


def centred_and_crossed():
    a = pm.Normal("a", 0, 100)
    u, v = pm.Normal("u", a, 30 * scale(), shape=12), pm.Normal("v", 0, 50, shape=6)
    observe(u[A] + v[B])
    return [a, u, v]


def non_centred():
    a, z = pm.Normal("a"), pm.Normal("z", shape=12)
    observe(a + (scale() * z)[A])
    return [a, z]


def correlated_slopes():
    root = pm.LKJCholeskyCov("root", n=2, eta=2, sd_dist=pm.Exponential.dist(1.0))[0]
    line = pm.Normal("line", 0, 5, shape=2)
    u = pm.MvNormal("u", line, chol=root, shape=(12, 2))
    observe(u[A, 0] + u[A, 1] * X)
    return [line, u]


def non_centred_slopes():
    root = pm.LKJCholeskyCov("root", n=2, eta=2, sd_dist=pm.Exponential.dist(1.0))[0]
    z = pm.Normal("z", shape=(2, 12))
    u = pt.dot(root, z).T
    observe(u[A, 0] + u[A, 1] * X)
    return [z]


def a_matrix_of_dummies():
    u = pm.Normal("u", 0, scale(), shape=18)
    observe(np.column_stack([np.eye(12)[A], np.eye(6)[B]]) @ u)
    return [u]


def home_less_away():
    skill = pm.Normal("skill", 0, scale(), shape=12)
    observe(skill[A] - skill[C] - skill.mean())
    return [skill]


def a_table_with_two_likelihoods():
    row, column = pm.Normal("row", shape=(10, 1)), pm.Normal("column", shape=6)
    observe(row + column, Y.reshape(10, 6))
    pm.Normal("total", column.sum(), 0.01, observed=1.0)
    return [row, column]


def student_weights():
    a, u = pm.Normal("a"), pm.Normal("u", 0, scale(), shape=12)
    pm.Normal("y", a + u[A], tau=pm.Gamma("w", 2, 2, shape=N), observed=Y)
    return [a, u]


def a_loading_that_starts_at_zero():
    u, v = pm.Normal("u", shape=12), pm.Normal("v", shape=6)
    observe(pm.Normal("loading") * u[A] + v[B])
    return [u, v]


def latent_labels():
    u = pm.Normal("u", 0, 3, shape=6)
    observe(u[pm.Categorical("label", np.full(6, 1 / 6), shape=N)])
    return [u]


def correlated_errors():
    line = pm.Normal("line", 0, 5, shape=2)
    lags = np.abs(np.arange(N)[:, None] - np.arange(N))
    pm.MvNormal("y", line[0] + line[1] * X, scale() * 0.7**lags, observed=Y)
    return [line]


def missing_responses():
    u = pm.Normal("u", 0, scale(), shape=12)
    with warnings.catch_warnings(action="ignore"):
        observe(u[A], np.where(X == 2, np.nan, Y))
    return [u, pm.modelcontext(None)["y_unobserved"]]


def seconds_since_1970_and_prices_in_millions():
    a, b = pm.Normal("a", 0, 1e10), pm.Normal("b", 0, 10)
    u = pm.Normal("u", 0, scale(), shape=12)
    observe(a + b * (1.7e9 + 1e7 * X) + u[A], 2e6 + Y)
    return [a, b, u]


def a_large_known_baseline():
    u = pm.Normal("u", 0, scale(), shape=12)
    observe(1e9 + u[A], 1e9 + Y)
    return [u]


def the_neck_of_a_funnel():
    a = pm.Normal("a", 0, 10)
    school = pm.Normal("school", a, 1e-4, shape=7)
    room, v = pm.Normal("room", school[SCHOOL], 1e-5), pm.Normal("v", shape=6)
    observe(room[A] + v[B])
    return [a, school, room, v]


def dense(step, values):
    """The conditional's mean and precision, from the gradient of PyMC's joint density."""
    graph = Graph(step.model)
    inputs = [graph.inputs[name] for name in step.names]
    total = sum(term.sum() for term in graph.terms_with(step.names).values())
    gradient = graph.function(pt.grad(total, inputs), once=True)
    ends = np.cumsum([values[name].size for name in step.names])

    def at(vector):
        parts = zip(step.names, np.split(vector, ends[:-1]), strict=True)
        own = {name: part.reshape(values[name].shape) for name, part in parts}
        return np.concatenate(gradient(values | own), axis=None)

    pull = at(np.zeros(ends[-1]))
    precision = np.array([pull - at(unit) for unit in 2.0**40 * np.eye(ends[-1])]) / 2.0**40
    size = np.sqrt(precision.diagonal())
    return np.linalg.solve(precision / size / size[:, None], pull / size) / size, precision


def somewhere(model, rng):
    """Natural values away from the initial point."""
    point = {
        key: x + rng.normal(0, 0.5, x.shape) if x.dtype.kind == "f" else rng.integers(6, size=N)
        for key, x in model.initial_point().items()
    }
    return dict(NaturalValues(Transforms(model), point))


def response(step, values, noise):
    """The draw that is made of `noise`, a function of its length."""
    drawn = step.draw(values, SimpleNamespace(standard_normal=noise))
    return np.concatenate([drawn[name] for name in step.names], axis=None)


@pytest.mark.parametrize(
    "declare",
    [
        coefficients_alone,
        three_crossed_factors,
        effects_centred_on_their_parents,
        centred_and_crossed,
        non_centred,
        correlated_slopes,
        non_centred_slopes,
        a_matrix_of_dummies,
        home_less_away,
        a_table_with_two_likelihoods,
        student_weights,
        a_loading_that_starts_at_zero,
        latent_labels,
        correlated_errors,
        missing_responses,
        seconds_since_1970_and_prices_in_millions,
        a_large_known_baseline,
        the_neck_of_a_funnel,
    ],
)
def test_a_draw_has_exactly_the_mean_and_covariance_of_the_conditional(declare):
    with pm.Model() as model:
        step = GaussianEffectsStep(declare())
    step, rng = cloudpickle.loads(cloudpickle.dumps(step)), np.random.default_rng(1)
    for values in (
        dict(NaturalValues(Transforms(model), model.initial_point())),
        somewhere(model, rng),
    ):
        mean, precision = dense(step, values)
        root, centre = np.linalg.cholesky(precision).T, response(step, values, np.zeros)
        np.testing.assert_allclose(root @ (centre - mean), 0, atol=1e-3)
        # A draw is linear in its noise, so unit vectors give a root of its covariance.
        units = np.eye(step._ends[-1])
        moves = [response(step, values, lambda _, e=e: e) - centre for e in units]
        white = root @ np.transpose(moves)
        np.testing.assert_allclose(white @ white.T, np.eye(mean.size), atol=1e-3)


@pytest.mark.parametrize(
    ("declare", "sets", "paths"),
    [
        (three_crossed_factors, [1, 1, 12, 6, 7], 3),
        (effects_centred_on_their_parents, [12, 1, 7, 1], 1),
        (correlated_slopes, [1, 1, 12, 12], 1),
    ],
)
def test_factors_are_found_and_nested_ones_take_one_elimination(declare, sets, paths, monkeypatch):
    with pm.Model() as model:
        step = GaussianEffectsStep(declare())
    harness.check_conditional(step)
    calls, regress = [], least_squares.regress
    monkeypatch.setattr(least_squares, "regress", lambda *a: calls.append(1) or regress(*a))
    step.draw(somewhere(model, np.random.default_rng(0)), np.random.default_rng(0))
    assert (np.diff(step._map.starts).tolist(), len(step._solver.paths)) == (sets, paths)
    # The second finds that nothing is left.
    assert paths > 1 or len(calls) == 2


@pytest.mark.parametrize(
    ("term", "cause"),
    [
        (lambda a, u: observe(a * u[A]), "mean of 'y' is not linear"),
        (lambda a, u: observe(a + pt.exp(u[A])), "mean of 'y' is not linear"),
        (lambda a, u: observe(a + pt.maximum(u[A], -1e6)), "mean of 'y' is not linear"),
        (lambda a, u: observe(a + u[A] + 1e-3 * pt.sin(a)), "mean of 'y' is not linear"),
        (lambda a, u: pm.Normal("y", u[A], pt.exp(a), observed=Y), "scale of 'y' depends on 'a'"),
        (lambda a, u: pm.StudentT("y", 4, mu=a + u[A], observed=Y), "term 'y' is not a pm.Normal"),
        (lambda a, u: pm.Potential("y", -abs(u).sum()), "term 'y' is not a pm.Normal"),
        (lambda a, u: pm.Poisson("y", pt.exp(a + u[A]), observed=A), "term 'y' is not a pm.Normal"),
    ],
)
def test_another_form_is_refused_with_its_cause(term, cause):
    with pm.Model():
        a, u = pm.Normal("a"), pm.Normal("u", shape=12)
        term(a, u)
        with pytest.raises(gs.InputError, match=f"cannot update 'a'.*{cause}"):
            GaussianEffectsStep([a, u])


@pytest.mark.parametrize(
    "prior",
    [
        lambda: pm.Laplace("u", 0, 1, shape=12),
        lambda: pm.ZeroSumNormal("u", shape=12),
        lambda: pm.Normal("u", shape=12, transform=pm.distributions.transforms.ordered),
    ],
)
def test_another_prior_is_refused(prior):
    with pm.Model(), pytest.raises(gs.InputError, match=r"'u' is not a plain pm\.Normal"):
        GaussianEffectsStep([prior()])


def test_too_many_dense_columns_are_refused():
    with pm.Model():
        u = pm.Normal("u", shape=gaussian_effects.MAX_SETS + 10)
        observe(u[A] - u.mean())
        with pytest.raises(gs.InputError, match="more than 200 covariates and factors"):
            GaussianEffectsStep([u])


def test_new_data_of_another_length_are_followed():
    with pm.Model():
        u = pm.Normal("u", 0, 2, shape=12)
        pm.Normal("y", u[pm.Data("group", A)], 1, observed=pm.Data("data", Y))
        step = GaussianEffectsStep([u])
        pm.set_data({"group": B[:20], "data": Y[:20]})
        idata = pm.sample(1000, tune=0, step=[step], cores=1, random_seed=1, progressbar=False)
    exact = np.bincount(B[:20], Y[:20], 12) / (np.bincount(B[:20], minlength=12) + 0.25)
    assert_matches(results.chains_of(idata, "u"), exact)


def test_with_nuts_and_student_weights_it_gives_the_posterior_found_by_quadrature():
    y, group = np.r_[Y[:17], 30.0], np.arange(18) % 6
    with pm.Model():
        a, tau = pm.Normal("a", 0, 5), pm.Gamma("tau", 4, 4)
        u, w = pm.Normal("u", a, tau, shape=6), pm.Gamma("w", 2, 2, shape=18)
        pm.Normal("y", u[group], 1.5 / pt.sqrt(w), observed=y)
        steps = [GaussianEffectsStep([a, u]), StudentTScaleStep([w])]
        idata = pm.sample(1500, step=steps, chains=2, cores=2, random_seed=1, progressbar=False)
    level, spread = np.linspace(-3, 9, 121), np.linspace(0.05, 4, 80)
    effect = np.arange(-9, 15, 0.03)
    fits = stats.t.pdf(y.reshape(3, 6, 1), 4, effect, 1.5).prod(axis=0)
    density = np.log(stats.norm.pdf(effect, level[:, None, None], spread[:, None]) @ fits.T).sum(-1)
    mass = special.softmax(density - level[:, None] ** 2 / 50 + 3 * np.log(spread) - 4 * spread)
    assert_matches(results.chains_of(idata, "a"), mass.sum(axis=1) @ level)
    assert_matches(results.chains_of(idata, "tau"), mass.sum(axis=0) @ spread)
