import io
from itertools import product

import numpy as np
import pytest
from matplotlib.figure import Figure

import gibbsmith as gs
from gibbsmith.core import results
from gibbsmith.custom_steps import harness
from gibbsmith.models import refitting
from gibbsmith.models.markov.long_run import stationary_law
from gibbsmith.models.refitting import held_out
from tests.models.markov import reference
from tests.models.markov.reference import QUIET
from tests.support import report_of

pytestmark = [pytest.mark.slow, pytest.mark.both_stacks]

X = reference.song([0, 0, 1, 2], 60, 0.3, seed=0)


@pytest.fixture(scope="module", params=[False, True], ids=["shared", "per_lag"])
def fitted(request):
    """A model, its fit, and each draw's full transition matrix."""
    model = gs.MTD(X, 3, per_lag=request.param)
    idata = model.fit(draws=250, chains=2, thin=20, random_seed=1, **QUIET)
    pairs = zip(results.draws_of(idata, "lam"), results.draws_of(idata, "Q"), strict=True)
    return model, idata, np.array([reference.mtd_rows(lam, Q) for lam, Q in pairs])


def test_the_transition_matrix_is_the_mean_of_the_draws_matrices(fitted):
    model, idata, rows = fitted
    table = model.transition_matrix(idata)
    np.testing.assert_allclose(table, rows.mean(axis=0))
    assert table.index.names == ["lag 3", "lag 2", "lag 1"]
    assert table.index.tolist() == list(product(range(3), repeat=3))


def test_each_draws_stationary_law_is_left_unchanged_by_its_matrix(fitted):
    model, idata, rows = fitted
    joint = model.stationary(idata, "histories")
    assert joint["history"][5] == "0 → 1 → 2"
    laws = joint.to_numpy().reshape(500, 27)
    np.testing.assert_allclose(laws.sum(axis=1), 1)
    for law, matrix in zip(laws[::25], rows[::25], strict=True):
        np.testing.assert_allclose(law @ reference.history_matrix(matrix), law)
    single = model.stationary(idata).to_numpy().reshape(500, 3)
    np.testing.assert_allclose(single, laws.reshape(500, 9, 3).sum(axis=1))


def test_the_stationary_law_is_accurate_when_the_chain_nearly_falls_apart():
    rows = np.array([[[1, 1e-40], [3e-40, 1]], [[0, 1], [1, 0]]])
    law = stationary_law(rows, np.array([[0, 1], [0, 1]]), 1)
    np.testing.assert_allclose(law, [[0.75, 0.25], [0.5, 0.5]])


def test_forecasts_and_paths_follow_the_draws_matrices(fitted):
    model, idata, rows = fitted
    exact = {}
    for path in product(range(3), repeat=4):
        x = [*X[-3:], *path]
        steps = [rows[:, 9 * x[t] + 3 * x[t + 1] + x[t + 2], x[t + 3]] for t in range(4)]
        exact[path] = np.prod(steps, axis=0).mean()
    forecasts = [model.forecast(idata, 4, random_seed=seed) for seed in range(10)]
    law = np.reshape(list(exact.values()), (3,) * 4)
    margins = [np.moveaxis(law, k, 0).reshape(3, -1).sum(axis=1) for k in range(4)]
    np.testing.assert_allclose(forecasts[0]["probability"], margins)
    paths = np.concatenate([ahead["paths"] for ahead in forecasts]).tolist()
    harness.check_enumeration(map(tuple, paths), {k: np.log(p) for k, p in exact.items()})
    other = model.forecast(idata, 1, history=[1, 2, 1, 0])["probability"][0]
    np.testing.assert_allclose(other, rows[:, 21].mean(axis=0))


def test_the_predictive_loss_follows_its_definition(fitted):
    model, idata, rows = fitted
    P = G = 0.0
    for t in range(3, len(X)):
        law = rows[:, 9 * X[t - 3] + 3 * X[t - 2] + X[t - 1]].mean(axis=0)
        mean = law @ [1, 2, 3]
        P, G = P + law @ ([1, 2, 3] - mean) ** 2, G + (X[t] + 1 - mean) ** 2
    expected = [P, G, P + G / 2, P + G, 20 if model._definition.per_lag else 8]
    assert model.predictive_loss(idata).tolist() == pytest.approx(expected)
    assert model._definition.criteria(idata)["predictive_loss"] == pytest.approx(P + G)


@pytest.mark.parametrize("kind", [gs.MTD, gs.MarkovChain])
def test_only_tables_of_all_histories_are_refused_at_a_high_order(kind):
    model = kind(np.random.default_rng(0).integers(5, size=100), 30)
    idata = model.fit(draws=20, chains=1, random_seed=1, **QUIET)
    assert model.forecast(idata, 3)["paths"].shape == (20, 3)
    assert np.isfinite(model.predictive_loss(idata)).all()
    assert report_of(model, idata).checks
    with pytest.raises(gs.InputError, match=r"5\^30 histories; the limit is 100,000"):
        model.transition_matrix(idata)
    with pytest.raises(gs.InputError, match="the limit is 1,024"):
        model.stationary(idata, "histories")


