import itertools

import cloudpickle
import numpy as np
import pymc as pm
import pytensor.tensor as pt
import pytest
from scipy import stats

import gibbsmith as gs
from gibbsmith.custom_steps import GridBlockStep, MissingGaussianStep, harness
from gibbsmith.custom_steps.kernels.shared import linear_model
from tests.support import assert_matches

pytestmark = [pytest.mark.slow, pytest.mark.both_stacks]

X = np.array([0.0, 0.4, 1.1, 1.5, 2.6, 3.0, 3.9, 5.0])
Y = np.array([1.2, 1.9, 1.7, 2.8, 2.1, 3.4, 4.6, 4.1])
DESIGN = np.column_stack([np.ones(8), X])
REACH, NOISE, WEIGHTS = np.array([0.3, 1.0, 3.0]), np.array([0.1, 0.6]), np.array([0.5, 0.3, 0.2])
CENTRE, SPREAD = np.array([1.0, 0.5]), np.array([2.0, 0.7])
CELLS = list(itertools.product(range(3), (1, 2)))


def correlation(reach, noise):
    """A Cauchy correlation, which the library itself does not have."""
    return 1 / (1 + ((X[:, None] - X) / reach) ** 2) + noise * np.eye(8)


def declare(prior="conjugate", observed=Y, design=DESIGN, jitter=0.0, shifted=False):
    with pm.Model() as model:
        if prior == "reference":
            s = pm.HalfFlat("s")
            pm.Potential("scale_prior", -pt.log(s))
            b = pm.Flat("b", shape=2)
        else:
            s = pm.HalfNormal("s") if prior == "half-normal" else pm.InverseGamma("s", 3.0, 2.0)
            b = pm.Normal("b", CENTRE, SPREAD * (1 if prior == "independent" else pt.sqrt(s)))
        i, j = pm.Categorical("i", WEIGHTS), pm.DiscreteUniform("j", 1, 2)
        v = correlation(pt.constant(REACH)[i], pt.constant(NOISE)[j - 1])
        mean = design @ b + (pm.Normal("shift", 0.0, 2.0) * np.sin(X) if shifted else 0.0)
        pm.MvNormal("y", mean, s * v + jitter * np.eye(8), observed=observed)
    return model


def block(model):
    return GridBlockStep([model[name] for name in "bsij"], model=model)


def marginal(i, j):
    """The scale matrix of y's Student t, with β and σ² integrated out."""
    return (correlation(REACH[i], NOISE[j - 1]) + DESIGN * SPREAD**2 @ DESIGN.T) * 2 / 3


def exact(kept=slice(None), y=Y):
    return {
        (i, j): np.log(WEIGHTS[i])
        + stats.multivariate_t((DESIGN @ CENTRE)[kept], marginal(i, j)[kept][:, kept], 6).logpdf(
            y[kept]
        )
        for i, j in CELLS
    }


START = {"b": np.zeros(2), "s": 1.0, "i": 0, "j": 1}


@pytest.mark.parametrize("prior", ["conjugate", "reference"])
def test_the_conditional_is_the_joint(prior):
    harness.check_conditional(block(declare(prior)))


def test_the_conditional_follows_another_variable_in_the_mean():
    harness.check_conditional(block(declare(shifted=True)))


def test_the_conditional_holds_under_a_trend_a_million_times_the_noise():
    step = block(declare("reference", observed=Y + 1e6 * X))
    plain = block(declare("reference"))
    found, expected = (s._posterior(START).log_probability for s in (step, plain))
    np.testing.assert_allclose(found, expected, atol=1e-7)


def test_a_pickled_step_draws_the_whole_grid_in_its_exact_proportions():
    step, rng = cloudpickle.loads(cloudpickle.dumps(block(declare()))), np.random.default_rng(1)
    draws = [step.draw(START, rng) for _ in range(4000)]
    harness.check_enumeration([(draw["i"], draw["j"]) for draw in draws], exact())


