"""The ``gibbsmith`` command. PyMC is imported only once there is something to fit or load."""

import ast
import io
import math
import os
import re
import sys
import tempfile
import warnings
from collections.abc import Callable, Sequence
from dataclasses import KW_ONLY, asdict, dataclass
from pathlib import Path
from typing import TYPE_CHECKING, Annotated, Any, Literal

from cyclopts import App, CycloptsError, Group, Parameter, Token

import gibbsmith as gs
from gibbsmith import command_input
from gibbsmith.core.files import require_html_name, writable
from gibbsmith.core.printing import SPELL_OUT

if TYPE_CHECKING:
    import pandas as pd

    from gibbsmith.data.columns import Uses
    from gibbsmith.models.base import Model

app = App(
    name="gibbsmith",
    help="Fit Bayesian models to a spreadsheet or text file, and write a report.",
    version=gs.__version__,
    default_parameter=Parameter(negative=(), show_default=False),
    print_error=False,
    exit_on_error=False,
    suppress_keyboard_interrupt=False,
    result_action="return_value",
)
fit = App(name="fit", help="Fit a model to a file, and save the result.")
app.command(fit)


def _whole(_: type, tokens: Sequence[Token]) -> int:
    """Cyclopts' own conversion would round 2.5 to 2."""
    if not re.fullmatch(r"[+-]?\d+", tokens[0].value):
        raise ValueError("It must be a whole number.")
    return int(tokens[0].value)


_WHOLE = Parameter(converter=_whole)
_SEVERAL = Parameter(consume_multiple=True, json_list=False)
Words = Annotated[list[str] | None, _SEVERAL]
Numbers = Annotated[list[float] | None, _SEVERAL]
Whole = Annotated[int | None, _WHOLE]
Column = Annotated[str | None, Parameter(alias="--column")]
Method = Literal["gibbs", "nuts"]

_TABLE_SUFFIXES = (".csv", ".tsv", ".txt", ".dat", ".xlsx", ".xls", ".ods", ".gz")
_PYTHON_OPTION = re.compile(
    r"(?<= )(decimal|header|sheet|encoding|text|method|nu|priors|given|states|time|unit|count"
    r"|lonlat|site_noise|time_field|per_lag|alpha|kernel|truncation|target_accept|dayfirst)"
    r"=(?:True\b|(?=\.$)|(?=([\w'\"])))"
)


@Parameter(name="*", group=Group("Output", sort_key=1))
@dataclass(frozen=True)
class Output:
    """Where the results go.

    Parameters
    ----------
    out
        The netCDF file for the fit, such as fit.nc.
    report
        An HTML file for a report on the fit.
    """

    _: KW_ONLY
    out: Path
    report: Path | None = None


@Parameter(name="*", group=Group("Sampling", sort_key=2))
@dataclass(frozen=True)
class Sampling:
    """The arguments of a model's ``fit``.

    Parameters
    ----------
    draws
        Draws kept in each chain. The default depends on the model.
    tune
        Draws discarded at the start of each chain.
    chains
        Four by default.
    thin
        Sweeps for each kept draw.
    cores
        Worker processes. They never change the draws.
    random_seed
        Makes the fit repeatable.
    progressbar
        By default it is shown for long fits in a terminal.
    target_accept
        For NUTS: raise it towards 1 if there are divergences.
    """

    _: KW_ONLY
    draws: Whole = None
    tune: Whole = None
    chains: Whole = None
    thin: Whole = None
    cores: Whole = None
    random_seed: Whole = None
    progressbar: Annotated[bool | None, Parameter(negative="--no-progressbar")] = None
    target_accept: float | None = None


@Parameter(name="*", group=Group("Reading the file", sort_key=3))
@dataclass(frozen=True)
class Reading:
    """The arguments of `gs.read_table`.

    Parameters
    ----------
    sheet
        The sheet, when a workbook has data on several.
    header
        The row of column names, counted from 1, or 0 if there is none.
    decimal
        The decimal mark, a point or a comma, when the file does not show it.
    encoding
        The code page of a file that is not Unicode, such as cp1250.
    text
        Columns to keep as written.
    dayfirst
        Whether 03/04/2024 is 3 April, when no date in the file shows that.
    """

    _: KW_ONLY
    sheet: str | None = None
    header: Whole = None
    decimal: str | None = None
    encoding: str | None = None
    text: Words = None
    dayfirst: Annotated[bool | None, Parameter(negative="--no-dayfirst")] = None


