"""The ``gibbsmith`` command. PyMC is imported only once there is something to fit or load."""

import io
import os
import re
import sys
import warnings
from collections.abc import Sequence
from pathlib import Path
from typing import Any

from cyclopts import App, CycloptsError, Parameter

import gibbsmith as gs
from gibbsmith.cli.answers import add_answers
from gibbsmith.cli.fitting import add_commands
from gibbsmith.cli.options import check_output, same_file
from gibbsmith.core.printing import SPELL_OUT
from gibbsmith.models.shared.command import Words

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
add_commands(fit)
add_answers(app)

#: Patterns in the advice of a message, each with its spelling for the shell, in the order to apply.
_FOR_THE_SHELL: dict[str, Any] = {
    r"(dayfirst|log|switching|time)=False": r"--no-\1",
    r"switching=True": "switching",
    r"gs\.Regression with family=": "fit regression with family=",
    r"pd\.Categorical\(column, \[lowest, .*?\)": "--order LOWEST ... HIGHEST",
    r"though increments=False": "though --increments is not given",
    r"se= or variance=": "--se or --variance",
    r"pass increments=False": "leave out --increments",
    r"resolution=\{(.*)\}": lambda m: "--resolution " + re.sub(r": ([\d.e+-]+)(,|$)", r"=\1", m[1]),
    r"absorbing=\[(.*?)\](?=\.$)": lambda m: "--absorbing " + m[1].replace(", ", " "),
    r"(?<= )(decimal|header|sheet|encoding|text|method|nu|priors|given|states|time|unit|count"
    r"|lonlat|site_noise|time_field|per_lag|alpha|kernel|truncation|resolution|target_accept"
    r"|dayfirst|absorbing|forbidden|weights|by|lags|path|se|increments|log|family|trials|censored"
    r"|zero_inflated|kind|variance|back_transform)"
    r"=(?:True\b|(?=\.$)|(?=([\w'\"])))": lambda m: (
        f"--{m[1].replace('_', '-')}" + " " * bool(m[2])
    ),
    r"math\.inf": "inf",
}


@app.command
def report(
    fits: list[Path],
    /,
    *,
    out: Path,
    title: str | None = None,
    focus: str | None = None,
    by: Words = None,
) -> None:
    """Write one HTML report on saved fits, comparing those of the same data.

    Parameters
    ----------
    fits
        Files from gibbsmith fit or gs.save. Each is named after its file.
    out
        The HTML file, such as report.html.
    title
        The report's heading.
    focus
        The covariate whose effect a regression's report opens with: by default the first.
    by
        The covariates at whose values that effect is given: by default those it interacts with.
    """
    fits, out = [path.expanduser() for path in fits], out.expanduser()
    check_output(out, "--out", fits, ".html")
    for k, path in enumerate(fits):
        if any(same_file(path, earlier) for earlier in fits[:k]):
            raise gs.InputError(f"{path} is named twice.")
    stems = [path.stem for path in fits]
    names = stems if len(set(stems)) == len(stems) else [str(path) for path in fits]
    loaded = {name: gs.load(path)[1] for name, path in zip(names, fits, strict=True)}
    gs.report(loaded, out, focus=focus, by=by, **({} if title is None else {"title": title}))
    print(f"Wrote {out}")


@app.command(name="demo")
def run_demo(*, out: Path = Path("gibbsmith-demo")) -> None:
    """Fit all six models to example data, without the network.

    Parameters
    ----------
    out
        The folder for the fits, figures and report, gibbsmith-demo by default.
    """
    out = out.expanduser()
    if out.exists() and not out.is_dir():
        raise gs.InputError(f"--out: {out} is a file. Name a folder.")
    out.mkdir(parents=True, exist_ok=True)
    check_output(out / "report.html", "--out", [], ".html")
    from gibbsmith.cli.demo import run

    run(out)


def _file_first(arguments: Sequence[str]) -> list[str]:
    """Move a file to the front from where an option of several values would swallow it."""
    words = list(arguments)
    if words[:1] == ["fit"] and "".join(words[2:3]).startswith("--"):
        for k in range(3, len(words)):
            follows_value = not words[k - 1].startswith("--") or "=" in words[k - 1]
            if follows_value and os.path.isfile(os.path.expanduser(words[k])):
                return [*words[:2], words[k], *words[2:k], *words[k + 1 :]]
    return words


def _say(kind: str, message: object) -> None:
    """Print one line, in which advice such as ``decimal=','`` is spelt for the shell."""
    line = " ".join(str(message).split())
    for python, shell in _FOR_THE_SHELL.items():
        line = re.sub(python, shell, line)
    print(f"{kind}: {line}", file=sys.stderr)


def _unparsed(error: CycloptsError, words: Sequence[str]) -> str:
    """Cyclopts words an option that is absent as one that lacks its value."""
    found = re.search(r"(--[\w-]+)\W* requires an argument", str(error))
    if found and found[1] not in words:
        return f"This command needs {found[1]}. See --help."
    return str(error)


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
            app(words := _file_first(sys.argv[1:] if arguments is None else arguments))
        except CycloptsError as error:
            _say("error", _unparsed(error, words))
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
