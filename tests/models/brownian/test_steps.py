"""The steps against enumeration and through the harness, and the faults that it must catch."""

from functools import cache
from itertools import pairwise

import numpy as np
import pandas as pd
import pytest
from scipy import special, stats

import gibbsmith as gs
from gibbsmith.custom_steps import harness
from gibbsmith.custom_steps.kernels.brownian import emission, mixture, switching
from gibbsmith.models.brownian import draws
from gibbsmith.models.brownian.steps import ChainStep, EmissionStep, LabelStep, run_sweeps
from tests.models.brownian import exact
from tests.support import assert_matches, checked_steps

pytestmark = [pytest.mark.slow, pytest.mark.both_stacks]

SIZE, ALPHA, C = 3, 1.5, 3.0
TIMES = [np.array([0, 1, 1.5, 4, 5, 8]), np.array([2, 3, 3.25]), np.array([0, 2.0])]
ERRORS = [np.array([[0.2, 1.0], [0.9, 0.4], [0.5, 0.7]] * 2)[: t.size] for t in TIMES]
PRIORS = {"volatility": 0.8, "volatility_spread": 0.4, "min_volatility": 0.2, "drift_scale": 0.7}
CHAIN = {"rate_shape": 2.0, "rate_rate": 3.0, "concentration": C}


def model_of(switches, noisy=False):
    table = pd.DataFrame({"t": np.concatenate(TIMES), "p": np.repeat(range(3), [6, 3, 2])})
    table[["x", "y"]] = np.random.default_rng(0).normal(size=(11, 2))
    table[["sx", "sy"]] = np.concatenate(ERRORS)
    options = {
        "se": ["sx", "sy"] if noisy else None,
        "priors": PRIORS | (CHAIN if switches else {}),
    }
    options |= {"time": "t", "path": "p", "alpha": ALPHA, "truncation": SIZE}
    return gs.BrownianMixture(table, ["x", "y"], switching=switches, **options)


def sweep(model, regimes, labels, rng):
    run_sweeps(model._definition.inputs, regimes, labels, 1, rng)


def check_joint(switches, noisy=False, move=sweep, replicates=3000):
    """The generative model, written from its equations with no help from the library."""
    model = model_of(switches, noisy)
    inputs, spans = model._definition.inputs, np.concatenate([np.diff(t) for t in TIMES])

    def by_step(values):
        return values["label"] if switches else np.repeat(values["label"], [5, 2, 1])

    def volatility(values):
        return np.hypot(0.2, np.exp(values["log_scale"]))

    def prior(rng):
        tau, weight = rng.rayleigh(0.7), rng.dirichlet([ALPHA / SIZE] * SIZE)
        values = {"drift_sd": tau, "drift": rng.normal(0, tau, (SIZE, 2)), "weight": weight}
        values["log_scale"] = rng.logistic(np.log(0.8), 0.4, SIZE)
        labels = list(rng.choice(SIZE, 3, p=weight))
        if switches:
            chain = rng.dirichlet(C * weight, SIZE), rng.gamma(2, 1 / 3, SIZE)
            firsts, labels = labels, []
            for first, times in zip(firsts, TIMES, strict=True):
                labels.append(first)
                for wait in np.diff(times)[1:]:
                    labels.append(rng.choice(SIZE, p=exact.moves(*chain, wait)[labels[-1]]))
            values["transition"], values["rate"] = chain
        return values | {"label": np.array(labels)}

    def simulate(values, rng):
        k = by_step(values)
        sd = volatility(values)[k] * np.sqrt(spans)
        changes = rng.normal(values["drift"][k] * spans[:, None], sd[:, None])
        return changes + noisy * np.concatenate([np.diff(rng.normal(0, e), axis=0) for e in ERRORS])

    def update(values, changes, rng):
        inputs.steps.change[:] = changes.T
        inputs.sums[:] = emission.sufficient_stats(inputs.steps, inputs.paths.member, 3)
        regimes, labels = draws.as_regimes(values), values["label"].copy()
        move(model, regimes, labels, rng)
        return draws.as_values(regimes, labels)

    def statistics(values, changes):
        k, weight = by_step(values), values["weight"]
        sd = volatility(values)[k] * np.sqrt(spans)
        z = (changes - values["drift"][k] * spans[:, None]) / sd[:, None]
        found = {
            "log_likelihood": -np.sum(z**2) / 2 - 2 * np.log(sd).sum(),
            "squares": np.sum(z**2),
            "first volatility": sd[0],
            "spread of volatility": weight
            @ (values["log_scale"] - weight @ values["log_scale"]) ** 2,
            "spare volatility": values["log_scale"][weight.argmin()],
            "spare drift": abs(values["drift"][weight.argmin(), 0]) / values["drift_sd"],
            "first drift": values["drift"][k[0], 1],
            "drift_sd": values["drift_sd"],
            "first weight": weight[k[0]],
            "least weight": weight.min(),
            "changes of label": np.sum(k[1:] != k[:-1]),
        }
        if switches:
            found |= {"rate": values["rate"][k[0]], "row": values["transition"][k[2], k[3]]}
        return found

    harness.check_joint(prior, simulate, update, statistics, replicates=replicates)


