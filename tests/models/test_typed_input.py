"""What people type: whole numbers, ties, zeros, symmetric values, the smallest sizes, and slips.

Every model either gives finite results, or refuses with an `InputError`.
"""

from contextlib import suppress

import numpy as np
import pandas as pd
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

import gibbsmith as gs
from gibbsmith.core import compat
from gibbsmith.core.errors import held_warnings
from gibbsmith.reporting import trust
from gibbsmith.reporting.fits import Fit
from tests.models import examples
from tests.models.mixture import exact
from tests.support import assert_matches

pytestmark = [
    pytest.mark.filterwarnings("ignore::gibbsmith.FitWarning"),
    pytest.mark.filterwarnings("error::RuntimeWarning"),
]

SHORT = {"draws": 12, "tune": 5, "chains": 2, "thin": 1, "cores": 1, "random_seed": 1}

small = st.integers(-3, 3)
unit = st.sampled_from([1, 1, 0.1, 0.5, 1000])


def typed(fewest, most):
    plain = st.lists(small, min_size=fewest, max_size=most)
    symmetric = st.lists(small, min_size=fewest // 2, max_size=most // 2).map(
        lambda half: [*half, 0, *(-value for value in half)]
    )
    return st.builds(lambda xs, by: [x * by for x in xs], plain | symmetric, unit)


def assert_finite(*results):
    for result in results:
        values = result.data_vars.values() if hasattr(result, "data_vars") else [result]
        for array in values:
            array = array.select_dtypes("number") if isinstance(array, pd.DataFrame) else array
            assert np.isfinite(np.asarray(array, dtype=float)).all(), array


def fit(model, **options):
    idata = model.fit(**options or SHORT)
    assert_finite(*(compat.group(idata, name) for name in ("posterior", "log_likelihood")))
    return idata


def check_mixture(y, other, kernel, alpha, centred, resolution, method):
    with suppress(gs.InputError):
        y, x = (np.c_[y, np.resize(other, len(y))], [[0, 1], [np.nan, 0]]) if other else (y, [0, 1])
        priors = {"mean": 0} if centred else None
        model = gs.DPMixture(y, kernel=kernel, alpha=alpha, priors=priors, resolution=resolution)
        options = {"method": "cavi", "draws": 12, "restarts": 2, "random_seed": 1}
        idata = fit(model, **options if method == "cavi" else {})
        assert_finite(
            model.density(idata, x),
            model.coclustering(idata),
            model.clusters(idata),
            model.cluster_probabilities(idata, x),
            model.predict(idata, random_seed=1),
        )
        return model, idata


def check_hierarchical(y, groups, nu):
    with suppress(gs.InputError):
        data = {"y": y, "g": np.resize(groups, len(y))}
        model = gs.RobustHierarchical(data, "y", "g", nu=nu)
        idata = fit(model)
        assert_finite(
            model.bayesian_p_values(idata), model.predict(idata, {"g": [0, 9]}, random_seed=1)
        )
        if nu != np.inf:
            assert_finite(model.outliers(idata))
        return model, idata


