"""What people type: whole numbers, ties, zeros, symmetric values, the smallest sizes, and slips.

Each model lists the faults for which it may refuse an input, and says which inputs have them.
Any other input must fit, and every analysis of a fit must give finite results.
"""

import re
from contextlib import suppress
from functools import partial

import numpy as np
import pandas as pd
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

import gibbsmith as gs
from gibbsmith.core import compat
from gibbsmith.core.errors import held_warnings
from gibbsmith.reporting import fits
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


class Refused(Exception):
    """An input was refused for a fault that it has."""


def fit(build, faults, **options):
    """`faults` says, for the words of each refusal, whether this input deserves it."""
    try:
        model = build()
        idata = model.fit(**options or SHORT)
    except gs.InputError as error:
        if any(has and re.search(words, str(error)) for words, has in faults.items()):
            raise Refused from error
        raise
    assert_finite(*(compat.group(idata, name) for name in ("posterior", "log_likelihood")))
    return model, idata


def distinct(values):
    return pd.Series(values).nunique()


def fits_exactly(y, *columns):
    design = np.column_stack([np.ones(len(y)), *columns])
    return np.allclose(design @ np.linalg.lstsq(design, y)[0], y)


def check_mixture(y, other, kernel, alpha, centred, resolution, method):
    columns = [y, np.resize(other, len(y))] if other else [y]
    faults = {
        "is constant": min(map(distinct, columns)) == 1,
        "rows for each": len(y) < 2 * len(columns),
        "is a duplicate": other and fits_exactly(y, np.nan_to_num(columns[-1])),
    }
    y, x = (np.column_stack(columns), [[0, 1], [np.nan, 0]]) if other else (y, [0, 1])
    priors = {"mean": 0} if centred else None
    settings = {"kernel": kernel, "alpha": alpha, "priors": priors, "resolution": resolution}
    cavi = {"method": "cavi", "draws": 12, "restarts": 2, "random_seed": 1}
    options = cavi if method == "cavi" else {}
    model, idata = fit(lambda: gs.DPMixture(y, **settings), faults, **options)
    assert_finite(
        model.density(idata, x),
        model.coclustering(idata),
        model.clusters(idata),
        model.cluster_probabilities(idata, x),
        model.predict(idata, random_seed=1),
    )
    return idata


def check_hierarchical(y, groups, nu):
    data = {"y": y, "g": np.resize(groups, len(y))}
    faults = {"has the same": distinct(y) == 1, "compares groups": distinct(data["g"]) == 1}
    model, idata = fit(lambda: gs.RobustHierarchical(data, "y", "g", nu=nu), faults)
    assert_finite(
        model.bayesian_p_values(idata), model.predict(idata, {"g": [0, 9]}, random_seed=1)
    )
    if nu != np.inf:
        assert_finite(model.outliers(idata))
    return idata


