import warnings
from itertools import permutations

import numpy as np
import pymc as pm
import pytest
from pytensor.compile.mode import Mode
from scipy import integrate, special, stats

import gibbsmith as gs
from gibbsmith.custom_steps.graph import Graph
from gibbsmith.models.mixture import declaration
from tests.support import assert_matches


@pytest.mark.slow
@pytest.mark.both_stacks
@pytest.mark.parametrize("alpha", [0.3, 2.5])
def test_the_density_is_stick_breaking_averaged_over_all_orders(alpha):
    weights = np.array([0.55, 0.05, 0.3, 0.1])
    orders = np.array(list(permutations(weights)))
    left = (1 - orders.cumsum(axis=1) + orders)[:, :-1]
    expected = np.prod(stats.beta.pdf(orders[:, :-1] / left, 1, alpha) / left, axis=1).mean()

    graph = Graph(gs.DPMixture([0, 1], alpha=alpha, truncation=4).pymc_model("nuts"))
    logp = graph.function([graph.terms["log_mass"]], once=True)
    log_time = np.linspace(-9, 9, 150)
    density = np.exp([logp({"log_mass": np.log(weights) + t})[0] for t in log_time])
    assert integrate.trapezoid(density, log_time) / weights.prod() == pytest.approx(expected)


def test_the_last_stick_has_its_prior_mean():
    rng, alpha = np.random.default_rng(1), 2.5
    x = np.array(
        [declaration.draw_shuffled_sticks(np.arange(4), alpha, rng, None) for _ in range(3000)]
    )
    chance = declaration.chance_of_last(x, np.full(len(x), alpha))
    assert_matches(np.sum(chance * special.softmax(x, axis=1), axis=1), (alpha / (1 + alpha)) ** 3)


@pytest.mark.parametrize("alpha", [1e-2, 1e-12])
def test_records_are_drawn_at_a_tiny_alpha_even_without_graph_rewrites(alpha):
    declared = gs.DPMixture(np.arange(50), alpha=alpha).pymc_model("nuts")
    with warnings.catch_warnings(action="ignore"):
        y = pm.draw(declared["y"], 5, random_seed=1, mode=Mode("py", None))
    assert np.isfinite(y).all()
    assert (np.ptp(y, axis=1) > 0).all()
