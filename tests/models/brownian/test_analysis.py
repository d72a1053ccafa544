"""Densities, forecasts and summaries, against enumeration and dense algebra."""

import numpy as np
import pandas as pd
import pytest
from matplotlib.figure import Figure
from scipy import special, stats

import gibbsmith as gs
from gibbsmith.core import compat, results
from gibbsmith.custom_steps.kernels.brownian import emission
from gibbsmith.models import refitting
from gibbsmith.models.brownian.definition import Brownian
from gibbsmith.models.mixture.definition import Mixture
from tests.models.brownian import exact
from tests.models.brownian.conftest import few_draws
from tests.support import STANDARD_ERRORS, assert_matches, report_of

pytestmark = pytest.mark.filterwarnings("ignore::gibbsmith.FitWarning")


def one_step(idata, changes, spans, waits=None):
    """Draws × steps, each from two enumerations."""
    changes, waits = np.reshape(changes, (-1, 1)), spans if waits is None else waits
    totals = [
        [
            exact.log_switching(changes[:n], spans[:n], waits[:n], *exact.parameters(idata, d))
            for n in range(1, len(changes) + 1)
        ]
        for d in range(results.draw_count(idata))
    ]
    return np.diff(totals, prepend=0.0)


def repeated(idata, count):
    """The first draw, so many times."""
    groups = compat.groups_of(results.with_draws(idata, np.zeros(count, int)))
    return compat.make_result(
        {
            k: v.assign_coords(draw=range(count)) if "draw" in v.dims else v
            for k, v in groups.items()
        }
    )


def assert_quantiles(levels, chances, samples=150_000):
    error = np.sqrt(levels * (1 - levels) / samples)
    assert (np.abs(chances - levels) < STANDARD_ERRORS * error).all()


def test_the_log_likelihood_is_each_change_given_those_before(short):
    table, model, idata = short
    known, found = table.dropna(), model.log_likelihood(idata)
    assert found["obs"].to_numpy().tolist() == list("bcefg")
    np.testing.assert_allclose(found[0], one_step(idata, np.diff(known["x"]), np.diff(known["t"])))


def test_a_missed_return_leaves_its_time_to_the_regime_and_not_to_the_next_change():
    table = pd.DataFrame({"t": [0, 2, 4, 7, 9], "r": [0.3, -2.0, np.nan, 4.0, 0.1]})
    model = gs.BrownianMixture(table, "r", time="t", increments=True, truncation=2, alpha=4)
    idata = few_draws(model)
    expected = one_step(idata, table["r"].dropna(), [2, 2, 3, 2], [2, 2, 5, 2])
    np.testing.assert_allclose(model.log_likelihood(idata)[0], expected)


def test_the_filter_of_a_long_path_is_the_plain_recursion():
    """Across blocks, with regimes that cannot be reached, and a path that starts within a block."""
    table = gs.BrownianMixture.simulate([1, 5], 300, duration=30, paths=2, random_seed=1)
    model = gs.BrownianMixture(table, "x", path="path")
    idata, expected = few_draws(model), []
    volatility, drift, weight, transition, rate = exact.parameters(idata, 0)
    assert (transition.max(axis=0) < 1e-30).any()
    for _, x in table.groupby("path")["x"]:
        ahead = weight
        for change in np.diff(x):
            joint = ahead * stats.norm.pdf(change, drift[:, 0], volatility)
            expected.append(np.log(joint.sum()))
            ahead = joint / joint.sum() @ exact.moves(transition, rate, 1.0)
    np.testing.assert_allclose(model.log_likelihood(idata)[0, 0], expected, rtol=1e-9)


def test_new_rows_continue_the_fitted_path(short):
    table, model, idata = short
    new = pd.DataFrame({"t": [10.0], "x": [1.0]}, index=["h"])
    known = pd.concat([table, new]).dropna()
    logs = one_step(idata, np.diff(known["x"]), np.diff(known["t"]))
    expected = pd.Series(special.logsumexp(logs, axis=0, b=1 / 3), list("bcefgh"))
    for rows, labels in ((new, "h"), (known, "bcefgh"), (known.loc["f":], "fgh")):
        pd.testing.assert_series_equal(
            model.score(idata, rows),
            expected[list(labels)],
            check_names=False,
            check_index_type=False,
        )


def test_rows_without_times_continue_it_too_unless_they_repeat_it():
    returns = pd.Series([0.3, -2.0, 0.5, 4.0, 0.1], name="r")
    model = gs.BrownianMixture(returns[:3].to_frame(), "r", increments=True, truncation=2, alpha=4)
    idata = few_draws(model)
    expected = special.logsumexp(one_step(idata, returns, np.ones(5)), axis=0, b=1 / 3)
    np.testing.assert_allclose(model.score(idata, returns[3:].to_frame()), expected[3:])
    np.testing.assert_allclose(model.score(idata, returns.to_frame()), expected)
    np.testing.assert_allclose(model.score(idata, returns[1:].to_frame()), expected[1:])
    np.testing.assert_allclose(model.score(idata, {"r": [4.0, 0.1]}), expected[3:])


