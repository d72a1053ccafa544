"""The transport sampler through the harness, with a fault planted in each of its moves."""

import inspect
import re
import types
from functools import cache

import numpy as np
import pandas as pd
import pytest

import gibbsmith as gs
from gibbsmith.custom_steps import harness
from gibbsmith.custom_steps.kernels.regression.transport import coefficients, effects, sweep
from gibbsmith.custom_steps.kernels.shared import likelihoods
from gibbsmith.custom_steps.kernels.shared.mixed_model import Design, Hyper
from gibbsmith.models.regression import surrogate
from gibbsmith.models.shared import families
from gibbsmith.models.shared.families.base import Response
from gibbsmith.models.shared.families.ordinal import Ordinal
from tests.models.regression.families import ORACLES, simulated
from tests.support import SLOW, checked_steps

pytestmark = pytest.mark.slow

ROWS, ONES = np.arange(12), np.ones(12)
X = np.array([0.3, -1.0, 2.0, 0.5, 1.1, -0.4, 0.0, 1.6, -1.3, 0.9, -0.2, 0.7])
OFFSET = np.cos(ROWS) / 3

# Slopes by b, which is nested in a; and c is crossed with both. The surrogate is arbitrary.
LEVEL = np.array([ROWS // 3, ROWS // 6, ROWS % 3], dtype=np.uint32)
DESIGN = Design(
    np.sin(ROWS**2), 0.3 + ROWS % 4 / 4, np.array([ONES, X]), np.array([ONES, X, ONES, ONES]),
    LEVEL, np.array([0, 0, 1, 2]), np.array([0, 4, 8, 10, 13]), np.array([0, 0, 1, 1, 1]),
)  # fmt: skip
SCALES = np.array([1.0, 0.5, 0.8, 0.7])
SHAPES = np.array([np.inf, np.inf, 8.0, np.inf, 2.0, 1.0])
HYPER = Hyper(np.array([0.5, -0.3]), np.array([1.5, 4.0]), SHAPES, np.r_[SCALES, 0, 1], 0.0, 1.0)

CONSTANTS = {"log_shape_mean": 1.0, "log_shape_sd": 0.5, "zero_a": 2.0, "zero_b": 5.0}
CONSTANTS |= {"sigma_df": np.inf, "sigma_scale": 1.0, "nu_shape": 6.0, "nu_rate": 1.0}
CONSTANTS |= {"gap_df": np.inf, "gap_scale": 1.5}
OWN_PRIORS = {
    "shape": lambda rng: rng.lognormal(1, 0.5),
    "zero_share": lambda rng: rng.beta(2, 5),
    "sigma": lambda rng: abs(rng.normal()),
    "nu": lambda rng: rng.gamma(6.0),
    "gaps": lambda rng: 1.5 * abs(rng.normal(size=2)),
}


def check_joint(name, fault=0):
    """The generative model, written from its equations."""
    oracle = ORACLES[name]
    family = families.choose(**{"family": "normal"} | oracle.options)
    if name == "ordinal":
        family = Ordinal(values=(0, 1, 2, 3), shares=(0.2, 0.5, 0.9, 1.0))
    own = family.parameters(CONSTANTS, 1.0)
    sweeper = surrogate.TransportSweeper(DESIGN, HYPER, None, OFFSET, own)
    sweeper.target = sweeper.target._replace(steps=np.r_[0.8 + 0 * sweeper.target.steps, fault])

    def prior(rng):
        spread = SCALES * np.abs([*rng.normal(size=2), rng.standard_t(8), rng.normal()])
        found = {"coef": rng.normal([0.5, -0.3], [1.5**-0.5, 0.5]), "spread": spread}
        found |= {"partial": rng.beta(2, 2, 1), "raw": rng.normal(size=13)}
        return found | {key: OWN_PRIORS[key](rng) for key in own if own[key].free}

    def given(p):
        (first, second, of_a, of_c), sd = np.split(p["raw"], [4, 8, 10]), p["spread"]
        rho, (b, a, c) = 2 * p["partial"][0] - 1, LEVEL
        slope = p["coef"][1] + sd[1] * (rho * first + np.sqrt(1 - rho**2) * second)[b]
        eta = p["coef"][0] + sd[0] * first[b] + slope * X + sd[2] * of_a[a] + sd[3] * of_c[c]
        return OFFSET + eta, p | ({"cutpoints": family.cutpoints(p["gaps"])} if "gaps" in p else {})

    def statistics(p, data):
        named = {f"{k}{j}": v for k in p for j, v in enumerate(np.ravel(p[k]))}
        density = oracle.density(data, *given(p)).sum()
        return named | {"log_likelihood": density, "effects": p["raw"] @ p["raw"]}

    def update(p, data, rng):
        side = (data.get("side") == "right") * ONES - (data.get("side") == "left")
        response = Response(data["y"] * ONES, ONES, data.get("n", 1) * ONES, side)
        sweeper.target = sweeper.target._replace(likelihood=family.likelihood(response))
        return {key: draws[-1] for key, draws in sweeper.advance(p, 2, 3, rng).items()}

    harness.check_joint(
        prior, lambda p, rng: oracle.draw(rng, *given(p)), update, statistics, replicates=1500
    )


@pytest.mark.parametrize("name", ORACLES)
def test_the_sweep_preserves_the_joint_distribution_under_any_surrogate(name):
    check_joint(name)


#: For each move: a line of its kernel, and that line with a term that `FAULT` removes or doubles.
FAULTS = {
    "move_tier": ("- 0.5 * (after - before)", "- (0.5 + 0.2 * FAULT) * (after - before)"),
    "move_scales, slice": (
        "        if not accepts(log_ratio, residual, room, rng):\n            assign(scales",
        "        if not accepts(log_ratio * (1 - FAULT * (1 - walk)), residual, room, rng):\n"
        "            assign(scales",
    ),
    "move_scales, walk": ("sign * log_scale_density(", "(1 + FAULT) * sign * log_scale_density("),
    "move_coefficients": (
        "log_ratio + likelihood_gain(",
        "log_ratio + (1 - FAULT) * likelihood_gain(",
    ),
    "stretch_effect": ("    scales[e] *= factor", "    scales[e] *= factor ** (1 - FAULT)"),
    "move_own": (
        "log_ratio += log_own_prior(",
        "log_ratio += FAULT * step + log_own_prior(",
    ),
}


@cache
def faulty_kernels():
    """A copy of the moves with all the faults, of which the last of the steps switches one on."""
    source = "".join(map(inspect.getsource, (effects, coefficients, sweep)))
    source = re.sub(r"from \S+transport.(effects|coefficients) import (\([^)]*\)|.*)", "", source)
    module = types.ModuleType("faulty")
    for k, (right, wrong) in enumerate(FAULTS.values(), 1):
        assert source.count(right) == 1, right
        source = source.replace(right, wrong.replace("FAULT", f"(target.steps[-1] == {k})"))
    exec(source, vars(module))
    return module


@pytest.mark.parametrize("move", FAULTS)
def test_a_fault_in_any_move_is_caught(move, monkeypatch):
    monkeypatch.setattr(surrogate, "sweep", faulty_kernels())
    with pytest.raises(AssertionError, match="does not preserve"):
        check_joint("negative-binomial", 1 + list(FAULTS).index(move))


def test_that_copy_passes_with_no_fault_switched_on(monkeypatch):
    monkeypatch.setattr(surrogate, "sweep", faulty_kernels())
    check_joint("negative-binomial")


def small_model(name):
    data = pd.DataFrame(simulated(name, 6, 5)).assign(a=lambda d: d.g // 3, c=np.arange(30) % 5)
    formula = "y ~ x + offset(o) + (x | g) + (1 | a) + (1 | c)"
    return gs.Regression(data, formula, **ORACLES[name].options)


@pytest.mark.parametrize("name", [pytest.param(name, marks=SLOW) for name in ORACLES])
def test_the_step_has_the_ratios_of_the_declared_model(name):
    # PyMC 5's Normal distribution function holds √2 in single precision.
    checked_steps(small_model(name), tolerance=1e-6 if name == "censored" else 1e-8)


def test_a_fault_in_a_likelihood_or_its_prior_is_caught(monkeypatch):
    model = small_model("negative-binomial-zeros")
    (step,), densities = model.steps(model.pymc_model()), likelihoods.log_densities
    faults = {
        "log_densities": lambda rows, eta, own: densities(rows, eta, own * [1.001, 1]),
        "log_own_prior": lambda value, prior: 0.0,
    }
    for name, fault in faults.items():
        with monkeypatch.context() as patch:
            patch.setattr(likelihoods, name, fault)
            with pytest.raises(AssertionError, match="TransportStep cannot update"):
                harness.check_conditional(step, points=3)
