"""Fitting many times: several models at once, or one model without some of its records."""

from collections.abc import Hashable, Iterable, Mapping
from concurrent.futures import Executor
from typing import Any

import numpy as np

from gibbsmith.core.checks import counted, one_of
from gibbsmith.core.errors import InputError, warn
from gibbsmith.core.parallel import run_all, spawn_seeds
from gibbsmith.core.types import Floats, Ints, Result, Seed
from gibbsmith.models.base import Model


def _fit(model: Model, method: str, options: Mapping[str, Any]) -> Result:
    return model.fit(method, **options)


def fit_many(
    models: Mapping[Hashable, Model] | Iterable[Model],
    method: str = "gibbs",
    *,
    executor: Executor | None = None,
    random_seed: Seed = None,
    **options: Any,
) -> dict[Hashable, Result] | list[Result]:
    """Fit several models, each with its own seed.

    Parameters
    ----------
    models : dict or list of models
        The models, of any kinds.
    method : str
        As in ``fit``.
    executor : concurrent.futures.Executor, optional
        Where to run the fits, such as a process pool or Dask's ``client.get_executor()``. It
        does not change the results, but for rounding in NUTS. By default they run here, in turn.
    random_seed : int or numpy.random.Generator, optional
        Gives each position in `models` its seed.
    **options
        Passed to each ``fit``.

    Returns
    -------
    dict or list
        The results, arranged as `models` was. A fit that failed leaves its exception in its
        place, with a warning, so that the others are not lost.

    Examples
    --------
    >>> chains = {order: gs.MarkovChain("abaabbab" * 9, order, given=2) for order in (1, 2)}
    >>> list(gs.fit_many(chains, random_seed=1))
    [1, 2]
    """
    if not isinstance(models, Iterable):
        raise InputError(f"models must be a dict or list of models, not a {type(models).__name__}.")
    named = dict(models.items() if isinstance(models, Mapping) else enumerate(models))
    for name, model in named.items():
        if not isinstance(model, Model):
            raise InputError(f"models[{name!r}] is a {type(model).__name__}, not a model.")
        one_of(method, model._definition.methods, f"The method for models[{name!r}]")
    defaults = {"progressbar": False} | ({} if executor is None else {"cores": 1})
    tasks = [
        (model, method, defaults | options | {"random_seed": seed})
        for model, seed in zip(named.values(), spawn_seeds(random_seed, len(named)), strict=True)
    ]
    labels = [f"models[{name!r}]" for name in named]
    outcomes = run_all(_fit, tasks, executor, labels, keep_failures=True)
    for label, outcome in zip(labels, outcomes, strict=True):
        if isinstance(outcome, Exception):
            warn(
                f"The fit of {label} failed, and its exception stands in its place: "
                f"{type(outcome).__name__}: {outcome}"
            )
    return dict(zip(named, outcomes, strict=True)) if isinstance(models, Mapping) else outcomes


def folds(size: int, clock: np.ndarray | None, count: int, rng: np.random.Generator) -> list[Ints]:
    """Split `size` records into `count` folds at random, for cross-validation.

    Given a `clock`, which holds their times, the folds are consecutive blocks of the later half.
    """
    if clock is not None and size // 2 < count:
        raise InputError(
            f"The later half of the data has {counted(size // 2, 'record')}, too few for "
            f"{count} folds."
        )
    order = rng.permutation(size) if clock is None else clock.argsort(kind="stable")[-(size // 2) :]
    return [np.sort(fold) for fold in np.array_split(order, count)]


def held_out(
    model: Model, fold: Ints, options: Mapping[str, Any], clock: np.ndarray | None = None
) -> Floats:
    """Each fold record's log predictive density, after a ``fit(**options)`` without them.

    With a `clock`, the fit sees nothing from the time of the fold's first record on.
    """
    withheld = fold if clock is None else np.flatnonzero(clock >= clock[fold].min())
    if (parts := model._definition.split(withheld)) is None:
        warn("Without these records too little is left to fit, so they cannot be scored.")
        return np.full(len(fold), np.nan)
    rest = model._holding(parts[0])
    return rest.score(rest.fit(**options), parts[1]).to_numpy()[np.isin(withheld, fold)]