def test_a_return_long_after_the_fit_spans_one_gap():
    model = gs.BrownianMixture(
        {"t": [1, 2, 3], "r": [0.3, -2, 0.5]}, "r", time="t", increments=True, truncation=2
    )
    idata = few_draws(model)
    with pytest.warns(gs.FitWarning, match="long after"):
        found = model.score(idata, {"t": [50], "r": [4.0]})
    expected = one_step(idata, [0.3, -2, 0.5, 4], [1, 1, 1, 1], [1, 1, 1, 47])[:, -1]
    assert found.item() == pytest.approx(special.logsumexp(expected, b=1 / 3))


def test_new_times_are_read_as_the_fitted_ones_were():
    table = gs.BrownianMixture.simulate([1], 50, random_seed=1)
    table["hour"] = pd.date_range("2024-01-01", periods=51, freq="h", tz="America/New_York")
    table["frame"] = 199_953 + table.index
    for time in ("frame", "hour"):
        model = gs.BrownianMixture(table[:48], "x", time=time)
        found = model.backtest(idata := few_draws(model), table[48:49])
        assert found["change"].item() == table["x"].diff()[48]
    assert model.forecast(idata, 1)["time"][0] == np.datetime64("2024-01-03T00:00")
    with pytest.warns(gs.FitWarning, match="far larger than any fitted"):
        model.score(idata, table[48:].assign(x=100.0))


def log_tracks(table, idata, draw):
    volatility, drift, weight = exact.parameters(idata, draw, ["volatility", "drift", "weight"])
    places, times, errors = (table[k].to_numpy() for k in (["x", "y"], "t", ["sx", "sy"]))
    logs = [
        exact.log_track(places, times, errors, *own) for own in zip(volatility, drift, strict=True)
    ]
    return np.log(weight) + logs


@pytest.mark.slow
def test_a_noisy_track_has_its_dense_density(tracks):
    table, model, idata = tracks
    found = model.log_likelihood(idata)[0]
    for _, rows in table.groupby("id"):
        expected = [special.logsumexp(log_tracks(rows, idata, d)) for d in range(3)]
        np.testing.assert_allclose(found.sel(obs=rows.index[1:]).sum("obs"), expected)


@pytest.mark.slow
@pytest.mark.both_stacks
def test_a_new_path_is_scored_afresh_beside_one_that_goes_on(tracks):
    table, model, idata = tracks
    new = pd.DataFrame({"id": ["z", "c", "z"], "t": [0, 5, 2], "x": [0, 1, 2], "y": 0.5})
    new = new.assign(sx=0.3, sy=0.1).set_axis([20, 21, 22])
    before, logs = table[table["id"] == "c"], []
    for d in range(3):
        whole, old, fresh = (
            special.logsumexp(log_tracks(rows, idata, d))
            for rows in (pd.concat([before, new.loc[[21]]]), before, new.loc[[20, 22]])
        )
        logs.append([whole - old, fresh])
    found = model.score(idata, new)
    assert found.index.tolist() == [21, 22]
    np.testing.assert_allclose(found, special.logsumexp(logs, axis=0, b=1 / 3))


def test_volatility_and_partition_come_from_the_enumerated_labels(short):
    table, model, idata = short
    known, own = table.dropna(), exact.parameters(idata, 0)
    spans = np.diff(known["t"])
    weights = exact.enumerated(np.diff(known[["x"]], axis=0), spans, spans, *own)
    chance, values = special.softmax(list(weights.values())), own[0][np.array(list(weights))]
    found = model.volatility(many := repeated(idata, 2000))
    error = np.sqrt(chance @ (values - chance @ values) ** 2 / 2000)
    assert (np.abs(found["mean"] - chance @ values) <= STANDARD_ERRORS * error).all()
    assert found["time"].to_numpy().tolist() == known["t"].tolist()[1:]
    assert model.partition(many).index.tolist() == list("bcefg")
    np.testing.assert_allclose(model.regime_probabilities(many).sum(axis=1), 1.0)


