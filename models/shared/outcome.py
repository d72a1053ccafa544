"""The left side of a formula under a family: labels, trials, standard errors and limits."""

import dataclasses

import numpy as np
import pandas as pd

from gibbsmith.core import checks, data_checks
from gibbsmith.core.checks import as_numbers, column, listing
from gibbsmith.core.errors import InputError
from gibbsmith.core.limits import split_limit
from gibbsmith.core.missing import MISSING
from gibbsmith.core.types import Floats
from gibbsmith.models.shared import records
from gibbsmith.models.shared.families.base import Family, Response
from gibbsmith.models.shared.formula import Parsed
from gibbsmith.models.shared.trend import Terms, Trend

#: What a column of censoring may hold, in lower case, and the side that each stands for.
_SIDES = {
    **dict.fromkeys(("left", "<", "<=", "true", "1", "1.0", "yes", "y"), -1.0),
    **dict.fromkeys(("right", ">", ">="), 1.0),
    **dict.fromkeys(("none", "=", "false", "0", "0.0", "no", "n"), 0.0),
}
_SIDE_NAMES = np.array(["left", "none", "right"], dtype=object)


class Outcome:
    """A formula and a family on a table, and how to read the response of any of its rows.

    `columns` are those that the response uses as numbers, and `known` those that the family's
    options name. `learn` completes it with the fitted rows.
    """

    def __init__(self, data: pd.DataFrame, formula: str, family: Family) -> None:
        named = {key: getattr(family, key) for key in ("se", "trials", "censored")}
        words = {key: key for key in named} | {"se": "variance" if family.squared else "se"}
        named = {
            k: checks.find_column(data, v, words[k]) for k, v in named.items() if v is not None
        }
        self.family, self.known = dataclasses.replace(family, **named), list(named.values())
        self.parsed = parsed = Parsed(formula, data, grouped=True, apart=self.known)
        used = parsed.used(parsed.response).values()
        self.columns = [variable.column for variable in used if not variable.categorical]
        self._plain = parsed.response in parsed.variables and not parsed.trials
        self._sum: Terms | None = None
        for key in (key for key in named if [named[key]] == self.columns):
            raise InputError(f"{words[key]} names {named[key]!r}, which is the response.")
        if parsed.trials and ("trials" not in family.options or "trials" in named):
            raise InputError(
                'cbind(successes, failures) is a response for family="binomial", without trials=.'
            )
        if family.linear and parsed.offset_is_logged:
            raise InputError(
                "An offset is added to the mean as it stands, so a logarithm there suits only a "
                'logged response. For counts with an exposure, use gs.Regression with family="'
                'poisson" or "negative-binomial".'
            )

    def tidy(self, table: pd.DataFrame) -> Floats:
        """Tidy the response and the censoring in place. Returns the first column's numbers."""
        family, first = self.family, np.zeros(len(table))
        for name in reversed(self.columns):
            values, what = table[name], f"Column {name!r}"
            if self._plain and family.takes_labels:
                if values.dtype.kind == "O":
                    values = data_checks.tidy_labels(values.mask(values.isin(MISSING)), what)
                family = family.labelled(values)
            first = family.numbers(values)
            data_checks.warn_of_sentinel(first, what)
            if (blank := np.isnan(first) & table[name].notna().to_numpy()).any():
                table[name] = values.mask(blank).array
        if family.censored is not None:
            sides = _read_sides(table[family.censored])
            names = _SIDE_NAMES[np.nan_to_num(sides).astype(int) + 1]
            table[family.censored] = np.where(np.isnan(sides), None, names)
        return first

    def learn(self, data: pd.DataFrame, usable: np.ndarray) -> tuple[Trend, Response]:
        """The formula's fixed part and response, on those `usable` rows that have both."""
        if self._plain and usable.any():
            self.family = self.family.labelled(data[self.columns[0]][usable])
        self.trend = Trend(self.parsed, self._coded(data, usable), usable)
        fitted = data.iloc[self.trend.rows]
        if self.parsed.trials:
            self._sum = Terms(self.parsed, f"0 + {self.parsed.trials}", fitted)
        response = self.read(fitted, self.trend.response)
        self.family = self.family.learn(response, self.trend.name)
        return self.trend, response

    def values(self, frame: pd.DataFrame) -> Floats:
        """The response of any rows; NaN where it is missing."""
        return self.trend.respond(self._coded(frame, np.ones(len(frame), dtype=bool)))

    def with_sides(self, frame: pd.DataFrame) -> pd.DataFrame:
        """New rows, in which a blank that means "not censored" is not missing."""
        if self.family.censored is None:
            return frame
        frame, given = frame.copy(deep=False), column(frame, self.family.censored, "new_data")
        frame[given.name] = pd.Series(_read_sides(given)).map({-1: "<", 0: "=", 1: ">"}).array
        return frame

    def read(self, frame: pd.DataFrame, y: Floats) -> Response:
        """Complete rows whose values are y, checked."""
        response = self.unseen(frame, True)._replace(y=y, side=self._sides(frame, y))
        self.family.check(response, self.trend.name, frame.index)
        return response

    def unseen(self, frame: pd.DataFrame, noisy: bool) -> Response:
        """Rows without values. Only if they are `noisy` do they need standard errors or trials."""
        family, (se, trials) = self.family, np.ones((2, len(frame)))
        needed = [family.se, family.trials, *(self._sum.covariates if self._sum else ())]
        for name in (name for name in needed if noisy and name is not None):
            if not checks.has_column(frame, name):
                what = family.known_words if family.linear else "number of trials"
                raise InputError(
                    f"new_data needs the column {name!r}, for the {what} of each new value. To "
                    'predict the true value or the probability behind it, pass kind="signal".'
                )
        if noisy and family.se is not None:
            se = _standard_errors(frame, family)
        if noisy and (self._sum or family.trials is not None):
            trials = self._trials(frame)
        return Response(np.full(len(frame), np.nan), se, trials, np.zeros(len(frame)))

    def _trials(self, frame: pd.DataFrame) -> Floats:
        if self._sum:
            trials = self._sum.design(frame)[:, 0]
        else:
            name = self.family.trials
            trials = as_numbers(column(frame, name, "trials"), f"Column {name!r}")
        if (bad := ~(trials >= 1) | (trials % 1 != 0)).any():
            raise InputError(
                f"The trials must be whole numbers from 1, but row {listing(frame.index[bad], 3)} "
                f"has {listing(trials[bad], 3)}. Correct them, or remove those rows."
            )
        return trials

    def _coded(self, frame: pd.DataFrame, rows: np.ndarray) -> pd.DataFrame:
        """The table with the response's columns as numbers. Labels count only in these rows."""
        frame = frame.copy(deep=False)
        for name in self.columns:
            values = column(frame, name, "formula")
            frame[values.name] = self.family.numbers(values.where(rows) if self._plain else values)
        return frame

    def _sides(self, frame: pd.DataFrame, y: Floats) -> Floats:
        """Each row's censoring, from the column that marks it and from text such as "<1.0"."""
        side = np.zeros(len(frame))
        if self.family.censored is not None:
            side = _read_sides(column(frame, self.family.censored, "censored"))
        for values in (column(frame, name, "formula") for name in self.columns):
            if values.dtype.kind != "O" or "censored" not in self.family.options:
                continue
            coded = self._coded(frame, np.ones(len(frame), dtype=bool))
            written = np.array([split_limit(cell)[0] for cell in values], dtype=float)
            # A response such as -log(x) turns an upper limit on x into a lower one.
            nudged, limits = coded.copy(deep=False), coded[values.name].to_numpy()
            nudged[values.name] = limits + 1e-6 * written * np.where(limits, abs(limits), 1.0)
            beyond = np.sign(self.trend.respond(nudged) - y) * (written != 0)
            if (unclear := (written != 0) & ((beyond == 0) | (beyond * side < 0))).any():
                raise InputError(
                    f"In row {listing(frame.index[unclear], 3)}, the limit in {values.name!r} does "
                    f"not settle on which side {self.trend.name} lies, or another column says "
                    "otherwise. Give the response and its censoring as two plain columns."
                )
            side = np.where(written != 0, beyond, side)
        return side


