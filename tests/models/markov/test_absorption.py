"""Absorption, the long run with structural zeros, and the checks of sequences that end."""

import numpy as np
import pandas as pd
import pytest
from matplotlib.figure import Figure
from matplotlib.patches import FancyArrowPatch

import gibbsmith as gs
from gibbsmith.core.errors import held_warnings
from gibbsmith.core.results import draws_of
from gibbsmith.models.markov import occupancy
from tests.models.markov import reference
from tests.models.markov.reference import QUIET
from tests.support import report_of, said

pytestmark = [
    pytest.mark.slow,
    pytest.mark.both_stacks,
    pytest.mark.filterwarnings("error::gibbsmith.FitWarning"),
]


@pytest.mark.parametrize("kind", [gs.MarkovChain, gs.MTD])
def test_a_gamblers_ruin_agrees_with_the_fundamental_matrix_of_each_draw(kind):
    games, rules = reference.gamblers(2000)
    model = kind(games, 1, **rules)
    idata = model.fit(random_seed=1, **QUIET)
    P = draws_of(idata, "P" if kind is gs.MarkovChain else "Q")
    visits = np.linalg.inv(np.eye(3) - P[:, 1:4, 1:4])
    chances, steps = visits @ P[:, 1:4, [0, 4]], visits.sum(axis=2)
    found = model.absorption(idata, prob=0.9)
    live = found.sel(state=[1, 2, 3])
    np.testing.assert_allclose(live["probability"], chances.mean(axis=0))
    for name, level in (("_lower", 0.05), ("", 0.5), ("_upper", 0.95)):
        np.testing.assert_allclose(
            live[f"steps{name}"], np.quantile(steps, level, 0, method="nearest")
        )
    np.testing.assert_allclose(live["probability_upper"], np.quantile(chances, 0.95, axis=0))
    assert found["probability"].sel(state=[0, 4]).to_numpy().tolist() == [[1, 0], [0, 1]]
    assert not found["steps"].sel(state=[0, 4]).any()
    # The classical answers, for a chance of 0.6 of winning each bet.
    wins = (1 - (2 / 3) ** np.arange(1, 4)) / (1 - (2 / 3) ** 4)
    assert (abs(live["probability"].sel(end=4) - wins) < 4.5 * chances[..., 1].std(axis=0)).all()
    assert (abs(live["steps"] - (4 * wins - np.arange(1, 4)) / 0.2) < 4.5 * steps.std(axis=0)).all()
    with pytest.raises(gs.InputError, match=r"no single long-run law.* 0, 4.*absorption\(idata\)"):
        model.stationary(idata)


def visits(count, seed=0):
    """A simulated log of order 2: "y" and "z" end a visit, and "z" never follows "a"."""
    Q = [[0.5, 0.4, 0.1, 0], [0.1, 0.5, 0.1, 0.3], [0, 0, 1, 0], [0, 0, 0, 1]]
    rng, allowed, found = np.random.default_rng(seed), np.array(Q) > 0, []
    for _ in range(count):
        x = [0, int(rng.integers(2))]
        while x[-1] < 2:
            law = reference.allowed_law(np.array([[0.4, 0.6]]), np.array([[Q]]), allowed, *x[-2:])
            x.append(rng.choice(4, p=law[0]))
        found.append(["abyz"[k] for k in x])
    return found


RULES = {"absorbing": "yz", "forbidden": [("a", "z")]}


@pytest.fixture(scope="module", params=[gs.MarkovChain, gs.MTD])
def second_order(request):
    log = visits(500)
    model = request.param(log, 2, **RULES)
    return log, model, model.fit(random_seed=1, **QUIET)


def test_absorption_at_order_two_agrees_with_simulation(second_order):
    log, model, idata = second_order
    found = model.absorption(idata, "histories", random_seed=1)
    for history in ("aa", "ab", "ba", "bb"):
        ahead = model.forecast(idata, 150, history=history, random_seed=1)
        paths, own = ahead["paths"].to_numpy(), found.sel(history=" → ".join(history))
        bought, steps = paths[:, -1] == "z", 1 + np.isin(paths, ["a", "b"]).sum(axis=1)
        for value, drawn in ((own["probability"].sel(end="z"), bought), (own["steps"], steps)):
            assert abs(value - drawn.mean()) < 4.5 * drawn.std() / np.sqrt(drawn.size)
        assert float(ahead["probability"].sel(state="z")[-1]) == pytest.approx(bought.mean())
    before = pd.Series([x[t - 1] for x in log for t in range(1, len(x)) if x[t] == "b"])
    weights = before.value_counts(normalize=True)[["a", "b"]].to_numpy()
    np.testing.assert_allclose(
        model.absorption(idata, random_seed=1)["probability"].sel(state="b"),
        weights @ found["probability"].sel(history=["a → b", "b → b"]).to_numpy(),
    )


