"""Reports claim an effect where there is one, and seldom otherwise, in records and in words."""

import html
import re

import numpy as np
import pandas as pd
import pytest
import xarray as xr
from scipy import signal, stats

import gibbsmith as gs
from benchmarks import claims
from gibbsmith.cli.demo import report_of
from gibbsmith.core import diagnostics
from gibbsmith.models.shared import findings
from gibbsmith.models.shared.findings import Dependence, Estimate, Leader, Shares, Spread
from gibbsmith.models.shared.wording import sentence
from tests.reporting.test_page import opening
from tests.support import RELEASE, said

pytestmark = pytest.mark.filterwarnings("ignore::gibbsmith.FitWarning")

FIT = {"draws": 200, "chains": 2, "cores": 1, "random_seed": 1}
CLAIMING = re.compile(r"\b(high|low)(er|est)\b|differs|varies|rises|falls")


def most(count, rate):
    """What a binomial count exceeds only once in a thousand times."""
    return stats.binom.isf(1e-3, count, rate)


@pytest.mark.parametrize(
    ("null", "planted"),
    [pytest.param(12, 5, marks=pytest.mark.slow), pytest.param(120, 30, marks=RELEASE)],
)
@pytest.mark.parametrize("scenario", claims.SCENARIOS, ids=lambda scenario: scenario.name)
def test_headlines_and_checks_are_wrong_as_seldom_as_they_say(scenario, null, planted):
    without, with_one = claims.tally(scenario, 0, null), claims.tally(scenario, 1, planted)
    assert without.claims <= most(null, 0.05)
    assert planted - with_one.right <= most(planted, 0.05)
    assert without.failed + with_one.failed <= most(without.checks + with_one.checks, 0.01)


def test_a_pair_that_is_picked_has_tukeys_interval():
    noise = np.random.default_rng(1).normal(size=(40_000, 12))
    effect = findings.compare("mean", "diet", list("ABCDEFGHIJKL"), noise + np.arange(12) / 4)
    ((level, reference, _, estimate, *_),) = effect.comparisons
    half = stats.studentized_range.ppf(0.95, 12, np.inf)
    assert (level, reference, effect.among, effect.clear) == ("L", "A", 66, False)
    np.testing.assert_allclose(estimate, [2.75, 2.75 - half, 2.75 + half], atol=0.1)


@pytest.mark.parametrize("shift", [0, 6])
def test_words_of_difference_go_with_a_claim_and_only_with_one(shift):
    draws = np.random.default_rng(1).normal([0, 0, shift], 1, (2000, 3))
    for finding in (
        findings.compare("mean", "arm", list("abc"), draws),
        findings.compare("mean", "arm", list("abc"), draws / 10, "rate ratio"),
        Spread("y", "site", Estimate.of(np.abs(draws[:, 2])), 9),
    ):
        assert finding.claims == bool(CLAIMING.search(sentence(finding))) == bool(shift)
    leader = Leader.of("The commonest", list("abc"), "share", draws)
    assert leader.claims == ("interval" in sentence(leader)) == bool(shift)
    assert set(leader.labels) == set("c" if shift else "abc")


def test_a_chain_names_the_lag_and_the_states_of_its_pattern():
    rng, states = np.random.default_rng(1), [1, 2, 1]
    for _ in range(400):
        states.append(2 if states[-3] == 1 and rng.random() < 0.9 else int(rng.integers(1, 4)))
    headline = report_of(gs.MTD(states, lags=[1, 3]).fit(**FIT)).findings[0]
    after = [b for a, b in zip(states, states[3:], strict=False) if a == 1]
    assert headline.more[0].labels == ["lag 3"]
    share = f"{100 * after.count(2) / len(after):.1f}% of {len(after)} cases"
    assert f"3 steps back is 1, the next is 2 in {share}" in sentence(headline)


def test_only_a_full_chain_sees_a_dependence_on_two_states_together():
    flips, states = np.random.default_rng(0).random(600) < 0.2, [0, 1]
    for flip in flips:
        states.append((states[-1] + states[-2] + flip) % 2)
    headline = report_of(gs.MarkovChain(states, 2).fit(**FIT)).findings[0]
    assert isinstance(headline, Dependence)
    assert headline.clear
    assert "→" in sentence(headline)


def test_chains_of_two_subgroups_are_not_told_to_change_their_given():
    fits = {n: gs.MarkovChain("aabab" * n, 1).fit(**FIT) for n in (20, 30)}
    assert "different sequences" in (page := gs.report(fits).html)
    assert "given=" not in page


@pytest.mark.slow
def test_shares_of_a_fields_variance_count_the_known_errors():
    rng = np.random.default_rng(1)
    sites = pd.DataFrame(places := rng.uniform(0, 10, (120, 2)), columns=["x", "y"])
    root = np.linalg.cholesky(0.1 * np.exp(-np.linalg.norm(places[:, None] - places, axis=2) / 2))
    sites["se"] = np.where(np.arange(120) % 2, 0.1, 1.79**0.5)
    sites["z"] = rng.normal(root @ rng.normal(size=120), sites["se"])
    idata = gs.SpatialGP(sites, "z ~ 1", ("x", "y"), se="se", nu=0.5).fit(**FIT)
    parts = next(each.parts for each in report_of(idata).findings if isinstance(each, Shares))
    assert parts["the known errors"].lower < 0.9 < parts["the known errors"].upper