def _read_sides(values: pd.Series) -> Floats:
    """A column of censoring as −1, 0 and 1. If only censored rows are marked, a blank is a 0."""
    codes, labels = checks.factorize(values, f"Column {values.name!r}")
    texts = [str(label).strip() for label in labels]
    if odd := [text for text in texts if text.lower() not in _SIDES and text not in MISSING]:
        raise InputError(
            f"censored: column {values.name!r} holds {listing(odd, 3)}. Write True or 'left' where "
            "the value is at most the response, 'right' where it is at least that, and False or "
            "'none' where it was measured."
        )
    sides = np.array([*(_SIDES.get(text.lower(), np.nan) for text in texts), np.nan])
    return (sides if (sides == 0).any() else np.nan_to_num(sides))[codes]


def _standard_errors(frame: pd.DataFrame, family: Family) -> Floats:
    name = family.se
    what = f"The {family.known_words}s in {name!r}"
    se = as_numbers(column(frame, name, "se"), f"Column {name!r}")
    if (bad := ~(se > 0)).any():
        raise InputError(
            f"{what} must be above zero, but row {listing(frame.index[bad], 3)} has "
            f"{listing(se[bad], 3)}. Correct them, or remove those rows."
        )
    if not records.NARROWEST < se.min() <= se.max() < records.WIDEST:
        raise InputError(f"{what} run from {se.min():g} to {se.max():g}, which is too extreme.")
    return np.sqrt(se) if family.squared else se
