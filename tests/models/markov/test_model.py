import warnings

import numpy as np
import pymc as pm
import pytest

import gibbsmith as gs
from gibbsmith.core import compat, diagnostics
from gibbsmith.custom_steps.graph import Graph
from gibbsmith.custom_steps.kernels.markov import sweep as markov
from gibbsmith.custom_steps.kernels.markov.long_series import Laplace
from gibbsmith.custom_steps.kernels.markov.modes import run_em
from tests.models.markov import reference
from tests.models.markov.reference import QUIET
from tests.support import assert_agree, assert_matches

SHORT = [0, 1, 1, 2, 0, 1, 2, 2, 0, 1]


@pytest.fixture(scope="module")
def wind():
    model = gs.MTD(reference.wind(), 2, given=14, priors="paper")
    return model, model.fit(random_seed=1, **QUIET)


def mean(idata, name):
    return idata.posterior[name].mean(["chain", "draw"])


def test_the_koeberg_wind_gives_the_weights_and_matrix_that_jags_does(wind):
    # The reference is given to three decimals, with its Monte Carlo error in the last.
    posterior = wind[1].posterior
    assert_matches(posterior["lam"], [0.756, 0.244], error=5e-4)
    diagonal = np.diagonal(posterior["Q"], axis1=2, axis2=3)
    assert_matches(diagonal, [0.822, 0.896, 0.799, 0.860], error=5e-4)


@pytest.mark.parametrize(
    ("series", "order", "published"),
    [("wind", 1, -413.3), ("wind", 2, -393.4), ("wind", 3, -393.2),
     ("seizures", 1, -122.6), ("seizures", 2, -119.5), ("seizures", 3, -117.7)],
)  # fmt: skip
def test_the_maximised_likelihood_is_berchtold_and_rafterys(series, order, published):
    model = gs.MTD(getattr(reference, series)(), order, given=14)
    flat = np.full_like(model._definition.prior, 1e-12)
    top = run_em(model._definition.modes[0].theta, model._definition.patterns, flat, 1e-9, 100_000)
    assert top.height == pytest.approx(published, abs=0.05)


@pytest.mark.slow
@pytest.mark.parametrize("per_lag", [False, True])
@pytest.mark.parametrize(
    ("b", "a", "thin"),
    [(0.5, 0.5, 4), ([0.05, 2, 0.3], [1, 0.2, 3], 4), (1e-3, 0.5, 4), (0.5, 1e-3, 20)],
)
@pytest.mark.filterwarnings("error::gibbsmith.FitWarning")
def test_posterior_means_equal_those_of_all_lag_assignments(per_lag, b, a, thin):
    _, lam, Q = reference.assignments(SHORT, 3, 3, b=np.array(b), a=np.array(a), per_lag=per_lag)
    model = gs.MTD(SHORT, 3, per_lag=per_lag, priors={"lam": b, "Q": a})
    posterior = model.fit(thin=thin, random_seed=1, **QUIET).posterior
    # A tiny concentration puts a part of a mean in draws rarer than one in the 4,000.
    assert_matches(posterior["lam"], lam, error=2.5e-4)
    assert_matches(posterior["Q"], Q, error=2.5e-4)


def test_a_cycle_pins_the_orientation_of_q():
    Q = mean(gs.MTD("abc" * 50, 1).fit(random_seed=1, **QUIET), "Q")
    assert Q.idxmax("to_state").to_series().to_dict() == {"a": "b", "b": "c", "c": "a"}


@pytest.mark.slow
@pytest.mark.both_stacks
def test_a_pure_second_lag_pins_the_order_of_the_lags():
    rng, x = np.random.default_rng(0), [0, 0]
    for _ in range(500):
        x.append((x[-2] + (1 if rng.random() < 0.8 else rng.integers(3))) % 3)
    idata = gs.MTD(x, 4).fit(random_seed=1, **QUIET)
    assert mean(idata, "lam").sel(lag=2) > 0.9
    assert mean(idata, "Q").idxmax("to_state").to_numpy().tolist() == [1, 2, 0]


@pytest.mark.slow
def test_every_chain_gives_rival_modes_their_exact_shares():
    x = [0] + [0, 1] * 60
    model = gs.MTD(x, 2, priors="paper")
    lam = model.fit(random_seed=1, **QUIET).posterior["lam"].sel(lag=1)
    expected = reference.quadrature(x)[1]
    assert len(model._definition.modes) == 2
    for chain in lam:
        assert_matches(chain, expected)


@pytest.mark.slow
def test_every_chain_finds_the_dominant_mode_of_a_song():
    # Lags 1 to 5 can each predict this motif, but a slip misleads the first lag least often.
    model = gs.MTD(reference.song("abcde", 3000, 0.01, seed=0), 5)
    lam = model.fit(chains=12, draws=100, random_seed=1, **QUIET).posterior["lam"]
    assert (lam.sel(lag=1) > 0.9).all()


@pytest.mark.slow
def test_the_sparse_prior_shrinks_idle_lags():
    x = gs.MTD.simulate([0.7, 0.3], [[0.9, 0.1], [0.2, 0.8]], 300, random_seed=0)
    fits = [gs.MTD(x, 6, priors=p).fit(random_seed=1, **QUIET) for p in ("paper", "sparse")]
    plain, sparse = (fit.posterior["lam"].sel(lag=[3, 4, 5, 6]).median() for fit in fits)
    assert 0 < sparse < plain / 10


