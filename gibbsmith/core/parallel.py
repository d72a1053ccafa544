"""Seeds for independent tasks, and running them serially or on any executor."""

from collections.abc import Callable, Sequence
from concurrent.futures import Executor
from typing import Any, TypeVar

import numpy as np

from gibbsmith.core.checks import briefly, whole
from gibbsmith.core.errors import InputError, held_warnings, warn
from gibbsmith.core.types import Seed

T = TypeVar("T")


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


def _attempt(function: Callable[..., T], task: Sequence[Any]) -> tuple[T | Exception, list[str]]:
    with held_warnings() as messages:
        try:
            return function(*task), messages
        except Exception as error:
            return error, messages


def attempt_all(
    function: Callable[..., T],
    tasks: Sequence[Sequence[Any]],
    executor: Executor | None,
    names: Sequence[str],
) -> list[T | Exception]:
    """``function(*task)`` for each task, in order, with its exception in place of a failure.

    Each task's warnings are issued here, under its name, since a worker's would be lost.
    """
    outcomes: list[tuple[T | Exception, list[str]]] = []
    if executor is None:
        outcomes = [_attempt(function, task) for task in tasks]
    elif not callable(getattr(executor, "submit", None)):
        raise InputError(
            f"executor must be a concurrent.futures.Executor, not {briefly(executor)}."
        )
    else:
        for future in [executor.submit(_attempt, function, task) for task in tasks]:
            try:
                outcomes.append(future.result())
            except Exception as error:
                outcomes.append((error, []))
    sources: dict[str, list[str]] = {}
    for name, (_, messages) in zip(names, outcomes, strict=True):
        for message in dict.fromkeys(messages):
            sources.setdefault(message, []).append(name)
    for message, where in sources.items():
        warn(f"{', '.join(where)}: {message}")
    return [outcome for outcome, _ in outcomes]


def run_all(
    function: Callable[..., T],
    tasks: Sequence[Sequence[Any]],
    executor: Executor | None,
    names: Sequence[str],
) -> list[T]:
    """Like `attempt_all`, for work that needs every result: the first failure is raised."""
    results = []
    for name, outcome in zip(names, attempt_all(function, tasks, executor, names), strict=True):
        if isinstance(outcome, Exception):
            outcome.add_note(f"In {name}.")
            raise outcome
        results.append(outcome)
    return results
