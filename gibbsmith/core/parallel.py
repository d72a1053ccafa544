"""Seeds for independent tasks, and running them serially or on any executor."""

from collections.abc import Callable, Sequence
from concurrent.futures import Executor, Future
from typing import Any

import numpy as np

from gibbsmith.core.checks import briefly, whole
from gibbsmith.core.errors import InputError, held_warnings, warn
from gibbsmith.core.types import Seed


def as_seed(random_seed: Seed) -> int:
    """A seed as an integer that can be recorded. None gives a fresh one."""
    if random_seed is None or isinstance(random_seed, np.random.Generator):
        return int(np.random.default_rng(random_seed).integers(2**32))
    return whole(random_seed, "random_seed", minimum=0)


def generator(random_seed: Seed) -> np.random.Generator:
    """A generator from a checked seed."""
    return np.random.default_rng(as_seed(random_seed))


def spawn_seeds(random_seed: Seed, count: int) -> list[int]:
    """One independent seed for each task, whichever worker runs it."""
    return generator(random_seed).integers(2**63, size=count).tolist()


def _attempt(function: Callable[..., Any], task: Sequence[Any]) -> tuple[Any, list[str]]:
    """Run a task, and return its result or its exception, with its warnings."""
    with held_warnings() as messages:
        try:
            return function(*task), messages
        except Exception as error:
            return error, messages


def _outcome(future: Future) -> tuple[Any, list[str]]:
    """What `_attempt` returned in a worker, or the worker's own error, such as lack of memory."""
    try:
        return future.result()
    except Exception as error:
        return error, []


def run_all(
    function: Callable[..., Any],
    tasks: Sequence[Sequence[Any]],
    executor: Executor | None,
    names: Sequence[str],
    keep_failures: bool = False,
) -> list[Any]:
    """Return ``function(*task)`` for each task, in order.

    The first failure is raised, or with `keep_failures` each exception stands in its task's place.
    Each task's warnings are issued here, under its name, since a worker's would be lost.
    """
    if executor is None:
        outcomes = [_attempt(function, task) for task in tasks]
    elif callable(getattr(executor, "submit", None)):
        futures = [executor.submit(_attempt, function, task) for task in tasks]
        outcomes = [_outcome(future) for future in futures]
    else:
        raise InputError(
            f"executor must be a concurrent.futures.Executor, not {briefly(executor)}."
        )
    sources: dict[str, list[str]] = {}
    for name, (_, messages) in zip(names, outcomes, strict=True):
        for message in dict.fromkeys(messages):
            sources.setdefault(message, []).append(name)
    for message, where in sources.items():
        warn(f"{', '.join(where)}: {message}")
    for name, (outcome, _) in zip(names, outcomes, strict=True):
        if isinstance(outcome, Exception) and not keep_failures:
            outcome.add_note(f"In {name}.")
            raise outcome
    return [outcome for outcome, _ in outcomes]