def pair_moves(model, regimes, labels, rng, move=mixture.move_pairs):
    inputs = model._definition.inputs
    for _ in range(2):
        joint = move(inputs.steps, inputs.sums, regimes, inputs.prior, rng)
    mixture.draw_labels(joint, labels, rng)


@cache
def steps_of(model):
    return model.steps(model.pymc_model())


def small_steps(model, regimes, labels, rng):
    values = draws.as_values(regimes, labels)
    for step in steps_of(model):
        values |= step.draw(values, rng)
    for old, new in zip(
        (*regimes, labels), (*draws.as_regimes(values), values["label"]), strict=True
    ):
        old[:] = new


def test_the_labels_follow_their_enumerated_posterior(short):
    table, model, idata = short
    known, inputs = table.dropna(), model._definition.inputs
    changes, spans = np.diff(known[["x"]], axis=0), np.diff(known["t"])
    weights = exact.enumerated(changes, spans, spans, *exact.parameters(idata, 0))
    regimes, rng = next(draws.each_draw(draws.latent_of(idata))), np.random.default_rng(1)
    found = [tuple(draws.draw_labels(inputs, regimes, rng).tolist()) for _ in range(5000)]
    harness.check_enumeration(found, weights)
    even = exact.enumerated(changes, spans, np.ones(5), *exact.parameters(idata, 0))
    with pytest.raises(AssertionError, match="do not follow"):
        harness.check_enumeration(found, even)


def test_the_whole_sampler_gives_the_posterior_over_state_paths():
    """Which steps share a regime, with every parameter integrated out by plain Monte Carlo."""
    changes, spans, count = np.array([0.1, -0.3, 2.5, -3.0]), np.array([1, 0.5, 2, 1]), 1_000_000
    rng, table = (
        np.random.default_rng(1),
        {"t": np.r_[0, spans.cumsum()], "x": np.r_[0, changes.cumsum()]},
    )
    sd = np.hypot(0.2, np.exp(rng.logistic(np.log(0.8), 0.4, (count, 2))))
    drift = rng.normal(size=(count, 2)) * rng.rayleigh(0.7, (count, 1))
    first = rng.beta(ALPHA / 2, ALPHA / 2, count).clip(1e-9, 1 - 1e-9)
    to_first = rng.beta(C * first, C * (1 - first), (2, count))
    rate = rng.gamma(2, 1 / 3, (2, count))
    densities = [
        stats.norm.pdf(x, drift * t, sd * t**0.5).T for x, t in zip(changes, spans, strict=True)
    ]
    weights = {}
    for labels in np.ndindex(1, 2, 2, 2):
        chance = first * densities[0][0]
        for i, (j, k) in enumerate(pairwise(labels), 1):
            hold, row = np.exp(-rate[j] * spans[i]), abs(k - to_first[j])
            chance = chance * (hold * (j == k) + (1 - hold) * row) * densities[i][k]
        weights[labels] = np.log(chance.mean())
    model = gs.BrownianMixture(
        table, "x", time="t", alpha=ALPHA, truncation=2, priors=PRIORS | CHAIN
    )
    inputs, found = model._definition.inputs, []
    regimes, labels = next(draws.each_draw(draws.from_prior(inputs, 1, rng))), np.zeros(4, int)
    for _ in range(10_000):
        run_sweeps(inputs, regimes, labels, 30, rng)
        found.append(tuple((labels ^ labels[0]).tolist()))
    harness.check_enumeration(found, weights)


@pytest.mark.parametrize(
    ("switches", "noisy", "move"),
    [
        (True, False, sweep),
        (True, False, small_steps),
        (False, False, sweep),
        (False, True, sweep),
        (False, True, small_steps),
        (False, True, pair_moves),
    ],
)
def test_the_sampler_keeps_the_joint_distribution(switches, noisy, move):
    check_joint(switches, noisy, move)


