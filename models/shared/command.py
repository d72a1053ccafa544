"""What a model supplies to ``gibbsmith fit``. Imports wait for use, so that --help is quick."""

import ast
import math
import re
from abc import ABC, abstractmethod
from collections.abc import Sequence
from contextlib import suppress
from dataclasses import asdict, dataclass
from pathlib import Path
from typing import TYPE_CHECKING, Annotated, Any, ClassVar, Literal

from cyclopts import Group, Parameter, Token

from gibbsmith.core.errors import InputError

if TYPE_CHECKING:
    import pandas as pd


def _whole(_: type, tokens: Sequence[Token]) -> int:
    """Cyclopts' own conversion would round 2.5 to 2."""
    if not re.fullmatch(r"[+-]?\d+", tokens[0].value):
        raise ValueError("It must be a whole number.")
    return int(tokens[0].value)


WHOLE = Parameter(converter=_whole)
SEVERAL = Parameter(consume_multiple=True, json_list=False)
PREDICTIONS = Parameter(group=Group("Predictions", sort_key=1))
Words = Annotated[list[str] | None, SEVERAL]
Numbers = Annotated[list[float] | None, SEVERAL]
Whole = Annotated[int | None, WHOLE]
Method = Literal["gibbs", "nuts"]


@dataclass(frozen=True, kw_only=True)
class Command(ABC):
    """A model's options as fields, and their help as the docstring. One field is `method`."""

    name: ClassVar[str]
    #: Whether the order of the rows matters.
    ordered: ClassVar[bool] = False
    #: How many of the report's first tables are printed.
    printed: ClassVar[int] = 0

    @abstractmethod
    def columns(self, names: "pd.DataFrame") -> tuple[list[Any], list[Any]]:
        """The columns to read as numbers, and as labels. `names` is the table without its rows."""

    @abstractmethod
    def build(self, model: Any, table: "pd.DataFrame") -> Any:
        """An instance of the class `model`, on this table."""

    def question(self) -> dict[str, Any]:
        """Any `focus` and `by` for the report."""
        return {}

    def sources(self) -> list[Path]:
        """Any files that `build` reads by itself, which no output may replace."""
        return []

    def files(self) -> tuple[list[Path], dict[str, Path]]:
        """The further files to read; and the CSV files to write, by the options that name them."""
        return [], {}

    def table(self, option: str, model: Any, idata: Any, others: list[Any]) -> "pd.DataFrame":
        """What one of those options writes, given the tables of the further files."""
        raise NotImplementedError


@dataclass(frozen=True, kw_only=True)
class Predicting(Command):
    """The options of a model that predicts rows of a table.

    Parameters
    ----------
    new
        A file of new rows, for --predictions.
    predictions
        A CSV file for each new row's mean, sd and 95% interval.
    """

    new: Annotated[Path | None, PREDICTIONS] = None
    predictions: Annotated[Path | None, PREDICTIONS] = None

    def files(self) -> tuple[list[Path], dict[str, Path]]:
        return paired_files(self, "predictions")

    def of_predict(self) -> dict[str, Any]:
        """Further arguments of the model's ``predict``."""
        return {}

    def table(self, option: str, model: Any, idata: Any, others: list[Any]) -> "pd.DataFrame":
        seed = int(idata["posterior"].attrs["random_seed"])
        found = model.predict(idata, others[0], random_seed=seed, **self.of_predict())
        table = found[[name for name in found.data_vars if found[name].ndim == 1]].to_dataframe()
        for k, label in enumerate(found.indexes.get("category", ())):
            for name in ("mean", "sd", "lower", "upper"):
                table[f"{name}[{label}]"] = found[name].to_numpy()[:, k]
        return table.set_axis(others[0].index)


@dataclass(frozen=True, kw_only=True)
class InTime(Command):
    """The options of a model of records in time.

    Parameters
    ----------
    time
        The column of times. By default, any dates of the file, or a column such as year or frame.
    no_time
        The rows of each series are neighbours in their order, whatever times the file has.
    """

    time: str | None = None
    no_time: bool = False

    def time_column(self, table: "pd.DataFrame") -> Any:
        """The model's argument ``time``."""
        return False if self.no_time else self.time and one_column(table, self.time, "--time").name


def given(options: Any, *names: str) -> dict[str, Any]:
    """Those of the named fields, or of all, that the user set. The rest keep Python's defaults."""
    values = {name: getattr(options, name) for name in names or asdict(options)}
    values["priors"] = _priors(values.get("priors"))
    for name in {"nu", "alpha"} & set(values):
        values[name] = number_or_word(values[name])
    return {name: value for name, value in values.items() if value is not None}


def paired_files(options: Any, of_new: str, *others: str) -> tuple[list[Path], dict[str, Path]]:
    """What `Command.files` returns, for a command with the option ``--new``.

    `of_new` names the output that goes with ``--new``, and `others` any further outputs.
    """
    if (options.new is None) != (getattr(options, of_new) is None):
        raise InputError(f"--new and --{of_new} go together: the rows, and the file to write.")
    outputs = {f"--{k}": path.expanduser() for k, path in given(options, *others, of_new).items()}
    return [options.new.expanduser()] if options.new else [], outputs


def comma_list(words: list[str]) -> list[str]:
    """Names that were given apart, or as one word with commas."""
    return [name.strip() for name in words[0].split(",")] if len(words) == 1 else words


def column_list(table: Any, words: list[str] | None) -> Any:
    """`comma_list` for columns: a name that holds a comma is one name, if the table has it."""
    return words and (words if words[0] in table else comma_list(words))


def number_or_word(word: Any) -> Any:
    """A number if `word` is the text of one, and otherwise `word` itself."""
    for kind in (int, float) if isinstance(word, str) else ():
        with suppress(ValueError):
            return kind(word)
    return word


def _priors(words: list[str] | None) -> Any:
    """The value of --priors: a preset's name, or a dict from NAME=VALUE words."""
    if not words or (len(words) == 1 and "=" not in words[0]):
        return words[0] if words else None
    priors = {}
    for word in words:
        name, _, value = word.partition("=")
        if name in priors:
            raise InputError(f"--priors sets {name} twice.")
        try:
            priors[name] = math.inf if value == "inf" else ast.literal_eval(value)
        except (ValueError, SyntaxError, TypeError):
            raise InputError(
                f"--priors takes NAME=VALUE pairs, each value a number or a list, not {word!r}."
            ) from None
    return priors


def one_column(table: "pd.DataFrame", name: str | None, option: str) -> "pd.Series":
    """The named column, or the only one."""
    from gibbsmith.core.checks import column, listing

    if name is None and len(table.columns) > 1:
        raise InputError(f"Name a column with {option}: one of {listing(table.columns, 20)}.")
    return column(table, table.columns[0] if name is None else name, option)
