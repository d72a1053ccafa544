import numpy as np
import pymc as pm
import pytest
from scipy import stats

import gibbsmith as gs
from gibbsmith.custom_steps import MissingGaussianStep, harness
from tests.support import assert_matches

pytestmark = [
    pytest.mark.slow,
    pytest.mark.both_stacks,
    pytest.mark.filterwarnings("ignore::pymc.exceptions.ImputationWarning"),
]

C = 0.7 ** np.abs(np.arange(4)[:, None] - np.arange(4)) * np.outer([1, 2, 1, 3], [1, 2, 1, 3])
VECTOR = np.array([0.5, np.nan, np.nan, -2.0])
TABLE = np.array([VECTOR, [1.0, 2.0, 0.0, 1.0], [np.nan, 1.0, 0.2, np.nan]])


def declare(observed):
    with pm.Model() as model:
        level, spread = pm.Normal("level", 0, 3), pm.HalfNormal("spread", 2)
        pm.MvNormal("rain", level * np.arange(4), spread**2 * C, observed=observed)
    return model


def step_of(model):
    return MissingGaussianStep([model["rain_unobserved"]], model=model)


@pytest.fixture(scope="module")
def step():
    return step_of(declare(VECTOR))


def test_the_conditional_is_the_joint(step):
    harness.check_conditional(step)


def test_the_conditional_is_the_joint_for_a_table_of_rows():
    harness.check_conditional(step_of(declare(TABLE)))


def test_draws_have_the_moments_of_the_partitioned_normal(step):
    lost, mean, rng = np.isnan(VECTOR), 0.4 * np.arange(4), np.random.default_rng(2)
    gain = C[lost][:, ~lost] @ np.linalg.inv(C[~lost][:, ~lost])
    centre = mean[lost] + gain @ (VECTOR - mean)[~lost]
    covariance = 1.5**2 * (C[lost][:, lost] - gain @ C[~lost][:, lost])
    values = {"level": 0.4, "spread": 1.5, "rain_unobserved": np.array([50.0, -9.0])}
    draws = np.array([step.draw(values, rng)["rain_unobserved"] for _ in range(3000)]) - centre
    assert_matches(draws[None], 0.0)
    assert_matches((draws[:, :, None] * draws[:, None])[None], covariance)


def test_it_preserves_the_joint_distribution():
    lost = np.isnan(VECTOR)
    with pm.Model() as model:
        # The observed entries are zero, so moving the mean stands for new data.
        pm.MvNormal("rain", pm.Flat("mean", shape=4), C, observed=VECTOR * 0)
    step, gain = step_of(model), C[~lost][:, lost] @ np.linalg.inv(C[lost][:, lost])
    rest = C[~lost][:, ~lost] - gain @ C[lost][:, ~lost]

    def update(x, y, rng):
        mean = np.zeros(4)
        mean[~lost] = -y
        return step.draw({"mean": mean, "rain_unobserved": x}, rng)["rain_unobserved"]

    harness.check_joint(
        lambda rng: rng.multivariate_normal(np.zeros(2), C[lost][:, lost]),
        lambda x, rng: rng.multivariate_normal(gain @ x, rest),
        update,
        lambda x, y: {
            "first": x[0],
            "product": x[0] * x[1],
            "log_likelihood": stats.multivariate_normal.logpdf(y, gain @ x, rest),
        },
        sweeps=2,
    )


def test_missing_values_that_enter_another_term_are_refused():
    with declare(VECTOR) as model:
        pm.Normal("yield", model["rain"].sum(), 1, observed=3.0)
    with pytest.raises(gs.InputError, match="'yield'"):
        step_of(model)


def test_any_other_variable_is_refused():
    model = declare(VECTOR)
    with pytest.raises(gs.InputError, match="cannot update 'level'"):
        MissingGaussianStep([model["level"]], model=model)