_SAMPLING, _READING = Sampling(), Reading()


@fit.command(sort_key=1)
def hierarchical(
    file: Path,
    /,
    *,
    value: str,
    group: str,
    count: str | None = None,
    unit: str | None = None,
    nu: str | None = None,
    priors: Words = None,
    method: Method = "gibbs",
    output: Output,
    sampling: Sampling = _SAMPLING,
    reading: Reading = _READING,
) -> None:
    """Estimate group means that outliers cannot drag (gs.RobustHierarchical).

    Parameters
    ----------
    file
        A CSV, TSV, whitespace-separated or xlsx file.
    value
        The column of measurements.
    group
        The column of group labels.
    count
        The column with the number of records behind each value.
    unit
        The column of unit labels, when each unit has several rows to be averaged.
    nu
        Degrees of freedom: a number (5 by default), inf or estimate.
    priors
        A preset (paper or paper-stated), or NAME=VALUE pairs.
    method
        The sampler, gibbs by default.
    """
    options = _given(count=count, unit=unit, nu=_number_or_word(nu), priors=_priors(priors))

    def build(table: "pd.DataFrame") -> "Model":
        return gs.RobustHierarchical(table, value, group, **options)

    def choose(names: "pd.DataFrame") -> "Uses":
        return command_input.uses(names, [value, count], [group, unit])

    _fit(file, choose, build, method, output, sampling, reading)


@fit.command(sort_key=2)
def spatial(
    file: Path,
    /,
    *,
    formula: str,
    coords: Annotated[list[str], _SEVERAL],
    time: str | None = None,
    lonlat: bool = False,
    nu: Numbers = None,
    ranges: Numbers = None,
    nuggets: Numbers = None,
    site_noise: bool = False,
    time_field: Literal["independent", "ar1"] | None = None,
    method: Method = "gibbs",
    output: Output,
    sampling: Sampling = _SAMPLING,
    reading: Reading = _READING,
) -> None:
    """Fit a trend and a Matérn field to values at places (gs.SpatialGP).

    Parameters
    ----------
    file
        A CSV, TSV, whitespace-separated or xlsx file.
    formula
        The response and its trend, in quotation marks: "rain ~ elevation".
    coords
        The coordinate columns: --coords lon lat.
    time
        The column of times, when sites have several records.
    lonlat
        The coordinates are longitude and latitude in degrees; distances are then in km.
    nu
        The smoothness (2.5 by default), or several values to put a prior on.
    ranges
        The grid of ranges. By default it comes from the data.
    nuggets
        The grid of nugget ratios. By default it comes from the data.
    site_noise
        Give each site an effect of its own.
    time_field
        Add a field that changes with time.
    method
        The sampler, gibbs by default.
    """
    options = _given(
        time=time,
        lonlat=lonlat,
        nu=nu[0] if nu and len(nu) == 1 else nu,
        ranges=ranges,
        nuggets=nuggets,
        site_noise=site_noise,
        time_field=time_field,
    )

    def build(table: "pd.DataFrame") -> "Model":
        return gs.SpatialGP(table, formula, _names(coords), **options)

    def choose(names: "pd.DataFrame") -> "Uses":
        from gibbsmith.models.shared.formula import Parsed

        variables = Parsed(formula, names).variables.values()
        numbers, labels = ([v.column for v in variables if v.categorical == k] for k in (0, 1))
        (numbers if time_field == "ar1" else labels).append(time)
        return command_input.uses(names, [*numbers, *_names(coords)], labels)

    _fit(file, choose, build, method, output, sampling, reading)


