"""Data and priors with no posterior are refused, and those just short of that are not."""

import math

import numpy as np
import pytest
from scipy import special

import gibbsmith as gs

VARIED = [0.5, 1.1, -0.8, 0.2, 0.9]
INVERSE_GAMMA = {"alpha": 2}


def build(*groups, priors=INVERSE_GAMMA, **options):
    data = {"y": np.concatenate(groups), "g": np.repeat(range(len(groups)), list(map(len, groups)))}
    return gs.RobustHierarchical(data, "y", "g", priors=priors, **options)


@pytest.mark.parametrize("priors", ["paper", "paper-stated"])
def test_flat_priors_need_three_groups(priors):
    with pytest.raises(gs.InputError, match="improper for 2 groups"):
        build(VARIED, VARIED, priors=priors)
    assert "3 groups" in repr(build(VARIED, VARIED, VARIED, priors=priors))


def test_the_printed_updates_have_no_posterior_for_a_group_of_one():
    with pytest.raises(gs.InputError, match=r"improper: group 2 .*default priors"):
        build(VARIED, VARIED, [1.0], priors="paper")
    assert "3 groups" in repr(build(VARIED, VARIED, [1.0], priors="paper-stated"))


@pytest.mark.parametrize("size", [9, 10, 11, 12])
def test_equal_values_are_refused_just_where_their_mass_at_zero_diverges(size):
    def log_mass(variance):
        """Per unit of log σ₁², with σ₂² = 1 and σ² and θ₁ integrated out numerically."""
        sigma2 = np.geomspace(1e-40, 1e3, 4000)
        prior = 2 * np.log(sigma2) - sigma2
        for own in (variance, 1.0):
            prior += 3 * np.log(2 * sigma2 / own) - 2 * sigma2 / own
        return special.logsumexp(prior) - (size - 1) / 2 * np.log(variance)

    if log_mass(1e-20) < log_mass(1e-10) - 1:
        assert "2 groups" in repr(build([2.0] * size, VARIED, nu=math.inf))
    else:
        with pytest.raises(gs.InputError, match="improper: group 0 "):
            build([2.0] * size, VARIED, nu=math.inf)


def test_heavy_tails_let_a_few_different_values_be_ignored():
    mostly_equal = [2.0] * 40 + [3.0]
    with pytest.raises(gs.InputError, match="improper"):
        build(mostly_equal, VARIED)
    assert "2 groups" in repr(build(mostly_equal, VARIED, nu=math.inf))


def test_groups_that_share_their_one_value_collapse_together():
    apart = [[float(k)] * 2 for k in range(6)]
    assert "7 groups" in repr(build(*apart, VARIED))
    with pytest.raises(gs.InputError, match="improper"):
        build(*[[1.5] * 2] * 6, VARIED)
