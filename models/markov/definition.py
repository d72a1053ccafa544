"""What the MTD and the full chain share: their data, and what follows from their transitions."""

from abc import abstractmethod
from functools import cached_property, partial
from typing import Any, Self

import numpy as np
import pandas as pd
import xarray as xr
from numpy.random import Generator
from scipy import sparse

from gibbsmith.core import compat, results, times
from gibbsmith.core.checks import counted, label_index, listing, whole
from gibbsmith.core.errors import InputError, held_warnings, warn
from gibbsmith.core.labels import shown
from gibbsmith.core.parallel import generator
from gibbsmith.core.types import Floats, Ints, Result, Seed
from gibbsmith.custom_steps.kernels.markov.evidence import Evidence
from gibbsmith.models.definition import Definition, Observed, Replicate
from gibbsmith.models.markov.hierarchy import Hierarchy
from gibbsmith.models.markov.inputs import (
    GAP,
    Reading,
    Sequences,
    Timing,
    read_history,
    read_sequences,
)
from gibbsmith.models.markov.patterns import Transitions, count_transitions
from gibbsmith.models.markov.structural_zeros import StructuralZeros

#: Weighted sequences are written out, for the analyses of single records, up to so many values.
MOST_WRITTEN_OUT = 1_000_000

#: The predictive checks of more values than this, in several sequences, use a sample of those.
MOST_CHECKED = 100_000