def check_regression(y, terms, nu, se):
    rows = np.arange(len(y))
    data = {"y": y, "x": rows % 3, "g": rows // 3, "h": rows % 2, "se": 1 + rows % 2}
    cells = np.eye(12)[2 * data["g"] + data["h"] * ("h/g" in terms)].T
    slopes = cells * data["x"] * ("x | g" in terms)
    saturated = fits_exactly(y, data["x"], data["h"], *cells, *slopes)
    # Under heavy tails, errors of zero in most of the rows draw the scale to zero too.
    mostly = nu == 1 or (nu != np.inf and (len(y) <= 6 or distinct(y) <= 3))
    faults = {
        "has the same": distinct(y) == 1,
        "is only ever": distinct(y) == 2,
        "is collinear": len(y) == 4,
        "exactly|no error is left|no posterior": not se and (saturated or mostly),
    }
    model, idata = fit(lambda: gs.RobustRegression(data, f"y ~ {terms}", nu=nu, se=se), faults)
    new = {"x": [0, 5], "g": [0, 9], "h": 0, "se": 1, "y": 0}
    assert_finite(model.predict(idata, new, random_seed=1), model.score(idata, new))
    if nu != np.inf:
        assert_finite(model.outliers(idata))
    return idata


def check_spatial(z, width, times, formula, options):
    site, t = np.divmod(np.arange(len(z)), times)
    data = {"z": z, "x": site % width, "y": site // width, "t": t}
    trend = [data["x"]] if "x" in formula else []
    faults = {
        "fits z exactly": fits_exactly(z, *trend),
        "needs at least . records": len(z) < 4 + len(trend),
        "takes 3 to": distinct(site) < 3,
        "two different times|several records": times == 1,
    }
    model, idata = fit(lambda: gs.SpatialGP(data, formula, ("x", "y"), time="t", **options), faults)
    assert_finite(model.predict(idata, {"x": [0, 0.5], "y": 0, "t": 0}, threshold=0))
    assert_finite(model.predict_map(idata, 3, times=0))
    return idata


def check_chain(sequence, order, kind):
    order -= kind == "full"
    stretches = "".join(" " if state is None else str(state) for state in sequence).split(" ")
    faults = {
        "Every value": distinct(sequence) == 0,
        "only one state": distinct(sequence) == 1,
        "too short": max(map(len, stretches)) <= order,
    }
    build = gs.MarkovChain if kind == "full" else partial(gs.MTD, per_lag=kind == "per lag")
    model, idata = fit(lambda: build(sequence, order), faults)
    assert_finite(
        model.transition_matrix(idata),
        model.stationary(idata, random_seed=1),
        model.predictive_loss(idata),
        model.log_evidence(**{} if kind == "full" else {"effort": 0.01, "random_seed": 1}),
    )
    if len(stretches[-1]) >= order:
        assert_finite(model.forecast(idata, 2, random_seed=1)["probability"])
    else:
        with pytest.raises(gs.InputError, match="nothing to forecast from"):
            model.forecast(idata, 2)
    return idata


def check_brownian(x, paths, increments, options):
    data = {"x": x, "p": np.arange(len(x)) % paths}
    changes = [x[p::paths] if increments else np.diff(x[p::paths]) for p in range(paths)]
    every = np.concatenate(changes)
    faults = {
        "no motion to fit": every.size < 2 or not every.any(),
        "constant rate": every.size and np.allclose(every, every[0]),
        "No path has two changes": max(map(len, changes)) < 2 and not options,
    }
    settings = {"path": "p", "increments": increments, "truncation": 4} | options
    model, idata = fit(lambda: gs.BrownianMixture(data, "x", **settings), faults)
    assert_finite(
        model.regimes(idata).filter(regex="share|volatility|drift"),
        model.volatility(idata),
        model.score(idata, {"x": [1, 2, 0], "p": 0}),
    )
    return idata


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


def fitted_examples(check, count):
    """The fits of so many examples, less those that were rightly refused."""
    found = []

    @settings(max_examples=count)
    @given(CASES[check])
    def attempt(case):
        with suppress(Refused):
            found.append(check(*case))

    attempt()
    assert len(found) >= count / 4
    return found


@pytest.mark.slow
@pytest.mark.both_stacks
@every_model
def test_typed_input_gives_finite_results_unless_it_has_a_known_fault(check):
    assert "</html>" in gs.report(fitted_examples(check, 30)[-1]).html


@pytest.mark.slow
@pytest.mark.release
@every_model
def test_so_does_much_more_of_it_and_its_report(check):
    for idata in fitted_examples(check, 120)[::12]:
        assert "</html>" in gs.report(idata).html


@pytest.mark.slow
@pytest.mark.both_stacks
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
    assert fits.judge(few).level == fits.CAUTION
    assert fits.judge(Fit("many", model.fit(draws=400, chains=1))).level == fits.GOOD
    both = {"few": idata, "more": model.fit(draws=100, random_seed=2)}
    assert "“few” has too few draws" in gs.compare_samplers(both).verdict