def test_a_right_model_of_visits_that_stop_passes_its_checks(second_order):
    _, model, idata = second_order
    reported = report_of(model, idata)
    assert "passes its check" in reported.checks[0]
    assert said(reported)[0].startswith("From 'a', a sequence ends in")
    found = occupancy.shares_over_time(model._definition, idata, np.random.default_rng(0))
    mean, sd = found.replicates.mean(axis=0), found.replicates.std(axis=0)
    assert (np.abs(found.observed - mean) <= 4.5 * sd + 1 / 500).all()


def test_a_model_of_too_low_an_order_fails_its_check_though_sequences_stop():
    model = gs.MarkovChain(visits(3000), 1, **RULES)
    assert "misjudges" in report_of(model, model.fit(random_seed=1, **QUIET)).checks[0]


def test_shares_count_the_ended_for_good_and_allow_for_those_lost_from_sight():
    # Of four, one ends at step 1 and one is lost after it. One of the two left ends at step 2.
    codes, steps = np.array([0, 2, 0, 1, 0, 0, 2, 2, 0, 1, 1]), [0, 1, 0, 1, 0, 1, 2, 3, 0, 1, 2]
    found = occupancy.shares_of(codes, np.array(steps), np.array([False, False, True]), 4, 1)
    np.testing.assert_allclose(found[:3], [[1, 0, 0], [1 / 4, 2 / 4, 1 / 4], [0, 3 / 8, 5 / 8]])
    assert np.isnan(found[3]).all()


def test_missed_waves_bias_neither_the_shares_nor_their_replicates():
    rng, steps = np.random.default_rng(0), np.arange(11)
    dead = steps >= rng.geometric(0.1, (4000, 1))
    table = pd.DataFrame(np.where(dead, "z", rng.choice(["a", "b"], dead.shape)))
    table = table.mask((rng.random(dead.shape) < 0.25) & (steps > 0) | (steps == 5))
    with held_warnings():
        model = gs.MarkovChain(gs.sequences(table, steps), 1, absorbing="z")
    found = occupancy.shares_over_time(model._definition, model.fit(random_seed=1, **QUIET), rng)
    replicates, exact = np.delete(found.replicates[..., 2], 5, 1), 1 - 0.9 ** np.delete(steps, 5)
    for line in (np.delete(found.observed[:, 2], 5), replicates.mean(axis=0)):
        assert (np.abs(line - exact) <= 4.5 * replicates.std(axis=0)).all()
    assert replicates.std(axis=0).max() < 0.02


def test_the_plots_show_the_panels_own_shares_times_and_moves():
    table = pd.DataFrame(
        np.random.default_rng(0).choice(["$a$", "_b"], (50, 4)), columns=range(2020, 2024)
    )
    model, (left, right) = (
        gs.MarkovChain(gs.sequences(table, table.columns), 1),
        Figure().subplots(2),
    )
    idata = model.fit(draws=50, random_seed=1, **QUIET)
    assert model.plot_shares(idata, ax=left) is left
    np.testing.assert_allclose(left.lines[1].get_ydata(), (table == "_b").mean())
    assert [text.get_text() for text in left.get_xticklabels()] == ["2020", "2021", "2022", "2023"]
    texts = [text.get_text() for text in model.plot_graph(idata, ax=right).texts]
    chances = [f"{chance:.2f}" for chance in model.transition_matrix(idata).to_numpy().ravel()]
    assert sorted(texts) == sorted([r"\$a\$", "\u200b_b", *chances])
    assert sum(isinstance(patch, FancyArrowPatch) for patch in right.patches) == 2
    left.figure.draw_without_rendering()


def test_a_loop_with_no_way_out_makes_the_wait_infinite():
    model = gs.MarkovChain(
        {"out": "aaz", "round": "abcbbccb"}, 1, absorbing="z",
        forbidden=[(i, j) for i in "bc" for j in "az"],
    )  # fmt: skip
    idata = model.fit(random_seed=1, **QUIET)
    found, P = model.absorption(idata), draws_of(idata, "P")[:, 0]
    expected = [np.mean(P[:, 3] / P[:, 1:].sum(axis=1)), 0, 0, 1]
    np.testing.assert_allclose(found["probability"].sel(end="z"), expected)
    assert found["steps_lower"].to_numpy().tolist() == [np.inf] * 3 + [0]
    with pytest.raises(gs.InputError, match=r"\('b', 'c'\), 'z'"):
        model.stationary(idata)


def test_a_very_long_wait_is_computed_without_cancellation():
    model = gs.MarkovChain.from_counts([[0, 10**10, 0], [10**10, 0, 1], [0, 0, 0]], absorbing=2)
    idata = model.fit(draws=101, chains=1, random_seed=1, **QUIET)
    found, P = model.absorption(idata), draws_of(idata, "P")
    np.testing.assert_allclose(found["probability"], 1, rtol=1e-13)
    assert float(found["steps"][0]) == pytest.approx(
        np.median(2 / P[:, :2, 2].sum(axis=1)), rel=1e-8
    )


