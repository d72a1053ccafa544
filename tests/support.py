"""Outside data, and comparisons whose tolerance is a multiple of the Monte Carlo error."""

import os
import signal
from pathlib import Path

import numpy as np
import pytest

from benchmarks.calibration import study
from gibbsmith.core.diagnostics import mcse, never_moves
from gibbsmith.custom_steps import harness
from gibbsmith.models import checking
from gibbsmith.models.sampling import _PointTrace
from gibbsmith.models.shared import wording

ROOT = Path(__file__).resolve().parents[1]

#: Read once, since some tests hide the variable from the library.
OUTSIDE = Path(os.environ.get("GIBBSMITH_DATA") or ROOT.parent / "shared" / "data")

#: A correct sampler misses by this many standard errors in about one comparison in 150,000.
STANDARD_ERRORS = 4.5


SLOW = [pytest.mark.slow, pytest.mark.both_stacks]
RELEASE = [pytest.mark.slow, pytest.mark.release]


def before_a_release(*cases):
    """Further cases of a slow test, which CI leaves to `make test-all`."""
    return [pytest.param(case, marks=RELEASE) for case in cases]


def unavailable(reason):
    """Skip a test that needs a program, except in CI, which installs them all."""
    if os.environ.get("CI"):
        pytest.fail(reason)
    pytest.skip(reason)


def outside_data(name):
    """The path of a data file that is not ours to bundle. Without their folder the test skips."""
    if not OUTSIDE.is_dir():
        pytest.skip("It needs data that is not bundled: set GIBBSMITH_DATA to its folder")
    assert (OUTSIDE / name).is_file(), f"{OUTSIDE} lacks {name}"
    return OUTSIDE / name


def estimate(draws, quantile=None):
    """The mean, or a quantile, of chains × draws (or of one chain), and its standard error."""
    draws = np.atleast_2d(np.asarray(draws, dtype=float))
    assert draws.ndim == 2, "pass one scalar's chains × draws"
    if never_moves(draws):
        return draws.flat[0], 0.0
    if quantile is None:
        return draws.mean(), mcse(draws)
    return np.quantile(draws, quantile), mcse(draws, "quantile", prob=quantile)


def assert_matches(draws, expected, *, quantile=None, error=0.0):
    """Draws (chains × draws × …) match reference values, whose own standard error is `error`."""
    draws = np.atleast_2d(np.asarray(draws, dtype=float))
    expected = np.broadcast_to(expected, draws.shape[2:])
    error = np.broadcast_to(error, draws.shape[2:])
    for index in np.ndindex(draws.shape[2:]):
        value, se = estimate(draws[(..., *index)], quantile)
        allowed = STANDARD_ERRORS * np.hypot(se, error[index]) + 1e-12 * abs(value)
        assert abs(value - expected[index]) <= allowed, (
            f"at {index}: {value:.6g} ± {se:.2g}, expected {expected[index]:.6g}"
        )


def assert_agree(first, second, *, quantile=None):
    """Two samplers' draws (chains × draws × …) have the same mean, or quantile."""
    second = np.atleast_2d(np.asarray(second, dtype=float))
    shape = second.shape[2:]
    pairs = np.array([estimate(second[(..., *index)], quantile) for index in np.ndindex(shape)])
    expected, error = (column.reshape(shape) for column in pairs.T)
    assert_matches(first, expected, quantile=quantile, error=error)


def checked_steps(model, **options):
    """A model's steps, which update each variable once, by the conditional of the joint density."""
    declared = model.pymc_model()
    steps = model.steps(declared)
    updated = sorted(name for step in steps for name in step.names)
    assert updated == sorted(rv.name for rv in declared.free_RVs)
    for step in steps:
        harness.check_conditional(step, **options)
    return steps


def press_ctrl_c(monkeypatch, when):
    """Interrupt a fit after the draw at which `when(trace)` holds."""
    record = _PointTrace.record

    def press(trace, *arguments, **options):
        record(trace, *arguments, **options)
        if when(trace):
            signal.raise_signal(signal.SIGINT)

    monkeypatch.setattr(_PointTrace, "record", press)


def report_of(model, idata):
    """What a report says of a fit."""
    return checking.checked_report(model._of(idata), idata)


def said(report):
    """A report's findings, as sentences."""
    return [wording.sentence(finding) for finding in report.findings]


def restored(kind, table, settings):
    """A model as a saved fit brings it back."""
    return kind._holding(kind._kind.restore(table, settings))


def assert_covers(truth, replicates):
    """The first replicates of a truth in the calibration study do not refute a coverage of 92%."""
    for cell in study.measure(truth, replicates):
        # At that coverage, the error is largest if a replicate's intervals all miss together.
        error = min(cell.error, np.sqrt(0.92 * 0.08 / cell.replicates))
        allowed = 0.92 - STANDARD_ERRORS * error
        assert cell.coverage >= allowed, f"{cell.quantity}: {cell.coverage:.0%} ± {cell.error:.1%}"
