"""``ar1(time | id)``: a stationary autoregression in continuous time, for one series or for each.

Two values of a series have the correlation ρ^d, where d is the time between them in *steps*, and a
step is the median gap between neighbours. That is an Ornstein-Uhlenbeck process, which is Markov,
so its precision is tridiagonal. If every gap is a whole number of steps, ρ may be negative too.

The process is a part of η. The family's own errors, such as σ, come on top of it.
"""

from dataclasses import replace
from typing import Any

import numpy as np
import pandas as pd
import pytensor.tensor as pt
from numpy.random import Generator

from gibbsmith.core import checks
from gibbsmith.core.checks import counted, listing
from gibbsmith.core.errors import InputError
from gibbsmith.core.labels import shown
from gibbsmith.core.times import as_days, as_times
from gibbsmith.core.types import Floats, Ints
from gibbsmith.models.shared.findings import Estimate, Finding, Quantity, Spread
from gibbsmith.models.shared.formula import Parsed, Written
from gibbsmith.models.shared.records import locate_groups
from gibbsmith.models.shared.structured.base import PLACE, Process, TermDraws

#: Times are rounded to this many decimals of a step, so that 0.1 + 0.2 is 0.3.
DECIMALS = 6

#: Times are regular if each gap is within this share of a step from a whole number of steps.
JITTER = 0.02

#: Monthly dates may differ by so many days of the month, as its last working days do.
SLACK = 5

#: The mean length of a month in days, and shorter units of time by theirs.
MONTH, UNITS = 365.25 / 12, {"day": 1.0, "hour": 1 / 24, "minute": 1 / 1440, "second": 1 / 86_400}


class Clock:
    """Reads a column of times as numbers: dates as days, or as months if the fitted are monthly."""

    def __init__(self, fitted: pd.Series) -> None:
        self._what, self._fitted = f"Column {fitted.name!r}", fitted.drop_duplicates()
        if isinstance(fitted.dtype, pd.CategoricalDtype):
            # A saved fit keeps no others, and must count the same steps.
            self._fitted = self._fitted.cat.remove_unused_categories()
        self._like, self._day, self._local = as_times(self._fitted, self._what), 0, False
        if self._like.dtype.kind == "M":
            # Daily records keep to the local clock, though that gives some days 23 hours.
            local = self._like.tz_localize(None)
            self._local = (local - local.normalize()).nunique() == 1
            # Months differ in length, so their ends, or their middles, need not be the same day.
            days, monthly = local.day.unique(), not local.to_period("M").has_duplicates
            if monthly and (local.is_month_end.all() or np.ptp(days) <= SLACK):
                self._day = int(days.max())

    def times(self, values: pd.Series) -> pd.Index:
        """The values as times. A code such as 202412 can be read only beside the fitted ones."""
        if self._fitted.dtype.kind in "mM":
            return as_times(values, self._what)
        kind = self._fitted.dtype
        if isinstance(kind, pd.CategoricalDtype) and values.isin(kind.categories).all():
            values = pd.Series(pd.Categorical(values.to_numpy(object), dtype=kind))
        return as_times(pd.concat([self._fitted, values]), self._what)[len(self._fitted) :]

    def read(self, values: pd.Series) -> Floats:
        times = self.times(values)
        if self._like.dtype.kind not in "mM":
            if times.dtype.kind in "mM":
                raise InputError(
                    f"{self._what} was fitted as plain numbers, but beside the new values it reads "
                    "as dates. Convert it with pd.to_datetime, and fit again."
                )
            return checks.as_numbers(times, self._what)
        days, like = as_days(times, self._what, self._like), self._like
        if like.dtype.kind == "M" and like.tz is not None and times.tz is not None:
            times = times.tz_convert(like.tz)
        if not self._day:
            local = (each.tz_localize(None) for each in (times, like))
            return as_days(next(local), self._what, next(local)) if self._local else days
        late = (times.day - np.minimum(self._day, times.days_in_month)).to_numpy(float)
        return np.asarray(12 * times.year + times.month + (abs(late) > SLACK) * late / MONTH, float)

    def unit(self, step: float, regular: bool) -> tuple[float, str]:
        """The gap for which an autocorrelation is reported, and that in words.

        It is one unit of time, unless the times are regular or that would be far from a `step`.
        """
        size, noun = 1.0, "month" if self._day else ""
        if self._day and step % 12 == 0:
            size, noun = 12.0, "year"
        if self._like.dtype.kind in "mM" and not self._day:
            noun = next((name for name, days in UNITS.items() if step > 0.99 * days), "second")
            size = UNITS[noun]
        count = step / size
        count = count if regular else 1.0 if 0.1 <= count <= 10 else float(f"{count:.2g}")
        number = f"{count:,.0f}" if count >= 100 else f"{count:.3g}"
        return count * size, f"{number} {noun}{'s' * (number != '1')}" if noun else number


