"""``gibbsmith means``, ``contrasts``, ``effects`` and the other tables from a saved fit."""

import inspect
from dataclasses import asdict, dataclass
from pathlib import Path
from typing import Annotated, Any

from cyclopts import App, Parameter

import gibbsmith as gs
from gibbsmith.cli.options import check_output, write_table
from gibbsmith.models.shared.command import Words


@dataclass(frozen=True, kw_only=True)
class _Table:
    """What all the tables take.

    Parameters
    ----------
    prob
        The probability of the intervals, 0.95 by default.
    out
        A CSV file for the table, which is otherwise printed.
    """

    prob: float | None = None
    out: Path | None = None


@dataclass(frozen=True, kw_only=True)
class Heterogeneity(_Table):
    """Tabulate a meta-analysis: its mean, prediction interval, tau, tau2 and I2.

    Parameters
    ----------
    back_transform
        Undo a logarithm of the response, which gives ratios or geometric means.
    """

    back_transform: bool = False


@dataclass(frozen=True, kw_only=True)
class Slopes(_Table):
    """Tabulate how fast a regression's mean response changes with a number.

    Parameters
    ----------
    focus
        The covariate of interest.
    by
        Covariates at each of whose values it is shown.
    at
        NAME=VALUE pairs that set covariates. Repeat a name for several values: week=4 week=8.
    """

    focus: str | None = None
    by: Words = None
    at: Words = None


@dataclass(frozen=True, kw_only=True)
class Means(Slopes, Heterogeneity):
    """Tabulate a regression's mean response at given values of its covariates."""


@dataclass(frozen=True, kw_only=True)
class Contrasts(Means):
    """Compare the means at the values of a covariate, or a hierarchical model's groups.

    Parameters
    ----------
    reference
        The value against which the others are set: by default the first.
    ratio
        Divide the means, and do not subtract them.
    """

    reference: str | None = None
    ratio: bool = False


@dataclass(frozen=True, kw_only=True)
class Effects(_Table):
    """Tabulate a regression's effects by group or by time, or its areas' relative risks.

    Parameters
    ----------
    factor
        The column of groups, times or areas, if the model has several.
    threshold
        The relative risk whose chance of being exceeded is given: by default 1.
    """

    factor: str | None = None
    threshold: float | None = None


def add_answers(app: App) -> None:
    for options in (Means, Contrasts, Slopes, Effects, Heterogeneity):
        app.command(_command(options), name=options.__name__.lower())


def _command(kind: Any) -> Any:
    def run(
        fit: Annotated[Path, Parameter(help="A file from gibbsmith fit or gs.save.")],
        /,
        *,
        options: Annotated[kind, Parameter(name="*")] = kind(),  # noqa: B008
    ) -> None:
        given = {name: v for name, v in asdict(options).items() if v is not None and v is not False}
        fit, out = fit.expanduser(), given.pop("out", None)
        if out:
            check_output(out := out.expanduser(), "--out", [fit], ".csv")
        if "at" in given:
            given["at"] = _values(given["at"])
        model, idata = gs.load(fit)
        table = _method(model, kind.__name__.lower(), given)(idata, **given)
        table = table.reset_index() if table.index.nlevels > 1 else table
        if out:
            write_table(table, out, table.index.name)
        else:
            print(*table.attrs.values(), sep="\n", end="\n" * bool(table.attrs))
            print(table.rename_axis(columns=None).to_string(index=table.index.name is not None))

    run.__doc__ = inspect.cleandoc(kind.__doc__).splitlines()[0]
    return run


def _values(words: list[str]) -> dict[str, list[str]]:
    found: dict[str, list[str]] = {}
    for word in words:
        name, sign, value = word.partition("=")
        if not sign:
            raise gs.InputError(f"--at takes NAME=VALUE pairs, not {word!r}.")
        found.setdefault(name, []).append(value)
    return found


def _method(model: Any, name: str, given: dict[str, Any]) -> Any:
    """The model's method, if it has one that takes these options."""
    kind = type(model).__name__
    if not hasattr(model, name):
        raise gs.InputError(f"This is a fit of {kind}, which has no {name}. A regression has.")
    takes = inspect.signature(method := getattr(model, name)).parameters
    for option in (option for option in given if option not in takes):
        raise gs.InputError(f"For a fit of {kind}, there is no --{option.replace('_', '-')}.")
    if "focus" in takes and takes["focus"].default is not None and "focus" not in given:
        raise gs.InputError("This command needs --focus. See --help.")
    return method
