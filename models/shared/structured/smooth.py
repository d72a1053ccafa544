"""``s(x)``: a penalised curve, as a mixed model (Ruppert, Wand and Carroll, 2003).

The curve is a natural cubic spline with k knots at quantiles of x, and its prior's log density is
in proportion to −∫ f″². The straight line, which that leaves free, is in the formula's fixed part.
This term is the rest: k − 2 functions that are orthogonal to that line on the fitted rows, with
independent N(0, sd²) coefficients. They are scaled so that sd is the curve's typical distance from
the line, a priori. Past the last knot on either side, the curve goes on straight.

With a period, the fixed part has the first sine and cosine, and this term the higher harmonics. The
same penalty gives harmonic j a standard deviation in proportion to 1/j².

Saved fits hold the coefficients, so the functions must not change from one release to the next.
"""

import math
from collections.abc import Collection, Hashable
from typing import Any

import numpy as np
import pandas as pd
from scipy import interpolate, linalg

from gibbsmith.core import checks
from gibbsmith.core.checks import counted, listing
from gibbsmith.core.errors import InputError, warn
from gibbsmith.core.labels import shown
from gibbsmith.core.times import readings
from gibbsmith.core.types import Floats, Ints
from gibbsmith.models.shared.expressions import Variable
from gibbsmith.models.shared.findings import Bend, Estimate, Finding
from gibbsmith.models.shared.formula import Parsed, Written
from gibbsmith.models.shared.structured.base import Term, TermDraws
from gibbsmith.models.shared.trend import Terms

KNOTS = 20

#: A day, a week and a year.
CYCLES = 1.0, 7.0, 365.25

#: The limits of a term's number of coefficients, and of that number times the rows.
MOST_COEFFICIENTS, MOST_CELLS = 600, 60_000_000

#: A value is beyond the data if it lies outside their range by this share of it.
MARGIN = 0.05


