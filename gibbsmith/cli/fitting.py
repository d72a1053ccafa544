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
from gibbsmith.cli.options import Output, Reading, Sampling, check_output, same_file, write_table
from gibbsmith.core.errors import overhear, shareable, warn
from gibbsmith.core.imports import registered_models
from gibbsmith.models.shared.command import Command, Predicting, given

_SAMPLING, _READING = Sampling(), Reading()


def add_commands(fit: App) -> None:
    """The options of model X are the class ``XCommand``, in ``command.py`` beside it."""
    for model, home in registered_models().items():
        module = import_module(f"{home.rpartition('.')[0]}.command")
        if options := getattr(module, f"{model}Command", None):
            fit.command(_command(model, options), name=options.name)


def _command(model: str, options: Any) -> Any:
    def run(
        file: Annotated[Path, Parameter(help="A text table, or an xlsx, xls or ods workbook.")],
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
        _check(
            {"--out": out, **({"--report": page} if page else {}), **sheets},
            [file, *further, *command.sources()],
        )

        def prepare() -> tuple[Any, list[Any]]:
            table = _read(file, reading, command)
            others = [_read(path, reading, command, table) for path in further]
            return command.build(getattr(gs, model), table), others

        (built, others), notices = overhear(prepare)
        if question := command.question():
            built._definition.asked(**question)
        idata = _fit(built, command.method, sampling)
        _keep(idata, file, notices, out, page, question)
        for option, path in sheets.items():
            table = command.table(option, built, idata, others)
            label = table.index.name or ("row" if reading.id is None else "id")
            write_table(table, path, label)
        _print(built, idata, command.printed, question)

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


def _read(file: Path, reading: Reading, command: Command, fitted: Any = None) -> Any:
    """The table, with each row labelled as the user will look for it in the file.

    A further file comes with the `fitted` table.
    """
    from gibbsmith.core.checks import has_column
    from gibbsmith.data.columns import Uses
    from gibbsmith.data.tables import read_numbered

    def meant(names: Any, asked: list[Any]) -> set[Any]:
        """The columns that these arguments mean. The model will name any that is not there."""
        exact = {name for name in asked if name is not None and name in names}
        loose = [name for name in asked if name is not None and name not in exact]
        return exact | {c for c in names if any(has_column(names[[c]], name) for name in loose)}

    def choose(names: Any) -> Uses:
        # Rows to predict lack the response.
        predicted = fitted is not None and isinstance(command, Predicting)
        used, labelling = command.columns(fitted[:0] if predicted else names)
        numbers, labels = meant(names, used), meant(names, [*labelling, reading.id])
        return Uses(numbers | labels, labels - numbers)

    options: dict[str, Any] = asdict(reading) | {"text": reading.text or ()}
    del options["id"]
    table, rows = read_numbered(file, **options, choose=choose)
    after_blank = rows[1:][rows[1:] > rows[:-1] + 1]
    if command.ordered and len(after_blank):
        warn(
            f"A blank row, such as that above row {after_blank[0]}, marks no gap in the sequence. "
            "To mark one, write a row whose state is NA."
        )
    if reading.id is not None and (fitted is None or has_column(table, reading.id)):
        return table.set_axis(_ids(table.set_axis(rows), reading.id))
    has_row_names = table.index.dtype.kind != "i"
    return table if has_row_names else table.set_axis(rows)


def _ids(table: Any, name: str) -> Any:
    from gibbsmith.core.checks import column, listing

    ids = column(table, name, "--id")
    if (bad := ids.isna() | ids.duplicated()).any():
        raise gs.InputError(
            f"--id needs a label of its own for each row, but {ids.name!r} is empty or repeated "
            f"in row {listing(ids.index[bad])}."
        )
    return ids.array


def _fit(model: Any, method: str, sampling: Sampling) -> Any:
    quiet = {} if sys.stdout.isatty() else {"progressbar": False}
    return model.fit(method, **(quiet | given(sampling)))


def _keep(
    idata: Any,
    file: Path,
    notices: list[str],
    out: Path,
    page: Path | None,
    question: dict[str, Any],
) -> None:
    """Save the fit with its file's name and warnings, which any report then repeats."""
    from gibbsmith.cli.demo import stop_if_interrupted
    from gibbsmith.core import encoding

    attrs = idata["posterior"].attrs
    notices = shareable(notices + encoding.loads(attrs["notices"]))
    attrs.update(notices=encoding.dumps(notices), file=file.name.encode(errors="replace").decode())
    gs.save(idata, out)
    print(f"Wrote {out}")
    stop_if_interrupted(idata)
    if page:
        gs.report({out.stem: idata}, page, **question)
        print(f"Wrote {page}")


def _print(model: Any, idata: Any, tables: int, question: dict[str, Any]) -> None:
    from gibbsmith.cli.demo import report_of
    from gibbsmith.models.shared.wording import sentence

    reported = report_of(idata, **question)
    print("", model, "", *map(sentence, reported.findings), sep="\n")
    for caption, table in list(reported.tables.items())[: max(tables, reported.leading)]:
        print("", caption, table.to_string(line_width=100, max_rows=40), sep="\n")