def test_the_weights_given_many_redraws_match_quadrature():
    """The harness's paths are too short to draw one move twice. Here every step draws again."""
    labels = np.array([0, 0, 0, 1, 0, 0, 0, 0, 0, 1, 1, 0, 0, 0, 0, 0, 0, 0, 1, 0] * 2)
    priors = {"concentration": C, "rate_shape": 1e4, "rate_rate": 100}
    table, rng = {"x": np.cos(np.arange(41) ** 2)}, np.random.default_rng(1)
    inputs = gs.BrownianMixture(table, "x", truncation=2, alpha=2, priors=priors)._definition.inputs
    counts = np.bincount(2 * labels[:-1] + labels[1:]).reshape(2, 2)
    first = np.linspace(0, 1, 2001)[1:-1]
    shape = C * np.array([first, 1 - first]).T[:, None]
    logs = np.log(first) + np.sum(special.gammaln(shape + counts) - special.gammaln(shape), (1, 2))
    regimes, found = next(draws.each_draw(draws.from_prior(inputs, 1, rng))), []
    for _ in range(5000):
        switching.draw_chain(inputs.steps, labels, regimes, inputs.prior, rng)
        found.append(regimes.weight[0])
    assert_matches(found, special.softmax(logs) @ first)


def test_pair_moves_without_data_keep_the_prior():
    """With two regimes a move keeps their weighted mean of l, so l is drawn anew for each start."""
    prior, rng = (
        model_of(False)._definition.inputs.prior._replace(alpha=2.0),
        np.random.default_rng(1),
    )
    new, ends = np.empty((2, 3)), []
    for _ in range(6000):
        values = {
            "weight": rng.dirichlet([1, 1]),
            "drift_sd": 1.0,
            "drift": rng.normal(size=(2, 1)),
        }
        regimes = draws.as_regimes(values | {"log_scale": rng.logistic(np.log(0.8), 0.4, 2)})
        for _ in range(30):
            j, k, ratio = mixture.propose(regimes, prior, new, rng)
            if ratio > -rng.standard_exponential():
                regimes.weight[[j, k]], regimes.log_scale[[j, k]], regimes.drift[[j, k], 0] = new.T
        ends.append([regimes.weight.min(), np.var(regimes.log_scale), np.mean(regimes.drift**2)])
    assert_matches([ends], [0.25, (0.4 * np.pi) ** 2 / 6, 1.0])


def wrong_unit_of_time(model, regimes, labels, rng):
    sweep(model, regimes, labels, rng)
    inputs = model._definition.inputs
    steps = inputs.steps._replace(wait=inputs.steps.wait / 4)
    switching.draw_chain(steps, labels, regimes, inputs.prior, rng)


def no_self_redraws(model, regimes, labels, rng):
    sweep(model, regimes, labels, rng)
    inputs = model._definition.inputs
    np.fill_diagonal(regimes.transition, 0.0)
    switching.draw_chain(inputs.steps, labels, regimes, inputs.prior, rng)


def ignored_errors(model, regimes, labels, rng):
    steps = model._definition.inputs.steps
    steps.shared[:] = steps.noise[:] = 0
    sweep(model, regimes, labels, rng)


@pytest.mark.parametrize(
    ("switches", "move"),
    [(True, wrong_unit_of_time), (True, no_self_redraws), (False, ignored_errors)],
)
def test_the_harness_catches_a_planted_fault(switches, move):
    with pytest.raises(AssertionError, match="does not preserve"):
        check_joint(switches, not switches, move)


def test_the_harness_catches_pair_moves_without_their_hastings_ratio(monkeypatch):
    def move(*arguments):
        pair_moves(*arguments, mixture.move_pairs.__wrapped__)

    monkeypatch.setattr(mixture, "propose", mixture.propose.__wrapped__)
    monkeypatch.setattr(mixture, "_log_proposal", lambda *_: 0.0)
    with pytest.raises(AssertionError, match="does not preserve"):
        check_joint(False, False, move, 500)


@pytest.mark.parametrize("case", ["short", "tracks"])
def test_each_conditional_is_that_of_the_declared_model(case, request):
    model = request.getfixturevalue(case)[1]
    steps = checked_steps(model)
    assert [type(step) for step in steps] == [LabelStep, EmissionStep, ChainStep]
    steps[1].prior = steps[1].prior._replace(spread=1.0)
    steps[2].prior = steps[2].prior._replace(alpha=1.0)
    for step in steps[1:]:
        with pytest.raises(AssertionError, match="cannot update"):
            harness.check_conditional(step)


@pytest.mark.release
@pytest.mark.parametrize("case", ["short", "tracks"])
def test_the_gradient_of_nuts_is_the_slope_of_its_density(case, request):
    declared = request.getfixturevalue(case)[1].pymc_model("nuts")
    function, rng = declared.logp_dlogp_function(ravel_inputs=True), np.random.default_rng(1)
    function.set_extra_values({})
    x = rng.normal(0, 0.5, sum(value.size for value in declared.initial_point().values()))
    slopes = [(function(x + h)[0] - function(x - h)[0]) / 2e-6 for h in 1e-6 * np.eye(x.size)]
    np.testing.assert_allclose(function(x)[1], slopes, atol=1e-5, rtol=1e-5)
