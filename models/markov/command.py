"""``gibbsmith fit mtd`` and ``gibbsmith fit chain``."""

import re
from abc import abstractmethod
from dataclasses import dataclass, replace
from pathlib import Path
from typing import Annotated, Any

from cyclopts import CycloptsError, Parameter

from gibbsmith.core.errors import InputError, held_warnings, warn
from gibbsmith.models.shared.command import (
    InTime,
    Method,
    Whole,
    Words,
    column_list,
    comma_list,
    given,
    number_or_word,
    one_column,
    paired_files,
)

#: With --select, an order that is less probable than this is not a clear choice.
CLEAR_CHOICE = 0.75

_SHARED = """
    sequence
        The column of states, if the file has several; or for a row a sequence, its columns, or
        FIRST:LAST. A missing value is a gap.
    by
        The column or columns that tell sequences apart.
    sep
        What stands between the states, if each cell holds a whole sequence, such as ">".
    weights
        The column that says how many times each sequence occurred.
    states
        All possible states, in the order to show them.
    absorbing
        States that are never left. By default, those that plainly end the sequences; with
        --no-absorbing, none.
    forbidden
        Moves that never happen, each as FROM:TO.
    given
        Values to condition on at the start, so that fits of different orders can be compared.
    method
        The sampler, gibbs by default.
    absorption
        A CSV file for each state's chance of each ending, and its expected steps to one.
    new
        A file of other sequences, for --scores.
    scores
        A CSV file for each new sequence's log probability.
    """


def _move(word: str, states: list[Any]) -> list[str]:
    """FROM:TO, in which a state's own name may hold a colon."""
    ways = [[word[: cut.start()], word[cut.end() :]] for cut in re.finditer(":|->|>", word)]
    known = [pair for pair in ways if set(pair) <= set(map(str, states))]
    if len(known or ways) != 1:
        raise InputError(f"--forbidden takes moves written as FROM:TO, not {word!r}.")
    return (known or ways)[0]


@dataclass(frozen=True, kw_only=True)
class _SequenceCommand(InTime):
    ordered = True

    sequence: Annotated[Words, Parameter(alias="--column")] = None
    by: Words = None
    sep: str | None = None
    weights: str | None = None
    states: Words = None
    absorbing: Annotated[Words, Parameter(negative="--no-absorbing")] = None
    forbidden: Words = None
    given: Whole = None
    priors: Words = None
    method: Method = "gibbs"
    absorption: Path | None = None
    new: Path | None = None
    scores: Path | None = None

    def _state_columns(self, table: Any) -> list[Any]:
        from gibbsmith.core.checks import has_column

        words: Any = self.sequence or [None]
        if len(words) == 1 and words[0] is not None and not has_column(table, words[0]):
            if len(ends := words[0].split(":")) == 2:
                first, last = (
                    list(table).index(one_column(table, end, "--sequence").name) for end in ends
                )
                if last <= first:
                    raise InputError(f"--sequence: {ends[0]!r} must stand left of {ends[1]!r}.")
                return list(table)[first : last + 1]
            words = comma_list(words)
        return [one_column(table, word, "--sequence").name for word in words]

    def _keys(self, table: Any) -> list[Any]:
        return [one_column(table, name, "--by").name for name in column_list(table, self.by) or []]

    def columns(self, names: Any) -> tuple[list[Any], list[Any]]:
        return [self.weights], [*self._state_columns(names), *self._keys(names), self.time]

    def _sequences(self, table: Any) -> Any:
        from gibbsmith.models.markov.sequences import sequences

        columns, keys = self._state_columns(table), self._keys(table)
        time = self.time_column(table)
        log = sequences(table, columns, by=keys or None, time=time, sep=self.sep)
        # The scores of a single sequence go by its times, since a file's rows have no labels.
        timed = time is None and log.names is None and log.clock is not None
        return replace(log, times=log.clock) if timed else log

    def _weights(self, table: Any) -> Any:
        if self.weights is None:
            return None
        column, keys = one_column(table, self.weights, "--weights"), self._keys(table)
        if len(self._state_columns(table)) > 1 or self.sep is not None:
            return column
        if not keys:
            raise InputError(
                "--weights counts whole sequences: name what tells them apart in --by."
            )
        groups = column.groupby([table[key] for key in keys])
        if (mixed := groups.nunique() > 1).any():
            raise InputError(
                f"--weights differs between the rows of the sequence {mixed.idxmax()}."
            )
        return groups.first()

    def _options(self, found: Any) -> dict[str, Any]:
        """The arguments of every chain. `found` holds the states that the file names."""
        labels: list[Any] | None = self.states and comma_list(self.states)
        if labels and found.dtype.kind in "iuf":
            labels = [number_or_word(label) for label in labels]
        known = labels or list(found.dropna().unique())
        endings = self.absorbing and (
            self.absorbing if self.absorbing[0] in known else comma_list(self.absorbing)
        )
        moves = [_move(word, known) for word in self.forbidden or []]
        return {"states": labels, "absorbing": endings, "forbidden": moves} | given(self, "priors")

    def _arguments(self, table: Any) -> dict[str, Any]:
        log = self._sequences(table)
        own = {"sequence": log, "weights": self._weights(table)}
        return own | self._options(log.values.infer_objects()) | given(self, "given")

    def files(self) -> tuple[list[Path], dict[str, Path]]:
        return paired_files(self, "scores", "absorption")

    @abstractmethod
    def _model(self, model: Any, table: Any) -> Any:
        """The model of a file."""

    def build(self, model: Any, table: Any) -> Any:
        built = self._model(model, table)
        if self.absorption and not built._definition.zeros.absorbing.any():
            raise InputError("--absorption needs the endings, in --absorbing.")
        return built

    def table(self, option: str, model: Any, idata: Any, others: list[Any]) -> Any:
        from gibbsmith.models.markov.long_run import absorption_table

        if option == "--absorption":
            return absorption_table(model.absorption(idata, random_seed=0))
        scores = model.score(idata, self._sequences(others[0]))
        if scores.index.nlevels == 1:
            return scores.to_frame()
        totals = scores.groupby("sequence", sort=False)
        return totals.agg(log_probability="sum", steps="size", per_step="mean")


