"""Judging a fit, for any model: predictive checks, the terms of its prior, and its story."""

from dataclasses import replace

import numpy as np
import xarray as xr

from gibbsmith.core import compat, results
from gibbsmith.core.types import Result
from gibbsmith.models.definition import Definition
from gibbsmith.models.running import one_blas_thread
from gibbsmith.models.shared import predictive
from gibbsmith.models.shared.narrative import Story

#: A check replicates about so many values, in no fewer and no more data sets than these.
VALUES, FEWEST, MOST = 4_000_000, 40, 400


def checks(definition: Definition, idata: Result) -> tuple[list[predictive.Check], np.ndarray]:
    """The predictive checks, and the replicates behind them, which come from a fixed seed."""
    sizes = compat.group(idata, "posterior").sizes
    observed, replicate = definition.for_checks()
    count = int(np.clip(VALUES // observed.values.size, FEWEST, MOST))
    which = np.linspace(0, sizes["draw"] - 1, -(-count // sizes["chain"])).round().astype(int)
    with one_blas_thread():
        values = replicate(results.with_draws(idata, which), np.random.default_rng(0))
    return predictive.checks(observed, values), values


def log_prior(definition: Definition, idata: Result) -> xr.Dataset:
    """The group ``log_prior``, with one value a draw for each top-level prior."""
    posterior = compat.group(idata, "posterior")
    shape = posterior.sizes["chain"], posterior.sizes["draw"]
    terms = definition.log_prior(idata).items()
    sums = {name: ((), term.reshape(*shape, -1).sum(axis=2)) for name, term in terms}
    return results.draws_dataset(sums, {"chain": posterior["chain"], "draw": posterior["draw"]})


def story(definition: Definition, idata: Result) -> Story:
    """A model's own story, with its data and the predictive checks."""
    own, (found, values) = definition.story(idata), checks(definition, idata)
    observed, first = definition.observed, found[0]
    remedy = "another scale, such as a logarithm" if observed.states is None else "more lags"
    failure = (
        f"The model fails its predictive check: it misjudges {first.subject}. See by how much in "
        f"the check's figure, and if that matters, try {remedy}, or another model."
    )
    coverage = [predictive.coverage(observed, values)] if observed.states is None else []
    return replace(
        own,
        findings=[*own.findings, *([failure] if first.failed else [])],
        figures=[*own.figures, definition.describe().figure],
        checks=[first.sentence(), *coverage, *own.checks],
        check_figures=[*(check.figure() for check in found), *own.check_figures],
    )