@pytest.mark.parametrize("sequence", [[*X, None, 1], [X, [1]]])
@pytest.mark.filterwarnings("ignore::gibbsmith.FitWarning")
def test_a_forecast_never_starts_across_a_gap_or_a_boundary(sequence):
    model = gs.MTD(sequence, 2)
    idata = model.fit(draws=20, chains=1, random_seed=1, **QUIET)
    with pytest.raises(gs.InputError, match="history="):
        model.forecast(idata, 1)
    with pytest.raises(gs.InputError, match="must end with 2 states"):
        model.forecast(idata, 1, history=[1])
    with pytest.raises(gs.InputError, match="does not come from this model"):
        gs.MTD(X, 2).forecast(idata, 1)


def test_folds_are_predicted_from_their_past_alone():
    model = gs.MarkovChain([X[:40], X[40:]], 1, priors="paper")
    observed = model._definition.observed
    folds = refitting.folds(observed.size, observed.clock, 3, np.random.default_rng(0))
    assert np.concatenate(folds).tolist() == list(range(29, 58))
    pairs = [(X[t - 1], X[t]) for t in range(1, 60) if t != 40]
    for fold in folds:
        counts = np.full((3, 3), 0.5)
        np.add.at(counts, tuple(np.transpose(pairs[: fold[0]])), 1)
        exact = [counts[pairs[k]] / counts[pairs[k][0]].sum() for k in fold]
        options = {"draws": 10, "chains": 1, "random_seed": 1} | QUIET
        np.testing.assert_allclose(held_out(model, fold, options, observed.clock), np.log(exact))


@pytest.mark.parametrize("kind", ["mtd", "per_lag", "full"])
def test_simulated_transitions_follow_the_given_parameters(kind):
    rng, lam = np.random.default_rng(0), [0.2, 0.8]
    Q = rng.dirichlet([3, 3, 3], size=(2, 3) if kind == "per_lag" else 3)
    rows = reference.mtd_rows(lam, Q)
    parameters, model = ((rows,), gs.MarkovChain) if kind == "full" else ((lam, Q), gs.MTD)
    x = model.simulate(*parameters, 30_000, random_seed=1).to_numpy(int)
    for row, law in enumerate(rows):
        following = x[2:][3 * x[:-2] + x[1:-1] == row]
        harness.check_enumeration(following, dict(enumerate(np.log(law))), false_alarm=1e-4)


@pytest.mark.parametrize(
    ("call", "message"),
    [
        (lambda: gs.MTD.simulate([0.5, 0.6], np.eye(2), 5), "sum to 1"),
        (lambda: gs.MTD.simulate([1], [[0.5, 0.5]], 5), "must have shape"),
        (lambda: gs.MTD.simulate([1], np.eye(2), 5, states="abc"), "3 states"),
        (lambda: gs.MarkovChain.simulate([[0.5, 0.5]] * 3, 5), "3 rows"),
        (lambda: gs.MTD.plot_orders([1, 2]), "select_order"),
    ],
)
def test_bad_parameters_are_refused(call, message):
    with pytest.raises(gs.InputError, match=message):
        call()


def test_the_predictive_check_exposes_too_short_a_memory():
    model = gs.MTD(reference.song("aabb", 400, 0.05, seed=0), 1)
    assert "outside" in report_of(model, model.fit(random_seed=1, **QUIET)).checks[0]


def test_plots_show_the_analyses_numbers(fitted):
    model, idata, _ = fitted
    bars = model.plot_forecast(idata, 2, ax=Figure().subplots()).patches
    expected = model.forecast(idata, 2)["probability"].T.to_numpy().ravel()
    np.testing.assert_allclose([bar.get_height() for bar in bars], expected)
    image = model.plot_transitions(idata).images[0].get_array()
    np.testing.assert_allclose(image, results.draws_of(idata, "Q").mean(axis=0).reshape(-1, 3))
    medians = model.plot_lag_weights(idata).lines[0].get_ydata()
    np.testing.assert_allclose(medians, idata.posterior["lam"].median(["chain", "draw"]))
    assert len(model.plot_stationary(idata, "histories").get_yticklabels()) == 27


def test_plots_that_need_no_fit():
    full, _, mtd = gs.MTD.plot_parameter_counts(3, 2).lines
    assert (list(full.get_ydata()), list(mtd.get_ydata())) == ([6, 18], [6, 7])
    line = gs.MTD.plot_series([["a", None, "b"], ["b", "a"]]).lines[0]
    np.testing.assert_array_equal(line.get_ydata(), [0, np.nan, 1, np.nan, 1, 0])
    table = gs.select_order(X, 2, random_seed=1)
    heights = [bar.get_height() for bar in gs.MTD.plot_orders(table).patches]
    assert heights == [*table["probability"], *table["paper_probability"]]


@pytest.mark.parametrize("kind", [gs.MTD, gs.MarkovChain])
def test_every_figure_draws_labels_that_are_not_valid_mathematics(kind):
    model = kind([[r"$\nope$", "_hidden", "<b>"][k] for k in X], 2)
    reported = report_of(model, model.fit(draws=100, chains=1, random_seed=1, **QUIET))
    assert len(reported.figures) >= 4
    for figure in [*reported.figures, *reported.check_figures]:
        canvas = Figure(dpi=30)
        figure.draw(canvas.subplots())
        canvas.savefig(io.BytesIO())