def check_regression(y, terms, nu, se):
    with suppress(gs.InputError):
        rows = np.arange(len(y))
        data = {"y": y, "x": rows % 3, "g": rows // 3, "h": rows % 2, "se": 1 + rows % 2}
        model = gs.RobustRegression(data, f"y ~ {terms}", nu=nu, se=se)
        idata = fit(model)
        new = {"x": [0, 5], "g": [0, 9], "h": 0, "se": 1, "y": 0}
        assert_finite(model.predict(idata, new, random_seed=1), model.score(idata, new))
        if nu != np.inf:
            assert_finite(model.outliers(idata))
        return model, idata


def check_spatial(z, width, times, formula, options):
    with suppress(gs.InputError):
        site, t = np.divmod(np.arange(len(z)), times)
        data = {"z": z, "x": site % width, "y": site // width, "t": t}
        model = gs.SpatialGP(data, formula, ("x", "y"), time="t", **options)
        idata = fit(model)
        assert_finite(model.predict(idata, {"x": [0, 0.5], "y": 0, "t": 0}, threshold=0))
        assert_finite(model.predict_map(idata, 3, times=0))
        return model, idata


def check_chain(sequence, order, kind):
    with suppress(gs.InputError):
        if kind == "full":
            model = gs.MarkovChain(sequence, order - 1)
        else:
            model = gs.MTD(sequence, order, per_lag=kind == "per lag")
        idata = fit(model)
        assert_finite(
            model.transition_matrix(idata),
            model.stationary(idata, random_seed=1),
            model.predictive_loss(idata),
            model.log_evidence(**{} if kind == "full" else {"effort": 0.01, "random_seed": 1}),
            model.forecast(idata, 2, random_seed=1)["probability"],
        )
        return model, idata


def check_brownian(x, paths, increments, options):
    with suppress(gs.InputError):
        data = {"x": x, "p": np.arange(len(x)) % paths}
        model = gs.BrownianMixture(
            data, "x", path="p", increments=increments, truncation=4, **options
        )
        idata = fit(model)
        assert_finite(
            model.regimes(idata).filter(regex="share|volatility|drift"),
            model.volatility(idata),
            model.score(idata, {"x": [1, 2, 0], "p": 0}),
        )
        return model, idata


one_of = st.sampled_from
CASES = {
    check_mixture: st.tuples(
        typed(2, 8) | typed(6, 12),
        one_of([None, None, [0, 1, 1], [0, 0, 0, 0, 2], [1, np.nan, 0, 3]]),
        one_of(["location", "location-scale"]),
        one_of([1, "estimate"]),
        st.booleans(),
        one_of([None, None, 1]),
        one_of(["gibbs", "cavi"]),
    ),
    check_hierarchical: st.tuples(
        typed(2, 9), one_of([[0, 1], [0, 1, 2], [0, 0, 1]]), one_of([5, 1, np.inf, "estimate"])
    ),
    check_regression: st.tuples(
        typed(4, 14),
        one_of(["x", "(1 | g)", "x + (x | g)", "(1 | g) + (1 | h)", "0 + x + (1 | h/g)"]),
        one_of([5, 1, np.inf, "estimate"]),
        one_of([None, "se"]),
    ),
    check_spatial: st.tuples(
        typed(4, 14),
        one_of([2, 3, 99]),
        one_of([1, 2]),
        one_of(["z ~ 1", "z ~ x"]),
        one_of([{}, {"nu": 0.5}, {"site_noise": True}, {"time_field": "ar1"}]),
    ),
    check_brownian: st.tuples(
        typed(3, 14),
        one_of([1, 3]),
        st.booleans(),
        one_of([{}, {"switching": False}, {"switching": False, "se": 1}]),
    ),
    check_chain: st.tuples(
        st.lists(one_of([0, 0, 1, 1, 2, None]), min_size=2, max_size=12),
        st.integers(1, 3),
        one_of(["full", "mtd", "per lag"]),
    ),
}
every_model = pytest.mark.parametrize("check", CASES, ids=lambda check: check.__name__[6:])

#: These take longest to compile, and are left to the slow test.
HEAVY = check_regression, check_mixture, check_brownian


def fitted_examples(check, count):
    """The fits of so many examples, of which a fair share must be accepted."""
    found = []

    @settings(max_examples=count)
    @given(CASES[check])
    def attempt(case):
        found.append(check(*case))

    attempt()
    assert sum(map(bool, found)) >= count / 4
    return list(filter(None, found))


@pytest.mark.parametrize(
    "check", [check for check in CASES if check not in HEAVY], ids=lambda check: check.__name__[6:]
)
def test_typed_input_gives_finite_results_or_an_input_error(check):
    fitted_examples(check, 16)


@pytest.mark.slow
@every_model
def test_so_does_much_more_of_it_and_its_report(check):
    for _, idata in fitted_examples(check, 120)[::12]:
        assert "</html>" in gs.report(idata).html


def test_clusters_that_sum_to_zero_have_the_enumerated_posterior():
    y = tuple(exact.MEAN + k for k in (-2, -1, 0, 1, 2))
    model = gs.DPMixture(y, alpha=exact.ALPHA, priors=exact.priors("location", exact.ALPHA))
    truth = exact.posterior("location", exact.ALPHA, y)
    assert_matches(model.fit(random_seed=1).posterior["n_clusters"], truth.n_clusters)


HUGE = 10**10


@pytest.mark.parametrize("name", examples.MAIN)
@pytest.mark.parametrize("option", ["draws", "tune", "chains", "thin"])
@pytest.mark.parametrize("method", ["gibbs", "nuts"])
def test_an_enormous_fit_is_refused_by_name(name, option, method):
    with pytest.raises(gs.InputError, match=f"{option}.*10,000,000,000"):
        examples.model(name).fit(method, **{option: HUGE})


@pytest.mark.parametrize(
    "call",
    [
        lambda: examples.model("mixture").fit("cavi", draws=HUGE),
        lambda: examples.model("mixture").fit("cavi", restarts=HUGE),
        lambda: examples.model("mixture").fit("cavi", max_iterations=HUGE),
        lambda: examples.model("hierarchical").prior_predictive(HUGE),
        lambda: examples.model("spatial").variogram(bins=HUGE),
        lambda: examples.model("spatial").hold_out(folds=HUGE),
        lambda: examples.model("mtd").log_evidence(effort=HUGE),
        lambda: gs.MTD("abab", HUGE),
        lambda: gs.MarkovChain("abab", 1, given=10**30),
        lambda: gs.select_order("abab", HUGE),
        lambda: gs.MTD.simulate([1], np.eye(2), HUGE),
        lambda: gs.MTD.plot_parameter_counts(3, HUGE),
        lambda: gs.DPMixture([1, 2, 3], alpha=10**400),
        lambda: gs.code_bins([1, 2, 3], HUGE),
        lambda: gs.DPMixture([1, 2, 3], truncation=HUGE),
    ],
)
def test_any_other_enormous_count_is_refused(call):
    with pytest.raises(gs.InputError):
        call()


@pytest.mark.parametrize(
    "model",
    [examples.model("chain"), examples.model("spatial"), examples.model("mtd-first-order")],
    ids=["chain", "spatial", "first-order mtd"],
)
def test_a_few_exact_draws_are_rough_but_not_distrusted(model):
    with held_warnings() as said:
        idata = model.fit(draws=6, chains=2, random_seed=1)
    few = Fit("few", idata)
    assert few.convergence["r_hat"].max() > 1.05
    assert not any("disagree" in message for message in said)
    assert trust.judge(few).level == trust.CAUTION
    assert trust.judge(Fit("many", model.fit(draws=400, chains=1))).level == trust.GOOD
    both = {"few": idata, "more": model.fit(draws=100, random_seed=2)}
    assert "“few” has too few draws" in gs.compare_samplers(both).verdict