@dataclass(frozen=True, kw_only=True)
class MTDCommand(_SequenceCommand):
    __doc__ = f"""Fit a high-order Markov chain to sequences of states (gs.MTD).

    Parameters
    ----------
    order
        The number of lags.
    lags
        The lags to use in its place, such as 1 7.
    select
        Print the evidence for each order up to the largest, and fit the likeliest.
    per_lag
        One transition matrix for each lag.
    priors
        A preset (paper or sparse), or NAME=VALUE pairs.{_SHARED}"""

    name = "mtd"

    order: Whole = None
    lags: Words = None
    select: bool = False
    per_lag: bool = False

    def files(self) -> tuple[list[Path], dict[str, Path]]:
        if self.order is None and self.lags is None:
            raise CycloptsError(msg="Give --order, such as 2, or --lags, such as 1 7.")
        return super().files()

    def _model(self, model: Any, table: Any) -> Any:
        from gibbsmith.models.markov.order import select_order

        lags = self.lags and [number_or_word(word) for word in comma_list(self.lags)]
        options: dict[str, Any] = self._arguments(table) | {"per_lag": self.per_lag}
        if not self.select:
            return model(order=self.order, lags=lags, **options)
        weighed = select_order(max_order=self.order, lags=lags, random_seed=0, **options)
        print(weighed.round(2).to_string(), end="\n\n")
        chances = weighed["probability"].nlargest(2)
        order, priors = chances.index[0], options.get("priors")
        if order == 0:
            order = weighed.index[1]
            warn(
                f"The states are likeliest to be independent, with probability {chances[0]:.2f}. "
                f"An MTD needs a lag, so order {order} was fitted. For independence, use "
                "`fit chain --order 0`."
            )
        elif chances[order] < CLEAR_CHOICE:
            warn(
                f"The data do not settle the order. Order {order} was fitted, with probability "
                f"{chances[order]:.2f}, but order {chances.index[1]} has {chances.iloc[1]:.2f}."
            )
        lags = weighed.index[(weighed.index > 0) & (weighed.index <= order)]
        if isinstance(priors, dict) and isinstance(priors.get("lam"), list | tuple):
            options["priors"] = priors | {"lam": priors["lam"][: len(lags)]}
        with held_warnings():
            return model(lags=lags, **{"given": weighed.index[-1]} | options)


@dataclass(frozen=True, kw_only=True)
class MarkovChainCommand(_SequenceCommand):
    __doc__ = f"""Fit a Markov chain with a row for every history (gs.MarkovChain).

    Parameters
    ----------
    order
        The length of a history, 1 by default.
    counts
        The file is a square table of transitions, from its rows to its columns.
    priors
        paper, or P=VALUE for the concentration of each row. By default it is learnt.{_SHARED}"""

    name = "chain"

    order: Whole = None
    counts: bool = False

    def columns(self, names: Any) -> tuple[list[Any], list[Any]]:
        return (list(names)[1:], list(names)[:1]) if self.counts else super().columns(names)

    def _model(self, model: Any, table: Any) -> Any:
        if not self.counts:
            return model(order=1 if self.order is None else self.order, **self._arguments(table))
        for option in given(self, "sequence", "by", "time", "sep", "weights", "given", "new"):
            raise InputError(f"--{option} is for sequences, and --counts reads a table.")
        if self.order not in (None, 1):
            raise InputError("A table of counts gives a chain of order 1.")
        table = table.reset_index(drop=True) if table.index.dtype.kind == "i" else table
        return model.from_counts(table, **self._options(table.columns))
