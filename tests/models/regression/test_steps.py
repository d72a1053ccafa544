"""The regression's steps through the harness, and the faults that it must catch."""

import math

import numpy as np
import pymc as pm
import pytest
from scipy import stats

import gibbsmith as gs
from gibbsmith.custom_steps import harness
from gibbsmith.custom_steps.kernels.shared import elimination
from gibbsmith.custom_steps.kernels.shared.mixed_model import Design, Hyper
from gibbsmith.models.regression.collapsed import CollapsedSweeper
from gibbsmith.models.regression.mode_jumping import Mode, Posterior
from gibbsmith.models.regression.steps import EffectsStep, WeightsStep
from tests.support import checked_steps

pytestmark = [pytest.mark.slow, pytest.mark.both_stacks]

ROWS = np.arange(12)
X = np.array([0.3, -1.0, 2.0, 0.5, 1.1, -0.4, 0.0, 1.6, -1.3, 0.9, -0.2, 0.7])
DATA = {"x": X, "w": np.cos(ROWS), "a": ROWS // 6, "b": ROWS // 3, "c": ROWS % 3, "row": ROWS}
DATA |= {"y": X + np.sin(ROWS**2) + 4.0 * (ROWS == 7), "se": 1 + ROWS % 4 / 2}

# Slopes by b, which is nested in a; and c is crossed with both.
LEVEL = np.array([DATA["b"], DATA["a"], DATA["c"]], dtype=np.uint32)
ONES = np.ones(12)
DESIGN = Design(
    DATA["y"], DATA["se"] ** -2.0, np.array([ONES, X]), np.array([ONES, X, ONES, ONES]), LEVEL,
    np.array([0, 0, 1, 2]), np.array([0, 4, 8, 10, 13]), np.array([0, 0, 1, 1, 1]),
)  # fmt: skip
SCALES = np.array([1.0, 0.5, 2.0, 0.7, 0.0, 0.8])
SHAPES = np.array([3.0, 3.0, math.inf, 5.0, 2.0, 4.0])
HYPER = Hyper(np.array([1.0, -0.5]), np.array([0.25, 1.0]), SHAPES, SCALES, 6.0, 1.0)


# Here b is nested in a but for two rows.
NEARLY = DESIGN._replace(level=np.array([LEVEL[0], np.roll(LEVEL[1], 1), LEVEL[2]]))
# Here the distant row has a level of c to itself.
ALONE = DESIGN._replace(level=np.array([*LEVEL[:2], np.where(ROWS == 7, 2, ROWS % 2)], np.uint32))


def check_joint(nu, hyper=HYPER, small=False, design=DESIGN, spoil=None, modes=()):
    """The generative model, written from its equations with no help from the library."""
    hyper = hyper._replace(nu_shape=0.0 if nu else hyper.nu_shape)
    sweeper = CollapsedSweeper(design, hyper, nu, 1.0)
    assert (sweeper.jump and sweeper.jump.rows.tolist()) == ([7] if design is ALONE else None)
    assert (sweeper.shifts and len(sweeper.shifts.rows)) == (4 if design is NEARLY else None)
    assert len(sweeper.switches) >= 8
    sweeper.shifts = spoil(sweeper.shifts) if spoil else sweeper.shifts
    sweeper.modes = list(modes)

    def prior(rng):
        df = nu or rng.gamma(6.0)
        spread = [*rng.standard_t(3, 2) * [1, 0.5], rng.normal(0, 2), 0.7 * rng.standard_t(5)]
        return {
            "coef": rng.normal([1.0, -0.5], [2.0, 1.0]),
            "spread": np.abs(spread),
            "partial": rng.beta(2, 2, 1),
            "raw": rng.normal(size=13),
            "sigma": 0.8 * abs(rng.standard_t(4)),
            "nu": df,
            "lam": ONES if df == math.inf else rng.gamma(df / 2, 2 / df, 12),
        }

    def moments(p):
        (first, second, of_a, of_c), sd = np.split(p["raw"], [4, 8, 10]), p["spread"]
        rho, (b, a, c) = 2 * p["partial"][0] - 1, design.level
        slope = p["coef"][1] + sd[1] * (rho * first + math.sqrt(1 - rho**2) * second)[b]
        mean = p["coef"][0] + sd[0] * first[b] + slope * X + sd[2] * of_a[a] + sd[3] * of_c[c]
        return mean, p["sigma"] * DATA["se"] / np.sqrt(p["lam"])

    def statistics(p, y):
        mean, scale = moments(p)
        z = (y - mean) / scale
        named = {f"{k}{j}": v for k in p if k != "lam" for j, v in enumerate(np.ravel(p[k]))}
        return named | {
            "log_likelihood": -np.sum(np.log(scale) + z**2 / 2),
            "squares": z @ z,
            "effects": p["raw"] @ p["raw"],
            "weights": np.std(p["lam"]) * min(p["nu"], 1e9) ** 0.5,
        }

    def update(p, y, rng):
        sweeper.design = design._replace(y=y)
        if modes:
            return p | sweeper.cross(p | sweeper.cross(p, rng), rng)
        if small:
            for kind, names in ((EffectsStep, sweeper.names[:5]), (WeightsStep, ())):
                step = object.__new__(kind)
                step.sweeper, step.hyper, step.nu, step.names = sweeper, hyper, nu, names
                p = p | step.draw(p, rng)
            return p
        return p | {name: draws[-1] for name, draws in sweeper.advance(p, 2, 2, rng).items()}

    harness.check_joint(
        prior, lambda p, rng: rng.normal(*moments(p)), update, statistics, replicates=1500
    )


@pytest.mark.parametrize(
    ("terms", "options"),
    [
        ("x + (x | b) + (1 | a) + (1 | c)", {"nu": "estimate"}),
        *(
            pytest.param(*case, marks=pytest.mark.slow)
            for case in [
                ("x + (x + w | a) + (x || b)", {"nu": np.inf, "priors": {"corr_eta": 2}}),
                ("w + (1 | a/row)", {"se": "se", "priors": {"sd_df": np.inf}}),
                ("(1 | a) + (1 | c) + (1 | a:c)", {"nu": 2.3, "priors": {"beta_sd": 0.5}}),
                ("x + (x * w | a) + (0 + I(x^2) | a)", {}),
                ("x * w", {"priors": {"beta_sd": {"x": np.inf, "w": 2}, "sigma_df": 1}}),
            ]
        ),
    ],
)
def test_each_conditional_has_the_ratios_of_the_joint(terms, options):
    model = gs.RobustRegression(DATA, f"y ~ {terms}", **options)
    checked_steps(model)


@pytest.mark.parametrize(
    "nu", [None, *(pytest.param(nu, marks=pytest.mark.slow) for nu in (3.0, math.inf))]
)
def test_the_sweep_preserves_the_joint_distribution(nu):
    check_joint(nu)


def test_shifts_preserve_the_joint_distribution_unless_they_overlook_the_rows_that_see_them():
    check_joint(4.0, design=NEARLY)
    with pytest.raises(AssertionError, match="does not preserve"):
        check_joint(4.0, design=NEARLY, spoil=lambda shifts: shifts._replace(rows=shifts.rows[:0]))


def test_jumps_preserve_the_joint_distribution():
    check_joint(None, design=ALONE)


def test_crossings_preserve_the_joint_distribution_unless_they_lack_their_jacobian(monkeypatch):
    """The move must be exact whatever the modes' descriptions are."""
    centre = np.log([0.7, 0.4, 1.3, 0.5, 1.0, 0.6, 5.5])
    modes = [
        Mode(centre, np.full(7, 0.8), ONES, []),
        Mode(centre + 0.15, np.full(7, 1.0), 0.9 + np.cos(ROWS) / 4, []),
    ]
    check_joint(None, modes=modes)
    monkeypatch.setattr(Posterior, "_log_jacobian", lambda *_: 0.0)
    with pytest.raises(AssertionError, match="does not preserve"):
        check_joint(None, modes=modes)


def check_many_effects(betas):
    """Five correlated effects under LKJ(1.5), drawn as the correlations of a Wishart matrix."""
    z, level = np.array([ONES, X, DATA["w"], np.sin(ROWS), X * (ROWS > 2)]), LEVEL[:1]
    (later, earlier), scale = np.tril_indices(5, -1), np.array([1.0, 0.5, 2.0, 0.3, 1.0])
    places = np.zeros(5, dtype=np.int64), 4 * np.arange(6), np.array([0, 0, 1, 3, 6, 10])
    design = Design(DATA["y"], ONES, ONES[None], z, level, *places)
    shapes, scales = (
        np.r_[[math.inf] * 5, betas[earlier], math.inf],
        np.r_[scale, [0] * 10, math.nan],
    )
    sweeper = CollapsedSweeper(
        design, Hyper(np.zeros(1), np.ones(1), shapes, scales, 0.0, 1.0), 4.0, 1.0
    )

    def prior(rng):
        root = np.linalg.cholesky(stats.wishart.rvs(7, np.eye(5), random_state=rng))
        left = np.sqrt(np.cumsum(root[:, ::-1] ** 2, axis=1)[:, ::-1])
        return {
            "coef": rng.normal(size=1),
            "spread": scale * np.abs(rng.normal(size=5)),
            "partial": (1 + root[later, earlier] / left[later, earlier]) / 2,
            "raw": rng.normal(size=20),
            "lam": rng.gamma(2, 0.5, 12),
        }

    def moments(p):
        rho = np.eye(5)
        rho[later, earlier] = 2 * p["partial"] - 1
        left = np.cumprod(np.c_[np.ones(5), np.sqrt(1 - rho[:, :-1] ** 2)], axis=1)
        u = (p["spread"][:, None] * rho * left) @ p["raw"].reshape(5, 4)
        return p["coef"] + np.sum(z * u[:, level[0]], axis=0), p["lam"] ** -0.5

    def statistics(p, y):
        mean, sd = moments(p)
        named = {f"{k}{j}": v for k in ("spread", "partial") for j, v in enumerate(p[k])}
        density = -np.sum(np.log(sd) + ((y - mean) / sd) ** 2 / 2)
        return named | {"log_likelihood": density, "effects": p["raw"] @ p["raw"]}

    def update(p, y, rng):
        sweeper.design = design._replace(y=y)
        return {name: draws[-1] for name, draws in sweeper.advance(p, 1, 3, rng).items()}

    harness.check_joint(
        prior, lambda p, rng: rng.normal(*moments(p)), update, statistics, replicates=1500
    )


def test_updates_by_rows_preserve_the_joint_distribution_unless_their_prior_depends_on_the_order():
    check_many_effects(np.array([3.0, 2.5, 2.0, 1.5]))
    with pytest.raises(AssertionError, match="partial"):
        check_many_effects(np.full(4, 1.5))


def test_the_small_steps_preserve_the_joint_distribution():
    check_joint(None, small=True)


@pytest.mark.parametrize(
    ("fault", "name"),
    [
        ({"precision": np.array([0.25, 4.0])}, "spread of coef1"),
        ({"scale": SCALES * [1, 1, 2, 1, 1, 1]}, "level of spread2"),
        ({"shape": SHAPES - [0, 0, 0, 0, 1, 0]}, "spread of partial0"),
        ({"scale": SCALES * [1, 1, 1, 1, 1, 2]}, "level of sigma0"),
        ({"nu_rate": 0.7}, "level of nu0"),
    ],
)
def test_a_wrong_prior_fails_the_joint_test(fault, name):
    with pytest.raises(AssertionError, match=name):
        check_joint(None, HYPER._replace(**fault))


def test_a_fault_in_any_conditional_is_caught(monkeypatch):
    model = gs.RobustRegression(DATA, "y ~ x + (x | b) + (1 | a) + (1 | c)", nu="estimate")
    effects, weights = model.steps(model.pymc_model())
    marginal, shift, effect = (
        elimination.log_marginal,
        elimination.shift_conditional,
        elimination.effect_conditional,
    )
    faults = {
        "log_marginal": lambda own, *given: marginal(own, *given) + 0.5 * own.logs[own.depth],
        "shift_conditional": lambda own, sigma, prior, gap: shift(own, sigma, 0 * prior, gap),
        "effect_conditional": lambda own, t, a, delta, u: effect(own, t, a, delta, 0 * u),
    }
    for name, fault in faults.items():
        with monkeypatch.context() as patch:
            patch.setattr(elimination, name, fault)
            with pytest.raises(AssertionError, match="EffectsStep cannot update"):
                harness.check_conditional(effects, points=3)
    weights.hyper = weights.hyper._replace(nu_rate=0.2)
    with pytest.raises(AssertionError, match="cannot update 'nu'"):
        harness.check_conditional(weights, points=3)


def test_steps_refuse_another_prior_and_an_added_term():
    model = gs.RobustRegression(DATA, "y ~ x + (1 | b)")
    other = gs.RobustRegression(DATA, "y ~ x + (1 | b)", priors={"sd_scale": 0.1})
    with pytest.raises(gs.InputError, match="cannot update 'spread'"):
        model.steps(other.pymc_model())
    with model.pymc_model() as edited:
        pm.Normal("calibration", edited["beta"][1], 1.0, observed=0.5)
    with pytest.raises(gs.InputError, match=r"'calibration'.*'coef'"):
        model.steps(edited)
