import numpy as np
import pytest
import xarray as xr

import gibbsmith as gs
from gibbsmith.core import compat, results
from gibbsmith.reporting.fits import BAD, CAUTION, GOOD, Fit, judge
from tests.models.toy import Toy
from tests.support import ROOT

MODEL = Toy(np.random.default_rng(0).normal(size=40), ["a", "b"] * 20)
CENTRE, SPREAD = MODEL._definition.posterior()


@pytest.fixture(scope="module")
def first():
    return MODEL.fit(draws=1000, random_seed=1)


@pytest.fixture(scope="module")
def second():
    return MODEL.fit(draws=1000, random_seed=2)


def changed(idata, change):
    posterior = compat.group(idata, "posterior").copy(deep=True)
    posterior["mean"].values[...] = change(posterior["mean"].values)
    return results.with_groups(idata, posterior=posterior)


def with_divergences(idata, count):
    flags = np.arange(4000).reshape(4, 1000) < count
    stats = xr.Dataset({"diverging": (("chain", "draw"), flags)})
    return results.with_groups(idata, sample_stats=stats)


def test_two_correct_runs_agree_with_the_error_of_a_median(first, second):
    found = gs.compare_samplers({"one": first, "two": second})
    assert found.agree
    assert "agree" in found.verdict
    assert list(found.parameters.index) == ["mean[a]", "mean[b]"]
    # ArviZ estimates a median's error from two order statistics, to about 13%.
    expected = SPREAD * np.sqrt(np.pi / 2 * 2 / 4000)
    np.testing.assert_allclose(found.parameters["mcse"], expected, rtol=0.45)
    speeds = found.samplers
    np.testing.assert_allclose(speeds["ess_per_second"], speeds["ess_bulk"] / speeds["seconds"])


def timed(idata, **times):
    posterior = compat.group(idata, "posterior").assign_attrs(times)
    return results.with_groups(idata, posterior=posterior)


def test_speed_leaves_out_compilation_but_not_set_up_and_the_wait_is_beside_it(first):
    ours = timed(first, fit_time=32.0, compile_time=30.0, sampling_time=0.1)
    theirs = timed(first, fit_time=12.0, compile_time=5.0, sampling_time=7.0)
    found = gs.compare_samplers({"theirs": theirs, "ours": ours})
    times = found.samplers[["seconds", "compile_seconds", "total_seconds"]]
    assert times.to_numpy().tolist() == [[7, 5, 12], [2, 30, 32]]
    assert "left out of both, “ours” gave 3.5 times as many" in found.verdict
    assert "The whole wait was 32.0 s for “ours” and 12.0 s for “theirs”." in found.verdict


def test_a_fit_saved_without_its_compile_time_keeps_its_times_and_enters_no_race():
    old = gs.load(ROOT / "tests/reporting/saved/format-1/hierarchical.nc")[1]
    attrs = old.posterior.attrs
    found = gs.compare_samplers({"old": old, "new": timed(old, fit_time=1e6, compile_time=1.0)})
    row = found.samplers.loc["old"]
    assert (row["seconds"], row["total_seconds"]) == (attrs["sampling_time"], attrs["fit_time"])
    assert np.isnan(row["compile_seconds"])
    assert "Compilation was not timed for “old”," in found.verdict
    assert "times as many" not in found.verdict


def test_a_shift_of_a_quarter_of_a_standard_deviation_is_caught(first, second):
    shifted = changed(second, lambda draws: draws + SPREAD * [0, 0.25])
    found = gs.compare_samplers({"right": first, "wrong": shifted})
    assert not found.agree
    assert "disagree on 1 of 2 parameters" in found.verdict
    assert found.parameters["z"].idxmax() == "mean[b]"


def test_a_posterior_that_is_too_narrow_is_caught(first, second):
    narrow = changed(second, lambda draws: CENTRE + 0.8 * (draws - CENTRE))
    found = gs.compare_samplers({"right": first, "wrong": narrow})
    assert not found.agree
    assert (found.parameters["z_spread"] < -4).all()


def test_the_unit_does_not_matter(first, second):
    fits = {"one": first, "two": second}
    tiny = {name: changed(idata, lambda draws: draws * 1e-20) for name, idata in fits.items()}
    columns = ["z", "z_spread"]
    np.testing.assert_allclose(
        gs.compare_samplers(tiny).parameters[columns], gs.compare_samplers(fits).parameters[columns]
    )


def test_a_parameter_that_never_moves_is_no_alarm(first, second):
    fixed = [changed(idata, lambda draws: draws * [0, 1] + [1, 0]) for idata in (first, second)]
    assert gs.compare_samplers(dict(enumerate(fixed))).agree
    assert judge(Fit("fixed", fixed[0])).level == GOOD


def test_chains_stuck_in_different_places_are_an_alarm(first, second):
    stuck = changed(second, lambda draws: draws * [0, 1] + np.arange(4)[:, None, None] * [1, 0])
    assert judge(Fit("stuck", stuck)).level == BAD
    found = gs.compare_samplers({"right": first, "stuck": stuck})
    assert not found.agree
    assert "“stuck” is not to be trusted" in found.verdict


@pytest.mark.parametrize(("count", "level"), [(0, "good"), (3, "caution"), (200, "bad")])
def test_divergences_are_counted_and_judged(first, second, count, level):
    divergent = with_divergences(second, count)
    assert judge(Fit("nuts", divergent)).level == level
    found = gs.compare_samplers({"gibbs": first, "nuts": divergent})
    assert found.samplers["divergences"].tolist() == [0, count]


def test_short_or_single_chains_are_not_called_converged():
    assert judge(Fit("m", MODEL.fit(chains=1, random_seed=1))).level == CAUTION
    assert judge(Fit("m", MODEL.fit(draws=2, random_seed=1))).level == BAD


def test_fits_of_different_models_are_refused(first):
    with pytest.raises(gs.InputError, match=r"gs\.compare ranks"):
        gs.compare_samplers({"a": first, "b": Toy([1.0, 2.0]).fit(random_seed=1)})
    with pytest.raises(gs.InputError, match="at least 2"):
        gs.compare_samplers({"a": first})


def test_names_stay_text_in_jupyter(first, second):
    html = gs.compare_samplers({"<b>": first, "<script>": second})._repr_html_()
    assert "&lt;script&gt;" in html
    assert "<script>" not in html
    assert "<b>" not in html