@fit.command(sort_key=3)
def mtd(
    file: Path,
    /,
    *,
    order: Annotated[int, _WHOLE],
    sequence: Column = None,
    states: Words = None,
    given: Whole = None,
    per_lag: bool = False,
    priors: Words = None,
    method: Method = "gibbs",
    output: Output,
    sampling: Sampling = _SAMPLING,
    reading: Reading = _READING,
) -> None:
    """Fit a high-order Markov chain to a sequence of states (gs.MTD).

    Parameters
    ----------
    file
        A CSV, TSV, whitespace-separated or xlsx file, with the earliest row first or with dates.
    order
        The number of lags.
    sequence
        The column of states, if the file has several. A missing value is a gap.
    states
        All possible states, in the order to show them.
    given
        Values to condition on at the start, so that fits of different orders can be compared.
    per_lag
        One transition matrix for each lag.
    priors
        A preset (paper or sparse), or NAME=VALUE pairs.
    method
        The sampler, gibbs by default.
    """
    options = _given(given=given, per_lag=per_lag, priors=_priors(priors))

    def build(table: "pd.DataFrame") -> "Model":
        # A gap turns whole numbers into floats, and state 1 would become 1.0.
        values = command_input.pick(table, sequence, "--sequence")
        values = command_input.by_date(table, values).convert_dtypes(convert_string=False)
        labels: list[Any] | None = states and _names(states)
        if labels and values.dtype.kind in "iuf":
            labels = [_number_or_word(label) for label in labels]
        return gs.MTD(values, order, states=labels, **options)

    def choose(names: "pd.DataFrame") -> "Uses":
        return command_input.uses(
            names, [], [command_input.pick(names, sequence, "--sequence").name]
        )

    _fit(file, choose, build, method, output, sampling, reading, ordered=True)


@fit.command(sort_key=4)
def mixture(
    file: Path,
    /,
    *,
    y: Column = None,
    alpha: str | None = None,
    kernel: Literal["location", "location-scale"] | None = None,
    truncation: Whole = None,
    priors: Words = None,
    method: Literal["gibbs", "nuts", "cavi", "advi"] = "gibbs",
    output: Output,
    sampling: Sampling = _SAMPLING,
    reading: Reading = _READING,
) -> None:
    """Estimate a density and its clusters (gs.DPMixture).

    Parameters
    ----------
    file
        A CSV, TSV, whitespace-separated or xlsx file.
    y
        The column of values, if the file has several.
    alpha
        The concentration: a number (1 by default) or estimate.
    kernel
        One variance for all clusters (location, the default), or one for each.
    truncation
        The most components that the methods other than gibbs use, 20 by default.
    priors
        NAME=VALUE pairs.
    method
        The algorithm, gibbs by default.
    """
    options = _given(
        alpha=_number_or_word(alpha), kernel=kernel, truncation=truncation, priors=_priors(priors)
    )

    def build(table: "pd.DataFrame") -> "Model":
        return gs.DPMixture(command_input.pick(table, y, "--y"), **options)

    def choose(names: "pd.DataFrame") -> "Uses":
        return command_input.uses(names, [command_input.pick(names, y, "--y").name], [])

    _fit(file, choose, build, method, output, sampling, reading)


@app.command
def report(fits: list[Path], /, *, out: Path, title: str | None = None) -> None:
    """Write one HTML report on saved fits, comparing those of the same data.

    Parameters
    ----------
    fits
        Files from gibbsmith fit or gs.save. Each is named after its file.
    out
        The HTML file, such as report.html.
    title
        The report's heading.
    """
    fits, out = [path.expanduser() for path in fits], out.expanduser()
    _check_output(out, "--out", fits, ".html")
    for k, path in enumerate(fits):
        if any(_same_file(path, earlier) for earlier in fits[:k]):
            raise gs.InputError(f"{path} is named twice.")
    stems = [path.stem for path in fits]
    names = stems if len(set(stems)) == len(stems) else [str(path) for path in fits]
    loaded = {name: gs.load(path)[1] for name, path in zip(names, fits, strict=True)}
    gs.report(loaded, out, **_given(title=title))
    print(f"Wrote {out}")


@app.command
def demo(*, out: Path = Path("gibbsmith-demo")) -> None:
    """Run the four analyses on example data, without the network.

    Parameters
    ----------
    out
        The folder for the fits, figures and report, gibbsmith-demo by default.
    """
    out = out.expanduser()
    if out.exists() and not out.is_dir():
        raise gs.InputError(f"--out: {out} is a file. Name a folder.")
    out.mkdir(parents=True, exist_ok=True)
    _check_output(out / "report.html", "--out", [], ".html")
    from gibbsmith.reporting.demo import run

    run(out)


def _fit(
    file: Path,
    choose: Callable[["pd.DataFrame"], "Uses"],
    build: Callable[["pd.DataFrame"], "Model"],
    method: str,
    output: Output,
    sampling: Sampling,
    reading: Reading,
    *,
    ordered: bool = False,
) -> None:
    file, out = file.expanduser(), output.out.expanduser()
    page = output.report and output.report.expanduser()
    _check_output(out, "--out", [file], ".nc")
    if page:
        _check_output(page, "--report", [file], ".html")
        if _same_file(page, out):
            raise gs.InputError(f"--out and --report both name {out}. Give each its own file.")
    model = build(command_input.read(file, asdict(reading), choose, ordered))
    quiet = {} if sys.stdout.isatty() else {"progressbar": False}
    idata = model.fit(method, **(quiet | _given(**asdict(sampling))))
    gs.save(idata, out)
    print(f"Wrote {out}")
    from gibbsmith.reporting.demo import stop_if_interrupted

    stop_if_interrupted(idata)
    if page:
        gs.report({out.stem: idata}, page)
        print(f"Wrote {page}")
    print("", model, "", *model._story(idata).findings, sep="\n")


