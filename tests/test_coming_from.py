"""The page for users of other packages: our calls run, and its conversions match the peers."""

import re
import warnings

import numpy as np
import pytest

import gibbsmith as gs
from tests.support import ROOT, assert_matches

pytestmark = pytest.mark.slow

PAGE = (ROOT / "docs/coming-from.md").read_text(encoding="utf-8")
SECTIONS = dict(re.findall(r"^## (.*?)\n(.*?)(?=^## |\Z)", PAGE, re.S | re.M))


def run(source, mode, namespace):
    """Run a piece of the page, which may give no warning but a `FitWarning`."""
    with warnings.catch_warnings(record=True) as caught:
        result = eval(compile(source, "docs/coming-from.md", mode), namespace)
    ours = [w for w in caught if w.filename.startswith(("docs", str(ROOT / "gibbsmith")))]
    assert [str(w.message) for w in ours if w.category is not gs.FitWarning] == []
    return result


@pytest.fixture(scope="module")
def names():
    """The page's namespace as it stands after each section, since they reuse names."""
    namespace, after = {"__name__": "example"}, {}
    for title, text in SECTIONS.items():
        (block,) = re.findall(r"^```python\n(.*?)^```", text, re.S | re.M)
        run(block, "exec", namespace)
        after[title] = dict(namespace)
    return after


@pytest.mark.parametrize("title", SECTIONS)
def test_our_calls_in_a_table_run(names, title):
    _header, _rule, *cells = re.findall(r"^\|.*\|(.*)\|$", SECTIONS[title], re.M)
    assert cells
    for cell in cells:
        calls = re.findall(r"`(.*?)`", cell)
        assert calls, cell
        for call in calls:
            assert run(call, "eval", names[title]) is not None, call


def test_normal_errors_give_the_coefficients_of_lme4(names):
    # lme4 1.1-31: fixef(lmer(distance ~ age * sex + (age | child), teeth)). The design is
    # balanced, so they do not depend on the variances, where REML and the posterior differ.
    terms = ["Intercept", "age", "sex[T.male]", "age:sex[T.male]"]
    beta = names["lme4 and Bambi"]["idata"].posterior["beta"].sel(term=terms)
    assert_matches(beta, [17.3727273, 0.4795455, -1.0321023, 0.3048295])


@pytest.mark.parametrize(
    ("kind", "variance"), [("observation", 0.02661849), ("signal", 0.01161849)]
)
def test_a_fixed_range_and_nugget_give_the_kriging_of_gstat(names, kind, variance):
    # gstat 2.1-0: krige(log(rain) ~ elevation, rain, new, vgm(0.06, "Exp", 80, 0.015)) in WGS84,
    # and with Err = 0.015 for the signal.
    page = names["gstat and geoR"]
    fixed = {"nu": 0.5, "ranges": [80], "nuggets": [0.015 / 0.06]}
    model = gs.SpatialGP(page["rain"], page["formula"], page["coords"], lonlat=True, **fixed)
    idata = model.fit(random_seed=1)
    found = model.predict(idata, page["new"], kind=kind)
    # The mean is not simulated: it differs only because our Earth is a sphere.
    assert found["mean"].item() == pytest.approx(3.711752, abs=2e-4)
    # We learn the partial sill, and the kriging variance is in proportion to it.
    assert_matches(idata.posterior["sigma2"], 0.06 * found["sd"].item() ** 2 / variance)


def test_the_transition_matrix_is_that_of_markovchain_with_half_a_count_added(names):
    # markovchain 0.9.1: markovchainFit(wind, method = "laplace", laplacian = 0.5)$estimate.
    # Our posterior mean is exact.
    expected = [
        [0.52, 0.36, 0.12],
        [0.08196721, 0.54098361, 0.37704918],
        [0.17073171, 0.46341463, 0.36585366],
    ]
    page = names["markovchain"]
    np.testing.assert_allclose(page["model"].transition_matrix(page["idata"]), expected, atol=1e-7)


def test_predict_as_scikit_learn_calls_it_names_the_right_call(names):
    page = names["scikit-learn and mclust"]
    with pytest.raises(gs.InputError, match="cluster_probabilities"):
        page["model"].predict(page["idata"], page["X"])
