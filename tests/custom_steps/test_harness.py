import numpy as np
import pytest
from scipy import stats

import gibbsmith as gs
from gibbsmith.custom_steps.harness import check_enumeration, check_joint

WEIGHTS = np.array([8, 4, 2, 1, 0.01, 0.001])
LOG_WEIGHTS = dict(enumerate(np.log(WEIGHTS)))


def joint(update, **options):
    """x ~ N(0, 1) and y ~ N(x, 1), so that x | y ~ N(y / 2, 1 / 2)."""
    check_joint(
        lambda rng: rng.normal(),
        lambda x, rng: rng.normal(x),
        update,
        lambda x, y: {"x": x, "log_likelihood": -((y - x) ** 2) / 2},
        **options,
    )


def exact(x, y, rng):
    return rng.normal(y / 2, 0.5**0.5)


def alarms(check, runs):
    count = 0
    for seed in range(runs):
        try:
            check(seed)
        except AssertionError:
            count += 1
    return count


def test_the_enumeration_check_has_its_stated_false_alarm_rate():
    def check(seed):
        drawn = np.random.default_rng(seed).choice(6, 400, p=WEIGHTS / WEIGHTS.sum())
        check_enumeration(drawn.tolist(), LOG_WEIGHTS, false_alarm=0.1)

    assert stats.binomtest(alarms(check, 500), 500, 0.1).pvalue > 1e-4


def test_the_joint_check_keeps_within_its_stated_false_alarm_rate():
    count = alarms(lambda s: joint(exact, replicates=100, sweeps=2, false_alarm=0.2, seed=s), 200)
    assert count > 0
    assert stats.binomtest(count, 200, 0.2, alternative="greater").pvalue > 1e-4


def test_the_enumeration_check_catches_wrong_weights_and_impossible_states():
    wrong = WEIGHTS * [1, 1, 1.3, 1, 1, 1]
    drawn = np.random.default_rng(0).choice(6, 10_000, p=wrong / wrong.sum())
    with pytest.raises(AssertionError, match="do not follow"):
        check_enumeration(drawn.tolist(), LOG_WEIGHTS)
    with pytest.raises(AssertionError, match="probability zero"):
        check_enumeration([0, 1, 9], LOG_WEIGHTS)
    with pytest.raises(gs.InputError, match="too few"):
        check_enumeration([0, 1], LOG_WEIGHTS)


@pytest.mark.parametrize(
    ("update", "cause"),
    [
        (lambda x, y, rng: rng.normal(), "log_likelihood"),
        (lambda x, y, rng: rng.normal(y / 2, 0.5), "the spread of x"),
        (lambda x, y, rng: exact(x, y, rng) + 0.2, "the level of x"),
        (lambda x, y, rng: x, "never changed"),
        (lambda x, y, rng: np.nan, "NaN"),
    ],
    ids=["ignores the data", "too narrow", "shifted", "stuck", "NaN"],
)
def test_the_joint_check_catches_a_wrong_sampler(update, cause):
    with pytest.raises(AssertionError, match=cause):
        joint(update)