def test_a_forecast_and_a_backtest_are_the_enumerated_mixture(short):
    table, model, idata = short
    known, own = table.dropna(), exact.parameters(idata, 0)
    spans, (sd, drift, _, transition, rate) = np.diff(known["t"]), own
    weights = exact.enumerated(np.diff(known[["x"]], axis=0), spans, spans, *own)
    now = np.bincount([k[-1] for k in weights], special.softmax(list(weights.values())))
    step, one, mu = exact.moves(transition, rate, 2.0), repeated(idata, 1), drift[:, 0]
    ahead = model.forecast(one, 2, gap=2, random_seed=1)
    assert ahead["time"].to_numpy().tolist() == [10, 12]
    pair = (now @ step)[:, None] * step
    law = stats.norm(-2.4 + 2 * np.add.outer(mu, mu), np.sqrt(2 * np.add.outer(sd**2, sd**2)))
    chances = [np.sum(pair * law.cdf(q)) for q in ahead["quantiles"][:, 1].to_numpy()]
    assert_quantiles(ahead["quantile"].to_numpy(), chances)
    moved = model.forecast(one, 2, gap=2, cumulative=True, random_seed=1)
    np.testing.assert_allclose(moved["quantiles"] - 2.4, ahead["quantiles"], atol=1e-12)
    (row,) = model.backtest(one, {"t": [10], "x": [-4.0]}).itertuples()
    assert row.probability == pytest.approx(now @ step @ stats.norm.cdf(-1.6, 2 * mu, 2**0.5 * sd))
    assert (row.change, row.volatility) == pytest.approx((-1.6, now @ step @ sd))


def test_history_moves_the_start_of_a_forecast(short):
    _, model, idata = short
    ahead = model.forecast(idata, 1, history={"t": [20], "x": [100.0]}, random_seed=1)
    assert ahead["time"].item() == 21
    assert ahead["lower"].item() < 100 < ahead["upper"].item()


@pytest.mark.slow
@pytest.mark.both_stacks
def test_a_noisy_forecast_is_of_the_true_position(tracks):
    table, model, idata = tracks
    rows, levels = table[table["id"] == "a"], np.array([0.05, 0.5, 0.95])
    found = model.forecast(
        repeated(idata, 1), 1, path="a", gap=0.01, quantiles=levels, random_seed=1
    )
    sd, drift = exact.parameters(idata, 0, ["volatility", "drift"])
    times, x, se = (rows[name].to_numpy() for name in ("t", "x", "sx"))
    chances = np.zeros(3)
    for chance, sigma, mu in zip(
        special.softmax(log_tracks(rows, idata, 0)), sd, drift[:, 0], strict=True
    ):
        gain = se[-1] ** 2 * np.linalg.inv(exact.covariance(times, se, sigma))[-1]
        mean = x[-1] - gain @ (np.diff(x) - mu * np.diff(times)) + 0.01 * mu
        spread = np.sqrt(se[-1] ** 2 * (1 - gain[-1]) + 0.01 * sigma**2)
        chances += chance * stats.norm.cdf(
            found["quantiles"].sel(coordinate="x")[:, 0], mean, spread
        )
    assert_quantiles(levels, chances)


@pytest.mark.slow
@pytest.mark.both_stacks
def test_replicates_of_a_noisy_track_have_its_dense_second_moments(tracks):
    table, model, idata = tracks
    rows, own = (
        table[table["id"] == "a"],
        exact.parameters(idata, 0, ["volatility", "drift", "weight"]),
    )
    result = model.posterior_predictive(repeated(idata, 4000), random_seed=1)
    y = result["posterior_predictive"]["change"].sel(obs=rows.index[1:], coordinate="y").to_numpy()
    times, spans = rows["t"].to_numpy(), np.diff(rows["t"])
    expected = sum(
        chance * (exact.covariance(times, rows["sy"], sd) + mu[1] ** 2 * np.outer(spans, spans))
        for sd, mu, chance in zip(*own, strict=True)
    )
    assert_matches(y[..., None] * y[..., None, :], expected)
    # A calm regime alone, in which the errors of position are most of a step.
    steps, rng = model._definition.inputs.steps, np.random.default_rng(1)
    calm = np.zeros(7, int), np.array([0.01]), np.zeros((1, 2))
    y = np.array([[emission.simulate_changes(steps, *calm, rng)[:3, 1] for _ in range(4000)]])
    assert_matches(y[..., None] * y[..., None, :], exact.covariance(times, rows["sy"], 0.1))


def test_simulated_paths_have_the_regimes_that_were_asked_for():
    options = {"drift": [0.5, -1], "duration": [2, 8], "gap": 0.5, "dimensions": 2, "se": 0.3}
    table = gs.BrownianMixture.simulate([1, 3], 20_000, **options, random_seed=1)
    assert list(table) == ["path", "time", "x", "y", "regime"]
    steps = table.diff().assign(regime=table["regime"], leaves=table["regime"].diff(-1) != 0)[1:-1]
    for k, (sd, mu, duration) in enumerate([(1, 0.5, 2), (3, -1, 8)]):
        own = steps[steps["regime"] == k]
        moments = np.array([own["x"], own["y"] ** 2, own["leaves"]], float).T[None]
        assert_matches(moments, [mu / 2, sd**2 / 2 + 2 * 0.09, 0.5 / duration])


