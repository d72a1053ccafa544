"""What the MTD and the full chain share: their data, their analyses and their validation."""

from abc import abstractmethod
from collections.abc import Mapping
from functools import cached_property
from typing import TYPE_CHECKING, Any, Self

import numpy as np
import pandas as pd
import xarray as xr

from gibbsmith.core import compat, results
from gibbsmith.core.checks import counted, label_index, listing, one_of, whole
from gibbsmith.core.errors import InputError, held_warnings, warn
from gibbsmith.core.parallel import generator
from gibbsmith.core.types import Floats, Ints, Result, Seed
from gibbsmith.models.base import Model
from gibbsmith.models.markov import analysis, plots
from gibbsmith.models.markov.inputs import (
    GAP,
    Sequences,
    read_history,
    read_sequences,
    timed_series,
)
from gibbsmith.models.markov.patterns import (
    MAX_ROWS,
    all_histories,
    count_transitions,
    history_index,
    history_names,
)

if TYPE_CHECKING:
    from matplotlib.axes import Axes


class SequenceModel(Model):
    """A model of the next state given the last few."""

    _discrete = True

    def __init__(self, sequence: Any, order: int, states: Any, given: int | None) -> None:
        self._order = order
        self._given = order if given is None else whole(given, "given", minimum=order)
        self._sequences = read_sequences(sequence, states)
        self._states = self._sequences.states
        self._data = count_transitions(self._sequences, order, self._given)
        if self._absent:
            warn(
                f"The sequence never holds {listing(self._absent)}, so the transitions from "
                "there keep their prior."
            )
        if self._never_left:
            warn(
                f"The data never leave {listing(self._never_left)}, so only the prior leads from "
                "there to other states. If sequences end or stay there for good, forecasts and "
                "the stationary law will mislead."
            )
        ends = np.cumsum(self._sequences.lengths)
        idle = np.count_nonzero(np.diff(np.searchsorted(self._data.positions, [0, *ends])) == 0)
        if idle:
            warn(
                f"{idle:,} of the {ends.size:,} sequences cannot be scored, for want of "
                f"{self._given + 1} states in a row."
            )

    def transition_matrix(self, idata: Result) -> pd.DataFrame:
        """Tabulate the posterior mean probability of each next state after each history.

        Parameters
        ----------
        idata : result of `fit`

        Returns
        -------
        pandas.DataFrame
            A row for each of the mˡ histories (at most 100,000), indexed from the oldest state
            to the latest, and a column for each next state.

        Examples
        --------
        >>> model = gs.MarkovChain("aab" * 20, 2)
        >>> table = model.transition_matrix(model.fit(random_seed=1))
        >>> table.loc[("a", "a")].round(2).to_dict()
        {'a': 0.02, 'b': 0.98}
        """
        self._require_own(idata)
        histories = all_histories(len(self._states), self._order, MAX_ROWS, "transition_matrix")
        index = history_index(histories, self._states)
        return pd.DataFrame(self._predictive(idata, histories), index, self._states.rename("next"))

    def stationary(
        self, idata: Result, over: str = "states", *, random_seed: Seed = None
    ) -> xr.DataArray:
        """Compute the long-run distribution for each posterior draw.

        Parameters
        ----------
        idata : result of `fit`
        over : {"states", "histories"}
            Single states, or runs of `order` states. There may be at most 1,024 histories,
            except for an MTD's single states, which do not need them.
        random_seed : int or numpy.random.Generator, optional
            For the rows of a full chain that the result does not hold.

        Returns
        -------
        xarray.DataArray
            Chains × draws × ``state``, or × ``history`` with labels such as ``"a → b"``.

        Examples
        --------
        >>> model = gs.MTD("abc" * 100, 1)
        >>> law = model.stationary(model.fit(random_seed=1))
        >>> law.mean(["chain", "draw"]).round(2).values
        array([0.33, 0.33, 0.33])
        """
        self._require_own(idata)
        rng = generator(random_seed)
        if one_of(over, ("states", "histories"), "over") == "states":
            dim, labels, law = "state", np.asarray(self._states), self._state_law(idata, rng)
        else:
            histories, law = self._history_law(idata, rng)
            dim, labels = "history", np.array(history_names(histories, self._states))
        posterior = compat.group(idata, "posterior")
        coords = {"chain": posterior["chain"], "draw": posterior["draw"], dim: (dim, labels)}
        law = law.reshape(posterior.sizes["chain"], -1, labels.size)
        return xr.DataArray(law, coords, ("chain", "draw", dim), "stationary")

    def forecast(
        self, idata: Result, steps: int, *, history: Any = None, random_seed: Seed = None
    ) -> xr.Dataset:
        """Forecast the next states, with the uncertainty of the parameters included.

        Parameters
        ----------
        idata : result of `fit`
        steps : int
            How far ahead.
        history : list, optional
            The states to start from, oldest first. By default, the end of the last sequence.
        random_seed : int or numpy.random.Generator, optional

        Returns
        -------
        xarray.Dataset
            ``probability[step, state]``, and ``paths[path, step]`` with one sample path for
            each posterior draw. Step 1 is the next state.

        Examples
        --------
        >>> model = gs.MTD("abc" * 30, 2)
        >>> ahead = model.forecast(model.fit(random_seed=1), 4, random_seed=1)
        >>> ahead["probability"].idxmax("state").values.tolist()
        ['a', 'b', 'c', 'a']
        """
        self._require_own(idata)
        count = results.draw_count(idata)
        if whole(steps, "steps") * count > results.BUDGET:
            raise InputError(
                f"{count:,} paths of {steps:,} steps are too many to hold. Ask for at most "
                f"{results.BUDGET // count:,} steps, or pass fewer draws."
            )
        start = (
            self._ending if history is None else read_history(history, self._states, self._order)
        )
        if start is None:
            raise InputError(
                f"The data do not end with {counted(self._order, 'state')} in a row, so there is "
                "nothing to forecast from. Pass the states to start from as history=."
            )
        probability, paths = self._forecast(idata, start, steps, count, generator(random_seed))
        labels = np.asarray(self._states)
        return xr.Dataset(
            {
                "probability": (("step", "state"), probability),
                "paths": (("path", "step"), labels[paths]),
            },
            {"step": np.arange(1, steps + 1), "state": ("state", labels), "path": np.arange(count)},
        )

    def predictive_loss(self, idata: Result) -> pd.Series:
        """Compute Gelfand and Ghosh's posterior predictive loss; lower is better.

        The states are valued 1 to m in their order, so it suits states that have one.

        Parameters
        ----------
        idata : result of `fit`

        Returns
        -------
        pandas.Series
            ``P``, the summed variance of the one-step predictions; ``G``, their summed squared
            error; ``D1`` = P + G/2; ``Dinf`` = P + G; and the number of ``parameters``.

        Examples
        --------
        >>> model = gs.MarkovChain("abab", 0)
        >>> model.predictive_loss(model.fit(random_seed=1)).to_dict()
        {'P': 1.0, 'G': 1.0, 'D1': 1.5, 'Dinf': 2.0, 'parameters': 1.0}
        """
        self._require_own(idata)
        predictive = self._predictive(idata, self._data.histories)
        return analysis.gelfand_ghosh(predictive, self._data, self._parameter_count)

    def plot_stationary(
        self,
        idata: Result,
        over: str = "states",
        *,
        random_seed: Seed = None,
        ax: "Axes | None" = None,
    ) -> "Axes":
        """Draw box plots of `stationary`, for at most the 30 likeliest states or histories."""
        return plots.stationary(self.stationary(idata, over, random_seed=random_seed), ax)

    def plot_forecast(
        self,
        idata: Result,
        steps: int,
        *,
        history: Any = None,
        random_seed: Seed = None,
        ax: "Axes | None" = None,
    ) -> "Axes":
        """Draw the state probabilities of `forecast` as stacked bars."""
        ahead = self.forecast(idata, steps, history=history, random_seed=random_seed)
        return plots.forecast(ahead["probability"], self._sequences.name, ax)

    @staticmethod
    def plot_series(sequence: Any, *, states: Any = None, ax: "Axes | None" = None) -> "Axes":
        """Draw a sequence of states, against its index if it is a Series of dates or numbers."""
        index = None
        if isinstance(sequence, pd.Series):
            sequence = timed_series(sequence, "sequence", gaps=False)
            index, sequence = sequence.index, sequence.reset_index(drop=True)
        return plots.series(read_sequences(sequence, states), index, ax)

    @staticmethod
    def plot_parameter_counts(n_states: int, max_order: int, *, ax: "Axes | None" = None) -> "Axes":
        """Draw the number of free parameters against the order, for the full chain and the MTD."""
        m = whole(n_states, "n_states", minimum=2, maximum=1_000_000)
        return plots.parameter_counts(m, whole(max_order, "max_order", maximum=1000), ax)

    @cached_property
    def _absent(self) -> list[Any]:
        seen = np.zeros(len(self._states) + 1, dtype=bool)
        seen[self._sequences.codes] = True
        return list(self._states[~seen[:GAP]])

    @cached_property
    def _never_left(self) -> list[Any]:
        """The states that occur, but are never followed by another."""
        codes, after = self._sequences.codes, np.flatnonzero(self._sequences.depths() > 0)
        stuck = np.zeros(len(self._states) + 1, dtype=bool)
        stuck[codes] = self._order > 0
        stuck[codes[after - 1][codes[after] != codes[after - 1]]] = False
        return list(self._states[stuck[:GAP]])

    @cached_property
    def _ending(self) -> Ints | None:
        """The last `order` states, if they are all there."""
        last = self._sequences.codes[self._sequences.codes.size - self._order :]
        return None if self._sequences.lengths[-1] < self._order or GAP in last else last

    def _default_draws(self) -> int:
        """1,000, or somewhat fewer if that lets the result keep its log-likelihood."""
        affordable = results.BUDGET // (4 * self._data.positions.size) // 100 * 100
        return affordable if 500 <= affordable < 1000 else 1000

    def _history_law(self, idata: Result, rng: np.random.Generator) -> tuple[Ints, Floats]:
        m = len(self._states)
        histories = all_histories(m, self._order, analysis.MAX_STATIONARY, "This stationary law")
        laws = [
            analysis.stationary_law(self._rows(idata, piece, histories, rng), self._order)
            for piece in analysis.pieces(results.draw_count(idata), len(histories) * m)
        ]
        return histories, np.concatenate(laws)

    def _data_lines(self) -> list[str]:
        codes, count = self._sequences.codes, len(self._sequences.lengths)
        gaps = np.count_nonzero(codes == GAP)
        lines = [
            f"{counted(codes.size, 'value')} in {counted(count, 'sequence')}"
            + (f", {gaps:,} of them missing" if gaps else ""),
            f"{len(self._states)} states: {listing(self._states)}",
            f"{counted(self._data.positions.size, 'transition')} scored, in "
            f"{counted(self._data.counts.size, 'distinct pattern')}, given the first "
            f"{self._given} of each unbroken stretch",
        ]
        return lines + ([f"never seen: {listing(self._absent)}"] if self._absent else [])

    def _observed(self) -> xr.DataArray:
        positions = self._data.positions
        return xr.DataArray(self._sequences.codes[positions], {"time": positions}, "time", "x")

    def _records(self) -> pd.Series:
        codes = self._observed().to_series()
        return pd.Series(self._states.to_numpy(object)[codes], codes.index, object, "x")

    def _log_likelihood(self, idata: Result) -> Floats:
        data, count = self._data, results.draw_count(idata)
        rng = generator(int(compat.group(idata, "posterior").attrs["random_seed"]))
        values = np.empty((count, data.positions.size))
        for piece in analysis.pieces(count, data.counts.size * len(self._states)):
            by_pattern = np.log(self._likelihoods(idata, piece, rng))
            # Any mode but the default writes straight to `out`.
            np.take(by_pattern, data.pattern_of, axis=1, out=values[piece], mode="clip")
        return values.reshape(compat.group(idata, "posterior").sizes["chain"], -1, values.shape[1])

    def _arguments(self) -> tuple[pd.DataFrame, dict[str, Any]]:
        codes, lengths, states, name = self._sequences
        layout = {"lengths": list(lengths), "states": list(states), "name": name}
        return pd.DataFrame({"code": codes}), layout | self._settings()

    @classmethod
    def _restore(cls, table: pd.DataFrame, settings: dict[str, Any]) -> Self:
        rest = dict(settings)
        lengths, states = tuple(rest.pop("lengths")), label_index(rest.pop("states"))
        codes = table["code"].to_numpy(np.int16)
        return cls._quietly(Sequences(codes, lengths, states, rest.pop("name")), rest)

    @classmethod
    def _quietly(cls, sequences: Sequences, settings: Mapping[str, Any]) -> Self:
        """A model of data whose warnings the user has had."""
        with held_warnings():
            return cls(sequences, **settings)

    def _folds(self, count: int, rng: np.random.Generator) -> list[Ints]:
        """Consecutive blocks of the later half, each to be predicted from its past alone."""
        size = self._data.positions.size
        later = np.arange(-(-size // 2), size)
        if later.size < count:
            raise InputError(
                f"The later half of the sequence has {counted(later.size, 'transition')}, too "
                f"few for {count} folds."
            )
        return np.array_split(later, count)

    def _held_out(self, fold: Ints, options: Mapping[str, Any]) -> Floats:
        data = self._data
        past = self._sequences.before(int(data.positions[np.min(fold)]))
        model = self._quietly(past, self._settings())
        patterns, where = np.unique(data.pattern_of[fold], return_inverse=True)
        predictive = model._predictive(model.fit(**options), data.histories[patterns])
        return np.log(predictive[where, data.outcomes[patterns][where]])

    @property
    @abstractmethod
    def _parameter_count(self) -> int:
        """The number of free parameters."""

    @abstractmethod
    def _settings(self) -> dict[str, Any]:
        """The constructor's arguments, but for the sequence and its states."""

    @abstractmethod
    def _predictive(self, idata: Result, histories: Ints) -> Floats:
        """The posterior mean law of the next state: histories × states."""

    @abstractmethod
    def _rows(
        self, idata: Result, piece: slice, histories: Ints, rng: np.random.Generator
    ) -> Floats:
        """The law of the next state in some draws: draws × distinct histories × states."""

    @abstractmethod
    def _likelihoods(self, idata: Result, piece: slice, rng: np.random.Generator) -> Floats:
        """The probability of each pattern's outcome in some draws: draws × patterns."""

    @abstractmethod
    def _state_law(self, idata: Result, rng: np.random.Generator) -> Floats:
        """The stationary law of a single state: draws × states."""

    @abstractmethod
    def _forecast(
        self, idata: Result, start: Ints, steps: int, count: int, rng: np.random.Generator
    ) -> tuple[Floats, Ints]:
        """Probabilities as steps × states, and `count` paths as codes."""