class Smooth(Term):
    """One curve, or one for each level of a category, each with its own sd."""

    def __init__(self, written: Written, parsed: Parsed, fitted: pd.DataFrame, **_: Any) -> None:
        self.text, self.period = written.text, written.period
        self._x = Terms(parsed, f"0 + {written.variable}", fitted)
        self.name, self.covariates = self._x.terms[0], list(self._x.covariates)
        if len(self._x.terms) != 1:
            raise InputError(f"formula: {self.text} needs one number, and not a curve of it.")
        self.by: Hashable | None = None
        self.levels, self.effects = pd.Index([""]), [self.text]
        if written.by:
            self.by = parsed.variables[written.by].column
            self.levels = checks.factorize(fitted[self.by], f"Column {self.by!r}")[1]
            self._by = Terms(parsed, f"0 + {written.by}", fitted)
            self.effects = [f"{self.text}[{shown(level)}]" for level in self.levels]
            self.covariates.append(self.by)
        x, level = self.places(fitted)
        self._doubt_unit(np.unique(x), parsed.variables.get(written.variable))
        self._choose_functions(x, written.k or KNOTS)
        self.size = self.count * len(self.levels)
        if self.size > MOST_COEFFICIENTS or self.size * x.size > MOST_CELLS:
            raise InputError(
                f"{self.text} has {self.size:,} coefficients for {x.size:,} rows. The limits are "
                f"{MOST_COEFFICIENTS}, and {MOST_CELLS:,} for the product. Lower k."
            )
        self._lines, self._unit = np.zeros((len(self.levels), 2, self.count)), 1.0
        if not self.period:
            functions, line = self._functions(x)
            for k in range(len(self.levels)):
                own = level == k if self.by is not None else slice(None)
                self._lines[k] = np.linalg.lstsq(line[own], functions[own])[0]
        self._unit = math.sqrt(np.sum(self._own(x, level) ** 2) / x.size)

    def _doubt_unit(self, x: Floats, column: Variable | None) -> None:
        """Refuse a period of dates that counts their steps, and name dates written as numbers."""
        if column is None or x.size < 3:
            return
        if column.column not in self._x.dated:
            if x[0] > 1e4 and readings(pd.Index(x))[0].dtype.kind == "M":
                warn(
                    f"{self.name} looks like dates, but {self.text} takes it as plain numbers, "
                    "which jump at the end of a year. Convert it with pd.to_datetime."
                )
        elif self.period and not np.isclose(self.period, CYCLES, 0.02).any():
            meant = np.isclose(self.period * np.median(np.diff(x)), CYCLES, 0.03)
            for cycle in np.array(CYCLES)[meant]:
                raise InputError(
                    f"In {self.text} the period of dates is in days, and not in rows. For "
                    f"{self.period:g} of their steps, write period={cycle:g}."
                )

    def _choose_functions(self, x: Floats, most: int) -> None:
        """Set the range of x, the `count` of a curve's functions, and any knots."""
        self._low, self._span = float(x.min()), float(np.ptp(x))
        shares = x / self.period % 1 if self.period else (x - self._low) / (self._span or 1)
        distinct = np.unique(shares.round(9) % (1 if self.period else 2))
        #: How many values x has; with a period, within one.
        self.distinct = distinct.size
        if distinct.size < (fewest := 4 if self.period else 3):
            raise InputError(
                f"{self.text} needs at least {fewest} values of {self.name}"
                f"{' within a period' * bool(self.period)}, and there are {distinct.size}. Write "
                f"{self.name} or C({self.name}) as a plain term."
            )
        self.k = min(most, distinct.size)
        self.count = 2 * (self.k // 2 - 1) if self.period else self.k - 2
        if self.period:
            return
        # f″ is linear between knots and zero at the ends, so ∫ f″² is tridiagonal in its values.
        knots = np.quantile(distinct, np.linspace(0, 1, self.k))
        widths = np.diff(knots)
        penalty = np.diag(widths[:-1] + widths[1:]) / 3 + np.diag(widths[1:-1], -1) / 6
        bends = linalg.solve_triangular(linalg.cholesky(penalty, True), np.eye(self.count), 1, True)
        bends = np.pad(bends, ((2, 2), (0, 0)))
        self._spline = interpolate.make_interp_spline(np.r_[-1, knots, 2], bends, 1).antiderivative(
            2
        )

    def places(
        self, frame: pd.DataFrame, in_days: Collection[Hashable] = ()
    ) -> tuple[Floats, Ints]:
        """Each row's x, and its curve."""
        x = self._x.design(frame, in_days)[:, 0]
        if self.by is None:
            return x, np.zeros(x.size, dtype=np.int64)
        return x, self._by.design(frame).argmax(axis=1)

    def _functions(self, x: Floats) -> tuple[Floats, Floats]:
        """The spline's functions and the straight line's, each as rows × functions."""
        share = (x - self._low) / self._span
        inside = share.clip(0, 1)
        functions, outside = self._spline(inside), np.flatnonzero(share != inside)
        functions[outside] += (share - inside)[outside, None] * self._spline(inside[outside], 1)
        return functions, np.c_[np.ones(x.size), share]

    def _own(self, x: Floats, level: Ints) -> Floats:
        """Rows × the functions of each row's own curve."""
        if self.period:
            harmonic = np.arange(2, self.count // 2 + 2)
            angle = 2 * math.pi * (x / self.period % 1)[:, None] * harmonic
            return np.c_[np.sin(angle), np.cos(angle)] / (self._unit * np.tile(harmonic, 2) ** 2)
        functions, line = self._functions(x)
        for k in range(len(self.levels)):
            own = level == k if self.by is not None else slice(None)
            functions[own] -= line[own] @ self._lines[k]
        functions /= self._unit
        return functions

    def basis(self, frame: pd.DataFrame, in_days: Collection[Hashable] = ()) -> Floats:
        """Rows × coefficients. Dates in the columns `in_days` are given as numbers."""
        x, level = self.places(frame, in_days)
        if self.by is None:
            return self._own(x, level)
        found = np.zeros((x.size, len(self.levels), self.count))
        found[np.arange(x.size), level] = self._own(x, level)
        return found.reshape(x.size, self.size)

    def warn_if_beyond(self, frame: pd.DataFrame, in_days: Collection[Hashable] = ()) -> None:
        """Say what the curve does where some rows lie beyond the data."""
        share = (self._x.design(frame, in_days)[:, 0] - self._low) / self._span
        if not self.period and (np.abs(share - 0.5) > 0.5 + MARGIN).any():
            warn(
                f"Some values of {listing(self._x.covariates)} lie beyond the data. There "
                f"{self.text} goes on as a straight line, and its interval allows for no further "
                "bend. To forecast in time, use ar1()."
            )

    def labels(self) -> list[str]:
        return [f"{effect}[{k}]" for effect in self.effects for k in range(self.count)]

    def scale(self, sd: Any, dependence: Any) -> Any:
        return sd[..., np.arange(self.size) // self.count]

    def equation(self) -> str:
        shape = f"a natural cubic spline with {self.k} knots"
        if self.period:
            shape = f"{counted(self.count // 2 + 1, 'harmonic')} of the period"
        each = f", in each {self.by}" * (self.by is not None)
        plain = "sine wave" if self.period else "straight line"
        return f"{self.text}: {shape}{each}, which a priori strays from a {plain} by about sd"

    def findings(self, draws: TermDraws, predictor: str) -> list[Finding]:
        sds = dict(zip(map(shown, self.levels), map(Estimate.of, draws.sd.T), strict=True))
        plain = "a sine wave" if self.period else "a straight line"
        focus = f"the cycle of {self.name}" if self.period else self.name
        return [Bend(predictor, focus, plain, "" if self.by is None else str(self.by), sds)]