class ChainDefinition(Definition):
    """A model of the next state given the states at some `lags`, the largest of which is `order`.

    States are coded as their positions in `states`. An array of histories has a column for each
    lag, oldest first. `listed` is the input. `sequences` is the same with each sequence repeated by
    its weight, if that is not too large. `data` counts their distinct patterns.

    A `reading` whose log is None comes from another model or from a saved fit. No absorbing state
    is inferred from it, and no limit of size applies to it.
    """

    often_large = True
    parameter_count: float
    #: The limit on the number of distinct patterns times the number of lags.
    most_lagged_states = np.inf

    def __init__(
        self, reading: Reading, lags: Ints, given: int | None, absorbing: Any, forbidden: Any
    ) -> None:
        self.lags, self.order = lags, int(lags.max(initial=0))
        self.given = self.order if given is None else whole(given, "given", minimum=self.order)
        self.listed, log = reading
        self.sequences, self.states = self.listed, self.listed.states
        inferred_from = self.listed if log is not None and 1 in lags else None
        self.zeros = StructuralZeros(absorbing, forbidden, self.states, inferred_from)
        self.zeros.require_latest(lags)
        if log is not None and (violation := self.zeros.violation(self.listed, log.where)):
            raise InputError(f"{violation} Correct the data, or the rule.")
        weights = self.listed.weights
        if weights is not None and weights @ self.listed.lengths <= MOST_WRITTEN_OUT:
            self.sequences = self.listed.take(np.repeat(np.arange(weights.size), weights))
        most = np.inf if log is None else self.most_lagged_states
        self.data = count_transitions(self.sequences, lags, self.given, most)
        #: The patterns whose history allows more than one next state. Only they inform a fit.
        self.uncertain = self.zeros.after(self.data.histories).sum(axis=1) > 1
        if not self.uncertain.any():
            raise InputError(
                "absorbing= and forbidden= leave only one way for every scored step, so there is "
                "nothing to learn."
            )
        self.observed = self._observed(self.sequences, self.data.positions)
        if self.absent:
            warn(
                f"The sequence never holds {listing(self.absent)}, so the transitions from "
                "there keep their prior."
            )
        if self.never_left:
            warn(
                f"The data never leave {listing(self.never_left)}, so only the prior leads from "
                "there to other states, and forecasts may mislead. If sequences end or stay there "
                f"for good, pass absorbing=[{listing(self.never_left)}]."
            )
        self._warn_of_unscored(self.sequences, self.data.positions)

    def _observed(self, sequences: Sequences, positions: Ints) -> Observed:
        values = xr.DataArray(sequences.codes[positions], {"time": positions}, "time", "x")
        whole = sequences.weights is None
        return Observed(values, sequences.name, self.states, self.order, positions, complete=whole)

    def _warn_of_unscored(self, sequences: Sequences, positions: Ints) -> None:
        """Warn of sequences that hold none of the scored `positions`."""
        bounds, repeats = np.append(0, sequences.lengths.cumsum()), sequences.repeats
        if idle := repeats[np.diff(positions.searchsorted(bounds)) == 0].sum():
            warn(
                f"{idle:,} of the {repeats.sum():,} sequences cannot be scored, for want of "
                f"{self.given + 1} states in a row."
            )

    @abstractmethod
    def settings(self) -> dict[str, Any]:
        """The constructor's arguments, but for the sequences."""

    @abstractmethod
    def evidence(self, effort: float = 1.0, random_seed: Seed = 0) -> Evidence:
        """The log marginal likelihood of the scored states, and its standard error."""

    @abstractmethod
    def mean_matrix(self, idata: Result) -> pd.DataFrame:
        """The posterior mean of the transition parameters, to be shown."""

    @abstractmethod
    def predictive(self, idata: Result, histories: Ints) -> Floats:
        """The posterior mean of P(next state | history), as histories × states."""

    @abstractmethod
    def rows(self, idata: Result, piece: slice, histories: Ints, rng: Generator) -> Floats:
        """P(next state | history) in the draws `piece`, as draws × histories × states."""

    @abstractmethod
    def walk(self, idata: Result, codes: Ints, free: Ints, rng: Generator) -> Ints:
        """Draws × values: copies of `codes`, with new states simulated at the places `free`."""

    @abstractmethod
    def _likelihoods(self, idata: Result, piece: slice, rng: Generator) -> Floats:
        """The probability of each pattern's outcome in some draws: draws × patterns."""

    @abstractmethod
    def _forecast(self, idata: Result, paths: Ints, rng: Generator) -> Floats:
        """Fill in `paths` after their first `order` states; return the steps × states forecast."""

    def state_rows(self, idata: Result) -> Floats | None:
        """Draws of an m × m matrix with the same stationary distribution of states, or None."""
        return None

    def arguments(self) -> tuple[pd.DataFrame, dict[str, Any]]:
        codes, lengths, states, name, weights, calendar, pairs, reach, timing, ranked = self.listed
        layout = {"lengths": lengths, "states": list(states), "name": name}
        layout |= {} if weights is None else {"weights": weights}
        optional: dict[str, Any] = {"calendar": list(calendar), "pairs": pairs, "reach": reach}
        optional |= {"timing": timing and timing._asdict(), "ranked": ranked}
        layout |= {key: value for key, value in optional.items() if value}
        return pd.DataFrame({"code": codes}), layout | self.settings()

    @classmethod
    def restore(cls, table: pd.DataFrame, settings: dict[str, Any]) -> Self:
        rest = dict(settings)
        sequences = Sequences(
            table["code"].to_numpy(np.int16),
            np.array(rest.pop("lengths")),
            label_index(rest.pop("states")),
            rest.pop("name"),
            np.array(rest.pop("weights")) if "weights" in rest else None,
            tuple(rest.pop("calendar", ())),
            rest.pop("pairs", False),
            rest.pop("reach", 0.0),
            Timing(**rest.pop("timing")) if "timing" in rest else None,
            rest.pop("ranked", False),
        )
        return cls((sequences, None), **rest)

    @classmethod
    def quietly(cls, sequences: Sequences, settings: dict[str, Any]) -> Self:
        """Build a definition on data that another has checked, without repeating its warnings."""
        with held_warnings():
            return cls((sequences, None), **settings)

    def require_records(self) -> None:
        """Refuse an analysis of single records, if they were too many to write out."""
        if not self.observed.complete:
            raise InputError(
                f"The counts stand for {self.data.counts.sum():,} transitions, too many to take "
                f"one by one; the limit is {MOST_WRITTEN_OUT:,} values. Compare models by "
                "log_evidence(), or by score on other sequences."
            )

    def log_likelihood(self, idata: Result) -> Floats:
        self.require_records()
        data, count = self.data, results.draw_count(idata)
        rng = generator(int(compat.group(idata, "posterior").attrs["random_seed"]))
        values = np.empty((count, data.positions.size))
        for piece in results.pieces(count, data.counts.size * len(self.states)):
            by_pattern = np.log(self._likelihoods(idata, piece, rng))
            # Any mode but the default writes straight to `out`.
            np.take(by_pattern, data.pattern_of, axis=1, out=values[piece], mode="clip")
        return values

    def replicate(self, idata: Result, rng: Generator) -> Ints:
        self.require_records()
        return self._simulate(self.sequences, self.data, idata, rng)

    def sample(self, most: int, shortest: int, rng: Generator) -> Sequences:
        """All the sequences, or if they hold more than `most` values, some of them at random."""
        lengths, repeats = self.listed.lengths, self.listed.repeats
        if self.observed.complete and self.sequences.codes.size <= most:
            return self.sequences
        ends = np.cumsum(repeats := repeats * (lengths >= shortest))
        count = int(np.clip(most * (ends[-1] / (repeats @ lengths)), 1, ends[-1]))
        chosen = np.sort(rng.choice(ends[-1], count, replace=False))
        return self.listed.take(ends.searchsorted(chosen, "right"))

    def for_checks(self) -> tuple[Observed, Replicate]:
        """With absorbing states, replicates would differ in length, so each step is checked."""
        sequences = self.sample(MOST_CHECKED, self.given + 1, np.random.default_rng(0))
        data = count_transitions(sequences, self.lags, self.given)
        observed = self._observed(sequences, data.positions)
        if self.zeros.absorbing.any():
            return observed._replace(stepwise=True), partial(self._simulate_one_step, data)
        return observed, partial(self._simulate, sequences, data)

    def _simulate(
        self, sequences: Sequences, data: Transitions, idata: Result, rng: Generator
    ) -> Ints:
        """Draws × scored states, each simulated from the states simulated before it."""
        return self.walk(idata, sequences.codes, data.positions, rng)[:, data.positions]

    def _simulate_one_step(self, data: Transitions, idata: Result, rng: Generator) -> Ints:
        """Draws × scored states, each simulated from its observed history."""
        histories, row_of = np.unique(data.histories, axis=0, return_inverse=True)
        rows, m = row_of.ravel()[data.pattern_of], len(self.states)
        values = np.empty((results.draw_count(idata), rows.size), np.int16)
        for piece in results.pieces(len(values), rows.size * m):
            steps = self.rows(idata, piece, histories, rng).cumsum(axis=2)[:, rows]
            levels = rng.random((*steps.shape[:2], 1)) * steps[..., -1:]
            values[piece] = (steps <= levels).sum(axis=2)
        return values

    def score(self, idata: Result, new_data: Any) -> pd.Series:
        own = isinstance(new_data, Sequences)
        sequences, log = (new_data, None) if own else read_sequences(new_data, self.states)
        new = count_transitions(sequences, self.lags, self.given)
        if log is not None:
            self._warn_of_unscored(sequences, new.positions)
            if (reach := log.spans().max(initial=0)) > times.LONG * self.listed.reach > 0:
                warn(
                    f"The fitted times were regular, with neighbours at most {self.listed.reach:g} "
                    f"apart, but new ones {reach:g} apart were scored as neighbours. To make "
                    "such a step a gap, add its missing rows, with no state."
                )
            if violation := self.zeros.violation(sequences, log.where):
                warn(f"{violation} Where such a step is scored, it gets -inf.")
        chances = self.predictive(idata, new.histories)[np.arange(new.outcomes.size), new.outcomes]
        labels = new.positions if log is None else log.labels(new.positions)
        with np.errstate(divide="ignore"):
            return pd.Series(np.log(chances)[new.pattern_of], labels)

    def split(self, fold: Ints) -> tuple[Self, Sequences]:
        """A fold is a run of records, and only what came before it is fitted."""
        self.require_records()
        if self.listed.pairs:
            raise InputError("A table of counts has no past and future to fold. Leave out folds=.")
        first, last = self.data.positions[[fold[0], fold[-1]]].tolist()
        past = self.quietly(self.sequences.between(0, first), self.settings())
        return past, self.sequences.between(first - self.given, last + 1)

    def forecast(self, idata: Result, steps: int, history: Any, rng: Generator) -> xr.Dataset:
        """The distribution of each of the next states, and a sample path for each draw."""
        count = results.draw_count(idata)
        if whole(steps, "steps") * count > results.BUDGET:
            raise InputError(
                f"{count:,} paths of {steps:,} steps are too many to hold. Ask for at most "
                f"{results.BUDGET // count:,} steps, or pass fewer draws."
            )
        start = (
            self.last_history if history is None else read_history(history, self.states, self.order)
        )
        if start is None:
            raise InputError(
                f"The data do not end with {counted(self.order, 'state')} in a row, so there is "
                "nothing to forecast from. Pass the states to start from as history=."
            )
        start = self.zeros.require_history(start)
        if history is None and self.zeros.absorbing[start[-1:]].any():
            warn(
                "The forecast starts where the data end, in the absorbing state "
                f"{listing(self.states[start[-1:]])}, and so stays there. Pass the states to start "
                "from as history=."
            )
        names = ["…"] * (start.size > 3) + [shown(state) for state in self.states[start[-3:]]]
        paths = np.tile(np.append(start, np.zeros(steps)).astype(np.int16), (count, 1))
        probability = self._forecast(idata, paths, rng)
        labels = np.asarray(self.states)
        return xr.Dataset(
            {
                "probability": (("step", "state"), probability, {"history": " → ".join(names)}),
                "paths": (("path", "step"), labels[paths[:, self.order :]]),
            },
            {"step": np.arange(1, steps + 1), "state": ("state", labels), "path": np.arange(count)},
        )

    def predictive_loss(self, idata: Result) -> pd.Series:
        """Gelfand and Ghosh's (1998) loss of the one-step predictions, with the states 1 to m."""
        data, values = self.data, np.arange(1.0, len(self.states) + 1)
        laws = self.predictive(idata, data.histories)
        mean = laws @ values
        penalty = data.counts @ (laws @ values**2 - mean**2)
        misfit = data.counts @ (values[data.outcomes] - mean) ** 2
        terms = {"P": penalty, "G": misfit, "D1": penalty + misfit / 2, "Dinf": penalty + misfit}
        return pd.Series(terms | {"parameters": self.parameter_count}, name="predictive_loss")

    def criteria(self, idata: Result) -> dict[str, float]:
        """The loss is NaN where only the alphabet orders the states, and so would decide it."""
        value, error, _ = self.evidence()
        loss = np.nan if self.listed.alphabetical else float(self.predictive_loss(idata)["Dinf"])
        return {"log_evidence": value, "log_evidence_se": error, "predictive_loss": loss}

    def moves(self, idata: Result) -> pd.DataFrame:
        """P(next state | latest state), averaged over the histories in the data."""
        m, data = len(self.states), self.data
        if self.order < 2:
            laws = self.predictive(idata, np.arange(m)[:, None][:, : self.order])
        else:
            pairs = self.sequences.codes[data.positions - 1], data.pattern_of
            weights = sparse.coo_array(
                (self.sequences.weights_at(data.positions), pairs), (m, len(data.counts))
            )
            laws = weights.tocsr() @ self.predictive(idata, data.histories)
            laws /= np.where(laws.any(axis=1), laws.sum(axis=1), np.nan)[:, None]
        return pd.DataFrame(laws, self.states, self.states)

    @cached_property
    def hierarchy(self) -> Hierarchy:
        """The hierarchical Dirichlet prior of a row for each history, learnt from the patterns."""
        data, kept = self.data, self.uncertain
        found = Hierarchy(data.histories[kept], data.outcomes[kept], self.zeros.allowed)
        return found.learn(data.counts[kept])

    @cached_property
    def frequencies(self) -> Floats:
        """How often each state occurs."""
        weights = None if self.listed.weights is None else self.listed.weights_at(slice(None))
        return np.bincount(self.listed.codes + 1, weights, len(self.states) + 1)[1:].astype(float)

    @cached_property
    def absent(self) -> list[Any]:
        """The states that never occur, and whose rows are therefore the prior's."""
        return list(self.states[(self.frequencies == 0) & ~self.zeros.certain])

    @cached_property
    def never_left(self) -> list[Any]:
        """The states that occur, but are never followed by another, and not by a rule."""
        codes, after = self.listed.codes, np.flatnonzero(self.listed.depths() > 0)
        stuck = (self.frequencies > 0) & ~self.zeros.certain & (self.order > 0)
        stuck[codes[after - 1][codes[after] != codes[after - 1]]] = False
        return list(self.states[stuck])

    @cached_property
    def last_history(self) -> Ints | None:
        """The last `order` states, if they are all there."""
        last = self.listed.codes[self.listed.codes.size - self.order :]
        short = self.listed.lengths[-1] < self.order or self.listed.pairs
        return None if short or GAP in last else last

    def _default_draws(self) -> int:
        """1,000, or somewhat fewer if that lets the result keep its log-likelihood."""
        affordable = results.BUDGET // (4 * int(self.data.counts.sum())) // 100 * 100
        return affordable if 500 <= affordable < 1000 else 1000
