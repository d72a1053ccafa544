"""``gibbsmith fit``: a command for each registered model whose package describes one."""

import inspect
import sys
from contextlib import suppress
from dataclasses import asdict
from importlib import import_module
from itertools import combinations
from pathlib import Path
from typing import Annotated, Any

from cyclopts import App, Parameter

import gibbsmith as gs
from gibbsmith.cli.options import Output, Reading, Sampling, check_output, same_file
from gibbsmith.core.errors import warn
from gibbsmith.core.files import replacing
from gibbsmith.core.lazy import registered_models
from gibbsmith.models.shared.command import Command, given

_SAMPLING, _READING = Sampling(), Reading()


def add_commands(fit: App) -> None:
    """The options of model X are the class ``XCommand``, in ``command.py`` beside it."""
    for model, home in registered_models().items():
        module = import_module(f"{home.rpartition('.')[0]}.command")
        if options := getattr(module, f"{model}Command", None):
            fit.command(_command(model, options), name=options.name)


def _command(model: str, options: Any) -> Any:
    def run(
        file: Annotated[Path, Parameter(help="A CSV, TSV, whitespace-separated or xlsx file.")],
        /,
        *,
        command: Annotated[options, Parameter(name="*")],
        output: Output,
        sampling: Sampling = _SAMPLING,
        reading: Reading = _READING,
    ) -> None:
        file, out = file.expanduser(), output.out.expanduser()
        page = output.report and output.report.expanduser()
        further, sheets = command.files()
        _check({"--out": out, **({"--report": page} if page else {}), **sheets}, [file, *further])
        table, *others = (_read(path, reading, command) for path in (file, *further))
        built = command.build(getattr(gs, model), table)
        idata = _fit(built, command.method, sampling, out, page)
        for option, path in sheets.items():
            _write(command.table(option, built, idata, others), path)
        _print(built, idata, command.printed)

    # Cyclopts wants a default just where every option has one.
    with suppress(TypeError):
        run.__kwdefaults__ = {**(run.__kwdefaults__ or {}), "command": options()}
    run.__doc__ = inspect.cleandoc(options.__doc__).splitlines()[0]
    return run


def _check(outputs: dict[str, Path], inputs: list[Path]) -> None:
    for option, path in outputs.items():
        check_output(
            path, option, inputs, {"--out": ".nc", "--report": ".html"}.get(option, ".csv")
        )
    for (first, path), (second, other) in combinations(outputs.items(), 2):
        if same_file(path, other):
            raise gs.InputError(f"{first} and {second} both name {path}. Give each its own file.")


def _read(file: Path, reading: Reading, command: Command) -> Any:
    """The table, with each row labelled as the user will look for it in the file."""
    from gibbsmith.core.checks import has_column
    from gibbsmith.data.columns import Uses
    from gibbsmith.data.tables import read_numbered

    def meant(names: Any, asked: list[Any]) -> set[Any]:
        """The columns that these arguments mean. The model will name any that is not there."""
        exact = {name for name in asked if name is not None and name in names}
        loose = [name for name in asked if name is not None and name not in exact]
        return exact | {c for c in names if any(has_column(names[[c]], name) for name in loose)}

    def choose(names: Any) -> Uses:
        numbers, labels = (meant(names, asked) for asked in command.columns(names))
        return Uses(numbers | labels, labels - numbers)

    options: dict[str, Any] = asdict(reading) | {"text": reading.text or ()}
    table, rows = read_numbered(file, **options, choose=choose)
    after_blank = rows[1:][rows[1:] > rows[:-1] + 1]
    if command.ordered and len(after_blank):
        warn(
            f"The sequence runs on across the blank row above row {after_blank[0]}, and any "
            "others. To mark a gap, write a row whose state is NA."
        )
    has_row_names = table.index.dtype.kind != "i"
    return table if has_row_names else table.set_axis(rows)


def _fit(model: Any, method: str, sampling: Sampling, out: Path, page: Path | None) -> Any:
    from gibbsmith.cli.demo import stop_if_interrupted

    quiet = {} if sys.stdout.isatty() else {"progressbar": False}
    idata = model.fit(method, **(quiet | given(sampling)))
    gs.save(idata, out)
    print(f"Wrote {out}")
    stop_if_interrupted(idata)
    if page:
        gs.report({out.stem: idata}, page)
        print(f"Wrote {page}")
    return idata


def _write(table: Any, path: Path) -> None:
    """An apostrophe keeps a spreadsheet from running a row's name as a formula."""
    names = [
        f"'{k}" if isinstance(k, str) and k[:1] in tuple("=+-@\t\r") else k for k in table.index
    ]
    with replacing(path) as draft:
        table.set_axis(names).to_csv(draft, index_label=table.index.name or "row", compression=None)
    print(f"Wrote {path}")


def _print(model: Any, idata: Any, tables: int) -> None:
    from gibbsmith.cli.demo import story_of

    story = story_of(idata)
    print("", model, "", *story.findings, sep="\n")
    for caption, table in list(story.tables.items())[:tables]:
        print("", caption, table.to_string(line_width=100, max_rows=40), sep="\n")