def test_no_summary_depends_on_how_a_draw_numbers_its_regimes():
    table = gs.BrownianMixture.simulate([1, 4], 200, duration=30, random_seed=1)
    model = gs.BrownianMixture(table, "x", truncation=6)
    idata = model.fit(draws=50, chains=2, random_seed=1)
    latent, order = compat.group(idata, "latent").copy(deep=True), [3, 5, 0, 1, 4, 2]
    for values in latent.data_vars.values():
        turned = values.isel(regime=order, to_regime=order, missing_dims="ignore")
        values.data[:, ::2] = turned.to_numpy()[:, ::2]
    shuffled = results.with_groups(idata, latent=latent)
    pd.testing.assert_frame_equal(model.regimes(shuffled), model.regimes(idata))
    np.testing.assert_allclose(model.score(shuffled, table), model.score(idata, table))


@pytest.mark.slow
def test_no_fold_of_any_model_is_fitted_to_the_future(monkeypatch):
    table = gs.BrownianMixture.simulate([1, 3], 12, duration=5, paths=2, random_seed=1)
    table["time"] += 3 * table["path"]
    table = table.assign(r=table.groupby("path")["x"].diff()).dropna()
    paths = gs.BrownianMixture(table, "r", time="time", path="path", increments=True)
    fits = {"iid": gs.DPMixture(table["r"]), "paths": paths}
    fits, seen = gs.fit_many(fits, draws=50, chains=1, random_seed=1), []
    for kind in (Mixture, Brownian):

        def spy(self, fold, split=kind.split):
            parts = split(self, fold)
            seen.append(table["time"][table["r"].isin(parts[0].observed.values.to_numpy())].max())
            return parts

        monkeypatch.setattr(kind, "split", spy)
    assert set(gs.compare(fits, folds=2, random_seed=1)["method"]) == {"leave-future-out"}
    folds = refitting.folds(24, table["time"].to_numpy(), 2, None)
    assert seen == [table["time"].iloc[fold].min() - 1 for fold in folds] * 2


@pytest.mark.slow
@pytest.mark.both_stacks
@pytest.mark.parametrize("case", ["short", "tracks"])
def test_every_plot_is_drawn_on_the_given_axes(case, request):
    _, model, idata = request.getfixturevalue(case)
    plots = [model.plot_regimes, model.plot_volatility, model.plot_distribution]
    for plot, ax in zip(plots, Figure().subplots(3), strict=True):
        assert plot(idata, ax=ax) is ax
        assert ax.has_data()
    ax = model.plot_forecast(idata, 4, random_seed=1, ax=Figure().subplots())
    median = model.forecast(idata, 4, random_seed=1)["quantiles"].sel(quantile=0.5)
    np.testing.assert_allclose(ax.lines[0].get_ydata()[1:], median.to_numpy().reshape(4, -1)[:, 0])


@pytest.mark.slow
@pytest.mark.parametrize(("se", "words"), [(0.0, "within chance"), (0.6, "Errors of position")])
def test_the_report_notices_errors_of_position_that_were_not_given(se, words):
    table = gs.BrownianMixture.simulate([1], 10, paths=100, se=se, random_seed=1)
    model = gs.BrownianMixture(table, "x", path="path", switching=False)
    assert words in report_of(model, model.fit(draws=100, random_seed=1)).checks[-1]


@pytest.mark.parametrize(
    ("call", "cause"),
    [
        (lambda m, i: m.forecast(i, 0), "steps must be"),
        (lambda m, i: m.forecast(i, 10**6), "at most 20,000"),
        (lambda m, i: m.forecast(i, 1, quantiles=[5]), "between 0 and 1"),
        (lambda m, i: m.forecast(i, 1, path="q"), "not among the paths"),
        (lambda m, i: m.backtest(i, m._definition.inputs.table), "no column 'x'"),
        (
            lambda m, i: m.score(i, {"id": "q", "t": 1, "x": 0, "y": 0, "sx": 1, "sy": 1}),
            "two points",
        ),
        (lambda m, i: m.simulate([1, 2], 5, duration=[1, 5]), "longer than a step"),
        (lambda m, i: m.simulate([1, 2], 5, share=[1, 1, 1]), "one for each of the 2"),
        (lambda m, i: m.simulate([1, 0], 5), "above zero"),
    ],
)
def test_a_bad_request_is_named(tracks, call, cause):
    with pytest.raises(gs.InputError, match=cause):
        call(*tracks[1:])