def test_it_preserves_the_joint_distribution():
    with pm.Model():
        s = pm.InverseGamma("s", 3.0, 2.0)
        b = pm.Normal("b", CENTRE, SPREAD * pt.sqrt(s))
        i = pm.Categorical("i", WEIGHTS)
        pm.MvNormal("y", DESIGN @ b, s * correlation(pt.constant(REACH)[i], 0.1))
        step = GridBlockStep([b, s, i])

    def prior(rng):
        s = 2 / rng.gamma(3)
        return {"s": s, "b": rng.normal(CENTRE, SPREAD * s**0.5), "i": rng.choice(3, p=WEIGHTS)}

    def law(p):
        return DESIGN @ p["b"], p["s"] * correlation(REACH[p["i"]], 0.1)

    harness.check_joint(
        prior,
        lambda p, rng: rng.multivariate_normal(*law(p)),
        lambda p, y, rng: step.draw(p | {"y": y}, rng),
        lambda p, y: {
            "slope": p["b"][1],
            "s": p["s"],
            "i": p["i"],
            "log_likelihood": stats.multivariate_normal.logpdf(y, *law(p)),
        },
        replicates=600,
        sweeps=2,
    )


def test_the_papers_printed_determinant_is_refused(monkeypatch):
    right = linear_model.log_evidence
    printed = [
        np.linalg.slogdet(DESIGN.T @ correlation(REACH[i], NOISE[j - 1]) @ DESIGN)[1]
        for i, j in CELLS
    ]

    def wrong(factor, log_det, dof):
        ours = np.log(factor.diagonal(axis1=-2, axis2=-1)[..., :-1]).sum(axis=-1)
        return right(factor, log_det, dof) + ours - 0.5 * np.array(printed)

    monkeypatch.setattr(linear_model, "log_evidence", wrong)
    with pytest.raises(gs.InputError, match="log-density ratio"):
        block(declare("reference"))


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"prior": "independent"}, "cannot update 'b'"),
        ({"prior": "half-normal"}, "'b' and 's' are not conjugate"),
        ({"jitter": 0.05}, "cannot update .*'y'"),
        ({"prior": "reference", "design": np.ones((8, 2))}, "collinear"),
        ({"jitter": -0.5}, "not positive definite at i = "),
    ],
)
def test_a_model_of_another_form_is_refused(options, message):
    with pytest.raises(gs.InputError, match=message):
        block(declare(**options))


def test_an_unknown_term_is_named():
    with declare() as model:
        pm.Potential("pull", -pt.abs(model["b"][0]))
    with pytest.raises(gs.InputError, match="'pull'"):
        block(model)


def test_variables_in_the_wrong_order_are_refused():
    model = declare()
    with pytest.raises(gs.InputError, match="in that order"):
        GridBlockStep([model[name] for name in "sbij"], model=model)


def test_new_data_are_read_before_the_next_chain():
    with pm.Model():
        s, b, i = pm.InverseGamma("s", 3.0, 2.0), pm.Flat("b"), pm.Categorical("i", WEIGHTS)
        v = correlation(pt.constant(REACH)[i], 0.1)
        pm.MvNormal("y", b * np.ones(8), s * v, observed=pm.Data("data", Y))
        step = GridBlockStep([b, s, i])
        pm.set_data({"data": Y + 1000})
    step.begin_chain(np.random.default_rng(0))
    assert abs(step.draw({"b": 0.0, "s": 1.0, "i": 0}, step.rng)["b"] - 1003) < 20


@pytest.mark.filterwarnings("ignore::pymc.exceptions.ImputationWarning")
def test_with_missing_values_and_nuts_it_gives_the_exact_posterior():
    kept = np.arange(8) != 3
    model = declare(observed=np.where(kept, Y, np.nan), shifted=True)
    steps = [block(model), MissingGaussianStep([model["y_unobserved"]], model=model)]
    options = {"chains": 2, "cores": 1, "progressbar": False, "compute_convergence_checks": False}
    posterior = pm.sample(
        1200, tune=200, step=steps, model=model, random_seed=1, **options
    ).posterior
    shifts = np.linspace(-5, 5, 201)
    table = np.array([list(exact(kept, Y - shift * np.sin(X)).values()) for shift in shifts])
    table = np.exp(table + stats.norm(0, 2).logpdf(shifts)[:, None])
    table /= table.sum()
    assert_matches(posterior["shift"], table.sum(axis=1) @ shifts)
    assert_matches(posterior["i"], table.sum(axis=0) @ [i for i, _ in CELLS])
    assert_matches(posterior["j"], table.sum(axis=0) @ [j for _, j in CELLS])