@pytest.mark.parametrize("kind", [gs.MarkovChain, gs.MTD])
def test_the_long_run_obeys_the_rules(kind):
    # State 0 is left for good, and 1 never repeats.
    model = kind(
        [0, 0, 1, 2, 2, 1, 3, 2, 3, 3, 1, 2], 2, forbidden=[(1, 1), (1, 0), (2, 0), (3, 0)]
    )
    idata = model.fit(draws=200, random_seed=1, **QUIET)
    law = model.stationary(idata, "histories", random_seed=1)
    histories = np.array([[int(name[0]), int(name[-1])] for name in law["history"].to_numpy()])
    assert len(histories) == 8
    rows = model._definition.rows(idata, slice(None), histories, np.random.default_rng(1))
    pairs, law = np.zeros((800, 4, 4)), law.to_numpy().reshape(800, 8)
    for k, (_, latest) in enumerate(histories):
        pairs[:, latest] += law[:, k, None] * rows[:, k]
    np.testing.assert_allclose(pairs[:, *histories.T], law, atol=1e-12)
    np.testing.assert_allclose(
        model.stationary(idata, random_seed=1).to_numpy().reshape(800, 4),
        pairs.sum(axis=1),
        atol=1e-12,
    )
    ending = kind("abaabz", 2, absorbing="z")
    assert (ending.stationary(ending.fit(draws=200, random_seed=1)) == [0, 0, 1]).all()


def test_absorption_says_what_it_lacks():
    model = gs.MarkovChain("abaab", 1)
    with pytest.raises(gs.InputError, match="no ending"):
        model.absorption(model.fit(draws=2))
    model = gs.MarkovChain("abcd" * 9 + "z", 6, absorbing="z")
    with pytest.raises(gs.InputError, match=r"4\^6 histories.*forecast"):
        model.absorption(model.fit(draws=2))
    model = gs.MarkovChain("sabaabz", 2, absorbing="z")
    with pytest.warns(gs.FitWarning, match="No scored history ends in 's'"):
        assert model.absorption(model.fit(draws=2))["steps"].isnull().sum() == 1


def shop(count=40):
    """Visits of which one ends in a purchase."""
    return [["home", "item", "home", "leave"]] * count + [["home", "item", "buy"]]


def endings_of(model):
    return model._definition.zeros.settings().get("absorbing", [])


@pytest.mark.parametrize("kind", [gs.MarkovChain, gs.MTD])
@pytest.mark.filterwarnings("error::gibbsmith.FitWarning")
def test_plain_endings_need_no_declaration_however_rare_one_is(kind):
    declared = kind(shop(), 2, absorbing=["buy", "leave"])
    assert kind(shop(), 2)._fingerprint == declared._fingerprint
    assert endings_of(kind(shop(1), 1, weights=[40, 1])) == ["buy", "leave"]


def test_an_ending_may_repeat_to_the_end_of_a_panel_or_be_a_column_of_counts():
    panel = [list("wwsdd"), list("wswdd"), list("wwwsw"), list("swddd")] * 5
    assert endings_of(gs.MarkovChain(panel, 1)) == ["d"]
    counts = {"home": {"item": 50, "leave": 40}, "item": {"home": 30, "buy": 2, "leave": 18}}
    assert endings_of(gs.MarkovChain.from_counts(counts)) == ["leave", "buy"]


@pytest.mark.parametrize(
    "data",
    [
        "abab" * 50 + "z",
        "abab" * 50 + "z" * 50,
        [list("ababab" * 5 + "zz")] * 3,
        [list("abz"), list("aba")] * 3 + [list("ab")] * 50,
        [list("abab"), list("zzzz")] * 30,
        [[*"abz", None, "a"]] * 30,
    ],
    ids=["last", "one series", "slow", "cut short", "never entered", "left in a gap"],
)
def test_a_state_that_may_merely_come_last_is_no_ending(data):
    with pytest.warns(gs.FitWarning, match="never leave 'z'"):
        assert endings_of(gs.MarkovChain(data, 1)) == []


def test_listed_endings_are_the_only_ones_and_a_saved_fit_keeps_its_own(tmp_path):
    with pytest.warns(gs.FitWarning, match="never leave 'buy',"):
        assert endings_of(gs.MarkovChain(shop(), 1, absorbing=["leave"])) == ["leave"]
    with pytest.warns(gs.FitWarning, match="never leave 'buy', 'leave'"):
        model = gs.MarkovChain(shop(), 1, absorbing=[])
    gs.save(model.fit(draws=5, **QUIET), tmp_path / "fit.nc")
    assert endings_of(model) == endings_of(gs.load(tmp_path / "fit.nc")[0]) == []


def test_a_model_that_ignores_the_latest_state_has_no_ending():
    assert endings_of(gs.MarkovChain(shop(), 0)) == []
    with pytest.warns(gs.FitWarning, match="never leave"):
        assert len(gs.select_order(shop(), lags=[[1], [2]])) == 3