@pytest.mark.slow
@pytest.mark.both_stacks
@pytest.mark.parametrize("per_lag", [False, True])
def test_the_log_likelihood_and_both_declarations_equal_the_direct_formula(per_lag):
    model = gs.MTD(SHORT, 2, given=3, per_lag=per_lag)
    idata = model.fit(draws=3, chains=1, random_seed=1, **QUIET)
    lam, Q = (idata.posterior[name].to_numpy()[0, 2] for name in ("lam", "Q"))
    direct = reference.log_terms(SHORT, lam, Q, 3)
    np.testing.assert_allclose(idata.log_likelihood["x"][0, 2], direct)

    def term(method, name, values):
        graph = Graph(model.pymc_model(method))
        return graph.function([graph.terms[name]], once=True)({"lam": lam, "Q": Q} | values)[0]

    assert term("nuts", "x", {}).sum() == pytest.approx(direct.sum())
    lags = [{"w": np.full(7, g)} for g in range(2)]
    joint = [term("gibbs", "x", w) + term("gibbs", "w", w) for w in lags]
    np.testing.assert_allclose(np.logaddexp(*joint), direct)


@pytest.mark.slow
def test_a_long_series_is_swept_as_a_few_patterns():
    x = gs.MTD.simulate([0.5, 0.3, 0.2], [[0.9, 0.1], [0.2, 0.8]], 1_000_000, random_seed=0)
    model = gs.MTD(x, 3)
    lam = model.fit(random_seed=1, **QUIET).posterior["lam"]
    assert model._definition.patterns.counts.size == 16
    error = abs(lam.mean(["chain", "draw"]) - [0.5, 0.3, 0.2])
    assert (error < 4.5 * lam.std(["chain", "draw"])).all()


@pytest.fixture(scope="module")
def long_series():
    return gs.MTD.simulate([0.6, 0.4], 0.55 * np.eye(3) + 0.15, 3000, random_seed=0)


@pytest.mark.slow
def test_a_long_series_gets_nearly_independent_draws_of_the_same_posterior(long_series):
    model = gs.MTD(long_series, 2)
    posterior = model.fit(thin=1, random_seed=1, **QUIET).posterior
    leapt = np.dstack([posterior["lam"], posterior["Q"].to_numpy().reshape(4, -1, 9)])
    start = model._definition.modes[0].theta, model._definition.patterns, model._definition.prior
    swept = markov.sample(*start, None, 10_000, 3, np.random.default_rng(1))[None]
    assert isinstance(model._definition.approximation, Laplace)
    for quantile in (None, 0.05, 0.95):
        assert_agree(leapt, swept, quantile=quantile)
    assert min(diagnostics.bulk_ess(leapt[..., i]) for i in range(11)) > leapt[..., 0].size / 2


@pytest.mark.slow
@pytest.mark.both_stacks
@pytest.mark.parametrize(
    ("length", "order", "per_lag"), [(100, 2, False), (3000, 3, False), (3000, 2, True)]
)
def test_a_wide_posterior_is_not_trusted_to_one_proposal(long_series, length, order, per_lag):
    model = gs.MTD(long_series[:length], order, per_lag=per_lag)
    assert not isinstance(model._definition.approximation, Laplace)


@pytest.mark.slow
@pytest.mark.parametrize("kind", [gs.MTD, gs.MarkovChain])
@pytest.mark.parametrize("name", ["irish_wind", "uk_lung_deaths"])
def test_the_default_fit_of_bundled_data_converges_without_a_warning(kind, name):
    values = gs.data.load(name).iloc[:, -1]
    x = gs.code_bins(values, 3) if name == "irish_wind" else gs.code_changes(values, 100)
    with warnings.catch_warnings():
        warnings.simplefilter("error")
        idata = kind(x, 2).fit(random_seed=1)
    table = diagnostics.convergence(compat.group(idata, "posterior"))
    assert table["r_hat"].max() < 1.01
    assert table["ess_bulk"].min() > 400
    assert "log_likelihood" in compat.group_names(idata)


@pytest.mark.slow
def test_gibbs_and_nuts_agree(wind):
    model, gibbs = wind
    nuts = model.fit("nuts", chains=2, tune=500, random_seed=1, **QUIET)
    for name in ("lam", "Q"):
        assert_agree(gibbs.posterior[name], nuts.posterior[name])


@pytest.mark.slow
@pytest.mark.parametrize(("order", "per_lag"), [(1, False), (2, False), (2, True)])
def test_the_small_steps_sample_the_exact_posterior(order, per_lag):
    model = gs.MTD(SHORT, order, per_lag=per_lag, priors="paper")
    declared = model.pymc_model()
    steps = model.steps(declared)
    idata = pm.sample(2000, tune=100, chains=2, step=steps, model=declared, random_seed=1, **QUIET)
    assert_matches(idata.posterior["Q"], reference.assignments(SHORT, order, 3, per_lag=per_lag)[2])


def test_the_steps_refuse_a_model_with_an_unknown_term():
    model = gs.MTD(SHORT, 2)
    with model.pymc_model() as edited:
        pm.Potential("tilt", 3 * edited["lam"][0])
    with pytest.raises(gs.InputError, match=r"'tilt'.*'lam'"):
        model.steps(edited)