def test_a_range_that_the_grid_bounds_is_only_bounded_and_revisited_sites_get_a_map():
    rng = np.random.default_rng(1)
    table = pd.DataFrame(rng.uniform(0, 10, (40, 2)).repeat(2, axis=0), columns=["x", "y"])
    table["survey"] = ["a", "b"] * 40
    table["z"] = 0.4 * table["x"] + (table["survey"] == "b") + rng.normal(0, 0.3, 80)
    report = report_of(gs.SpatialGP(table, "z ~ survey", ("x", "y"), nu=0.5).fit(**FIT))
    assert not hasattr(report.findings[0].more[0], "estimate")
    assert "grid's bound" in said(report)[0]
    assert "predictive mean of z for survey a" in report.figures[0].caption


@pytest.mark.slow
def test_one_brief_spell_gives_no_length_of_a_stay():
    returns = np.random.default_rng(0).normal(size=500)
    returns[250:252] = -25, 15
    report = report_of(gs.BrownianMixture(returns, increments=True).fit(**FIT))
    assert report.findings[0].count == 2
    assert "a stay there lasts" not in " ".join(said(report))
    assert next(iter(report.tables.values()))["duration"].iloc[-1] == "too few stays"


def test_a_fits_warning_stands_beside_its_headline():
    counts = {"y": np.random.default_rng(1).negative_binomial(1, 0.1, 80), "b": [True, False] * 40}
    page = gs.report(gs.Regression(counts, "y ~ b", family="poisson").fit(**FIT)).html
    assert html.unescape(opening(page)).count("overdispersed") == page.count("overdispersed") == 1


@pytest.mark.parametrize("fault", ["level", "spread", "slow"])
def test_among_thousands_of_parameters_the_one_that_mixes_badly_is_found(fault):
    draws = np.random.default_rng(1).standard_t(3, (4, 200, 3000))
    own = draws[..., 1234]
    if fault == "slow":
        own[:] = own[:, ::10].repeat(10, axis=1)
    else:
        own[0] = own[0] + 1.5 if fault == "level" else own[0] * 4
    posterior = xr.Dataset({"theta": (("chain", "draw", "group"), draws)})
    table = diagnostics.convergence(posterior, diagnostics.MOST_DIAGNOSED)
    assert len(table) <= diagnostics.MOST_DIAGNOSED
    assert table["r_hat"].idxmax() == "theta[1234]"


def test_serial_correlation_withdraws_the_claim_that_groups_differ():
    errors = signal.lfilter([1], [1, -0.8], np.random.default_rng(1).normal(size=(12, 60)))
    table = {"y": errors.ravel(), "g": np.arange(720) // 60}
    for model in (gs.RobustHierarchical(table, "y", "g"), gs.Regression(table, "y ~ (1 | g)")):
        idata = model.fit(**FIT)
        assert any(finding.claims for finding in model._of(idata).report(idata).findings)
        assert not any(finding.claims for finding in report_of(idata).findings)


def test_a_few_studies_that_agree_pass_their_check():
    rng, failed = np.random.default_rng(1), 0
    for _ in range(20):
        table = {"y": rng.normal(0.3, 0.1, 3), "se": 0.1, "s": list("abc")}
        report = report_of(gs.Regression(table, "y ~ (1 | s)", se="se").fit(**FIT))
        failed += any(isinstance(finding, findings.Misfit) for finding in report.findings)
    assert failed <= most(20, 0.01)
    assert "prior" in said(report)[0]


def test_endings_show_no_dependence_and_one_that_is_never_met_is_the_priors():
    rng = np.random.default_rng(1)
    visits = [[*rng.choice(list("ab"), rng.geometric(0.2)), *"D" * 30] for _ in range(150)]
    padded = report_of(gs.MarkovChain(visits, 1, absorbing="D").fit(**FIT))
    assert [f.clear for f in padded.findings if isinstance(f, Dependence)] == [False]
    endless = gs.MarkovChain([v[:-30] for v in visits], 1, states=list("abD"), absorbing="D")
    assert "is the prior's" in said(report_of(endless.fit(**FIT)))[0]


@pytest.mark.slow
def test_a_field_that_only_changes_with_time_is_a_correlation_between_sites():
    rng = np.random.default_rng(1)
    places = rng.uniform(0, 10, (30, 2))
    root = np.linalg.cholesky(np.exp(-np.linalg.norm(places[:, None] - places, axis=2) / 3))
    z = rng.normal(root @ rng.normal(size=(30, 12)), 0.2)
    table = pd.DataFrame(places.repeat(12, axis=0), columns=["x", "y"])
    table = table.assign(z=(z - z.mean(axis=1, keepdims=True)).ravel(), t=np.arange(360) % 12)
    model = gs.SpatialGP(table, "z ~ 1", ("x", "y"), time="t", time_field="independent", nu=0.5)
    assert report_of(model.fit(**FIT)).findings[0].clear