def _given(**options: Any) -> dict[str, Any]:
    """The options that the user set, so that the defaults are Python's own."""
    return {name: value for name, value in options.items() if value is not None}


def _names(words: list[str]) -> list[str]:
    return [name.strip() for name in words[0].split(",")] if len(words) == 1 else words


def _number_or_word(word: str | None) -> Any:
    for kind in (int, float):
        try:
            return kind(word or "")
        except ValueError:
            continue
    return word


def _priors(words: list[str] | None) -> Any:
    if not words or (len(words) == 1 and "=" not in words[0]):
        return words[0] if words else None
    priors = {}
    for word in words:
        name, _, value = word.partition("=")
        if name in priors:
            raise gs.InputError(f"--priors sets {name} twice.")
        try:
            priors[name] = math.inf if value == "inf" else ast.literal_eval(value)
        except (ValueError, SyntaxError, TypeError):
            raise gs.InputError(
                f"--priors takes NAME=VALUE pairs, each value a number or a list, not {word!r}."
            ) from None
    return priors


def _same_file(first: Path, second: Path) -> bool:
    if first.exists() and second.exists():
        return first.samefile(second)
    return os.path.realpath(first) == os.path.realpath(second)


def _check_output(path: Path, option: str, inputs: Sequence[Path], suffix: str) -> None:
    """Refuse, before any work is done, a file that cannot or must not be written."""
    if any(_same_file(path, file) for file in inputs):
        raise gs.InputError(f"{option}: {path} is an input, and would be overwritten.")
    # In "--out *.nc" or "--out *.csv" the shell puts an input where the output belongs.
    if path.suffix.lower() in {*_TABLE_SUFFIXES, ".nc"} - {suffix}:
        raise gs.InputError(f"{option}: {path} is named like an input. End the name in {suffix}.")
    try:
        if suffix == ".html":
            require_html_name(path)
        tempfile.TemporaryFile(dir=writable(path).resolve().parent).close()
    except OSError as error:
        raise gs.InputError(f"Cannot write {path}: {error.strerror}.") from None


def _as_flag(option: re.Match[str]) -> str:
    return "--" + option[1].replace("_", "-") + (" " if option[2] else "")


def _say(kind: str, message: object) -> None:
    """Print one line, in which advice such as ``decimal=','`` is spelt for the shell."""
    line = " ".join(str(message).split()).replace("dayfirst=False", "--no-dayfirst")
    line = _PYTHON_OPTION.sub(_as_flag, line)
    print(f"{kind}: {line.replace('math.inf', 'inf')}", file=sys.stderr)


def main(arguments: Sequence[str] | None = None) -> int:
    """Run the command, and return its exit status."""
    if isinstance(sys.stdout, io.TextIOWrapper):
        # A redirected Windows console cannot encode the models' Greek letters.
        sys.stdout.reconfigure(errors=SPELL_OUT, line_buffering=True)
    with warnings.catch_warnings():
        warnings.showwarning = lambda message, *_, **__: _say("warning", message)
        # These are addressed to programmers.
        warnings.simplefilter("ignore", FutureWarning)
        warnings.simplefilter("ignore", DeprecationWarning)
        try:
            app(sys.argv[1:] if arguments is None else arguments)
        except CycloptsError as error:
            _say("error", error)
            return 2
        except gs.InputError as error:
            _say("error", error)
            return 1
        except BrokenPipeError:
            # The reader, such as head, has left. Python would complain again as it exits.
            os.dup2(os.open(os.devnull, os.O_WRONLY), sys.stdout.fileno())
            return 1
        except OSError as error:
            _say("error", f"{error.filename}: {error.strerror}." if error.filename else error)
            return 1
        except MemoryError:
            _say("error", "There is not enough memory. Use fewer draws, or less data.")
            return 1
        except KeyboardInterrupt:
            _say("error", "Interrupted.")
            return 130
    return 0
