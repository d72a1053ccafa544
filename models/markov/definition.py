"""What the MTD and the full chain share: their data, and what follows from their transitions."""

from abc import abstractmethod
from functools import cached_property, partial
from typing import Any, Self

import numpy as np
import pandas as pd
import xarray as xr
from numpy.random import Generator

from gibbsmith.core import compat, results
from gibbsmith.core.checks import counted, label_index, listing, one_of, whole
from gibbsmith.core.errors import InputError, held_warnings, warn
from gibbsmith.core.parallel import generator
from gibbsmith.core.types import Floats, Ints, Result
from gibbsmith.models.definition import Definition
from gibbsmith.models.markov import analysis, plots
from gibbsmith.models.markov.inputs import GAP, Sequences, read_history, read_new, read_sequences
from gibbsmith.models.markov.patterns import all_histories, count_transitions, history_names
from gibbsmith.models.shared.narrative import Description, Figure
from gibbsmith.models.shared.predictive import Observed


class Chain(Definition):
    """A law of the next state given the last few."""

    parameter_count: int

    def __init__(self, sequence: Any, order: int, states: Any, given: int | None) -> None:
        self.order = order
        self.given = order if given is None else whole(given, "given", minimum=order)
        self.sequences = read_sequences(sequence, states)
        self.states = self.sequences.states
        self.data = count_transitions(self.sequences, order, self.given)
        positions, codes = self.data.positions, self.sequences.codes
        values = xr.DataArray(codes[positions], {"time": positions}, "time", "x")
        self.observed = Observed(
            values, self.sequences.name, self.states, order, self.data.positions
        )
        if self.absent:
            warn(
                f"The sequence never holds {listing(self.absent)}, so the transitions from "
                "there keep their prior."
            )
        if self.never_left:
            warn(
                f"The data never leave {listing(self.never_left)}, so only the prior leads from "
                "there to other states. If sequences end or stay there for good, forecasts and "
                "the stationary law will mislead."
            )
        self._warn_of_idle(self.sequences, positions)

    def _warn_of_idle(self, sequences: Sequences, positions: Ints) -> None:
        ends = np.cumsum(sequences.lengths)
        idle = np.count_nonzero(np.diff(np.searchsorted(positions, [0, *ends])) == 0)
        if idle:
            warn(
                f"{idle:,} of the {ends.size:,} sequences cannot be scored, for want of "
                f"{self.given + 1} states in a row."
            )

    @abstractmethod
    def settings(self) -> dict[str, Any]:
        """The constructor's arguments, but for the sequence and its states."""

    @abstractmethod
    def mean_matrix(self, idata: Result) -> pd.DataFrame:
        """The posterior mean of the transition parameters, to be shown."""

    @abstractmethod
    def predictive(self, idata: Result, histories: Ints) -> Floats:
        """The posterior mean law of the next state: histories × states."""

    @abstractmethod
    def _rows(self, idata: Result, piece: slice, histories: Ints, rng: Generator) -> Floats:
        """The law of the next state in some draws: draws × distinct histories × states."""

    @abstractmethod
    def _likelihoods(self, idata: Result, piece: slice, rng: Generator) -> Floats:
        """The probability of each pattern's outcome in some draws: draws × patterns."""

    @abstractmethod
    def _state_law(self, idata: Result, rng: Generator) -> Floats:
        """The stationary law of a single state: draws × states."""

    @abstractmethod
    def _forecast(self, idata: Result, paths: Ints, rng: Generator) -> Floats:
        """Continue a path for each draw after its first `order` states; and give steps × states."""

    def arguments(self) -> tuple[pd.DataFrame, dict[str, Any]]:
        codes, lengths, states, name = self.sequences
        layout = {"lengths": list(lengths), "states": list(states), "name": name}
        return pd.DataFrame({"code": codes}), layout | self.settings()

    @classmethod
    def restore(cls, table: pd.DataFrame, settings: dict[str, Any]) -> Self:
        rest = dict(settings)
        lengths, states = tuple(rest.pop("lengths")), label_index(rest.pop("states"))
        codes = table["code"].to_numpy(np.int16)
        return cls.quietly(Sequences(codes, lengths, states, rest.pop("name")), rest)

    @classmethod
    def quietly(cls, sequences: Sequences, settings: dict[str, Any]) -> Self:
        """A definition on data whose warnings the user has had."""
        with held_warnings():
            return cls(sequences, states=None, **settings)

    def log_likelihood(self, idata: Result) -> Floats:
        data, count = self.data, results.draw_count(idata)
        rng = generator(int(compat.group(idata, "posterior").attrs["random_seed"]))
        values = np.empty((count, data.positions.size))
        for piece in results.pieces(count, data.counts.size * len(self.states)):
            by_pattern = np.log(self._likelihoods(idata, piece, rng))
            # Any mode but the default writes straight to `out`.
            np.take(by_pattern, data.pattern_of, axis=1, out=values[piece], mode="clip")
        return values

    def score(self, idata: Result, new_data: Any) -> pd.Series:
        sequences, labels = read_new(new_data, self.states)
        new = count_transitions(sequences, self.order, self.given)
        if sequences is not new_data:
            self._warn_of_idle(sequences, new.positions)
        chances = self.predictive(idata, new.histories)[np.arange(new.outcomes.size), new.outcomes]
        return pd.Series(np.log(chances)[new.pattern_of], labels[new.positions])

    def split(self, fold: Ints) -> tuple[Self, Sequences]:
        """A fold is a run of records, and only what came before it is fitted."""
        first, last = self.data.positions[[fold[0], fold[-1]]].tolist()
        past = self.quietly(self.sequences.between(0, first), self.settings())
        return past, self.sequences.between(first - self.given, last + 1)

    def stationary(self, idata: Result, over: str, rng: Generator) -> xr.DataArray:
        """The long-run law in each draw."""
        if one_of(over, ("states", "histories"), "over") == "states":
            dim, labels, law = "state", np.asarray(self.states), self._state_law(idata, rng)
        else:
            histories, law = self._history_law(idata, rng)
            dim, labels = "history", np.array(history_names(histories, self.states))
        return results.by_draw(compat.group(idata, "posterior"), law, dim, labels, "stationary")

    def forecast(self, idata: Result, steps: int, history: Any, rng: Generator) -> xr.Dataset:
        """The laws of the next states, and a path for each draw."""
        count = results.draw_count(idata)
        if whole(steps, "steps") * count > results.BUDGET:
            raise InputError(
                f"{count:,} paths of {steps:,} steps are too many to hold. Ask for at most "
                f"{results.BUDGET // count:,} steps, or pass fewer draws."
            )
        start = self.ending if history is None else read_history(history, self.states, self.order)
        if start is None:
            raise InputError(
                f"The data do not end with {counted(self.order, 'state')} in a row, so there is "
                "nothing to forecast from. Pass the states to start from as history=."
            )
        paths = np.tile(np.append(start, np.zeros(steps)).astype(np.int16), (count, 1))
        probability = self._forecast(idata, paths, rng)
        labels = np.asarray(self.states)
        return xr.Dataset(
            {
                "probability": (("step", "state"), probability),
                "paths": (("path", "step"), labels[paths[:, self.order :]]),
            },
            {"step": np.arange(1, steps + 1), "state": ("state", labels), "path": np.arange(count)},
        )

    def predictive_loss(self, idata: Result) -> pd.Series:
        """Gelfand and Ghosh's terms."""
        predictive = self.predictive(idata, self.data.histories)
        return analysis.gelfand_ghosh(predictive, self.data, self.parameter_count)

    @cached_property
    def absent(self) -> list[Any]:
        seen = np.zeros(len(self.states) + 1, dtype=bool)
        seen[self.sequences.codes] = True
        return list(self.states[~seen[:GAP]])

    @cached_property
    def never_left(self) -> list[Any]:
        """The states that occur, but are never followed by another."""
        codes, after = self.sequences.codes, np.flatnonzero(self.sequences.depths() > 0)
        stuck = np.zeros(len(self.states) + 1, dtype=bool)
        stuck[codes] = self.order > 0
        stuck[codes[after - 1][codes[after] != codes[after - 1]]] = False
        return list(self.states[stuck[:GAP]])

    @cached_property
    def ending(self) -> Ints | None:
        """The last `order` states, if they are all there."""
        last = self.sequences.codes[self.sequences.codes.size - self.order :]
        return None if self.sequences.lengths[-1] < self.order or GAP in last else last

    def _default_draws(self) -> int:
        """1,000, or somewhat fewer if that lets the result keep its log-likelihood."""
        affordable = results.BUDGET // (4 * self.data.positions.size) // 100 * 100
        return affordable if 500 <= affordable < 1000 else 1000

    def _history_law(self, idata: Result, rng: Generator) -> tuple[Ints, Floats]:
        m = len(self.states)
        histories = all_histories(m, self.order, analysis.MAX_STATIONARY, "This stationary law")
        laws = [
            analysis.stationary_law(self._rows(idata, piece, histories, rng), self.order)
            for piece in results.pieces(results.draw_count(idata), len(histories) * m)
        ]
        return histories, np.concatenate(laws)

    def _description(self, title: str, equation: str, priors: list[str]) -> Description:
        codes, count = self.sequences.codes, len(self.sequences.lengths)
        gaps = np.count_nonzero(codes == GAP)
        lines = [
            f"{counted(codes.size, 'value')} in {counted(count, 'sequence')}"
            + (f", {gaps:,} of them missing" if gaps else ""),
            f"{len(self.states)} states: {listing(self.states)}",
            f"{counted(self.data.positions.size, 'transition')} scored, in "
            f"{counted(self.data.counts.size, 'distinct pattern')}, given the first "
            f"{self.given} of each unbroken stretch",
        ]
        lines += [f"never seen: {listing(self.absent)}"] if self.absent else []
        draw = partial(plots.series, self.sequences, None)
        figure = Figure("The sequence of states.", draw, plots.tall(len(self.states)))
        return Description(title, [equation], priors, lines, figure)