class Serial(Process):
    """The nodes are the distinct times of each series, in order.

    At an unknown place, `left` and `right` are the nearest nodes of its series on each side, or −1.
    """

    dependence, priors = "autocorrelation", {"autocorrelation_a": 1.0, "autocorrelation_b": 1.0}

    def __init__(self, written: Written, parsed: Parsed, fitted: pd.DataFrame, **_: Any) -> None:
        self.text, self.effects = written.text, [written.text]
        self.column = parsed.variables[written.variable].column
        self.by = parsed.variables[written.by].column if written.by else None
        series: Ints = np.zeros(len(fitted), dtype=np.int64)
        self._ids = pd.Index([""])
        if self.by is not None:
            series, self._ids = checks.factorize(fitted[self.by], f"Column {self.by!r}")
        self.clock = Clock(fitted[self.column])
        numbers = self.clock.read(fitted[self.column])
        order = np.lexsort((numbers, series))
        gaps = np.diff(numbers[order])[np.diff(series[order]) == 0]
        if not (gaps := gaps[gaps > 1e-12 * np.abs(numbers).max()]).size:
            where = f" in any {self.by}" * (self.by is not None)
            raise InputError(
                f"{self.text} needs several times in a series, but {self.column!r} has only one"
                f"{where}. The time comes before the bar, as in ar1(week | patient)."
            )
        self._origin, self._step = numbers.min(), float(np.quantile(gaps, 0.5, method="lower"))
        steps = np.maximum(np.round(gaps / self._step), 1)
        whole = float(gaps.sum() / steps.sum())
        self.regular = bool(np.allclose(gaps / whole, steps, 0, JITTER))
        self._step = whole if self.regular else self._step
        gap, self.gap_words = self.clock.unit(self._step, self.regular)
        self._reported = 1.0 if self.regular else gap / self._step

        # Complex numbers sort by their real part and then by the imaginary one.
        self._nodes, rows = np.unique(series + 1j * self._steps(numbers), return_index=True)
        self.size, self.series = rows.size, series[rows]
        self._linked = np.r_[False, np.diff(self.series) == 0]
        gaps = np.where(self._linked, np.diff(self._nodes.imag, prepend=0), 1.0)
        self._gaps, self._which_gap = np.unique(
            gaps.round(0 if self.regular else DECIMALS), return_inverse=True
        )
        self.times = pd.Index(fitted[self.column].iloc[rows])
        self.index = self.times
        if self.by is not None:
            self.index = pd.MultiIndex.from_arrays(
                [self._ids[self.series].rename(self.by), self.times]
            )

    def _steps(self, numbers: Floats) -> Floats:
        return ((numbers - self._origin) / self._step).round(DECIMALS)

    def _rho(self, dependence: Any) -> Any:
        return 2 * dependence - 1 if self.regular else dependence

    def reported(self, dependence: Any) -> Any:
        return self._rho(dependence) ** self._reported

    def _links(self, dependence: Any) -> Any:
        """Each node's correlation with the one before it in its series."""
        return (self._rho(dependence) ** self._gaps)[..., self._which_gap] * self._linked

    def labels(self) -> list[str]:
        return [f"{self.text}[{shown(label).strip('()')}]" for label in self.index]

    def scale(self, sd: Any, dependence: Any) -> Any:
        return sd * np.ones(self.size)

    @property
    def pattern(self) -> Ints:
        later = np.flatnonzero(self._linked)
        return np.hstack([super().pattern, [later, later - 1]])

    def precision(self, sd: Floats, dependence: Floats) -> tuple[Floats, float]:
        links = self._links(dependence)
        inverse = 1 / (sd**2 * (1 - links * links))
        pull = links * inverse
        log_det = np.log(inverse).sum()
        inverse[:-1] += (links * pull)[1:]
        return np.concatenate([inverse, -pull[self._linked]]), float(log_det)

    def log_density(self, raw: Any, dependence: Any) -> Any:
        links = self._links(dependence)
        gaps, variance = raw - links * raw[pt.constant(np.arange(self.size) - 1)], 1 - links**2
        return -0.5 * (gaps**2 / variance + pt.log(variance)).sum()

    def draw_raw(self, dependence: Floats, rng: Generator) -> Floats:
        """The recursion z_t = a_t z_{t−1} + e_t, solved by doubling the lag."""
        links, lag = self._links(dependence), 1
        raw = np.sqrt(1 - links**2) * super().draw_raw(dependence, rng)
        while links.any():
            raw[:, lag:] += links[:, lag:] * raw[:, :-lag]
            links[:, lag:], lag = links[:, lag:] * links[:, :-lag], 2 * lag
        return raw

    def locate(self, frame: pd.DataFrame) -> np.ndarray:
        places, values = np.zeros(len(frame), PLACE), checks.column(frame, self.column, "new_data")
        if (missing := values.isna().to_numpy()).any():
            rows = listing(frame.index[missing])
            raise InputError(f"new_data has no {self.column!r} in row {rows}.")
        if self.by is not None:
            places["series"] = locate_groups(frame, self.by, self._ids)
        places["time"] = self._steps(self.clock.read(values))
        keys = places["series"] + 1j * places["time"]
        left, right = self._nodes.searchsorted(keys, "right") - 1, self._nodes.searchsorted(keys)
        return self._between(places, left, right)

    def left_out(self, places: np.ndarray) -> np.ndarray:
        return self._between(places.copy(), places["left"] - 1, places["right"] + 1)

    def _between(self, places: np.ndarray, left: Ints, right: Ints) -> np.ndarray:
        for side, nodes in (("left", left), ("right", right)):
            places[side] = np.where(np.r_[self.series, -1][nodes] == places["series"], nodes, -1)
        return places

    def _correlation(self, draws: TermDraws, first: Floats, second: Floats) -> Floats:
        """ρ to the power of the time between. A negative ρ changes its sign at each whole step."""
        rho, turns = self._rho(draws.dependence), np.floor(first + 0.3) - np.floor(second + 0.3)
        return np.abs(rho) ** np.abs(first - second) * np.where((rho < 0) & (turns % 2 > 0), -1, 1)

    def _bridge(
        self, draws: TermDraws, places: np.ndarray, before: Floats, since: Floats
    ) -> tuple[Floats, Floats]:
        """The moments given the node on the right, and the values `before`, at the times `since`.

        For the correlations a and b with those two, the mean weighs them by a(1 − b²) and b(1 −
        a²), and the variance is sd² (1 − a²)(1 − b²); all over 1 − a²b². A time that is NaN is
        none.
        """
        time, right = places["time"], places["right"]
        a = self._correlation(draws, np.where(np.isnan(since), time, since), time) * ~np.isnan(
            since
        )
        b = self._correlation(draws, time, self._nodes.imag[right]) * (right >= 0)
        whole = 1 - (a * b) ** 2
        mean = (a * (1 - b * b) * before + b * (1 - a * a) * draws.values[:, right]) / whole
        return mean, draws.sd**2 * (1 - a * a) * (1 - b * b) / whole

    def _on_left(self, draws: TermDraws, left: Ints) -> tuple[Floats, Floats]:
        return draws.values[:, left], np.where(left >= 0, self._nodes.imag[left], np.nan)

    def moments(self, draws: TermDraws, places: np.ndarray) -> tuple[Floats, Floats]:
        return self._bridge(draws, places, *self._on_left(draws, places["left"]))

    def draw(self, draws: TermDraws, places: np.ndarray, rng: Generator) -> Floats:
        """Whole paths: the places between two nodes are drawn in turn, each given the last."""
        keys = places["series"] + 1j * places["time"]
        _, first, which = np.unique(keys, return_index=True, return_inverse=True)
        places, found = places[first], np.empty((len(draws.sd), first.size))
        stretch = places[["left", "right", "series"]]
        follows = np.r_[False, stretch[1:] == stretch[:-1], False]
        now = np.flatnonzero(~follows[:-1])
        before = self._on_left(draws, places["left"][now])
        while now.size:
            mean, variance = self._bridge(draws, places[now], *before)
            found[:, now] = mean + np.sqrt(variance) * rng.standard_normal(mean.shape)
            now = now[follows[now + 1]] + 1
            before = found[:, now - 1], places["time"][now - 1]
        return found[:, which]

    @property
    def dependence_words(self) -> str:
        prior = "(1 + ρ)/2" if self.regular else "ρ"
        return f"in {self.text}, with ρ the correlation at the median gap, {prior}"

    def equation(self) -> str:
        within = f" within each {self.by}" * (self.by is not None)
        return (
            f"{self.text} ~ N(0, sd²), with the correlation autocorrelation^d{within}, where d is "
            f"the gap in {self.column} over {self.gap_words}"
        )

    def facts(self) -> list[str]:
        within = f", over {len(self._ids):,} series" * (self.by is not None)
        return [f"{counted(self.size, 'time')} in {self.text}{within}"]

    def findings(self, draws: TermDraws, predictor: str) -> list[Finding]:
        within = f" within each {self.by}" * (self.by is not None)
        subject = f"Over a gap of {self.gap_words} in {self.column}, the serial correlation is"
        spread = Spread(f"{predictor}{within}", str(self.column), Estimate.of(draws.sd), self.size)
        correlation = Quantity(subject, Estimate.of(self.reported(draws.dependence)))
        return [replace(spread, more=[correlation] * spread.apparent)]
